"""The door for what a method returns: frames that fill the gaps, and change nothing else."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from surveymiss._core.errors import DataError, counted, rows_where
from surveymiss._core.frames import Table
from surveymiss._core.types import BoolArray, Frame
from surveymiss._inference.imputations import Imputations
from surveymiss.missing._studies.results import SetupError

# As a share of a column's largest value. An imputer that rescales, or works in single precision, rounds this much.
_ROUNDING = 1e-6


class Deletion:
    """A sample before and after its values were deleted."""

    def __init__(self, full: Table, gappy: Frame) -> None:
        try:
            self.full, self.gappy = full, Table(gappy, "what delete= returns")
        except DataError as error:
            raise SetupError(str(error)) from error
        if len(self.gappy) != len(full):
            raise SetupError(f"delete= must keep all {counted(len(full), 'row')}, and make values missing in them.")
        self.gaps: dict[str, BoolArray] = {}
        self.deleted: dict[str, BoolArray] = {}
        for name in self.gappy.names:
            gaps = self.gappy.is_missing(name)
            if name in full.names and gaps.any() and (deleted := gaps & ~full.is_missing(name)).any():
                self.gaps[name], self.deleted[name] = gaps, deleted
        self.is_incomplete: BoolArray = np.any([np.zeros(len(full), dtype=bool), *self.gaps.values()], axis=0)

    def complete_cases(self) -> Frame:
        return self.gappy.take(np.flatnonzero(~self.is_incomplete)).native()

    def frames_from(self, returned: Any, *, thorough: bool) -> list[Frame]:
        """Unless it is `thorough`, only the first frame is checked, and only in the columns that lost values."""
        is_several = isinstance(returned, Imputations | list | tuple) or hasattr(returned, "__next__")
        frames = [self._as_frame(each) for each in (returned if is_several else [returned])]
        if not frames:
            raise SetupError("It returned no frames.")
        for frame in frames if thorough else frames[:1]:
            self._check(frame, self.gappy.names if thorough else self.deleted)
        return frames

    def _as_frame(self, completed: Any) -> Frame:
        """scikit-learn returns a matrix."""
        if isinstance(completed, np.ndarray) and completed.shape == (len(self.gappy), len(self.gappy.names)):
            return self.gappy.from_pandas(pd.DataFrame(completed, columns=list(self.gappy.names)))
        return completed

    def _check(self, frame: Frame, names: Iterable[str]) -> None:
        try:
            completed = Table(frame, "what it returns")
            completed.require(*self.deleted)
        except DataError as error:
            raise SetupError(str(error)) from error
        if len(completed) != len(self.gappy):
            raise SetupError(
                f"It returned {counted(len(completed), 'row')} for {len(self.gappy):,}. To drop the incomplete rows, "
                "give 'complete_cases' as the method."
            )
        for name in (name for name in names if name in completed.names):
            before, after = self.gappy.column(name), completed.column(name)
            is_gap = np.asarray(after.isna())
            if name in self.deleted and (left := is_gap & self.deleted[name]).any():
                raise SetupError(f"It left {name!r} missing in {rows_where(left)}. A method must fill every gap.")
            is_observed = ~np.asarray(before.isna())
            changed = is_observed & is_gap
            changed[is_observed & ~is_gap] = _differ(before, after, is_observed & ~is_gap)
            if changed.any():
                raise SetupError(
                    f"It changed the observed values of {name!r} in {rows_where(changed)}. A method must keep them, "
                    "and the order of the rows."
                )


def _differ(before: pd.Series, after: pd.Series, rows: BoolArray) -> BoolArray:
    old, new = np.asarray(before.array[rows]), np.asarray(after.array[rows])
    if old.dtype.kind in "biuf" and new.dtype.kind in "biuf":
        old, new = old.astype(float), new.astype(float)
        scale = np.abs(old[np.isfinite(old)]).max(initial=0)
        return np.asarray(~np.isclose(new, old, rtol=0, atol=_ROUNDING * scale))
    if old.dtype.kind == new.dtype.kind != "O":
        return np.asarray(old != new)
    return np.array([not _is_same(*pair) for pair in zip(_items(before, rows), _items(after, rows), strict=True)], bool)


def _items(column: pd.Series, rows: BoolArray) -> Sequence[Any]:
    return list(column[rows])


def _is_same(old: Any, new: Any) -> bool:
    """R's factors come back with their levels as text."""
    return bool(np.all(old == new)) or str(old) == str(new)
