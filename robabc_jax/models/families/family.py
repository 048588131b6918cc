"""``Family``: the law of a response, given its linear predictor.

A class describes the family, and an instance is the law of some rows. Results read these modules, so JAX is
imported only where it is needed.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy.special import expit

Where = Callable[[np.ndarray], str]  # describes some marked rows


class Link(NamedTuple):
    """In the labels, {} stands for the response."""

    inverse: Callable[[np.ndarray], np.ndarray]
    label: str  # of the linear predictor
    inverse_label: str
    ratio: str  # what the exponential of a difference is called


LOG = Link(np.exp, "log mean of {}", "{}", "ratio")
LOGIT = Link(expit, "log odds", "probability", "odds ratio")


@dataclass(frozen=True)
class Family(ABC):
    predictor: Any
    trials: Any = None
    dispersion: Any = None  # the value of the ``extra`` parameter

    name: ClassVar[str]  # as the option ``family`` gives it
    title: ClassVar[str]  # in messages
    link: ClassVar[Link | None] = None  # None for the identity
    of_trials: ClassVar[bool] = False  # whether the response counts successes out of trials
    ordered: ClassVar[bool] = False  # whether it is one of some ordered levels, between thresholds
    censored: ClassVar[bool] = False
    discrete: ClassVar[bool] = False
    takes_zero: ClassVar[bool] = False  # whether the option ``zero`` applies
    extra: ClassVar[str | None] = None  # the name of a parameter that ends the model's
    limit: ClassVar[Any] = None  # the family that this one becomes as its dispersion nears 0
    latent_variance: ClassVar[float | None] = None  # of the error on the link's scale, where that is fixed
    reciprocal: ClassVar[str | None] = None  # the usual name of 1 / dispersion

    @property
    @abstractmethod
    def mean(self) -> Any: ...

    @property
    def variance(self) -> Any:
        """Of a response, given its predictor."""
        return self.dispersion * np.ones_like(self.predictor)

    @abstractmethod
    def draw(self, generator: np.random.Generator) -> np.ndarray:
        """Responses, for predictions."""

    @classmethod
    def refusal(cls, y: np.ndarray, where: Where, zeros: bool) -> str | None:
        """Why these cannot be responses, to follow their name. With ``zeros``, the model has extra ones."""
        return None

    @classmethod
    def derived(cls, draws: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Other usual forms of the ``extra`` parameter, by name."""
        return {cls.reciprocal: 1 / draws["dispersion"]} if cls.reciprocal else {}
