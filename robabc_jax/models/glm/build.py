"""A Poisson or binomial regression from a design."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from robabc_jax.core.errors import InputError
from robabc_jax.core.labels import Labels, describe
from robabc_jax.core.model import Model
from robabc_jax.core.outlying import tail_limit
from robabc_jax.core.problem import Extensions
from robabc_jax.core.psi import LOCATION_CONSTANT
from robabc_jax.models.arrays import Padding, orthonormalise, padded
from robabc_jax.models.default_priors import coefficient_priors
from robabc_jax.models.design import Design, predictor
from robabc_jax.models.glm import equations
from robabc_jax.models.glm.counts import Counts, counts_at
from robabc_jax.models.glm.scoring import robust_coefficients
from robabc_jax.models.leverage import leverage_weights
from robabc_jax.models.priors import Priors, choose_priors
from robabc_jax.models.standardised import StandardisedParameters
from robabc_jax.models.weights import huber_rows

_EXTENSIONS = Extensions(moments=equations.moments, contributions=equations.contributions, standardised=True)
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
    coefficients = robust_coefficients(design, weights, c1)
    fitted = design.fixed @ coefficients
    counts = counts_at(design.offset + fitted, design.trials)

    # Position 0 is the estimate, and a unit is about the error of an estimate from one row.
    change = orthonormalise(equations.instruments(counts, design.fixed, weights))[1]
    fixed = design.fixed @ change
    weak = coefficient_priors(design.fixed, float(np.median(fitted)), fitted, _PRIOR_NOISE, given)
    priors = choose_priors("prior_fixed", prior_fixed, dict(zip(names, weak, strict=True)))
    parameters = StandardisedParameters.of(coefficients, change, dict(enumerate(priors.values())), terms=())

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
        notes=(*design.notes, *_doubts(counts, y)),
        options={"family": _family(counts), "c1": float(c1), "leverage": given is not None},
        advice="Data that are nearly separated, or far more variable than the family allows, can cause that.",
        explain=explain,
        facts=design.facts,
        predict=predictor(design, _predict),
    )

    response, data = _engine_arrays(y, counts, fixed, weights, c1, (pad or int)(len(y)))
    return Model(
        equations.estimating_function,
        equations.simulate,
        parameters,
        response,
        data=data,
        start=np.zeros(len(names)),
        correction=equations.correction,
        log_likelihood=equations.log_likelihood,
        extensions=_EXTENSIONS,
        labels=labels,
    )


def _engine_arrays(
    y: np.ndarray, counts: Counts, fixed: np.ndarray, weights: np.ndarray, c: float, rows: int
) -> tuple[np.ndarray, equations.CountData]:
    rate, trials = counts
    with_ones = partial(np.pad, pad_width=(0, rows - len(y)), constant_values=1)
    if trials is not None:
        # Float32 resolves a probability near 0 but not one near 1, so such rows count their failures.
        sign = np.where(rate > 1, -1, 1)
        y, rate, fixed = np.where(sign < 0, trials - y, y), rate**sign, sign[:, None] * fixed
        trials = with_ones(trials.astype(float))
    data = equations.CountData(padded(fixed, rows), with_ones(rate), trials, padded(weights, rows), float(c))
    return padded(y, rows), data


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


def _doubts(counts: Counts, y: np.ndarray) -> Iterator[str]:
    c = LOCATION_CONSTANT
    expected = counts.psi_moments(c).square
    ratio = np.minimum(counts.residuals(y) ** 2, c * c).sum() / expected.sum()
    # ψ² lies between 0 and c², which bounds its variance.
    error = np.sqrt(np.abs(expected * (c * c - expected)).sum()) / expected.sum()
    if ratio > max(_OVERDISPERSED, 1 + 3 * error):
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
