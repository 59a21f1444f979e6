"""A survey as the reference of an integrated fit: all that integration needs to know of a design."""

from collections.abc import Sequence

import numpy as np

from surveymiss._core.frames import Table
from surveymiss._core.types import FloatArray, IntArray
from surveymiss._inference.protocol import Domains, ReplicateSource
from surveymiss.survey._base import BaseDesign, sample_of
from surveymiss.survey._designs.bootstrap import DesignBootstrap


class SurveyReference:
    """`is_whole` is false for a subset, whose other rows have a weight of zero."""

    what = "the survey"
    is_sampled = is_joint = True
    remarks: tuple[str, ...] = ()

    def __init__(self, design: BaseDesign) -> None:
        self.source = design
        self._sample = sample_of(design)
        self.weights: FloatArray = self._sample.weights
        self.is_whole = bool(self._sample.members.all())
        self.population_size: float | None = self._sample.population_size

    @property
    def names(self) -> tuple[str, ...]:
        return self._sample.table.names

    def knows(self, columns: Sequence[str]) -> bool:
        """Whether it has the joint distribution of these columns."""
        return set(columns) <= set(self.names)

    def table(self, columns: Sequence[str]) -> Table:
        """Every row, with at least these columns."""
        table = Table(self._sample.variables().native(), self.what)
        table.require(*columns)
        return table

    def covariance(
        self,
        means: Sequence[tuple[IntArray, FloatArray]],
        denominator: float | None,
        totals: tuple[IntArray, FloatArray] | None,
    ) -> FloatArray:
        """The design's covariance of some statistics, each a weighted mean plus a weighted total.

        Each item is some rows, and a column of values on them for each statistic. `means` come in blocks of
        statistics, and divide by `denominator`, or if that is None by the sum of their rows' weights.
        """
        parts = [np.hstack([self._scores(*block, denominator) for block in means])] if means else []
        if totals is not None:
            parts.append(self._scores(*totals, 1.0))
        return self._sample.variance.cross_product(np.sum(parts, axis=0))

    def _scores(self, rows: IntArray, values: FloatArray, denominator: float | None) -> FloatArray:
        domains, weights = Domains.one(rows), self.weights[rows]
        return self._sample.variance.over(domains, weights).scores(_Averages(domains, weights, values, denominator))

    def degrees_of_freedom(self, rows: IntArray) -> float:
        return self._sample.degrees_of_freedom_of(rows)

    def in_one_psu(self, rows: IntArray) -> bool:
        view = self._sample.variance.over(Domains.one(rows), self.weights[rows])
        return len(rows) > 0 and bool(view.in_one_psu(np.array([True]))[0])

    def bootstrap(self) -> DesignBootstrap:
        """A few of its weights can be negative."""
        return self._sample.bootstrap()


class _Averages:
    """Weighted sums of the columns of `values`, over `denominator` or else over the sum of the weights."""

    def __init__(self, domains: Domains, weights: FloatArray, values: FloatArray, denominator: float | None) -> None:
        self._domains, self._is_ratio = domains, denominator is None
        self._divisor = weights.sum() if denominator is None else denominator
        self.estimate = (weights @ values / self._divisor)[None]
        self._values = values - self.estimate if self._is_ratio else values

    def influence(self, point: int) -> FloatArray:
        return np.asarray(self._values[:, point] / self._divisor)

    def changes(self, replicates: ReplicateSource) -> FloatArray:
        totals, *columns = replicates.sums(self._domains, None, *self._values.T)
        sums = np.stack(columns, axis=2)
        return np.asarray(sums / totals[:, :, None] if self._is_ratio else sums / self._divisor - self.estimate)
