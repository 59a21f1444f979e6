"""Binary search is the costliest part of drawing candidates, since its branches cannot be predicted."""

from typing import Literal

import numpy as np

from surveymiss._core.types import FloatArray, IntArray

_BUCKETS_PER_EDGE = 4


def searchsorted(edges: FloatArray, points: FloatArray, side: Literal["left", "right"] = "left") -> IntArray:
    """NumPy's result, for finite values. With many more points than edges, most are placed by a table of buckets."""
    buckets = _BUCKETS_PER_EDGE * len(edges)
    if points.size < buckets or len(edges) < 2 or edges[0] == edges[-1]:
        return np.searchsorted(edges, points, side)

    def bucket_of(values: FloatArray) -> IntArray:
        return np.asarray(((values - edges[0]) * (buckets / (edges[-1] - edges[0]))).clip(0, buckets), dtype=np.intp)

    counts = np.bincount(bucket_of(edges), minlength=buckets + 1)
    places = (counts.cumsum() - counts).take(bucket_of(points))
    padded, is_passed = np.append(edges, np.inf), np.less if side == "left" else np.less_equal
    places += is_passed(padded.take(places), points)
    is_crowded = is_passed(padded.take(places), points)
    places[is_crowded] = np.searchsorted(edges, points[is_crowded], side)
    return np.asarray(places)
