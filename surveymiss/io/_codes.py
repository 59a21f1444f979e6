"""Missing codes, their reasons, and value labels."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from surveymiss._core.errors import DataError, listed
from surveymiss._core.frames import Table
from surveymiss._core.options import as_names
from surveymiss._core.types import Names
from surveymiss.io._contents import Contents


def as_codes(declared: Any) -> dict[Any, str | None]:
    """One column's codes, each with its reason if it was given one."""
    if isinstance(declared, Mapping):
        return dict(declared)
    return dict.fromkeys([declared] if isinstance(declared, str) or not hasattr(declared, "__iter__") else declared)


def with_codes_applied(
    contents: Contents, declared: Mapping[str, Any], labels: bool | Names, reasons: bool
) -> pd.DataFrame:
    frame, asked = contents.frame, () if isinstance(labels, bool) else as_names(labels, "labels")
    Table(frame.head(0), "the file").require(*declared, *asked)
    columns: dict[str, pd.Series] = {}
    for name, column in frame.items():
        own, names = as_codes(declared.get(name, ())), contents.labels.get(name, {})
        codes = (
            contents.codes.get(name, pd.Series(None, frame.index, dtype=object)).astype(object)
            if own or name in contents.codes
            else None
        )
        if codes is not None and own:
            is_coded = column.isin(_alike(own, column)).fillna(False)
            codes, column = codes.mask(is_coded, column.astype(object)), _masked(column, is_coded)
        if name in asked or (labels is True and names and column.dropna().isin(list(names)).all()):
            if not names:
                raise DataError(
                    f"The file has no value labels for {name!r}. It has them for "
                    f"{listed(contents.labels, 12) or 'none'}."
                )
            column = _labelled(column, names)
        columns[name] = column
        if reasons and codes is not None and codes.notna().any():
            if f"{name}_reason" in frame.columns:
                raise DataError(f"The file already has a column '{name}_reason', which reasons=True would add.")
            words = {_text(code): reason for code, reason in (names | {c: r for c, r in own.items() if r}).items()}
            columns[f"{name}_reason"] = codes.map(_text, na_action="ignore").replace(words).astype("category")
    return pd.DataFrame(columns, index=pd.RangeIndex(len(frame)))


def _alike(codes: Mapping[Any, Any], column: pd.Series) -> list[Any]:
    """99 and "99" are the same code, whichever type the column has."""
    if pd.api.types.is_numeric_dtype(column):
        return list(pd.to_numeric(pd.Series(list(codes), dtype=object), errors="coerce").dropna())
    return [*codes, *map(_text, codes)]


def _masked(column: pd.Series, gaps: pd.Series) -> pd.Series:
    if column.dtype.kind == "i" and gaps.any() and column.abs().max() > 2**53:
        column = column.astype("Int64")
    column = column.mask(gaps)
    return (
        column.cat.remove_unused_categories()
        if isinstance(column.dtype, pd.CategoricalDtype) and gaps.any()
        else column
    )


def _labelled(column: pd.Series, names: Mapping[Any, str]) -> pd.Series:
    """Levels in the order of their codes. A value keeps its code if it has no label, or shares one."""
    values = sorted(column.dropna().unique())
    words = [names.get(value, _text(value)) for value in values]
    words = [
        f"{word} ({_text(value)})" if words.count(word) > 1 else word for word, value in zip(words, values, strict=True)
    ]
    return pd.Series(pd.Categorical(column, values).rename_categories(words))


def _text(code: Any) -> str:
    return str(int(code)) if isinstance(code, float) and code.is_integer() else str(code)
