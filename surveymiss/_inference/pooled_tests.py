"""One test from each imputation's."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy

from surveymiss._core.errors import DataError, listed
from surveymiss._core.types import FloatArray
from surveymiss._inference import alignment
from surveymiss._inference.hypotheses import HypothesisTest, f_p_value, t_p_value
from surveymiss._inference.notes import merged, parts_of
from surveymiss._inference.rubin import d2, rubins_rules


def pooled_test(tests: Sequence[HypothesisTest], pool_estimates: Callable[[Sequence[Any]], Any]) -> HypothesisTest:
    """A test of estimates is made again on the pooled estimates, by t or D1. Any other is pooled by D2."""
    first = tests[0]
    if len({(each._distribution, each._kind) for each in tests}) > 1:
        raise DataError(f"The tests differ in their method: {listed(dict.fromkeys(t.method for t in tests), 2)}.")
    tested = [each._tested for each in tests if each._tested is not None]
    if len(tested) == len(tests):
        return tested[0][1](pool_estimates([estimate for estimate, _ in tested]))
    keys, orders = alignment.matched([each.keys for each in tests], list(map(len, tests)), strict=True)

    def stacked(name: str) -> Any:
        return np.array([each._columns[name][order] for each, order in zip(tests, orders, strict=True)])

    statistics, p_values = stacked("statistic"), stacked("p_value")
    if np.array_equal(p_values, np.broadcast_to(p_values[0], p_values.shape), equal_nan=True) and np.allclose(
        statistics, statistics[0], rtol=1e-12, atol=0, equal_nan=True
    ):
        return first
    found: dict[str, FloatArray]
    if first._distribution == "t":
        rule, found = "Rubin's rules for normal scores", _by_normal_scores(statistics, p_values)
    elif first._distribution == "chi_square":
        rule, found = "D2", _by_d2(statistics, stacked("df").mean(axis=0))
    else:
        rank = stacked("numerator_df").mean(axis=0)
        # The chi-square with the same p-value carries an F test's denominator, which is few PSUs in many surveys.
        chi_squares = np.where(p_values > 0, scipy.special.chdtri(rank, p_values), statistics * rank)
        rule, found = "D2", _by_d2(chi_squares, rank)
        # The F that has the pooled p-value, on degrees of freedom that count the imputations' own.
        with np.errstate(divide="ignore", invalid="ignore"):
            df = 1 / (1 / found["df"] + 1 / stacked("df").mean(axis=0))
            equivalent = (1 / scipy.special.betaincinv(df / 2, rank / 2, found["p_value"]) - 1) * df / rank
        found |= {"df": df, "statistic": np.where(np.isfinite(equivalent), equivalent, found["statistic"])}
    notes = [
        merged(alignment.shared([parts_of(t.note[o[row]]) for t, o in zip(tests, orders, strict=True)]))
        for row in range(len(first))
    ]
    values: dict[str, Any] = {name: np.reshape(each, np.shape(first.statistic)) for name, each in found.items()}
    return HypothesisTest(
        method=f"{first.method}; {rule} over {len(tests)} imputations",
        keys=keys,
        before={name: alignment.averaged(list(stacked(name))) for name in first._before if name != "se"},
        note=notes,
        remarks=alignment.shared([each.remarks for each in tests]),
        distribution="t" if first._distribution == "t" else "F",
        **values,
    )


def _by_d2(chi_squares: FloatArray, rank: FloatArray) -> dict[str, FloatArray]:
    statistic, df = d2(chi_squares, rank)
    p_value = np.array([f_p_value(*each) for each in zip(statistic, rank, df, strict=True)])
    return {"statistic": statistic, "numerator_df": rank, "df": df, "p_value": p_value}


def _by_normal_scores(statistics: FloatArray, p_values: FloatArray) -> dict[str, FloatArray]:
    """A signed normal score has a variance of 1, and unlike a chi-square it shows imputations that disagree in sign."""
    scores = np.where(p_values > 0, np.copysign(scipy.special.ndtri(p_values / 2), statistics), statistics)
    found = rubins_rules(scores, np.ones(scores.shape[1]), np.inf)
    statistic = found.estimate / np.sqrt(found.variance)
    return {"statistic": statistic, "df": found.df, "p_value": t_p_value(statistic, found.df)}
