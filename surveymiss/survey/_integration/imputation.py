"""Mass imputation: the residual and plug-in estimators.

Flood and Mostafa, Survey Data Integration for Distribution Function Estimation.
"""

import math
from functools import cached_property

import numpy as np

from surveymiss._core.types import FloatArray, IntArray
from surveymiss._core.weighted import effective_size, weighted_quantile
from surveymiss.survey._integration.inversion import Extent, Mixtures
from surveymiss.survey._integration.mixture import Recipients
from surveymiss.survey._integration.models import Models
from surveymiss.survey._integration.outcome import OutcomeModel, Prediction, Regression
from surveymiss.survey._integration.profile import SUBSAMPLE_ROWS
from surveymiss.survey._integration.residuals import Residuals, ResidualTable, atoms_of
from surveymiss.survey._integration.rows import Rows
from surveymiss.survey._integration.targets import Linearized, Subpopulations, Targets
from surveymiss.survey._ratios import BLOCK_CELLS


class Imputation:
    """What the estimators that carry a model to the survey's rows share."""

    def __init__(self, models: Models, groups: Subpopulations) -> None:
        self.models, self.groups = models, groups

    def members(self, group: int, targets: Targets) -> tuple[Rows, Prediction, FloatArray]:
        """A group's survey rows, their predictions, and their shares of the weight."""
        rows, models = self.groups.rows[group], self.models
        if len(rows) == len(models.survey):
            return models.survey, models.fitted, targets.shares(models.weights)
        return models.survey.take(rows), models.fitted.take(rows), targets.shares(models.weights[rows])

    def recipients(self, group: int, targets: Targets) -> Recipients:
        _, fitted, shares = self.members(group, targets)
        return Recipients.of(fitted.mean, fitted.scale, shares)

    def sample_sizes(self) -> FloatArray:
        """One over the leverage of the group's average row: for a level of a covariate, its count."""
        model, models = self.models.outcome, self.models
        sizes = np.array(
            [models.spec.sample_size * (models.weights[rows].sum() > 0) for rows in self.groups.rows], float
        )
        if isinstance(model, Regression):
            scale = models.fitted.scale if model.family == "linear" else None
            x = models.survey.x if scale is None else models.survey.x / scale[:, None]
            for group in np.flatnonzero(sizes):
                rows = self.groups.rows[group]
                direction = np.linalg.solve(model.factor.T, np.average(x[rows], axis=0, weights=models.weights[rows]))
                sizes[group] = 1 / max(direction @ direction, 1 / sizes[group])
        return sizes

    def model_covariance(self, derivatives: FloatArray, with_scores: FloatArray | None = None) -> FloatArray | float:
        """The variance from the parameters. `with_scores` is the rest's covariance with their scores."""
        model = self.models.outcome
        if not isinstance(model, Regression):
            return 0.0
        loadings = derivatives @ model.bread
        covariance = loadings @ self.models.moments.score_products @ loadings.T
        if with_scores is not None:
            covariance += with_scores @ loadings.T + loadings @ with_scores.T
        return covariance


def mean_slopes(
    model: OutcomeModel | None, rows: Rows, fitted: Prediction, weights: FloatArray, residual: float = 0.0
) -> FloatArray:
    """The derivative of Σ weights × (m + ν × residual) with respect to the model's parameters."""
    if not isinstance(model, Regression):
        return np.empty(0)
    slopes = model.slopes(rows, fitted, np.full(len(rows), residual))
    return np.asarray((weights if fitted.scale is None else weights * fitted.scale) @ slopes)


