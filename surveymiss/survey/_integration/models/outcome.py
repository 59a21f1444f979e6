"""Models of the outcome's mean m(x) and scale ν(x), fitted to the sample in passes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
import scipy

from surveymiss._core.errors import DataError
from surveymiss._core.linear import merge_factors, refuse_collinear, triangular_factor
from surveymiss._core.types import FloatArray
from surveymiss._models.families import FAMILIES, FamilyName, GeneralizedLinear
from surveymiss._models.regression import refuse_separation
from surveymiss._models.solver import minimise
from surveymiss.survey._integration.models.likelihood import FEW_PASSES, summed
from surveymiss.survey._integration.sample.batches import WHAT, Batches, InMemory
from surveymiss.survey._integration.sample.rows import Rows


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

    `bread` maps a sum of `scores` to the error in the parameters (β, γ). `factor` is that of X'X, and `spread` is
    about the SD of the standardised residuals.
    """

    family: FamilyName
    beta: FloatArray
    gamma: FloatArray | None
    bread: FloatArray
    factor: FloatArray
    spread: float

    def predict(self, rows: Rows) -> Prediction:
        mean = FAMILIES[self.family].link.mean(rows.x @ self.beta)
        if self.gamma is not None:
            return Prediction(mean, np.exp(rows.s @ self.gamma))
        return Prediction(mean, mean if self.family == "gamma" else rows.known_scale)

    def slopes(self, rows: Rows, fitted: Prediction, residuals: FloatArray) -> FloatArray:
        """For each row, how fast a standardised residual of this size falls as each parameter rises."""
        if self.family == "gamma":
            return rows.x * (1 + residuals)[:, None]
        if self.family != "linear":
            return rows.x * FAMILIES[self.family].link.slope(fitted.mean)[:, None]
        slopes = rows.x if fitted.scale is None else rows.x / fitted.scale[:, None]
        return slopes if self.gamma is None else np.hstack([slopes, rows.s * residuals[:, None]])

    def scores(self, rows: Rows, fitted: Prediction, residuals: FloatArray) -> FloatArray:
        """Each row's terms of the estimating equations."""
        is_weighted = self.family == "linear" and fitted.scale is not None
        scores = rows.x * (residuals / fitted.scale if is_weighted else residuals)[:, None]  # type: ignore[operator]
        return scores if self.gamma is None else np.hstack([scores, rows.s * (residuals**2 - 1)[:, None]])


@dataclass(frozen=True)
class Regressor:
    """Fits to a sample of `size` rows. `subsample` is that of a large one, from which iterations start.

    A bootstrap replicate that happens to be separated keeps its limiting predictions, where the data would be refused.
    """

    sample: Batches[Rows]
    subsample: Rows | None
    size: int
    is_replicate: bool = False

    def fit(self, family: FamilyName, names: Sequence[str], scale_names: Sequence[str]) -> OutcomeRegression:
        model = self._least_squares(lambda rows: rows.known_scale, names)
        if family != "linear":
            beta, bread = self._glm(family, lambda rows: (rows.x, rows.y), names, model.factor)
            return OutcomeRegression(family, beta, None, bread, model.factor, 1.0)
        if not scale_names:
            return model
        # Least squares, a gamma regression of its squared residuals, and least squares again with those weights.
        factor = self.sample.fold(lambda rows: triangular_factor(_rooted(rows, rows.s)), merge_factors)
        refuse_collinear(factor, scale_names, WHAT)
        doubled, bread = self._glm(
            "gamma", lambda rows: (rows.s, (rows.y - rows.x @ model.beta) ** 2), scale_names, factor
        )
        weighted = self._least_squares(lambda rows: np.exp(rows.s @ doubled / 2), names)
        return replace(weighted, gamma=doubled / 2, bread=scipy.linalg.block_diag(weighted.bread, bread / 2))

    def _least_squares(self, scale_of: Callable[[Rows], FloatArray | None], names: Sequence[str]) -> OutcomeRegression:
        def factor_of(rows: Rows) -> FloatArray:
            x, y, scale = _rooted(rows, rows.x), _rooted(rows, rows.y), scale_of(rows)
            return triangular_factor(x, y) if scale is None else triangular_factor(x / scale[:, None], y / scale)

        whole = self.sample.fold(factor_of, merge_factors)
        factor = whole[:-1, :-1]
        refuse_collinear(factor, names, WHAT)
        inverse, spread = scipy.linalg.lapack.dtrtri(factor)[0], abs(whole[-1, -1]) / np.sqrt(self.size)
        return OutcomeRegression("linear", inverse @ whole[:-1, -1], None, inverse @ inverse.T, factor, float(spread))

    def _glm(
        self,
        family: FamilyName,
        parts: Callable[[Rows], tuple[FloatArray, FloatArray]],
        names: Sequence[str],
        factor: FloatArray,
    ) -> tuple[FloatArray, FloatArray]:
        """The coefficients, and the inverse of their expected information. `factor` is that of X'X."""

        def likelihood_of(rows: Rows) -> GeneralizedLinear:
            return GeneralizedLinear(family, *parts(rows))

        def outcome_sums(rows: Rows) -> FloatArray:
            return np.array([rows.counts @ parts(rows)[1], rows.counts.sum()])

        link, start, tolerance = FAMILIES[family].link, np.zeros(len(names)), 1e-20
        total, count = self.sample.fold(outcome_sums)
        if names[0] == "Intercept" and total > 0:
            start[0] = link.apply(total / count)
        size = max(count, total) if family == "poisson" else count
        inverse = scipy.linalg.lapack.dtrtri(factor)[0]
        # In these units the curvature is near 1, until a coefficient runs away.
        units = inverse / np.sqrt(1.0 if family == "gamma" else max(link.slope(total / count), 1 / count))
        if self.subsample is not None:
            rough = summed(InMemory(self.subsample), likelihood_of, count / self.subsample.counts.sum())
            guess = minimise(rough, start, size)
            # Separation shows only in a fit that is taken to its end, and the subsample may lack a rare level.
            if guess.converged and np.linalg.eigvalsh(units.T @ guess.curvature @ units).min() > 1e-6:
                start, tolerance = guess.point, FEW_PASSES
        found = minimise(summed(self.sample, likelihood_of), start, size, tolerance)
        if not self.is_replicate:
            refuse_separation(units.T @ found.curvature @ units, units, names)
        if not found.converged:
            raise DataError(f"The {family} regression on {', '.join(names[:8])} did not converge. Use fewer terms.")
        return found.point, inverse @ inverse.T if family == "gamma" else found.inverse_curvature


def _rooted(rows: Rows, values: FloatArray) -> FloatArray:
    return values if rows.frequency is None else (values.T * np.sqrt(rows.frequency)).T
