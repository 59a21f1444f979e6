"""Tests of an Estimate's rows: a t test of each, or one Wald F test of several, which for imputations is D1."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from surveymiss._core.errors import DataError, listed
from surveymiss._core.options import as_points
from surveymiss._core.types import FloatArray, IntArray
from surveymiss._inference.hypotheses import Alternative, HypothesisTest, f_p_value, t_p_value, wald_f, wald_statistic
from surveymiss._inference.notes import merged
from surveymiss._inference.rubin import d1_df, relative_increase
from surveymiss._inference.scales import IDENTITY

if TYPE_CHECKING:
    from surveymiss._inference.estimate import Estimate


def t_tests(table: "Estimate", null: ArrayLike, alternative: Alternative, df: float | None) -> HypothesisTest:
    nulls, dfs = as_nulls(null, len(table)), table._test_df(df)
    statistic = (table.estimate - nulls) / np.where(table._has_interval & (table.se > 0), table.se, np.nan)
    sides = {"two_sided": "Two-sided t test", "less": "One-sided t test (<)", "greater": "One-sided t test (>)"}
    against = f"{nulls[0]:g}" if (nulls == nulls[0]).all() else listed(nulls)
    lacks = "There is no standard error to test with."
    return HypothesisTest(
        method=f"{sides[alternative]} against {against}. {table.method}",
        keys=table.keys,
        before={"estimate": table.estimate, "se": table.se},
        statistic=statistic,
        df=dfs,
        p_value=t_p_value(statistic, dfs, alternative),
        note=[note or lacks * bool(np.isnan(t)) for note, t in zip(table.note, statistic, strict=True)],
        remarks=table._lasting_remarks,
        distribution="t",
        kind=f"{alternative} {nulls}",
        tested=(kept_rows(table), partial(t_tests, null=null, alternative=alternative, df=df)),
    )


def wald_test(table: "Estimate", what: str, nulls: FloatArray, adjusted: bool, df: float | None) -> HypothesisTest:
    gaps, between = np.where(table._has_interval, table.estimate, np.nan) - nulls, table._between
    within = table.covariance if between is None else table.covariance - between.covariance
    chi_square, rank = wald_statistic(gaps, within)
    available = float(table._complete_df(df).min())
    # A regression's rows have the residual degrees of freedom, but the adjustment is to the design's.
    whole = table._whole_df if df is None and np.isfinite(table._whole_df) else available
    statistic, denominator = wald_f(chi_square, rank, whole if adjusted else available, adjusted)
    name = "Adjusted Wald F test" if adjusted else "Wald F test"
    if between is not None and not np.isnan(statistic):
        increase = relative_increase(within, between.covariance, rank)
        statistic, name = statistic / (1 + increase), f"{name} (D1)"
        denominator = d1_df(increase, rank, between.count, denominator) if df is None else denominator
    lacks = "These rows have too few degrees of freedom, or no variance, for a joint test. Test fewer."
    remarks = list(table._lasting_remarks)
    # D1 allows for a model's residual degrees of freedom, but not for a covariance from a few PSUs.
    if not adjusted and rank - 1 > 0.05 * (whole if between is None else table._whole_df):
        remarks.append("With so few degrees of freedom this test rejects too often. Pass adjusted=True.")
    return HypothesisTest(
        method=f"{name} of {what}. {table.method}",
        statistic=statistic,
        numerator_df=rank,
        df=denominator,
        p_value=f_p_value(statistic, rank, denominator),
        note=[merged(table.note) or lacks * bool(np.isnan(statistic))],
        remarks=remarks,
        kind=f"{adjusted} {nulls}",
        tested=(table, partial(wald_test, what=what, nulls=nulls, adjusted=adjusted, df=df)),
    )


def kept_rows(table: "Estimate", rows: IntArray | None = None) -> "Estimate":
    """What a test keeps, so that it can be pooled: these rows' covariance, or with no `rows` none."""
    fields = table._fields_of(np.arange(len(table)) if rows is None else rows)
    # The test is of the estimates as they stand, whatever scale their limits had.
    fields.update(covariance=None if rows is None else table._covariance_among(rows), scale=IDENTITY)
    return table._plain(fields)


def as_nulls(null: ArrayLike, count: int) -> FloatArray:
    values = as_points(null, "null")
    if len(values) not in (1, count):
        raise DataError(f"null= takes one number, or one for each of the {count} rows that are tested.")
    return np.broadcast_to(values, count)
