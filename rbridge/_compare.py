"""Our result beside R's."""

import os
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from rbridge._figures import Figures, Result, figures_of, figures_of_table
from rbridge._r_results import figures_of_r_object, figures_of_rds
from rbridge._replay import Replayable, evidence_of
from rbridge._verdict import Verdict
from surveymiss import DataError, Estimate
from surveymiss._core.errors import counted, listed
from surveymiss._core.frames import is_instance
from surveymiss._core.report import Report, keys_beside
from surveymiss._inference.hypotheses import HypothesisTest
from surveymiss._inference.summary import Summary

_TOLERANCE = 1e-9
# R's glm stops when its deviance changes by 1e-8, which leaves the coefficients half those digits.
_STOPPING_RULE = 1e-4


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
        verdict = Verdict(ours, theirs, source, tolerance, partial)
        only_ours, only_theirs = (
            [*map(verdict.figures.name, verdict.only_ours)],
            [*map(theirs.name, verdict.only_theirs)],
        )
        self.max_difference, self.evidence = verdict.largest, theirs.evidence
        self.passed = bool(self.max_difference <= tolerance)
        self.deliberate, self.unmatched = tuple(verdict.reasons), (*only_ours, *only_theirs)
        outcome = f"Differs from {theirs.source} by design" if self.deliberate else f"Agrees with {theirs.source}"
        if not self.passed:
            outcome = "NOTHING was compared" if verdict.is_empty else f"DIFFERS from {theirs.source}"
        largest = f"Largest {'other ' * bool(self.deliberate)}relative difference {self.max_difference:.2g}"
        title = [
            f"{outcome}: {ours.method}",
            f"{largest}; tolerance {tolerance:.2g}; {counted(int(verdict.confirmed.sum()), 'number')} confirmed",
            f"Evidence: {theirs.evidence}",
        ]
        remarks = [f"Only in ours: {listed(only_ours, 20)}."] * bool(only_ours)
        remarks += [f"Only in {theirs.source}: {listed(only_theirs, 20)}."] * bool(only_theirs)
        if only_ours and only_theirs and "term" in ours.keys:
            remarks.append("Terms differ where the reference levels do. Pass reference=, or relevel the factor in R.")
        if tolerance < self.max_difference <= _STOPPING_RULE and theirs.source == "R":
            remarks.append("A fit that R iterated can differ this much. If these rest on one, pass a wider tolerance=.")
        if skipped := [name for name in theirs.rounding if name not in verdict.own.quantities]:
            remarks.append(f"Not compared, since our result has none: {listed(skipped)}.")
        if self.deliberate and verdict.explanation is not None:
            remarks.append(f"r_our_way is R's figure once it follows us. Evidence: {verdict.explanation.evidence}")
        super().__init__("\n".join(title), _table(ours, theirs, verdict), [*remarks, *theirs.remarks])

    def __bool__(self) -> bool:
        return self.passed


def _table(ours: Result, theirs: Figures, verdict: Verdict) -> dict[str, Any]:
    """Our rows, and then those that only they have."""
    own, keys = verdict.own, dict(ours.keys)
    shape = len(own.their_others), len(own.quantities)
    if own.their_others:
        keys = keys or {"row": np.full(len(own.rows), "")}
        names = {name: [""] * shape[0] for name in keys} | {list(keys)[-1]: [*map(theirs.name, own.their_others)]}
        keys = {name: np.array([*labels, *names[name]], dtype=object) for name, labels in keys.items()}

    def column(of_ours: Any, of_theirs: Any) -> Any:
        return np.append(of_ours, np.broadcast_to(of_theirs, shape))

    their_own = np.reshape([[theirs.values[name][row] for name in own.quantities] for row in own.their_others], shape)
    values = {
        "quantity": np.tile(own.quantities, len(own.rows) + shape[0]),
        "python": column(own.python, np.nan),
        "r": column(own.r, their_own),
        "difference": column(own.difference, np.inf),
    }
    if verdict.reasons:
        if verdict.explanation is not None:
            values["r_our_way"] = column(verdict.explanation.agreement.r, np.nan)
        notes = np.full(own.r.shape, "", dtype=object)
        for reason, cells in verdict.reasons.items():
            notes[cells] = [f"{note} {reason}".strip() for note in notes[cells]]
        values["note"] = column(notes, "")
    return keys_beside({name: np.repeat(labels, shape[1]) for name, labels in keys.items()}, values)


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
        given = "its summary" if isinstance(ours, Summary) else type(ours).__name__
        raise DataError(f"compare takes our Estimate or test first, not {given}.")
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
        return replace(figures_of(theirs, "none from R. Both results are ours."), source="the other result")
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
