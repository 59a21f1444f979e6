"""Numbers as people write them."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from surveymiss._core.errors import DataError

_GROUPERS = " \xa0\u202f\u2009'’"
# A float holds any whole number of this many digits.
_EXACT_DIGITS = 15


@dataclass(frozen=True)
class Notation:
    decimal: str
    groupers: str

    @classmethod
    def of(cls, decimal: str, thousands: str | None = None) -> "Notation":
        return cls(
            decimal,
            _GROUPERS + ("," if decimal == "." else ".")
            if thousands is None
            else thousands.replace(" ", _GROUPERS[:4]),
        )

    @property
    def pattern(self) -> str:
        point, whole = re.escape(self.decimal), "[0-9]+"
        if self.groupers:
            whole += f"|[1-9][0-9]{{0,2}}(?:[{self.groupers}][0-9]{{3}})+"
        if "," in self.groupers:  # India's lakhs and crores
            whole += "|[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}"
        return f"[-+−]?(?:(?:(?:{whole})(?:{point}[0-9]*)?|{point}[0-9]+)(?:[eE][-+]?[0-9]+)?|Inf|inf)"

    def matches(self, values: pd.Series) -> pd.Series:
        return values.str.fullmatch(self.pattern).astype(bool)

    def plain(self, values: pd.Series) -> pd.Series:
        for old, new in [*((mark, "") for mark in self.groupers), (self.decimal, "."), ("−", "-"), ("+", "")]:
            if old != new and values.str.contains(old, regex=False).any():
                values = values.str.replace(old, new, regex=False)
        return values


POINT, COMMA = Notation.of("."), Notation.of(",")
_EITHER = re.compile(f"{POINT.pattern}|{COMMA.pattern}")


def is_number(cell: str) -> bool:
    return _EITHER.fullmatch(cell) is not None


def is_code(values: pd.Series) -> bool:
    """Whether a number's spelling matters: it has a leading zero, or more digits than an integer holds."""
    return bool(values.str.fullmatch("0[0-9]+|[0-9]{19,}").any())


def choose_notations(
    columns: Mapping[str, pd.Series], decimal: str | None, thousands: str | None, delimiter: str | None
) -> dict[str, Notation]:
    """The notation of each column whose distinct values are all numbers. What one column shows holds for the file."""
    if decimal not in (None, ".", ",") or (
        thousands is not None and (thousands not in ("", ",", ".", "_", *_GROUPERS) or thousands == decimal)
    ):
        raise DataError("decimal= takes '.' or ',', and thousands= the other, a space, an apostrophe or '' for none.")
    decimal = decimal or {",": ".", ".": ","}.get(thousands or "")
    notations = [Notation.of(mark, thousands) for mark in decimal or ".,"]
    fitting = {name: [each for each in notations if each.matches(values).all()] for name, values in columns.items()}
    shown = {fits[0] for fits in fitting.values() if len(fits) == 1}
    # A workbook's own numbers come to us with a point, which says nothing of those that were typed as text.
    shown -= {Notation.of(".", thousands)} if delimiter is None else set()
    chosen: dict[str, Notation] = {}
    for name, fits in fitting.items():
        marked = columns[name][columns[name].str.contains("[.,]")]
        if len(fits) < 2 or marked.empty:
            chosen |= {name: fits[0]} if fits else {}
        elif len(shown) == 1:
            chosen[name] = next(iter(shown))
        elif delimiter in (",", None) and not marked.str.contains(",").any():
            # A comma-separated file does not write a thousand as 1.000.
            chosen[name] = fits[0]
        else:
            raise DataError(
                f"Column {name!r} has values such as {marked.iloc[0]!r}, where the mark could be a decimal point or "
                "separate thousands. Say which with decimal='.' or decimal=','."
            )
    return chosen


def to_numbers(values: pd.Series, notation: Notation, has_gaps: bool) -> pd.Series:
    """Integers if all are whole and none is missing, as pandas has it; but long identifiers never become floats."""
    plain = notation.plain(values)
    if len(plain) and plain.str.fullmatch("-?[0-9]{1,18}").all():
        whole = pd.Series(np.array(plain.tolist(), dtype=np.int64))
        if not has_gaps:
            return whole
        return whole.astype("Int64" if whole.abs().max() >= 10**_EXACT_DIGITS else float)
    return pd.Series(np.array(plain.tolist(), dtype=float))
