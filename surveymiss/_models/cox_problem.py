"""One Cox fit: its basis, its solution, and why it may have none."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from surveymiss._core.errors import DataError, listed
from surveymiss._core.linear import refuse_collinear, triangular_factor
from surveymiss._core.types import FloatArray
from surveymiss._models.cox import Cox, PartialLikelihood, Ties
from surveymiss._models.risk_sets import RiskSets
from surveymiss._models.solver import minimise

# With less curvature than this for each event, in the orthonormal basis, a direction has none but for rounding.
_FLAT = 1e-10


class CoxProblem:
    """Some rows, with their covariates as an orthonormal basis, in which every fit is well conditioned.

    A row x is (x − `shift`)·`to_coefficients` there, and `from_basis` undoes that. `matrix` is overwritten.
    """

    def __init__(
        self, names: Sequence[str], sets: RiskSets, matrix: FloatArray, weights: FloatArray, ties: Ties = "efron"
    ) -> None:
        if not len(sets):
            raise DataError("There are no events, so there is no hazard to explain.")
        shares = weights / weights.sum()
        # From a row of the data first, so that a constant column becomes exactly zero.
        first = matrix[np.argmax(shares)].copy()
        matrix -= first
        means = shares @ matrix
        matrix -= means
        self.names, self.shift = names, first + means
        self.from_basis = triangular_factor(matrix * np.sqrt(shares)[:, None])
        refuse_collinear(self.from_basis, names, "the rows used")
        self.to_coefficients = np.asarray(np.linalg.inv(self.from_basis), dtype=float)
        self.model = Cox(sets, matrix @ self.to_coefficients, ties)

    def in_basis(self, matrix: FloatArray) -> FloatArray:
        return np.asarray((matrix - self.shift) @ self.to_coefficients)

    def solve(self, weights: FloatArray, start: FloatArray | None = None) -> "CoxSolution":
        """Where the weights do not determine a solution, a DataError says why."""
        events, origin = weights[self.model.sets.events].sum(), np.zeros(len(self.names))
        if not events > 0:
            raise DataError("No event has any weight.")
        if not self.names:
            return CoxSolution(self, weights, origin, np.zeros((0, 0)))
        objective = partial(self.model.objective, weights / events)
        found = minimise(objective, origin if start is None else start, 1.0)
        terms = self._flat_terms(found.curvature)
        if terms and (idle := self._flat_terms(objective(origin)[2])):
            raise DataError(
                f"The term {listed(idle, 8)} never varies among the rows at risk of an event, as when the strata "
                "fix it, so it has no coefficient. Remove it from the formula."
            )
        # The likelihood is concave, so Newton's steps fail only by running away until the risks overflow.
        if terms or not found.converged:
            terms = terms or self._terms_in(found.point[:, None], share=0.1)
            raise DataError(
                f"Separation: the order of the events is predicted perfectly in some rows by {listed(terms, 8)}, so a "
                "coefficient is infinite. Merge a level that has no events, subset it away, or drop the term."
            )
        return CoxSolution(self, weights, found.point, found.inverse_curvature / events)

    def _flat_terms(self, curvature: FloatArray) -> list[str]:
        if not np.isfinite(curvature).all():
            return []
        eigenvalues, directions = np.linalg.eigh(curvature)
        return self._terms_in(directions[:, eigenvalues < _FLAT], share=1e-3)

    def _terms_in(self, directions: FloatArray, share: float) -> list[str]:
        """The terms whose part in some directions, in units of their own spread, is above a share of the largest."""
        parts = np.linalg.norm(self.to_coefficients @ directions, axis=1) * np.linalg.norm(self.from_basis, axis=0)
        return [name for name, part in zip(self.names, parts, strict=True) if part > share * parts.max()]


@dataclass(frozen=True)
class CoxSolution:
    """`point` and `inverse_information` are in the problem's basis."""

    problem: CoxProblem
    weights: FloatArray
    point: FloatArray
    inverse_information: FloatArray

    @property
    def coefficients(self) -> FloatArray:
        return np.asarray(self.problem.to_coefficients @ self.point)

    @cached_property
    def likelihood(self) -> PartialLikelihood:
        return self.problem.model.at(self.weights, self.point)

    @cached_property
    def influences(self) -> FloatArray:
        """Rows × basis: the derivative of `point` with respect to each row's weight (Binder 1992)."""
        return np.asarray(self.likelihood.score_residuals() @ self.inverse_information)

    def risks(self, basis: FloatArray) -> FloatArray:
        """The multiples of `likelihood.hazard` that some rows have."""
        return np.asarray(np.exp(np.minimum(basis @ self.point - self.likelihood.shift, 700)))
