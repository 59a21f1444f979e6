"""The delta method, at a cost that follows the rows that each function uses."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy

from surveymiss._core import limits
from surveymiss._core.types import BoolArray, FloatArray, IntArray

# The most numbers in one working array.
_BLOCK = 2**20


class Propagation:
    """The derivatives of some functions of a table's rows, as a sparse matrix: functions × rows.

    A function is untouched by the rows that it does not use, even if they are NaN.
    """

    def __init__(self, jacobian: Any) -> None:
        self._slopes = scipy.sparse.csr_array(jacobian)
        self._slopes.eliminate_zeros()
        self._uses = self._slopes.astype(bool)
        self.is_rowwise = bool((np.diff(self._slopes.indptr) <= 1).all())

    def rows_used(self) -> list[IntArray]:
        return np.split(self._slopes.indices, self._slopes.indptr[1:-1])

    def sum(self, values: Any) -> Any:
        return self._uses @ values

    def any(self, marks: BoolArray) -> BoolArray:
        return np.asarray(self._uses @ marks)

    def least(self, values: FloatArray) -> FloatArray:
        found, uses = np.full(self._slopes.shape[0], np.inf), self._uses.tocoo()
        with np.errstate(invalid="ignore"):
            np.minimum.at(found, uses.row, values[uses.col])
        return found

    def of_deviations(self, deviations: FloatArray) -> FloatArray:
        return np.asarray(self._slopes @ deviations.T).T

    def variances(self, variances: FloatArray, covariance: Callable[[], FloatArray]) -> FloatArray:
        """Functions of one row each need no covariance."""
        if self.is_rowwise:
            return np.asarray(self._slopes.power(2) @ variances)
        matrix, found = np.ascontiguousarray(covariance()), []
        step = max(1, _BLOCK // len(matrix))
        for start in range(0, self._slopes.shape[0], step):
            block = self._slopes[start : start + step]
            entries, products = block.tocoo(), block @ matrix
            terms = entries.data * products[entries.row, entries.col]
            found.append(np.bincount(entries.row, terms, minlength=block.shape[0]))
        return np.where(self.any(np.isnan(variances)), np.nan, np.concatenate(found))

    def covariance(self, covariance: FloatArray) -> FloatArray:
        limits.check_limit("Covariances", self._slopes.shape[0] ** 2, limits.CELLS_IN_MEMORY, "Ask for fewer rows.")
        return np.asarray(self._slopes @ (self._slopes @ covariance).T)
