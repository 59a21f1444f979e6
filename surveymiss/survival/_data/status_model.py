"""The chance of each status, or of each cause, given the time: for the rows in which it is unknown."""

import math
from functools import cached_property

import numpy as np
import scipy

from surveymiss._core.errors import DataError
from surveymiss._core.linear import symmetric_inverse
from surveymiss._core.types import FloatArray, IntArray
from surveymiss._models.multinomial import Multinomial
from surveymiss._models.solver import minimise

# A light penalty on the steps between neighbouring knots keeps the fit finite where every row has one status.
_STEP_PENALTY = 0.05


class StatusModel:
    """A multinomial model whose log odds are piecewise linear in the time's midrank, and linear in any covariates.

    Midranks set a heap of equal times apart. `codes` are negative where unknown, and `levels` has the others.
    """

    def __init__(self, time: FloatArray, codes: IntArray, covariates: FloatArray | None) -> None:
        self.is_known = codes >= 0
        self.levels, self.places = np.unique(codes[self.is_known], return_inverse=True)
        _, place, counts = np.unique(time, return_inverse=True, return_counts=True)
        midranks = ((np.cumsum(counts) - counts / 2) / len(time))[place]
        steps = math.ceil(2 * len(self.places) ** 0.2)
        basis = np.maximum(0, 1 - np.abs(midranks[:, None] * steps - np.arange(steps + 1)))
        differences = np.diff(np.eye(steps + 1), axis=0)
        if covariates is not None:
            basis = np.hstack([basis, covariates])
            differences = scipy.linalg.block_diag(differences, np.eye(covariates.shape[1]))
        self.known_basis, self.unknown_basis = basis[self.is_known], basis[~self.is_known]
        self.penalty = _STEP_PENALTY * differences.T @ differences

    def fit(self, weights: FloatArray) -> "StatusFit":
        return StatusFit(self, weights[self.is_known])


class StatusFit:
    """`chances` has a row for each row of unknown status, and a column for each of the model's levels."""

    def __init__(self, model: StatusModel, weights: FloatArray) -> None:
        self._model = model
        # A replicate may leave out every row of some level.
        self._is_present = np.bincount(model.places, weights, len(model.levels)) > 0
        count = int(self._is_present.sum())
        if not count:
            raise DataError("No row with a time has a known status or cause, so the unknown ones cannot be shared out.")
        self.chances = np.tile(self._is_present.astype(float), (len(model.unknown_basis), 1))
        if count == 1:
            return
        self._unit = weights.mean()
        places = np.maximum(np.cumsum(self._is_present) - 1, 0)[model.places]
        self._likelihood, self._weights = Multinomial(model.known_basis, places, count), weights / self._unit
        # Penalising the levels' spread about their mean makes the choice of a baseline immaterial.
        self._penalty = np.kron(2 * (np.eye(count - 1) - 1 / count), model.penalty)
        self._found = minimise(self._objective, self._likelihood.start(weights), len(weights))
        self.chances[:, self._is_present] = self._likelihood.probabilities(self._found.point, model.unknown_basis)

    def _objective(self, point: FloatArray) -> tuple[float, FloatArray, FloatArray]:
        loss, gradient, curvature = self._likelihood.objective(self._weights, point)
        pull = self._penalty @ point
        return loss + float(point @ pull) / 2, gradient + pull, curvature + self._penalty

    @cached_property
    def _residuals(self) -> FloatArray:
        likelihood = self._likelihood
        is_own = likelihood.codes[:, None] == np.arange(likelihood.levels)
        return np.asarray((is_own - likelihood.probabilities(self._found.point))[:, 1:])

    def influence(self, effects: FloatArray) -> FloatArray:
        """Each row's influence, through this fit, on a statistic whose derivatives by `chances` are `effects`."""
        model, influence = self._model, np.zeros(len(self._model.is_known))
        if self._is_present.sum() == 1:
            return influence
        centred = effects - (effects * self.chances).sum(axis=1, keepdims=True)
        slopes = (centred * self.chances)[:, self._is_present][:, 1:].T @ model.unknown_basis
        direction = symmetric_inverse(self._found.curvature) @ slopes.ravel()
        scores = ((model.known_basis @ direction.reshape(slopes.shape).T) * self._residuals).sum(axis=1)
        # The penalty grows with the mean weight, so that the scale of the weights is immaterial.
        influence[model.is_known] = (scores - direction @ self._penalty @ self._found.point / len(scores)) / self._unit
        return influence
