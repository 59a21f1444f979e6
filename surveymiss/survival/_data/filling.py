"""What the imputers of lifetimes share: their donors' weights, and completed columns of the user's own types."""

from typing import Any

import numpy as np
import pandas as pd

from surveymiss._core.frames import Table
from surveymiss._core.types import BoolArray, FloatArray
from surveymiss._inference.resampling import Resampler, Sample, perturbed_weights
from surveymiss.survival._data.lifetimes import DAY
from surveymiss.survival._data.reading import read_times

# A row that a resample drops keeps this share of its weight, so that every level and status keeps some donors.
_LEAST_SHARE = 1e-6


def donor_weights(sample: Sample, resampler: Resampler, rng: np.random.Generator) -> FloatArray:
    """The weights of one proper imputation."""
    return np.maximum(perturbed_weights(sample, resampler, rng), _LEAST_SHARE * sample.weights)


def time_column(table: Table, name: str, times: FloatArray) -> Any:
    """The column with these times, which for durations are in days."""
    if table.kind(name) != "duration":
        return times
    drawn = pd.to_timedelta(pd.Series(times * DAY.total_seconds()).round(6), unit="s").dt.round("us")
    return pd.to_timedelta(table.column(name)).where(times == read_times(table, name), drawn)


def commonest_row(table: Table, name: str, among: BoolArray) -> int:
    """A row with the value that most of the marked rows have. Copying it keeps the column's own coding."""
    codes = table.factor(name).codes + 1
    return int(np.argmax(codes == np.bincount(codes[among], minlength=1).argmax()))
