"""Regressions among donors. Each pattern's cross-products are taken once, and summed for each set of donors."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from surveymiss._core.types import FloatArray, IntArray
from surveymiss.missing._codebook import Codebook, Variables
from surveymiss.missing._conditionals.shrinkage import ridge_for, with_ridge

_ROWS_PER_SPLINE_TERM = 10


@dataclass(frozen=True)
class PredictedMean:
    """A linear fit on the features of `history`. If it `has_knots`, each number's slope may change at its median."""

    codebook: Codebook
    history: Variables
    has_knots: bool
    intercept: FloatArray
    slopes: FloatArray
    residual_sd: FloatArray

    def __call__(self, features: FloatArray) -> FloatArray:
        width = features.shape[1]
        found = features @ self.slopes[:width] + self.intercept
        if self.has_knots:
            found += np.maximum(features[:, : len(self.slopes) - width], 0) @ self.slopes[width:]
        return np.asarray(found)


class DonorPool:
    """Rows of positive weight, by pattern. The basis is 1, the features, their hinges and the normal scores."""

    def __init__(self, codebook: Codebook, values: FloatArray, weights: FloatArray, sizes: Mapping[str, int]) -> None:
        """The rows run by pattern, with `sizes` of each."""
        self.codebook, self.values, self.weights = codebook, values, weights
        ends = np.cumsum(list(sizes.values()), dtype=np.intp)
        self._rows = {
            pattern: np.arange(end - size, end) for (pattern, size), end in zip(sizes.items(), ends, strict=True)
        }
        features = codebook.features(values, codebook.everything)
        self._numeric = codebook.numeric(codebook.everything)
        self._columns = [[1 + p for p in own] for own in codebook.positions]
        self._first_hinge: int = 1 + features.shape[1]
        self._first_score: int = self._first_hinge + len(self._numeric)
        self._basis = basis = np.empty((len(values), self._first_score + codebook.incomplete), order="F")
        basis[:, 0], basis[:, 1 : self._first_hinge] = 1, features
        np.maximum(features[:, : len(self._numeric)], 0, out=basis[:, self._first_hinge : self._first_score])
        for v, support in enumerate(codebook.supports):
            basis[:, self._first_score + v] = support.scores_of(values[:, v])
        basis[np.isnan(basis)] = 0
        self._products: dict[str, FloatArray] = {}
        self._moments: dict[tuple[str, ...], tuple[FloatArray, FloatArray]] = {}

    def has_any(self, patterns: Sequence[str]) -> bool:
        return any(self._rows[pattern].size for pattern in patterns)

    def rows(self, patterns: Sequence[str]) -> IntArray:
        return np.concatenate([self._rows[pattern] for pattern in patterns])

    def feature_columns(self, variables: Sequence[int]) -> list[int]:
        ordered = self.codebook.numeric(variables) + self.codebook.categorical(variables)
        return [column for v in ordered for column in self._columns[v]]

    def score_column(self, variable: int) -> int:
        return self._first_score + variable

    def moments(self, patterns: tuple[str, ...]) -> tuple[FloatArray, FloatArray]:
        """The mean and covariance of the basis. They mean something only for what all the patterns observe."""
        if patterns not in self._moments:
            total = sum(self._product(pattern) for pattern in patterns)
            second = np.asarray(total) / np.asarray(total)[0, 0]
            self._moments[patterns] = second[0], second - np.outer(second[0], second[0])
        return self._moments[patterns]

    def _product(self, pattern: str) -> FloatArray:
        if pattern not in self._products:
            rows = self._rows[pattern]
            block = slice(rows[0], rows[-1] + 1) if rows.size else slice(0)
            self._products[pattern] = (self._basis[block].T * self.weights[block]) @ self._basis[block]
        return self._products[pattern]

    def regress(
        self, patterns: tuple[str, ...], history: Variables, outcomes: list[int], size: int, *, allow_knots: bool
    ) -> PredictedMean:
        """`outcomes` are columns of the basis. `size` is the number of donors in the full sample."""
        numeric, columns = self.codebook.numeric(history), self.feature_columns(history)
        free = len(columns) - len(self.codebook.categorical(history))
        has_knots = allow_knots and size >= _ROWS_PER_SPLINE_TERM * (free + len(numeric))
        columns += self._hinge_columns(history) if has_knots else []
        means, covariance = self.moments(patterns)
        of_columns = covariance[columns]
        gram, shared = of_columns[:, columns], of_columns[:, outcomes]
        # The floor is above the rounding that a difference of moments leaves in a constant column.
        slopes = np.linalg.solve(with_ridge(gram, ridge_for(free, size) + 1e-9), shared)
        unexplained = covariance[outcomes, outcomes] - ((2 * shared - gram @ slopes) * slopes).sum(axis=0)
        intercept = means[outcomes] - means[columns] @ slopes
        return PredictedMean(
            self.codebook, history, has_knots, intercept, slopes.astype(float), np.sqrt(np.maximum(unexplained, 0))
        )

    def fitted(self, prediction: PredictedMean, rows: IntArray) -> FloatArray:
        """The prediction for some of the pool's own rows, without copying their features."""
        history = prediction.history
        columns = self.feature_columns(history) + (self._hinge_columns(history) if prediction.has_knots else [])
        padded = np.zeros((self._first_score, prediction.slopes.shape[1]))
        padded[0], padded[columns] = prediction.intercept, prediction.slopes
        return np.asarray((self._basis[: rows.max() + 1, : self._first_score] @ padded)[rows])

    def _hinge_columns(self, history: Variables) -> list[int]:
        return [self._first_hinge + self._numeric.index(v) for v in self.codebook.numeric(history)]
