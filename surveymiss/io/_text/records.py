"""Where the rows and fields of delimited text end.

Arrow splits the fields. But it takes rows of one width only, reads a quotation mark after a space as text, and
passes over one that is never closed, so those are found here first.
"""

import contextlib
import functools
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv

from surveymiss._core.errors import DataError
from surveymiss._core.types import IntArray
from surveymiss.io._source import SourceFile
from surveymiss.io._text.cells import Cells

_QUOTE, _END, _SPACE = b'"\n '
# Cells beyond a block's own bytes that padding its short rows may add, and the fields of a row.
_MOST_PADDING = 20_000_000
_MOST_FIELDS = 200_000


@dataclass(frozen=True)
class Records:
    """Whole rows. `quotes` are the positions at which quoted text opens and closes, in turn."""

    data: Any
    quotes: IntArray
    delimiter: int

    @functools.cached_property
    def count(self) -> int:
        return len(self.ends) if len(self.quotes) else int(np.count_nonzero(self.data == _END))

    @functools.cached_property
    def ends(self) -> IntArray:
        return self.outside(np.flatnonzero(self.data == _END))

    def outside(self, positions: IntArray) -> IntArray:
        return positions[np.searchsorted(self.quotes, positions) % 2 == 0] if len(self.quotes) else positions

    @functools.cached_property
    def widths(self) -> IntArray:
        """An empty line has no fields."""
        delimiters = self.outside(np.flatnonzero(self.data == self.delimiter))
        counts = np.diff(np.searchsorted(delimiters, self.ends), prepend=0)
        return np.where(np.diff(self.ends, prepend=-1) > 1, counts + 1, 0)

    def line(self, row: int) -> str:
        return str(self.data[self.ends[row - 1] + 1 if row else 0 : self.ends[row]].tobytes().decode())

    def cells(self, source: SourceFile, expected: int, quotes_text: bool) -> Cells:
        """Where the writer `quotes_text`, as R does, an NA without quotation marks is missing in any column."""
        cells = self._cells(source, expected, ["", "NA"] if quotes_text else [""])
        if quotes_text:
            cells.is_written = np.zeros(len(cells), dtype=bool)
            cells.is_written[np.searchsorted(self.ends, np.flatnonzero(self.data == ord("N")))] = True
        return cells

    def _cells(self, source: SourceFile, expected: int, gaps: list[str]) -> Cells:
        """If every row has the `expected` number of fields, as is usual, they need not be counted."""
        if 1 < expected <= _MOST_FIELDS:
            with contextlib.suppress(pa.ArrowInvalid):
                columns = self._split(self.data, expected, gaps)
                # Arrow has skipped any empty line.
                if len(columns[0]) == self.count:
                    return Cells(columns, np.full(self.count, expected))
        width = max(int(self.widths.max()), 1)
        if width > _MOST_FIELDS or width * len(self.ends) > len(self.data) + _MOST_PADDING:
            raise DataError(
                f"A row of {source.name!r} has {width:,} fields, and others have {self.widths.min():,}. Check its "
                "line ends, and delimiter=."
            )
        padded = np.insert(self.data, np.repeat(self.ends, width - np.maximum(self.widths, 1)), self.delimiter)
        return Cells(self._split(padded, width, gaps), self.widths)

    def _split(self, data: Any, width: int, gaps: list[str]) -> list[Any]:
        names = [str(index) for index in range(width)]
        table = pyarrow.csv.read_csv(
            pa.BufferReader(pa.py_buffer(data)),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=len(data) + 1),
            pyarrow.csv.ParseOptions(delimiter=chr(self.delimiter), ignore_empty_lines=width > 1),
            pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.string()),
                check_utf8=False,
                null_values=gaps,
                strings_can_be_null=True,
                quoted_strings_can_be_null=len(gaps) == 1,
            ),
        )
        return [column.chunk(0) if column.num_chunks == 1 else column.combine_chunks() for column in table.columns]


