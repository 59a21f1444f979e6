"""The distribution of weighted values."""

import numpy as np

from surveymiss._core.types import FloatArray

# A cumulative share this close to p, relatively, has reached it. Rescaling the weights changes only the
# rounding of their sums, and must never move a quantile.
SHARE_TOLERANCE = 1e-9


def weighted_cdf(values: FloatArray, weights: FloatArray, at: FloatArray) -> FloatArray:
    order = np.argsort(values)
    cumulative = np.concatenate([[0.0], np.cumsum(weights[order])])
    return np.asarray(cumulative[np.searchsorted(values[order], at, side="right")] / cumulative[-1])


def weighted_quantile(values: FloatArray, weights: FloatArray, probabilities: FloatArray) -> FloatArray:
    """The smallest value of nonzero weight at which the weighted CDF reaches each probability."""
    used = weights != 0
    values, weights = values[used], weights[used]
    order = np.argsort(values)
    ordered, cumulative = values[order], np.cumsum(weights[order])
    # Weights of both signs on one value must cancel before it is judged.
    is_last_of_tie = np.append(ordered[1:] != ordered[:-1], True)
    return first_reaching(ordered[is_last_of_tie], cumulative[is_last_of_tie] / cumulative[-1], probabilities)


def first_reaching(ordered: FloatArray, shares: FloatArray, probabilities: FloatArray) -> FloatArray:
    """The first of the ordered values whose cumulative share reaches each probability; NaN if none does."""
    # Calibrated weights can be negative, and the shares then dip.
    positions = np.searchsorted(np.maximum.accumulate(shares), probabilities * (1 - SHARE_TOLERANCE))
    return np.where(positions < len(ordered), ordered[np.minimum(positions, len(ordered) - 1)], np.nan)


def effective_size(weights: FloatArray) -> float:
    """Kish's effective sample size."""
    return float(weights.sum() ** 2 / (weights @ weights))
