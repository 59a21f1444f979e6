"""Tests of whether the hazards of a Cox model are proportional."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from surveymiss._inference.contrasts import term_of
from surveymiss._inference.copies import for_each_copy
from surveymiss._inference.estimate import Estimate
from surveymiss._inference.hypotheses import HypothesisTest
from surveymiss._inference.intervals import wald_limits
from surveymiss._inference.pooling import pooled
from surveymiss.survival._analysis.cox_model import CoxModel, TrendScores, event_clocks


def proportional_hazards(models: Sequence[CoxModel]) -> HypothesisTest:
    return _trend_tests(pooled(for_each_copy(_trend_scores, models)))


def _trend_scores(model: CoxModel) -> Estimate:
    draft = model.draft(partial(TrendScores, model, event_clocks(model)))
    what = f"Score tests of proportional hazards of {model.study.cohort.time_label}"
    description = model.study.description(
        draft, what, "score", {"term": np.array(model.covariates.names, dtype=object)}
    )
    return draft.finish(*wald_limits(draft, 0.95), **description)


def _trend_tests(scores: Estimate) -> HypothesisTest:
    """An adjusted F test for each term of each group. With infinite degrees of freedom, that is the chi-square's."""
    *group_keys, names = scores.keys.values()
    width = len(set(names))
    terms = np.array([term_of(name) for name in names[:width]])
    subsets = {term: np.flatnonzero(terms == term) for term in terms.tolist()} | {"all terms": np.arange(width)}
    firsts = np.arange(0, len(scores), width)
    tests = [
        Estimate(**scores._fields_of(first + rows)).test(joint=True, adjusted=True)
        for first in firsts
        for rows in subsets.values()
    ]
    columns = [np.repeat(values[firsts], len(subsets)) for values in group_keys]
    columns.append(np.array([*subsets] * len(firsts), dtype=object))
    return HypothesisTest(
        method=scores.method,
        keys=dict(zip(scores.keys, columns, strict=True)),
        statistic=[test.statistic for test in tests],
        numerator_df=[test.df[0] for test in tests],
        df=[test.df[1] for test in tests],
        p_value=[test.p_value for test in tests],
        note=[test.note[0] for test in tests],
        remarks=tests[0].remarks,
        kind="proportional hazards",
        tested=(scores, _trend_tests),
    )
