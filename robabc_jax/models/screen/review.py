"""The rules by which any model's screen holds back, once the mixture has named its suspects.

Errors stand apart from the other values, and they strike at random. What fails either test is part of the
data: it stays in, and the user is told why.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from robabc_jax.base.warning_records import Kind, WarningRecord
from robabc_jax.core.outlying import score_limit
from robabc_jax.models.screen import assumptions, messages, patterns, tails
from robabc_jax.models.screen.evidence import Setting, Suspects
from robabc_jax.models.screen.misfit import Finding
from robabc_jax.models.screen.mixture import ACTING

# So few rows, or groups, say little about their law, so one of them needs more than even odds. Among more
# groups that would keep wild ones in: they inflate the variance against which they are judged.
_FEW, _FEW_GROUPS, _LIKELY = 20, 10, 0.75
# In clean sds. Nobody would take outliers this far out for the finding of a study.
_ABSURD = 12.0


@dataclass
class Ruling:
    """On one kind of unit. Arrays have an entry for each."""

    allowed: np.ndarray  # marks those that may still be set aside
    disputed: np.ndarray  # marks outliers that follow a pattern, for which the user gets both answers
    ceilings: np.ndarray  # on the probabilities: what those would be under heavy tails
    warnings: list[WarningRecord]


@dataclass
class Review:
    rulings: list[Ruling]
    warnings: list[WarningRecord]
    holds_back: bool  # whether the rulings change what the mixture would set aside

    @property
    def allowed(self) -> list[np.ndarray]:
        return [each.allowed for each in self.rulings]

    @property
    def disputed(self) -> bool:
        return any(each.disputed.any() for each in self.rulings)

    def capped(self, probabilities: Sequence[np.ndarray]) -> list[np.ndarray]:
        return [np.minimum(own, each.ceilings) for own, each in zip(probabilities, self.rulings, strict=True)]


def review(
    units: Sequence[Suspects],
    setting: Setting,
    causes: Sequence[WarningRecord] = (),
    *,
    finding: Finding | None = None,
    zeros: tuple[int, float] | None = None,
) -> Review:
    """``units`` are the rows, if they are to be judged, and then the levels of groupings.

    Args:
        causes: what the model's own tests blame. The result's warnings include them.
        finding: the likeliest of those, with the scores that its remedy would leave.
        zeros: as ``extra_zeros`` has found them under a narrower law than that of ``units``.
    """
    rows = None if units[0].group else units[0]
    zeros = zeros or (rows and assumptions.extra_zeros(rows, setting))
    rulings = [_rule(each, setting, bool(zeros)) for each in units]
    warnings = [each for ruling in rulings for each in ruling.warnings]
    if zeros:  # They explain overdispersion too.
        leading = [each for each in warnings[:1] if each.kind is Kind.PATTERN]
        warnings = [*leading, messages.zeros_warning(*zeros, setting), *causes, *warnings[len(leading) :]]
    else:
        warnings = [*causes, *warnings]
    if setting.continuous and not any(each.kind.blames_model for each in warnings):
        clustered = (
            each for each in units if tails.cluster(each.first[each.informative & ~each.outlying]) is not None
        )
        warnings += [messages.breakdown_warning(each, setting) for each in islice(clustered, 1)]
    if rows is not None and not setting.structured:
        missing = finding is not None and finding.cause in ("term", "slope")
        remedied = rows._replace(scores=finding.scores) if finding and missing else rows
        if serial := assumptions.serial_correlation(remedied, setting):
            # A wandering series imitates a missing curve. If the curve leaves it wandering, it comes first.
            found = messages.serial_warning(serial, setting)
            warnings = [replace(found, kind=Kind.WRONG_MODEL), *warnings] if missing else [*warnings, found]
    held = (each.probabilities[~ruling.allowed] for each, ruling in zip(units, rulings, strict=True))
    return Review(rulings, warnings, any((each > ACTING).any() for each in held))


def is_a_pattern(finding: Finding, rows: Suspects, setting: Setting) -> bool:
    """Whether supposed skew lies in one part of the data alone, as a minority of responders does."""
    pattern = patterns.find_pattern(rows, setting) if finding.cause == "skew" else None
    return bool(pattern and pattern.subject in setting.predictors and pattern.chance < patterns.CERTAIN)


def _rule(suspects: Suspects, setting: Setting, too_many_zeros: bool) -> Ruling:
    sizes, informative, count = np.abs(suspects.sizes), suspects.informative, len(suspects.scores)
    found = Ruling(np.ones(count, bool), np.zeros(count, bool), np.ones(count), [])
    limit = score_limit(count) + 1
    if too_many_zeros:  # They also make ordinary groups look low.
        found.allowed &= sizes > limit if suspects.group else setting.y != 0
    if spread := suspects.group and assumptions.unequal_group_spread(suspects, setting):
        found.allowed &= np.abs(spread.scores) > limit
        found.warnings.append(messages.group_spread_warning(spread, suspects.group, setting))
    found.disputed = suspects.outlying & ~found.allowed
    heavy = informative.sum() > _FEW and not spread and tails.are_heavy(suspects)
    pattern = None if spread else patterns.find_pattern(suspects, setting)
    # Under heavy tails some groups always have most of the far rows, and the fitted values follow groups.
    if pattern and not (heavy and (pattern.kind == "group" or pattern.subject == patterns.FITTED)):
        inside = suspects.outlying & pattern.members
        typical = float(np.median(sizes[inside]))
        # A noisy group is what the screen is for, as are wrong covariates and counts at their largest value.
        natural = not pattern.far if pattern.kind == "column" else not setting.y[inside].any()
        if natural and pattern.chance < patterns.CERTAIN and typical < _ABSURD:
            found.allowed &= sizes > np.where(pattern.members, max(_ABSURD, 2 * typical), limit)
        if pattern.kind != "group":
            found.disputed |= inside
        if not (too_many_zeros and pattern.kind == "value"):
            stays = bool(found.allowed[inside].mean() < 0.5)
            found.warnings.append(messages.pattern_warning(pattern, suspects, setting, stays))
    if informative.sum() <= (_FEW_GROUPS if suspects.group else _FEW):
        found.allowed &= suspects.probabilities > _LIKELY
    elif heavy:
        found.ceilings[informative] = tails.beyond_heavy_tails(suspects.sizes[informative])
        found.allowed &= found.ceilings > 0.5
        found.warnings.append(messages.tails_warning(suspects, setting))
    return found
