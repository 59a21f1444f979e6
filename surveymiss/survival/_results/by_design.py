"""A smoother's Kaplan–Meier summaries of a survey, which are those of `survival.kaplan_meier` in its own columns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from surveymiss._core.errors import quiet
from surveymiss._core.types import FloatArray
from surveymiss._inference.estimate import Estimate
from surveymiss._inference.pooling import pooled
from surveymiss.survival._analysis.curves import Curves
from surveymiss.survival._analysis.kaplan_meier import kaplan_meier
from surveymiss.survival._analysis.quantiles import quantiles
from surveymiss.survival._data.analysis import Analysis


@dataclass(frozen=True)
class DesignSummaries:
    analysis: Analysis
    level: float

    def survival(self, time: FloatArray) -> Estimate:
        return self._table(lambda copies: pooled([each.survival(time, self.level) for each in copies]))

    def restricted_mean(self, horizon: FloatArray) -> Estimate:
        return self._table(lambda copies: pooled([each.restricted_mean(horizon, self.level) for each in copies]))

    def quantile(self, probabilities: FloatArray) -> Estimate:
        return self._table(lambda copies: quantiles(copies, probabilities, self.level))

    def _table(self, summary: Callable[[Sequence[Curves]], Estimate]) -> Estimate:
        analysis = self.analysis
        assert analysis.survey is not None
        # The smoother has already warned of whatever reading these data finds.
        with quiet():
            copies = kaplan_meier(analysis.survey[0], **analysis.survey[1])._curves
        table, chosen = summary(copies), analysis.chosen or {}
        is_kept = np.ones(len(table), dtype=bool)
        for values, label in zip(table.keys.values(), chosen.values(), strict=False):
            is_kept &= values == label
        fields = table._fields_of(np.flatnonzero(is_kept))
        remarks = dict.fromkeys(filter(None, [*analysis.interval_remarks(), *table.remarks, analysis.aside]))
        fields.update(keys=dict(list(fields["keys"].items())[len(chosen) :]), extra={}, remarks=list(remarks))
        return Estimate(**fields)
