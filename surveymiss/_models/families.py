"""The families of a regression: each one's link, its loss, and the outcomes that it allows."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np
import scipy

from surveymiss._core.types import BoolArray, FloatArray

FamilyName = Literal["linear", "logistic", "poisson", "gamma"]
RowFunction = Callable[[FloatArray], FloatArray]


@dataclass(frozen=True)
class Link:
    """`apply` takes a mean to the linear predictor, `mean` takes it back, and `slope` is d mean/d predictor by mean."""

    apply: RowFunction
    mean: RowFunction
    slope: RowFunction


@dataclass(frozen=True)
class Family:
    """`fit` maps outcomes and linear predictors to each row's loss, score and working weight."""

    title: str
    link: Link
    fit: Callable[[FloatArray, FloatArray], tuple[FloatArray, FloatArray, FloatArray]]
    allows: Callable[[FloatArray], BoolArray]
    requirement: str = ""
    # What the exponential of a coefficient is called.
    ratio: str | None = None


def _squares(y: FloatArray, predictor: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
    residuals = y - predictor
    return residuals**2 / 2, residuals, np.ones(len(y))


def _binomial(y: FloatArray, predictor: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
    # One exponential gives all three, and cannot overflow.
    odds = np.exp(-np.abs(predictor))
    likelier = 1 / (1 + odds)
    rarer = odds * likelier
    mean = np.where(predictor > 0, likelier, rarer)
    return np.maximum(predictor, 0) - y * predictor + np.log1p(odds), y - mean, rarer * likelier


def _poisson(y: FloatArray, predictor: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
    mean = np.exp(predictor)
    return mean - y * predictor, y - mean, mean


def _gamma(y: FloatArray, predictor: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
    relative = y * np.exp(-predictor)
    return relative + predictor, relative - 1, relative


_IDENTITY = Link(np.asarray, np.asarray, np.ones_like)
_LOGIT = Link(lambda mean: scipy.special.logit(mean), lambda x: scipy.special.expit(x), lambda mean: mean * (1 - mean))
_LOG = Link(np.log, np.exp, np.asarray)

FAMILIES: dict[FamilyName, Family] = {
    "linear": Family("Linear", _IDENTITY, _squares, np.isfinite),
    "logistic": Family("Logistic", _LOGIT, _binomial, lambda y: (y >= 0) & (y <= 1), "from 0 to 1", "odds_ratio"),
    "poisson": Family("Poisson", _LOG, _poisson, lambda y: y >= 0, "zero or more", "rate_ratio"),
    "gamma": Family("Gamma", _LOG, _gamma, lambda y: y > 0, "above zero", "mean_ratio"),
}


@dataclass(frozen=True)
class GeneralizedLinear:
    """The `Likelihood` of a family, with a model matrix."""

    family: FamilyName
    matrix: FloatArray
    y: FloatArray
    offset: FloatArray | float = 0.0

    def by_row(self, weights: FloatArray, point: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Each row's loss, score and working weight."""
        # A row that a replicate leaves out may have any prediction, even one that overflows.
        predictor = (self.matrix @ point + self.offset) * (weights != 0)
        return FAMILIES[self.family].fit(self.y, predictor)

    def objective(self, weights: FloatArray, point: FloatArray) -> tuple[float, FloatArray, FloatArray]:
        losses, scores, working_weights = self.by_row(weights, point)
        loss = float(np.einsum("i,i->", weights, losses))
        gradient = -(weights * scores) @ self.matrix
        curvature = (self.matrix.T * (weights * working_weights)) @ self.matrix
        return loss, gradient, curvature

    def scores(self, weights: FloatArray, point: FloatArray) -> FloatArray:
        return np.asarray(self.matrix * self.by_row(weights, point)[1][:, None])
