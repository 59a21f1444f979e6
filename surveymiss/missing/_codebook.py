"""A model's variables, held as the columns of one float matrix in which a category is its code."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from surveymiss._core.errors import DataError, suggestion
from surveymiss._core.types import BoolArray, FloatArray
from surveymiss.missing._support import Support

Variables = tuple[int, ...]


@dataclass(frozen=True)
class Codebook:
    """The `incomplete` columns come first, and then those that are given. A numeric variable has no levels."""

    names: tuple[str, ...]
    incomplete: int
    levels: tuple[NDArray[Any] | None, ...]
    sizes: tuple[int, ...]
    centres: FloatArray
    scales: FloatArray
    lows: FloatArray
    highs: FloatArray
    # One for each incomplete column.
    supports: tuple[Support, ...]

    @cached_property
    def matched(self) -> Variables:
        """The numeric columns whose gaps take only values that occur."""
        return tuple(v for v in self.numeric(range(self.incomplete)) if self.supports[v].is_matched)

    @cached_property
    def positions(self) -> list[list[int]]:
        """Where each variable's features lie among those of all."""
        return [self.feature_positions([v], self.everything) for v in self.everything]

    @property
    def has_bounds(self) -> bool:
        return any(support.is_declared for support in self.supports)

    def restored(self, drawn: FloatArray, variable: int, rng: np.random.Generator) -> FloatArray:
        """Legal values near the draws."""
        return drawn if self.sizes[variable] else self.supports[variable].restored(drawn, rng)

    @property
    def varies(self) -> BoolArray:
        return self.highs > self.lows

    @property
    def everything(self) -> Variables:
        return tuple(range(len(self.names)))

    @property
    def complete(self) -> str:
        return "1" * self.incomplete

    def observed(self, pattern: str) -> Variables:
        return tuple(v for v in self.everything if v >= self.incomplete or pattern[v] == "1")

    def missing(self, pattern: str) -> Variables:
        return tuple(v for v, digit in enumerate(pattern) if digit == "0")

    def numeric(self, variables: Sequence[int]) -> list[int]:
        return [v for v in variables if not self.sizes[v]]

    def categorical(self, variables: Sequence[int]) -> list[int]:
        return [v for v in variables if self.sizes[v]]

    def index(self, name: str, argument: str, *, incomplete: bool = False) -> int:
        known = self.names[: self.incomplete] if incomplete else self.names
        if name not in known:
            among = "columns" if incomplete else "columns or given columns"
            raise DataError(
                f"{argument} names {name!r}, which is not among the model's {among}. {suggestion(name, known)}"
            )
        return known.index(name)

    def level_values(self, variable: int) -> FloatArray | None:
        """What each code stands for, if the categories are numbers or booleans."""
        levels = self.levels[variable]
        return levels.astype(float) if levels is not None and levels.dtype.kind in "biuf" else None

    def numbers(self, values: FloatArray, variable: int) -> FloatArray:
        if not self.sizes[variable]:
            return values[:, variable]
        lookup = self.level_values(variable)
        if lookup is None:
            raise DataError(f"Column {self.names[variable]!r} holds categories, where numbers are needed.")
        return lookup[values[:, variable].astype(np.intp)]

    def width(self, variables: Sequence[int]) -> int:
        return sum(self.sizes[v] or 1 for v in variables)

    def features(self, values: FloatArray, variables: Sequence[int]) -> FloatArray:
        """The numeric variables standardised, and then an indicator for every level of the others."""
        features = np.empty((len(values), self.width(variables)), order="F")
        numeric = self.numeric(variables)
        for position, v in enumerate(numeric):
            np.subtract(values[:, v], self.centres[v], out=features[:, position])
        features[:, : len(numeric)] /= self.scales[numeric]
        start = len(numeric)
        for v in self.categorical(variables):
            features[:, start : start + self.sizes[v]] = values[:, v, None] == np.arange(self.sizes[v])
            start += self.sizes[v]
        return features

    def feature_positions(self, variables: Sequence[int], among: Sequence[int]) -> list[int]:
        """Where the features of `variables` lie among those of `among`."""
        starts, start = {}, 0
        for v in self.numeric(among) + self.categorical(among):
            starts[v], start = start, start + (self.sizes[v] or 1)
        numbers = [starts[v] for v in self.numeric(variables) if v in starts]
        return numbers + [
            starts[v] + i for v in self.categorical(variables) if v in starts for i in range(self.sizes[v])
        ]

    def decoded(self, values: FloatArray, variables: Sequence[int]) -> pd.DataFrame:
        columns = {}
        for v in variables:
            levels = self.levels[v]
            columns[self.names[v]] = values[:, v].copy() if levels is None else levels[values[:, v].astype(np.intp)]
        return pd.DataFrame(columns, index=pd.RangeIndex(len(values)), copy=False)
