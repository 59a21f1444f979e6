"""Increasing maps between an outcome and a scale on which it is about standard normal."""

from dataclasses import dataclass

import numpy as np
import scipy

from surveymiss._core.types import FloatArray

_KNOTS = 129
# Scores this far out are never met.
_FAR = 1e3
# An end of the range with this share of the rows is a floor or a ceiling.
_HEAP = 0.01
_WARP_GRID = np.linspace(-3, 3, 121)


@dataclass(frozen=True)
class Scores:
    """The line through some knots. `bounds` are the least and the greatest possible value."""

    values: FloatArray
    scores: FloatArray
    bounds: tuple[float, float] = (-np.inf, np.inf)

    @classmethod
    def linear(cls, values: FloatArray, counts: FloatArray) -> "Scores":
        mean = np.average(values, weights=counts)
        sd, ends = np.sqrt(np.average((values - mean) ** 2, weights=counts)), np.array([-_FAR, _FAR])
        return cls(mean + sd * ends, ends)

    @classmethod
    def normal(cls, values: FloatArray, counts: FloatArray) -> "Scores":
        """Normal scores of the mid-ranks. Each tail goes on at the slope of its last unit of score."""
        distinct, position = np.unique(values, return_inverse=True)
        shares = np.bincount(position, counts) / counts.sum()
        scores = scipy.special.ndtri(np.cumsum(shares) - shares / 2)
        kept = np.unique(np.searchsorted(scores, np.linspace(scores[0], scores[-1], _KNOTS)))
        knots, scores = distinct[kept], scores[kept]
        slopes = np.abs(knots[[0, -1]] - np.interp([scores[0] + 1, scores[-1] - 1], scores, knots))
        low = knots[0] if shares[0] > max(_HEAP, 1.5 / counts.sum()) else 0.0 if knots[0] >= 0 else -np.inf
        high = knots[-1] if shares[-1] > max(_HEAP, 1.5 / counts.sum()) else np.inf
        knots = np.concatenate([[knots[0] - _FAR * slopes[0]], knots, [knots[-1] + _FAR * slopes[1]]])
        return cls(knots, np.concatenate([[scores[0] - _FAR], scores, [scores[-1] + _FAR]]), (low, high))

    def of(self, values: FloatArray) -> FloatArray:
        return np.asarray(np.interp(values, self.values, self.scores))

    def back(self, scores: FloatArray) -> FloatArray:
        return np.asarray(np.clip(np.interp(scores, self.scores, self.values), *self.bounds))


@dataclass(frozen=True)
class Warps:
    """Draws × grid of the error in the scores of a sample, beyond the location and spread that the model has drawn."""

    errors: FloatArray

    @classmethod
    def draw(cls, size: float, draws: int, rng: np.random.Generator) -> "Warps":
        """An empirical CDF's error is a Brownian bridge, and a score's is that over the normal density."""
        shares, density = scipy.special.ndtr(_WARP_GRID), np.exp(-(_WARP_GRID**2) / 2) / np.sqrt(2 * np.pi)
        steps = np.sqrt(np.diff(shares, prepend=0, append=1))
        walk = np.cumsum(steps * rng.standard_normal((draws, len(steps))), axis=1)
        errors = (walk[:, :-1] - shares * walk[:, -1:]) / (density * np.sqrt(size))
        for shape in (np.ones(len(shares)), _WARP_GRID):
            errors -= np.outer(errors @ (shape * density) / (shape**2 @ density), shape)
        return cls(errors)

    def at(self, scores: FloatArray) -> FloatArray:
        """Points × draws, for scores of that shape or of one column."""
        place = np.interp(scores, _WARP_GRID, np.linspace(0, len(_WARP_GRID) - 1, len(_WARP_GRID)))
        return np.asarray(self.errors[np.arange(len(self.errors)), np.rint(place).astype(np.intp)])
