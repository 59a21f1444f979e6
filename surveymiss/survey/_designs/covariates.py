"""The covariates of a sample and of its reference, coded alike, with the checks that the two can be matched."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from surveymiss._core.columns import refuse_measurements_as_text
from surveymiss._core.errors import DataError, counted, listed, refuse_rows, warn
from surveymiss._core.formulas import Terms
from surveymiss._core.frames import Table
from surveymiss._core.groups import group_rows
from surveymiss._core.types import BoolArray, FloatArray, IntArray
from surveymiss._models.basis import Covariates
from surveymiss.survey._designs.levels import refuse_mismatch
from surveymiss.survey._designs.matching import distinct_cells
from surveymiss.survey._designs.stages import representative_rows
from surveymiss.survey._designs.targets import LevelShares, Mean, Target, answered_mean

GapRule = Literal["raise", "level", "impute"]

_KEEP_THEM = "Pass missing='level' or missing='impute' to keep those rows."
# Rows are worked on as cells if there are at least this many rows to a cell.
_ROWS_PER_CELL = 4
_GLANCE = 5000


@dataclass(frozen=True)
class Side:
    """The sample or the reference."""

    what: str
    table: Table
    weights: FloatArray


@dataclass(frozen=True)
class Covariate:
    """One column of both sides, as numbers or as codes of the reference's `levels`. NaN is a gap, or a refusal."""

    name: str
    levels: tuple[Any, ...] | None
    ours: FloatArray
    theirs: FloatArray

    @classmethod
    def read(cls, name: str, sample: Side, reference: Side, is_declared: bool, missing: GapRule) -> "Covariate":
        sides = sample, reference
        for side in sides:
            gaps = side.table.is_missing(name) & (side.weights != 0)
            if np.count_nonzero(gaps) == np.count_nonzero(side.weights):
                raise DataError(f"Column {name!r} is missing in every row of {side.what}. Leave it out.")
            if missing == "raise":
                refuse_rows(gaps, name, f"of {side.what} is missing", _KEEP_THEM)
        if not (is_declared or any(side.table.kind(name) in ("text", "category") for side in sides)):
            return cls(name, None, sample.table.numbers(name), reference.table.numbers(name))
        for side in () if is_declared else sides:
            refuse_measurements_as_text(side.table.column(name), name)
        ours, theirs = (group_rows(s.table, [name], (s.weights != 0) & ~s.table.is_missing(name)) for s in sides)
        own, levels = ours.labels(), theirs.labels()
        refuse_mismatch(name, own, levels, reference.what)
        if absent := np.flatnonzero(~pd.Index(levels, dtype=object).isin(own)).tolist():
            share = reference.weights[np.isin(theirs.codes, absent)].sum() / reference.weights.sum()
            raise DataError(
                f"Column {name!r} has the level {listed(levels[code] for code in absent)} in {reference.what}, with "
                f"{share:.1%} of its weight, but not in {sample.what}. Merge it with another level, or narrow the "
                "population."
            )
        position = {level: code for code, level in enumerate(levels)}
        codes = np.array([*(position.get(level, np.nan) for level in own), np.nan])[ours.codes]
        if missing == "raise" and (extra := [level for level in own if level not in position]):
            rows = counted(int(np.count_nonzero(np.isnan(codes) & (sample.weights != 0))), "row")
            raise DataError(
                f"Column {name!r} has the level {listed(extra)} in {rows} of {sample.what}, but not in "
                f"{reference.what}. Merge it with another level, unless it is a refusal. {_KEEP_THEM}"
            )
        return cls(name, levels, codes, np.where(theirs.codes < 0, np.nan, theirs.codes))

    def target(self, sample: Side, reference: Side) -> Target:
        if self.levels is None:
            return Mean(self.name, self.ours, answered_mean(self.theirs, reference.weights), sample.weights)
        ours, theirs = (np.nan_to_num(codes, nan=-1).astype(np.intp) for codes in (self.ours, self.theirs))
        sums = np.bincount(theirs + 1, reference.weights)[1:]
        return LevelShares(self.name, [str(level) for level in self.levels], ours, sums / sums.sum())

    def warn_of_reach(self, sample: Side, reference: Side) -> None:
        """Weights can only move what the sample has."""
        if self.levels is not None:
            return
        own = self.ours[sample.weights != 0]
        low, high = np.nanmin(own), np.nanmax(own)
        beyond, shares = np.maximum(low - self.theirs, self.theirs - high), reference.weights / reference.weights.sum()
        if shares[beyond > 0.1 * (high - low)].sum() >= 0.05:
            warn(
                f"Column {self.name!r} lies outside the range of {sample.what} ({low:.6g} to {high:.6g}) for "
                f"{shares[beyond > 0].sum():.1%} of {reference.what}'s weight. No weights can stand for those "
                "people. Check the units, or narrow the population."
            )


@dataclass(frozen=True)
class Cells:
    """Some rows' covariates: each distinct row once, where that saves much. Then `of_row` has each row's."""

    values: FloatArray
    weights: FloatArray
    of_row: IntArray | None

    @classmethod
    def of(cls, columns: Sequence[FloatArray], weights: FloatArray) -> "Cells":
        """A row without weight takes another's values, which are sure to be usable."""
        if not weights.all():
            columns = [np.where(weights != 0, column, column[np.argmax(weights != 0)]) for column in columns]
        most = len(weights) // _ROWS_PER_CELL
        # A column of measurements shows in a few rows that there will be too many cells.
        is_measured = any(len(np.unique(column[:_GLANCE])) == _GLANCE for column in columns)
        cells = None if is_measured else distinct_cells((pd.factorize(column)[0] + 1 for column in columns), most)
        if cells is None:
            return cls(np.array(columns).T, weights, None)
        rows = representative_rows(cells)
        return cls(np.array([column[rows] for column in columns]).T, np.bincount(cells, weights).astype(float), cells)

    @property
    def is_complete(self) -> BoolArray:
        return np.asarray(~np.isnan(self.values.sum(axis=1)))

    def frame(self, levels: Mapping[str, tuple[Any, ...] | None]) -> pd.DataFrame:
        """With some answer in each gap."""
        columns: dict[str, Any] = {}
        for (name, own), values in zip(levels.items(), self.values.T, strict=True):
            if (gaps := np.isnan(values)).any():
                values = np.where(gaps, values[np.argmin(gaps)], values)
            columns[name] = values
            if own is not None:
                columns[name] = pd.Categorical.from_codes(values.astype(np.intp), pd.Index(own, dtype=object))
        return pd.DataFrame(columns, copy=False)

    def covariates(self, terms: Terms, levels: Mapping[str, tuple[Any, ...] | None]) -> Covariates:
        """A term is NaN where any of its columns is."""
        matrix = terms.matrix(self.frame(levels))
        for name, gaps in zip(levels, np.isnan(self.values).T, strict=True):
            if gaps.any():
                matrix[np.ix_(gaps, [name in source for source in terms.sources])] = np.nan
        return Covariates(matrix[:, terms.has_intercept :], self.values)
