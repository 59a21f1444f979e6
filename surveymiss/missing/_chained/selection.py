"""Which columns enter the model when the user does not say, and why the others do not."""

import re
from collections.abc import Collection, Mapping, Sequence

import numpy as np
import pandas as pd

from surveymiss._core.columns import kind_of, refuse_measurements_as_text
from surveymiss._core.errors import DataError, counted
from surveymiss._core.frames import Table
from surveymiss.missing._chained.variables import Variable

_MOST_LEVELS = 100
# Fewer distinct texts than this are categories, however few the rows.
_FEWEST_IDENTIFIERS = 10
# Whole numbers that should have had this many ties by chance, and have none, were handed out one to a row.
_EXPECTED_TIES = 10
# In standard errors of a correlation.
_CLEAR_CORRELATION = 4
_NAME_OF_IDENTIFIER = re.compile(r"(?i:(.*[\W_])?(id|seqn|index|row_?names?|unnamed: \d+))|.*[a-z](Id|ID)")


def read_variables(
    table: Table, names: Sequence[str], required: Collection[str], categorical: Mapping[str, bool]
) -> tuple[list[Variable], dict[str, str]]:
    """The usable columns, and the reason for leaving out each other. A `required` one is used or refused."""
    variables, left_out = [], {}
    for name in names:
        column = table.column(name)
        if name in required:
            variables.append(_required(name, column, categorical.get(name)))
        elif reason := _fault(name, column):
            left_out[name] = reason
        else:
            variables.append(Variable.of(name, column))
    for variable in variables:
        if variable.name not in required and _is_row_number(variable, variables):
            left_out[variable.name] = "an identifier"
    return [variable for variable in variables if variable.name not in left_out], left_out


def _required(name: str, column: pd.Series, categorical: bool | None) -> Variable:
    if column.isna().all():
        raise DataError(f"Column {name!r} is missing in every row, so nothing can be learnt of it. Leave it out.")
    if not categorical:
        refuse_measurements_as_text(column, name)
    return Variable.of(name, column, categorical=categorical)


def _fault(name: str, column: pd.Series) -> str | None:
    observed, kind = column.dropna(), kind_of(column)
    if observed.empty:
        return "nothing observed"
    if kind == "date" and pd.api.types.infer_dtype(observed) == "time":
        return "times of day"
    if kind not in ("text", "category"):
        return None
    try:
        levels = observed.nunique()
    except (TypeError, NotImplementedError):
        return "lists or other objects"
    if kind == "text" and not (levels == len(observed) and _NAME_OF_IDENTIFIER.fullmatch(name)):
        try:
            refuse_measurements_as_text(column, name)
        except DataError:
            return "numbers stored as text: convert them, or name the column in categorical="
    if levels >= _FEWEST_IDENTIFIERS and levels > len(observed) / 2:
        return "an identifier or free text"
    if levels > _MOST_LEVELS:
        return f"{counted(levels, 'level')}: merge some, or give it as clusters="
    return None


def _is_row_number(variable: Variable, variables: Sequence[Variable]) -> bool:
    """A year or a dose can also differ in every row. It is kept if it predicts something."""
    values, rows = variable.distinct, len(variable.original)
    if variable.kind != "number" or len(values) < rows or (values != np.round(values)).any():
        return False
    if _NAME_OF_IDENTIFIER.fullmatch(variable.name):
        return True
    if rows**2 / (2 * (values[-1] - values[0] + 1)) < _EXPECTED_TIES:
        return False
    own = variable.standardised(variable.original)
    for other in variables:
        features = other.features(other.original)
        is_related = np.abs(features @ own) > _CLEAR_CORRELATION * np.linalg.norm(features, axis=1)
        if other is not variable and is_related.any():
            return False
    return True
