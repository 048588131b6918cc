"""A posterior sample, with everything needed to read it, report it and repeat it."""

from __future__ import annotations

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from robabc_jax.core.errors import InputError, warn
from robabc_jax.results.draws import Draws
from robabc_jax.results.estimate import Estimate
from robabc_jax.results.outliers import outlier_notes
from robabc_jax.results.prediction import doubts, intervals, simulate
from robabc_jax.results.report import Report, data_facts, strict_json

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

TITLES = {"classical": "Classical posterior", "empirical": "Empirical-likelihood posterior"}
METHODS = {
    "exact": "exact sampler",
    "mcmc": "ABC-MCMC (Algorithm 1)",
    "adjusted": "ABC-MCMC (Algorithm 1) with regression adjustment, approximate",
    "classical": "full likelihood, not robust",
    "empirical": "empirical likelihood of the estimating equations",
}
DIAGNOSTICS = {
    "acceptance": lambda share: f"acceptance {100 * share:.3g}%",
    "rho": lambda rho: f"rho {rho:.3g}",
    "failed_solves": lambda share: f"failed solves {100 * share:.2g}%",
    "divergences": lambda count: f"divergences {count:.0f}",
}
# Warnings are stored as text, so those on the robust fit and not on the data are known by their openings.
_ON_THE_ESTIMATE = (
    "The guard ",
    "The estimate ",
    "The residual sd ",
    "The response moves ",
    "The data support two ",
)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Posterior(Draws):
    """Draws, ``{name: array[chain, draw, ...]}``, with the estimate and the run behind them.

    ``bandwidth`` is the kernel variance h. ``iterations`` counts proposals or solves over all chains.
    ``terms`` maps a formula term to its coefficients. ``model`` is the one thing that is not saved.
    """

    estimate: Estimate | None = None
    method: str = "exact"
    bandwidth: float | None = None
    iterations: int = 0
    seconds: dict[str, float] = field(default_factory=dict)
    seed: int | None = None
    n_obs: int | None = None
    formula: str | None = None
    priors: dict[str, str] = field(default_factory=dict)
    settings: dict[str, Any] = field(default_factory=dict)
    diagnostics: dict[str, float] = field(default_factory=dict)
    model: Any = None

    def __post_init__(self) -> None:
        if self.estimate is not None:
            object.__setattr__(self, "warnings", (*self.estimate.warnings, *self.warnings))
        super().__post_init__()

    def to_dict(self) -> dict[str, Any]:
        """The object that ``robabc fit --json`` prints. A number that is missing or infinite is null."""
        run = ("formula", "n_obs", "method", "bandwidth", "iterations", "seconds", "seed", "priors")
        whole = {key: getattr(self, key) for key in (*run, "diagnostics")}
        whole["chains"], whole["draws_per_chain"] = self._shape
        if self.estimate is not None:
            whole |= self.estimate._findings()
        return strict_json(whole) | super().to_dict()

    def plot(
        self, kind: str = "marginals", *, parameters: str | Sequence[str] | None = None, model: Any = None
    ) -> Figure:
        """A figure: ``"marginals"``, ``"forest"``, ``"trace"``, ``"weights"`` or ``"predictive"``.

        For the last, a loaded posterior needs its ``model`` again.
        """
        if kind == "predictive":
            from robabc_jax.plots.observations import plot_predictive_check

            found: Any = simulate(self, self.model if model is None else model, None, 200, 0)
            seen = ~np.isnan(found.observed)
            label = self.formula.split("~")[0].strip() if self.formula else "response"
            return plot_predictive_check(found.observed[seen], found.responses[:, seen], label=label)
        if kind != "weights":
            return super().plot(kind, parameters=parameters)
        if self.estimate is None:
            raise InputError("This posterior has no robust estimate, so it has no weights to plot.")
        return self.estimate.plot()

    def predict(
        self, data: Any = None, *, prob: float = 0.95, draws: int = 1000, seed: int = 0, model: Any = None
    ) -> pd.DataFrame:
        """Predictions for new rows, or for the fitted ones, on the scale of the formula's left side.

        ``mean``, ``mean_lower`` and ``mean_upper`` are for the expected response, ``lower`` and ``upper`` for
        a new observation. A group that the fit saw has its robustly predicted effect; any other is drawn
        from the population, with a warning if it was named. A loaded posterior needs its ``model`` again.
        """
        simulated = simulate(self, self.model if model is None else model, data, draws, seed)
        warn(doubts(simulated))
        return intervals(simulated, prob)

    def to_arviz(self) -> Any:
        """An ``InferenceData`` under ArviZ 0.x, a ``DataTree`` under 1.x."""
        from robabc_jax.storage.arviz_layout import to_arviz

        return to_arviz(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one NetCDF file, atomically, for ``robabc_jax.load`` or ``arviz.from_netcdf``."""
        from robabc_jax.storage.netcdf import save

        save(self, path)

    @property
    def _widening(self) -> float:
        """The factor by which the bandwidth has widened these draws. Adjustment takes it out."""
        return 1.0 if self.method == "adjusted" else float(self.diagnostics.get("widening", 1.0))

    @cached_property
    def _point_estimates(self) -> dict[str, dict[str, float]]:
        if self.estimate is None:
            return {}
        columns = self.estimate._columns()
        return {
            name: {key: column[index] for key, column in columns.items()}
            for index, name in enumerate(self.estimate.names)
        }

    def _point(self, name: str) -> dict[str, float]:
        return self._point_estimates.get(name, {"estimate": math.nan, "se": math.nan})

    def _summarise(self, name: str) -> dict[str, float]:
        return self._point(name) | super()._summarise(name)

    def _method(self) -> str:
        method = METHODS.get(self.method, self.method)
        return f"{method}, bandwidth h = {self.bandwidth:.3g}" if self.bandwidth else method

    def _report(self) -> Report:
        report = super()._report()
        outliers = [] if self.estimate is None or self.method == "classical" else outlier_notes(self.estimate)
        if self.estimate is not None and self.method == "classical":
            report = _with_estimate_set_apart(report)
        return replace(
            report,
            title=TITLES.get(self.method, "Robust posterior"),
            facts=data_facts(self.formula, self.n_obs) | {"Method": self._method()} | self._run_facts(),
            priors=self.priors,
            notes=[*report.notes, *self._bandwidth_notes(), *outliers],
        )

    def _run_facts(self) -> dict[str, str]:
        chains, draws = self._shape
        sample = [f"{chains:,} {'chain' if chains == 1 else 'chains'} of {draws:,} draws"]
        if self.iterations:
            sample.append(f"{self.iterations:,} iterations")
        if self.seed is not None:
            sample.append(f"seed {self.seed}")
        facts = {
            "Sample": sample,
            "Sampler": [
                say(self.diagnostics[key]) for key, say in DIAGNOSTICS.items() if key in self.diagnostics
            ],
            "Time": [f"{stage} {seconds:.2f} s" for stage, seconds in self.seconds.items()],
        }
        return {key: ", ".join(parts) for key, parts in facts.items() if parts}

    def _bandwidth_notes(self) -> list[str]:
        notes = []
        if (factor := self.diagnostics.get("widening", 1.0)) != 1:
            notes.append(f"The bandwidth widens the posterior by a factor of about {factor:.2f}.")
        if self.method == "adjusted":
            notes.append("Regression adjustment removes most of the widening; the result is approximate.")
        return notes


def _with_estimate_set_apart(report: Report) -> Report:
    """A classical posterior carries the robust estimate, but owes nothing to it or to the guard."""
    note = (
        "The robust estimate is shown only for comparison. This posterior takes every row as it was "
        "observed, with full weight and no guard."
    )
    return replace(
        report,
        header=["robust estimate" if title == "estimate" else title for title in report.header],
        notes=[*report.notes, note],
        warnings=[
            f"For the robust estimate only: {text}" if text.startswith(_ON_THE_ESTIMATE) else text
            for text in report.warnings
        ],
    )
