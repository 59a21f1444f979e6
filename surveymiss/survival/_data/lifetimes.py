"""Checked lifetimes: one group's rows, and the cohort of all the groups."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from surveymiss._core.errors import DataError
from surveymiss._core.groups import Groups
from surveymiss._core.types import BoolArray, FloatArray, IntArray
from surveymiss._inference.resampling import Replicates, Resampler, RowResampler, Sample, resample
from surveymiss.survival._data.status import UNKNOWN_STATUS

OfWeights = Callable[[FloatArray], FloatArray]

DAY = pd.Timedelta(days=1)


@dataclass(frozen=True)
class FollowUp:
    """The rows that are seen at risk, in order of their exits.

    `slot` places each exit among the distinct `times`. With delayed entry, a row is at risk from `first_slot` on.
    """

    rows: IntArray
    times: FloatArray
    slot: IntArray
    entry: FloatArray | None
    first_slot: IntArray | None


@dataclass(frozen=True)
class Lifetimes:
    """One group's rows, sorted by their values so that no result depends on the order of the frame.

    `time` and `died` are NaN where missing, and the rows with a time come first. A row is at risk after its `entry`,
    up to and including its time. `covariates` are those on which having a time may depend. `status` has the
    codes of `status.py`, where there is more to tell than `died` does.
    """

    rows: IntArray
    time: FloatArray
    died: FloatArray
    weights: FloatArray
    where: str = ""
    entry: FloatArray | None = None
    covariates: FloatArray | None = None
    status: IntArray | None = None

    def __len__(self) -> int:
        return len(self.rows)

    @cached_property
    def timed(self) -> BoolArray:
        return ~np.isnan(self.time)

    @cached_property
    def codes(self) -> IntArray:
        """Each row's status."""
        if self.status is not None:
            return self.status
        codes: IntArray = (self.died == 1).astype(np.intp)
        codes[np.isnan(self.died)] = UNKNOWN_STATUS
        return codes

    @property
    def has_status(self) -> BoolArray:
        return ~np.isnan(self.died) if self.status is None else self.status != UNKNOWN_STATUS

    @property
    def blank(self) -> BoolArray:
        """The rows with neither a time nor an indicator."""
        return ~self.timed & ~self.has_status

    @property
    def unclassified(self) -> BoolArray:
        """The rows with a time but no indicator."""
        return self.timed & ~self.has_status

    @cached_property
    def has_gaps(self) -> bool:
        lacks_status = np.isnan(self.died) if self.status is None else self.status < 0
        return bool(lacks_status.any() or not self.timed.all())

    @cached_property
    def follow_up(self) -> FollowUp:
        rows = np.flatnonzero(self.timed if self.entry is None else self.time > self.entry)
        time = self.time[rows]
        is_new = np.diff(time, prepend=-1) > 0
        times, slot = time[is_new], np.cumsum(is_new) - 1
        if self.entry is None:
            return FollowUp(rows, times, slot, None, None)
        return FollowUp(rows, times, slot, self.entry[rows], np.searchsorted(times, self.entry[rows], side="right"))

    @cached_property
    def event_times(self) -> FloatArray:
        """The time of each event that was seen at risk, in order."""
        rows = self.follow_up.rows
        return np.asarray(self.time[rows[self.died[rows] == 1]])

    @property
    def event_count(self) -> int:
        """The events that were seen at risk, and those with no time."""
        return len(self.event_times) + int((self.died[~self.timed] == 1).sum())

    @property
    def start(self) -> float:
        """The time that every lifetime is known to have reached: the first entry."""
        entry = None if self.entry is None else self.follow_up.entry
        return 0.0 if entry is None or not entry.size else float(entry.min())

    def rows_at_risk(self, time: FloatArray) -> IntArray:
        if self.entry is None:
            return np.asarray(np.count_nonzero(self.timed) - np.searchsorted(self.time, time))
        followed = self.follow_up
        left = np.searchsorted(self.time[followed.rows], time)
        # The first entrants are counted at the start itself, where the table under a plot begins.
        after = np.where(time == self.start, np.nextafter(time, np.inf), time)
        return np.asarray(np.searchsorted(np.sort(self.entry[followed.rows]), after) - left)

    def among(self, keep: BoolArray | IntArray) -> "Lifetimes":
        entry, covariates = (None if values is None else values[keep] for values in (self.entry, self.covariates))
        kept = self.rows[keep], self.time[keep], self.died[keep], self.weights[keep]
        return Lifetimes(*kept, self.where, entry, covariates, None if self.status is None else self.status[keep])


@dataclass(frozen=True)
class Cohort:
    """The whole frame: `parts` has the rows of positive weight in each of the groups.

    `time`, `died` and `entry` are as the frame has them; `start` is the user's. `remarks` say how it was read.
    `causes` has the label of each cause of an event, where those are told apart.
    """

    sample: Sample
    time_name: str
    event_name: str
    is_duration: bool
    time: FloatArray
    died: FloatArray
    groups: Groups
    parts: tuple[Lifetimes, ...]
    entry: FloatArray | None = None
    start: float | None = None
    remarks: tuple[str, ...] = ()
    causes: tuple[Any, ...] = ()

    @property
    def time_label(self) -> str:
        return f"{self.time_name} (days)" if self.is_duration else self.time_name

    def only(self, group: int) -> "Cohort":
        alone = Groups(np.where(self.groups.codes == group, 0, -1), {}, 1)
        return replace(self, groups=alone, parts=self.parts[group : group + 1])

    def resampler(self) -> Resampler:
        # With positive weights, no replicate loses all its deaths or all its censored times.
        blocks = tuple(part.rows for part in self.parts)
        return self.sample.design or RowResampler(len(self.time), blocks, positive=True)

    @property
    def df(self) -> list[float]:
        """Each group's degrees of freedom."""
        return [self.sample.df_of(part.rows) for part in self.parts]

    def resample(self, functions: Sequence[OfWeights], **options: Any) -> Replicates:
        """Bootstrap some functions of the row weights together."""
        statistic = partial(_each, functions)
        return resample(statistic, statistic(self.sample.weights), self.resampler(), **options)

    def as_times(self, values: Any, argument: str) -> FloatArray:
        return as_times(values, argument, self.time_name, self.is_duration)


def as_times(values: Any, argument: str, time_name: str, is_duration: bool) -> FloatArray:
    """Numbers or durations, as floats of the same shape, in the unit of the fit."""
    array = np.asarray(values)
    try:
        if array.dtype.kind == "m" or pd.api.types.infer_dtype(array.ravel()) == "timedelta":
            if is_duration:
                return np.asarray(pd.to_timedelta(array.ravel()) / DAY).reshape(array.shape)
        elif array.dtype.kind in "fiuO":
            return array.astype(float)
    except (TypeError, ValueError):
        pass
    allowed = "durations, or numbers of days" if is_duration else f"numbers in the unit of {time_name!r}"
    raise DataError(f"{argument}= takes {allowed}, not {values!r}.")


def _each(functions: Sequence[OfWeights], weights: FloatArray, rng: object = None) -> FloatArray:
    return np.concatenate([function(weights) for function in functions])
