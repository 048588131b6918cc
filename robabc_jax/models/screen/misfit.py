"""Tests for a wrong model, whose residuals would pass for outliers.

A cause is reported only if it is both certain and large, and if it shows in the rows that are no outliers
even under that cause. Real outliers then seldom raise it.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations, islice
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from robabc_jax.core.outlying import score_limit
from robabc_jax.models.designs.design import Covariate
from robabc_jax.models.screen import mixture

# The chance of a false finding, for each of the four kinds of test.
_FALSE_ALARM = 0.002
_FEWEST_ROWS, _FEWEST_IN_A_LEVEL, _MOST_LEVELS = 16, 5, 30
_SPREAD_RATIO, _SKEWNESS, _KEPT_SKEWNESS, _EXPLAINED = 1.9, 0.5, 0.45, 0.15
# In log likelihood: by how much a skewed law must beat a normal one with outliers.
_SKEW_MARGIN = 2.0
_KEPT_SKEW_MARGIN = -4.0  # if the rows that are kept are skewed too
_HIDING = 0.1  # the share of censored rows from which the same holds
# Likewise for the log of the response, in all and for each row.
_LOG_MARGIN, _LOG_GAIN = 6.0, 0.05
_LOG_RANGE = 1.0  # Over less, a log is nearly a straight line.
_SHAPES = np.array([0.25, 0.4, 0.6, 0.8, 1.05, 1.4])
_GROSS_SHARE, _GROSS_SCALE = 0.02, 10.0
_CLIP = 2.5
_TESTED_ROWS, _MOST_TERMS, _MOST_COLUMNS = 4000, 60, 40

Term = tuple[Covariate, ...]  # their product


class RowScores(NamedTuple):
    scores: np.ndarray  # (n,) standard normal for clean rows under a right model
    outlying: np.ndarray  # (n,) marks the rows that the screen would set aside
    informative: np.ndarray  # (n,) marks those that say something about the law of the errors
    fitted: np.ndarray  # (n,)
    clusters: np.ndarray | None  # (n,) the level of the finest grouping
    freedom: float  # the scores' degrees of freedom, as a share of n
    scales: np.ndarray  # (n,) by which the rows were multiplied, to give them one variance
    censoring: np.ndarray | None = None  # (n,) −1 or 1 where a score is only drawn, from beyond a limit


class Finding(NamedTuple):
    cause: str  # "log", "skew", "mean", "spread", "term", "slope" or "column"
    subject: str  # the column or the term
    size: float  # the skewness, the ratio of two sds, or the share of the variance explained
    scores: np.ndarray  # (n,) as they would be with the remedy
    ends: tuple[str, str] = ("", "")  # where the spread is least and greatest
    evidence: float = 0.0  # −log p, by which spreads are ranked

    @property
    def extreme(self) -> np.ndarray:
        return _extreme(self.scores)

    @property
    def widening(self) -> float:
        """Roughly, by how much this cause can stretch a group's score."""
        return max(self.size, 2.0) if self.cause in ("spread", "mean") else 2.0


def find_misfit(
    residuals: RowScores,
    fixed: np.ndarray,
    predictors: Mapping[str, Covariate],
    groups: Mapping[str, np.ndarray],
) -> list[Finding]:
    """The likeliest cause first. ``groups`` has the index of each grouping."""
    if len(residuals.scores) * residuals.freedom < _FEWEST_ROWS:
        return []
    found = _of_the_law(residuals, predictors)
    if term := _best_term(residuals, fixed, _terms(predictors), strong=True):
        # A log scale mends curves and interactions too, so it comes first if the term would leave it needed.
        left = _of_the_law(residuals._replace(scores=term.scores, outlying=term.extreme), predictors)
        return [*found, term] if found and left and left[0].cause in ("skew", "mean") else [term, *found]
    return found or list(islice(_slopes(residuals, predictors, groups), 1))


def with_log(
    findings: list[Finding], y: np.ndarray, fits: Sequence[tuple[np.ndarray, float]], freedom: float
) -> list[Finding]:
    """Led by log(y), if that fits far better than y, outliers allowed in both, and better than a new term.

    ``fits`` has the scores and the residual sd of each.
    """
    (plain, plain_sd), (logged, logged_sd) = fits
    kept = ~_extreme(logged)  # A log shrinks a gross error too, but that is no reason to take it.
    if np.ptp(logs := np.log(y[kept])) < _LOG_RANGE:
        return findings

    def height(scores: np.ndarray) -> float:
        return float(mixture.Fit.of(scores[kept]).log_density(scores[kept]).mean())

    gain = height(logged) - logs.mean() - np.log(logged_sd / plain_sd) - height(plain)
    rivals = [height(each.scores) - height(plain) for each in findings[:1] if each.cause == "term"]
    if gain > max(_LOG_GAIN, _LOG_MARGIN / len(y) / freedom, *rivals):
        return [Finding("log", "", gain, logged), *findings]
    return findings


