"""Points that are compared with a column of single-precision numbers."""

import numpy as np

from surveymiss._core.types import FloatArray

# Whole numbers, halves, quarters and so on are exact in either precision, so they are no sign of rounding.
_EXACT_FRACTIONS = 2.0**10


def at_stored_precision(points: FloatArray, values: FloatArray) -> FloatArray:
    """The points, rounded as the values were. In single precision 0.1 is 0.100000001, which lies above a typed 0.1.

    The values show their precision, since files and frames widen them on the way here.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        for part in (values[:100], values):
            if not np.array_equal(part.astype(np.float32), part, equal_nan=True):
                return points
        single = points.astype(np.float32)
        were_rounded = bool((values * _EXACT_FRACTIONS % 1 > 0).any())
    # Otherwise only a point that single precision would print as it was typed is moved, and never 2.99999999.
    is_as_typed = single.astype(str).astype(float) == points
    return np.where((were_rounded | is_as_typed) & np.isfinite(single), single, points)
