"""The values with which every chain starts. They need only be legal: the first cycle does not predict from them."""

import numpy as np

from surveymiss._core.errors import DataError, rows_where
from surveymiss._core.types import FloatArray, IntArray
from surveymiss.missing._chained.problem import Cells, Problem

_ATTEMPTS = 60


def starting_values(problem: Problem) -> list[FloatArray]:
    """For each group, variables × its rows. Every answer that was given meets its condition."""
    rows = np.concatenate(problem.rows)
    values = np.empty((len(problem.variables), len(rows)))
    for v, variable in enumerate(problem.variables):
        values[v] = variable.original.take(rows)
        if v in problem.incomplete:
            values[v] = variable.filled(values[v])
    broken = _broken(problem, values, rows, np.arange(len(rows))) if problem.rules else {}
    for v in broken:
        _mend(problem, values, rows, v)
    return np.split(values, np.cumsum([len(own) for own in problem.rows])[:-1], axis=1)


def _broken(problem: Problem, values: FloatArray, rows: IntArray, places: IntArray) -> dict[int, IntArray]:
    """Apply the rules at these places. For each question, those where it has an answer and should not."""
    cells = Cells(rows[places], lambda v: values[v, places])
    asked = problem.follow(cells, everything=True)
    for v, new in cells.items():
        values[v, places] = new
    return {v: places[~holds & ~problem.unknown[v, cells.rows]] for v, holds in asked.items()}


def _mend(problem: Problem, values: FloatArray, rows: IntArray, question: int) -> None:
    """Try, for the gaps that decide who is asked, the values of other rows that answered."""
    deciding = [v for v in problem.incomplete if question in problem.followers([v]) and v not in problem.derived]
    answered, rng = np.flatnonzero(~problem.unknown[question, rows]), np.random.default_rng(0)
    # Mending one question must not break an earlier one.
    watched = list(problem.inputs)[: list(problem.inputs).index(question) + 1]
    places = answered
    for _ in range(_ATTEMPTS):
        broken = _broken(problem, values, rows, places)
        places = np.unique(np.concatenate([broken[v] for v in watched if v in broken]))
        is_open = problem.unknown[deciding][:, rows[places]]
        if not is_open.any():
            break
        lenders = rng.choice(answered, len(places))
        for v, gaps in zip(deciding, is_open, strict=True):
            variable, lent = problem.variables[v], problem.variables[v].original[rows[lenders]]
            lent = np.where(np.isnan(lent), rng.choice(variable.distinct, len(lent)), lent)
            values[v, places[gaps]] = lent[gaps]
    if len(places):
        raise DataError(
            f"Column {problem.variables[question].name!r} is observed in "
            f"{rows_where(np.isin(np.arange(len(rows)), rows[places]))} where its condition in where= does not hold. "
            "Make those values missing, or change the condition."
        )
