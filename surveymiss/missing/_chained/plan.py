"""The steps of a cycle: each incomplete column's turn, method and predictors."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from surveymiss._core.errors import DataError, listed
from surveymiss._core.options import as_names
from surveymiss._core.types import Names
from surveymiss.missing._chained.analysis import Analysis
from surveymiss.missing._chained.conditionals.choice import conditional_of, default_method
from surveymiss.missing._chained.conditionals.protocol import Conditional
from surveymiss.missing._chained.problem import Problem
from surveymiss.missing._support import Bounds, read_bounds

Role = Literal["ordinary", "covariate", "outcome"]


@dataclass(frozen=True)
class Step:
    """
    Attributes
    ----------
    first_predictors : those of the first cycle, which leaves out the columns not yet drawn, but for an outcome.
    role : its place in the analysis model, if there is one.
    owner : the place of the clustering within which it is constant, if any.
    questions : those that it decides on, if any row that lacks it answered one.
    """

    variable: int
    method: str
    conditional: Callable[[], Conditional]
    predictors: tuple[int, ...]
    first_predictors: tuple[int, ...]
    role: Role
    owner: int | None
    questions: list[int]


@dataclass(frozen=True)
class Plan:
    """`auxiliaries` are the outcome's predictors that the analysis does not name."""

    steps: tuple[Step, ...]
    analysis: Analysis | None
    auxiliaries: tuple[int, ...]


def make_plan(
    problem: Problem,
    analysis: Analysis | None,
    methods: Mapping[str, Any],
    predictors: Mapping[str, Names],
    bounds: Bounds,
    donors: int,
) -> Plan:
    outcomes = () if analysis is None else analysis.outcomes
    chosen = {_drawn(problem, name, "methods"): method for name, method in methods.items()}
    allowed = {
        _drawn(problem, name, "predictors"): {problem.find(one, "predictors") for one in as_names(names, "predictors")}
        for name, names in predictors.items()
    }
    numeric = (problem.variables[problem.index[name]] for name in problem.columns)
    limits = read_bounds(bounds, {own.name: own.distinct for own in numeric if own.kind == "number"})
    # Whatever follows from the outcome is the outcome in another form.
    downstream = {*outcomes, *problem.followers(outcomes)}
    order, steps = _visiting_order(problem, downstream), []
    for place, v in enumerate(order):
        variable = problem.variables[v]
        role: Role = "outcome" if v in outcomes else "covariate" if outcomes and v not in downstream else "ordinary"
        own = _predictors(problem, v, allowed.get(v))
        undrawn = _with_derived(problem, order[place + 1 :])
        barred = downstream if role == "covariate" else set()
        if analysis is None:
            barred = _with_derived(problem, _monotone_run(problem, order[place:]))
        barred = barred | {problem.echoes[u] for u in barred if role == "covariate" and u in problem.echoes}
        method = chosen.get(v, default_method(variable, 1 + sum(problem.variables[u].width for u in own)))
        if role == "outcome" and analysis is not None and analysis.is_transformed and method == "gaussian":
            raise DataError(f"'gaussian' cannot undo the function of {variable.name!r} in analysis=. Make it a column.")
        questions = sorted(problem.followers([v]) & problem.conditioned)
        steps.append(
            Step(
                v,
                *conditional_of(variable, method, donors, limits.get(variable.name, (-math.inf, math.inf))),
                predictors=tuple(sorted(own - barred)),
                first_predictors=tuple(sorted(own - (undrawn - set(outcomes)))),
                role=role,
                owner=_owner(problem, v),
                questions=questions if (~problem.unknown[questions] & problem.unknown[v]).any() else [],
            )
        )
    if analysis is None:
        return Plan(tuple(steps), None, ())
    # A derived column that the formula lacks would bring in a term that the user did not ask for.
    auxiliaries = _predictors(problem, outcomes[0], allowed.get(outcomes[0])) - downstream - problem.derived
    return Plan(tuple(steps), analysis, tuple(sorted(auxiliaries - {*analysis.covariates, *problem.echoes.values()})))


def _drawn(problem: Problem, name: str, argument: str) -> int:
    v = problem.find(name, argument)
    if v in problem.derived:
        raise DataError(f"{argument}= has no effect on {name!r}, which is derived. Leave it out.")
    return v


def _visiting_order(problem: Problem, last: set[int]) -> list[int]:
    """The fewest gaps first, but a question after the columns that decide who is asked."""
    depth: dict[int, int] = {}
    for v, inputs in problem.inputs.items():
        depth[v] = max((depth.get(u, 0) + (u in problem.incomplete) for u in inputs), default=0)
    gaps, drawn = problem.unknown.sum(axis=1), (v for v in problem.incomplete if v not in problem.derived)
    # Columns with the very same gaps stay together.
    first_with: dict[bytes, int] = {}
    leaders = {v: first_with.setdefault(np.packbits(problem.unknown[v]).tobytes(), v) for v in drawn}
    return sorted(leaders, key=lambda v: (v in last, depth.get(v, 0), gaps[v], leaders[v]))


def _predictors(problem: Problem, v: int, allowed: set[int] | None) -> set[int]:
    """A column that follows from this one would only hand its current values back, and the chain would stick."""
    followers = problem.followers([v])
    if allowed is not None and (circular := sorted(allowed & {v, *(followers & problem.derived)})):
        names = [problem.variables[u].name for u in circular]
        raise DataError(f"{listed(names)} cannot predict {problem.variables[v].name!r}, from which it is computed.")
    wanted = set(problem.index.values()) if allowed is None else allowed
    echoes = {problem.echoes[u] for u in wanted & followers if u in problem.echoes and u not in problem.derived}
    return (wanted - followers - {v}) | echoes | set(problem.background)


def _with_derived(problem: Problem, variables: Sequence[int]) -> set[int]:
    return {*variables, *problem.followers(variables, among=problem.derived)}


def _monotone_run(problem: Problem, order: Sequence[int]) -> list[int]:
    """The next columns, for as long as each lacks every row that the one before it lacks.

    They are drawn again before anything else reads them, so the first need not condition on them. Columns that are
    missing together then converge at once, however strongly they are correlated.
    """
    end = 1
    while end < len(order) and not (problem.unknown[order[end - 1]] & ~problem.unknown[order[end]]).any():
        end += 1
    return list(order[1:end])


def _owner(problem: Problem, v: int) -> int | None:
    """The coarsest clustering within which the column is constant."""
    variable, groups = problem.variables[v], problem.groups.codes.astype(float)
    for place, clustering in reversed(list(enumerate(problem.clusterings))):
        if clustering.owns(variable.original):
            if np.any(clustering.own_values(groups)[clustering.codes] != groups):
                raise DataError(
                    f"Column {variable.name!r} is constant within {clustering.name}, but groups= would split those "
                    "clusters. Impute it first, without groups=."
                )
            return place
    return None