def whole_records(texts: Iterable[bytes], delimiter: str, source: SourceFile) -> Iterator[Records]:
    """Runs of lines as runs of rows: a quoted field may go on into the next run."""
    pending: list[bytes] = []
    rows = 0
    for text in texts:
        pending.append(text)
        # Waiting until the open field has doubled keeps the work in proportion to the file.
        if len(pending) > 1 and sum(map(len, pending)) < 2 * len(pending[0]):
            continue
        records, rest, is_faulty = leading_records(b"".join(pending), delimiter)
        rows, pending = rows + records.count, [rest] if rest else []
        if is_faulty:
            raise _not_closed(source, rows)
        if records.count:
            yield records
    if pending:
        records, rest, _ = leading_records(b"".join(pending), delimiter)
        if rest:
            raise _not_closed(source, rows + records.count)
        yield records


def _not_closed(source: SourceFile, row: int) -> DataError:
    return DataError(
        f"{source.name!r} has a quotation mark that is not closed at the end of its field, in row {row:,} (from 0). "
        "Close it, or write it twice if it is part of the text."
    )


def leading_records(text: bytes, delimiter: str) -> tuple[Records, bytes, bool]:
    """The rows before any field that is left open or is faulty; the lines from there on; and whether it is faulty."""
    data, mark, is_faulty = np.frombuffer(text, np.uint8), ord(delimiter), False
    quotes = np.flatnonzero(data == _QUOTE) if b'"' in text else np.zeros(0, dtype=np.intp)
    if not _are_regular(data, quotes, _separators(delimiter)):
        data, quotes, is_faulty = _irregular_quotes(text, delimiter)
    cut = len(text)
    # An open field takes with it the rest of its row, in which earlier fields may have line feeds too.
    while (before := int(np.searchsorted(quotes, cut))) % 2:
        cut = text.rfind(b"\n", 0, quotes[before - 1]) + 1
    records = Records(data[:cut], quotes[:before], mark)
    return (_with_single_spaces(records) if mark == _SPACE else records), text[cut:], is_faulty


def _separators(delimiter: str) -> bytes:
    """Where spaces part the fields, tabs do too."""
    return b" \t" if delimiter == " " else delimiter.encode()


def _are_regular(data: Any, quotes: IntArray, separators: bytes) -> bool:
    """Whether each quotation mark opens a field, closes one, or is doubled. The text ends with a line feed."""
    is_boundary = np.zeros(256, dtype=bool)
    is_boundary[[_QUOTE, _END, *separators]] = True
    return bool(is_boundary[data[quotes[::2] - 1]].all() and is_boundary[data[quotes[1::2] + 1]].all())


def _irregular_quotes(text: bytes, delimiter: str) -> tuple[Any, IntArray, bool]:
    """Quoted fields may be padded, and a quotation mark inside an unquoted field is text, as in 5'11"."""
    mark = re.escape(_separators(delimiter))
    padding = b"" if delimiter == " " else rb"(?: |\xc2\xa0)*+"
    field = re.compile(rb'(?<![^%b\n])%b(")(?:[^"]++|"")*+(?:(")%b([%b\n])?)?' % (mark, padding, padding, mark))
    data, quotes, is_faulty = bytearray(text), [], False
    for found in field.finditer(text):
        start, opening = found.start(), found.start(1)
        # With the padding moved inside the quotes, Arrow sees them.
        data[start : opening + 1] = b'"' + text[start:opening]
        quotes.append(start)
        if found[3] is None:
            is_faulty = found[2] is not None
            break
        quotes.append(found.start(2))
    return np.frombuffer(data, np.uint8), np.array(quotes, dtype=np.intp), is_faulty


def _with_single_spaces(records: Records) -> Records:
    """Any run of blanks is one delimiter, and those at the ends of a line are none."""
    data = records.data.copy()
    data[records.outside(np.flatnonzero(data == ord("\t")))] = _SPACE
    spaces = records.outside(np.flatnonzero(data == _SPACE))
    is_kept = np.ones(len(data), dtype=bool)
    is_kept[spaces] = False
    # The last space of each run stays, if there is a field on both sides of the run.
    is_last = data[spaces + 1] != _SPACE
    first, last = spaces[np.roll(is_last, 1)], spaces[is_last]
    is_kept[last[(data[first - 1] != _END) & (data[last + 1] != _END)]] = True
    quotes = records.quotes - np.searchsorted(np.flatnonzero(~is_kept), records.quotes)
    return Records(data[is_kept], quotes, _SPACE)
