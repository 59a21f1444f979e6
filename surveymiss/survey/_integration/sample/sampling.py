"""How the sample's rows were drawn, which turns their influence values into a covariance."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from surveymiss._core.types import FloatArray, IntArray
from surveymiss.survey._integration.survey_reference import SurveyReference

# Up to this share of the population, a correction would shrink an SE by about a tenth at most. None is made, as in
# the published estimators.
LARGE_FRACTION = 0.2
_MOST_INFLUENCES = 2**25


@dataclass(frozen=True)
class IndependentRows:
    """`fpc` says whether a unit can be in the sample only once. `fraction` is the sample's share, if it is large."""

    fpc: bool = True
    fraction: float = 0.0

    most_targets = 2**31

    def collect(self, influence: FloatArray) -> Any:
        """What is kept of a block of rows × targets. Such parts are added up, in the order of the rows."""
        return influence.T @ influence

    def covariance(self, collected: Any) -> FloatArray:
        return np.asarray(collected)

    def poisson_correction(self, weights: FloatArray) -> FloatArray:
        """1 − π, for weights that are inverse propensities: each unit chooses for itself whether to take part."""
        return 1 - 1 / weights if self.fpc else np.ones(len(weights))

    def correction(self, weights: FloatArray) -> FloatArray:
        """The same, for weights that only estimate 1/π. They can fall below 1 by chance, hence the floor."""
        if not self.fraction:
            return np.ones(len(weights))
        return np.maximum(1 - 1 / np.maximum(weights, 1), (1 - self.fraction) / 2)


@dataclass(frozen=True)
class _Blocks:
    parts: tuple[FloatArray, ...]

    def __add__(self, other: "_Blocks") -> "_Blocks":
        return _Blocks(self.parts + other.parts)


@dataclass(frozen=True)
class DesignedRows:
    """The sample is the `positions` of a design, with its own clusters, strata, replicates and corrections."""

    design: SurveyReference
    positions: IntArray

    fpc, fraction = False, 0.0

    @property
    def base_weights(self) -> FloatArray:
        """Only their ratios count: it is the reference that gives the population's size."""
        weights = self.design.weights[self.positions]
        return np.asarray(weights / weights.mean())

    @property
    def most_targets(self) -> int:
        return max(_MOST_INFLUENCES // len(self.design.weights), 1)

    def collect(self, influence: FloatArray) -> Any:
        return _Blocks((influence,))

    def covariance(self, collected: Any) -> FloatArray:
        influence, weights = np.vstack(collected.parts), self.design.weights[self.positions]
        # Scaling all the base weights changes no estimate, so their sum has no influence.
        values = influence / weights[:, None] - influence.sum(axis=0) / weights.sum()
        return self.design.covariance([], None, (self.positions, values))

    def degrees_of_freedom(self, rows: IntArray | slice) -> float:
        return self.design.degrees_of_freedom(self.positions[rows])

    def poisson_correction(self, weights: FloatArray) -> FloatArray:
        return np.ones(len(weights))

    correction = poisson_correction


Sampling = IndependentRows | DesignedRows
