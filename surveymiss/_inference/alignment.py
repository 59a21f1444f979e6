"""Imputations' results side by side: their rows matched by label, and their notes and other columns joined."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from surveymiss._core.errors import DataError, listed
from surveymiss._core.types import IntArray

Keys = Mapping[str, NDArray[Any]]


def positions(labels: Sequence[Any], wanted: Sequence[Any]) -> IntArray:
    """Where each wanted label lies among `labels`, which must be the same ones."""
    if list(labels) == list(wanted):
        return np.arange(len(wanted))
    place, known = {label: position for position, label in enumerate(labels)}, set(wanted)
    odd = [label for label in wanted if label not in place] + [label for label in labels if label not in known]
    if odd or len(place) != len(wanted):
        raise DataError(
            f"The analyses differ in their rows: only some have {listed(odd or labels)}. Analyse every imputation "
            "in the same way, and merge levels that some imputations lack."
        )
    return np.array([place[label] for label in wanted])


def matched(keys: Sequence[Keys], sizes: Sequence[int], *, strict: bool) -> tuple[dict[str, Any], list[IntArray]]:
    """The pooled rows' keys, and their positions in each result. Unless `strict`, a row that one lacks is at -1."""
    labels = [_labels(own, size) for own, size in zip(keys, sizes, strict=True)]
    first = labels[0]
    is_alike = all(own == first for own in labels)
    if is_alike or strict or not set(first).intersection(*labels) or any(list(own) != list(keys[0]) for own in keys):
        return dict(keys[0]), [positions(own, first) for own in labels]
    # The fullest result has the rows in their proper order.
    sources: dict[Any, tuple[int, int]] = {}
    for copy in sorted(range(len(labels)), key=lambda copy: -sizes[copy]):
        for row, label in enumerate(labels[copy]):
            sources.setdefault(label, (copy, row))
    union = {name: np.concatenate([keys[c][name][r : r + 1] for c, r in sources.values()]) for name in keys[0]}
    places = [{label: row for row, label in enumerate(own)} for own in labels]
    return union, [np.array([place.get(label, -1) for label in sources]) for place in places]


def _labels(keys: Keys, size: int) -> list[Any]:
    """A tuple for each row. The name of the only column analysed is left out, since plausible values differ in it."""
    columns = [values.tolist() for name, values in keys.items() if name != "column" or len(set(values)) > 1]
    # NaN would not equal itself.
    columns = [[None if value != value else value for value in column] for column in columns]
    return list(zip(*columns, strict=True)) if columns else [()] * size


def shared(notes: Sequence[Iterable[str]]) -> list[str]:
    """Each imputation's notes or remarks, as those of them all."""
    counts = Counter(note for own in notes for note in dict.fromkeys(own))
    found: dict[str, str] = {}
    for note, count in counts.items():
        if count == len(notes):
            found[note] = note
        else:
            # Notes that differ only in a figure are shown once.
            found.setdefault(re.sub(r"\d[\d,.]*", "#", note), f"In some imputations: {note}")
    return list(found.values())


def averaged(columns: Sequence[NDArray[Any]]) -> NDArray[Any]:
    """Numbers are averaged, and a flag is raised if any imputation raises it. Words that differ are all shown."""
    stacked = np.array(columns)
    if (stacked == stacked[0]).all():
        return columns[0]
    if stacked.dtype.kind in "fiu":
        return np.asarray(stacked.mean(axis=0))
    if stacked.dtype.kind == "b":
        return np.asarray(stacked.any(axis=0))
    return np.array([" or ".join(dict.fromkeys(map(str, row))) for row in stacked.T], dtype=object)
