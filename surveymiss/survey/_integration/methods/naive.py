"""The sample as it is, for comparison."""

from typing import Any

from surveymiss._core.types import FloatArray
from surveymiss.survey._integration.methods.targets import Linearized, Method, Targets
from surveymiss.survey._integration.methods.weighting import Weighted, Weighting
from surveymiss.survey._integration.sample.sampling import IndependentRows


class Naive(Weighting):
    def denominators(self, targets: Targets) -> FloatArray:
        return self.group_weights(targets)

    def linearize(self, targets: Targets, count_model: bool) -> Linearized:
        estimate, values, sizes = self.unsmoothed(targets), self.outcomes(targets), self.denominators(targets)

        def collect(batch: Weighted, block: slice) -> Any:
            shares = batch.weights[block, None] * batch.inside(block, targets) / sizes
            return self.sampling.collect(shares * (values(batch, block) - estimate))

        covariance, size = (
            self.sampling.covariance(self.sum_blocks(len(targets), collect)),
            self.models.spec.sample_size,
        )
        # A design's variance has this factor already.
        return Linearized(
            estimate, covariance * (size / (size - 1) if isinstance(self.sampling, IndependentRows) else 1)
        )


METHOD = Method(
    "naive",
    "naive",
    Naive,
    weights="equal",
    caveat="This describes the sample as it is. The intervals do not cover its selection bias.",
)
