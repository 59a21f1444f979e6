"""The guard of a source that is read more than once: each pass must see the rows of the first, and all of them.

Readers cannot be trusted to say so. When polars' Parquet reader panics on a damaged file, `collect_batches` ends as
if the data had, and a scan of a file that was rewritten simply gives the new rows.
"""

import os
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from surveymiss._core.errors import DataError

# The size and the time of the last change of each file, or None where the source's files are not known.
Stamps = tuple[tuple[str, int, int], ...] | None


class SourceChangedError(DataError):
    """Two passes over one source saw different rows."""


@dataclass(frozen=True)
class Fingerprint:
    """A count of rows and a sum of their hashes, which neither their order nor their batches change."""

    rows: int = 0
    checksum: int = 0

    @classmethod
    def of(cls, frame: Any) -> "Fingerprint":
        """Of a pandas or polars frame."""
        if isinstance(frame, pd.DataFrame):
            hashes = pd.util.hash_pandas_object(frame, index=False)
        else:
            import polars as pl

            # Some versions hash a category's code, which depends on the order in which threads met it.
            hashes = frame.cast({pl.Categorical: pl.String}).hash_rows()
        return cls(len(frame), int(hashes.to_numpy().sum()))

    def __add__(self, other: "Fingerprint") -> "Fingerprint":
        return Fingerprint(self.rows + other.rows, (self.checksum + other.checksum) % 2**64)


@dataclass
class Guard:
    """What the first pass over each part of a source saw. `remedy` says what to do if a later one differs."""

    what: str
    remedy: str
    _seen: dict[Hashable, Fingerprint | Stamps] = field(default_factory=dict)

    def check(self, part: Hashable, found: Fingerprint | Stamps) -> None:
        if self._seen.setdefault(part, found) != found:
            raise SourceChangedError(f"The source has changed since {self.what} was first read. {self.remedy}")

    def check_count(self, found: int, expected: int) -> None:
        if found != expected:
            raise SourceChangedError(
                f"Reading {self.what} gave {found:,} rows, where {expected:,} were expected. The source has changed, "
                f"or a file is damaged, which polars' own collect() would show. {self.remedy}"
            )


@contextmanager
def reading(what: str) -> Iterator[None]:
    """Turn a reader's failure into a DataError. A panic is no Exception, and would pass users' handlers."""
    import polars as pl
    import pyarrow as pa

    try:
        yield
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, pa.ArrowException, OSError) as error:
        reason = (str(error).splitlines() or [type(error).__name__])[0][:300]
        raise DataError(
            f"Reading {what} failed: {reason}. The source has changed, a file is damaged, or the query is at fault."
        ) from error


def row_count(query: Any, what: str, reads_columns: bool = False) -> int:
    """Of a LazyFrame. It comes from the files' own metadata, or else from a read that does raise its errors.

    A bare count lets polars drop the columns that a Python function needs, unless it `reads_columns`.
    """
    import polars as pl

    count = pl.all().count() + pl.all().null_count() if reads_columns else pl.len()
    with reading(what):
        return int(query.select(count).collect(engine="streaming").row(0)[0])


def file_stamps(query: Any) -> Stamps:
    """Of the local files that a LazyFrame scans. They can show a change without reading a row."""
    paths: list[str] = []
    try:
        # polars lists a scan's files only through the interface that its own GPU engine uses.
        plan = query._ldf.visit()
        nodes = [plan.get_node()]
        while nodes:
            plan.set_node(nodes.pop())
            if inputs := plan.get_inputs():
                nodes += inputs
            elif type(source := plan.view_current_node()).__name__ != "DataFrameScan":
                paths += map(str, source.paths)
        statuses = [os.stat(path) for path in paths]
    except (AttributeError, NotImplementedError, OSError):
        return None
    return tuple((path, status.st_size, status.st_mtime_ns) for path, status in zip(paths, statuses, strict=True))
