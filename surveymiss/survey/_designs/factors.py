"""Where replicate weights lie: in a matrix or in a user's frame. They are read in place, a few at a time."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy

from surveymiss._core.errors import DataError, listed, refuse_rows, warn
from surveymiss._core.frames import ALL, Table
from surveymiss._core.parallel import thread_map
from surveymiss._core.types import BoolArray, FloatArray, IntArray
from surveymiss._inference.protocol import BLOCK_CELLS

Reader = Callable[[range, slice], list[FloatArray]]

# Shorter columns are not worth a thread each, and are cheaper to multiply as one matrix.
_LONG_COLUMN = 20_000
# A LazyFrame is read in runs of this many rows, so that each read costs the same however long the file is.
_LAZY_RUN = 2**21
# A power of two; and the most cells whose lanes all stay in the cache.
_LANES, _FEW_CELLS = 4, 4096


class FactorMatrix(ABC):
    """A units × replicates matrix. If `is_lazy`, it must never be held whole."""

    units: int
    count: int
    is_lazy = False

    @abstractmethod
    def columns(self, chosen: Sequence[int], units: IntArray | slice = ALL) -> list[FloatArray]:
        """Some replicates, for a run of the units or for some in increasing order."""

    @property
    def _run(self) -> int:
        """How many units are read together."""
        return self.units

    @property
    def _is_read_in_blocks(self) -> bool:
        return True

    def _runs(self) -> list[slice]:
        return [slice(start, min(start + self._run, self.units)) for start in range(0, self.units, self._run)]

    def _blocks(self) -> list[range]:
        width = max(1, min(BLOCK_CELLS // self._run, self.count // 2))
        return [range(start, min(start + width, self.count)) for start in range(0, self.count, width)]

    def take(self, units: IntArray | None = None) -> FloatArray:
        matrix = np.empty((self.units if units is None else len(units), self.count), order="F")
        for run in self._runs():
            own = run if units is None else slice(*np.searchsorted(units, [run.start, run.stop]))
            for block in self._blocks() if own.stop > own.start else ():
                for index, column in zip(block, self.columns(block, run if units is None else units[own]), strict=True):
                    matrix[own, index] = column
        return matrix

    def products(self, operators: Sequence[Any]) -> list[FloatArray]:
        """Each cells × units operator times the factors, as replicates × cells. None stands for a row of ones."""
        return self._products(operators, self.columns)

    def _products(self, operators: Sequence[Any], read: Reader) -> list[FloatArray]:
        totals = [np.zeros((self.count, 1 if operator is None else operator.shape[0])) for operator in operators]
        each = thread_map if self.units >= _LONG_COLUMN else map
        for run in self._runs():
            own = operators if self._run == self.units else [_within(operator, run) for operator in operators]
            own = [_in_lanes(operator) for operator in own]
            # Columns that lie in memory are fetched by the thread that sums them, so no thread waits for a block.
            for block in self._blocks() if self._is_read_in_blocks else [range(self.count)]:
                if self._is_read_in_blocks:
                    found = each(partial(_applied, own), read(block, run))
                else:
                    found = each(partial(_read_and_applied, own, read, run), block)
                for index, sums in zip(block, found, strict=True):
                    for total, part in zip(totals, sums, strict=True):
                        total[index] += np.reshape(part, (total.shape[1], -1)).sum(axis=1)
        return totals


def _within(operator: Any, run: slice) -> Any:
    """An operator's columns for a run of units. A sparse one has its entries in the order of the units."""
    if operator is None or isinstance(operator, np.ndarray):
        return None if operator is None else operator[:, run]
    own = slice(*np.searchsorted(operator.col, np.array([run.start, run.stop], dtype=operator.col.dtype)))
    places = operator.row[own], operator.col[own] - run.start
    return scipy.sparse.coo_array((operator.data[own], places), shape=(operator.shape[0], run.stop - run.start))


def _in_lanes(operator: Any) -> Any:
    """A sparse operator with several running sums for each cell, which neighbouring units take in turn.

    In a file that is sorted by group, each addition would otherwise wait for the last, and take four times as long.
    """
    if getattr(operator, "format", None) != "coo" or operator.shape[0] > _FEW_CELLS:
        return operator
    places = operator.row * _LANES + (operator.col & (_LANES - 1)), operator.col
    return scipy.sparse.coo_array((operator.data, places), shape=(operator.shape[0] * _LANES, operator.shape[1]))


def _applied(operators: Sequence[Any], column: FloatArray) -> list[Any]:
    return [_product(operator, column) for operator in operators]


def _read_and_applied(operators: Sequence[Any], read: Reader, run: slice, index: int) -> list[Any]:
    return _applied(operators, read(range(index, index + 1), run)[0])


def _counts_every_unit(operator: Any) -> bool:
    return (
        getattr(operator, "format", None) == "coo" and operator.nnz == operator.shape[1] and (operator.data == 1).all()
    )


def _product(operator: Any, column: FloatArray) -> Any:
    # einsum, unlike BLAS, starts no threads of its own to contend with ours.
    if operator is None:
        return np.einsum("i->", column)
    return np.einsum("ij,j->i", operator, column) if isinstance(operator, np.ndarray) else operator @ column


