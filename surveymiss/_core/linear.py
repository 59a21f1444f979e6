"""Least squares from triangular factors, which are stable and can be merged across batches."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy

from surveymiss._core.errors import DataError, listed
from surveymiss._core.types import BoolArray, FloatArray, IntArray

# As in R's lm: a column is dependent if all but this share of its length lies in the earlier columns.
_RANK_TOLERANCE = 1e-7
# Cholesky squares the condition number. Below this ratio it loses three digits at most, and is much faster.
_SAFE_PIVOT = 0.03


def triangular_factor(matrix: FloatArray, last: FloatArray | None = None) -> FloatArray:
    """A square upper-triangular R with R'R = X'X, where X is `matrix`, with `last` as one more column."""
    width = matrix.shape[1] + (last is not None)
    gram = np.empty((width, width))
    gram[: matrix.shape[1], : matrix.shape[1]] = matrix.T @ matrix
    if last is not None:
        gram[-1, :-1] = gram[:-1, -1] = last @ matrix
        gram[-1, -1] = last @ last
    try:
        factor = np.linalg.cholesky(gram).T
        # The last column is a response: its pivot does not enter the coefficients.
        if (factor.diagonal() ** 2 > _SAFE_PIVOT**2 * gram.diagonal())[: matrix.shape[1]].all():
            return factor
    except np.linalg.LinAlgError:
        pass  # singular to working precision, which QR handles
    factor = np.zeros((width, width))
    found = np.linalg.qr(matrix if last is None else np.column_stack([matrix, last]), mode="r")
    factor[: len(found)] = found
    return factor


def merge_factors(first: FloatArray, second: FloatArray) -> FloatArray:
    """The factor of two sets of rows together."""
    return np.asarray(np.linalg.qr(np.vstack([first, second]), mode="r"))


def independent_columns(factor: FloatArray, tolerance: float = _RANK_TOLERANCE) -> BoolArray:
    """Mark each column that the marked columns before it do not span."""
    lengths = np.linalg.norm(factor, axis=0)
    is_triangular = factor.shape[0] == factor.shape[1] and not np.tril(factor, -1).any()
    if is_triangular and (np.abs(factor.diagonal()) > tolerance * lengths).all():
        return np.ones(len(lengths), dtype=bool)
    independent = np.zeros(len(lengths), dtype=bool)
    basis, rank = np.empty((min(factor.shape), factor.shape[0])), 0
    for index, column in enumerate(factor.T):
        for _ in range(2):  # Gram–Schmidt needs a second sweep to be orthogonal to working precision
            column = column - (basis[:rank] @ column) @ basis[:rank]
        length = np.linalg.norm(column)
        if rank < len(basis) and length > tolerance * lengths[index]:
            basis[rank], independent[index], rank = column / length, True, rank + 1
    return independent


def refuse_collinear(factor: FloatArray, names: Sequence[str], where: str) -> None:
    """Raise an error that names a dependent column, and the columns that it depends on."""
    independent = independent_columns(factor)
    if independent.all():
        return
    first = int(np.argmin(independent))
    parts = np.linalg.lstsq(factor[:, :first], factor[:, first])[0] * np.linalg.norm(factor[:, :first], axis=0)
    partners = [names[i] for i in np.flatnonzero(np.abs(parts) > 1e-6 * np.linalg.norm(factor[:, first])).tolist()]
    partners = [name for name in partners if name != "Intercept"]
    fault = f"is collinear with {listed(partners, 8)}" if partners else "is constant"
    others = [names[i] for i in np.flatnonzero(~independent)[1:].tolist()]
    also = f" So are {listed(others)}." if others else ""
    raise DataError(f"The term {names[first]!r} {fault} in {where}.{also} Remove it, or merge rare levels.")


def symmetric_inverse(matrix: FloatArray, tolerance: float = 1e-15) -> FloatArray:
    """The (pseudo-)inverse of a positive semidefinite matrix, whatever the units of its columns."""
    scale = np.sqrt(np.abs(matrix.diagonal()))
    scale[scale == 0] = 1
    scaling = np.outer(scale, scale)
    try:
        inverse = np.linalg.inv(matrix / scaling)
        # A unit diagonal makes the inverse's size a bound on the condition number.
        if np.abs(inverse).max(initial=0) < 1e8:
            return np.asarray(inverse / scaling)
    except np.linalg.LinAlgError:
        pass  # singular, which the pseudo-inverse handles
    return np.asarray(np.linalg.pinv(matrix / scaling, rcond=tolerance, hermitian=True) / scaling)


def indicators(codes: IntArray, count: int, values: FloatArray | None = None) -> Any:
    """The sparse rows × `count` matrix with 1, or the row's value, in the column of each row's code."""
    entries = np.ones(len(codes)) if values is None else values
    return scipy.sparse.csr_array((entries, codes, np.arange(len(codes) + 1)), shape=(len(codes), count))


def dense(matrix: Any) -> FloatArray:
    return np.asarray(matrix.toarray() if scipy.sparse.issparse(matrix) else matrix)
