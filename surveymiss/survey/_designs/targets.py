"""What an adjustment aimed at, so that any weights can be set against it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from surveymiss._core.types import FloatArray, IntArray


@dataclass(frozen=True)
class LevelShares:
    """The share of each level of a variable. `codes` has each row's level, or -1 for a row that gave none."""

    variable: str
    levels: Sequence[str]
    codes: IntArray
    values: FloatArray

    @property
    def spreads(self) -> FloatArray:
        return np.sqrt(self.values * (1 - self.values))

    def means(self, weights: FloatArray) -> FloatArray:
        sums = np.bincount(self.codes + 1, weights, minlength=len(self.levels) + 1)[1:]
        return np.asarray(sums / sums.sum())


@dataclass(frozen=True)
class Mean:
    """The mean of a number, which is NaN in a row that gave none. Its SD is taken under `weights`."""

    variable: str
    numbers: FloatArray
    mean: float
    weights: FloatArray

    levels = ("",)

    @property
    def values(self) -> FloatArray:
        return np.array([self.mean])

    @property
    def spreads(self) -> FloatArray:
        squares = (self.numbers - self.means(self.weights)) ** 2
        return np.sqrt([answered_mean(squares, np.abs(self.weights))])

    def means(self, weights: FloatArray) -> FloatArray:
        return np.array([answered_mean(self.numbers, weights)])


Target = LevelShares | Mean


def answered_mean(numbers: FloatArray, weights: FloatArray) -> float:
    answered = ~np.isnan(numbers)
    return float(weights[answered] @ numbers[answered] / weights[answered].sum())
