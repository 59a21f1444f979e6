"""Why a row of a result should be doubted. Notes read as text, and are told apart by type, never by their words."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray


class OfLimits(str):
    """A note or remark on how limits were formed. It lapses when other limits take their place."""


class Notes(str):
    """Several notes of one row. They read as one text, and `parts` keeps them apart."""

    parts: tuple[str, ...]


def parts_of(note: str) -> tuple[str, ...]:
    if isinstance(note, Notes):
        return note.parts
    return (note,) if note else ()


def merged(notes: Iterable[str]) -> str:
    """All the notes, each once."""
    parts = tuple(dict.fromkeys(part for note in notes for part in parts_of(note)))
    if len(parts) < 2:
        return parts[0] if parts else ""
    whole = Notes(" ".join(parts))
    whole.parts = parts
    return whole


def lasting(notes: Iterable[str]) -> list[str]:
    """Those that hold whatever the limits."""
    return [note for note in notes if not isinstance(note, OfLimits)]


def as_notes(notes: Iterable[object]) -> tuple[str, ...]:
    return tuple(note if isinstance(note, Notes | OfLimits) else str(note) for note in notes)


def as_column(notes: Iterable[str]) -> NDArray[Any]:
    """Plain text, for a frame."""
    return np.array([str(note) for note in notes], dtype=object)
