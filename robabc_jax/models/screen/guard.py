"""What the user lets the screen set aside: the options ``guard``, ``keep`` and ``keep_groups``."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from robabc_jax.base.errors import InputError, check_flags
from robabc_jax.base.escaping import listing
from robabc_jax.core.outlying import SURE

_MODES = ("gross", "rows")

Levels = Mapping[str, Sequence[str]]  # of each grouping


@dataclass(frozen=True)
class Guard:
    mode: bool | str = True
    rows: tuple[str, ...] = ()
    groups: tuple[tuple[str, tuple[str, ...]], ...] = ()

    @classmethod
    def of(cls, guard: Any = True, keep: Any = None, keep_groups: Any = None) -> "Guard":
        if isinstance(guard, cls):
            return guard
        if not (isinstance(guard, str) and guard in _MODES):
            try:
                check_flags(guard=guard)
            except InputError:
                raise InputError(f'guard must be True, False, "gross" or "rows", not {guard!r}') from None
            guard = bool(guard)
        if not isinstance(keep_groups := {} if keep_groups is None else keep_groups, Mapping):
            raise InputError(f'keep_groups must be a dict such as {{"Subject": [3, 7]}}, not {keep_groups!r}')
        groups = ((str(name), _labels("keep_groups", levels)) for name, levels in keep_groups.items())
        return cls(guard, () if keep is None else _labels("keep", keep), tuple(sorted(groups)))

    def __bool__(self) -> bool:
        return bool(self.mode)

    @property
    def options(self) -> dict[str, Any]:
        """As a result records them."""
        kept = {"keep": self.rows, "keep_groups": dict(self.groups)}
        return {"guard": self.mode} | {name: each for name, each in kept.items() if each}

    def check(self, rows: Iterable[Any], levels: Levels, row_word: str = "row") -> None:
        """A name that matches nothing is a slip, and what it was meant for would be set aside."""
        if self.rows and (unknown := sorted(set(self.rows) - set(names := list(map(str, rows))))):
            raise InputError(
                f"keep names {listing(unknown)}, but the {row_word}s of this fit are {listing(names)}. "
                "Name them as results do."
            )
        for group, kept in self.groups:
            if group not in levels:
                known = f"has {listing(levels)}" if levels else "has no groups"
                raise InputError(f"keep_groups names {group!r}, but the model {known}.")
            if unknown := sorted(set(kept) - set(levels[group])):
                raise InputError(
                    f"keep_groups names {listing(unknown)}, but {group} has {listing(levels[group])}."
                )

    def permits(self, probabilities: Sequence[np.ndarray], rows: Any, levels: Levels) -> list[np.ndarray]:
        """Marks what may be set aside, among the rows and then among each grouping's levels."""
        masks = [each > SURE if self.mode == "gross" else np.ones(len(each), bool) for each in probabilities]
        if self.rows:
            masks[0] &= ~np.isin(np.array(list(map(str, rows))), self.rows)
        for mask, (group, names) in zip(masks[1:], levels.items(), strict=True):
            mask &= ~np.isin(np.array(names), dict(self.groups).get(group, ())) & (self.mode != "rows")
        return masks


def _labels(option: str, given: Any) -> tuple[str, ...]:
    labels = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if any(isinstance(each, bool | np.bool_) for each in labels) and option == "keep":
        raise InputError("keep takes the names of rows, not True and False: try data.index[mask]")
    return tuple(sorted(set(map(str, labels))))
