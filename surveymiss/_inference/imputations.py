"""A set of completed frames."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar, overload

import numpy as np
import pandas as pd

from surveymiss._core.errors import DataError, counted, listed, warn
from surveymiss._core.frames import Table
from surveymiss._core.parallel import parallel_map
from surveymiss._core.report import Immutable
from surveymiss._core.types import Frame
from surveymiss._inference.resampling import Sample

Result = TypeVar("Result")


class Imputations(Immutable, Sequence[Frame]):
    """A sequence of completed frames, each of the library that came in.

    Imputers make these; the constructor is not part of the public interface.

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
    ) -> None:
        """`completed` has, for each imputation, the full-length columns that replace those of `table`."""
        self._table = table
        self._completed = tuple(completed)
        self._sample = sample
        self.method = method
        self.proper = proper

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
            return Imputations(
                self._table, self._completed[index], method=self.method, proper=self.proper, sample=self._sample
            )
        return self._table.with_columns(self._completed[index]).native()

    def _samples(self) -> list[Sample]:
        """Each completed table, with the weights and design of the data that were imputed."""
        whole = self._sample or Sample(self._table, np.ones(len(self._table)))
        return [replace(whole, table=self._table.with_columns(columns)) for columns in self._completed]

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
            warn("These imputations are not proper, so pooled intervals would be too narrow. Use proper=True.")
        once = partial(_applied, function, self._table)
        return parallel_map(once, self._completed, n_jobs=n_jobs, progress=progress, description="Analysing")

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
        tables = [self._table] * include_original + [self._table.with_columns(c) for c in self._completed]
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
