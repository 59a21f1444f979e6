"""Random replicate weights for a design."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from surveymiss._core.clusters import variance_components
from surveymiss._core.groups import dense_codes
from surveymiss._core.types import BoolArray, FloatArray, IntArray
from surveymiss.survey._designs.adjustments import Adjustment
from surveymiss.survey._designs.full_strength import HalfSampleFactors, JackknifeFactors
from surveymiss.survey._designs.stages import LonelyRule, Stage, representative_rows

# Signed factors have an SD of about 1. At this share of it, fewer than one in a hundred is negative. It is 1/τ in the
# generalized bootstrap's rescaling (Beaumont and Patak 2012), with τ = 2.5.
DAMPING = 0.4
# A relative loss of weight that calibration does not cause, and the share of its weight below which a row is faint.
_CLEAR_LOSS, _FAINT = 0.25, 0.3


class Factors(Protocol):
    """Random multipliers of the weights, one for each unit, with mean 1 and the design's covariance."""

    @property
    def unit_of_row(self) -> IntArray: ...

    def draw(self, rng: np.random.Generator) -> FloatArray: ...


class _StageDraws:
    """Rao and Wu (1988), Resampling Inference with Complex Survey Data: n − 1 draws from each stratum's n units."""

    def __init__(
        self, stage: Stage, rule: LonelyRule, earlier_second_moment: FloatArray, order: IntArray | None
    ) -> None:
        size, lonely = stage.sample_size, stage.lonely
        variance = np.where(size > 1, stage.correction, 0.0)
        if rule == "average":
            strata = len(stage.units_in_stratum)
            variance = variance * strata / max(strata - lonely.sum(), 1)
        order = np.arange(len(size)) if order is None else order
        self.adjusted = order[lonely[order]] if rule == "adjust" else np.empty(0, dtype=np.intp)
        variance[self.adjusted] = stage.correction[self.adjusted]
        # The earlier stages' factors multiply these, so these are damped to leave the product right.
        self.spread = np.sqrt(variance / earlier_second_moment)
        self.stage, self.gain = stage, size / np.maximum(size - 1, 1)
        self.units_by_stratum = order[np.argsort(stage.stratum_of_unit[order], kind="stable")]
        sizes = stage.units_in_stratum
        self.starts, self.sizes = np.repeat(np.cumsum(sizes) - sizes, sizes - 1), np.repeat(sizes, sizes - 1)

    def draw(self, rng: np.random.Generator) -> FloatArray:
        chosen = self.units_by_stratum[self.starts + (rng.random(len(self.sizes)) * self.sizes).astype(np.intp)]
        change = self.spread * (self.gain * np.bincount(chosen, minlength=len(self.gain)) - 1)
        # This centres unequal probabilities' spreads, and leaves a stratum of one unit unchanged.
        change -= self.stage.stratum_means(change)
        if self.adjusted.size:
            change[self.adjusted] = self.spread[self.adjusted] * rng.choice([-1.0, 1.0], self.adjusted.size)
            change -= change.mean()
        # A unit that was not drawn has no weight, and not a trace of either sign.
        return np.where(np.abs(1 + change) < 1e-12, 0.0, 1 + change)


class RaoWuFactors:
    """The product of each stage's factors. For a total, its variance is the multistage formula's.

    Clusters are drawn in the order of their labels. Rows have none, so they are drawn in the `order` given.
    """

    def __init__(self, stages: Sequence[Stage], rule: LonelyRule, order: IntArray | None) -> None:
        self.unit_of_row, self.first_stage = stages[-1].unit_of_row, stages[0]
        last_units = representative_rows(self.unit_of_row)
        second_moment = np.ones(len(self.unit_of_row))
        self._stages = []
        for stage in stages:
            draws = _StageDraws(stage, rule, second_moment[representative_rows(stage.unit_of_row)], order)
            second_moment = second_moment * (1 + draws.spread**2)[stage.unit_of_row]
            self._stages.append((draws, stage.unit_of_row[last_units]))

    def draw(self, rng: np.random.Generator) -> FloatArray:
        factors = np.ones(len(self._stages[0][1]))
        for draws, ancestors in self._stages:
            factors *= draws.draw(rng)[ancestors]
        return factors


