"""Clusters: the columns that belong to them, and their random effects.

An effect is drawn from its posterior under a linear mixed model. Any conditional model then takes it as one more
predictor, since the values and a drawn effect are jointly distributed as the values and the true one are.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from surveymiss._core.groups import dense_codes
from surveymiss._core.linear import indicators
from surveymiss._core.types import FloatArray, IntArray
from surveymiss.missing._chained.conditionals.linear import RIDGE, draw_linear
from surveymiss.missing._chained.conditionals.protocol import ROWS_PER_SLOPE, Regression

# A column belongs to the clusters if luck would make it constant within them less often than this.
_BY_LUCK = 1e-3
# The ratios of the variance between clusters to that within. Equal chances here are a half-Cauchy prior on the ratio
# of the SDs: Gelman (2006).
_RATIOS = np.tan((np.arange(100) + 0.5) * math.pi / 200) ** 2
_FIRST_RATIO = 0.25


@dataclass(frozen=True)
class Clustering:
    """Each row's cluster, numbered from 0."""

    name: str
    codes: IntArray
    count: int

    @classmethod
    def of(cls, name: str, codes: IntArray) -> "Clustering":
        return cls(name, *dense_codes(codes))

    def among(self, rows: IntArray | slice) -> "Clustering":
        return Clustering.of(self.name, self.codes[rows])

    def means(self, features: FloatArray) -> FloatArray:
        """Features × clusters."""
        return np.asarray((features @ indicators(self.codes, self.count)) / np.bincount(self.codes))

    def own_values(self, values: FloatArray) -> FloatArray:
        """For each cluster, one of its values that is not NaN, if it has any."""
        found, seen = np.full(self.count, np.nan), ~np.isnan(values)
        found[self.codes[seen]] = values[seen]
        return found

    def owns(self, values: FloatArray) -> bool:
        """Whether the observed values are constant within clusters, and too often so for luck."""
        seen = ~np.isnan(values)
        if (self.own_values(values)[self.codes[seen]] != values[seen]).any():
            return False
        shares = np.unique(values[seen], return_counts=True)[1] / seen.sum()
        sizes, counts = np.unique(np.bincount(self.codes[seen]), return_counts=True)
        chances = [min(float(np.sum(shares**size)), 1) for size in sizes.tolist()]
        return math.prod(chance**count for chance, count in zip(chances, counts.tolist(), strict=True)) < _BY_LUCK


class RandomEffects:
    """One column's random intercepts, for clusterings that may be nested or crossed. Each call is a Gibbs step."""

    def __init__(self, clusterings: Sequence[Clustering]) -> None:
        """The finest clustering comes first."""
        self._clusterings = clusterings
        self._effects: dict[tuple[int, int], FloatArray] = {}
        self._ratios: dict[tuple[int, int], float] = {}

    def added_to(self, regression: Regression, rng: np.random.Generator, *, with_means: bool = True) -> Regression:
        """The regression with more predictors: the clusters' means of the others, and their drawn effects."""
        if not self._clusterings or len(regression.donors) < ROWS_PER_SLOPE:
            return regression
        features = regression.features[regression.used]
        if with_means:
            features = np.vstack([features, self._means(features)])
        wider = regression.with_features(features)
        effects = [self._draw(index, replace(wider, target=y), rng) for index, y in enumerate(_targets(regression))]
        return regression.with_features(np.vstack([features, *effects]))

    def _means(self, features: FloatArray) -> FloatArray:
        """A slope between clusters need not be the slope within them: Resche-Rigon and White (2018)."""
        finest = self._clusterings[0]
        means = finest.means(features)[:, finest.codes]
        means = means[np.abs(means - features).max(axis=1) > 1e-9]
        return np.asarray(means if finest.count > ROWS_PER_SLOPE * len(means) else means[:0])

    def _draw(self, target: int, regression: Regression, rng: np.random.Generator) -> FloatArray:
        """The sum of each row's effects."""
        donors, matrix, rows = regression.donors, regression.matrix, regression.features.shape[1]
        effects = [self._effects.get((target, index), np.zeros(rows)) for index in range(len(self._clusterings))]
        ridge = 1 / regression.prior_shares if regression.has_few_rows else RIDGE
        for index, clustering in enumerate(self._clusterings):
            y = regression.target - (np.sum(effects, axis=0) - effects[index])[donors]
            codes, both = clustering.codes[donors], np.vstack([matrix, y])
            sizes, sums = np.bincount(codes, minlength=clustering.count), both @ indicators(codes, clustering.count)
            # Generalised least squares, with these effects integrated out.
            ratio = self._ratios.get((target, index), _FIRST_RATIO)
            moments = both @ both.T - (sums * (ratio / (1 + sizes * ratio))) @ sums.T
            residuals = y - draw_linear(moments, len(y), rng, ridge).drawn @ matrix
            totals = np.asarray(np.bincount(codes, residuals, clustering.count), dtype=float)
            squares = float(residuals @ residuals) + 1e-12
            ratio = self._ratios[target, index] = _draw_ratio(sizes, totals, squares, rng)
            shrinkage = ratio / (1 + sizes * ratio)
            variance = (squares - shrinkage @ totals**2) / rng.chisquare(len(y))
            drawn = shrinkage * totals + np.sqrt(variance * shrinkage) * rng.standard_normal(clustering.count)
            effects[index] = self._effects[target, index] = drawn[clustering.codes]
        return np.asarray(np.sum(effects, axis=0))


def _draw_ratio(sizes: IntArray, totals: FloatArray, squares: float, rng: np.random.Generator) -> float:
    """From its posterior, given the residuals' totals in clusters of these sizes, and their sum of squares."""
    distinct, places, counts = np.unique(sizes, return_inverse=True, return_counts=True)
    inflation = 1 + _RATIOS[:, None] * distinct
    unexplained = squares - _RATIOS * ((1 / inflation) @ np.bincount(places, totals**2))
    log_posterior = -(np.log(inflation) @ counts + sizes.sum() * np.log(unexplained)) / 2
    return float(_RATIOS[np.argmax(log_posterior + rng.gumbel(size=len(_RATIOS)))])


def _targets(regression: Regression) -> FloatArray:
    """What has effects: the value, or for unordered levels uncorrelated combinations of their indicators."""
    if regression.variable.kind != "unordered":
        return regression.target[None]
    marks = regression.indicators[1:]
    if not len(marks):
        return marks
    marks = marks - marks.mean(axis=1, keepdims=True)
    return np.asarray(np.linalg.solve(np.linalg.cholesky(marks @ marks.T / marks.shape[1]), marks))
