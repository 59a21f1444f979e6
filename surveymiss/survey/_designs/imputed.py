"""The table that a design is declared on. Imputations share its stages or replicates, which are built once."""

from collections.abc import Collection
from dataclasses import replace

from surveymiss._core.errors import DataError, listed
from surveymiss._core.frames import Table
from surveymiss._core.lazy import open_table
from surveymiss._core.types import Frame
from surveymiss._inference.imputations import Imputations
from surveymiss._inference.protocol import BLOCK_CELLS
from surveymiss.survey._designs.sample import WeightedSample, weight_column

# Numbers that a design copies: 400 MB.
_MOST_COPIED = 50_000_000


def first_table(data: Frame | Imputations) -> Table:
    return data[:1]._tables()[0] if isinstance(data, Imputations) else open_table(data)


def detached(table: Table, replicates: Collection[str] = ()) -> Table:
    """A design outlives the call that made it, so no later edit of the user's arrays may reach it.

    What is too large to copy is read in place. Replicate weights are then checked against their sums in each pass.
    """
    if table.is_lazy or table.library not in ("polars", "arrow"):
        return table
    in_place = replicates if len(replicates) * len(table) > BLOCK_CELLS else ()
    names = [name for name in table.names if name not in in_place]
    return table.detached(names) if len(names) * len(table) <= _MOST_COPIED else table


def imputed_samples(first: WeightedSample, imputations: Imputations) -> list[WeightedSample]:
    """`first` was declared on the first imputation."""
    tables, weights = imputations._tables(), first.recipe[0][1]["weights"]
    varying = [name for name in sorted(first.declared) if imputations._varies(name)]
    if imputations._within == "first":
        # As in the Survey of Consumer Finances, each copy has its own weights, and only the first's replicates count.
        varying = [name for name in varying if name not in (weights, *first.replicate_columns)]
    if varying:
        raise DataError(
            f"The imputations differ in {listed(varying)}, which the design is built from. Check that their rows "
            "are in one order. If each has its own weights, as in the Survey of Consumer Finances, read them "
            "with within='first'."
        )
    samples = [replace(first, table=table) for table in tables]
    if weights is not None and imputations._varies(weights):
        samples = [replace(sample, weights=weight_column(sample.table, weights)) for sample in samples]
    return imputations._marked(samples)
