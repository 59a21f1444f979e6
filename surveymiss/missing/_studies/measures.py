"""Performance measures and their Monte Carlo standard errors.

Morris, White and Crowther (2019), Using Simulation Studies to Evaluate Statistical Methods.
"""

import math

import numpy as np

from surveymiss._core.types import BoolArray, FloatArray

# What each repetition gives for each term.
FIELDS = ("estimate", "se", "lower", "upper", "p_value")
MEASURES = ("bias", "empirical_se", "model_se", "rmse", "coverage", "width", "power")

_UNKNOWN = (math.nan, math.nan)


def has_result(results: FloatArray) -> BoolArray:
    """The last axis of `results` has the FIELDS. An estimator gives an estimate, and a test a p-value."""
    return np.asarray(np.isfinite(results[..., 0]) | np.isfinite(results[..., -1]))


def performance(results: FloatArray, truth: float, null: float, level: float) -> dict[str, float]:
    """The measures of one method and term, from repetitions × FIELDS. Those that gave nothing are left out."""
    estimate, se, lower, upper, p_value = results[has_result(results)].T
    is_test = bool(np.isnan(estimate).all())
    has_limits = ~np.isnan(lower) & ~np.isnan(upper)
    errors = estimate[np.isfinite(estimate)] - truth
    # A comparison with NaN is false, so a limit that is missing neither covers nor rejects.
    covers = (lower <= truth) & (truth <= upper)
    rejects = p_value <= 1 - level if is_test else (lower > null) | (upper < null)
    found = {
        "bias": _mean(errors),
        "empirical_se": _standard_deviation(errors),
        "model_se": _root_mean(se[np.isfinite(se)] ** 2),
        "rmse": _root_mean(errors**2),
        "coverage": _UNKNOWN if is_test else _share(covers),
        "width": _mean(upper[has_limits] - lower[has_limits]),
        "power": _share(rejects),
    }
    values = {name: value for name, (value, _) in found.items()}
    return values | {f"{name}_mc_se": mc_se for name, (_, mc_se) in found.items()}


def _mean(values: FloatArray) -> tuple[float, float]:
    if len(values) < 2:
        return _UNKNOWN
    if np.isinf(values).any():
        return math.inf, math.nan
    return float(values.mean()), float(values.std(ddof=1)) / math.sqrt(len(values))


def _standard_deviation(values: FloatArray) -> tuple[float, float]:
    if len(values) < 2:
        return _UNKNOWN
    spread = float(values.std(ddof=1))
    return spread, spread / math.sqrt(2 * (len(values) - 1))


def _root_mean(squares: FloatArray) -> tuple[float, float]:
    """The error of the root comes from that of the mean, by the delta method."""
    mean, mc_se = _mean(squares)
    root = math.sqrt(mean)
    return root, mc_se / (2 * root) if root else 0.0


def _share(hits: BoolArray) -> tuple[float, float]:
    if len(hits) < 2:
        return _UNKNOWN
    share = float(hits.mean())
    return share, math.sqrt(share * (1 - share) / len(hits))
