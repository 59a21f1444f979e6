"""An order of the rows that their values alone decide, so that a seed means the same in a shuffled frame."""

import contextlib

import numpy as np
import pandas as pd

from surveymiss._core.columns import kind_of, to_numbers
from surveymiss._core.frames import Table
from surveymiss._core.types import IntArray

_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)


def order_by_values(table: Table) -> IntArray:
    key = np.zeros(len(table), dtype=np.uint64)
    for name in table.names:
        column = table.column(name)
        # Libraries store the same numbers in different types, which would hash differently.
        levels = pd.Series(column.cat.categories) if isinstance(column.dtype, pd.CategoricalDtype) else column
        is_number = kind_of(levels) in ("number", "boolean")
        values = to_numbers(column, name) if is_number else column.to_numpy(object, na_value=None)
        with contextlib.suppress(TypeError):  # a column of lists breaks no ties
            key = key * _MULTIPLIER + pd.util.hash_array(values)
    return np.argsort(key, kind="stable")
