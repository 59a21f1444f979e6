"""Value labels, missing codes and their reasons, alike for SPSS, Stata, SAS and R's haven."""

import contextlib
import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal, InvalidOperation
from typing import Any

import numpy as np
import pandas as pd

from surveymiss._core.errors import DataError, listed, suggestion
from surveymiss._core.options import as_names
from surveymiss._core.types import Names

# A column of which there is nothing to say: it has no labels, and no codes.
Numbers = np.ndarray[Any, Any]


@dataclass(frozen=True)
class Variable:
    """A column, and what its file says of it."""

    values: pd.Series
    labels: Mapping[Any, str] = field(default_factory=dict)
    # The code of each missing value that has one, indexed by row.
    codes: pd.Series | None = None
    # A number as the file would store it, which may be with fewer digits than a double has.
    stored: Callable[[float], float] = float
    # The file's variable label: what the column is, in words.
    title: str = ""

    def without(self, is_coded: Any, codes: pd.Series | None = None) -> "Variable":
        """Make the marked values missing. They become the codes of those rows, unless `codes` has others."""
        is_coded = np.asarray(is_coded, dtype=bool)
        if not is_coded.any():
            return self
        found = (self.values if codes is None else codes)[is_coded].astype(object)
        found = found if self.codes is None else pd.concat([self.codes[~self.codes.index.isin(found.index)], found])
        return replace(self, values=_masked(self.values, is_coded), codes=found)

    def without_declared(self, spans: Sequence[tuple[Any, Any]]) -> "Variable":
        """SPSS's user-missing values, each from a low to a high one. LOWEST and HIGHEST may arrive as NaN."""
        if not spans:
            return self
        present = self.values.dropna()
        is_coded = np.zeros(len(present), dtype=bool)
        for low, high in spans:
            is_coded |= np.asarray(present == low if low == high else ~(present < low) & ~(present > high), dtype=bool)
        return self.without(self.values.index.isin(present.index[is_coded]))

    def without_blanks(self) -> "Variable":
        """SPSS, Stata and SAS have no other way to say that text is missing."""
        return replace(self, values=self.values.mask(self.values.isin([""])))


class VariableLabels(dict[str, str]):
    """A frame's ``attrs["labels"]``. pandas deep-copies it in every operation, which is slow for a plain dict."""

    def __deepcopy__(self, memo: Any) -> "VariableLabels":
        return VariableLabels(self)

    def __reduce__(self) -> Any:
        # A pickled frame must load where this package is not installed.
        return dict, (dict(self),)


def variable_labels(columns: Mapping[str, Variable | Numbers]) -> VariableLabels:
    titles = {name: column.title.strip() for name, column in columns.items() if isinstance(column, Variable)}
    return VariableLabels({name: title for name, title in titles.items() if title})


def as_codes(declared: Any) -> dict[Any, str | None]:
    """One column's codes, each with its reason if it was given one."""
    if isinstance(declared, Mapping):
        return dict(declared)
    return dict.fromkeys([declared] if isinstance(declared, str) or not hasattr(declared, "__iter__") else declared)


def single_precision(number: float) -> float:
    with np.errstate(over="ignore"):
        return float(np.float32(number))


def decoded(
    columns: Mapping[str, Variable | Numbers], missing_codes: Mapping[str, Any], labels: bool | Names, reasons: bool
) -> dict[str, Any]:
    """The columns that a user sees: without `missing_codes`, and with labels and reasons if they are asked for."""
    asked = () if isinstance(labels, bool) else as_names(labels, "labels")
    variables = {name: column for name, column in columns.items() if isinstance(column, Variable)}
    for name in asked:
        if name not in variables:
            raise DataError(f"There is no column {name!r} to label. {suggestion(name, variables)}")
        if not variables[name].labels:
            labelled = [name for name, variable in variables.items() if variable.labels]
            others = f"but for {listed(labelled, 12)}" if labelled else "nor for any other column"
            raise DataError(f"There are no value labels for {name!r}, {others}.")
    found = {}
    for name, variable in columns.items():
        if not isinstance(variable, Variable):
            found[name] = variable
            continue
        own = as_codes(missing_codes.get(name, ()))
        words = {form: word for code, word in variable.labels.items() for form in _stored_forms(code, variable)}
        is_labelled = name in asked
        if own:
            forms = [form for code in own for form in _forms(code, variable)]
            variable = variable.without(_is_among(variable.values, forms))
        if labels is True and words:
            is_labelled = all(value in words for value in variable.values.dropna().unique())
        found[name] = _labelled(variable.values, words) if is_labelled else variable.values
        if reasons and variable.codes is not None:
            if f"{name}_reason" in columns:
                raise DataError(f"There is already a column '{name}_reason', which reasons=True would add.")
            found[f"{name}_reason"] = _reasons(variable, variable.codes, words, own)
    return found


