"""Rows that were entered more than once, told from rows that are equal by chance. NumPy.

Rows are equal if they agree in all that the model reads. Those that differ in the response alone are a cell.
"""

from collections.abc import Iterator

import numpy as np
from scipy.special import bdtrc

from robabc_jax.base.warning_records import Kind, WarningRecord
from robabc_jax.models.designs.design import Design
from robabc_jax.models.designs.geometry import Geometry

# The probability of an alarm on sound data, of which a batch can hold many thousands.
_CHANCE = 1e-6
# A smaller share of copies narrows an interval by less than 5 %.
_LEAST_SHARE = 0.05


def duplicate_warnings(design: Design) -> Iterator[WarningRecord]:
    count = len(design.response)
    _, values, frequencies = np.unique(design.response, return_inverse=True, return_counts=True)
    if count - len(frequencies) < _LEAST_SHARE * count or design.series:  # A series cannot repeat a time.
        return
    # Sorted by cell, and within a cell by the response.
    keys, first, kinds, times = np.unique(
        _cells(design) * count + values, return_index=True, return_inverse=True, return_counts=True
    )
    if count - len(keys) < _LEAST_SHARE * count:
        return
    # Zeros, a floor or a limit can fill whole cells.
    informative = values[first] != frequencies.argmax()
    informative &= True if design.censoring is None else design.censoring[first] == 0
    if _is_multiple(design, times, first[informative]):
        least = np.gcd.reduce(times)
        found = f"Every row appears {least:,} times{', or a multiple of that' * bool(times.max() > least)}"
    elif _ties_stand_alone(keys, values[first], times):
        found = f"{count - len(keys):,} of the {count:,} rows repeat another"
    else:
        return
    one, other = design.rows[kinds == kinds[np.argmax(times[kinds] > 1)]][:2]
    yield WarningRecord(
        Kind.DUPLICATES,
        design.response_name,
        f"The data hold duplicates. {found}: {design.row_word}s {one} and {other}, for example, are "
        "equal in all that the model uses. Each copy counts as a new observation, so the intervals are too "
        "narrow, and ordinary rows can pass for outliers. Keep one row for each measurement.",
    )


def _cells(design: Design) -> np.ndarray:
    parts = [design.fixed, design.offset, *([] if design.trials is None else [design.trials])]
    parts += [each for term in design.random for each in (term.index, term.columns)]
    parts += [] if design.se is None else [design.se]
    parts += [design.zero.columns] if design.zero else []
    if design.sigma is not None:
        parts += [design.sigma.index, design.sigma.columns, design.sigma.weights]
    rows = np.ascontiguousarray(np.column_stack(parts) + 0.0)  # The sum turns −0 into 0.
    return np.unique(rows.view(f"V{rows[0].nbytes}")[:, 0], return_inverse=True)[1]


def _is_multiple(design: Design, times: np.ndarray, informative: np.ndarray) -> bool:
    """However coarse the response is, about one natural frequency in k is a multiple of k."""
    if (common := int(np.gcd.reduce(times))) == 1:
        return False
    if design.trials is not None:  # The model itself may make the outcomes of a cell agree.
        informative = informative[~Geometry(design.fixed).separated(design.sides)[informative]]
    return bool(len(informative) > 2 and len(informative) * np.log(common) > -np.log(_CHANCE))


def _ties_stand_alone(keys: np.ndarray, values: np.ndarray, times: np.ndarray) -> bool:
    """Rounding puts two rows of a cell at neighbouring values more often than at one value.

    A value that other cells have too may be a favourite, such as a round number, and is not counted.
    """
    ties = int(((times > 1) & (np.bincount(values)[values] == 1)).sum())
    neighbours = int((np.diff(keys) == 1).sum())
    return bool(ties > 0 and bdtrc(ties - 1, ties + neighbours, 0.5) < _CHANCE)
