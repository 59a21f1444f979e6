"""The bootstrap of any statistic. A replicate is another vector of row weights."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol, runtime_checkable

import numpy as np
import scipy

from surveymiss._core.errors import DataError, quiet, warn
from surveymiss._core.frames import Table
from surveymiss._core.limits import CELLS_IN_MEMORY, check_limit
from surveymiss._core.options import check_count
from surveymiss._core.parallel import spawn_seeds
from surveymiss._core.slow import watched_map
from surveymiss._core.types import BoolArray, FloatArray, Frame, IntArray, Seed
from surveymiss._inference.bands import stretch_of_draws
from surveymiss._inference.estimate import critical_values
from surveymiss._inference.rows import WeightedRows

Statistic = Callable[[FloatArray, np.random.Generator], FloatArray]

_AMPLE_DF = 100
MOST_REPLICATES = 1_000_000


class Resampler(Protocol):
    """A source of replicate weights."""

    @property
    def df(self) -> float:
        """Degrees of freedom of the variance that the replicates estimate."""

    @property
    def damping(self) -> float:
        """Below 1 if the weights vary by only this share of what they should, so that they stay positive."""

    def draw(self, rng: np.random.Generator) -> FloatArray:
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
    damping: float = 1.0

    def draw(self, rng: np.random.Generator) -> FloatArray:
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


class DesignResampler(Resampler, Protocol):
    """A survey's replicates."""

    def df_of(self, rows: IntArray) -> float:
        """The degrees of freedom of a subpopulation, and at least 1."""

    def with_nonresponse(self, gaps: BoolArray) -> "DesignResampler":
        """For data with these gaps, whose variance no finite population correction removes."""

    @property
    def at_full_strength(self) -> "DesignResampler":
        """With no damping, and with rows that drop out, as a statistic that picks donors needs."""

    @property
    def psus(self) -> IntArray:
        """Each row's primary sampling unit, numbered from 0."""


@dataclass(frozen=True)
class Sample:
    """Rows with weights. `design` resamples them if they came from a survey; weights may then be zero.

    `origin` is that survey whole, and these rows are its members.
    """

    table: Table
    weights: FloatArray
    design: DesignResampler | None = None
    origin: WeightedRows | None = None
    # Each row's first-stage stratum, and the columns that declared the design.
    strata: IntArray | None = None
    design_columns: tuple[str, ...] = ()

    def df_of(self, rows: IntArray) -> float:
        return math.inf if self.design is None else self.design.df_of(rows)

    def with_gaps(self, gaps: BoolArray) -> "Sample":
        """The sample of a model that lacks the values marked."""
        return replace(self, design=self.design.with_nonresponse(gaps)) if self.design and gaps.any() else self


def perturbed_weights(sample: Sample, resampler: Resampler, rng: np.random.Generator) -> FloatArray:
    """One replicate at full strength, as a proper imputation needs for its donors."""
    if sample.design is not None and resampler.damping < 1:
        resampler = sample.design.at_full_strength
    return resampler.draw(rng)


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


def as_samples(data: Any) -> list[Sample]:
    """As `as_sample`, with one for each imputation if the data are imputations, or a design on them."""
    if hasattr(data, "_samples"):
        return list(data._samples())
    return [as_sample(each) for each in getattr(data, "_copies", ()) or [data]]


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

    def interval(self, estimate: FloatArray, level: float) -> tuple[FloatArray, FloatArray]:
        """Percentile limits, widened as t is beyond z when there are few degrees of freedom."""
        tail = scipy.special.ndtr(-critical_value(level, self.df))
        usable = np.isfinite(self.draws).sum(axis=0) >= 2
        limits = np.full((2, self.draws.shape[1]), np.nan)
        if usable.any() and not np.isnan(tail):
            # Position (B + 1)p has the nominal coverage; NumPy's default is too narrow for small B.
            limits[:, usable] = np.nanquantile(self.draws[:, usable], [tail, 1 - tail], axis=0, method="weibull")
        if self.df >= _AMPLE_DF and (len(self.draws) + 1) * tail >= 1:
            return limits[0], limits[1]
        # Few units, or few replicates, cannot reach far enough into the tails.
        half = critical_value(level, min(self.df, len(self.draws) - 1)) * self.se
        return np.minimum(limits[0], estimate - half), np.maximum(limits[1], estimate + half)

    def multiplier(self, level: float, *, simultaneous: bool) -> float:
        """The number of standard errors that holds one statistic, or all of them at once."""
        return critical_value(level, self.df) * (stretch_of_draws(self.draws, level) if simultaneous else 1)

    def band(self, estimate: FloatArray, level: float) -> tuple[FloatArray, FloatArray]:
        """Limits that hold for all the statistics at once: the percentile limits, stretched about the estimate."""
        stretch = self.multiplier(level, simultaneous=True) / critical_value(level, self.df)
        (lower, upper), half = self.interval(estimate, level), critical_value(level, self.df) * self.se
        below, above = np.maximum(estimate - lower, half), np.maximum(upper - estimate, half)
        return estimate - stretch * below, estimate + stretch * above


def critical_value(level: float, df: float) -> float:
    return float(critical_values(level, np.array([df], dtype=float))[0])


def check_replicates(name: str, value: int, minimum: int) -> int:
    count = check_count(name, value, minimum)
    check_limit("Replicates", count, MOST_REPLICATES, "A few thousand are enough for any interval.")
    return count


def resample(
    statistic: Statistic,
    estimate: FloatArray,
    resampler: Resampler,
    replicates: int,
    *,
    rng: Seed,
    n_jobs: int | None = None,
    progress: bool | None = None,
    quicker: str = "Ask for fewer replicates, or set n_jobs=.",
) -> Replicates:
    """Evaluate `statistic(weights, generator)` on each replicate; `estimate` is its full-sample value.

    A replicate fails by raising DataError, or for some rows by returning NaN. Failures are counted and
    reported. `quicker` is the advice to give if the work will take long.
    """
    count = check_replicates("The number of replicates", replicates, 2)
    check_limit("Replicates × estimates", count * np.size(estimate), CELLS_IN_MEMORY, "Ask for fewer of either.")
    once = partial(_replicate, statistic, resampler)
    seeds = spawn_seeds(rng, count)
    outcomes = watched_map(once, seeds, n_jobs=n_jobs, progress=progress, description="Resampling", quicker=quicker)
    reasons = [outcome for outcome in outcomes if isinstance(outcome, str)]
    if count - len(reasons) < 2:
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
    if resampler.damping < 1:
        draws = estimate + (draws - estimate) / resampler.damping
    return Replicates(draws, resampler.df, tuple(remarks))


def _replicate(statistic: Statistic, resampler: Resampler, seed: np.random.SeedSequence) -> FloatArray | str:
    generator = np.random.default_rng(seed)
    weights = resampler.draw(generator)
    try:
        with quiet():
            return np.asarray(statistic(weights, generator), dtype=float).ravel()
    except DataError as error:
        return str(error)
