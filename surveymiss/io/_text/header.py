"""Where the names of the columns are."""

import functools
import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from surveymiss._core.errors import DataError, counted, listed, warn
from surveymiss._core.labels import as_codes
from surveymiss._core.types import IntArray
from surveymiss.io._options import ReadingOptions
from surveymiss.io._text import label_rows
from surveymiss.io._text.cells import TOP_ROWS, Cells, Grid
from surveymiss.io._text.dates import DATE_LIKE
from surveymiss.io._text.numbers import is_measurement, is_number, is_year

_DATE = re.compile(DATE_LIKE)


@dataclass(frozen=True)
class Header:
    """`names` by position in the row. Those in `unnamed` are of columns that count only if they hold something."""

    names: dict[int, str]
    top: int  # the first row beneath the names and their labels
    width: int  # the fields in the row of names
    written: dict[int, str]  # the names as the file has them
    unnamed: frozenset[int] = frozenset()
    labels: dict[int, str] = field(default_factory=dict)

    @functools.cached_property
    def used(self) -> list[int]:
        return [index for index in self.names if index not in self.unnamed]


def header_of(cells: Cells, grid: Grid, options: ReadingOptions) -> Header:
    """`cells` are the file's first block."""
    given = grid.header
    file, width, filled = grid.source.name, len(cells.raw), np.flatnonzero(cells.is_filled)
    if not filled.size:
        raise DataError(
            f"The file {file!r} is empty" + (" at the positions of layout=." if grid.is_fixed_width else ".")
        )
    if isinstance(given, tuple):
        used = [index for index in range(width) if len(given) == width or cells.column(index).null_count < len(cells)]
        if len(used) != len(given):
            raise DataError(f"header= has {counted(len(given), 'name')}, but {file!r} has {len(used)} columns.")
        names = dict(zip(used, given, strict=True))
        described = _label_rows(filled, options.label_rows or 0, file)
        if not described.size:
            return Header(names, int(filled[0]), len(given), names)
        labels = label_rows.named([""] * width, cells.text(described))[1]
        return Header(names, int(described[-1]) + 1, len(given), names, labels=dict(enumerate(labels)))
    row = _find_header(cells, filled[:TOP_ROWS], grid, options.label_rows != 0) if given is None else given
    if row >= len(cells) or not cells.is_filled[row]:
        raise DataError(f"header={row} is an empty row of {file!r}, or beyond its end. Rows count from 0.")
    top = filled[filled >= row][:TOP_ROWS]
    count = _count_label_rows(cells.text(top), top, options, file) if options.label_rows is None else options.label_rows
    described = _label_rows(top[1:], count, file)
    width = int(cells.widths[top[: 1 + count]].max())
    written = {index: name for index, name in enumerate(cells.text(np.array([row]))[0]) if name}
    tidy, labels = [" ".join(written.get(index, "").split()) for index in range(width)], []
    if count:
        tidy, labels = label_rows.named(tidy, cells.text(described)[:, :width])
    names = {index: name or f"unnamed_{index}" for index, name in enumerate(tidy)}
    below = len(cells) - row
    unnamed = [index for index in names if index not in written and cells.column(index)[row:].null_count == below]
    return Header(names, int(top[count]) + 1, width, written, frozenset(unnamed), dict(enumerate(labels)))


def _label_rows(rows: IntArray, count: int, file: str) -> IntArray:
    if count > min(len(rows), TOP_ROWS - 1):
        raise DataError(f"label_rows={count} is more than {file!r} has, or than the {TOP_ROWS - 1} that are allowed.")
    return rows[:count]


def _count_label_rows(text: Any, top: IntArray, options: ReadingOptions, file: str) -> int:
    """`text` has the rows `top`, of which the first is the names."""
    names = [" ".join(name.split()) for name in text[0]]
    is_data: set[tuple[int, str | None]] = {(i, None) for i, name in enumerate(names) if name in options.text}
    is_data |= {(i, code) for i, name in enumerate(names) for code in as_codes(options.missing_codes.get(name, ()))}
    count, is_certain = label_rows.inferred_count(text, is_data)
    if count and not is_certain:
        warn(
            f"{f'Rows {top[1]} and {top[2]}' if count > 1 else f'Row {top[1]}'} of {file!r}, with "
            f"{listed(filter(None, text[1]))}, seemed to describe the columns, and gave their labels. If that is "
            f"right, give label_rows={count}; if it is data, label_rows=0."
        )
    return count


def _find_header(cells: Cells, top: IntArray, grid: Grid, may_span: bool) -> int:
    """The first row that names most of the columns, where anything above it is a title."""
    text: Any = cells.text(top)
    filled, widths, file = text != "", cells.widths[top], grid.source.name
    counts = filled.sum(axis=1)
    firsts = text[np.arange(len(top)), filled.argmax(axis=1)]
    is_comment = np.array([first == "#" or first.startswith("# ") for first in firsts]) & (widths != widths[-1])
    most = int(counts.max())
    # A row that lacks a single name, as when pandas has written its index, still counts.
    is_wide = (counts >= max(min(most, 2), min(most - 1, 0.75 * most))) & ~is_comment
    if grid.delimiter == " ":
        # The words of a title may outnumber the columns.
        is_wide = (widths == np.bincount(widths).argmax()) | (is_wide & (widths <= np.median(widths)))
    is_short = widths < np.median(widths)
    if grid.delimiter and (is_wide & ~is_short).any() and not any(map(is_number, text[np.argmax(is_wide & ~is_short)])):
        is_wide &= ~is_short
    position = int(is_wide.argmax())
    row, names = int(top[position]), text[position][filled[position]]
    numbers = [name for name in names if is_measurement(name)]
    below = text[position + 1 :]
    if numbers and (position or 2 * len(numbers) >= len(names) or is_number(names[0])):
        raise DataError(
            f"Row {row} of {file!r} looks like data, not names: {listed(names)}. Give header=, as the number of the "
            "row with the names (from 0), or as a list of names; or for fixed-width text, layout=."
        )
    is_paired = may_span and position and top[position - 1] == row - 1 and widths[position - 1] == widths[position]
    if is_paired and label_rows.completes(text[position - 1], text[position], below):
        return row - 1
    if position and len(below) and not any(map(is_number, below.ravel())) and counts[:position].max() > 1:
        raise DataError(f"The names in {file!r} could be in row {top[0]} or in row {row}. Say which with header=.")
    values = [name for name, column in zip(text[position], below.T, strict=True) if _is_one_of(name, column)]
    if values:
        warn(
            f"Row {row} of {file!r} was taken for the names, but has values like those beneath it: {listed(values)}. "
            f"If it is data, give the names as header=[...]; if not, give header={row}."
        )
    return row


def _is_one_of(name: str, column: Any) -> bool:
    """Whether a name is a year above years, a number above numbers, or a date above dates."""
    for is_of_kind in (is_year, is_number, _DATE.fullmatch):
        if is_of_kind(name):
            cells = column[column != ""]
            return 2 * sum(bool(is_of_kind(cell)) for cell in cells) > len(cells)
    return False
