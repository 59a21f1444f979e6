"""The analysis model with which imputations must agree: Bartlett, Seaman, White and Carpenter (2015)."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from surveymiss._core.errors import DataError, listed, refuse_rows, suggestion
from surveymiss._core.formulas import Terms, split_formula, variables_of
from surveymiss._core.options import check_choice, refuse_unused
from surveymiss._core.types import FloatArray
from surveymiss._models.families import FAMILIES
from surveymiss.missing._chained.problem import Problem
from surveymiss.missing._chained.terms import Basis
from surveymiss.missing._chained.variables import Variable

Family = Literal["linear", "logistic", "poisson", "cox"]


@dataclass(frozen=True)
class Request:
    """The user's arguments. `outcomes` is one column, or the time and the event."""

    family: Family
    left: str | None
    right: str
    outcomes: tuple[str, ...]
    event_value: Any

    @classmethod
    def of(cls, formula: str, family: Family | None, time: str | None, event: str | None, value: Any) -> "Request":
        left, right = split_formula(formula)
        family = family or ("linear" if time is None and event is None else "cox")
        check_choice("family", family, Family)
        if family == "cox":
            if left is not None or time is None or event is None:
                raise DataError('A Cox model is given as analysis="~ x + z", with time= and event=.')
            outcomes: tuple[str, ...] = (time, event)
        else:
            refuse_unused(f"with family={family!r}", time=time, event=event, event_value=value)
            outcomes = () if left is None else variables_of(f"I({left})")
            if len(outcomes) != 1:
                raise DataError('analysis= needs one column on its left, as in "y ~ x * z"; or time= and event=.')
        if both := sorted(set(outcomes) & set(variables_of(right))):
            raise DataError(f"analysis= has {listed(both)} both as the outcome and as a covariate.")
        return cls(family, left, right, outcomes, value)

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.outcomes, *variables_of(self.right))


@dataclass(frozen=True)
class Analysis:
    """`response` is each row's outcome or event, on the model's scale."""

    family: Family
    outcomes: tuple[int, ...]
    covariates: dict[int, Variable]
    basis: Basis
    response: FloatArray
    is_transformed: bool


def read_analysis(request: Request, problem: Problem) -> Analysis:
    if grouping := sorted(set(request.names) & problem.groups.keys.keys()):
        raise DataError(f"groups= already gives each {listed(grouping)} its own model. Take it out of analysis=.")
    outcomes = tuple(problem.find(name, "analysis") for name in request.outcomes)
    covariates = {(v := problem.find(name, "analysis")): problem.variables[v] for name in variables_of(request.right)}
    if outcomes[0] in problem.derived and outcomes[0] in problem.incomplete:
        raise DataError(
            f"The outcome {request.outcomes[0]!r} is derived. Impute it, and derive another column instead."
        )
    if following := sorted(problem.variables[v].name for v in problem.followers(outcomes) & covariates.keys()):
        raise DataError(f"The covariate {listed(following)} depends on the outcome, through derived= or where=.")
    rows = np.concatenate(problem.rows)

    def observed_values(v: int) -> FloatArray:
        """With observed values in the gaps too, so that knots and levels are those of the data."""
        values = problem.variables[v].original[rows]
        seen = values[~np.isnan(values)]
        return np.where(np.isnan(values), np.resize(seen if len(seen) else covariates[v].distinct, len(rows)), values)

    basis = Basis.of(request.right, covariates, observed_values, len(rows))
    is_transformed = request.left is not None and request.left.strip("`") != request.outcomes[0]
    variables = [problem.variables[v] for v in outcomes]
    response = _events(request, *variables) if request.family == "cox" else _response(request, *variables)
    return Analysis(request.family, outcomes, covariates, basis, response, is_transformed)


def _response(request: Request, variable: Variable) -> FloatArray:
    assert request.family != "cox" and request.left is not None
    seen, response = ~np.isnan(variable.original), variable.original.copy()
    if request.left.strip("`") != variable.name:
        frame = pd.DataFrame({variable.name: variable.decoded(variable.original[seen])})
        response[seen] = Terms.learn(f"0 + I(1.0 * ({request.left}))", frame).matrix(frame)[:, 0]
    elif variable.levels > 2 or variable.kind == "date":
        raise DataError(f"The outcome {variable.name!r} must hold numbers, or two levels.")
    elif variable.levels and request.family == "poisson" and np.asarray(variable.examples).dtype.kind in "iuf":
        response[seen] = variable.decoded(variable.original[seen])
    family = FAMILIES[request.family]
    remedy = f"With family={request.family!r} it must be {family.requirement}."
    refuse_rows(seen & ~family.allows(response), variable.name, "cannot be the outcome", remedy)
    return response


def _events(request: Request, time: Variable, event: Variable) -> FloatArray:
    for variable in (time, event):
        remedy = "A Cox model needs every time and event. See survival.impute, or leave those rows out."
        refuse_rows(np.isnan(variable.original), variable.name, "is missing", remedy)
    if time.kind != "number":
        raise DataError(f"Column {time.name!r} must hold numbers, such as days.")
    refuse_rows(time.original < 0, time.name, "is negative", "Times must be zero or more.")
    levels = event.decoded(event.distinct).tolist()
    if request.event_value is None and not set(levels) <= {0, 1}:
        raise DataError(f"Column {event.name!r} has the values {listed(levels)}. Say which is the event_value=.")
    value = 1 if request.event_value is None else request.event_value
    if value not in levels:
        raise DataError(f"No row of {event.name!r} has the event, {value!r}. {suggestion(value, levels)}")
    return np.asarray(event.original == event.distinct[levels.index(value)], dtype=float)
