"""Where a count model's equations are fixed: at their root, and where that is infinite, by the prior.

η is a valid summary at any anchor. Separated rows leave the equations, so whatever the other rows determine
keeps its usual estimate. The remaining directions are set where the separated rows balance the prior.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpyro.distributions import Distribution

from robabc_jax.base.errors import InputError
from robabc_jax.base.warning_records import Kind, WarningRecord
from robabc_jax.models.counts.separation import coefficient_names, row_names, separation_warnings
from robabc_jax.models.counts.start import normal_stand_ins, rough_predictor
from robabc_jax.models.designs.design import Design
from robabc_jax.models.designs.geometry import Geometry
from robabc_jax.models.glm.equations import Penalty
from robabc_jax.models.glm.scoring import score

_MOST_TIGHTENINGS = 40
# A coefficient runs off if this share of it lies along the loose directions, which are known only roughly.
_LOOSE_SHARE = 0.01


@dataclass(frozen=True)
class Limit:
    """What the equations determine without a prior."""

    design: Design
    weights: np.ndarray
    c: float
    geometry: Geometry
    separated: np.ndarray  # marks rows
    lone: np.ndarray  # marks the other rows that have a coefficient to themselves
    coefficients: np.ndarray  # a root for the rows that are not separated, unless some run off
    running_off: np.ndarray  # marks coefficients that outliers alone keep from being separated

    @classmethod
    def of(cls, design: Design, weights: np.ndarray, c: float) -> "Limit":
        geometry, found = Geometry(design.fixed), score(design, weights, c)
        separated = geometry.separated(design.sides) if found.vague else np.zeros(len(weights), bool)
        coefficients, loose = found.coefficients, found.loose
        if separated.any():
            determined = geometry.directions(~separated)[1]
            found = score(_part(design, ~separated, determined), weights[~separated], c)
            coefficients, loose = determined @ found.coefficients, determined @ found.loose
        running_off = geometry.involved(loose, _LOOSE_SHARE)
        return cls(
            design, weights, c, geometry, separated, geometry.lone(~separated), coefficients, running_off
        )

    @property
    def unbounded(self) -> np.ndarray:
        """Marks the coefficients that separation leaves without an estimate."""
        return self.geometry.involved(self.geometry.directions(~self.separated)[0])

    @property
    def predictor(self) -> np.ndarray:
        """Less the offset, for the default priors. A rough fit stands in wherever it would be infinite."""
        fitted, infinite = self.design.fixed @ self.coefficients, self.separated | self.running_off.any()
        return (
            np.where(infinite, rough_predictor(self.design, self.weights), fitted)
            if infinite.any()
            else fitted
        )

    def anchor(self, priors: Mapping[str, Distribution]) -> tuple[np.ndarray, np.ndarray]:
        """Finite coefficients, and a root R of the precision RᵀR that the equations lack there."""
        needed = self.unbounded | self.running_off
        if not needed.any():
            return self.coefficients, np.zeros((0, len(needed)))
        centres, sds = normal_stand_ins(priors.values())
        if improper := [name for name, bad in zip(priors, needed & np.isinf(sds), strict=True) if bad]:
            raise InputError(
                f"The data are separated, so only a prior can bound {', '.join(improper)}, and that prior is "
                "improper. Give a proper one, or leave it at the default."
            )
        for _ in range(_MOST_TIGHTENINGS):
            coefficients, root = self._penalised(centres, sds**-2.0)
            inside = [bool(prior.support(b)) for prior, b in zip(priors.values(), coefficients, strict=True)]
            if not (outside := needed & ~np.array(inside)).any():
                break
            sds = np.where(outside, 0.7 * sds, sds)  # Chains must start inside a bounded prior.
        return coefficients, root

    def _penalised(self, centres: np.ndarray, precisions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        design, rows, coefficients, roots = self.design, self.separated, self.coefficients, []
        free, determined = self.geometry.directions(~rows)
        prior = np.diag(precisions**0.5)
        if self.running_off.any():
            # The prior of what the other rows determine, with the free directions integrated out.
            roots.append(prior - _projection(prior, free))
            penalty = _penalty(roots[0], determined, centres)
            part = _part(design, ~rows, determined)
            coefficients = determined @ score(part, self.weights[~rows], self.c, penalty).coefficients
        if rows.any():
            part = _part(replace(design, offset=design.offset + design.fixed @ coefficients), rows, free)
            found = score(part, np.ones(rows.sum()), np.inf, _penalty(prior, free, centres - coefficients))
            coefficients = coefficients + free @ found.coefficients
            counts = part.law(part.offset + part.fixed @ found.coefficients)
            curvature = np.vstack([counts.variance[:, None] ** 0.5 * design.fixed[rows], prior])
            roots.append(_projection(curvature, free))
        return coefficients, np.vstack(roots)


def _part(design: Design, rows: np.ndarray, directions: np.ndarray) -> Design:
    """The arrays that scoring reads, for some rows and for coefficients along ``directions``."""
    return replace(
        design,
        response=design.response[rows],
        trials=None if design.trials is None else design.trials[rows],
        offset=design.offset[rows],
        fixed=design.fixed[rows] @ directions,
    )


def _projection(root: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """A root of the precision along ``directions``, given the coefficients in all others."""
    basis = np.linalg.qr(root @ directions)[0]
    return basis @ (basis.T @ root)


def _penalty(root: np.ndarray, directions: np.ndarray, centre: np.ndarray) -> Penalty:
    along = root @ directions
    return Penalty(along.T @ root @ centre, along.T @ along)


def limit_warnings(limit: Limit) -> Iterator[WarningRecord]:
    design, count = limit.design, len(limit.separated)
    named, rows = partial(coefficient_names, design), partial(row_names, design)
    yield from separation_warnings(design, limit.geometry, limit.separated, "a fit penalised by the prior")
    if limit.running_off.any():
        yield WarningRecord(
            Kind.SEPARATION,
            named(limit.running_off),
            f"Near separation: only the prior bounds {named(limit.running_off)}, since the few rows that "
            "overlap look like outliers. The robust equations have no finite root: the estimates and "
            "standard errors shown are those of a fit penalised by the prior. Choose that prior with care, "
            "or raise c1 to give those rows more say.",
        )
    if count == len(design.fixed_names) > 1:
        yield WarningRecord(
            Kind.UNCHECKED_ROWS,
            rows(np.ones(count, bool)),
            f"The model is saturated: {count:,} rows with {count:,} coefficients cannot check each other, so "
            "neither an outlier nor overdispersion can show. The posterior is the classical one.",
        )
    elif limit.lone.any():
        yield WarningRecord(
            Kind.UNCHECKED_ROWS,
            rows(limit.lone),
            f"No other row can check {rows(limit.lone)}: a row with a coefficient to itself is believed as "
            "it stands.",
        )
