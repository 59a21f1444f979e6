"""Kernel weights, by scanning every donor: log w_j − |query − point_j|² / 2, in blocks that fit the cache."""

from collections.abc import Iterator

import numpy as np

from surveymiss._core.types import FloatArray, IntArray

_CELLS_IN_BLOCK = 32_768
# Weights this far below the largest are lost in its rounding, and underflow is slow.
_NEGLIGIBLE = -200.0


def _blocks(
    points: FloatArray, log_weights: FloatArray, queries: FloatArray
) -> Iterator[tuple[slice, FloatArray, FloatArray]]:
    """For some queries: the weights relative to each one's largest, and the log of that, less |query|² / 2."""
    offsets = log_weights - np.einsum("ij,ij->i", points, points) / 2
    step = max(1, _CELLS_IN_BLOCK // len(points))
    for start in range(0, len(queries), step):
        block = slice(start, start + step)
        # NumPy is fastest when the longer axis is the one that is contiguous.
        scores = (points @ queries[block].T).T if len(points) < step else queries[block] @ points.T
        scores += offsets
        largest = scores.max(axis=1)
        scores -= largest[:, None]
        np.maximum(scores, _NEGLIGIBLE, out=scores)
        yield block, np.exp(scores, out=scores), largest


def log_totals(points: FloatArray, log_weights: FloatArray, queries: FloatArray) -> FloatArray:
    if len(points) == 1:
        gaps = queries - points
        return np.asarray(log_weights[0] - np.einsum("ij,ij->i", gaps, gaps) / 2)
    totals = -np.einsum("ij,ij->i", queries, queries) / 2
    for block, weights, largest in _blocks(points, log_weights, queries):
        totals[block] += largest + np.log(weights.sum(axis=1))
    return np.asarray(totals)


def averages(points: FloatArray, log_weights: FloatArray, queries: FloatArray, values: FloatArray) -> FloatArray:
    found = np.empty((len(queries), values.shape[1]))
    for block, weights, _ in _blocks(points, log_weights, queries):
        found[block] = weights @ values / weights.sum(axis=1, keepdims=True)
    return found


def draw_by_scan(points: FloatArray, log_weights: FloatArray, queries: FloatArray, uniforms: FloatArray) -> IntArray:
    """A donor for each uniform. A query's row of uniforms shares one row of weights."""
    chosen = np.empty(uniforms.shape, dtype=np.intp)
    for block, weights, _ in _blocks(points, log_weights, queries):
        chosen[block] = pick(weights, uniforms[block])
    return chosen


def pick(weights: FloatArray, uniforms: FloatArray) -> IntArray:
    """Invert each row's cumulative weights, which overwrite `weights`, at that row's uniforms."""
    count = weights.shape[1]
    if weights.flags.f_contiguous and count < len(weights):
        for column in range(1, count):
            weights[:, column] += weights[:, column - 1]
    else:
        np.cumsum(weights, axis=1, out=weights)
    if uniforms.shape[1] == 1:
        return np.asarray(
            (weights[:, :-1] < uniforms * weights[:, -1:]).sum(axis=1, keepdims=True, dtype=np.int32), np.intp
        )
    rows = np.arange(len(weights))[:, None]
    found = np.searchsorted((weights / weights[:, -1:] + rows).ravel(order="C"), uniforms + rows) - rows * count
    return np.asarray(np.clip(found, 0, count - 1))
