import csv
import gzip
import io
import sys
import warnings

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from surveymiss import DataError, DataWarning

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
def test_any_form_reads_back_the_same_or_is_refused(read, values, rows, form):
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


def test_codes_are_missing_only_where_declared(read, values):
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


def test_long_identifiers_survive_gaps_and_polars(read, values):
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
def test_an_ambiguous_file_names_the_keyword_that_settles_it(read, values, content, message, options, expected):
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
        ("a,b,c\n1,2,3\n1,5,2,\n4,5,6\n", "more fields than usual in 1 row .*at 2,"),
        ("a,b,c\n1,2,3,\n1,5,2,,\n4,5,6,\n", "more fields than usual in 1 row .*at 2,"),
        ("f,north,17\nm,south,20\n", "taken for the names.*'17'"),
        ("Chad,1950\nChad,1951\n", "taken for the names.*'1950'"),
        ("f,2020-01-02\nm,2020-03-04\n", "taken for the names"),
        ("a,b\n1,2\na,b\n3,4\n", "the names repeat"),
        ("id,b\n1,2\n3,4\n\nSource: a survey\n", "notes beneath"),
        ("a,b\nx,2\nTotal,2\n", "a total"),
        ("a,b\n,-\n1,2\n", "only dashes"),
    ],
)
def test_doubtful_files_warn(read, content, message):
    with pytest.warns(DataWarning, match=message):
        read(content)


def test_other_layouts(read, values):
    assert read("a,b\nZoe\u0308,1\nZo\xeb,2\n")["a"].nunique() == 1
    assert values(read("y\n1,5\n2,25\n")) == {"y": [1.5, 2.25]}
    assert values(read("sep=|\na|b\n04|TRUE\n", numeric="a")) == {"a": [4], "b": [True]}
    assert values(read(",a,2020\n0,x,3\n")) == {"unnamed_0": [0], "a": ["x"], "2020": [3]}
    assert values(read("a,b\n")) == {"a": [], "b": []}
    assert read("day,x\n2020-02-03,1\n")["day"][0] == pd.Timestamp(2020, 2, 3)


@pytest.mark.parametrize(("module", "suffix"), [("fastexcel", "xlsx"), ("pyreadstat", "sav"), ("rdata", "rds")])
def test_a_missing_extra_gives_the_install_line(read, monkeypatch, module, suffix):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=f"pip install {module}"):
        read("x", f"data.{suffix}")


@pytest.mark.parametrize(
    "column",
    [
        ["15/03/2024", "1/2/2024"],
        ["03/15/2024", "02/01/2024"],
        ["15.03.2024", "01.02.2024"],
        ["15-03-2024", "01-02-2024"],
        ["2024/03/15", "2024/2/1"],
        ["15 March 2024", "1st Feb 2024"],
        ["15-Mar-2024", "01FEB2024"],
        ["March 15, 2024", "Feb. 1, 2024"],
        ["3/15/2024 12:00:00 AM", "2/1/2024 0:00"],
    ],
)
def test_dates_where_one_reading_fits_the_column(read, values, column):
    found = read("day;x\n" + "".join(f"{day};1\n" for day in [*column, "NA"]))
    assert values(found)["day"] == [pd.Timestamp(2024, 3, 15), pd.Timestamp(2024, 2, 1), None]


def test_times_offsets_and_far_years(read, values):
    content = "a,b,c\n2024-03-15T12:00:00+02:00,9999-12-31,15/03/2024 1:02:03.25 PM\n2024-03-15 10:00Z,0001-01-01,\n"
    found = read(content)
    assert found["a"].tolist() == [pd.Timestamp("2024-03-15 10:00Z")] * 2
    assert found["b"].dt.year.tolist() == [9999, 1] and found["b"].dtype == "M8[us]"
    assert found["c"][0] == pd.Timestamp("2024-03-15 13:02:03.25")


