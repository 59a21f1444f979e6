"""The door for incomplete data: a frame in, a matrix and each pattern's rows out."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from surveymiss._core.columns import refuse_measurements_as_text
from surveymiss._core.errors import DataError, listed, refuse_rows
from surveymiss._core.frames import Table
from surveymiss._core.groups import Groups, group_rows
from surveymiss._core.limits import MODEL_COLUMNS, check_limit
from surveymiss._core.options import as_names
from surveymiss._core.types import BoolArray, FloatArray, Frame, IntArray, Names
from surveymiss._inference.resampling import Resampler, RowResampler, Sample, as_sample
from surveymiss.missing._codebook import Codebook
from surveymiss.missing._support import Bounds, Support, read_bounds


@dataclass(frozen=True)
class Incomplete:
    """`rows[group][pattern]` lists rows in the order of their values, so that the frame's order changes nothing."""

    sample: Sample
    codebook: Codebook
    values: FloatArray
    groups: Groups
    rows: tuple[dict[str, IntArray], ...]

    @property
    def weights(self) -> FloatArray:
        return self.sample.weights

    @cached_property
    def categorical_types(self) -> dict[str, Any]:
        """Those of the model's columns and groups that the user declared as categorical, with their level order."""
        types = {name: self.sample.table.column(name).dtype for name in (*self.codebook.names, *self.groups.keys)}
        return {name: dtype for name, dtype in types.items() if isinstance(dtype, pd.CategoricalDtype)}

    @property
    def gaps(self) -> int:
        """The number of rows with a missing value."""
        return sum(len(rows) for group in self.rows for pattern, rows in group.items() if "0" in pattern)

    def rows_of(self, group: int) -> IntArray:
        return np.concatenate(list(self.rows[group].values()))

    def counts(self, group: int) -> dict[str, int]:
        """The rows of positive weight in each pattern that has any."""
        counts = {pattern: int(np.count_nonzero(self.weights[rows])) for pattern, rows in self.rows[group].items()}
        return {pattern: count for pattern, count in counts.items() if count}

    def where(self, group: int) -> str:
        return f" where {self.groups.label(group)}" if self.groups.keys else ""

    @cached_property
    def strata(self) -> list[tuple[int, str]]:
        """Each group's patterns."""
        return [(group, pattern) for group, rows in enumerate(self.rows) for pattern in rows]

    @cached_property
    def stratum_of_row(self) -> IntArray:
        found = np.empty(len(self.values), dtype=np.intp)
        for stratum, (group, pattern) in enumerate(self.strata):
            found[self.rows[group][pattern]] = stratum
        return found

    def blocks(self, within_groups: bool) -> tuple[IntArray, ...]:
        """The sets of rows that are resampled apart."""
        blocks = tuple(map(self.rows_of, range(self.groups.count)))
        return blocks if within_groups else (np.concatenate(blocks),)

    def resampler(self, *, positive: bool, within_groups: bool) -> Resampler:
        return self.sample.design or RowResampler(len(self.values), self.blocks(within_groups), positive)

    def df_of(self, rows: IntArray, variables: Sequence[int]) -> FloatArray:
        """For each variable, the degrees of freedom that these rows give it. A small sample needs t, not z."""
        rows = rows[self.weights[rows] > 0]
        seen = np.array([np.count_nonzero(~np.isnan(self.values[rows, v])) for v in variables])
        # A group that has none of the values borrows them all.
        return np.asarray(
            np.minimum(np.maximum(np.where(seen, seen, len(rows)) - 1, 1), self.sample.df_of(rows)), float
        )

    def columns_from(self, filled: FloatArray) -> dict[str, Any]:
        """The user's columns that had gaps, with the values of a completed matrix."""
        columns: dict[str, Any] = {}
        for v in np.flatnonzero(np.isnan(self.values).any(axis=0)).tolist():
            name, original = self.codebook.names[v], self.values[:, v]
            if self.codebook.sizes[v]:
                # Copying the value of a like row keeps the column's own type.
                example = np.unique(original, return_index=True)[1]
                columns[name] = self.sample.table.column(name).take(example[filled[:, v].astype(np.intp)])
            else:
                columns[name] = filled[:, v].copy()
        return columns


