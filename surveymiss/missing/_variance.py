"""The three variances: the bootstrap, the jackknife and Rubin's rules."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Literal

import numpy as np

from surveymiss._core.errors import DataError, quiet, warn
from surveymiss._core.parallel import spawn_seeds
from surveymiss._core.slow import watched_map
from surveymiss._core.types import FloatArray, IntArray, Seed
from surveymiss._inference.bands import stretch_of_covariance
from surveymiss._inference.estimate import critical_values
from surveymiss._inference.resampling import Replicates, Resampler, Statistic, critical_value, resample
from surveymiss._inference.rubin import Between, rubins_rules

Variance = Literal["bootstrap", "jackknife", "rubin"]

# No covariance is kept for more rows than this; under Rubin's rules each imputation has one of its own.
_MOST_COVARIED, _MOST_COVARIED_BY_RUBIN = 2000, 300
_FEWEST_WITHIN = 5
_QUICKER = "variance='rubin' is the quicker route: it needs 20 to 100 imputations, where this refits every replicate."


@dataclass(frozen=True)
class Run:
    """The options that all the estimators share."""

    method: Any
    variance: Variance
    draws: int | None
    bootstrap: int
    level: float
    rng: Seed
    n_jobs: int | None
    progress: bool | None
    simultaneous: bool = False

    @property
    def has_interval(self) -> bool:
        return self.variance != "bootstrap" or self.bootstrap > 0

    def map(self, function: Callable[[Any], Any], items: Sequence[Any], description: str, quicker: str) -> list[Any]:
        return watched_map(
            function, items, n_jobs=self.n_jobs, progress=self.progress, description=description, quicker=quicker
        )


@dataclass(frozen=True)
class Uncertainty:
    """An estimate with its uncertainty. `limits` are percentile limits, if there are any."""

    estimate: FloatArray
    name: str = ""
    se: FloatArray | None = None
    df: FloatArray | None = None
    covariance: FloatArray | None = None
    limits: FloatArray | None = None
    extra: dict[str, FloatArray] = field(default_factory=dict)
    remarks: tuple[str, ...] = ()
    between: Between | None = None

    def t_limits(self, run: Run) -> FloatArray:
        assert self.se is not None and self.df is not None
        half = critical_values(run.level, self.df) * self.se
        if run.simultaneous:
            half = half * self._band_stretch(run.level, len(half))
        return np.array([self.estimate - half, self.estimate + half])

    def _band_stretch(self, level: float, rows: int) -> float:
        """From normal draws with the estimates' covariance, or by Šidák's bound if that is not known."""
        if self.covariance is not None:
            # A fixed seed keeps the jackknife free of random numbers.
            return stretch_of_covariance(np.nan_to_num(self.covariance), level, 0)
        pointwise, sidak = (critical_value(each, math.inf) for each in (level, level ** (1 / rows)))
        return sidak / pointwise


def by_bootstrap(
    statistic: Statistic, estimate: FloatArray, df: FloatArray, resampler: Resampler, run: Run
) -> Uncertainty:
    found = resample(
        statistic,
        estimate,
        resampler,
        run.bootstrap,
        rng=run.rng,
        n_jobs=run.n_jobs,
        progress=run.progress,
        quicker=_QUICKER,
    )
    covariance = found.covariance if len(estimate) <= _MOST_COVARIED else None
    limits = _percentile_limits(found, estimate, df, run)
    return Uncertainty(estimate, "bootstrap variance", found.se, df, covariance, limits, remarks=found.remarks)


def _percentile_limits(found: Replicates, estimate: FloatArray, df: FloatArray, run: Run) -> FloatArray:
    if run.simultaneous:
        return np.array(replace(found, df=df.min()).band(estimate, run.level))
    limits = np.empty((2, len(estimate)))
    for each in np.unique(df):
        own = df == each
        limits[:, own] = replace(found, draws=found.draws[:, own], df=each).interval(estimate[own], run.level)
    return limits


@dataclass(frozen=True)
class HalfSamples:
    """Leaves out a random half of each block of rows: Shao and Wu, A General Theory for Jackknife Variance Estimation.

    Leaving out one row at a time fails for a quantile, and magnifies Monte Carlo noise by the number of rows.
    """

    size: int
    blocks: tuple[IntArray, ...]
    df: float = math.inf
    damping: float = 1.0

    def draw(self, rng: np.random.Generator) -> FloatArray:
        weights = np.zeros(self.size)
        for rows in self.blocks:
            kept = max(len(rows) // 2, 1)
            weights[rng.permutation(rows)[:kept]] = len(rows) / kept
        return weights


def by_jackknife(
    statistics: Callable[[FloatArray], Iterable[FloatArray]],
    estimate: FloatArray,
    df: FloatArray,
    rows: IntArray,
    batch: int,
    run: Run,
) -> Uncertainty:
    """Leave out each of the `rows` in turn. `statistics` takes the weights of `batch` replicates at once."""
    batches = np.array_split(rows, math.ceil(len(rows) / batch))
    once = partial(_without_each, statistics, len(rows), len(estimate))
    found = np.vstack(run.map(once, batches, "Jackknife", "variance='bootstrap' or 'rubin' needs fewer refits."))
    deviations = (found - found.mean(axis=0)) * math.sqrt(1 - 1 / len(rows))
    se, remarks = np.sqrt((deviations**2).sum(axis=0)), []
    if (np.isnan(se) & ~np.isnan(estimate)).any():
        remarks.append("Some estimates rest on one row, and have no jackknife variance. Merge rare levels.")
        warn(remarks[0])
    covariance = deviations.T @ deviations if len(estimate) <= _MOST_COVARIED else None
    return Uncertainty(estimate, "jackknife variance", se, df, covariance, remarks=tuple(remarks))


def _without_each(
    statistics: Callable[[FloatArray], Iterable[FloatArray]], size: int, width: int, rows: IntArray
) -> FloatArray:
    weights = np.ones((len(rows), size))
    weights[np.arange(len(rows)), rows] = 0
    try:
        with quiet():
            return np.array(list(statistics(weights)))
    except DataError:
        return np.full((len(rows), width), np.nan)


@dataclass(frozen=True)
class CompletedAnalysis:
    """One completed data set's estimates and their variances."""

    estimate: FloatArray
    variances: FloatArray
    covariance: FloatArray | None

    @classmethod
    def of(cls, estimates: Sequence[FloatArray], covariances: Sequence[FloatArray]) -> "CompletedAnalysis":
        """From each scenario's results."""
        is_kept = len(estimates) == 1 and len(estimates[0]) <= _MOST_COVARIED_BY_RUBIN
        variances = np.concatenate([each.diagonal() for each in covariances])
        return cls(np.concatenate(estimates), variances, covariances[0] if is_kept else None)

    @classmethod
    def resampled(
        cls,
        statistic: Callable[[FloatArray], FloatArray],
        weights: FloatArray,
        resampler: Resampler,
        replicates: int,
        rng: np.random.Generator,
    ) -> "CompletedAnalysis":
        """A few replicates are enough, since Rubin's rules average the variances of all the imputations."""
        estimate, found = statistic(weights), []
        for _ in range(max(replicates, _FEWEST_WITHIN)):
            try:
                with quiet():
                    found.append(statistic(resampler.draw(rng)))
            except DataError:
                found.append(np.full(len(estimate), np.nan))
        spread = Replicates(np.array(found) / resampler.damping, math.inf, ())
        return cls(estimate, spread.se**2, spread.covariance if len(estimate) <= _MOST_COVARIED_BY_RUBIN else None)


def by_rubin(
    analyse: Callable[[np.random.SeedSequence], CompletedAnalysis],
    imputations: int,
    df: Callable[[int], FloatArray],
    run: Run,
) -> Uncertainty:
    """`df` gives the degrees of freedom of complete data, for a result of so many rows."""
    seeds = spawn_seeds(run.rng, imputations)
    analyses: list[CompletedAnalysis] = run.map(
        analyse, seeds, "Imputing", "Ask for fewer imputations with draws=, or set n_jobs=."
    )
    estimates = np.array([each.estimate for each in analyses])
    within = np.mean([each.variances for each in analyses], axis=0)
    pooled = rubins_rules(estimates, within, df(len(within)))
    covariances = [each.covariance for each in analyses if each.covariance is not None]
    return Uncertainty(
        pooled.estimate,
        f"Rubin's variance from {imputations:,} imputations",
        np.sqrt(pooled.variance),
        pooled.df,
        np.mean(covariances, axis=0) + pooled.between.covariance if covariances else None,
        extra={"mc_se": estimates.std(axis=0, ddof=1) / math.sqrt(imputations), "fmi": pooled.fmi},
        between=pooled.between,
    )
