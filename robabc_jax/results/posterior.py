"""A posterior sample, with everything needed to read it, report it and repeat it."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from robabc_jax.base.errors import InputError, check_flags, check_whole, warn
from robabc_jax.base.escaping import listing
from robabc_jax.base.json_values import strict_json
from robabc_jax.base.warning_records import WarningRecord
from robabc_jax.results.conversion import estimate_from, estimate_record, known_warnings, warning_kinds
from robabc_jax.results.draws import Draws, is_outside, median_as_estimate
from robabc_jax.results.estimate import Estimate
from robabc_jax.results.figures import figure_of
from robabc_jax.results.heterogeneity import Heterogeneity
from robabc_jax.results.interactions import conditional_test, interaction_notes
from robabc_jax.results.means import Coefficients, Means
from robabc_jax.results.prediction import (
    Fitted,
    check_model,
    intervals,
    prediction_warnings,
    simulate,
    simulate_population,
    with_weights,
)
from robabc_jax.results.report import Report, data_overview
from robabc_jax.results.residuals import checked_rows, predictions_for_arviz
from robabc_jax.results.variances import beside_variances
from robabc_jax.samplers.methods import method_of
from robabc_jax.storage import arviz_layout, netcdf
from robabc_jax.storage.records import POSTERIOR_FIELDS, Record, with_tuples

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from robabc_jax.formula.encoder import Encoder

DIAGNOSTICS = {
    "acceptance": lambda share: f"acceptance {100 * share:.3g}%",
    "rho": lambda rho: f"rho {rho:.3g}",
    "failed_solves": lambda share: f"failed solves {100 * share:.2g}%",
    "screenings": lambda count: f"{count:,.0f} screenings" if count > 1 else "",
    "divergences": lambda count: f"divergences {count:.0f}",
}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Posterior(Draws):
    """Draws, ``{name: array[chain, draw, ...]}``, with the estimate and the run behind them.

    ``bandwidth`` is the kernel variance h. ``iterations`` counts proposals or solves over all chains.
    ``route`` says which "equations" and which "sampler" ran, and why.
    ``terms`` maps a formula term to its coefficients. ``model`` is the one thing that is not saved.
    """

    estimate: Estimate | None = None
    method: str = "exact"
    route: dict[str, str] = field(default_factory=dict)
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
    _recipe: dict[str, Any] | None = None  # see ``Labels``

    def __post_init__(self) -> None:
        if self.estimate is not None and self._estimate_is_a_pilots:  # A file does not say so.
            object.__setattr__(self, "estimate", replace(self.estimate, _of_pilot=True))
        if self.estimate is not None:
            object.__setattr__(self, "warnings", (*self.estimate.warnings, *self.warnings))
            known = dict.fromkeys([*self.estimate._known_warnings, *self._known_warnings])
            object.__setattr__(self, "_known_warnings", tuple(known))
        super().__post_init__()

    def to_dict(self) -> dict[str, Any]:
        """The object that ``robabc fit --json`` prints. A number that is missing or infinite is null."""
        run = ("formula", "n_obs", "method", "bandwidth", "iterations", "seconds", "seed", "priors")
        whole = {key: getattr(self, key) for key in (*run, "diagnostics")}
        whole["chains"], whole["draws_per_chain"] = self._shape
        if self.estimate is not None:
            whole |= self.estimate._findings() | {"replaced_estimates": self._replaced_estimates}
        if self._heterogeneity is not None:
            whole["heterogeneity"] = self._heterogeneity.to_dict()
        return strict_json(whole | {"route": self.route}) | super().to_dict()

    def plot(
        self,
        kind: str = "marginals",
        *,
        parameters: str | Sequence[str] | None = None,
        model: Any = None,
        by: Any = None,
        ax: Any = None,
    ) -> Figure:
        """``"marginals"``, ``"forest"``, ``"trace"``, ``"weights"``, ``"residuals"`` or ``"predictive"``.

        With ``se``, the forest plot shows the studies, unless ``parameters`` are named. For that and for the
        last two, a loaded posterior needs its ``model`` again.

        Args:
            by: for the last two, any column of the data, or a value for each fitted row.
            ax: matplotlib axes to draw in: one for each panel, or a subplot whose place the panels share.
        """
        found = figure_of(self, kind, parameters is not None, self._model(model), by, ax)
        return super().plot(kind, parameters=parameters, ax=ax) if found is None else found

    def residuals(self, *, seed: int = 0, model: Any = None) -> pd.DataFrame:
        """Each fitted row's ``observed`` and ``fitted`` value, ``residual`` and quantile ``score``.

        If the model is right, the scores are about standard normal in every family. Those of counts, levels,
        zeros and censored values are randomised, by ``seed``. ``guarded`` marks the rows that were set aside.
        """
        return checked_rows(self._fitted, self._model(model), seed).table()

    def r2(self, *, model: Any = None) -> Draws:
        """The share of the variance that the fixed effects explain, and that all the effects do.

        Rows that were set aside do not count. A model without a formula has only the second.
        """
        from robabc_jax.results.explained import explained

        found = explained(self._fitted, self._model(model))
        return self._derived(found, dict.fromkeys(found, "share"))

    def report(self, path: str | os.PathLike[str], *, model: Any = None) -> None:
        """Write one self-contained HTML page: results, warnings, outliers, checks and a methods paragraph."""
        from robabc_jax.results.page import write_page

        write_page(self, self._model(model), path)

    def fbst(self, name: str | Sequence[str] | None = None, value: float | Sequence[float] = 0.0) -> float:
        """FBST evidence that a parameter equals ``value``: near 0 against, near 1 compatible.

        A formula term, an array or a list of names is tested jointly. A term inside an interaction is tested
        at the reference levels of the others, with a warning; ``anova`` averages over them.
        """
        evidence = super().fbst(name, value)
        if isinstance(name, str):
            warn(conditional_test(name, self.terms))
        return evidence

    def means(
        self,
        factors: str | Sequence[str] | None = None,
        *,
        by: str | Sequence[str] | None = None,
        at: Mapping[str, Any] | None = None,
        scale: str = "link",
    ) -> Means:
        """The marginal mean of each level, with other factors averaged equally and covariates at their means.

        Args:
            factors: a column, or several for all their combinations. Without any, the overall mean.
            by: gives means, and so ``pairs()``, within each level of these columns.
            at: values for some columns, in place of their mean or of all their levels.
            scale: "response" undoes a GLM's link, or a log or root on the formula's left side. It includes
                extra zeros, and for an ordinal response it gives each level's probability.
        """
        from robabc_jax.results.questions import ask_means

        question = ask_means(self._encoder, factors, by, at, scale, self._coefficients)
        return Means._of(self._coefficients, *question)

    def slopes(
        self, covariate: str, *, by: str | Sequence[str] | None = None, at: Mapping[str, Any] | None = None
    ) -> Means:
        """The slope of those means in a numeric column, at each level of ``by``, with ``pairs()``."""
        from robabc_jax.results.questions import ask_slopes

        question = ask_slopes(self._encoder, covariate, by, at)
        return Means._of(self._coefficients, *question)

    def anova(self) -> pd.DataFrame:
        """The ``df`` and joint ``fbst`` of each term, averaged over the factors that it interacts with.

        ``attrs["notes"]`` says where the covariates that it interacts with are held.
        """
        from robabc_jax.results.questions import anova

        return anova(self._encoder, self._coefficients)

    def variances(self) -> Draws:
        """The variances and covariances, with their sds, correlations, and intraclass correlations or I²."""
        from robabc_jax.models.families.table import family_named

        typical = self._encoder.residuals.typical if self.settings.get("se") else 0.0
        if not (
            found := beside_variances(self.draws, self.kinds, family_named(self._fitted.family), typical)
        ):
            raise InputError("This posterior has no variances of a formula model. Use derive.")
        kinds, draws = ({name: each[i] for name, each in found.items()} for i in range(2))
        return self._derived(draws, kinds)  # type: ignore[arg-type]

    def predict(
        self,
        data: Any = None,
        *,
        population: bool = False,
        prob: float = 0.95,
        draws: int = 1000,
        seed: int = 0,
        model: Any = None,
        weights: bool = False,
    ) -> pd.DataFrame:
        """Predictions for new rows, or for the fitted ones, on the scale of the formula's left side.

        ``mean``, ``mean_lower`` and ``mean_upper`` are for the expected response, ``lower`` and ``upper`` for
        a new observation. A group that the fit saw has its robustly predicted effect; any other is drawn
        from the population, with a warning if it was named. With ``population``, all random effects are 0.

        With ``weights``, each fitted row also gets its columns of ``estimate.weights()``. That is the way to
        join the two, whose indexes differ: this one has the data's own labels, or counts from 0.

        A loaded posterior needs its ``model`` again, unless new rows are predicted without random effects.
        """
        check_flags(population=population, weights=weights)
        check_whole(0, seed=seed)
        if weights and (data is not None or self.estimate is None):
            raise InputError(
                "Only the rows of a robust fit have weights: give weights=True without new data."
            )
        model = self._model(model)
        if model is None and data is not None and self._recipe and (population or not self._has_groups):
            simulated = simulate_population(self._fitted, self._encoder, data, draws, seed)
        else:
            simulated = simulate(self._fitted, model, data, draws, seed, population=population)
        warn(prediction_warnings(simulated))
        found = intervals(simulated, prob)
        return with_weights(found, simulated, self.estimate) if weights and self.estimate else found

    def to_arviz(self, *, model: Any = None) -> Any:
        """An ``InferenceData`` under ArviZ 0.x, a ``DataTree`` under 1.x.

        With a model that can predict, it also has the observed data and predictions for some of the draws.
        """
        return arviz_layout.to_arviz(self._record(), predictions_for_arviz(self._fitted, self._model(model)))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one NetCDF file, atomically, for ``robabc_jax.load`` or ``arviz.from_netcdf``."""
        netcdf.write(self._record(), path)

    def _model(self, given: Any) -> Any:
        return self.model if given is None else given

    def _record(self) -> Record:
        """Everything but the model."""
        estimate = None if self.estimate is None else estimate_record(self.estimate)
        fields = {key: getattr(self, key) for key in ("draws", *POSTERIOR_FIELDS)}
        fields |= {"estimate": estimate, "screening_errors": self._screening_errors, "recipe": self._recipe}
        return fields | {"route": self.route} | warning_kinds(self)

    @classmethod
    def _from_record(cls, record: Record) -> Posterior:
        stored = with_tuples(record)
        estimate = None if stored["estimate"] is None else estimate_from(stored["estimate"])
        fields = {key: stored[key] for key in ("draws", *POSTERIOR_FIELDS)}
        fields["_screening_errors"] = stored.get("screening_errors", {})
        fields["_recipe"], fields["route"] = stored.get("recipe"), stored.get("route", {})
        return cls(**fields, estimate=estimate, _known_warnings=known_warnings(stored))

    @property
    def _own_estimate(self) -> Estimate | None:
        """A classical posterior carries the robust estimate too, but does not rest on it."""
        return self.estimate if self.estimate and method_of(self.method).robust else None

    @property
    def _fitted(self) -> Fitted:
        own: Any = self._own_estimate
        return Fitted(
            self, own and own.theta, self.formula, self.settings, self.n_obs, own and own.row_weights
        )

    @cached_property
    def _encoder(self) -> Encoder:
        from robabc_jax.formula.recipes import encoder_from

        if self.formula is None:
            raise InputError("Only the posterior of a formula has terms. Use contrast or derive.")
        if self._recipe is None:
            raise InputError(
                "This posterior was saved before version 0.3, without its levels and means. Give them with "
                "load(path, model=from_formula(formula, data)), or fit it again."
            )
        return encoder_from(self.formula, self._recipe, self._fitted.family)

    @property
    def _has_groups(self) -> bool:
        """Whether a prediction can draw on other rows."""
        return bool(self._encoder.syntax.random or self.settings.get("residual"))

    @cached_property
    def _coefficients(self) -> Coefficients:
        encoder = self._encoder
        names = [*encoder.fixed.coding.names[bool(encoder.levels) :], *encoder.further]
        estimate, sandwich = np.full(len(names), np.nan), np.full((len(names),) * 2, np.nan)
        if own := self._own_estimate:
            estimate, sandwich = own.theta[: len(names)], own.sandwich[: len(names), : len(names)]
        draws = np.stack([self._finite(name) for name in names], -1)
        if not encoder.levels:
            return Coefficients(self, draws, estimate, sandwich)
        # As in emmeans, the latent scale has its 0 at the mean of the thresholds.
        change = np.vstack([np.isin(names, encoder.further) / -len(encoder.further), np.eye(len(names))])
        return Coefficients(self, draws @ change.T, change @ estimate, change @ sandwich @ change.T)

    @property
    def _mean_effect(self) -> np.ndarray:
        """Its draws."""
        return next(iter(self.means().draws.values())).ravel()

    @cached_property
    def _heterogeneity(self) -> Heterogeneity | None:
        """Of a meta-analysis whose random effects are all intercepts, and whose mean can be estimated."""
        variances = {
            name: own.ravel() for name, own in self.draws.items() if self.kinds.get(name) == "variance"
        }
        if not self.settings.get("se") or not all(name.startswith("var(Intercept|") for name in variances):
            return None
        with suppress(InputError):
            mean, between, encoder = self._mean_effect, np.sum(list(variances.values()), 0), self._encoder
            if np.isfinite(mean + between).all():
                return Heterogeneity(
                    mean, between, encoder.residuals.typical, bool(encoder.syntax.predictors())
                )
        return None

    def _residual_notes(self) -> list[str]:
        if self._heterogeneity is not None:
            return [self._heterogeneity.note()]
        if "correlation" not in self.kinds.values() or (own := self._encoder.residuals).syntax.time is None:
            return []
        return [
            f"The residuals' correlation is that of rows whose {own.syntax.time.name} differs by "
            f"{own.unit:.6g}. At k times that distance it is the k-th power of this."
        ]

    @property
    def _widening(self) -> float:
        """The factor by which the bandwidth has widened these draws. Adjustment takes it out."""
        return 1.0 if method_of(self.method).adjusted else float(self.diagnostics.get("widening", 1.0))

    @cached_property
    def _point_estimates(self) -> dict[str, dict[str, float]]:
        return {} if self.estimate is None else self.estimate._points()

    def _point(self, name: str) -> dict[str, float]:
        return self._point_estimates.get(name, {"estimate": math.nan, "se": math.nan})

    def _summarise(self, name: str) -> dict[str, float]:
        point, row = self._point(name), super()._summarise(name)
        replaced = self._estimate_is_a_pilots or self._is_contradicted(name, row)
        return (median_as_estimate(row) if replaced else point) | row

    @property
    def _estimate_is_a_pilots(self) -> bool:
        """A NumPyro model without equations has no θ̃, only the few draws of its screen's pilot run."""
        return self.method == "screened" and self.formula is None

    def _is_contradicted(self, name: str, row: Mapping[str, float]) -> bool:
        """No interval reaches the boundary, and a classical one owes nothing to θ̃. Both say so."""
        if self._own_estimate is None or self._estimate_is_a_pilots:
            return False
        singular = self._own_estimate.on_boundary and self._kinds[name] in ("variance", "covariance")
        return not singular and is_outside(self._point(name)["estimate"], row)

    @property
    def _replaced_estimates(self) -> dict[str, float]:
        """θ̃, for the parameters whose summary has the median in its place."""
        names = (name for name, row in self._summary.items() if self._is_contradicted(name, row))
        return {name: self._point(name)["estimate"] for name in names}

    def _estimate_notes(self) -> list[str]:
        if not (found := [f"{name} ({value:.4g})" for name, value in self._replaced_estimates.items()]):
            return []
        return [
            f"The robust point estimate lies outside the interval for {listing(found, limit=5)}, as it can "
            "with a firm prior or with doubt about outliers. summary() gives the median in its place."
        ]

    def _method(self) -> str:
        method = self.route.get("sampler") or method_of(self.method).description
        return f"{method}; bandwidth h = {self.bandwidth:.3g}" if self.bandwidth else method

    def _report(self) -> Report:
        report, method = super()._report(), method_of(self.method)
        outliers = self._own_estimate._outlier_notes() if self._own_estimate else []
        if method.guarantee and (self.formula is None or not method.equations):
            outliers.append(f"This is {method.guarantee}")
        if self.estimate is not None and not method.robust:
            report = _with_estimate_set_apart(report, self._warning_records)
        return replace(
            report,
            title=method.title,
            overview=data_overview(
                self.formula, self.n_obs, self.route.get("equations") if method.robust else None
            )
            | {"Method": self._method()}
            | self._run_overview(),
            priors=self.priors,
            notes=[
                *report.notes,
                *interaction_notes(self.terms),
                *self._residual_notes(),
                *self._bandwidth_notes(),
                *self._estimate_notes(),
                *outliers,
            ],
        )

    def _run_overview(self) -> dict[str, str]:
        chains, draws = self._shape
        sample = [f"{chains:,} {'chain' if chains == 1 else 'chains'} of {draws:,} draws"]
        if self.iterations:
            sample.append(f"{self.iterations:,} iterations")
        if self.seed is not None:
            sample.append(f"seed {self.seed}")
        overview = {
            "Sample": sample,
            "Sampler": [
                say(self.diagnostics[key]) for key, say in DIAGNOSTICS.items() if key in self.diagnostics
            ],
            "Time": [f"{stage} {seconds:.2f} s" for stage, seconds in self.seconds.items()],
        }
        return {key: ", ".join(filter(None, parts)) for key, parts in overview.items() if parts}

    def _bandwidth_notes(self) -> list[str]:
        notes = []
        if (factor := self.diagnostics.get("widening", 1.0)) != 1:
            notes.append(f"The bandwidth widens the posterior by a factor of about {factor:.2f}.")
        if method_of(self.method).adjusted:
            notes.append("Regression adjustment removes most of the widening; the result is approximate.")
        return notes


def load(path: str | os.PathLike[str], *, model: Any = None) -> Posterior:
    """Read a posterior that ``save`` wrote. It holds no ``model``, unless that is built again and given."""
    posterior = netcdf.read(path, Posterior._from_record)
    if model is None:
        return posterior
    check_model(posterior._fitted, model)
    if "bulk" in (posterior._recipe or ()):
        return replace(posterior, model=model)
    from robabc_jax.results.held import fitted_recipe

    return replace(posterior, model=model, _recipe=fitted_recipe(model, posterior.estimate, posterior.method))


def _with_estimate_set_apart(report: Report, warnings: Sequence[WarningRecord]) -> Report:
    """A classical posterior carries the robust estimate, but owes nothing to it or to the screen."""
    note = (
        "This posterior takes every row as it was observed, with full weight and no screen. The estimate in "
        "summary() is the robust one, for comparison."
    )
    return replace(
        report,
        notes=[*report.notes, note],
        warnings=[
            f"For the robust estimate only: {each.text}" if each.kind.concerns_robust_estimate else each.text
            for each in warnings
        ],
    )
