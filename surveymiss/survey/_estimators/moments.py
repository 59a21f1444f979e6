"""Variances and correlations of the population."""

import itertools
from typing import Literal

import numpy as np

from surveymiss._core.errors import DataError
from surveymiss._core.options import check_choice
from surveymiss._core.types import FloatArray
from surveymiss._inference.estimate import Estimate
from surveymiss._inference.intervals import Draft
from surveymiss._inference.protocol import ReplicateSource, Stacked, Statistic
from surveymiss._inference.rows import WeightedRows
from surveymiss._inference.scales import FISHER, LOG
from surveymiss._inference.tabulation import Columns, CommonOptions, Tabulation

VarianceInterval = Literal["log", "skewed"]

# With its squared influence spread over fewer rows than this, in effect, a standard error is mostly chance.
_FEW_ROWS = 10


class Covariance:
    """Σ w·(x − x̄)(y − ȳ) / Σ w, times n/(n − 1), from the deviations x − x̄ and y − ȳ."""

    def __init__(self, rows: Tabulation, x: FloatArray, y: FloatArray) -> None:
        self._domains, self._totals, self._x, self._y = rows.domains, rows.totals, x, y
        self._correction = rows.sizes / np.where(rows.sizes > 1, rows.sizes - 1, np.nan)
        self._moment = rows.sums(x * y) / rows.totals
        self.estimate = (self._moment * self._correction)[:, None]

    def _centred(self) -> FloatArray:
        return np.asarray(self._x * self._y - self._domains.by_row(self._moment))

    def influence(self, point: int) -> FloatArray:
        return np.asarray(self._centred() * self._domains.by_row(self._correction / self._totals))

    def changes(self, replicates: ReplicateSource) -> FloatArray:
        products, x, y, totals = replicates.sums(self._domains, self._centred(), self._x, self._y, None)
        return np.asarray((products / totals - x * y / totals**2) * self._correction)[:, :, None]


class Correlation:
    """Pearson's: a covariance over the root of two variances."""

    def __init__(self, rows: Tabulation, x: FloatArray, y: FloatArray) -> None:
        self._domains = rows.domains
        self._parts = Covariance(rows, x, y), Covariance(rows, x, x), Covariance(rows, y, y)
        self.estimate = _correlation(*(part.estimate for part in self._parts))

    def influence(self, point: int) -> FloatArray:
        first, second = (np.where(part.estimate > 0, part.estimate, np.nan) for part in self._parts[1:])
        slopes = 1 / np.sqrt(first * second), -self.estimate / (2 * first), -self.estimate / (2 * second)
        pairs = zip(self._parts, slopes, strict=True)
        return np.asarray(sum(part.influence(0) * self._domains.by_row(slope[:, 0]) for part, slope in pairs))

    def changes(self, replicates: ReplicateSource) -> FloatArray:
        moments = (_without_rounding(part.estimate + part.changes(replicates), part.estimate) for part in self._parts)
        return np.asarray(_correlation(*moments) - self.estimate)


def _without_rounding(values: FloatArray, scale: FloatArray) -> FloatArray:
    return np.where(np.abs(values) > 1e-13 * np.abs(scale), values, values * 0)


def _correlation(covariance: FloatArray, first: FloatArray, second: FloatArray) -> FloatArray:
    return np.asarray(covariance / np.sqrt(np.where((first > 0) & (second > 0), first * second, np.nan)))


def _deviations(rows: Tabulation, name: str) -> FloatArray:
    """Measured first from one of the group's own values, so that a constant's deviations are exactly zero."""
    values, used = rows.numbers(name), rows.weights != 0
    origin = np.zeros(rows.domains.count)
    origin[rows.domains.codes[used]] = values[used]
    values = values - rows.domains.by_row(origin)
    return np.asarray(values - rows.domains.by_row(rows.sums(values) / rows.totals))


def _draft(rows: Tabulation, statistic: Statistic, advice: str = "") -> Draft:
    draft = rows.draft(statistic)
    rows.deny_constants(draft, statistic)
    is_thin = np.zeros(statistic.estimate.shape, dtype=bool)
    for point in range(statistic.estimate.shape[1]):
        squares = (statistic.influence(point) * rows.weights) ** 2
        is_thin[:, point] = rows.domains.sums(squares) ** 2 < _FEW_ROWS * rows.domains.sums(squares**2)
    draft.note(
        (is_thin & ~rows.is_census[:, None]).ravel(),
        "A few extreme rows make up this SE, so the interval may be far too narrow. Try logarithms or quantiles."
        + advice,
    )
    # The samples that miss the extremes are the worst, and nothing in them shows it.
    rows.remarks.append("For a heavy-tailed outcome, such as income, these intervals are far too narrow.")
    rows.remark_on_df(draft)
    return draft


def variance(sample: WeightedRows, columns: Columns, options: CommonOptions, interval: VarianceInterval) -> Estimate:
    check_choice("interval", interval, VarianceInterval)
    rows = Tabulation(sample, columns.names, options, jointly=False)
    deviations = [_deviations(rows, name) for name in columns.names]
    statistic = Stacked([Covariance(rows, each, each) for each in deviations])
    draft = _draft(rows, statistic, " Or pass interval='skewed'." * (interval != "skewed"))
    if interval == "skewed":
        limits = rows.limits(draft, statistic, interval, bounds=(0, np.inf))
    else:
        # A variance's SE grows with it, so the limits are symmetric in its logarithm.
        limits = LOG.limits(draft, options.level)
    return rows.finish(
        draft, limits, f"Variance of {columns}", f"variance of {columns}", columns.crossed(), kind="variance"
    )


def correlation(sample: WeightedRows, columns: Columns, options: CommonOptions) -> Estimate:
    if len(columns.names) < 2:
        raise DataError("correlation takes a list of two or more columns, such as ['height', 'weight'].")
    rows = Tabulation(sample, columns.names, options)
    deviations = {name: _deviations(rows, name) for name in columns.names}
    pairs = list(itertools.combinations(columns.names, 2))
    draft = _draft(rows, Stacked([Correlation(rows, deviations[a], deviations[b]) for a, b in pairs]))
    # Fisher's z keeps the limits within ±1.
    limits = FISHER.limits(draft, options.level)
    is_line = np.abs(draft.estimate) >= 1 - 1e-12
    draft.deny_interval(is_line, "The columns lie on one line here, so there is no interval.")
    first, second = np.array(pairs, dtype=object).T
    return rows.finish(
        draft,
        limits,
        f"Correlations of {columns}",
        "correlation",
        {"first": first, "second": second},
        kind="correlation",
    )
