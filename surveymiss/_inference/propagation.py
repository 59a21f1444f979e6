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

    def variances(self, variances: FloatArray, columns: Callable[[IntArray], FloatArray]) -> FloatArray:
        """`columns` gives some columns of the rows' covariance matrix. As few as can be are asked for.

        A function needs the column of each row that it uses but one, which is the row that the fewest functions use.
        So differences from a reference need only the reference's, and functions of one row need none.
        """
        entries, count = self._slopes.tocoo(), self._slopes.shape[0]
        order = np.lexsort((np.bincount(entries.col)[entries.col], entries.row))
        function, row, slope = entries.row[order], entries.col[order], entries.data[order]
        is_spared = np.diff(function, prepend=-1) > 0
        terms = np.where(is_spared, slope**2 * variances[row], 0)
        if not self.is_rowwise:
            needed, place = np.unique(row[~is_spared], return_inverse=True)
            others = scipy.sparse.csr_array((slope[~is_spared], (function[~is_spared], place)), (count, len(needed)))
            terms += slope * np.where(is_spared, 2, 1) * _products(others, columns(needed), function, row)
        return np.where(self.any(np.isnan(variances)), np.nan, np.bincount(function, terms, minlength=count))

    def covariance(self, covariance: FloatArray) -> FloatArray:
        limits.check_limit("Covariances", self._slopes.shape[0] ** 2, limits.CELLS_IN_MEMORY, "Ask for fewer rows.")
        return np.asarray(self._slopes @ (self._slopes @ covariance).T)


def _products(slopes: Any, columns: FloatArray, functions: IntArray, rows: IntArray) -> FloatArray:
    """Some entries of slopes × columns', which is never formed whole. `functions` are in order."""
    transposed, step, found = np.ascontiguousarray(columns.T), max(1, _BLOCK // len(columns)), []
    for start in range(0, slopes.shape[0], step):
        own = slice(*np.searchsorted(functions, [start, start + step]))
        found.append((slopes[start : start + step] @ transposed)[functions[own] - start, rows[own]])
    return np.concatenate(found)
