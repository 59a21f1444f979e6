"""What every estimator hands to a design: totals or means of some values over some rows."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from surveymiss._core.types import FloatArray, IntArray

# The most numbers in one block of values, and in the scores that are kept for a covariance matrix.
BLOCK_CELLS = 2**24


@dataclass(frozen=True)
class Ratio:
    """Σ weight × values over `rows`, divided by `denominator`; None stands for the sum of their weights."""

    rows: IntArray
    values: FloatArray
    denominator: float | None

    def estimate(self, weights: FloatArray) -> FloatArray:
        own = weights[self.rows]
        return np.asarray(own @ self.values / (own.sum() if self.denominator is None else self.denominator))


def covariance_of(
    blocks: Iterable[FloatArray], cross_product: Callable[[FloatArray], FloatArray]
) -> tuple[FloatArray, FloatArray | None]:
    """The variance of each column of scores, and their covariance matrix unless it would be too large."""
    kept: list[FloatArray] = []
    variances: list[FloatArray] = []
    for block in blocks:
        kept.append(block)
        columns = sum(scores.shape[1] for scores in kept)
        if variances or columns * max(len(block), columns) > BLOCK_CELLS:
            variances += [cross_product(scores).diagonal() for scores in kept]
            kept = []
    if variances:
        return np.concatenate(variances), None
    covariance = cross_product(np.hstack(kept)) if kept else np.empty((0, 0))
    return covariance.diagonal().copy(), covariance


def column_blocks(count: int, rows: int) -> list[slice]:
    """Split `count` columns so that each block of them, with `rows` rows, stays in bounded memory."""
    width = max(1, min(BLOCK_CELLS // max(rows, 1), 2048))
    return [slice(start, start + width) for start in range(0, count, width)]
