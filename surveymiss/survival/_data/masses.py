"""From weighted lifetimes to the probability that each death stands for.

Functions of `deaths` and `censored` take the total weight at each distinct time, in order, along the last axis.
"""

import math
from typing import Literal

import numpy as np

from surveymiss._core.errors import DataError
from surveymiss._core.types import FloatArray
from surveymiss.survival._data.status_model import StatusModel

Censoring = Literal["product_limit", "nelson_aalen"]


def log_size(size: int) -> int:
    """The paper's q_n."""
    return math.ceil(math.log(size + 3))


def at_risk(deaths: FloatArray, censored: FloatArray) -> FloatArray:
    """The weight still under observation at each time; infinite past the last, so that ratios there are 0."""
    risk = np.cumsum((deaths + censored)[..., ::-1], axis=-1)[..., ::-1]
    return np.where(risk > 0, risk, np.inf)


def unit_masses(
    deaths: FloatArray, censored: FloatArray, risk: FloatArray, total: float, censoring: Censoring
) -> FloatArray:
    """The probability that a death of weight 1 stands for: without delayed entry, 1 / (total × P(C ≥ t))."""
    if censoring == "nelson_aalen":
        return np.exp(np.cumsum(censored / risk, axis=-1)) / total
    # With deaths first at a tie, this is the Kaplan–Meier curve just before t, shared among those at risk.
    units = 1 / risk
    units[..., 1:] *= np.cumprod(1 - deaths[..., :-1] / risk[..., :-1], axis=-1)
    return units


def availability_by_event(timed: FloatArray, everyone: FloatArray, size: int, censoring: Censoring) -> FloatArray:
    """The share with a time, from weights that average 1. The published form is equation 19."""
    if censoring == "nelson_aalen":
        return np.maximum(1 / log_size(size), timed / (1 + everyone))
    return np.divide(timed, everyone, out=np.ones_like(timed), where=timed > 0)


def event_probabilities(
    time: FloatArray, died: FloatArray, weights: FloatArray, covariates: FloatArray | None = None
) -> FloatArray:
    """`died`, with a fitted P(event | time) where the time is known and the indicator is not. Times are sorted.

    Weights that depend on covariates need the probability given those too.
    """
    timed = ~np.isnan(time)
    unknown, known = timed & np.isnan(died), timed & ~np.isnan(died)
    if not unknown.any():
        return died
    if not weights[known].any():
        raise DataError("No row has both a time and an event indicator.")
    codes = np.where(unknown, -1, died)[timed].astype(np.intp)
    model = StatusModel(time[timed], codes, None if covariates is None else covariates[timed])
    filled = died.copy()
    filled[unknown] = model.fit(weights[timed]).chances @ model.levels
    return filled
