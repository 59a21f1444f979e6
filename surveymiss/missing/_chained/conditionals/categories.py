"""Models of categories. Each gives every recipient a chance of each level that some donor has."""

from abc import abstractmethod
from functools import partial

import numpy as np
import scipy

from surveymiss._core.types import FloatArray, IntArray
from surveymiss._models.families import GeneralizedLinear
from surveymiss._models.multinomial import Multinomial
from surveymiss._models.ordinal import Ordinal
from surveymiss.missing._chained.conditionals.posterior import SLOPE_VARIANCE, Posterior, slope_precisions
from surveymiss.missing._chained.conditionals.protocol import Conditional, Regression, chosen


class Classifier(Conditional):
    _levels: IntArray
    _chances: FloatArray

    def sample(self, rng: np.random.Generator) -> FloatArray:
        return self._levels.take(chosen(self._chances, rng)).astype(float)

    def candidates(self, count: int, rng: np.random.Generator) -> tuple[FloatArray, FloatArray]:
        return np.broadcast_to(self._levels[:, None].astype(float), self._chances.shape), self._chances


class _Parametric(Classifier):
    def __init__(self) -> None:
        self._posterior = Posterior()

    @abstractmethod
    def _drawn_chances(self, regression: Regression, matrix: FloatArray, rng: np.random.Generator) -> FloatArray:
        """Levels × rows of `matrix`, which is predictors × rows, at a draw of the coefficients."""

    def fit(self, regression: Regression, rng: np.random.Generator) -> None:
        (codes, self._levels), donors = regression.classes, len(regression.donors)
        matrix = np.hstack([regression.matrix, regression.at(regression.recipients)])
        chances = np.maximum(self._drawn_chances(regression, matrix, rng), 1e-100)
        # The normal approximation is poor for a rare level: noise in its slopes makes it far too common. So the
        # intercepts are drawn again, given the slopes that were drawn.
        others = len(self._levels) - 1
        objective = partial(_tilted, chances[:, :donors], codes, regression.weights)
        intercepts = Posterior().draw(objective, np.eye(others) / SLOPE_VARIANCE**2, np.zeros(others), regression, rng)
        self._chances = chances[:, donors:] * np.exp(np.append(0, intercepts))[:, None]
        self._chances /= self._chances.sum(axis=0)


def _tilted(
    chances: FloatArray, codes: IntArray, weights: FloatArray, point: FloatArray
) -> tuple[float, FloatArray, FloatArray]:
    """The objective of amounts added to the log odds of each level against the first."""
    tilted = chances * np.exp(np.append(0, point))[:, None]
    totals, observed = tilted.sum(axis=0), np.bincount(codes, weights)[1:]
    tilted = tilted[1:] / totals
    weighted = tilted * weights
    expected = weighted.sum(axis=1)
    loss = float(weights @ np.log(totals) - observed @ point)
    return loss, expected - observed, np.diag(expected) - weighted @ tilted.T


class Logistic(_Parametric):
    def _drawn_chances(self, regression: Regression, matrix: FloatArray, rng: np.random.Generator) -> FloatArray:
        model = GeneralizedLinear("logistic", regression.matrix.T, regression.classes[0].astype(float))
        precision = np.diag(np.append(0, slope_precisions(regression)))
        objective = partial(model.objective, regression.weights)
        predictor = self._posterior.draw(objective, precision, np.zeros(len(matrix)), regression, rng) @ matrix
        return np.asarray(scipy.special.expit([-predictor, predictor]))


class ProportionalOdds(_Parametric):
    def _drawn_chances(self, regression: Regression, matrix: FloatArray, rng: np.random.Generator) -> FloatArray:
        (codes, levels), weights, slopes = regression.classes, regression.weights, len(matrix) - 1
        model = Ordinal(regression.matrix[1:].T, codes, len(levels))
        precision = np.diag(np.append(slope_precisions(regression), np.zeros(len(levels) - 1)))
        point = self._posterior.draw(
            partial(model.objective, weights), precision, model.start(weights), regression, rng
        )
        # The thresholds around a rare level may have been drawn out of order.
        point[slopes:].sort()
        return np.ascontiguousarray(model.probabilities(point, matrix[1:].T).T)


class MultinomialLogistic(_Parametric):
    def _drawn_chances(self, regression: Regression, matrix: FloatArray, rng: np.random.Generator) -> FloatArray:
        (codes, levels), weights = regression.classes, regression.weights
        model = Multinomial(regression.matrix.T, codes, len(levels))
        # Every pair of levels has the logistic model's prior, so that it does not matter which is the baseline.
        symmetric = 2 * (np.eye(len(levels) - 1) - 1 / len(levels))
        precision = np.kron(symmetric, np.diag(np.append(0, slope_precisions(regression)))).astype(float)
        start, counts = np.zeros((len(levels) - 1, len(matrix))), np.bincount(codes, weights)
        start[:, 0] = np.log(counts[1:] / counts[0])
        point = self._posterior.draw(partial(model.objective, weights), precision, start.ravel(), regression, rng)
        return model.probabilities(point, matrix.T).T


class Discriminant(_Parametric):
    """Linear discriminant analysis of a Bayesian bootstrap, which stays quick with many levels."""

    def _drawn_chances(self, regression: Regression, matrix: FloatArray, rng: np.random.Generator) -> FloatArray:
        weights = regression.weights * rng.standard_exponential(len(regression.weights))
        centre = (regression.matrix[1:] @ weights / weights.sum())[:, None]
        features, marks = regression.matrix[1:] - centre, regression.indicators * weights
        # One more row at the centre shrinks a rare level's mean, and a row's worth of each variance steadies them.
        counts = marks.sum(axis=1)
        means = features @ marks.T / (counts + 1)
        residuals = features - means[:, regression.classes[0]]
        ridge = np.diag(np.maximum(slope_precisions(regression) * SLOPE_VARIANCE, 1))
        slopes = np.linalg.solve(((residuals * weights) @ residuals.T + ridge) / weights.sum(), means)
        intercepts = np.log(counts) - (slopes * means).sum(axis=0) / 2
        return np.asarray(scipy.special.softmax(slopes.T @ (matrix[1:] - centre) + intercepts[:, None], axis=0))