def find_omitted(residuals: RowScores, fixed: np.ndarray, unused: Mapping[str, Covariate]) -> Finding | None:
    """A column outside the model that accounts for the outliers."""
    terms = {name: (each,) for name, each in unused.items()}
    if term := _best_term(residuals, fixed, terms, strong=False):
        return term._replace(cause="column")
    spreads = (each for each in _spreads(residuals, unused, False) if _accounts(residuals, each.scores))
    return max(spreads, key=lambda each: each.evidence, default=None)


def _extreme(scores: np.ndarray) -> np.ndarray:
    return np.abs(scores) > score_limit(len(scores)) + 1


def _accounts(residuals: RowScores, scores: np.ndarray) -> bool:
    """Whether most of several outliers would be ordinary rows with these scores."""
    limit = score_limit(len(scores)) - 0.5
    ordinary = np.abs(scores[residuals.outlying & (np.abs(residuals.scores) > limit)]) < limit
    return ordinary.sum() >= max(3, 0.6 * len(ordinary))


def _evidence(statistic: float, freedom: int, tests: int) -> float:
    """−log p of a χ² statistic that is significant among so many tests, and otherwise 0."""
    chance = chdtrc(freedom, statistic) if freedom else 1.0
    if not chance * tests < _FALSE_ALARM:
        return 0.0
    return float(-np.log(chance) if chance > 1e-300 else statistic / 2)


def _of_the_law(residuals: RowScores, predictors: Mapping[str, Covariate]) -> list[Finding]:
    # A factor is named unless the mean describes the spread clearly better.
    spreads = sorted(
        _spreads(residuals, predictors, True),
        key=lambda each: -each.evidence * (0.8 if each.cause == "mean" else 1),
    )
    return [*_skew(residuals), *spreads]


