"""The user's nonprobability sample, from which only the columns that are needed are ever read."""

from collections.abc import Sequence

import numpy as np

from surveymiss._core.errors import DataError, rows_where, suggestion
from surveymiss._core.frames import Table, is_instance
from surveymiss._core.guard import Guard, reading, row_count
from surveymiss._core.lazy import is_steady
from surveymiss._core.limits import check_limit
from surveymiss._core.options import check_count, refuse_unused
from surveymiss._core.types import Frame, IntArray
from surveymiss.survey._base import BaseDesign, sample_of
from surveymiss.survey._integration.sample.batches import WHAT, Batches, Distributed, InMemory, Sliced, Streamed
from surveymiss.survey._integration.survey_reference import SurveyReference

_NUMBERS_PER_BATCH = 2**21
_NUMBERS_IN_ONE_BATCH = 2**27


class Source:
    """A frame, a LazyFrame, a Dask DataFrame or a design.

    Attributes
    ----------
    design : if the sample is one. Its rows are then those at `positions`, which have a weight.
    """

    def __init__(self, sample: Frame | BaseDesign, batch_size: int | None) -> None:
        self._is_lazy = is_instance(sample, "polars", "LazyFrame")
        self.streams = self._is_lazy or is_instance(sample, "dask.dataframe", "DataFrame")
        if not self._is_lazy:
            refuse_unused("unless the sample is a polars LazyFrame", batch_size=batch_size)
        self._batch_size = None if batch_size is None else check_count("batch_size", batch_size)
        keep = ".collect()" if self._is_lazy else ".persist()"
        self._guard = Guard(WHAT, f"Call integrate again. If the query is random, give it {keep} first.")
        self._first: tuple[str, ...] = ()
        self._rows: int | None = None
        self.design: SurveyReference | None = None
        self._sample: Frame = sample
        if isinstance(sample, BaseDesign):
            self.design = SurveyReference(sample)
            self._sample = sample_of(sample).variables()
            self.positions = _weighted_rows(self.design)
        elif not self.streams:
            self._sample = Table(sample, WHAT)
            self._sample.require_rows()
        self.names: tuple[str, ...] = self._names()

    def _names(self) -> tuple[str, ...]:
        if not self._is_lazy:
            return tuple(self._sample.columns if self.streams else self._sample.names)
        with reading(WHAT):
            return tuple(self._sample.collect_schema().names())

    @property
    def may_be_random(self) -> bool:
        return self._is_lazy and not is_steady(self._sample)

    def collected(self) -> "Source":
        with reading(WHAT):
            return Source(self._sample.collect(), None)

    def native(self) -> Frame:
        if self.design is not None:
            return self.design.source
        return self._sample if self.streams else self._sample.native()

    def require_memory(self, what: str, width: int = 0) -> None:
        if self.streams:
            load = ".collect()" if self._is_lazy else ".compute()"
            raise DataError(f"{what} cannot stream. Load the sample into memory first, with {load}.")
        cells = len(self._sample) * width
        check_limit(
            f"{what} needs the whole model matrix, whose cells", cells, _NUMBERS_IN_ONE_BATCH, "Use fewer terms."
        )

    def tables(self, columns: Sequence[str], width: int = 0) -> Batches[Table]:
        """With at least these columns. `width` is how many a batch will be expanded to, which sets its length."""
        for name in columns:
            if name not in self.names:
                raise DataError(f"There is no column {name!r} in {WHAT}. {suggestion(name, self.names)}")
        if self.design is not None:
            self.require_memory("A design as the sample", width)
            return InMemory(Table(self._sample.to_pandas(columns).take(self.positions), WHAT))
        if not self.streams:
            if len(self._sample) * width <= _NUMBERS_IN_ONE_BATCH:
                return InMemory(self._sample)
            return Sliced(Table(self._sample.to_pandas(columns)), 4 * _NUMBERS_PER_BATCH // width)
        # Every pass reads the first one's columns, which tie any others to the same rows.
        self._first = self._first or tuple(columns)
        read = tuple(dict.fromkeys([*self._first, *columns]))
        watched = tuple(dict.fromkeys([self._first, read]))
        if not self._is_lazy:
            with reading(WHAT):
                return Distributed(tuple(self._sample[list(read)].to_delayed()), self._guard, watched)
        import polars as pl

        # By position, since polars reads a name such as ^x$ as a pattern.
        frame = self._sample.select(pl.nth([self.names.index(name) for name in read]))
        batch_size = self._batch_size or _NUMBERS_PER_BATCH // max(width, len(read), 4)
        if self._rows is None:
            self._rows = row_count(frame, WHAT, reads_columns=self.may_be_random)
        return Streamed(frame, batch_size, self._guard, watched, self._rows)


def _weighted_rows(design: SurveyReference) -> IntArray:
    if (design.weights < 0).any():
        raise DataError(
            f"The weight of {WHAT} is negative in {rows_where(design.weights < 0)}. Rake it, or calibrate with bounds."
        )
    if not design.weights.any():
        raise DataError(f"No row of {WHAT} has a weight. Check the subset that made it.")
    return np.flatnonzero(design.weights)
