"""Weights w ∝ d·exp(b'γ) that give the sample the reference's means of a basis b.

Hainmueller (2012), Entropy Balancing for Causal Effects. The formula's columns are met exactly. The others are met as
nearly as a ridge penalty allows, so γ minimises log Σ d·exp((b − target)'γ) + γ'Pγ/2.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from surveymiss._core.errors import DataError
from surveymiss._core.types import FloatArray
from surveymiss._models.basis import Basis
from surveymiss._models.solver import minimise
from surveymiss.survey._integration.models.expanded import Expanded
from surveymiss.survey._integration.models.tilt import OutcomeTilt
from surveymiss.survey._integration.sample.batches import WHAT, Batches, InMemory
from surveymiss.survey._integration.sample.outcome_summary import mid_ranks
from surveymiss.survey._integration.sample.profile import SUBSAMPLE_ROWS
from surveymiss.survey._integration.sample.rows import Rows

_MOST_LEVERAGE = 0.9


@dataclass(frozen=True)
class Effort:
    """`tolerance` is Newton's decrement, the squared imbalance in SDs, from which one more step is enough.

    The curvature costs most. It is found on the pass `curvature_pass`, and wherever the steps gain too little. With
    `confirms`, the solution gets a pass of its own; otherwise its moments follow from those before the last step.
    """

    tolerance: float
    curvature_pass: int | None = None
    confirms: bool = False


EXACT = Effort(1e-19, confirms=True)
# The subsample's curvature serves for the first step. The last leaves errors of a thousandth of an SE or so.
FEW_PASSES = Effort(1e-8, curvature_pass=2)
WEIGHTS_ONLY = Effort(1e-12)
_START = Effort(1e-9, confirms=True)


@dataclass(frozen=True)
class Balancing:
    """A solution. `mean` is the weighted sample's, and `curvature` is its covariance plus the penalty."""

    basis: Basis
    gamma: FloatArray
    tilt: OutcomeTilt
    log_total: float
    mean: FloatArray
    curvature: FloatArray
    size: float

    def weights(self, rows: Rows) -> FloatArray:
        return self.weights_of(Expanded(self.basis, rows))

    def weights_of(self, batch: Expanded) -> FloatArray:
        return self.size * np.concatenate([self.shares(batch.rows, block, columns) for block, columns in batch])

    def shares(self, rows: Rows, block: slice, columns: FloatArray) -> FloatArray:
        return np.exp(_exponents(self.gamma, self.tilt, rows, block, columns) - self.log_total)

    @cached_property
    def _whitening(self) -> FloatArray:
        # SciPy has a triangular inverse, but also a BLAS of its own, whose threads would contend with NumPy's.
        return np.asarray(np.linalg.inv(np.linalg.cholesky(self.curvature)))

    def regression(self, covariances: FloatArray) -> FloatArray:
        """The weighted ridge regression of some values on the basis, from their covariances with it."""
        return np.asarray(self._whitening.T @ (self._whitening @ covariances))

    def leverage(self, shares: FloatArray, columns: FloatArray, sample_size: int) -> FloatArray:
        """Each row's in that regression. In a large sample it is found only for the heavy rows, where it can matter."""
        leverage = shares.copy()
        heavy = slice(None) if sample_size <= SUBSAMPLE_ROWS else np.flatnonzero(shares > 1 / SUBSAMPLE_ROWS)
        whitened = self._whitening @ (columns[:, heavy] - self.mean[:, None])
        leverage[heavy] *= 1 + np.einsum("ij,ij->j", whitened, whitened)
        return np.minimum(leverage, _MOST_LEVERAGE)


@dataclass(frozen=True)
class Balancer:
    """The problem. `names` are those of the formula's columns. `subsample` is that of a large sample."""

    basis: Basis
    sample: Batches[Expanded]
    target: FloatArray
    size: float
    names: Sequence[str]
    effort: Effort
    subsample: Expanded | None = None

    @classmethod
    def of(
        cls, basis: Basis, sample: Batches[Rows], subsample: Rows | None, size: float, names: Sequence[str]
    ) -> "Balancer":
        expanded = sample.then(partial(Expanded, basis, keep=isinstance(sample, InMemory)))
        if subsample is None:
            return cls(basis, expanded, basis.target, size, names, EXACT)
        return cls(basis, expanded, basis.target, size, names, FEW_PASSES, Expanded(basis, subsample, keep=True))

    @property
    def kept(self) -> Expanded | None:
        """The columns of a sample that is in memory, which need not be made again."""
        return self.sample.item if isinstance(self.sample, InMemory) else None

    def solve(self, tilt: OutcomeTilt, near: Balancing | None = None) -> Balancing:
        near = near or self._on_subsample(tilt)
        dual = _Dual(self, tilt, near)
        if not self.basis.width:
            dual(dual.start)
            return dual.solution(dual.start)
        found = minimise(dual, dual.start, 1.0, self.effort.tolerance)
        if not (found.converged and _is_positive_definite(found.curvature)):
            raise DataError(self.complaint(found.point))
        return dual.solution(found.point)

    def _on_subsample(self, tilt: OutcomeTilt) -> Balancing | None:
        """A start from which two or three passes finish. The subsample may lack a rare level, hence the ridge."""
        if self.subsample is None:
            return None
        basis = replace(self.basis, penalty=np.maximum(self.basis.penalty, 1e-5 * self.basis.spreads**2))
        try:
            return Balancer(basis, InMemory(self.subsample), self.target, self.size, self.names, _START).solve(tilt)
        except DataError:
            return None

    def complaint(self, standardised: FloatArray) -> str:
        sizes = np.abs(standardised[: self.basis.exact])
        where = f", above all of {self.names[1 + int(sizes.argmax())]!r}" if len(sizes) else ""
        return (
            f"No weights give {WHAT} the reference's means{where}: it does not reach that part of the population. "
            "Check the units, merge levels, leave the term out, or narrow the population."
        )


