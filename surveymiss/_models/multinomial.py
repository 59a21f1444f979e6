"""The multinomial logistic model of unordered categories, against the first level."""

from dataclasses import dataclass

import numpy as np

from surveymiss._core.types import FloatArray, IntArray

# Numbers that are worked on together; few enough to stay in the cache.
_PANEL_CELLS = 2**17


@dataclass(frozen=True)
class Multinomial:
    """A `Likelihood`. The coefficients are those of every column for level 1, then for level 2, and so on.

    `matrix` has its own intercept. `codes` number the levels from 0, which is the baseline.
    """

    matrix: FloatArray
    codes: IntArray
    levels: int

    def start(self, weights: FloatArray) -> FloatArray:
        """Equal chances."""
        return np.zeros((self.levels - 1) * self.matrix.shape[1])

    def probabilities(self, point: FloatArray, matrix: FloatArray | None = None) -> FloatArray:
        """Rows × levels, for the model's own rows or for others."""
        return self._chances(point, self.matrix if matrix is None else matrix)[0].T

    def _chances(self, point: FloatArray, matrix: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Levels × rows: the chances, and their logarithms."""
        logs = np.zeros((self.levels, len(matrix)))
        np.matmul(point.reshape(self.levels - 1, -1), matrix.T, out=logs[1:])
        logs -= logs.max(axis=0)
        chances = np.exp(logs)
        totals = chances.sum(axis=0)
        return chances / totals, logs - np.log(totals)

    def objective(self, weights: FloatArray, point: FloatArray) -> tuple[float, FloatArray, FloatArray]:
        others, width = self.levels - 1, self.matrix.shape[1]
        loss, gradient, curvature = 0.0, np.zeros((others, width)), np.zeros((others, width, others, width))
        size = max(_PANEL_CELLS // max(others * width, 1), 256)
        for first in range(0, len(self.codes), size):
            rows = slice(first, first + size)
            matrix, codes, w = self.matrix[rows], self.codes[rows], weights[rows]
            chances, logs = self._chances(point, matrix)
            loss -= float(w @ logs[codes, np.arange(len(codes))])
            residuals = chances[1:] - (codes == np.arange(1, self.levels)[:, None])
            gradient += (residuals * w) @ matrix
            for level in range(others):
                # A level's block with itself and with each later level: Σ w·p_j·(1[j = k] − p_k)·xx'.
                working = -chances[level + 1 :]
                working[0] += 1
                working *= w * chances[level + 1]
                blocks = (working[:, None, :] * matrix.T).reshape(-1, len(matrix)) @ matrix
                curvature[level:, :, level, :] += blocks.reshape(others - level, width, width)
        lower = np.tril(curvature.reshape(len(point), len(point)))
        return loss, gradient.ravel(), lower + np.tril(lower, -1).T

    def scores(self, weights: FloatArray, point: FloatArray) -> FloatArray:
        residuals = (self.codes[:, None] == np.arange(1, self.levels)) - self.probabilities(point)[:, 1:]
        return np.asarray((residuals[:, :, None] * self.matrix[:, None, :]).reshape(len(self.codes), -1))
