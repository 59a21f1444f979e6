"""What the results of `kaplan_meier` and `incidence` share: their samples, their summary and their times."""

import os
from collections.abc import Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np

from surveymiss._core.errors import counted
from surveymiss._core.report import Immutable, Report, keys_beside
from surveymiss._core.types import FloatArray, Frame
from surveymiss._inference.copies import for_each_copy
from surveymiss._inference.source import samples_of
from surveymiss.survival._analysis.curves import Curves
from surveymiss.survival._analysis.study import Reading, Study
from surveymiss.survival._data.status import CENSORED, EVENT


class StepFit(Immutable):
    """`_curves` has those of one sample, or of each imputation."""

    _ANALYSIS: str
    _TITLE: str

    def __init__(self, curves: Sequence[Curves]) -> None:
        self._curves = tuple(curves)
        self._study = curves[0].study

    @classmethod
    def _of(cls, data: Frame, reading: Reading) -> Self:
        return cls(for_each_copy(lambda sample: Curves(Study(sample, reading)), samples_of(data)))

    @classmethod
    def _of_copies(cls, copies: Sequence[Self]) -> Self:
        return cls([curves for each in copies for curves in each._curves])

    @property
    def recipe(self) -> dict[str, Any]:
        """What rbridge reads to repeat the analysis in R. Its contents may change."""
        return {"analysis": self._ANALYSIS, "studies": [each.study.recipe for each in self._curves]}

    def _times(self, times: Any) -> FloatArray:
        """By default, every time at which some curve moves."""
        if times is not None:
            return self._study.as_times(times, "times")
        moves = np.unique(np.concatenate([each.events.sets.times for each in self._curves]))
        return moves if moves.size else np.array([np.nanmax(self._curves[0].events.ends)])

    @cached_property
    def _summary(self) -> Report:
        cohort, copies = self._study.cohort, [each.study.cohort.parts for each in self._curves]
        rows = [[len(part) for part in parts] for parts in copies]
        events = [[np.sum(p.codes == EVENT if not cohort.causes else p.died == 1) for p in parts] for parts in copies]
        censored = [[np.sum(p.codes == CENSORED if cohort.causes else p.died == 0) for p in parts] for parts in copies]
        counts = {"rows": rows, "events": events, "censored": censored}
        if self._study.missingness != "complete":
            counts["no_time"] = [[np.sum(~part.timed) for part in parts] for parts in copies]
        columns = {name: np.mean(values, axis=0).round(1) for name, values in counts.items()}
        columns["last_time"] = np.min([each.events.ends for each in self._curves], axis=0)
        title = f"{self._TITLE} of {cohort.time_label}, {self._study.sample.variance.name}"
        remarks = [*self._study.remarks, *self._study.rows.remarks]
        if len(copies) > 1:
            remarks.append(f"The counts are means over {counted(len(copies), 'imputation')}.")
        return Report(title, keys_beside(cohort.groups.keys, columns), remarks)

    def save(self, path: str | os.PathLike[str], **options: Any) -> None:
        """Write the printed table of counts, as `Estimate.save` does. For the curve itself, save what `at` gives.

        Examples
        --------
        >>> import tempfile
        >>> from surveymiss import survival
        >>> fit = survival.kaplan_meier({"days": [1, 2, 3], "died": [1, 0, 1]}, time="days", event="died")
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     fit.save(f"{folder}/counts.md")
        """
        self._summary.save(path, **options)

    def __repr__(self) -> str:
        return repr(self._summary)

    def _repr_html_(self) -> str:
        return self._summary._repr_html_()
