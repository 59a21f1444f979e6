"""Some estimates with their sampling error: from a formula, from replicates, or pooled over imputations."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from surveymiss._core.options import as_generator
from surveymiss._core.types import FloatArray, IntArray, Seed
from surveymiss._inference.estimate import critical_values
from surveymiss._inference.resampling import Replicates, critical_value

_GAUSSIAN_DRAWS = 10_000


@dataclass(frozen=True)
class Spread:
    """`covariance(rows)` is that among some of the estimates. It is formed only when asked for, and pickles."""

    estimate: FloatArray
    variance: FloatArray
    df: FloatArray
    covariance: Callable[[IntArray], FloatArray]
    remarks: tuple[str, ...] = ()

    @property
    def se(self) -> FloatArray:
        return np.sqrt(self.variance)

    def critical(self, level: float) -> FloatArray:
        return critical_values(level, self.df)

    def stretch(self, rows: IntArray, level: float, rng: Seed) -> float:
        """How much wider than pointwise limits those must be that hold at all of `rows` at once."""
        rows = rows[self.variance[rows] > 0]
        if len(rows) < 2:
            return 1.0
        values, vectors = np.linalg.eigh(self.covariance(rows) / np.outer(self.se[rows], self.se[rows]))
        root = (vectors * np.sqrt(np.maximum(values, 0)))[:, values > 1e-9 * values[-1]]
        # An eigenvector's sign is arbitrary, and must not change a seeded result.
        root = root * np.sign(np.cos(np.arange(len(rows))) @ root)
        normals = as_generator(rng).standard_normal((root.shape[1], _GAUSSIAN_DRAWS))
        widest = np.abs(root[:, ::-1] @ normals).max(axis=0)
        return max(1.0, float(np.quantile(widest, level)) / critical_value(level, np.inf))

    def with_biases(self, biases: Sequence[FloatArray]) -> "Spread":
        """The mean squared error, given a bias for each run of the estimates. Those of different runs are unrelated."""
        bias, runs = np.concatenate(biases), np.repeat(np.arange(len(biases)), [len(each) for each in biases])
        covariance = partial(_biased_covariance, self.covariance, bias, runs)
        return replace(self, variance=self.variance + bias**2, covariance=covariance)

    @classmethod
    def of_replicates(cls, estimate: FloatArray, found: Replicates, df: FloatArray) -> "Spread":
        return cls(estimate, found.se**2, df, partial(_among_draws, found.draws), found.remarks)


def _biased_covariance(
    covariance: Callable[[IntArray], FloatArray], bias: FloatArray, runs: IntArray, rows: IntArray
) -> FloatArray:
    return np.asarray(covariance(rows) + np.outer(bias[rows], bias[rows]) * (runs[rows, None] == runs[rows]))


def _among_draws(draws: FloatArray, rows: IntArray) -> FloatArray:
    """A replicate that failed for a row adds nothing to that row's covariances."""
    chosen = draws[:, rows]
    worked = np.isfinite(chosen)
    counts = np.maximum(worked.sum(axis=0), 2)
    centred = np.where(worked, chosen - np.where(worked, chosen, 0).sum(axis=0) / counts, 0) / np.sqrt(counts - 1)
    return np.asarray(centred.T @ centred)


def pooled(spreads: Sequence[Spread]) -> Spread:
    """Rubin's rules, with the degrees of freedom of Barnard and Rubin. One spread is left as it is."""
    count = len(spreads)
    if count == 1:
        return spreads[0]
    estimates = np.array([spread.estimate for spread in spreads])
    mean = np.where(np.ptp(estimates, axis=0) == 0, estimates[0], estimates.mean(axis=0))
    deviations = (estimates - mean) * np.sqrt((1 + 1 / count) / (count - 1))
    between = (deviations**2).sum(axis=0)
    total = np.mean([spread.variance for spread in spreads], axis=0) + between
    share = np.minimum(np.divide(between, total, out=np.zeros_like(total), where=total > 0), 1 - 1e-9)
    complete = np.min([spread.df for spread in spreads], axis=0)
    with np.errstate(divide="ignore"):
        df = 1 / (share**2 / (count - 1) + 1 / ((1 - 2 / (complete + 3)) * complete * (1 - share)))
    remarks = tuple(dict.fromkeys(remark for spread in spreads for remark in spread.remarks))
    return Spread(mean, total, df, partial(_pooled_covariance, spreads, deviations), remarks)


def _pooled_covariance(spreads: Sequence[Spread], deviations: FloatArray, rows: IntArray) -> FloatArray:
    within = np.mean([spread.covariance(rows) for spread in spreads], axis=0)
    chosen = np.nan_to_num(deviations[:, rows])
    return np.asarray(within + chosen.T @ chosen)
