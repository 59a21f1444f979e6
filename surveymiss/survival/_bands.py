"""Intervals for the density, the survival function and the hazard.

The E-estimate trades variance for bias, so intervals around it would be too narrow. These surround a rougher
series with no thresholding, whose bias is small beside its standard error.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from surveymiss._core.estimate import Estimate
from surveymiss._core.resampling import Replicates
from surveymiss._core.types import FloatArray
from surveymiss.survival._curve import Curve
from surveymiss.survival._lifetimes import Cohort, Lifetimes
from surveymiss.survival._series import Settings, cosine_integrals, cosines
from surveymiss.survival._weighting import Missingness, Weighting

Quantity = Literal["pdf", "sf", "hazard"]

QUANTITIES = {"pdf": "density", "sf": "survival", "hazard": "hazard"}


def rough_frequency(size: int, curve: Curve) -> int:
    return max(2 * Settings().low_frequency(size), math.ceil(2 * size ** (1 / 3)), 2 * curve.cutoff)


def _basis(x: FloatArray, top: int) -> FloatArray:
    """The cosines, which are all flat at both ends, and two more orthonormal functions that let the ends slope."""
    return _extended(cosines(x, top), np.array([x - 0.5, (x - 0.5) ** 2 - 1 / 12]))


def _extended(waves: FloatArray, polynomials: FloatArray) -> FloatArray:
    """Append what the cosines leave of a centred line and parabola, scaled to length 1. Integrals work alike."""
    j = np.arange(1, len(waves))
    parts = math.sqrt(8) / (np.pi * j) ** 2 * np.array([-(j % 2), 1 - j % 2])
    lengths = np.sqrt([1 / 12, 1 / 180] - (parts**2).sum(axis=1))
    return np.vstack([waves, (polynomials - parts @ waves[1:]) / lengths[:, None]])


@dataclass(frozen=True)
class RoughSeries:
    """One group's unthresholded series, as a function of the row weights."""

    part: Lifetimes
    missingness: Missingness
    curve: Curve
    time: FloatArray
    quantity: Quantity
    top: int

    def _weighting(self, weights: FloatArray) -> Weighting:
        return Weighting.of(self.part, self.missingness, "product_limit", weights[self.part.rows])

    def _parts(self, weighting: Weighting) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The density, the survival function, and the share at risk."""
        axis, masses = self.curve.axis, weighting.masses
        if axis.discrete:  # every frequency, which gives back the masses themselves
            alive = 1 - np.concatenate([[0], np.cumsum(masses)])
            before, after = (alive[np.searchsorted(weighting.times, self.time, side)] for side in ("left", "right"))
            return before - after, after, before
        inside = weighting.times <= axis.upper
        theta = _basis(axis.scaled(weighting.times[inside]), self.top) @ masses[inside]
        heights, integrals = self._at_times
        alive = 1 - theta @ integrals
        return theta @ heights / axis.length, alive, alive

    @cached_property
    def _at_times(self) -> tuple[FloatArray, FloatArray]:
        x = self.curve.axis.scaled(np.clip(self.time, 0, self.curve.axis.upper))
        polynomials = np.array([x * (x - 1) / 2, ((x - 0.5) ** 3 + 1 / 8) / 3 - x / 12])
        return _basis(x, self.top), _extended(cosine_integrals(x, self.top), polynomials)

    def __call__(self, weights: FloatArray) -> FloatArray:
        pdf, sf, at_risk = self._parts(self._weighting(weights))
        return pdf / np.maximum(at_risk, 1e-12) if self.quantity == "hazard" else {"pdf": pdf, "sf": sf}[self.quantity]

    def one_death(self, weights: FloatArray) -> FloatArray:
        """How far one more death at each time would move the quantity there."""
        weighting, axis = self._weighting(weights), self.curve.axis
        typical = weighting.weights @ weighting.weights / len(self.part) / weighting.availability[1]
        step = typical * np.interp(self.time, weighting.times, weighting.units)
        if self.quantity != "sf" and not axis.discrete:
            step = step * (self._at_times[0] ** 2).sum(axis=0) / axis.length
        return np.asarray(step / np.maximum(self._parts(weighting)[2], 1e-12) if self.quantity == "hazard" else step)


def band_table(
    cohort: Cohort,
    series: Sequence[RoughSeries],
    estimate: FloatArray,
    found: Replicates,
    level: float,
    simultaneous: bool,
    assumptions: Sequence[str],
) -> Estimate:
    """`estimate` has a row for each group, and `found` the replicates of every group's series."""
    axis, time, of = series[0].curve.axis, series[0].time, series[0].quantity
    bounds, df = np.full((3, *estimate.shape), np.nan), cohort.df
    for group, (rough, draws) in enumerate(zip(series, np.split(found.draws, len(series), axis=1), strict=True)):
        used = ~np.isnan(estimate[group]) & (time >= 0)
        own = replace(found, draws=draws[:, used], df=df[group])
        centre, step = rough(cohort.sample.weights)[used], rough.one_death(cohort.sample.weights)[used]
        bounds[:, group, used] = own.se, *_limits(centre, step, own, level, simultaneous, both=of == "sf")
    most = 1 if of == "sf" or axis.discrete else np.inf
    lower, upper = np.clip([np.minimum(bounds[1], estimate), np.maximum(bounds[2], estimate)], 0, most)
    outside = np.tile((time < 0) | (time > axis.upper), len(series))
    notes = np.where(
        outside, f"Outside [0, {axis.upper:g}].", np.where(np.isnan(estimate.ravel()), "No one is left.", "")
    )
    basis = f"a series of {min(rough.top for rough in series)} cosines, and can miss finer detail"
    basis = "the unsmoothed estimate" if axis.discrete else basis
    kind = "simultaneous" if simultaneous else "pointwise"
    return Estimate(
        method=f"{QUANTITIES[of].capitalize()} of {cohort.time_label}, with {kind} bootstrap limits",
        keys=cohort.groups.crossed({"time": time}),
        estimate=estimate.ravel(),
        se=bounds[0].ravel(),
        lower=lower.ravel(),
        upper=upper.ravel(),
        level=level,
        df=np.repeat(df, len(time)),
        note=notes.tolist(),
        remarks=[*assumptions, f"The SE and limits are those of {basis}.", *found.remarks],
        label=QUANTITIES[of],
    )


def _limits(
    centre: FloatArray, one_death: FloatArray, replicates: Replicates, level: float, simultaneous: bool, both: bool
) -> tuple[FloatArray, FloatArray]:
    """centre ± c·SE, with the upper limit (or `both`) moved out as a Poisson count's score limit is.

    Few deaths near t give both a low estimate and a low SE, so the plain upper limit would fall short.
    """
    se, critical = replicates.se, replicates.multiplier(level, simultaneous=simultaneous)
    lift = critical**2 * one_death / 2
    wide = lift + np.hypot(critical * se, lift)
    if both:
        wide = np.hypot(critical * se, 2 * lift)
    return centre - (wide if both else critical * se), centre + wide
