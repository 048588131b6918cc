"""A Poisson or binomial regression from a design."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpyro.distributions import Distribution

from robabc_jax.core.errors import InputError
from robabc_jax.core.model import Model
from robabc_jax.core.problem import Extensions
from robabc_jax.core.psi import LOCATION_CONSTANT
from robabc_jax.core.specification import Specification, describe
from robabc_jax.models.arrays import orthonormalise, padded
from robabc_jax.models.default_priors import coefficient_priors
from robabc_jax.models.design import Design
from robabc_jax.models.glm import equations, separation_messages
from robabc_jax.models.glm.anchor import Limit, normal_stand_ins
from robabc_jax.models.glm.blurred import BlurredSummary
from robabc_jax.models.glm.counts import LARGEST_PREDICTOR, counts_at
from robabc_jax.models.glm.reporter import CountReporter, family_name, precision_warnings
from robabc_jax.models.glm.revealed import RevealedParameters
from robabc_jax.models.glm.screening import ScreenedCounts, screen_counts
from robabc_jax.models.glm.separation import Geometry
from robabc_jax.models.leverage import leverage_weights
from robabc_jax.models.linear.names import guarded_by
from robabc_jax.models.padding import UNPADDED, Padding
from robabc_jax.models.priors import Priors, choose_priors
from robabc_jax.models.screen.guard import Guard
from robabc_jax.models.screen.messages import guard_warnings, in_order
from robabc_jax.models.standardised import StandardisedParameters

_EXTENSIONS = Extensions(moments=equations.moments, contributions=equations.contributions, standardised=True)
# Stands in for a residual variance: default priors then allow the linear predictor a spread of 5 or more.
PRIOR_NOISE = 0.25


def count_model(
    design: Design,
    *,
    c1: float = LOCATION_CONSTANT,
    guard: Guard | bool = True,
    leverage: Any = False,
    prior_fixed: Priors = None,
    pad: Padding | None = None,
) -> Model:
    """Binomial with the logit link if the design has trials, and otherwise Poisson with the log link."""
    check_counts(design)
    names, given = design.fixed_names, count_leverage(design, leverage)
    weights = np.ones(len(design.response)) if given is None else given
    # With no clipping, a regression is maximum likelihood.
    guard = Guard.of(guard if np.isfinite(c1) else False)
    screened = screen_counts(design, weights, dispersed=False, guard=guard, c1=c1)
    y, weights = screened.pair.mean(0), screened.fit.rows.leverage
    limit = Limit.of(replace(design, response=y), weights, c1)
    finite = limit.predictor
    weak = coefficient_priors(design.fixed, float(np.median(finite)), finite, PRIOR_NOISE, weights)
    priors = choose_priors("prior_fixed", prior_fixed, dict(zip(names, weak, strict=True)))
    coefficients, lacking = limit.anchor(priors)
    fitted, used = design.fixed @ coefficients, weights * ~limit.separated
    counts, revealed = counts_at(design.offset + fitted, design.trials), limit.separated | limit.lone

    # Position 0 is the estimate, and a unit is about the error of an estimate from one row.
    information = np.vstack([equations.instruments(counts, design.fixed, used), lacking])
    change, unsimulated = position_units(information, limit.geometry, revealed, priors)
    fixed = design.fixed @ change
    pair, mirrored, data = _engine_arrays(
        design, screened, fitted, fixed, used, c1, revealed, (pad or UNPADDED).rows(len(y))
    )
    response, guarded = (
        pair.mean(0),
        guarded_by(design, (), screened.probabilities, screened.set_aside, screened.moves),
    )
    parameters = StandardisedParameters.of(coefficients, change, dict(enumerate(priors.values())), terms=())
    if revealed.any():
        parameters = RevealedParameters(**vars(parameters), data=data, unsimulated=unsimulated)
    if len(lacking):
        # If the rows in use have no root of their own, the pull makes position 0 one.
        centred = counts.residuals(screened.pair).clip(-c1, c1).mean(0) - counts.psi_moments(c1).mean
        pull = -centred @ equations.instruments(counts, fixed, used) * limit.running_off.any()
        data = data._replace(penalty=equations.Penalty(pull, (lacking @ change).T @ (lacking @ change)))

    reporter = CountReporter(
        data_warnings=in_order(
            screened.warnings,
            *design.warnings,
            *separation_messages.limit_warnings(limit),
            *precision_warnings(design, counts),
            *guard_warnings(guarded, design.row_word),
        ),
        guarded=guarded,
        design=replace(design, unused=dict),
        rare=screened.rare,
        predictor=design.offset + fitted,
        fixed=fixed,
        leverage=weights,
        c1=c1,
        penalised=bool(len(lacking)),
    )
    specification = Specification(
        priors={name: describe(prior) for name, prior in priors.items()},
        options={
            "family": family_name(counts),
            "c1": float(c1),
            **guard.options,
            "leverage": given is not None,
        },
    )
    return Model(
        equations.estimating_function,
        equations.simulate,
        parameters,
        response,
        data=data,
        start=np.zeros(len(names)),
        correction=equations.correction,
        log_likelihood=equations.log_likelihood,
        extensions=replace(
            _EXTENSIONS,
            summary=BlurredSummary.at if limit.running_off.any() else None,
            remaining=equations.remaining if guard and not limit.running_off.any() else None,
        ),
        labels=design.labels(names, ("fixed",) * len(names)),
        specification=specification,
        reporter=reporter,
        spread=(pair[0] - pair[1]) / 2,
        screen=screened.screen(response, mirrored),
    )


def count_leverage(design: Design, choice: Any) -> np.ndarray | None:
    given = leverage_weights(design.fixed, choice)
    if choice is True and given is not None:
        # A row's pull can grow exponentially with its distance, so its weight must fall faster still.
        return np.maximum(np.exp(1 - 1 / given), 1e-30)
    return given


def position_units(
    information: np.ndarray, geometry: Geometry, revealed: np.ndarray, priors: Mapping[str, Distribution]
) -> tuple[np.ndarray, int]:
    """The matrix from positions to coefficients, and how many leading positions move revealed rows alone.

    The others are nearly independent of those in the posterior, so they can be adjusted without them.
    """
    if not revealed.any():
        return orthonormalise(information)[1], 0
    free, determined = geometry.directions(~revealed)
    basis = np.hstack([free, determined])
    with_prior = np.vstack([information, np.diag(1 / normal_stand_ins(priors)[1])])
    return basis @ orthonormalise(with_prior @ basis)[1], free.shape[1]


def _engine_arrays(
    design: Design,
    screened: ScreenedCounts,
    fitted: np.ndarray,
    fixed: np.ndarray,
    weights: np.ndarray,
    c: float,
    revealed: np.ndarray,
    rows: int,
) -> tuple[np.ndarray, np.ndarray, equations.CountData]:
    """The pair of screenings as the engine counts it, the rows whose failures those are, and the data."""
    y, linear = np.vstack([screened.pair, design.response]), design.offset + fitted
    rate, trials, _ = counts_at(linear, design.trials)
    mirrored = (rate > 1) & (trials is not None)
    beyond = linear - linear.clip(-LARGEST_PREDICTOR, LARGEST_PREDICTOR)
    with_ones = partial(np.pad, pad_width=(0, rows - len(rate)), constant_values=1)
    if trials is not None:
        # Float32 resolves a probability near 0 but not one near 1, so such rows count their failures.
        sign = np.where(mirrored, -1, 1)
        y, rate, fixed = np.where(sign < 0, trials - y, y), rate**sign, sign[:, None] * fixed
        trials, beyond = with_ones(trials.astype(float)), sign * beyond
    y = padded(y, rows, 1)
    return (
        y[:2],
        mirrored,
        equations.CountData(
            padded(fixed, rows),
            with_ones(rate),
            trials,
            padded(weights, rows),
            float(c),
            observed=y[2],
            trust=padded(screened.trust, rows, 1),
            beyond=padded(beyond, rows) if beyond.any() else None,
            revealed=np.where(padded(revealed, rows), y[:2].mean(0), -1.0) if revealed.any() else None,
        ),
    )


def check_counts(design: Design) -> None:
    y, name = design.response, design.response_name
    for bad, fault in ((y < 0, "negative"), (y != np.round(y), "fractional")):
        if bad.any():
            raise InputError(
                f"The response {name!r} must hold counts, but it is {fault} in {bad.sum():,} of {len(y):,} "
                f"rows (the first is {design.row_word} {design.rows[bad][0]}, with {y[bad][0]:g}). "
                "For a rate, model the count and add offset(log(exposure))."
            )
    if not y.any():
        raise InputError(f"The response {name!r} is constant: every count is 0.")
