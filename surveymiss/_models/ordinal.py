"""The proportional-odds model of ordered categories.

As in R's polr, P(level ≤ k) = expit(threshold_k − x·slopes).
"""

from dataclasses import dataclass

import numpy as np
import scipy

from surveymiss._core.types import FloatArray, IntArray


@dataclass(frozen=True)
class Ordinal:
    """A `Likelihood`. The coefficients are the slopes, and then the `levels` − 1 increasing thresholds.

    `matrix` has no intercept. `codes` number the levels from 0, and each level needs some weight.
    """

    matrix: FloatArray
    codes: IntArray
    levels: int

    def start(self, weights: FloatArray) -> FloatArray:
        """The solution with no covariates."""
        cumulative = np.cumsum(np.bincount(self.codes, weights, minlength=self.levels))
        return np.concatenate([np.zeros(self.matrix.shape[1]), scipy.special.logit(cumulative[:-1] / cumulative[-1])])

    def probabilities(self, point: FloatArray, matrix: FloatArray | None = None) -> FloatArray:
        """Rows × levels, for the model's own rows or for others."""
        matrix = self.matrix if matrix is None else matrix
        slopes, thresholds = np.split(point, [matrix.shape[1]])
        cumulative = scipy.special.expit(thresholds - (matrix @ slopes)[:, None])
        return np.asarray(np.diff(cumulative, axis=1, prepend=0.0, append=1.0))

    def _by_row(self, point: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray, FloatArray]:
        """Each row's loss and its chances of a higher and of a lower level; and 1/(exp(width) − 1) for each level.

        A level's chance is (1 − higher)(1 − lower)(1 − exp(−width)), which loses no digits in the tails.
        """
        slopes, thresholds = point[: self.matrix.shape[1]], point[self.matrix.shape[1] :]
        predictor, edges = self.matrix @ slopes, np.concatenate([[-np.inf], thresholds, [np.inf]])
        higher, log_not_higher = _chance(predictor - edges[1:].take(self.codes))
        lower, log_not_lower = _chance(edges.take(self.codes) - predictor)
        widths = edges[1:] - edges[:-1]
        # Thresholds out of order give NaN, from which the solver steps back.
        losses = -log_not_higher - log_not_lower - np.log(-np.expm1(-widths)).take(self.codes)
        return losses, higher, lower, 1 / np.expm1(widths)

    def objective(self, weights: FloatArray, point: FloatArray) -> tuple[float, FloatArray, FloatArray]:
        losses, higher, lower, narrowness = self._by_row(point)
        width, matrix = self.matrix.shape[1], self.matrix
        above, below = weights * higher, weights * lower
        above_curvature, below_curvature = above * (1 - higher), below * (1 - lower)
        repulsion = self._sums(weights) * narrowness
        by_threshold = (self._sums(below) + repulsion)[1:] - (self._sums(above) + repulsion)[:-1]
        gradient = np.concatenate([(above - below) @ matrix, by_threshold])

        # A row touches only the two thresholds around its level.
        touched, rows = np.zeros((self.levels + 1, len(matrix))), np.arange(len(matrix))
        touched[self.codes + 1, rows], touched[self.codes, rows] = above_curvature, below_curvature
        stiffness = repulsion * (1 + narrowness)
        curvature = np.zeros((len(point), len(point)))
        curvature[:width, :width] = (matrix.T * (above_curvature + below_curvature)) @ matrix
        curvature[width:, :width] = -touched[1:-1] @ matrix
        curvature[:width, width:] = curvature[width:, :width].T
        inner = np.arange(width, len(point))
        curvature[inner, inner] = touched[1:-1].sum(axis=1) + stiffness[:-1] + stiffness[1:]
        curvature[inner[1:], inner[:-1]] = curvature[inner[:-1], inner[1:]] = -stiffness[1:-1]
        return float(weights @ losses), gradient, curvature

    def scores(self, weights: FloatArray, point: FloatArray) -> FloatArray:
        _, higher, lower, narrowness = self._by_row(point)
        by_edge, rows = np.zeros((len(self.codes), self.levels + 1)), np.arange(len(self.codes))
        by_edge[rows, self.codes + 1] = higher + narrowness[self.codes]
        by_edge[rows, self.codes] = -lower - narrowness[self.codes]
        return np.hstack([self.matrix * (lower - higher)[:, None], by_edge[:, 1:-1]])

    def _sums(self, values: FloatArray) -> FloatArray:
        return np.asarray(np.bincount(self.codes, values, minlength=self.levels), dtype=float)


def _chance(log_odds: FloatArray) -> tuple[FloatArray, FloatArray]:
    """A chance and the logarithm of its complement, from one exponential that cannot overflow."""
    odds = np.exp(-np.abs(log_odds))
    return np.where(log_odds > 0, 1.0, odds) / (1 + odds), -np.maximum(log_odds, 0) - np.log1p(odds)
