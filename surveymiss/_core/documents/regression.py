"""A regression as journals print it: a heading for each category, then its levels, the reference among them."""

import itertools
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from surveymiss._core.documents import digits
from surveymiss._core.documents.layout import Column, limit_columns, page_of
from surveymiss._core.documents.page import Cell, Page, Style
from surveymiss._core.types import FloatArray

Levels = Mapping[str, Sequence[Any]]


class Coefficients(Protocol):
    """What a page reads of an Estimate. Its last key is "term"."""

    @property
    def keys(self) -> dict[str, NDArray[Any]]: ...

    estimate: FloatArray
    se: FloatArray
    lower: FloatArray
    upper: FloatArray
    note: tuple[str, ...]
    level: float
    method: str


@dataclass(frozen=True)
class _Factor:
    """One factor of a coefficient's name: `C(race)[T.Black]` is the column race at the level Black."""

    column: str
    level: str | None = None
    has_reference: bool = False


def _factors(name: str, levels: Levels) -> list[_Factor]:
    # A label can hold colons and lone brackets, as "(19, 39]" does, so the known ones are hidden before splitting.
    known = sorted({str(level) for own in levels.values() for level in own}, key=len, reverse=True)
    hidden: list[tuple[str, bool]] = []

    def hide(found: re.Match[str]) -> str:
        hidden.append((found.group(2), bool(found.group(1))))
        return "\0"

    masked = re.sub(rf"\[(T\.)?({'|'.join(map(re.escape, known))})\](?=:|\Z)", hide, name) if known else name
    factors, settings = [], iter(hidden)
    for piece in [masked] if masked.rstrip("\0") in levels else re.split(r":(?![^()]*\))", masked):
        if not piece.endswith("\0"):
            factors.append(_Factor(re.sub("\0", lambda _: f"[{next(settings)[0]}]", piece)))
            continue
        wrapped = re.fullmatch(r"C\(\s*(?:`([^`]*)`|(\w+))\s*(,.*)?\)", piece[:-1], re.DOTALL)
        factors.append(_Factor((wrapped[1] or wrapped[2]) if wrapped else piece[:-1], *next(settings)))
    return factors


def reference_levels(names: Sequence[str], levels: Levels) -> dict[str, Any]:
    """For each category whose coefficients are differences from one level, that level."""
    factors = [factor for name in dict.fromkeys(names) for factor in _factors(name, levels) if factor.has_reference]
    references = {}
    for column, own in levels.items():
        compared = {factor.level for factor in factors if factor.column == column}
        left = [level for level in own if str(level) not in compared]
        if compared and len(left) == 1:
            references[column] = left[0]
    return references


@dataclass(frozen=True)
class _Line:
    """A line of the page. It shows the result's `row`, or is a heading or a reference level."""

    stub: Cell
    row: int | None = None
    is_reference: bool = False


def _lines(names: Mapping[int, str], levels: Levels, labels: Mapping[str, str]) -> list[_Line]:
    """The lines of one fit, from the name of each of its rows."""
    references = reference_levels(list(names.values()), levels)
    factors = {row: _factors(name, levels) for row, name in names.items()}
    lines = []
    for columns, found in itertools.groupby(factors, lambda row: [factor.column for factor in factors[row]]):
        rows, heading = list(found), " × ".join(labels.get(column, column) for column in columns)
        settings = {row: " × ".join(f.level for f in factors[row] if f.level is not None) for row in rows}
        if all(factor.level is None for factor in factors[rows[0]]):
            lines += [_Line(Cell(heading), row) for row in rows]
            continue
        own = [_Line(Cell(settings[row], is_indented=True), row) for row in rows]
        if len(columns) == 1 and columns[0] in references and factors[rows[0]][0].has_reference:
            reference = references[columns[0]]
            place = list(levels[columns[0]]).index(reference)
            own.insert(place, _Line(Cell(str(reference), is_indented=True), is_reference=True))
        lines += [_Line(Cell(heading)), *own]
    return lines


def regression_page(
    fit: Coefficients,
    p_values: FloatArray,
    levels: Levels,
    remarks: Sequence[str],
    style: Style,
    *,
    ratio: str | None = None,
    left_out: Sequence[str] = ("Intercept",),
) -> Page:
    """With a `ratio`, such as "odds_ratio", the figures are exponentials, and the terms `left_out` are not shown."""
    *groups, terms = fit.keys.values()
    shown = [row for row, term in enumerate(terms) if ratio is None or term not in left_out] or range(len(terms))
    stubs: list[list[Cell]] = []
    lines: list[_Line] = []
    for group, rows in itertools.groupby(shown, lambda row: [digits.label(values[row]) for values in groups]):
        own = _lines({row: str(terms[row]) for row in rows}, levels, style.labels)
        stubs += [group if index == 0 or style.is_spreadsheet else [Cell()] * len(group) for index in range(len(own))]
        lines += own
    headings = [Cell(style.labels.get(name, name)) for name in list(fit.keys)[:-1]]
    columns: list[Column] = [(heading, [stub[index] for stub in stubs]) for index, heading in enumerate(headings)]
    columns.append((Cell("Term"), [line.stub for line in lines]))
    figures = [*_figures(fit, ratio, style), (Cell("P value"), [digits.p_value(value) for value in p_values])]
    reference = Cell("Reference")
    for index, (heading, cells) in enumerate(figures):
        blanks = [reference if line.is_reference and index == 0 else Cell() for line in lines]
        pairs = zip(lines, blanks, strict=True)
        columns.append((heading, [blank if line.row is None else cells[line.row] for line, blank in pairs]))
    notes = ["" if line.row is None else fit.note[line.row] for line in lines]
    return page_of(fit.method, columns, len(headings) + 1, notes, remarks, style)


def _figures(fit: Coefficients, ratio: str | None, style: Style) -> list[Column]:
    if ratio is None:
        values, lower, upper = {"Coefficient": fit.estimate, "SE": fit.se}, fit.lower, fit.upper
        decimals = digits.decimals_by_error(fit.estimate, fit.se)
    else:
        with np.errstate(over="ignore", invalid="ignore"):
            values = {ratio.replace("_", " ").capitalize(): np.exp(fit.estimate)}
            lower, upper = np.exp(fit.lower), np.exp(fit.upper)
            decimals = digits.decimals_of_ratios(lower, upper)
    decimals = decimals if style.digits is None else [style.digits] * len(decimals)
    columns = [
        (Cell(name), [digits.figure(*pair) for pair in zip(own, decimals, strict=True)]) for name, own in values.items()
    ]
    return [*columns, *limit_columns(lower, upper, decimals, fit.level, style)]


def labelled(style: Style, labels: Mapping[str, str]) -> Style:
    """The style with a file's variable labels, beneath the user's own."""
    return replace(style, labels={**labels, **style.labels})
