"""Correlated and known residuals: coverage, false trends, and errors beside classical and Student-t fits."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from jax import Array

import robabc_jax as rabc
from studies.counts import median_errors
from studies.fitting import Replication, covered, fit_all
from studies.running import generator, options, resumed, show
from studies.student import by_nuts

_COMMON = {"Intercept": 1.0, "t": 0.3, "arm": -0.5}
_VISITS = 0.7 ** np.sqrt(np.abs(np.arange(4) - np.arange(4)[:, None])) * np.outer(*[[1, 1.2, 1.3, 1.5]] * 2)
_LAG = "cor(residual|t lag 1)"
# The subjects and their rows, the formula's right side, the options, and the truth.
KINDS = {
    "ar1": (
        (24, 10),
        "t + arm + (1 | g)",
        {"residual": "ar1(t | g)"},
        _COMMON | {"var(Intercept|g)": 1.0, _LAG: 0.5, "var(residual)": 1.0},
    ),
    "visits": (
        (60, 4),
        "t + arm",
        {"residual": "unstructured(t | g)"},
        _COMMON
        | {f"var(residual|t={t})": _VISITS[t, t] for t in range(4)}
        | {f"cov(t={t},t={t + 1}|residual)": _VISITS[t, t + 1] for t in range(3)},
    ),
    "20 studies": ((20, 1), "1 + (1 | g)", {"se": "se"}, {"Intercept": 1.0, "var(Intercept|g)": 0.09}),
    "5 studies": ((5, 1), "1 + (1 | g)", {"se": "se"}, {"Intercept": 1.0, "var(Intercept|g)": 0.09}),
    "series": ((1, 150), "t", {"residual": "ar1(t)"}, {"t": 0.0, _LAG: 0.85, "var(residual)": 1.0}),
}
SCENARIOS = (
    *(f"{kind}/{spoiling}" for kind in ("ar1", "visits") for spoiling in ("clean", "dropout", "gross")),
    *("20 studies/clean", "20 studies/gross", "5 studies/clean", "series/clean"),
)
_METHODS = {
    "robust": {"ess": 400, "chains": 1},
    "independent": {"ess": 400, "chains": 1},
    "classical": {"method": "classical", "ess": 100, "chains": 1},
}
_STUDENTS = ("joint", "innovations")


def covariance(kind: str, values: Sequence[Any], se: Any) -> Any:
    """Of each subject's rows, from the parameters that follow the coefficients."""
    if kind.endswith("studies"):
        return (values[0] + se**2)[..., None]
    times = np.arange(KINDS[kind][0][1])
    return sum(values[:-2]) + values[-1] * values[-2] ** np.abs(times - times[:, None])


def synthetic(scenario: str, number: int) -> pd.DataFrame:
    (kind, spoiling), random = scenario.split("/"), generator(scenario, number)
    (shape, *_, truth), studies = KINDS[kind], kind.endswith("studies")
    (g, t), se = np.indices(shape), random.uniform(0.1, 0.4, shape)
    spread = [value for name, value in truth.items() if "(" in name]
    matrix = _VISITS if kind == "visits" else covariance(kind, spread, se)
    noise = (np.linalg.cholesky(matrix) @ random.normal(size=(*shape, 1)))[..., 0]
    y = noise + truth.get("Intercept", 0) + truth.get("t", 0) * t + truth.get("arm", 0) * (g % 2)
    if spoiling == "gross":  # By 8 sds: 5 % of the rows, or 2 of the studies.
        wrong = random.permutation(y.size).reshape(shape) < (2 if studies else 0.05 * y.size)
        y += 8 * wrong * np.sqrt(np.diagonal(matrix, 0, -1, -2))
    # After a high value a subject is far likelier to leave. That is at random, in Rubin's sense.
    leaves = (random.random(shape) < np.where(noise > 0.5, 1.2, 0.2) / shape[1]) * (spoiling == "dropout")
    columns = {"y": y, "g": g, "t": t, "arm": g % 2, "se": se}
    return pd.DataFrame({name: each[leaves.cumsum(1) == leaves] for name, each in columns.items()})


