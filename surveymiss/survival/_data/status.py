"""What the event column says of each row: censored, an event of some cause, or unknown."""

import numbers
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from surveymiss._core.columns import Factor
from surveymiss._core.errors import DataError, counted, listed, refuse_rows, warn
from surveymiss._core.frames import Table
from surveymiss._core.options import check_choice, refuse_unused
from surveymiss._core.types import BoolArray, FloatArray, IntArray

Blank = Literal["censored", "unknown_cause", "unknown_status"]

# Causes are numbered from 1. Where one event is of interest it is 1, and the competing events are above that.
UNKNOWN_STATUS, UNKNOWN_CAUSE, CENSORED, EVENT = -2, -1, 0, 1

_BLANKS = {"censored": CENSORED, "unknown_cause": UNKNOWN_CAUSE, "unknown_status": UNKNOWN_STATUS}
_WHAT_IS_A_BLANK = (
    "Say what a blank means: blank='censored' for no event, as with a cause of death among the living; "
    "blank='unknown_cause' for an event whose cause is unknown; or blank='unknown_status' if it could be either."
)


@dataclass(frozen=True)
class Coding:
    """The user's keywords for the event column. With `by_cause`, each value that marks an event is a cause."""

    censored: Any = None
    unknown: Any = None
    blank: Blank | None = None
    by_cause: bool = False

    @property
    def has_unknown_causes(self) -> bool:
        return self.unknown is not None or self.blank == "unknown_cause"


@dataclass(frozen=True)
class Status:
    """`died` is 1 for the event of interest, 0 for any other end, and NaN where that is unknown.

    `codes` are there only if they say more. If the causes are told apart, `died` is 1 for all of them.
    """

    died: FloatArray
    codes: IntArray | None = None
    causes: tuple[Any, ...] = ()
    remarks: tuple[str, ...] = ()


def read_status(
    table: Table, name: str, event_value: Any, coding: Coding, used: BoolArray, *, lacks_times: bool
) -> Status:
    if coding.blank is not None:
        check_choice("blank", coding.blank, Blank)
    factor = table.factor(name)
    levels, blanks = factor.levels.tolist(), used & (factor.codes < 0)
    if coding.blank is None and (coding.by_cause or coding.has_unknown_causes or len(levels) > 2):
        refuse_rows(blanks, name, f"has the values {listed(levels)}, and is blank", _WHAT_IS_A_BLANK)
    if coding.by_cause or coding.has_unknown_causes:
        return _with_causes(factor.codes, levels, name, event_value, coding, used)
    refuse_unused("without unknown causes, since all but event_value= is then censored", censored=coding.censored)
    events = _events(levels, name, event_value)
    others = [level for level in levels if level not in events]
    remarks = []
    if len(others) > 1 or (others and coding.blank == "censored" and 0 not in others):
        remarks.append(
            f"{_taken_as_censored(name, others)} If one means an event of unknown cause, name it in unknown=."
        )
    if coding.blank is None and others and _may_be_causes(factor, blanks):
        count = counted(int(blanks.sum()), "row")
        warn(f"Column {name!r} is blank in {count}, which is taken to be an unknown status. {_WHAT_IS_A_BLANK}")
    died = np.array([*(level in events for level in levels), 0 if coding.blank == "censored" else np.nan], dtype=float)
    codes = None
    # Whether a time is missing may depend on how follow-up ended, and not only on whether it was by the event.
    if lacks_times and len(others) + (coding.blank == "censored") > 1:
        meanings = [EVENT if level in events else EVENT + number for number, level in enumerate(levels, start=1)]
        codes = np.array([*meanings, _BLANKS[coding.blank or "unknown_status"]]).take(factor.codes)
    return Status(died.take(factor.codes), codes, remarks=tuple(remarks))


def _may_be_causes(factor: Factor, blanks: BoolArray) -> bool:
    """Whether two values could be two causes, with blanks for the living: codes without a 0, or mostly blanks."""
    if 0 in factor.levels.tolist() or not blanks.any():
        return False
    return factor.levels.dtype.kind in "fiu" or bool(blanks.sum() > np.bincount(factor.codes + 1)[1:].max())


