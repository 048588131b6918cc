"""A term tested in all the fits of a batch, and the prior that its responses share."""

import json
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import robabc_jax as rabc
from robabc_jax.cli.main import main
from robabc_jax.models.priors.moderated import Moderated, learn
from tests.support import STANDARD_ERRORS

ARMS, GENES = np.repeat(["a", "b", "c"], 4), [f"g{i}" for i in range(12)]
UNCLIPPED = {"c1": np.inf, "c2": np.inf}


def genes():
    y = np.random.default_rng(0).normal(size=(12, 12)) + np.outer(ARMS == "c", [30, 8, 4] + [0] * 9)
    return pd.DataFrame(y, columns=GENES).assign(arm=ARMS, g_flat=1.0)


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    out = tmp_path_factory.mktemp("genes") / "out"
    with pytest.warns(rabc.RobustABCWarning, match="1 of 13 fits failed"):
        return rabc.batch("~ arm", genes(), responses="g*", out=out, draws=False, **UNCLIPPED), out


def test_a_term_has_the_p_value_of_the_analysis_of_variance_far_below_one_in_the_draws(stored):
    with pytest.warns(rabc.RobustABCWarning, match="1 of 13 fits have no test of arm"):
        table, loaded = stored[0].test("arm"), rabc.Batch.load(stored[1]).test("arm")
    pd.testing.assert_frame_equal(table, loaded)
    expected = stats.f_oneway(*genes()[GENES].to_numpy().reshape(3, 4, -1))
    # The draws' variance and its degrees of freedom each have a relative error of √(2 / ESS).
    error = STANDARD_ERRORS * (2 / 1000) ** 0.5
    low, high = (
        stats.f.sf(expected.statistic * (1 + side * error), 2, 9 * (1 + side * error)) for side in (1, -1)
    )
    assert ((low < table["fbst"][GENES]) & (table["fbst"][GENES] < high)).all() and high[0] < 1e-6
    np.testing.assert_allclose(table["q_value"][GENES], stats.false_discovery_control(table["fbst"][GENES]))
    assert table.loc["g0", "coefficient"] == "arm[T.c]" and table.loc["g_flat"].isna().sum() == 3


@pytest.mark.parametrize(
    ("term", "words"),
    [("arms", "They have .*arm"), (["arm"], "one term"), ("var(residual)", "without draws")],
)
def test_what_cannot_be_tested_is_refused(stored, term, words):
    with pytest.raises(rabc.InputError, match=words):
        stored[0].test(term)


def test_fits_of_an_earlier_release_are_tested_from_their_draws():
    fits = rabc.batch("~ arm", genes(), responses=GENES[:4], **UNCLIPPED)
    earlier = rabc.Batch({name: replace(each, terms={}, tests={}) for name, each in fits._outcomes.items()})
    for term in ("arm", "arm[T.b]"):
        pd.testing.assert_frame_equal(earlier.test(term), fits.test(term))
    with pytest.raises(rabc.InputError, match="stored without draws"):
        rabc.Batch.load(Path(__file__).parent / "batch_v2_formula").test("x")


def test_the_command_tests_and_draws_a_stored_folder(stored, tmp_path, capsys):
    out, figure = str(stored[1]), tmp_path / "volcano.svg"
    assert main(["show", out, "--test", "arm[T.c]", "--plot", str(figure)]) == 0
    with pytest.warns(rabc.RobustABCWarning):
        found = (stored[0].test("arm[T.c]")["q_value"] <= 0.05).sum()
    assert f"{found} of 12 fits have a q-value of at most 0.05" in capsys.readouterr().out
    assert f"q ≤ 0.05 ({found})" in figure.read_text()
    assert main(["show", out, "--test", "arm", "--json"]) == 0
    rows = json.loads(capsys.readouterr().out)["test"]["fits"]
    assert [row["fit"] for row in rows] == [*GENES, "g_flat"] and rows[-1]["q_value"] is None
    for more, words in ((["--test", "nothing"], "No fit has"), (["--plot", str(figure)], "goes with --test")):
        assert main(["show", out, *more]) != 0 and words in capsys.readouterr().err


def test_warnings_are_counted_by_kind():
    data = genes()[["arm", *GENES[3:6]]]
    data.loc[0, ["g3", "g4"]] = np.nan
    text = " ".join(str(rabc.batch("~ arm", data, responses="g*", **UNCLIPPED)).split())
    assert "In 2 fits, rows or columns were dropped, or look wrong: g3 and g4." in text


def test_the_prior_of_the_variances_is_recovered_and_absurd_responses_do_not_bend_it():
    random, count, errors = np.random.default_rng(0), 1000, []
    for number in range(12):
        variances = np.array(Moderated(8.0, 0.2, 3.0).sample(jax.random.key(number), (count,)), float)
        estimates = variances * random.chisquare(6, count) / 6
        prior = learn(estimates, np.full(count, 6.0))
        errors.append(np.log([prior.freedom / 8, prior.share / 0.2, prior.scale / 3]))
    assert (np.abs(np.mean(errors, 0)) < STANDARD_ERRORS * stats.sem(errors)).all()
    bent = learn(np.append(estimates, [1e-20] * 10 + [1e20] * 10), np.full(count + 20, 6.0))
    moved = np.log([bent.freedom / prior.freedom, bent.scale / prior.scale])
    assert (np.abs(moved) < STANDARD_ERRORS * np.std(errors, 0)[::2]).all()


def test_a_moderated_fit_has_the_posterior_under_the_prior_that_it_names(tmp_path):
    data = genes()[["arm", *GENES]]
    fits = rabc.batch("~ arm", data, responses="g*", moderate=True, out=tmp_path, **UNCLIPPED)
    named = {each: fits[each].priors["var(residual)"] for each in GENES}
    assert len(set(named.values())) == 1
    prior, grid = Moderated(*json.loads(f"[{named['g5'][10:-1]}]")), np.geomspace(1e-2, 1e2, 4000)
    squares = (data["g5"] - data.groupby("arm")["g5"].transform("mean")).pow(2).sum()
    mass = np.exp(prior.log_prob(grid)) * grid**-4.5 * np.exp(-squares / grid / 2)
    below = integrate.cumulative_trapezoid(mass, grid, initial=0)
    row = fits["g5"].summary().loc["var(residual)"]
    for level, name in ((0.025, "q2.5"), (0.5, "median"), (0.975, "q97.5")):
        error = (level * (1 - level) / row["ess"]) ** 0.5
        assert np.interp(row[name], grid, below / below[-1]) == pytest.approx(
            level, abs=STANDARD_ERRORS * error
        )
    with pytest.raises(rabc.InputError, match="differs in moderate"):
        rabc.batch("~ arm", data, responses="g*", out=tmp_path, **UNCLIPPED)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"responses": "g1*"}, "at least 10 responses"),
        ({"family": "poisson"}, "family='poisson'"),
        ({"sigma": "~ arm"}, "sigma='~ arm'"),
        ({"prior_variance": "HalfCauchy(1)"}, "may name only the others"),
    ],
)
def test_what_cannot_be_moderated_is_refused(options, words):
    with pytest.raises(rabc.InputError, match=words):
        rabc.batch("~ arm", genes(), moderate=True, **{"responses": "g*"} | options)
