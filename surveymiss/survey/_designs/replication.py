"""Variances from replicates: scale × Σ (replicate − centre)²."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Literal

import numpy as np

from surveymiss._core import limits
from surveymiss._core.errors import warn
from surveymiss._core.types import BoolArray, FloatArray, IntArray
from surveymiss._inference.protocol import Domains, SamplingError, Statistic
from surveymiss.survey._designs.adjustments import Applied, Rescaling
from surveymiss.survey._designs.bootstrap import DesignBootstrap, replicate_bootstrap
from surveymiss.survey._designs.ranks import DomainFactors
from surveymiss.survey._designs.replicate_weights import Disturbances, ReplicateWeights

ReplicateCentre = Literal["mean", "estimate"]

_QUICK_RANK = 10**6


@dataclass(frozen=True)
class Replication:
    """`scales` has each replicate's factor in a variance. `stated_df` overrides the rank, in every domain.

    Calibration raises the replicates' rank but adds no PSU. So `uncalibrated` has them with each row's full-sample
    factor in its place, and it is they that give degrees of freedom, up to the `most_df` of a reference survey.
    """

    weights: ReplicateWeights
    scales: FloatArray
    kind: str
    center: ReplicateCentre
    fractions: FloatArray
    stated_df: float | None = None
    uncalibrated: ReplicateWeights | None = None
    most_df: float = math.inf
    steps: tuple[Applied, ...] = ()
    # A warning for each estimate, until the weights are adjusted.
    caution: str = ""

    @property
    def structure(self) -> ReplicateWeights:
        return self.uncalibrated or self.weights

    @property
    def name(self) -> str:
        return f"{len(self.scales):,} {self.kind} replicates"

    @property
    def rough_degrees_of_freedom(self) -> int | None:
        factors = self.structure.factors
        is_quick = self.stated_df is not None or (factors.units * factors.count <= _QUICK_RANK and not factors.is_lazy)
        return None if is_quick else int(min(factors.count - 1, self.most_df))

    def adjusted(self, step: Applied) -> "Replication":
        adjustment, changed = step.adjustment, replace(self, steps=(*self.steps, step))
        if isinstance(adjustment, Rescaling):
            uncalibrated = self.uncalibrated and self.uncalibrated.rescaled(adjustment)
            return replace(changed, weights=self.weights.rescaled(adjustment), uncalibrated=uncalibrated)
        rates = adjustment.response_rates
        # Replicates without a finite population correction have all the variance of responding already.
        errors = adjustment.added_errors if rates is None or self.fractions.any() else 0
        added = Disturbances.of(errors, self.scales, self.kind == "bootstrap", len(self.steps))
        return replace(
            changed,
            weights=self.weights.adjusted(step, added),
            scales=np.append(self.scales, added.scales),
            fractions=self.fractions if rates is None else self.fractions * rates,
            uncalibrated=self.structure.rescaled(Rescaling.between(step.before, step.after)),
            most_df=min(self.most_df, adjustment.degrees_of_freedom),
            caution="",
        )

    def over(self, domains: Domains, weights: FloatArray) -> "ReplicatedDomains":
        return ReplicatedDomains(self, domains, weights)

    def cross_product(self, scores: FloatArray) -> FloatArray:
        return _cross_product(scores)

    def bootstrap(self, weights: FloatArray, df: float, order: Callable[[], IntArray]) -> DesignBootstrap:
        return replicate_bootstrap(weights, self.weights.matrix(), self.scales, self.center == "mean", df)


def _cross_product(scores: FloatArray) -> FloatArray:
    limits.check_limit("Covariances", scores.shape[1] ** 2, limits.CELLS_IN_MEMORY, "Ask for fewer groups or points.")
    return scores.T @ scores


@dataclass(frozen=True)
class ReplicatedDomains:
    design: Replication
    domains: Domains
    weights: FloatArray

    def spread(self, statistic: Statistic) -> SamplingError:
        if self.design.caution:
            warn(self.design.caution)
        scores = self.scores(statistic)
        variance = np.einsum("ij,ij->j", scores, scores).reshape(statistic.estimate.shape)
        return SamplingError(variance, partial(_cross_product, scores))

    def scores(self, statistic: Statistic) -> FloatArray:
        scales = self.design.scales[:, None]
        with np.errstate(divide="ignore", invalid="ignore"):
            changes = statistic.changes(self.design.weights).reshape(len(scales), -1)
        usable = np.isfinite(changes)
        if failed := int((~usable[:, np.isfinite(statistic.estimate).ravel()]).sum(axis=0).max(initial=0)):
            warn(
                f"A subpopulation is empty in {failed} of {len(scales)} replicates, or has no estimate there. Those "
                "were left out, as in R. Its SE may be too small: merge small groups."
            )
        counts = usable & (scales > 0)
        changes = np.where(counts, changes, 0.0)
        if self.design.center == "mean":
            changes -= changes.sum(axis=0) / np.maximum(counts.sum(axis=0), 1)
        return np.where(counts.any(axis=0), changes * np.sqrt(scales * counts), np.nan)

    @cached_property
    def _factors(self) -> DomainFactors:
        return DomainFactors(self.design.structure, self.domains)

    def degrees_of_freedom(self) -> FloatArray:
        stated = self.design.stated_df
        own = self._factors.ranks() - 1 if stated is None else np.full(self.domains.count, float(stated))
        return np.minimum(own, self.design.most_df)

    def in_one_psu(self, suspects: BoolArray) -> BoolArray:
        alone, chosen = np.zeros(self.domains.count, dtype=bool), np.flatnonzero(suspects)
        units, factors = self.design.structure.unit_of_row, self.design.structure.factors
        if units is None and chosen.size:
            alone[chosen] = self._factors.move_together(chosen, self.weights)
        elif units is not None:
            used = np.flatnonzero(self.weights)
            codes, own = self.domains.codes[used], units[self.domains.design_rows(used)]
            last = np.zeros(self.domains.count, dtype=np.intp)
            last[codes] = own
            single = np.flatnonzero(np.bincount(codes, own != last[codes], minlength=len(alone)) == 0)
            alone[single] = (factors.take(last[single]) != 1).any(axis=1)
        return alone
