"""A pattern graph laid over one group's rows."""

import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from surveymiss._core.errors import DataError, counted, listed
from surveymiss._core.types import FloatArray
from surveymiss.missing._data import Incomplete, check_pattern, observes
from surveymiss.missing._donors.shifts import leaves
from surveymiss.missing._graphs.graph import PatternGraph

# Beyond this exponent a handful of rows carry everything, and soon the arithmetic overflows.
_LARGEST_TILT = 50
_FORMS = "tilt= takes {column: log odds ratio for each unit of the column}, or {pattern: {column: the same}}."


class Structure:
    """The patterns that have rows, parents first. `values` and `weighted_rows` leave out rows of zero weight."""

    def __init__(self, data: Incomplete, group: int, graph: PatternGraph, tilts: Mapping[str, FloatArray]) -> None:
        self.data, self.codebook, self._tilts, self.where = data, data.codebook, tilts, data.where(group)
        present, self.counts = data.rows[group], data.counts(group)
        if self.codebook.complete not in self.counts:
            raise DataError(
                f"There are no complete rows{self.where}, and every pattern borrows from them. ChainedEquations needs "
                "none. Otherwise use fewer columns."
            )
        absent = [pattern for pattern in present if pattern not in graph.patterns]
        if absent:
            rows = counted(sum(len(present[pattern]) for pattern in absent), "row")
            raise DataError(
                f"The graph lacks the patterns {listed(absent)}, which {rows} have{self.where}. Give them parents."
            )
        self.rows = {pattern: present[pattern] for pattern in graph.patterns if pattern in present}
        self.parents = {pattern: graph.parents(pattern) for pattern in self.rows}
        self.children: dict[str, list[str]] = {pattern: [] for pattern in self.rows}
        for child, parents in self.parents.items():
            for parent in parents:
                if parent not in self.counts:
                    raise DataError(
                        f"Pattern {parent} is a parent of {child}, but has no rows{self.where}. Choose another parent."
                    )
                self.children[parent] += [child] * (child in self.counts)
        self.weighted_rows = {p: rows[data.weights[rows] > 0] for p, rows in self.rows.items() if p in self.counts}
        self.values = {pattern: np.asfortranarray(data.values[rows]) for pattern, rows in self.weighted_rows.items()}
        self.is_regular = all(observes(parent, child) for child, parents in self.parents.items() for parent in parents)
        self.is_tree = all(len(parents) <= 1 for parents in self.parents.values())
        self.has_tilt = any(map(self.is_tilted, self.rows))

    @property
    def borrows_from_all(self) -> bool:
        """Whether each pattern's parents are all the patterns that observe more."""
        return all(
            set(parents) == {other for other in self.counts if other != pattern and observes(other, pattern)}
            for pattern, parents in self.parents.items()
        )

    def tilt_of(self, pattern: str) -> FloatArray:
        """The coefficients of the pattern's tilt, on the features of all the variables."""
        return self._tilts.get(pattern, np.zeros(self.codebook.width(self.codebook.everything)))

    def is_tilted(self, pattern: str) -> bool:
        return pattern in self._tilts

    def log_tilt(self, pattern: str, values: FloatArray) -> FloatArray:
        return self.codebook.features(values, self.codebook.everything) @ self.tilt_of(pattern)


def read_tilt(tilt: Mapping[Any, Any] | None, data: Incomplete) -> dict[str, FloatArray]:
    """For each tilted pattern, coefficients on the features of all the variables."""
    codebook = data.codebook
    if tilt is not None and not (isinstance(tilt, Mapping) and tilt):
        raise DataError(_FORMS)
    found = {pattern: np.zeros(codebook.width(codebook.everything)) for _, pattern in data.strata}
    for (*chosen, names), amount in leaves(tilt or {}):
        if len(chosen) > 1:
            raise DataError(_FORMS)
        if chosen and check_pattern(chosen[0], codebook.incomplete) not in found:
            raise DataError(f"No row has the pattern {chosen[0]}. The data have {listed(found, 12)}.")
        for name in names if isinstance(names, tuple) else (names,):
            v = codebook.index(name, "tilt=", incomplete=True)
            lacking = [pattern for pattern in chosen or found if pattern[v] == "0"]
            if not lacking:
                where = f" in pattern {chosen[0]}" if chosen else ""
                raise DataError(f"The tilt of {name!r} would change nothing: none of its values is missing{where}.")
            coefficients = _coefficients(amount, v, data)
            for pattern in lacking:
                found[pattern][codebook.feature_positions([v], codebook.everything)] += coefficients
    return {pattern: coefficients for pattern, coefficients in found.items() if coefficients.any()}


def _coefficients(amount: Any, v: int, data: Incomplete) -> FloatArray:
    codebook, name = data.codebook, data.codebook.names[v]
    if not (isinstance(amount, numbers.Real) and math.isfinite(amount)):
        raise DataError(f"The tilt of {name!r} must be one finite number, not {amount!r}.")
    amount, seen = float(amount), codebook.numbers(data.values[~np.isnan(data.values[:, v])], v)
    if abs(amount) * np.ptp(seen) > _LARGEST_TILT:
        raise DataError(
            f"tilt={amount:g} is for each unit of {name!r}, and would multiply the odds by "
            f"e^{abs(amount) * np.ptp(seen):.0f} across its range. Try {1 / seen.std():.2g} or less."
        )
    levels = codebook.level_values(v)
    return np.asarray(amount * (codebook.scales[v] if levels is None else levels - seen.mean()))


def describe_tilt(tilt: Mapping[Any, Any] | None) -> str:
    moves = [
        f"{amount:+g} for {name}" + "".join(f" in pattern {pattern}" for pattern in chosen)
        for (*chosen, name), amount in leaves(tilt or {})
        if amount
    ]
    return f" The odds are tilted by {', '.join(moves)}." * bool(moves)
