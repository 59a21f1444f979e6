"""Columns that are computed from others, and questions that only some rows are asked."""

import graphlib
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from surveymiss._core.columns import kind_of
from surveymiss._core.errors import DataError, listed, rows_where, suggestion, warn
from surveymiss._core.frames import Table, is_instance
from surveymiss._core.types import BoolArray, FloatArray, Frame, IntArray
from surveymiss.missing._chained.variables import Variable

Functions = Mapping[str, Callable[[Frame], Any]]

# The rows on which a function is tried, to learn what it reads.
_PROBED_ROWS = 500
# A derived column's observed values may be rounded, but not further from its function than this, in SDs.
_MOST_DISAGREEMENT = 0.1


@dataclass(frozen=True)
class Rule:
    """A user's function for the column `name`. `table` has just the columns that it reads."""

    name: str
    is_condition: bool
    function: Callable[[Frame], Any]
    table: Table

    def column(self, rows: IntArray, current: Mapping[str, pd.Series]) -> pd.Series:
        """Its values in these rows of the frame, where the `current` columns replace the frame's."""
        if not self.table.names:
            raise DataError(f"The function for {self.name!r} reads no column.")
        return _evaluated(self.function, self.table.take(rows).with_columns(current), self.name)

    def holds(self, rows: IntArray, current: Mapping[str, pd.Series]) -> BoolArray:
        """A condition that cannot be decided, as after an earlier question that was not asked, does not hold."""
        found = self.column(rows, current)
        if kind_of(found) != "boolean" and found.notna().any():
            raise DataError(f"where= needs True or False for each row, which the function for {self.name!r} lacks.")
        return np.asarray(found.astype("boolean").fillna(False), dtype=bool)

    def values(self, rows: IntArray, current: Mapping[str, pd.Series], variable: Variable) -> FloatArray:
        found = variable.encoded(self.column(rows, current))
        if variable.levels and (found < 0).any():
            raise DataError(
                f"Imputed values gave the derived column {self.name!r} a level that no observed row has. "
                "Merge that level with another, or make the column after imputing."
            )
        if np.isinf(found).any():
            raise DataError(
                f"The derived column {self.name!r} is infinite for some values of {listed(self.table.names)}. "
                "Change its function, or give those columns bounds=."
            )
        return found


def check_functions(argument: str, functions: Functions | None) -> Functions:
    is_mapping = isinstance(functions, Mapping) and all(isinstance(name, str) for name in functions)
    if functions is not None and not (is_mapping and all(map(callable, functions.values()))):
        raise DataError(f'{argument}= takes {{column: function of the frame}}, such as lambda d: d["age"] >= 18.')
    return functions or {}


