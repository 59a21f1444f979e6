"""A design as one table for release: its rows, their final weights and any replicate weights."""

import re
import sys
from collections.abc import Sequence

import numpy as np
import pandas as pd

from surveymiss._core.errors import DataError, listed, warn
from surveymiss._core.frames import Table
from surveymiss._core.types import Frame
from surveymiss.survey._designs.replication import Replication
from surveymiss.survey._designs.sample import WeightedSample


def released(sample: WeightedSample, weights: str, replicates: str) -> Table:
    if not all(isinstance(name, str) and name for name in (weights, replicates)):
        raise DataError("to_frame takes a name for the column of weights, and a prefix for the replicates' columns.")
    # The design's own weights may be replaced, so that a released file can be adjusted and released again.
    own = [name for name in (weights,) if name == sample.recipe[0][1]["weights"]]
    table, variance = sample.table.without([*own, *sample.replicate_columns]), sample.variance
    numbered = re.compile(re.escape(replicates) + r"\d+")
    if taken := [name for name in table.names if name == weights or numbered.fullmatch(str(name))]:
        raise DataError(f"The data already have {listed(taken)}. Choose other names, in weights= or replicates=.")
    if not isinstance(variance, Replication):
        if any(step.adjustment.added_errors for step in variance.steps):
            warn(
                "Weights alone cannot carry the error that the adjustments added, so SEs from this file would be too "
                "small. Call to_replicates first."
            )
        # Rows outside a subset stay, since they keep its PSUs in the design.
        return table.beside(pd.DataFrame({weights: sample.weights}))
    rows = np.flatnonzero(sample.members)
    names = [f"{replicates}{number}" for number in range(1, len(variance.scales) + 1)]
    added = pd.DataFrame(variance.weights.matrix()[rows], columns=names, copy=False)
    added.insert(0, weights, sample.weights[rows])
    return table.take(rows).beside(added)


def stacked(tables: Sequence[Table], samples: Sequence[WeightedSample]) -> Frame:
    """Each imputation's table in turn. ``.imp`` numbers them, and ``.id`` is the row of the design, both from 1."""
    if taken := [name for name in (".imp", ".id") if name in tables[0].names]:
        raise DataError(f"The data already have {listed(taken)}, which to_frame adds. Rename it.")
    if len({table.names for table in tables}) > 1:
        raise DataError("The imputations have different numbers of replicates, so they cannot share a file.")
    frames = []
    for number, (table, sample) in enumerate(zip(tables, samples, strict=True), 1):
        rows = np.flatnonzero(sample.members | (len(table) == len(sample.table)))
        frames.append(table.beside(pd.DataFrame({".imp": number, ".id": rows + 1})).native())
    if tables[0].library == "mapping":
        return {name: np.concatenate([frame[name] for frame in frames]) for name in frames[0]}
    if tables[0].library == "polars":
        return sys.modules["polars"].concat(frames, how="vertical_relaxed")
    if tables[0].library == "arrow":
        return sys.modules["pyarrow"].concat_tables(frames, promote_options="permissive")
    return pd.concat(frames, ignore_index=True)
