"""What one pass tells of the weighted sample, group by group."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from surveymiss._core.types import FloatArray
from surveymiss.survey._integration.sample.batches import Batches, InMemory
from surveymiss.survey._integration.sample.outcome_summary import OutcomeSummary
from surveymiss.survey._integration.sample.rows import Rows
from surveymiss.survey._integration.sketch import Grid, Sketch


@dataclass(frozen=True)
class WeightSums:
    """Σw, Σw² and the largest w; the count of rows; and the outcome's weighted mean and SD, range and sketch."""

    total: FloatArray
    squares: FloatArray
    largest: FloatArray
    count: FloatArray
    mean: FloatArray
    sd: FloatArray
    low: FloatArray
    high: FloatArray
    sketches: list[Sketch] | None

    @classmethod
    def of(cls, sample: Batches[Rows], groups: int, outcome: OutcomeSummary) -> "WeightSums":
        grid = None if isinstance(sample, InMemory) else Grid(outcome.mean, outcome.sd, groups)
        sums, (largest, minus_low, high), histogram = sample.fold(
            partial(_of_batch, groups, outcome.mean, grid),
            lambda a, b: (a[0] + b[0], np.maximum(a[1], b[1]), a[2] + b[2]),
        )
        total, squares, count = sums[:3]
        first, second = sums[3:] / np.where(total > 0, total, 1)
        sd, sketches = np.sqrt(np.abs(second - first**2)), None if grid is None else grid.sketches(histogram)
        return cls(total, squares, largest, count, outcome.mean + first, sd, -minus_low, high, sketches)

    @property
    def effective_size(self) -> FloatArray:
        return np.asarray(self.total**2 / np.where(self.squares > 0, self.squares, 1))


def _of_batch(groups: int, centre: float, grid: Grid | None, rows: Rows) -> tuple[FloatArray, FloatArray, FloatArray]:
    w, y = rows.counts if rows.weights is None else rows.weights, rows.y - centre
    histogram = np.zeros(1) if grid is None else grid.histogram(rows.y, w, rows.domain)
    if rows.domain is None:
        sums = np.array([[w.sum(), w @ w, len(w), w @ y, w @ y**2]]).T
        return sums, np.array([[w.max(), -rows.y.min(), rows.y.max()]]).T, histogram
    # The first place takes the rows that are in no group.
    places, greatest = rows.domain + 1, np.full((3, groups + 1), -np.inf)
    sums = np.array([np.bincount(places, own, groups + 1) for own in (w, w**2, None, w * y, w * y**2)])
    for found, values in zip(greatest, (w, -rows.y, rows.y), strict=True):
        np.maximum.at(found, places, values)
    return sums[:, 1:], greatest[:, 1:], histogram
