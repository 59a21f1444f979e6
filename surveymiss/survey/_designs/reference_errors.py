"""The sampling error of the targets that a reference survey gives."""

import numpy as np

from surveymiss._core.types import FloatArray, IntArray
from surveymiss._inference.protocol import Domains, ReplicateSource
from surveymiss.survey._designs.sample import WeightedSample

# Directions with less than this share of the reference's largest variance have none but rounding.
_NO_VARIANCE = 1e-10


class _Targets:
    """A reference's log size, and its means of the other centred columns, as a statistic."""

    def __init__(self, rows: IntArray, weights: FloatArray, columns: FloatArray, cell_of_row: IntArray | None) -> None:
        self._domains, self._size, self._columns = Domains.one(rows), weights.sum(), columns
        self._cells = rows if cell_of_row is None else cell_of_row[rows]
        self.estimate = np.zeros((1, columns.shape[1]))

    def influence(self, point: int) -> FloatArray:
        return np.asarray(self._columns[:, point].take(self._cells) / self._size)

    def changes(self, replicates: ReplicateSource) -> FloatArray:
        sums = np.stack(replicates.sums(self._domains, *map(self.influence, range(self.estimate.size))), axis=2)
        return np.concatenate([sums[:, :, :1] - 1, sums[:, :, 1:] / sums[:, :, :1]], axis=2)


def reference_errors(reference: WeightedSample, columns: FloatArray, cell_of_row: IntArray | None) -> FloatArray:
    """A matrix E for which E'E is the covariance of the reference's log size and targets."""
    rows = np.flatnonzero(reference.weights)
    weights = reference.weights[rows]
    view = reference.variance.over(Domains.one(rows), weights)
    covariance = reference.variance.cross_product(view.scores(_Targets(rows, weights, columns, cell_of_row)))
    # Each column is measured by its own size, so that its units do not decide what is rounding.
    scale = np.sqrt(np.mean(columns**2, axis=0))
    divisor = np.where(scale > 0, scale, 1)
    variances, directions = np.linalg.eigh(covariance / np.outer(divisor, divisor))
    is_real = variances > max(_NO_VARIANCE * variances.max(), 1e-24)
    directions = directions * np.sign(directions[np.abs(directions).argmax(axis=0), np.arange(len(scale))])
    return np.asarray((directions[:, is_real] * np.sqrt(variances[is_real])).T * scale)