@pytest.mark.parametrize(
    ("column", "why"),
    [
        (["01/02/2024", "03/04/2024"], "dayfirst="),
        (["15/03/2024", "03/15/2024", "16/03/2024"], "1 row .position 1.: '03/15/2024'"),
        (["2024-02-28", "2024-02-30", "2024-03-01"], "'2024-02-30'"),
        (["15/03/24", "16/03/24"], "no century"),
        (["-2", "(300.5)", "4"], "not numbers in 1 row"),
    ],
)
def test_a_column_that_stays_text_says_why(read, column, why):
    content = "v;x\n" + "".join(f"{cell};1\n" for cell in column)
    with pytest.warns(DataWarning, match=why):
        assert read(content)["v"].tolist() == column
    assert read(content, text="v")["v"].tolist() == column


def test_dayfirst_settles_the_order(read):
    assert [read("d\n01/02/2024\n", dayfirst=first)["d"][0].month for first in (True, False)] == [2, 1]


@pytest.mark.parametrize("column", [["1.2.3", "4.5.6"], ["4711-1-2", "4712-3-4"], ["(1)", "(2)"], ["15-", "25-"]])
def test_codes_are_neither_dates_nor_negative(read, column):
    assert read("v;x\n" + "".join(f"{cell};1\n" for cell in column))["v"].tolist() == column


@pytest.mark.parametrize("written", ["(1,300.5)", "1,300.5-"])
def test_accountants_negative_numbers(read, written):
    with pytest.warns(DataWarning, match="read as negative"):
        assert read(f"v;x\n{written};1\n20;2\n")["v"].tolist() == [-1300.5, 20]
    assert read(f"v;x\n{written};1\n", numeric="v")["v"].tolist() == [-1300.5]


def test_a_field_may_be_very_long(read):
    long = "word, and\nword " * 20_000 + "end"
    assert read(f'a,b\n1,"{long}"\n2,{"x" * 200_000}\n')["b"].tolist() == [long, "x" * 200_000]


def test_quotation_marks_that_are_padded_or_part_of_the_text(read, values):
    content = 'height, note\n5\'11", "a, ""b""" \n6\'0" , ""\n'
    assert values(read(content)) == {"height": ["5'11\"", "6'0\""], "note": ['a, "b"', None]}
    assert values(read('a§b\n1§"x§y"\n', delimiter="§")) == {"a": [1], "b": ["x§y"]}


@pytest.mark.parametrize(
    "content",
    [
        "age wt y\n30 100 250\n41 120 300\n",
        "  age   wt     y \n   30  100   250\n   41  120   300 \n",
        "A survey of ages, in the year 2020\n\nage wt y\n30 100 250\n41 120 300\n",
        '"age" "wt" "y"\n30 100 250\n41 120 300\n',
    ],
)
def test_spaces_as_the_delimiter(read, values, content):
    assert values(read(content, "data.dat")) == {"age": [30, 41], "wt": [100, 120], "y": [250, 300]}


def test_spaces_that_may_be_no_delimiter(read, values):
    assert values(read("full name\nAnn Lee\nBo Ek\n")) == {"full name": ["Ann Lee", "Bo Ek"]}
    assert values(read("pay\n30 100\n41 120\n", "data.dat")) == {"pay": [30100, 41120]}
    with pytest.raises(DataError, match="fields or thousands"):
        read("annual pay\n30 100\n41 120\n")
    with pytest.raises(DataError, match=r"which is blank.*layout="):
        read("id  age  y\n1   30   5\n2        6\n3   41   7\n", "data.dat")
    for content in ("body weight\n70 kg\n82 kg\n", "date of visit\n15 March 2024\n2 May 2024\n"):
        with pytest.warns(DataWarning, match="could separate fields"):
            assert read(content).shape == (2, 1)
        assert read(content, delimiter=",").shape == (2, 1)
    assert read("age wt\n30 1.5\n41 2\n").shape == (2, 2)
    assert values(read("30 100\n41 120\n", "data.dat", header=["a", "b"])) == {"a": [30, 41], "b": [100, 120]}


def test_rs_write_table(read, values):
    content = '"x" "s"\n"a" 1.125 "b c"\n"b" NA "d"\n'
    assert values(read(content, "r.txt")) == {"row_names": ["a", "b"], "x": [1.125, None], "s": ["b c", "d"]}


