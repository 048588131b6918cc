"""θ̃ with its sandwich covariance, in the user's units and words."""

import dataclasses
from typing import Any

import jax
import numpy as np

from robabc_jax.base.errors import ConvergenceError
from robabc_jax.base.trees import on_host, seed_key
from robabc_jax.base.warning_records import Kind, WarningRecord, warning_fields, with_causes
from robabc_jax.core.estimation import Meanwhile, Target, default_simulations, solve, solve_from
from robabc_jax.fitting.pooling import Pool, pool_of_estimate
from robabc_jax.fitting.runtime import Runtime
from robabc_jax.models.interface.model import Model
from robabc_jax.models.interface.reporter import Weights
from robabc_jax.results.estimate import Estimate

_ARRAYS = (
    "theta",
    "sensitivity",
    "variability",
    "sandwich",
    "converged",
    "on_boundary",
    "root",
    "row_weights",
    "_excused",
    "_row_probabilities",
)


class _StaticFields(dict[str, Any]):
    """The fields of an estimate that are not arrays, as JAX's hashable static data."""

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(self["names"])

    def __eq__(self, other: Any) -> bool:
        return isinstance(other, _StaticFields) and all(
            np.array_equal(self[key], other[key]) if key == "rows" else self[key] == other[key]
            for key in self
        )

    def __ne__(self, other: Any) -> bool:
        return not self == other


jax.tree_util.register_pytree_node(
    Estimate,
    lambda found: (
        [getattr(found, name) for name in _ARRAYS],
        _StaticFields(
            {f.name: getattr(found, f.name) for f in dataclasses.fields(found) if f.name not in _ARRAYS}
        ),
    ),
    lambda static, arrays: Estimate(**static, **dict(zip(_ARRAYS, arrays, strict=True))),
)


def fit_model(
    model: Model,
    runtime: Runtime,
    seed: int,
    simulations: int | None = None,
    meanwhile: Meanwhile | None = None,
) -> tuple[Target, Estimate]:
    """The solved problem for the samplers, and the estimate for the user."""
    problem = on_host(model.problem, runtime.estimating)
    key_data, simulations = seed_key(seed), simulations or default_simulations(problem)
    with runtime.solving(problem):
        target = on_host(solve(problem, key_data, simulations, lightly=True, meanwhile=meanwhile))
        check_converged(model, target)
        root: Any = target.position
        if target.on_boundary:
            beyond = solve_from(problem, root, key_data, simulations, constrained=False, lightly=True)
            root = np.asarray(beyond.position) if beyond.converged else None
    pool = pool_of_estimate(model, target)
    with runtime.hosting():
        return target, describe_estimate(model, target, root, pool)


def check_converged(model: Model, target: Target) -> None:
    if target.converged:
        return
    if not np.isfinite(target.observed).all():
        cause = "The estimating function is not finite for the observed data."
    elif not np.isfinite(target.variability).all():
        cause = "The simulator or the estimating function gives values that are not finite."
    elif not np.isfinite(target.sandwich_root).all():
        cause = "The equations do not determine every parameter where the search stopped: H or J is singular."
    else:
        cause = "The estimating equations diverge, or have no root."
    failure = f"No robust estimate was found. {cause} {model.reporter.advice}"
    raise ConvergenceError(with_causes(failure, model.reporter.data_warnings))


def numbers_of(model: Model, target: Target, xp: Any) -> Estimate:
    parameters = model.problem.parameters
    names, kinds = zip(*model.labels.components(), strict=True)
    jacobian, equations = map(xp.asarray, parameters.report_jacobians(target.position))
    theta, spread = parameters.report(target.position), jacobian @ target.sandwich_root
    square = jacobian.shape[0] == jacobian.shape[1]
    return Estimate(
        names=names,
        kinds=kinds,
        theta=theta,
        sensitivity=equations @ target.sensitivity @ (xp.linalg.inv if square else xp.linalg.pinv)(jacobian),
        variability=equations @ target.variability @ equations.T,
        sandwich=spread @ spread.T,
        converged=target.converged,
        on_boundary=target.on_boundary,
    )


