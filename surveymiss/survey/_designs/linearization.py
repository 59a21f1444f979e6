"""Variances from influence values: the covariance of their totals, once any calibration is taken out."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy

from surveymiss._core import limits
from surveymiss._core.linear import dense
from surveymiss._core.types import BoolArray, FloatArray, IntArray
from surveymiss._inference.protocol import BLOCK_CELLS, ByColumns, Domains, SamplingError, Statistic
from surveymiss.survey._designs.adjustments import Adjustment, Projection
from surveymiss.survey._designs.bootstrap import (
    DesignBootstrap,
    Factors,
    RaoWuFactors,
    SignedFactors,
    linearized_bootstrap,
)
from surveymiss.survey._designs.kernel import StageKernel
from surveymiss.survey._designs.stages import LonelyRule, Stage

# With fewer domains than this, a calibration's residuals are cheaper to form than to expand.
_MANY_DOMAINS = 16
# An expanded variance below this share of its terms has lost too many digits, and is found again from residuals.
_CANCELLED = 1e-4


@dataclass(frozen=True)
class Linearization:
    """A design's stages, or the quadratic `form` of its joint probabilities, and what was done to its weights."""

    stages: tuple[Stage, ...]
    lonely_psu: LonelyRule
    sampling_weights: FloatArray
    form: FloatArray | None = None
    adjustments: tuple[Adjustment, ...] = ()
    projections: tuple[Projection, ...] = ()
    # Each row's inclusion probability, with joint probabilities.
    chances: FloatArray | None = None

    name = "linearized"
    rough_degrees_of_freedom = None

    @cached_property
    def sampled_stages(self) -> tuple[Stage, ...]:
        """A stage drawn with replacement covers the variance of those beneath it."""
        return tuple(stage for stage in self.stages if stage.stratum_earlier.any())

    @property
    def fractions(self) -> FloatArray:
        last = self.stages[-1]
        return (last.earlier_fraction * last.fraction)[last.unit_of_row] if self.chances is None else self.chances

    def adjusted(self, adjustment: Adjustment, before: FloatArray, after: FloatArray) -> "Linearization":
        projection = adjustment.projection(before, after)
        projections = self.projections if projection is None else (*self.projections, projection)
        return replace(self, adjustments=(*self.adjustments, adjustment), projections=projections)

    def over(self, domains: Domains, weights: FloatArray) -> "LinearizedDomains":
        return LinearizedDomains(self, domains, weights)

    def scores(self, rows: IntArray | slice, values: FloatArray) -> FloatArray:
        """`values` are weighted, with a column for each statistic and a row for each of `rows`."""
        if self.projections or self.form is not None:
            everywhere = np.zeros((len(self.sampling_weights), values.shape[1]), order="F")
            everywhere[rows] = values
            values, rows = everywhere, slice(None)
        for projection in self.projections:
            values = values - projection.basis @ projection.coefficients(projection.reader.T @ values)
        if self.form is not None:
            return values
        scores = [stage.scores(rows, values, self.lonely_psu) for stage in self.sampled_stages]
        return scores[0] if len(scores) == 1 else np.vstack(scores)

    def cross_product(self, scores: FloatArray) -> FloatArray:
        return scores.T @ (scores if self.form is None else self.form @ scores)

    def squares(self, scores: FloatArray) -> FloatArray:
        """The diagonal of `cross_product`."""
        return np.asarray(np.einsum("ij,ij->j", scores, scores if self.form is None else self.form @ scores))

    @cached_property
    def is_expandable(self) -> bool:
        """Whether the variance is one quadratic form for every domain, which sparse matrices can expand."""
        width = sum(projection.basis.shape[1] for projection in self.projections)
        treats_lonely = any(stage.treats_lonely(self.lonely_psu) for stage in self.sampled_stages)
        return self.form is None and not treats_lonely and width <= limits.MODEL_COLUMNS

    def uncalibrated_covariance(self, first: Any, second: Any) -> FloatArray:
        return np.asarray(sum(stage.cross_product(first, second) for stage in self.sampled_stages))

    def calibration_terms(self, values: Any) -> tuple[FloatArray, FloatArray]:
        """B and G, for which calibration takes B'G + G'B from the covariance of the sparse `values`.

        The residuals are values − A·B, where A holds every calibration's basis. So G is Cov(A, values) − Cov(A)·B/2.
        """
        coefficients: list[FloatArray] = []
        for projection in self.projections:
            sums = dense(projection.reader.T @ values)
            for earlier, fitted in zip(self.projections, coefficients, strict=False):
                sums = sums - dense(projection.reader.T @ earlier.basis) @ fitted
            coefficients.append(projection.coefficients(sums))
        stacked = np.vstack(coefficients)
        across = np.vstack([self.uncalibrated_covariance(each.basis, values) for each in self.projections])
        return stacked, across - self._basis_covariance @ stacked / 2

    @cached_property
    def _basis_covariance(self) -> FloatArray:
        bases = [projection.basis for projection in self.projections]
        return np.block([[self.uncalibrated_covariance(first, second) for second in bases] for first in bases])

    def factors(self) -> Factors:
        if self.form is not None:
            return SignedFactors.of_quadratic_form(self.form)
        return RaoWuFactors(self.sampled_stages, self.lonely_psu)

    def bootstrap(self, weights: FloatArray, df: float) -> DesignBootstrap:
        return linearized_bootstrap(self.factors(), self.sampling_weights, self.adjustments, df)


