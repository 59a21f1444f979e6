"""Pages as Word documents, with a journal's three rules: above the header, below it, and below the table."""

import io
import zipfile
from collections.abc import Mapping, Sequence
from typing import Any

from surveymiss._core.documents.page import Cell, Page, lines_of, marks_of
from surveymiss._core.errors import DataError

# In points. A character is a little over half as wide as its type is high.
_TYPE, _SMALL_TYPE, _PADDING, _INDENT, _PORTRAIT = 10, 8, 12, 10, 468
_CHARACTER = 0.55


def document(page: Page, earlier: bytes | None) -> bytes:
    import docx
    from docx.shared import Pt

    try:
        file = docx.Document(None if earlier is None else io.BytesIO(earlier))
    except (zipfile.BadZipFile, KeyError, ValueError) as error:
        raise DataError("append=True needs a Word document, and this file is not one. Save to a new file.") from error
    if earlier is None:
        _start(file, page.title, is_wide=sum(_points(page.widths(), _SMALL_TYPE)) > 1.1 * _PORTRAIT)
    section, footnotes = file.sections[-1], page.footnotes()
    sizes: list[Any] = [section.page_width, section.left_margin, section.right_margin]
    room = _PORTRAIT if None in sizes else (sizes[0] - sizes[1] - sizes[2]) / Pt(1)
    size = _TYPE if sum(_points(page.widths(), _TYPE)) <= room else _SMALL_TYPE
    characters = (room - _PADDING * len(page.header)) / (_CHARACTER * size)
    needs = _points(page.widths(max(characters, len(page.header))), size)

    title = file.add_paragraph(style=_style(file, _TYPE + 1))
    title.add_run(page.title).bold = True
    title.paragraph_format.space_before, title.paragraph_format.keep_with_next = Pt(14), True
    table, style = file.add_table(0, len(needs)), _style(file, size)
    table.autofit = False
    for column, need in zip(table.columns, needs, strict=True):
        column.width = Pt(need * min(room / sum(needs), 1.5))
    header = _add_row(table, page.header, page.stubs, footnotes, style, is_header=True)
    header._tr.get_or_add_trPr().append(_element("tblHeader"))
    rows = [_add_row(table, cells, page.stubs, footnotes, style) for cells in page.rows]
    _rule(header, "top", "bottom")
    if rows:
        _rule(rows[-1], "bottom")
    for mark, text in [*((mark, f" {note}") for note, mark in footnotes.items()), *(("", r) for r in page.remarks)]:
        paragraph = file.add_paragraph(style=_style(file, _SMALL_TYPE))
        paragraph.add_run(mark).font.superscript = True
        paragraph.add_run(text)
    stream = io.BytesIO()
    file.save(stream)
    return stream.getvalue()


def _points(characters: Sequence[float], size: int) -> list[float]:
    return [_CHARACTER * size * count + _PADDING for count in characters]


def _style(file: Any, size: int) -> Any:
    """A named style, by which an editor can change every table at once."""
    from docx.enum.style import WD_STYLE_TYPE
    from docx.shared import Pt

    name = f"Table Text {size}"
    if name not in file.styles:
        style = file.styles.add_style(name, WD_STYLE_TYPE.PARAGRAPH)
        style.base_style, style.font.size = file.styles.default(WD_STYLE_TYPE.PARAGRAPH), Pt(size)
        looks = style.paragraph_format
        looks.space_before, looks.space_after, looks.line_spacing = Pt(1.5), Pt(1.5), 1
    return file.styles[name]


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
    table: Any, cells: Sequence[Cell], stubs: int, footnotes: Mapping[str, str], style: Any, is_header: bool = False
) -> Any:
    from docx.enum.text import WD_ALIGN_PARAGRAPH
    from docx.shared import Pt

    row = table.add_row()
    row._tr.get_or_add_trPr().append(_element("cantSplit"))
    for index, (cell, box) in enumerate(zip(cells, row.cells, strict=True)):
        paragraph = box.paragraphs[0]
        # By its identifier, since python-docx searches all the styles whenever it is given one.
        paragraph._p.style = style.style_id
        if is_header:
            paragraph.add_run("\n".join(lines_of(cell.text))).bold = True
        else:
            paragraph.add_run(cell.text)
        if cell.notes:
            paragraph.add_run(marks_of(cell, footnotes)).font.superscript = True
        if index >= stubs:
            paragraph.alignment = WD_ALIGN_PARAGRAPH.RIGHT
        if cell.is_indented:
            paragraph.paragraph_format.left_indent = Pt(_INDENT)
    return row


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
