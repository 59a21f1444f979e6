"""The rows of several designs in one table, with each column's types and levels reconciled."""

import graphlib
import itertools
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from surveymiss._core.columns import kind_of, to_numbers
from surveymiss._core.errors import DataError, warn
from surveymiss._core.frames import Table
from surveymiss._core.labels import VariableLabels

# A column with more values than this in a design is no set of categories.
_MOST_LEVELS = 30
# A level that a design would have in this many rows, at the others' rate, is not absent by chance.
_EXPECTED_ROWS = 10


def stacked(tables: Mapping[Any, Table], added: Mapping[str, Any]) -> Table:
    """In the first one's library. A column that a design lacks is missing in its rows."""
    names = list(dict.fromkeys(name for table in tables.values() for name in table.names))
    if taken := [name for name in added if name in names]:
        raise DataError(f"The data already have a column {taken[0]!r}, which combine adds. Choose another key=.")
    frame = pd.DataFrame({name: _column(tables, name) for name in names} | dict(added))
    if labels := {name: words for table in reversed(list(tables.values())) for name, words in table.labels.items()}:
        frame.attrs["labels"] = VariableLabels(labels)
    first = next(iter(tables.values()))
    if first.library in ("pandas", "mapping"):
        return Table(frame)
    # One at a time, since that is how a category keeps its order.
    ordered = {name: frame[name] for name in frame if kind_of(frame[name]) == "category" and frame[name].cat.ordered}
    table = Table(first.from_pandas(frame))
    for name, column in ordered.items():
        table = table.with_new_column(name, column)
    return table


def _column(tables: Mapping[Any, Table], name: str) -> pd.Series:
    found = {label: table.column(name) for label, table in tables.items() if name in table.names}
    parts = {label: column for label, column in found.items() if column.notna().any()} or found
    kinds = {label: _kind_of_values(column) for label, column in parts.items()}
    if set(kinds.values()) == {"boolean", "number"}:
        parts = {label: pd.Series(to_numbers(column, name)) for label, column in parts.items()}
    elif len(set(kinds.values())) > 1:
        holdings = ", ".join(f"{kind} in {label!r}" for label, kind in kinds.items())
        raise DataError(f"Column {name!r} differs in type: {holdings}. Recode it with assign, or leave it out.")
    if any(kind_of(column) == "category" for column in parts.values()):
        shared = _shared_categories(name, list(parts.values()))
        parts = {label: column.astype(object).astype(shared) for label, column in parts.items()}
    starts = dict(zip(tables, itertools.accumulate(map(len, tables.values()), initial=0), strict=False))
    column = pd.concat([own.set_axis(starts[label] + np.arange(len(own))) for label, own in parts.items()])
    column = column.astype("boolean") if column.dtype == bool and len(parts) < len(tables) else column
    return column.reindex(range(sum(map(len, tables.values()))))


def _kind_of_values(column: pd.Series) -> str:
    return kind_of(pd.Series(column.cat.categories) if kind_of(column) == "category" else column)


def _shared_categories(name: str, columns: list[pd.Series]) -> pd.CategoricalDtype:
    """Every level. They stay ordered only if the stated orders leave no doubt of the whole order."""
    types = [column.dtype for column in columns if kind_of(column) == "category"]
    others = [sorted(column.dropna().unique()) for column in columns if kind_of(column) != "category"]
    levels = list(dict.fromkeys(itertools.chain(*(each.categories for each in types), *others)))
    steps = {pair for each in types if each.ordered for pair in itertools.pairwise(each.categories)}
    lower = {level: [low for low, high in steps if high == level] for level in levels} if steps else {}
    try:
        order = list(graphlib.TopologicalSorter(lower).static_order())
    except graphlib.CycleError as error:
        raise DataError(f"The designs put the levels of {name!r} in different orders. Make them agree.") from error
    is_ordered = bool(steps) and steps.issuperset(itertools.pairwise(order))
    return pd.CategoricalDtype(order if is_ordered else levels, ordered=is_ordered)


def warn_of_other_levels(tables: Mapping[Any, Table], left_out: Collection[str]) -> None:
    """A question whose answers changed between years would pass for a change in the population."""
    findings = []
    for name in dict.fromkeys(name for table in tables.values() for name in table.names if name not in left_out):
        columns = {label: table.column(name) for label, table in tables.items() if name in table.names}
        if any(column.head(1000).nunique() > _MOST_LEVELS for column in columns.values()):
            continue
        counts = pd.DataFrame({i: own.astype(object).value_counts() for i, own in enumerate(columns.values())})
        counts = counts.fillna(0)
        # A column that is constant in each design names the design, as a year does.
        if not 1 < (counts > 0).sum().max() <= _MOST_LEVELS:
            continue
        for index, label in enumerate(columns):
            own, others = counts[index], counts.sum(axis=1) - counts[index]
            lacking = counts.index[(own == 0) & (others * own.sum() > _EXPECTED_ROWS * others.sum())]
            if len(lacking):
                findings.append(f"{label!r} has no {name}={lacking[0]}")
                break
    if findings:
        warn(
            f"The designs' categories differ: {'; '.join(findings[:8])}{'; ...' * (len(findings) > 8)}. If a question "
            "or its codes changed, recode with assign before you compare them."
        )
