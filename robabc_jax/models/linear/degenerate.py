"""Refuse a response that leaves a linear model no residual variance, and say why. NumPy."""

from collections.abc import Iterator, Sequence

import numpy as np

from robabc_jax.base.errors import InputError
from robabc_jax.base.lists import abridged
from robabc_jax.base.warning_records import Kind, WarningRecord
from robabc_jax.core.psi import LOCATION_CONSTANT, SCALE_CONSTANT
from robabc_jax.models.designs.design import Design, Sigma
from robabc_jax.models.designs.exact_fit import (
    ExactFit,
    exact_residuals,
    huber_scale_vanishes,
    least_squares,
    rounding_error,
    without_residuals,
    without_scale,
)
from robabc_jax.models.designs.scale import Ties
from robabc_jax.models.effects.henderson import Henderson, Sparsity
from robabc_jax.models.effects.structure import Effects
from robabc_jax.models.linear.rough import RoughFit
from robabc_jax.models.screen.designs import named
from robabc_jax.models.screen.guard import Guard
from robabc_jax.models.screen.messages import listed

# The random effects' sd over the residuals'. They are then as good as fixed, and further steps do the rest.
_UNPENALISED = 300.0
_LEAST_FREEDOM = 1e-3
_RESOLVED = 1e4  # the random effects' sd over the residuals', up to which a root is found
_FEWEST_TIES = 8  # that are worth a warning; fewer can be most of a small level by rounding alone
_SHRUNK = 10.0  # in sds: how far from the ties a level's other values lie, if the fit sees the ties alone

_REMEDIES = (
    'If the ties are real, use censored(y, status) for a limit, family="ordinal" for levels, or '
    'family="gamma" with zero="~ 1" for zeros.'
)


def check_residual_variance(
    design: Design,
    fixed: np.ndarray,
    effects: Sequence[Effects],
    sparsity: Sparsity,
    leverage: np.ndarray | None,
    c1: float,
    c2: float,
) -> str | None:
    """Raises if the residual scale is surely 0. Otherwise returns what to say if no root is found after all.

    ``fixed`` is orthonormal. In a mixed model V^(-1/2) spreads the inexact rows over their groups, which may
    or may not keep the scale positive.
    """
    y, (count, size) = design.response - design.offset, fixed.shape
    remedy = "c2=inf and guard=False" if effects else "c2=inf"
    remedy += ", which lets them set the residual variance"
    plain = exact_residuals(y, least_squares(fixed), size)
    found = None if plain is None else ExactFit(design, plain)
    finding = None if found is None else f"{found.rows} lie on {found.equation}"
    if found is not None and not found.residuals.any():
        raise InputError(without_residuals(str(finding)))
    if effects and (grouped := _with_groups(y, fixed, sparsity)) is not None:
        if not grouped.any():
            raise InputError(_explained_by_groups(design, effects))
        if plain is None:
            finding = f"the fixed and random effects reproduce {ExactFit(design, grouped).rows}"
    if finding is None:
        return None
    if plain is not None and not effects:
        if huber_scale_vanishes(plain, fixed, 1.0 if leverage is None else leverage, c1, c2, count - size):
            raise InputError(without_scale(finding, "Huber's scale", remedy))
        return None
    return None if np.isinf(c2) else without_scale(finding, "Huber's scale", remedy)


def check_level_scales(design: Design, sigma: Sigma) -> None:
    """Raises if a level of ``sigma`` is fitted exactly in so many rows that Huber's scale is 0."""
    for i, level in enumerate(sigma.levels):
        y = design.response[own := sigma.index == i]
        count, (value, tied) = len(y), _commonest(y)
        if tied == count:
            cause = "it has one row" if count == 1 else f"{design.response_name} is constant there"
            raise _no_variance(level, cause)
        if tied > count / 2 and _vanishes(y - value, np.ones((count, 1))):
            raise _tied(level, y)
        vectors, sizes, _ = np.linalg.svd(design.fixed[own], full_matrices=False)
        basis = vectors[:, sizes > 1e-10 * sizes.max(initial=0)]
        # A few rounded values can lie on a line of their own by chance.
        if count > 2 * basis.shape[1] + _FEWEST_TIES:
            residuals = exact_residuals(y - design.offset[own], least_squares(basis), basis.shape[1])
            if residuals is not None and _vanishes(residuals, basis):
                exact = count - np.count_nonzero(residuals)
                raise _no_variance(level, f"the model fits {exact:,} of its {count:,} rows exactly")


def check_level_freedom(sigma: Sigma, row_shares: np.ndarray) -> None:
    for level, left in zip(sigma.levels, np.bincount(sigma.index, row_shares), strict=True):
        if left < _LEAST_FREEDOM:
            raise _no_variance(level, "the model fits its rows exactly")