def test_only_some_columns(read, values):
    content = "a;b;b;pay;rate\nx;1;2;1.250;0,5\n;1;2;;\n"
    assert values(read(content, columns=["pay", "a"])) == {"pay": [1250, None], "a": ["x", None]}
    assert list(read(content, columns=lambda name: name != "b", missing_codes={"b": 1})) == ["a", "pay", "rate"]
    with pytest.raises(DataError, match="Did you mean 'pay'"):
        read(content, columns="pai")
    with pytest.raises(DataError, match="no columns to read"):
        read(content, columns=[])


def test_the_result_can_be_changed(read):
    frame = read("n,x,ok,day,s,long\n1,0.5,true,2020-01-01,a,12345678901234567\n2,1.5,false,2020-01-02,b,\n")
    frame.iloc[1] = frame.iloc[0]
    assert frame.nunique().eq(1).all()


def test_a_web_page_is_not_taken_for_a_table(read):
    with pytest.raises(DataError, match="web page"):
        read("<html>\n<table><tr><td>1,5</td></tr></table>", "export.xls")


def test_full_width_digits(read, values):
    found = values(read("y,day,s\n－１２．５,２０２４-03-15,第１回\n3,2024-03-16,第２回\n"))
    assert found == {"y": [-12.5, 3], "day": list(pd.date_range("2024-03-15", periods=2)), "s": ["第１回", "第２回"]}


@pytest.mark.parametrize("content", ["land,2019,2020\nChad,1.5,2\n", "land,2020-01-01\nChad,2\n", "a,b\n1,2,\n3,4,\n"])
def test_years_and_dates_as_names_and_a_delimiter_after_every_row(read, content):
    assert list(read(content)) == content.split("\n")[0].split(",")


def test_years_as_names_beneath_a_title(read, values):
    found = values(read("Table of cases\n\nland\t1999\t2000\nChad\t745\t266\nPeru\t37\t80\n", "data.txt"))
    assert found == {"land": ["Chad", "Peru"], "1999": [745, 37], "2000": [266, 80]}


def test_a_quoted_field_after_a_tab_among_spaces(read, values):
    found = values(read('a b c\n1\t"x y"\t2\n3 5" 4\n', "data.dat", delimiter=" "))
    assert found == {"a": [1, 3], "b": ["x y", '5"'], "c": [2, 4]}


def test_inf_may_be_a_name_or_a_number(read, values):
    assert values(read("Prices\n\ninf,y\ninf,1\n2,-Inf\n")) == {"inf": [float("inf"), 2], "y": [1, float("-inf")]}


def test_frames_can_be_joined_and_added_to(read):
    frame = read("\n".join(",".join(f"{start}{index}" for index in range(40)) for start in "x1"))
    joined = pd.concat([frame.add_suffix(part) for part in "abc"], axis=1)
    with warnings.catch_warnings():
        warnings.simplefilter("error", pd.errors.PerformanceWarning)
        assert joined.assign(new=1).shape == (1, 121)


def test_words_with_spaces_between_them(read, values):
    content = "name sex town\nAnn f Oslo\nBo m Lund\n"
    assert values(read(content, "a.txt")) == {"name": ["Ann", "Bo"], "sex": ["f", "m"], "town": ["Oslo", "Lund"]}
    assert read(content + "Cy of the north\n", "a.txt").shape == (3, 1)
    assert read("full name\nAnn Lee\nBo Ek\n").shape == (2, 1)
    with pytest.warns(DataWarning, match="could separate fields"):
        assert read("full name\nAnn Lee\nBo Ek\n", "a.txt").shape == (2, 1)


@pytest.mark.parametrize("delimiter", [",", ";", " "])
def test_where_text_is_quoted_a_bare_na_is_missing(read, values, small_blocks, delimiter):
    content = ('"code","x"\n' + '"NA",1\nNA,2\nNA,NA\n"US",NA\n' * 60).replace(",", delimiter)
    expected = {"code": ["NA", None, None, "US"] * 60, "x": [1, 2, None, None] * 60}
    assert values(read(content, "r.txt")) == values(read(content, "r.txt", lazy=True)) == expected
    assert values(read('"code","x"\nNA,1\nUS,2\n"a b",3\n'))["code"] == ["NA", "US", "a b"]
