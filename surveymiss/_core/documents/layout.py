"""The page of any result, from the names of its columns."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from surveymiss._core.documents import digits
from surveymiss._core.documents.page import Cell, Page, Style
from surveymiss._core.types import FloatArray

Column = tuple[Cell, list[Cell]]

_HEADINGS = {
    "estimate": "Estimate",
    "coefficient": "Coefficient",
    "se": "SE",
    "fmi": "FMI",
    "lower": "Lower limit",
    "upper": "Upper limit",
    "statistic": "Statistic",
    "numerator_df": "Numerator df",
    "p_value": "P value",
    "deff": "Design effect",
    "reliability": "Reliability",
}
_ESTIMATES = ("coefficient", "estimate")
_ON_THE_SCALE = (*_ESTIMATES, "se", "lower", "upper")


def plain_page(
    title: str, columns: Mapping[str, NDArray[Any]], remarks: Sequence[str], level: float | None, style: Style
) -> Page:
    notes = columns.get("note")
    # A pooled result has both its SE and the square of it.
    unshown = ("note", "variance") if "se" in columns else ("note",)
    columns = {name: values for name, values in columns.items() if name not in unshown} or {"": np.array([])}
    stubs, by_row = _count_stubs(columns), None
    for name in _ESTIMATES:
        if name in columns and columns[name].dtype.kind == "f":
            by_row = digits.decimals_by_error(columns[name], columns.get("se", columns[name] * np.nan))
            by_row = by_row if style.digits is None else [style.digits] * len(by_row)
    has_limits = by_row is not None and {"lower", "upper"} <= columns.keys()
    found: list[Column] = []
    for position, (name, values) in enumerate(columns.items()):
        heading = Cell(style.labels.get(name, name if position < stubs else _HEADINGS.get(name, name)))
        if position < stubs or values.dtype.kind not in "fiu":
            words = style.labels if name in ("column", "term") else {}
            found.append((heading, [digits.label(words.get(value, value) if words else value) for value in values]))
        elif by_row is not None and has_limits and name in ("lower", "upper"):
            found += limit_columns(values, columns["upper"], by_row, level, style) if name == "lower" else []
        else:
            found.append((heading, _figures(name, values, by_row, style)))
    caption, *subtitles = title.splitlines() or [""]
    texts = [""] * len(found[0][1]) if notes is None else list(notes)
    return page_of(caption, found, stubs, texts, [*subtitles, *remarks], style)


def _count_stubs(columns: Mapping[str, NDArray[Any]]) -> int:
    """The keys come before the estimate or the statistic. Any other report's are its leading columns of text."""
    names = list(columns)
    for first in ("estimate", "statistic"):
        if first in columns and columns[first].dtype.kind == "f":
            return names.index(first)
    return next((index for index, name in enumerate(names) if columns[name].dtype.kind in "fiu"), len(names))


def _figures(name: str, values: NDArray[Any], by_row: list[int] | None, style: Style) -> list[Cell]:
    values = values.astype(float)
    if name == "p_value":
        return [digits.p_value(value) for value in values]
    if by_row is None or name not in _ON_THE_SCALE:
        is_whole = (values == values.round())[np.isfinite(values)].all()
        places = digits.decimals_of_column(values) if style.digits is None or is_whole else style.digits
        by_row = [2 if name in ("statistic", "t") else places] * len(values)
    return [digits.figure(value, places) for value, places in zip(values, by_row, strict=True)]


def limit_columns(
    lower: FloatArray, upper: FloatArray, decimals: Sequence[int], level: float | None, style: Style
) -> list[Column]:
    """One column of intervals, or in a spreadsheet two of numbers."""
    if np.isnan(lower).all() and np.isnan(upper).all():
        return []
    name = "CI" if level is None else f"{100 * level:.10g}% CI"
    if not style.is_spreadsheet:
        return [(Cell(name), [Cell(digits.interval(*row)) for row in zip(lower, upper, decimals, strict=True)])]
    return [
        (Cell(f"{name}, {side}"), [digits.figure(*row) for row in zip(values, decimals, strict=True)])
        for side, values in (("lower", lower), ("upper", upper))
    ]


def page_of(
    title: str, columns: Sequence[Column], stubs: int, notes: Sequence[str], remarks: Sequence[str], style: Style
) -> Page:
    """Each row's note marks its first figure. In a spreadsheet, where that must stay a number, it has a column."""
    header = [heading for heading, _ in columns]
    rows = [list(row) for row in zip(*(cells for _, cells in columns), strict=True)]
    marked = min(stubs, len(header) - 1)
    if style.is_spreadsheet and any(notes):
        header, rows, marked = [*header, Cell("Note")], [[*row, Cell()] for row in rows], len(header)
    for row, note in zip(rows, notes, strict=True):
        row[marked] = row[marked].noted(note)
    return Page(title, header, rows, stubs, remarks)
