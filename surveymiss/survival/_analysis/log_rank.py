"""The log-rank test: each group's events less those expected, had all the groups one hazard."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from surveymiss._core.errors import DataError
from surveymiss._core.groups import group_rows
from surveymiss._core.limits import CELLS_IN_MEMORY, check_limit
from surveymiss._core.types import FloatArray
from surveymiss._inference.estimate import Estimate
from surveymiss._inference.hypotheses import HypothesisTest, f_p_value
from surveymiss._inference.intervals import wald_limits
from surveymiss._inference.protocol import SamplingError
from surveymiss._models.cox import Cox, PartialLikelihood
from surveymiss._models.risk_sets import RiskSets
from surveymiss.survival._analysis.study import Study
from surveymiss.survival._data.status import EVENT


@dataclass(frozen=True)
class _Scores:
    """The scores of a Cox model of the groups at 0, with each time weighted by the pooled S(t−) to the power `rho`.

    Each row's part is that of R's ``svylogrank``, after Rader (2014), and their total is the score. With Breslow's
    ties the total is exactly Mantel and Haenszel's.
    """

    model: Cox
    rho: float
    weights: FloatArray

    @cached_property
    def _null(self) -> PartialLikelihood:
        return self.model.at(self.weights, np.zeros(self.model.matrix.shape[1]))

    @cached_property
    def _counts(self) -> tuple[FloatArray, FloatArray]:
        """Each set's events, and those at risk."""
        sets = self.model.sets
        at_risk = sets.risk_sums(self.weights)
        return sets.event_sums(self.weights[sets.events]), np.where(at_risk > 0, at_risk, np.inf)

    @cached_property
    def _by_set(self) -> FloatArray:
        sets, (deaths, at_risk) = self.model.sets, self._counts
        if not self.rho:
            return np.ones(len(sets))
        with np.errstate(divide="ignore"):
            after = np.exp(sets.accumulate(np.log1p(-np.minimum(deaths / at_risk, 1))))
        return np.asarray(np.where(np.diff(sets.strata, prepend=-1) > 0, 1, np.roll(after, 1)) ** self.rho)

    @cached_property
    def _parts(self) -> FloatArray:
        sets, matrix, means = self.model.sets, self.model.matrix, self._null.covariate_means
        hazard = self._by_set * self._null.hazard
        parts = sets.while_at_risk(hazard[:, None] * means) - matrix * sets.while_at_risk(hazard)[:, None]
        parts[sets.events] += self._by_set[sets.event_sets, None] * (matrix[sets.events] - means[sets.event_sets])
        return parts

    @property
    def values(self) -> FloatArray:
        return np.asarray(self.weights @ self._parts)[None]

    def influence(self, point: int) -> FloatArray:
        return self._parts[:, point]

    def classical_error(self) -> SamplingError:
        """The hypergeometric variance."""
        deaths, at_risk = self._counts
        covariance = self._null.information(self._by_set**2 * (at_risk - deaths) / np.maximum(at_risk - 1, 1))
        return SamplingError(covariance.diagonal()[None], partial(np.asarray, covariance))


def log_rank_scores(study: Study, strata: tuple[str, ...], rho: float) -> Estimate:
    """A row for each group that can be analysed, but the first."""
    records, groups = study.records, study.cohort.groups
    usable = np.flatnonzero(records.sizes)
    if len(usable) < 2:
        raise DataError("The log-rank test compares two or more groups. Name them in groups=.")
    check_limit("Rows × groups", len(records.time) * len(usable), CELLS_IN_MEMORY // 5, "Merge some groups.")
    study.sample.table.require(*strata)
    codes = group_rows(study.sample.table, strata, among=groups.codes >= 0).codes[records.rows]
    sets = RiskSets.of(records.time, records.status == EVENT, entry=records.entry, strata=codes)
    if not len(sets):
        raise DataError(f"Column {study.reading.event!r} has no events, so there is nothing to compare.")
    indicators = (records.groups[:, None] == usable[1:]).astype(float)
    # As in R, where survdiff has Breslow's ties and svylogrank has Efron's.
    model, rows = Cox(sets, indicators, "breslow" if study.is_classical else "efron"), study.together(strata)
    draft = study.draft(study.statistic(partial(_Scores, model, rho)), rows=rows)
    what = f"Fleming–Harrington test (rho={rho:g})" if rho else "Log-rank test"
    what += f" of {study.cohort.time_label} by {', '.join(groups.keys)}" + f" within {', '.join(strata)}" * bool(strata)
    points = {"group": np.array([groups.label(group) for group in usable[1:]], dtype=object)}
    return draft.finish(*wald_limits(draft, 0.95), **study.description(draft, what, "score", points, rows))


def score_test(scores: Estimate) -> HypothesisTest:
    """Chi-square for independent rows. With few degrees of freedom, the adjusted F test keeps the size."""
    wald = scores.test(joint=True, adjusted=True)
    (rank, df), chi_square = wald.df, scores.test(joint=True).statistic * wald.df[0]
    note = "The groups are never at risk together, or the design has too few PSUs to compare them."
    shared: dict[str, Any] = {"method": scores.method, "note": [note if np.isnan(wald.p_value) else wald.note[0]]}
    shared |= {"remarks": wald.remarks, "kind": "log-rank", "tested": (scores, score_test)}
    if np.isinf(df):
        return HypothesisTest(statistic=chi_square, df=rank, p_value=f_p_value(chi_square / rank, rank, df), **shared)
    before = {"chi_square": np.array([chi_square])}
    return HypothesisTest(
        before=before, statistic=wald.statistic, numerator_df=rank, df=df, p_value=wald.p_value, **shared
    )
