"""A NumPyro model as a candidate of cross-validation. Rows are held out by masking them."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jax import Array, lax
from scipy.special import logsumexp

from robabc_jax.base.errors import InputError
from robabc_jax.jit.compiling import BRIEF, jitted
from robabc_jax.jit.hardware import on_the_host
from robabc_jax.models.from_numpyro.build import model_of
from robabc_jax.models.from_numpyro.source import Source
from robabc_jax.models.from_numpyro.tracing.program import Program, unchecked
from robabc_jax.models.from_numpyro.tracing.reading import Reading
from robabc_jax.models.from_numpyro.tracing.units import Role
from robabc_jax.models.interface.model import Model


class NumPyroCandidate(NamedTuple):
    """Its rows are those that the user has not masked."""

    source: Source

    @classmethod
    def of(cls, name: Any, source: Source) -> "NumPyroCandidate":
        reason = _obstacle(source.reading)
        if source.options.estimating_function is not None:
            reason = "its own estimating function would see the rows that are held out"
        if reason:
            raise InputError(f"The candidate {name!r} cannot be cross-validated: {reason}.")
        return cls(source)

    @property
    def values(self) -> np.ndarray:
        return self.source.reading.y[self.source.reading.present]

    @property
    def discrete(self) -> bool:
        return self.source.reading.units[0].discrete

    def split(self, held: np.ndarray) -> tuple[Callable[[], Model], np.ndarray]:
        """What builds a model of the other rows, and the places of these among all that it observes."""
        present = self.source.reading.present.copy()
        present[places := np.flatnonzero(present)[held]] = False
        return partial(model_of, self.source.fitting(present)), places

    def log_predictions(self, theta: dict[str, np.ndarray], places: np.ndarray) -> np.ndarray:
        """``theta`` has draws of every latent site, so also of the effects of a group that was held out."""
        reading = self.source.reading
        with on_the_host(x64=True):
            logs = np.asarray(jitted(_log_densities, BRIEF)(reading.program, theta, reading.y))[:, places]
        return logsumexp(logs, 0) - np.log(len(logs))


def _obstacle(reading: Reading) -> str | None:
    first, *others = (each for each in reading.units if each.role is not Role.EFFECTS)
    if others or first.role is not Role.ROWS or first.event or reading.warnings:
        return "that takes one observed site with one number for each row, and no likelihood in a factor"
    if reading.series:
        return "its rows are predictors of other rows, so none can be held out"
    if first.censored or reading.imputed:
        return "some of its responses are censored or imputed"
    return None


def _log_densities(program: Program, theta: dict[str, Array], y: Array) -> Array:
    def one(draw: dict[str, Array]) -> Array:
        ((site, law),) = program.sites(program.trace(lambda each: draw[each["name"]]))
        with unchecked():
            return site.family.log_density(law, y.reshape(site.rows)).ravel()

    return lax.map(one, theta)
