"""Rows split into groups by the values of some columns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from surveymiss._core.columns import Factor, compact
from surveymiss._core.errors import DataError, listed, refuse_rows, suggestion
from surveymiss._core.frames import Table
from surveymiss._core.types import BoolArray, IntArray, Names


@dataclass(frozen=True)
class Groups:
    """`codes` gives each row's group, or -1 for none; `keys` has one value per group for each column."""

    codes: IntArray
    keys: dict[str, NDArray[Any]]
    count: int

    def rows(self) -> list[IntArray]:
        """The positions of each group's rows, in order."""
        if self.count == 1:
            return [np.flatnonzero(self.codes == 0)]
        order = np.argsort(self.codes, kind="stable")
        return np.split(order, np.searchsorted(self.codes[order], np.arange(self.count)))[1:]

    def label(self, group: int) -> str:
        return ", ".join(f"{name}={plain_label(values[group])}" for name, values in self.keys.items())

    def labels(self) -> tuple[Any, ...]:
        """Each group as users name it: its value, or a tuple of them for several columns. Empty if ungrouped."""
        rows = tuple(zip(*(values.tolist() for values in self.keys.values()), strict=True))
        return tuple(row[0] for row in rows) if len(self.keys) == 1 else rows

    def index(self, label: Any) -> int:
        if not self.keys:
            raise DataError(f"There is no group {label!r}: the model was made without groups=.")
        if label not in self.labels():
            raise DataError(f"There is no group {label!r} in {listed(self.keys)}. {suggestion(label, self.labels())}")
        return self.labels().index(label)

    def crossed(self, points: dict[str, Any] | None = None) -> dict[str, NDArray[Any]]:
        """An Estimate's keys: each group, and within it each of the points in the order given."""
        points = points or {}
        per_group = len(next(iter(points.values()))) if points else 1
        keys = {name: np.repeat(values, per_group) for name, values in self.keys.items()}
        for name, values in points.items():
            keys[name + "_" if name in keys else name] = np.tile(values, self.count)
        return keys


def plain_label(label: object) -> str:
    """Group 1 is written alike, whether its column holds integers or floats."""
    return str(int(label) if isinstance(label, float) and label.is_integer() else label)


def group_rows(table: Table, names: Sequence[str], among: BoolArray | None = None) -> Groups:
    """The sorted combinations of `names` that occur among the marked rows. No names make one group."""
    among = np.ones(len(table), dtype=bool) if among is None else among
    factors = {name: table.factor(name) for name in names}
    for name, factor in factors.items():
        remedy = "Give those rows a group of their own, or leave them out."
        refuse_rows(among & (factor.codes < 0), name, "is missing", remedy)
    return cross_factors(factors, among)


def cross_factors(factors: Mapping[str, Factor], among: BoolArray) -> Groups:
    """As `group_rows`, for factors that have a level in every marked row."""
    is_everyone = among.all()
    if not factors:
        return Groups(np.zeros(len(among), dtype=np.intp) if is_everyone else np.where(among, 0, -1), {}, 1)
    combined, count = None, 1
    levels: dict[str, IntArray] = {}
    for name, factor in factors.items():
        own, size = (factor.codes if is_everyone else factor.codes[among]), len(factor.levels)
        combined, distinct, _ = compact(own if combined is None else combined * size + own, count * size)
        earlier, level = np.divmod(distinct, max(size, 1))
        levels = {other: values[earlier] for other, values in levels.items()} | {name: level}
        count = len(distinct)
    assert combined is not None
    codes = combined
    if not is_everyone:
        codes = np.full(len(among), -1, dtype=np.intp)
        codes[among] = combined
    return Groups(codes, {name: factors[name].levels[level] for name, level in levels.items()}, count)


def dense_codes(codes: IntArray) -> tuple[IntArray, int]:
    """Renumber nonnegative codes as 0, 1, ..., keeping their order, and count them."""
    dense, distinct, _ = compact(codes, int(codes.max(initial=-1)) + 1)
    return dense, len(distinct)


def column_keys(columns: Names, points: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """The keys of some points in each of the columns. A list of columns, unlike one name, gets a key of its own."""
    if isinstance(columns, str):
        return dict(points or {})
    count = len(next(iter(points.values()))) if points else 1
    tiled = {name: np.tile(values, len(columns)) for name, values in (points or {}).items()}
    return {"column": np.repeat(np.array(list(columns), dtype=object), count)} | tiled


def level_keys(columns: Names, levels: Sequence[NDArray[Any]]) -> dict[str, Any]:
    """As `column_keys`, where each column has its own levels."""
    if isinstance(columns, str):
        return {columns: levels[0]}
    names = np.repeat(np.array(list(columns), dtype=object), [len(own) for own in levels])
    return {"column": names, "level": np.concatenate([own.astype(object) for own in levels])}
