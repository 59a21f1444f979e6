"""Linear combinations of a table's rows, which users name by their labels."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

from surveymiss._core.errors import DataError, listed, suggestion
from surveymiss._core.groups import plain_label
from surveymiss._core.types import FloatArray, IntArray

Keys = Mapping[str, NDArray[Any]]


@dataclass(frozen=True)
class Combinations:
    """New rows, each a sum of old ones: `matrix` is sparse, new rows × old rows."""

    matrix: Any
    keys: dict[str, Any]


def row_labels(keys: Keys, count: int) -> list[Any]:
    """Each row as users name it: its key, or a tuple of them if there are several."""
    columns = [_values(values) for values in keys.values()]
    if len(columns) == 1:
        return columns[0]
    return list(zip(*columns, strict=True)) if columns else [()] * count


def _values(column: NDArray[Any]) -> list[Any]:
    # tolist would turn a date in nanoseconds into an integer.
    return list(column) if column.dtype.kind in "mM" else list(column.tolist())


def term_of(label: object) -> str:
    """A coefficient's term in its formula: 'C(g)[T.b]:x' belongs to 'C(g):x'."""
    text, term, depth, position = str(label), "", 0, 0
    while position < len(text):
        letter = text[position]
        depth += (letter == "(") - (letter == ")")
        if letter == "[" and depth == 0 and term:
            end = text.find("]:", position)
            position = len(text) if end < 0 else end + 1
        else:
            term, position = term + letter, position + 1
    return term


def rows_named(keys: Keys, count: int, names: Any) -> IntArray:
    """The rows with any of the labels in `names`. A formula's term stands for all its coefficients."""
    labels, found = row_labels(keys, count), []
    terms = [term_of(label) for label in keys["term"]] if "term" in keys else []
    for name in names if isinstance(names, list) else [names]:
        rows = [row for row, label in enumerate(labels) if label == name]
        rows = rows or [row for row, term in enumerate(terms) if _bare(term) == _bare(name)]
        rows = rows or [row for row, label in enumerate(labels) if isinstance(label, tuple) and name in label]
        if not rows:
            raise DataError(f"There is no row or term {name!r}. {suggestion(name, dict.fromkeys(terms or labels))}")
        found += rows
    return np.unique(np.array(found, dtype=np.intp))


def _bare(term: object) -> list[str]:
    """The factors of a term, whatever their order, and with or without C()."""
    factors = [factor.replace(" ", "").replace("`", "") for factor in str(term).split(":")]
    return sorted(f[2:-1].split(",")[0] if f.startswith("C(") and f.endswith(")") else f for f in factors)


def combinations(keys: Keys, count: int, weights: Any, reference: Any, over: str | None) -> Combinations:
    """Read the arguments of `Estimate.contrast`."""
    if (weights is None) == (reference is None):
        raise DataError("contrast takes weights, as in {'men': 1, 'women': -1}, or else reference='women'.")
    if over is not None and over not in keys:
        raise DataError(f"over={over!r} is not a column of this estimate. {suggestion(over, keys)}")
    if reference is not None:
        over = over or _key_holding(keys, count, [reference])
        levels = row_labels(keys, count) if over is None else _values(keys[over])
        others = [level for level in dict.fromkeys(levels) if level != reference]
        if not others:
            raise DataError(f"There is no other row to set against {reference!r}.")
        named = {_written({level: 1, reference: -1}): {level: 1, reference: -1} for level in others}
        return _by_label(keys, count, named, over)
    if hasattr(weights, "to_dict") and np.ndim(weights) == 1:
        weights = weights.to_dict()
    if not isinstance(weights, Mapping):
        matrix = _numbers(weights, count)
        labels = row_labels(keys, count)
        written = [_written({labels[i]: row[i] for i in np.flatnonzero(row)}) for row in matrix]
        return Combinations(scipy.sparse.csr_array(matrix), {"contrast": written})
    if not weights:
        raise DataError("contrast needs at least one weight.")
    if not any(isinstance(value, Mapping) or np.ndim(value) for value in weights.values()):
        _numbers(list(weights.values()), len(weights))
        weights = {_written(weights): weights}
    if not all(isinstance(value, Mapping) for value in weights.values()):
        return Combinations(
            scipy.sparse.csr_array(_numbers(list(weights.values()), count)), {"contrast": list(weights)}
        )
    used = [label for contrast in weights.values() for label in contrast]
    return _by_label(keys, count, weights, over or _key_holding(keys, count, used))


