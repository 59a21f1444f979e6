"""From one row a visit to one row a subject."""

import numpy as np
import pandas as pd

from surveymiss._core.errors import DataError, counted, listed, refuse_rows, warn
from surveymiss._core.frames import Table
from surveymiss._core.groups import group_rows
from surveymiss._core.limits import CELLS_IN_MEMORY, check_limit
from surveymiss._core.options import as_names
from surveymiss._core.types import Frame, IntArray, Names

# A column that changes within no more than this share of the subjects was probably meant to be constant.
_FEW_SUBJECTS = 0.05
# Times are taken for continuous if they are more than this many, and less than this share of the cells has a value.
_MANY_VISITS, _LEAST_FILLED = 100, 0.05


def widen(data: Frame, *, id: Names, time: str, value: Names, keep: Names | None = None) -> Frame:
    """Turn long data into one row for each subject. A visit with no row becomes a missing value.

    Parameters
    ----------
    data : frame
    id : str or list of str
        What identifies a subject.
    time : str
        What identifies a visit. Visits are sorted; for text such as "week 10", use an ordered categorical.
    value : str or list of str
        The measurements. Each gives the columns ``<value>_<time>``. A subject with no visit can have one row
        with no time and no measurement.
    keep : str or list of str, optional
        Columns that must not change within a subject, such as a trial's arm. It is an error if they do.

    Returns
    -------
    frame
        Sorted by `id`, with those other columns that do not change within a subject.

    Examples
    --------
    >>> import pandas as pd
    >>> from surveymiss import missing
    >>> long = pd.DataFrame({"id": [1, 1, 2], "arm": ["a", "a", "b"], "week": [0, 4, 0], "y": [9.0, 7.0, 8.0]})
    >>> missing.widen(long, id="id", time="week", value="y")
       id arm  y_0  y_4
    0   1   a  9.0  7.0
    1   2   b  8.0  NaN
    """
    table, identifiers, measured = Table(data), as_names(id, "id"), as_names(value, "value")
    kept = as_names(keep, "keep")
    table.require(*identifiers, time, *measured, *kept)
    table.require_rows()
    if not identifiers or not measured or len({*identifiers, time, *measured}) <= len(identifiers + measured):
        raise DataError("id=, time= and value= must each name columns of their own.")
    is_blank = np.all([table.is_missing(name) for name in (time, *measured)], axis=0)
    if is_blank.all():
        raise DataError(f"No row has a {time!r}, so there are no visits.")
    subjects, visits = group_rows(table, identifiers), group_rows(table, [time], ~is_blank)
    filled = np.count_nonzero(~is_blank) / (subjects.count * visits.count)
    if visits.count > _MANY_VISITS and filled < _LEAST_FILLED:
        raise DataError(
            f"Column {time!r} has {visits.count:,} different values, and a subject has on average only "
            f"{filled * visits.count:.3g} of them, so the wide table would be almost empty. Round the times to visits."
        )
    check_limit("Subjects × visits", subjects.count * visits.count, CELLS_IN_MEMORY, "Round the times to visits.")
    cell = np.where(is_blank, 0, 1 + subjects.codes * visits.count + visits.codes)
    is_repeat = (np.bincount(cell)[cell] > 1) & ~is_blank
    refuse_rows(is_repeat, time, "repeats within a subject", "Keep one row for each visit.")
    row_of = np.full((subjects.count, visits.count), -1)
    row_of[subjects.codes[~is_blank], visits.codes[~is_blank]] = np.flatnonzero(~is_blank)

    columns: dict[str, pd.Series] = {}
    for name in dict.fromkeys(identifiers + table.names):
        if name != time and name not in measured:
            codes = table.factor(name).codes
            # A baseline value may be written on only one of a subject's rows.
            source = np.full(subjects.count, -1)
            source[subjects.codes[codes >= 0]] = np.flatnonzero(codes >= 0)
            changing = np.unique(subjects.codes[(codes >= 0) & (codes != codes[source[subjects.codes]])])
            if not changing.size:
                columns[name] = _taken(table, name, source)
            elif name in kept or changing.size <= _FEW_SUBJECTS * subjects.count:
                whom = f"{counted(changing.size, 'subject')}, such as {subjects.label(changing[0])}"
                fault = f"Column {name!r} changes within {whom}"
                remedy = "Give each subject one value: in a trial, the arm to which they were randomised."
                if name in kept:
                    raise DataError(f"{fault}. {remedy}")
                warn(f"{fault}, so it is left out. {remedy}")
    labels = [int(label) if isinstance(label, float) and label.is_integer() else label for label in visits.labels()]
    wide = {
        f"{name}_{label}": _taken(table, name, rows)
        for name in measured
        for label, rows in zip(labels, row_of.T, strict=True)
    }
    if set(wide) & set(columns):
        raise DataError(f"The data already have {listed(sorted(set(wide) & set(columns)))}, which widen would add.")
    return table.from_pandas(pd.DataFrame(columns | wide))


def _taken(table: Table, name: str, rows: IntArray) -> pd.Series:
    return table.column(name).reindex(rows).reset_index(drop=True)
