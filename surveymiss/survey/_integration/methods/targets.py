"""What an integrated estimator is asked for, and what it answers."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal, Protocol

import numpy as np

from surveymiss._core.types import BoolArray, FloatArray, IntArray
from surveymiss.survey._integration.models.fitted import Models
from surveymiss.survey._integration.sample.batches import Batches
from surveymiss.survey._integration.sample.rows import Rows

FEW_ROWS = 10


@dataclass(frozen=True)
class Subpopulations:
    """Each group's positions among the survey's rows, and the sample with each row's group.

    `explained` is the share of each group's indicator that an outcome model's columns explain, where that matters.
    """

    rows: list[IntArray]
    sample: Batches[Rows]
    explained: FloatArray | None = None


@dataclass(frozen=True)
class Targets:
    """For each target, its group and the point at which the CDF is wanted. No points ask for means.

    Sums are divided by `population_size`, or if that is None by the sum of their weights. A total divides by 1.
    With `is_exact`, the share at each point is wanted, and not that up to it.
    """

    groups: IntArray
    at: FloatArray | None
    population_size: float | None
    is_total: bool = False
    is_exact: bool = False

    def __len__(self) -> int:
        return len(self.groups)

    def take(self, which: IntArray | slice) -> "Targets":
        return replace(self, groups=self.groups[which], at=None if self.at is None else self.at[which])

    def by_group(self) -> list[tuple[int, IntArray]]:
        order = np.argsort(self.groups, kind="stable")
        groups, starts = np.unique(self.groups[order], return_index=True)
        return list(zip(groups.tolist(), np.split(order, starts)[1:], strict=True))

    def shares(self, weights: FloatArray) -> FloatArray:
        total = self.population_size or weights.sum()
        return weights / total if total > 0 else np.full(len(weights), np.nan)


@dataclass(frozen=True)
class Linearized:
    """Estimates, the covariance that the sample gives them, and the survey's part for the design to finish.

    To first order, a target varies as the weighted mean of its column of `averaged` over its group's
    survey rows, plus the weighted total of its column of `totalled` over all of them. `own_variance` is that of the
    population's own residuals, which no resampling shows. `variance_noise` is the variance of the sample's variance,
    and `third_moment` is that of the sample's error, for the methods that know it.
    """

    estimate: FloatArray
    sample_covariance: FloatArray
    averaged: list[FloatArray] | None = None
    totalled: FloatArray | None = None
    own_variance: FloatArray | float = 0.0
    variance_noise: FloatArray | float = 0.0
    third_moment: FloatArray | float = 0.0


@dataclass(frozen=True)
class Caution:
    """A note for the marked targets. `allowance` is added to their SEs in quadrature; NaN takes their limits away."""

    where: BoolArray
    note: str
    allowance: FloatArray | float = 0.0


class Estimator(Protocol):
    @property
    def width(self) -> int:
        """How many targets to linearise at once, in bounded memory."""

    def sample_sizes(self) -> FloatArray:
        """For each group, about how many rows of the sample inform it. Zero if it cannot be estimated."""

    def unsmoothed(self, targets: Targets) -> FloatArray:
        """The estimates alone, before any repair of monotonicity: what a bootstrap replicate needs."""

    def linearize(self, targets: Targets, count_model: bool) -> Linearized: ...

    def quantiles(self, groups: IntArray, probabilities: FloatArray) -> FloatArray: ...

    def cautions(self, targets: Targets, estimate: FloatArray, se: FloatArray) -> list[Caution]:
        """Reasons to doubt single rows, the gravest first."""


@dataclass(frozen=True)
class Method:
    """What the door must fit for a method, and how its results are described.

    `weights` says how the sample's own rows count, if they do. `caveat` goes under every result, and
    `distribution_caveat` under CDFs and quantiles.
    """

    name: str
    title: str
    estimator: Callable[[Models, Subpopulations], Estimator]
    has_outcome_model: bool = False
    weights: Literal["equal", "propensity", "balancing"] | None = None
    caveat: str = ""
    distribution_caveat: str = ""

    @property
    def only_reweights(self) -> bool:
        return self.weights in ("propensity", "balancing") and not self.has_outcome_model
