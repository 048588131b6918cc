"""Huber's location and scale for a normal sample: the paper's example."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from robabc_jax import route
from robabc_jax.base.errors import InputError
from robabc_jax.base.trees import pytree
from robabc_jax.base.warning_records import WarningRecord
from robabc_jax.core.parameters import Theta
from robabc_jax.core.problem import Extensions, Problem
from robabc_jax.core.psi import LOCATION_CONSTANT, SCALE_CONSTANT, check_constants, huber, huber_second_moment
from robabc_jax.jit.hardware import on_the_host
from robabc_jax.models.designs.duplicates import duplicate_warnings
from robabc_jax.models.designs.exact_fit import huber_scale_vanishes, without_scale
from robabc_jax.models.designs.scale import ScaleCheck, heavy_ties, huber_variance, resolution
from robabc_jax.models.interface.labels import Labels
from robabc_jax.models.interface.model import Model, numeric
from robabc_jax.models.interface.reporter import Reporter, SetAside, Simulated, Weights, check_prediction_size
from robabc_jax.models.interface.specification import Given, Specification, describe
from robabc_jax.models.interface.weights import huber_rows
from robabc_jax.models.linear.screen.screening import sample_design, screen_sample
from robabc_jax.models.priors.given import Priors, choose_priors
from robabc_jax.models.priors.standardised import StandardisedParameters
from robabc_jax.models.screen.designs import set_aside_by
from robabc_jax.models.screen.guard import Guard
from robabc_jax.models.screen.messages import screen_warnings


@pytree
class _MuAndSigma(StandardisedParameters):
    def constrain(self, *pieces: Array) -> Theta:
        return {"mu": pieces[0][0], "sigma": pieces[1][0]}


class _Constants(NamedTuple):
    c1: float
    c2: float
    second_moment: float
    unscreened: Any = None  # y as it was observed, where the screen may change it


def _estimating_function(theta: Theta, y: Array, constants: _Constants) -> Array:
    z = (y - theta["mu"]) / theta["sigma"]
    # A negative scale would mirror the root, so it is made to fail instead.
    z = jnp.where(theta["sigma"] > 0, z, jnp.nan)
    return jnp.stack([huber(z, constants.c1), huber(z, constants.c2) ** 2 - constants.second_moment], 1)


def _simulate(theta: Theta, noise: Array, constants: _Constants) -> Array:
    return theta["mu"] + jnp.where(theta["sigma"] > 0, theta["sigma"], jnp.nan) * noise


def _log_likelihood(theta: Theta, y: Array, constants: _Constants) -> Array:
    y = y if constants.unscreened is None else constants.unscreened
    return dist.Normal(theta["mu"], theta["sigma"], validate_args=False).log_prob(y).sum()


def _weighting(theta: Theta, correction: Array, constants: _Constants) -> Array:
    return jnp.full(2, theta["sigma"])


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class LocationScaleReporter(Reporter):
    advice: str = "Too many outliers or tied values can cause that."
    y: np.ndarray
    standard: np.ndarray  # y in the units of a position
    c1: float
    scale_check: ScaleCheck

    def check_estimate(self, position: np.ndarray) -> Iterator[WarningRecord]:
        return self.scale_check.warnings(position[1])

    def weights(self, problem: Problem, position: np.ndarray) -> Weights:
        return huber_rows((self.standard - position[0]) / position[1], self.c1)

    def predict(
        self,
        problem: Problem,
        values: np.ndarray,
        estimate: np.ndarray | None,
        data: Any,
        generator: np.random.Generator,
    ) -> Simulated:
        if data is not None:
            raise InputError("a location-scale model has no covariates: call predict() without data")
        count = self.y.size
        check_prediction_size(len(values), count)
        mu, sigma = values.T[..., None]
        responses = mu + sigma * generator.standard_normal((len(values), count))
        return Simulated(np.arange(count), np.broadcast_to(mu, responses.shape), responses, self.y)


@on_the_host()
def location_scale(
    y: Any,
    *,
    prior: Priors = None,
    c1: float = LOCATION_CONSTANT,
    c2: float = SCALE_CONSTANT,
    guard: bool | str = False,
    keep: Any = None,
) -> Model:
    """A normal sample with parameters "mu" and "sigma", estimated by Huber's proposal 2.

    Args:
        y: the sample.
        prior: ``{"mu": ..., "sigma": ...}``. By default mu is Normal(median, 10 s) and sigma is
            HalfCauchy(5 s), where s is the larger of the scaled MAD and Huber's scale.
        c1, c2: where ψ clips, for the location and for the scale. ``inf`` gives maximum likelihood.
        guard: screen for outliers and set them aside, as ``from_formula`` does. The paper does not.
        keep: values that are never set aside, by their places counted from 1.
    """
    check_constants(c1=c1, c2=c2)
    screening = Guard.of(guard, keep)
    y = numeric("y", np.asarray(y)).astype(float)
    if y.ndim != 1:
        raise InputError(f"y must be one-dimensional, not of shape {y.shape}")
    if y.size < 3:
        raise InputError(f"too few rows: a location and a scale need at least 3 values, and y has {y.size}")
    centre = float(np.median(y))
    residuals = np.where(np.abs(y - centre) > 2 * np.spacing(abs(centre)), y - centre, 0)
    distances = np.abs(residuals)
    if not distances.any():
        raise InputError(f"y is constant: every value is {centre:g}")
    if not np.median(distances) and huber_scale_vanishes(
        residuals, np.ones((y.size, 1)), 1.0, c1, c2, y.size
    ):
        finding = f"{(distances == 0).sum():,} of the {y.size:,} values are {centre:g}"
        raise InputError(without_scale(finding, "Huber's scale", "c2=inf, which lets them set sigma"))
    set_aside, screened = SetAside(), None
    warnings = tuple(duplicate_warnings(design := sample_design(y)))
    screening.check(design.rows, {})
    if guard:
        screened = screen_sample(design, screening, (c1, c2))
        seen, set_aside = (
            screened.y + screened.spread,
            set_aside_by(design, screened),
        )
        warnings += (*screened.warnings, *screen_warnings(set_aside, design.row_word))
        centre = float(np.median(seen))
        distances = np.abs(seen - centre)
    scale = float(1.4826 * np.median(distances) or np.median(distances[distances > 0]))
    spread = max(scale, huber_variance(distances, c2) ** 0.5)
    weak = {"mu": dist.Normal(centre, 10 * spread), "sigma": dist.HalfCauchy(5 * spread)}
    priors = choose_priors("prior", prior, weak)
    parameters = _MuAndSigma.of(
        np.array([centre, 0]),
        scale * np.eye(2),
        dict(enumerate(priors.values())),
        terms=(1,),
        equations=np.eye(2),
    )
    standard = (y - centre) / scale
    chosen = [(name, each) for name, each in priors.items() if each is not weak[name]]
    specification = Specification(
        priors={name: describe(each) for name, each in priors.items()},
        options={"c1": float(c1), "c2": float(c2)} | (screening.options if guard else {}),
        given=Given({"the data": y, "the priors": chosen}),
        equations=route.HUBER.title,
        defaults=frozenset(priors.keys() - dict(chosen).keys()),
    )
    scale_check = ScaleCheck("y", scale, resolution(y), c2, heavy_ties(y))
    response = standard if screened is None else (screened.y - centre) / scale
    return Model(
        _estimating_function,
        _simulate,
        parameters,
        response,
        data=_Constants(float(c1), float(c2), huber_second_moment(c2), standard if guard else None),
        start=np.array([0.0, 1.0]),
        log_likelihood=_log_likelihood,
        extensions=Extensions(weighting=_weighting, continuous=True, standardised=True),
        labels=Labels(names=("mu", "sigma"), shapes=((), ()), kinds=("fixed", "scale"), n_obs=y.size),
        specification=specification,
        reporter=LocationScaleReporter(
            y=y,
            standard=standard,
            c1=c1,
            scale_check=scale_check,
            set_aside=set_aside,
            data_warnings=warnings,
        ),
        spread=None if screened is None else screened.spread / scale,
        screen=None if screened is None else screened.screen(response, np.full(y.size, centre), scale),
    )
