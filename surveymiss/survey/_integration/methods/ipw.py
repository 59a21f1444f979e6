"""Inverse propensity weighting.

Chen, Li and Wu (2020), Doubly Robust Inference with Nonprobability Survey Samples.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from surveymiss._core.types import FloatArray
from surveymiss.survey._integration.methods.targets import Caution, Linearized, Method, Targets
from surveymiss.survey._integration.methods.weighting import Values, Weighted, Weighting


class InversePropensity(Weighting):
    def linearize(self, targets: Targets, count_model: bool) -> Linearized:
        values = self.outcomes(targets)
        sums = self.sum_blocks(
            len(targets), lambda batch, block: first_sums(batch, block, targets, values(batch, block))
        )
        return self.linearize_values(targets, values, sums)

    def linearize_values(
        self, targets: Targets, values: Values, sums: Sequence[FloatArray], other_influence: Values | None = None
    ) -> Linearized:
        """The weighted means of `values`, from their `first_sums`. `other_influence` is a row's by any other route."""
        propensity, denominators = self.models.propensity, self.denominators(targets)
        assert propensity is not None
        totals, value_slopes, size_slopes = sums
        estimate = totals / denominators
        centre = estimate if targets.population_size is None else np.zeros(len(targets))
        loadings = propensity.bread @ ((value_slopes - centre * size_slopes) / denominators)

        def collect(batch: Weighted, block: slice) -> Any:
            weights = batch.weights[block]
            influence = (values(batch, block) - centre) / denominators
            influence *= weights[:, None] * batch.inside(block, targets)
            if other_influence is not None:
                influence += other_influence(batch, block)
            influence -= (loadings.T @ propensity.sample_terms(batch.rows.take(block)).T).T
            influence *= np.sqrt(self.sampling.poisson_correction(weights))[:, None]
            return self.sampling.collect(influence)

        covariance = self.sampling.covariance(self.sum_blocks(len(targets), collect))
        return Linearized(estimate, covariance, totalled=propensity.survey_terms(self.models.survey) @ loadings)

    def cautions(self, targets: Targets, estimate: FloatArray, se: FloatArray) -> list[Caution]:
        return self.thin_tails(targets, estimate)


def first_sums(batch: Weighted, block: slice, targets: Targets, values: FloatArray) -> list[FloatArray]:
    """The weighted totals of a block's values, and the derivatives of those and of the groups' sizes."""
    inside, weights, frequency = batch.inside(block, targets), batch.weights[block], batch.rows.frequency
    own = values * inside
    # The derivative of a weight d/π with respect to θ is −(d/π − d)z.
    slopes = batch.rows.z[block].T * (weights - (1 if frequency is None else frequency[block]))
    return [weights @ own, slopes @ own, slopes @ inside]


METHOD = Method("ipw", "inverse propensity", InversePropensity, weights="propensity")