def _spreads(residuals: RowScores, columns: Mapping[str, Covariate], with_mean: bool) -> Iterator[Finding]:
    named = [("spread", name, each) for name, each in columns.items()][:_MOST_TERMS]
    named += [("mean", "", Covariate(residuals.fitted, None))] * with_mean
    for cause, name, (values, levels) in named:
        if levels is None:
            bins = int(np.clip(len(values) // 25, 3, 6))
            edges = np.unique(np.sort(values)[len(values) * np.arange(1, bins) // bins])
            values = np.searchsorted(edges, values, "right")
        elif len(levels) > _MOST_LEVELS:
            continue
        if found := _spread(residuals, values, levels is None, len(named)):
            ratio, scores, ends, evidence = found
            rising = ("low", "high") if ends[0] < ends[1] else ("high", "low")
            named_ends = rising if levels is None else (levels[ends[0]], levels[ends[1]])
            yield Finding(cause, name, ratio, scores, named_ends, evidence)


def _spread(
    residuals: RowScores, codes: np.ndarray, ordered: bool, tests: int
) -> tuple[float, np.ndarray, tuple[int, int], float] | None:
    sizes = np.abs(residuals.scores)

    def test(kept: np.ndarray, roots: np.ndarray) -> tuple[float, np.ndarray]:
        """Levene's, on roots of the sizes because those are nearly normal."""
        counts = np.bincount(codes[kept], minlength=codes.max() + 1)
        used = np.flatnonzero(counts >= _FEWEST_IN_A_LEVEL)
        if len(used) < 2 or not (variance := roots[kept].var()) > 0:
            return 0.0, used
        codes_kept, roots = codes[kept], roots[kept] - roots[kept].mean()
        pattern = (np.bincount(codes_kept, roots, len(counts)) / np.maximum(counts, 1))[codes_kept]
        pattern = codes_kept - codes_kept.mean() if ordered else pattern
        pattern *= counts[codes_kept] >= _FEWEST_IN_A_LEVEL
        slope = pattern @ roots / max(pattern @ pattern, 1e-300)
        statistic = slope * (pattern @ roots) / variance * residuals.freedom**0.5
        if residuals.clusters is not None:
            # A few noisy groups are outliers, and their rows are no independent evidence of anything else.
            parts = pattern * (roots - slope * pattern)
            statistic /= max(
                1, (np.bincount(residuals.clusters[kept], parts) ** 2).sum() / max(parts @ parts, 1e-300)
            )
        return _evidence(statistic, 1 if ordered else len(used) - 1, tests), used

    informative = residuals.informative
    evidence, used = test(informative, np.sqrt(np.minimum(sizes, 2 * _CLIP)))
    if not evidence:
        return None
    scales = np.full(codes.max() + 1, np.nan)
    scales[used] = [_scale(residuals.scores[informative & (codes == code)]) for code in used]
    scores = residuals.scores / np.nan_to_num(scales, nan=np.nanmax(scales))[codes]
    kept = informative & ~_extreme(scores)
    evidence, used = test(kept, np.sqrt(sizes))
    if not evidence:
        return None
    sds = np.sqrt(np.bincount(codes[kept], sizes[kept] ** 2)[used] / np.bincount(codes[kept])[used])
    low, high = sorted((0, len(used) - 1), key=sds.__getitem__) if ordered else (sds.argmin(), sds.argmax())
    ratio = float(sds[high] / sds[low])
    return (ratio, scores, (int(used[low]), int(used[high])), evidence) if ratio > _SPREAD_RATIO else None


def _scale(scores: np.ndarray) -> float:
    """A robust sd about 0. Gross errors on one side do not widen it, even if they are the majority."""
    sides = [
        2 * np.median(np.abs(side)) for side in (scores[scores > 0], scores[scores < 0]) if len(side) > 2
    ]
    return 1.4826 * float(min([np.median(np.abs(scores)), *sides]))


def _skewness(scores: np.ndarray, freedom: float) -> tuple[float, float]:
    """And its evidence."""
    centred = scores - scores.mean()
    skewness = float((centred * centred) @ centred / len(scores) / max(centred.var(), 1e-12) ** 1.5)
    return skewness, _evidence(skewness**2 * (len(scores) + 6) * freedom / 6, 1, 1)


def _skew(residuals: RowScores) -> Iterator[Finding]:
    """Outliers on one side are skewed too. Skew shows in the rows that remain, or as a short other tail."""
    informative = residuals.informative
    skewness, evidence = _skewness(
        np.clip(residuals.scores[informative], -2 * _CLIP, 2 * _CLIP), residuals.freedom
    )
    if not evidence or abs(skewness) < _SKEWNESS:
        return
    scores = np.sign(skewness) * residuals.scores
    points = mixture.representative(scores[informative])
    low, middle, high = np.quantile(points, [0.2, 0.5, 0.8])
    if not high > low:
        return
    # Shifted lognormal laws near those that match the quantiles, each with a few gross errors.
    shape, scale, shift = (
        each.reshape(-1, 1)
        for each in np.meshgrid(_SHAPES, [0.8, 0.9, 1, 1.12], [-0.16, -0.08, 0, 0.08, 0.16])
    )
    scale = scale * (high - low) * shape / (2 * np.sinh(0.8416 * shape))
    centre = middle + shift * scale

    def normal_scores(values: np.ndarray, law: slice | np.intp) -> np.ndarray:
        return np.log(np.maximum(1 + shape[law] * (values - centre[law]) / scale[law], 1e-9)) / shape[law]

    normal = normal_scores(points, slice(None))
    gross = _GROSS_SHARE * 0.8 / _GROSS_SCALE / (1 + (np.clip(points, -4e3, 4e3) / _GROSS_SCALE) ** 2)
    heights = np.log((1 - _GROSS_SHARE) * np.exp(-normal * (normal / 2 + shape)) / scale + gross).sum(1)
    gain = (heights.max() - mixture.Fit.of(points).log_density(points).sum()) * residuals.freedom
    kept, kept_evidence = _skewness(scores[informative & ~residuals.outlying], residuals.freedom)
    # Scores that were drawn from a normal law would hide a short tail.
    hidden = residuals.censoring is not None and np.mean(residuals.censoring * skewness < 0) > _HIDING
    if gain > (_KEPT_SKEW_MARGIN if hidden or (kept_evidence and kept > _KEPT_SKEWNESS) else _SKEW_MARGIN):
        # The short tail of the fitted law ends abruptly, so on that side the plain scores judge.
        remedied = np.where(scores > middle, normal_scores(scores, heights.argmax()), scores / 1.5)
        yield Finding("skew", "", skewness, remedied)


def _columns(term: Term, rows: np.ndarray | slice) -> np.ndarray:
    found = np.ones((len(term[0].values[rows]), 1))
    for values, levels in term:
        own = values[rows, None] - np.median(values) if levels is None else np.eye(len(levels))[values[rows]]
        found = (found[:, :, None] * own[:, None]).reshape(len(found), -1)
    return found


def _width(term: Term) -> int:
    return math.prod(len(each.levels) for each in term if each.levels)


def _terms(predictors: Mapping[str, Covariate]) -> dict[str, Term]:
    squares = {f"I({name}^2)": (each, each) for name, each in predictors.items() if each.levels is None}
    return squares | {f"{a}:{b}": (predictors[a], predictors[b]) for a, b in combinations(predictors, 2)}


def _best_term(
    residuals: RowScores, fixed: np.ndarray, terms: Mapping[str, Term], strong: bool
) -> Finding | None:
    """It must account for the outliers; or, if ``strong`` is enough, for much of the residual variance."""
    tried = [(name, term) for name, term in terms.items() if _width(term) <= _MOST_COLUMNS][:_MOST_TERMS]
    every = np.arange(0, len(fixed), -(-len(fixed) // _TESTED_ROWS))
    bases: dict[bool, tuple[np.ndarray, np.ndarray]] = {}
    significant = []
    for name, term in tried:
        numeric = any(each.levels is None for each in term)
        if numeric not in bases:
            # Wrong covariates bend the residuals too, so a numeric term must show in the other rows.
            rows = every[~residuals.outlying[every]] if numeric else every
            bases[numeric] = rows, _span(fixed[rows])
        rows, basis = bases[numeric]
        if len(rows) < _FEWEST_ROWS:
            continue
        added = _span(_columns(term, rows) * residuals.scales[rows, None], basis)
        clipped = np.clip(residuals.scores[rows], -_CLIP, _CLIP)
        clipped -= basis @ (basis.T @ clipped)
        share = float(((added.T @ clipped) ** 2).sum() / max(clipped @ clipped, 1e-300))
        if evidence := _evidence(share * len(rows) * residuals.freedom, added.shape[1], len(tried)):
            significant.append((evidence, share, name, term))
    for _, share, name, term in sorted(significant, key=lambda each: -each[0])[:3]:
        added = _columns(term, slice(None)) * residuals.scales[:, None]
        scores = _refitted(residuals.scores, np.concatenate([fixed, added], 1))
        # A column that leaves next to nothing is the response in another form.
        if (strong and share > _EXPLAINED) or (_accounts(residuals, scores) and (strong or share < 0.9)):
            return Finding("term", name, share, scores)
    return None


def _span(columns: np.ndarray, known: np.ndarray | None = None) -> np.ndarray:
    """An orthonormal basis of the columns, or of what they add to a ``known`` one."""
    columns = columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
    if known is not None:
        columns -= known @ (known.T @ columns)
    values, vectors = np.linalg.eigh(columns.T @ columns)
    return columns @ (vectors[:, values > 1e-9] / np.sqrt(values[values > 1e-9]))


def _refitted(scores: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The residuals of a Huber regression, on the scale of the scores."""
    basis, left = _span(columns), np.clip(scores, -1e3, 1e3)
    for step in range(12):
        left = left - basis @ (basis.T @ np.clip(left, *np.array([-1, 1]) * max(1.5, 20 / 2**step)))
    return left


def _slopes(
    residuals: RowScores, predictors: Mapping[str, Covariate], groups: Mapping[str, np.ndarray]
) -> Iterator[Finding]:
    """Random slopes that would account for the outliers."""
    numeric = {name: each.values for name, each in predictors.items() if each.levels is None}
    kept, clipped = residuals.informative, np.clip(residuals.scores, -_CLIP, _CLIP)
    for group, index in groups.items() if residuals.outlying.sum() >= 3 else ():
        for name, values in list(numeric.items())[:_MOST_TERMS]:
            x = values - (np.bincount(index, values) / np.bincount(index))[index]
            squares = np.bincount(index, x * x * kept)
            varying = squares > 1e-12 * max(values.var(), 1e-300)
            squares = np.where(varying, squares, np.inf)
            products = np.bincount(index, x * clipped * kept)
            explained = (products**2 / squares).sum() / (clipped[kept] ** 2).mean()
            if _evidence(explained * residuals.freedom, varying.sum(), len(numeric) * len(groups)):
                slopes = np.bincount(index, x * residuals.scores * kept) / squares
                if _accounts(residuals, scores := residuals.scores - slopes[index] * x):
                    yield Finding("slope", f"({name} | {group})", explained / kept.sum(), scores)