class _Dual:
    """The objective, at γ times the columns' SDs. Each call is one pass."""

    def __init__(self, problem: Balancer, tilt: OutcomeTilt, near: Balancing | None) -> None:
        self._problem, self._tilt = problem, tilt
        self._spreads = problem.basis.spreads if near is None else near.basis.spreads
        self._scaling = np.outer(self._spreads, self._spreads)
        self.start = np.zeros(len(self._spreads)) if near is None else near.gamma * self._spreads
        self._curvature = np.zeros_like(self._scaling) if near is None else near.curvature / self._scaling
        self._is_stale, self._imbalance, self._passes = near is None, np.inf, 0

    def __call__(self, point: FloatArray) -> tuple[float, FloatArray, FloatArray]:
        problem, gamma = self._problem, point / self._spreads
        penalty, exact = problem.basis.penalty, slice(problem.basis.exact)
        self._passes += 1
        with_products = self._is_stale or self._passes == problem.effort.curvature_pass
        sums = problem.sample.fold(partial(_Sums.of, gamma, self._tilt, with_products), _Sums.merge)
        # If a plane has the target on one side and every row on the other, no weights can meet it.
        if sums.furthest - gamma[exact] @ problem.target[exact] < -1:
            raise DataError(problem.complaint(point))
        if with_products:
            self._curvature = (sums.covariance + np.diag(penalty)) / self._scaling
        gradient = (sums.mean - problem.target + penalty * gamma) / self._spreads
        previous, self._imbalance = self._imbalance, float(gradient @ gradient)
        is_fresh = self._passes == problem.effort.curvature_pass
        self._is_stale = not self._imbalance < previous / (1 if is_fresh else 30)
        self._last = gamma, sums
        loss = sums.log_total - gamma @ problem.target + gamma @ (penalty * gamma) / 2
        return float(loss), gradient, self._curvature

    def solution(self, point: FloatArray) -> Balancing:
        problem, gamma = self._problem, point / self._spreads
        if problem.effort.confirms:
            self._is_stale = True
            self(point)
        (before, sums), curvature = self._last, self._curvature * self._scaling
        step = gamma - before
        shift = curvature @ step - problem.basis.penalty * step
        log_total = sums.log_total + step @ (sums.mean + shift / 2)
        return Balancing(problem.basis, gamma, self._tilt, float(log_total), sums.mean + shift, curvature, problem.size)


@dataclass(frozen=True)
class _Sums:
    """The weights' sum, and the weighted means of the columns and of their products. Logarithms prevent overflow.

    `furthest` is the largest exponent that the formula's columns alone give to any row.
    """

    log_total: float
    mean: FloatArray
    products: FloatArray | float
    furthest: float

    @classmethod
    def of(cls, gamma: FloatArray, tilt: OutcomeTilt, with_products: bool, batch: Expanded) -> "_Sums":
        total, exact = None, slice(batch.basis.exact)
        for block, columns in batch:
            exponents = _exponents(gamma, tilt, batch.rows, block, columns)
            largest = exponents.max()
            weights = np.exp(exponents - largest)
            mass = weights.sum()
            weights /= mass
            products: FloatArray | float = 0.0
            if with_products:
                scaled = columns * np.sqrt(weights)
                products = scaled @ scaled.T
            part = cls(largest + np.log(mass), columns @ weights, products, (gamma[exact] @ columns[exact]).max())
            total = part if total is None else total.merge(part)
        assert total is not None
        return total

    def merge(self, other: "_Sums") -> "_Sums":
        log_total = float(np.logaddexp(self.log_total, other.log_total))
        own, theirs = np.exp(self.log_total - log_total), np.exp(other.log_total - log_total)
        products = own * self.products + theirs * other.products
        return _Sums(log_total, own * self.mean + theirs * other.mean, products, max(self.furthest, other.furthest))

    @property
    def covariance(self) -> FloatArray:
        return np.asarray(self.products - np.outer(self.mean, self.mean))


def _exponents(gamma: FloatArray, tilt: OutcomeTilt, rows: Rows, block: slice, columns: FloatArray) -> FloatArray:
    exponents = gamma @ columns + tilt(rows.y[block])
    return exponents if rows.frequency is None else exponents + np.log(rows.frequency[block])


def _is_positive_definite(matrix: FloatArray) -> bool:
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return False
    return True


def outcome_score(basis: Basis, sample: Rows) -> FloatArray:
    """The ridge regression of the outcome's rank on the basis."""
    expanded, counts = Expanded(basis, sample, keep=True), sample.counts
    sums = _Sums.of(np.zeros(basis.width), OutcomeTilt(), True, expanded)
    shares = counts / counts.sum() * (mid_ranks(sample.y, counts) - 0.5)
    covariances = np.sum([columns @ shares[block] for block, columns in expanded], axis=0)
    return np.linalg.solve(sums.covariance + np.diag(basis.penalty), covariances)