def _stored_forms(code: Any, variable: Variable) -> list[Any]:
    if isinstance(code, str) or not math.isfinite(code):
        return [code]
    # A fraction keeps the rounding of single precision when one program's file is converted to another's.
    return [code, variable.stored(code), *([single_precision(code)] if code % 1 else [])]


def _forms(code: Any, variable: Variable) -> list[Any]:
    """The values that a user's code stands for. 99 and "99" are the same code, whichever type the column has."""
    dtype = variable.values.dtype
    dtype = dtype.categories.dtype if isinstance(dtype, pd.CategoricalDtype) else dtype
    if dtype.kind == "M":
        # A number is no date, though pandas would take it for nanoseconds.
        with contextlib.suppress(TypeError, ValueError):
            moment = pd.Timestamp(code_text(code))
            return [moment if moment.tz else moment.tz_localize(getattr(dtype, "tz", None))]
        return []
    try:
        number = Decimal(str(int(code) if isinstance(code, bool) else code))
    except InvalidOperation:
        number = Decimal("NaN")
    if dtype.kind == "f":
        return [] if number.is_nan() else _stored_forms(float(number), variable)
    if dtype.kind in "iub":
        return [int(number)] if number.is_finite() and number == number.to_integral_value() else []
    return [code, code_text(code), *([] if number.is_nan() else [number])]


def _is_among(column: pd.Series, values: list[Any]) -> Any:
    """Python's own equality, since `isin` would round long integers, or cast the values to the column's type."""
    positions, distinct = pd.factorize(column)
    wanted = set(values)
    if distinct.dtype.kind == "f":
        found = np.isin(np.asarray(distinct, dtype=float), values)
    else:
        found = np.array([value in wanted or _is_named_day(value, wanted) for value in distinct.tolist()], dtype=bool)
    return np.append(found, False)[positions]


def _is_named_day(value: Any, wanted: set[Any]) -> bool:
    return hasattr(value, "isoformat") and value.isoformat() in wanted


def _masked(column: pd.Series, gaps: Any) -> pd.Series:
    if column.dtype.kind in "iu" and max(int(column.max()), -int(column.min())) > 2**53:
        column = column.astype("Int64" if column.dtype.kind == "i" else "UInt64")
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_categories(column[gaps].dropna().unique().tolist())
    return column.mask(gaps)


def _labelled(column: pd.Series, words: Mapping[Any, str]) -> pd.Series:
    """Levels in the order of their codes. A value keeps its code if it has no label, or shares one."""
    positions, values = pd.factorize(column, sort=True)
    levels = [words.get(value, code_text(value)) for value in values]
    uses = Counter(levels)
    levels = [
        f"{level} ({code_text(value)})" if uses[level] > 1 else level
        for level, value in zip(levels, values, strict=True)
    ]
    return pd.Series(pd.Categorical.from_codes(positions, levels))


def _reasons(
    variable: Variable, codes: pd.Series, words: Mapping[Any, str], own: Mapping[Any, str | None]
) -> pd.Series:
    """The user's reason for a code, or else the file's label, or else the code as the user wrote it."""
    forms = {code: [code, code_text(code), *_forms(code, variable)] for code in own}
    written = {form: code_text(code) for code in own for form in forms[code]}
    given = {form: reason for code, reason in own.items() if reason for form in forms[code]}
    known = {**written, **words, **given}
    positions, distinct = pd.factorize(codes)
    said = np.array([known.get(code, code_text(code)) for code in distinct], dtype=object)
    return pd.Series(said[positions], codes.index).astype("category").reindex(variable.values.index)


def code_text(code: Any) -> str:
    return str(int(code)) if isinstance(code, float) and code.is_integer() else str(code)
