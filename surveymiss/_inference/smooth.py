"""A user's smooth function of a table's rows, and its derivatives."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import scipy

from surveymiss._core.errors import DataError, suggestion
from surveymiss._core.types import BoolArray, FloatArray
from surveymiss._inference.contrasts import Keys, row_labels

# Central differences at 1, 2 and 3 steps, combined to the fourth and to the sixth order.
_FOURTH_ORDER = np.array([8, -1, 0]) / 12
_SIXTH_ORDER = np.array([45, -9, 1]) / 60
_STEPS = 0.03 * 0.1 ** np.arange(7)


class _ByLabel:
    def __init__(self, values: FloatArray, positions: Mapping[Any, int]) -> None:
        self._values, self._positions = values, positions

    def __getitem__(self, label: Any) -> Any:
        if isinstance(label, list):
            return np.array([self[each] for each in label])
        if label not in self._positions:
            raise DataError(f"There is no row {label!r}. {suggestion(label, self._positions)}")
        return self._values[self._positions[label]]


class LabelledValues(np.ndarray[Any, Any]):
    """Estimates that a user's function can take by position, or by label. A number is a position, unless in `loc`."""

    positions: Mapping[Any, int] = {}
    doubts: dict[str, None]

    @property
    def loc(self) -> _ByLabel:
        return _ByLabel(np.asarray(self), self.positions)

    def __getitem__(self, key: Any) -> Any:
        has_several_parts = isinstance(key, tuple) and len(key) > 1
        if isinstance(key, str) or (self.positions and (has_several_parts or isinstance(key, bool | np.bool_))):
            return self.loc[key]
        if isinstance(key, int | np.integer) and self.positions.get(key, key) != key:
            advice = f"For the row that is labelled {key}, write e.loc[{key}]."
            if not -len(self) <= key < len(self):
                raise DataError(f"e[{key}] is a position, counted from 0, and there are {len(self)} rows. {advice}")
            self.doubts[f"e[{key}] is the row at position {key}, counted from 0. {advice}"] = None
        return np.asarray(self)[key]


class SmoothFunction:
    """A user's function of the estimates, as a map from one float array to another."""

    def __init__(self, function: Callable[[Any], Any], keys: Keys, count: int) -> None:
        if not callable(function):
            raise DataError("transform takes a function of the estimates, such as np.exp or lambda e: e[0] / e[1].")
        self._function = function
        self._positions = {label: row for row, label in enumerate(row_labels(keys, count))}
        self.names: list[Any] | None = None
        self.doubts: dict[str, None] = {}

    def __call__(self, point: FloatArray) -> FloatArray:
        values = point.copy().view(LabelledValues)
        values.positions, values.doubts = self._positions, self.doubts
        with np.errstate(all="ignore"):
            found = self._function(values)
        if isinstance(found, Mapping):
            self.names, found = list(found), list(found.values())
        try:
            return np.array(found, dtype=float).ravel()
        except (TypeError, ValueError) as error:
            raise DataError("The function must return a number, a list of them, or a mapping to them.") from error

    def jacobian(self, point: FloatArray, scale: FloatArray) -> Any:
        """Outputs × inputs, sparse. `scale` says how far each input is uncertain, and so sets the steps."""
        centre, inputs = self(point), np.arange(len(point))
        scale = np.where(scale > 1e-9 * np.abs(point), scale, np.where(point != 0, np.abs(point), 1.0))
        scale = np.where(np.isfinite(point), scale, 0)
        if self._is_rowwise(point, scale, centre):
            return scipy.sparse.diags_array(self._derivative(point, scale, np.where(scale > 0, scale, 1), centre))
        columns = (self._derivative(point, scale * (inputs == i), scale[i] or 1, centre) for i in inputs)
        return scipy.sparse.vstack([scipy.sparse.csr_array(column[None]) for column in columns]).T

    def _is_rowwise(self, point: FloatArray, scale: FloatArray, centre: FloatArray) -> bool:
        """Whether each output moves with its own input alone. Any two positions differ in some binary digit."""
        if len(centre) != len(point):
            return False
        inputs = np.arange(len(point))
        # Uneven steps cannot cancel.
        steps = scale * _STEPS[0] * (1.5 + np.cos(inputs)) / 2.5

        def spares_others(moved: BoolArray) -> bool:
            return np.array_equal(self(point + steps * moved)[~moved], centre[~moved], equal_nan=True)

        digits = range((len(point) - 1).bit_length())
        return all(spares_others((inputs >> digit) % 2 == side) for digit in digits for side in (0, 1))

    def _derivative(self, point: FloatArray, direction: FloatArray, scale: Any, centre: FloatArray) -> FloatArray:
        """Along a direction, whose length for each output is `scale`."""
        best, least_error = np.full(len(centre), np.nan), np.full(len(centre), np.inf)
        # An output that is NaN is undefined, or reads a NaN input. Either way it has no slope.
        least_error[~np.isfinite(centre)] = best[~np.isfinite(centre)] = 0
        for share in _STEPS:
            step, move = scale * share, direction * share
            with np.errstate(invalid="ignore"):
                gaps = np.array([self(point + k * move) - self(point - k * move) for k in (1, 2, 3)])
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
