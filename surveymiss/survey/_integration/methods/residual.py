"""The residual estimator.

Flood and Mostafa (2024), Survey Data Integration for Distribution Function Estimation.
"""

import math
from functools import cached_property

import numpy as np

from surveymiss._core.types import FloatArray, IntArray
from surveymiss._inference.protocol import BLOCK_CELLS
from surveymiss.survey._integration.inversion import Extent, Mixtures
from surveymiss.survey._integration.methods.imputation import Imputation, mean_slopes
from surveymiss.survey._integration.methods.targets import Caution, Linearized, Method, Subpopulations, Targets
from surveymiss.survey._integration.mixture import Recipients
from surveymiss.survey._integration.models.fitted import Models
from surveymiss.survey._integration.models.outcome import Prediction
from surveymiss.survey._integration.models.residuals import Residuals, ResidualTable, atoms_of, count_heaps
from surveymiss.survey._integration.sample.profile import SUBSAMPLE_ROWS


class Residual(Imputation):
    """F(t) = Σ w G((t − m)/ν), with G the empirical CDF of the sample's residuals (equation 4)."""

    def __init__(self, models: Models, groups: Subpopulations) -> None:
        super().__init__(models, groups)
        self._heaps: dict[float, float] = {}

    @property
    def width(self) -> int:
        # The table has a cell for each residual, or for each of three thresholds a recipient and target.
        if self.models.spec.sample_size <= SUBSAMPLE_ROWS:
            return min(BLOCK_CELLS // max(self.models.spec.sample_size, len(self.models.survey)), 2048) or 1
        cells = 3 * max(map(len, self.groups.rows))
        by_slopes = 2 * BLOCK_CELLS // (cells * self.models.survey.x.shape[1])
        return max(1, min(math.isqrt(BLOCK_CELLS // cells), by_slopes, self.sampling.most_targets))

    def unsmoothed(self, targets: Targets) -> FloatArray:
        models, estimate = self.models, np.empty(len(targets))
        for group, which in targets.by_group():
            if targets.at is None:
                _, fitted, shares = self.members(group, targets)
                count, total = models.residuals.fold(
                    lambda batch: (len(batch), batch.rows.weighted(batch.values).sum())
                )
                estimate[which] = shares @ _imputed(fitted, total / count)
            else:
                estimate[which] = self._cdf(self.recipients(group, targets), targets.at[which])
        return estimate

    def _cdf(self, recipients: Recipients, points: FloatArray) -> FloatArray:
        def mass(batch: Residuals) -> FloatArray:
            return recipients.mass_below(batch.atoms[0], points + self.models.spec.tolerance)

        return np.asarray(self.models.residuals.fold(mass) / self.models.spec.sample_size)

    def linearize(self, targets: Targets, count_model: bool) -> Linearized:
        if targets.at is None:
            return self._linearize_mean(targets, count_model)
        models, count = self.models, self.models.spec.sample_size
        assert models.outcome is not None
        members = {group: self.members(group, targets) for group, _ in targets.by_group()}
        columns = [
            (*members[group], members[group][1].standardise(point + models.spec.tolerance))
            for group, point in zip(targets.groups.tolist(), targets.at.tolist(), strict=True)
        ]
        table = self._table([thresholds for *_, thresholds in columns], targets.at)
        averaged = [table.shares(thresholds) for *_, thresholds in columns]
        estimate = np.array([column[2] @ values for column, values in zip(columns, averaged, strict=True)])
        parts = [table.influence(models.outcome, rows, fitted, r, shares) for rows, fitted, shares, r in columns]
        centred = np.array([above for above, _ in parts]) - estimate[:, None]
        derivatives = np.array([derivative for _, derivative in parts]) if count_model else None
        if self.needs_rows(targets):
            covariance = self.covariance_by_row(
                len(targets), lambda values: centred.T[table.edges.searchsorted(values)] / count, derivatives
            )
        else:
            # V2 of Corollary 3.1 is the variance of H over the sample, divided by its size.
            covariance = (centred * table.counts) @ centred.T / count**2
            if derivatives is not None:
                covariance += self.model_covariance(derivatives, centred @ table.scores / count)
        own = self.own_variance(targets, [shares * (1 - shares) for shares in averaged])
        return Linearized(estimate, covariance, averaged, own_variance=count_model * own)

    def _table(self, thresholds: list[FloatArray], at: FloatArray) -> ResidualTable:
        if self.models.spec.sample_size <= SUBSAMPLE_ROWS:
            return self.models.residual_table
        moments, wanted = self.models.moments, np.concatenate(thresholds)
        edges = np.concatenate([wanted - moments.bandwidth, wanted, wanted + moments.bandwidth])
        # Edges far beyond the residuals would only stretch the grid on which cells are found.
        margin = 1e-6 * (moments.high - moments.low) + self.models.spec.tolerance
        inside = edges[(edges >= moments.low - margin) & (edges <= moments.high + margin)]
        edges, outcomes = np.unique(np.append(inside, moments.high + margin)), self._nearest_outcomes(at)
        table = ResidualTable.of(self.models.residuals, edges, moments.bandwidth, outcomes)
        self._heaps |= dict(zip(outcomes, table.heaps.tolist(), strict=True))
        return table

    def _nearest_outcomes(self, at: FloatArray) -> list[float]:
        """Those whose heaps a CDF at these points would smear."""
        return list(((at - 0.25).round() if self.models.spec.outcome.whole else at).tolist())

    def _linearize_mean(self, targets: Targets, count_model: bool) -> Linearized:
        moments = self.models.moments
        members = [self.members(group, targets) for group in targets.groups.tolist()]
        averaged = [_imputed(fitted, moments.mean) for _, fitted, _ in members]
        estimate = np.array([shares @ values for (*_, shares), values in zip(members, averaged, strict=True)])
        scales = np.array([w.sum() if fitted.scale is None else w @ fitted.scale for _, fitted, w in members])
        derivatives = None
        if count_model:
            derivatives = np.array([mean_slopes(self.models.outcome, *member, moments.mean) for member in members])
            derivatives -= np.outer(scales, moments.mean_slopes)
        if self.needs_rows(targets):
            covariance = self.covariance_by_row(
                len(targets), lambda values: np.outer(values - moments.mean, scales / moments.count), derivatives
            )
        else:
            covariance = np.outer(scales, scales) * moments.variance / moments.count
            if derivatives is not None:
                with_scores = np.outer(scales, moments.score_by_residual) / moments.count
                covariance += self.model_covariance(derivatives, with_scores)
        own = self.own_variance(targets, [self.outcome_variance(fitted) for _, fitted, _ in members])
        return Linearized(estimate, covariance, averaged, own_variance=count_model * own)

    def cautions(self, targets: Targets, estimate: FloatArray, se: FloatArray) -> list[Caution]:
        found, spec = super().cautions(targets, estimate, se), self.models.spec
        if targets.at is None:
            return found
        # Smearing puts half of a heap on its wrong side.
        outcomes = self._nearest_outcomes(targets.at)
        if self._heaps.keys() >= set(outcomes):
            heaps = np.array([self._heaps[value] for value in outcomes])
        else:
            heaps = self.models.sample.fold(lambda rows: count_heaps(rows, outcomes))
        note = "The outcome is heaped here, and smearing the heap errs by more than the SE. Use method='balanced'."
        return [*found, Caution((heaps - 1) / spec.sample_size / 2 > se, note)]

    @cached_property
    def _mixtures(self) -> Mixtures:
        moments, whole = self.models.moments, Targets(np.empty(0, dtype=np.intp), None, None)
        count = moments.count
        extent = Extent(count, count, moments.low, moments.high, moments.mean, moments.spread, moments.sketch)
        recipients = [self.recipients(g, whole) if size else None for g, size in enumerate(self.sample_sizes())]
        return Mixtures(self.models.residuals.then(atoms_of), recipients, [0] * len(recipients), [extent])

    def quantiles(self, groups: IntArray, probabilities: FloatArray) -> FloatArray:
        return self._mixtures.quantiles(groups, probabilities)


def _imputed(fitted: Prediction, mean_residual: float) -> FloatArray:
    """The mean of m + ν·e. Without a scale, and with an intercept, the mean residual is zero."""
    return fitted.mean + mean_residual * (1 if fitted.scale is None else fitted.scale)


METHOD = Method("residual", "residual", Residual, has_outcome_model=True)
