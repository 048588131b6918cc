"""A Poisson or binomial regression from a design."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpyro.distributions import Distribution

from robabc_jax.core.errors import InputError
from robabc_jax.core.labels import Labels, describe
from robabc_jax.core.model import Model
from robabc_jax.core.outlying import tail_limit
from robabc_jax.core.problem import Extensions
from robabc_jax.core.psi import LOCATION_CONSTANT
from robabc_jax.models.arrays import Padding, orthonormalise, padded
from robabc_jax.models.default_priors import coefficient_priors
from robabc_jax.models.design import Design, predictor
from robabc_jax.models.glm import equations, separation_messages
from robabc_jax.models.glm.anchor import Limit, normal_stand_ins
from robabc_jax.models.glm.blurred import BlurredSummary
from robabc_jax.models.glm.counts import LARGEST_PREDICTOR, Counts, counts_at
from robabc_jax.models.glm.revealed import RevealedParameters
from robabc_jax.models.leverage import leverage_weights
from robabc_jax.models.priors import Priors, choose_priors
from robabc_jax.models.standardised import StandardisedParameters
from robabc_jax.models.weights import huber_rows

_EXTENSIONS = Extensions(moments=equations.moments, contributions=equations.contributions, standardised=True)
_BLURRED = replace(_EXTENSIONS, summary=BlurredSummary.at)
# Stands in for a residual variance: default priors then allow the linear predictor a spread of 5 or more.
_PRIOR_NOISE = 0.25
# Clipped squared residuals, over their expectation: 20 % of gross outliers alone reach this.
_OVERDISPERSED = 1.3
# Beyond this total variance, float32's rounding of a mean is a visible share of a standard error.
_MOST_FOR_FLOAT32 = 1e11


def count_model(
    design: Design,
    *,
    c1: float = LOCATION_CONSTANT,
    leverage: Any = False,
    prior_fixed: Priors = None,
    pad: Padding | None = None,
) -> Model:
    """Binomial with the logit link if the design has trials, and otherwise Poisson with the log link."""
    _check_counts(design)
    y, names = design.response, design.fixed_names
    given = leverage_weights(design.fixed, leverage)
    if leverage is True and given is not None:
        # A row's pull can grow exponentially with its distance, so its weight must fall faster still.
        given = np.maximum(np.exp(1 - 1 / given), 1e-30)
    weights = np.ones(len(y)) if given is None else given
    limit = Limit.of(design, weights, c1)
    finite = limit.predictor
    weak = coefficient_priors(design.fixed, float(np.median(finite)), finite, _PRIOR_NOISE, given)
    priors = choose_priors("prior_fixed", prior_fixed, dict(zip(names, weak, strict=True)))
    coefficients, lacking = limit.anchor(priors)
    fitted, used = design.fixed @ coefficients, weights * ~limit.separated
    counts, revealed = counts_at(design.offset + fitted, design.trials), limit.separated | limit.lone

    # Position 0 is the estimate, and a unit is about the error of an estimate from one row.
    information = np.vstack([equations.instruments(counts, design.fixed, used), lacking])
    change, unsimulated = _units(information, limit, revealed, priors)
    fixed = design.fixed @ change
    response, data = _engine_arrays(design, fitted, fixed, used, c1, revealed, (pad or int)(len(y)))
    parameters = StandardisedParameters.of(coefficients, change, dict(enumerate(priors.values())), terms=())
    if revealed.any():
        parameters = RevealedParameters(**vars(parameters), data=data, unsimulated=unsimulated)
    if len(lacking):
        # If the rows in use have no root of their own, the pull makes position 0 one.
        centred = counts.residuals(y).clip(-c1, c1) - counts.psi_moments(c1).mean
        pull = -centred @ equations.instruments(counts, fixed, used) * limit.running_off.any()
        data = data._replace(penalty=equations.Penalty(pull, (lacking @ change).T @ (lacking @ change)))

    def explain(position: np.ndarray) -> dict[str, Any]:
        found = counts_at(design.offset + fitted + fixed @ position, design.trials)
        return huber_rows(found.residuals(y), c1, weights, rare=found.tail(y) < tail_limit(len(y)))

    labels = Labels(
        names=names,
        shapes=((),) * len(names),
        kinds=("fixed",) * len(names),
        n_obs=len(y),
        priors={name: describe(prior) for name, prior in priors.items()},
        formula=design.formula,
        terms=design.fixed_terms,
        rows=design.rows,
        notes=(*design.notes, *separation_messages.limit_notes(limit), *_doubts(counts, y, ~revealed)),
        options={"family": _family(counts), "c1": float(c1), "leverage": given is not None},
        advice="Data that are nearly separated, or far more variable than the family allows, can cause that.",
        explain=explain,
        facts=design.facts,
        predict=predictor(design, _predict),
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
        extensions=_BLURRED if limit.running_off.any() else _EXTENSIONS,
        labels=labels,
    )


def _units(
    information: np.ndarray, limit: Limit, revealed: np.ndarray, priors: Mapping[str, Distribution]
) -> tuple[np.ndarray, int]:
    """The matrix from positions to coefficients, and how many leading positions move revealed rows alone.

    The others are nearly independent of those in the posterior, so they can be adjusted without them.
    """
    if not revealed.any():
        return orthonormalise(information)[1], 0
    free, determined = limit.geometry.directions(~revealed)
    basis = np.hstack([free, determined])
    with_prior = np.vstack([information, np.diag(1 / normal_stand_ins(priors)[1])])
    return basis @ orthonormalise(with_prior @ basis)[1], free.shape[1]


def _engine_arrays(
    design: Design,
    fitted: np.ndarray,
    fixed: np.ndarray,
    weights: np.ndarray,
    c: float,
    revealed: np.ndarray,
    rows: int,
) -> tuple[np.ndarray, equations.CountData]:
    y, linear = design.response, design.offset + fitted
    rate, trials = counts_at(linear, design.trials)
    beyond = linear - linear.clip(-LARGEST_PREDICTOR, LARGEST_PREDICTOR)
    with_ones = partial(np.pad, pad_width=(0, rows - len(y)), constant_values=1)
    if trials is not None:
        # Float32 resolves a probability near 0 but not one near 1, so such rows count their failures.
        sign = np.where(rate > 1, -1, 1)
        y, rate, fixed = np.where(sign < 0, trials - y, y), rate**sign, sign[:, None] * fixed
        trials, beyond = with_ones(trials.astype(float)), sign * beyond
    return padded(y, rows), equations.CountData(
        padded(fixed, rows),
        with_ones(rate),
        trials,
        padded(weights, rows),
        float(c),
        beyond=padded(beyond, rows) if beyond.any() else None,
        revealed=np.where(padded(revealed, rows), padded(y, rows), -1.0) if revealed.any() else None,
    )


def _family(counts: Counts) -> str:
    return "poisson" if counts.trials is None else "binomial"


def _check_counts(design: Design) -> None:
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


def _doubts(counts: Counts, y: np.ndarray, checked: np.ndarray) -> Iterator[str]:
    """Only the rows that are ``checked`` by others can show overdispersion."""
    c = LOCATION_CONSTANT
    expected = counts.psi_moments(c).square[checked]
    squares = np.minimum(counts.residuals(y) ** 2, c * c)[checked]
    # ψ² lies between 0 and c², which bounds its variance.
    error = np.sqrt(np.abs(expected * (c * c - expected)).sum())
    if squares.sum() > max(_OVERDISPERSED * expected.sum(), expected.sum() + 3 * error):
        ratio = squares.sum() / expected.sum()
        yield (
            f"The counts are overdispersed: even with outliers clipped, squared residuals are {ratio:.2f} "
            f"times what the {_family(counts)} family allows. Standard errors and intervals are too narrow."
        )
    if counts.variance.sum() > _MOST_FOR_FLOAT32:
        yield 'These counts are too large for float32: sample them with precision "float64".'


def _predict(
    design: Design, values: np.ndarray, estimate: Any, generator: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    counts = counts_at(design.offset + values @ design.fixed.T, design.trials)
    if design.trials is None:
        responses = generator.poisson(counts.mean)
    else:
        responses = generator.binomial(design.trials.astype(np.int64), counts.success)
    return counts.mean, responses.astype(float)
