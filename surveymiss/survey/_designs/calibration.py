"""Weights that meet known totals and stay near the design's.

Deville and Särndal, Calibration Estimators in Survey Sampling.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import numpy as np
import scipy

from surveymiss._core.errors import DataError, listed, refuse_rows, suggestion
from surveymiss._core.formulas import Terms, split_formula, variables_of
from surveymiss._core.frames import Table
from surveymiss._core.linear import refuse_collinear, triangular_factor
from surveymiss._core.options import as_points, check_choice
from surveymiss._core.types import FloatArray
from surveymiss._models.solver import minimise
from surveymiss.survey._designs.adjustments import Projection

DistanceName = Literal["linear", "raking", "logit"]

# A weight at its bound has no curvature. This trace of it keeps Newton's steps defined when most are there.
_LEAST_SLOPE = 1e-9


@dataclass(frozen=True)
class Distance:
    """Each weight is multiplied by g(u), within the bounds, where u is linear in the calibration variables."""

    name: DistanceName = "linear"
    lower: float = -np.inf
    upper: float = np.inf

    @classmethod
    def checked(cls, name: DistanceName, bounds: Any) -> "Distance":
        check_choice("distance", name, DistanceName)
        limits = np.array([-np.inf, np.inf]) if bounds is None else as_points(bounds, "bounds")
        if len(limits) != 2 or not limits[0] < 1 < limits[1]:
            raise DataError(
                f"bounds={bounds!r} must be two factors, one each side of 1, such as (0.5, 2). They limit each new "
                "weight over its old one; to limit the weights themselves, use trim."
            )
        if name == "logit" and not np.isfinite(limits).all():
            raise DataError("distance='logit' needs finite bounds=, such as (0.5, 2).")
        return cls(name, *limits.tolist())

    def __call__(self, u: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The integral of g, g itself, and its slope."""
        lower, upper = self.lower, self.upper
        if self.name == "logit":
            rate = (upper - lower) / ((1 - lower) * (upper - 1))
            logit = rate * u + np.log((1 - lower) / (upper - 1))
            share, width = scipy.special.expit(logit), upper - lower
            integral = lower * u + width / rate * np.logaddexp(0, logit)
            return integral, lower + width * share, width * rate * share * (1 - share)
        if self.name == "linear":
            inside = np.clip(u, lower - 1, upper - 1)
            integral, factor, slope = inside + inside**2 / 2, 1 + inside, np.ones(len(u))
        else:
            inside = np.clip(u, np.log(lower) if lower > 0 else -np.inf, np.log(upper))
            integral = factor = slope = np.exp(inside)
        return integral + factor * (u - inside), factor, np.where(inside == u, slope, _LEAST_SLOPE)


@dataclass(frozen=True)
class Calibration:
    """`basis` spans the calibration variables and is orthonormal under the design's weights; `totals` are its."""

    basis: FloatArray
    totals: FloatArray
    distance: Distance

    def _gram(self, weights: FloatArray) -> FloatArray:
        gram = self.basis.T @ (self.basis * weights[:, None])
        if np.linalg.cond(gram) > 1e12:
            raise DataError("A calibration variable has no weight behind it. Merge rare levels.")
        return np.asarray(gram)

    def reweight(self, weights: FloatArray) -> FloatArray:
        gram = self._gram(weights)
        if self.distance == Distance():
            return np.asarray(weights * (1 + self.basis @ np.linalg.solve(gram, self.totals - weights @ self.basis)))
        size = float(np.abs(weights).sum())
        found = minimise(partial(self._dual, weights), np.zeros(len(self.totals)), size)
        with np.errstate(all="ignore"):
            calibrated = weights * self.distance(self.basis @ found.point)[1]
            is_met = np.abs(calibrated @ self.basis - self.totals).max() <= 1e-8 * np.sqrt(size)
        if not is_met:
            is_bounded = np.isfinite([self.distance.lower, self.distance.upper]).any()
            remedy = "Widen bounds=" if is_bounded else "Try distance='linear'"
            raise DataError(f"No weights of this kind meet the totals. {remedy}, check the totals, or use fewer.")
        return np.asarray(calibrated)

    def _dual(self, weights: FloatArray, multipliers: FloatArray) -> tuple[float, FloatArray, FloatArray]:
        """A convex function whose gradient is the gap between the weighted totals and the known ones."""
        integral, factor, slope = self.distance(self.basis @ multipliers)
        gap = (weights * factor) @ self.basis - self.totals
        curvature = self.basis.T @ (self.basis * (weights * slope)[:, None])
        return float(weights @ integral - multipliers @ self.totals), gap, curvature

    def projection(self, before: FloatArray, after: FloatArray) -> Projection:
        # Every distance has the variance of the linear one: that of the residuals from a regression.
        reader = self.basis * (before / np.where(after != 0, after, np.inf))[:, None]
        return Projection(self.basis * after[:, None], reader, partial(np.linalg.solve, self._gram(before)))


def calibration(
    table: Table, weights: FloatArray, formula: str, totals: Mapping[str, float] | Sequence[float], distance: Distance
) -> tuple[Calibration, dict[str, float]]:
    """The calibration, and its totals by the names of the model's columns."""
    outcome, right_side = split_formula(formula)
    if outcome is not None:
        raise DataError(f"A calibration formula has no left side: write '~ {right_side}'.")
    used = weights != 0
    for name in variables_of(right_side):
        refuse_rows(used & table.is_missing(name), name, "is missing", "Calibration variables must be complete.")
    frame = table.to_pandas(variables_of(right_side))[used]
    terms = Terms.learn(right_side, frame)
    named = _totals_by_name(terms.names, totals)
    matrix, targets = terms.matrix(frame), np.array(list(named.values()))
    if terms.has_intercept:
        shift = np.append(0.0, matrix[:, 1:].mean(axis=0))
        matrix, targets = matrix - shift, targets - shift * targets[0]
    factor = triangular_factor(matrix * np.sqrt(np.abs(weights[used]))[:, None])
    refuse_collinear(factor, terms.names, "the calibration formula")
    inverse = np.linalg.inv(factor)
    basis = np.zeros((len(table), len(terms.names)))
    basis[used] = matrix @ inverse
    return Calibration(basis, targets @ inverse, distance), named


def _totals_by_name(names: Sequence[str], totals: Mapping[str, float] | Sequence[float]) -> dict[str, float]:
    if hasattr(totals, "keys"):
        given: dict[Any, Any] = dict(totals)
        for name in given.keys() - set(names):
            raise DataError(f"{name!r} is not a term of the calibration formula. {suggestion(name, names)}")
        values = [given[name] for name in names if name in given]
    else:
        values = list(totals)
    if len(values) != len(names) or not np.isfinite(values).all():
        raise DataError(f"Give one finite population total for each of {listed(names, 50)}.")
    return dict(zip(names, map(float, values), strict=True))
