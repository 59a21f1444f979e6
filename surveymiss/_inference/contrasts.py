"""Linear combinations and smooth functions of a table's rows, which users name by their labels."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from surveymiss._core.errors import DataError, listed, suggestion
from surveymiss._core.types import FloatArray, IntArray

Keys = Mapping[str, NDArray[Any]]

# Central differences at 1, 2 and 3 steps, combined to the fourth and to the sixth order.
_FOURTH_ORDER = np.array([8, -1, 0]) / 12
_SIXTH_ORDER = np.array([45, -9, 1]) / 60
_STEPS = 0.03 * 0.1 ** np.arange(7)


@dataclass(frozen=True)
class Combinations:
    """New rows, each a sum of old ones: `matrix` is new rows × old rows."""

    matrix: FloatArray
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
        return Combinations(matrix, {"contrast": [_written(dict(zip(labels, row, strict=True))) for row in matrix]})
    if not weights:
        raise DataError("contrast needs at least one weight.")
    if not any(isinstance(value, Mapping) or np.ndim(value) for value in weights.values()):
        _numbers(list(weights.values()), len(weights))
        weights = {_written(weights): weights}
    if not all(isinstance(value, Mapping) for value in weights.values()):
        return Combinations(_numbers(list(weights.values()), count), {"contrast": list(weights)})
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
    matrix, names, members = [], [], []
    for rows in blocks.values():
        for name, contrast in named.items():
            if contrast.keys() <= rows.keys():
                matrix.append(np.zeros(count))
                matrix[-1][[rows[label] for label in contrast]] = _numbers(list(contrast.values()), len(contrast))[0]
                names.append(name)
                members.append(next(iter(rows.values())))
    for name in named.keys() - set(names):
        raise DataError(f"No group has all the rows of {name!r}. Choose from {listed(dict.fromkeys(levels), 12)}.")
    new = {name: values[members] for name, values in others.items()}
    # Numeric points stay last, where a plot takes them for its axis.
    is_curve = bool(new) and list(new.values())[-1].dtype.kind == "f"
    title = {"contrast_" if "contrast" in new else "contrast": names}
    return Combinations(np.array(matrix), title | new if is_curve else new | title)


def _written(contrast: Mapping[Any, float]) -> str:
    """Write 'a - b', or '0.5*a + 0.5*b - c', with the positive terms first."""
    text = ""
    for label, weight in sorted(contrast.items(), key=lambda item: item[1] < 0):
        if weight:
            name = f"({', '.join(map(str, label))})" if isinstance(label, tuple) else str(label)
            text += (" - " if weight < 0 else " + ") + (name if abs(weight) == 1 else f"{abs(weight):.4g}*{name}")
    return text.removeprefix(" + ").strip()


class LabelledValues(np.ndarray[Any, Any]):
    """Estimates that a user's function can take by position, or by a label that is text or a tuple."""

    positions: Mapping[Any, int] = {}

    def __getitem__(self, key: Any) -> Any:
        is_label = isinstance(key, str) or (isinstance(key, tuple) and len(key) > 1 and bool(self.positions))
        if is_label and key not in self.positions:
            raise DataError(f"There is no row {key!r}. {suggestion(key, self.positions)}")
        return np.asarray(self)[self.positions[key] if is_label else key]


class SmoothFunction:
    """A user's function of the estimates, as a map from one float array to another."""

    def __init__(self, function: Callable[[Any], Any], keys: Keys, count: int) -> None:
        if not callable(function):
            raise DataError("transform takes a function of the estimates, such as np.exp or lambda e: e[0] / e[1].")
        self._function = function
        self._positions = {label: row for row, label in enumerate(row_labels(keys, count))}
        self.names: list[Any] | None = None

    def __call__(self, point: FloatArray) -> FloatArray:
        values = point.copy().view(LabelledValues)
        values.positions = self._positions
        with np.errstate(all="ignore"):
            found = self._function(values)
        if isinstance(found, Mapping):
            self.names, found = list(found), list(found.values())
        try:
            return np.array(found, dtype=float).ravel()
        except (TypeError, ValueError) as error:
            raise DataError("The function must return a number, a list of them, or a mapping to them.") from error

    def jacobian(self, point: FloatArray, scale: FloatArray) -> FloatArray:
        """Outputs × inputs. `scale` says how far each input is uncertain, and so sets the steps."""
        centre = self(point)
        scale = np.where(scale > 1e-9 * np.abs(point), scale, np.where(point != 0, np.abs(point), 1.0))
        columns = [self._derivative(point, index, scale[index], centre) for index in range(len(point))]
        return np.column_stack(columns)

    def _derivative(self, point: FloatArray, index: int, scale: float, centre: FloatArray) -> FloatArray:
        best, least_error = np.full(len(centre), np.nan), np.full(len(centre), np.inf)
        unit = np.arange(len(point)) == index
        # An output that is NaN is undefined, or reads a NaN input. Either way it has no slope.
        least_error[~np.isfinite(centre)] = best[~np.isfinite(centre)] = 0
        if not np.isfinite(point[index]):
            return np.zeros(len(centre))
        for step in scale * _STEPS:
            with np.errstate(invalid="ignore"):
                gaps = np.array([self(point + k * step * unit) - self(point - k * step * unit) for k in (1, 2, 3)])
                slope = _SIXTH_ORDER @ gaps / step
                error = np.abs(slope - _FOURTH_ORDER @ gaps / step)
            # Differences that rounding has swallowed agree with each other, but say nothing.
            error += 1e-16 * np.abs(centre) / step * gaps.any(axis=0)
            is_better = error < least_error
            best[is_better], least_error[is_better] = slope[is_better], error[is_better]
            if (least_error <= 1e-8 * np.abs(best)).all():
                break
        return best

    def image(self, lower: FloatArray, upper: FloatArray) -> tuple[FloatArray, FloatArray]:
        """What a function of each row alone makes of its interval. NaN where it is not monotone there."""
        with np.errstate(invalid="ignore"):
            path = np.array([self(point) for point in np.linspace(lower, upper, 33)])
            steps = np.diff(path, axis=0)
        is_monotone = (steps >= 0).all(axis=0) | (steps <= 0).all(axis=0)
        ends = np.where(is_monotone, np.sort(path[[0, -1]], axis=0), np.nan)
        return ends[0], ends[1]
