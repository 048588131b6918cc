"""The rest of the suite lowers XLA's optimisation. These fits are compiled as a user's are."""

import os
import subprocess
import sys

import pytest

import robabc_jax as rabc
from tests.batch_inputs import ROOT
from tests.support import ERGO, POSTERIORS, assert_matches_reference, assert_same_posterior

PAPERS = [ERGO, "--no-guard", "--prior-fixed", "Normal(0, 10)", "--prior-variance", "HalfCauchy(7)"]


def fitted(folder, *arguments):
    settings = {name: each for name, each in os.environ.items() if name != "XLA_FLAGS"}
    command = [sys.executable, "-m", "robabc_jax", "fit", *arguments, "--out", folder / "fit.nc"]
    subprocess.run(command, cwd=ROOT, env=settings, capture_output=True, timeout=600, check=True)
    return rabc.load(folder / "fit.nc")


@pytest.mark.slow_cases("algorithm 1")
@pytest.mark.parametrize(
    ("case", "options"),
    [("ergoStool", ["--ess", "40000"]), ("ergoStool_h1", ["--bandwidth", "1"])],
    ids=["exact", "algorithm 1"],
)
def test_the_papers_posterior_is_the_reference(case, options, tmp_path):
    assert_matches_reference(fitted(tmp_path, "ergoStool.csv", *PAPERS, *options), POSTERIORS[case])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "formula", "family"),
    [
        ("Dyestuff2", "Yield ~ 1 + (1 | Batch)", "gaussian"),
        ("cbpp", "incidence / size ~ factor(period) + (1 | herd)", "binomial"),
    ],
)
def test_other_samplers_give_what_they_give_in_the_suite(name, formula, family, tmp_path):
    shipped = fitted(tmp_path, f"{name}.csv", formula, "--family", family)
    assert_same_posterior(shipped.draws, rabc.fit(formula, rabc.dataset(name), family=family, seed=1).draws)