def describe_estimate(
    model: Model, target: Target, root: Any, pool: Pool | None = None, *, weights: bool = True
) -> Estimate:
    """``root`` is the position of the unconstrained root, if one is known."""
    reporter, position = model.reporter, np.asarray(target.position, float)
    if pool is not None and pool.screenings > 1:
        # Rubin's rule: the variation between screenings adds to that within one.
        variability = target.variability + pool.between
        spread = target.inverse_sensitivity @ np.linalg.cholesky(variability)
        centre: Any = pool.centred(model.problem, target)
        root = root if target.on_boundary else centre
        target = dataclasses.replace(target, position=centre, variability=variability, sandwich_root=spread)
    found = with_labels(numbers_of(model, target, np), model)
    if weights:
        found = with_weights(found, reporter.weights(model.problem, position))
        set_aside = reporter.set_aside
        found = dataclasses.replace(
            found,
            _row_probabilities=set_aside.row_probabilities,
            _group_probabilities=set_aside.group_probabilities,
        )
    boundary = [_boundary_warning(found)] if target.on_boundary else []
    warnings = *reporter.data_warnings, *boundary, *reporter.check_estimate(position)
    return dataclasses.replace(
        found,
        root=None if root is None or reporter.penalised else model.problem.parameters.report(root),
        **warning_fields(sorted(warnings, key=lambda each: not each.kind.blames_model)),
    )


def with_labels(found: Estimate, model: Model) -> Estimate:
    """The estimate with the names of its rows, and of what the screen touched."""
    labels, set_aside = model.labels, model.reporter.set_aside
    return dataclasses.replace(
        found,
        rows=labels.rows,
        n_obs=labels.n_obs,
        formula=labels.formula,
        route={"equations": model.specification.equations},
        guarded_rows=set_aside.rows,
        guarded_groups=set_aside.groups,
        set_aside=dict(set_aside.shares),
        with_and_without=set_aside.moves,
        _guarded_positions=set_aside.positions,
        _row_word=labels.row_word,
        _of_pilot=labels.formula is None and model.problem.remainder is not None,
    )


def with_weights(found: Estimate, weights: Weights | None) -> Estimate:
    if weights is None:
        return found
    return dataclasses.replace(
        found,
        row_weights=weights.rows,
        group_weights={
            own.group: dict(zip(own.levels, own.values.tolist(), strict=True)) for own in weights.groups
        },
        group_effects={
            own.group: {
                level: dict(zip(own.effect_names, effects, strict=True))
                for level, effects in zip(own.levels, own.effects.tolist(), strict=True)
            }
            for own in weights.groups
        },
        _row_limit=weights.limit,
        _group_limits={own.group: own.limit for own in weights.groups},
        _excused=weights.plausible,
    )


def _boundary_warning(found: Estimate) -> WarningRecord:
    each = list(zip(found.names, found.kinds, found.theta, found.se, strict=True))
    zeros = [name for name, kind, value, se in each if kind == "variance" and value < 1e-6 * se]
    what = f"{', '.join(zeros)} = 0" if zeros else "random effects that are perfectly correlated"
    for name, kind, value, _ in each:
        if kind == "correlation" and not zeros and not 0.01 < abs(value) < 0.9:  # Its bounds lie out there.
            zeros, what = [name], f"{name} is held at {value:.3g}, the end of what these series can show"
    levels = [(value / se, name) for name, _, value, se in each if name.startswith("var(residual|")]
    if levels and not zeros and (min(levels)[0] < 0.5 or "covariance" not in found.kinds):
        zeros = [min(levels)[1]]
        what = f"{zeros[0]} is held just above 0"
    covariances = [name for name, kind, _, _ in each if kind == "covariance"]
    return WarningRecord(
        Kind.BOUNDARY,
        ", ".join(zeros or covariances),
        f"The estimate lies on the boundary (a singular fit): {what}. The posterior is still valid; "
        "standard errors of the variances are not.",
    )
