"""Where estimators and designs meet.

An estimator describes a `Statistic` on some `Domains`. A design's `Variance` turns that into a `SamplingError`: by
linearization from the influence values, or by replication from the function of weights. Neither knows the other.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from surveymiss._core.types import BoolArray, FloatArray, IntArray

# The most numbers in one working array.
BLOCK_CELLS = 2**24
# A sampling fraction this close to 1 is a census, as in R.
_CENSUS = 1e-7


def is_census(fraction: FloatArray) -> BoolArray:
    return fraction > 1 - _CENSUS


@dataclass(frozen=True)
class Domains:
    """Subpopulations that do not overlap. `rows` are the design's rows in any of them, and `codes` says which.

    Every array of values that goes with some domains has one entry for each of `rows`.
    """

    rows: IntArray | slice
    codes: IntArray
    count: int

    @classmethod
    def one(cls, rows: IntArray) -> "Domains":
        return cls(rows, np.zeros(len(rows), dtype=np.intp), 1)

    @classmethod
    def everyone(cls, size: int) -> "Domains":
        return cls(slice(None), np.zeros(size, dtype=np.intp), 1)

    def sums(self, values: NDArray[Any]) -> FloatArray:
        if self.count == 1:
            return np.array([values.sum()], dtype=float)
        return np.asarray(np.bincount(self.codes, values, minlength=self.count), dtype=float)

    def by_row(self, values: NDArray[Any]) -> NDArray[Any]:
        """Each row's entry of `values`, which has one for each domain. One domain's is left to broadcast."""
        return values if self.count == 1 else values.take(self.codes)

    def members(self) -> list[IntArray]:
        """For each domain, the positions of its rows among `rows`."""
        if self.count == 1:
            return [np.arange(len(self.codes))]
        # NumPy sorts 16-bit keys by radix, in linear time.
        order = np.argsort(self.codes.astype(np.uint16) if self.count <= 2**16 else self.codes, kind="stable")
        return np.split(order, np.cumsum(np.bincount(self.codes, minlength=self.count))[:-1])

    def design_rows(self, positions: IntArray) -> IntArray:
        return positions if isinstance(self.rows, slice) else self.rows[positions]

    def split(self, parts: NDArray[Any], count: int) -> "Domains":
        """Each domain cut into `count` cells, by each row's part."""
        codes = parts.astype(np.intp, copy=False) if self.count == 1 else self.codes * count + parts
        return Domains(self.rows, codes, self.count * count)


class ReplicateSource(Protocol):
    """A design's replicate weights."""

    def sums(self, domains: Domains, *columns: FloatArray | None) -> list[FloatArray]:
        """For each column, its weighted sums: replicates × domains. None stands for a column of ones."""

    def each(self, domains: Domains, function: Callable[[int, FloatArray], FloatArray]) -> FloatArray:
        """Stack `function(index, weights of the domains' rows)` over the replicates."""


class Statistic(Protocol):
    """Some estimates, called points, for each domain."""

    @property
    def estimate(self) -> FloatArray:
        """Domains × points."""

    def influence(self, point: int) -> FloatArray:
        """For each row, the derivative of its domain's estimate with respect to its weight."""

    def changes(self, replicates: ReplicateSource) -> FloatArray:
        """Replicates × domains × points: each replicate's estimate less the full sample's, or NaN if it has none."""


@dataclass(frozen=True)
class ByColumns:
    """A way to a covariance matrix that can also give a few of its columns, for much less than the whole."""

    columns: Callable[[IntArray | slice], FloatArray]

    def __call__(self) -> FloatArray:
        return self.columns(slice(None))


@dataclass(frozen=True)
class SamplingError:
    """The variance of each estimate, domains × points, and a way to the covariance of them all, flattened."""

    variance: FloatArray
    covariance: Callable[[], FloatArray]


class DomainVariance(Protocol):
    """A design, as some domains see it."""

    def spread(self, statistic: Statistic) -> SamplingError: ...

    def scores(self, statistic: Statistic) -> FloatArray:
        """A column for each estimate, linear in the statistic, from which `cross_product` makes the covariance."""

    def degrees_of_freedom(self) -> FloatArray:
        """For each domain, as R's ``degf`` of it."""

    def in_one_psu(self, suspects: BoolArray) -> BoolArray:
        """Mark the domains that lie in one sampled unit. Where that is costly to learn, only suspects are tried."""


class Variance(Protocol):
    """A design's way to a variance."""

    @property
    def name(self) -> str: ...

    @property
    def fractions(self) -> FloatArray:
        """Each row's sampling fraction, as far as the variance is known to be corrected for it."""

    @property
    def rough_degrees_of_freedom(self) -> int | None:
        """A bound that costs nothing, where the exact figure is too slow to find for a mere remark."""

    def over(self, domains: Domains, weights: FloatArray) -> DomainVariance:
        """`weights` are those of the domains' rows."""

    def cross_product(self, scores: FloatArray) -> FloatArray: ...


@dataclass(frozen=True)
class Stacked:
    """Several statistics on the same domains, as the points of one."""

    parts: Sequence[Statistic]

    @property
    def estimate(self) -> FloatArray:
        return np.hstack([part.estimate for part in self.parts])

    def influence(self, point: int) -> FloatArray:
        for part in self.parts:
            if point < part.estimate.shape[1]:
                break
            point -= part.estimate.shape[1]
        return part.influence(point)

    def changes(self, replicates: ReplicateSource) -> FloatArray:
        return np.concatenate([part.changes(replicates) for part in self.parts], axis=2)
