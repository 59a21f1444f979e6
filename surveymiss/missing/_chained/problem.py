"""The data of an imputation: its variables, the rules between them, and each group's rows."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from surveymiss._core.errors import DataError, listed, refuse_rows, suggestion
from surveymiss._core.frames import Table
from surveymiss._core.groups import Groups, group_rows
from surveymiss._core.limits import MODEL_COLUMNS, check_limit
from surveymiss._core.types import BoolArray, FloatArray, IntArray
from surveymiss._inference.resampling import Sample
from surveymiss.missing._chained.clusters import Clustering
from surveymiss.missing._chained.rules import Functions, Rule, derived_variable, read_rules
from surveymiss.missing._chained.selection import read_variables
from surveymiss.missing._chained.variables import Variable
from surveymiss.missing._data import value_order


class Cells(dict[int, FloatArray]):
    """Changed values of some variables, in these `rows` of the frame. Any other variable is read through `load`."""

    def __init__(self, rows: IntArray, load: Callable[[int], FloatArray]) -> None:
        self.rows, self._load = rows, load

    def __missing__(self, variable: int) -> FloatArray:
        return self._load(variable)


@dataclass(frozen=True)
class Problem:
    """
    Attributes
    ----------
    table : the user's, with any new derived column.
    variables : the model's columns, which `index` finds by name; and then predictors that are no column.
    columns : those that may have gaps to fill.
    unknown : variables × rows, the cells to fill.
    background : predictors of every column, such as a survey's weights.
    echoes : for a question with a condition, a copy that has only the answers that were given.
    clusterings : the finest first.
    """

    sample: Sample
    table: Table
    variables: tuple[Variable, ...]
    index: dict[str, int]
    columns: tuple[str, ...]
    left_out: dict[str, str]
    rules: tuple[Rule, ...]
    unknown: BoolArray
    background: tuple[int, ...]
    echoes: dict[int, int]
    clusterings: tuple[Clustering, ...]
    groups: Groups

    def find(self, name: str, argument: str) -> int:
        if name not in self.index:
            reason = f"It was left out, as {self.left_out[name]}." if name in self.left_out else ""
            raise DataError(
                f"{argument}= names {name!r}, which is not in the model. {reason or suggestion(name, self.index)}"
            )
        return self.index[name]

    @cached_property
    def inputs(self) -> dict[int, set[int]]:
        """For each variable with a rule, the variables that its rules read. Each comes after its own inputs."""
        found: dict[int, set[int]] = {}
        for rule in self.rules:
            read = (self.index[name] for name in rule.table.names if name in self.index)
            found.setdefault(self.index[rule.name], set()).update(read)
        return found

    @cached_property
    def derived(self) -> set[int]:
        return {self.index[rule.name] for rule in self.rules if not rule.is_condition}

    @cached_property
    def conditioned(self) -> set[int]:
        return {self.index[rule.name] for rule in self.rules if rule.is_condition}

    @cached_property
    def incomplete(self) -> list[int]:
        return [int(v) for v in np.flatnonzero(self.unknown.any(axis=1))]

    def followers(self, variables: Collection[int], among: Collection[int] | None = None) -> set[int]:
        """Those whose rules read these variables, directly or through others."""
        reached = set(variables)
        for v, inputs in self.inputs.items():
            if inputs & reached and (among is None or v in among):
                reached.add(v)
        return reached - set(variables)

    def follow(self, cells: Cells, *, everything: bool = False, conditions: bool = True) -> dict[int, BoolArray]:
        """Add to `cells` what the rules make of its changes. Gives the rows in which each condition tried holds."""
        asked = {}
        for rule in self.rules:
            v = self.index[rule.name]
            if not (everything or self.inputs[v] & cells.keys()) or (rule.is_condition and not conditions):
                continue
            read = (self.index.get(name, -1) for name in rule.table.names)
            current = {
                self.variables[u].name: self.variables[u].decoded(cells[u]) for u in read if u in self.incomplete
            }
            variable, unknown = self.variables[v], self.unknown[v, cells.rows]
            if rule.is_condition:
                asked[v] = rule.holds(cells.rows, current)
                # A row that is newly asked holds a typical answer until the question's turn comes.
                new = np.where(asked[v], cells[v] if v in self.derived else variable.filled(cells[v]), np.nan)
            else:
                new = rule.values(cells.rows, current, variable)
                unknown = unknown if conditions else unknown & ~np.isnan(cells[v])
            cells[v] = np.where(unknown, new, cells[v])
        return asked

    @cached_property
    def rows(self) -> list[IntArray]:
        """Each group's rows, in an order that their values alone decide, so that the frame's order changes nothing."""
        read = dict.fromkeys(name for rule in self.rules for name in rule.table.names if name not in self.index)
        keys = [variable.original for variable in self.variables] + [self.table.factor(name).codes for name in read]
        keys += [clustering.codes for clustering in self.clusterings]
        order = value_order(np.array(keys, dtype=float).T, self.sample.weights)
        return [order[self.groups.codes[order] == group] for group in range(self.groups.count)]

    def within(self, group: int) -> str:
        return f" where {self.groups.label(group)}" if self.groups.keys else ""


@dataclass(frozen=True)
class Roles:
    """What the user said of the columns. `named` are all those that any other argument names."""

    columns: tuple[str, ...] | None
    given: tuple[str, ...]
    groups: tuple[str, ...]
    clusters: tuple[str, ...]
    named: Collection[str]
    categorical: Mapping[str, bool]
    where: Functions
    derived: Functions


def read_problem(sample: Sample, roles: Roles) -> Problem:
    table = sample.table
    table.require(*(roles.columns or ()), *roles.given, *roles.groups, *roles.clusters)
    variables, left_out = _read_columns(sample, roles)
    rules = read_rules(table, variables, roles.where, roles.derived) if roles.where or roles.derived else []
    columns = tuple(variable.name for variable in variables if variable.name not in roles.given)
    table, variables = _with_rules(table, variables, rules)
    index = {variable.name: v for v, variable in enumerate(variables)}
    unknown = [np.isnan(variable.original) for variable in variables]
    for name in roles.where.keys() & roles.derived.keys() - set(sample.table.names):
        unknown[index[name]][:] = True

    # An answer says something of the columns that decide who is asked. Whether there is one says too much.
    echoes = {index[name]: len(variables) + place for place, name in enumerate(roles.where)}
    variables += [replace(variables[v], may_be_absent=False) for v in echoes]
    weights = sample.weights / sample.weights.max()
    background = (len(variables),) if weights.min() < 1 else ()
    variables += [Variable.of("the weights", pd.Series(weights), categorical=False) for _ in background]
    unknown += [np.zeros(len(table), dtype=bool)] * (len(variables) - len(index))
    widest = max(variables, key=lambda variable: variable.width)
    remedy = f"Name fewer in columns=. Column {widest.name!r} has the most levels."
    check_limit("Model columns", sum(variable.width for variable in variables), MODEL_COLUMNS, remedy)
    return Problem(
        sample=sample,
        table=table,
        variables=tuple(variables),
        index=index,
        columns=columns,
        left_out=left_out,
        rules=tuple(rules),
        unknown=np.array(unknown),
        background=background,
        echoes=echoes,
        clusterings=_clusterings(sample, roles.clusters),
        groups=group_rows(table, roles.groups),
    )


def _read_columns(sample: Sample, roles: Roles) -> tuple[list[Variable], dict[str, str]]:
    table, apart = sample.table, (*roles.groups, *roles.clusters)
    listed_once = (*(roles.columns or ()), *roles.given, *apart)
    if repeated := sorted({name for name in listed_once if listed_once.count(name) > 1}):
        raise DataError(f"{listed(repeated)} must be in only one of columns, given, groups and clusters.")
    for name in roles.given:
        remedy = "A given column must be complete: move it to columns, or drop it."
        refuse_rows(table.is_missing(name), name, "is missing", remedy)
    if roles.columns is None:
        required = {*roles.given, *roles.named}
        unused = {*apart, *(name for name in sample.design_columns if name not in required)}
        names = [name for name in table.names if name not in unused]
        if unnamed := [name for name in names if not isinstance(name, str)]:
            raise DataError(f"Columns need names that are text, unlike {listed(unnamed)}. Rename them.")
    else:
        names = [*roles.columns, *roles.given]
        required = set(names)
    names = [name for name in names if name not in roles.derived]
    variables, left_out = read_variables(table, names, required, roles.categorical)
    if not variables:
        reasons = "; ".join(f"{name!r} is left out, as {reason}" for name, reason in list(left_out.items())[:5])
        raise DataError(f"There is no column to impute{': ' * bool(reasons)}{reasons}. Name some in columns=.")
    return variables, left_out


def _with_rules(table: Table, variables: Sequence[Variable], rules: Sequence[Rule]) -> tuple[Table, list[Variable]]:
    """With the derived columns, and with a mark on those that may keep gaps."""
    known = {variable.name: variable for variable in variables}
    for rule in rules:
        gaps = np.zeros(len(table), dtype=bool)
        for name in rule.table.names:
            if name not in known:
                remedy = f"The function for {rule.name!r} reads it, so name it in columns=."
                refuse_rows(table.is_missing(name), name, "is missing", remedy)
            gaps |= table.is_missing(name)
        if not rule.is_condition:
            known[rule.name], table = derived_variable(rule, table, gaps)
        elif rule.name not in known:
            raise DataError(f"where= names {rule.name!r}, which is not in the model. {suggestion(rule.name, known)}")
        if rule.is_condition or any(known[name].may_be_absent for name in rule.table.names if name in known):
            known[rule.name] = replace(known[rule.name], may_be_absent=True)
    return table, list(known.values())


def _clusterings(sample: Sample, names: Sequence[str]) -> tuple[Clustering, ...]:
    """The user's, and a survey's PSUs and strata. One that repeats another, or that groups no rows, adds nothing."""
    found = [Clustering.of(repr(name), group_rows(sample.table, [name]).codes) for name in names]
    for name, clustering in zip(names, found, strict=True):
        if not 1 < clustering.count < len(sample.table):
            fault = "one value" if clustering.count == 1 else "another value in every row"
            raise DataError(f"clusters= has no effect, since {name!r} has {fault}. Leave it out.")
    if sample.design is not None:
        found.append(Clustering.of("the PSUs", sample.design.psus))
    if sample.strata is not None:
        found.append(Clustering.of("the strata", sample.strata))
    kept: list[Clustering] = []
    for one in found:
        like = (other for other in kept if other.count == one.count)
        is_repeat = any((one.own_values(other.codes.astype(float))[one.codes] == other.codes).all() for other in like)
        if 1 < one.count < len(sample.table) and not is_repeat:
            kept.append(one)
    return tuple(sorted(kept, key=lambda clustering: -clustering.count))
