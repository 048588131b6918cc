"""How censored and ordinal responses and extra zeros are written, and what is refused."""

import re

import numpy as np
import pandas as pd
import pytest

import robabc_jax as rabc
from robabc_jax.formula.designs import build_design

X = np.linspace(-1, 1, 8)
WORDS = ["low", "high", "mid", "low", "mid", "high", "high", "low"]
CELLS = ["<0.5", "1.25", "> 9", "2", "≤1", "3.5", ">=9", "0.75"]
VALUES, SIDES = [0.5, 1.25, 9, 2, 1, 3.5, 9, 0.75], [-1, 0, 1, 0, -1, 0, 1, 0]
STATUS = np.array(["left", "none", "Right"])[np.add(SIDES, 1)]


@pytest.mark.parametrize(
    ("left", "y", "values", "sides"),
    [
        ("censored(y)", CELLS, VALUES, SIDES),
        ("censored(log(y))", CELLS, np.log(VALUES), SIDES),
        ("censored(1 / y)", CELLS, np.reciprocal(VALUES), np.negative(SIDES)),
        ("censored(y)", [each.replace(".", ",") for each in CELLS], VALUES, SIDES),
        ("censored(y)", ["<0.5", 1.25, "> 9", 2, "≤1", 3.5, ">=9", 0.75], VALUES, SIDES),
        ("censored(log(y), s)", VALUES, np.log(VALUES), SIDES),
        ("censored(y, status = s)", VALUES, VALUES, SIDES),
        ('censored(y, ifelse(y >= 9, "right", "none"))', VALUES, VALUES, np.maximum(SIDES, 0)),
    ],
)
def test_a_status_or_the_cells_say_what_is_censored(left, y, values, sides):
    design = build_design(f"{left} ~ x", {"y": y, "x": X, "s": STATUS})
    np.testing.assert_allclose(design.response, values)
    np.testing.assert_array_equal(design.censoring, sides)


def test_a_limit_takes_the_decimal_mark_of_its_file(tmp_path):
    (path := tmp_path / "lab.csv").write_text("y;x\n<1,250;0,1\n3;0,5\n4;0,2\n>1.000;0,9\n7;0,4\nNA;0,3\n")
    assert build_design("censored(y) ~ x", path).response.tolist() == [1.25, 3, 4, 1000, 7]
    with pytest.raises(rabc.InputError, match="do not settle whether that mark is a decimal mark"):
        build_design("censored(y) ~ 1", {"y": ["<1,250", "3", "4", "7"]})


@pytest.mark.parametrize(
    ("left", "y", "names"),
    [
        ('factor(y, levels = c("low", "mid", "high"))', WORDS, "low mid high"),
        ("y", pd.Categorical(WORDS, ["low", "mid", "high"], ordered=True), "low mid high"),
        ("y", [2, 10, 3, 2, 3, 10, 10, 2], "2 3 10"),
        ("y", pd.Categorical(["2", "10", "3", "2", "3", "10", "10", "2"]), "2 3 10"),
    ],
)
def test_ordinal_levels_go_in_the_order_that_was_given(left, y, names):
    design = build_design(f"{left} ~ x", pd.DataFrame({"y": y, "x": X}), family="ordinal")
    low, middle, high = names.split()
    assert design.response.tolist() == [1, 3, 2, 1, 2, 3, 3, 1]
    assert list(design.parameters) == ["x", f"threshold({low}|{middle})", f"threshold({middle}|{high})"]


ZEROS, SHARES = [0, *VALUES[1:]], np.divide(VALUES, 10)


@pytest.mark.parametrize(
    ("left", "y", "options", "message"),
    [
        (
            "y",
            ZEROS,
            {"family": "gamma"},
            'is 0 in 1 of 8 rows (the first is row 0, with 0). If those are true zeros, add zero="~ 1"',
        ),
        ("y", X, {"family": "gamma"}, "is negative in 4 of 8 rows"),
        ("y", VALUES, {"family": "beta"}, "divide a percentage by 100"),
        ("y", [1, *SHARES[1:]], {"family": "beta"}, "it is 1 in 1 of 8 rows"),
        ("y", [0, *SHARES[1:]], {"family": "beta"}, 'Add zero="~ 1"'),
        ("y", [0, 1] * 4, {"family": "beta_binomial"}, "With one trial in each row"),
        ("y", np.exp(X), {"family": "gamma"}, "fits most rows exactly"),
        (
            "y",
            VALUES,
            {"family": "weibull"},
            "ordinal, not 'weibull'. For any other law, write the model in NumPyro",
        ),
        (
            "y",
            WORDS,
            {"family": "ordinal"},
            "their order is not known. List them from lowest to highest, as in factor(y, levels",
        ),
        ("y", pd.Categorical(WORDS), {"family": "ordinal"}, "their order is not known"),
        ("factor(y)", WORDS, {"family": "ordinal"}, "their order is not known"),
        ("y | cens(s)", VALUES, {}, "Write censored(y, status)"),
        ("y", CELLS, {}, "write censored(y)"),
        ("log(censored(y))", CELLS, {}, "censored(log(y))"),
        ("censored(y, s)", CELLS, {}, "leave the status out"),
        ("censored(y, x > 0)", VALUES, {}, "Say what those mean"),
        ("censored(y)", ["<LOD", *CELLS[1:]], {}, "holds '<LOD' (row 0)"),
        ("censored(y)", ["<1"] * 7 + ["2"], {}, "at least two different values that are not censored"),
        ("censored(y)", CELLS, {"family": "gamma"}, "censored() is for the Gaussian family"),
        ("censored(y)", CELLS, {"sigma": "~ x"}, "sigma does not apply to a censored response"),
        ("y", ZEROS, {"zero": "~ 1"}, "zero does not apply to the Gaussian family"),
        ("y", VALUES, {"family": "gamma", "zero": "~ 1"}, "has no zeros"),
        ("y", ZEROS, {"family": "gamma", "zero": "~ (1 | s)"}, "no random terms"),
        ("y", ZEROS, {"family": "gamma", "zero": "~ y"}, "cannot depend on the response"),
        ("y", [0, 1] * 4, {"family": "binomial", "zero": "~ 1"}, "looks like any failure"),
    ],
)
def test_what_cannot_be_fitted_is_refused_with_a_remedy(left, y, options, message):
    with pytest.raises(rabc.InputError, match=re.escape(message)):
        rabc.from_formula(f"{left} ~ x", pd.DataFrame({"y": y, "x": X, "s": STATUS}), **options)


def test_the_columns_of_zero_lose_their_missing_rows_and_are_needed_for_new_ones():
    data = pd.DataFrame({"y": ZEROS, "x": X, "w": [1, 2, None, 4, 5, 3, 2, 8]})
    design = build_design("y ~ x", data, family="gamma", zero="~ scale(w)")
    assert len(design.response) == 7 and list(design.parameters)[2:4] == ["zero(Intercept)", "zero(scale(w))"]
    np.testing.assert_allclose(design.encoder(data.iloc[:2]).zero.columns, design.zero.columns[:2])
    with pytest.raises(rabc.InputError, match="no column 'w'"):
        design.encoder({"x": [0.0]})
