"""A statistic that replicates see only through its influence values."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from surveymiss._core.types import FloatArray
from surveymiss._inference.protocol import Domains, ReplicateSource


@dataclass(frozen=True)
class Linearized:
    """For one that jumps, as whatever rests on a median does, and so would have a wrong jackknife variance.

    In each domain, the influence values must have a weighted sum of zero.
    """

    domains: Domains
    estimate: FloatArray
    values: Callable[[int], FloatArray]

    def influence(self, point: int) -> FloatArray:
        return self.values(point)

    def changes(self, replicates: ReplicateSource) -> FloatArray:
        points = range(self.estimate.shape[1])
        return np.stack([replicates.sums(self.domains, self.values(point))[0] for point in points], axis=2)
