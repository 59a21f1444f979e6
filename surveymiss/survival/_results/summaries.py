"""What is read from the weighted Kaplan–Meier curve: survival, quantiles and restricted means, with intervals."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

import numpy as np
import scipy

from surveymiss._core.options import as_generator, refuse_unused
from surveymiss._core.types import FloatArray, IntArray
from surveymiss._inference.estimate import Estimate
from surveymiss._inference.notes import merged
from surveymiss._inference.scales import IDENTITY, LOG_LOG, Scale
from surveymiss.survival._analysis.curves import BEYOND_FOLLOW_UP
from surveymiss.survival._analysis.quantiles import crossing
from surveymiss.survival._data.analysis import Analysis
from surveymiss.survival._data.availability import Missingness
from surveymiss.survival._data.entry import AFTER_A_BREAK, is_after_break
from surveymiss.survival._data.lifetimes import Lifetimes
from surveymiss.survival._data.product_limit import ProductLimit
from surveymiss.survival._data.weighting import EventWeights
from surveymiss.survival._results.spread import Spread, pooled

Summary = Literal["sf", "area"]

REPLICATES = 500
# Replicates are kept at no more than this many times of a group; the SE between them is interpolated.
_MOST_RESAMPLED_TIMES = 2000


@dataclass(frozen=True)
class Summaries:
    """The tables of an analysis. `bootstrap` is the user's number of replicates, and `options` the rest of theirs."""

    analysis: Analysis
    level: float
    bootstrap: int | None
    options: dict[str, Any]

    def survival(self, time: FloatArray) -> Estimate:
        spread = self._spread("sf", self._for_each_group(time))
        alive = spread.estimate
        se = np.where(alive > 0, spread.se, np.nan)
        lower, upper = log_log_limits(alive, se, spread.critical(self.level))
        notes = np.where(np.isnan(lower), "The curve is 0 or 1 here, where it has no interval.", "")
        notes = np.where(np.isnan(alive), BEYOND_FOLLOW_UP, notes)
        limits = {"estimate": alive, "se": se, "lower": lower, "upper": upper}
        return self._table("Kaplan–Meier survival", "survival", {"time": time}, limits, spread, notes, time, LOG_LOG)

    def restricted_mean(self, horizon: FloatArray) -> Estimate:
        spread = self._spread("area", self._for_each_group(horizon))
        mean, horizons = spread.estimate, np.tile(horizon, len(self.analysis.flaws))
        # Replicates of a constant differ by rounding.
        half = spread.critical(self.level) * np.where(spread.se > 1e-12 * horizons, spread.se, np.nan)
        notes = np.where(np.isnan(half), "No event comes before the horizon, or all come at once: no interval.", "")
        notes = np.where(np.isnan(mean), BEYOND_FOLLOW_UP, notes)
        limits = {"estimate": mean, "se": np.where(np.isnan(mean), np.nan, spread.se)}
        limits |= {"lower": np.maximum(mean - half, 0), "upper": np.minimum(mean + half, horizons)}
        method = "Kaplan–Meier restricted mean"
        return self._table(
            method,
            "restricted mean",
            {"horizon": horizon},
            limits,
            spread,
            notes,
            horizon,
            IDENTITY.within(0, horizons),
        )

    def quantile(self, probabilities: FloatArray) -> Estimate:
        """Brookmeyer and Crowley's limits: where the pointwise limits of the curve reach the probability."""
        curves = [[ProductLimit(weighting) for weighting in group] for group in self.analysis.weightings]
        steps = [_steps(group) for group in curves]
        points = [crossing(time, alive, probabilities) for time, alive in steps]
        probed = [self._probed(time, found) for (time, _), found in zip(steps, points, strict=True)]
        spread = self._spread("sf", probed)
        starts = np.cumsum([0, *map(len, probed)])
        critical, limits, rows = spread.critical(self.level), [], []
        for (time, alive), found, at, start in zip(steps, points, probed, starts, strict=False):
            own = slice(start, start + len(at))
            se, multiplier = (np.interp(time, at, values[own]) for values in (spread.se, critical))
            band = log_log_limits(alive, se, multiplier)
            limits.append([crossing(time, limit, probabilities) for limit in band])
            rows.append(start + np.maximum(np.searchsorted(at, found, side="right") - 1, 0))
        estimate, (lower, upper), chosen = np.concatenate(points), np.hstack(limits), np.concatenate(rows)
        # As for a survey's quantile, the SE is the one that would give an interval of this width.
        se = np.where(upper > lower, (upper - lower) / (2 * critical[chosen]), np.nan)
        among = partial(_rescaled, spread, chosen, se)
        notes = np.select(
            [np.isnan(estimate), np.isnan(lower), np.isnan(upper), lower == upper],
            [
                "The curve does not fall this far within follow-up.",
                "Too few rows are at risk to give limits.",
                "The upper limit is beyond follow-up, so there is no SE.",
                "So many events share this time that both limits fall on it, and there is no SE.",
            ],
            "",
        )
        of_quantiles = replace(spread, df=spread.df[chosen], covariance=among, between=None)
        values = {"estimate": estimate, "se": se, "lower": lower, "upper": upper}
        keys, reach = {"probability": probabilities}, np.where(np.isnan(upper), np.inf, upper)
        return self._table(
            "Kaplan–Meier quantile", "quantile", keys, values, of_quantiles, notes, reach, IDENTITY.within(0, np.inf)
        )

    def _for_each_group(self, points: FloatArray) -> list[FloatArray]:
        return [points] * len(self.analysis.flaws)

    @property
    def _replicates(self) -> int | None:
        return REPLICATES if self.bootstrap is None and self.analysis.needs_replicates else self.bootstrap

    def _probed(self, time: FloatArray, quantiles: FloatArray) -> FloatArray:
        if self._replicates is None or len(time) <= _MOST_RESAMPLED_TIMES:
            return time
        thinned = time[np.linspace(0, len(time) - 1, _MOST_RESAMPLED_TIMES).astype(int)]
        return np.union1d(thinned, quantiles[~np.isnan(quantiles)])

    def _spread(self, summary: Summary, points: Sequence[FloatArray]) -> Spread:
        """The summary at each group's own points, pooled over the cohorts."""
        analysis, spreads = self.analysis, []
        if self._replicates is None:
            refuse_unused("without bootstrap=", **self.options)
        options = self.options | {"rng": as_generator(self.options["rng"]), "replicates": self._replicates}
        for index, cohort in enumerate(analysis.cohorts):
            curves = [ProductLimit(group[index]) if group else None for group in analysis.weightings]
            estimate = np.concatenate([_value(summary, *pair) for pair in zip(curves, points, strict=True)])
            df = np.repeat(cohort.df, [len(each) for each in points])
            if self._replicates is None:
                variance = np.concatenate([_variance(summary, *pair) for pair in zip(curves, points, strict=True)])
                spreads.append(Spread(estimate, variance, df, partial(_covariance, summary, curves, points)))
                continue
            functions = [
                partial(_replicate, summary, part if curve else None, analysis.missingness, at)
                for part, curve, at in zip(cohort.parts, curves, points, strict=True)
            ]
            spreads.append(Spread.of_replicates(estimate, cohort.resample(functions, **options), df))
        return pooled(spreads)

    def _table(
        self,
        method: str,
        label: str,
        points: dict[str, FloatArray],
        values: dict[str, Any],
        spread: Spread,
        notes: Any,
        reach: FloatArray,
        scale: Scale,
    ) -> Estimate:
        """`reach` is the latest time on which each row rests, for all the groups or for each."""
        analysis, cohort = self.analysis, self.analysis.cohort
        notes = notes.astype(object).reshape(len(analysis.flaws), -1)
        reach = np.broadcast_to(reach.reshape(-1, notes.shape[1]), notes.shape)
        for group, weightings in enumerate(analysis.weightings):
            if weightings:
                for place in np.flatnonzero(is_after_break(weightings[0], reach[group])):
                    notes[group, place] = merged([AFTER_A_BREAK, notes[group, place]])
            else:
                notes[group] = analysis.flaws[group]
        return Estimate(
            method=f"{method} of {cohort.time_label}",
            keys=cohort.groups.crossed(points),
            **values,
            level=self.level,
            df=spread.df,
            note=notes.ravel().tolist(),
            covariance=partial(spread.covariance, np.arange(notes.size)),
            remarks=[*analysis.interval_remarks(), *spread.remarks, *filter(None, [analysis.aside])],
            kind=label,
            scale=scale,
            between=spread.between,
            label=label,
            n=np.repeat([len(part) for part in cohort.parts], notes.shape[1]),
        )


