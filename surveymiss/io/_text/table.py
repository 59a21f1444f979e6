"""From a grid of cells to a table.

One pass checks every row and counts what every cell is. Numbers that can be read in one way only are converted on
that pass, so a clean file needs no other. A column that proves to be something else is read again.
"""

import functools
import itertools
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from surveymiss._core.errors import DataError, counted, listed, warn
from surveymiss._core.labels import Numbers, Variable, as_codes
from surveymiss._core.limits import CELLS_IN_MEMORY, TEXT_BYTES, check_limit
from surveymiss.io._options import ReadingOptions
from surveymiss.io._source import SourceFile
from surveymiss.io._text.cells import Cells, Grid, in_threads
from surveymiss.io._text.columns import plan_for, shown_notations
from surveymiss.io._text.delimited import delimited_grid
from surveymiss.io._text.evidence import Evidence, Fact, Rules, examine
from surveymiss.io._text.fixed import fixed_grid
from surveymiss.io._text.header import header_of
from surveymiss.io._text.numbers import Notation, notations_for, with_narrow_digits
from surveymiss.io._text.rows import SHOWN, Body, Doubt, Tally, body_of, warn_of_rows
from surveymiss.io._text.strings import blanked, mask
from surveymiss.io._text.wide import examine_each
from surveymiss.io._text.workbook import workbook_grid

Result = TypeVar("Result")

_CELLS_AT_ONCE = 1 << 16
_TOO_LARGE = "Read fewer with columns=, or give lazy=True."


