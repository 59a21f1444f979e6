"""A set of completed frames."""

import copy
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, TypeVar, overload

import numpy as np
import pandas as pd

from surveymiss._core.errors import DataError, counted, listed, warn
from surveymiss._core.frames import Table
from surveymiss._core.options import check_choice
from surveymiss._core.parallel import parallel_map
from surveymiss._core.report import Immutable
from surveymiss._core.types import FloatArray, Frame, IntArray
from surveymiss._inference import supplied
from surveymiss._inference.imputation_checks import ImputationChecks
from surveymiss._inference.related import cox_covariates, related_columns
from surveymiss._inference.resampling import Sample
from surveymiss._inference.rows import Imputed, WeightedRows, WithinRule

Result = TypeVar("Result")
Rows = TypeVar("Rows", bound=WeightedRows)

_NOT_PROPER = "These imputations are not proper, so pooled intervals would be too narrow. Use proper=True."


class Imputations(ImputationChecks, Immutable, Sequence[Frame]):
    """A sequence of completed frames, each of the library that came in.

    Imputers make these, and `from_frames`, `from_long` and `from_columns` read those that come with a file. The
    constructor is not part of the public interface. `survey.Design`, `survey.as_design` and the survival analyses take
    them in place of a frame, and pool their results.

    Attributes
    ----------
    original : frame
        The data with their gaps.
    method : str
        How the gaps were filled.
    proper : bool
        Whether the imputations vary enough for Rubin's rules.

    Examples
    --------
    >>> import pandas as pd
    >>> from surveymiss import survival
    >>> data = pd.DataFrame({"days": [3.0, None, 5.0, 8.0], "died": [1, 1, 0, 1]})
    >>> completed = survival.impute(data, time="days", event="died", method="hot_deck", imputations=2, rng=1)
    >>> len(completed), list(completed.long())
    (2, ['.imp', '.id', 'days', 'died'])
    """

    __module__ = "surveymiss"

    def __init__(
        self,
        table: Table,
        completed: Sequence[Mapping[str, Any]],
        *,
        method: str,
        proper: bool = False,
        sample: Sample | None = None,
        predictors: Collection[str] | None = None,
        within: WithinRule = "mean",
        typed: Table | None = None,
        traces: Mapping[str, FloatArray] | None = None,
        suits_cox: bool = True,
    ) -> None:
        """`completed` has, for each imputation, the full-length columns that replace those of `table`.

        `predictors` are all the columns that the imputer used, if it is known. `typed` gives the completed frames their
        types, where making gaps in `table` has changed them. `traces` has an array for each column, with a row
        for each imputation's chain. `suits_cox` is false if the imputer is known to have had no model of a hazard.
        """
        self._table, self._typed = table, table if typed is None else typed
        self._predictors, self._within, self._traces = predictors, within, dict(traces or {})
        self._completed = tuple(completed)
        self._sample, self._suits_cox = sample, suits_cox
        self.method = method
        self.proper = proper

    @classmethod
    def from_frames(cls, frames: Sequence[Frame], *, within: WithinRule = "mean") -> "Imputations":
        """Imputations that come as separate frames, with the same rows in the same order.

        They are taken to be proper. The cells in which they differ are the gaps of `original`.

        Parameters
        ----------
        frames : list of frames
        within : {"mean", "first"}
            The sampling variance of a design's estimates is the mean of the imputations', or that of the first. The
            Survey of Consumer Finances prescribes "first", since its replicate weights are for the first implicate
            alone. The weights may then differ between the copies.

        Examples
        --------
        >>> from surveymiss import Imputations
        >>> Imputations.from_frames([{"y": [1, 2, 3]}, {"y": [1, 2, 5]}]).original
        {'y': array([ 1.,  2., nan])}
        """
        return cls._supplied(supplied.of_frames(frames), within)

    @classmethod
    def from_long(
        cls, frame: Frame, *, imputation: str = ".imp", id: str | None = ".id", within: WithinRule = "mean"
    ) -> "Imputations":
        """Imputations that are stacked in one frame, as `long` and mice's ``complete(action="long")`` write them.

        Parameters
        ----------
        frame : frame
        imputation : str
            The column that numbers the imputations. Number 0, if it has gaps that the others fill, is the original.
        id : str or None
            The column that identifies a row in every imputation. With None, rows are matched by their order.
        within : {"mean", "first"}
            As for `from_frames`.

        Examples
        --------
        >>> from surveymiss import Imputations
        >>> stacked = {"implicate": [1, 2, 1, 2], "family": [7, 7, 9, 9], "wealth": [30, 50, 20, 20]}
        >>> Imputations.from_long(stacked, imputation="implicate", id="family")[1]
        {'family': array([7, 9]), 'wealth': array([50, 20])}
        """
        return cls._supplied(supplied.of_long(frame, imputation, id), within)

    @classmethod
    def from_columns(
        cls, frame: Frame, columns: Mapping[str, Sequence[str]], *, within: WithinRule = "mean"
    ) -> "Imputations":
        """Imputations that come as columns of one frame, such as plausible values.

        Parameters
        ----------
        frame : frame
        columns : mapping
            For each new column, the column that holds it in each imputation.
        within : {"mean", "first"}
            As for `from_frames`.

        Examples
        --------
        >>> from surveymiss import Imputations
        >>> scores = {"PV1MATH": [480.0, 515], "PV2MATH": [470.0, 530]}
        >>> Imputations.from_columns(scores, {"math": ["PV1MATH", "PV2MATH"]})[1]["math"]
        array([470., 530.])
        """
        return cls._supplied(supplied.of_columns(frame, columns), within)

    @classmethod
    def _supplied(cls, found: supplied.Supplied, within: WithinRule, proper: bool = True) -> "Imputations":
        check_choice("within", within, WithinRule)
        method = "Supplied with the data"
        return cls(found.original, found.completed, method=method, proper=proper, within=within, typed=found.typed)

    @classmethod
    def _of_samples(cls, samples: Sequence[WeightedRows]) -> "Imputations":
        imputed = samples[0].imputed or Imputed(frozenset())
        found = supplied.of_tables([each.table for each in samples])
        return cls._supplied(found, imputed.within, proper=imputed.is_proper)

    @property
    def original(self) -> Frame:
        return self._table.native()

    def __len__(self) -> int:
        return len(self._completed)

    @overload
    def __getitem__(self, index: int) -> Frame: ...
    @overload
    def __getitem__(self, index: slice) -> "Imputations": ...
    def __getitem__(self, index: int | slice) -> Frame:
        if isinstance(index, slice):
            part = copy.copy(self)
            vars(part).update(
                _completed=self._completed[index],
                _traces={name: values[index] for name, values in self._traces.items()},
            )
            return part
        return self._typed.with_columns(self._completed[index]).native()

    def _tables(self) -> list[Table]:
        return [self._typed.with_columns(columns) for columns in self._completed]

    def _varies(self, name: str) -> bool:
        columns = [pd.Series(each[name]) for each in self._completed if name in each]
        return any(supplied.differences(columns[0], other).any() for other in columns[1:])

    @cached_property
    def _imputed(self) -> Imputed:
        columns = frozenset(name for each in self._completed for name in each)
        unused = frozenset() if self._predictors is None else set(self._table.names) - columns - set(self._predictors)
        return Imputed(columns, frozenset(unused), self._within, self.proper, self._suits_cox)

    def _samples(self) -> list[Sample]:
        """Each completed table, with the weights and resampling of the data that were imputed."""
        whole = self._sample or Sample(self._table, np.ones(len(self._table)))
        return [replace(whole, table=table) for table in self._tables()]

    def _weighted_rows(self) -> list[WeightedRows]:
        """Each completed table within the whole design that was imputed, or else as independent rows."""
        origin = None if self._sample is None else self._sample.origin
        if origin is None:
            origin, tables = WeightedRows.independent(self._table), self._tables()
        elif origin.members.all():
            tables = self._tables()
        else:
            whole, rows = origin.table.with_columns({}), np.flatnonzero(origin.members)
            tables = [_put_back(whole, rows, table, sorted(self._imputed.columns)) for table in self._tables()]
        return self._marked([replace(origin, table=table) for table in tables])

    def _marked(self, samples: Sequence[Rows]) -> list[Rows]:
        """The samples, each knowing that it is one of these imputations."""
        remarks = []
        if len(self) == 1:
            remarks.append("One imputation cannot show the variance between them, so the intervals are too narrow.")
        elif not self.proper:
            remarks.append(_NOT_PROPER)
        for remark in remarks:
            warn(remark)
        return [replace(each, imputed=self._imputed, remarks=(*each.remarks, *remarks)) for each in samples]

    def apply(
        self, function: Callable[[Frame], Result], *, n_jobs: int | None = None, progress: bool | None = None
    ) -> list[Result]:
        """Analyse each completed frame, as mice's ``with`` does. Give the list to `missing.pool`.

        Parameters
        ----------
        function : callable
            It takes a frame, and returns a fit.
        n_jobs, progress
            The number of workers, and whether to show a progress bar.

        Examples
        --------
        >>> from surveymiss import missing, survey
        >>> data = {"y": [2.0, 4, 6, 3, 5, None], "w": [10] * 6}
        >>> completed = missing.PatternMixture(data, "y").impute(20, proper=True, rng=1)
        >>> fits = completed.apply(lambda frame: survey.Design(frame, weights="w").mean("y"))
        >>> missing.pool(fits).estimate.round()
        array([4.])
        """
        if not callable(function):
            raise DataError("apply takes a function of one completed frame.")
        if not self.proper and len(self) > 1:
            warn(_NOT_PROPER)
        once = partial(_applied, function, self._typed)
        fits = parallel_map(once, self._completed, n_jobs=n_jobs, progress=progress, description="Analysing")
        for fit in fits[:1]:
            doubts = self._imputed.doubt(related_columns(fit)), self._imputed.hazard_doubt(cox_covariates(fit))
            for doubt in filter(None, doubts):
                warn(doubt)
        return fits

    def long(self, *, include_original: bool = False) -> Frame:
        """All the completed frames stacked, as mice's ``complete(action="long")`` gives them.

        Parameters
        ----------
        include_original : bool
            Put the incomplete data first, as imputation 0.

        Returns
        -------
        frame
            ``.imp`` numbers the imputation and ``.id`` the row, both from 1.

        Examples
        --------
        >>> from surveymiss import missing
        >>> missing.PatternMixture({"y": [3.0, None]}, "y").impute(2, rng=1).long()[".imp"]
        array([1, 1, 2, 2])
        """
        taken = [name for name in (".imp", ".id") if name in self._table.names]
        if taken:
            raise DataError(f"The data already have {listed(taken)}, which long() adds. Rename it.")
        tables = [self._table] * include_original + self._tables()
        stacked = _stacked(tables)
        rows = len(self._table)
        stacked.insert(0, ".id", np.tile(np.arange(1, rows + 1), len(tables)))
        stacked.insert(0, ".imp", np.repeat(np.arange(int(not include_original), len(self) + 1), rows))
        return _with_enums(self._table.from_pandas(stacked), self._table)

    def __repr__(self) -> str:
        use = "fit for Rubin's rules" if self.proper else "not proper: Rubin's rules would be too narrow"
        return f"{counted(len(self), 'imputation')} of {counted(len(self._table), 'row')}: {self.method} ({use})"


