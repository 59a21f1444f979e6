"""Proportions of a column's levels, and its distribution function."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from surveymiss._core import limits
from surveymiss._core.columns import Factor, refuse_measurements_as_text
from surveymiss._core.errors import DataError
from surveymiss._core.frames import Table
from surveymiss._core.groups import level_keys
from surveymiss._core.options import check_choice
from surveymiss._core.precision import at_stored_precision
from surveymiss._core.spelling import warn_of_near_matches
from surveymiss._core.types import BoolArray, FloatArray
from surveymiss._inference.estimate import Estimate
from surveymiss._inference.intervals import DegreesOfFreedom, ShareInterval, share_limits
from surveymiss._inference.protocol import ReplicateSource
from surveymiss._inference.rows import WeightedRows
from surveymiss._inference.tabulation import Columns, CommonOptions, Points, Tabulation


class Shares:
    """The share of the weight in each of `count` bins, or in each bin and those before it.

    `cumulative_at` picks the bins whose running shares are reported. One pass over the rows gives all the bins.
    """

    def __init__(
        self,
        rows: Tabulation,
        bins: NDArray[Any],
        count: int,
        denominator: float | None,
        cumulative_at: NDArray[np.intp] | None = None,
    ) -> None:
        self._domains, self._bins, self._count, self._cumulative_at = rows.domains, bins, count, cumulative_at
        self._denominator, self._totals = denominator, rows.totals
        shares = self._shares(self._domains.split(bins, count).sums(rows.weights)[None], np.isnan(rows.totals))
        self.estimate = shares[0]

    def _shares(self, sums: FloatArray, is_empty: Any = False) -> FloatArray:
        sums = sums.reshape(len(sums), -1, self._count)
        running = sums.cumsum(axis=2)
        whole = running[:, :, -1] if self._denominator is None else self._denominator
        parts = sums if self._cumulative_at is None else running[:, :, self._cumulative_at]
        return np.asarray(parts / np.where(is_empty, np.nan, whole)[..., None])

    def belongs(self, point: int) -> BoolArray:
        at = self._cumulative_at
        return np.asarray(self._bins == point if at is None else self._bins <= int(at[point]))

    def influence(self, point: int) -> FloatArray:
        belongs, by_row = self.belongs(point), self._domains.by_row
        if self._denominator is not None:
            return np.asarray(belongs / self._denominator)
        centred: FloatArray = belongs - by_row(self.estimate[:, point])
        centred *= by_row(1 / self._totals)
        return centred

    def changes(self, replicates: ReplicateSource) -> FloatArray:
        (sums,) = replicates.sums(self._domains.split(self._bins, self._count), None)
        return np.asarray(self._shares(sums) - self.estimate)


def share_df(interval: ShareInterval, df: DegreesOfFreedom | None) -> DegreesOfFreedom:
    check_choice("interval", interval, ShareInterval)
    if df is not None:
        return df
    return np.inf if interval == "wald" else "design"


def share_estimate(
    rows: Tabulation, parts: Sequence[Shares], interval: ShareInterval, what: str, label: str, points: Points
) -> Estimate:
    draft = rows.draft(parts, is_total=rows.population_size is not None)
    sizes = np.repeat(rows.sizes.astype(float), len(draft.se) // rows.groups.count)
    if (draft.se < 1e-11).any():
        sizes[np.repeat(rows.is_census & (rows.sizes > 0), len(sizes) // rows.groups.count)] = np.inf
    if interval == "wald":
        rows.remark_on_df(draft)
    unit_variances = None
    if interval == "korn_graubard" and rows.sample.standard is not None:
        indicators = (part.belongs(point) for part in parts for point in range(part.estimate.shape[1]))
        unit_variances = np.column_stack([rows.standardized_variances(each) for each in indicators]).ravel()
    found = share_limits(draft, rows.options.level, interval, sizes, unit_variances)
    return rows.finish(draft, found, f"{what} ({rows.estimator})", label, points, kind="share")


def levels_of(table: Table, name: str) -> Factor:
    factor = table.declared_factor(name)
    if factor.levels.dtype.kind in "OUT":
        refuse_measurements_as_text(table.column(name), name)
    if not len(factor.levels):
        raise DataError(f"Column {name!r} is missing in every row, so it has no levels.")
    limits.check_limit(f"Levels of {name!r}", len(factor.levels), limits.MODEL_COLUMNS, "Use cdf for a measurement.")
    warn_of_near_matches(name, factor.levels)
    return factor


def proportion(sample: WeightedRows, columns: Columns, options: CommonOptions, interval: ShareInterval) -> Estimate:
    rows = Tabulation(sample, columns.names, options, jointly=False)
    factors = [levels_of(sample.table, name) for name in columns.names]
    parts = [Shares(rows, f.codes[rows.domains.rows], len(f.levels), rows.population_size) for f in factors]
    points = level_keys(columns.given, [factor.levels for factor in factors])
    return share_estimate(rows, parts, interval, f"Proportions of {columns}", "proportion", points)


def cdf(
    sample: WeightedRows, columns: Columns, at: FloatArray, options: CommonOptions, interval: ShareInterval
) -> Estimate:
    rows = Tabulation(sample, columns.names, options, jointly=False)
    edges, position = np.unique(at, return_inverse=True)
    parts = []
    for name in columns.names:
        values = rows.numbers(name)
        bins = np.searchsorted(np.maximum.accumulate(at_stored_precision(edges, values)), values)
        parts.append(Shares(rows, bins, len(edges) + 1, rows.population_size, position))
    return share_estimate(rows, parts, interval, f"CDF of {columns}", f"CDF of {columns}", columns.crossed({"at": at}))
