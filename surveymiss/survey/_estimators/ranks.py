"""Rank tests: comparisons of the groups' mean scores, where a score is a function of the rank in the population.

Lumley and Scott (2013), Two-Sample Rank Tests under Complex Sampling. Under the null hypothesis, the error in the
estimated ranks adds nothing to the variance.
"""

from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np
import scipy

from surveymiss._core.errors import DataError
from surveymiss._core.options import check_choice
from surveymiss._core.types import FloatArray, MissingRule
from surveymiss._inference.estimate import Estimate
from surveymiss._inference.hypotheses import HypothesisTest
from surveymiss._inference.intervals import wald_limits
from surveymiss._inference.rows import WeightedRows
from surveymiss._inference.tabulation import CommonOptions, Tabulation
from surveymiss.survey._estimators.linearized import Linearized
from surveymiss.survey._estimators.means import Mean

RankScores = Literal["wilcoxon", "van_der_waerden", "median"]

_TITLES = {"wilcoxon": "Wilcoxon", "van_der_waerden": "van der Waerden", "median": "Mood's median"}


def _ordered_values(rows: Tabulation, column: str) -> FloatArray:
    values = rows.sample.table.column(column)
    if rows.sample.table.kind(column) == "category" and values.cat.ordered:
        return np.asarray(values.cat.codes, dtype=float)[rows.domains.rows]
    if rows.sample.table.kind(column) in ("category", "text"):
        raise DataError(f"Column {column!r} has no stated order to rank by. Make it numbers, or an ordered category.")
    return rows.numbers(column)


def midranks(values: FloatArray, weights: FloatArray) -> FloatArray:
    """The share of the weight below each value, and half of that on it."""
    position = np.unique(values, return_inverse=True)[1]
    masses = np.bincount(position, weights)
    return np.asarray(((masses.cumsum() - masses / 2) / masses.sum())[position])


def _scores(ranks: FloatArray, scores: RankScores) -> FloatArray:
    if scores == "median":
        return np.asarray(ranks > 0.5 + 1e-12, dtype=float)
    if scores == "wilcoxon":
        return ranks
    if not ((ranks > 0) & (ranks < 1)).all():
        raise DataError(
            "Negative weights put some ranks outside (0, 1), where there is no normal score. Use 'wilcoxon'."
        )
    return np.asarray(scipy.special.ndtri(ranks))


def mean_scores(sample: WeightedRows, column: str, by: str, scores: RankScores, missing: MissingRule) -> Estimate:
    """A row for each group that has a value, with the degrees of freedom that a regression on the groups leaves."""
    check_choice("scores", scores, RankScores)
    if not isinstance(by, str) or by == column:
        raise DataError("by= takes the name of one other column, whose groups are compared.")
    options = CommonOptions(by, missing, df="design")
    rows = Tabulation(sample.weighted_members(), [column], options)
    if not rows.sizes.all():
        # A group in which the column is always missing is no group to compare.
        known = rows.sample.members & ~sample.table.is_missing(column)
        rows = Tabulation(replace(sample, members=known), [column], options)
    if rows.groups.count < 2:
        raise DataError(f"A rank test compares two or more groups, but {by!r} has one in the rows used.")
    means = Mean(rows, _scores(midranks(_ordered_values(rows, column), rows.weights), scores))
    draft = rows.draft(Linearized(rows.domains, means.estimate, means.influence))
    whole = sample.degrees_of_freedom_of(rows.domains.design_rows(np.arange(len(rows.weights))))
    draft.df = np.full(rows.groups.count, max(whole + 1 - rows.groups.count, 0.0))
    draft.note(draft.df == 0, "There are more groups than the design has degrees of freedom. Merge some.")
    name = "Kruskal–Wallis" if scores == "wilcoxon" and rows.groups.count > 2 else _TITLES[scores]
    what = f"{name} rank test of {column} by {by}"
    return rows.finish(draft, wald_limits(draft, 0.95), what, "mean score", {}, kind="mean score", variant=scores)


def rank_test(scores: Estimate, adjusted: bool) -> HypothesisTest:
    """The test that the groups' mean scores are equal, which may have been pooled over imputations."""
    count = len(scores)
    # With these, missing.pool tests the pooled scores in turn.
    pooling: dict[str, Any] = {"kind": f"rank {adjusted}", "tested": (scores, partial(rank_test, adjusted=adjusted))}
    differences = scores.contrast(np.eye(count)[1:] - np.eye(count)[0])
    if count > 2:
        test = differences.test(joint=True, adjusted=adjusted)
        numerator_df, df = test.df
        return HypothesisTest(
            method=f"{scores.method}{'; adjusted' * adjusted}",
            statistic=test.statistic,
            numerator_df=numerator_df,
            df=df,
            p_value=test.p_value,
            note=test.note,
            remarks=test.remarks,
            **pooling,
        )
    test, (labels,) = differences.test(), scores.keys.values()
    return HypothesisTest(
        method=scores.method,
        before={"estimate": differences.estimate, "se": differences.se},
        statistic=test.statistic[0],
        df=test.df[0],
        p_value=test.p_value[0],
        note=test.note,
        remarks=[f"The estimate is the mean score of {labels[1]} less that of {labels[0]}.", *test.remarks],
        distribution="t",
        **pooling,
    )
