"""Predictive mean matching: Little (1988), with the distances of van Buuren (2018), section 3.4."""

import numpy as np

from surveymiss._core.types import FloatArray, IntArray
from surveymiss.missing._chained.conditionals.linear import draw_regression
from surveymiss.missing._chained.conditionals.protocol import Conditional, Regression
from surveymiss.missing._chained.search import searchsorted

# Candidates must cover the whole conditional distribution, so they come from this share of the donors, or this many.
_CANDIDATES_SHARE, _FEWEST_FOR_CANDIDATES = 0.2, 30
# A value that this share of the donors has, such as an income of zero, is a point mass.
_POINT_MASS = 0.05


class Matching(Conditional):
    """A recipient takes the value of one of the `donors` whose predictions are nearest to its own."""

    def __init__(self, donors: int) -> None:
        self._donors = donors

    def fit(self, regression: Regression, rng: np.random.Generator) -> None:
        found = draw_regression(regression, rng)
        fitted, drawn = regression.predictions(found.fitted, found.drawn)
        own, wanted = fitted.take(regression.donors), drawn.take(regression.recipients)
        self._match(regression, own, wanted, regression.y, regression.weights, rng)
        expected = fitted.take(regression.recipients)
        self.overreach = float((expected - expected.clip(self._predictions[0], self._predictions[-1])).sum())

    def _match(
        self,
        regression: Regression,
        own: FloatArray,
        wanted: FloatArray,
        values: FloatArray,
        weights: FloatArray,
        rng: np.random.Generator,
    ) -> None:
        """`own` are the donors' predictions, and `wanted` the recipients'."""
        self._variable, self._values = regression.variable, values
        self._predictions, self._order = _sorted(own)
        self._wanted, self._recipients = _sorted(wanted)
        # A Bayesian bootstrap of the donors. Without it, weak or categorical predictors give improper imputations.
        chances = rng.standard_exponential(len(own))
        if weights.min() < weights.max():
            chances *= weights.take(self._order)
        self._cumulative = np.concatenate([[0], chances.cumsum()])

    def _picks(self, nearest: int, count: int, rng: np.random.Generator) -> IntArray:
        """Draws × sorted recipients: places among the sorted donors. Those tied with one of the nearest are in."""
        predictions, nearest = self._predictions, min(nearest, len(self._predictions))
        # The window of the nearest donors moves on by one wherever a recipient passes the middle of its two ends.
        first = np.searchsorted((predictions[:-nearest] + predictions[nearest:]) / 2, self._wanted)
        start = np.searchsorted(predictions, predictions.take(first))
        stop = np.searchsorted(predictions, predictions.take(first + nearest - 1), side="right")
        low, high = self._cumulative.take(start), self._cumulative.take(stop)
        points = low + (high - low) * rng.random((count, len(low)))
        return np.asarray(np.minimum(searchsorted(self._cumulative, points, side="right"), stop) - 1)

    def _unsorted(self, values: FloatArray) -> FloatArray:
        found = np.empty_like(values)
        found[:, self._recipients] = values
        return found

    def sample(self, rng: np.random.Generator) -> FloatArray:
        picks = self._picks(self._donors, 1, rng)
        return np.asarray(self._unsorted(self._values.take(self._order.take(picks)))[0])

    def candidates(self, count: int, rng: np.random.Generator) -> tuple[FloatArray, None]:
        """Local residual draws (Schenker and Taylor, 1996), each then moved to the nearest value that occurs."""
        size = len(self._values)
        picks = self._picks(max(self._donors, _FEWEST_FOR_CANDIDATES, int(_CANDIDATES_SHARE * size)), count, rng)
        legal, places, counts = np.unique(self._values, return_inverse=True, return_counts=True)
        places = places.take(self._order.take(picks))
        moved = legal.take(places) + self._variable.scale * (self._wanted - self._predictions.take(picks))
        nearest = searchsorted((legal[1:] + legal[:-1]) / 2, moved)
        neighbours = np.maximum(np.append(0, counts[:-1]), np.append(counts[1:], 0))
        is_mass = counts - neighbours > _POINT_MASS * size
        return self._unsorted(legal.take(np.where(is_mass.take(places), places, nearest))), None


def _sorted(predictions: FloatArray) -> tuple[np.ndarray, IntArray]:
    """In single precision, so that rounding breaks no tie; and their order.

    Each is packed with its position into one integer, and sorting those is several times faster than argsort.
    """
    single = predictions.astype(np.float32)
    bits = single.view(np.int32)
    keys = (bits ^ ((bits >> 31) & 0x7FFFFFFF)).astype(np.int64)
    keys <<= 32
    keys |= np.arange(len(keys))
    keys.sort()
    keys &= 0xFFFFFFFF
    return single.take(keys), keys
