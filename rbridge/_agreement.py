"""How far each of our numbers lies from theirs, and which differences are deliberate."""

from dataclasses import dataclass, replace

import numpy as np

from rbridge._conventions import OURS, Convention, Rules
from rbridge._figures import Figures, figures_of
from rbridge._matching import left_over, matched
from rbridge._replay import Replayable, attempt, evidence_of
from surveymiss._core.types import BoolArray, FloatArray, IntArray

# An SE or a limit that is zero but for rounding is judged against this share of its row's largest number.
_NEGLIGIBLE = 1e-4
_ON_ONE_SCALE = ("estimate", "se", "lower", "upper")


@dataclass(frozen=True)
class Agreement:
    """Arrays of our rows × `quantities`. `difference` is relative, and infinite where only one side has a number."""

    quantities: list[str]
    python: FloatArray
    r: FloatArray
    difference: FloatArray
    rows: IntArray
    their_others: list[int]

    @classmethod
    def between(cls, ours: Figures, theirs: Figures, subject: str) -> "Agreement":
        quantities = [name for name in ours.values if name in theirs.values]
        rows = matched(ours, theirs, subject)

        def on_our_rows(columns: "dict[str, FloatArray]", fill: float) -> FloatArray:
            own = [np.append(columns.get(name, np.zeros(len(theirs))), fill)[rows] for name in quantities]
            return np.reshape(own, (len(quantities), len(ours))).T

        python = np.reshape([ours.values[name] for name in quantities], (len(quantities), len(ours))).T
        r, rounding = on_our_rows(dict(theirs.values), np.nan), on_our_rows(dict(theirs.rounding), 0)
        sizes, alike = np.fmax(np.abs(python), np.abs(r)), np.isin(quantities, _ON_ONE_SCALE)
        largest = np.where(np.isfinite(sizes[:, alike]), sizes[:, alike], 0).max(axis=1, keepdims=True, initial=0)
        sizes[:, alike] = np.fmax(sizes[:, alike], _NEGLIGIBLE * largest)
        with np.errstate(invalid="ignore", divide="ignore"):
            difference = np.maximum(np.abs(python - r) - rounding, 0) / sizes
        difference[np.isnan(difference)] = np.inf
        difference[(python == r) | (np.isnan(python) & np.isnan(r))] = 0
        if theirs.rounding:
            # A table may leave a cell blank, but a row of blanks confirms nothing.
            difference[np.isnan(r) & ~np.isnan(r).all(axis=1, keepdims=True)] = 0
        difference[(rows < 0) & ~np.isnan(python).all(axis=1)] = np.inf
        others = [row for row in left_over(theirs, rows) if not all(np.isnan(v[row]) for v in theirs.values.values())]
        return cls(quantities, python, r, difference, rows, others)


@dataclass(frozen=True)
class Explanation:
    """R's figures when it works our way, and for each reason the cells that it moves."""

    agreement: Agreement
    reasons: dict[str, BoolArray]
    evidence: str


def explained_by_table(ours: Figures, theirs: Figures, subject: str, own: Agreement) -> Explanation | None:
    if theirs.our_way is None:
        return None
    reason, values = theirs.our_way
    return Explanation(
        Agreement.between(ours, replace(theirs, values=values), subject), {reason: own.difference > 0}, "our formula."
    )


def explained_by_replay(
    ours: Figures, twin: Replayable, subject: str, own: Agreement, tolerance: float
) -> Explanation | None:
    """Have R follow every convention. Each is a reason for the cells that differ again once it is dropped."""

    def under(followed: frozenset[Convention]) -> Agreement | None:
        result = attempt(twin._under, Rules(followed))
        found = None if result is None else Agreement.between(ours, figures_of(result), subject)
        return found if found and found.quantities == own.quantities else None

    if not twin._script.asked - twin._rules.followed or (whole := attempt(twin._under, OURS)) is None:
        return None
    agreement, asked = Agreement.between(ours, figures_of(whole), subject), frozenset(whole._script.asked)
    mended = (own.difference > tolerance) & (agreement.difference <= tolerance)
    if not mended.any():
        return None
    open_questions, reasons = [each for each in Convention if each in asked - twin._rules.followed], {}
    for convention in open_questions:
        without = own if len(open_questions) == 1 else under(OURS.followed - {convention})
        if without is not None:
            reasons[convention.value] = mended & (without.difference > tolerance)
    # Where either of two conventions is enough, dropping one shows nothing.
    unclaimed = mended & ~np.logical_or.reduce([np.zeros_like(mended), *reasons.values()])
    for convention in open_questions if unclaimed.any() else ():
        alone = under(twin._rules.followed | {convention})
        cells = unclaimed if alone is None else unclaimed & ~np.isclose(alone.r, own.r, tolerance, 0, equal_nan=True)
        reasons[convention.value] = reasons.get(convention.value, False) | cells
    return Explanation(
        agreement, {reason: cells for reason, cells in reasons.items() if cells.any()}, evidence_of(whole._script)
    )
