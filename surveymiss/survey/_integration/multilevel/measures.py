"""What is averaged over a group's units, and its sums under the posterior."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from surveymiss._core.types import FloatArray, IntArray
from surveymiss._models.random_effects.design import MixedDesign

# Blocks of this many numbers stay in the processor's cache.
_BLOCK = 2**16
# Enough for a variance that is only a correction.
FEWEST_DRAWS = 200


@dataclass(frozen=True)
class Measure:
    """Some functions of a unit's outcome, called points: the outcome itself, or indicators of it.

    Attributes
    ----------
    moments : from some cells, some draws and a group, the mean and the variance: points × cells × draws.
    observed : from some distinct rows of the sample and a group, their values: points × rows.
    bounds : the least and the greatest possible value.
    events : for indicators, whether they exclude each other or each holds those that are rarer.
    is_whole : whether every value is a whole number, and so every sum.
    """

    moments: Callable[[MixedDesign, slice, int], tuple[FloatArray, FloatArray]]
    observed: Callable[[IntArray, int], FloatArray]
    points: int
    bounds: tuple[float, float]
    events: Literal["disjoint", "nested"] | None = None
    is_whole: bool = False


@dataclass(frozen=True)
class Sums:
    """Points × draws of a weighted sum's mean and variance, and points × cells of each cell's posterior mean."""

    mean: FloatArray
    variance: FloatArray
    by_cell: FloatArray


def blocks(count: int, width: int) -> Iterator[slice]:
    """Slices of `count` items that have `width` numbers each."""
    length = max(_BLOCK // max(width, 1), 8)
    return (slice(start, min(start + length, count)) for start in range(0, count, length))


def weighted_sums(measure: Measure, design: MixedDesign, weights: FloatArray, group: int, draws: int) -> Sums:
    """The sum over `weights` independent units in each cell."""
    mean, variance = np.zeros((2, measure.points, draws))
    by_cell = np.empty((measure.points, len(design)))
    for cells in blocks(len(design), measure.points * draws):
        means, variances = measure.moments(design.take(cells), slice(0, draws), group)
        mean += weights[cells] @ means
        variance += np.abs(weights[cells]) @ variances
        by_cell[:, cells] = means.mean(axis=2)
    return Sums(mean, variance, by_cell)


def population_noise(measure: Measure, sums: Sums, size: float, rng: np.random.Generator) -> FloatArray:
    """How far the sum over `size` real units falls from its mean. Indicators are correlated as a multinomial's."""
    normals = rng.standard_normal((measure.points + 1, sums.mean.shape[1]))
    if measure.events is None or size <= 0:
        return np.asarray(np.sqrt(np.maximum(sums.variance, 0)) * normals[1:])
    shares = np.clip(sums.mean / size, 1e-12, 1 - 1e-12)
    if measure.events == "disjoint":
        parts = np.sqrt(shares) * normals[1:]
        bridge = parts - shares * parts.sum(axis=0)
    else:
        order = np.argsort(shares.mean(axis=1))
        widths = np.diff(shares[order], axis=0, prepend=0, append=1)
        walk = np.cumsum(np.sqrt(np.maximum(widths, 0)) * normals, axis=0)
        bridge = walk[np.argsort(order)] - shares * walk[-1]
    return np.asarray(bridge * np.sqrt(np.maximum(sums.variance, 0) / (shares * (1 - shares))))
