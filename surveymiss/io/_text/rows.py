"""Which rows beneath the names belong to the table, and what is doubtful about them."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow.compute as pc

from surveymiss._core.errors import DataError, counted, listed, warn
from surveymiss._core.types import BoolArray, IntArray
from surveymiss.io._text.cells import Cells, Grid
from surveymiss.io._text.header import Header
from surveymiss.io._text.numbers import is_number
from surveymiss.io._text.strings import Strings, mask

_MOST_NOTES = 20
SHOWN = 6
# A kind of doubtful row; or a number of fields, for the rows that have so many.
Doubt = str | int


@dataclass(frozen=True)
class Tally:
    """How many there are of something, and the first few."""

    count: int = 0
    first: tuple[Any, ...] = ()

    @classmethod
    def of(cls, items: Any) -> "Tally":
        return cls(len(items), tuple(items[:SHOWN]))

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(self.count + other.count, (self.first + other.first)[:SHOWN])


@dataclass(frozen=True)
class Body:
    """The rows of one block that are data."""

    cells: Cells
    rows: IntArray
    doubts: dict[Doubt, Tally]

    def column(self, index: int) -> Strings:
        whole, rows = self.cells.column(index), self.rows
        if len(rows) and rows[-1] - rows[0] + 1 == len(rows):
            return whole if len(rows) == len(whole) else whole[rows[0] : rows[-1] + 1]
        return whole.take(rows)

    def end_to_end(self, indexes: Sequence[int]) -> Strings:
        return self.column(indexes[0]) if len(indexes) == 1 else self.cells.end_to_end(indexes, self.rows)


def body_of(cells: Cells, grid: Grid, header: Header, keep_empty: bool) -> Body:
    is_below = np.arange(cells.start, cells.start + len(cells)) >= header.top
    is_data = cells.is_filled & is_below
    first = header.used[0]
    notes = _footnotes(cells, np.flatnonzero(is_data), header) if cells.is_last else np.zeros(0, dtype=np.intp)
    repeats = _repeats(cells, is_data, header)
    is_data[notes] = is_data[repeats] = False
    _refuse_extra_fields(cells, is_data, grid, header)
    rows = np.flatnonzero(is_data)
    short = rows[cells.widths[rows] <= header.used[-1]]
    if short.size and grid.delimiter == " ":
        raise DataError(
            f"Row {cells.start + short[0]} of {grid.source.name!r} has {counted(cells.widths[short[0]], 'field')}, but "
            f"there are {len(header.used)} names, and spaces do not show which is blank. If the columns are aligned, "
            "give their positions as layout=."
        )
    is_empty = ~cells.is_filled & is_below
    if cells.is_last:
        # Empty cells that are spelt out with delimiters after the last row may be people too.
        is_spelt_out = (cells.widths > min(len(header.used) - 1, 1)) & (grid.delimiter is not None and not notes.size)
        is_empty &= (np.arange(len(cells)) < rows.max(initial=-1)) | is_spelt_out
    doubts: dict[Doubt, Tally] = {
        "repeats": Tally.of(cells.start + repeats),
        "notes": Tally.of(cells.column(first).take(notes).to_pylist()),
        "short": Tally.of(cells.start + short),
        "empty": Tally.of(cells.start + np.flatnonzero(is_empty)),
    }
    if grid.delimiter:
        widths = cells.widths[rows]
        for width in np.flatnonzero(np.bincount(widths)[header.width :]) + header.width:
            doubts[int(width)] = Tally.of(cells.start + rows[widths == width])
    if rows.size and cells.is_last:
        label = cells.column(first)[rows[-1]].as_py() or ""
        doubts["total"] = Tally.of([label] * (label.lower().rstrip(":") in ("total", "totals", "sum", "grand total")))
    if rows.size and cells.start == 0:
        is_rule = not any((column[rows[0]].as_py() or "").strip("-–—: \xa0") for column in cells.raw)
        doubts["dashes"] = Tally.of(rows[: int(is_rule)])
    return Body(cells, np.flatnonzero(is_data | is_empty) if keep_empty else rows, doubts)


def warn_of_rows(doubts: defaultdict[Doubt, Tally], file: str) -> None:
    def rows(kind: Doubt) -> str:
        return f"{counted(doubts[kind].count, 'row')} of {file!r} (at {listed(doubts[kind].first)}, counting from 0)"

    if doubts["repeats"].count:
        warn(f"Left out {rows('repeats')} in which the names repeat.")
    if (notes := doubts["notes"]).count:
        warn(f"Left out {counted(notes.count, 'row')} of notes beneath the table in {file!r}: {listed(notes.first)}.")
    if doubts["short"].count:
        warn(
            f"There are fewer fields than names in {rows('short')}. The last columns are taken as missing there, "
            "or as cut short; check that no field is lost from the middle."
        )
    widths = sorted(kind for kind in doubts if isinstance(kind, int))
    usual = max(widths, key=lambda width: doubts[width].count, default=0)
    doubts["long"] = sum((doubts[width] for width in widths if width > usual), Tally())
    if doubts["long"].count:
        warn(
            f"There are more fields than usual in {rows('long')}, the last of them blank. Check that no value there "
            "holds an unquoted delimiter, which would move the values after it to the wrong columns."
        )
    if doubts["total"].count:
        warn(f"The last row of {file!r} begins with {doubts['total'].first[0]!r}. If it is a total, remove it.")
    if doubts["dashes"].count:
        warn(f"The first row of {file!r} holds only dashes. If it is a rule or a row of units, give label_rows=1.")


def _repeats(cells: Cells, is_data: BoolArray, header: Header) -> IntArray:
    if len(header.used) < 2:
        return np.zeros(0, dtype=np.intp)
    is_repeat = is_data.copy()
    for index, name in header.written.items():
        is_repeat &= mask(pc.equal(cells.column(index), name))
        if not is_repeat.any():
            break
    return np.flatnonzero(is_repeat)


def _footnotes(cells: Cells, rows: IntArray, header: Header) -> IntArray:
    """The last rows, if an empty row sets them apart and each is a sentence in the first column alone."""
    breaks = np.flatnonzero(np.diff(rows) > 1)
    last = rows[breaks[-1] + 1 :] if breaks.size else rows[:0]
    if len(header.used) < 2 or not 0 < len(last) <= _MOST_NOTES:
        return rows[:0]
    for row in cells.text(last):
        first = row[header.used[0]]
        if np.count_nonzero(row != "") > 1 or " " not in first or is_number(first):
            return rows[:0]
    return last


def _refuse_extra_fields(cells: Cells, is_data: BoolArray, grid: Grid, header: Header) -> None:
    for index in range(len(cells.raw)):
        if index not in header.names and (is_extra := mask(cells.column(index).is_valid()) & is_data).any():
            row = int(is_extra.argmax())
            raise DataError(
                f"Row {cells.start + row} of {grid.source.name!r} has {cells.widths[row]} fields, but there are "
                f"{header.width} names. A value may hold an unquoted {grid.delimiter!r}. Correct it, or give "
                f"delimiter= or header={', or layout= if the columns are aligned' * (grid.delimiter == ' ')}."
            )
