"""Where our rows lie among those of R's result."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from surveymiss._core.types import FloatArray, IntArray


@dataclass(frozen=True)
class Layout:
    """What the rows are, and where each lies in R's data frame `result`: from 0, or −1 if R has no such row."""

    keys: Mapping[str, Any]
    places: IntArray

    @classmethod
    def of_some(cls, keys: Mapping[str, Any], is_present: Any) -> "Layout":
        return cls(keys, np.where(is_present, np.cumsum(is_present) - 1, -1))

    def read(self, column: FloatArray) -> FloatArray:
        return np.asarray(np.append(column, np.nan)[self.places])

    def in_rs_order(self, values: FloatArray) -> FloatArray:
        ordered = np.full(self.places.max() + 1, np.nan)
        ordered[self.places[self.places >= 0]] = values[self.places >= 0]
        return ordered