class Residual(Imputation):
    """F(t) = Σ w G((t − m)/ν), with G the empirical CDF of the sample's residuals (equation 4)."""

    @property
    def width(self) -> int:
        # The table has a cell for each residual, or for each of three thresholds a recipient and target.
        if self.models.spec.sample_size <= SUBSAMPLE_ROWS:
            return min(BLOCK_CELLS // max(self.models.spec.sample_size, len(self.models.survey)), 2048) or 1
        cells = 3 * max(map(len, self.groups.rows))
        return max(1, min(math.isqrt(BLOCK_CELLS // cells), 2 * BLOCK_CELLS // (cells * self.models.survey.x.shape[1])))

    def unsmoothed(self, targets: Targets) -> FloatArray:
        models, estimate = self.models, np.empty(len(targets))
        for group, which in targets.by_group():
            if targets.at is None:
                _, fitted, shares = self.members(group, targets)
                count, total = models.residuals.fold(lambda batch: (len(batch), batch.values.sum()))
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
        table = self._table([thresholds for *_, thresholds in columns])
        averaged = [table.shares(thresholds) for *_, thresholds in columns]
        estimate = np.array([column[2] @ values for column, values in zip(columns, averaged, strict=True)])
        parts = [table.influence(models.outcome, rows, fitted, r, shares) for rows, fitted, shares, r in columns]
        centred = np.array([above for above, _ in parts]) - estimate[:, None]
        # V2 of Corollary 3.1 is the variance of H over the sample, divided by its size.
        covariance = (centred * table.counts) @ centred.T / count**2
        if count_model:
            derivatives = np.array([derivative for _, derivative in parts])
            covariance += self.model_covariance(derivatives, centred @ table.scores / count)
        return Linearized(estimate, covariance, averaged)

    def _table(self, thresholds: list[FloatArray]) -> ResidualTable:
        if self.models.spec.sample_size <= SUBSAMPLE_ROWS:
            return self.models.residual_table
        moments, wanted = self.models.moments, np.concatenate(thresholds)
        edges = np.concatenate([wanted - moments.bandwidth, wanted, wanted + moments.bandwidth])
        # Edges far beyond the residuals would only stretch the grid on which cells are found.
        margin = 1e-6 * (moments.high - moments.low) + self.models.spec.tolerance
        inside = edges[(edges >= moments.low - margin) & (edges <= moments.high + margin)]
        return ResidualTable.of(self.models.residuals, np.unique([*inside, moments.high + margin]), moments.bandwidth)

    def _linearize_mean(self, targets: Targets, count_model: bool) -> Linearized:
        moments = self.models.moments
        members = [self.members(group, targets) for group in targets.groups.tolist()]
        averaged = [_imputed(fitted, moments.mean) for _, fitted, _ in members]
        estimate = np.array([shares @ values for (*_, shares), values in zip(members, averaged, strict=True)])
        scales = np.array([w.sum() if fitted.scale is None else w @ fitted.scale for _, fitted, w in members])
        covariance = np.outer(scales, scales) * moments.variance / moments.count
        if count_model:
            derivatives = np.array([mean_slopes(self.models.outcome, *member, moments.mean) for member in members])
            derivatives -= np.outer(scales, moments.mean_slopes)
            covariance += self.model_covariance(
                derivatives, np.outer(scales, moments.score_by_residual) / moments.count
            )
        return Linearized(estimate, covariance, averaged)

    @cached_property
    def _mixtures(self) -> Mixtures:
        moments, whole = self.models.moments, Targets(np.empty(0, dtype=np.intp), None, None)
        extent = Extent(moments.count, moments.count, moments.low, moments.high, moments.mean, moments.spread)
        recipients = [self.recipients(g, whole) if size else None for g, size in enumerate(self.sample_sizes())]
        return Mixtures(self.models.residuals.then(atoms_of), recipients, [0] * len(recipients), [extent])

    def quantiles(self, groups: IntArray, probabilities: FloatArray) -> FloatArray:
        return self._mixtures.quantiles(groups, probabilities)


class Plugin(Imputation):
    """F(t) = Σ w 1(m ≤ t): the distribution of the predictions (equation 20)."""

    @property
    def width(self) -> int:
        return min(BLOCK_CELLS // len(self.models.survey), 2048) or 1

    def _values(self, fitted: Prediction, targets: Targets, index: int) -> FloatArray:
        if targets.at is None:
            return fitted.mean
        return np.asarray((fitted.mean <= targets.at[index] + self.models.spec.tolerance).astype(float))

    def unsmoothed(self, targets: Targets) -> FloatArray:
        return self.linearize(targets, count_model=False).estimate

    def linearize(self, targets: Targets, count_model: bool) -> Linearized:
        estimate, averaged, derivatives = np.empty(len(targets)), [], []
        for index, group in enumerate(targets.groups.tolist()):
            rows, fitted, shares = self.members(group, targets)
            averaged.append(self._values(fitted, targets, index))
            estimate[index] = shares @ averaged[-1]
            if count_model:
                if targets.at is not None:
                    reach = 2 * fitted.mean.std() * effective_size(shares) ** (-1 / 3) + self.models.spec.tolerance
                    shares = -shares * (np.abs(fitted.mean - targets.at[index]) <= reach) / (2 * reach)
                derivatives.append(mean_slopes(self.models.outcome, rows, fitted, shares))
        covariance = np.zeros((len(targets), len(targets)))
        if count_model:
            covariance += self.model_covariance(np.array(derivatives))
        return Linearized(estimate, covariance, averaged)

    def quantiles(self, groups: IntArray, probabilities: FloatArray) -> FloatArray:
        found, targets = np.empty(len(groups)), Targets(groups, None, None)
        for group, which in targets.by_group():
            _, fitted, shares = self.members(group, targets)
            found[which] = weighted_quantile(fitted.mean, shares, probabilities[which])
        return found


def _imputed(fitted: Prediction, mean_residual: float) -> FloatArray:
    """The mean of m + ν·e. Without a scale, and with an intercept, the mean residual is zero."""
    return fitted.mean + mean_residual * (1 if fitted.scale is None else fitted.scale)
