"""Raking: weights that meet several margins. Deming and Stephan's (1940) iterative proportional fitting ends there."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from surveymiss._core.errors import DataError, rows_where
from surveymiss._core.types import FloatArray
from surveymiss._models.totals import Distance, Totals
from surveymiss.survey._designs.adjustments import Adjustment, Poststrata
from surveymiss.survey._designs.matching import Matching, distinct_cells
from surveymiss.survey._designs.projections import Derivative, Projection
from surveymiss.survey._designs.stages import representative_rows
from surveymiss.survey._designs.targets import Target

# R's rake() takes the margins out of a variance in this many sweeps.
_VARIANCE_SWEEPS = 10


@dataclass(frozen=True)
class Raking(Adjustment):
    margins: tuple[Poststrata, ...]
    matching: Matching

    @classmethod
    def of(cls, margins: Sequence[Poststrata], weights: FloatArray, distance: Distance) -> "Raking":
        """The margins have one sum."""
        cells = distinct_cells([margin.cell for margin in margins])
        assert cells is not None
        rows, shares = representative_rows(cells), [margin.totals / margin.totals.sum() for margin in margins]
        totals = Totals.of_margins([margin.cell[rows] for margin in margins], shares, distance)
        blocks = np.split(np.arange(len(totals.targets)), np.cumsum([len(own) for own in shares])[:-1])
        columns = {repr(margin.variable): block for margin, block in zip(margins, blocks, strict=True)}
        for margin in margins:
            _refuse_beyond_bounds(margin, weights, distance)
        matching = Matching(totals, cells, columns, np.empty(0, dtype=np.intp)).solved(weights)
        if (vanished := matching.vanished(weights)).any():
            raise DataError(
                f"Raking meets the margins of {', '.join(columns)} only by taking all the weight from "
                f"{rows_where(vanished)}, since the sample lacks some combination of their levels. Merge levels."
            )
        return cls(tuple(margins), matching)

    def weights(self, before: FloatArray) -> FloatArray:
        """The full sample's."""
        return np.asarray(self.matching.shares(before) * self.margins[-1].totals.sum())

    def reweight(self, weights: FloatArray) -> FloatArray:
        for margin in self.margins:
            margin.sums(weights)  # which names a cell that has no weight
        return np.asarray(self.matching.replicated(weights) * self.margins[-1].totals.sum())

    def derivative(self, before: FloatArray, after: FloatArray) -> Derivative:
        return Derivative(self.matching.projections(before, self.matching.solver(before)))

    def conventional(self, before: FloatArray, after: FloatArray) -> Derivative:
        """R's rake() takes out unweighted means. With bounds it is R's calibrate(), which uses the weights before."""
        totals, cells, is_used = self.matching.totals, self.matching.cell_of_row, after != 0
        assert cells is not None
        counts = before if totals.distance.is_bounded else is_used * 1.0
        by_cell = np.asarray(np.bincount(cells, counts), dtype=float)
        if totals.distance.is_bounded:
            solve = totals.solver(by_cell)
        else:
            solve = partial(_sweep, totals.gram(by_cell), [len(margin.totals) for margin in self.margins])
        return Derivative((Projection(totals.columns, after, counts / np.where(is_used, after, np.inf), solve, cells),))

    @property
    def targets(self) -> tuple[Target, ...]:
        return tuple(target for margin in self.margins for target in margin.targets)


def _refuse_beyond_bounds(margin: Poststrata, weights: FloatArray, distance: Distance) -> None:
    needed = margin.totals / margin.totals.sum() / (margin.sums(weights) / weights.sum())
    beyond = np.maximum(needed / distance.upper, distance.lower / needed)
    if beyond.max() > 1:
        level = beyond.argmax()
        raise DataError(
            f"The margin of {margin.variable!r} cannot be met within bounds=({distance.lower:g}, {distance.upper:g}): "
            f"the cell {margin.labels[level]} needs a factor of {needed[level]:.3g}. Widen bounds=, or merge it with "
            "another."
        )


def _sweep(overlaps: Any, sizes: Sequence[int], sums: FloatArray) -> FloatArray:
    """Take out each margin's unweighted means in turn. `overlaps` counts the rows in each pair of cells."""
    counts, ends = overlaps.diagonal()[:, None], np.cumsum(sizes)
    margins = [slice(end - size, end) for end, size in zip(ends, sizes, strict=True)]
    rows, effects = [overlaps[margin] for margin in margins], np.zeros(sums.shape)
    for _ in range(_VARIANCE_SWEEPS):
        for margin, own in zip(margins, rows, strict=True):
            effects[margin] += (sums[margin] - own @ effects) / counts[margin]
    return effects
