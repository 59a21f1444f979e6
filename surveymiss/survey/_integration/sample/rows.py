"""Rows of either sample as arrays: what every model and estimator works on."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from surveymiss._core.columns import to_factor, to_numbers
from surveymiss._core.errors import DataError
from surveymiss._core.formulas import Terms, level_codes
from surveymiss._core.frames import Table
from surveymiss._core.types import BoolArray, FloatArray, IntArray
from surveymiss._models import basis
from surveymiss.survey._integration.sample.gaps import Gaps

# Blocks of this many numbers stay in the processor's cache.
_BLOCK_CELLS = 2**17


@dataclass(frozen=True)
class Rows:
    """What a fit does not use has no columns. The survey's rows have no outcome.

    `x`, `z` and `s` are the columns of the outcome, selection and scale models. `covariates` are the data's own
    columns, a category as its code. `frequency` is a base weight with a mean of 1, or how many rows each stands for
    in a subsample or a replicate. `weights` are the fitted ones, with the frequency in them, once there are any.
    """

    y: FloatArray
    x: FloatArray
    z: FloatArray
    s: FloatArray
    covariates: FloatArray
    known_scale: FloatArray | None = None
    domain: IntArray | None = None
    fold: IntArray | None = None
    frequency: FloatArray | None = None
    weights: FloatArray | None = None

    def __len__(self) -> int:
        return len(self.x)

    @property
    def counts(self) -> FloatArray:
        return np.ones(len(self)) if self.frequency is None else self.frequency

    @property
    def for_basis(self) -> basis.Covariates:
        return basis.Covariates(self.z[:, 1:], self.covariates)

    def weighted(self, values: FloatArray) -> FloatArray:
        """Values, or rows of them, times the frequency."""
        return values if self.frequency is None else (values.T * self.frequency).T

    def take(self, rows: IntArray | slice) -> "Rows":
        def part(array: Any) -> Any:
            if array is None:
                return None
            # Gathering along the transpose keeps a matrix in column-major order.
            return array[rows] if isinstance(rows, slice) else array.T.take(rows, axis=-1).T

        # The outcome model and the propensity often share one matrix.
        arrays = [getattr(self, field.name) for field in fields(self)]
        parts = {key: part(array) for key, array in {id(array): array for array in arrays}.items()}
        return Rows(*(parts[id(array)] for array in arrays))

    def canonical_order(self) -> IntArray:
        """An order that depends on the rows' values alone, so that a seed gives one result however they came."""
        others = [array for array in (self.known_scale, self.domain) if array is not None]
        return np.lexsort([*others, *self.s.T, *self.z.T, *self.x.T, self.y])