class TextTable:
    """A file whose every row has been checked. Unless it is to be lazy, its values have been kept for `variables`."""

    def __init__(self, source: SourceFile, kind: str, options: ReadingOptions) -> None:
        self._source, self._options = source, options
        self._notations = notations_for(options.decimal, options.thousands)
        self._grid = grid = _grid_of(source, kind, options, self._notations)
        blocks = self._grid.numbered()
        first = next(blocks, None) or Cells([pa.nulls(0, pa.string())], np.zeros(0, dtype=np.intp))
        self._header = header = header_of(first, grid, options)
        remedy = "Rename them, give the right row as header= (with label_rows=1 if the names take two rows)"
        positions = {name: index for index, name in header.names.items()}
        self._positions = {
            name: positions[name] for name in options.selection.among([*header.names.values()], self._source, remedy)
        }
        self._mentioned = set(options.selection.mentioned)
        self._usual_rules = Rules(self._notations, keeps_zeros=not grid.is_fixed_width)
        self._rules = {name: self._rules_for(name) for name in self._positions}
        if not self._options.lazy:
            size = self._source.path.stat().st_size * len(self._positions) // len(header.names)
            check_limit("The bytes of text to read", size, TEXT_BYTES, _TOO_LARGE)
        self._pieces: dict[str, list[Any]] = {name: [] for name in self._positions}
        self._doubts: defaultdict[Doubt, Tally] = defaultdict(Tally)
        self._evidence = self._examine(itertools.chain([first], blocks))
        warn_of_rows(self._doubts, self._source.name)
        self._plans = {
            name: plan_for(seen, self._rules[name], self._settle, options.dayfirst)
            for name, seen in self._evidence.items()
        }
        self._complain()
        if options.lazy:
            self._warn_of_empty_rows({})
        self.schema = pa.schema([(name, plan.type) for name, plan in self._plans.items()])

    def variables(self) -> dict[str, Variable | Numbers]:
        """Numbers that no option names come as bare arrays, since thousands of Series take longer than the reading."""
        spoilt = [
            name
            for name, plan in self._plans.items()
            if not plan.is_number and any(piece.type != pa.string() for piece in self._pieces[name])
        ]
        if spoilt:
            again = self._bodies(lambda body: [body.column(self._positions[name]) for name in spoilt])
            self._pieces |= dict(zip(spoilt, map(list, zip(*again, strict=True)), strict=True))
        variables: dict[str, Variable | Numbers] = {}
        for name, plan in self._plans.items():
            pieces = self._pieces.pop(name)
            # Arrow would keep the memory of the pieces, which NumPy then could not use for the columns.
            if sum(map(len, pieces)) > _CELLS_AT_ONCE:
                pa.default_memory_pool().release_unused()
            if name in self._mentioned:
                variables[name] = self._variable(name, pieces)
            else:
                column = _joined([plan.values(piece) for piece in pieces], plan.type)
                variables[name] = Variable(column) if isinstance(column, pd.Series) else column
            if title := self._header.labels.get(self._positions[name]):
                found = variables[name]
                variables[name] = replace(
                    found if isinstance(found, Variable) else Variable(pd.Series(found)), title=title
                )
        self._warn_of_empty_rows(variables)
        return variables

    def _variable(self, name: str, pieces: list[Any]) -> Variable:
        plan = self._plans[name]
        variable = Variable(pd.Series(_joined([plan.values(piece) for piece in pieces], plan.type), copy=False))
        if not plan.rules.missing_words:
            return variable
        cells = pa.concat_arrays(pieces)
        is_coded = mask(pc.is_in(cells, pa.array(plan.rules.missing_words)))
        return variable.without(is_coded, blanked(cells, ~is_coded).to_pandas())

    def batches(self, names: Sequence[str], coded: Container[str]) -> Iterator[dict[str, Any]]:
        """Arrow's arrays; or for the `coded` columns, Variables."""

        def batch(body: Body) -> dict[str, Any]:
            cells = {name: body.column(self._positions[name]) for name in names}
            return {
                name: self._variable(name, [cells[name]]) if name in coded else self._plans[name].values(cells[name])
                for name in names
            }

        return self._bodies(batch)

    def _warn_of_empty_rows(self, variables: Mapping[str, Variable | Numbers]) -> None:
        empty = self._doubts["empty"]
        if self._options.empty_rows is None and empty.count and not _has_identifier(variables):
            warn(
                f"Left out {counted(empty.count, 'empty row')} of {self._source.name!r} (at {listed(empty.first)}, "
                "counting from 0). No identifier shows otherwise, so they may be people with nothing observed: choose "
                "empty_rows='keep' or 'drop'."
            )

    def _rules_for(self, name: str) -> Rules:
        options, decimals = self._options, self._grid.decimals.get(name, 0)
        if name not in self._mentioned and not decimals:
            return self._usual_rules
        words = tuple(code for code in as_codes(options.missing_codes.get(name, ())) if isinstance(code, str))
        return replace(
            self._usual_rules,
            missing_words=words,
            is_text=name in options.text,
            is_numeric=name in options.numeric and name not in options.text,
            decimals=decimals,
        )

    def _bodies(self, function: Callable[[Body], Result], blocks: Iterator[Cells] | None = None) -> Iterator[Result]:
        keep_empty = self._options.empty_rows == "keep"
        return in_threads(
            lambda cells: function(body_of(cells, self._grid, self._header, keep_empty)),
            blocks or self._grid.numbered(),
        )

    def _examine(self, blocks: Iterator[Cells]) -> dict[str, Evidence]:
        def examined(body: Body) -> tuple[dict[Doubt, Tally], int, dict[str, tuple[Any, Evidence]]]:
            found: dict[str, tuple[Any, Evidence]] = {}
            step = max(_CELLS_AT_ONCE // max(len(body.cells), 1), 1)
            for rules, alike in by_rules.items():
                for start in range(0, len(alike), step):
                    names = alike[start : start + step]
                    cells = body.end_to_end([self._positions[name] for name in names])
                    found.update(zip(names, examine_each(cells, len(names), rules), strict=True))
            return body.doubts, len(body.rows), found

        by_rules: defaultdict[Rules, list[str]] = defaultdict(list)
        for name, rules in self._rules.items():
            by_rules[rules].append(name)
        evidence: dict[str, Evidence] = {name: Counter() for name in self._positions}
        unused = {name for name, index in self._positions.items() if index in self._header.unnamed}
        rows = 0
        for doubts, count, found in self._bodies(examined, blocks):
            rows += count
            for kind, tally in doubts.items():
                self._doubts[kind] += tally
            unused = {name for name in unused if found[name][0].null_count == count}
            for name, (piece, seen) in found.items():
                evidence[name].update(seen)
                self._pieces[name] += [] if self._options.lazy else [piece]
            if not self._options.lazy:
                check_limit("Cells", rows * len(found), CELLS_IN_MEMORY, _TOO_LARGE)
        return {name: seen for name, seen in evidence.items() if name not in unused}

    def _settle(self, seen: Evidence) -> Notation | None:
        """What one column shows holds for the file."""
        point, delimiter = self._notations[0], self._grid.delimiter
        # A workbook's own numbers come to us with a point, which says nothing of those that were typed as text.
        is_workbook = delimiter is None and not self._grid.is_fixed_width
        shown = self._shown - {point} if is_workbook else self._shown
        if len(shown) == 1:
            return next(iter(shown))
        # Files with commas or spaces between their fields do not write a thousand as 1.000.
        return point if delimiter in (",", " ", None) and not seen[Fact.COMMA] else None

    @functools.cached_property
    def _shown(self) -> set[Notation]:
        """The first rows of the columns that are not read count too, so that columns= does not change a number."""
        others = {name: index for index, name in self._header.names.items() if name not in self._positions}
        rules, evidence = self._rules | {name: self._rules_for(name) for name in others}, dict(self._evidence)
        if others:
            body = body_of(next(self._grid.numbered()), self._grid, self._header, keep_empty=False)
            evidence |= {name: examine(body.column(index), rules[name])[1] for name, index in others.items()}
        return shown_notations(evidence, rules)

    def _complain(self) -> None:
        """The rows and values that a message shows take a pass of their own, which a clean file is spared."""
        complaints = {name: plan.complaint for name, plan in self._plans.items() if plan.complaint}
        if not complaints:
            return

        def meant(body: Body) -> tuple[int, dict[str, tuple[Any, list[str]]]]:
            found = {}
            for name, complaint in complaints.items():
                encoded = body.column(self._positions[name]).dictionary_encode()
                is_meant = complaint.is_meant(with_narrow_digits(encoded.dictionary))
                is_meant = is_meant & ~self._rules[name].is_gap(encoded.dictionary)
                rows = np.flatnonzero(np.append(is_meant, False)[encoded.indices.fill_null(-1).to_numpy()])
                found[name] = rows, encoded.dictionary.filter(is_meant)[:SHOWN].to_pylist()
            return len(body.rows), found

        rows, values, start = dict.fromkeys(complaints, Tally()), dict.fromkeys(complaints, Tally()), 0
        for count, found in self._bodies(meant):
            for name, (positions, examples) in found.items():
                rows[name] += Tally.of(start + positions)
                values[name] += Tally.of([example for example in examples if example not in values[name].first])
            start += count
        for name, complaint in sorted(complaints.items(), key=lambda item: not item[1].is_error):
            word = "position" if rows[name].count == 1 else "positions"
            where = f"{counted(rows[name].count, 'row')} ({word} {listed(rows[name].first)})"
            shown = listed([value if len(value) < 60 else f"{value[:57]}..." for value in values[name].first])
            message = f"Column {name!r} {complaint.text.format(rows=where, values=shown)}"
            if complaint.is_error:
                raise DataError(message)
            warn(message)


def _grid_of(source: SourceFile, kind: str, options: ReadingOptions, notations: tuple[Notation, ...]) -> Grid:
    if kind == "xlsx":
        return workbook_grid(source, options, notations)
    return fixed_grid(source, options) if kind == "fixed" else delimited_grid(source, options)


def _joined(pieces: list[Any], type: Any) -> Numbers | pd.Series:
    has_gaps = any(piece.null_count for piece in pieces)
    if type == pa.float64() or (type == pa.int64() and not has_gaps):
        arrays = [piece.to_numpy(zero_copy_only=False) for piece in pieces]
        return np.concatenate(arrays, dtype=float if type == pa.float64() else np.int64)
    nullable = {pa.int64(): pd.Int64Dtype(), pa.bool_(): pd.BooleanDtype()} if has_gaps else {}
    column = pa.chunked_array([piece if piece.type == type else piece.cast(type) for piece in pieces], type)
    column = column.to_pandas(types_mapper=nullable.get if type in nullable else None)
    if column.dtype != object:
        return column if type == pa.string() else column.copy()
    return pd.Series(np.where(column.isna(), np.nan, column), dtype=object) if has_gaps else column


def _has_identifier(variables: Mapping[str, Variable | Numbers]) -> bool:
    """Whether a first column counts the rows, or one with "id" in its name tells them all apart."""
    for position, (name, variable) in enumerate(variables.items()):
        column = variable.values if isinstance(variable, Variable) else pd.Series(variable, copy=False)
        words = re.split(r"[\W_]+", re.sub("(?<=[a-z])I[Dd]$", "_id", name).lower())
        is_named = any(word in ("id", "seqn", "caseid") for word in words)
        is_counting = position == 0 and column.dtype.kind == "i" and len(column) > 10 and (column.diff()[1:] == 1).all()
        if (is_named or is_counting) and column.notna().all() and column.is_unique:
            return True
    return False
