"""The sample's standardised residuals: their moments, and their distribution G as a table."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from surveymiss._core.types import FloatArray
from surveymiss.survey._integration.mixture import Atoms
from surveymiss.survey._integration.models.cells import cell_finder, place
from surveymiss.survey._integration.models.outcome import OutcomeModel, OutcomeRegression, Prediction
from surveymiss.survey._integration.sample.batches import Batches, add
from surveymiss.survey._integration.sample.rows import Rows, row_blocks
from surveymiss.survey._integration.sketch import Grid, Sketch

_THINNED_ROWS = 10_000


class Residuals:
    """One batch of the sample, with its predictions and its residuals e = (y − m)/ν."""

    def __init__(self, model: OutcomeModel, rows: Rows) -> None:
        self.model, self.rows = model, rows
        self.fitted = model.predict(rows)
        self.values = self.fitted.standardise(rows.y)

    def __len__(self) -> int:
        return len(self.rows)

    @cached_property
    def atoms(self) -> Sequence[Atoms]:
        return [Atoms.of(self.values, self.rows.frequency)]

    def slopes_and_scores(self, block: slice) -> tuple[FloatArray, FloatArray]:
        """Times the base weights. With no columns for a learner, whose error only a bootstrap can count."""
        values = self.values[block]
        if not isinstance(self.model, OutcomeRegression):
            return np.empty((len(values), 0)), np.empty((len(values), 0))
        rows, fitted = self.rows.take(block), self.fitted.take(block)
        slopes, scores = self.model.slopes(rows, fitted, values), self.model.scores(rows, fitted, values)
        return rows.weighted(slopes), rows.weighted(scores)

    def frequency(self, block: slice) -> FloatArray | None:
        return None if self.rows.frequency is None else self.rows.frequency[block]


def count_heaps(rows: Rows, outcomes: Sequence[float]) -> FloatArray:
    return np.array([np.count_nonzero(rows.y == value) for value in outcomes], dtype=float)


def atoms_of(residuals: Residuals) -> Sequence[Atoms]:
    return residuals.atoms


@dataclass(frozen=True)
class Moments:
    """Sums over the whole sample, and evenly spaced rows of it for checks and plots. A stream has a `sketch`."""

    count: int
    mean: float
    variance: float
    spread: float
    low: float
    high: float
    mean_slopes: FloatArray
    score_products: FloatArray
    score_by_residual: FloatArray
    thinned: FloatArray
    sketch: Sketch | None

    @classmethod
    def of(cls, batches: Batches[Residuals], count: int, grid: Grid | None) -> "Moments":
        step = -(-count // _THINNED_ROWS)

        def summarise(batch: Residuals) -> tuple[Any, ...]:
            sums: Any = None
            for block in row_blocks(len(batch), 2 * batch.rows.x.shape[1]):
                values, (slopes, scores) = batch.values[block], batch.slopes_and_scores(block)
                frequency = batch.frequency(block)
                counts = np.ones(len(values)) if frequency is None else frequency
                part = (
                    (counts @ values, counts @ values**2, counts @ np.sqrt(np.abs(values)), slopes.sum(axis=0)),
                    (scores.sum(axis=0), scores.T @ scores, values @ scores),
                )
                sums = part if sums is None else add(sums, part)
            some = slice(None, None, step)
            thinned = np.column_stack([batch.values[some], batch.fitted.mean[some], batch.rows.x[some]])
            scale = 1 if batch.fitted.scale is None else batch.fitted.scale[some]
            thinned = np.column_stack([thinned, np.broadcast_to(scale, len(thinned))])
            histogram = 0.0 if grid is None else grid.histogram(batch.values, None)
            return (*sums, histogram), batch.values.min(), batch.values.max(), thinned

        def merge(first: Any, second: Any) -> tuple[Any, ...]:
            ends = min(first[1], second[1]), max(first[2], second[2])
            return add(first[0], second[0]), *ends, np.vstack([first[3], second[3]])

        sums, low, high, thinned = batches.fold(summarise, merge)
        (total, squares, roots, slopes), (scores, products, by_residual), histogram = sums
        sketch = None if grid is None else grid.sketches(histogram)[0]
        mean = total / count
        # E√|e| is 0.8222√σ for normal errors, and outliers hardly move it.
        spread = (roots / count / 0.8222) ** 2
        products, by_residual = products - np.outer(scores, scores) / count, by_residual - mean * scores
        variance = max(squares / count - mean**2, 0)
        return cls(count, mean, variance, spread, low, high, slopes / count, products, by_residual, thinned, sketch)

    @property
    def bandwidth(self) -> float:
        """Half the box kernel's width. It undersmooths, since the kernel is averaged over many recipients."""
        return float(2 * self.spread * self.count ** (-1 / 3))


