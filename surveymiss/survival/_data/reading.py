"""The door for lifetimes: a frame in, each group's times, indicators and weights out."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from surveymiss._core.errors import DataError, counted, listed, refuse_rows, warn
from surveymiss._core.formulas import Terms, split_formula, variables_of
from surveymiss._core.frames import Table
from surveymiss._core.groups import group_rows
from surveymiss._core.options import as_names
from surveymiss._core.types import BoolArray, FloatArray, Names
from surveymiss._inference.resampling import Sample
from surveymiss.survival._data.lifetimes import DAY, Cohort, Lifetimes, as_times
from surveymiss.survival._data.ordering import in_order, ranked
from surveymiss.survival._data.status import Coding, read_status


def read_lifetimes(
    sample: Sample,
    time: str,
    event: str,
    event_value: Any = None,
    groups: Names | None = None,
    *,
    entry: str | None = None,
    start: Any = None,
    given: Names | None = None,
    coding: Coding | None = None,
    for_draws: bool = True,
) -> Cohort:
    """`for_draws` orders tied rows by all their values, which takes time, and which only random draws need."""
    table, used = sample.table, sample.weights > 0
    columns = [time, event] if entry is None else [time, event, entry]
    table.require(*columns)
    if len(set(columns)) < len(columns):
        raise DataError(f"time=, event= and entry= must be different columns, not {listed(columns)}.")
    is_duration = table.kind(time) == "duration"
    times = read_times(table, time)
    status = read_status(table, event, event_value, coding or Coding(), used, lacks_times=bool(np.isnan(times).any()))
    died, remarks = status.died, list(status.remarks)
    raw_entries = None if entry is None else _entries(table, entry, time, times, used)
    exits, entries, ranks = ranked(times, raw_entries)
    if entry is not None and entries is not None:
        remarks += _check_entries(entries, exits, died, used, entry, time)
    if start is not None:
        start = _one_time(as_times(start, "start", time, is_duration), start)
        entries = np.full(len(table), start) if entries is None else np.fmax(entries, start)
    covariates = None if given is None else _covariates(table, given, time, event, used)

    grouping = group_rows(table, as_names(groups, "groups"), among=used)
    whole = Lifetimes(np.arange(len(table)), exits, died, sample.weights, "", entries, covariates, status.codes)
    ordered = in_order(whole, ranks, fully=for_draws)
    if not grouping.keys and used.all():
        parts = [ordered]
    else:
        parts = [ordered.among(places) for places in replace(grouping, codes=grouping.codes[ordered.rows]).rows()]
    if grouping.keys:
        parts = [replace(part, where=f" where {grouping.label(index)}") for index, part in enumerate(parts)]
    sample = sample.with_gaps(np.isnan(times) | np.isnan(died))
    read = times, died, grouping, tuple(parts), raw_entries, start, tuple(remarks), status.causes
    return Cohort(sample, time, event, is_duration, *read)


def read_times(table: Table, name: str, remedy: str = "Correct those times, or make them missing.") -> FloatArray:
    if table.kind(name) == "duration":
        times = np.asarray(pd.to_timedelta(table.column(name)) / DAY, dtype=float)
    else:
        times = table.numbers(name)
    refuse_rows(times < 0, name, "is negative", remedy)
    return times


def _one_time(times: FloatArray, given: Any) -> float:
    if times.ndim or not 0 <= times < math.inf:
        raise DataError(f"start={given!r} must be one finite time, zero or more.")
    return float(times)


def _entries(table: Table, entry: str, time: str, times: FloatArray, used: BoolArray) -> FloatArray:
    if (table.kind(entry) == "duration") != (table.kind(time) == "duration"):
        raise DataError(f"Columns {entry!r} and {time!r} must both be durations, or both be numbers in one unit.")
    entries = read_times(table, entry)
    remedy = "Fill in 0 for rows followed from the start. If the entry is unknown, make the time missing too."
    refuse_rows(used & np.isnan(entries) & ~np.isnan(times), entry, "is missing beside a time", remedy)
    return entries


def _check_entries(
    entries: FloatArray, exits: FloatArray, died: FloatArray, used: BoolArray, entry: str, time: str
) -> list[str]:
    remedy = "Both must be on one clock, such as age: the time is that of the exit, not the length of follow-up."
    refuse_rows(used & (entries > exits), entry, f"is after {time!r}", remedy)
    never = used & (entries == exits)
    if not never.any():
        return []
    remark = f"Never at risk, since {entry!r} equals {time!r}: {counted(int(never.sum()), 'row')}."
    events = int((died[never] == 1).sum())
    if events:
        remark += f" That leaves out {counted(events, 'event')}; to count an event, put its entry a little earlier."
        warn(remark)
    return [remark]


def given_formula(table: Table, given: Names) -> str:
    """The right side of a formula, from `given=`, which is a formula or some columns."""
    if isinstance(given, str) and given.lstrip().startswith("~") and given not in table.names:
        return split_formula(given)[1]
    names = as_names(given, "given")
    table.require(*names)
    return " + ".join(f"`{name}`" for name in names) or "1"


def _covariates(table: Table, given: Names, time: str, event: str, used: BoolArray) -> FloatArray | None:
    """The standardised columns of the model for having a time, less its intercept."""
    formula = given_formula(table, given)
    names = variables_of(formula)
    table.require(*names)
    if time in names or event in names:
        raise DataError(
            f"given= cannot name {time!r} or {event!r}. Having a time may always depend on the indicator, and must "
            "not depend on the time itself."
        )
    if not names:
        return None
    for name in names:
        remedy = "given= needs columns without gaps: fill them, or make the gap a category."
        refuse_rows(used & table.is_missing(name), name, "is missing", remedy)
    frame = table.to_pandas(names)[used].reset_index(drop=True)
    matrix = Terms.learn(formula, frame).matrix(frame)
    matrix = matrix[:, np.ptp(matrix, axis=0) > 0]
    covariates = np.zeros((len(table), matrix.shape[1]))
    covariates[used] = (matrix - matrix.mean(axis=0)) / matrix.std(axis=0)
    return covariates


def flaw(part: Lifetimes, cohort: Cohort) -> str:
    """Why not even a Kaplan–Meier curve can be drawn for the group; empty if one can."""
    time, event = cohort.time_name, cohort.event_name
    dead, censored = part.died == 1, part.died == 0
    if dead.any() and not (dead & part.timed).any():
        return f"Column {time!r} is missing for every event{part.where}. Some events need their times."
    if censored.any() and not (censored & part.timed).any():
        return (
            f"Column {time!r} is missing for every censored row{part.where}. Censored rows need a follow-up time: "
            "the last time at which the event was known not to have happened."
        )
    if not (dead | censored).any():
        return f"Column {event!r} is missing in every row{part.where}."
    if part.unclassified.any() and not censored.any():
        return (
            f"Column {event!r} has events and blanks, but no censored row{part.where}. If a blank means censored, "
            "fill it with 0; if no one was censored, with 1."
        )
    if part.unclassified.any() and not dead.any():
        return f"Column {event!r} has censored rows and blanks, but no events{part.where}. Fill in the blanks."
    if len(part) < 2:
        return f"There is only one row{part.where}. A curve needs at least two."
    if not (part.timed if part.entry is None else part.time > part.entry).any():
        after = "" if cohort.start is None else f" after start={cohort.start:g}"
        return f"No row is at risk{after}{part.where}."
    return ""


def no_events(part: Lifetimes, cohort: Cohort) -> str:
    """Why the group has no lifetime to smooth; empty if it has."""
    if len(part.event_times):
        return ""
    after = "" if cohort.start is None else f" after start={cohort.start:g}"
    return f"Column {cohort.event_name!r} has no events{after}{part.where}, so there is no lifetime to describe."
