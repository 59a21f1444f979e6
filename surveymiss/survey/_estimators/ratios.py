"""Ratios of two totals."""

import numpy as np

from surveymiss._core.types import FloatArray
from surveymiss._inference.estimate import Estimate
from surveymiss._inference.protocol import ReplicateSource, Stacked
from surveymiss._inference.rows import WeightedRows
from surveymiss._inference.tabulation import Columns, CommonOptions, MeanInterval, Tabulation
from surveymiss.survey._estimators.means import Total

# Within this many standard errors of zero, a denominator makes a ratio too skewed for symmetric limits.
_NEAR_ZERO = 3


class Ratio:
    """Σ w·y / Σ w·x."""

    def __init__(self, rows: Tabulation, y: FloatArray, x: FloatArray) -> None:
        self._domains, self._x = rows.domains, x
        totals = rows.sums(x)
        self._totals = np.where(totals != 0, totals, np.nan)
        ratios = rows.sums(y) / self._totals
        self._residuals = y - x * rows.domains.by_row(ratios)
        self.estimate = ratios[:, None]

    def influence(self, point: int) -> FloatArray:
        return np.asarray(self._residuals / self._domains.by_row(self._totals))

    def changes(self, replicates: ReplicateSource) -> FloatArray:
        residuals, totals = replicates.sums(self._domains, self._residuals, self._x)
        return (residuals / totals)[:, :, None]


def ratio(
    sample: WeightedRows, numerators: Columns, denominator: str, options: CommonOptions, interval: MeanInterval
) -> Estimate:
    rows = Tabulation(sample, [*numerators.names, denominator], options.for_interval(interval))
    x = rows.numbers(denominator)
    statistic = Stacked([Ratio(rows, rows.numbers(name), x) for name in numerators.names])
    draft = rows.draft(statistic)
    rows.deny_constants(draft, statistic)
    # A denominator of one sign cannot come near zero, however uncertain it is.
    if x.min(initial=0) < 0 < x.max(initial=0):
        total = rows.draft(Total(rows, x), is_total=True)
        is_weak = np.repeat(np.abs(total.estimate) < _NEAR_ZERO * total.se, len(numerators.names))
        draft.note(is_weak, "The denominator may be zero, so this interval can be far too narrow.")
    rows.remark_on_df(draft)
    what = f"{numerators} / {denominator}"
    return rows.finish(
        draft, rows.limits(draft, statistic, interval), f"Ratio {what}", what, numerators.crossed(), kind="ratio"
    )
