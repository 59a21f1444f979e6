"""From a grid of cells to a table: where the names are, and which rows and columns belong to it."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from surveymiss._core.errors import DataError, counted, listed, suggestion, warn
from surveymiss._core.limits import CELLS_IN_MEMORY, check_limit
from surveymiss._core.options import check_choice
from surveymiss._core.types import BoolArray, IntArray
from surveymiss.io._columns import typed_columns
from surveymiss.io._contents import Contents
from surveymiss.io._numbers import is_number

EmptyRows = Literal["drop", "keep"]

_TOP_ROWS = 50


@dataclass(frozen=True)
class Cells:
    """Text, padded to a rectangle. `widths` are the rows' own numbers of fields. A workbook has no delimiter."""

    text: NDArray[np.object_]
    widths: IntArray
    file: str
    delimiter: str | None

    @classmethod
    def of_rows(cls, rows: list[list[str]], file: str, delimiter: str) -> "Cells":
        widths = np.array([len(row) for row in rows], dtype=np.intp)
        width = int(widths.max(initial=0))
        check_limit("Cells", len(rows) * width, CELLS_IN_MEMORY, "Check delimiter=, or convert the file to Parquet.")
        for index in np.flatnonzero(widths < width).tolist():
            rows[index] += [""] * (width - len(rows[index]))
        return cls(np.array(rows, dtype=object).reshape(len(rows), width), widths, file, delimiter)


@dataclass(frozen=True)
class Reading:
    """The options of `read_table` that concern cells."""

    decimal: str | None
    thousands: str | None
    header: int | tuple[str, ...] | None
    text: tuple[str, ...]
    numeric: tuple[str, ...]
    empty_rows: EmptyRows | None
    missing_codes: Mapping[str, Any]


def table_from_cells(cells: Cells, reading: Reading) -> Contents:
    check_choice("empty_rows", reading.empty_rows, (None, "drop", "keep"))
    text: NDArray[Any] = np.asarray(np.frompyfunc(str.strip, 1, 1)(cells.text))
    filled = text != ""
    if not filled.any():
        raise DataError(f"The file {cells.file!r} is empty.")
    names, top = _header(cells, text, filled, reading.header)
    rows = _body(cells, text, filled, names, top, keep_empty=reading.empty_rows == "keep")
    columns = {name: text[rows, index] for index, name in names.items()}
    for name in (*reading.text, *reading.numeric):
        if name not in columns:
            raise DataError(f"There is no column {name!r} in the file. {suggestion(name, columns)}")
    marks = reading.decimal, reading.thousands, cells.delimiter
    contents = typed_columns(columns, marks, reading.text, reading.numeric, reading.missing_codes)
    dropped = np.flatnonzero(~filled[top : rows[-1] if len(rows) else 0].any(axis=1)) + top
    # Empty cells spelt out with delimiters after the last row may be people too.
    if cells.delimiter and len(rows):
        dropped = np.append(
            dropped, np.flatnonzero((cells.widths > 1) & ~filled.any(axis=1) & (np.arange(len(text)) > rows[-1]))
        )
    if reading.empty_rows is None and dropped.size and not _has_identifier(contents.frame):
        warn(
            f"Left out {counted(len(dropped), 'empty row')} of {cells.file!r} (at {listed(dropped)}, counting from 0). "
            "The table has no identifier, so they may be people with nothing observed: choose empty_rows='keep' or "
            "'drop'."
        )
    return contents


def _header(
    cells: Cells, text: NDArray[Any], filled: BoolArray, header: int | tuple[str, ...] | None
) -> tuple[dict[int, str], int]:
    """The name of each column of the grid that is used, and the first row beneath the names."""
    if isinstance(header, tuple):
        used = np.flatnonzero(filled.any(axis=0)) if len(header) != text.shape[1] else np.arange(len(header))
        if len(used) != len(header):
            raise DataError(f"header= has {counted(len(header), 'name')}, but {cells.file!r} has {len(used)} columns.")
        return dict(zip(used.tolist(), header, strict=True)), int(filled.any(axis=1).argmax())
    row = _find_header(cells, text, filled) if header is None else header
    if row >= len(text) or not filled[row].any():
        raise DataError(f"header={row} is an empty row of {cells.file!r}, or beyond its end. Rows count from 0.")
    names = {index: " ".join(text[row, index].split()) for index in np.flatnonzero(filled[row:].any(axis=0)).tolist()}
    beyond = [index for index in names if index > np.flatnonzero(filled[row])[-1]]
    if beyond and cells.delimiter and cells.widths[row] <= beyond[-1]:
        first = row + int(filled[row:, beyond[-1]].argmax())
        raise DataError(
            f"Row {first} of {cells.file!r} has {cells.widths[first]} fields, but there are {cells.widths[row]} names. "
            f"A value may hold an unquoted {cells.delimiter!r}. Correct it, or give delimiter= or header=."
        )
    names = {index: name or f"unnamed_{index}" for index, name in names.items()}
    repeated = sorted({name for name in names.values() if list(names.values()).count(name) > 1})
    if repeated:
        raise DataError(
            f"Column names repeat in {cells.file!r}: {listed(repeated)}. Rename them, or give the right row as header=."
        )
    return names, row + 1


