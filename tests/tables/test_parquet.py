"""A Parquet file gives the design of the frame that it was written from."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from robabc_jax.base.errors import InputError
from robabc_jax.formula.designs import build_design

Y = [1.0, 4, 2, 8, 5, 7, 3, 9]
WORDS, WHOLE, TRUTH = ["c", "B", "a", None] * 2, [10, 2, 3, None] * 2, [True, False, True, None] * 2
DAYS = [datetime.date(2024, 1, day) if day else None for day in WHOLE]
TIMES = [datetime.datetime(2024, 1, 1, hour) if hour else None for hour in WHOLE]
DECIMALS = [Decimal(f"{number / 2:.1f}") if number else None for number in WHOLE]
PANDAS = {
    "text": WORDS,
    "categorical": pd.Categorical(WORDS),
    "own order": pd.Categorical(WORDS, categories=["unused", "c", "a", "B"]),
    "ordered": pd.Categorical(WORDS, categories=["c", "a", "B"], ordered=True),
    "integer categorical": pd.Categorical(WHOLE, categories=[2, 3, 10]),
    "float categorical": pd.Categorical([1.5, 2, 0.5, None] * 2),
    "boolean categorical": pd.Categorical(TRUTH),
    "date categorical": pd.Categorical(TIMES),
    "digits": pd.array(["10", "2", "03", None] * 2, "string"),
    "Int8": pd.array(WHOLE, "Int8"),
    "Float32": pd.array([0.1, 0.2, 0.7, None] * 2, "Float32"),
    "long": pd.Series([2**60, 2**60 + 1, 5, None] * 2, dtype=object),
    "bool": [True, False] * 4,
    "boolean": pd.array(TRUTH, "boolean"),
    "date objects": DAYS,
    "arrow dates": pd.array(DAYS, "date32[pyarrow]"),
    "times": pd.to_datetime(TIMES).tz_localize("Asia/Tokyo"),
    "durations": pd.to_timedelta(WHOLE, "D"),
    "periods": pd.to_datetime(DAYS).to_period("D"),
    "intervals": pd.arrays.IntervalArray.from_tuples([(0, 1), (1, 2)] * 4),
    "decimals": DECIMALS,
}
POLARS = {
    "String": pl.Series(WORDS),
    "Categorical": pl.Series(WORDS, dtype=pl.Categorical),
    "Categorical digits": pl.Series(WHOLE).cast(pl.String).cast(pl.Categorical),
    "Enum": pl.Series(WORDS, dtype=pl.Enum(["é;2", "a", "c", "B"])),
    "Int8": pl.Series(WHOLE, dtype=pl.Int8),
    "Float32": pl.Series([0.1, 0.2, 0.7, None] * 2, dtype=pl.Float32),
    "Boolean": pl.Series(TRUTH),
    "Date": pl.Series(DAYS),
    "Datetime": pl.Series(TIMES).dt.replace_time_zone("Asia/Tokyo"),
    "Time": pl.Series(TIMES).dt.time(),
    "Duration": pl.Series(WHOLE).cast(pl.Duration("ms")),
    "Decimal": pl.Series(DECIMALS),
}


def read(formula, data):
    try:
        design = build_design(formula, data)
    except InputError as error:
        return str(error).split("(row")[0]  # a file counts its rows from 1
    groups = [(term.levels, term.index.tolist()) for term in design.random]
    return design.fixed_names, design.fixed.tolist(), design.response.tolist(), groups


def assert_same(frame, path):
    for formula in ("y ~ x", "y ~ factor(x)", "y ~ (1 | x)", "y ~ ."):
        assert read(formula, path) == read(formula, frame)
    assert not isinstance(read("y ~ factor(x)", path), str)


@pytest.mark.parametrize("kind", PANDAS)
@pytest.mark.parametrize("as_index", [False, True])
def test_a_pandas_column_keeps_its_meaning(tmp_path, kind, as_index):
    frame = pd.DataFrame({"y": Y, "x": PANDAS[kind]}).iloc[[7, 0, 2, 1, 3, 4, 5, 6]]
    frame = frame.set_index("x") if as_index else frame
    frame.to_parquet(tmp_path / "a.parquet", row_group_size=3)
    assert_same(frame, tmp_path / "a.parquet")


@pytest.mark.parametrize("kind", POLARS)
@pytest.mark.parametrize("use_pyarrow", [False, True])
def test_a_polars_column_keeps_its_meaning(tmp_path, kind, use_pyarrow):
    frame = pl.DataFrame({"y": Y, "x": POLARS[kind]})
    frame.write_parquet(tmp_path / "a.parquet", row_group_size=3, use_pyarrow=use_pyarrow)
    assert_same(frame, tmp_path / "a.parquet")


def test_a_named_range_index_is_a_column(tmp_path):
    pd.DataFrame({"y": Y}, pd.RangeIndex(3, 19, 2, name="t")).to_parquet(tmp_path / "a.parquet")
    np.testing.assert_array_equal(build_design("y ~ t", tmp_path / "a.parquet").fixed[:, 1], range(3, 19, 2))


@pytest.mark.parametrize(("levels", "options"), [([3, 1], {}), (["3", "1"], {"use_dictionary": False})])
def test_an_order_that_the_file_has_lost_is_noted(tmp_path, levels, options):
    path = tmp_path / "a.parquet"
    pd.DataFrame({"y": Y, "x": pd.Categorical(levels * 4, categories=levels)}).to_parquet(path, **options)
    design = build_design("y ~ x", path)
    assert design.fixed_names == ("Intercept", "x[T.3]")
    assert "does not hold the order of the categories of 'x'" in design.notes[0]
    assert build_design("y ~ (1 | x)", path).notes == ()


def test_a_dictionary_from_another_writer_keeps_its_order(tmp_path):
    factor = pa.DictionaryArray.from_arrays(pa.array([1, 0] * 4, pa.int8()), ["low", "high"])
    pq.write_table(pa.table({"y": Y, "x": factor}), tmp_path / "a.parquet")
    assert build_design("y ~ x", tmp_path / "a.parquet").fixed_names == ("Intercept", "x[T.high]")
