"""Which times are equal, and the order in which rows are kept. Sorting is most of the cost of a large fit."""

import math

import numpy as np

from surveymiss._core.types import FloatArray, IntArray
from surveymiss._models.risk_sets import distinct
from surveymiss.survival._data.lifetimes import Lifetimes

# As in R's survfit, times this close, relative to their mean, differ only by rounding.
TIE_TOLERANCE = math.sqrt(np.finfo(float).eps)


def ranked(exits: FloatArray, entries: FloatArray | None) -> tuple[FloatArray, FloatArray | None, IntArray]:
    """Times that differ only by rounding, as 41.3 − 40.1 and 66.3 − 65.1 do, each moved to the least of them.

    Third comes a rank for each exit, which tied exits share. Missing exits rank last.
    """
    times = exits if entries is None else np.concatenate([exits, entries])
    is_missing = np.isnan(times)
    levels, ranks = distinct(times[~is_missing] if is_missing.any() else times)
    # One wild time would carry the mean with it, and tie all the others.
    scale = min(levels.mean(), 10 * levels[len(levels) // 2]) if levels.size else 0
    is_apart = np.diff(levels, prepend=-np.inf) > TIE_TOLERANCE * scale
    if not is_apart.all():
        levels, ranks = levels[is_apart], (np.cumsum(is_apart) - 1)[ranks]
    if is_missing.any():
        present, ranks = ranks, np.full(len(times), len(levels))
        ranks[~is_missing] = present
    if not is_apart.all():
        times = np.append(levels, np.nan)[ranks]
    return times[: len(exits)], None if entries is None else times[len(exits) :], ranks[: len(exits)]


def tied(exits: FloatArray, entries: FloatArray | None) -> tuple[FloatArray, FloatArray | None, IntArray]:
    """As `ranked`, with the rows in order of their exits in place of the ranks."""
    exits, entries, ranks = ranked(exits, entries)
    return exits, entries, _stable_order(ranks)


def in_order(whole: Lifetimes, ranks: IntArray, *, fully: bool) -> Lifetimes:
    """The rows by time and indicator, and then by position.

    Random draws must not depend on the order of the frame. So `fully` breaks ties by every other value first.
    """
    key = 3 * ranks
    key += (whole.died == 1).view(np.int8) + 2 * np.isnan(whole.died).view(np.int8)
    order, has_one_weight = _stable_order(key), not np.ptp(whole.weights)
    others = [values for values in (whole.entry, whole.status) if values is not None]
    others = others if has_one_weight else [whole.weights, *others]
    others += [] if whole.covariates is None else list(whole.covariates.T)
    if others and fully:
        is_new = np.diff(key[order], prepend=-1, append=-1) != 0
        shared = np.flatnonzero(~(is_new[:-1] & is_new[1:]))
        rows = order[shared]
        order[shared] = rows[np.lexsort((*(values[rows] for values in reversed(others)), key[rows]))]
    if others or key.max() >= len(key):
        return whole.among(order)
    # A key stands for its time and indicator, and repeating those is far faster than fetching each row's.
    counts = np.bincount(key)
    examples = order.take(np.cumsum(counts) - 1)
    return Lifetimes(
        order, np.repeat(whole.time[examples], counts), np.repeat(whole.died[examples], counts), whole.weights
    )


def _stable_order(key: IntArray) -> IntArray:
    """With the position packed into each key, a plain sort is faster than any argsort."""
    bits = len(key).bit_length()
    packed = key << bits
    packed |= np.arange(len(key))
    packed.sort()
    packed &= (1 << bits) - 1
    return packed
