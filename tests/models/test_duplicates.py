"""Rows that were entered twice are named, and rows that are equal by chance are not."""

import numpy as np
import pandas as pd
import pytest

import robabc_jax as rabc
from robabc_jax.formula.designs import build_design
from robabc_jax.models.designs.duplicates import duplicate_warnings
from tests.support import ERGO


def warned(formula, data, **options):
    return " ".join(map(str, duplicate_warnings(build_design(formula, data, **options))))


def table(seed, rows=120):
    random = np.random.default_rng(seed)
    x, noise, cell = random.normal(size=rows), random.normal(size=rows), np.arange(rows) // 4
    heaped = 70 + 9 * noise
    return pd.DataFrame(
        {
            "x": x,
            "cell": cell,
            "arm": cell % 2,
            "fine": x + noise,
            "rounded": np.round(cell % 2 + noise),
            "heaped": np.where(random.random(rows) < 0.8, 5 * np.round(heaped / 5), np.round(heaped, 1)),
            "calibrated": np.round(20 * cell + 0.5 * noise),
            "floored": np.maximum(noise, 0),
            "count": random.poisson(np.exp(random.normal(size=rows)[cell])),
            "event": 1 * (x + noise > 0),
            "separated": 1 * (cell >= 15),
        }
    )


NATURAL = [
    ("fine ~ x + (1 | cell)", "gaussian"),
    ("rounded ~ arm + (1 | cell)", "gaussian"),
    ("heaped ~ arm", "gaussian"),
    ("log(heaped) ~ 1", "gaussian"),
    ("calibrated ~ cell", "gaussian"),
    ("floored ~ factor(cell)", "gaussian"),
    ("count ~ arm + (1 | cell)", "poisson"),
    ("event ~ x", "binomial"),
    ("event ~ arm + (1 | cell)", "binomial"),
]


@pytest.mark.parametrize(("formula", "family"), NATURAL)
def test_equal_rows_are_named_only_if_they_were_copied(formula, family):
    for data in map(table, range(10)):
        assert not warned(formula, data, family=family)
        assert "Every row appears 4 times" in warned(formula, pd.concat([data] * 4), family=family)


def test_outcomes_that_the_model_predicts_are_no_copies():
    assert not warned("separated ~ cell", table(0), family="binomial")


def test_a_part_of_the_rows_entered_again_is_counted():
    data = table(0)
    twice = pd.concat([data, data[10:50]], ignore_index=True)
    assert "40 of the 160 rows repeat another: rows 10 and 120," in warned("fine ~ x", twice)


def test_duplicates_come_before_the_outliers_that_they_fake():
    data = rabc.dataset("ergoStool")
    data.loc[3, "effort"] = 90
    found = rabc.estimate(rabc.from_formula(ERGO, pd.concat([data] * 4, ignore_index=True)))
    assert "Every row appears 4 times: rows 0 and 36," in found.warnings[0] and found.guarded_rows
    sample = rabc.location_scale(np.repeat(table(0)["fine"].to_numpy()[:30], 2))
    assert "Every row appears 2 times" in rabc.estimate(sample).warnings[0]
