"""An order of the rows that depends on their values alone, so that a seed gives one result however they came."""

from collections.abc import Iterator

import numpy as np

from surveymiss._core.errors import DataError
from surveymiss._core.frames import Table
from surveymiss._core.groups import dense_codes
from surveymiss._core.types import FloatArray, IntArray


def canonical_order(table: Table, weights: FloatArray) -> IntArray:
    """By each column in turn, until no rows are tied. Rows that stay tied are alike to every estimate."""
    ranks = np.zeros(len(table), dtype=np.intp)
    for codes in _codes(table, weights):
        ranks, count = dense_codes(ranks * (int(codes.max()) + 1) + codes)
        if count == len(ranks):
            break
    return np.argsort(ranks, kind="stable")


def _codes(table: Table, weights: FloatArray) -> Iterator[IntArray]:
    for name in table.names:
        try:
            factor = table.factor(name)
        except DataError:
            continue  # lists, or mixed types, which no estimate can use either
        # One library has categories where another has text, so their declared order must not count.
        is_text = factor.levels.dtype == object
        ranks = np.argsort(np.argsort(factor.levels.astype(str))) if is_text else np.arange(len(factor.levels))
        yield np.append(ranks + 1, 0)[factor.codes]
    yield np.unique(weights, return_inverse=True)[1]
