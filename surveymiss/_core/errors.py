"""The package's error and warning, and the phrases that their messages share."""

import difflib
import inspect
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

from surveymiss._core.types import BoolArray

_SHOWN = 5
_held: ContextVar[list[str] | None] = ContextVar("held", default=None)


class DataError(ValueError):
    """The input cannot give a right answer. The message names the cause and the remedy.

    Examples
    --------
    >>> from surveymiss import survey
    >>> survey.Design({"w": [2.0, -1.0]}, weights="w")
    Traceback (most recent call last):
    surveymiss.DataError: Column 'w' is negative in 1 row (position 1). ...
    """

    __module__ = "surveymiss"


class DataWarning(UserWarning):
    """A result was computed, but there is reason to doubt it.

    Examples
    --------
    To stop a script at the first doubt:

    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", DataWarning)
    """

    __module__ = "surveymiss"


def warn(message: str) -> None:
    """Issue a DataWarning that points at the user's line, however deep the call."""
    held = _held.get()
    if held is not None:
        held.extend([message] * (message not in held))
        return
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").split(".")[0] in ("surveymiss", "rbridge"):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, DataWarning, stacklevel=level)


@contextmanager
def quiet() -> Iterator[list[str]]:
    """Hold back `warn` in this thread, so that replicates do not repeat themselves. Yields the distinct messages."""
    held: list[str] = []
    token = _held.set(held)
    try:
        yield held
    finally:
        _held.reset(token)


def counted(count: int, noun: str, plural: str | None = None) -> str:
    """Write '1 row' or '1,200 rows'."""
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def listed(values: Iterable[object], most: int = _SHOWN) -> str:
    """Write the first few values, as Python would show them."""
    items = [value.item() if isinstance(value, np.generic) else value for value in values]
    return ", ".join(map(repr, items[:most])) + (", ..." if len(items) > most else "")


def rows_where(mask: BoolArray) -> str:
    """Write '2 rows (positions 3, 8)'. Positions count from 0, whatever a frame's index."""
    positions = np.flatnonzero(mask)
    word = "position" if len(positions) == 1 else "positions"
    return f"{counted(len(positions), 'row')} ({word} {listed(positions[: _SHOWN + 1])})"


def refuse_rows(mask: BoolArray, column: str, fault: str, remedy: str) -> None:
    """Raise "Column 'x' <fault> in <rows>. <remedy>" if any row is marked."""
    if mask.any():
        raise DataError(f"Column {column!r} {fault} in {rows_where(mask)}. {remedy}")


def suggestion(name: object, known: Iterable[object]) -> str:
    """Point to the nearest of the known names, or list them."""
    names = list(known)
    by_lowercase = {str(candidate).lower(): candidate for candidate in names}
    nearest = difflib.get_close_matches(str(name).lower(), by_lowercase, n=1)
    if nearest:
        return f"Did you mean {by_lowercase[nearest[0]]!r}?"
    return f"Choose from {listed(names, 12)}." if names else "There are none to choose from."
