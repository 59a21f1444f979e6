"""The one resampling engine. A replicate is another vector of row weights."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Protocol, runtime_checkable

import numpy as np
import scipy

from surveymiss._core.errors import DataError, quiet, warn
from surveymiss._core.frames import Table
from surveymiss._core.options import check_count
from surveymiss._core.parallel import parallel_map, spawn_seeds
from surveymiss._core.types import FloatArray, Frame, IntArray, Seed

Statistic = Callable[[FloatArray, np.random.Generator], FloatArray]


class Resampler(Protocol):
    """A source of replicate weights."""

    @property
    def df(self) -> float:
        """Degrees of freedom of the variance that the replicates estimate."""

    @property
    def scales(self) -> FloatArray | None:
        """For a fixed set of replicates, each one's factor in the variance. None if they are drawn."""

    def draw(self, index: int, rng: np.random.Generator) -> FloatArray:
        """The row weights of one replicate."""


@dataclass(frozen=True)
class RowResampler:
    """The ordinary bootstrap of independent rows, within each block of rows.

    With `positive`, weights are Dirichlet (Rubin, The Bayesian Bootstrap), so that no row ever drops out.
    """

    size: int
    blocks: tuple[IntArray, ...] = ()
    positive: bool = False
    df: float = math.inf
    scales: None = None

    def draw(self, index: int, rng: np.random.Generator) -> FloatArray:
        if not self.blocks:
            return self._counts(self.size, rng)
        weights = np.zeros(self.size)
        for rows in self.blocks:
            weights[rows] = self._counts(len(rows), rng)
        return weights

    def _counts(self, size: int, rng: np.random.Generator) -> FloatArray:
        if self.positive:
            gaps = rng.standard_exponential(size)
            return gaps / float(gaps.mean())
        return np.bincount(rng.integers(size, size=size), minlength=size).astype(float)


@dataclass(frozen=True)
class Sample:
    """Rows with weights. `design` resamples them if they came from a survey; weights may then be zero."""

    table: Table
    weights: FloatArray
    design: Resampler | None = None


def perturbed_weights(sample: Sample, resampler: Resampler, rng: np.random.Generator) -> FloatArray:
    """One random replicate, as a proper imputation needs for its donors."""
    scales = resampler.scales
    if scales is None:
        weights = resampler.draw(0, rng)
    else:
        # Random signs turn a fixed set of replicates into one draw with the set's variance.
        steps = np.sqrt(scales) * rng.choice([-1.0, 1.0], len(scales))
        weights = sample.weights + sum(step * (resampler.draw(i, rng) - sample.weights) for i, step in enumerate(steps))
    return np.maximum(weights, 0)


@runtime_checkable
class SampleSource(Protocol):
    """What lets a survey design stand in for a frame."""

    def _as_sample(self) -> Sample: ...


def as_sample(data: Frame | SampleSource) -> Sample:
    """Accept a frame or a survey design. A design's subset gives the rows of the subset."""
    if isinstance(data, SampleSource):
        sample = data._as_sample()
    else:
        table = Table(data)
        sample = Sample(table, np.ones(len(table)))
    sample.table.require_rows()
    return sample


