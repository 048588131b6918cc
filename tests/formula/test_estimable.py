"""Empty cells and nested factors. The data are synthetic."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import robabc_jax as rabc
from robabc_jax.base.errors import InputError
from robabc_jax.formula.designs import build_design, compile_formula

EMPTY_CELL = Path(__file__).parents[1] / "cases" / "empty_cell.csv"
FORMULA = "y ~ drug * time + (1 | id)"
LME4 = {
    "Intercept": 19.659375,
    "drug[T.b]": 3.925,
    "time[T.t2]": 0.236875,
    "time[T.t3]": 0.33625,
    "drug[T.b]:time[T.t2]": -1.87375,
}


def least_squares(design):
    return np.linalg.lstsq(design.fixed, design.response)[0]


def test_an_empty_cell_is_named_and_loses_the_column_that_lme4_drops():
    design = build_design(FORMULA, EMPTY_CELL)
    # Every subject has the same cells, so lme4's estimates are least squares.
    assert dict(zip(design.fixed_names, least_squares(design), strict=True)) == pytest.approx(LME4)
    assert design.fixed_terms["drug:time"] == ("drug[T.b]:time[T.t2]",)
    assert "1 empty cell: (drug = 'b', time = 't1')" in design.notes[0]
    assert "fitted without drug[T.b]:time[T.t3]" in design.notes[1]


def test_priors_by_name_reach_the_columns_that_remain():
    model = rabc.from_formula(FORMULA, EMPTY_CELL, prior_fixed={"drug[T.b]:time[T.t2]": "Normal(1, 2)"})
    assert model.specification.priors["drug[T.b]:time[T.t2]"] == "Normal(1, 2)"
    with pytest.raises(InputError, match=r"time\[T.t3\]"):
        rabc.from_formula(FORMULA, EMPTY_CELL, prior_fixed={"drug[T.b]:time[T.t3]": "Normal(1, 2)"})


@pytest.mark.parametrize("terms", ["a * b", "a:b", "0 + a:b", "b / a", "a %in% b"])
@pytest.mark.parametrize("empty", [("p", "u"), ("q", "u"), ("p", "v"), ("r", "v")])
def test_every_other_cell_is_predicted_by_its_mean(frame, terms, empty):
    data = frame[(frame.a != empty[0]) | (frame.b != empty[1])]
    design, encoder = compile_formula(f"y ~ {terms}", data)
    means = data.groupby(["a", "b"], as_index=False).y.mean()
    assert design.fixed.shape[1] == 5
    np.testing.assert_allclose(encoder(means).fixed @ least_squares(design), means.y)
    with pytest.raises(InputError, match=rf"row 1 .* not estimable.*a = '{empty[0]}'"):
        encoder({"a": ["r", empty[0]], "b": ["u", empty[1]]})


def test_an_interaction_without_any_column_is_left_out(frame):
    design = build_design("y ~ site * I(g > 9)", frame)
    assert list(design.fixed_terms) == ["Intercept", "site", "I(g > 9)"]
    assert "(site = 'south', I(g > 9) = 'True')" in design.notes[0]


@pytest.mark.parametrize("terms", ["site + factor(g)", "site / factor(g)"])
def test_nested_factors_predict_only_within_the_nesting(frame, terms):
    design, encoder = compile_formula(f"y ~ {terms}", frame)
    assert design.fixed.shape[1] == 4
    fitted = encoder(frame).fixed @ least_squares(design)
    np.testing.assert_allclose(fitted, frame.groupby("g").y.transform("mean"))
    with pytest.raises(InputError, match=r"row 1 .* not estimable"):
        encoder({"site": "north", "g": [9, 2]})


@pytest.mark.parametrize(("level", "unit"), [(0, 1), (5, 1), (5, 1e-9), (1e6, 1)])
def test_a_level_without_a_slope_is_predicted_only_where_it_was_seen(frame, level, unit):
    data = frame.assign(dose=(frame.z.where(frame.a != "r", 0) + level) * unit)
    design, encoder = compile_formula("y ~ a * dose", data)
    assert design.fixed_terms["a:dose"] == ("a[T.q]:dose",)
    assert len(encoder({"a": ["r", "q"], "dose": [level * unit, (level + 50) * unit]}).rows) == 2
    with pytest.raises(InputError, match=r"not estimable.*a\[T.r\]:dose"):
        encoder({"a": "r", "dose": (level + 0.1) * unit})


def test_empty_cells_do_not_count_towards_the_limit_of_columns():
    rows = np.arange(300)
    data = pd.DataFrame({"y": np.sin(rows), "site": rows // 15, "plot": rows // 3})
    design = build_design("y ~ factor(site) / factor(plot)", data)
    assert design.fixed.shape[1] == 100
    assert "1,900 empty cells" in design.notes[0]


def test_a_random_term_has_no_effect_for_an_empty_cell():
    (term,) = build_design("y ~ (0 + drug:time | id)", pd.concat([pd.read_csv(EMPTY_CELL)] * 2)).random
    assert len(term.names) == 5
    assert "drug[b]:time[t1]" not in term.names
