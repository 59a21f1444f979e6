"""The paper's theory, for planning: the sharp risk bound, the oracle that attains it, and the cost of missingness."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from surveymiss._core.errors import DataError, refuse_rows
from surveymiss._core.limits import COSINES, check_limit
from surveymiss._core.options import as_points, check_count
from surveymiss._core.types import FloatArray, Frame
from surveymiss._inference.resampling import as_sample
from surveymiss.survival._data.axis import Axis
from surveymiss.survival._data.masses import log_size
from surveymiss.survival._data.reading import flaw, no_events, read_lifetimes
from surveymiss.survival._series.cosines import cosines
from surveymiss.survival._studies.distributions import Distribution, as_availability, axis_of

_CELLS = 8192


def missingness_cost(availability: ArrayLike, smoothness: ArrayLike) -> FloatArray:
    """The factor by which missing times multiply the best possible integrated squared error (Table 1).

    Parameters
    ----------
    availability : array_like
        The chance that an event's time is known.
    smoothness : array_like
        The number of derivatives that the density has. The two arguments broadcast.

    Examples
    --------
    >>> from surveymiss import survival
    >>> survival.missingness_cost([0.5, 0.7, 0.9], smoothness=2).round(2)
    array([1.74, 1.33, 1.09])
    """
    chance, alpha = np.asarray(availability, dtype=float), np.asarray(smoothness, dtype=float)
    if not (np.all((chance > 0) & (chance <= 1)) and np.all(alpha > 0)):
        raise DataError("availability must be above 0 and at most 1, and smoothness must be positive.")
    return np.asarray(chance ** (1 / (2 * alpha + 1) - 1))


def risk_bound(
    lifetime: Any,
    censoring: Any,
    *,
    n: int,
    smoothness: float,
    radius: float,
    availability: float | Mapping[int, float] = 1.0,
    upper: float | None = None,
) -> float:
    """The least worst-case mean integrated squared error that any estimator can have, as n grows (equations 3, 4).

    Parameters
    ----------
    lifetime, censoring : SciPy distributions
    n : int
        The number of rows, with or without a time.
    smoothness, radius : float
        α and Q of the Sobolev class around the lifetime's density: Σ (1 + πj/upper)^(2α) θ_j² ≤ upper × Q.
    availability : float or mapping
        The chance of a known time; only that of events matters.
    upper : float, optional
        As in `simulate_imputations`.

    Examples
    --------
    >>> from scipy import stats
    >>> from surveymiss import survival
    >>> round(survival.risk_bound(stats.uniform(), stats.uniform(0, 2), n=200, smoothness=2, radius=100), 4)
    0.0188
    """
    axis, _, noise = _setting(lifetime, censoring, availability, upper, smoothness, radius)
    difficulty, rate = noise.mean() / axis.upper, 2 * smoothness / (2 * smoothness + 1)
    constant = (radius * (2 * smoothness + 1)) ** (1 - rate) * (smoothness / (math.pi * (smoothness + 1))) ** rate
    return float(axis.upper * constant * (difficulty / check_count("n", n)) ** rate)


def oracle_pdf(
    data: Frame,
    t: ArrayLike,
    *,
    time: str,
    event: str,
    lifetime: Any,
    censoring: Any,
    smoothness: float,
    radius: float,
    availability: float | Mapping[int, float] = 1.0,
    upper: float | None = None,
    event_value: Any = None,
) -> FloatArray:
    """The oracle's estimate at `t` (equation 6), which attains `risk_bound`. It is not projected, and may be negative.

    Parameters
    ----------
    data, time, event, event_value
        As in `density`.
    t : array_like
    lifetime, censoring, smoothness, radius, availability, upper
        What the oracle knows, as in `risk_bound`. The lifetime's distribution gives it only the variances.

    Examples
    --------
    >>> from scipy import stats
    >>> from surveymiss import survival
    >>> life, censor = stats.uniform().rvs(5000, random_state=1), stats.uniform(0, 2).rvs(5000, random_state=2)
    >>> data = {"t": life.clip(max=censor), "d": life <= censor}
    >>> known = {"lifetime": stats.uniform(), "censoring": stats.uniform(0, 2), "smoothness": 2, "radius": 1}
    >>> survival.oracle_pdf(data, [0.5], time="t", event="d", **known).round(1)
    array([1.])
    """
    axis, truth, noise = _setting(lifetime, censoring, availability, upper, smoothness, radius)
    cohort = read_lifetimes(as_sample(data), time, event, event_value)
    refuse_rows(~np.isnan(cohort.time) & np.isnan(cohort.died), event, "is missing beside a time", "Use density().")
    part, alpha = cohort.parts[0], smoothness
    if reason := no_events(part, cohort) or flaw(part, cohort):
        raise DataError(reason)
    size, low = len(part), log_size(len(part))
    scale = (2 * alpha + 1) * (alpha + 1) / alpha * axis.upper**2 * radius * size / noise.mean()
    highest = math.ceil(scale ** (1 / (2 * alpha + 1)) * (axis.upper / math.pi) ** (2 * alpha / (2 * alpha + 1)))
    top = max(low, highest)
    check_limit("Cosines", top, COSINES, "Lower the radius.")

    deaths = part.among((part.died == 1) & (part.time <= axis.upper))
    seen = as_availability(availability)[1] * Distribution(censoring, "censoring").reaching(deaths.time)
    theta = cosines(axis.scaled(deaths.time), top) @ (deaths.weights / seen) / part.weights.sum()
    basis = cosines(axis.grid(_CELLS), low)
    variances = ((basis**2 * noise).mean(axis=1) - (basis * truth).mean(axis=1) ** 2) / size
    theta[: low + 1] *= theta[: low + 1] ** 2 > 2 * low * variances
    theta[low + 1 :] *= 1 - (np.arange(low + 1, top + 1) / highest) ** alpha
    points = as_points(cohort.as_times(t, "t"), "t")
    heights = theta @ cosines(axis.scaled(np.clip(points, 0, axis.upper)), top) / axis.upper
    return np.where(points > axis.upper, np.nan, heights * (points >= 0))


def _setting(
    lifetime: Any, censoring: Any, availability: Any, upper: float | None, smoothness: float, radius: float
) -> tuple[Axis, FloatArray, FloatArray]:
    """The axis and, on its grid, the scaled density f and f / (w S^C)."""
    if not (0 < smoothness < math.inf and 0 < radius < math.inf):
        raise DataError("smoothness= and radius= must be positive numbers.")
    life, censor = Distribution(lifetime, "lifetime"), Distribution(censoring, "censoring")
    axis = axis_of(life, censor, upper)
    if axis.discrete:
        raise DataError("The theory is for a continuous lifetime.")
    if not censor.reaching(np.array(axis.upper)) > 0:
        raise DataError(f"The theory needs some chance of being uncensored at upper={axis.upper:g}. Lower it.")
    x = axis.grid(_CELLS)
    truth = life.on_grid(axis, x)
    return axis, truth, truth / (as_availability(availability)[1] * censor.reaching(x * axis.upper))
