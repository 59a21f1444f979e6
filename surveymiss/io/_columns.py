"""From columns of text to columns of numbers, booleans, dates and text."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from surveymiss._core.errors import DataError, listed, rows_where, warn
from surveymiss._core.types import IntArray
from surveymiss.io._codes import as_codes
from surveymiss.io._contents import Contents
from surveymiss.io._numbers import COMMA, POINT, Notation, choose_notations, is_code, to_numbers

# These mean missing among numbers. Among text they may be Namibia, or an answer.
MARKERS = frozenset(["", "na", "n/a", "n.a.", "#n/a", "<na>", ".", "nan", "null", "#null!", "none", "-", "–", "—"])
_ISO_DATE = r"[0-9]{4}-[0-9]{2}-[0-9]{2}(?:[T ][0-9]{2}:[0-9]{2}(?::[0-9]{2}(?:\.[0-9]+)?)?)?"
_STRINGS = pd.StringDtype("pyarrow")


def typed_columns(
    cells: Mapping[str, np.ndarray],
    marks: tuple[str | None, str | None, str | None],
    text: tuple[str, ...],
    numeric: tuple[str, ...],
    declared: Mapping[str, object],
) -> Contents:
    """`marks` are the decimal mark, the thousands mark and the delimiter. Each distinct value is parsed once."""
    codes, distinct, is_gap, contents = {}, {}, {}, Contents(pd.DataFrame())
    for name, column in cells.items():
        codes[name], found = pd.factorize(column)
        distinct[name] = pd.Series(found, dtype=_STRINGS)
        is_declared = distinct[name].isin([code for code in as_codes(declared.get(name, ())) if isinstance(code, str)])
        is_gap[name] = np.asarray(distinct[name].str.lower().isin(MARKERS) | is_declared)
        if is_declared.any():
            contents.codes[name] = pd.Series(column).where(np.asarray(is_declared)[codes[name]])
    values = {name: distinct[name][~is_gap[name]] for name in cells}
    # A column of nothing but words such as "None" is text.
    candidates = {
        name: own
        for name, own in values.items()
        if name not in text
        and (name in numeric or not (is_code(own) or (own.empty and distinct[name].isin(["None", "none"]).any())))
    }
    notations = choose_notations(candidates, *marks)
    columns = {}
    for name, own in values.items():
        position = np.where(is_gap[name], -1, np.cumsum(~is_gap[name]) - 1)[codes[name]]
        if name in notations:
            columns[name] = _spread(to_numbers(own, notations[name], bool(is_gap[name].any())), position)
        elif (
            name not in text
            and (other := _booleans_or_dates(own, bool(is_gap[name].any()))) is not None
            and name not in numeric
        ):
            columns[name] = _spread(other, position)
        else:
            if name in candidates:
                _check_not_numbers(name, own, position, name in numeric, marks)
            # Among numeric codes such as 04, a marker is missing too.
            gaps = (
                is_gap[name]
                if name not in text and len(own) and own.str.isdigit().all()
                else np.asarray(distinct[name] == "")
            )
            columns[name] = pd.Series(cells[name]).mask(gaps[codes[name]])
    contents.frame = pd.DataFrame(columns)
    return contents


def _spread(values: pd.Series, position: IntArray) -> pd.Series:
    return values.reset_index(drop=True).reindex(position).reset_index(drop=True)


def _booleans_or_dates(values: pd.Series, has_gaps: bool) -> pd.Series | None:
    if values.empty:
        return None
    if values.str.lower().isin(["true", "false"]).all():
        return (values.str.lower() == "true").astype("boolean" if has_gaps else bool)
    if values.str.fullmatch(_ISO_DATE).all():
        dates = pd.to_datetime(values.astype(object), format="ISO8601", errors="coerce")
        return None if dates.isna().any() else dates
    return None


def _check_not_numbers(
    name: str, values: pd.Series, position: IntArray, required: bool, marks: tuple[str | None, ...]
) -> None:
    """A few stray entries must not quietly turn measurements into text."""
    notations = [Notation.of(marks[0], marks[1])] if marks[0] else [POINT, COMMA]
    fits = [np.asarray(notation.matches(values)) for notation in notations]
    odd = np.append(~max(fits, key=np.count_nonzero), False)
    found = (
        f"Column {name!r} has entries that are not numbers in {rows_where(odd[position])}: {listed(values[odd[:-1]])}."
    )
    if len(fits) == 2 and (fits[0] | fits[1]).all():
        raise DataError(f"{found} It mixes decimal points and decimal commas. Correct it, or keep it with text=.")
    if required:
        raise DataError(f"{found} Correct them, or declare them in missing_codes=.")
    if odd[position].sum() < (position >= 0).sum() / 2:
        warn(f"{found} It is kept as text. Declare them in missing_codes=, or name the column in text=.")
