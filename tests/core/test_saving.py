"""Saved tables, each read back by a parser that is not ours."""

import csv
import re
import zipfile

import docx
import lxml.html
import numpy as np
import pytest
from markdown_it import MarkdownIt

from surveymiss import DataError, survey, survival
from surveymiss._core.documents import digits
from surveymiss._core.documents.page import Cell, Page
from surveymiss._core.report import Report

FORMATS = ["docx", "xlsx", "html", "md", "csv"]
LABELS = [
    "=1+1",
    "+A1",
    "@SUM(A1)",
    "<b>x</b> &amp;",
    "<r><t>x</t></r>",
    "*a* _b_ `c` | ~~d~~",
    "[a](b) www.a.org http://a.org",
    r"$x^2$ \input{a} 5% #",
    "Größe",
]


def in_html(text):
    page = lxml.html.fromstring(text)
    assert not page.xpath("//td//*[not(self::sup)]")
    return [[cell.text_content().strip() for cell in row] for row in page.iter("tr")]


def cells(path):
    """The table's rows as text, from the header on."""
    if path.suffix == ".docx":
        return [
            [cell.text.replace("\n", " ") for cell in row.cells]
            for table in docx.Document(path).tables
            for row in table.rows
        ]
    if path.suffix == ".xlsx":
        import fastexcel

        sheet = fastexcel.read_excel(path).load_sheet(0, header_row=None, dtypes="string")
        return [[(text or "").strip() for text in row] for row in sheet.to_polars().rows()[1:]]
    text = path.read_text(encoding="utf-8-sig")
    if path.suffix == ".csv":
        return list(csv.reader(text.splitlines()))
    return in_html(text if path.suffix == ".html" else MarkdownIt().enable(["table", "strikethrough"]).render(text))


def all_text(path):
    if path.suffix not in (".docx", ".xlsx"):
        return path.read_text(encoding="utf-8")
    return (
        zipfile.ZipFile(path).read("word/document.xml" if path.suffix == ".docx" else "xl/sharedStrings.xml").decode()
    )


def means():
    data = {"y": [2000, 4000, 9000, 5, 5], "w": [1, 1, 2, 1, 1], "year": [2015, 2015, 2015, 2017, 2017]}
    return survey.Design(data, weights="w").mean("y", by="year")


@pytest.mark.parametrize("suffix", FORMATS)
def test_labels_stay_text(tmp_path, suffix):
    path = tmp_path / f"a.{suffix}"
    Report("<i>title</i>", {"label": np.array([*LABELS, "a\nb\x1b[0m"], dtype=object), "n": range(10)}).save(path)
    found = [row[0] for row in cells(path)[1:11]]
    expected = ["'" * (suffix == "csv" and label[0] in "=+@") + label for label in LABELS]
    assert found == [*expected, r"a\nb\x1b[0m"]
    if suffix == "xlsx":
        assert b"<f>" not in zipfile.ZipFile(path).read("xl/worksheets/sheet1.xml")


def test_labels_stay_text_in_latex(tmp_path):
    Report("t", {"label": np.array([r"[1] $x^2$ \input{a} 5% # a--b & <_>"], dtype=object)}).save(tmp_path / "a.tex")
    expected = (
        r"{[}1{]} \$x\textasciicircum{}2\$ \textbackslash{}input\{a\} 5\% \# a-{}-b \& \textless{}\_\textgreater{}"
    )
    assert expected + r" \\" in (tmp_path / "a.tex").read_text().splitlines()


def test_a_printed_label_cannot_break_its_table():
    printed = repr(
        survey.Design({"y": [1, 2, 3, 5], "w": [1] * 4, "g": ["a\nb", "\x1b[2J"] * 2}, weights="w").mean("y", by="g")
    )
    assert "\x1b" not in printed
    assert [line.split()[0] for line in printed.splitlines()[2:4]] == [r"\x1b[2J", r"a\nb"]


