"""From the units' scores to their chances of being outliers, by the shared mixture and its checks. NumPy."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from robabc_jax.core.lists import abridged
from robabc_jax.core.outlying import score_limit
from robabc_jax.core.reporter import Guarded
from robabc_jax.core.warning_records import Kind, WarningRecord
from robabc_jax.models.design import Covariate
from robabc_jax.models.from_numpyro.reading import Reading
from robabc_jax.models.from_numpyro.units import FEWEST_UNITS, Role, Units
from robabc_jax.models.screen import messages, misfit, mixture

# In log density beyond a site's bend: what is gross among rows that have no normal score.
GROSS = 10.0
_SUSPECT = 2.0  # A unit whose mean score is smaller always stays.
_CERTAIN = 7.0  # The odds are reckoned at no larger a score, since they would round to infinity.
_OVERDISPERSED, _FEWEST_ROWS = 1.3, 16
_MOST_LEVELS, _MOST_COLUMNS, _NAMED = 10, 10, 8


class Verdict(NamedTuple):
    """Each array is ``(units,)``."""

    probabilities: np.ndarray
    bars: np.ndarray
    warnings: tuple[WarningRecord, ...]


def _normal_scores(units: Units, scores: np.ndarray) -> np.ndarray:
    if units.freedom == 1:
        return scores
    tails = special.chdtrc(units.freedom, scores**2)
    return np.where(tails > 1e-200, -special.ndtri(tails / 2), np.abs(scores)) * np.where(scores < 0, -1, 1)


def judge(
    reading: Reading, scores: np.ndarray, centres: np.ndarray, eligible: np.ndarray, freedom: np.ndarray
) -> Verdict:
    """``freedom`` is the share of a score's variance that the fit has not absorbed."""
    probabilities, bars, warnings = np.zeros(len(scores)), np.full(len(scores), np.inf), []
    for units, place in reading.placed():
        live = place.start + np.flatnonzero(eligible[place])
        if len(live) < FEWEST_UNITS - 1:
            continue
        raw = scores[live]
        if not units.freedom:
            probabilities[live] = gross = raw**2 / 2 > GROSS
            bars[live[gross]] = GROSS
            continue
        normal = _normal_scores(units, raw)
        chances = mixture.probabilities(np.clip(normal, -1e4, 1e4))
        cause = _excess_spread(units, raw, chances) or _wrong_model(
            reading, units, eligible[place], normal, chances, centres[live], float(freedom[live].mean())
        )
        if cause is not None:
            warnings.append(cause[0])
            chances = cause[1].astype(float)
        probabilities[live] = chances
        if chances.max() >= mixture.ACTING:
            near = np.minimum(np.abs(raw), _CERTAIN) ** 2 / 2 - special.logit(chances.clip(1e-6, 1 - 1e-4))
            bars[live] = np.where((np.abs(raw) > _SUSPECT) & (chances > 0), near, np.inf)
    return Verdict(probabilities, bars, tuple(warnings))


def _excess_spread(
    units: Units, scores: np.ndarray, chances: np.ndarray
) -> tuple[WarningRecord, np.ndarray] | None:
    """The warning, and the rows that are gross even so."""
    count = len(scores)
    if units.role is Role.EFFECTS or units.event or count < _FEWEST_ROWS:
        return None
    bulk, kept = np.median(np.abs(scores)) / 0.6745, scores[chances < 0.9]
    ratio = max(bulk, np.sqrt(np.mean(kept**2)) if len(kept) else 0)
    tested = units.discrete or units.freedom == 1
    if np.mean(chances > 0.5) < 0.5 and not (tested and ratio**2 > _OVERDISPERSED + 4 * (2 / count) ** 0.5):
        return None
    remedy = "a NegativeBinomial2 or a BetaBinomial" if units.discrete else "a scale that the data can set"
    text = (
        f"The model is probably wrong: the values of {units.name} vary {ratio:.1f} times as much as it "
        "allows, and that is too many to be outliers. Look for a missing term or a prior far from the data, "
        f"or use {remedy}. Until then the intervals are too narrow."
    )
    warning = WarningRecord(Kind.OVERDISPERSION, units.name, text)
    return warning, np.abs(scores) > 2 * ratio * score_limit(count)


