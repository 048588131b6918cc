"""From the units' scores to their chances of being outliers, by the shared mixture and its checks. NumPy."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from robabc_jax.base.warning_records import Kind, WarningRecord
from robabc_jax.core.outlying import SURE, score_limit
from robabc_jax.models.from_numpyro.screen.columns import is_graded, setting_of
from robabc_jax.models.from_numpyro.screen.remainder import Diagnostics
from robabc_jax.models.from_numpyro.tracing.reading import Reading
from robabc_jax.models.from_numpyro.tracing.units import FEWEST_UNITS, Role, Units, level_names
from robabc_jax.models.interface.reporter import SetAside
from robabc_jax.models.screen import messages, misfit, mixture, tails
from robabc_jax.models.screen.assumptions import extra_zeros
from robabc_jax.models.screen.evidence import Setting, Suspects
from robabc_jax.models.screen.guard import Guard
from robabc_jax.models.screen.review import is_a_pattern, review

# In log density beyond a site's bend: what is gross among rows that have no normal score.
GROSS = 10.0
_SUSPECT = 2.0  # A unit whose mean score is smaller always stays.
_CERTAIN = 7.0  # The odds are reckoned at no larger a score, since they would round to infinity.
_OVERDISPERSED, _FEWEST_ROWS = 1.3, 16
_APART = 10.0  # A larger score says nothing of the spread of the others.


class Verdict(NamedTuple):
    """Each array is ``(units,)``."""

    probabilities: np.ndarray
    thresholds: np.ndarray
    disputed: np.ndarray  # see ``Review``
    ceilings: np.ndarray  # likewise
    warnings: list[WarningRecord]


class _Cause(NamedTuple):
    warning: WarningRecord
    gross: np.ndarray  # marks the rows that are outliers even so
    finding: misfit.Finding | None = None


def _normal_scores(units: Units, scores: np.ndarray) -> np.ndarray:
    if units.freedom == 1:
        return scores
    tails = special.chdtrc(units.freedom, scores**2)
    return np.where(tails > 1e-200, -special.ndtri(tails / 2), np.abs(scores)) * np.where(scores < 0, -1, 1)


def clusters(reading: Reading, scores: np.ndarray, eligible: np.ndarray) -> np.ndarray:
    """Marks outliers that are so many that they have drawn the fit towards them, and hide in its spread."""
    found = np.zeros(len(scores), bool)
    for units, place in reading.placed():
        live = place.start + np.flatnonzero(eligible[place])
        if is_graded(reading, units) and (cluster := tails.cluster(scores[live])) is not None:
            found[live] = cluster
    return found


def judge(
    reading: Reading, seen: Diagnostics, eligible: np.ndarray, freedom: np.ndarray, guard: Guard
) -> Verdict:
    """``freedom`` is the share of a score's variance that the fit has not absorbed."""
    count, first = len(eligible), None
    found = Verdict(np.zeros(count), np.full(count, np.inf), np.zeros(count, bool), np.ones(count), [])
    for units, place in reading.placed():
        live = place.start + np.flatnonzero(eligible[place])
        if len(live) < FEWEST_UNITS - 1:
            continue
        raw = seen.scores[live]
        if not units.freedom:
            found.probabilities[live] = gross = raw**2 / 2 > GROSS
            found.thresholds[live[gross]] = GROSS
            continue
        normal = _normal_scores(units, raw).clip(-1e4, 1e4)
        suspects = Suspects(normal, mixture.probabilities(normal), normal != 0, wide=not units.discrete)
        zeros, cause = None, None
        if units.role is Role.EFFECTS:
            setting = first or Setting("", raw[:0], raw[:0], {}, {}, False, True)
            same = (own.values for own in setting.groups.values() if len(own.levels or ()) == len(live))
            suspects = suspects._replace(group=units.name, of_rows=next(same, None))
        else:
            setting = setting_of(reading, units, eligible[place], seen.centres[live], seen.zero_chances[live])
            first, zeros = first or setting, extra_zeros(suspects, setting)
            cause = _excess_spread(units, raw, suspects.probabilities) or _wrong_model(
                units, suspects, setting, float(freedom[live].mean())
            )
        if cause is not None:
            suspects = suspects._replace(probabilities=cause.gross.astype(float), wide=False)
        causes, finding = ([], None) if cause is None else ([cause.warning], cause.finding)
        reviewed = review([suspects], setting, causes, finding=finding, zeros=zeros)
        (ruling,) = reviewed.rulings
        found.warnings.extend(reviewed.warnings)
        found.disputed[live], found.ceilings[live] = ruling.disputed, ruling.ceilings
        found.probabilities[live] = chances = suspects.probabilities * ruling.allowed
        if guard.mode == "gross":
            chances = chances * (reviewed.capped([chances])[0] > SURE)
        if chances.max() >= mixture.ACTING:
            # A certain outlier keeps its odds at any score. Back for one step, it would be absorbed by its
            # own effect or by a heavy tail, and stay.
            sizes = np.where((np.abs(raw) > _CERTAIN) & (chances > SURE), 0, np.abs(raw).clip(max=_CERTAIN))
            near = sizes**2 / 2 - special.logit(chances.clip(1e-6, 1 - 1e-4))
            found.thresholds[live] = np.where((np.abs(raw) > _SUSPECT) & (chances > 0), near, np.inf)
    return found


