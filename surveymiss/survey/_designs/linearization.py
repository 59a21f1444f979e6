"""Variances from influence values: the covariance of their totals, once any calibration is taken out."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy

from surveymiss._core import limits
from surveymiss._core.errors import warn
from surveymiss._core.types import BoolArray, FloatArray, IntArray
from surveymiss._inference.protocol import BLOCK_CELLS, ByColumns, Domains, SamplingError, Statistic
from surveymiss.survey._designs.adjustments import Applied, Rescaling
from surveymiss.survey._designs.bootstrap import (
    DesignBootstrap,
    Factors,
    RaoWuFactors,
    SignedFactors,
    linearized_bootstrap,
)
from surveymiss.survey._designs.kernel import StageKernel
from surveymiss.survey._designs.projections import Derivative, Projection
from surveymiss.survey._designs.stages import LonelyRule, Stage

# With fewer domains than this, a calibration's residuals are cheaper to form than to expand.
_MANY_DOMAINS = 16
# An expanded variance below this share of its terms has lost too many digits, and is found again from residuals.
_CANCELLED = 1e-4
# An expansion holds several copies of the calibration variables, so it is not tried with more numbers than this.
_EXPANDED_CELLS = 2**25


@dataclass(frozen=True)
class Linearization:
    """A design's stages, or the quadratic `form` of its joint probabilities, and what was done to its weights."""

    stages: tuple[Stage, ...]
    lonely_psu: LonelyRule
    sampling_weights: FloatArray
    form: FloatArray | None = None
    steps: tuple[Applied, ...] = ()
    # Each row's inclusion probability, with joint probabilities.
    chances: FloatArray | None = None
    # A warning for each estimate, until the weights are adjusted.
    caution: str = ""

    name = "linearized"
    rough_degrees_of_freedom = None

    @cached_property
    def sampled_stages(self) -> tuple[Stage, ...]:
        """A stage drawn with replacement covers the variance of those beneath it."""
        return tuple(stage for stage in self.stages if stage.stratum_earlier.any())

    @property
    def sampling_fractions(self) -> FloatArray:
        last = self.stages[-1]
        return (last.earlier_fraction * last.fraction)[last.unit_of_row] if self.chances is None else self.chances

    @property
    def fractions(self) -> FloatArray:
        rates = (step.adjustment.response_rates for step in self.steps)
        return math.prod((rate for rate in rates if rate is not None), start=self.sampling_fractions)

    def adjusted(self, step: Applied) -> "Linearization":
        return replace(self, steps=(*self.steps, step), caution=self.caution * isinstance(step.adjustment, Rescaling))

    @cached_property
    def derivatives(self) -> tuple[Derivative, ...]:
        """In the order in which they act. The chain rule goes back from the last step, but R begins with the first."""
        if all(step.adjustment.is_conventional for step in self.steps):
            found = [step.adjustment.conventional(step.before, step.after) for step in self.steps]
        else:
            found = [step.adjustment.derivative(step.before, step.after) for step in reversed(self.steps)]
        return tuple(derivative for derivative in found if derivative.projections)

    @property
    def projections(self) -> list[Projection]:
        return [projection for derivative in self.derivatives for projection in derivative.projections]

    @cached_property
    def _inflation(self) -> FloatArray | None:
        factors = [derivative.inflation for derivative in self.derivatives if derivative.inflation is not None]
        return np.max(factors, axis=0) if factors else None

    def inflated(self, values: Any, rows: IntArray | slice = slice(None)) -> Any:
        """Each row times its factor for leverage."""
        if self._inflation is None:
            return values
        return values * (self._inflation[rows] if values.ndim == 1 else self._inflation[rows, None])

    def over(self, domains: Domains, weights: FloatArray) -> "LinearizedDomains":
        return LinearizedDomains(self, domains, weights)

    def _to_residuals(self, values: FloatArray) -> list[FloatArray]:
        """Leave in every row's `values` what the adjustments do not explain. Gives the scores of their added errors."""
        added = [scores for derivative in self.derivatives for scores in derivative.apply(values)]
        if self._inflation is not None:
            values *= self._inflation[:, None]
        return added

    def scores(self, rows: IntArray | slice, values: FloatArray) -> FloatArray:
        """`values` are weighted, with a column for each statistic and a row for each of `rows`."""
        if self.derivatives or self.form is not None:
            everywhere = np.zeros((len(self.sampling_weights), values.shape[1]), order="F")
            everywhere[rows] = values
            values, rows = everywhere, slice(None)
        added = self._to_residuals(values)
        own = [stage.scores(rows, values, self.lonely_psu) for stage in self.sampled_stages if self.form is None]
        scores = [*(own if self.form is None else [values]), *added]
        return scores[0] if len(scores) == 1 else np.vstack(scores)

    def _through_form(self, scores: FloatArray) -> FloatArray:
        """The scores of added errors come last, and are independent."""
        if self.form is None:
            return scores
        return np.vstack([self.form @ scores[: len(self.form)], scores[len(self.form) :]])

    def cross_product(self, scores: FloatArray) -> FloatArray:
        return scores.T @ self._through_form(scores)

    def squares(self, values: FloatArray) -> FloatArray:
        """The variance of each column's total, given every row's weighted values, which are overwritten."""
        if self.form is not None:
            scores = self.scores(slice(None), values)
            return np.asarray(np.einsum("ij,ij->j", scores, self._through_form(scores)))
        added = self._to_residuals(values)
        variances = np.array([sum(each.variances(column)[0] for each in self._whole_kernels) for column in values.T])
        return np.asarray(sum((np.einsum("ij,ij->j", scores, scores) for scores in added), variances))

    @cached_property
    def _whole_kernels(self) -> list[StageKernel]:
        everyone = Domains.everyone(len(self.sampling_weights))
        return [StageKernel(stage, everyone, self.lonely_psu) for stage in self.sampled_stages]

    @cached_property
    def is_expandable(self) -> bool:
        """Whether the variance is one quadratic form for every domain, which sparse matrices can expand."""
        width = sum(projection.width for projection in self.projections)
        dense_width = sum(each.width for each in self.projections if isinstance(each.columns, np.ndarray))
        fits = width <= limits.MODEL_COLUMNS and dense_width * len(self.sampling_weights) <= _EXPANDED_CELLS
        treats_lonely = any(stage.treats_lonely(self.lonely_psu) for stage in self.sampled_stages)
        has_response = any(derivative.response_spread is not None for derivative in self.derivatives)
        return self.form is None and fits and not treats_lonely and not has_response

    def uncalibrated_covariance(self, first: Any, second: Any) -> FloatArray:
        return np.asarray(sum(stage.cross_product(first, second) for stage in self.sampled_stages))

    def calibration_terms(self, values: Any) -> tuple[FloatArray, FloatArray]:
        """B and G, for which calibration takes B'G + G'B from the covariance of the sparse `values`.

        The residuals are values − A·B, where A holds every calibration's basis. So G is Cov(A, values) − Cov(A)·B/2.
        """
        fits: list[tuple[Projection, FloatArray]] = []
        for derivative in self.derivatives:
            earlier = list(fits)
            for projection in derivative.projections:
                sums = projection.sums(values) - sum(projection.sums(each.basis) @ own for each, own in earlier)
                fits.append((projection, projection.coefficients(sums)))
        stacked, inflated = np.vstack([own for _, own in fits]), self.inflated(values)
        across = np.vstack([self.uncalibrated_covariance(basis, inflated) for basis in self._bases])
        return stacked, across - self._basis_covariance @ stacked / 2

    @cached_property
    def _bases(self) -> list[Any]:
        return [self.inflated(projection.basis) for projection in self.projections]

    @cached_property
    def _basis_covariance(self) -> FloatArray:
        """With that of the totals that a reference survey gave."""
        bases, start = self._bases, 0
        covariance = np.block([[self.uncalibrated_covariance(first, second) for second in bases] for first in bases])
        for derivative in self.derivatives:
            if (loadings := derivative.loadings) is not None:
                own = slice(start, start + loadings.shape[1])
                covariance[own, own] += loadings.T @ loadings
            start += sum(projection.width for projection in derivative.projections)
        return covariance

    def factors(self, order: Callable[[], IntArray]) -> Factors:
        """`order` gives the rows in an order that does not depend on how they came."""
        if self.form is not None:
            return SignedFactors.of_quadratic_form(self.form, order())
        return RaoWuFactors(self.sampled_stages, self.lonely_psu, order() if self.stages[0].is_unclustered else None)

    def bootstrap(self, weights: FloatArray, df: float, order: Callable[[], IntArray]) -> DesignBootstrap:
        adjustments = tuple(step.adjustment for step in self.steps)
        return linearized_bootstrap(self.factors(order), self.sampling_weights, adjustments, df)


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
        if self.design.caution:
            warn(self.design.caution)
        design, (count, points) = self.design, statistic.estimate.shape
        if design.form is not None or (design.derivatives and not (count >= _MANY_DOMAINS and design.is_expandable)):
            columns = (self._weighted(statistic, point) for point in range(points))
            variance = self._from_residuals(columns, np.arange(count)).reshape(points, count).T
        else:
            variance = np.column_stack([self._variances(self._weighted(statistic, point)) for point in range(points)])
        # Without the kernels, which are large and are not needed again.
        return SamplingError(variance, ByColumns(partial(replace(self)._covariance, statistic, variance.ravel())))

    def _weighted(self, statistic: Statistic, point: int) -> FloatArray:
        return statistic.influence(point) * self.weights

    def _variances(self, values: FloatArray) -> FloatArray:
        design = self.design
        inflated = design.inflated(values, self.domains.rows)
        plain = np.asarray(sum(kernel.variances(inflated) for kernel in self._kernels))
        if not design.derivatives:
            return plain
        coefficients, gains = design.calibration_terms(self._sparse(values))
        variances = plain - 2 * np.einsum("ij,ij->j", coefficients, gains)
        cancelled = np.flatnonzero(variances < _CANCELLED * plain)
        variances[cancelled] = self._from_residuals([values], cancelled)
        return np.asarray(variances)

    def _from_residuals(self, columns: Iterable[FloatArray], chosen: IntArray) -> FloatArray:
        """For each column and within it each chosen domain. Several share a pass over the calibration variables."""
        size, found = len(self.design.sampling_weights), [np.empty(0)]
        parts = ((values, domain) for values in columns for domain in chosen)
        while batch := list(itertools.islice(parts, max(1, 2 * BLOCK_CELLS // size))):
            block = np.zeros((size, len(batch)), order="F")
            for index, (values, domain) in enumerate(batch):
                if self.domains.count == 1:
                    block[self.domains.rows, index] = values
                else:
                    block[self.domains.design_rows(self._members[domain]), index] = values[self._members[domain]]
            found.append(self.design.squares(block))
        return np.concatenate(found)

    def _each_domain(self, values: FloatArray) -> Iterator[FloatArray]:
        if self.domains.count == 1:
            yield self.design.scores(self.domains.rows, values)
            return
        for own in self._members:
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
        blocks = list(self._each_domain(values))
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
        covariance = design.uncalibrated_covariance(design.inflated(values), design.inflated(values[:, chosen]))
        if design.derivatives:
            coefficients, gains = design.calibration_terms(values)
            covariance -= coefficients.T @ gains[:, chosen] + gains.T @ coefficients[:, chosen]
        covariance[columns, np.arange(len(columns))] = variances[chosen]
        covariance[np.isnan(variances)] = covariance[:, np.isnan(variances[chosen])] = np.nan
        return covariance

    def _is_sparse(self, statistic: Statistic) -> bool:
        filled = np.count_nonzero(statistic.influence(0)) / self.domains.count
        return bool(filled < len(self.design.sampling_weights) / 4)

    def degrees_of_freedom(self) -> FloatArray:
        most = min((step.adjustment.degrees_of_freedom for step in self.design.steps), default=math.inf)
        return np.minimum(self._kernels[0].degrees_of_freedom(self.weights != 0), most)

    def in_one_psu(self, suspects: BoolArray) -> BoolArray:
        alone, is_certain = np.zeros(self.domains.count, dtype=bool), np.ones(self.domains.count, dtype=bool)
        # A unit that was certain to be drawn is a stratum, and its own units are the PSUs.
        for kernel in self._kernels:
            units, sampled = kernel.units(self.weights != 0)
            alone |= is_certain & (units == 1) & (sampled == 1)
            is_certain &= sampled == 0
        return alone
