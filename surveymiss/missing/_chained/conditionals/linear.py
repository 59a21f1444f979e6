"""Draws from the posterior of a linear model: Rubin (1987), with a ridge."""

import math
from dataclasses import dataclass

import numpy as np
import scipy

from surveymiss._core.types import FloatArray
from surveymiss.missing._chained.conditionals.protocol import Conditional, Regression

# A prior on each standardised slope that weighs a tenth of a row. It settles collinear and constant predictors.
RIDGE = 0.1
# With few rows, the share of the variance that the predictors explain has a uniform prior on these values.
_EXPLAINED = (np.arange(50) + 0.5) / 50


@dataclass(frozen=True)
class LinearDraw:
    """The coefficients as `fitted` and as `drawn`, and a draw of the residual SD."""

    fitted: FloatArray
    drawn: FloatArray
    sd: float


def score_noise(information: FloatArray, rng: np.random.Generator) -> FloatArray:
    """A normal vector with this covariance, which may be singular.

    A prior's information is kept out of it. A slope on which the donors are silent, as for a form that lacks the
    question, then stays at zero and is not drawn from the vague prior.
    """
    jitter = 1e-10 * (information.diagonal().max() + 1) * np.eye(len(information))
    return np.linalg.cholesky(information + jitter) @ rng.standard_normal(len(information))


def draw_linear(
    moments: FloatArray, size: float, rng: np.random.Generator, ridge: float | FloatArray = RIDGE
) -> LinearDraw:
    """`moments` has the cross products of the constant, the other predictors and the target, in `size` rows."""
    width = len(moments) - 1
    penalties = np.zeros(width)
    penalties[1:] = ridge
    precision, cross = moments[:-1, :-1] + np.diag(penalties), moments[-1, :-1]
    errors = score_noise(moments[:-1, :-1], rng)
    # SciPy's triangular solver would do, but it has threads of its own, which fight NumPy's in a loop like ours.
    fitted, noise = np.linalg.solve(precision, np.array([cross, errors]).T).T
    squares = max(moments[-1, -1] - cross @ fitted - penalties @ fitted**2, 0)
    sd = math.sqrt(squares / rng.chisquare(max(size - width, size / 2, 1)))
    return LinearDraw(fitted, fitted + sd * noise, sd)


def draw_regression(regression: Regression, rng: np.random.Generator) -> LinearDraw:
    if regression.has_few_rows:
        return _draw_shrunken(regression, rng)
    return draw_linear(regression.moments(), regression.size, rng)


def _draw_shrunken(regression: Regression, rng: np.random.Generator) -> LinearDraw:
    """Bayesian ridge regression, whose penalty is drawn too. It works with more predictors than rows."""
    weights, size, scales = regression.weights, regression.size, np.sqrt(regression.prior_shares)
    means, level = regression.matrix[1:] @ weights / size, regression.target @ weights / size
    matrix = (regression.matrix[1:] - means[:, None]) * scales[:, None] * np.sqrt(weights)
    y, df = (regression.target - level) * np.sqrt(weights), max(size - 1, 1)
    directions, singular, right = np.linalg.svd(matrix, full_matrices=False)
    projection, penalties = right @ y, (1 - _EXPLAINED) / _EXPLAINED
    precisions = singular**2 + penalties[:, None]
    squares = y @ y - (singular**2 / precisions) @ projection**2 + 1e-12
    log_posterior = -(np.log(precisions / penalties[:, None]).sum(axis=1) + df * np.log(squares)) / 2
    choice = np.argmax(log_posterior + rng.gumbel(size=len(penalties)))
    sd = math.sqrt(squares[choice] / rng.chisquare(df))
    slopes = directions @ (singular * projection / precisions[choice])
    # The prior's noise, less what the data remove in the directions that they span.
    noise, prior_sd = rng.standard_normal(len(scales)), penalties[choice] ** -0.5
    noise = prior_sd * noise + directions @ ((precisions[choice] ** -0.5 - prior_sd) * (noise @ directions))
    fitted, drawn = scales * slopes, scales * (slopes + sd * noise)
    drawn_level = level + sd * rng.standard_normal() / math.sqrt(size)
    return LinearDraw(np.append(level - means @ fitted, fitted), np.append(drawn_level - means @ drawn, drawn), sd)


class Gaussian(Conditional):
    """Bayesian linear regression, with normal errors that are truncated at the bounds."""

    def __init__(self, bounds: tuple[float, float]) -> None:
        self._bounds = bounds

    def fit(self, regression: Regression, rng: np.random.Generator) -> None:
        found, variable = draw_regression(regression, rng), regression.variable
        self._means = variable.centre + variable.scale * (found.drawn @ regression.at(regression.recipients))
        self._sd = variable.scale * max(found.sd, 1e-12)

    def sample(self, rng: np.random.Generator) -> FloatArray:
        low, high = self._bounds
        if math.isinf(low) and math.isinf(high):
            return self._means + self._sd * rng.standard_normal(len(self._means))
        ends = (low - self._means) / self._sd, (high - self._means) / self._sd
        errors = scipy.stats.truncnorm.ppf(rng.random(len(self._means)), *ends)
        return np.asarray(np.clip(self._means + self._sd * errors, low, high))
