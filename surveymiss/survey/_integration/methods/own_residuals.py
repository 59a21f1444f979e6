"""The variance of the population's own residuals.

A method with an outcome model estimates the mean of the predictions, but users ask for the mean of the units. The two
differ by the units' own residuals. Where the sample's residuals stand in for those, the usual variance covers them.
These functions give what is left where they do not.
"""

import numpy as np

from surveymiss._core.linear import symmetric_inverse
from surveymiss._core.types import FloatArray, IntArray
from surveymiss._core.weighted import weighted_quantile
from surveymiss.survey._integration.methods.weighting import Weighted
from surveymiss.survey._integration.models.fitted import Models
from surveymiss.survey._integration.sample.rows import Rows

_DECILES = np.arange(1, 10) / 10
# Below this sampling fraction the units' own residuals are negligible beside the sample's.
_SMALL_FRACTION = 0.01


def explained_share(x: FloatArray, weights: FloatArray, groups: list[IntArray]) -> FloatArray:
    """For each group of rows, the share A of its indicator that the model's columns explain: 1 for a level of a term.

    The estimate is Σ a·y over the sample, and the a's within the group sum to A. So the group's own mean residual,
    whose variance is σ²/N, adds (1 − 2A)σ²/N to the variance of the error.
    """
    gram = x.T @ (x * weights[:, None])
    totals = np.array([weights[rows] @ x[rows] for rows in groups])
    sizes = np.array([weights[rows].sum() for rows in groups])
    explained = np.einsum("ij,ij->i", totals @ symmetric_inverse(gram), totals) / np.where(sizes > 0, sizes, np.inf)
    is_everyone = np.array([len(rows) == len(x) for rows in groups])
    return np.where(is_everyone, 1, np.minimum(explained, 1))


class UnsampledVariance:
    """What the factor 1 − π misses when the propensity is wrong about where the large errors are.

    Kim and Haziza (2014), Doubly Robust Inference with Missing Data in Survey Sampling: add the reference's total of
    the error variance σ²(x), less the weighted sample's. It is never subtracted. σ²(x) is a sum of steps at each
    covariate's deciles.
    """

    def __init__(self, models: Models) -> None:
        self._models, shares = models, np.abs(models.weights)
        cuts = [np.unique(weighted_quantile(column, shares, _DECILES)) for column in models.survey.z.T]
        self._cuts = [own[own < column.max()] for own, column in zip(cuts, models.survey.z.T, strict=True)]
        self.width = 1 + sum(map(len, self._cuts))

    @staticmethod
    def is_needed(models: Models) -> bool:
        spec = models.spec
        is_large = spec.sample_size >= _SMALL_FRACTION * float(models.weights.sum())
        return spec.sampling.fpc and spec.is_joint and is_large

    def _steps(self, rows: Rows) -> FloatArray:
        steps, start = np.ones((self.width, len(rows))), 1
        for column, own in zip(rows.z.T, self._cuts, strict=True):
            np.greater(column, own[:, None], out=steps[start : start + len(own)], casting="unsafe")
            start += len(own)
        return steps

    def sums(self, batch: Weighted, block: slice, squared_errors: FloatArray) -> list[FloatArray]:
        steps = self._steps(batch.rows.take(block))
        return [steps @ steps.T, steps @ squared_errors, steps @ batch.weights[block]]

    def of_totals(self, sums: list[FloatArray]) -> FloatArray:
        gram, products, totals = sums
        gaps = self._steps(self._models.survey) @ self._models.weights - totals
        return np.maximum(gaps @ symmetric_inverse(gram) @ products, 0)
