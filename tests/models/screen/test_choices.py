"""The user decides what the screen may set aside."""

import json

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest

import robabc_jax as rabc
from robabc_jax.cli.main import main
from tests.batch_inputs import ESS, LINE, lines

FORMULA = "y ~ x + (1 | g)"


def spoiled(family="gaussian"):
    """Rows 3 and 50 are gross, and group 5 is wild."""
    random, group = np.random.default_rng(0), np.arange(96) // 6
    x = random.normal(size=96)
    mean, gross = x + random.normal(size=16)[group] + 14 * (group == 5), np.isin(np.arange(96), [3, 50])
    y = random.normal(mean) + 40 * gross
    if family == "poisson":
        y = random.poisson(6 * np.exp(0.3 * mean)) + 400 * gross
    return pd.DataFrame({"x": x, "g": group, "y": y})


def sure(set_aside):
    groups = [
        level for group, level in set_aside.groups if set_aside.group_probabilities[group][level] > 0.99
    ]
    return [each for each in set_aside.positions if set_aside.row_probabilities[each] > 0.99], groups


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize(
    ("options", "rows", "groups"),
    [
        ({}, [3, 50], ["5"]),
        ({"guard": "gross"}, [3, 50], ["5"]),
        ({"guard": "rows"}, [3, 50], []),
        ({"keep": [50]}, [3], ["5"]),
        ({"keep_groups": {"g": [5]}}, [3, 50], []),
    ],
)
def test_what_the_user_keeps_is_not_set_aside(family, options, rows, groups):
    set_aside = rabc.from_formula(FORMULA, spoiled(family), family=family, **options).reporter.set_aside
    assert (sorted(set_aside.positions), [level for _, level in set_aside.groups]) == (rows, groups)


def test_gross_leaves_in_what_is_in_doubt():
    formula, data = "Reaction ~ Days + (Days | Subject)", rabc.dataset("sleepstudy")
    every, gross = (
        rabc.from_formula(formula, data, guard=each).reporter.set_aside for each in (True, "gross")
    )
    assert sorted(gross.positions) == sorted(sure(every)[0]) != sorted(every.positions)
    assert dict(gross.shares)["rows"] == pytest.approx(len(gross.rows) / 180, rel=0.01)


def test_keeping_every_row_is_the_fit_without_the_screen():
    data = spoiled()
    kept, plain = (
        rabc.estimate(rabc.from_formula("y ~ x", data, **each))
        for each in ({"keep": data.index}, {"guard": False})
    )
    np.testing.assert_allclose(kept.theta, plain.theta, rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"keep": [96]}, "keep names 96"),
        ({"keep": np.arange(96) == 3}, "not True and False"),
        ({"keep_groups": {"h": [1]}}, "keep_groups names 'h', but the model has g"),
        ({"keep_groups": {"g": [16]}}, "keep_groups names 16"),
        ({"keep_groups": [5]}, "must be a dict"),
    ],
)
def test_a_name_that_matches_nothing_is_refused(options, message):
    with pytest.raises(rabc.InputError, match=message):
        rabc.from_formula(FORMULA, spoiled(), **options)


def test_the_flags_name_lines_as_results_do(tmp_path, capsys):
    spoiled().to_csv(path := tmp_path / "data.csv", index=False)
    flags = ["--keep", "52", "--keep-groups", "g=5", "--guard", "gross", "--json"]
    assert main(["estimate", str(path), FORMULA, *flags]) == 0
    found = json.loads(capsys.readouterr().out)
    assert (found["guarded_rows"], found["guarded_groups"]) == (["5"], [])


def test_a_batch_keeps_a_row_in_the_fit_that_has_it():
    data = lines("ab")
    data.loc[[3, 20], "y"] += 30
    fits = rabc.batch(LINE, data, by="group", keep=[20], ess=ESS)
    assert [fits[label].estimate.guarded_rows for label in "ab"] == [("3",), ()]


def regression(x, y):
    beta = numpyro.sample("beta", dist.Normal(0, 100).expand([2]))
    numpyro.sample("y", dist.Normal(beta[0] + beta[1] * x, numpyro.sample("sd", dist.HalfNormal(20))), obs=y)


def test_a_numpyro_model_counts_the_rows_to_keep_from_one():
    data = spoiled().query("g != 5")
    model = rabc.from_numpyro(
        rabc.RobustABC(regression, keep=[4]), data["x"].to_numpy(), data["y"].to_numpy()
    )
    assert model.reporter.set_aside.rows == ("45",)


def test_a_count_model_with_groups_records_what_the_screen_may_do():
    model = rabc.from_formula(
        "incidence / size ~ factor(period) + (1 | herd)",
        rabc.dataset("cbpp"),
        family="binomial",
        guard="rows",
        keep=[3],
    )
    assert (model.specification.options["guard"], model.specification.options["keep"]) == ("rows", ("3",))
