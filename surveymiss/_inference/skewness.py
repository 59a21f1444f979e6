"""When a sum of rows is too skewed for symmetric limits, and limits that lean its way."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from surveymiss._core.types import BoolArray, FloatArray
from surveymiss._inference.intervals import Draft

TOO_SKEWED = "The weighted values are very skewed for so few rows, so the interval may be too narrow."

# Cochran's rule (1977) asks for 25 times as many rows as the square of their skewness.
_MOST_OF_SUM = 0.2
# A handful of symmetric values often breaks that rule by chance, but is seldom more skewed than an exponential.
_MOST_OF_ROWS = 2.0


def is_too_skewed(sizes: ArrayLike, variance: FloatArray, third_moment: FloatArray) -> BoolArray:
    """Judge sums of `sizes` rows each by their central moments."""
    most = np.maximum(_MOST_OF_SUM, _MOST_OF_ROWS / np.sqrt(np.maximum(sizes, 1)))
    return np.asarray(np.abs(third_moment) > most * np.abs(variance) ** 1.5)


def _moments(
    sizes: ArrayLike, terms: FloatArray, sums: Callable[[FloatArray], FloatArray]
) -> tuple[FloatArray, FloatArray]:
    """The variance and the third moment of each group's sum of `terms`."""
    first, powers = sums(terms), terms * terms
    second = sums(powers)
    powers *= terms
    mean = first / np.maximum(sizes, 1)
    variance, third_moment = second - mean * first, sums(powers) - 3 * mean * second + 2 * mean**2 * first
    # The central moments of terms that hardly vary are all rounding.
    return np.where(variance > 1e-8 * second, variance, np.inf), third_moment


def has_skewed_terms(sizes: ArrayLike, terms: FloatArray, sums: Callable[[FloatArray], FloatArray]) -> BoolArray:
    """Judge each group's sum of `terms`. `sums` adds by group, and a row that is not among `sizes` has a term of 0."""
    return is_too_skewed(sizes, *_moments(sizes, terms, sums))


def skewness_of_sums(sizes: ArrayLike, terms: FloatArray, sums: Callable[[FloatArray], FloatArray]) -> FloatArray:
    """For the same arguments. It lies between −1 and 1, and nears them where one term outweighs the rest."""
    variance, third_moment = _moments(sizes, terms, sums)
    return np.asarray(third_moment / variance**1.5)


def hall_limits(rows: Draft, level: float, skewness: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Hall (1992). `skewness` is that of each estimate, and not of its rows. Where it is zero these are t limits."""
    critical = rows.critical(level)
    lower, upper = (rows.estimate - rows.se * _untransformed(x, skewness) for x in (critical, -critical))
    return lower, upper


def _untransformed(x: FloatArray, g: FloatArray) -> FloatArray:
    """The t at which Hall's cubic, t + g·t²/3 + g²·t³/27 + g/6, equals x."""
    shifted = x - g / 6
    root = np.cbrt(1 + g * shifted)
    # This is 3(root − 1)/g, in a form that loses no digits as g nears zero.
    return np.asarray(3 * shifted / (root**2 + root + 1))
