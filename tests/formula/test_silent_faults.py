"""Faults that would give a plausible wrong answer if nothing were said."""

import numpy as np
import pandas as pd
import pytest

from robabc_jax.base.errors import InputError
from robabc_jax.formula.designs import build_design
from robabc_jax.tables.table import read_table


def with_x(cells):
    return "y,x\n" + "".join(f"{i * i},{cell}\n" for i, cell in enumerate(cells))


@pytest.mark.parametrize("gap", ["", "NA", "n/a", ".", "NaN", "#N/A", " - "])
def test_a_gap_leaves_a_column_numeric_and_is_counted(save, gap):
    design = build_design("y ~ x", save(with_x([1.5, gap, 2, 7])))
    assert design.fixed[:, 1].tolist() == [1.5, 2, 7]
    (note,) = design.notes
    assert note.startswith("Dropped 1 of 4 rows with missing values (1 in 'x'): line 3.")
    assert note.endswith(f"{gap.strip()!r} was read as a missing value." if gap else "line 3.")


@pytest.mark.parametrize("cell", ["<0.5", "#DIV/0!", "12 kg", "None", "1O"])
def test_a_stray_cell_is_refused_until_the_user_says_what_it_is(save, cell):
    path = save(with_x([1, cell, 2, 1, 2]))
    with pytest.raises(InputError, match=r"\(line 3\).*--missing.*factor\(x\)"):
        build_design("y ~ x", path)
    assert build_design("y ~ x", read_table(path, missing=cell)).fixed[:, 1].tolist() == [1, 2, 1, 2]
    assert build_design("y ~ factor(x)", path).fixed_names[-1] == f"factor(x)[T.{cell}]"


@pytest.mark.parametrize("cells", [["<0.5"] * 4 + [1], ["5%", "10%"] * 3, ["$3", "$4.50"] * 3])
def test_decorated_numbers_do_not_become_levels(save, cells):
    with pytest.raises(InputError, match="used as numbers"):
        build_design("y ~ x", save(with_x(cells)))


def test_a_missing_value_code_matches_however_the_number_is_written(save):
    table = read_table(save(with_x([1, "-999.0", 2, 4])), missing=[-999])
    assert build_design("y ~ x", table).rows.tolist() == [2, 4, 5]


def test_levels_called_na_and_none_survive(save):
    path = save(with_x(["EU", "NA", "None"] * 2))
    design = build_design("y ~ x", path)
    assert design.fixed_names == ("Intercept", "x[T.NA]", "x[T.None]")
    assert "'NA' was kept as a level" in design.notes[0]
    assert build_design("y ~ x", read_table(path, missing="NA")).fixed_names == ("Intercept", "x[T.None]")


def test_ids_that_spell_the_same_number_stay_apart(save):
    design = build_design("y ~ (1 | x)", save(with_x(["10", "1", "01", "2"] * 2)))
    assert design.random[0].levels == ("01", "1", "2", "10")
    assert "('01', '1')" in design.notes[0]


def test_look_alike_levels_are_named(save):
    design = build_design("y ~ x", save(with_x(["T1", "t1", "T1 ", "T2"] * 2)))
    assert design.fixed_names == ("Intercept", "x[T.t1]", "x[T.T2]")
    assert "'T1 ' and 'T1'" in design.notes[0]
    assert "('T1', 't1')" in design.notes[1]


def test_columns_outside_the_formula_drop_nothing(save):
    design = build_design("y ~ x", save("y,x,junk,junk\n1,1,,a\n3,2,NA,b\n2,3,<1,\n"))
    assert (len(design.response), design.notes) == (3, ())


def test_a_level_lost_with_its_rows_is_named():
    design = build_design("y ~ x", {"y": [1, 2, 4, None], "x": ["a", "b", "b", "c"]})
    assert "left out: 'c'" in design.notes[-1]


@pytest.mark.parametrize("value", [0, -2])
@pytest.mark.parametrize("formula", ["y ~ log(x)", "log(x) ~ y", "y ~ offset(log(x))"])
def test_a_log_outside_its_domain_names_the_line(save, formula, value):
    with pytest.raises(InputError, match=rf"log\(x\) is not finite in line 3 .*x is {value}"):
        build_design(formula, save(with_x([1, value, 2, 3])))


def test_a_comparison_does_not_hide_an_undefined_value(frame):
    with pytest.raises(InputError, match="undefined"):
        build_design("y ~ I(log(x) > 0)", frame)


@pytest.mark.parametrize(
    ("cells", "note"),
    [(["2024-01-02", "2024-01-03"] * 2, "taken as categorical"), (["01", "02"] * 2, "taken as numbers")],
)
def test_a_doubtful_type_is_noted(save, cells, note):
    assert note in build_design("y ~ x", save(with_x(cells))).notes[0]


def test_dates_are_not_silently_numbers_or_levels(frame):
    with pytest.raises(InputError, match="Convert dates"):
        build_design("y ~ day", frame.assign(day=pd.date_range("2024", periods=24)))


def test_strings_in_a_frame_are_codes_if_whole_and_numbers_otherwise():
    data = {"y": [1, 2, 4, 3], "code": ["1", "2"] * 2, "size": ["1.5", "n/a", "2", "3"]}
    assert build_design("y ~ code", data).fixed_names[1] == "code[T.2]"
    assert build_design("y ~ size", data).fixed[:, 1].tolist() == [1.5, 2, 3]


def test_a_level_with_a_stray_full_stop_is_noted(save):
    design = build_design("y ~ x", save(with_x(["ctl", "ctl.", "A+", "A-"] * 2)))
    assert "kept apart: ('ctl', 'ctl.')." in design.notes[0]


@pytest.mark.parametrize("word", ["K", "control", "4+"])
def test_a_word_that_repeats_like_the_numbers_makes_a_factor(save, word):
    path = save(with_x([word, 1, 2, 3] * 5 + ["NA"]))
    design = build_design("y ~ x", path)
    assert design.fixed_names == ("Intercept", "x[T.2]", "x[T.3]", f"x[T.{word}]")
    assert design.fixed[:, 3].tolist() == [1, 0, 0, 0] * 5
    assert f"holds {word!r} among numbers and is taken as categorical" in design.notes[-1]
    with pytest.raises(InputError, match=r"used as numbers.*--missing"):
        build_design("x ~ y", path)


@pytest.mark.parametrize(
    "cells",
    [
        [1, 2, 3] * 5 + ["K"],
        [1, 2, 3] * 50 + ["l"] * 2,
        ["K", 1, 2, 3] * 5 + ["k"],
        [*np.linspace(0, 1, 12), *["low"] * 4],
        [*range(30)] * 3 + ["K"] * 3,
        *([word, 1, 2, 3] * 5 for word in ("missing", "None", "n.d.", "Don't know", "#REF!", "<1", "1O")),
    ],
)
def test_slips_and_words_for_a_gap_do_not_make_a_factor(save, cells):
    with pytest.raises(InputError, match=r"used as numbers.*factor\(x\)"):
        build_design("y ~ x", save(with_x(cells)))
