"""R²: the share of a new response's variance that the fixed effects explain, and with the random ones."""

from dataclasses import replace
from typing import Any

import numpy as np

from robabc_jax.base.errors import InputError
from robabc_jax.results.draws import Draws
from robabc_jax.results.prediction import Fitted, check_model, evenly, simulate, thinned

NAMES = "R2(marginal)", "R2(conditional)"
_NODES = 21  # for a curved link. Two are exact without one.
_FEWEST_DRAWS, _MOST_VALUES, _AT_ONCE = 200, 20_000_000, 1_000_000
_REPEATS = 16  # simulations at each draw, for a model without a formula


def explained(posterior: Fitted, model: Any) -> dict[str, np.ndarray]:
    """``(chain, draw)`` by name. Large data take only some of the draws."""
    check_model(posterior, model)
    aside = model.reporter.set_aside.positions * (posterior.estimate is not None)
    work = _NODES if posterior.family != "gaussian" else _REPEATS if posterior.formula is None else 1
    draws = thinned(posterior.draws, max(_MOST_VALUES // (work * model.problem.y.size), _FEWEST_DRAWS))[0]
    shape, count = draws._shape, int(np.prod(draws._shape))
    if posterior.formula is None:
        return {NAMES[1]: _by_simulation(posterior._replace(draws=draws), model, aside).reshape(shape)}
    design, values = model.reporter.design, evenly(draws, model.labels, count)
    kept = ~np.isin(np.arange(len(design.rows)), aside)  # A wrong covariate would pass for a strong effect.
    kept &= True if posterior.weights is None else posterior.weights > 0
    design = replace(design, offset=np.full(len(kept), design.offset[kept].mean()))
    blocks = np.array_split(values, min(-(-count * len(kept) // _AT_ONCE), count))
    found = np.concatenate([_shares(design, block, kept) for block in blocks], 1)
    return dict(zip(NAMES, found.reshape(2, *shape), strict=True))


def _shares(design: Any, values: np.ndarray, kept: np.ndarray) -> np.ndarray:
    predictor, sds = design.predictor(values), np.sqrt(design.random_variances(values))
    curved = design.family.link is not None and not design.levels
    nodes, weights = np.polynomial.hermite_e.hermegauss(1 if not design.random else _NODES if curved else 2)
    centre = design.laws(predictor, values).mean if curved else predictor
    trials, moments = 1 if design.trials is None else design.trials, np.zeros((3, *predictor.shape))
    for node, weight in zip(nodes, weights / weights.sum(), strict=True):
        mean, variance = predictor + node * sds, design.family.latent_variance
        if not design.levels:
            law = design.laws(mean, values)
            mean, variance = law.mean, law.variance
        shift = (mean - centre) / trials
        moments += weight * np.array(np.broadcast_arrays(shift, shift**2, variance / trials**2))
    shift, square, noise = moments[..., kept]
    fixed, random = ((centre / trials)[:, kept] + shift).var(1), (square - shift**2).mean(1)
    return np.array([fixed, fixed + random]) / (fixed + random + noise.mean(1))


def _by_simulation(posterior: Fitted, model: Any, aside: tuple[int, ...]) -> np.ndarray:
    repeated = {name: own.repeat(_REPEATS, 1) for name, own in posterior.draws.draws.items()}
    draws = Draws(repeated, kinds=posterior.draws.kinds)
    found: Any = simulate(posterior._replace(draws=draws), model, None, int(np.prod(draws._shape)), 0)
    kept = ~np.isnan(found.observed) & ~np.isin(found.observations, aside)
    responses = found.responses[:, kept].reshape(-1, _REPEATS, kept.sum())
    if not np.isfinite(responses).all():
        raise InputError("Some of the model's predictions are not finite, so it has no R².")
    return 1 - responses.var(1, ddof=1).mean(1) / responses.var(2, ddof=1).mean(1)