def read_rules(table: Table, variables: Sequence[Variable], where: Functions, derived: Functions) -> list[Rule]:
    """The rules, each after those of the columns that it reads."""
    filled = _filled(table, variables)
    probe = _with_derived(filled.take(np.arange(0, len(table), max(len(table) // _PROBED_ROWS, 1))), derived)
    reads = {
        (name, is_condition): _columns_read(function, probe, name)
        for is_condition, functions in ((False, derived), (True, where))
        for name, function in functions.items()
    }
    needs = {name: {*reads.get((name, False), ()), *reads.get((name, True), ())} for name, _ in reads}
    try:
        order = list(graphlib.TopologicalSorter({name: sorted(own) for name, own in needs.items()}).static_order())
    except graphlib.CycleError as error:
        raise _circle(error.args[1][1:]) from None
    rules = []
    for name in order:
        for is_condition, functions in ((False, derived), (True, where)):
            if name in functions:
                unread = [other for other in filled.names if other not in reads[name, is_condition]]
                rules.append(Rule(name, is_condition, functions[name], filled.without(unread)))
        if name in derived:
            computed = _evaluated(derived[name], filled, name)
            filled = filled.with_new_column(name, _observed_or(computed, table, name))
    return rules


def derived_variable(rule: Rule, table: Table, gaps: BoolArray) -> tuple[Variable, Table]:
    """`gaps` marks the rows that lack an input. A column that the table lacks is added, with those gaps."""
    name, computed = rule.name, rule.column(np.arange(len(table)), {})
    if computed.isna().all() or kind_of(computed) in ("date", "duration"):
        raise DataError(f"The function for the derived column {name!r} must give numbers, booleans or categories.")
    whole, rows = _observed_or(computed, table, name), len(table)
    # The levels that the type allows, though no row has them yet, may come with imputed values.
    allowed = pd.Series([False, True]) if kind_of(whole) == "boolean" else whole[:0]
    if isinstance(whole.dtype, pd.CategoricalDtype):
        allowed = pd.Series(whole.cat.categories, dtype=whole.dtype)
    variable = Variable.of(name, pd.concat([whole, allowed], ignore_index=True), categorical=False)
    values = variable.original[:rows]
    if name not in table.names:
        original = np.where(gaps, np.nan, values)
        return replace(variable, original=original), table.with_columns({name: variable.decoded(original)})
    observed = ~table.is_missing(name)
    if (observed & gaps).any():
        warn(
            f"The derived column {name!r} is observed in {rows_where(observed & gaps)} where one of "
            f"{listed(rule.table.names)} is missing. Those values are kept, and the imputed ones will not agree with "
            "them. Fill in what they determine first."
        )
    errors = np.abs(variable.standardised(variable.encoded(computed)) - variable.standardised(values))[observed & ~gaps]
    if errors.size and np.nan_to_num(errors).mean() > _MOST_DISAGREEMENT:
        warn(f"The observed values of {name!r} are far from what its function in derived= gives. Check the units.")
    return replace(variable, original=np.where(observed, values, np.nan)), table


def _observed_or(computed: pd.Series, table: Table, name: str) -> pd.Series:
    if name not in table.names or table.is_missing(name).all():
        return computed
    own = table.column(name)
    if kind_of(own) == "number":
        return pd.Series(np.where(own.isna(), Table({name: computed}).floats([name])[0], table.numbers(name)))
    merged = own.astype(object).where(own.notna(), computed.astype(object))
    is_declared = isinstance(own.dtype, pd.CategoricalDtype) and merged.dropna().isin(own.cat.categories).all()
    return merged.astype(own.dtype) if is_declared else merged


def _filled(table: Table, variables: Sequence[Variable]) -> Table:
    incomplete = (variable for variable in variables if np.isnan(variable.original).any())
    return table.with_columns({own.name: own.decoded(own.filled(own.original)) for own in incomplete})


def _evaluated(function: Callable[[Frame], Any], table: Table, name: str) -> pd.Series:
    frame = table.native()
    if table.library == "pandas":
        frame = frame.reset_index(drop=True)
    try:
        with np.errstate(all="ignore"):
            value = function(frame)
            if is_instance(value, "polars", "Expr"):
                value = frame.select(value).to_series()
    except KeyError as error:
        key = error.args[0] if error.args else None
        message = f"The function for {name!r} reads {key!r}, which is no column. {suggestion(key, table.names)}"
        raise DataError(message) from error
    except Exception as error:
        raise DataError(f"The function for {name!r} failed: {type(error).__name__}: {error}") from error
    if is_instance(value, "polars", "Series"):
        column = Table(value.alias(name).to_frame()).column(name)
    elif is_instance(value, "pyarrow", "ChunkedArray") or is_instance(value, "pyarrow", "Array"):
        column = value.to_pandas()
    else:
        column = Table({name: value}, f"the result for {name!r}").column(name)
    if len(column) != len(table):
        raise DataError(f"The function for {name!r} gave {len(column):,} values for {len(table):,} rows.")
    return column


def _with_derived(probe: Table, derived: Functions) -> Table:
    """Add the columns that do not exist yet, in whatever order lets each be computed."""
    pending = [name for name in derived if name not in probe.names]
    while pending:
        errors = {}
        for name in pending:
            try:
                probe = probe.with_columns({name: _evaluated(derived[name], probe, name)})
            except DataError as error:
                errors[name] = error
        if len(errors) == len(pending):
            # If they work once each has a stand-in, they were waiting for each other.
            stand_ins = probe.with_columns({name: np.ones(len(probe)) for name in pending})
            for name in pending:
                _evaluated(derived[name], stand_ins, name)
            raise _circle(pending)
        pending = list(errors)
    return probe


def _columns_read(function: Callable[[Frame], Any], probe: Table, name: str) -> list[str]:
    """Those without which the function fails, or gives something else."""
    whole = _evaluated(function, probe, name)

    def gives(expected: pd.Series, table: Table) -> bool:
        try:
            found = _evaluated(function, table, name)
        except DataError:
            return False
        if found.dtype.kind == "f" and expected.dtype.kind == "f":
            return bool(np.allclose(found.astype(float), expected.astype(float), rtol=1e-9, atol=0, equal_nan=True))
        return bool(found.astype(object).equals(expected.astype(object).reset_index(drop=True)))

    reads = [other for other in probe.names if not gives(whole, probe.without([other]))]
    narrow = probe.without([other for other in probe.names if other not in reads])
    for rows in np.array_split(np.arange(len(probe)), min(len(probe), 3)):
        if not (reads and gives(whole.take(rows), narrow.take(rows))):
            raise DataError(
                f"The function for {name!r} must read its columns by name, and each row's result must depend on that "
                "row alone. Type the value of any mean or quantile that it uses."
            )
    return reads


def _circle(names: Collection[str]) -> DataError:
    if len(names) == 1:
        return DataError(f"The function for {listed(names)} in where= or derived= reads that very column.")
    return DataError(
        f"The columns {listed(sorted(names), 12)} depend on each other in a circle, through derived= or where=. "
        "Impute one of them, and compute the others from it."
    )
