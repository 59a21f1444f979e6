import csv
import gzip
import io
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from surveymiss import DataError, DataWarning, read_table


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    folder = tmp_path_factory.mktemp("files")

    def read(content, name="data.csv", **options):
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(folder / name, **options)

    read.folder = folder
    return read


def values(frame):
    return {name: [None if pd.isna(value) else value for value in column] for name, column in frame.items()}


ROWS = st.lists(
    st.tuples(
        st.sampled_from(["04", "12", "007"]),
        st.sampled_from(["NA", "Müller", 'a "b"', "x, y; z", "two\nlines", None]),
        st.none() | st.integers(-(10**7), 10**7),
        st.none() | st.integers(-(10**9), 10**9).flatmap(lambda n: st.sampled_from([n / 10, n / 100, n / 1000])),
    ),
    max_size=6,
)
FORMS = st.fixed_dictionaries(
    {
        "encoding": st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]),
        "ending": st.sampled_from(["\n", "\r\n", "\r"]),
        "delimiter": st.sampled_from([",", ";", "\t", "|"]),
        "marks": st.sampled_from([(".", ""), (",", ""), (".", ","), (",", "."), (",", "\xa0"), (".", "'")]),
        "gap": st.sampled_from(["", "NA", "N/A", ".", " "]),
        "pad": st.sampled_from(["", " "]),
        "title": st.booleans(),
        "empties": st.booleans(),
        "container": st.sampled_from(["plain", "gzip", "xlsx"]),
    }
)


@settings(max_examples=120)
@given(ROWS, FORMS)
def test_any_form_reads_back_the_same_or_is_refused(read, rows, form):
    rows = [(10**17 + index, *row) for index, row in enumerate([("01", "first", 5, 0.5), *rows])]
    names, (decimal, thousands) = ["id", "area", "Größe name", "count", "pay"], form["marks"]

    def number(value):
        return form["gap"] if value is None else f"{value:,}".translate({ord(","): thousands, ord("."): decimal})

    grid = [names, *([str(key), area, name or "", *map(number, amounts)] for key, area, name, *amounts in rows)]
    grid = [[form["pad"] + cell + form["pad"] for cell in row] for row in grid]
    if form["empties"]:
        grid = [["", *row, ""] for row in [*grid[:2], [""] * 5, *grid[2:], [""] * 5]]
    grid = [["Pay survey, 2020"], [], *grid] if form["title"] else grid
    if form["container"] == "xlsx":
        pd.DataFrame([dict(enumerate(row)) for row in grid]).to_excel(
            content := io.BytesIO(), header=False, index=False, engine="xlsxwriter"
        )
        content = content.getvalue()
    else:
        csv.writer(text := io.StringIO(), delimiter=form["delimiter"], lineterminator="\n").writerows(grid)
        content = text.getvalue().replace("\n", form["ending"]).encode(form["encoding"])
        content = gzip.compress(content) if form["container"] == "gzip" else content
    try:
        found = read(content)
    except DataError as error:
        assert "decimal=" in str(error)
        found = read(content, decimal=decimal)
    assert values(found) == dict(zip(names, map(list, zip(*rows, strict=True)), strict=True))


@settings(max_examples=200)
@given(
    st.text('ab01,;.\t"\n -', max_size=40) | st.binary(max_size=20),
    st.sampled_from(["csv", "xlsx", "dta", "rds", "parquet"]),
)
@pytest.mark.filterwarnings("ignore::surveymiss.DataWarning")
def test_rubbish_gives_a_frame_or_a_data_error(read, content, suffix):
    try:
        assert isinstance(read(content, f"data.{suffix}"), pd.DataFrame)
    except DataError as error:
        assert str(error).endswith((".", "?"))


def test_codes_are_missing_only_where_declared(read):
    content = "id,age,hours,area\n1,99,99,04\n2,97,40,99\n3,30,refused,NA\n"
    declared = {"age": {97: "refused", 99: "unknown"}, "hours": ["refused"], "area": 99}
    assert values(read(content, missing_codes=declared, reasons=True)) == {
        "id": [1, 2, 3],
        "age": [None, None, 30],
        "age_reason": ["unknown", "refused", None],
        "hours": [99, 40, None],
        "hours_reason": [None, None, "refused"],
        "area": ["04", None, None],
        "area_reason": [None, "99", None],
    }
    with pytest.raises(DataError, match="Did you mean 'age'"):
        read("age\n1\n", missing_codes={"agee": [9]})


def test_long_identifiers_survive_gaps_and_polars(read):
    content = "a,b\n9007199254740993,12345678901234567890123\n,1\n"
    expected = {"a": [9007199254740993, None], "b": ["12345678901234567890123", "1"]}
    assert values(read(content)) == read(content, library="polars").to_dict(as_series=False) == expected


