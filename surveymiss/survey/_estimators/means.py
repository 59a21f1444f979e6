"""Totals, counts and means."""

import numpy as np

from surveymiss._core.types import FloatArray
from surveymiss._inference.estimate import Estimate
from surveymiss._inference.protocol import ReplicateSource, Statistic
from surveymiss._inference.rows import WeightedRows
from surveymiss._inference.tabulation import Columns, CommonOptions, MeanInterval, Tabulation


class Total:
    """Horvitz and Thompson's: Σ w·y."""

    def __init__(self, rows: Tabulation, values: FloatArray) -> None:
        self._domains, self._values = rows.domains, values
        self.estimate = rows.sums(values)[:, None]

    def influence(self, point: int) -> FloatArray:
        return self._values

    def changes(self, replicates: ReplicateSource) -> FloatArray:
        return replicates.sums(self._domains, self._values)[0][:, :, None] - self.estimate


class Mean:
    """Hájek's: Σ w·y / Σ w."""

    def __init__(self, rows: Tabulation, values: FloatArray) -> None:
        self._domains, self._values, self._totals = rows.domains, values, rows.totals
        self.estimate = (rows.sums(values) / rows.totals)[:, None]

    def _centred(self) -> FloatArray:
        return np.asarray(self._values - self._domains.by_row(self.estimate[:, 0]))

    def influence(self, point: int) -> FloatArray:
        centred = self._centred()
        centred *= self._domains.by_row(1 / self._totals)
        return centred

    def changes(self, replicates: ReplicateSource) -> FloatArray:
        # Centred values keep the digits that differ between replicates.
        sums, totals = replicates.sums(self._domains, self._centred(), None)
        return (sums / totals)[:, :, None]


def mean(sample: WeightedRows, columns: Columns, options: CommonOptions, interval: MeanInterval) -> Estimate:
    rows = Tabulation(sample, columns.names, options.for_interval(interval), jointly=False)
    size = rows.population_size
    parts: list[Statistic] = [
        Mean(rows, rows.numbers(name)) if size is None else Total(rows, rows.numbers(name) / size)
        for name in columns.names
    ]
    what, label = f"Mean of {columns} ({rows.estimator})", f"mean of {columns}"
    return rows.estimate(
        parts, what, label, columns.crossed(), is_total=size is not None, kind="mean", interval=interval
    )


def total(sample: WeightedRows, columns: Columns, options: CommonOptions, interval: MeanInterval) -> Estimate:
    rows = Tabulation(sample, columns.names, options.for_interval(interval), jointly=False)
    parts = [Total(rows, rows.numbers(name)) for name in columns.names]
    what, label = f"Total of {columns} (Horvitz–Thompson)", f"total of {columns}"
    return rows.estimate(parts, what, label, columns.crossed(), is_total=True, kind="total", interval=interval)


def count(sample: WeightedRows, options: CommonOptions) -> Estimate:
    rows = Tabulation(sample, (), options)
    return rows.estimate(
        [Total(rows, np.ones(len(rows.weights)))], "Population count", "count", {}, is_total=True, kind="count"
    )
