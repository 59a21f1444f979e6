"""Amounts added to the imputed values, for a sensitivity analysis."""

import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from surveymiss._core.errors import DataError
from surveymiss._core.types import BoolArray, FloatArray
from surveymiss.missing._chained.problem import Problem
from surveymiss.missing._donors.shifts import leaves

_FORMS = "shift= takes {column: amount}, {group: {column: amount}} or {group: {pattern: {column: amount}}}."


def read_shifts(shift: Mapping[Any, Any] | None, problem: Problem) -> tuple[dict[int, FloatArray], list[str]]:
    """For each shifted variable, every row's amount; and each shift in words."""
    if shift is not None and not (isinstance(shift, Mapping) and shift):
        raise DataError(_FORMS)
    amounts: dict[int, FloatArray] = {}
    words = []
    for (*selectors, names), amount in leaves(shift or {}):
        rows, where = _chosen_rows(selectors, problem)
        if not selectors and names not in problem.index and names in problem.groups.labels():
            raise DataError(f"{names!r} is a group, so name a column too: shift={{{names!r}: {{column: ...}}}}.")
        for name in names if isinstance(names, tuple) else (names,):
            v = problem.find(name, "shift")
            if not (isinstance(amount, numbers.Real) and math.isfinite(amount)):
                raise DataError(f"The shift of {name!r} must be one finite number, not {amount!r}.")
            if v in problem.derived:
                raise DataError(f"Column {name!r} is derived. Shift a column that it is computed from.")
            if problem.variables[v].kind != "number":
                raise DataError(
                    f"Column {name!r} is not imputed as a number, and cannot be shifted. A GraphModel can tilt a "
                    f"category; and methods={{{name!r}: 'matching'}} takes two numeric values as numbers."
                )
            if not (rows & problem.unknown[v]).any():
                raise DataError(f"The shift of {name!r} would change nothing: none of its values is missing{where}.")
            amounts[v] = amounts.get(v, 0) + rows * float(amount)
            words += [f"{amount:+g} in {name}{where}"] if amount else []
    return amounts, words


def _chosen_rows(selectors: Sequence[Any], problem: Problem) -> tuple[BoolArray, str]:
    """Those of a group, of a pattern, or of both; and words for them."""
    if len(selectors) > 2:
        raise DataError(_FORMS)
    rows, where = np.ones(len(problem.table), dtype=bool), ""
    for position, key in enumerate(selectors):
        is_group = position == 0 and key in problem.groups.labels()
        if not is_group and isinstance(key, str) and len(key) == len(problem.columns) and set(key) <= {"0", "1"}:
            for name, digit in zip(problem.columns, key, strict=True):
                rows &= problem.unknown[problem.index[name]] == (digit == "0")
            where += f" in pattern {key}"
        else:
            group = problem.groups.index(key)
            rows &= problem.groups.codes == group
            where += problem.within(group)
    return rows, where
