"""False discoveries and power of a batch's q-values on synthetic expression data, beside limma's.

A replication is one response. R with limma and statmod must be installed.
"""

import subprocess
import tempfile
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

import robabc_jax as rabc
from studies.running import generator, options, show

# By the rows in an arm: the sd of the true effects, in typical residual sds.
_EFFECTS = {3: 5.0, 6: 3.0, 30: 1.2}
CASES = tuple(f"{rows}/{kind}" for rows in _EFFECTS for kind in ("clean", "contaminated"))
_DIFFERING, _PRIOR_FREEDOM, _SPOILED, _WIDENING, _RATE = 0.2, 4, 0.05, 10, 0.05
_LIMMA = """
suppressMessages(library(limma))
table <- read.csv("{folder}/data.csv")
y <- t(table[-1]); x <- model.matrix(~ table$arm)
q <- function(fit) p.adjust(fit$p.value[, 2], "BH")
robust <- eBayes(suppressWarnings(lmFit(y, x, method = "robust")), robust = TRUE)
write.csv(data.frame(plain = q(eBayes(lmFit(y, x))), robust = q(robust)), "{folder}/q.csv")
"""


def draw(case: str, count: int) -> tuple[pd.DataFrame, np.ndarray]:
    """The table, and which responses differ between the arms. The variances follow limma's own model."""
    (rows, kind), random = case.split("/"), generator(case, 0)
    treated, differ = np.arange(2 * int(rows)) >= int(rows), np.arange(count) < _DIFFERING * count
    sds = np.sqrt(_PRIOR_FREEDOM / random.chisquare(_PRIOR_FREEDOM, count))
    errors = random.normal(size=(len(treated), count))
    errors *= np.where(random.random(errors.shape) < _SPOILED * (kind != "clean"), _WIDENING, 1)
    y = 8 + sds * errors + np.outer(treated, differ * random.normal(0, _EFFECTS[int(rows)], count))
    responses = pd.DataFrame(y, columns=[f"gene_{number}" for number in range(count)])
    return pd.concat([pd.Series(np.where(treated, "b", "a"), name="arm"), responses], axis=1), differ


def ours(table: pd.DataFrame, out: Path, moderate: bool) -> pd.DataFrame:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rabc.RobustABCWarning)
        fits = rabc.batch("~ arm", table, responses="gene_*", moderate=moderate, out=out, draws=False)
        return fits.test("arm")


def limma(table: pd.DataFrame) -> pd.DataFrame:
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(Path(folder, "data.csv"), index=False)
        subprocess.run(["Rscript", "-e", _LIMMA.format(folder=folder)], check=True)
        return pd.read_csv(Path(folder, "q.csv"))


def rates(q_values: pd.Series, differ: np.ndarray) -> str:
    """In %: the differing responses that are found, and in brackets the false among all that are."""
    found = q_values.to_numpy() <= _RATE
    return f"{100 * found[differ].mean():.0f} ({100 * (found & ~differ).sum() / max(found.sum(), 1):.1f})"


def main(arguments: Sequence[str] | None = None) -> None:
    chosen, rows = options(__doc__, CASES, 2000, arguments), []
    for case in chosen.cases:
        table, differ = draw(case, count := max(chosen.replications[case], 10))
        own, peer = ours(table, chosen.out / "discoveries" / case / str(count), True), limma(table)
        found = {"moderated": own["q_value"], "limma": peer["plain"], "limma, robust": peer["robust"]}
        row = {"data": case} | {name: rates(each, differ) for name, each in found.items()}
        small = {f"FBST < {level}": (own["fbst"][~differ] < level).mean() for level in (0.05, 0.01)}
        row |= {name: f"{100 * share:.1f}" for name, share in small.items()}
        rows.append(row | {"not ok": int((own["status"] != "ok").sum())})
    show("Power (false discoveries) at q ≤ 0.05; and small FBSTs where there is no effect. All in %", rows)


if __name__ == "__main__":
    main()
