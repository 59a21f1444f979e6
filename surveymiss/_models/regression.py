"""One weighted fit, and each row's influence on it.

Binder (1983), On the Variances of Asymptotically Normal Estimators from Complex Surveys.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np

from surveymiss._core.errors import DataError, counted, listed
from surveymiss._core.linear import merge_factors, refuse_collinear, triangular_factor
from surveymiss._core.types import FloatArray
from surveymiss._models.families import FAMILIES, FamilyName, GeneralizedLinear
from surveymiss._models.solver import minimise

# In a direction with less than this share of the curvature that the fit began with, a coefficient is running away.
_FLAT = 1e-10
# Rows that are worked on together; few enough to stay in the cache.
_PANEL = 16_384
_BLOCK_CELLS = 2**24


@dataclass(frozen=True)
class Problem:
    """Some rows, with their model matrix as an orthonormal `basis`, in which every fit is well conditioned.

    A row x of the model matrix is (x − shift)·to_centred there. `to_coefficients` takes a solution back.
    """

    family: FamilyName
    names: Sequence[str]
    basis: FloatArray
    y: FloatArray
    offset: FloatArray
    shift: FloatArray
    to_centred: FloatArray

    @classmethod
    def of(
        cls,
        family: FamilyName,
        names: Sequence[str],
        matrix: FloatArray,
        y: FloatArray,
        offset: FloatArray,
        weights: FloatArray,
    ) -> "Problem":
        """`matrix` is overwritten, and becomes the basis."""
        if (size := int(np.count_nonzero(weights))) <= len(names):
            raise DataError(f"{counted(size, 'row')} cannot fit {counted(len(names), 'coefficient')} with an error.")
        shares, shift = np.abs(weights) / np.abs(weights).sum(), np.zeros(len(names))
        if names[0] == "Intercept":
            # From a row of the data first, so that a constant column becomes exactly zero.
            shift[1:] = matrix[np.argmax(shares), 1:]
            matrix -= shift
            means = np.append(0.0, shares @ matrix[:, 1:])
            matrix -= means
            shift += means
        # By blocks of rows and in place, since a wide model's matrix may fit in memory only once.
        step = max(_BLOCK_CELLS // len(names), len(names))
        blocks = [slice(start, start + step) for start in range(0, len(y), step)]
        factor = reduce(merge_factors, (triangular_factor(matrix[b] * np.sqrt(shares[b])[:, None]) for b in blocks))
        refuse_collinear(factor, names, "the rows used")
        inverse = np.asarray(np.linalg.inv(factor), dtype=float)
        for block in blocks:
            matrix[block] = (inverse.T @ matrix[block].T).T
        return cls(family, names, matrix, y, offset, shift, inverse)

    @property
    def to_coefficients(self) -> FloatArray:
        mapping = self.to_centred.copy()
        mapping[0] -= self.shift @ self.to_centred
        return mapping

    def in_basis(self, matrix: FloatArray) -> FloatArray:
        return np.asarray((matrix - self.shift) @ self.to_centred)

    def _panels(self) -> Iterator[tuple[slice, GeneralizedLinear]]:
        for start in range(0, len(self.y), _PANEL):
            rows = slice(start, start + _PANEL)
            yield rows, GeneralizedLinear(self.family, self.basis[rows], self.y[rows], self.offset[rows])

    def _objective(self, weights: FloatArray, point: FloatArray) -> tuple[float, FloatArray, FloatArray]:
        losses, gradients, curvatures = zip(
            *(panel.objective(weights[rows], point) for rows, panel in self._panels()), strict=True
        )
        return sum(losses), np.sum(gradients, axis=0), np.sum(curvatures, axis=0)

    def solve(self, weights: FloatArray, start: FloatArray | None = None) -> FloatArray:
        """The solution in the basis. Where the weights do not determine one, a DataError says why."""
        link, total = FAMILIES[self.family].link, weights.sum()
        if not total > 0:
            raise DataError("These rows have no weight.")
        mean = np.array([weights @ self.y / total])
        scale = 1.0 if self.family in ("linear", "gamma") else float(link.slope(mean)[0])
        if not scale > 1e-14:
            raise DataError(f"The outcome is {mean[0]:.0f} in every row used, so there is nothing to explain.")
        # Weights on this scale give the model with no covariates a curvature of 1.
        objective = partial(self._objective, weights / (total * scale))
        if start is None:
            level = link.apply(mean) - weights @ self.offset / total
            start = level * (np.abs(weights) @ self.basis) / np.abs(weights).sum()
        if self.family == "linear":
            _, gradient, curvature = objective(start)
            refuse_separation(curvature, self.to_centred, self.names)
            return np.asarray(start - np.linalg.solve(curvature, gradient))
        found = minimise(objective, start, 1.0)
        refuse_separation(found.curvature, self.to_centred, self.names)
        if not found.converged:
            raise DataError("The regression did not converge. Look for extreme values or offsets, or use fewer terms.")
        return found.point

    def linearization(self, weights: FloatArray, point: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Each row's residual, and the inverse information. A row's influence is their product with its basis."""
        residuals, information = np.empty(len(self.y)), np.zeros((len(point), len(point)))
        for rows, panel in self._panels():
            basis, w = panel.matrix, weights[rows]
            _, residuals[rows], working_weights = panel.by_row(w, point)
            # As in R, the curvature is the expected one. Only the gamma family's differs.
            information += (basis.T * (w if self.family == "gamma" else w * working_weights)) @ basis
        return residuals, np.asarray(np.linalg.inv(information))


def refuse_separation(
    curvature: FloatArray, to_centred: FloatArray, names: Sequence[str], expansion: FloatArray | None = None
) -> None:
    """`curvature` is in an orthonormal basis, as a `Problem` has it, and was near 1 when the fit began.

    A model with several predictors has an `expansion`, predictors × basis × coefficients.
    """
    if not np.isfinite(curvature).all():
        return
    eigenvalues, directions = np.linalg.eigh(curvature)
    flat = directions[:, np.abs(eigenvalues) < _FLAT]
    if not flat.size:
        return
    if expansion is not None:
        flat = np.hstack(list(expansion @ flat))
    # Each term's part in those directions, in units of the term's own spread.
    spreads = np.linalg.norm(np.linalg.inv(to_centred), axis=0)
    parts = np.linalg.norm(to_centred @ flat, axis=1) * spreads
    terms = [name for name, part in zip(names, parts, strict=True) if part > 1e-3 * parts.max()]
    raise DataError(
        f"Separation: the outcome is predicted perfectly in some rows by {listed(_without_intercept(terms), 8)}, "
        "so a coefficient is infinite. Merge a level in which the outcome never varies, subset it away, or drop "
        "the term."
    )


def _without_intercept(terms: list[str]) -> list[str]:
    return [term for term in terms if term != "Intercept"] or terms