@pytest.mark.parametrize("suffix", ["docx", "html", "md"])
def test_figures_have_two_digits_of_their_error_and_notes_become_footnotes(tmp_path, suffix):
    means().save(path := tmp_path / f"a.{suffix}")
    assert cells(path)[:3] == [
        ["year", "Estimate", "SE", "95% CI"],
        ["2015", "6,000", "2,092", "1,900 to 10,100"],
        ["2017", "5a", "0", "—"],
    ]
    assert "These rows do not vary" in all_text(path)


def test_a_models_summary_is_saved_as_the_model_is(tmp_path):
    data = {"days": [1, 1, 6, 6, 8, 9], "died": [1, 0, 1, 1, 0, 1], "x": [100, 100, 100, 0, 0, 0]}
    fit = survival.cox(data, "~ x", time="days", event="died")
    fit.save(tmp_path / "fit.md")
    fit.summary().save(tmp_path / "summary.md")
    assert (tmp_path / "summary.md").read_bytes() == (tmp_path / "fit.md").read_bytes()


def test_a_spreadsheet_keeps_numbers(tmp_path):
    means().save(tmp_path / "a.csv", digits=1)
    assert cells(tmp_path / "a.csv")[1] == ["2015", "6000.0", "2091.7", "1900.4", "10099.6", ""]
    means().save(tmp_path / "a.xlsx")
    stored = re.findall(
        r'"C3"[^>]*><v>(.*?)<', zipfile.ZipFile(tmp_path / "a.xlsx").read("xl/worksheets/sheet1.xml").decode()
    )
    assert float(*stored) == pytest.approx(means().se[0], rel=1e-14)
    assert cells(tmp_path / "a.xlsx")[2][-1] == "[a]"


def test_every_row_is_saved_though_not_every_row_is_printed(tmp_path):
    Report("t", {"n": range(200)}).save(tmp_path / "a.md")
    assert len(cells(tmp_path / "a.md")) == 201


@pytest.mark.parametrize("suffix", ["docx", "html", "md"])
def test_tables_can_follow_each_other(tmp_path, suffix):
    path = tmp_path / f"a.{suffix}"
    means().save(path, append=True)
    means().save(path, append=True, title="Table 2", labels={"year": "Wave"})
    assert [row[0] for row in cells(path) if row[1:2] == ["Estimate"]] == ["year", "Wave"]
    assert "Table 2" in all_text(path)
    assert all_text(path).count("linearized") >= 2


@pytest.mark.parametrize(
    ("name", "options", "words"),
    [
        ("a.doc", {}, "must end in"),
        ("nowhere/a.md", {}, "no folder"),
        ("a.xlsx", {"append": True}, "one table"),
        ("a.md", {"digits": -1}, "whole number"),
        ("a.md", {"labels": ["a"]}, "mapping"),
        ("old.docx", {"append": True}, "not one"),
    ],
)
def test_bad_requests_are_refused_and_change_no_file(tmp_path, name, options, words):
    (tmp_path / "old.docx").write_text("mine")
    with pytest.raises(DataError, match=words):
        means().save(tmp_path / name, **options)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_a_table_that_is_too_wide_wraps_its_widest_columns_between_words():
    page = Page(
        "t", [Cell("a"), Cell("b (n = 10)"), Cell("P")], [[Cell("word " * 8), Cell("1 (0 to 2)"), Cell("0.123")]], 1
    )
    assert [page.widths(room) for room in (100, 30, 21)] == [[40, 10, 5], [15, 10, 5], [8, 8, 5]]


def test_digits():
    assert digits.decimals_of_ratios(np.array([0.98]), np.array([0.996])) == [3]
    assert digits.decimals_by_error(np.array([0.5, 0.05]), np.array([0.11, 0.0017])) == [2, 4]
    assert digits.decimals_by_error(np.array([50.0, 50.0]), np.array([1.1, 0.9])) == [2, 2]
    assert digits.decimals_of_ratios(np.array([1.3, 1.049, 0.004]), np.array([2.1, 1.057, 0.9])) == [2, 3, 3]
    assert [digits.figure(*given).text for given in [(-0.001, 2), (-1234.5, 1), (1.234e-12, 14)]] == [
        "0.00",
        "−1,234.5",
        "1.23e−12",
    ]
    assert [digits.p_value(p).text for p in (0.0009, 0.0314, np.nan)] == ["<0.001", "0.031", "—"]