def _wrong_model(
    reading: Reading,
    units: Units,
    live: np.ndarray,
    scores: np.ndarray,
    chances: np.ndarray,
    centres: np.ndarray,
    freedom: float,
) -> tuple[WarningRecord, np.ndarray] | None:
    if units.role is not Role.ROWS or units.event or units.discrete or units.censored or freedom < 0.5:
        return None
    predictors = {name: own._replace(values=own.values[live]) for name, own in _predictors(reading, units)}
    ones, fitted = np.ones(len(scores)), np.nan_to_num(centres, posinf=0, neginf=0)
    columns = [
        own.values if own.levels is None else np.eye(len(own.levels))[own.values]
        for own in predictors.values()
    ]
    residuals = misfit.Residuals(
        scores.clip(-1e4, 1e4), chances > 0.5, scores != 0, fitted, None, freedom, ones
    )
    with np.errstate(all="ignore"):
        findings = misfit.find_misfit(residuals, np.column_stack([ones, fitted, *columns]), predictors, {})
    if not findings:
        return None
    warning = messages.misfit_warning(findings, units.name, reading.observed[units.name].ravel()[live])
    return warning, findings[0].extreme & (chances > 0.5)


def _predictors(reading: Reading, units: Units) -> Iterator[tuple[str, Covariate]]:
    """The function's arguments that have a value for each row, and are no response."""
    for name, array in reading.program.named_arguments().items():
        if not isinstance(array, np.ndarray) or array.dtype.kind not in "fiub" or array.ndim not in (1, 2):
            continue
        if len(array) != units.count or array.size > _MOST_COLUMNS * len(array):
            continue
        for index, column in enumerate(array.reshape(len(array), -1).T):
            if not np.isfinite(column).all() or any(
                np.array_equal(column, each.ravel()) for each in reading.observed.values()
            ):
                continue
            levels, codes = np.unique(column, return_inverse=True)
            label = name if array.ndim == 1 else f"{name}[:, {index}]"
            if column.dtype.kind == "f" and len(levels) > 2:
                yield label, Covariate(column, None)
            elif 1 < len(levels) <= _MOST_LEVELS:
                yield label, Covariate(codes, tuple(f"{each:g}" for each in levels.astype(float)))


def level_names(units: Units) -> list[str]:
    return [",".join(map(str, index)) for index in np.ndindex(units.shape)]


def guarded(reading: Reading, probabilities: np.ndarray, acting: np.ndarray, groups: set[str]) -> Guarded:
    """``acting`` marks the units that can be set aside, and ``groups`` names the sites of group effects."""
    rows, shares = reading.rows, probabilities * acting
    positions = np.flatnonzero(shares[:rows] > 0.5)
    effects = [(units, place) for units, place in reading.placed() if units.name in groups]
    return Guarded(
        rows=tuple(map(str, positions + 1)),
        positions=tuple(positions.tolist()),
        groups=tuple(
            (units.name, level)
            for units, place in effects
            for level, share in zip(level_names(units), shares[place], strict=True)
            if share > 0.5
        ),
        row_probabilities=probabilities[:rows],
        group_probabilities={
            units.name: dict(zip(level_names(units), probabilities[place].tolist(), strict=True))
            for units, place in effects
        },
        shares=(
            ("rows", float(shares[:rows].sum() / reading.present.sum())),
            *((units.name, float(shares[place].mean())) for units, place in effects),
        ),
    )


def guard_warnings(reading: Reading, found: Guarded) -> Iterator[WarningRecord]:
    assert found.row_probabilities is not None
    chances = [found.row_probabilities[list(found.positions)]]
    chances.append(np.array([found.group_probabilities[site][level] for site, level in found.groups]))
    if not (np.concatenate(chances) > messages.SURE).any():
        return
    parts = []
    if found.rows:
        parts.append(
            f"{len(found.rows)} of the {reading.present.sum()} observations, which the fitted model could "
            f"not have produced (counting from 1: {abridged(found.rows, _NAMED)})"
        )
    if found.groups:
        parts.append(f"the effects {abridged([f'{site}[{level}]' for site, level in found.groups], _NAMED)}")
    yield WarningRecord(
        Kind.GUARD, messages.listed(found, "row"), f"The guard set aside {', and '.join(parts)}."
    )
