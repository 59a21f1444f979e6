"""One subpopulation's fit, of any family. Its `point` is a solution in the orthonormal basis of a `Problem`."""

from abc import ABC, abstractmethod
from functools import cached_property, partial

import numpy as np

from surveymiss._core.errors import DataError
from surveymiss._core.types import BoolArray, FloatArray, IntArray
from surveymiss._models.multinomial import Multinomial
from surveymiss._models.ordinal import Ordinal
from surveymiss._models.regression import Problem, refuse_separation
from surveymiss._models.solver import minimise
from surveymiss.survey._estimators.regression.aliasing import Aliasing


class Fit(ABC):
    """`members` are the positions of the subpopulation's rows. The problem has only the `kept` columns."""

    def __init__(
        self, members: IntArray | slice, problem: Problem, weights: FloatArray, aliasing: Aliasing | None
    ) -> None:
        self.members, self.problem, self.weights, self.aliasing = members, problem, weights, aliasing
        self.kept = np.ones(len(problem.names), dtype=bool) if aliasing is None else aliasing.kept
        self.point = self.solve(weights)

    @abstractmethod
    def solve(self, weights: FloatArray, start: FloatArray | None = None) -> FloatArray:
        """Where the weights do not determine a solution, a DataError says why."""

    @abstractmethod
    def influence(self, mapping: FloatArray) -> FloatArray:
        """Rows × points: the derivative of mapping·point with respect to each row's weight."""

    @property
    @abstractmethod
    def expansion(self) -> FloatArray:
        """Predictors × basis × point. Each linear predictor is basis·expansion·point, and the offset."""

    @property
    def to_coefficients(self) -> FloatArray:
        """From the point to the coefficients that were kept."""
        return np.vstack(list(self.problem.to_coefficients @ self.expansion))

    def among_coefficients(self, marks: BoolArray) -> BoolArray:
        """From a mark for each column of the model matrix to one for each coefficient."""
        return np.tile(marks, len(self.expansion))


class LinearFit(Fit):
    """Of a generalised linear model."""

    def solve(self, weights: FloatArray, start: FloatArray | None = None) -> FloatArray:
        return self.problem.solve(weights, start)

    @cached_property
    def _linearization(self) -> tuple[FloatArray, FloatArray]:
        return self.problem.linearization(self.weights, self.point)

    def influence(self, mapping: FloatArray) -> FloatArray:
        residuals, inverse_information = self._linearization
        values: FloatArray = mapping @ inverse_information @ self.problem.basis.T
        values *= residuals
        return values.T

    @property
    def expansion(self) -> FloatArray:
        return np.eye(len(self.point))[None]


class CategoricalFit(Fit):
    """The problem's outcome holds the codes of `levels`."""

    def __init__(
        self,
        levels: list[object],
        members: IntArray | slice,
        problem: Problem,
        weights: FloatArray,
        aliasing: Aliasing | None,
    ) -> None:
        self._levels, self._codes = levels, problem.y.astype(np.intp)
        super().__init__(members, problem, weights, aliasing)

    @property
    @abstractmethod
    def _likelihood(self) -> Ordinal | Multinomial: ...

    def solve(self, weights: FloatArray, start: FloatArray | None = None) -> FloatArray:
        totals = np.bincount(self._codes, weights, len(self._levels))
        if not (totals > 0).all():
            raise DataError(
                f"No row here has the outcome {self._levels[np.argmin(totals)]!r}. Merge that level with another."
            )
        shares, likelihood = weights / totals.sum(), self._likelihood
        found = minimise(
            partial(likelihood.objective, shares), likelihood.start(shares) if start is None else start, 1.0
        )
        refuse_separation(found.curvature, self.problem.to_centred, self.problem.names, self.expansion)
        if not found.converged:
            raise DataError("The regression did not converge. Look for extreme values, or use fewer terms or levels.")
        return found.point

    @cached_property
    def _linearization(self) -> tuple[FloatArray, FloatArray]:
        information = self._likelihood.objective(self.weights, self.point)[2]
        return self._likelihood.scores(self.weights, self.point), np.asarray(np.linalg.inv(information))

    def influence(self, mapping: FloatArray) -> FloatArray:
        scores, inverse_information = self._linearization
        return np.asarray((mapping @ inverse_information @ scores.T).T)


class MultinomialFit(CategoricalFit):
    @property
    def _likelihood(self) -> Multinomial:
        return Multinomial(self.problem.basis, self._codes, len(self._levels))

    @cached_property
    def expansion(self) -> FloatArray:
        others, width = len(self._levels) - 1, len(self.problem.names)
        return np.eye(others * width).reshape(others, width, -1)


class OrdinalFit(CategoricalFit):
    """The thresholds take the place of the intercept, which is the first column of the basis."""

    @property
    def _likelihood(self) -> Ordinal:
        return Ordinal(self.problem.basis[:, 1:], self._codes, len(self._levels))

    @cached_property
    def expansion(self) -> FloatArray:
        thresholds, slopes = len(self._levels) - 1, len(self.problem.names) - 1
        expansion = np.zeros((thresholds, slopes + 1, slopes + thresholds))
        expansion[:, 1:, :slopes] = -np.eye(slopes)
        expansion[:, 0, slopes:] = np.eye(thresholds) / self.problem.to_centred[0, 0]
        return expansion

    @property
    def to_coefficients(self) -> FloatArray:
        """The slopes and then the thresholds, with the signs of R's polr."""
        by_predictor = self.problem.to_coefficients @ self.expansion
        return np.vstack([-by_predictor[0, 1:], by_predictor[:, 0]])

    def among_coefficients(self, marks: BoolArray) -> BoolArray:
        return np.append(marks[1:], np.full(len(self._levels) - 1, marks[0]))
