"""The table of a smooth curve with its limits, for either estimator."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from surveymiss._core.types import FloatArray, IntArray
from surveymiss._inference.estimate import Estimate
from surveymiss._inference.rubin import Between
from surveymiss._inference.scales import IDENTITY
from surveymiss.survival._data.analysis import Analysis
from surveymiss.survival._data.entry import AFTER_A_BREAK, is_after_break
from surveymiss.survival._results.curve import QUANTITIES, Curve, Quantity
from surveymiss.survival._results.spread import Spread


@dataclass(frozen=True)
class Band:
    """Limits at every time, for each group that has a curve in turn.

    Only if `spread` `is_centred` on the curve itself can differences between rows be built on its covariance.
    """

    spread: Spread
    lower: FloatArray
    upper: FloatArray
    name: str
    remark: str
    is_centred: bool

    def table(
        self,
        analysis: Analysis,
        curves: Mapping[int, Curve],
        time: FloatArray,
        of: Quantity,
        *,
        simultaneous: bool,
        level: float,
        remarks: Sequence[str],
    ) -> Estimate:
        cohort, shape = analysis.cohort, (len(analysis.flaws), len(time))
        estimate, se, lower, upper, df = np.full((5, *shape), np.nan)
        for whole, own in ((se, self.spread.se), (lower, self.lower), (upper, self.upper), (df, self.spread.df)):
            whole[list(curves)] = own.reshape(len(curves), -1)
        notes = np.repeat(np.array(analysis.flaws, dtype=object), len(time)).reshape(shape)
        most = 1 if of == "sf" or next(iter(curves.values())).axis.discrete else np.inf
        for group, curve in curves.items():
            axis, estimate[group] = curve.axis, getattr(curve, of)(time)
            outside = (time < axis.lower) | (time > axis.upper)
            unknown = outside | np.isnan(estimate[group])
            lower[group] = np.clip(np.minimum(lower[group], estimate[group]), 0, most)
            upper[group] = np.clip(np.maximum(upper[group], estimate[group]), 0, most)
            se[group, unknown] = lower[group, unknown] = upper[group, unknown] = np.nan
            if of != "hazard":
                notes[group, is_after_break(analysis.weightings[group][0], time)] = AFTER_A_BREAK
            notes[group, unknown] = "No one is left."
            notes[group, outside] = f"Outside [{axis.lower:g}, {axis.upper:g}]."
        rows = np.arange(estimate.size).reshape(shape)[list(curves)].ravel()
        kind = "simultaneous" if simultaneous else "pointwise"
        return Estimate(
            method=f"{QUANTITIES[of].capitalize()} of {cohort.time_label}, with {kind} {self.name}",
            keys=cohort.groups.crossed({"time": time}),
            estimate=estimate.ravel(),
            se=se.ravel(),
            lower=lower.ravel(),
            upper=upper.ravel(),
            level=level,
            df=df.ravel(),
            note=notes.ravel().tolist(),
            covariance=partial(_placed, self.spread, rows, estimate.size) if self.is_centred else None,
            remarks=[*analysis.interval_remarks(), *remarks, self.remark, *self.spread.remarks],
            label=QUANTITIES[of],
            n=np.repeat([len(part) for part in cohort.parts], len(time)),
            kind=QUANTITIES[of],
            scale=IDENTITY.within(0, most),
            between=_placed_between(self.spread.between, rows, estimate.size),
        )


def _placed_between(between: Between | None, rows: IntArray, size: int) -> Between | None:
    if between is None:
        return None
    deviations, df = np.full((between.count, size), np.nan), np.full(size, np.nan)
    deviations[:, rows], df[rows] = between.deviations, between.complete_df
    return Between(deviations, df)


def _placed(spread: Spread, rows: IntArray, size: int) -> FloatArray:
    covariance = np.full((size, size), np.nan)
    covariance[np.ix_(rows, rows)] = spread.covariance(np.arange(len(rows)))
    return covariance
