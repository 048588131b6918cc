"""All 12,625 probes of Bioconductor's ALL as one command, beside limma's robust fit. R supplies the data."""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

_LIMMA = """
suppressMessages({{library(ALL); library(limma)}}); data(ALL)
patients <- transform(pData(ALL), cell = substr(BT, 1, 1))[c("cell", "sex", "age")]
y <- exprs(ALL)[seq(1, nrow(ALL), {every}), complete.cases(patients)]; patients <- na.omit(patients)
rownames(y) <- paste0("probe_", rownames(y))
write.csv(cbind(patients, t(y)), "{path}", row.names = FALSE)
x <- model.matrix(~ cell + sex + age, patients)
cat(nrow(y), system.time(suppressWarnings(lmFit(y, x, method = "robust")))["elapsed"])
"""


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--every", type=int, default=1, help="take one probe in so many")
    every = parser.parse_args().every
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "all.csv")
        script = _LIMMA.format(every=every, path=path)
        probes, limma = map(float, subprocess.check_output(["Rscript", "-e", script]).split())
        command = [sys.executable, "-m", "robabc_jax", "batch", path, "~ cell + sex + age", "--no-cache"]
        command += ["--responses", "probe_*", "--out", Path(folder, "out"), "--test", "cell"]
        started = time.perf_counter()
        subprocess.run(command, check=True, env=os.environ | {"ROBABC_CACHE": "off"})
        seconds = time.perf_counter() - started
    gigabytes = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1e6
    print("\n| probes | seconds | peak GB | limma's seconds | ratio |\n" + "|---" * 5 + "|")
    print(f"| {probes:,.0f} | {seconds:.0f} | {gigabytes:.2f} | {limma:.1f} | {seconds / limma:.0f} |")


if __name__ == "__main__":
    main()
