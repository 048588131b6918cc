import gzip
import io

import pytest

from robabc_jax.base.errors import InputError
from robabc_jax.formula.designs import build_design
from robabc_jax.tables import limits
from robabc_jax.tables.table import read_table

CLEAN = "größe,city\n1234.5,Zürich\n-2.25,Köln\n30,Zürich\n4,Köln\n"
GERMAN = "größe;city\n1.234,5;Zürich\n-2,25;Köln\n30;Zürich\n4;Köln\n"
SAVED = {
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    "windows lines": CLEAN.replace("\n", "\r\n"),
    "old mac lines": CLEAN.replace("\n", "\r"),
    "decomposed accents": CLEAN.replace("ö", "o\u0308"),
    "tabs": CLEAN.replace(",", "\t"),
    "aligned with spaces": CLEAN.replace(",", "   "),
    "stray spaces": CLEAN.replace(",", "\u00a0 , ").replace("\n", " \n"),
    "decimal commas": GERMAN,
    "spaces in numbers": GERMAN.replace(".", "\u202f"),
    "quoted thousands": CLEAN.replace("1234.5", '"1,234.5"'),
    "declared delimiter": "sep=;\n" + GERMAN,
    "title": "Growth study\n" + CLEAN,
    "title as wide as the table": "Exported,2024\nSite,Bern\n,\n" + CLEAN,
    "comment": "# units: cm, none\n" + CLEAN,
    "empty rows": "\n" + CLEAN.replace("\n", "\n,\n\n"),
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "write.csv": '"","größe","city"\n"1",1234.5,"Zürich"\n"2",-2.25,"Köln"\n"3",30,"Zürich"\n"4",4,"Köln"\n',
    "write.table": '"größe" "city"\n"1" 1234.5 "Zürich"\n"2" -2.25 "Köln"\n"3" 30 "Zürich"\n"4" 4 "Köln"\n',
    "gzip": gzip.compress(CLEAN.encode()),
}


def numbers(table, name="y"):
    return table.column(name).numbers().tolist()


@pytest.mark.parametrize("way", SAVED)
def test_a_file_as_people_save_it_reads_like_the_clean_one(save, way):
    design = build_design("größe ~ city", save(SAVED[way]))
    assert design.response.tolist() == [1234.5, -2.25, 30, 4]
    assert design.fixed_names == ("Intercept", "city[T.Zürich]")
    assert design.fixed[:, 1].tolist() == [1, 0, 1, 0]


def test_standard_input_is_read(monkeypatch):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(GERMAN.encode("utf-16"))))
    assert numbers(read_table("-"), "größe") == [1234.5, -2.25, 30, 4]


def test_rows_are_labelled_with_the_lines_of_the_file(save):
    table = read_table(save('Title\n\ny,remark\n1,a\n\n2,"two\nlines"\n3,c\n'))
    assert table.rows.tolist() == [4, 6, 8]
    assert "several lines from line 6" in " ".join(table.notes)


def test_one_column_of_decimal_commas_is_not_two_columns(save):
    assert numbers(read_table(save("Copper, ppm\n\ny\n2,9\n3,1\n3\n28,95\n"))) == [2.9, 3.1, 3, 28.95]


def test_first_rows_with_gaps_are_not_taken_for_a_title(save):
    assert numbers(read_table(save(",y,x,z\n1,5,,\n2,6,1,1\n3,7,1,1\n"))) == [5, 6, 7]


@pytest.mark.parametrize(("mark", "other"), [",.", ".,"])
def test_an_ambiguous_mark_needs_the_option(save, mark, other):
    path = save(f"y;g\n1{mark}234;a\n2{mark}500;b\n")
    with pytest.raises(InputError, match="--decimal"):
        numbers(read_table(path))
    assert numbers(read_table(path, decimal=mark)) == [1.234, 2.5]
    assert numbers(read_table(path, decimal=other)) == [1234, 2500]
    assert numbers(read_table(path, thousands=mark)) == [1234, 2500]


@pytest.mark.parametrize("delimiter", ";\t")
def test_another_column_settles_the_mark(save, delimiter):
    column = read_table(save("y;x\n1.234;0,5\n2.500;1\n".replace(";", delimiter))).column("y")
    assert column.numbers().tolist() == [1234, 2500]
    assert "'1.234' was read as 1234" in column.notes[0]


def test_an_assumed_code_page_is_said_and_can_be_corrected(save):
    path = save("y,city\n1,Łódź\n2,Kraków\n".encode("cp1250"))
    assert "--encoding" in read_table(path).notes[0]
    assert list(read_table(path, encoding="cp1250").split("city")) == ["Kraków", "Łódź"]


def test_a_header_of_numbers_can_be_named(save):
    assert numbers(read_table(save("2019,2020\n1,2\n3,4\n"), header_row=1), "2020") == [2, 4]


@pytest.mark.parametrize(
    ("content", "note"),
    [("g,y\na,1\nb,2\nTotal,3\n", "says 'Total'"), ("y,g\n1,a\n2\n3,b\n", "more cells than line 3")],
)
def test_suspect_rows_are_noted(save, content, note):
    assert note in read_table(save(content)).notes[0]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("y,g\n", "no rows"),
        ("1,2\n3,4\n", "no header"),
        ("y,g\n1,a\n3,5,b\n4,c\n", "Line 3 .* 3 cells"),
        ('y,g\n1,a\n2,"b\n3,c\n', "quote that opens in line 3"),
        ("y,y\n1,2\n", "Columns 1, 2 are all named 'y'"),
        ('y,g\n1.5,a\n"2,5",b\n3.5,c\n', r"'2,5' \(line 3\)"),
        ("y\n1_0\n2\n3\n", "'1_0'"),
        ("y,g\n1,ü\n".encode() + b"2,\xfc\n", "Line 3 .* not valid utf-8"),
        (b"y,g\n1,\xfc\n" + "2,ü\n3,é\n".encode(), "Line 2 .* not valid utf-8"),
        (b"y,g\n1,a\0\n", "zero byte in line 2"),
        (b"\xd0\xcf\x11\xe0....", r"\.xls"),
        (b"PK\x03\x04....", "not a readable .xlsx"),
        (b"PAR1\0\0", "not a readable Parquet"),
        (b"\x1f\x8b....", "damaged gzip"),
        ('[{"y": 1}]', "JSON"),
    ],
)
def test_a_broken_file_is_refused_by_cause(save, content, message):
    with pytest.raises(InputError, match=message):
        numbers(read_table(save(content)))


@pytest.mark.parametrize(
    "options",
    [
        {"encoding": "klingon"},
        {"decimal": "x"},
        {"thousands": "x"},
        {"delimiter": "ab"},
        {"header_row": 0},
        {"sheet": "one"},
    ],
)
def test_a_bad_option_is_refused_by_name(save, options):
    with pytest.raises(InputError, match=next(iter(options))):
        read_table(save(CLEAN), **options)


def test_a_misspelt_path_gets_a_suggestion(save):
    with pytest.raises(InputError, match=r"Did you mean .*growth\.csv"):
        read_table(save(CLEAN, "growth.csv").with_name("grwoth.csv"))


@pytest.mark.parametrize("limit", ["MAX_FILE_BYTES", "MAX_ROWS", "MAX_TABLE_CELLS"])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_file_past_a_limit_is_refused(save, monkeypatch, limit, pack):
    monkeypatch.setattr(limits, limit, 500)
    with pytest.raises(InputError, match="limit"):
        read_table(save(pack(b"y,g\n" + b"1,a\n" * 600)))
