"""Nested factors in backfitting, which alone would move an effect between them very slowly."""

from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import Any

import jax
import numpy as np
from jax import Array

from robabc_jax.base.trees import pytree, static
from robabc_jax.core import linalg
from robabc_jax.models.designs.arrays import padded
from robabc_jax.models.designs.padding import Padding
from robabc_jax.models.effects.structure import Effects, sum_by


@pytree
class Nesting:
    """What the levels of one factor can hand to those that hold them, without moving any row."""

    parents: Any  # (inner levels,)
    images: Any  # (inner levels, inner k, outer k): an outer effect as inner ones
    gains: Any  # (outer levels, outer k, outer k)
    inner: int = static()
    outer: int = static()


def finest_first(effects: Sequence[Effects]) -> list[int]:
    return sorted(range(len(effects)), key=lambda i: -len(effects[i].levels))


def nestings(effects: Sequence[Effects], pad: Padding) -> Iterator[Nesting]:
    """``effects`` are the finest first."""
    for (i, inner), (j, outer) in combinations(enumerate(effects), 2):
        parents, count = np.zeros(len(inner.levels), np.int32), len(inner.levels)
        parents[inner.index] = outer.index
        if not np.array_equal(parents[inner.index], outer.index):
            continue
        gram, cross = (
            sum_by(inner.index, inner.columns[:, :, None] * each.columns[:, None], count)
            for each in (inner, outer)
        )
        images = np.linalg.pinv(gram, 1e-10, True) @ cross
        rest = outer.columns - np.einsum("na,nab->nb", inner.columns, images[inner.index])
        # The outer effects that the inner ones can stand for.
        values, vectors = np.linalg.eigh(rest.T @ rest)
        shared = vectors[:, values < 1e-12 * (outer.columns**2).sum()]
        if shared.size:
            squares = sum_by(parents, images.mT @ images, len(outer.levels)) + np.eye(len(shared))
            gains = shared @ np.linalg.inv(shared.T @ squares @ shared) @ shared.T
            inner_count = pad.levels(count)
            yield Nesting(
                padded(parents, inner_count),
                padded(images, inner_count),
                padded(gains, pad.levels(len(gains))),
                i,
                j,
            )


def hand_up(nestings: Sequence[Nesting], effects: Sequence[Array]) -> list[Array]:
    """The split of the effects, each ``(levels, k, lanes)``, with the least prior density lost."""
    effects = list(effects)
    for each in nestings:
        inner, outer, images = effects[each.inner], effects[each.outer], each.images[..., None]
        pull = jax.ops.segment_sum(linalg.apply(linalg.transpose(images), inner), each.parents, len(outer))
        change = linalg.apply(each.gains[..., None], pull - outer)
        effects[each.inner], effects[each.outer] = (
            inner - linalg.apply(images, change[each.parents]),
            outer + change,
        )
    return effects