def _find_header(cells: Cells, text: NDArray[Any], filled: BoolArray) -> int:
    """The first row that names most of the columns, where anything above it is a title."""
    top = np.flatnonzero(filled.any(axis=1))[:_TOP_ROWS]
    counts = filled[top].sum(axis=1)
    is_comment = np.array([text[row][filled[row]][0].startswith("# ") for row in top]) & (
        cells.widths[top] != cells.widths[top[-1]]
    )
    most = int(counts.max())
    # A row that lacks a single name, as when pandas has written its index, still counts.
    is_wide = (counts >= max(min(most, 2), min(most - 1, 0.75 * most))) & ~is_comment
    if cells.delimiter and (is_wide & (cells.widths[top] >= np.median(cells.widths[top]))).any():
        is_short = cells.widths[top] < np.median(cells.widths[top])
        has_words = np.array([not any(map(is_number, text[row])) for row in top])
        following = int(np.argmax(is_wide & ~is_short))
        is_wide &= ~is_short if has_words[following] else True
    position = int(is_wide.argmax())
    row, names = int(top[position]), text[top[position]][filled[top[position]]]
    numbers = [name for name in names if is_number(name) and not (name.isdigit() and 1900 <= int(name) <= 2100)]
    below = text[top[position + 1 :]]
    if numbers and (position or 2 * len(numbers) >= len(names) or is_number(names[0])):
        raise DataError(
            f"Row {row} of {cells.file!r} looks like data, not names: {listed(names)}. Give header=, as the number of "
            "the row with the names (from 0), or as a list of names."
        )
    if position and len(below) and not any(map(is_number, below.ravel())) and counts[:position].max() > 1:
        raise DataError(
            f"The names in {cells.file!r} could be in row {top[0]} or in row {row}. Say which with header=."
        )
    return row


def _body(
    cells: Cells, text: NDArray[Any], filled: BoolArray, names: dict[int, str], top: int, keep_empty: bool
) -> IntArray:
    rows = top + np.flatnonzero(filled[top:].any(axis=1))
    first = next(iter(names))
    repeats = rows[text[rows, first] == names[first]]
    repeats = (
        repeats[(text[repeats][:, list(names)] == list(names.values())).all(axis=1)] if len(names) > 1 else repeats[:0]
    )
    notes = _footnotes(text, filled, rows, names)
    for left_out, what in ((repeats, "repeat the names"), (notes, "are notes beneath the table")):
        if left_out.size:
            warn(
                f"Left out {counted(len(left_out), 'row')} of {cells.file!r} that {what}: "
                f"{listed(text[left_out, first])}."
            )
    rows = np.setdiff1d(rows, np.concatenate([repeats, notes]))
    short = rows[cells.widths[rows] <= max(names)]
    if short.size:
        warn(
            f"{counted(len(short), 'row')} of {cells.file!r} (at {listed(short)}, counting from 0) have fewer fields "
            "than there are names. The last columns are taken as missing there; check that no field is lost from the "
            "middle."
        )
    if len(rows) and text[rows[-1], first].lower().rstrip(":") in ("total", "totals", "sum", "grand total"):
        warn(f"The last row of {cells.file!r} begins with {text[rows[-1], first]!r}. If it is a total, remove it.")
    if len(rows) and not any(cell.strip("-–—:") for cell in text[rows[0]]):
        warn(f"The first row of {cells.file!r} holds only dashes. If it is a rule or a row of units, remove it.")
    if not keep_empty:
        return rows
    is_spelt_out = (cells.widths > min(len(names) - 1, 1)) & (cells.delimiter is not None)
    index = np.arange(len(text))
    empty = ~filled.any(axis=1) & (index >= top) & ((index < rows.max(initial=0)) | (is_spelt_out & (not notes.size)))
    return np.union1d(rows, np.flatnonzero(empty))


def _footnotes(text: NDArray[Any], filled: BoolArray, rows: IntArray, names: dict[int, str]) -> IntArray:
    """The last rows, if an empty row sets them apart and each is a sentence in the first column alone."""
    breaks = np.flatnonzero(np.diff(rows) > 1)
    last, first = rows[breaks[-1] + 1 :] if breaks.size else rows[:0], next(iter(names))
    is_note = [
        filled[row].sum() == 1 and " " in text[row, first] and not is_number(text[row, first]) for row in last[:20]
    ]
    return last if len(names) > 1 and len(last) <= 20 and all(is_note) else rows[:0]


def _has_identifier(frame: pd.DataFrame) -> bool:
    """Whether a first column counts the rows, or one with "id" in its name tells them all apart."""
    for position, (name, column) in enumerate(frame.items()):
        is_named = any(
            part in ("id", "seqn", "caseid")
            for part in re.split(r"[\W_]+", re.sub("(?<=[a-z])I[Dd]$", "_id", name).lower())
        )
        is_counting = position == 0 and column.dtype.kind == "i" and len(column) > 10 and (column.diff()[1:] == 1).all()
        if (is_named or is_counting) and column.notna().all() and column.is_unique:
            return True
    return False
