"""A set of completed frames."""

from collections.abc import Mapping, Sequence
from typing import Any, overload

import numpy as np
import pandas as pd

from surveymiss._core.errors import DataError, counted, listed
from surveymiss._core.frames import Table
from surveymiss._core.report import Immutable
from surveymiss._core.types import Frame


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
        self, table: Table, completed: Sequence[Mapping[str, Any]], *, method: str, proper: bool = False
    ) -> None:
        """`completed` has, for each imputation, the full-length columns that replace those of `table`."""
        self._table = table
        self._completed = tuple(completed)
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
            return Imputations(self._table, self._completed[index], method=self.method, proper=self.proper)
        return self._table.with_columns(self._completed[index]).native()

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
        stacked = pd.concat([table.to_pandas() for table in tables], ignore_index=True)
        rows = len(self._table)
        stacked.insert(0, ".id", np.tile(np.arange(1, rows + 1), len(tables)))
        stacked.insert(0, ".imp", np.repeat(np.arange(int(not include_original), len(self) + 1), rows))
        return self._table.from_pandas(stacked)

    def __repr__(self) -> str:
        use = "fit for Rubin's rules" if self.proper else "not proper: Rubin's rules would be too narrow"
        return f"{counted(len(self), 'imputation')} of {counted(len(self._table), 'row')}: {self.method} ({use})"