def _with_causes(
    places: IntArray, levels: list[Any], name: str, event_value: Any, coding: Coding, used: BoolArray
) -> Status:
    if coding.censored is None and 0 not in levels and coding.blank != "censored":
        raise DataError(
            f"Column {name!r} has the values {listed(levels)}, and no 0. Say which mark a censored row with "
            "censored=; or give censored=[] if there is none."
        )
    censored = [0] if coding.censored is None else _named(levels, name, "censored", coding.censored)
    unknown = [] if coding.unknown is None else _named(levels, name, "unknown", coding.unknown)
    events = [] if coding.by_cause else _events([each for each in levels if each not in unknown], name, event_value)
    if twice := [level for level in levels if sum(level in each for each in (censored, unknown, events)) > 1]:
        raise DataError(f"The value {twice[0]!r} of {name!r} is given two meanings. Check censored= and unknown=.")
    causes = [level for level in levels if level not in censored and level not in unknown]
    if not causes:
        raise DataError(f"Column {name!r} has no event whose cause is known. Its values are {listed(levels)}.")
    meanings = dict.fromkeys(censored, CENSORED) | dict.fromkeys(unknown, UNKNOWN_CAUSE)
    for number, cause in enumerate(causes, start=1):
        meanings[cause] = number if coding.by_cause else EVENT if cause in events else EVENT + number
    codes = np.array([*(meanings[level] for level in levels), _BLANKS[coding.blank or "unknown_status"]])[places]
    remarks = []
    if not (used & (codes == CENSORED)).any():
        remarks.append("No row is censored.")
    if coding.has_unknown_causes and not (used & (codes == UNKNOWN_CAUSE)).any():
        remarks.append("No event has an unknown cause.")
    if coding.by_cause:
        died = np.where(codes == UNKNOWN_STATUS, np.nan, codes != CENSORED)
        return Status(died, codes, tuple(_plain(cause) for cause in causes), tuple(remarks))
    if competing := [cause for cause in causes if cause not in events]:
        remarks.append(_taken_as_censored(name, competing))
    return Status(np.where(codes < 0, np.nan, codes == EVENT), codes, remarks=tuple(remarks))


def _events(levels: list[Any], name: str, event_value: Any) -> list[Any]:
    if event_value is None:
        if not all(level in (0, 1) for level in levels):
            raise DataError(
                f"Column {name!r} has the values {listed(levels)}, not 0 for censored and 1 for an event. "
                "Say which one marks an event with event_value=."
            )
        return [1]
    events = _as_list(event_value)
    if not events or not all(np.ndim(value) == 0 and value in levels for value in events):
        raise DataError(f"event_value={event_value!r} is not among the values of {name!r}: {listed(levels)}.")
    return events


def _named(levels: list[Any], name: str, argument: str, given: Any) -> list[Any]:
    """A numeric code need not occur, as in a small subset. A word that does not is more likely a slip."""
    values, is_coded = _as_list(given), all(isinstance(level, numbers.Real) for level in levels)
    for value in values:
        is_code = is_coded and isinstance(value, numbers.Real) and np.isfinite(float(value))
        if not (is_code or (np.ndim(value) == 0 and pd.notna(value) and value in levels)):
            raise DataError(
                f"{argument}={given!r} is not among the values of {name!r}: {listed(levels)}. For blanks, use blank=."
            )
    return values


def _as_list(values: Any) -> list[Any]:
    return list(values) if pd.api.types.is_list_like(values) else [values]


def _plain(label: Any) -> Any:
    """Blanks turn a column of whole numbers into floats."""
    return int(label) if isinstance(label, float) and label.is_integer() else label


def _taken_as_censored(name: str, values: list[Any]) -> str:
    return (
        f"Rows where {name!r} is any of {listed(map(_plain, values), 12)} are all taken as censored. If one of those "
        "is a competing event, the hazard is cause-specific, and 1 − survival overstates the share who have the "
        "event: see survival.incidence."
    )