@dataclass(frozen=True)
class SignedFactors:
    """1 + L·ε for random signs ε, where LL' is the covariance wanted.

    Beaumont and Patak (2012), On the Generalized Bootstrap for Sample Surveys with Special Attention to Poisson
    Sampling.
    """

    unit_of_row: IntArray
    loadings: FloatArray

    @classmethod
    def of_quadratic_form(cls, form: FloatArray, order: IntArray) -> "SignedFactors":
        values, vectors = np.linalg.eigh(form[np.ix_(order, order)])
        # Dropping negative eigenvalues can only raise a variance.
        return cls(np.argsort(order), vectors * np.sqrt(np.maximum(values, 0)))

    def draw(self, rng: np.random.Generator) -> FloatArray:
        return np.asarray(1 + self.loadings @ rng.choice([-1.0, 1.0], self.loadings.shape[1]))


@dataclass(frozen=True)
class ChosenFactors:
    """One column of `factors`, at random."""

    unit_of_row: IntArray
    factors: FloatArray

    def draw(self, rng: np.random.Generator) -> FloatArray:
        return self.factors[:, rng.integers(self.factors.shape[1])]


@dataclass(frozen=True)
class DesignBootstrap:
    """Random factors times the sampling weights, then subset and calibrated as the design was.

    `replicates` are the relative changes and the scales of replicate weights, if the factors come from those.
    """

    factors: Factors
    weights: FloatArray
    adjustments: tuple[Adjustment, ...]
    df: float
    damping: float = 1.0
    replicates: tuple[FloatArray, FloatArray] | None = None

    def at_full_strength(self) -> "DesignBootstrap":
        if not isinstance(self.factors, SignedFactors):
            return self
        jackknife = JackknifeFactors.of(*self.replicates) if self.replicates else None
        factors = jackknife or HalfSampleFactors.of(self.factors.unit_of_row, self.factors.loadings / self.damping)
        return replace(self, factors=factors, damping=1.0)

    def first_stage(self) -> tuple[IntArray, FloatArray]:
        """Each row's PSU, and the share of the variance between PSUs that a correction has removed."""
        if isinstance(self.factors, RaoWuFactors):
            stage = self.factors.first_stage
            return stage.unit_of_row, (stage.fraction * (stage.sample_size > 1))[stage.unit_of_row]
        if self.replicates is None:
            return np.arange(len(self.weights)), np.zeros(len(self.weights))
        relative, scales = self.replicates
        # A PSU's rows lose weight in the same replicates, however they were then calibrated.
        losses = np.packbits(relative < -_CLEAR_LOSS, axis=1)
        psus = np.unique(losses, axis=0, return_inverse=True)[1].ravel()
        is_placed = losses.any(axis=1)
        removed = np.clip(1 - relative**2 @ scales, 0, 1) * is_placed
        return np.where(is_placed, psus, len(psus) + np.arange(len(psus))), removed

    def draw(self, rng: np.random.Generator) -> FloatArray:
        weights = self.weights * self.factors.draw(rng)[self.factors.unit_of_row]
        for adjustment in self.adjustments:
            if adjustment.added_errors:
                signs = np.asarray(rng.choice([-1.0, 1.0], adjustment.added_errors), dtype=float)
                weights = adjustment.disturbed(weights, self.damping * signs)
            else:
                weights = adjustment.reweight(weights)
        return weights


