"""Limits that lean the way of a statistic's skewness.

Hall (1992), On the Removal of Skewness by Transformation.
"""

import numpy as np

from surveymiss._core.types import FloatArray
from surveymiss._inference.intervals import Draft


def hall_limits(rows: Draft, level: float, skewness: FloatArray) -> tuple[FloatArray, FloatArray]:
    """`skewness` is that of each estimate, and not of the rows behind it. Where it is zero these are t limits."""
    critical = rows.critical(level)
    lower, upper = (rows.estimate - rows.se * _untransformed(x, skewness) for x in (critical, -critical))
    return lower, upper


def _untransformed(x: FloatArray, g: FloatArray) -> FloatArray:
    """The t at which Hall's cubic, t + g·t²/3 + g²·t³/27 + g/6, equals x."""
    shifted = x - g / 6
    root = np.cbrt(1 + g * shifted)
    # This is 3(root − 1)/g, in a form that loses no digits as g nears zero.
    return np.asarray(3 * shifted / (root**2 + root + 1))