@dataclass(frozen=True)
class LinearizedDomains:
    design: Linearization
    domains: Domains
    weights: FloatArray

    @cached_property
    def _kernels(self) -> list[StageKernel]:
        return [StageKernel(stage, self.domains, self.design.lonely_psu) for stage in self.design.sampled_stages]

    @cached_property
    def _members(self) -> list[IntArray]:
        return self.domains.members()

    def spread(self, statistic: Statistic) -> SamplingError:
        points = range(statistic.estimate.shape[1])
        variance = np.column_stack([self._variances(self._weighted(statistic, point)) for point in points])
        # Without the kernels, which are large and are not needed again.
        return SamplingError(variance, ByColumns(partial(replace(self)._covariance, statistic, variance.ravel())))

    def _weighted(self, statistic: Statistic, point: int) -> FloatArray:
        return statistic.influence(point) * self.weights

    def _variances(self, values: FloatArray) -> FloatArray:
        design, count = self.design, self.domains.count
        is_calibrated = bool(design.projections)
        if design.form is not None or (is_calibrated and not (design.is_expandable and count >= _MANY_DOMAINS)):
            return self._from_residuals(values, np.arange(count))
        plain = np.asarray(sum(kernel.variances(values) for kernel in self._kernels))
        if not is_calibrated:
            return plain
        coefficients, gains = design.calibration_terms(self._sparse(values))
        variances = plain - 2 * np.einsum("ij,ij->j", coefficients, gains)
        cancelled = np.flatnonzero(variances < _CANCELLED * plain)
        variances[cancelled] = self._from_residuals(values, cancelled)
        return np.asarray(variances)

    def _from_residuals(self, values: FloatArray, chosen: IntArray) -> FloatArray:
        return np.array([self.design.squares(scores)[0] for scores in self._each_domain(values[:, None], chosen)])

    def _each_domain(self, values: FloatArray, chosen: Sequence[int] | IntArray) -> Iterator[FloatArray]:
        if self.domains.count == 1:
            yield self.design.scores(self.domains.rows, values)
            return
        for domain in chosen:
            own = self._members[domain]
            yield self.design.scores(self.domains.design_rows(own), values[own])

    def _sparse(self, values: FloatArray) -> Any:
        """The design's rows × domains."""
        used = np.flatnonzero((values != 0) & ~np.isnan(values))
        shape = len(self.design.sampling_weights), self.domains.count
        return scipy.sparse.csc_array((values[used], (self.domains.design_rows(used), self.domains.codes[used])), shape)

    def scores(self, statistic: Statistic) -> FloatArray:
        values = np.empty((len(self.weights), statistic.estimate.shape[1]), order="F")
        for point in range(values.shape[1]):
            values[:, point] = self._weighted(statistic, point)
        blocks = list(self._each_domain(values, range(self.domains.count)))
        return blocks[0] if len(blocks) == 1 else np.hstack(blocks)

    def _covariance(self, statistic: Statistic, variances: FloatArray, chosen: IntArray | slice) -> FloatArray:
        design, size, points = self.design, len(variances), statistic.estimate.shape[1]
        remedy = "Ask for fewer groups or points."
        columns = np.arange(size)[chosen]
        limits.check_limit("Covariances", size * len(columns), limits.CELLS_IN_MEMORY, remedy)
        if size == 1:
            return variances[:, None]
        cells = len(design.sampling_weights) * size
        if not design.is_expandable or cells <= BLOCK_CELLS or not self._is_sparse(statistic):
            limits.check_limit("The values behind these covariances", cells, limits.CELLS_IN_MEMORY, remedy)
            return design.cross_product(self.scores(statistic))[:, chosen]
        by_point = scipy.sparse.hstack([self._sparse(self._weighted(statistic, point)) for point in range(points)])
        values = by_point.tocsc()[:, np.arange(size).reshape(points, -1).T.ravel()]
        covariance = design.uncalibrated_covariance(values, values[:, chosen])
        if design.projections:
            coefficients, gains = design.calibration_terms(values)
            covariance -= coefficients.T @ gains[:, chosen] + gains.T @ coefficients[:, chosen]
        covariance[columns, np.arange(len(columns))] = variances[chosen]
        covariance[np.isnan(variances)] = covariance[:, np.isnan(variances[chosen])] = np.nan
        return covariance

    def _is_sparse(self, statistic: Statistic) -> bool:
        filled = np.count_nonzero(statistic.influence(0)) / self.domains.count
        return bool(filled < len(self.design.sampling_weights) / 4)

    def degrees_of_freedom(self) -> FloatArray:
        return self._kernels[0].degrees_of_freedom(self.weights != 0)

    def in_one_psu(self, suspects: BoolArray) -> BoolArray:
        alone, is_certain = np.zeros(self.domains.count, dtype=bool), np.ones(self.domains.count, dtype=bool)
        # A unit that was certain to be drawn is a stratum, and its own units are the PSUs.
        for kernel in self._kernels:
            units, sampled = kernel.units(self.weights != 0)
            alone |= is_certain & (units == 1) & (sampled == 1)
            is_certain &= sampled == 0
        return alone
