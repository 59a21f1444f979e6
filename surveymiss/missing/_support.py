"""A column's legal values, which every conditional model keeps to."""

import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from surveymiss._core.errors import DataError, listed, suggestion
from surveymiss._core.types import FloatArray, IntArray

Bounds = Mapping[str, tuple[float | None, float | None]] | None

_FEW_LEVELS = 20
# A share's sampling error is about 1 / √n, so a smaller departure from the normal shape does no harm. Beyond a
# thousand rows, we still let this much pass.
_HARMLESS_DEPARTURE = 0.03


@dataclass(frozen=True)
class Support:
    """What a column can take: nothing below `low` or above `high`, and whole numbers if it `is_whole`.

    A column `is_matched` if a linear model on its own scale would give it wrong shares: it has few levels or a point
    mass, or it is bounded and far from normal. It then takes only the `values` that occur, whose normal `scores`
    are the scale on which donors are compared.
    """

    values: FloatArray
    scores: FloatArray
    low: float
    high: float
    is_whole: bool
    is_matched: bool
    is_declared: bool

    @classmethod
    def of(cls, observed: FloatArray, declared: tuple[float, float] | None = None) -> "Support":
        values, counts = np.unique(observed, return_counts=True)
        size, is_whole = len(observed), bool((values == np.round(values)).all())
        low, high = _natural_bounds(values, counts)
        if declared is not None:
            low, high = declared
        tolerance = max(size**-0.5, _HARMLESS_DEPARTURE)
        is_bounded = math.isfinite(low) or math.isfinite(high)
        is_matched = (
            len(values) <= min(_FEW_LEVELS, size / 2)
            or _largest_spike(counts) > max(tolerance * size, 2)
            or (is_bounded and _departure_from_normal(values, counts, is_whole) > tolerance)
        )
        scores = scipy.special.ndtri((np.cumsum(counts) - counts / 2) / size)
        return cls(values, scores, low, high, is_whole, bool(is_matched), declared is not None)

    @property
    def is_constrained(self) -> bool:
        return self.is_matched or self.is_whole or math.isfinite(self.low) or math.isfinite(self.high)

    def scores_of(self, values: FloatArray) -> FloatArray:
        return np.asarray(np.interp(values, self.values, self.scores))

    def restored(self, drawn: FloatArray, rng: np.random.Generator) -> FloatArray:
        """Legal values near the draws. Rounding goes up or down at random, with the chances that keep the mean."""
        if not self.is_constrained:
            return drawn
        if self.is_matched:
            places = np.interp(drawn, self.values, np.arange(len(self.values), dtype=float))
            places = np.minimum(places + rng.random(drawn.shape), len(self.values) - 1)
            return np.asarray(self.values[places.astype(np.intp)])
        low, high = self.low, self.high
        if self.is_whole:
            drawn, low, high = np.floor(drawn + rng.random(drawn.shape)), np.ceil(low), np.floor(high)
        if self.is_declared:
            return np.asarray(np.clip(drawn, low, high))
        # A bound that no value has reached, such as a weight of zero, may not be legal itself.
        return np.where(drawn <= low, self.values[0], np.where(drawn >= high, self.values[-1], drawn))


def _natural_bounds(values: FloatArray, counts: IntArray) -> tuple[float, float]:
    """From the sign, from a range of 0 to 1, or from a pile at one end, as at a limit of detection."""
    low = 0.0 if values[0] >= 0 else -math.inf
    high = 0.0 if values[-1] <= 0 else 1.0 if low == 0 and values[-1] <= 1 else math.inf
    if len(values) > 1:
        pile = max(2, 0.01 * counts.sum())
        low = values[0] if counts[0] > max(pile, 2 * counts[1]) else low
        high = values[-1] if counts[-1] > max(pile, 2 * counts[-2]) else high
    return float(low), float(high)


def _largest_spike(counts: IntArray) -> float:
    """The most rows that a value has beyond its neighbours. Rounding makes ties too, but none that stands out."""
    return float((counts - np.maximum(np.append(0, counts[:-1]), np.append(counts[1:], 0))).max())


def _departure_from_normal(values: FloatArray, counts: IntArray, is_whole: bool) -> float:
    """Kolmogorov's distance from the fitted normal distribution, rounded if the column is."""
    shares = counts / counts.sum()
    deviations = values - shares @ values
    sd = math.sqrt(shares @ deviations**2)
    if not sd:
        return 0.0
    after, half = np.cumsum(shares), 0.5 * is_whole
    gaps_after = after - scipy.special.ndtr((deviations + half) / sd)
    gaps_before = after - shares - scipy.special.ndtr((deviations - half) / sd)
    return float(max(np.abs(gaps_after).max(), np.abs(gaps_before).max()))


def read_bounds(bounds: Bounds, observed: Mapping[str, FloatArray]) -> dict[str, tuple[float, float]]:
    """`observed` has the sorted values of each numeric column that may be missing."""
    if bounds is None:
        return {}
    if not (isinstance(bounds, Mapping) and bounds):
        raise DataError("bounds= takes {column: (lowest, highest)}, with None for an open end.")
    found = {}
    for name, pair in bounds.items():
        if name not in observed:
            raise DataError(
                f"bounds= names {name!r}, which is not a numeric column to impute. {suggestion(name, observed)}"
            )
        low, high = found[name] = _as_interval(pair, name)
        outside = observed[name][(observed[name] < low) | (observed[name] > high)]
        if outside.size:
            raise DataError(
                f"Column {name!r} has values outside its bounds of {low:g} and {high:g}: {listed(np.unique(outside))}. "
                "Correct them, make them missing, or widen the bounds."
            )
    return found


def _as_interval(pair: Any, name: str) -> tuple[float, float]:
    if isinstance(pair, tuple | list | np.ndarray) and len(pair) == 2:
        low, high = -math.inf if pair[0] is None else pair[0], math.inf if pair[1] is None else pair[1]
        if isinstance(low, numbers.Real) and isinstance(high, numbers.Real) and float(low) < float(high):
            return float(low), float(high)
    raise DataError(f"The bounds of {name!r} must be (lowest, highest), with None for an open end, not {pair!r}.")