@dataclass(frozen=True)
class RestrictedResampler:
    """A design's replicates on some rows, for the other domains, which cannot use a negative weight.

    `fractions` are the rows' sampling fractions, as far as the design's variance is corrected for them.
    """

    source: DesignBootstrap
    rows: IntArray
    fractions: FloatArray
    degrees_of_freedom: Callable[[IntArray], int]
    # Each row's place in an order that does not depend on how the rows came.
    ranks: IntArray
    has_gaps: bool = False
    # The variance that each row's PSU gets back, when whole PSUs respond or refuse together.
    psu_variances: FloatArray | None = None
    # The share of the variance of responding that lies within PSUs.
    within_share: float = 1.0
    drops_rows: bool = False

    @property
    def df(self) -> float:
        return max(self.source.df, 1)

    @property
    def damping(self) -> float:
        return self.source.damping

    def df_of(self, rows: IntArray) -> float:
        if len(rows) == len(self.rows):
            return self.df
        return max(self.degrees_of_freedom(np.sort(self.rows[rows])), 1) if len(rows) else math.inf

    @cached_property
    def _first_stage(self) -> tuple[IntArray, FloatArray]:
        psus, removed = self.source.first_stage()
        return dense_codes(psus[self.rows])[0], removed[self.rows]

    @property
    def psus(self) -> IntArray:
        return self._first_stage[0]

    def with_nonresponse(self, gaps: BoolArray) -> "RestrictedResampler":
        between, within = 0.0, 1.0
        if self.fractions.any() and gaps.any():
            columns = (column for column in gaps.reshape(len(gaps), -1).T if column.any())
            between, within = np.max([_response_shares(column, self.psus) for column in columns], axis=0).tolist()
        psu_variances = between * self._first_stage[1] if between else None
        return replace(self, has_gaps=True, psu_variances=psu_variances, within_share=within)

    @cached_property
    def at_full_strength(self) -> "RestrictedResampler":
        return replace(self, source=self.source.at_full_strength(), drops_rows=True)

    def draw(self, rng: np.random.Generator) -> FloatArray:
        weights = np.maximum(self.source.draw(rng)[self.rows], 0)
        if self.has_gaps and self.fractions.any():
            # Even a census has the variance of who responds. Independent factors put back, for each row, what the
            # correction took away.
            variances = np.maximum(self.within_share * self.fractions * self.damping**2, 1e-30)
            variances[self.ranks] = variances.copy()
            weights = weights * rng.gamma(1 / variances, variances)[self.ranks]
        if self.psu_variances is not None:
            variances = np.bincount(self.psus, self.psu_variances) / np.bincount(self.psus)
            variances = np.maximum(variances * self.damping**2, 1e-30)
            weights = weights * rng.gamma(1 / variances, variances)[self.psus]
        if self.drops_rows and self.fractions.any():
            # A correction leaves some weight on the rows that were not drawn. This drops most, and keeps their mean.
            floor = _FAINT * self.source.weights[self.rows]
            weights = np.where(weights < floor, floor * (rng.random(len(floor))[self.ranks] * floor < weights), weights)
        return weights


def _response_shares(gaps: BoolArray, psus: IntArray) -> tuple[float, float]:
    """How much of the variance between PSUs is owed to their response rates, and the `within_share`.

    With response rate p, and variance v between the PSUs' own rates, the first is v / (p² + v): Shao and Steel,
    Variance Estimation for Survey Data with Composite Imputation and Nonnegligible Sampling Fractions.
    """
    between, within = variance_components(gaps.astype(float), psus)
    if not between:
        return 0.0, 1.0
    return between / (float(1 - gaps.mean()) ** 2 + between), within / (between + within)


def linearized_bootstrap(
    factors: Factors, sampling_weights: FloatArray, adjustments: tuple[Adjustment, ...], df: float
) -> DesignBootstrap:
    """For a design with stages or joint probabilities."""
    if isinstance(factors, SignedFactors):
        damped = replace(factors, loadings=DAMPING * factors.loadings)
        return DesignBootstrap(damped, sampling_weights, adjustments, df, DAMPING)
    return DesignBootstrap(factors, sampling_weights, adjustments, df)


def replicate_bootstrap(
    weights: FloatArray, replicates: FloatArray, scales: FloatArray, from_mean: bool, df: float
) -> DesignBootstrap:
    """For a design with the rows × replicates weights `replicates`, measured from their mean or the estimate."""
    full = weights[:, None]
    relative = (replicates - full) / np.where(full != 0, full, np.inf)
    rows, stretched = np.arange(len(weights)), 1 + relative * np.sqrt(len(scales) * scales)
    # Half-samples and bootstrap replicates each vary as much as a new sample would. A jackknife's do not.
    if stretched.min() > -0.05:
        return DesignBootstrap(ChosenFactors(rows, stretched), weights, (), df, 1.0, (relative, scales))
    centred = relative - relative.mean(axis=1, keepdims=True) if from_mean else relative
    factors = SignedFactors(rows, DAMPING * centred * np.sqrt(scales))
    return DesignBootstrap(factors, weights, (), df, DAMPING, (relative, scales))
