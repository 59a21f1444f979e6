"""What an adjustment does to a statistic's weighted influence values, and the error that it adds."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from surveymiss._core.linear import dense, indicators
from surveymiss._core.types import FloatArray, IntArray

# Rows that are worked on together; few enough to stay in the cache.
_PANEL = 8192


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

    def subtract(self, values: FloatArray, coefficients: FloatArray, factors: FloatArray) -> None:
        """Take factors · X · coefficients from `values`, in place."""
        is_direct = self.cell_of_row is None and isinstance(self.columns, np.ndarray)
        by_cell = None if is_direct else np.ascontiguousarray((self.columns @ coefficients).T)
        for start in range(0, len(values), _PANEL):
            rows = slice(start, start + _PANEL)
            if by_cell is None:
                fitted = coefficients.T @ self.columns[rows].T
            else:
                fitted = by_cell[:, rows] if self.cell_of_row is None else by_cell.take(self.cell_of_row[rows], axis=1)
            fitted *= factors[rows]
            values[rows] -= fitted.T

    @cached_property
    def basis(self) -> Any:
        """fitted_by · X."""
        return (self.columns if self.cell_of_row is None else self.columns[self.cell_of_row]) * self.fitted_by[:, None]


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

    def apply(self, values: FloatArray) -> list[FloatArray]:
        """Make `values` those before the step, in place. Gives the scores of any error that the step adds."""
        coefficients = [each.coefficients(each.sums(values)) for each in self.projections]
        added = [] if self.loadings is None else [self.loadings @ np.vstack(coefficients)]
        for projection, own in zip(self.projections, coefficients, strict=True):
            if self.response_spread is not None and self.before is not None:
                effects = values.copy(order="F")
                projection.subtract(effects, own, self.before)
                added.append(effects * self.response_spread[:, None])
            projection.subtract(values, own, projection.fitted_by)
        return added
