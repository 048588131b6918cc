"""Predictions with intervals, from a posterior and the model behind it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from robabc_jax.base.errors import InputError, check_share
from robabc_jax.base.escaping import listing
from robabc_jax.base.warning_records import Kind, WarningRecord
from robabc_jax.results.draws import Draws

if TYPE_CHECKING:
    import pandas as pd

    from robabc_jax.models.designs.design import Design
    from robabc_jax.models.interface.labels import Labels
    from robabc_jax.models.interface.model import Model
    from robabc_jax.models.interface.reporter import Simulated
    from robabc_jax.plots.studies import Studies
    from robabc_jax.results.estimate import Estimate

_FEWEST_IN_A_CHAIN = 4


class Fitted(NamedTuple):
    """A posterior, as far as predictions need it."""

    draws: Draws
    estimate: np.ndarray | None  # θ̃, where the posterior rests on it
    formula: str | None
    settings: Mapping[str, Any]
    n_obs: int | None
    weights: np.ndarray | None = None  # of the rows, in that estimate

    @property
    def family(self) -> str:
        return self.settings.get("family", "gaussian")


def simulate(
    posterior: Fitted, model: Any, data: Any, draws: int, seed: int, *, population: bool = False
) -> Simulated:
    """Responses and their means for up to ``draws`` posterior draws, taken evenly from all chains."""
    check_model(posterior, model)
    if population:
        from robabc_jax.formula.recipes import encoder_from

        if model.labels.recipe is None:
            raise InputError("population=True is for a formula model, whose random effects are known.")
        encoder = encoder_from(model.labels.formula, model.labels.recipe, posterior.family)
        return simulate_population(
            posterior, encoder if data is not None else lambda _: model.reporter.design, data, draws, seed
        )
    chosen = evenly(posterior.draws, model.labels, draws)
    # Results alone need no JAX.
    from robabc_jax.jit.hardware import on_the_host
    from robabc_jax.models.interface.current import changes, current

    check_model(posterior, now := current(model))
    with on_the_host():
        found = now.reporter.predict(
            now.problem, chosen, posterior.estimate, data, np.random.default_rng(seed)
        )
    return replace(found, warnings=(*changes(now, model), *found.warnings))


def simulate_population(
    posterior: Fitted, encode: Callable[[Any], Design], data: Any, draws: int, seed: int
) -> Simulated:
    """With every random effect at 0, which needs no more of the model than its columns."""
    from robabc_jax.models.interface.reporter import Simulated, check_prediction_size

    chosen = _chosen(posterior.draws, draws)
    design = encode(data)
    values = np.stack([each.ravel()[chosen] for each in posterior.draws.draws.values()], 1)
    check_prediction_size(len(values), len(design.rows))
    means, responses, chances, _ = design.draw(design.predictor(values), values, np.random.default_rng(seed))
    warnings = () if data is None else design.warnings
    return Simulated(design.rows, means, responses, None, warnings, chances=chances)


def studies_of(posterior: Fitted, model: Any, estimate: Estimate | None) -> Studies:
    """The rows of a meta-analysis, each named by its levels."""
    from robabc_jax.plots.studies import Studies

    check_model(posterior, model)
    design = model.reporter.design
    groups = sorted(design.groups.items(), key=lambda each: len(each[1].levels))
    outlying = np.zeros(len(design.rows), bool)
    if estimate is not None and estimate.row_weights is not None:
        outlying = estimate._weights(None).outlier | design.in_levels(estimate._outlying_groups())
    name, (index, levels) = groups[-1]
    labels = [levels[i] if not levels[i].isdigit() else f"{name} {levels[i]}" for i in index]
    return Studies(design.response_name, labels, design.response, design.se, outlying)


def check_model(posterior: Fitted, model: Any) -> None:
    if model is None:
        raise InputError("A saved posterior does not hold its model: build it again and pass model=.")
    if not hasattr(model, "labels"):
        raise InputError(f"model must be a Model, not {type(model).__name__}: build it as for the fit.")
    if difference := next(_differences(posterior, model), None):
        raise InputError(f"This is not the posterior's model: {difference}.")


def _differences(posterior: Fitted, model: Model) -> Iterator[str]:
    """A model without a formula predicts new rows by being built on them, so its size is free."""
    labels, options = model.labels, model.specification.options
    sites = zip(labels.names, labels.shapes, labels.kinds, strict=True)
    wanted = {name: shape for name, shape, kind in sites if kind != "derived"}
    drawn = {
        name: x.shape[2:]
        for name, x in posterior.draws.draws.items()
        if posterior.draws.kinds.get(name) != "derived"
    }
    if missing := [name for name in wanted if name not in drawn]:
        yield f"there are no draws of {listing(missing)}"
    if extra := [name for name in drawn if name not in wanted]:
        yield f"it has no parameter {listing(extra)}"
    for name, shape in wanted.items():
        if drawn.get(name, shape) != shape:
            yield f"its {name} has the shape {shape}, not {drawn[name]}"
    if posterior.formula is None:
        return
    if (labels.formula or "").replace(" ", "") != posterior.formula.replace(" ", ""):
        yield f"its formula is {labels.formula!r}, not {posterior.formula!r}"
    if (family := options.get("family", "gaussian")) != posterior.family:
        yield f"its family is {family}, not {posterior.family}"
    for name in ("sigma", "inverse_variance", "residual", "se", "zero"):
        if bool(options.get(name)) != bool(posterior.settings.get(name)):
            yield f"its {name} is {options.get(name)!r}, not {posterior.settings.get(name)!r}"
    if posterior.n_obs not in (None, labels.n_obs):
        yield f"it has {labels.n_obs:,} observations, not {posterior.n_obs:,}. New rows are given as data"


def _chosen(posterior: Draws, draws: int) -> np.ndarray:
    if not (isinstance(draws, int | np.integer) and draws > 0):
        raise InputError(f"draws must be a positive whole number, not {draws!r}.")
    count = math.prod(posterior._shape)
    return np.linspace(0, count - 1, min(draws, count)).astype(int)


def thinned(posterior: Draws, most: int) -> tuple[Draws, np.ndarray]:
    """About so many draws, evenly spaced along the first chains or all; and their places in those."""
    chains, length = posterior._shape
    places = np.arange(0, length, -(-length // max(most // chains, _FEWEST_IN_A_CHAIN)))
    draws = {name: own[: -(-most // _FEWEST_IN_A_CHAIN), places] for name, own in posterior.draws.items()}
    return Draws(draws, kinds=posterior.kinds), places


def evenly(posterior: Draws, labels: Labels, draws: int) -> np.ndarray:
    """``(draws, components)``. A simulator recomputes derived quantities, whose size follows the rows."""
    count, chosen = math.prod(posterior._shape), _chosen(posterior, draws)
    columns = [
        np.zeros((len(chosen), math.prod(shape)))
        if kind == "derived"
        else posterior.draws[name].reshape(count, -1)[chosen]
        for name, shape, kind in zip(labels.names, labels.shapes, labels.kinds, strict=True)
    ]
    return np.concatenate(columns, 1)


def prediction_warnings(simulated: Simulated) -> Iterator[WarningRecord]:
    yield from simulated.warnings
    if (undefined := np.isnan(simulated.responses).any(0)).any():
        rows = listing(np.asarray(simulated.rows)[undefined])
        yield WarningRecord(
            Kind.NOT_FINITE,
            rows,
            f"Some predictions are NaN (rows: {rows}). Look for missing covariates in those rows.",
        )


def intervals(simulated: Simulated, prob: float) -> pd.DataFrame:
    import pandas as pd

    check_share(prob=prob)
    tails = [(1 - prob) / 2, (1 + prob) / 2]
    means = simulated.means
    columns = {"mean": (simulated.responses if means is None else means).mean(0)}
    if means is not None:
        columns |= zip(("mean_lower", "mean_upper"), np.quantile(means, tails, axis=0), strict=True)
    method: Any = "inverted_cdf" if simulated.chances else "linear"  # Nothing lies between two levels.
    ends = np.quantile(simulated.responses, tails, axis=0, method=method)
    columns |= zip(("lower", "upper"), ends, strict=True)
    columns |= {f"P({level})": chances for level, chances in simulated.chances.items()}
    return pd.DataFrame(columns, index=pd.Index(simulated.rows, name="row"))


def with_weights(predictions: pd.DataFrame, simulated: Simulated, estimate: Estimate) -> pd.DataFrame:
    """By position, since labels may repeat. An observation of several numbers lends its weight to each."""
    weights = estimate.weights()
    places = np.arange(len(predictions)) if simulated.observations is None else simulated.observations
    if len(weights) == len(predictions):
        places = np.arange(len(weights))
    elif len(weights) != places[-1] + 1:
        raise InputError(f"The fit has {len(weights):,} weights, and this model {places[-1] + 1:,} rows.")
    return predictions.assign(**{name: column.to_numpy()[places] for name, column in weights.items()})
