"""Blom's normal scores of the ranks in each row, ties sharing their mean rank.

Both functions return the scores of the values, and then those of their distances from the median.
"""

from functools import lru_cache

import numpy as np

# Bins of the distance from the median: a float32's exponent and first seven bits, so 0.8 % wide at most.
_MAGNITUDES = 1 << 15


def exact_scores(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    order, ordered = _sort(rows)
    size = rows.shape[1]
    median = (ordered[:, (size - 1) // 2, None] + ordered[:, size // 2, None]) / 2
    return _scores(order, ordered), _scores(*_sort(np.abs(rows - median)))


def binned_scores(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Values in one bin count as tied, which needs no sort and is several times faster."""
    plain, folded = np.empty_like(rows), np.empty_like(rows)
    for row, own, own_folded in zip(rows, plain, folded, strict=True):
        own[:] = row
        own.partition(len(row) // 2)
        np.subtract(row, own[len(row) // 2], out=own)
        own /= max(own.max(), -own.min())
        bins = (own.astype(np.float32).view(np.uint32) >> 16).astype(np.intp)
        above, below = np.bincount(bins, minlength=2 * _MAGNITUDES).reshape(2, -1)
        counts = np.concatenate([below[::-1], above])
        if _too_coarse(counts[counts > 0]):
            own[:], own_folded[:] = (each[0] for each in exact_scores(row[None]))
            continue
        scores = _of_counts(counts)
        np.concatenate([scores[_MAGNITUDES:], scores[_MAGNITUDES - 1 :: -1]]).take(bins, out=own, mode="clip")
        np.tile(_of_counts(above + below), 2).take(bins, out=own_folded, mode="clip")
    return plain, folded


def _too_coarse(counts: np.ndarray) -> bool:
    """Whether a bin holds much of the whole or of its tail, as where values crowd against a bound."""
    size, reach = counts.sum(), np.cumsum(counts)
    tail = np.minimum(reach, size - reach + counts)
    return bool((counts > np.clip(tail / 2, size / 2000, size / 200)).any())


def _blom(ranks: np.ndarray, size: int) -> np.ndarray:
    from scipy.special import ndtri

    return ndtri((ranks - 0.375) / (size + 0.25))


def _of_counts(counts: np.ndarray) -> np.ndarray:
    """The score of each of some bins in rising order."""
    used, scores = np.flatnonzero(counts > 0), np.zeros(len(counts))
    last = np.cumsum(counts[used])
    scores[used] = _blom(last - (counts[used] - 1) / 2, last[-1])
    return scores


@lru_cache(maxsize=1)
def _table(size: int) -> np.ndarray:
    """The scores of the ranks 1, 1.5, 2, ..., size: all that averaging ties can give."""
    lower = _blom(np.arange(2, size + 2) / 2, size)
    return np.concatenate([lower, -lower[-2::-1]])


def _sort(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The flat indices that sort each row, and the sorted rows.

    ``sort`` is three times as fast as ``argsort``, so each value carries its index in its last bits.
    """
    bits, last = rows.view(np.int64), (1 << rows.size.bit_length()) - 1
    keys = bits >> 63
    keys &= np.iinfo(np.int64).max
    keys ^= bits  # These integers are in the order of the floats, negative ones too.
    keys &= ~last
    keys |= np.arange(rows.size).reshape(rows.shape)
    keys.sort()
    keys &= last
    ordered = rows.take(keys)
    if (ordered[:, 1:] < ordered[:, :-1]).any():  # Some values differ in those bits alone.
        again = np.argsort(ordered, kind="stable")
        again += np.arange(0, rows.size, rows.shape[1])[:, None]
        return keys.take(again), ordered.take(again)
    return keys, ordered


def _scores(order: np.ndarray, ordered: np.ndarray) -> np.ndarray:
    """Score each sorted row, and undo the sort."""
    opens_run = np.ones(ordered.size + 1, dtype=bool)
    np.not_equal(ordered[:, 1:], ordered[:, :-1], out=opens_run[:-1].reshape(ordered.shape)[:, 1:])
    edges = np.flatnonzero(opens_run)
    places = edges[1:] + edges[:-1]
    places -= 1
    if len(ordered) > 1:
        places %= 2 * ordered.shape[1]
    z = np.empty(ordered.size)
    z[order.ravel()] = np.repeat(_table(ordered.shape[1]).take(places), np.diff(edges))
    return z.reshape(ordered.shape)
