"""What delayed entry leaves unknown: the time before the first entry, and any stretch with no one at risk."""

from collections.abc import Sequence

import numpy as np

from surveymiss._core.types import BoolArray, FloatArray
from surveymiss.survival._data.lifetimes import Lifetimes
from surveymiss.survival._data.weighting import EventWeights

_AMPLE_ROWS = 10

AFTER_A_BREAK = "The risk set emptied on the way, so the data do not determine this. See start=."


def breaks(weighting: EventWeights) -> FloatArray:
    """The times after which the risk set is empty, or at which all in it die, although others enter later."""
    followed = weighting.follow_up
    if followed.entry is None:
        return np.empty(0)
    times = weighting.times[:-1]
    entered = np.searchsorted(np.sort(followed.entry), times, side="right")
    left = np.cumsum(np.bincount(followed.slot))[:-1]
    return np.asarray(times[(entered == left) | (weighting.survivors[:-1] == 0)])


def is_after_break(weighting: EventWeights, time: FloatArray) -> BoolArray:
    empty = breaks(weighting)
    return time >= empty[0] if empty.size else np.zeros(time.shape, dtype=bool)


def describe_entry(parts: Sequence[Lifetimes], weightings: Sequence[EventWeights]) -> tuple[list[str], list[str]]:
    """Remarks on what the curves are conditional on, and doubts that deserve a warning."""
    if parts[0].entry is None:
        return [], []
    remarks, doubts, starts = [], [], [part.start for part in parts]
    if len(set(starts)) > 1:
        each = "; ".join(f"{part.start:g}{part.where}" for part in parts)
        remarks.append(f"Each curve is for those who outlive its group's first entry: {each}.")
    elif starts[0] > 0:
        remarks.append(f"All results are for those who outlive time {starts[0]:g}.")
    if any((part.event_times <= max(starts)).any() for part in parts):
        doubts.append(
            f"Some groups have events before another has entered, so their survival curves cannot be compared. "
            f"Give start={max(starts):g} or later."
        )
    for part, weighting in zip(parts, weightings, strict=True):
        empty = breaks(weighting)
        at_risk = part.rows_at_risk(weighting.times)
        peak = weighting.times[at_risk.argmax()]
        # From here to its peak, the risk set is neither empty nor thin.
        is_thin = (at_risk < min(_AMPLE_ROWS, at_risk.max() / 2)) & (weighting.deaths > 0)
        trouble = np.concatenate([empty, weighting.times[is_thin]])
        safe = _ample_after(part, trouble[trouble < peak].max(initial=-1), peak)
        if empty.size:
            remedy = f"Give start={safe:.10g} to describe those who outlive that time."
            remedy = remedy if empty[0] < peak else "Read the curve no further."
            doubts.append(
                f"The risk set empties at {empty[0]:g}{part.where}, before the other rows enter. The data do not say "
                f"how many survive the break, so later survival is unknown. {remedy}"
            )
        elif (trouble < peak).any():
            remarks.append(
                f"The first events{part.where} come while few are at risk, which makes all later survival uncertain. "
                f"start={safe:.10g} would describe those who outlive them."
            )
    return remarks, doubts


def _ample_after(part: Lifetimes, time: float, peak: float) -> float:
    """The first entry from `time` on that leaves an ample risk set."""
    assert part.follow_up.entry is not None
    entries = np.unique(part.follow_up.entry)
    entries = entries[(entries >= time) & (entries < peak)]
    if not entries.size:
        return time
    at_risk = part.rows_at_risk(np.nextafter(entries, np.inf))
    return float(entries[np.argmax(at_risk >= min(_AMPLE_ROWS, float(at_risk.max())))])