@dataclass(frozen=True)
class Replicates:
    """A statistic's bootstrap distribution: one row of `draws` for each replicate that worked."""

    draws: FloatArray
    df: float
    remarks: tuple[str, ...]

    @property
    def se(self) -> FloatArray:
        """NaN for a statistic that fewer than two replicates could compute."""
        usable = np.isfinite(self.draws).sum(axis=0) >= 2
        se = np.full(self.draws.shape[1], np.nan)
        se[usable] = np.nanstd(self.draws[:, usable], axis=0, ddof=1)
        return se

    @property
    def covariance(self) -> FloatArray:
        centred = self.draws - self.draws.mean(axis=0)
        return np.asarray(centred.T @ centred / (len(centred) - 1))

    def interval(self, level: float) -> tuple[FloatArray, FloatArray]:
        """Percentile limits, widened as t is beyond z when a design has few degrees of freedom."""
        tail = scipy.special.ndtr(-critical_value(level, self.df))
        usable = np.isfinite(self.draws).sum(axis=0) >= 2
        limits = np.full((2, self.draws.shape[1]), np.nan)
        if usable.any() and not np.isnan(tail):
            # Position (B + 1)p has the nominal coverage; NumPy's default is too narrow for small B.
            limits[:, usable] = np.nanquantile(self.draws[:, usable], [tail, 1 - tail], axis=0, method="weibull")
        return limits[0], limits[1]

    def multiplier(self, level: float, *, simultaneous: bool) -> float:
        """The number of standard errors that holds one statistic, or all of them at once."""
        se, critical = self.se, critical_value(level, self.df)
        if not (simultaneous and (se > 0).any()):
            return critical
        draws = self.draws[:, se > 0]
        widest = np.nanmax(np.abs(draws - np.nanmean(draws, axis=0)) / se[se > 0], axis=1, initial=0)
        return critical * max(
            1.0, float(np.quantile(widest, level, method="weibull")) / critical_value(level, math.inf)
        )

    def band(self, estimate: FloatArray, level: float) -> tuple[FloatArray, FloatArray]:
        """Limits that hold for all the statistics at once: the percentile limits, stretched about the estimate."""
        stretch = self.multiplier(level, simultaneous=True) / critical_value(level, self.df)
        (lower, upper), half = self.interval(level), critical_value(level, self.df) * self.se
        return estimate - stretch * np.maximum(estimate - lower, half), estimate + stretch * np.maximum(
            upper - estimate, half
        )


def critical_value(level: float, df: float) -> float:
    """The two-sided t quantile; normal for infinite `df`, and NaN if there are no degrees of freedom."""
    if math.isinf(df):
        return float(scipy.special.ndtri(0.5 + level / 2))
    return float(scipy.special.stdtrit(df, 0.5 + level / 2)) if df > 0 else math.nan


def resample(
    statistic: Statistic,
    estimate: FloatArray,
    resampler: Resampler,
    replicates: int,
    *,
    rng: Seed,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Replicates:
    """Evaluate `statistic(weights, generator)` on each replicate; `estimate` is its full-sample value.

    A replicate fails by raising DataError, or for some rows by returning NaN. Failures are counted and
    reported. A fixed set of replicates, such as a jackknife, is no bootstrap distribution: `replicates`
    normal draws with its covariance stand in for one, so that callers need not tell the two apart.
    """
    check_count("The number of replicates", replicates, 2)
    scales = resampler.scales
    count = replicates if scales is None else len(scales)
    *seeds, last_seed = spawn_seeds(rng, count + 1)
    outcomes = parallel_map(
        partial(_replicate, statistic, resampler),
        list(enumerate(seeds)),
        n_jobs=n_jobs,
        progress=progress,
        description="Resampling",
    )
    reasons = [outcome for outcome in outcomes if isinstance(outcome, str)]
    if count - len(reasons) < 2 or (reasons and scales is not None):
        raise DataError(f"{len(reasons)} of {count} replicates failed, so there is no variance. {reasons[0]}")
    draws = np.array([outcome for outcome in outcomes if not isinstance(outcome, str)])
    failed = len(reasons) + int((np.isnan(draws) & ~np.isnan(estimate)).any(axis=1).sum())
    remarks = []
    if failed:
        remarks.append(
            f"{failed} of {count} replicates failed for some or all rows. The intervals rest on the others "
            f"and may be too narrow. {reasons[0] if reasons else 'A group or pattern has too few rows.'}"
        )
        warn(remarks[0])
    if scales is not None:
        draws = estimate + _normal_draws(np.sqrt(scales)[:, None] * (draws - estimate), replicates, last_seed)
    return Replicates(draws, resampler.df, tuple(remarks))


def _replicate(
    statistic: Statistic, resampler: Resampler, task: tuple[int, np.random.SeedSequence]
) -> FloatArray | str:
    index, seed = task
    generator = np.random.default_rng(seed)
    weights = resampler.draw(index, generator)
    try:
        with quiet():
            return np.asarray(statistic(weights, generator), dtype=float).ravel()
    except DataError as error:
        return str(error)


def _normal_draws(deviations: FloatArray, count: int, seed: np.random.SeedSequence) -> FloatArray:
    """Draws with covariance D'D for the deviations D, rescaled to have exactly its variances."""
    draws = np.random.default_rng(seed).standard_normal((count, len(deviations))) @ deviations
    draws -= draws.mean(axis=0)
    spread = draws.std(axis=0, ddof=1)
    return np.asarray(draws * np.linalg.norm(deviations, axis=0) / np.where(spread > 0, spread, 1))
