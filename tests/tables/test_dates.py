"""Dates in formulas: days since 1970, as R counts them, from every source."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest

from robabc_jax import InputError
from robabc_jax.formula.designs import build_design, compile_formula

ISO = ["1969-12-31", "2024-01-02", "2024-02-29", "2024-03-01"]
DAYS = np.array([-1, 19724, 19782, 19783])  # as.numeric(as.Date(ISO)), in R
STAMPS, Y = pd.to_datetime(ISO), [1.0, 4.0, 2.0, 8.0]


def column(cells, term="as.numeric(x)"):
    return build_design(f"y ~ {term}", {"x": cells, "y": Y}).fixed[:, 1]


@pytest.mark.parametrize(
    "cells",
    [
        *(ISO, STAMPS, STAMPS.date, STAMPS.to_period("D"), STAMPS.tz_localize("UTC"), pd.Categorical(ISO)),
        *(pl.Series(ISO).str.to_date(), pl.Series(ISO).str.to_datetime(), np.array(ISO, "datetime64[D]")),
        *(STAMPS.strftime(form) for form in ("%Y/%m/%d", "%d-%b-%Y", "%B %d, %Y", "%Y-%m-%dT%H:%M:%SZ")),
        *(pd.to_timedelta(DAYS, "D"), [datetime.timedelta(int(days)) for days in DAYS]),
    ],
)
def test_every_type_of_date_is_days_since_1970(cells):
    np.testing.assert_array_equal(column(cells), DAYS)


@pytest.mark.parametrize("writer", ["to_csv", "to_excel", "to_parquet"])
def test_files_keep_the_time_of_day_and_drop_gaps(writer, tmp_path):
    frame = pd.DataFrame({"x": [*STAMPS + pd.to_timedelta([0, 6, 0, 12], "h"), pd.NaT], "y": [*Y, 3]})
    path = tmp_path / ("a.xlsx" if writer == "to_excel" else "a")
    getattr(frame, writer)(path, index=False, **{"na_rep": "NA"} if writer == "to_csv" else {})
    design = build_design("y ~ as.numeric(x)", path)
    np.testing.assert_allclose(design.fixed[:, 1] - DAYS, [0, 0.25, 0, 0.5], atol=1e-9)
    assert "Dropped 1 of 5" in design.notes[0] and "counted in days" in design.notes[1]
    np.testing.assert_array_equal(build_design("y ~ as.Date(x)", path).fixed[:, 1], DAYS)


def test_the_date_of_a_dropped_row_is_no_lost_level():
    (note,) = build_design("y ~ as.numeric(x)", {"x": ISO, "y": [*Y[:3], None]}).notes
    assert note.startswith("Dropped 1 of 4")


def test_dates_take_part_in_arithmetic_and_comparisons():
    np.testing.assert_array_equal(column(ISO, 'I(x - as.Date("2024-01-01"))'), DAYS - 19723)
    np.testing.assert_array_equal(column(ISO, 'I(x == as.Date("2024-01-02"))'), [0, 1, 0, 0])
    np.testing.assert_allclose(column(STAMPS.tz_localize("Asia/Tokyo")), DAYS - 9 / 24)


def test_a_format_reads_the_fit_and_its_new_rows():
    data = {"x": STAMPS.strftime("%d/%m/%Y"), "y": Y}
    design, encoder = compile_formula('y ~ as.Date(x, "%d/%m/%Y")', data)
    np.testing.assert_array_equal(design.fixed[:, 1], DAYS)
    for new in ("02/01/2024", "2024-01-02", datetime.date(2024, 1, 2)):
        assert encoder({"x": [new]}).fixed[0, 1] == 19724
    with pytest.raises(InputError, match="not in the format"):
        encoder({"x": ["13/01/2024", datetime.date(2024, 2, 1)]})


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["01/02/2024", "03/02/2024"] * 2, r'write as.Date\(x, "%d/%m/%Y"\) or as.Date\(x, "%m/%d/%Y"\)\.'),
        (["01.02.2024", "13.02.2024"] * 2, r'write as.Date\(x, "%d.%m.%Y"\)\.'),
        (["01-02-03", "04-05-06"] * 2, "%y-%m-%d"),
        ([*ISO[:3], "2023-02-29"], r"'2023-02-29' \(row 3\).*--missing"),
        ([*ISO[:3], "2024-03-01 10:00+02:00"], "with a time zone"),
    ],
)
def test_a_doubtful_date_is_refused_with_its_remedy(cells, message):
    with pytest.raises(InputError, match=message):
        column(cells)


def test_a_bare_column_of_dates_names_the_trend():
    assert "as.numeric(x) for a trend" in build_design("y ~ x", {"x": ISO[:2] * 2, "y": Y}).notes[0]
    with pytest.raises(InputError, match=r"to days with as.numeric\(x\)"):
        column(STAMPS, "x")


@pytest.mark.parametrize(("fitted", "new"), [(ISO, [2024]), (DAYS, ISO)])
def test_new_rows_cannot_swap_dates_and_numbers(fitted, new):
    with pytest.raises(InputError, match="but the new data have"):
        compile_formula("y ~ as.numeric(x)", {"x": fitted, "y": Y})[1]({"x": new})
