"""The columns of a model with random intercepts."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from surveymiss._core.columns import compact
from surveymiss._core.types import FloatArray, IntArray


@dataclass(frozen=True)
class MixedDesign:
    """Cells, each with a row of `fixed` and a level of every random effect. `codes` is effects × cells.

    Coefficients are in one order everywhere: the fixed ones, and then each effect's levels.
    """

    fixed: FloatArray
    codes: IntArray
    sizes: tuple[int, ...]

    def __len__(self) -> int:
        return len(self.fixed)

    @property
    def starts(self) -> IntArray:
        """Where each effect's coefficients start, and last the number of coefficients."""
        return np.cumsum([self.fixed.shape[1], *self.sizes])

    def take(self, cells: IntArray | slice) -> "MixedDesign":
        return MixedDesign(self.fixed[cells], self.codes[:, cells], self.sizes)

    def observed(self) -> tuple["MixedDesign", IntArray]:
        """The design without the levels that no cell has, and the positions of the coefficients that are left."""
        compacted = [compact(codes, size) for codes, size in zip(self.codes, self.sizes, strict=True)]
        kept = [start + levels for start, (_, levels, _) in zip(self.starts[:-1], compacted, strict=True)]
        design = MixedDesign(self.fixed, np.array([codes for codes, _, _ in compacted]), tuple(map(len, kept)))
        return design, np.concatenate([np.arange(self.fixed.shape[1]), *kept])

    @cached_property
    def _indicators(self) -> Any:
        columns = (self.codes.T + self.starts[:-1]).ravel()
        rows = len(self.sizes) * np.arange(len(self) + 1)
        return scipy.sparse.csr_array((np.ones(len(columns)), columns, rows), shape=(len(self), self.starts[-1]))

    def predictor(self, coefficients: FloatArray) -> FloatArray:
        """Each cell's linear predictor, with a column for each column of `coefficients`."""
        predictor = self._indicators @ coefficients
        predictor += self.fixed @ coefficients[: self.fixed.shape[1]]
        return np.asarray(predictor)


def parents(fine: IntArray, coarse: IntArray) -> IntArray | None:
    """For each code of `fine`, the one code of `coarse` that goes with it; None if `fine` is not nested in it."""
    found = np.zeros(fine.max() + 1, dtype=np.intp)
    found[fine] = coarse
    return found if np.array_equal(found[fine], coarse) else None
