"""From a design's random terms to the arrays of ``grouping``. NumPy, once for each model."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from robabc_jax.base.errors import InputError
from robabc_jax.core.covariances import entries
from robabc_jax.models.designs.arrays import orthonormalise, padded
from robabc_jax.models.designs.design import RandomTerm
from robabc_jax.models.designs.padding import Padding
from robabc_jax.models.effects.grouping import Factor, Layout

MOST_EFFECTS_A_LEVEL = 10
# V^(-1/2) is formed in blocks up to this work, that of one block of 1,500 linked effects, and up to so many
# entries times the variance parameters: about 4 GB while θ̃ is sought.
_MOST_BLOCK_WORK, _MOST_BLOCK_ENTRIES = 1500**3, 60_000_000
# Beyond those, the random effects in one row, and in all rows together.
MOST_EFFECTS_A_ROW, MOST_ROW_EFFECTS = 12, 5_000_000
_RANK_TOLERANCE = 1e-10


def unit_matrices(size: int) -> np.ndarray:
    """∂G/∂θⱼ for each of ``entries``."""
    matrices = np.zeros((len(entries(size)), size, size))
    for matrix, (i, j) in zip(matrices, entries(size), strict=True):
        matrix[i, j] = matrix[j, i] = 1
    return matrices


def sum_by(index: np.ndarray, values: np.ndarray, size: int) -> np.ndarray:
    """Sums of ``values`` ``(n, ...)`` by ``index`` ``(n,)``."""
    columns = [np.bincount(index, column, size) for column in values.reshape(len(index), values[0].size).T]
    return np.array(columns).T.reshape(size, *values.shape[1:])


def gram_roots(gram: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """S with SᵀS = gram, and S⁺. The null space lies along coordinate axes."""
    values, vectors = np.linalg.eigh(gram)
    kept = values > _RANK_TOLERANCE * np.maximum(values[..., -1:], 1e-20)
    lengths = np.sqrt(np.where(kept, values, 1))[..., None, :]
    return (vectors * lengths * kept[..., None, :]).mT, vectors / lengths * kept[..., None, :]


@dataclass(frozen=True)
class Effects:
    """The terms of one grouping factor, side by side and standardised."""

    group: str
    levels: tuple[str, ...]
    index: np.ndarray
    columns: np.ndarray  # (n, k): the user's columns times ``change``
    change: np.ndarray  # (k, k)
    names: tuple[str, ...]
    terms: tuple[int, ...]  # positions among the design's random terms
    parameters: tuple[int, ...]
    units: np.ndarray  # (j, k, k) ∂G/∂θⱼ

    def covariance(self, variances: np.ndarray) -> np.ndarray:
        return np.tensordot(variances[list(self.parameters)], self.units, 1)

    def factor(self, pad: Padding) -> Factor:
        gram = sum_by(self.index, self.columns[:, :, None] * self.columns[:, None], len(self.levels))
        root, inverse = gram_roots(gram)
        basis = np.einsum("na,nab->nb", self.columns, inverse[self.index])
        patterns = padded(root @ self.units[:, None] @ root.mT, pad.levels(len(self.levels)), 1)
        return self.factor_in(basis, patterns, pad.rows(len(self.index)))

    def factor_in(self, basis: Any, patterns: Any, rows: int) -> Factor:
        """In any basis, padded to so many rows."""
        arrays: Any = padded(self.index.astype(np.int32), rows), padded(basis, rows)
        return Factor(arrays[0], arrays[1], patterns, self.parameters)


def gather_effects(terms: Sequence[RandomTerm]) -> list[Effects]:
    """One ``Effects`` for each grouping factor, in the order of first mention."""
    firsts = np.cumsum([0] + [len(entries(len(term.names))) for term in terms])
    gathered = []
    for group in dict.fromkeys(term.group for term in terms):
        own = [i for i, term in enumerate(terms) if term.group == group]
        names = tuple(name for i in own for name in terms[i].names)
        if len(names) > MOST_EFFECTS_A_LEVEL:
            raise InputError(
                f"{group} has {len(names)} random effects for each level; the limit is {MOST_EFFECTS_A_LEVEL}"
            )
        change, units, low = np.zeros((len(names),) * 2), [], 0
        for i in own:
            high = low + len(terms[i].names)
            change[low:high, low:high] = orthonormalise(terms[i].columns)[1]
            units.append(np.pad(unit_matrices(high - low), [(0, 0), *[(low, len(names) - high)] * 2]))
            low = high
        columns = np.concatenate([terms[i].columns for i in own], 1) @ change
        parameters = tuple(j for i in own for j in range(firsts[i], firsts[i + 1]))
        first = terms[own[0]]
        gathered.append(
            Effects(
                group,
                first.levels,
                first.index,
                columns,
                change,
                names,
                tuple(own),
                parameters,
                np.concatenate(units),
            )
        )
    return gathered


def components(factors: Sequence[Factor]) -> list[np.ndarray]:
    """For each factor, the connected component of each level, where a row links its levels."""
    return _components([f.index for f in factors], [f.patterns.shape[1] for f in factors])


def _components(indices: Sequence[Any], levels: Sequence[int]) -> list[np.ndarray]:
    from scipy.sparse import coo_array, csgraph

    edges = np.cumsum([0, *levels])
    sources = np.tile(indices[0], len(indices) - 1)
    targets = np.concatenate([index + edge for index, edge in zip(indices[1:], edges[1:], strict=False)])
    links = coo_array((np.ones(len(sources), bool), (sources, targets)), shape=(edges[-1],) * 2)
    return np.split(csgraph.connected_components(links, directed=False)[1], edges[1:-1])


def component_sizes(factors: Sequence[Factor], labels: Sequence[np.ndarray]) -> np.ndarray:
    return np.bincount(_of_each_coefficient(labels, [f.basis for f in factors]))


def _of_each_coefficient(labels: Sequence[np.ndarray], columns: Sequence[Any]) -> np.ndarray:
    return np.concatenate([own.repeat(each.shape[1]) for own, each in zip(labels, columns, strict=True)])


def arrange(factors: Sequence[Factor], labels: Sequence[np.ndarray], pad: Padding) -> Layout:
    """Pack components into blocks as wide as the largest, so that small ones waste no room."""
    component = _of_each_coefficient(labels, [f.basis for f in factors])
    sizes = np.bincount(component)
    width = pad.levels(int(sizes.max()))
    firsts, end = np.zeros(len(sizes), int), 0
    for i, size in enumerate(sizes.tolist()):
        firsts[i] = end if end % width + size <= width else -(-end // width) * width
        end = firsts[i] + size
    blocks = pad.levels(int(-(-end // width)))
    ranked = np.argsort(component, kind="stable")
    flat = np.empty(len(component), np.int32)
    flat[ranked] = np.repeat(firsts - (np.cumsum(sizes) - sizes), sizes) + np.arange(len(component))
    order = np.full(blocks * width, len(flat), np.int32)
    order[flat] = np.arange(len(flat))
    slots = _by_factor(flat, factors)
    positions = np.concatenate([own[f.index] for own, f in zip(slots, factors, strict=True)], 1)
    basis = np.concatenate([factor.basis for factor in factors], 1)
    root, inverse = gram_roots(_block_gram(positions, basis, (blocks, width)))
    arrays: Any = slots, order, root, inverse, inverse @ inverse.mT
    return Layout(arrays[0], arrays[1], arrays[2], arrays[3], arrays[4], (blocks, width))


def _by_factor(flat: np.ndarray, factors: Sequence[Factor]) -> tuple[Any, ...]:
    pieces = np.split(flat, np.cumsum([f.patterns.shape[1] * f.basis.shape[1] for f in factors])[:-1])
    return tuple(piece.reshape(-1, f.basis.shape[1]) for piece, f in zip(pieces, factors, strict=True))


class Linkage(NamedTuple):
    """How far crossing and nesting tie the random effects together."""

    effects: int = 0  # the most that are linked
    dense: bool = True  # V^(-1/2) can be formed
    sparse: bool = False  # iterative solves are within their limits

    @classmethod
    def of(cls, terms: Sequence[RandomTerm]) -> "Linkage":
        """Beyond the limits of both ways, it raises."""
        if len(factors := {term.group: term for term in terms}) < 2:
            return cls()
        labels = _components(
            [own.index for own in factors.values()], [len(own.levels) for own in factors.values()]
        )
        of_group = dict(zip(factors, labels, strict=True))
        sizes = np.bincount(
            _of_each_coefficient([of_group[t.group] for t in terms], [t.columns for t in terms])
        )
        parameters = 1 + sum(len(entries(len(term.names))) for term in terms)
        linked, size = int(sizes.max()), int(sizes.sum()) * int(sizes.max())
        rows, columns = len(terms[0].index), sum(len(term.names) for term in terms)
        dense = size * linked <= _MOST_BLOCK_WORK and size * parameters <= _MOST_BLOCK_ENTRIES
        sparse = columns <= MOST_EFFECTS_A_ROW and rows * columns <= MOST_ROW_EFFECTS
        if not (dense or sparse):
            raise InputError(
                f"the design links {linked:,} random effects by crossing or nesting, and each of its "
                f"{rows:,} rows has {columns} of them; the limits are then {MOST_EFFECTS_A_ROW} effects in a "
                f"row, and {MOST_ROW_EFFECTS:,} for rows × effects"
            )
        return cls(linked, dense, sparse)


def layout_of(factors: Sequence[Factor], pad: Padding, sparse: bool = False) -> Layout:
    if sparse:
        flat: Any = np.arange(sum(f.patterns.shape[1] * f.basis.shape[1] for f in factors), dtype=np.int32)
        return Layout(_by_factor(flat, factors), flat, None, None, None, (1, len(flat)))
    if len(factors) > 1:
        return arrange(factors, components(factors), pad)
    shape = (factors[0].patterns.shape[1], factors[0].basis.shape[1]) if factors else (1, 1)
    return Layout(None, None, None, None, None, shape)


def slots_of(layout: Layout) -> list[np.ndarray]:
    if layout.slots is None:
        return [np.arange(layout.shape[0] * layout.shape[1]).reshape(layout.shape)]
    return [np.asarray(slots) for slots in layout.slots]


def _block_gram(positions: np.ndarray, a: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """AᵀA by blocks, for the sparse A whose rows hold ``a`` at ``positions``."""
    blocks, width = shape
    total = np.zeros(blocks * width * width)
    for i in range(positions.shape[1]):
        cells = positions[:, i, None].astype(int) * width + positions % width
        total += np.bincount(cells.ravel(), (a[:, i, None] * a).ravel(), total.size)
    return total.reshape(blocks, width, width)


def variance_units(effects: Sequence[Effects]) -> np.ndarray:
    """Block-diagonal: it takes the covariances on the effects' own columns to those on the user's."""
    units = np.zeros((sum(len(own.parameters) for own in effects),) * 2)
    for own in effects:
        images = own.change @ own.units @ own.change.T
        units[np.ix_(own.parameters, own.parameters)] = np.tensordot(own.units, images, ((1, 2), (1, 2)))
        units[list(own.parameters)] /= own.units.sum((1, 2))[:, None]
    return units
