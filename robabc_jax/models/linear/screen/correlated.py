"""The screen of a model with correlated residuals. Its screenings are independent draws about a rough fit."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from robabc_jax.base.trees import pytree
from robabc_jax.core.screening import Drawing, Screen
from robabc_jax.jit.streams import Stream
from robabc_jax.models.designs.arrays import padded
from robabc_jax.models.designs.design import Design
from robabc_jax.models.designs.padding import Padding
from robabc_jax.models.effects.normal_equations import PlainColumns
from robabc_jax.models.linear.rough import RoughFit
from robabc_jax.models.linear.screen.influence import moves_of
from robabc_jax.models.linear.screen.screened import Screened, signed_sd
from robabc_jax.models.linear.screen.screening import Inputs, fitted_means
from robabc_jax.models.linear.screen.starts import expand, judged
from robabc_jax.models.linear.serial import Cleaned, Serial
from robabc_jax.models.screen import messages, misfit, mixture
from robabc_jax.models.screen.designs import setting_of
from robabc_jax.models.screen.evidence import Suspects
from robabc_jax.models.screen.guard import Guard
from robabc_jax.models.screen.review import is_a_pattern, review

_CHAINS = 4


@pytree
class Refilling(Drawing):
    rows: tuple[
        Any, ...
    ]  # (n, 1) the response; and each row's chance of being replaced, with what mean and sd
    factors: tuple[PlainColumns, ...]
    # For each factor the levels' chances (levels, 1, 1), their effects (levels, k, 1) and a root of G.
    levels: tuple[tuple[Any, ...], ...]

    def step(self, state: Array, step: Array, stream: Stream) -> tuple[Array, Array]:
        (y, chances, means, sds), lanes = self.rows, len(state)
        y = jnp.where(stream.uniform(len(y), lanes) < chances, means + sds * stream.normal(len(y), lanes), y)
        for columns, (chances, effects, root) in zip(self.factors, self.levels, strict=True):
            fresh = jnp.einsum("ab,lbc->lac", root, stream.normal(*effects.shape[:2], lanes))
            y += columns.expand(
                jnp.where(stream.uniform(len(effects), 1, lanes) < chances, fresh - effects, 0)
            )
        return state, y


@dataclass(frozen=True, eq=False)
class RefillingScreen(Screen):
    drawing: Refilling
    lay: Any  # from the data's rows to the engine's

    @property
    def chains(self) -> int:
        return _CHAINS

    @property
    def inputs(self) -> Any:
        return self.drawing

    def begin(self, chains: np.ndarray) -> np.ndarray:
        return chains

    def for_engine(self, centre: np.ndarray, origin: np.ndarray, scale: float) -> "RefillingScreen":
        """Which sees (y − origin) / scale."""
        own, (y, chances, means, sds) = self.drawing, self.drawing.rows
        rows = (y - origin) / scale, chances, (means - origin) / scale, sds / scale
        factors = (
            PlainColumns(self.lay(each.index.astype(np.int32)), self.lay(each.basis / scale), each.count)
            for each in own.factors
        )
        drawing = Refilling(tuple(self.lay(each)[:, None] for each in rows), tuple(factors), own.levels)
        return replace(self, centre=centre, drawing=drawing)


def screen_series(
    inputs: Inputs, serial: Serial, found: Cleaned, guard: Guard, constants: tuple[float, float]
) -> tuple[Screened, Cleaned]:
    """As ``screening.screen``, from a settled fit in which any row may be an outlier."""
    design, effects, tested = inputs.design, inputs.effects, inputs.ties is None
    allowed = [np.ones(len(each), bool) for each in _chances(serial, found)]
    setting = setting_of(design, fitted_means(inputs, found.fit), tested)
    findings = _misfit(design, serial, found, inputs.scaling.rows) if tested else []
    if findings and is_a_pattern(findings[0], _suspects(serial, found, _chances(serial, found))[0], setting):
        findings = []
    if findings:
        allowed[0] = np.all([each.extreme for each in findings], 0)
        found = serial.settled(found, allowed[0])
    causes = (
        [messages.misfit_warning(findings, design.response_name, design.response, design)] if findings else []
    )
    first = found, _chances(serial, found)
    reviewed = review(_suspects(serial, *first), setting, causes, finding=next(iter(findings), None))
    allowed = list(map(np.logical_and, allowed, reviewed.allowed))
    if reviewed.holds_back:
        found = serial.settled(found, allowed[0])
    chances = list(map(np.multiply, _chances(serial, found), allowed))
    probabilities = reviewed.capped(chances)
    permitted = guard.permits(probabilities, design.rows, {own.group: own.levels for own in effects})
    screened, moves = _screened(serial, found, list(map(np.multiply, chances, permitted)), inputs.pad), None
    if (
        without := _screened(serial, *first, inputs.pad) if reviewed.disputed else screened
    ).chains is not None:
        matrix, fixed, sparsity = serial.whitened(found.state)
        white = replace(without, y=matrix @ without.y, spread=matrix @ without.spread)
        moves = moves_of(matrix @ serial.y, fixed, sparsity, white, constants, reviewed.disputed)
    return replace(
        screened, probabilities=probabilities, warnings=tuple(reviewed.warnings), moves=moves
    ), found


def _columns(serial: Serial) -> list[PlainColumns]:
    return [PlainColumns(own.index, own.columns, len(own.levels)) for own in serial.effects]


def _chances(serial: Serial, found: Cleaned) -> list[np.ndarray]:
    """Of the rows, and then of each factor's levels."""
    levels = []
    for own, scores in zip(_columns(serial), found.fit.effect_scores, strict=True):
        largest = Suspects(scores, scores, scores).sizes
        levels.append(mixture.chances_among(largest, (largest != 0) & judged(own)))
    return [found.chances, *levels]