def read_incomplete(
    data: Frame, columns: Names, given: Names | None, groups: Names | None, categorical: Names | None, bounds: Bounds
) -> Incomplete:
    sample = as_sample(data)
    table, incomplete, grouping = sample.table, as_names(columns, "columns"), as_names(groups, "groups")
    names, declared = incomplete + as_names(given, "given"), as_names(categorical, "categorical")
    if not incomplete:
        raise DataError("columns= must name at least one column that may be missing.")
    table.require(*names, *grouping)
    repeated = sorted({name for name in names if (names + grouping).count(name) > 1})
    if repeated:
        raise DataError(f"{listed(repeated)} must be in only one of columns, given and groups.")
    if not set(declared) <= set(names):
        raise DataError(
            f"categorical= names {listed(sorted(set(declared) - set(names)))}, which the model does not use."
        )
    values, levels = np.empty((len(table), len(names)), order="F"), []
    for v, name in enumerate(names):
        values[:, v], found = _encoded(table, name, name in declared)
        levels.append(found)
        gaps = np.isnan(values[:, v])
        if v >= len(incomplete):
            refuse_rows(gaps, name, "is missing", "A given column must be complete: move it to columns, or drop it.")
        elif gaps.all():
            raise DataError(f"Column {name!r} is missing in every row, so nothing can be learnt of it.")
    sizes = tuple(0 if found is None else len(found) for found in levels)
    # Sums over sorted values do not depend on the order of the rows, even in their rounding.
    present = [np.sort(column[~np.isnan(column)]) for column in values.T]
    lows, centres, highs = np.array([column[[0, len(column) // 2, -1]] for column in present]).T
    scales = np.where(highs > lows, [column.std() for column in present], 1)
    limits = read_bounds(bounds, {name: present[v] for v, name in enumerate(incomplete) if not sizes[v]})
    supports = [Support.of(present[v], limits.get(name)) for v, name in enumerate(incomplete)]
    # A column with no gaps has no say in how the others are drawn.
    supports = [
        replace(own, is_matched=own.is_matched and len(present[v]) < len(table)) for v, own in enumerate(supports)
    ]
    codebook = Codebook(names, len(incomplete), tuple(levels), sizes, centres, scales, lows, highs, tuple(supports))
    remedy = f"Column {names[int(np.argmax(sizes))]!r} has the most levels: merge some."
    check_limit("Model columns", codebook.width(codebook.everything), MODEL_COLUMNS, remedy)
    grouped = group_rows(table, grouping)
    seen, ordered = ~np.isnan(values[:, : len(incomplete)]), value_order(values, sample.weights)
    rows = tuple(split_by_pattern(seen, ordered[grouped.codes[ordered] == group]) for group in range(grouped.count))
    return Incomplete(sample.with_gaps(~seen), codebook, values, grouped, rows)


def _encoded(table: Table, name: str, declared: bool) -> tuple[FloatArray, NDArray[Any] | None]:
    if not declared:
        if table.kind(name) not in ("text", "category", "boolean"):
            numbers = table.numbers(name)
            if not ((numbers == 0) | (numbers == 1) | np.isnan(numbers)).all():
                return numbers, None
        refuse_measurements_as_text(table.column(name), name)
    factor = table.factor(name)
    return np.where(factor.codes < 0, np.nan, factor.codes), factor.levels


def value_order(values: FloatArray, weights: FloatArray) -> IntArray:
    """An order of the rows that their values alone decide. Sorting a hash is far quicker than sorting every column."""
    key = np.zeros(len(values), dtype=np.uint64)
    # Single precision hides the rounding that rescaled weights bring.
    for column in (*values.T, (weights / weights.max()).astype(np.float32).astype(float)):
        bits = np.nan_to_num(column + 0.0, nan=np.pi).view(np.uint64)
        key = (key ^ bits ^ (bits >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)
        key ^= key >> np.uint64(29)
    return np.argsort(key)


def split_by_pattern(seen: BoolArray, rows: IntArray) -> dict[str, IntArray]:
    """The rows of each pattern, in their order, with the fullest patterns first."""
    packed = np.ascontiguousarray(np.packbits(seen[rows], axis=1))
    rows = rows[order := np.lexsort(packed.T)]
    changes = np.flatnonzero((packed[order][1:] != packed[order][:-1]).any(axis=1)) + 1
    found = {"".join("01"[digit] for digit in seen[part[0]].tolist()): part for part in np.split(rows, changes)}
    return {pattern: found[pattern] for pattern in fullest_first(list(found))}


def fullest_first(patterns: Sequence[str]) -> list[str]:
    return sorted(patterns, key=lambda pattern: (pattern.count("1"), pattern), reverse=True)


def observes(pattern: str, other: str) -> bool:
    """Whether `pattern` has every variable that `other` has."""
    return int(other, 2) & ~int(pattern, 2) == 0


def check_pattern(pattern: object, length: int | None = None) -> str:
    if not (isinstance(pattern, str) and pattern and set(pattern) <= {"0", "1"} and length in (None, len(pattern))):
        digits = "digits" if length is None else f"{length} digits"
        raise DataError(f"A pattern is text of {digits}, 1 for observed and 0 for missing, unlike {pattern!r}.")
    return pattern