@dataclass(frozen=True)
class ResidualTable:
    """Sums over the residuals in each cell (edges[k − 1], edges[k]]. G is exact at the edges.

    `heaps` counts the rows whose outcome is each of some values, which saves them a pass of their own.
    """

    edges: FloatArray
    counts: FloatArray
    slopes: FloatArray
    scores: FloatArray
    bandwidth: float
    heaps: FloatArray

    @classmethod
    def of(
        cls, batches: Batches[Residuals], edges: FloatArray, bandwidth: float, outcomes: Sequence[float] = ()
    ) -> "ResidualTable":
        def tabulate(batch: Residuals) -> tuple[FloatArray, FloatArray]:
            table: Any = None
            locate = cell_finder(edges, len(batch))
            length = max(4 * len(edges), 2**15)
            for start in range(0, len(batch), length):
                block = slice(start, start + length)
                cells, (slopes, scores) = locate(batch.values[block]), batch.slopes_and_scores(block)
                columns = (batch.frequency(block), *slopes.T, *scores.T)
                part = [np.bincount(cells, column, len(edges) + 1) for column in columns]
                table = np.array(part, dtype=float) if table is None else table + part
            return np.asarray(table).T, count_heaps(batch.rows, outcomes)

        table, heaps = batches.fold(tabulate)
        slopes, scores = np.split(table[:, 1:], 2, axis=1)
        return cls(edges, table[:, 0], slopes, scores, bandwidth, heaps)

    @cached_property
    def _cumulative(self) -> FloatArray:
        """Of the counts and the slopes, as shares of the sample."""
        sums = np.column_stack([self.counts, self.slopes]).cumsum(axis=0) / self.counts.sum()
        return np.asfortranarray(np.vstack([np.zeros(sums.shape[1]), sums]))

    @property
    def atoms(self) -> Atoms:
        return Atoms(self.edges, self._cumulative[:-1, 0].copy())

    def shares(self, thresholds: FloatArray) -> FloatArray:
        """G at each threshold."""
        return place(self.edges, thresholds).look_up(self._cumulative[:, 0])

    def influence(
        self, model: OutcomeModel, rows: Rows, fitted: Prediction, thresholds: FloatArray, weights: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """How Σ weights × G(thresholds) depends on the sample.

        Returns H, the weight of the recipients that each cell's residuals lie below, and D, the
        derivative with respect to the model's parameters.
        """
        by_cell = place(self.edges, thresholds).sums(weights, len(self.counts))
        above = by_cell.sum() - by_cell.cumsum()
        if not isinstance(model, OutcomeRegression):
            return above, np.empty(0)
        upper, lower = (place(self.edges, thresholds + h) for h in (self.bandwidth, -self.bandwidth))
        kernel_weights, cells = weights / max(2 * self.bandwidth, np.finfo(float).tiny ** 0.5), len(self._cumulative)
        by_cell = upper.sums(kernel_weights, cells) - lower.sums(kernel_weights, cells)
        density = (upper.look_up(self._cumulative[:, 0]) - lower.look_up(self._cumulative[:, 0])) * kernel_weights
        # An infinite threshold has no residuals near it, and must not turn its zero into NaN.
        own = model.slopes(rows, fitted, np.where(np.isfinite(thresholds), thresholds, 0))
        return above, by_cell @ self._cumulative[:, 1:] - density @ own
