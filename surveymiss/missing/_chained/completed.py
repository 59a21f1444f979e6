"""One imputation's columns, kept as the imputed values alone until a column is asked for."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from surveymiss._core.types import FloatArray, IntArray
from surveymiss.missing._chained.problem import Cells, Problem
from surveymiss.missing._chained.variables import Variable


@dataclass(frozen=True, eq=False)
class Completed(Mapping[str, pd.Series]):
    """For each column: its variable, the rows of its gaps, and their values."""

    columns: dict[str, tuple[Variable, IntArray, FloatArray]]

    def __getitem__(self, name: str) -> pd.Series:
        return self.columns[name][0].decoded(_whole(*self.columns[name]))

    def __contains__(self, name: object) -> bool:
        return name in self.columns

    def __iter__(self) -> Iterator[str]:
        return iter(self.columns)

    def __len__(self) -> int:
        return len(self.columns)


def gap_rows(problem: Problem) -> dict[int, IntArray]:
    """In the order of a chain's values."""
    rows = np.concatenate(problem.rows)
    return {v: rows[problem.unknown[v, rows]] for v in problem.incomplete}


def completed(
    problem: Problem, gaps: Mapping[int, IntArray], drawn: Mapping[int, FloatArray], shifts: Mapping[int, FloatArray]
) -> Completed:
    """The `shifts` are added to the values `drawn`, and the derived columns follow."""
    values = dict(drawn)
    if shifts:

        def whole(v: int) -> FloatArray:
            variable = problem.variables[v]
            return _whole(variable, gaps[v], drawn[v]) if v in drawn else variable.original

        cells = Cells(np.arange(len(problem.table)), whole)
        cells.update({v: whole(v) + amounts * problem.unknown[v] for v, amounts in shifts.items()})
        problem.follow(cells, conditions=False)
        values |= {v: cells[v][gaps[v]] for v in cells if v in gaps}
    return Completed({problem.variables[v].name: (problem.variables[v], gaps[v], values[v]) for v in values})


def _whole(variable: Variable, gaps: IntArray, values: FloatArray) -> FloatArray:
    whole = variable.original.copy()
    whole[gaps] = values
    return whole
