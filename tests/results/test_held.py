"""Where means and tests hold a covariate that has codes such as 999."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import robabc_jax as rabc
from robabc_jax.cli.main import main
from robabc_jax.results.held import fitted_recipe
from tests.support import case_file

FORMULA = "pressure ~ arm * age"
DATA = pd.read_csv(case_file("coded_covariate"))
CLEAN = DATA[DATA["age"] < 999]


@pytest.fixture(scope="module")
def comparison():
    return rabc.compare(rabc.from_formula(FORMULA, DATA))


def held(formula, data, **options):
    """The values of age at which the means of a robust fit would be."""
    model = rabc.from_formula(formula, data, **options)
    return fitted_recipe(model, rabc.estimate(model), "exact")["reference"]["age"][2]


def test_means_and_tests_are_those_of_the_rows_without_a_code(comparison, tmp_path, capsys):
    comparison.robust.save(tmp_path / "fit.nc")
    posterior = rabc.load(tmp_path / "fit.nc")
    lines = [np.polyfit(own["age"], own["pressure"], 1) for _, own in CLEAN.groupby("arm")]
    table = posterior.means("arm").summary()
    assert (
        abs(table["median"] - [np.polyval(each, CLEAN["age"].mean()) for each in lines]) < table["sd"]
    ).all()
    assert posterior.anova().loc["arm", "fbst"] < 0.005  # lm gives 0.0003 on those rows
    main(["show", str(tmp_path / "fit.nc"), "--anova", "--slopes", "age", "--by", "arm"])
    printed = capsys.readouterr().out
    assert printed.count("At age = 50.2414.") == printed.count("ignores 3 far values of age") == 3


def test_a_classical_posterior_takes_every_row_and_warns(comparison):
    assert "age is held at its mean, 81.8667, which far" in comparison.classical.means("arm").warnings[-1]
    with pytest.warns(rabc.RobustABCWarning, match="held at its mean"):
        comparison.classical.anova()
    assert "held at" not in str(comparison.classical.means("arm", at={"age": 50}))


def test_an_earlier_file_is_mended_by_its_model(comparison, tmp_path):
    model = comparison.robust.model
    earlier = {key: value for key, value in model.labels.recipe.items() if key != "bulk"}
    replace(comparison.robust, _recipe=earlier).save(tmp_path / "fit.nc")
    assert "At age = 81.8667." in str(rabc.load(tmp_path / "fit.nc").means("arm"))
    assert "At age = 50.2414." in str(rabc.load(tmp_path / "fit.nc", model=model).means("arm"))


@pytest.mark.slow
def test_a_batch_needs_no_weights_for_it():
    fits = rabc.batch("~ arm * age", DATA, responses="pressure", guard=False, leverage=True, ess=100)
    assert "At age = 50.2414." in str(fits["pressure"].means("arm"))


def test_a_high_breakdown_fit_ignores_the_codes_that_it_rejects():
    assert held(FORMULA, DATA, estimator="mm") == pytest.approx([CLEAN["age"].mean()])


def test_a_wrong_response_leaves_its_covariate_in_the_mean():
    wrong = DATA["pressure"] + 500 * (DATA["age"] == 54)
    assert held(FORMULA, DATA.assign(pressure=wrong)) == pytest.approx([CLEAN["age"].mean()])


def test_two_values_and_a_code_are_two_levels():
    age = np.where(DATA["age"] == 999, 999, DATA["age"] > 52)
    assert held(FORMULA, DATA.assign(age=age), guard=False, leverage=np.where(age == 999, 1e-6, 1)) == [0, 1]