def _student(y: Array, se: Array, _: None, choice: tuple[str, str]) -> None:
    """The same scale matrix. Either a subject's rows are jointly t, or each is, given the earlier ones."""
    kind, form = choice
    (g, t), positive = np.indices(y.shape), dist.LogNormal(0, 3)
    fixed = np.stack([t**0, t, g % 2], -1)[..., : 1 if kind.endswith("studies") else 3]
    coefficients = numpyro.sample("coefficients", dist.Normal(0, 10).expand(fixed.shape[-1:]))
    if kind == "visits":
        sds = jnp.sqrt(numpyro.sample("variances", positive.expand([4])))
        root = sds[:, None] * numpyro.sample("correlations", dist.LKJCholesky(4))
        spread = [*sds**2, *jnp.diagonal(root @ root.T, 1)]
    else:
        spread = [numpyro.sample("between", positive)]
        if kind == "ar1":
            spread += [numpyro.sample("lag", dist.Uniform(-1, 1)), numpyro.sample("variance", positive)]
        root = jnp.linalg.cholesky(covariance(kind, spread, se))
    numpyro.deterministic("reported", jnp.array([*coefficients, *spread]))
    freedom, residuals = numpyro.sample("freedom", dist.Gamma(2, 0.1)), y - fixed @ coefficients
    if form == "joint":
        numpyro.sample("y", dist.MultivariateStudentT(freedom, jnp.zeros(y.shape[1]), root), obs=residuals)
    else:
        white = (jnp.linalg.inv(root) @ residuals[..., None])[..., 0]
        logs = dist.StudentT(freedom).log_prob(white) - jnp.log(jnp.diagonal(root, 0, -1, -2))
        numpyro.factor("y", logs.sum())


def replicate(scenario: str, method: str, numbers: range) -> pd.DataFrame:
    kind, tables = scenario.split("/")[0], {number: synthetic(scenario, number) for number in numbers}
    shape, right, chosen, truth = KINDS[kind]
    if method in _STUDENTS:
        own = [[each[name].to_numpy().reshape(shape) for name in ("y", "se")] for each in tables.values()]
        return by_nuts(_student, dict.fromkeys(numbers, truth), own, None, (kind, method))
    if method == "independent":
        chosen, truth = {}, {"t": truth["t"]}
    build = partial(rabc.from_formula, f"y ~ {right}", **chosen)
    fits = {number: Replication(truth, partial(build, data)) for number, data in tables.items()}
    return fit_all(fits, **_METHODS[method])


def main(arguments: Sequence[str] | None = None) -> None:
    chosen, coverages, errors = options(__doc__, SCENARIOS, 200, arguments), [], []
    for scenario in chosen.cases:

        def records(method: str, scenario: str = scenario) -> pd.DataFrame:
            folder = chosen.out / "residuals" / scenario / method
            return resumed(folder, chosen.replications[scenario], partial(replicate, scenario, method))

        robust = records("robust")
        fixed, fits = robust["parameter"].isin(list(_COMMON)), robust.drop_duplicates("replication")
        row = {"data": scenario, "fits": len(fits)}
        row |= {"coefficients": f"{100 * covered(robust[fixed]).mean():.1f}"}
        row |= {"other parameters": f"{100 * covered(robust[~fixed]).mean():.1f}"}
        coverages.append(
            row | {"not ok": (fits["status"] != "ok").sum(), "model blamed": f"{fits['blamed'].sum():.0f}"}
        )
        if scenario.startswith("series"):
            share = f"{100 * covered(records('independent')).mean():.1f}"
            coverages.append(
                {"data": "series, taken as independent", "fits": len(fits), "coefficients": share}
            )
        if scenario.endswith("gross"):
            for method in ("classical", *_STUDENTS[: 1 if "studies" in scenario else 2]):
                rival = records(method).query("status == 'ok'")  # A stuck chain is no fault of its model.
                own = robust[robust["replication"].isin(rival["replication"])]
                ratios = median_errors(own) / median_errors(rival)
                parts = {"coefficients": ratios.index.isin(list(_COMMON))}
                parts["other parameters"] = ~parts["coefficients"]
                cells = {
                    name: f"{ratios[part].min():.2f} to {ratios[part].max():.2f}"
                    for name, part in parts.items()
                }
                errors.append(
                    {"data": scenario, "rival": method, "fits": own["replication"].nunique()} | cells
                )
    show("The coverage of 95 % intervals", coverages)
    if errors:
        show("The robust fit's root mean square errors over a rival's", errors)


if __name__ == "__main__":
    main()