def upheld(first: Verdict, later: Verdict) -> Verdict:
    """Once the screen has held back, the fit takes in what was in dispute, and can no longer see it."""
    if not any(each.kind in (Kind.PATTERN, Kind.HEAVY_TAILS) for each in first.warnings):
        return later
    stays = np.isinf(first.thresholds)
    known = {(each.kind, each.subject) for each in first.warnings}
    return first._replace(
        probabilities=np.where(stays, first.probabilities, later.probabilities),
        thresholds=np.where(stays, np.inf, later.thresholds),
        warnings=first.warnings + [each for each in later.warnings if (each.kind, each.subject) not in known],
    )


def _excess_spread(units: Units, scores: np.ndarray, chances: np.ndarray) -> _Cause | None:
    count = len(scores)
    if units.event or count < _FEWEST_ROWS:
        return None
    sizes, kept = np.abs(scores), scores[chances < 0.9]
    bulk = np.median(sizes[sizes < _APART] if np.median(sizes) < _APART / 2 else sizes) / 0.6745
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
    return _Cause(warning, sizes > 2 * ratio * score_limit(count))


def _wrong_model(units: Units, rows: Suspects, setting: Setting, freedom: float) -> _Cause | None:
    if units.role is not Role.ROWS or units.event or units.discrete or units.censored or freedom < 0.5:
        return None
    ones, outlying = np.ones(len(rows.scores)), rows.probabilities > 0.5
    columns = [
        own.values if own.levels is None else np.eye(len(own.levels))[own.values]
        for own in setting.predictors.values()
    ]
    clusters = None if setting.finest is None else setting.groups[setting.finest].values
    residuals = misfit.RowScores(
        rows.scores, outlying, rows.informative, setting.fitted, clusters, freedom, ones
    )
    with np.errstate(all="ignore"):
        fixed = np.column_stack([ones, setting.fitted, *columns])
        findings = misfit.find_misfit(residuals, fixed, setting.predictors, {})
    if not findings or is_a_pattern(findings[0], rows, setting):
        return None
    warning = messages.misfit_warning(findings, units.name, setting.y)
    return _Cause(warning, findings[0].extreme & outlying, findings[0])


def set_aside(
    reading: Reading, probabilities: np.ndarray, acting: np.ndarray, groups: set[str], ceilings: np.ndarray
) -> SetAside:
    """``acting`` marks the units that can be set aside, and ``groups`` names the sites of group effects."""
    rows, shares = reading.rows, probabilities * acting
    positions, probabilities = np.flatnonzero(shares[:rows] > 0.5), np.minimum(probabilities, ceilings)
    effects = [(units, place) for units, place in reading.placed() if units.name in groups]
    return SetAside(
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


def warnings_of(found: Verdict, set_aside: SetAside) -> tuple[WarningRecord, ...]:
    own = messages.screen_warnings(set_aside, "row")
    counted = (
        replace(each, text=f"{each.text} Rows count from 1.") if set_aside.rows else each for each in own
    )
    return messages.in_order(found.warnings, *counted)
