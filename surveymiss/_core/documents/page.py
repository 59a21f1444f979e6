"""A table as it will be published: text in cells, with a title and footnotes."""

import string
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

from surveymiss._core.escaping import escaped


@dataclass(frozen=True)
class Style:
    """What the user and the format ask of a layout. A spreadsheet wants one number to a cell."""

    digits: int | None = None
    labels: Mapping[str, str] = field(default_factory=dict)
    is_spreadsheet: bool = False


@dataclass(frozen=True)
class Cell:
    """`notes` become footnotes. A spreadsheet stores `number`, and shows it to `decimals` places."""

    text: str = ""
    notes: tuple[str, ...] = ()
    is_indented: bool = False
    number: float | None = None
    decimals: int | None = None

    def noted(self, *notes: str) -> "Cell":
        return replace(self, notes=tuple(dict.fromkeys(filter(None, (*self.notes, *notes)))))


@dataclass(frozen=True)
class Page:
    """The first `stubs` columns say what each row is, and the others hold figures."""

    title: str
    header: Sequence[Cell]
    rows: Sequence[Sequence[Cell]]
    stubs: int
    remarks: Sequence[str] = ()

    def footnotes(self) -> dict[str, str]:
        """Each distinct note's letter, in the order of reading."""
        notes = dict.fromkeys(note for row in (self.header, *self.rows) for cell in row for note in cell.notes)
        return {note: _letters(index) for index, note in enumerate(notes)}

    def widths(self) -> list[int]:
        """The characters that each column needs. A heading may wrap between its words."""
        needs = [[max(map(len, cell.text.split()), default=0) for cell in self.header]]
        needs += [[len(cell.text) + 2 * cell.is_indented + len(cell.notes) for cell in row] for row in self.rows]
        return [max(1, *column) for column in zip(*needs, strict=True)]

    def showable(self) -> "Page":
        """The same page, with no character that a document cannot hold."""
        return Page(
            escaped(" ".join(self.title.splitlines())),
            _showable(self.header),
            [_showable(row) for row in self.rows],
            self.stubs,
            [escaped(remark) for remark in self.remarks],
        )


def marks_of(cell: Cell, footnotes: Mapping[str, str]) -> str:
    return ",".join(footnotes[note] for note in cell.notes)


def _showable(cells: Iterable[Cell]) -> list[Cell]:
    return [replace(cell, text=escaped(cell.text), notes=tuple(map(escaped, cell.notes))) for cell in cells]


def _letters(index: int) -> str:
    """a, b, ..., z, aa, ab, ... Letters, since a raised numeral beside a figure reads as a power."""
    before, last = divmod(index, 26)
    return (_letters(before - 1) if before else "") + string.ascii_lowercase[last]
