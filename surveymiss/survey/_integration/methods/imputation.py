"""Mass imputation: what the methods that carry an outcome model to the survey share."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy

from surveymiss._core.types import FloatArray
from surveymiss.survey._integration.methods.targets import Caution, Subpopulations, Targets
from surveymiss.survey._integration.mixture import Recipients
from surveymiss.survey._integration.models.fitted import Models
from surveymiss.survey._integration.models.outcome import OutcomeModel, OutcomeRegression, Prediction
from surveymiss.survey._integration.models.residuals import Residuals
from surveymiss.survey._integration.sample.batches import total
from surveymiss.survey._integration.sample.rows import Rows, row_blocks
from surveymiss.survey._integration.sample.sampling import DesignedRows


class Imputation:
    """What the estimators that carry a model to the survey's rows share."""

    def __init__(self, models: Models, groups: Subpopulations) -> None:
        self.models, self.groups, self.sampling = models, groups, models.spec.sampling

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
        if isinstance(model, OutcomeRegression):
            scale = models.fitted.scale if model.family == "linear" else None
            x = models.survey.x if scale is None else models.survey.x / scale[:, None]
            for group in np.flatnonzero(sizes):
                rows = self.groups.rows[group]
                direction = np.linalg.solve(model.factor.T, np.average(x[rows], axis=0, weights=models.weights[rows]))
                sizes[group] = 1 / max(direction @ direction, 1 / sizes[group])
        return sizes

    def cautions(self, targets: Targets, estimate: FloatArray, se: FloatArray) -> list[Caution]:
        outcome, at = self.models.spec.outcome, targets.at
        if targets.is_total:
            return []
        if at is None:
            is_outside = (estimate < outcome.low - outcome.tolerance) | (estimate > outcome.high + outcome.tolerance)
        else:
            is_outside = ((at < outcome.low) & (estimate > 0)) | ((at > outcome.high) & (estimate < 1 - 1e-11))
        note = (
            f"This lies beyond the values that occur in the sample ({outcome.low:.6g} to {outcome.high:.6g}), so it "
            "rests on the model alone. method='balanced' stays among them."
        )
        return [Caution(is_outside, note)]

    def own_variance(self, targets: Targets, variances: Sequence[FloatArray | float]) -> FloatArray:
        """That of each target's own residuals. `variances` are those of its survey rows' outcomes about the model."""
        found = np.zeros(len(targets))
        if self.groups.explained is None:
            return found
        # A finite population correction has taken A·σ²/N from the sample's variance already.
        lacking = 1 - (1 if self._is_corrected(targets) else 2) * self.groups.explained
        for index, group in enumerate(targets.groups.tolist()):
            if lacking[group] > 0:
                weights = self.models.weights[self.groups.rows[group]]
                size = targets.population_size or weights.sum()
                found[index] = lacking[group] * np.sum(weights * variances[index]) / size**2
        return found

    def outcome_variance(self, fitted: Prediction) -> FloatArray | float:
        return self.models.moments.variance * (1.0 if fitted.scale is None else fitted.scale**2)

    def _is_corrected(self, targets: Targets) -> bool:
        """A smeared CDF keeps its error even in a census, so only means and totals have a correction."""
        return targets.at is None and self.sampling.fraction > 0

    def needs_rows(self, targets: Targets) -> bool:
        """Whether the variance needs each row's influence, where the sample's moments would otherwise do."""
        return isinstance(self.sampling, DesignedRows) or self._is_corrected(targets)

    def covariance_by_row(
        self, count: int, direct: Callable[[FloatArray], FloatArray] | None, derivatives: FloatArray | None
    ) -> FloatArray:
        """`direct` maps residuals to their influence on each target; `derivatives` are by the model's parameters."""
        model = self.models.outcome
        assert isinstance(model, OutcomeRegression)
        # The weight that the regression implies for a row in the population's total estimates its 1/π.
        implied = scipy.linalg.cho_solve((model.factor, False), self.models.weights @ self.models.survey.x)

        def collect(batch: Residuals, block: slice) -> Any:
            rows, scale = batch.rows.take(block), batch.fitted.take(block).scale
            influence = np.zeros((len(rows), count)) if direct is None else rows.weighted(direct(batch.values[block]))
            if derivatives is not None:
                influence += batch.slopes_and_scores(block)[1] @ (derivatives @ model.bread).T
            weights = rows.x @ implied / (scale**2 if scale is not None and model.family == "linear" else 1)
            return self.sampling.collect(influence * np.sqrt(self.sampling.correction(weights))[:, None])

        def of_batch(batch: Residuals) -> Any:
            return total(collect(batch, block) for block in row_blocks(len(batch), count + len(model.bread)))

        return self.sampling.covariance(self.models.residuals.fold(of_batch))

    def model_covariance(self, derivatives: FloatArray, with_scores: FloatArray | None = None) -> FloatArray | float:
        """The variance from the parameters. `with_scores` is the rest's covariance with their scores."""
        model = self.models.outcome
        if not isinstance(model, OutcomeRegression):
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
    if not isinstance(model, OutcomeRegression):
        return np.empty(0)
    slopes = model.slopes(rows, fitted, np.full(len(rows), residual))
    return np.asarray((weights if fitted.scale is None else weights * fitted.scale) @ slopes)
