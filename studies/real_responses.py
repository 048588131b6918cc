"""Censored, ordinal, zero-inflated, gamma and beta responses from R's packages, beside R's classical fits.

R supplies the data, which are not kept here. It needs survival, ordinal, glmmTMB, pscl and their data.
"""

import argparse
import subprocess
import time
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import robabc_jax as rabc
from studies.running import show

# Estimates and standard errors of all but the variances, in the order of our results.
CLASSICAL = """
suppressMessages({library(survival); library(ordinal); library(glmmTMB)})
classical <- function(fit) {
  table <- if (inherits(fit, "survreg")) head(summary(fit)$table, -1) else coef(summary(fit))
  if (inherits(fit, "glmmTMB")) table <- rbind(table$cond, table$zi)
  if (inherits(fit, c("clm", "clmm"))) table <- table[order(grepl("|", rownames(table), fixed = TRUE)), ]
  setNames(data.frame(table[, 1:2, drop = FALSE]), c("estimate", "se"))
}
"""


class Case(NamedTuple):
    data: str  # in R
    formula: str
    family: str
    classical: str  # R's call, on the data d
    zero: str | None = None

    @property
    def kind(self) -> str:
        return "censored" * self.formula.startswith("censored") or self.family + ", zero" * bool(self.zero)

    @property
    def options(self) -> dict[str, str]:
        return {"family": self.family} | ({"zero": self.zero} if self.zero else {})


def _by_tmb(data: str, formula: str, family: str, zero: str | None = None) -> Case:
    left, right = formula.split(" ~ ")
    law = {
        "gamma": 'ziGamma("log")',
        "beta": "beta_family()",
        "beta_binomial": "betabinomial()",
        "negative_binomial": "nbinom2()",
    }.get(family, family)
    if family.endswith("binomial") and " / " in left:
        successes, trials = left.split(" / ")
        left = f"cbind({successes}, {trials} - {successes})"
    call = f"glmmTMB({left} ~ {right}, d, {law}, ziformula = {zero or '~ 0'})"
    return Case(data, formula, family, call, zero)


def _survival(data: str, event: str, right: str) -> Case:
    return Case(
        f'transform(survival::{data}, side = ifelse({event}, "none", "right"))',
        f"censored(log(time), side) ~ {right}",
        "gaussian",
        f'survreg(Surv(time, {event}) ~ {right}, d, dist = "lognormal")',
    )


def _ordinal(data: str, response: str, right: str) -> Case:
    call = f"{'clmm' if '|' in right else 'clm'}(factor({response}) ~ {right}, data = d)"
    return Case(
        f"transform({data}, {response} = as.integer({response}))", f"{response} ~ {right}", "ordinal", call
    )


