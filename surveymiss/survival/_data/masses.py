"""From weighted lifetimes to the probability that each death stands for.

Functions of `deaths` and `censored` take the total weight at each distinct time, in order, along the last axis.
"""

import math
from typing import Literal

import numpy as np
import scipy

from surveymiss._core.errors import DataError
from surveymiss._core.types import FloatArray
from surveymiss._models.solver import minimise

Censoring = Literal["product_limit", "nelson_aalen"]

# A light penalty on the steps between neighbouring knots keeps the fit finite where every row died.
_STEP_PENALTY = 0.05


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
    y, w = died[known], weights[known]
    if not w.any():
        raise DataError("No row has both a time and an event indicator.")
    if np.ptp(y[w > 0]) == 0:
        return np.where(unknown, y[w > 0][0], died)
    # The log odds are piecewise linear in the time's midrank, which sets a heap of equal times apart.
    ordered = time[timed]
    rank = (np.searchsorted(ordered, time) + np.searchsorted(ordered, time, side="right")) / (2 * len(ordered))
    steps = math.ceil(2 * len(y) ** 0.2)
    basis = np.maximum(0, 1 - np.abs(rank[:, None] * steps - np.arange(steps + 1)))
    differences = np.diff(np.eye(steps + 1), axis=0)
    if covariates is not None:
        basis = np.hstack([basis, covariates])
        differences = scipy.linalg.block_diag(differences, np.eye(covariates.shape[1]))
    penalty, x, w = _STEP_PENALTY * differences.T @ differences, basis[known], w / w.mean()

    def objective(beta: FloatArray) -> tuple[float, FloatArray, FloatArray]:
        eta = x @ beta
        p = _expit(eta)
        loss = w @ (np.logaddexp(0, eta) - y * eta) + beta @ penalty @ beta / 2
        return loss, (w * (p - y)) @ x + penalty @ beta, (x.T * (w * p * (1 - p))) @ x + penalty

    return np.where(unknown, _expit(basis @ minimise(objective, np.zeros(x.shape[1]), len(y)).point), died)


def _expit(eta: FloatArray) -> FloatArray:
    return np.asarray((1 + np.tanh(eta / 2)) / 2)
