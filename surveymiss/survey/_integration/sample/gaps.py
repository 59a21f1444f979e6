"""Respondents who did not give a covariate."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import pandas as pd

from surveymiss._core.frames import Table

GapRule = Literal["raise", "omit", "level", "impute"]


@dataclass(frozen=True)
class Gaps:
    """A gap in one of the `kept` columns does not drop its row. An `unknown` level, such as "Refused", is a gap."""

    kept: frozenset[str] = frozenset()
    unknown: Mapping[str, Sequence[Any]] = field(default_factory=dict)

    def column(self, table: Table, name: str) -> pd.Series:
        column = table.column(name)
        if name not in self.unknown:
            return column
        # With NaN among them, integers would become floats, and booleans objects.
        column = column.convert_dtypes() if column.dtype.kind in "iub" else column
        return column.mask(column.isin(self.unknown[name]))