def _applied(function: Callable[[Frame], Result], table: Table, columns: Mapping[str, Any]) -> Result:
    return function(table.with_columns(columns).native())


def _put_back(whole: Table, rows: IntArray, part: Table, names: Sequence[str]) -> Table:
    """The whole table, with these columns taken from `part` in its rows."""
    order = np.arange(len(whole))
    order[rows] = len(whole) + np.arange(len(rows))
    columns = {}
    for name in names:
        new = part.column(name)
        old = whole.column(name) if name in whole.names else new[:0].reindex(range(len(whole)))
        columns[name] = pd.concat([old, new], ignore_index=True).take(order)
    return whole.with_columns(columns)


def _stacked(tables: Sequence[Table]) -> pd.DataFrame:
    columns = {}
    for name in tables[-1].names:
        parts = [table.column(name) for table in tables]
        # Decimals and the floats that complete them cannot share a column.
        if len({part.dtype == object for part in parts}) > 1 and all(table.kind(name) == "number" for table in tables):
            parts = [pd.Series(table.numbers(name)) for table in tables]
        columns[name] = pd.concat(parts, ignore_index=True)
    return pd.DataFrame(columns)


def _with_enums(frame: Frame, like: Table) -> Frame:
    """polars drops the order of categories that come from pandas."""
    if like.library != "polars":
        return frame
    import polars as pl

    enums = {name: dtype for name, dtype in like.native().schema.items() if dtype == pl.Enum}
    return frame.with_columns(pl.col(name).cast(pl.String).cast(dtype) for name, dtype in enums.items())