def _acting(chances: Sequence[np.ndarray]) -> list[np.ndarray]:
    return [each * (each.max() > mixture.ACTING) for each in chances]


def _suspects(serial: Serial, found: Cleaned, chances: Sequence[np.ndarray]) -> list[Suspects]:
    rows, *levels = _acting(chances)
    each = zip(serial.effects, found.fit.effect_scores, levels, strict=True)
    groups = (Suspects(scores, own, np.any(scores, axis=1), of.group, of.index) for of, scores, own in each)
    return [Suspects(found.scores, rows, found.scores != 0), *groups]


def _misfit(design: Design, serial: Serial, found: Cleaned, scales: np.ndarray) -> list[misfit.Finding]:
    """On the innovations, which are independent. A suspect has its own score in their place."""
    fit, outlying = found.fit, found.chances > 0.5
    scores, means = np.where(outlying, found.scores, fit.row_scores), serial.fixed @ fit.coefficients / scales
    clusters = serial.correlation.series.index if serial.correlation.series.group else None
    residuals = misfit.RowScores(
        scores, outlying, scores != 0, means, clusters, float(fit.row_shares.mean()), scales
    )
    return misfit.find_misfit(residuals, serial.whitened(found.state)[1], design.predictors, {})


def _screened(serial: Serial, found: Cleaned, chances: Sequence[np.ndarray], pad: Padding) -> Screened:
    fit: RoughFit = found.fit
    rows, *levels = often = _acting(chances)
    centre = np.where(rows > 0, found.expected + (1 - rows) * (serial.y - found.expected), serial.y)
    spread = found.sds * signed_sd(rows, found.scores, 1, serial.normals(3))
    factors, of_levels, of_rows = [], [], centre + spread
    for columns, own, effects, covariance in zip(
        _columns(serial), levels, fit.effects, fit.covariances, strict=True
    ):
        if own.any():
            root, normals = (
                np.linalg.cholesky(covariance),
                np.random.default_rng(4).standard_normal(effects.shape),
            )
            centre = centre - expand(columns, own[:, None] * effects)
            spread += expand(
                columns, signed_sd(own[:, None], np.linalg.solve(root, effects.T).T, 1, normals) @ root.T
            )
            factors.append(replace(columns, count=(count := pad.levels(len(own)))))
            of_levels.append((padded(own, count)[:, None, None], padded(effects, count)[..., None], root))
    drawing = Refilling((serial.y, rows, found.expected, found.sds), tuple(factors), tuple(of_levels))
    chains: Any = RefillingScreen(centre, 2.0 * len(centre), drawing, serial.correlation.lay)
    chains = chains if any(map(np.any, often)) else None
    return Screened(fit, centre, spread, [], often, chains=chains, group_repairs=centre + spread - of_rows)