def row_blocks(rows: int, width: int) -> Iterator[slice]:
    length = max(_BLOCK_CELLS // max(width, 1), 1024)
    return (slice(start, start + length) for start in range(0, rows, length))


@dataclass(frozen=True)
class Covariates:
    """A formula's terms, centred by `shift`, so that a covariate near 1e9 loses no digits to the intercept."""

    terms: Terms
    shift: FloatArray

    def matrix(self, frame: pd.DataFrame) -> FloatArray:
        return self.terms.matrix(frame, self.shift)

    def uncentring(self) -> FloatArray:
        """The matrix that takes coefficients of the centred terms to those of the user's."""
        transform = np.eye(len(self.shift))
        transform[0] -= self.shift
        return transform


@dataclass(frozen=True)
class Encoder:
    """Turns any batch of the sample into Rows. A categorical `outcome` is its column's name and its levels.

    `balanced` has the covariates that are kept as they are, each with its levels, or None for a number.
    `stand_ins` has a legal value of each column whose gaps are kept. `fold` and `frequency` are those of the one
    batch of a sample in memory.
    """

    columns: tuple[str, ...]
    outcome: Terms | tuple[str, tuple[Any, ...]]
    x: Covariates | None
    z: Covariates | None
    s: Covariates | None
    known_scale: str | None
    balanced: dict[str, tuple[Any, ...] | None]
    omits: bool
    gaps: Gaps
    stand_ins: Mapping[str, Any]
    fold: IntArray | None = None
    frequency: FloatArray | None = None

    @property
    def width(self) -> int:
        return sum(len(part.shift) for part in (self.x, self.z, self.s) if part is not None) + len(self.balanced)

    def complete(self, table: Table) -> BoolArray:
        needed = [name for name in self.columns if name not in self.gaps.kept]
        return np.asarray(~np.logical_or.reduce([self.gaps.column(table, name).isna() for name in needed]))

    def sample_rows(self, table: Table, keys: Mapping[str, Any] | None = None) -> Rows:
        """`keys` are those of the groups that rows are assigned to; a row in none of them gets -1."""
        frame = table.to_pandas(list(dict.fromkeys([*self.columns, *(keys or ())])))
        domain = domain_codes(frame, keys) if keys else None
        for name in self.gaps.unknown:
            frame[name] = self.gaps.column(table, name)
        if self.omits:
            complete = self.complete(table)
            frame, domain = frame[complete], None if domain is None else domain[complete]
        is_gap = {name: frame[name].isna().to_numpy() for name in self.stand_ins}
        if is_gap:
            frame = frame.assign(**{name: _filled(frame[name], value) for name, value in self.stand_ins.items()})
        rows = self.rows(frame, self.outcomes(frame), domain, self.fold)
        self._mark_gaps(rows, is_gap)
        return replace(rows, frequency=self.frequency)

    def _mark_gaps(self, rows: Rows, is_gap: Mapping[str, BoolArray]) -> None:
        """The basis fills whatever is NaN."""
        for name, where in is_gap.items():
            assert self.z is not None
            reads_it = np.array([name in sources for sources in self.z.terms.sources])
            rows.z[np.ix_(where, reads_it)] = np.nan
            rows.covariates[where, list(self.balanced).index(name)] = np.nan

    def outcomes(self, frame: pd.DataFrame) -> FloatArray:
        if isinstance(self.outcome, Terms):
            return self.outcome.matrix(frame)[:, 0]
        name, levels = self.outcome
        return level_codes(frame[name], levels, name).astype(float)

    def rows(
        self, frame: pd.DataFrame, y: FloatArray, domain: IntArray | None = None, fold: IntArray | None = None
    ) -> Rows:
        empty = np.empty((len(frame), 0))
        x = empty if self.x is None else self.x.matrix(frame)
        z = empty if self.z is None else x if self.z is self.x else self.z.matrix(frame)
        scale = None if self.known_scale is None else to_numbers(frame[self.known_scale], self.known_scale)
        if scale is not None and not (scale > 0).all():
            raise DataError(
                f"The scale column {self.known_scale!r} is zero or negative in {(scale <= 0).sum():,} rows. "
                "It must be positive in both samples."
            )
        covariates = np.empty((len(frame), len(self.balanced)), order="F")
        for index, (name, levels) in enumerate(self.balanced.items()):
            column = frame[name]
            covariates[:, index] = to_numbers(column, name) if levels is None else level_codes(column, levels, name)
        return Rows(y, x, z, empty if self.s is None else self.s.matrix(frame), covariates, scale, domain, fold)


def _filled(column: pd.Series, value: Any) -> pd.Series:
    if not column.hasnans:
        return column
    # A batch's own type may have no room for a value from another.
    return column.astype(object).where(column.notna(), value).infer_objects()


def domain_codes(frame: pd.DataFrame, keys: Mapping[str, Any]) -> IntArray:
    known, found = [], []
    for name, values in keys.items():
        factor, position = to_factor(frame[name]), {level: i for i, level in enumerate(values.tolist())}
        known.append([position[level] for level in values.tolist()])
        found.append(np.array([position.get(level, -1) for level in factor.levels.tolist()] + [-1])[factor.codes])
    return np.asarray(pd.MultiIndex.from_arrays(known).get_indexer(pd.MultiIndex.from_arrays(found)), dtype=np.intp)
