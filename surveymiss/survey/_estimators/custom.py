"""Any statistic that a user can write as a function of the rows and their weights."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from surveymiss._core.errors import DataError
from surveymiss._core.types import FloatArray, Frame
from surveymiss._inference.estimate import Estimate
from surveymiss._inference.intervals import wald_limits
from surveymiss._inference.protocol import ReplicateSource
from surveymiss._inference.tabulation import CommonOptions, Tabulation
from surveymiss.survey._designs.replication import Replication
from surveymiss.survey._designs.sample import WeightedSample

WeightedFunction = Callable[[Frame, FloatArray], Any]


class UserStatistic:
    """It has no influence values, so only replicates can give it a variance."""

    def __init__(self, rows: Tabulation, function: WeightedFunction, columns: tuple[str, ...]) -> None:
        table = rows.sample.table
        table = table.without([n for n in table.names if n not in columns]) if columns else rows.sample.variables()
        self._domains, self._function, self._members = rows.domains, function, rows.domains.members()
        self._tables = {
            int(group): table.take(rows.domains.design_rows(self._members[group]))
            for group in np.flatnonzero(~np.isnan(rows.totals))
        }
        if not self._tables:
            raise DataError("No row has both a weight and a value in each of columns=.")
        self.labels: list[Any] | None = None
        self.estimate = self._evaluate(rows.weights)

    def _evaluate(self, weights: FloatArray) -> FloatArray:
        found = {group: self._once(group, weights[self._members[group]]) for group in self._tables}
        assert self.labels is not None
        values = np.full((self._domains.count, len(self.labels)), np.nan)
        for group, own in found.items():
            values[group] = own
        return np.where(np.isfinite(values), values, np.nan)

    def _once(self, group: int, weights: FloatArray) -> FloatArray | float:
        try:
            with np.errstate(divide="ignore", invalid="ignore"):
                found = self._function(self._tables[group].native(), weights)
        except (ArithmeticError, ValueError, IndexError):
            if weights.any():
                raise
            return np.nan  # a replicate that leaves the whole group out
        labels = None
        if isinstance(found, Mapping) or hasattr(found, "keys"):
            labels, found = list(found.keys()), list(dict(found).values())
        try:
            values = np.array(found, dtype=float).ravel()
        except (TypeError, ValueError) as error:
            raise DataError("The statistic must return a number, a list of them, or a mapping to them.") from error
        labels = list(range(len(values))) if labels is None else labels
        self.labels = labels if self.labels is None else self.labels
        if found is None or not labels or labels != self.labels:
            raise DataError(
                "The statistic must return the same numbers, by name or position, for any rows and weights."
            )
        return values

    def influence(self, point: int) -> FloatArray:
        raise TypeError("A user's statistic has no influence values.")

    def changes(self, replicates: ReplicateSource) -> FloatArray:
        return replicates.each(self._domains, lambda _, weights: self._evaluate(weights)) - self.estimate


def estimate(
    sample: WeightedSample, function: WeightedFunction, columns: tuple[str, ...], options: CommonOptions
) -> Estimate:
    if not callable(function):
        raise DataError("estimate takes a function of the frame and the weights, as in lambda d, w: w @ d['y'].")
    assert isinstance(sample.variance, Replication)
    rows = Tabulation(sample, columns, options)
    statistic = UserStatistic(rows, function, columns)
    draft = rows.draft(statistic)
    labels = statistic.labels or []
    is_fixed = (draft.se <= 1e-12 * np.abs(draft.estimate)) & ~np.repeat(rows.is_census, len(labels))
    draft.deny_interval(
        is_fixed, "No replicate moves this, so there is no interval. Does the function use its weights?"
    )
    if sample.variance.kind in ("jackknife", "jk1", "jkn"):
        rows.remarks.append("A jackknife's SE is wrong for a statistic that jumps, such as a median.")
    rows.remark_on_df(draft)
    name = getattr(function, "__name__", "<")
    name = "a function" if name.startswith("<") else name
    points = {} if labels == [0] else {"statistic": np.fromiter(labels, dtype=object)}
    return rows.finish(draft, wald_limits(draft, options.level), f"Estimate of {name}", name, points)
