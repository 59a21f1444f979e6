"""A file's cells, a block of rows at a time."""

import collections
import functools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa

from surveymiss._core.types import BoolArray, IntArray
from surveymiss.io._source import SourceFile
from surveymiss.io._text.strings import Strings, mask, tidied

Item = TypeVar("Item")
Result = TypeVar("Result")

# The names are looked for in this many rows with something in them, and the notes in fewer at the end.
TOP_ROWS = 50
_MOST_THREADS = 8


@dataclass
class Cells:
    """Columns of text. `widths` are the rows' own numbers of fields, and `start` is the first row's number."""

    raw: Sequence[Strings]
    widths: IntArray
    start: int = 0
    is_last: bool = False
    # Rows that are not empty, although their cells may all be missing.
    is_written: BoolArray | None = None
    _tidied: dict[int, Strings] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.widths)

    def column(self, index: int) -> Strings:
        if index not in self._tidied:
            self._tidied[index] = tidied(self._raw(index))
        return self._tidied[index]

    def end_to_end(self, indexes: Sequence[int], rows: IntArray) -> Strings:
        """Some rows of several columns, as one column."""
        joined = pa.concat_arrays([self._raw(index) for index in indexes])
        if len(rows) < len(self):
            joined = joined.take((len(self) * np.arange(len(indexes))[:, None] + rows).ravel())
        return tidied(joined)

    def text(self, rows: IntArray) -> Any:
        """A few rows as a grid of Python's strings, with "" for a blank."""
        first, last = int(rows[0]), int(rows[-1])
        joined = pa.concat_arrays([column.slice(first, last + 1 - first) for column in self.raw])
        picked = tidied(joined.take((np.arange(0, len(joined), last + 1 - first) + (rows - first)[:, None]).ravel()))
        return picked.fill_null("").to_numpy(zero_copy_only=False).reshape(len(rows), len(self.raw))

    @functools.cached_property
    def is_filled(self) -> BoolArray:
        is_filled = mask(self.column(0).is_valid()) | self._is_written
        rows = np.flatnonzero(~is_filled)
        for index in range(1, len(self.raw)):
            rows = rows[~is_filled[rows] & (self.widths[rows] > 0)]
            if not rows.size:
                break
            is_filled[rows] = mask(tidied(self.raw[index].take(rows)).is_valid())
        return is_filled

    @property
    def _is_written(self) -> BoolArray:
        return np.zeros(len(self), dtype=bool) if self.is_written is None else self.is_written

    def _raw(self, index: int) -> Strings:
        return self.raw[index] if index < len(self.raw) else pa.nulls(len(self), pa.string())

    @classmethod
    def joined(cls, blocks: Sequence["Cells"]) -> "Cells":
        if len(blocks) == 1:
            return blocks[0]
        width = max(len(block.raw) for block in blocks)
        columns = [pa.concat_arrays([block._raw(index) for block in blocks]) for index in range(width)]
        is_written = np.concatenate([block._is_written for block in blocks])
        return cls(columns, np.concatenate([block.widths for block in blocks]), is_written=is_written)


@dataclass(frozen=True)
class Grid:
    """A file as cells. `blocks` reads it from the start each time. `header` is the row of names, or the names."""

    source: SourceFile
    blocks: Callable[[], Iterator[Cells]]
    header: int | tuple[str, ...] | None
    delimiter: str | None = None
    is_fixed_width: bool = False
    decimals: Mapping[str, int] = field(default_factory=dict)

    def numbered(self) -> Iterator[Cells]:
        """Blocks, joined so that the first holds all that may precede the data, and the last all that may follow."""
        ready: list[Cells] = []
        pending: list[Cells] = []
        skipped = self.header if isinstance(self.header, int) else 0
        start = seen = filled = 0
        for block in self.blocks():
            pending.append(block)
            filled += int(np.count_nonzero(block.is_filled[max(skipped - seen, 0) :]))
            seen += len(block)
            if filled >= TOP_ROWS:
                if ready:
                    whole = Cells.joined(ready)
                    whole.start, start = start, start + len(whole)
                    yield whole
                ready, pending, filled = pending, [], 0
        if ready or pending:
            whole = Cells.joined(ready + pending)
            whole.start, whole.is_last = start, True
            yield whole


def in_threads(function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """`map`, a few items ahead. Arrow and NumPy release Python's lock."""
    threads = min(pa.cpu_count(), _MOST_THREADS)
    if threads == 1:
        yield from map(function, items)
        return
    with ThreadPoolExecutor(threads) as pool:
        running: collections.deque[Future[Result]] = collections.deque()
        for item in items:
            running.append(pool.submit(function, item))
            if len(running) > threads:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
