"""How each posterior responds when one observation is moved."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any

from robabc_jax.base.errors import InputError
from robabc_jax.base.escaping import listing
from robabc_jax.base.warning_records import WarningRecord
from robabc_jax.results.batch import Batch
from robabc_jax.results.posterior import Posterior
from robabc_jax.results.report import Displayed, Report, data_overview, number

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity(Displayed):
    """What ``sensitivity`` returns. ``result[method, shift]`` is one posterior.

    ``row`` names the observation that was moved, and ``value`` is its response before the move.
    """

    _fits: Mapping[str, Batch]  # each labelled by (method, shift)
    _: KW_ONLY
    shifts: tuple[float, ...]
    row: str
    value: float
    formula: str | None = None
    n_obs: int | None = None
    _data_warnings: tuple[WarningRecord, ...] = ()
    _row_word: str = "row"

    @property
    def methods(self) -> tuple[str, ...]:
        return tuple(self._fits)

    @property
    def warnings(self) -> tuple[str, ...]:
        """On the data as given, and on the fits that failed or cannot be relied on."""
        return (
            *map(str, self._data_warnings),
            *(text for fits in self._fits.values() for text in fits.warnings),
        )

    def __getitem__(self, key: tuple[str, float]) -> Posterior:
        if not (isinstance(key, tuple) and len(key) == 2 and key[0] in self._fits and key[1] in self.shifts):
            raise InputError(
                f"There is no fit {key!r}: the methods are {listing(self._fits)}, "
                f"and the shifts {listing(self.shifts)}."
            )
        return self._fits[key[0]][key]

    def summary(self) -> pd.DataFrame:
        """One row for each ``method``, ``shift`` and ``parameter``, with the other columns of a batch."""
        import pandas as pd

        table = pd.concat([fits.summary() for fits in self._fits.values()], ignore_index=True)
        keys = pd.DataFrame(table.pop("fit").tolist(), columns=["method", "shift"])
        return pd.concat([keys, table], axis=1)

    def plot(self, *, parameters: str | Sequence[str] | None = None, ax: Any = None) -> Figure:
        """Violins against the shift: a column for each method and a row for each parameter."""
        from robabc_jax.plots.violins import plot_violins

        usable = {
            method: {key[1]: fits[key] for key, status in fits.statuses.items() if status != "failed"}
            for method, fits in self._fits.items()
        }
        first = next((posterior for own in usable.values() for posterior in own.values()), None)
        if first is None:
            raise InputError("Every fit failed, so there is nothing to draw: summary() has the reasons.")
        unreliable = {key for fits in self._fits.values() for key in fits.reasons}
        names = first._select(parameters)
        sides = {
            method: {shift: each._plotted(names, "violins") for shift, each in own.items()}
            for method, own in usable.items()
        }
        return plot_violins(sides, names, unreliable, f"shift of {self._row_word} {self.row}", ax)

    def _report(self) -> Report:
        rows = []
        for name, block in self.summary().query("status != 'failed'").groupby("parameter", sort=False):
            for place, (method, fits) in enumerate(block.groupby("method", sort=False)):
                rows.append(["" if place else name, method, *_cells(fits.set_index("shift"))])
        moves = f"{len(self.shifts)} shifts from {self.shifts[0]:g} to {self.shifts[-1]:g}"
        return Report(
            title="Sensitivity to one observation",
            overview=data_overview(self.formula, self.n_obs)
            | {"Moved": f"{self._row_word} {self.row} ({self.value:g}), {moves}"},
            header=["parameter", "posterior", "median", "sd", "largest move", "largest widening"],
            rows=rows,
            notes=[
                "The median and sd are for the data as given. A move is that of the median, in those sds; "
                "a widening is that of the 95% interval."
            ],
            warnings=self.warnings,
        )


def _cells(fits: pd.DataFrame) -> list[str]:
    if 0 not in fits.index:
        return [""] * 4
    median, sd, widths = fits["median"][0.0], fits["sd"][0.0], fits["q97.5"] - fits["q2.5"]
    move, widening = (fits["median"] - median).abs().max() / sd, widths.max() / widths[0.0]
    return [number(median, sd), number(sd, sd), f"{move:,.2f} sd", f"{widening:,.2f} ×"]
