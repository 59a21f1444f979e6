"""How many digits a published figure gets."""

import math
from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd

from surveymiss._core.documents.page import Cell
from surveymiss._core.types import FloatArray

NO_FIGURE = "—"
# Beyond these, a figure is written with an exponent.
_MOST_DECIMALS, _LARGEST = 8, 1e15


def decimals_for(value: float, significant: int) -> int:
    """The decimal places that show so many digits of a value."""
    if not (math.isfinite(value) and value):
        return 0
    return max(0, significant - 1 - math.floor(math.log10(abs(value))))


def decimals_by_error(estimate: FloatArray, se: FloatArray) -> list[int]:
    """For each row, enough for two digits of its standard error; or without one, for three of its estimate.

    Rows that differ by one place at most share the larger number, so that their points line up.
    """
    has_error = se > 1e-9 * np.abs(estimate)
    own = [
        decimals_for(error, 2) if is_known else decimals_for(value, 3)
        for value, error, is_known in zip(estimate, se, has_error, strict=True)
    ]
    known = [places for places, is_known in zip(own, has_error, strict=True) if is_known]
    return [max(known)] * len(own) if known and max(known) - min(known) <= 1 else own


def decimals_of_ratios(lower: FloatArray, upper: FloatArray) -> list[int]:
    """Two places, as journals give an odds ratio; or more, if its limits would look equal, or like 0 or 1."""
    return [
        max(2, decimals_for(high - low, 1), decimals_for(low, 1), 3 * (round(low, 2) == 1 or round(high, 2) == 1))
        for low, high in zip(lower.tolist(), upper.tolist(), strict=True)
    ]


def decimals_of_column(values: FloatArray) -> int:
    """Enough for three digits of the largest and two of a typical one, and no more than the values have."""
    finite = values[np.isfinite(values) & (values != 0)]
    if not finite.size:
        return 0
    most = max(decimals_for(np.abs(finite).max(), 3), decimals_for(float(np.median(np.abs(finite))), 2))
    return next((places for places in range(most) if (finite.round(places) == finite).all()), most)


def figure(value: float, decimals: int) -> Cell:
    if math.isnan(value):
        return Cell(NO_FIGURE)
    if math.isinf(value):
        return Cell("∞" if value > 0 else "−∞")
    if not value and decimals > _MOST_DECIMALS:
        return Cell("0", number=0.0, decimals=0)
    if decimals > _MOST_DECIMALS or abs(value) >= _LARGEST:
        significant = min(max(decimals + math.floor(math.log10(abs(value))), 1), 5)
        return Cell(f"{value:.{significant}e}".replace("-", "−"), number=float(value))
    return Cell(f"{value:z,.{decimals}f}".replace("-", "−"), number=float(value), decimals=decimals)


def interval(lower: float, upper: float, decimals: int) -> str:
    if math.isnan(lower) and math.isnan(upper):
        return NO_FIGURE
    return f"{figure(lower, decimals).text} to {figure(upper, decimals).text}"


def p_value(value: float) -> Cell:
    return Cell("<0.001") if value < 0.001 else figure(value, 3)


def label(value: Any) -> Cell:
    """A group or a point. It is never rounded to look like its neighbour, and a year gets no comma."""
    if isinstance(value, float | np.floating):
        return Cell(NO_FIGURE if math.isnan(value) else f"{value:.12g}")
    if isinstance(value, np.datetime64 | datetime):
        return Cell(str(pd.Timestamp(value)).removesuffix(" 00:00:00"))
    return Cell("" if value is None else str(value))
