"""Named draws and the questions they answer: summaries, FBST, intervals, contrasts, other functions."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from robabc_jax.base.errors import InputError, check_share
from robabc_jax.base.escaping import listing
from robabc_jax.base.json_values import strict_json
from robabc_jax.base.warning_records import Kind, Warned, WarningRecord, warning_fields
from robabc_jax.results.diagnostics import diagnose
from robabc_jax.results.report import Displayed, Report, evidence, number

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from robabc_jax.plots.distributions import Quantity

# The kinds for which 0 is a hypothesis worth a column of the summary.
TESTED_KINDS = ("fixed", "derived", "variance_slope", "zero")
FBST_NOTE = "FBST is the evidence that the value is 0: a small one speaks against it."
# A derived quantity is given the worst screening error of the parameters, under this name.
_ANY = ""
_LEVELS = np.array([0.025, 0.5, 0.975])


@dataclass(frozen=True, eq=False, repr=False)
class Draws(Displayed, Warned):
    """Unweighted draws, ``{name: array[chain, draw, ...]}``. An array's components are ``name[0]``, ..."""

    draws: dict[str, np.ndarray]
    _: KW_ONLY
    kinds: dict[str, str] = field(default_factory=dict)
    terms: dict[str, tuple[str, ...]] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    _known_warnings: tuple[WarningRecord, ...] = ()
    # By component: what the finite number of screenings adds to 1 / ESS, and the R-hat that they leave.
    _screening_errors: dict[str, tuple[float, float]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        draws = {name: np.asarray(values) for name, values in self.draws.items()}
        leading = {values.shape[:2] for values in draws.values()}
        if len(leading) != 1 or any(len(shape) < 2 or 0 in shape for shape in leading):
            shapes = listing(f"{name} {values.shape}" for name, values in draws.items()) or "none"
            raise InputError(f"Draws must share one non-empty shape (chain, draw, ...); got {shapes}.")
        if wrong := [name for name, values in draws.items() if values.dtype.kind not in "biuf"]:
            raise InputError(f"The draws of {listing(wrong)} are not real numbers.")
        warnings = list(self.warnings)
        if broken := [name for name, x in draws.items() if not (np.isfinite(x).all() or self._excused(name))]:
            warnings.append(f"Some draws of {listing(broken)} are not finite, so they have no summary.")
            record = WarningRecord(Kind.NOT_FINITE, ", ".join(broken), warnings[-1])
            object.__setattr__(self, "_known_warnings", (*self._known_warnings, record))
        object.__setattr__(self, "draws", draws)
        object.__setattr__(self, "warnings", tuple(dict.fromkeys(warnings)))

    def summary(self) -> pd.DataFrame:
        """One row a scalar component. What does not apply, such as a variance's ``fbst``, is NaN."""
        import pandas as pd

        return pd.DataFrame.from_dict(self._summary, orient="index").rename_axis("parameter")

    def fbst(self, name: str | Sequence[str] | None = None, value: float | Sequence[float] = 0.0) -> float:
        """FBST evidence that a parameter equals ``value``: near 0 against, near 1 compatible.

        A formula term, an array or a list of names is tested jointly. A sole quantity needs no name.
        """
        from robabc_jax.results.fbst import joint_evidence, marginal_evidence

        names = self._select(name, sole=True)
        point = _finite_numbers(value, len(names), "The tested value")
        columns = np.column_stack([self._finite(name).ravel() for name in names])
        ess = min(self._diagnostics[name][0] for name in names)
        if len(names) == 1:
            return marginal_evidence(columns[:, 0], point[0], ess)
        return joint_evidence(columns, point, ess)

    def hdi(self, name: str | None = None, prob: float = 0.95) -> tuple[float, float]:
        """The shortest interval holding ``prob`` of the draws: with one mode, that of highest density."""
        check_share(prob=prob)
        ordered = np.sort(self._finite(self._select_one(name)), axis=None)
        span = math.ceil(prob * len(ordered)) - 1
        start = np.argmin(ordered[span:] - ordered[: len(ordered) - span])
        return float(ordered[start]), float(ordered[start + span])

    def contrast(self, weights: Mapping[str, float], *, name: str | None = None) -> Draws:
        """The draws of a weighted sum of parameters, such as ``{"a": 1, "b": -1}``."""
        if not isinstance(weights, Mapping) or not weights:
            raise InputError('A contrast needs parameters and weights, such as {"a": 1, "b": -1}.')
        factors = _finite_numbers(list(weights.values()), len(weights), "The weights of a contrast")
        pairs = list(zip(weights, factors, strict=True))
        total = sum(factor * self._finite(self._select_one(key)) for key, factor in pairs)
        return self._derived({name or _sum_label(pairs): total})

    def derive(self, /, **functions: Callable[[Mapping[str, np.ndarray]], Any]) -> Draws:
        """The draws of functions of the parameters: ``derive(ratio=lambda d: d["a"] / d["b"])``.

        Each function gets ``{name: array[chain, draw, ...]}`` and keeps those two leading axes.
        """
        if not functions or not all(map(callable, functions.values())):
            raise InputError('derive needs named functions, such as derive(sd=lambda d: d["var"] ** 0.5).')
        derived = {}
        for name, function in functions.items():
            # Copies, so that a function working in place cannot alter the posterior.
            given = {key: values.copy() for key, values in (self._components | self.draws).items()}
            try:
                values = np.asarray(function(given))
            except KeyError as error:
                raise self._unknown(error.args[0]) from error
            if values.shape[:2] != self._shape:
                raise InputError(f"{name!r} has the shape {values.shape}; it must start with {self._shape}.")
            derived[name] = values
        return self._derived(derived)

    def plot(
        self, kind: str = "marginals", *, parameters: str | Sequence[str] | None = None, ax: Any = None
    ) -> Figure:
        """A matplotlib figure of ``"marginals"``, ``"forest"`` or ``"trace"``."""
        from robabc_jax.plots.distributions import plot_draws

        names = self._select(parameters)
        return plot_draws(kind, {"posterior": self._plotted(names, kind)}, names, ax)

    def to_dict(self) -> dict[str, Any]:
        """The summary and the warnings as a strict JSON object."""
        parameters = []
        for name, row in self._summary.items():
            kind = self._kinds[name]
            shown = {key: value for key, value in row.items() if key != "fbst" or kind in TESTED_KINDS}
            parameters.append({"name": name, "kind": kind} | shown)
        return strict_json({"parameters": parameters, "warnings": self.warnings})

    @property
    def _shape(self) -> tuple[int, ...]:
        return next(iter(self.draws.values())).shape[:2]

    @cached_property
    def _sites(self) -> dict[str, dict[str, tuple[int, ...]]]:
        """For each array, the names and indices of its scalar components."""
        return {
            site: {
                f"{site}[{','.join(map(str, index))}]" if index else site: index
                for index in np.ndindex(values.shape[2:])
            }
            for site, values in self.draws.items()
        }

    @cached_property
    def _components(self) -> dict[str, np.ndarray]:
        return {
            name: np.moveaxis(self.draws[site], (0, 1), (-2, -1))[index]
            for site, indices in self._sites.items()
            for name, index in indices.items()
        }

    @cached_property
    def _kinds(self) -> dict[str, str]:
        return {
            name: self.kinds.get(name) or self.kinds.get(site, "parameter")
            for site, names in self._sites.items()
            for name in names
        }

    @cached_property
    def _diagnostics(self) -> dict[str, tuple[float, float]]:
        return self._by_component(*diagnose(np.moveaxis(np.stack(list(self._components.values())), 0, -1)))

    def _take_diagnostics(self, ess: np.ndarray, r_hat: np.ndarray) -> None:
        """Those of every component, where the sampler's last check has computed them already."""
        vars(self)["_diagnostics"] = self._by_component(ess, r_hat)

    def _by_component(self, ess: np.ndarray, r_hat: np.ndarray) -> dict[str, tuple[float, float]]:
        found = {}
        for name, own_ess, own_r_hat in zip(self._components, ess.tolist(), r_hat.tolist(), strict=True):
            noise, least = self._screening_errors.get(name) or self._screening_errors.get(_ANY) or (0, 0)
            found[name] = own_ess / (1 + own_ess * noise), max(own_r_hat, least)
        return found

    def _plotted(self, names: Sequence[str], figure: str) -> dict[str, Quantity]:
        """Only a trace can show draws that are not finite, and only marginals show the FBST."""
        from robabc_jax.plots.distributions import Quantity

        return {
            name: Quantity(
                self._components[name] if figure == "trace" else self._finite(name),
                *self._diagnostics[name],
                self._kinds[name],
                self._kinds[name] in TESTED_KINDS,
                evidence(self._summary[name]["fbst"]) if figure == "marginals" else "",
            )
            for name in names
        }

    @cached_property
    def _summary(self) -> dict[str, dict[str, float]]:
        return {name: self._summarise(name) for name in self._components}

    def _summarise(self, name: str) -> dict[str, float]:
        values = self._components[name].astype(float).ravel()
        statistics = [math.nan] * 5
        if np.isfinite(values).all():
            low, median, high = np.interp(
                _LEVELS * (values.size - 1), np.arange(values.size), np.sort(values)
            )
            statistics = [median, values.mean(), values.std(ddof=min(1, values.size - 1)), low, high]
        row = dict(zip(("median", "mean", "sd", "q2.5", "q97.5"), statistics, strict=True))
        row["ess"], row["r_hat"] = self._diagnostics[name]
        row["fbst"] = math.nan
        if self._kinds[name] in TESTED_KINDS:
            # Draws too few for a density still get the rest of their row, whose ESS says why.
            with contextlib.suppress(InputError):
                row["fbst"] = self.fbst([name])
        return row

    def _report(self) -> Report:
        rows = {name: self._cells(name) for name in self._components}
        header = [key for key in next(iter(rows.values())) if any(row[key] for row in rows.values())]
        return Report(
            title="Derived quantities",
            header=["parameter", *header],
            rows=[[name, *(row[key] for key in header)] for name, row in rows.items()],
            notes=[FBST_NOTE] if "FBST" in header else [],
            warnings=self.warnings,
        )

    def _cells(self, name: str) -> dict[str, str]:
        """One row of the printed table."""
        row = self._summary[name]
        # A heavy tail can make the sd useless as a guide to how many digits matter.
        spread = min(row["sd"], (row["q97.5"] - row["q2.5"]) / 4)
        titles = {"median": "median", "sd": "sd", "q2.5": "2.5%", "q97.5": "97.5%"}
        return {title: number(row[key], spread) for key, title in titles.items()} | {
            "ESS": f"{row['ess']:.0f}",
            "R-hat": f"{row['r_hat']:.3f}",
            "FBST": evidence(row["fbst"]),
        }

    def _excused(self, name: str) -> bool:
        """Whether a warning of its own says why this quantity has no finite draws."""
        return False

    @property
    def _derived_errors(self) -> dict[str, tuple[float, float]]:
        errors = self._screening_errors.values()
        return {_ANY: (max(each[0] for each in errors), max(each[1] for each in errors))} if errors else {}

    def _derived(self, draws: dict[str, Any], kinds: dict[str, str] | None = None) -> Draws:
        return Draws(
            draws,
            kinds=kinds or dict.fromkeys(draws, "derived"),
            _screening_errors=self._derived_errors,
            **warning_fields(self._warning_records),
        )

    def _select(self, names: str | Sequence[str] | None, *, sole: bool = False) -> list[str]:
        """The components behind parameter, term and array names. None is all, or the ``sole`` array."""
        if names is None:
            if sole and len(self.draws) > 1:
                raise InputError(f"Name a parameter: there are {listing(self.draws)}.")
            return list(self._components)
        found: list[str] = []
        for name in names if np.iterable(names) and not isinstance(names, str) else [names]:
            if not isinstance(name, str):
                raise self._unknown(name)
            if name in self._components:
                found.append(name)
            elif name in self._sites:
                found.extend(self._sites[name])
            elif name in self.terms:
                found.extend(self._select(self.terms[name]))
            else:
                raise self._unknown(name)
        if not found:
            raise InputError("Name at least one parameter.")
        return list(dict.fromkeys(found))

    def _select_one(self, name: str | None) -> str:
        names = self._select(name, sole=True)
        if len(names) > 1:
            raise InputError(f"Name one of {listing(names)}: a single parameter is needed here.")
        return names[0]

    def _finite(self, name: str) -> np.ndarray:
        values = self._components[name].astype(float)
        if not np.isfinite(values).all():
            raise InputError(f"Some draws of {name!r} are not finite.")
        return values

    def _unknown(self, name: object) -> InputError:
        terms = [term for term in self.terms if term not in self._components]
        also = f" The terms are {listing(terms, limit=20)}." if terms else ""
        return InputError(f"There is no parameter {name!r}, only {listing(self.draws, limit=20)}.{also}")


def is_outside(estimate: float, row: Mapping[str, float]) -> bool:
    """Whether a point estimate contradicts the interval in its row of a summary."""
    return estimate < row["q2.5"] or estimate > row["q97.5"]


def median_as_estimate(row: Mapping[str, float]) -> dict[str, float]:
    return {"estimate": row["median"], "se": row["sd"]}


def _finite_numbers(given: Any, count: int, what: str) -> np.ndarray:
    with contextlib.suppress(TypeError, ValueError):
        values = np.broadcast_to(np.asarray(given, dtype=float), count)
        if np.isfinite(values).all():
            return values
    expected = "a finite number" if count == 1 else f"{count} finite numbers"
    raise InputError(f"{what} must be {expected}, not {given!r}.")


def _sum_label(pairs: Sequence[tuple[str, float]]) -> str:
    """``a - 0.5 b``."""
    parts = [
        ("- " if factor < 0 else "+ ") + ("" if abs(factor) == 1 else f"{abs(factor):.4g} ") + name
        for name, factor in pairs
    ]
    return " ".join(parts).removeprefix("+ ")
