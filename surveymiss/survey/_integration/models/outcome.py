"""Models of the outcome's mean m(x) and scale ν(x), fitted to the sample in passes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, Protocol

import numpy as np
import scipy

from surveymiss._core.errors import DataError
from surveymiss._core.linear import merge_factors, refuse_collinear, triangular_factor
from surveymiss._core.types import FloatArray
from surveymiss._models.solver import Minimum, minimise
from surveymiss.survey._integration.sample.batches import WHAT, Batches
from surveymiss.survey._integration.sample.rows import Rows

Family = Literal["linear", "logistic", "poisson", "gamma"]


@dataclass(frozen=True)
class Prediction:
    """A scale of None is 1 everywhere, which saves the hot path its divisions."""

    mean: FloatArray
    scale: FloatArray | None

    def standardise(self, values: FloatArray | float) -> FloatArray:
        return values - self.mean if self.scale is None else (values - self.mean) / self.scale

    def take(self, rows: Any) -> "Prediction":
        return Prediction(self.mean[rows], None if self.scale is None else self.scale[rows])


class OutcomeModel(Protocol):
    def predict(self, rows: Rows) -> Prediction: ...


@dataclass(frozen=True)
class OutcomeRegression:
    """A fitted m = h(x'β). The scale is known, or exp(s'γ), or for the gamma family m itself.

    `bread` maps a sum of `scores` to the error in the parameters (β, γ). `factor` is that of X'X.
    """

    family: Family
    beta: FloatArray
    gamma: FloatArray | None
    bread: FloatArray
    factor: FloatArray

    def predict(self, rows: Rows) -> Prediction:
        mean = rows.x @ self.beta
        if self.family != "linear":
            mean = scipy.special.expit(mean) if self.family == "logistic" else np.exp(mean)
        if self.gamma is not None:
            return Prediction(mean, np.exp(rows.s @ self.gamma))
        return Prediction(mean, mean if self.family == "gamma" else rows.known_scale)

    def slopes(self, rows: Rows, fitted: Prediction, residuals: FloatArray) -> FloatArray:
        """For each row, how fast a standardised residual of this size falls as each parameter rises."""
        if self.family == "gamma":
            return rows.x * (1 + residuals)[:, None]
        if self.family != "linear":
            return rows.x * (fitted.mean * (1 - fitted.mean) if self.family == "logistic" else fitted.mean)[:, None]
        slopes = rows.x if fitted.scale is None else rows.x / fitted.scale[:, None]
        return slopes if self.gamma is None else np.hstack([slopes, rows.s * residuals[:, None]])

    def scores(self, rows: Rows, fitted: Prediction, residuals: FloatArray) -> FloatArray:
        """Each row's terms of the estimating equations."""
        is_weighted = self.family == "linear" and fitted.scale is not None
        scores = rows.x * (residuals / fitted.scale if is_weighted else residuals)[:, None]  # type: ignore[operator]
        return scores if self.gamma is None else np.hstack([scores, rows.s * (residuals**2 - 1)[:, None]])


def fit_regression(
    sample: Batches[Rows], family: Family, names: Sequence[str], scale_names: Sequence[str]
) -> OutcomeRegression:
    model = _least_squares(sample, lambda rows: rows.known_scale, names)
    if family != "linear":
        found = _fit_glm(sample, family, lambda rows: (rows.x, rows.y), names)
        return OutcomeRegression(family, found.point, None, found.inverse_curvature, model.factor)
    if not scale_names:
        return model
    # Least squares, a gamma regression of its squared residuals, and least squares again with those weights.
    refuse_collinear(sample.fold(lambda rows: triangular_factor(rows.s), merge_factors), scale_names, WHAT)
    found = _fit_glm(sample, "gamma", lambda rows: (rows.s, (rows.y - rows.x @ model.beta) ** 2), scale_names)
    gamma = found.point / 2
    weighted = _least_squares(sample, lambda rows: np.exp(rows.s @ gamma), names)
    return replace(weighted, gamma=gamma, bread=scipy.linalg.block_diag(weighted.bread, found.inverse_curvature / 2))


def _least_squares(
    sample: Batches[Rows], scale_of: Callable[[Rows], FloatArray | None], names: Sequence[str]
) -> OutcomeRegression:
    def factor_of(rows: Rows) -> FloatArray:
        scale = scale_of(rows)
        if scale is None:
            return triangular_factor(rows.x, rows.y)
        return triangular_factor(rows.x / scale[:, None], rows.y / scale)

    whole = sample.fold(factor_of, merge_factors)
    factor = whole[:-1, :-1]
    refuse_collinear(factor, names, WHAT)
    inverse = scipy.linalg.lapack.dtrtri(factor)[0]
    return OutcomeRegression("linear", inverse @ whole[:-1, -1], None, inverse @ inverse.T, factor)


def _fit_glm(
    sample: Batches[Rows], name: Family, parts: Callable[[Rows], tuple[FloatArray, FloatArray]], names: Sequence[str]
) -> Minimum:
    """Fisher scoring on statsmodels' families, a pass at a time, since its GLM wants every row in memory."""
    from statsmodels.genmod import families

    family = {
        "logistic": families.Binomial(),
        "poisson": families.Poisson(),
        "gamma": families.Gamma(families.links.Log()),
    }[name]

    def terms(rows: Rows, beta: FloatArray) -> tuple[float, FloatArray, FloatArray]:
        x, y = parts(rows)
        with np.errstate(all="ignore"):
            linear = x @ beta
            mean, slope = family.link.inverse(linear), family.link.inverse_deriv(linear)
            # Both are 1 for a canonical link, where the general form would be 0/0 at a perfect fit.
            gain = slope / family.variance(mean) if name == "gamma" else 1.0
            curvature = x.T @ (x * (slope * gain)[:, None])
            return family.deviance(y, mean) / 2, x.T @ ((mean - y) * gain), curvature

    count, total = sample.fold(lambda rows: (len(rows), parts(rows)[1].sum()))
    start = np.zeros(len(names))
    if names[0] == "Intercept" and total > 0:
        start[0] = family.link(total / count)
    size = max(count, total) if name == "poisson" else count
    found = minimise(lambda beta: sample.fold(lambda rows: terms(rows, beta)), start, size)
    if not found.converged:
        raise DataError(f"The {name} regression on {', '.join(names[:8])} did not converge. Use fewer terms.")
    return found
