"""The distance of one of R's calibrations. R keeps only the weights that it reached, and they tell."""

from typing import Any

import numpy as np
import scipy

from surveymiss._core.types import BoolArray, FloatArray


def distance_of(matrix: FloatArray, factors: FloatArray) -> dict[str, Any]:
    """The options of `calibrate` that change the weights by these factors. Each distance makes some function of the
    factors linear in the calibration variables, apart from those at a bound. With none, the linear one."""
    basis = scipy.linalg.orth(matrix / np.maximum(np.abs(matrix).max(axis=0), np.finfo(float).tiny))
    low, high = factors.min(), factors.max()
    with np.errstate(invalid="ignore", divide="ignore"):
        lines = {"linear": factors - 1, "raking": np.log(factors)}
    for name, line in lines.items():
        if _is_linear(basis, line, np.ones(len(factors), dtype=bool)):
            return {"distance": name}
    # Both bounds serve even where only one was met, since no factor passes the other.
    is_free = (factors > low + 1e-12) & (factors < high - 1e-12)
    bounded = {name: _is_linear(basis, line, is_free) for name, line in lines.items()}
    if any(bounded.values()):
        bounds = (low if low < 1 else -np.inf, high if high > 1 else np.inf)
        return {"distance": max(bounded, key=lambda name: bounded[name]), "bounds": bounds}
    return _logit_bounds(basis, factors)


def _is_linear(basis: FloatArray, values: FloatArray, among: BoolArray) -> bool:
    if not among.any() or not np.isfinite(values[among]).all():
        return False
    fitted = basis[among] @ np.linalg.lstsq(basis[among], values[among])[0]
    return bool(np.abs(fitted - values[among]).max() < 1e-9)


def _logit_bounds(basis: FloatArray, factors: FloatArray) -> dict[str, Any]:
    """Search for the bounds, each by the logarithm of its gap from the nearest factor."""
    low, high = min(factors.min(), 1), max(factors.max(), 1)

    def bounds(gaps: FloatArray) -> tuple[float, float]:
        return low - np.exp(gaps[0]), high + np.exp(gaps[1])

    def misfit(gaps: FloatArray) -> FloatArray:
        lower, upper = bounds(gaps)
        line = np.log((factors - lower) / (1 - lower)) - np.log((upper - factors) / (upper - 1))
        # Back on the scale of the factors, where those near a bound have lost no digits.
        slopes = (factors - lower) * (upper - factors) / (upper - lower)
        return np.asarray(slopes * (line - basis @ np.linalg.lstsq(basis * slopes[:, None], line * slopes)[0]))

    for start in ([-2, -2], [-6, -6], [-6, 0], [0, -6], [1, 1]):
        found = scipy.optimize.least_squares(misfit, start, bounds=(-34, 12), xtol=1e-15, ftol=1e-15, gtol=None)
        if np.abs(found.fun).max() < 1e-9:
            return {"distance": "logit", "bounds": bounds(found.x)}
    return {}
