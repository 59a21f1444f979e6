"""A table as it will be published: text in cells, with a title and footnotes."""

import math
import string
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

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

    def widths(self, room: float = math.inf) -> list[float]:
        """The characters that each column takes. If there is no `room` for all, the widest wrap between words."""
        needs = [[max(map(len, lines_of(cell.text))) + 1 for cell in self.header]]
        needs += [[len(cell.text) + 2 * cell.is_indented + len(cell.notes) for cell in row] for row in self.rows]
        wanted = np.max(needs, axis=0)
        if wanted.sum() <= room:
            return [float(width) for width in wanted]
        words = [[max(map(len, c.text.split()), default=0) + 1 for c in row] for row in (self.header, *self.rows)]
        least = np.minimum(np.max(words, axis=0), wanted)
        caps = (np.clip(cap, least, wanted) for cap in range(wanted.max(), 0, -1))
        return [float(width) for width in next((c for c in caps if c.sum() <= room), least * room / least.sum())]

    def showable(self) -> "Page":
        """The same page, with no character that a document cannot hold."""
        return Page(
            escaped(" ".join(self.title.splitlines())),
            _showable(self.header),
            [_showable(row) for row in self.rows],
            self.stubs,
            [escaped(remark) for remark in self.remarks],
        )


def lines_of(heading: str) -> list[str]:
    """A heading breaks before its last brackets, so that it is no wider than its figures."""
    first, bracket, rest = heading.rpartition(" (")
    return [first, f"({rest}"] if bracket else [heading]


def marks_of(cell: Cell, footnotes: Mapping[str, str]) -> str:
    return ",".join(footnotes[note] for note in cell.notes)


def _showable(cells: Iterable[Cell]) -> list[Cell]:
    return [replace(cell, text=escaped(cell.text), notes=tuple(map(escaped, cell.notes))) for cell in cells]


def _letters(index: int) -> str:
    """a, b, ..., z, aa, ab, ... Letters, since a raised numeral beside a figure reads as a power."""
    before, last = divmod(index, 26)
    return (_letters(before - 1) if before else "") + string.ascii_lowercase[last]