def log_log_limits(alive: FloatArray, se: FloatArray, critical: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Limits that stay within [0, 1]; NaN where the curve is 0 or 1."""
    inside = np.where((alive > 0) & (alive < 1), alive, np.nan)
    spread = np.exp(np.minimum(critical * se / (inside * -np.log(inside)), 700))
    return inside**spread, inside ** (1 / spread)


def _value(summary: Summary, curve: ProductLimit | None, points: FloatArray) -> FloatArray:
    return np.full(len(points), np.nan) if curve is None else np.asarray(getattr(curve, summary)(points))


def _root(summary: Summary, curve: ProductLimit, point: float) -> FloatArray:
    return curve.root(curve.sf_loadings(point) if summary == "sf" else curve.area_loadings(point))


def _variance(summary: Summary, curve: ProductLimit | None, points: FloatArray) -> FloatArray:
    if curve is None:
        return np.full(len(points), np.nan)
    if summary == "sf":
        return curve.sf_variance(points)
    return np.array([np.sum(_root(summary, curve, point) ** 2) for point in points])


def _covariance(
    summary: Summary, curves: Sequence[ProductLimit | None], points: Sequence[FloatArray], rows: IntArray
) -> FloatArray:
    """Groups are independent, and `rows` are in their order."""
    groups = np.repeat(np.arange(len(curves)), [len(each) for each in points])[rows]
    chosen, blocks = np.concatenate(points)[rows], []
    for group, curve in enumerate(curves):
        own = chosen[groups == group]
        if own.size:
            roots = np.array([_root(summary, curve, point) if curve else [0.0] for point in own])
            blocks.append(np.nan_to_num(roots) @ np.nan_to_num(roots).T)
    return np.asarray(scipy.linalg.block_diag(*blocks))


def _replicate(
    summary: Summary, part: Lifetimes | None, missingness: Missingness, points: FloatArray, weights: FloatArray
) -> FloatArray:
    if part is None:
        return _value(summary, None, points)
    return _value(summary, ProductLimit(EventWeights.of(part, missingness, weights=weights[part.rows])), points)


def _steps(curves: Sequence[ProductLimit]) -> tuple[FloatArray, FloatArray]:
    """The times at which the mean of some curves falls, then the last at which all are known; and its values."""
    if not curves:
        return np.zeros(1), np.ones(1)
    time = np.concatenate([np.append(curve.times[curve.weighting.deaths > 0], curve.times[-1]) for curve in curves])
    time = np.unique(time)
    alive = np.mean([curve.sf(time) for curve in curves], axis=0)
    return time[~np.isnan(alive)], alive[~np.isnan(alive)]


def _rescaled(spread: Spread, chosen: IntArray, se: FloatArray, rows: IntArray) -> FloatArray:
    """Quantiles have the correlations of the curve at their times."""
    distinct, place = np.unique(chosen[rows], return_inverse=True)
    of_curve = spread.se[chosen[rows]]
    scale = np.nan_to_num(se[rows] / np.where(of_curve > 0, of_curve, np.nan))
    return np.asarray(spread.covariance(distinct)[np.ix_(place, place)] * np.outer(scale, scale))
