"""What the builders of all formula models share: their options, their priors, and the ``Model`` itself."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from types import ModuleType
from typing import Any

import numpy as np
from numpyro.distributions import Distribution
from scipy.linalg import block_diag

from robabc_jax.core.covariances import entries
from robabc_jax.core.parameters import Parameters
from robabc_jax.models.designs.arrays import padded
from robabc_jax.models.designs.design import Design
from robabc_jax.models.designs.duplicates import duplicate_warnings
from robabc_jax.models.designs.padding import UNPADDED, Padding
from robabc_jax.models.designs.reporter import DesignReporter
from robabc_jax.models.interface.model import Model
from robabc_jax.models.interface.specification import EarlierPriors, Specification, describe
from robabc_jax.models.priors.given import Priors, choose_priors
from robabc_jax.models.priors.standardised import StandardisedParameters
from robabc_jax.models.screen.guard import Guard


@dataclass(frozen=True, kw_only=True)
class Options:
    """Those of ``from_formula``, checked, and with the constants of the chosen equations filled in."""

    c1: float
    c2: Any = None
    estimator: str = "huber"
    psi: Any = None
    guard: Guard = field(default_factory=Guard)
    leverage: Any = False
    sigma: str | None = None  # the design already holds what this and the next four ask for
    inverse_variance: str | None = None
    residual: str | None = None
    se: str | None = None
    zero: str | None = None
    prior_fixed: Priors = None
    prior_variance: Priors = None
    prior_correlation: float = 1.0
    pad: Padding = UNPADDED  # rounds sizes up, so that similar designs share their programs

    def recorded(self, design: Design, weighted: bool) -> dict[str, Any]:
        """As results repeat them, and as a resumed run must have them."""
        found: dict[str, Any] = {"family": design.family.name} if design.family.link else {}
        found |= {"estimator": self.estimator, "psi": self.psi} if self.psi else {}
        found |= {name: float(each) for name, each in (("c1", self.c1), ("c2", self.c2)) if each is not None}
        found |= {} if self.psi else self.guard.options | {"leverage": weighted}
        return found | {
            name: text
            for name in ("sigma", "inverse_variance", "residual", "se", "zero")
            if (text := getattr(self, name))
        }


class ChosenPriors:
    """The user's, and otherwise these defaults. ``earlier`` were the first variances' up to release 0.3."""

    def __init__(
        self,
        design: Design,
        options: Options,
        coefficients: Sequence[Distribution],
        variances: Sequence[Distribution] = (),
        earlier: Sequence[Distribution] = (),
    ) -> None:
        self._design, self._concentration = design, options.prior_correlation
        names = [name for name, kind in design.parameters.items() if kind == "variance"]
        weak_fixed, given = dict(zip(design.coefficients, coefficients, strict=True)), options.prior_fixed
        if given is not None and not isinstance(given, Mapping):  # One for all is for those of the mean.
            given = {name: given for name, kind in design.coefficients.items() if kind == "fixed"}
        weak_variances = dict(zip(names, variances, strict=True))
        self.fixed = choose_priors("prior_fixed", given, weak_fixed)
        self._priors = self.fixed | choose_priors("prior_variance", options.prior_variance, weak_variances)
        self._described = {name: describe(prior) for name, prior in self._priors.items()}
        self._given = {
            name for name, prior in (weak_fixed | weak_variances).items() if self._priors[name] is not prior
        }
        self._earlier = {
            name: prior for name, prior in zip(names, earlier, strict=False) if name not in self._given
        }

    def add(self, name: str, prior: Distribution, description: str) -> None:
        """One that the user cannot choose."""
        self._priors[name], self._described[name] = prior, description

    def parameters(self, coefficients: np.ndarray, *blocks: Any) -> StandardisedParameters:
        """Position 0 has these ``coefficients``. The diagonal ``blocks`` lead to the user's units."""
        names, sizes = list(self._design.parameters), [len(term.names) for term in self._design.random]
        last = [len(series.visits)] if (series := self._design.series) and series.visits else []
        scalars = len(names) - len(coefficients) - sum(len(entries(size)) for size in (*sizes, *last))
        priors = {names.index(name): prior for name, prior in self._priors.items()}
        return StandardisedParameters.of(
            padded(coefficients, len(names)),
            block_diag(*blocks),
            priors,
            (*sizes, *[1] * scalars, *last),
            self._concentration,
        )

    def specification(self, options: dict[str, Any]) -> Specification:
        correlations = {
            f"cor({','.join(term.names)}|{term.group})": f"LKJ({self._concentration:g})"
            for term in self._design.random
            if term.names[1:]
        }
        if (series := self._design.series) and series.visits:
            correlations["cor(residual)"] = (
                "Jeffreys's" if self._concentration == 1 else f"LKJ({self._concentration:g})"
            )
        defaults = self._described.keys() - self._given | (
            correlations.keys() if self._concentration == 1 else set()
        )
        earlier = EarlierPriors(self._priors, self._earlier) if self._earlier else None
        return Specification(
            self._described | correlations, options, defaults=frozenset(defaults), earlier=earlier
        )


def formula_model(
    equations: ModuleType,
    parameters: Parameters,
    y: np.ndarray,
    *,
    options: Options,
    priors: ChosenPriors,
    reporter: DesignReporter,
    weighted: bool = False,
    **rest: Any,
) -> Model:
    """``equations`` holds the model's functions. ``weighted`` says whether leverage weights are in use."""
    design = replace(reporter.design, unused=dict, table=None)  # Only ``from_formula`` keeps the table.
    warnings = *duplicate_warnings(design), *reporter.data_warnings
    return Model(
        equations.estimating_function,
        equations.simulate,
        parameters,
        y,
        correction=equations.correction,
        log_likelihood=getattr(equations, "log_likelihood", None),
        labels=design.labels,
        specification=priors.specification(options.recorded(design, weighted)),
        reporter=replace(reporter, design=design, data_warnings=warnings),
        **rest,
    )
