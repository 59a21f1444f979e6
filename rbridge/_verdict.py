"""Which of a comparison's numbers agree, which differ by design, and which differ."""

from dataclasses import replace
from typing import Any

import numpy as np

from rbridge._agreement import Agreement, Explanation, explained_by_replay, explained_by_table
from rbridge._figures import Figures, Result, figures_of
from rbridge._replay import Replayable
from surveymiss import Estimate
from surveymiss._core.types import BoolArray


class Verdict:
    """Arrays are our rows × the quantities.

    `unexplained` has the differences that count. `reasons` marks the cells of each deliberate difference, and
    `confirmed` those in which a number of ours was found on the other side, at once or when R worked our way.
    """

    def __init__(self, ours: Result, theirs: Figures, source: Any, tolerance: float, partial: bool) -> None:
        self._tolerance, self.figures = tolerance, figures_of(ours)
        if isinstance(ours, Estimate) and not theirs.rounding:
            # mice's pooled fits state their degrees of freedom, and no limits.
            self.figures = replace(self.figures, values={**self.figures.values, "df": ours.df})
        self.own = own = Agreement.between(self.figures, theirs, ours.method)
        self.unexplained = np.where(partial & (own.rows < 0)[:, None], 0, own.difference)
        self.confirmed = np.isfinite(own.python) & (own.difference <= tolerance) & ~np.isnan(own.r)
        self.reasons: dict[str, BoolArray] = {}
        self.only_theirs = own.their_others
        self._accept_withheld(np.array(ours.note))
        self.explanation: Explanation | None = None
        if self._differs.any() and isinstance(source, Replayable):
            self.explanation = explained_by_replay(self.figures, source, ours.method, own, tolerance)
        elif self._differs.any():
            self.explanation = explained_by_table(self.figures, theirs, ours.method, own)
        if self.explanation is not None:
            self._accept(self.explanation)
        is_lacking = (own.rows < 0) & (own.difference > 0).any(axis=1) & (partial | self._differs.any(axis=1))
        self.only_ours: list[int] = np.flatnonzero(is_lacking).tolist()

    @property
    def _differs(self) -> BoolArray:
        return np.asarray(self.unexplained > self._tolerance)

    def _accept_withheld(self, notes: Any) -> None:
        """R prints limits of zero width, say, where we give none and a note."""
        is_withheld = (self.own.rows >= 0)[:, None] & np.isnan(self.own.python) & self._differs
        is_withheld &= (notes != "")[:, None]
        for note in dict.fromkeys(notes[is_withheld.any(axis=1)].tolist()):
            self.reasons[f"We withhold this figure. {note}"] = is_withheld & (notes == note)[:, None]
        self.unexplained[is_withheld] = 0

    def _accept(self, explanation: Explanation) -> None:
        """A difference is deliberate only if it goes when R works our way, and some convention is seen to be why."""
        has_gone = self._differs & (explanation.agreement.difference <= self._tolerance)
        for reason, cells in explanation.reasons.items():
            if (own := cells & has_gone).any():
                self.reasons[reason] = own
                self.unexplained[own] = explanation.agreement.difference[own]
                self.confirmed |= own & np.isfinite(self.own.python)
                self.only_theirs = self.only_theirs if explanation.agreement.their_others else []

    @property
    def is_empty(self) -> bool:
        return not (self.confirmed.any() or self._differs[self.own.rows >= 0].any())

    @property
    def largest(self) -> float:
        return np.inf if self.only_theirs or self.is_empty else float(self.unexplained.max())
