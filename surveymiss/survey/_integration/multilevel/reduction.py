"""The one pass over the nonprobability sample, which counts its distinct rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from surveymiss._core import limits
from surveymiss._core.columns import to_factor
from surveymiss._core.errors import DataError, counted
from surveymiss._core.frames import Table
from surveymiss._core.groups import Groups, cross_factors
from surveymiss._core.types import FloatArray, IntArray, MissingRule
from surveymiss.survey._integration.sample.batches import WHAT
from surveymiss.survey._integration.sample.source import Source

# Each distinct row is held several times over while the model is fitted.
_MOST_DISTINCT_ROWS = limits.CELLS_IN_MEMORY // 50


@dataclass(frozen=True)
class Tally:
    """The distinct complete rows, sorted, and how often each occurs. `gaps` counts each column's missing values."""

    frame: pd.DataFrame
    counts: FloatArray
    gaps: pd.Series
    omitted: int


def tally(source: Source, columns: Sequence[str], missing: MissingRule) -> Tally:
    parts: list[Tally] = source.tables(columns).fold(partial(_of_batch, columns), _gathered)
    whole = _merged(parts)
    if missing == "raise" and whole.omitted:
        name = whole.gaps.idxmax()
        raise DataError(
            f"Column {name!r} of {WHAT} is missing in {counted(whole.gaps[name], 'row')}. "
            "Pass missing='omit' to leave them out."
        )
    if whole.counts.sum() < 2:
        raise DataError(f"There is {counted(int(whole.counts.sum()), 'complete row')} in {WHAT}: too few for a model.")
    return whole


def distinct_rows(frame: pd.DataFrame, columns: Sequence[str]) -> tuple[Groups, IntArray]:
    """The sorted combinations of some columns that have no gaps, and a row that has each."""
    groups = cross_factors({name: to_factor(frame[name]) for name in columns}, np.ones(len(frame), dtype=bool))
    rows = np.zeros(groups.count, dtype=np.intp)
    rows[groups.codes] = np.arange(len(frame))
    return groups, rows


def _of_batch(columns: Sequence[str], table: Table) -> list[Tally]:
    frame = table.to_pandas(columns)
    gaps = frame.isna()
    complete = frame[~gaps.any(axis=1)]
    return [Tally(*_counted(complete, np.ones(len(complete))), gaps.sum(), len(frame) - len(complete))]


def _counted(frame: pd.DataFrame, counts: FloatArray) -> tuple[pd.DataFrame, FloatArray]:
    groups, rows = distinct_rows(frame, list(frame))
    remedy = "Round the outcome and the numeric covariates, or fit a random part of the rows."
    limits.check_limit(f"Distinct rows of {WHAT}", groups.count, _MOST_DISTINCT_ROWS, remedy)
    return frame.take(rows).reset_index(drop=True), np.asarray(np.bincount(groups.codes, counts), dtype=float)


def _gathered(first: list[Tally], second: list[Tally]) -> list[Tally]:
    """Merge only once the new rows outnumber the old, so that no row is sorted more than a few times."""
    parts = first + second
    return [_merged(parts)] if sum(len(part.counts) for part in parts[1:]) >= len(parts[0].counts) else parts


def _merged(parts: list[Tally]) -> Tally:
    if len(parts) == 1:
        return parts[0]
    filled = [part for part in parts if len(part.counts)] or parts[:1]
    frame = pd.concat([part.frame for part in filled], ignore_index=True)
    counts = np.concatenate([part.counts for part in filled])
    return Tally(*_counted(frame, counts), sum(part.gaps for part in parts), sum(part.omitted for part in parts))
