"""One sample's step curves, as tables with limits."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from surveymiss._core.errors import warn
from surveymiss._core.options import check_level
from surveymiss._core.precision import at_stored_precision
from surveymiss._core.types import BoolArray, FloatArray, IntArray
from surveymiss._inference.estimate import Estimate
from surveymiss._inference.intervals import Draft
from surveymiss._inference.scales import IDENTITY, LOG_LOG, Limits
from surveymiss.survival._analysis.product_limit import (
    CumulativeIncidence,
    EventTimes,
    ProductLimit,
    RestrictedMean,
    Survival,
)
from surveymiss.survival._analysis.study import OfRecords, Study, explain
from surveymiss.survival._data.entry import AFTER_A_BREAK, breaks, describe_entry
from surveymiss.survival._data.status import CENSORED, EVENT
from surveymiss.survival._data.weighting import EventWeights

BEYOND_FOLLOW_UP = "Beyond the end of follow-up."
_NO_EVENT = (
    "No event comes by this time, so the SE is 0, and a contrast with this row leaves out its error. These limits "
    "are exact ones for as many independent rows as stay at risk."
)


class Curves:
    """Times are given as groups × points, or as one list for all the groups."""

    def __init__(self, study: Study) -> None:
        self.study, status = study, study.records.status
        self.events = EventTimes(study.records, status != CENSORED if study.cohort.causes else status == EVENT)
        self.fitted = ProductLimit(self.events, study.weighting.values)
        # Each group's first time after which no one is at risk, although others enter later.
        self.breaks = np.full(len(study.flaws), np.inf)
        if study.records.entry is not None:
            self._check_entries()

    def _check_entries(self) -> None:
        study = self.study
        usable = [group for group, reason in enumerate(study.flaws) if not reason]
        parts = [study.cohort.parts[group] for group in usable]
        weightings = [EventWeights.of(part, study.missingness) for part in parts]
        self.breaks[usable] = [breaks(weighting).min(initial=np.inf) for weighting in weightings]
        remarks, doubts = describe_entry(parts, weightings)
        for doubt in doubts:
            warn(doubt)
        study.remarks += remarks + doubts

    def statistic(self, kind: Callable[..., Any], times: FloatArray) -> OfRecords:
        """The `Statistic` of `Survival`, `RestrictedMean` or `CumulativeIncidence`."""
        return self.study.statistic(partial(self._read, kind, self._for_each_group(times)))

    def _read(self, kind: Callable[..., Any], times: FloatArray, weights: FloatArray) -> Any:
        return kind(self.fitted if weights is self.fitted.weights else ProductLimit(self.events, weights), times)

    def _for_each_group(self, times: FloatArray) -> FloatArray:
        if (times != times.round()).any():
            times = at_stored_precision(times, np.append(self.events.sets.times, self.events.ends))
        return np.broadcast_to(times, (len(self.breaks), times.shape[-1]))

    def survival(
        self, times: FloatArray, level: float, what: str = "survival", points: dict[str, Any] | None = None
    ) -> Estimate:
        points = points or {"time": times}
        draft, times = self._draft(Survival, times, level), self._for_each_group(times)
        is_out = draft.estimate == 0
        draft.se[is_out] = np.nan
        draft.note(is_out, "The curve has reached 0, where it has no interval.")
        lower, upper = LOG_LOG.limits(draft, level)
        lower = self._before_any_event(draft, draft.estimate == 1, times, level, lower)
        draft.extra |= {"at_risk": self.at_risk(times).ravel(), "events": self._events_by(times, EVENT).ravel()}
        return self._table(draft, (lower, upper), level, f"Kaplan–Meier {what}", "survival", points)

    def restricted_mean(self, horizons: FloatArray, level: float) -> Estimate:
        draft, times = self._draft(RestrictedMean, horizons, level), self._for_each_group(horizons)
        ends = times.ravel()
        is_whole = draft.estimate == ends
        # Replicates of a constant differ by rounding.
        draft.deny_interval((draft.se <= 1e-12 * ends) & ~is_whole, "All the events come at once: no interval.")
        lower, upper = IDENTITY.within(0, ends).limits(draft, level)
        lower = self._before_any_event(draft, is_whole & (ends > 0), times, level, lower, most=ends)
        what = "Kaplan–Meier restricted mean"
        return self._table(draft, (lower, upper), level, what, "restricted mean", {"horizon": horizons})

    def incidence(self, times: FloatArray, causes: tuple[Any, ...], level: float) -> Estimate:
        codes = tuple(self.study.cohort.causes.index(cause) + 1 for cause in causes)
        draft = self._draft(partial(CumulativeIncidence, causes=codes), times, level, len(causes))
        each = self._for_each_group(times)
        repeated = np.tile(each, len(causes))
        is_all = draft.estimate > 1 - 1e-12
        draft.se[is_all] = np.nan
        draft.note(is_all, "The curve has reached 1, where it has no interval.")
        lower, upper = LOG_LOG.limits(draft, level)
        is_none = draft.estimate == 0
        upper = np.where(is_none, 1 - self._before_any_event(draft, is_none, repeated, level, 1 - upper), upper)
        events = np.hstack([self._events_by(each, code) for code in codes])
        draft.extra |= {"at_risk": self.at_risk(repeated).ravel(), "events": events.ravel()}
        labels = np.array(causes, dtype=None if all(type(cause) is int for cause in causes) else object)
        points = {"cause": np.repeat(labels, len(times)), "time": np.tile(times, len(causes))}
        return self._table(draft, (lower, upper), level, "Cumulative incidence", "incidence", points)

    def _draft(self, kind: Callable[..., Any], times: FloatArray, level: float, cause_count: int = 0) -> Draft:
        check_level(level)
        # Incidence has no variance but that of its influence values, in R too.
        draft = self.study.draft(self.statistic(kind, times), classical=not cause_count)
        times = np.tile(self._for_each_group(times), cause_count or 1)
        is_beyond = (times > self.events.ends[:, None]).ravel()
        explain(draft, is_beyond & np.isnan(draft.estimate), BEYOND_FOLLOW_UP)
        draft.note((times >= self.breaks[:, None]).ravel(), AFTER_A_BREAK)
        return draft

    def _before_any_event(
        self, draft: Draft, where: BoolArray, times: FloatArray, level: float, lower: FloatArray, most: Any = 1.0
    ) -> FloatArray:
        """The lower limits, with `most` times Clopper and Pearson's for the chance of no event, where there is none."""
        if not where.any():
            return lower
        starts = np.array([part.start for part in self.study.cohort.parts])[:, None]
        fewest = np.minimum(self.at_risk(np.maximum(times, starts)), self.at_risk(starts)).ravel()
        # Before the first entry survival is 1 by definition.
        where = where & (times >= starts).ravel() & (times > 0).ravel()
        draft.note(where, _NO_EVENT)
        return np.where(where, most * ((1 - level) / 2) ** (1 / np.maximum(fewest, 1)), lower)

    def at_risk(self, times: FloatArray) -> IntArray:
        """The unweighted number of rows with a time that are at risk."""
        pairs = zip(self.study.cohort.parts, self._for_each_group(times), strict=True)
        return np.array([part.rows_at_risk(own) for part, own in pairs])

    def _events_by(self, times: FloatArray, status: int) -> IntArray:
        """The unweighted number of events that are known to have come by each time."""
        sets, records = self.events.sets, self.study.records
        is_known = (records.is_observed & (records.status == status))[sets.events]
        counts = sets.accumulate(sets.event_sums(is_known.astype(float)))
        return np.asarray(np.append(counts, 0)[self.events.steps(times)], dtype=np.intp)

    def _table(
        self, draft: Draft, limits: Limits, level: float, what: str, label: str, points: dict[str, Any]
    ) -> Estimate:
        description = self.study.description(draft, f"{what} of {self.study.cohort.time_label}", label, points)
        description.update(level=level, kind=label)
        return draft.finish(*limits, **description)
