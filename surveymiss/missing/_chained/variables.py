"""A column as floats, in which a category is its code, and the way back to the user's values."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from surveymiss._core.columns import kind_of, to_factor, to_numbers
from surveymiss._core.errors import refuse_rows
from surveymiss._core.types import FloatArray

Kind = Literal["number", "date", "ordered", "unordered"]


@dataclass(frozen=True)
class Variable:
    """
    Attributes
    ----------
    original : the values in the frame's order, NaN where missing.
    distinct : those that occur, sorted.
    examples : unless it is a number, the user's value for each of `distinct`.
    shares : for a category, the share of each level.
    typical : the median, or the commonest level.
    may_be_absent : whether some cells stay missing, as when a question was not asked.
    """

    name: str
    kind: Kind
    original: FloatArray
    distinct: FloatArray
    examples: Any
    shares: FloatArray
    centre: float
    scale: float
    typical: float
    may_be_absent: bool = False

    @classmethod
    def of(cls, name: str, column: pd.Series, *, categorical: bool | None = None) -> "Variable":
        """The column needs an observed value. Unless `categorical` says, numbers with two values are categories."""
        stored = kind_of(column)
        kind: Kind = "date" if stored in ("date", "duration") else "number"
        if categorical or stored in ("text", "category", "boolean"):
            is_ordered = stored == "category" and column.cat.ordered
            kind, codes = "ordered" if is_ordered else "unordered", to_factor(column).codes
            values = np.where(codes < 0, np.nan, codes)
        else:
            values = _seconds(column) if kind == "date" else to_numbers(column, name)
            refuse_rows(np.isinf(values), name, "is infinite", "Correct those values, or make them missing.")
        # Sums over sorted values do not depend on the order of the rows, even in their rounding.
        present = np.sort(values[~np.isnan(values)])
        distinct = present[np.append(True, present[1:] != present[:-1])]
        if kind == "number" and len(distinct) == 2 and categorical is None:
            return cls.of(name, column, categorical=True)
        examples, shares, typical = None, np.empty(0), present[len(present) // 2]
        if kind != "number":
            examples = column.array.take(np.unique(values, return_index=True)[1][: len(distinct)])
        if kind in ("ordered", "unordered"):
            shares = np.bincount(present.astype(np.intp)) / len(present)
            typical = shares.argmax()
        scale = float(present.std()) if len(distinct) > 1 else 1.0
        return cls(name, kind, values, distinct, examples, shares, float(present.mean()), scale, float(typical))

    @property
    def levels(self) -> int:
        """Zero, unless it is a category."""
        return len(self.shares)

    @property
    def width(self) -> int:
        """The number of its features."""
        return (self.levels - 1 if self.levels else int(len(self.distinct) > 1)) + self.may_be_absent

    def standardised(self, values: FloatArray) -> FloatArray:
        return (values - self.centre) / self.scale

    def features(self, values: FloatArray) -> FloatArray:
        """Features × rows: the standardised number, or centred indicators of all levels but the commonest.

        An absent value has zeros there, and one more feature marks it.
        """
        if self.levels:
            levels = np.flatnonzero(self.distinct != self.typical)
            found = (values == levels[:, None]) - self.shares[levels, None]
        else:
            found = self.standardised(values)[None][: int(len(self.distinct) > 1)]
        absent = np.isnan(values)
        if absent.any():
            found[:, absent] = 0
        return np.vstack([found, absent]) if self.may_be_absent else found

    def filled(self, values: FloatArray) -> FloatArray:
        return np.where(np.isnan(values), self.typical, values)

    def decoded(self, values: FloatArray) -> pd.Series:
        """The user's own values, with the column's type."""
        if self.examples is None:
            return pd.Series(values, copy=False)
        places = np.where(np.isnan(values), -1, np.searchsorted(self.distinct, values))
        examples = pd.Series(self.examples)
        return pd.Series(examples.array.take(places, allow_fill=bool((places < 0).any())))

    def encoded(self, column: pd.Series) -> FloatArray:
        """The reverse of `decoded`. A level that it does not know is -1."""
        if not self.levels:
            return _seconds(column) if self.kind == "date" else to_numbers(column, self.name)
        factor, known = to_factor(column), {level: code for code, level in enumerate(self.examples.tolist())}
        return np.asarray(np.array([*(known.get(level, -1) for level in factor.levels.tolist()), np.nan])[factor.codes])


def _seconds(column: pd.Series) -> FloatArray:
    if kind_of(column) == "duration":
        elapsed = pd.to_timedelta(column)
    else:
        moments = column.dt.to_timestamp() if isinstance(column.dtype, pd.PeriodDtype) else column
        elapsed = pd.to_datetime(moments, utc=True) - pd.Timestamp("1970-01-01", tz="UTC")
    return np.asarray(elapsed.dt.total_seconds().to_numpy(dtype=float, na_value=np.nan))
