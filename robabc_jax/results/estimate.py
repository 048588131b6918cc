"""The robust point estimate θ̃, its sandwich covariance and its robustness weights."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from robabc_jax.base.errors import InputError
from robabc_jax.base.escaping import listing
from robabc_jax.base.json_values import strict_json
from robabc_jax.base.warning_records import Warned, WarningRecord
from robabc_jax.core.outlying import SURE
from robabc_jax.results.outliers import WeightTable, describe, describe_moves
from robabc_jax.results.report import Displayed, Report, data_overview, number

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_IN_A_BATCH = "A batch computes them only with weights=True (--weights)."


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Estimate(Displayed, Warned):
    """θ̃ with ``sensitivity`` H, ``variability`` J and ``sandwich`` K, in the order of ``names``.

    ``root`` is the unconstrained root: θ̃ itself, unless θ̃ is ``on_boundary``. Under ``jit`` or
    ``vmap`` the arrays are tracers or have a leading batch axis, so nothing is checked or converted.
    """

    names: tuple[str, ...]
    kinds: tuple[str, ...]
    theta: Any
    sensitivity: Any
    variability: Any
    sandwich: Any
    converged: Any
    on_boundary: Any
    root: Any = None
    row_weights: Any = None
    rows: Sequence[str] | None = None
    group_weights: dict[str, dict[str, float]] = field(default_factory=dict)
    group_effects: dict[str, dict[str, dict[str, float]]] = field(default_factory=dict)
    guarded_rows: tuple[str, ...] = ()
    guarded_groups: tuple[tuple[str, str], ...] = ()
    set_aside: dict[str, float] = field(default_factory=dict)
    with_and_without: dict[str, dict[str, float]] = field(default_factory=dict)
    route: dict[str, str] = field(default_factory=dict)
    n_obs: int | None = None
    formula: str | None = None
    warnings: tuple[str, ...] = ()
    _known_warnings: tuple[WarningRecord, ...] = ()
    # The weights that the model's own ψ gives at the limit for an outlier.
    _row_limit: float | None = None
    _group_limits: dict[str, float] = field(default_factory=dict)
    # Marks rows under that limit whose response is plausible: weighted for leverage, or of a skewed law.
    _excused: Any = None
    _guarded_positions: tuple[int, ...] = ()
    _row_word: str = "row"
    _of_pilot: bool = False  # A NumPyro model without equations has only the few draws of its screen's run.
    # Of being an outlier, where the model has a screen.
    _row_probabilities: Any = None
    _group_probabilities: dict[str, dict[str, float]] = field(default_factory=dict)

    @property
    def se(self) -> Any:
        """Sandwich standard errors, shaped like ``theta``."""
        return self.sandwich.diagonal(axis1=-2, axis2=-1) ** 0.5

    @property
    def values(self) -> dict[str, Any]:
        """``{name: value}``: floats for one fit, arrays for a batch or under ``jit``."""
        if self._is_single():
            return dict(zip(self.names, np.asarray(self.theta).tolist(), strict=True))
        return {name: self.theta[..., index] for index, name in enumerate(self.names)}

    def summary(self) -> pd.DataFrame:
        """The columns ``estimate`` and ``se``, one row a parameter."""
        import pandas as pd

        return pd.DataFrame.from_dict(self._points(), orient="index").rename_axis("parameter")

    def weights(self, group: str | None = None) -> pd.DataFrame:
        """The columns ``weight``, ``guarded`` and ``outlier``, for each row or each level of ``group``.

        A screened model adds ``probability``: that of being an outlier.
        """
        import pandas as pd

        found = self._weights(group)
        columns = {"weight": found.values, "guarded": found.set_aside, "outlier": found.outlier}
        if found.probabilities is not None:
            columns["probability"] = found.probabilities
        return pd.DataFrame(columns, index=pd.Index(found.labels, name=group or "row").astype(str))

    def random_effects(self, group: str | None = None) -> pd.DataFrame:
        """Robust predictions of the random effects, one row a level. A sole group need not be named."""
        import pandas as pd

        if group is None and len(self.group_effects) == 1:
            (group,) = self.group_effects
        effects = self._of_group(self.group_effects, group, "random effects")
        return pd.DataFrame.from_dict(effects, orient="index").rename_axis(group)

    def to_dict(self) -> dict[str, Any]:
        """The object that ``robabc estimate --json`` prints."""
        rows = zip(self._points().items(), self.kinds, strict=True)
        parameters = [{"name": name, "kind": kind} | point for (name, point), kind in rows]
        whole = {"formula": self.formula, "n_obs": self.n_obs, "parameters": parameters}
        return strict_json(whole | self._findings() | {"warnings": self.warnings})

    def plot(self, *, ax: Any = None) -> Figure:
        """The weights of the rows and of each group's levels, with the outliers labelled."""
        from robabc_jax.plots.weights import WeightPanel, plot_weights

        groups: list[str | None] = list(self.group_weights)
        if self.row_weights is not None or not groups:
            groups.insert(0, None)
        tables = {group: self._weights(group) for group in groups}
        return plot_weights(
            [WeightPanel(group, *table, table.worst_first()) for group, table in tables.items()],
            self._row_word,
            ax,
        )

    def __repr__(self) -> str:
        if self._is_single():
            return super().__repr__()
        return f"Estimate(names={self.names!r}, theta={self.theta!r})"

    def _repr_html_(self) -> str | None:
        return super()._repr_html_() if self._is_single() else None

    def _report(self) -> Report:
        notes = self._outlier_notes()
        if not np.all(self.converged):
            notes.insert(0, "The solver did not converge: do not rely on these values.")
        rows = [
            [name, number(point["estimate"], point["se"]), number(point["se"], point["se"])]
            for name, point in self._points().items()
        ]
        if self._of_pilot:
            notes.insert(0, "This model has no estimating equations, so sample it for numbers to quote.")
        return Report(
            title="Robust estimate",
            overview=data_overview(self.formula, self.n_obs, self.route.get("equations")),
            header=[] if self._of_pilot else ["parameter", "estimate", "std. error"],
            rows=[] if self._of_pilot else rows,
            notes=notes,
            warnings=self.warnings,
        )

    def _findings(self) -> dict[str, Any]:
        """The JSON keys on the solver and the outliers, which a posterior repeats."""
        return {
            "converged": np.all(self.converged),
            "on_boundary": np.any(self.on_boundary),
            "outlying_rows": self._outlying_rows(),
            "outlying_groups": group_objects(self._outlying_groups()),
            "guarded_rows": self.guarded_rows,
            "guarded_groups": group_objects(self.guarded_groups),
            "set_aside": self.set_aside,
            "with_and_without": self.with_and_without,
            "route": self.route,
        }

    def _outlying(self, group: str | None) -> list[str]:
        table = self._weights(group)
        return [str(table.labels[position]) for position in table.worst_first()]

    def _outlying_rows(self) -> tuple[str, ...]:
        found = () if self.row_weights is None else self._outlying(None)
        return tuple(dict.fromkeys([*found, *self.guarded_rows]))

    def _outlying_groups(self) -> tuple[tuple[str, str], ...]:
        found = [(group, level) for group in self.group_weights for level in self._outlying(group)]
        return tuple(dict.fromkeys([*found, *self.guarded_groups]))

    def _outliers(self) -> str:
        return describe(self._outlying_rows(), self._outlying_groups(), self._row_word)

    def _in_doubt(self) -> Iterator[str]:
        """What is more often set aside than not, but is not surely an outlier."""
        if self._row_probabilities is not None:
            for row, place in zip(self.guarded_rows, self._guarded_positions, strict=False):
                if (chance := self._row_probabilities[place]) <= SURE:
                    yield f"{self._row_word} {row} ({chance:.2f})"
        for group, level in self.guarded_groups:
            if (chance := self._group_probabilities.get(group, {}).get(level, 1.0)) <= SURE:
                yield f"{group} {level} ({chance:.2f})"

    def _outlier_notes(self) -> list[str]:
        notes = [f"Outliers, given little weight: {names}."] if (names := self._outliers()) else []
        if doubtful := listing(self._in_doubt()):
            notes.append(f"Not sure to be outliers, with their probabilities: {doubtful}.")
        shares = [
            f"{100 * share:.2g} % of the {f'levels of {name}' if name != 'rows' else name}"
            for name, share in self.set_aside.items()
            if share
        ]
        if shares:
            notes.append(f"The screen sets aside {listing(shares)} on average. Variances describe the rest.")
        errors = {name: point["se"] for name, point in self._points().items()}
        return notes + describe_moves(self.with_and_without, errors)

    def _is_single(self) -> bool:
        """Whether this is one fit's numbers, and not a batch, tracers or a pytree of something else."""
        try:
            return np.asarray(self.theta, dtype=float).ndim == 1
        except (TypeError, ValueError):
            return False

    def _require_single(self) -> None:
        if not self._is_single():
            raise InputError(
                "This estimate is a batch or is being traced. Use theta, se and values, or pick one fit "
                "with jax.tree.map(lambda leaf: leaf[0], estimate)."
            )

    def _points(self) -> dict[str, dict[str, float]]:
        self._require_single()
        rows = zip(self.names, np.asarray(self.theta, float), np.asarray(self.se, float), strict=True)
        return {name: {"estimate": value, "se": se} for name, value, se in rows}

    def _of_group(self, by_group: Mapping[str, Any], group: str | None, what: str) -> Any:
        if not by_group and self.row_weights is None:
            raise InputError(f"This estimate has no {what}. {_IN_A_BATCH}")
        if not by_group:
            raise InputError(f"This model has no {what}.")
        if group is None or group not in by_group:
            raise InputError(f"Name a group with {what}: the model has {listing(by_group)}, not {group!r}.")
        return by_group[group]

    def _weights(self, group: str | None) -> WeightTable:
        self._require_single()
        if group is not None:
            levels = self._of_group(self.group_weights, group, "group weights")
            set_aside = _positions(levels, [level for name, level in self.guarded_groups if name == group])
            values = np.array(list(levels.values()), dtype=float)
            chances = self._group_probabilities.get(group)
            probabilities = chances and list(chances.values())
            return WeightTable.of(
                list(levels), values, self._group_limits.get(group), set_aside, probabilities
            )
        if self.row_weights is None:
            raise InputError(
                f"This estimate has no robustness weights for its rows. {_IN_A_BATCH} "
                "A Model of your own needs a weights function."
            )
        values = np.asarray(self.row_weights, dtype=float)
        labels = range(1, len(values) + 1) if self.rows is None or not len(self.rows) else self.rows
        set_aside = self._guarded_positions or _positions(labels, self.guarded_rows)
        return WeightTable.of(
            labels, values, self._row_limit, set_aside, self._row_probabilities, self._excused
        )


def _positions(labels: Iterable[Any], chosen: Iterable[Any]) -> tuple[int, ...]:
    wanted = set(map(str, chosen))
    return tuple(i for i, label in enumerate(labels) if str(label) in wanted) if wanted else ()


def group_objects(groups: Sequence[tuple[str, str]]) -> list[dict[str, str]]:
    """(group, level) pairs as JSON objects."""
    return [{"group": group, "level": level} for group, level in groups]
