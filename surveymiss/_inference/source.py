"""The door of every analysis: a frame, a design or imputations of either, as one sample or several."""

from typing import Protocol, runtime_checkable

from surveymiss._core.frames import Table
from surveymiss._core.types import Frame
from surveymiss._inference.rows import WeightedRows


@runtime_checkable
class Source(Protocol):
    def _weighted_rows(self) -> list[WeightedRows]:
        """One sample, or one for each imputation."""


def samples_of(data: Frame | Source) -> list[WeightedRows]:
    """Analyse each, and give the results to `pooled`."""
    if isinstance(data, Source):
        return data._weighted_rows()
    table = Table(data)
    table.require_rows()
    return [WeightedRows.independent(table)]
