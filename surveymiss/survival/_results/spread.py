"""Some estimates with their sampling error: from a formula, from replicates, or pooled over imputations."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from surveymiss._core.types import FloatArray, IntArray, Seed
from surveymiss._inference.bands import stretch_of_covariance
from surveymiss._inference.estimate import critical_values
from surveymiss._inference.resampling import Replicates
from surveymiss._inference.rubin import Between, rubins_rules


@dataclass(frozen=True)
class Spread:
    """`covariance(rows)` is that among some of the estimates. It is formed only when asked for, and pickles."""

    estimate: FloatArray
    variance: FloatArray
    df: FloatArray
    covariance: Callable[[IntArray], FloatArray]
    remarks: tuple[str, ...] = ()
    between: Between | None = None

    @property
    def se(self) -> FloatArray:
        return np.sqrt(self.variance)

    def critical(self, level: float) -> FloatArray:
        return critical_values(level, self.df)

    def stretch(self, rows: IntArray, level: float, rng: Seed) -> float:
        """How much wider than pointwise limits those must be that hold at all of `rows` at once."""
        rows = rows[self.variance[rows] > 0]
        return stretch_of_covariance(self.covariance(rows), level, rng) if len(rows) else 1.0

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
    """One spread is left as it is."""
    if len(spreads) == 1:
        return spreads[0]
    found = rubins_rules(
        np.array([spread.estimate for spread in spreads]),
        np.mean([spread.variance for spread in spreads], axis=0),
        np.min([spread.df for spread in spreads], axis=0),
    )
    remarks = tuple(dict.fromkeys(remark for spread in spreads for remark in spread.remarks))
    covariance = partial(_pooled_covariance, spreads, found.between)
    return Spread(found.estimate, found.variance, found.df, covariance, remarks, found.between)


def _pooled_covariance(spreads: Sequence[Spread], between: Between, rows: IntArray) -> FloatArray:
    within = np.mean([spread.covariance(rows) for spread in spreads], axis=0)
    return np.asarray(within + np.nan_to_num(between.of_rows(rows).covariance))
