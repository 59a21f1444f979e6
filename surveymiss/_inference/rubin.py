"""Rubin's (1987) rules, and the tests that go with them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from surveymiss._core.linear import symmetric_inverse
from surveymiss._core.types import FloatArray, IntArray


@dataclass(frozen=True)
class Between:
    """How some estimates vary between imputations. A pooled covariance less `covariance` is that within them.

    `deviations` has a row for each of the m imputations, scaled so that its cross product is (1 + 1/m)B.
    `complete_df` has the degrees of freedom that each estimate would have from complete data.
    """

    deviations: FloatArray
    complete_df: FloatArray

    @property
    def count(self) -> int:
        return len(self.deviations)

    @property
    def variance(self) -> FloatArray:
        return np.asarray(np.einsum("ij,ij->j", self.deviations, self.deviations))

    @property
    def covariance(self) -> FloatArray:
        return self.deviations.T @ self.deviations

    def of_rows(self, rows: IntArray) -> "Between":
        return Between(self.deviations[:, rows], self.complete_df[rows])

    def _share(self, total: FloatArray) -> FloatArray:
        return np.minimum(self.variance / np.where(total == 0, 1, total), 1)

    def df(self, total: FloatArray) -> FloatArray:
        """Barnard and Rubin's (1999), given the total variances."""
        share, complete = self._share(total), self.complete_df
        # With no variance within imputations, as in a census, none is estimated, and its df do not count.
        is_exact = np.isinf(complete) | (share > 1 - 1e-12)
        with np.errstate(divide="ignore", invalid="ignore"):
            observed = (complete + 1) / (complete + 3) * complete * (1 - share)
            df = 1 / (share**2 / (self.count - 1) + np.where(is_exact, 0, 1 / observed))
        # An estimate that no imputed value moves, but for rounding, is that of complete data.
        return np.where(share > 1e-20, df, complete)

    def fmi(self, total: FloatArray) -> FloatArray:
        """The fraction of missing information."""
        share = self._share(total)
        return np.asarray(np.where(share > 1e-20, share + (1 - share) * 2 / (self.df(total) + 3), total * 0))


@dataclass(frozen=True)
class Pooled:
    estimate: FloatArray
    variance: FloatArray
    between: Between

    @property
    def df(self) -> FloatArray:
        return self.between.df(self.variance)

    @property
    def fmi(self) -> FloatArray:
        return self.between.fmi(self.variance)


def rubins_rules(estimates: FloatArray, within: FloatArray, complete_df: Any) -> Pooled:
    """`estimates` has a row for each imputation, and `within` is the mean of their variances."""
    count = len(estimates)
    with np.errstate(invalid="ignore"):
        mean = np.where((estimates == estimates[0]).all(axis=0), estimates[0], estimates.mean(axis=0))
        deviations = (estimates - mean) * np.sqrt((1 + 1 / count) / (count - 1))
    between = Between(deviations, np.broadcast_to(np.asarray(complete_df, dtype=float), mean.shape))
    return Pooled(mean, within + between.variance, between)


def relative_increase(within: FloatArray, between: FloatArray, rank: int) -> float:
    """The average relative increase in variance, r, of some estimates with these covariances."""
    return float(np.trace(between @ symmetric_inverse(within, 1e-10))) / rank


def d1_df(increase: float, rank: int, count: int, complete_df: float) -> float:
    """The denominator's degrees of freedom of the pooled Wald test, D1.

    They are Reiter's (2007), and for infinite `complete_df` those of Li, Raghunathan and Rubin (1991).
    """
    if increase < 1e-20:
        return complete_df
    t = rank * (count - 1)
    if t > 4:
        large = 4 + (t - 4) * (1 + (1 - 2 / t) / increase) ** 2
    else:
        large = t * (1 + 1 / rank) * (1 + 1 / increase) ** 2 / 2
    if np.isinf(complete_df):
        return large
    if not complete_df > 0:
        return 0.0
    shrunk, a = (complete_df + 1) / (complete_df + 3) * complete_df, increase * t / max(t - 2, 1)
    c1, c2 = shrunk - 2 * (1 + a), shrunk - 4 * (1 + a)
    if t <= 4 or c2 <= 0:
        # Reiter's moments do not exist here, so the two sources are joined as Barnard and Rubin join them.
        return 1 / (1 / large + (1 + increase) / shrunk)
    terms = c1 / ((1 + a) ** 2 * c2) + 8 * c1 / ((1 + a) * c2**2) + 4 / ((1 + a) * c2)
    terms += 4 / (c2 * c1) + 16 * c1 / c2**3 + 8 / c2**2
    return float(4 + 1 / (1 / c2 + a**2 * terms / (t - 4)))


def d2(chi_squares: FloatArray, rank: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The F statistics and their denominators' degrees of freedom, from imputations × tests of chi-squares.

    Li, Meng, Raghunathan and Rubin (1991).
    """
    count = len(chi_squares)
    increase = (1 + 1 / count) * np.sqrt(chi_squares).var(axis=0, ddof=1)
    statistic = (chi_squares.mean(axis=0) / rank - (count + 1) / (count - 1) * increase) / (1 + increase)
    with np.errstate(divide="ignore", over="ignore"):
        df = rank ** (-3 / count) * (count - 1) * (1 + 1 / increase) ** 2
    return np.maximum(statistic, 0), df
