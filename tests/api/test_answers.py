"""Verdicts, weights, random effects and predictions."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import robabc_jax as rabc
from robabc_jax.formula.designs import build_design
from tests.oracles import covariance_slopes
from tests.support import CLASSICAL, ERGO, ESTIMATES

DATA = rabc.dataset("ergoStool")


def simulated(seed):
    rng = np.random.default_rng(seed)
    return DATA.assign(effort=10 + 1.4 * rng.normal(size=10)[DATA["Subject"]] + rng.normal(size=36))


def test_the_verdict_is_quiet_on_clean_data():
    real, *others = (
        rabc.compare(rabc.from_formula(ERGO, data)) for data in (DATA, *map(simulated, range(6)))
    )
    # One false alarm in twenty would give two among these in 3 % of such trials.
    assert not real.outliers_matter and sum(each.outliers_matter for each in others) <= 1
    for each in (real, *others):
        assert each.verdict.startswith("Outliers do not drive") != each.outliers_matter


@pytest.mark.parametrize("size", [15, 1e9])
def test_the_verdict_fires_on_contaminated_data_and_names_the_cause(size):
    row = rabc.compare(rabc.from_formula(ERGO, DATA.assign(effort=DATA["effort"] + size * (DATA.index == 5))))
    assert row.outliers_matter
    assert row.rows[0] == "5"
    group = rabc.compare(
        rabc.from_formula(ERGO, DATA.assign(effort=DATA["effort"] + size * (DATA["Subject"] == 2)))
    )
    assert group.outliers_matter
    assert group.groups[0] == ("Subject", "2")
    assert "Subject 2" in group.verdict


@pytest.mark.slow_cases("Penicillin")
@pytest.mark.parametrize("name", ["sleepstudy", "Penicillin"])
def test_without_clipping_random_effects_are_the_blups(name):
    formula, data = ESTIMATES[name]["formula"], rabc.dataset(name)
    found, design = rabc.estimate(rabc.from_formula(formula, data, **CLASSICAL)), build_design(formula, data)
    size, term = design.fixed.shape[1], design.random[0]
    covariance = np.tensordot(found.theta[size:], covariance_slopes(design), 1)
    weighted = np.linalg.solve(covariance, design.response - design.fixed @ found.theta[:size])
    own = found.theta[[[2, 4], [4, 3]],] if name == "sleepstudy" else found.theta[[[1]],]
    expected = pd.DataFrame(term.columns * weighted[:, None]).groupby(term.index).sum().to_numpy() @ own
    np.testing.assert_allclose(found.random_effects(term.group).loc[list(term.levels)], expected, atol=1e-7)
    assert np.all(found.row_weights == 1)


def test_a_gross_row_does_not_move_its_group_but_a_shifted_group_is_predicted_where_it_lies():
    clean = rabc.estimate(rabc.from_formula(ERGO, DATA)).random_effects()["Intercept"]
    shifted = DATA["effort"] + 1e6 * (DATA.index == 13) + 500 * (DATA["Subject"] == 1)
    found = rabc.estimate(rabc.from_formula(ERGO, DATA.assign(effort=shifted)))
    change = found.random_effects()["Intercept"] - clean
    assert change["1"] == pytest.approx(500, abs=1)
    assert change.drop("1").abs().max() < 1
    assert found.weights().query("outlier").index.tolist() == ["13"]
    assert found.weights("Subject").query("outlier").index.tolist() == ["1"]


def test_predictions_match_the_conditional_normal_for_seen_and_unseen_groups():
    posterior = rabc.fit(ERGO, DATA, **CLASSICAL)
    predicted = posterior.predict({"Type": ["T2", "T2"], "Subject": [1, 99]}, draws=4000)
    first, second, third, fourth, between, within = (draws.ravel() for draws in posterior.draws.values())
    shrinkage = between / (between + within / 4)
    effect = shrinkage * (DATA.query("Subject == 1")["effort"].mean() - first - (second + third + fourth) / 4)
    mixtures = [(first + second + effect, between * (1 - shrinkage)), (first + second, between)]
    for (_, row), (mean, variance) in zip(predicted.iterrows(), mixtures, strict=True):
        for prefix, spread in (("mean_", variance), ("", variance + within)):
            for column, level in (("lower", 0.025), ("upper", 0.975)):
                share = stats.norm.cdf(row[prefix + column], mean, np.sqrt(spread)).mean()
                assert share == pytest.approx(level, abs=4 * np.sqrt(2 * 0.025 * 0.975 / 4000))


def test_a_loaded_posterior_predicts_once_it_is_given_its_model(tmp_path):
    posterior = rabc.fit(ERGO, DATA)
    posterior.save(tmp_path / "fit.nc")
    loaded = rabc.load(tmp_path / "fit.nc")
    with pytest.raises(rabc.InputError, match="pass model="):
        loaded.predict()
    pd.testing.assert_frame_equal(
        loaded.predict(model=posterior.model, draws=50), posterior.predict(draws=50)
    )
    assert len(posterior.plot("predictive").axes) == len(
        loaded.plot("predictive", model=posterior.model).axes
    )
    loaded.predict(model=rabc.from_formula(ERGO.replace(" ", ""), DATA), draws=2)
    for model, cause in [
        (rabc.from_formula("effort ~ Type", DATA), r"no parameter var\(Intercept"),
        (rabc.from_formula(ERGO.replace("effort", "log(effort)"), DATA), "its formula is"),
        (rabc.from_formula(ERGO, DATA[4:]), "32 observations, not 36"),
        (DATA, "must be a Model"),
    ]:
        with pytest.raises(rabc.InputError, match=cause):
            loaded.predict(model=model)


@pytest.mark.filterwarnings("error::robabc_jax.base.errors.RobustABCWarning")
def test_a_prediction_warns_of_a_misspelt_group_but_not_of_one_left_out():
    posterior = rabc.fit(ERGO, DATA)
    with pytest.warns(rabc.RobustABCWarning, match="did not see the 'Subject' of row 1"):
        posterior.predict({"Type": "T1", "Subject": [1, 99]}, draws=2)
    with pytest.warns(rabc.RobustABCWarning, match="have 'subject' but no column 'Subject'"):
        posterior.predict({"Type": "T1", "subject": [1]}, draws=2)
    posterior.predict({"Type": ["T1"]}, draws=2)
    posterior.predict(draws=2)


def test_estimates_whose_rows_are_judged_differently_still_stack():
    x = np.append(np.linspace(-1, 1, 19), 50)
    found = [
        rabc.estimate(rabc.from_formula("y ~ x", {"x": own, "y": own + np.sin(np.arange(20))}, leverage=True))
        for own in (x, x[::-1])
    ]
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *found)
    assert stacked.row_weights.argmin(1).tolist() == [19, 0]