class HeldFactors(FactorMatrix):
    def __init__(self, matrix: FloatArray) -> None:
        self.matrix = matrix
        self.units, self.count = matrix.shape

    def columns(self, chosen: Sequence[int], units: IntArray | slice = ALL) -> list[FloatArray]:
        return [self.matrix[units, index] for index in chosen]

    def take(self, units: IntArray | None = None) -> FloatArray:
        return self.matrix if units is None else self.matrix[units]

    def products(self, operators: Sequence[Any]) -> list[FloatArray]:
        if self.units >= _LONG_COLUMN and self.matrix.flags.f_contiguous:
            return super().products(operators)
        return [(np.ones((1, self.units)) if each is None else each).dot(self.matrix).T for each in operators]


class TableFactors(FactorMatrix):
    """Columns of a user's frame. Their sums check them: at once if they are few, or else in an estimate's own pass.

    `weights` are the full sample's. `combined` says whether the columns are whole weights.
    """

    def __init__(self, table: Table, names: Sequence[str], weights: FloatArray, combined: bool) -> None:
        table.require(*names)
        self._table, self._names, self._weights, self._combined = table, tuple(names), weights, combined
        self.units, self.count, self.is_lazy = len(table), len(names), table.is_lazy
        self._sums: FloatArray | None = None
        if not self.is_lazy and self.units * self.count <= BLOCK_CELLS:
            self._checked_products([])

    @property
    def _run(self) -> int:
        return min(self.units, _LAZY_RUN) if self.is_lazy else self.units

    @property
    def _is_read_in_blocks(self) -> bool:
        return self.is_lazy

    def _read(self, chosen: Sequence[int], units: IntArray | slice = ALL) -> list[FloatArray]:
        return self._table.floats([self._names[index] for index in chosen], units)

    def columns(self, chosen: Sequence[int], units: IntArray | slice = ALL) -> list[FloatArray]:
        if self._sums is None:
            self._checked_products([])
        return self._read(chosen, units)

    def products(self, operators: Sequence[Any]) -> list[FloatArray]:
        if self.units < _LONG_COLUMN and not self.is_lazy:
            return self._small.products(operators)
        if not self._combined:
            return self._checked_products(operators)
        # The check sums each column.
        found = iter(self._checked_products([operator for operator in operators if operator is not None]))
        return [np.array(self._sums) if operator is None else next(found) for operator in operators]

    @cached_property
    def _small(self) -> HeldFactors:
        return HeldFactors(np.ascontiguousarray(self.take()))

    def _checked_products(self, operators: Sequence[Any]) -> list[FloatArray]:
        with np.errstate(invalid="ignore"):
            if self._combined and operators and _counts_every_unit(operators[-1]):
                found = self._products(operators, self._read)
                sums = found[-1].sum(axis=1, keepdims=True)
            else:
                *found, sums = self._products([*operators, None if self._combined else self._weights[None]], self._read)
        if self._sums is not None:
            # So many weights are read in place, where they may share the memory of an array that is then edited.
            if not np.allclose(sums, self._sums, rtol=1e-10, atol=0):
                raise DataError("The replicate weights have changed since they were first read. Declare them again.")
            return found
        # Negative replicate weights are allowed: the American Community Survey has them.
        for index in np.flatnonzero(~np.isfinite(sums)).tolist():
            name, (column,) = self._names[index], self._read([index])
            refuse_rows(np.isinf(column), name, "is infinite", "Correct those values.")
            refuse_rows(np.isnan(column), name, "is missing", "Give 0 to rows that a replicate leaves out.")
        self._check_totals(sums[:, 0] / self._weights.sum())
        self._sums = sums
        return found

    def _constant_columns(self) -> BoolArray:
        heads = [head for block in self._blocks() for head in self._read(block, slice(0, min(self.units, 100)))]
        return np.array([not np.ptp(head) and not np.ptp(self._read([i])[0]) for i, head in enumerate(heads)])

    def _check_totals(self, ratios: FloatArray) -> None:
        gaps = np.abs(ratios - np.median(ratios))
        # A jackknife's totals differ little, but one that drops a large PSU may lose up to half.
        is_far = gaps > max(20 * np.median(gaps), 0.5 * abs(np.median(ratios)))
        is_constant = self._constant_columns()
        is_flag = is_constant & ~np.isclose(ratios, 1) & (is_constant.mean() < 0.5)
        if (is_stray := is_far | is_flag).any():
            warn(
                f"Column {listed(np.array(self._names)[is_stray])} does not look like a replicate weight: it sums to "
                f"{ratios[is_stray][0]:.3g} times the full sample's weight. If it is a flag or an identifier, "
                "every standard error is wrong until it is left out of replicates=."
            )
        elif not 2 / 3 < ratios.mean() < 3 / 2:
            warn(
                f"The replicates' weights are {ratios.mean():.3g} times the full sample's. "
                f"Is combined={self._combined} right?"
            )
