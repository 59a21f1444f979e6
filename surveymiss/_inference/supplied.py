"""Imputations that come with a file: as frames, stacked in one frame, or as columns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from surveymiss._core.errors import DataError, listed, refuse_rows
from surveymiss._core.frames import Table
from surveymiss._core.options import as_names
from surveymiss._core.types import BoolArray, Frame, IntArray

_TOO_FEW = "Rubin's rules need at least two imputations"


@dataclass(frozen=True)
class Supplied:
    """The data with gaps; a completed table, for its types; and each imputation's own columns."""

    original: Table
    typed: Table
    completed: list[dict[str, pd.Series]]


def differences(first: pd.Series, second: pd.Series) -> BoolArray:
    """Mark the positions at which two columns differ. Two gaps do not."""
    gaps = np.asarray(first.isna()), np.asarray(second.isna())
    differs, both = gaps[0] != gaps[1], ~(gaps[0] | gaps[1])
    differs[both] = np.asarray(first.array[both]) != np.asarray(second.array[both])
    return np.asarray(differs)


def of_frames(frames: Sequence[Frame]) -> Supplied:
    if isinstance(frames, Mapping | str) or not isinstance(frames, Sequence) or len(frames) < 2:
        raise DataError(f"{_TOO_FEW}: give a list of frames. For one frame, see from_long and from_columns.")
    tables = [Table(frame, f"imputation {number}") for number, frame in enumerate(frames, 1)]
    for table in tables[1:]:
        ours, theirs = tables[0].index, table.index
        if ours is not None and theirs is not None and not ours.equals(theirs) and theirs.isin(ours).any():
            raise DataError(
                f"The rows of {table.what} are not those of the first, in their order, to judge by their index. "
                "Give each the same rows, and sort them alike."
            )
    return of_tables(tables)


def of_tables(tables: Sequence[Table], original: Table | None = None) -> Supplied:
    first = tables[0].with_columns({})
    first.require_rows()
    for table in tables[1:]:
        _refuse_unlike(first, table)
    first.what = "the data"
    gaps: dict[str, BoolArray] = {}
    for name in first.names:
        column = first.column(name)
        differs = np.any([differences(column, table.column(name)) for table in tables[1:]], axis=0)
        if differs.any() or (original is not None and differences(column, original.column(name)).any()):
            gaps[name] = differs
    if original is None:
        original = first.with_columns({name: _with_gaps(first.column(name), rows) for name, rows in gaps.items()})
    return Supplied(original, first, [{name: table.column(name) for name in gaps} for table in tables])


def _with_gaps(column: pd.Series, gaps: BoolArray) -> pd.Series:
    return (column.astype("boolean") if column.dtype == bool else column).mask(gaps)


def _refuse_unlike(first: Table, other: Table) -> None:
    if odd := sorted(set(first.names) ^ set(other.names), key=str):
        raise DataError(f"Only some imputations have the column {listed(odd)}. Give each the same columns.")
    if len(other) != len(first):
        raise DataError(
            f"There are {len(other):,} rows in {other.what}, and {len(first):,} in the first. Give each the same rows."
        )
    for name in first.names:
        ours, theirs = first.column(name), other.column(name)
        if ours.isna().all() or theirs.isna().all():
            continue
        if first.kind(name) != other.kind(name):
            raise DataError(f"Column {name!r} is of another type in {other.what} than in the first. Give it one type.")
        if first.kind(name) == "category" and first._declared_levels(name) != other._declared_levels(name):
            raise DataError(
                f"Column {name!r} has the levels {listed(theirs.cat.categories)} in {other.what}, and "
                f"{listed(ours.cat.categories)} in the first. Give it the same levels, in one order."
            )


def of_long(frame: Frame, imputation: str, identifier: str | None) -> Supplied:
    table = Table(frame)
    table.require(imputation)
    if identifier is not None and identifier not in table.names:
        raise DataError(f"There is no column {identifier!r}. Name the rows' identifier in id=, or pass id=None.")
    numbers = table.factor(imputation)
    refuse_rows(numbers.codes < 0, imputation, "is missing", "Say which imputation each row belongs to.")
    members = [np.flatnonzero(numbers.codes == code) for code in range(len(numbers.levels))]
    if identifier is not None:
        members = _lined_up(table, identifier, members, numbers.levels.tolist())
    # mice's own row numbers are no data, but a file's identifiers are.
    data = table.without([imputation, ".id"])
    tables = [
        data.take(rows).renumbered(f"imputation {level}") for rows, level in zip(members, numbers.levels, strict=True)
    ]
    original = None
    if len(tables) > 1 and numbers.levels[0] == 0 and _gap_count(tables[0]) > _gap_count(tables[1]):
        original, *tables = tables
        _refuse_unlike(tables[0], original)
        original.what = "the data"
    if len(tables) < 2:
        raise DataError(f"{_TOO_FEW}, and column {imputation!r} has only {listed(numbers.levels)}.")
    return of_tables(tables, original)


def _gap_count(table: Table) -> int:
    return sum(int(table.is_missing(name).sum()) for name in table.names)


def _lined_up(table: Table, identifier: str, members: list[IntArray], numbers: Sequence[Any]) -> list[IntArray]:
    """Each imputation's rows, in the order of the first's."""
    identifiers = table.factor(identifier)
    codes, count, lined = identifiers.codes, len(identifiers.levels), []
    refuse_rows(codes < 0, identifier, "is missing", "Every row needs its identifier.")
    for rows, number in zip(members, numbers, strict=True):
        times = np.bincount(codes[rows], minlength=count)
        if (times != 1).any():
            odd = int(np.argmax(times != 1))
            raise DataError(
                f"Imputation {number} has {times[odd]} rows with {identifier}={listed(identifiers.levels[[odd]])}. "
                "Each imputation needs each identifier once."
            )
        position = np.empty(count, dtype=np.intp)
        position[codes[rows]] = rows
        lined.append(position[codes[members[0]]])
    return lined


def of_columns(frame: Frame, columns: Mapping[str, Sequence[str]]) -> Supplied:
    if not isinstance(columns, Mapping) or not columns:
        raise DataError("Give each new column's imputations, as in {'math': ['PV1MATH', 'PV2MATH']}.")
    table, sources = Table(frame), {name: as_names(own, "columns") for name, own in columns.items()}
    counts = {name: len(own) for name, own in sources.items()}
    if len(set(counts.values())) > 1:
        raise DataError(f"Each new column needs as many imputations as the others, unlike {counts}.")
    if min(counts.values()) < 2:
        raise DataError(f"{_TOO_FEW}: give a list of columns for each.")
    table.require(*(source for own in sources.values() for source in own))
    rest = table.without(list(sources))
    copies = [dict(zip(sources, map(table.column, own), strict=True)) for own in zip(*sources.values(), strict=True)]
    found = of_tables([Table(pd.DataFrame(each), f"imputation {number}") for number, each in enumerate(copies, 1)])
    original = rest.with_columns({name: found.original.column(name) for name in sources})
    return Supplied(original, rest.with_columns(copies[0]), copies)