def _numbers(weights: Any, count: int) -> FloatArray:
    try:
        matrix = np.array(weights, dtype=float, ndmin=2)
    except (TypeError, ValueError) as error:
        raise DataError("A contrast's weights are numbers, as in {'men': 1, 'women': -1} or [1, -1].") from error
    if matrix.ndim != 2 or matrix.shape[1] != count or not np.isfinite(matrix).all() or not matrix.any(axis=1).all():
        raise DataError(f"Give one finite weight for each of the {count} rows, and not all of them zero.")
    return matrix


def _key_holding(keys: Keys, count: int, labels: Sequence[Any]) -> str | None:
    """The key column that has all the labels, or None if they name whole rows."""
    rows = row_labels(keys, count)
    if len(keys) > 1 and set(labels) <= set(rows):
        return None
    holders = [name for name, values in keys.items() if set(labels) <= set(_values(values))]
    if len(holders) > 1:
        raise DataError(f"Both {listed(holders)} have the labels {listed(labels)}. Choose one with over=.")
    if not holders:
        known = dict.fromkeys(value for values in keys.values() for value in _values(values))
        unknown = next((label for label in labels if label not in known and label not in rows), labels)
        raise DataError(f"There is no row {unknown!r}. {suggestion(unknown, known)}")
    return holders[0]


def _by_label(keys: Keys, count: int, named: Mapping[Any, Mapping[Any, float]], over: str | None) -> Combinations:
    """Each contrast of the levels of `over`, within each combination of the other keys."""
    others = {} if over is None else {name: values for name, values in keys.items() if name != over}
    levels = row_labels(keys, count) if over is None else _values(keys[over])
    blocks: dict[Any, dict[Any, int]] = {}
    for row, (block, level) in enumerate(zip(row_labels(others, count), levels, strict=True)):
        if blocks.setdefault(block, {}).setdefault(level, row) != row:
            raise DataError(f"Several rows are labelled {level!r}. Give a list with a weight for each row.")
    numbers = {name: _numbers(list(contrast.values()), len(contrast))[0] for name, contrast in named.items()}
    entries: list[tuple[float, int, int]] = []
    names: list[Any] = []
    members = []
    for rows in blocks.values():
        for name, contrast in named.items():
            if contrast.keys() <= rows.keys():
                entries += [(w, len(names), rows[label]) for label, w in zip(contrast, numbers[name], strict=True) if w]
                names.append(name)
                members.append(next(iter(rows.values())))
    for name in named.keys() - set(names):
        raise DataError(f"No group has all the rows of {name!r}. Choose from {listed(dict.fromkeys(levels), 12)}.")
    new = {name: values[members] for name, values in others.items()}
    # Numeric points stay last, where a plot takes them for its axis.
    is_curve = bool(new) and list(new.values())[-1].dtype.kind == "f"
    title = {"contrast_" if "contrast" in new else "contrast": names}
    data, *places = zip(*entries, strict=True)
    return Combinations(
        scipy.sparse.csr_array((data, places), shape=(len(names), count)), title | new if is_curve else new | title
    )


def _written(contrast: Mapping[Any, float]) -> str:
    """Write 'a - b', or '0.5*a + 0.5*b - c', with the positive terms first."""
    text = ""
    for label, weight in sorted(contrast.items(), key=lambda item: item[1] < 0):
        if weight:
            name = f"({', '.join(map(plain_label, label))})" if isinstance(label, tuple) else plain_label(label)
            text += (" - " if weight < 0 else " + ") + (name if abs(weight) == 1 else f"{abs(weight):.4g}*{name}")
    return text.removeprefix(" + ").strip()
