"""The door for lifetimes: a frame in, each group's times, indicators and weights out."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from surveymiss._core.errors import DataError, listed, refuse_rows
from surveymiss._core.frames import Table
from surveymiss._core.groups import Groups, group_rows
from surveymiss._core.options import as_names
from surveymiss._core.resampling import Replicates, Resampler, RowResampler, Sample, as_sample, resample
from surveymiss._core.types import BoolArray, FloatArray, Frame, IntArray, Names

OfWeights = Callable[[FloatArray], FloatArray]

DAY = pd.Timedelta(days=1)


@dataclass(frozen=True)
class Lifetimes:
    """One group's rows, sorted by their values so that no result depends on the order of the frame.

    `time` and `died` are NaN where missing, and the rows with a time come first.
    """

    rows: IntArray
    time: FloatArray
    died: FloatArray
    weights: FloatArray
    where: str = ""

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def timed(self) -> BoolArray:
        return ~np.isnan(self.time)

    def among(self, keep: BoolArray) -> "Lifetimes":
        return Lifetimes(self.rows[keep], self.time[keep], self.died[keep], self.weights[keep], self.where)


@dataclass(frozen=True)
class Cohort:
    """The whole frame: `parts` has the rows of positive weight in each of the groups."""

    sample: Sample
    time_name: str
    event_name: str
    is_duration: bool
    time: FloatArray
    died: FloatArray
    groups: Groups
    parts: tuple[Lifetimes, ...]

    @property
    def time_label(self) -> str:
        return f"{self.time_name} (days)" if self.is_duration else self.time_name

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
        """Numbers or durations, as floats of the same shape, in the unit of the fit."""
        array = np.asarray(values)
        try:
            if array.dtype.kind == "m" or pd.api.types.infer_dtype(array.ravel()) == "timedelta":
                if self.is_duration:
                    return np.asarray(pd.to_timedelta(array.ravel()) / DAY).reshape(array.shape)
            elif array.dtype.kind in "fiuO":
                return array.astype(float)
        except (TypeError, ValueError):
            pass
        allowed = "durations, or numbers of days" if self.is_duration else f"numbers in the unit of {self.time_name!r}"
        raise DataError(f"{argument}= takes {allowed}, not {values!r}.")


def _each(functions: Sequence[OfWeights], weights: FloatArray, rng: object = None) -> FloatArray:
    return np.concatenate([function(weights) for function in functions])


def read_lifetimes(data: Frame, time: str, event: str, event_value: Any = None, groups: Names | None = None) -> Cohort:
    sample = as_sample(data)
    table = sample.table
    table.require(time, event)
    if time == event:
        raise DataError(f"time= and event= both name {time!r}. They must be different columns.")
    is_duration = table.kind(time) == "duration"
    times = np.asarray(pd.to_timedelta(table.column(time)) / DAY, dtype=float) if is_duration else table.numbers(time)
    refuse_rows(times < 0, time, "is negative", "Correct those times, or make them missing.")
    died = _indicator(table, event, event_value)
    grouping = group_rows(table, as_names(groups, "groups"), among=sample.weights > 0)
    parts = []
    for index, rows in enumerate(grouping.rows()):
        rows = rows[np.lexsort((sample.weights[rows], died[rows], times[rows]))]
        where = f" where {grouping.label(index)}" if grouping.keys else ""
        parts.append(Lifetimes(rows, times[rows], died[rows], sample.weights[rows], where))
        _check_information(parts[-1], time, event)
    return Cohort(
        sample.with_gaps(np.isnan(times + died)), time, event, is_duration, times, died, grouping, tuple(parts)
    )


def _indicator(table: Table, name: str, event_value: Any) -> FloatArray:
    factor = table.factor(name)
    levels = factor.levels.tolist()
    if event_value is None:
        if not all(level in (0, 1) for level in levels):
            raise DataError(
                f"Column {name!r} has the values {listed(levels)}, not 0 for censored and 1 for an event. "
                "Say which one marks an event with event_value=."
            )
        event_value = 1
    elif np.ndim(event_value) or event_value not in levels:
        raise DataError(f"event_value={event_value!r} is not among the values of {name!r}: {listed(levels)}.")
    elif len(levels) > 2:
        raise DataError(
            f"Column {name!r} has more than two values ({listed(levels)}). Recode it as event, censored or missing: "
            "a competing event or a code for 'unknown' must not pass as censoring unasked."
        )
    return np.array([level == event_value for level in levels] + [np.nan], dtype=float)[factor.codes]


def _check_information(part: Lifetimes, time: str, event: str) -> None:
    if not (part.died == 1).any():
        raise DataError(f"Column {event!r} has no events{part.where}, so there is no lifetime to describe.")
    if not (part.died[part.timed] == 1).any():
        raise DataError(f"Column {time!r} is missing for every event{part.where}. Some events need their times.")
    if (part.died == 0).any() and not (part.died[part.timed] == 0).any():
        raise DataError(
            f"Column {time!r} is missing for every censored row{part.where}. Censored rows need a follow-up time: "
            "the last time at which the event was known not to have happened."
        )
    if (part.timed & np.isnan(part.died)).any() and not (part.died == 0).any():
        raise DataError(
            f"Column {event!r} has events and blanks, but no censored row{part.where}. If a blank means censored, "
            "fill it with 0; if no one was censored, with 1."
        )
    if len(part) < 2:
        raise DataError(f"There is only one row{part.where}. A density needs at least two.")
