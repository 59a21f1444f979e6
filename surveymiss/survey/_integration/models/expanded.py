"""A batch of rows, as the columns of the balancing basis."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from surveymiss._core.types import FloatArray
from surveymiss._models.basis import Basis
from surveymiss.survey._integration.sample.rows import Rows

_KEPT_CELLS = 10**8


class Expanded:
    """Functions × rows, a block at a time. With `keep` they are made once, unless they would pass 800 MB.

    A block that is not kept is overwritten by the next.
    """

    def __init__(self, basis: Basis, rows: Rows, keep: bool = False) -> None:
        self.basis, self.rows = basis, rows
        self._keeps = keep and len(rows) * basis.width <= _KEPT_CELLS
        self._kept: list[tuple[slice, FloatArray]] = []

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_kept": []}

    def __len__(self) -> int:
        return len(self.rows)

    def __iter__(self) -> Iterator[tuple[slice, FloatArray]]:
        if not self._keeps:
            return self.basis.blocks(self.rows.for_basis)
        if not self._kept:
            self._kept[:] = self._stored_blocks()
        return iter(self._kept)

    def with_rows(self, rows: Rows) -> "Expanded":
        """The same covariates, with other frequencies, groups or outcomes."""
        other = Expanded(self.basis, rows, self._keeps)
        other._kept = self._kept
        return other

    def with_frequency(self, frequency: FloatArray) -> "Expanded":
        return self.with_rows(replace(self.rows, frequency=frequency))

    def means(self, weights: FloatArray) -> FloatArray:
        return np.asarray(np.sum([columns @ weights[block] for block, columns in self], axis=0) / weights.sum())

    def _stored_blocks(self) -> Iterator[tuple[slice, FloatArray]]:
        width = self.basis.width
        # One large array gets large pages from the system, which are several times cheaper to fill.
        store = np.empty(len(self.rows) * width)
        for block, own in self.rows.for_basis.blocks():
            space = store[width * block.start :][: width * len(own)]
            yield block, self.basis.write(own, space.reshape(width, len(own)))
