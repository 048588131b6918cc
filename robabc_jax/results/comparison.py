"""The paper's practical advice: set the robust posterior beside the classical one, and see if they part."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

from robabc_jax.base.errors import InputError
from robabc_jax.base.escaping import listing
from robabc_jax.base.json_values import strict_json
from robabc_jax.base.warning_records import WarningRecord
from robabc_jax.results.discrepancy import Discrepancy, discrepancy
from robabc_jax.results.draws import FBST_NOTE
from robabc_jax.results.estimate import group_objects
from robabc_jax.results.posterior import Posterior
from robabc_jax.results.report import Displayed, Report, data_overview
from robabc_jax.samplers.methods import method_of

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

SIDE_COLUMNS = ("median", "sd", "q2.5", "q97.5", "fbst")
# With fewer effective draws, Monte Carlo error can hide a real difference.
ENOUGH_ESS = 100


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Displayed):
    """Two posteriors for the same data and priors, with a verdict on the outliers."""

    robust: Posterior
    classical: Posterior

    def __post_init__(self) -> None:
        if not method_of(self.robust.method).robust:
            raise InputError("The first posterior of a comparison must be the robust one.")
        if not self._names:
            raise InputError("The robust and classical posteriors have no parameter in common.")
        sizes = (self.robust.n_obs, self.classical.n_obs)
        if all(sizes) and sizes[0] != sizes[1]:
            raise InputError(f"The posteriors are of different data: {sizes[0]} and {sizes[1]} observations.")

    @property
    def outliers_matter(self) -> bool:
        """Whether some parameter's median or width differs by more than clean data would explain."""
        return bool(self._differing)

    @cached_property
    def rows(self) -> tuple[str, ...]:
        """Labels of the rows that the robust fit treats as outliers, the worst first."""
        return () if self.robust.estimate is None else self.robust.estimate._outlying_rows()

    @cached_property
    def groups(self) -> tuple[tuple[str, str], ...]:
        """The (group, level) pairs that the robust fit treats as outliers."""
        return () if self.robust.estimate is None else self.robust.estimate._outlying_groups()

    @property
    def verdict(self) -> str:
        """The conclusion, in plain words."""
        outliers = "" if self.robust.estimate is None else self.robust.estimate._outliers()
        difference = f"differs from the robust one for {listing(self._differing, limit=5)}"
        if cause := next((each for each in self.robust._warning_records if each.kind.blames_model), None):
            difference = difference if self.outliers_matter else "agrees with the robust one"
            return f"{cause.text} The classical result {difference}, but both rest on this model."
        if self.outliers_matter:
            if outliers:
                return f"Outliers drive the classical result: it {difference}. Look at {outliers}."
            return (
                f"The classical result {difference}, though no single row or group stands out: "
                "suspect several mild outliers, heavy tails or skew."
            )
        if self._unsure:
            return f"No verdict: there are too few effective draws of {listing(self._unsure)}. Sample more."
        agreement = "Outliers do not drive the classical result: it agrees with the robust one"
        return f"{agreement}, although little weight goes to {outliers}." if outliers else f"{agreement}."

    @property
    def warnings(self) -> tuple[str, ...]:
        """The warnings of both posteriors."""
        return tuple(each.text for each in self._warning_records)

    @property
    def _warning_records(self) -> tuple[WarningRecord, ...]:
        own = (each for each in self.classical._warning_records if each.text not in self.robust.warnings)
        marked = (replace(each, text=f"Classical posterior: {each.text}") for each in own)
        return (*self.robust._warning_records, *marked)

    def summary(self) -> pd.DataFrame:
        """``robust_*`` beside ``classical_*`` columns, then ``shift``, ``width_ratio`` and ``differs``."""
        import pandas as pd

        return pd.DataFrame.from_dict(self._summary(), orient="index").rename_axis("parameter")

    def to_dict(self) -> dict[str, Any]:
        """The object that ``robabc compare --json`` prints."""
        whole = {
            "formula": self.robust.formula,
            "n_obs": self.robust.n_obs,
            "outliers_matter": self.outliers_matter,
            "verdict": self.verdict,
            "rows": self.rows,
            "groups": group_objects(self.groups),
            "parameters": [
                {"name": name, "kind": self.robust._kinds[name]}
                | {key: self.robust._summary[name][key] for key in ("estimate", "se")}
                | row
                for name, row in self._summary().items()
            ],
            "warnings": self.warnings,
        }
        return strict_json(whole) | {key: side.to_dict() for key, side in self._sides.items()}

    def plot(
        self,
        kind: str = "marginals",
        *,
        parameters: str | Sequence[str] | None = None,
        model: Any = None,
        by: Any = None,
        ax: Any = None,
    ) -> Figure:
        """Robust over classical ``"marginals"``, a ``"forest"`` of both, or any other robust plot."""
        if kind not in ("marginals", "forest") or by is not None:
            return self.robust.plot(kind, parameters=parameters, model=model, by=by, ax=ax)
        from robabc_jax.plots.distributions import plot_draws

        names = self._names if parameters is None else self.robust._select(parameters)
        names = self.classical._select(names)
        return plot_draws(
            kind, {label: side._plotted(names, kind) for label, side in self._sides.items()}, names, ax
        )

    @property
    def _sides(self) -> dict[str, Posterior]:
        return {"robust": self.robust, "classical": self.classical}

    @cached_property
    def _names(self) -> list[str]:
        return [name for name in self.robust._components if name in self.classical._components]

    @cached_property
    def _discrepancies(self) -> dict[str, Discrepancy]:
        count = len(self._names)
        return {name: discrepancy(self.robust, self.classical, name, count) for name in self._names}

    @property
    def _differing(self) -> list[str]:
        return [name for name, found in self._discrepancies.items() if found.differs]

    @property
    def _unsure(self) -> list[str]:
        sides = self._sides.values()
        return [name for name in self._names if any(s._diagnostics[name][0] < ENOUGH_ESS for s in sides)]

    def _summary(self) -> dict[str, dict[str, Any]]:
        return {
            name: {
                f"{label}_{column}": side._summary[name][column]
                for label, side in self._sides.items()
                for column in SIDE_COLUMNS
            }
            | found._asdict()
            for name, found in self._discrepancies.items()
        }

    def _report(self) -> Report:
        columns = ["median", "sd", "2.5%", "97.5%", "ESS", "FBST"]
        rows = []
        for name, found in self._discrepancies.items():
            robust, classical = (side._cells(name) for side in self._sides.values())
            mark = "differs" if found.differs else ""
            rows.append([name, "robust", *(robust[column] for column in columns), ""])
            rows.append(["", "classical", *(classical[column] for column in columns), mark])
        tested = any(row[-2] for row in rows)
        return Report(
            title="Robust and classical posteriors",
            overview=data_overview(self.robust.formula, self.robust.n_obs, self.robust.route.get("equations"))
            | {"Robust method": self.robust._method(), "Verdict": self.verdict},
            header=["parameter", "posterior", *columns[:-1], "FBST" if tested else "", ""],
            rows=rows,
            priors=self.robust.priors,
            notes=[
                *([FBST_NOTE] if tested else []),
                *self.robust._bandwidth_notes(),
                *self.robust._estimate_notes(),
            ],
            warnings=self.warnings,
        )
