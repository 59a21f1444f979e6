"""Our result beside R's."""

import os
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from rbridge._agreement import Agreement, Explanation, explained_by_replay, explained_by_table
from rbridge._figures import Figures, Result, figures_of, figures_of_table
from rbridge._r_results import figures_of_r_object, figures_of_rds
from rbridge._replay import Replayable, evidence_of
from surveymiss import DataError, Estimate
from surveymiss._core.errors import counted, listed
from surveymiss._core.frames import is_instance
from surveymiss._core.report import Report, keys_beside
from surveymiss._inference.hypotheses import HypothesisTest

_TOLERANCE = 1e-9


class Comparison(Report):
    """A row for each number: ours, R's own, and their relative difference.

    Attributes
    ----------
    passed : bool
        Some numbers were compared, every row was matched, and any difference beyond the tolerance is deliberate.
    max_difference : float
        The largest relative difference that is not deliberate; infinite for a row that only one side has.
    evidence : str
        Whose arithmetic the other side is: R's own functions, or our formula written again in R.
    deliberate : tuple of str
        The reasons for the deliberate differences. The column ``r_our_way`` has what R gives once it is told to follow
        them, which had to be our figure. Where we withhold a figure that R prints, the reason is our note.
    unmatched : tuple of str
        The rows that only one side has.
    """

    def __init__(self, ours: Result, theirs: Figures, source: Any, tolerance: float, partial: bool) -> None:
        figures = figures_of(ours)
        if isinstance(ours, Estimate) and "df" in theirs.values and not theirs.rounding:
            figures = Figures(figures.labels, {**figures.values, "df": ours.df})
        own = Agreement.between(figures, theirs, ours.method)
        left = np.where(partial & (own.rows < 0)[:, None], 0, own.difference)
        explanation = None
        if (left > tolerance).any() and isinstance(source, Replayable):
            explanation = explained_by_replay(figures, source, ours.method, own, tolerance)
        elif (left > tolerance).any():
            explanation = explained_by_table(figures, theirs, ours.method, own)
        can_withhold = (own.rows >= 0)[:, None] & np.isnan(own.python) & (left > tolerance)
        reasons = {
            note: can_withhold & (np.array(ours.note) == note)[:, None] for note in dict.fromkeys(ours.note) if note
        }
        reasons = {f"We withhold this figure. {note}": cells for note, cells in reasons.items() if cells.any()}
        is_deliberate = np.logical_or.reduce([np.zeros(left.shape, dtype=bool), *reasons.values()])
        confirmed = np.isfinite(own.python) & (own.difference <= tolerance) & ~np.isnan(own.r)
        others = own.their_others
        if explanation is not None:
            mended = (left > tolerance) & (explanation.agreement.difference <= tolerance) & ~is_deliberate
            reasons |= {why: cells & mended for why, cells in explanation.reasons.items() if (cells & mended).any()}
            confirmed |= mended & np.isfinite(own.python)
            left = np.where(mended, explanation.agreement.difference, left)
            others = others if explanation.agreement.their_others else []
        left = np.where(is_deliberate, 0, left)
        lacking = [row for row in np.flatnonzero(own.rows < 0).tolist() if (own.difference[row] > 0).any()]
        lacking = [row for row in lacking if partial or (left[row] > tolerance).any()]
        self.unmatched = (*map(figures.name, lacking), *map(theirs.name, others))
        self.max_difference = (
            np.inf if others or (not confirmed.any() and not left.any()) else float(left.max(initial=0))
        )
        self.passed = bool(self.max_difference <= tolerance)
        self.evidence, self.deliberate = theirs.evidence, tuple(reasons)
        other = "R" if isinstance(source, Replayable) or theirs.evidence.startswith("R's") else "the other side"
        other = "the table" if theirs.rounding else other
        verdict = f"Differs from {other} by design" if reasons else f"Agrees with {other}"
        if not self.passed:
            verdict = (
                f"DIFFERS from {other}" if (own.rows >= 0).any() and (left.any() or others) else "NOTHING was compared"
            )
        count, apart = counted(int(confirmed.sum()), "number"), " otherwise" * bool(reasons)
        title = [
            f"{verdict}: {ours.method}",
            f"Largest relative difference{apart} {self.max_difference:.2g}; tolerance {tolerance:.2g}; "
            f"{count} confirmed",
            f"Evidence: {theirs.evidence}",
        ]
        remarks = [f"Only in ours: {listed(map(figures.name, lacking), 20)}."] * bool(lacking)
        remarks += [f"Only in {other}: {listed(map(theirs.name, others), 20)}."] * bool(others)
        if skipped := [name for name in theirs.values if name not in own.quantities and theirs.rounding]:
            remarks.append(f"Not compared, since our result has none: {listed(skipped)}.")
        columns = _table(ours, theirs, own, explanation, reasons)
        super().__init__("\n".join(title), columns, [*remarks, *theirs.remarks])

    def __bool__(self) -> bool:
        return self.passed


