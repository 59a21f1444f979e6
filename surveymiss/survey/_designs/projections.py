"""What an adjustment does to a statistic's weighted influence values, and the error that it adds."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from surveymiss._core.linear import dense, indicators
from surveymiss._core.types import FloatArray, IntArray


@dataclass(frozen=True)
class Projection:
    """What some columns X explain of weighted values z: fitted_by · X · coefficients(X'(read_by · z)).

    X is dense or sparse. With `cell_of_row`, it has one row for each distinct row of the design.
    """

    columns: Any
    fitted_by: FloatArray
    read_by: FloatArray | None = None
    coefficients: Callable[[FloatArray], FloatArray] = np.asarray
    cell_of_row: IntArray | None = None

    @classmethod
    def of_sum(cls, fitted_by: FloatArray, read_by: FloatArray | None = None) -> "Projection":
        return cls(np.ones((len(fitted_by), 1)), fitted_by, read_by)

    @property
    def width(self) -> int:
        return int(self.columns.shape[1])

    @cached_property
    def _reader(self) -> Any:
        """Cells × rows."""
        rows = np.arange(len(self.fitted_by)) if self.cell_of_row is None else self.cell_of_row
        return indicators(rows, self.columns.shape[0], self.read_by).T

    def sums(self, values: Any) -> FloatArray:
        """`values` are rows × statistics, and may be sparse."""
        if self.cell_of_row is not None or scipy.sparse.issparse(values):
            values = self._reader @ values
        elif self.read_by is not None:
            values = values * self.read_by[:, None]
        return dense(values.T @ self.columns).T

    def predicted(self, coefficients: FloatArray) -> FloatArray:
        """X · coefficients, in column-major order."""
        by_cell = np.asarray(coefficients.T @ self.columns.T)
        return (by_cell if self.cell_of_row is None else by_cell.take(self.cell_of_row, axis=1)).T

    @cached_property
    def basis(self) -> Any:
        """fitted_by · X."""
        return self._at_rows(self.columns) * self.fitted_by[:, None]

    def _at_rows(self, matrix: Any) -> Any:
        return matrix if self.cell_of_row is None else matrix[self.cell_of_row]


@dataclass(frozen=True)
class Derivative:
    """Takes each row's effect on a statistic, through its weight after a step, back to its weight before.

    Attributes
    ----------
    projections : each reads the values after the step, and what it explains is taken from them.
    loadings : times the projections' coefficients, a score for each independent error of a reference survey.
    response_spread : for each row, the SD of its response that a finite population correction takes away.
    before : the weights before the step, which go with `response_spread`.
    inflation : each row's factor for its leverage.
    """

    projections: tuple[Projection, ...] = ()
    loadings: FloatArray | None = None
    response_spread: FloatArray | None = None
    before: FloatArray | None = None
    inflation: FloatArray | None = None

    def applied(self, values: FloatArray) -> tuple[FloatArray, list[FloatArray]]:
        """The values before the step, and the scores of any error that it adds."""
        coefficients = [each.coefficients(each.sums(values)) for each in self.projections]
        added = [] if self.loadings is None else [self.loadings @ np.vstack(coefficients)]
        for projection, own in zip(self.projections, coefficients, strict=True):
            fitted = projection.predicted(own)
            if self.response_spread is not None and self.before is not None:
                added.append((values - fitted * self.before[:, None]) * self.response_spread[:, None])
            fitted *= projection.fitted_by[:, None]
            values = np.subtract(values, fitted, out=fitted)
        return values, added
