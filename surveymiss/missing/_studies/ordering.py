"""An order of the rows that their values alone decide, so that a seed means the same in a shuffled frame."""

import contextlib

import numpy as np
import pandas as pd

from surveymiss._core.frames import Table
from surveymiss._core.types import IntArray

_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)


def order_by_values(table: Table) -> IntArray:
    key = np.zeros(len(table), dtype=np.uint64)
    for name in table.names:
        column = table.column(name)
        # Libraries store whole numbers with gaps in different types, which would hash differently.
        is_number = column.dtype.kind in "biuf"
        values = column.to_numpy(dtype=float, na_value=np.nan) if is_number else column.to_numpy(object, na_value=None)
        with contextlib.suppress(TypeError):  # a column of lists breaks no ties
            key = key * _MULTIPLIER + pd.util.hash_array(values)
    return np.argsort(key, kind="stable")
