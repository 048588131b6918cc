"""The screen's Gibbs sampler for a linear model. NumPy, with lanes first.

A row's score is its residual over σ. A group's effect b is seen through noise, and a chain that conditioned
on b alone would crawl where the variance is small. So the unit is b⁺ = b + e, with e ~ N(0, C) as much of
that noise as every level has. Its covariance Λ = G + C is a mean square of the analysis of variance, and in
a balanced design b⁺ is the group's own estimate. σ² and Λ have Jeffreys's priors, and only clean units
inform them.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from robabc_jax.models.effects.normal_equations import (
    Block,
    FactorInLanes,
    Prior,
    cholesky,
    inverse,
    log_diagonal,
    times,
)
from robabc_jax.models.linear.rough import RoughFit
from robabc_jax.models.residuals.interface import Residuals
from robabc_jax.models.screen import mixture
from robabc_jax.models.screen.chains import Sweeps, lanes_for
from robabc_jax.models.screen.mixture import FLAT, MEANS, SCALES, Allocation

_WEIGHTS = np.append(SCALES[:FLAT] ** -2, 0)
# Of Λ, in units of C and of its start.
_LEAST_SPREAD, _MOST_SPREAD = 1.02, 1e4
# Every other lane starts with its scales this much too small, from which masked outliers show.
_TIGHT = 0.6
# Where the scores are this skewed, half of those lanes start without this share of the long side.
_SKEWED, _PEELED = 0.3, 0.35
_MOST_OUTER, _MOST_COUPLINGS, _COUPLINGS_A_ROW = 200, 250_000, 8
# In larger groups the rows cannot be mistaken for the group.
_SMALL_GROUP, _JUMP_EVERY = 8, 3


def judged(columns: FactorInLanes) -> bool:
    """Whether a factor has levels enough to tell an outlying one."""
    return columns.shape[0] > 2 * columns.shape[1] + 1


def _joined(factors: Sequence[FactorInLanes], inner: int, candidates: Sequence[int], rows: int) -> list[int]:
    """``inner``, and those of the smaller ``candidates`` that are cheap to draw together with it."""
    joint, width = [inner], 0
    room = min(_MOST_OUTER, max(_MOST_COUPLINGS, _COUPLINGS_A_ROW * rows) / factors[inner].size)
    for i in reversed(candidates):
        if i > inner and width + factors[i].size <= room:
            joint, width = [*joint, i], width + factors[i].size
    return joint


class Plan(NamedTuple):
    """What stays the same in every sweep. The rows are sorted by the first factor, which is the largest."""

    y: np.ndarray
    fixed: np.ndarray
    factors: list[FactorInLanes]
    least: float  # of σ
    blurs: list[float]  # C over σ²
    blocks: list[tuple[Block, list[int]]]  # each with its factors, the inner one first
    sizes: np.ndarray | None  # of the first factor's levels, if their intercepts are to jump
    work: float
    residuals: Residuals
    sigma: float  # of the rough fit

    @classmethod
    def of(
        cls,
        y: np.ndarray,
        fixed: np.ndarray,
        factors: list[FactorInLanes],
        least: float,
        residuals: Residuals,
        sigma: float,
    ) -> "Plan":
        blurs = [1 / np.linalg.eigvalsh(each.information(np.ones((1, len(y))))).max() for each in factors]
        joint, sizes = _joined(factors, 0, range(len(factors)), len(y)) if factors else [], None
        apart = [i for i in range(len(factors)) if i not in joint]
        members = [_joined(factors, i, apart, len(y)) for i in range(1, len(factors))]
        # A factor's law is drawn in its own block, which must come before any that it joins.
        members = [*sorted(members, key=lambda own: (len(own) > 1) * (len(factors) - own[0])), joint]
        work = len(y) * max(1, len(factors)) * (1 + fixed.shape[1] / 20 + fixed.shape[1] ** 2 / 400)
        width = fixed.shape[1] + sum(factors[i].size for i in joint[1:])
        work += width**3 / 300
        if factors:
            work += factors[0].size * (width / 20 + width**2 / 400)
            if factors[0].columns[:, 0].min() > 0 and len(y) <= _SMALL_GROUP * factors[0].shape[0]:
                sizes = np.bincount(factors[0].index)
        blocks = [(Block(fixed, [factors[i] for i in own]), own) for own in members]
        return cls(y, fixed, factors, least, blurs, blocks, sizes, work, residuals, sigma)


class Group(NamedTuple):
    """The state of one factor."""

    effects: np.ndarray  # (lanes, levels, k) b
    spread: np.ndarray  # (lanes, k, k) Λ
    blur: np.ndarray  # (lanes, 1, 1) C
    mean: np.ndarray  # (lanes, levels, k) of b, in the component that each level has
    precision: np.ndarray  # (lanes, levels, k, k), likewise
    whitener: np.ndarray  # (lanes, levels, k, k) the inverse root of b's posterior precision

    @property
    def covariance(self) -> np.ndarray:
        """G."""
        return self.spread - self.blur * np.eye(self.spread.shape[-1])

    @property
    def prior(self) -> Prior:
        return Prior(self.precision, times(self.precision, self.mean - self.effects))


class Means(NamedTuple):
    """Posterior means. The lists have an entry for each factor."""

    coefficients: np.ndarray
    sigma: np.ndarray
    fitted: np.ndarray
    kept: np.ndarray  # y, with the fitted value in each outlying row
    effects: Sequence[np.ndarray]
    covariances: Sequence[np.ndarray]
    outlying: Sequence[np.ndarray]  # the effects of the outlying levels, and 0 for the others

    @classmethod
    def of(cls, found: Sequence[np.ndarray]) -> "Means":
        return cls(found[0], found[1], found[2], found[3], found[4::3], found[5::3], found[6::3])


@dataclass
class LinearSweeps(Sweeps):
    plan: Plan
    allocations: list[Allocation]
    origins: np.ndarray
    coefficients: np.ndarray  # (lanes, p)
    fitted: np.ndarray  # (lanes, n), with the effects
    sigma: np.ndarray  # (lanes, 1), or (lanes, n) if it differs between rows
    groups: list[Group]
    ceilings: list[float]  # of each Λ
    root: np.ndarray  # (lanes, p, p) of β's posterior precision
    moved: tuple[np.ndarray, np.ndarray] | None = None  # rows whose covariates are changed, and by how much
    swept: int = 0
    replaced: Sequence[np.ndarray] = ()  # marks the units of each kind that a screening may set aside

    __copy__ = Sweeps.__copy__

    @classmethod
    def start(
        cls, plan: Plan, starts: Sequence[RoughFit], eligible: Sequence[np.ndarray], generator: Generator
    ) -> "LinearSweeps":
        """The lanes take the ``starts`` in turn, first tight and then as they are."""
        (count, size), lanes = plan.fixed.shape, np.arange(lanes_for(plan.work))
        origins = lanes * min(2 * len(starts), len(lanes)) // len(lanes)
        which, tightness = origins % len(starts), np.where(origins < len(starts), _TIGHT, 1)

        def fits(scores: list[np.ndarray]) -> tuple[np.ndarray, ...]:
            return tuple(np.array(each)[which] for each in zip(*map(mixture.Fit.of, scores), strict=True))

        centres, scales, shares = fits([each.row_scores for each in starts])
        units = np.array([each.residual_variance for each in starts])[which] ** 0.5
        sigma = np.maximum(units * scales * tightness, plan.least)[:, None]
        coefficients = np.array([each.coefficients for each in starts])[which]
        allocations = [Allocation(shares, eligible[0], (count - size - 1) // 2)]
        fitted, groups, ceilings = coefficients @ plan.fixed.T, [], []
        for i, (factor, blur) in enumerate(zip(plan.factors, plan.blurs, strict=True)):
            _, scales, shares = fits([each.effect_scores[i][:, 0] for each in starts])
            identity, own = np.eye(factor.shape[1]), blur * sigma[..., None] ** 2
            narrowing = (scales * tightness)[:, None, None] ** 2 if judged(factor) else 1
            spread = np.array([each.covariances[i] for each in starts])[which] * narrowing + own * identity
            effects = np.array([each.effects[i] for each in starts])[which]
            groups.append(Group(effects, spread, own, effects, effects[..., None] * identity, np.empty(0)))
            most = (factor.shape[0] - factor.shape[1]) // 2
            allocations.append(Allocation(shares, eligible[i + 1] * judged(factor), most))
            ceilings.append(_MOST_SPREAD * spread.max())
            fitted += factor.expand(effects)
        first = (plan.y - fitted - (centres * units)[:, None]) / sigma
        for i, each in enumerate(starts):
            if (peeled := _long_side(each.row_scores)) is not None:
                chosen = np.flatnonzero(origins == i)[::2]
                first[chosen], origins[chosen] = SCALES[FLAT - 1] * peeled, -1 - i
        allocations[0].draw(mixture.densities(first[None]), generator)
        sweeps = cls(plan, allocations, origins, coefficients, fitted, sigma, groups, ceilings, np.empty(0))
        sweeps._draw_the_rest(generator)
        if (origins < 0).any():  # The fit must leave the peeled rows before they are judged.
            allocations[0].shares[origins < 0] = np.append(1 - _PEELED, np.full(FLAT, _PEELED / FLAT))
            for _ in range(2):
                sweeps._draw_sigma((plan.y - sweeps.fitted) / sweeps.sigma, generator)
                sweeps._draw_the_rest(generator)
        return sweeps

    def sweep(self, generator: Generator) -> None:
        plan, rows = self.plan, self.allocations[0]
        scores = (plan.y - self.fitted) / self.sigma
        if rows.many:
            before, widened = self.sigma, self.sigma * np.sqrt(rows.rebalance(scores**2, 1, generator))
            self.sigma = np.maximum(widened, plan.least)
            scores *= before / self.sigma
        if rows.open:
            found = mixture.densities(scores[None])
            if plan.sizes is not None and self.swept % _JUMP_EVERY == 0:
                scores, found = self._jump(scores, found, plan.sizes, generator)
            rows.draw(found, generator)
        self.swept += 1
        self._draw_sigma(scores, generator)
        self._draw_the_rest(generator)

    def _draw_sigma(self, scores: np.ndarray, generator: Generator) -> None:
        kept = self.allocations[0].labels == 0
        ratios = self.plan.residuals.redrawn(
            np.where(kept, scores, 0), kept, self.sigma / self.plan.sigma, generator
        )
        self.sigma = np.maximum(self.sigma * np.sqrt(ratios), self.plan.least)

    def _draw_the_rest(self, generator: Generator) -> None:
        """Given the rows' labels and σ. The largest factor comes last, together with the small ones."""
        labels, self.groups = self.allocations[0].labels, list(self.groups)
        weights, aim = _WEIGHTS[labels] / self.sigma**2, self.plan.y - MEANS[labels] * self.sigma
        for block, members in self.plan.blocks:
            pulls = weights * (aim - self.fitted)
            if members:
                self._draw_law(members[0], weights, pulls, generator)
            change = block.draw(weights, pulls, [self.groups[i].prior for i in members], generator)
            self.coefficients, self.fitted = (
                self.coefficients + change.coefficients,
                self.fitted + change.fitted,
            )
            self.root = change.root
            for i, moved in zip(members, change.effects, strict=True):
                own = self.groups[i]
                whitener = change.whitener if i == members[0] else own.whitener
                self.groups[i] = own._replace(effects=own.effects + moved, whitener=whitener)

    def _draw_law(self, i: int, weights: np.ndarray, pulls: np.ndarray, generator: Generator) -> None:
        """b⁺, the labels and Λ of one factor. Its effects must be drawn next."""
        factor, own, allocation = self.plan.factors[i], self.groups[i], self.allocations[i + 1]
        blur, identity = self.plan.blurs[i] * self.sigma.min(1)[:, None, None] ** 2, np.eye(factor.shape[1])
        unseen = cholesky((1 + 1e-9) * identity - blur[..., None] * factor.information(weights))
        noise = times(unseen, generator.standard_normal(own.effects.shape))
        seen = own.effects + blur * factor.project(pulls) + np.sqrt(blur) * noise
        spread = own.covariance + blur * identity
        if allocation.open:
            scores = inverse(cholesky(spread)) @ seen.mT
            if allocation.many:
                scores /= np.sqrt(allocation.rebalance((scores**2).sum(1), factor.shape[1], generator))[
                    ..., None
                ]
            allocation.draw(mixture.densities(scores.swapaxes(0, 1)), generator)
        if judged(factor):
            spread = _inverse_wishart(
                seen * (allocation.labels == 0)[..., None], allocation.labels, blur, generator
            )
        spread = _clipped(spread, _LEAST_SPREAD * blur[:, 0], self.ceilings[i])
        labels = allocation.labels
        mean = MEANS[labels][..., None] * cholesky(spread)[:, None, :, 0]
        mean = np.where((labels == FLAT)[..., None], seen, mean)
        precisions = inverse(SCALES[:, None, None] ** 2 * spread[:, None] - blur[..., None] * identity)
        precision = precisions[np.arange(len(labels))[:, None], labels]
        self.groups[i] = Group(own.effects, spread, blur, mean, precision, own.whitener)

    def _jump(
        self, scores: np.ndarray, found: np.ndarray, sizes: np.ndarray, generator: Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Move each intercept from one of its rows to another, or to or from 0, with all labels summed out.

        Two rows out of three, or the third and the group: single labels hardly ever pass between these.
        """
        factor, own, (rows, levels) = self.plan.factors[0], self.groups[0], self.allocations[:2]
        firsts, unit = np.cumsum(sizes) - sizes, factor.columns[:, 0] / self.sigma
        picks = (generator.random((2, *own.effects.shape[:2])) * (sizes + 1)).astype(np.intp)
        at_rows = (scores / unit)[np.arange(len(scores))[:, None], firsts + np.minimum(picks, sizes - 1)]
        ends = np.where(picks == sizes, -own.effects[..., 0], at_rows)
        step = ends[0] - ends[1]
        effects = np.stack([own.effects] * 2)
        effects[1, ..., 0] += step
        other = mixture.densities((scores - step.repeat(sizes, 1) * unit)[None])
        log_ratio = np.add.reduceat(np.log(rows.density(other)) - np.log(rows.density(found)), firsts, 1)
        wide, narrow = cholesky(own.spread), cholesky(own.covariance)
        outlying = mixture.densities(np.moveaxis(inverse(wide) @ effects.mT, 2, 0))
        clean = (log_diagonal(wide) - log_diagonal(narrow))[:, None] - (
            (inverse(narrow) @ effects.mT) ** 2
        ).sum(2) / 2
        tiny = np.finfo(np.float32).tiny
        others = np.log(np.stack([levels.outlying(outlying[:, j]) for j in range(2)]) + tiny)
        before, after = np.logaddexp(clean + np.log(levels.shares[:, :1]), others)
        taken = log_ratio + after - before > -generator.standard_exponential(step.shape)
        self.groups = [
            own._replace(effects=np.where(taken[..., None], effects[1], own.effects)),
            *self.groups[1:],
        ]
        shift = (step * taken).repeat(sizes, 1) * unit
        self.fitted = self.fitted + shift * self.sigma
        lane, row = np.nonzero(shift)
        found[:, lane, row] = other[:, lane, row]
        return scores - shift, found

    def log_density(self) -> np.ndarray:
        found = mixture.densities(((self.plan.y - self.fitted) / self.sigma)[None])
        total = np.log(self.allocations[0].density(found) / self.sigma).sum(1) - log_diagonal(self.root)
        for own, allocation in zip(self.groups, self.allocations[1:], strict=True):
            total += np.log(np.take_along_axis(allocation.shares, allocation.labels, 1)).sum(1)
            total += log_diagonal(cholesky(own.precision)) + log_diagonal(own.whitener)
            total -= (own.prior.pull * (own.mean - own.effects)).sum((1, 2)) / 2
        return total

    def keep(self, lanes: np.ndarray) -> None:
        for each in self.allocations:
            each.keep(lanes)
        self.coefficients, self.fitted, self.sigma = (
            self.coefficients[lanes],
            self.fitted[lanes],
            self.sigma[lanes],
        )
        self.groups = [Group(*(array[lanes] for array in own)) for own in self.groups]

    def observe(self) -> list[np.ndarray]:
        """As ``Means.of`` takes them."""
        found = [self.coefficients, self.sigma, self.fitted]
        found.append(np.where(self.allocations[0].labels > 0, self.fitted, self.plan.y))
        for own, allocation in zip(self.groups, self.allocations[1:], strict=True):
            found += [own.effects, own.covariance, own.effects * (allocation.labels > 0)[..., None]]
        return found

    def completed(self, generator: Generator) -> np.ndarray:
        each = zip(self.allocations, self.replaced, strict=True)
        outlying, *levels = [(allocation.labels > 0) & replaced for allocation, replaced in each]
        y = np.tile(self.plan.y, (len(self.fitted), 1))
        if self.moved is not None:
            outlying[:, self.moved[0]] = True
        lane, row = np.nonzero(outlying)
        sigma = np.broadcast_to(self.sigma, y.shape)[lane, row]
        y[lane, row] = self.fitted[lane, row] + sigma * generator.standard_normal(len(row))
        if self.moved is not None:
            y[:, self.moved[0]] += self.coefficients @ self.moved[1].T
        for i in np.flatnonzero([each.any() for each in self.replaced[1:]]):
            own = self.groups[i]
            fresh = generator.standard_normal(own.effects.shape) @ cholesky(own.covariance).mT
            y += self.plan.factors[i].expand((fresh - own.effects) * levels[i][..., None])
        return y


def _long_side(scores: np.ndarray) -> np.ndarray | None:
    """Marks the rows that would hold a cluster of outliers, if one has broken the rough fit."""
    centred = np.clip(scores - np.median(scores), -4, 4)
    centred -= centred.mean()
    skewness = (centred**3).mean() / max(centred.var(), 1e-12) ** 1.5
    signed = np.sign(skewness) * scores
    return signed > np.quantile(signed, 1 - _PEELED) if abs(skewness) > _SKEWED else None


def _inverse_wishart(
    clean: np.ndarray, labels: np.ndarray, blur: np.ndarray, generator: Generator
) -> np.ndarray:
    """Λ given the clean levels' b⁺, by Bartlett's decomposition."""
    lanes, _, size = clean.shape
    freedom = (labels == 0).sum(1)[:, None] - np.arange(size)
    if size == 1:
        return clean.mT @ clean / generator.chisquare(freedom)[..., None]
    triangle = np.tril(generator.standard_normal((lanes, size, size)), -1)
    triangle[:, np.arange(size), np.arange(size)] = np.sqrt(generator.chisquare(freedom))
    root = cholesky(clean.mT @ clean + 1e-6 * blur * np.eye(size)) @ inverse(triangle).mT
    return root @ root.mT


def _clipped(matrices: np.ndarray, least: np.ndarray, most: float) -> np.ndarray:
    """With their eigenvalues between ``least``, ``(lanes, 1)``, and ``most``."""
    if matrices.shape[-1] == 1:
        return np.maximum(np.minimum(matrices, most), least[..., None])
    values, vectors = np.linalg.eigh(matrices)
    return vectors * np.maximum(np.minimum(values, most), least)[:, None] @ vectors.mT
