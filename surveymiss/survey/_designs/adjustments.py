"""Changes to a design's weights, and the simplest of them: subsets, trimming and poststratification.

Each can be applied again to a replicate's weights, and can take its effect out of linearized values.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from surveymiss._core.errors import DataError, listed
from surveymiss._core.frames import Table
from surveymiss._core.groups import group_rows
from surveymiss._core.linear import indicators
from surveymiss._core.types import BoolArray, FloatArray, IntArray
from surveymiss.survey._designs.levels import refuse_mismatch
from surveymiss.survey._designs.margins import Margin
from surveymiss.survey._designs.projections import Derivative, Projection
from surveymiss.survey._designs.targets import LevelShares, Target


class Adjustment(ABC):
    @abstractmethod
    def reweight(self, weights: FloatArray) -> FloatArray: ...

    @abstractmethod
    def derivative(self, before: FloatArray, after: FloatArray) -> Derivative:
        """The exact one, given the full sample's weights before and after the step."""

    def conventional(self, before: FloatArray, after: FloatArray) -> Derivative:
        """What R's survey package uses in the derivative's place."""
        return self.derivative(before, after)

    @property
    def is_conventional(self) -> bool:
        """Whether R's survey package has a linearized variance for it."""
        return True

    @property
    def targets(self) -> tuple[Target, ...]:
        return ()

    @property
    def added_errors(self) -> int:
        """How many independent errors it adds, beyond what the design's own variance shows."""
        return 0

    def disturbed(self, weights: FloatArray, errors: FloatArray) -> FloatArray:
        """As `reweight`, with each added error at so many SDs."""
        return self.reweight(weights)

    @property
    def degrees_of_freedom(self) -> float:
        """Of the added errors' variance."""
        return math.inf

    @property
    def response_rates(self) -> FloatArray | None:
        """Each row's chance of being kept, which multiplies its sampling fraction."""
        return None


@dataclass(frozen=True)
class Applied:
    """An adjustment, and what it did to the full sample's weights."""

    name: str
    adjustment: Adjustment
    before: FloatArray
    after: FloatArray


@dataclass(frozen=True)
class Rescaling(Adjustment):
    """A fixed factor for each row, in every replicate too: 0 or 1 for a subset, and what trimming left of a weight."""

    factors: FloatArray | BoolArray

    @classmethod
    def between(cls, before: FloatArray, after: FloatArray) -> "Rescaling":
        return cls(np.divide(after, before, out=np.ones(len(after)), where=before != 0))

    def reweight(self, weights: FloatArray) -> FloatArray:
        return np.asarray(weights * self.factors + 0.0)

    def derivative(self, before: FloatArray, after: FloatArray) -> Derivative:
        return Derivative()


@dataclass(frozen=True)
class Poststrata(Adjustment):
    """`cell` is each row's poststratum. Rows without weight are put in the first, where they change nothing."""

    cell: IntArray
    totals: FloatArray
    labels: tuple[str, ...]
    # The margin's name, and its levels without it. Standardizing has none.
    variable: str = ""
    levels: tuple[str, ...] = ()

    def sums(self, weights: FloatArray) -> FloatArray:
        sums = np.asarray(np.bincount(self.cell, weights, minlength=len(self.totals)), dtype=float)
        if not (sums > 0).all():
            raise DataError(f"The cell {self.labels[np.argmin(sums)]} has no weight. Merge it with another.")
        return sums

    def reweight(self, weights: FloatArray) -> FloatArray:
        return weights * (self.totals / self.sums(weights))[self.cell]

    def derivative(self, before: FloatArray, after: FloatArray) -> Derivative:
        cells = indicators(self.cell, len(self.totals))
        return Derivative((Projection(cells, after, (after != 0) / self.totals[self.cell]),))

    @property
    def targets(self) -> tuple[Target, ...]:
        shares = self.totals / self.totals.sum()
        return (LevelShares(self.variable, self.levels, self.cell, shares),) if self.variable else ()


def poststrata(table: Table, weights: FloatArray, margin: Margin) -> Poststrata:
    names, totals = margin.names, margin.counts
    groups = group_rows(table, names, weights != 0)
    cells = list(zip(*(values.tolist() for values in groups.keys.values()), strict=True))
    for name, ours, theirs in zip(names, zip(*cells, strict=True), zip(*totals, strict=True), strict=True):
        refuse_mismatch(name, dict.fromkeys(ours), dict.fromkeys(theirs), "the totals")
    for lacking, place, remedy in (
        ([cell for cell in cells if cell not in totals], "in the sample but has no population count", "Give it one"),
        (list(totals.keys() - set(cells)), "in the population but not in the sample", "Merge it with another"),
    ):
        if lacking:
            shown = listed([cell[0] if len(cell) == 1 else cell for cell in lacking])
            raise DataError(f"For {listed(names)}, the level {shown} is {place}. {remedy}.")
    labels = tuple(groups.label(group) for group in range(groups.count))
    levels = tuple(", ".join(map(str, cell)) for cell in cells)
    counts = np.array([totals[cell] for cell in cells])
    return Poststrata(np.maximum(groups.codes, 0), counts, labels, " by ".join(names), levels)


def trimmed(weights: FloatArray, lower: float, upper: float) -> FloatArray:
    """Weights cut to the bounds, with what was cut shared equally, as R's ``trimWeights(strict=TRUE)``."""
    used = weights != 0
    own, total = weights[used], weights.sum()
    if not lower * len(own) <= total <= upper * len(own):
        raise DataError(f"The weights average {total / len(own):.6g}, so no trimming keeps their sum in those bounds.")
    cut = np.clip(own, lower, upper)
    is_inside = cut == own
    cut[is_inside] += (total - cut.sum()) / max(is_inside.sum(), 1)
    # That can push others out. They are cut in turn, and every weight with room left takes its share.
    while True:
        cut = np.clip(cut, lower, upper)
        excess = total - cut.sum()
        has_room = cut < upper if excess > 0 else cut > lower
        if abs(excess) <= 1e-14 * total or not has_room.any():
            break
        cut[has_room] += excess / has_room.sum()
    result = np.zeros(len(weights))
    result[used] = cut
    return result