@pytest.mark.parametrize(
    ("content", "rows"), [("a,b\n1,2\n,\n3,4\n", 3), ("a,b\n1,2\n3,4\n,\n", 3), ("y\n5\n\n\n7\n", 4)]
)
def test_empty_rows_may_be_people(read, content, rows):
    with pytest.warns(DataWarning, match=f"Left out {rows - 2} empty row"):
        assert len(read(content)) == 2
    assert (len(read(content, empty_rows="keep")), len(read(content, empty_rows="drop"))) == (rows, 2)


@pytest.mark.parametrize(
    ("content", "message", "options", "expected"),
    [
        ("a;b\n1.234;x\n", "decimal=", {"decimal": ","}, {"a": [1234], "b": ["x"]}),
        ("a;b\n1,234;x\n", "decimal=", {"thousands": ","}, {"a": [1234], "b": ["x"]}),
        ("a,b;c\n1,2;3\n", "delimiter=", {"delimiter": ";"}, {"a,b": [1.2], "c": [3]}),
        ("1,2\n3,4\n", "header=", {"header": ["a", "b"]}, {"a": [1, 3], "b": [2, 4]}),
        ("a;b\n1,5;x\n2.5;y\n", "text=", {"text": "a"}, {"a": ["1,5", "2.5"], "b": ["x", "y"]}),
        ("a\nМосква\n".encode("cp1251"), "encoding=", {"encoding": "cp1251"}, {"a": ["Москва"]}),
        ("a\nŁódź\nWrocław\n".encode("cp1250"), "encoding=", {"encoding": "cp1250"}, {"a": ["Łódź", "Wrocław"]}),
    ],
)
def test_an_ambiguous_file_names_the_keyword_that_settles_it(read, content, message, options, expected):
    with pytest.raises(DataError, match=message):
        read(content)
    assert values(read(content, **options)) == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("a,a\n1,2\n", "repeat"),
        ("a,b\n1,2\n1,2,5\n3,4\n", "unquoted ','"),
        ('a,b\n1,"x\n2,y\n', "not closed"),
        (gzip.compress(b"a,b\n" * 99, mtime=0)[:-9], "cut short"),
    ],
)
def test_damaged_files(read, content, message):
    with pytest.raises(DataError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,b\n1,2\n3,4\n<5,6\n", "not numbers in 1 row"),
        ("a,b\n1,2\n3\n4,5\n", "fewer fields"),
        ("a,b\n1,2\na,b\n3,4\n", "repeat the names"),
        ("id,b\n1,2\n3,4\n\nSource: a survey\n", "notes beneath"),
        ("a,b\nx,2\nTotal,2\n", "a total"),
        ("a,b\n,-\n1,2\n", "only dashes"),
    ],
)
def test_doubtful_files_warn(read, content, message):
    with pytest.warns(DataWarning, match=message):
        read(content)


def test_other_layouts(read):
    assert read("a,b\nZoe\u0308,1\nZo\xeb,2\n")["a"].nunique() == 1
    assert values(read("y\n1,5\n2,25\n")) == {"y": [1.5, 2.25]}
    assert values(read("sep=|\na|b\n04|TRUE\n", numeric="a")) == {"a": [4], "b": [True]}
    assert values(read(",a,2020\n0,x,3\n")) == {"unnamed_0": [0], "a": ["x"], "2020": [3]}
    assert values(read("a,b\n")) == {"a": [], "b": []}
    assert read("day,x\n2020-02-03,1\n")["day"][0] == pd.Timestamp(2020, 2, 3)


def test_a_workbook_keeps_every_digit_and_its_text(read):
    frame = pd.DataFrame(
        {"area": ["04", "1"], "x": [np.pi * 1e-12, 1.234], "typed": ["1,5", 2.125], "ok": [True, False]}
    )
    with pd.ExcelWriter(path := read.folder / "book.xlsx", engine="xlsxwriter") as book:
        frame.assign(day=pd.Timestamp(2020, 2, 3)).to_excel(
            book, sheet_name="data", index=False, startrow=2, startcol=1
        )
        frame.head(1).to_excel(book, sheet_name="notes")
    with pytest.raises(DataError, match="table="):
        read_table(path)
    found = read_table(path, table="data")
    assert found["x"].tolist() == pytest.approx(frame["x"].tolist(), rel=1e-15, abs=0)
    assert values(found.drop(columns="x")) == {
        "area": ["04", "1"],
        "typed": [1.5, 2.125],
        "ok": [True, False],
        "day": [pd.Timestamp(2020, 2, 3)] * 2,
    }


@pytest.mark.parametrize(("module", "suffix"), [("fastexcel", "xlsx"), ("pyreadstat", "sav"), ("rdata", "rds")])
def test_a_missing_extra_gives_the_install_line(read, monkeypatch, module, suffix):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=f"pip install {module}"):
        read("x", f"data.{suffix}")
