"""Pages as Word documents, with a journal's three rules: above the header, below it, and below the table."""

import io
import zipfile
from collections.abc import Mapping, Sequence
from typing import Any

from surveymiss._core.documents.page import Cell, Page, marks_of
from surveymiss._core.errors import DataError

# In points. A character of the table's type is about half as wide as the type is high.
_TYPE, _SMALL_TYPE, _PADDING, _INDENT = 10, 8, 12, 10
# A longer label wraps.
_LONGEST_STUB = 38


def document(page: Page, earlier: bytes | None) -> bytes:
    import docx
    from docx.shared import Pt

    try:
        file = docx.Document(None if earlier is None else io.BytesIO(earlier))
    except (zipfile.BadZipFile, KeyError, ValueError) as error:
        raise DataError("append=True needs a Word document, and this file is not one. Save to a new file.") from error
    section = file.sections[-1]
    characters = [min(width, _LONGEST_STUB) for width in page.widths()]
    if earlier is None:
        _start(file, page.title, is_wide=sum(_points(characters, _SMALL_TYPE)) > 6.5 * 72)
    sizes = section.page_width, section.left_margin, section.right_margin
    room = 6.5 * 72 if None in sizes else (sizes[0] - sizes[1] - sizes[2]) / Pt(1)  # type: ignore[operator]
    size = _TYPE if sum(_points(characters, _TYPE)) <= room else _SMALL_TYPE
    needs = _points(characters, size)
    footnotes = page.footnotes()

    title = _write(file.add_paragraph(), page.title, _TYPE + 1, is_bold=True)
    title.space_before, title.space_after, title.keep_with_next = Pt(14), Pt(4), True
    table = file.add_table(0, len(needs))
    table.autofit = False
    for column, need in zip(table.columns, needs, strict=True):
        column.width = Pt(need * min(room / sum(needs), 1.5))
    header = _add_row(table, page.header, page.stubs, footnotes, size, is_bold=True)
    header._tr.get_or_add_trPr().append(_element("tblHeader"))
    rows = [_add_row(table, cells, page.stubs, footnotes, size) for cells in page.rows]
    _rule(header, "top", "bottom")
    if rows:
        _rule(rows[-1], "bottom")
    for note, mark in footnotes.items():
        paragraph = file.add_paragraph()
        _write(paragraph, mark, _SMALL_TYPE, is_raised=True)
        _write(paragraph, f" {note}", _SMALL_TYPE)
    for remark in page.remarks:
        _write(file.add_paragraph(), remark, _SMALL_TYPE)
    stream = io.BytesIO()
    file.save(stream)
    return stream.getvalue()


def _points(characters: Sequence[int], size: int) -> list[float]:
    return [0.56 * size * count + _PADDING for count in characters]


def _start(file: Any, title: str, is_wide: bool) -> None:
    from docx.enum.section import WD_ORIENT
    from docx.shared import Inches

    # The template names the library as the author.
    file.core_properties.author = file.core_properties.comments = ""
    file.core_properties.title = title[:255]
    file.styles["Normal"].font.name = "Times New Roman"
    section = file.sections[-1]
    section.left_margin = section.right_margin = Inches(1)
    if is_wide:
        section.orientation = WD_ORIENT.LANDSCAPE
        section.page_width, section.page_height = section.page_height, section.page_width


def _add_row(
    table: Any, cells: Sequence[Cell], stubs: int, footnotes: Mapping[str, str], size: int, is_bold: bool = False
) -> Any:
    from docx.enum.text import WD_ALIGN_PARAGRAPH
    from docx.shared import Pt

    row = table.add_row()
    row._tr.get_or_add_trPr().append(_element("cantSplit"))
    for index, (cell, box) in enumerate(zip(cells, row.cells, strict=True)):
        paragraph = box.paragraphs[0]
        looks = _write(paragraph, cell.text, size, is_bold=is_bold)
        if cell.notes:
            _write(paragraph, marks_of(cell, footnotes), size, is_raised=True)
        if index >= stubs:
            looks.alignment = WD_ALIGN_PARAGRAPH.RIGHT
        if cell.is_indented:
            looks.left_indent = Pt(_INDENT)
    return row


def _write(paragraph: Any, text: str, size: int, *, is_bold: bool = False, is_raised: bool = False) -> Any:
    """Add text to a paragraph, and give the paragraph's format."""
    from docx.shared import Pt

    font, looks = paragraph.add_run(text).font, paragraph.paragraph_format
    font.size, font.bold, font.superscript = Pt(size), is_bold or None, is_raised or None
    looks.space_before, looks.space_after, looks.line_spacing = Pt(1.5), Pt(1.5), 1
    return looks


def _rule(row: Any, *sides: str) -> None:
    for box in row.cells:
        borders = _element("tcBorders")
        borders.extend([_element(side, val="single", sz="6", color="000000") for side in sides])
        box._tc.get_or_add_tcPr().append(borders)


def _element(tag: str, **attributes: str) -> Any:
    """python-docx has no names for borders, or for a row that repeats or stays whole."""
    from docx.oxml import OxmlElement
    from docx.oxml.ns import qn

    return OxmlElement(f"w:{tag}", {qn(f"w:{name}"): value for name, value in attributes.items()})
