"""Who is at risk at each event time. Sums over the risk sets, and over a row's time at risk, take linear time."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from surveymiss._core.columns import compact
from surveymiss._core.linear import indicators
from surveymiss._core.types import BoolArray, FloatArray, IntArray

# These two choose between ways to the same result: so many values show whether counting or hashing will beat
# sorting, and beyond so many strata a loop over them is slow.
_PROBED_VALUES, _MOST_LOOPED_STRATA = 20_000, 500


def _runs(values: NDArray[Any]) -> IntArray | None:
    """Where each run of equal values starts, if there are many values and the runs are long."""
    if len(values) <= _PROBED_VALUES:
        return None
    is_new = values[1:] != values[:-1]
    return np.append(0, np.flatnonzero(is_new) + 1) if np.count_nonzero(is_new) < len(values) // 8 else None


def distinct(values: NDArray[Any]) -> tuple[NDArray[Any], IntArray]:
    """The distinct values in order, and each value's place among them. No value may be NaN."""
    if len(values) <= _PROBED_VALUES:
        return np.unique(values, return_inverse=True)
    probe = values[:: len(values) // _PROBED_VALUES]
    if (probe[1:] >= probe[:-1]).all() and (runs := _runs(values)) is not None:
        levels, places = np.unique(values[runs], return_inverse=True)
        return levels, np.repeat(places, np.diff(runs, append=len(values)))
    if (probe == probe.round()).all() and 0 <= values.min() <= values.max() < len(values):
        whole = values.astype(np.intp)
        if (whole == values).all():
            places, levels, _ = compact(whole, int(whole.max()) + 1)
            return levels.astype(values.dtype), places
    if len(pd.unique(probe)) < 0.8 * len(probe):
        places, levels = pd.factorize(values, sort=True)
        return levels, places
    return np.unique(values, return_inverse=True)


@dataclass(frozen=True)
class RiskSets:
    """There is a risk set for each distinct event time of each stratum, in order of stratum and then of time.

    Attributes
    ----------
    times : the time of each set.
    bounds : stratum s has the sets from ``bounds[s]`` up to, but not including, ``bounds[s + 1]``.
    events : the rows that end in an event while at risk.
    last : each row's last set; or ``len(times)``, a spare place, if it is in none.
    before : with delayed entry, the last set of its stratum before each row enters; or the spare place.
    """

    times: FloatArray
    bounds: IntArray
    events: IntArray
    last: IntArray
    before: IntArray | None

    @classmethod
    def of(
        cls, time: FloatArray, event: BoolArray, *, entry: FloatArray | None = None, strata: IntArray | None = None
    ) -> "RiskSets":
        """A row is at risk after its entry, up to and including its time. `strata` are codes from 0."""
        size = len(time)
        levels, places = distinct(time if entry is None else np.concatenate([time, entry]))
        owners, stratum_count = np.zeros(len(levels), dtype=np.intp), 1
        if strata is not None and strata.any():
            stratum_count = int(strata.max()) + 1
            keys, places = distinct(np.resize(strata, len(places)).astype(np.intp) * len(levels) + places)
            owners, levels = keys // len(levels), levels[keys % len(levels)]
        events = np.flatnonzero(event if entry is None else event & (time > entry))
        has_event = np.zeros(len(levels), dtype=bool)
        has_event[places[events]] = True
        bounds = np.searchsorted(owners[has_event], np.arange(stratum_count + 1))
        latest, spare = np.cumsum(has_event) - 1, bounds[-1]
        sets = np.where(latest < bounds[owners], spare, latest)[places]
        if entry is None:
            return cls(levels[has_event], bounds, events, sets, None)
        sets[np.tile((sets[:size] == sets[size:]) | (time <= entry), 2)] = spare
        return cls(levels[has_event], bounds, events, sets[:size], sets[size:])

    def __len__(self) -> int:
        return len(self.times)

    @cached_property
    def strata(self) -> IntArray:
        """Each set's stratum."""
        return np.repeat(np.arange(len(self.bounds) - 1), np.diff(self.bounds))

    @cached_property
    def event_sets(self) -> IntArray:
        """The set in which each of `events` happens."""
        return self.last[self.events]

    @cached_property
    def event_counts(self) -> IntArray:
        return np.bincount(self.event_sets, minlength=len(self))

    def event_sums(self, values: FloatArray) -> FloatArray:
        """For each set, the sum over its events of `values`, which has an entry or a row for each of `events`."""
        return self._by_event(values)

    def risk_sums(self, values: FloatArray) -> FloatArray:
        """For each set, the sum over its rows of `values`, which has an entry or a row for each row."""
        leaving = self._by_last(values)
        if self._by_entry is not None:
            leaving -= self._by_entry(values)
        return _running_sums(leaving[::-1], len(self) - self.bounds[::-1])[::-1]

    def accumulate(self, values: FloatArray) -> FloatArray:
        """For each set, the sum of `values` over it and the earlier sets of its stratum."""
        return _running_sums(values, self.bounds)

    def while_at_risk(self, values: FloatArray) -> FloatArray:
        """For each row, the sum over the sets that hold it of `values`, which has an entry or a row for each set."""
        running = np.concatenate([self.accumulate(values), np.zeros((1, *values.shape[1:]))])
        sums = running.take(self.last, axis=0)
        if self.before is not None:
            sums -= running.take(self.before, axis=0)
        return sums

    @cached_property
    def _by_event(self) -> "_Adder":
        return _Adder(self.event_sets, len(self))

    @cached_property
    def _by_last(self) -> "_Adder":
        return _Adder(self.last, len(self))

    @cached_property
    def _by_entry(self) -> "_Adder | None":
        return None if self.before is None else _Adder(self.before, len(self))


class _Adder:
    """Sums of values by their sets, less the spare place."""

    def __init__(self, sets: IntArray, count: int) -> None:
        self._sets, self._count, self._runs = sets, count, _runs(sets)

    @cached_property
    def _matrix(self) -> Any:
        return indicators(self._sets, self._count + 1).T

    def __call__(self, values: FloatArray) -> FloatArray:
        if values.ndim > 1:
            return np.asarray(self._matrix @ values)[:-1]
        sets = self._sets
        if self._runs is not None:  # adding to one cell again and again is slow
            sets, values = sets[self._runs], np.add.reduceat(values, self._runs)
        return np.bincount(sets, values, self._count + 1)[:-1].astype(float, copy=False)


def _running_sums(values: FloatArray, bounds: IntArray) -> FloatArray:
    """Cumulative sums that start afresh at each bound. Subtracting earlier strata would drown a small one."""
    if len(bounds) <= _MOST_LOOPED_STRATA:
        sums = np.empty(values.shape)
        for start, stop in pairwise(bounds):
            np.cumsum(values[start:stop], axis=0, out=sums[start:stop])
        return sums
    sums, sizes = values.copy(), np.diff(bounds)
    position, reach = np.arange(len(values)) - np.repeat(bounds[:-1], sizes), 1
    while reach < sizes.max():  # each pass doubles the stretch that a sum covers
        later = np.flatnonzero(position >= reach)
        sums[later] += sums[later - reach]
        reach *= 2
    return sums