def _table(
    ours: Result, theirs: Figures, own: Agreement, explanation: Explanation | None, reasons: dict[str, Any]
) -> dict[str, Any]:
    """Our rows, and then those that only they have."""
    width, others = len(own.quantities), own.their_others
    keys: dict[str, Any] = dict(ours.keys)
    if others:
        keys = {
            name: [*column, *[""] * len(others)] for name, column in (keys or {"row": [""] * len(own.rows)}).items()
        }
        keys[list(keys)[-1]][len(own.rows) :] = map(theirs.name, others)
        keys = {name: np.array(column, dtype=object) for name, column in keys.items()}

    def column(mine: Any, fill: Any) -> Any:
        return np.append(mine, np.broadcast_to(fill, (len(others), width)))

    their_own = np.reshape(
        [[theirs.values[name][row] for name in own.quantities] for row in others], (len(others), width)
    )
    values = {"quantity": np.tile(own.quantities, len(own.rows) + len(others)), "python": column(own.python, np.nan)}
    values |= {"r": column(own.r, their_own), "difference": column(own.difference, np.inf)}
    if reasons:
        if explanation is not None:
            values["r_our_way"] = column(explanation.agreement.r, np.nan)
        notes = [" ".join(why for why, cells in reasons.items() if cells[cell]) for cell in np.ndindex(own.r.shape)]
        values["note"] = column(np.array(notes, dtype=object), "")
    return keys_beside({name: np.repeat(labels, width) for name, labels in keys.items()}, values)


def compare(ours: Result, theirs: Any, *, tolerance: float = _TOLERANCE, partial: bool = False) -> Comparison:
    """Set a result beside R's: each row's estimate, SE, limits and design effect, or its statistic, df and p-value.

    Rows are matched by name, across R's spelling of terms. A row that only one side has is named, and fails the
    comparison; so does a comparison of nothing.

    Parameters
    ----------
    ours : Estimate or HypothesisTest
    theirs : result, R object, table or path
        One of these:

        - The same call on a `mirror`.
        - Your own result in R, as an rpy2 object or the path of an rds file: from svymean, svyby, svyglm, coxph,
          survfit, svychisq, regTermTest, mice's pool, MIcombine and their kin.
        - A frame or a mapping with columns such as ``estimate`` and ``se``, or the path of a file that has one. It
          needs no R. Each number is compared to the digits that it has; give text to keep trailing zeros.
    tolerance : float
        The largest relative difference that passes. NaN agrees only with NaN. For your own fit that R iterated, the
        default widens to the precision of R's stopping rule.
    partial : bool
        Let `theirs` lack some of our rows, as a paper's table may. They are still named.

    Returns
    -------
    Comparison
        A table, with ``passed``, ``max_difference``, ``evidence``, ``deliberate`` and ``unmatched``.

    See Also
    --------
    mirror : R's twin of a design or a fit.
    script : A twin's result as a plain R script.

    Examples
    --------
    >>> import rbridge
    >>> from surveymiss import datasets, survey
    >>> design = survey.Design(datasets.api("cluster"), weights="pw", clusters="dnum", fpc="fpc")
    >>> rbridge.compare(design.mean("api00", by="stype"), rbridge.mirror(design).mean("api00", by="stype")).passed
    True
    >>> rbridge.compare(design.mean("api00"), {"estimate": 644.17, "se": 23.542}).passed
    True
    """
    if not isinstance(ours, Result):
        raise DataError(f"compare takes our Estimate or test first, not {type(ours).__name__}.")
    if not (isinstance(tolerance, Real) and 0 <= tolerance < 1):
        raise DataError(f"tolerance={tolerance!r} must be a relative difference below 1, such as 1e-7.")
    figures = _read(theirs, ours)
    if tolerance == _TOLERANCE:
        tolerance = max(tolerance, figures.precision)
    return Comparison(ours, figures, theirs, tolerance, partial)


def _read(theirs: Any, ours: Result) -> Figures:
    if isinstance(theirs, Result):
        if not any(isinstance(ours, kind) and isinstance(theirs, kind) for kind in (Estimate, HypothesisTest)):
            raise DataError(
                "compare takes two Estimates, or two tests: ours, and the same call on rbridge.mirror(...)."
            )
        if getattr(ours, "level", None) != getattr(theirs, "level", None):
            raise DataError("The two results differ in their level. Give both calls the same arguments.")
        if isinstance(theirs, Replayable):
            return figures_of(theirs, evidence_of(theirs._script))
        return figures_of(theirs, "none from R. Both results are ours.")
    if is_instance(theirs, "rpy2.rinterface", "Sexp"):
        return figures_of_r_object(theirs, ours)
    if isinstance(theirs, str | os.PathLike):
        path = Path(theirs).expanduser()
        if not path.is_file():
            raise DataError(f"There is no file {str(path)!r}.")
        if path.suffix.lower() == ".rds":
            return figures_of_rds(path, ours)
        from surveymiss.io import read_table

        theirs = read_table(path)
    return figures_of_table(theirs, ours)