CASES = {
    "lung": _survival("lung", "status == 2", "age + sex + ph.ecog"),
    "veteran": _survival("veteran", "status == 1", "karno + celltype"),
    "pbc": _survival("pbc", "status == 2", "age + log(bili) + albumin"),
    "tobin": Case(
        'transform(survival::tobin, side = ifelse(durable > 0, "none", "left"))',
        "censored(durable, side) ~ age + quant",
        "gaussian",
        'survreg(Surv(durable, durable > 0, type = "left") ~ age + quant, d, dist = "gaussian")',
    ),
    "wine": _ordinal("ordinal::wine", "rating", "temp + contact + (1 | judge)"),
    "soup": _ordinal("ordinal::soup", "SURENESS", "PROD + (1 | RESP)"),
    "housing": _ordinal("MASS::housing[rep(1:72, MASS::housing$Freq), ]", "Sat", "Infl + Type + Cont"),
    "bioChemists": _by_tmb("pscl::bioChemists", "art ~ fem + kid5 + ment", "poisson", "~ 1"),
    "Salamanders": _by_tmb("glmmTMB::Salamanders", "count ~ mined + (1 | site)", "poisson", "~ mined"),
    "Owls": _by_tmb(
        "glmmTMB::Owls",
        "SiblingNegotiation ~ FoodTreatment + ArrivalTime + offset(logBroodSize) + (1 | Nest)",
        "negative_binomial",
        "~ 1",
    ),
    "Boston": _by_tmb("MASS::Boston", "zn ~ log(dis) + rm", "gamma", "~ log(dis)"),
    "durable": _by_tmb("survival::tobin", "durable ~ age", "gamma", "~ 1"),
    "trees": _by_tmb("datasets::trees", "Volume ~ log(Girth) + log(Height)", "gamma"),
    "airquality": _by_tmb("datasets::airquality", "Ozone ~ Temp + Wind", "gamma"),
    "sleepstudy": _by_tmb("lme4::sleepstudy", "Reaction ~ Days + (1 | Subject)", "gamma"),
    "Gasoline": _by_tmb(
        "transform(nlme::Gasoline, yield = yield / 100)", "yield ~ endpoint + (1 | Sample)", "beta"
    ),
    "Prestige": _by_tmb("carData::Prestige", "I(prestige / 100) ~ education + log(income)", "beta"),
    "swiss": _by_tmb("datasets::swiss", "I(Agriculture / 100) ~ Education + Fertility", "beta"),
    "cbpp": _by_tmb("lme4::cbpp", "incidence / size ~ factor(period)", "beta_binomial"),
    "carrots": _by_tmb("robustbase::carrots", "success / total ~ logdose + block", "beta_binomial"),
    "OME": _by_tmb("MASS::OME", "Correct / Trials ~ Loud + Noise + (1 | ID)", "beta_binomial"),
}


def files(name: str, folder: Path, cases: Mapping[str, Any] = CASES) -> tuple[Path, Path]:
    """The data, and R's fit. Levels are in the order of the alphabet for both."""
    data, fit = folder / f"{name}.csv", folder / f"{name}.classical.csv"
    if not fit.exists():
        folder.mkdir(parents=True, exist_ok=True)
        script = f"""{CLASSICAL}
        write.csv({cases[name].data}, "{data}", row.names = FALSE, na = "")
        d <- read.csv("{data}")
        write.csv(classical({cases[name].classical}), "{fit}")"""
        subprocess.run(["Rscript", "-"], input=script, text=True, check=True)
    return data, fit


def compared(name: str, folder: Path, shown: bool, cases: Mapping[str, Any]) -> dict[str, str]:
    (data, fit), case, started = files(name, folder, cases), cases[name], time.perf_counter()
    posterior = rabc.fit(case.formula, data, progress=False, **case.options)
    seconds, classical = time.perf_counter() - started, pd.read_csv(fit, index_col=0)
    ours = posterior.summary().iloc[: len(classical)]
    if shown:
        print(posterior, classical, sep="\n", flush=True)
    moves = np.abs(ours["median"] - classical["estimate"].to_numpy()) / ours["sd"]
    widths = (ours["q97.5"] - ours["q2.5"]) / (3.92 * classical["se"].to_numpy())
    return {
        "data": name,
        "model": case.kind,
        "rows": f"{posterior.n_obs:,}",
        "method": posterior.method,
        "set aside": str(len(posterior.estimate.guarded_rows)),
        "largest move": f"{moves.max():.2f}",
        "widths": f"{widths.min():.2f} to {widths.max():.2f}",
        "warnings": ", ".join(dict.fromkeys(each.kind.value for each in posterior._warning_records)),
        "seconds": f"{seconds:.0f}",
    }


def main(cases: Mapping[str, Any] = CASES, description: str | None = __doc__) -> None:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--cases", nargs="+", choices=cases, default=list(cases), metavar="NAME")
    parser.add_argument("--data", type=Path, default=Path("build/studies/responses"), help="R's tables")
    parser.add_argument("--show", action="store_true", help="print both fits")
    args = parser.parse_args()
    warnings.simplefilter("ignore", rabc.RobustABCWarning)
    rows = [compared(name, args.data, args.show, cases) for name in args.cases]
    show("Medians from R's estimates, in posterior sds; and intervals over R's Wald intervals", rows)


if __name__ == "__main__":
    main()
