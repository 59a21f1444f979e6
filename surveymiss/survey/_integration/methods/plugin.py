"""The plug-in estimator, against which Flood and Mostafa set theirs."""

import numpy as np

from surveymiss._core.types import FloatArray, IntArray
from surveymiss._core.weighted import effective_size, weighted_quantile
from surveymiss._inference.protocol import BLOCK_CELLS
from surveymiss.survey._integration.methods.imputation import Imputation, mean_slopes
from surveymiss.survey._integration.methods.targets import Linearized, Method, Targets
from surveymiss.survey._integration.models.outcome import Prediction


class Plugin(Imputation):
    """F(t) = Σ w 1(m ≤ t): the distribution of the predictions (equation 20)."""

    @property
    def width(self) -> int:
        return min(BLOCK_CELLS // len(self.models.survey), 2048, self.sampling.most_targets) or 1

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
        if count_model and self.needs_rows(targets):
            covariance += self.covariance_by_row(len(targets), None, np.array(derivatives))
        elif count_model:
            covariance += self.model_covariance(np.array(derivatives))
        own: FloatArray | float = 0.0
        if count_model and targets.at is None:
            predictions = [self.members(group, targets)[1] for group in targets.groups.tolist()]
            own = self.own_variance(targets, [self.outcome_variance(each) for each in predictions])
        return Linearized(estimate, covariance, averaged, own_variance=own)

    def quantiles(self, groups: IntArray, probabilities: FloatArray) -> FloatArray:
        found, targets = np.empty(len(groups)), Targets(groups, None, None)
        for group, which in targets.by_group():
            _, fitted, shares = self.members(group, targets)
            found[which] = weighted_quantile(fitted.mean, shares, probabilities[which])
        return found


METHOD = Method(
    "plugin",
    "plug-in",
    Plugin,
    has_outcome_model=True,
    distribution_caveat="This describes the predictions, which vary less than the outcome. It is biased.",
)
