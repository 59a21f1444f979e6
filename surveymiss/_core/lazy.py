"""A polars LazyFrame as a Table that reads a column only when it is asked for."""

import copy
import re
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from surveymiss._core.frames import ALL, Table, is_instance, polars_series
from surveymiss._core.guard import Fingerprint, Guard, file_stamps, reading, row_count
from surveymiss._core.parallel import thread_map
from surveymiss._core.types import FloatArray, Frame, IntArray

# Columns that are read apart line up only if the query gives its rows in one order every time. These are the
# lines of a plan that are known to, and the expressions that are known not to.
_STEADY_STEP = re.compile(
    r"\s*(\w+ SCAN|DF |PROJECT|ESTIMATED|SELECT|simple π|WITH_COLUMNS|FILTER|FROM|SLICE|RENAME|ROW[ _]INDEX"
    r"|(END )?UNION(?!.*false)|PLAN \d|\[|$)"
)
# A Python function may draw random numbers, so it is not run twice.
_UNSTEADY_EXPRESSION = re.compile(
    r"\.(shuffle|sample\w*|unique|mode|value_counts|sort_by|arg_sort|top_k\w*|map\w*)\(|random|_udf\("
)


def open_table(data: Frame) -> Table:
    """A LazyFrame stays lazy if that is safe. With a join, a sort, an aggregate or a function it is collected once."""
    if not is_instance(data, "polars", "LazyFrame"):
        return Table(data)
    with reading("the data"):
        return LazyTable(data) if is_steady(data) else Table(data)


def is_steady(query: Any) -> bool:
    """Whether a LazyFrame is known to give the same rows in the same order, for as long as its files stay."""
    plan = query.explain(optimized=False)
    return all(map(_STEADY_STEP.match, plan.splitlines())) and not _UNSTEADY_EXPRESSION.search(plan)


class LazyTable(Table):
    """Columns are kept once read, except those that come through `floats`."""

    is_lazy = True

    def __init__(self, query: Any, what: str = "the data") -> None:
        self.what, self.library, self._query = what, "polars", query
        self.names = tuple(query.collect_schema().names())
        self._positions = {name: position for position, name in enumerate(self.names)}
        self._guard = Guard(what, "Declare the design again.")
        self._guard.check("files", stamps := file_stamps(query))
        self._knows_files = stamps is not None
        self._length = row_count(query, what)
        self._held: dict[str, Any] = {}
        # The columns that were held as the source gave them, before any was replaced.
        self._witnesses: dict[str, Any] = {}

    def __len__(self) -> int:
        return self._length

    def _select(self, names: Sequence[str], rows: IntArray | slice = ALL) -> Any:
        import polars as pl

        self.require(*names)
        start, stop = rows.indices(len(self))[:2] if isinstance(rows, slice) else (int(rows[0]), int(rows[-1]) + 1)
        # Without the files' stamps, only the columns that are held can show that these rows are still theirs.
        read = list(dict.fromkeys([*names, *(() if self._knows_files else self._witnesses)]))
        # By position, since polars reads a name such as ^a$ as a pattern.
        query = self._query.select(pl.nth([self._positions[name] for name in read]))
        with reading(self.what):
            frame = (query if stop - start == len(self) else query.slice(start, stop - start)).collect()
        self._guard.check_count(len(frame), stop - start)
        if self._knows_files:
            self._guard.check("files", file_stamps(self._query))
        else:
            self._check_values(frame, start, stop)
        frame = frame[:, : len(set(names))]
        return frame if isinstance(rows, slice) else frame[rows - start]

    def _check_values(self, frame: Any, start: int, stop: int) -> None:
        for column in frame:
            part = (column.name, start, stop)
            if column.name in self._witnesses:
                self._guard.check(part, _in_order(self._witnesses[column.name][start:stop]))
            self._guard.check(part, _in_order(column))

    def _holding(self, names: Sequence[str]) -> Table:
        import polars as pl

        self.require(*names)
        if unread := [name for name in names if name not in self._held]:
            columns = {column.name: column.rechunk() for column in self._select(unread)}
            self._held.update(columns)
            self._witnesses.update(columns)
        return Table(pl.DataFrame([self._held[name] for name in names]), self.what)

    def column(self, name: str) -> pd.Series:
        return self._holding([name]).column(name)

    def floats(self, names: Sequence[str], rows: IntArray | slice = ALL) -> list[FloatArray]:
        table = Table(self._select(names, rows))
        # Joining a file's chunks and converting them takes as long as reading them.
        return thread_map(lambda name: table.floats([name])[0], names)

    def native(self) -> Frame:
        unread = [name for name in self.names if name not in self._held]
        if not unread:
            return self._holding(self.names).native()
        return self._select(unread).with_columns(self._held.values())[list(self.names)]

    def take(self, rows: IntArray) -> Table:
        return Table(self.native(), self.what).take(rows)

    def without(self, names: Sequence[str]) -> Table:
        return self._holding([name for name in self.names if name not in names])

    def with_columns(self, columns: Mapping[str, Any]) -> Table:
        return Table(self.native(), self.what).with_columns(columns)

    def with_new_column(self, name: str, values: pd.Series) -> Table:
        changed = copy.copy(self)
        changed._held = self._held | {name: polars_series(name, values)}
        changed.names = tuple(dict.fromkeys([*self.names, name]))
        return changed


def _in_order(column: Any) -> Fingerprint:
    return Fingerprint.of(column.alias("value").to_frame().with_row_index())
