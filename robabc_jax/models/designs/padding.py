"""Sizes rounded up to a few, so that data sets of about one size share their compiled programs."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from robabc_jax.models.designs.design import Design

# Up to this size a batch pays more for a compilation than for padding to a power of two.
_COARSE = 2048
# A single fit's smallest sizes, which small data sets all but fill. Then, up to so many rows, so many sizes
# for each doubling. Beyond the last, compilation is a small part of a fit. Stored chains have these sizes.
_SMALLEST = (48, 96, 192)
_STEPS = {1024: 2, 4096: 4, 65_536: 8}
_ROWS_A_LEVEL = 4


class Padding(NamedTuple):
    rows: Callable[[int], int]
    levels: Callable[[int], int]  # also blocks of levels, and their width


UNPADDED = Padding(int, int)


def for_a_single_fit(design: Design) -> Padding | None:
    """The levels of several factors stay as they are, since the work grows with their square or cube."""
    if len(design.response) > max(_STEPS):
        return None
    return Padding(_single_rows, _single_levels if len({term.group for term in design.random}) == 1 else int)


def for_a_batch(full: int) -> Padding:
    """A response that has most of the table's ``full`` rows is given them all."""
    return Padding(*[partial(_batch_size, full=full)] * 2)


def _single_rows(size: int) -> int:
    steps = next((steps for most, steps in _STEPS.items() if size <= most), 8)
    return next((each for each in _SMALLEST if size <= each), None) or _rounded_up(size, steps)


def _single_levels(size: int) -> int:
    return _single_rows(_ROWS_A_LEVEL * size) // _ROWS_A_LEVEL


def _batch_size(size: int, full: int) -> int:
    if full * (0.5 if full <= _COARSE else 0.8) < size <= full:
        return full
    return _rounded_up(size, 1 if size <= _COARSE else 4)


def _rounded_up(size: int, steps: int) -> int:
    """To one of so many sizes between two powers of two."""
    return size + -size % max((1 << (size - 1).bit_length()) // (2 * steps), 1)
