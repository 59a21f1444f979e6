"""Pages as Excel workbooks and CSV files. A figure stays a number, and a label never becomes a formula."""

import csv
import io
import math
import re
from collections.abc import Mapping
from typing import Any

from surveymiss._core.documents.page import Cell, Page, lines_of, marks_of
from surveymiss._core.limits import check_limit

_MOST_ROWS = 1_048_576
_WIDEST_COLUMN = 60
# A spreadsheet that opens a CSV file evaluates a cell that starts so, unless it is just a number.
_FORMULA = re.compile(r"\s*[-=+@＝＋－＠]")
_NUMBER = re.compile(r"-?\d+(\.\d+)?(e[-+]\d+)?")


def _text(cell: Cell, footnotes: Mapping[str, str]) -> str:
    return f"{cell.text} [{marks_of(cell, footnotes)}]".lstrip() if cell.notes else cell.text


def _beneath(page: Page) -> list[str]:
    return [*(f"[{mark}] {note}" for note, mark in page.footnotes().items()), *page.remarks]


def comma_separated(page: Page, earlier: bytes | None) -> bytes:
    """The header is the first line, for programs. The title and the notes follow the table, after an empty line."""
    footnotes = page.footnotes()

    def written(cell: Cell) -> str:
        if cell.number is not None and not cell.notes:
            return cell.text.replace(",", "").replace("−", "-")
        return _text(cell, footnotes)

    rows = [[written(cell) for cell in row] for row in (page.header, *page.rows)]
    rows += [[], [page.title], *([line] for line in _beneath(page))]
    stream = io.StringIO()
    # Where the separator is a semicolon, a bare one would start a cell; so a table that has one quotes every cell.
    has_semicolon = any(re.search(f";{_FORMULA.pattern}", text) for row in rows for text in row)
    writer = csv.writer(stream, quoting=csv.QUOTE_ALL if has_semicolon else csv.QUOTE_MINIMAL)
    writer.writerows([_inert(text) for text in row] for row in rows)
    # Without the byte order mark, Excel takes the file for its local code page.
    return stream.getvalue().encode("utf-8-sig")


def _inert(text: str) -> str:
    return f"'{text}" if _FORMULA.match(text) and not _NUMBER.fullmatch(text) else text


def workbook(page: Page, earlier: bytes | None) -> bytes:
    import xlsxwriter

    footnotes, beneath, stream = page.footnotes(), _beneath(page), io.BytesIO()
    check_limit("A sheet's rows", len(page.rows) + len(beneath) + 2, _MOST_ROWS, "Save it as .csv.")
    with xlsxwriter.Workbook(stream, {"in_memory": True}) as book:
        sheet = _Sheet(book, [min(width, _WIDEST_COLUMN) + 4 for width in page.widths()])
        sheet.paragraph(0, page.title, bold=True)
        for index, row in enumerate((page.header, *page.rows), 1):
            looks: dict[str, Any] = {"bottom": 1} if index == len(page.rows) + 1 else {}
            looks |= {"bold": True, "top": 1, "bottom": 1, "text_wrap": True} if index == 1 else {}
            for column, cell in enumerate(row):
                place = (
                    {"align": "left", "indent": int(cell.is_indented)} if column < page.stubs else {"align": "right"}
                )
                if cell.number is None or cell.notes:
                    text = _text(cell, footnotes)
                    sheet.text(index, column, "\n".join(lines_of(text)) if index == 1 else text, **looks, **place)
                else:
                    sheet.number(index, column, cell, **looks)
        for index, line in enumerate(beneath, len(page.rows) + 2):
            sheet.paragraph(index, line, font_size=9)
    return stream.getvalue()


class _Sheet:
    def __init__(self, book: Any, widths: list[float]) -> None:
        self._book, self._sheet, self._widths = book, book.add_worksheet("Table"), widths
        self._formats: dict[Any, Any] = {}
        for column, width in enumerate(widths):
            self._sheet.set_column(column, column, width)
        self._sheet.set_row(1, 30)
        self._sheet.freeze_panes(2, 0)
        self._sheet.fit_to_pages(1, 0)

    def _format(self, looks: dict[str, Any]) -> Any:
        key = tuple(looks.items())
        if key not in self._formats:
            self._formats[key] = self._book.add_format(looks)
        return self._formats[key]

    def number(self, row: int, column: int, cell: Cell, **looks: Any) -> None:
        shown = "0.00E+00" if cell.decimals is None else f"#,##0.{'0' * cell.decimals}".rstrip(".")
        self._sheet.write_number(row, column, cell.number, self._format(looks | {"num_format": shown}))

    def text(self, row: int, column: int, text: str, **looks: Any) -> None:
        # XlsxWriter takes a string within <r> and </r> for XML of its own making, and would not escape it.
        text += " " * text.startswith("<r>")
        self._sheet.write_string(
            row, column, text, self._format(looks | {"num_format": "@"} if len(text) < 256 else looks)
        )

    def paragraph(self, row: int, text: str, **looks: Any) -> None:
        """Text across the table's width. Excel does not fit the height of merged cells by itself."""
        looks |= {"text_wrap": True, "valign": "top"}
        if len(self._widths) > 1:
            self._sheet.merge_range(row, 0, row, len(self._widths) - 1, "", self._format(looks))
        self._sheet.set_row(row, 15 * math.ceil(1.1 * len(text) / sum(self._widths)) or 15)
        self.text(row, 0, text, **looks)
