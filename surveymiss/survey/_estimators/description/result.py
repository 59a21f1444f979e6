"""The first table of a paper, as its reader meets it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from surveymiss._core.documents import digits, markup
from surveymiss._core.documents.page import Cell, Page, Style, marks_of
from surveymiss._core.documents.regression import labelled
from surveymiss._core.documents.saving import checked_labels
from surveymiss._core.errors import DataError, suggestion
from surveymiss._core.options import as_names, check_choice
from surveymiss._core.report import Report
from surveymiss._core.types import FloatArray, Names
from surveymiss._inference.notes import lasting, merged, parts_of
from surveymiss._inference.rows import WeightedRows
from surveymiss._inference.tabulation import Columns, CommonOptions
from surveymiss.survey._estimators.description.summaries import Describer, Figure, Kind, Summary, kind_of_column

Brackets = Literal["spread", "se", "interval"]

# NCHS's least sample for a share. Its standard says nothing of means and medians; we hold them to the same size.
_FEWEST_ROWS = 30
_WITHHELD = "Withheld: it does not meet NCHS's standards for proportions."
_TOO_FEW = f"Withheld: it rests on fewer than {_FEWEST_ROWS} rows."
_CAUTIONS = {
    "review": "NCHS would review this: it counts no one or everyone, or has under 8 degrees of freedom.",
    "complement unreliable": "This meets NCHS's standards, but its complement does not.",
}
_TESTS = {
    "mean": "an adjusted Wald test of means",
    "median": "a rank test",
    "share": "Rao and Scott's F test of shares",
}


class Description(Report):
    """The first table of a paper, from a design's ``describe``.

    It prints and saves as a grid. ``to_pandas()`` has a row for each cell, with ``column``, ``level``, ``group``
    (None overall), ``summary`` ("mean", "median", "share" or "unknown"), the unweighted ``n``, ``estimate``, ``se``,
    ``lower``, ``upper``, ``sd``, ``q1``, ``q3``, ``p_value`` and ``note``. Shares there are from 0 to 1.
    """

    def __init__(
        self,
        summaries: Sequence[Summary],
        groups: Sequence[Any],
        sizes: FloatArray,
        *,
        by: str | None,
        has_tests: bool,
        brackets: Brackets,
        level: float,
        labels: Mapping[str, str],
        remarks: Sequence[str],
    ) -> None:
        self._summaries, self._groups, self._sizes, self._by = tuple(summaries), tuple(groups), sizes, by
        self._has_tests, self._brackets, self._level, self._labels = has_tests, brackets, level, dict(labels)
        records = list(self._records())
        columns = {name: [record[name] for record in records] for name in records[0]}
        for name in ("column", "level", "group", "summary", "note"):
            columns[name] = np.array(columns[name], dtype=object)  # type: ignore[assignment]
        super().__init__(self._caption(self._labels), columns, remarks)

    def _records(self) -> Iterator[dict[str, Any]]:
        for summary in self._summaries:
            lines: list[tuple[str, Any, Sequence[Figure]]] = [(summary.kind, *line) for line in summary.figures.items()]
            if summary.unknown[0]:
                lines.append(("unknown", None, [Figure(count) for count in summary.unknown]))
            for kind, level, figures in lines:
                for group, figure in zip((None, *self._groups), figures, strict=True):
                    spread = dict(zip(("sd",) if kind == "mean" else ("q1", "q3"), figure.spread, strict=False))
                    yield (
                        {"column": summary.column, "level": level, "group": group, "summary": kind}
                        | {name: getattr(figure, name) for name in ("n", "estimate", "se", "lower", "upper")}
                        | {name: spread.get(name, np.nan) for name in ("sd", "q1", "q3")}
                        | {"p_value": summary.p_value, "note": str(merged([figure.note, summary.test_note]))}
                    )

    def _caption(self, labels: Mapping[str, str]) -> str:
        return "Characteristics of the population" + (
            "" if self._by is None else f", by {labels.get(self._by, self._by)}"
        )

    def _page(self, style: Style) -> Page:
        style = labelled(style, self._labels)
        names = ["Overall", *(digits.label(group).text for group in self._groups)]
        header = [
            Cell("Characteristic"),
            *(Cell(f"{name} (n = {n:,.0f})") for name, n in zip(names, self._sizes, strict=True)),
        ]
        header += [Cell("P value")] * self._has_tests
        rows = [row for summary in self._summaries for row in self._rows(summary, style)]
        padded = [[*row, *[Cell()] * (len(header) - len(row))] for row in rows]
        return Page(self._caption(style.labels), header, padded, 1, self._remarks)

    def _rows(self, summary: Summary, style: Style) -> list[list[Cell]]:
        decimals = _decimals(summary, self._brackets) if style.digits is None else style.digits
        cells = {level: [self._cell(f, summary.kind, decimals) for f in own] for level, own in summary.figures.items()}
        name = Cell(f"{style.labels.get(summary.column, summary.column)}, {self._legend(summary.kind)}")
        # A yes or a no needs one line, as a number does.
        if list(cells) in ([None], [False, True]):
            rows = [[name, *list(cells.values())[-1]]]
        else:
            rows = [[name, *[Cell()] * len(self._sizes)]]
            rows += [[replace(digits.label(level), is_indented=True), *own] for level, own in cells.items()]
        if self._has_tests:
            rows[0].append(digits.p_value(summary.p_value).noted(*parts_of(summary.test_note)))
        if summary.unknown[0]:
            rows.append([Cell("Unknown", is_indented=True), *(digits.figure(count, 0) for count in summary.unknown)])
        return rows

    def _legend(self, kind: Kind) -> str:
        if self._brackets == "spread":
            return {"mean": "mean (SD)", "median": "median (Q1, Q3)", "share": "n (%)"}[kind]
        error = "SE" if self._brackets == "se" else f"{100 * self._level:.10g}% CI"
        return f"{'%' if kind == 'share' else kind} ({error})"

    def _cell(self, figure: Figure, kind: Kind, decimals: int) -> Cell:
        def written(value: float) -> str:
            if kind != "share":
                return digits.figure(value, decimals).text
            # A few people must not read as none.
            return (
                f"<{10**-decimals:.{decimals}f}"
                if 0 < 100 * value < 10**-decimals / 2
                else digits.figure(100 * value, decimals).text
            )

        notes = parts_of(figure.note)
        if np.isnan(figure.estimate):
            return Cell(digits.NO_FIGURE).noted(*notes)
        if self._brackets == "interval":
            return Cell(f"{written(figure.estimate)} ({written(figure.lower)} to {written(figure.upper)})").noted(
                *notes
            )
        if self._brackets == "se":
            text = f"{written(figure.estimate)} ({written(figure.se)})"
        elif kind == "share":
            text = f"{figure.n:,.0f} ({written(figure.estimate)})"
        else:
            text = f"{written(figure.estimate)} ({', '.join(map(written, figure.spread))})"
        return Cell(text).noted(*lasting(notes))

    def _shown(self) -> tuple[dict[str, list[str]], tuple[str, ...]]:
        page = self._page(Style())
        footnotes, grid = page.footnotes(), {}
        for index, (heading, *cells) in enumerate(zip(page.header, *page.rows, strict=True)):
            texts = ["  " * c.is_indented + c.text + f" [{marks_of(c, footnotes)}]" * bool(c.notes) for c in cells]
            # Each heading has its size on a line beneath it, to keep the table narrow.
            name, bracket, size = heading.text.rpartition(" (n = ")
            name, texts = (name, [f"n = {size[:-1]}", *texts]) if bracket else (heading.text, ["", *texts])
            width = max(map(len, [name, *texts])) if index else 0
            while name.rjust(width) in grid:
                width += 1
            grid[name.rjust(width)] = [text.rjust(width) for text in texts]
        return grid, (*(f"[{mark}] {note}" for note, mark in footnotes.items()), *self._remarks)

    def _repr_html_(self) -> str:
        return markup.STYLE + markup.html_table(self._page(Style()).showable())


def _decimals(summary: Summary, brackets: Brackets) -> int:
    """One place for a percentage. Otherwise three digits of the figure, and two of what is in brackets."""
    if summary.kind == "share":
        return 1
    figures = summary.figures[None]
    overall = figures[0]
    if brackets != "spread":
        return max(
            digits.decimals_for(overall.se, 2), 0 if overall.se > 0 else digits.decimals_for(overall.estimate, 3)
        )
    spread = overall.spread[-1] - (overall.spread[0] if summary.kind == "median" else 0) if overall.spread else 0.0
    places = max(digits.decimals_for(max(abs(overall.estimate), spread), 3), digits.decimals_for(spread, 2))
    if summary.kind == "median":
        values = np.array([value for figure in figures for value in (figure.estimate, *figure.spread)])
        return 0 if not np.nansum(values % 1) else places
    return places


def _by_nchs(figure: Figure, kind: Kind) -> Figure:
    if np.isnan(figure.estimate):
        return figure
    if figure.reliability == "suppress":
        return Figure(np.nan, note=_WITHHELD)
    if kind != "share" and figure.n < _FEWEST_ROWS:
        return Figure(figure.n, note=_TOO_FEW)
    return replace(figure, note=merged([figure.note, _CAUTIONS.get(figure.reliability, "")]))


def _kinds(sample: WeightedRows, columns: tuple[str, ...], asked: Mapping[str, Names | None]) -> dict[str, Kind]:
    kinds: dict[str, Kind] = {}
    meanings: dict[str, Kind] = {"means": "mean", "medians": "median", "categories": "share"}
    for argument, names in asked.items():
        for name in as_names(names, argument):
            if name not in columns:
                raise DataError(f"{argument}= names {name!r}, which is not described. {suggestion(name, columns)}")
            if name in kinds:
                raise DataError(f"{argument}= names {name!r} again. Name each column at most once.")
            kinds[name] = meanings[argument]
    return {name: kinds.get(name) or kind_of_column(sample.table, name) for name in columns}


def describe(
    samples: Sequence[WeightedRows],
    columns: Names,
    asked: Mapping[str, Names | None],
    options: CommonOptions,
    *,
    test: bool,
    brackets: Brackets,
    suppress: bool,
    labels: Mapping[str, str] | None,
) -> Description:
    check_choice("brackets", brackets, Brackets)
    names, by, first = Columns.of(columns, "columns").names, options.by, samples[0]
    if not isinstance(by, str | None) or by in names:
        raise DataError("by= takes one column, which is not among those described. To cross two, assign their pairs.")
    if test and by is None:
        raise DataError("test=True compares groups, so it needs by=.")
    first.table.require(*names, *as_names(by, "by"))
    kinds, describer = _kinds(first, names, asked), Describer(samples, options, test, brackets != "spread")
    summaries = [describer.summary(name, kind) for name, kind in kinds.items()]
    if suppress:
        summaries = [
            replace(s, figures={level: [_by_nchs(f, s.kind) for f in own] for level, own in s.figures.items()})
            for s in summaries
        ]
    remarks = [
        "Counts are unweighted. All else is weighted" + ", among the known" * any(s.unknown[0] for s in summaries) + "."
    ]
    if brackets != "spread" or test:
        remarks[0] += f" Variances: {first.variance.name}."
    if brackets == "interval" and "share" in kinds.values():
        remarks.append("Percentages have Korn and Graubard's intervals.")
    if test:
        remarks.append(f"P values: {'; '.join(_TESTS[kind] for kind in dict.fromkeys(kinds.values()))}.")
    if len(samples) > 1:
        remarks.append(f"Pooled over {len(samples)} imputations; counts are their averages.")
    return Description(
        summaries,
        describer.groups,
        describer.sizes,
        by=by,
        has_tests=test,
        brackets=brackets,
        level=options.level,
        labels=first.table.labels | checked_labels(labels),
        remarks=[*remarks, *describer.remarks],
    )
