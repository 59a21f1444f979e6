"""A restriction applied to the data's patterns: who lends which variable to whom, and in what order."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from surveymiss._core.errors import DataError, counted, listed
from surveymiss._core.options import as_names
from surveymiss._core.types import BoolArray
from surveymiss.missing._codebook import Codebook, Variables
from surveymiss.missing._data import Incomplete, check_pattern, observes
from surveymiss.missing._donors.restrictions import Mixture, Need, Restriction


@dataclass(frozen=True)
class Step:
    """Draw `variable` given `history`, from the rows of `donor_group` that have one of the `donors` patterns."""

    variable: int
    history: Variables
    donors: tuple[str, ...]
    donor_group: int
    size: int


@dataclass(frozen=True)
class Route:
    """One order of filling a pattern, taken with `chance`. Each stage is a choice among steps."""

    chance: float
    stages: tuple[tuple[tuple[Step, float], ...], ...]


Plan = dict[str, tuple[Route, ...]]


@dataclass(frozen=True)
class PlanRecipients:
    """The rows of a group that follow one plan: those that are `chosen`, or else all that have gaps."""

    group: int
    plan: Plan
    chosen: BoolArray | None = None


def make_plan(
    data: Incomplete,
    group: int,
    donor_group: int,
    restriction: Restriction,
    order: Any,
    patterns: Iterable[str] | None = None,
    after_dropout: int | None = None,
) -> Plan:
    """For some of the group's `patterns`, or all. Another group may lend the visits `after_dropout`."""
    codebook, plan = data.codebook, {}
    late_group = donor_group if after_dropout is None else after_dropout
    counts = {lender: data.counts(lender) for lender in (donor_group, late_group)}

    def stage(pattern: str, filled: str, v: int) -> tuple[tuple[Step, float], ...]:
        lender, needed = donor_group if "1" in pattern[v:] else late_group, _with(filled, v)
        need = Need(pattern, codebook.names[v], needed, tuple(p for p in counts[lender] if observes(p, needed)))
        sets = restriction._donor_sets(need)
        if not all(donors for donors, _ in sets):
            raise DataError(_no_donors(need, len(data.rows[group][pattern]), data.where(lender)))
        history = codebook.observed(filled)
        return tuple(
            (Step(v, history, donors, lender, sum(counts[lender][p] for p in donors)), share) for donors, share in sets
        )

    for pattern in data.rows[group] if patterns is None else patterns:
        routes = []
        for variables, chance in _orders(order, pattern, codebook) if "0" in pattern else ():
            stages, filled = [], pattern
            for v in variables:
                stages.append(stage(pattern, filled, v))
                filled = _with(filled, v)
            routes.append(Route(chance, tuple(stages)))
        if routes:
            plan[pattern] = tuple(routes)
    return plan


def _with(pattern: str, variable: int) -> str:
    return f"{pattern[:variable]}1{pattern[variable + 1 :]}"


def steps_of(plan: Plan) -> list[tuple[str, Step, float]]:
    """Each pattern's steps, with the chance of taking them."""
    return [
        (pattern, step, route.chance * share)
        for pattern, routes in plan.items()
        for route in routes
        for stage in route.stages
        for step, share in stage
    ]


def borrows_from_all(data: Incomplete, group: int, plan: Plan) -> bool:
    """Whether each value is drawn in the order of dropout, from all the rows that have it."""
    patterns, incomplete = list(data.counts(group)), range(data.codebook.incomplete)
    for step in {step for _, step, _ in steps_of(plan)}:
        needed = "".join("01"[v == step.variable or v in step.history] for v in incomplete)
        eligible = {pattern for pattern in patterns if observes(pattern, needed)}
        if set(step.donors) != eligible or not all(observes(needed, each) for each in set(patterns) - eligible):
            return False
    return True


def _no_donors(need: Need, rows: int, where: str) -> str:
    remedy = (
        f"The patterns that could lend it are {listed(need.eligible)}: widen the restriction."
        if need.eligible
        else (
            "No row has it along with all that this pattern has before it. ChainedEquations needs no such row. "
            "Otherwise use fewer columns."
        )
    )
    return (
        f"There are no donors of {need.column!r} for pattern {need.pattern} ({counted(rows, 'row')}){where}. {remedy}"
    )


def _orders(order: Any, pattern: str, codebook: Codebook) -> list[tuple[Variables, float]]:
    gaps = codebook.missing(pattern)
    if isinstance(order, Mapping):
        for named in order:
            check_pattern(named, codebook.incomplete)
        return _orders(order.get(pattern), pattern, codebook)
    if isinstance(order, Mixture):
        return [
            (variables, weight * share)
            for part, weight in order._weighted()
            for variables, share in _orders(part, pattern, codebook)
        ]
    if order is None:
        return [(gaps, 1.0)]
    variables = tuple(
        v for name in as_names(order, "order") if (v := codebook.index(name, "order=", incomplete=True)) in gaps
    )
    if len(variables) < len(gaps):
        left_out = [codebook.names[v] for v in gaps if v not in variables]
        raise DataError(f"order= leaves out {listed(left_out)}, which pattern {pattern} lacks.")
    return [(variables, 1.0)]
