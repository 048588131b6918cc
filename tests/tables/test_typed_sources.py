import sys

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest

from robabc_jax.base.errors import InputError
from robabc_jax.formula.designs import build_design
from robabc_jax.tables.table import as_table, read_table


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


@pytest.mark.parametrize(
    ("source", "first_row"),
    [("pandas", 0), ("polars", 0), ("lists", 0), ("records", 0), ("csv", 2), ("excel", 2), ("parquet", 1)],
)
def test_every_source_gives_the_same_design(frame, tmp_path, source, first_row):
    lists = frame.to_dict("list")
    data = {
        "pandas": frame,
        "polars": pl.DataFrame(lists),
        "lists": lists,
        "records": frame.to_records(),
    }.get(source)
    if data is None:
        data = tmp_path / "table.xlsx"  # the content decides, not the name
        getattr(frame, f"to_{source}")(data, index=False)
    design = build_design("y ~ x + b + (1 | g)", data)
    np.testing.assert_allclose(design.response, frame.y, rtol=1e-14)
    np.testing.assert_allclose(
        design.fixed, np.column_stack([np.ones(24), frame.x, frame.b == "v"]), rtol=1e-14
    )
    assert design.random[0].levels == ("1", "2", "9", "10")
    assert design.rows[0] == first_row


def test_a_sheet_may_have_a_title_a_margin_and_numbers_as_text(tmp_path):
    rows = [["Study"], [], [None, "y", "g"], [None, 1.234, "a"], [], [None, "2,5", "b"], [None, 3, "a"]]
    table = read_table(workbook(tmp_path / "a.xlsx", Remarks=[["Ask the lab"]], Data=rows))
    assert table.column("y").numbers().tolist() == [1.234, 2.5, 3]
    assert table.rows.tolist() == [4, 6, 7]
    assert "'Data' was read" in table.notes[0]


def test_two_sheets_of_data_need_a_choice(tmp_path):
    path = workbook(tmp_path / "a.xlsx", May=[["y"], [1], [2]], June=[["y"], [3], [4]])
    with pytest.raises(InputError, match=r"'May', 'June'.*--sheet"):
        read_table(path)
    with pytest.raises(InputError, match="no sheet 'July'"):
        read_table(path, sheet="July")
    for sheet in ("June", 2, "2"):
        assert read_table(path, sheet=sheet).column("y").numbers().tolist() == [3, 4]


@pytest.mark.parametrize(
    ("module", "start", "extra"),
    [("openpyxl", b"PK\3\4", "excel"), ("pyarrow.parquet", b"PAR1\0", "parquet")],
)
def test_a_missing_reader_names_its_extra(save, monkeypatch, module, start, extra):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=rf"robabc-jax\[{extra}\]"):
        read_table(save(start))


def test_long_integer_ids_with_gaps_stay_apart(tmp_path):
    frame = pl.DataFrame({"id": [2**60, 2**60 + 1, None]})
    frame.write_parquet(tmp_path / "ids.parquet")
    for data in (frame, tmp_path / "ids.parquet"):
        assert list(as_table(data).split("id")) == [str(2**60), str(2**60 + 1)]


@pytest.mark.parametrize(
    "dose",
    [
        pd.Categorical(["high", "low"] * 2, categories=["low", "medium", "high"]),
        pl.Series(["high", "low"] * 2, dtype=pl.Enum(["low", "medium", "high"])),
    ],
)
def test_a_categorical_keeps_its_order_and_loses_unused_levels(dose):
    design = build_design("y ~ dose", {"y": [1, 2, 4, 3], "dose": dose})
    assert design.fixed_names == ("Intercept", "dose[T.high]")
    assert "left out: 'medium'" in design.notes[0]


def test_a_frame_labels_its_rows_by_its_index(frame):
    frame.index = [f"rat {i}" for i in range(24)]
    frame.loc["rat 3", "y"] = np.inf
    with pytest.raises(InputError, match="row rat 3"):
        build_design("y ~ x", frame)


def test_split_keeps_labels_lines_and_types(save):
    parts = read_table(save("y;id\n1,234;01\n0,5;1\n3,000;01\n4;\n")).split("id")
    assert list(parts) == ["01", "1"]
    assert parts["01"].rows.tolist() == [2, 4]
    assert parts["01"].column("y").numbers().tolist() == [1.234, 3]
    assert parts["01"].take([1]).column("y").numbers().tolist() == [3]
    assert "1 row with no value of 'id': line 5" in parts["1"].notes[-1]


def test_a_bad_cell_fails_only_the_part_that_holds_it(save):
    parts = read_table(save("y,g\n1,a\n2,a\noops,b\n4,b\n")).split("g")
    assert build_design("y ~ 1", parts["a"]).response.tolist() == [1, 2]
    with pytest.raises(InputError, match=r"'oops' \(line 4\)"):
        build_design("y ~ 1", parts["b"])


def test_a_table_converts_to_pandas_without_merging_ids(save):
    frame = read_table(save("y;id\n0,5;01\n;1\n")).to_pandas()
    np.testing.assert_array_equal(frame.y, [0.5, np.nan])
    assert frame.id.to_dict() == {2: "01", 3: "1"}


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ([1, 2, 3], "not list"),
        (pl.LazyFrame({"y": [1]}), "collect"),
        ({"y": [1, 2], "x": [1, 2, 3]}, "'y' has length 2"),
        ({"y": np.ones((3, 2))}, r"shape \(3, 2\)"),
        ({"y": [[1], [2]]}, "one number or label"),
        ({"y": np.broadcast_to(1.0, 5_000_001)}, "5,000,000 rows"),
    ],
)
def test_unusable_data_are_refused_by_cause(data, message):
    with pytest.raises(InputError, match=message):
        build_design("y ~ 1", data)