def check_level_ties(design: Design, sds: np.ndarray, known: Ties | None) -> Iterator[WarningRecord]:
    """Warns of ties that hold most of a level of ``sigma``, unless they are ``known`` of the whole response.

    Raises if the rough fit, which gives the rows these ``sds``, has shrunk onto them.
    """
    if (sigma := design.spread) is None or len(sigma.levels) == 1:
        return
    found = []
    for i, level in enumerate(sigma.levels):
        value, tied = _commonest(y := design.response[own := sigma.index == i])
        if tied <= len(y) / 2 or tied < _FEWEST_TIES:
            continue
        if np.median((np.abs(y - value) / sds[own])[y != value]) > _SHRUNK:
            raise _tied(level, y)
        if known is None or known.value != value:
            found.append(f"{tied:,} of the {len(y):,} values of {level} tie at {value:g}")
    if found:
        yield WarningRecord(
            Kind.FLOOR,
            design.response_name,
            f"{abridged(found, 3)}. Normal errors cannot do that: the level's variance may be too small, and "
            "its other rows may pass for outliers. "
            f"{_REMEDIES}",
        )


def _commonest(y: np.ndarray) -> tuple[float, int]:
    values, counts = np.unique(y, return_counts=True)
    return float(values[counts.argmax()]), int(counts.max())


def _vanishes(residuals: np.ndarray, fixed: np.ndarray) -> bool:
    count, size = fixed.shape
    return huber_scale_vanishes(residuals, fixed, 1.0, LOCATION_CONSTANT, SCALE_CONSTANT, count - size)


def _tied(level: str, y: np.ndarray) -> InputError:
    value, tied = _commonest(y)
    cause = f"{tied:,} of its {len(y):,} values tie at {value:g}, which leaves it no robust scale"
    return _no_variance(level, cause, f" {_REMEDIES}")


def _no_variance(level: str, cause: str, advice: str = "") -> InputError:
    return InputError(
        f"sigma cannot give {level} a variance of its own: {cause}. Merge it with another level, or leave it "
        f"out.{advice}"
    )


def unresolved(effects: Sequence[Effects], rough: RoughFit) -> str | None:
    """What to say if no root is found, where the equations' rounding errors can explain that."""
    for own, covariance in zip(effects, rough.covariances, strict=True):
        if (ratio := np.sqrt(np.trace(covariance) / rough.residual_variance)) > _RESOLVED:
            return (
                f"The groups of {own.group!r} differ by about {ratio:.0e} residual sds, which is more than "
                "floating point resolves. Take them as fixed effects, or model one value for each group."
            )
    return None


def _with_groups(y: np.ndarray, fixed: np.ndarray, sparsity: Sparsity) -> np.ndarray | None:
    values = _UNPENALISED * sparsity.columns
    unweighted = Henderson(sparsity, values, fixed, np.ones(len(y)))

    def smooth(response: np.ndarray, weights: np.ndarray) -> np.ndarray:
        system = unweighted if weights.min() == 1 else Henderson(sparsity, values, fixed, weights)
        coefficients, effects = system.solve(response)
        return fixed @ coefficients + system.z.expand(effects)

    return exact_residuals(y, smooth, round(len(y) - unweighted.shares().rows.sum()))


def _explained_by_groups(design: Design, effects: Sequence[Effects]) -> str:
    y = design.response
    for own in sorted(effects, key=lambda own: len(own.levels)):
        of_level = np.empty(len(own.levels))
        of_level[own.index] = y
        if np.abs(y - of_level[own.index]).max() <= rounding_error(y):
            return (
                f"The response {design.response_name!r} is constant within {_innermost(own, effects)}, "
                "so there is no residual variance to estimate. Keep one row for each level of "
                f"{own.group!r}, and drop that random term: the residual then stands for it."
            )
    terms = abridged([f"({' + '.join(own.names)} | {own.group})" for own in effects], 6, last=" and ")
    return (
        without_residuals(f"the fixed effects with {terms} reproduce all rows")
        + " Check whether it was computed from these columns. If so, model one value for each group."
    )


def _innermost(own: Effects, effects: Sequence[Effects]) -> str:
    """``'b' (in 'a')`` for the factor a:b that ``a/b`` stands for."""
    outer, _, inner = own.group.rpartition(":")
    return f"{inner!r} (in {outer!r})" if any(other.group == outer for other in effects) else repr(own.group)


def advice(design: Design, rough: RoughFit, guard: Guard) -> str:
    """For equations that have no root."""
    gross = listed(named(design, rough.rows, rough.levels), design.row_word)
    if design.random and gross and guard != Guard():
        return (
            f"Gross errors break these equations ({gross}): let the screen set them aside, with guard=True."
        )
    return "Too many outliers or tied values, or too few rows for this model, can cause that."
