"""Rank tests, by svyranktest."""

import numpy as np

from rbridge import _code
from rbridge._conventions import Convention
from rbridge._layout import Layout
from rbridge._regression_mirror import leave_out_unused
from rbridge._results import EstimateTwin
from rbridge._subpopulations import Subpopulations
from rbridge._test_twin import TestTwin
from surveymiss import DataError
from surveymiss._core.options import check_choice

_SCORES = {"wilcoxon": '"wilcoxon"', "van_der_waerden": '"vanderWaerden"', "median": '"median"'}


def rank_test(rows: Subpopulations, column: str, by: str, scores: str, adjusted: bool) -> TestTwin:
    check_choice("scores", scores, _SCORES)
    script = rows.script
    outcome, group = f"as.numeric({script.column(column)})", f"factor({script.column(by)})"
    script.run(*leave_out_unused(rows, [column, by]))
    if script.follows(Convention.MIDRANKS):
        script.use("midranks")
        script.run(f"design <- with_midranks(design, ~{outcome}, {_SCORES[scores]})")
        test = "function(ranks, size) na.omit(design$variables$.score)"
    else:
        test = _SCORES[scores]
    script.run(f"test <- {_code.call('svyranktest', f'{outcome} ~ {group}', 'design', test=test)}")
    is_t = not script.numbers("length(test$ddf)")[0]
    if rows.has_our_df:
        script.run(
            "test$parameter <- degf(design) - 1" if is_t else "test$ddf <- degf(design) - test$statistic",
            "test$p.value <- with(test, "
            + (
                "2 * pt(-abs(statistic), parameter))"
                if is_t
                else "pf(parameter / statistic, statistic, ddf, lower.tail = FALSE))"
            ),
        )
    if is_t:
        script.run("result <- data.frame(statistic = test$statistic, df = test$parameter, p_value = test$p.value)")
    else:
        script.run(
            "# R keeps the chi-square as the parameter, and refers it to F over its degrees of freedom.",
            "k <- test$statistic",
            "result <- data.frame(statistic = c(test$parameter) / k, numerator_df = k, df = test$ddf,",
            "  p_value = c(test$p.value))",
        )
    if adjusted and not is_t:
        script.formulas.append("the adjustment of the Wald test")
        script.run(
            "result <- transform(result, statistic = statistic * (df + 1) / (df + k), df = df + 1)",
            "result$p_value <- with(result, pf(statistic, k, df, lower.tail = FALSE))",
        )
    return RankTestTwin(script, f"Rank test of {column} by {by}", is_t=is_t)


class RankTestTwin(TestTwin):
    def difference(self) -> EstimateTwin:
        """That of two groups' mean scores, which is what imputations pool."""
        if not self._is_t:
            raise DataError("R's svyranktest keeps no estimates of more than two groups, so it cannot pool them.")
        script = self._script.fork()
        script.run(
            "se <- test$estimate / test$statistic",
            "limits <- test$estimate + qt(c(0.025, 0.975), test$parameter) * se",
            "result <- data.frame(estimate = test$estimate, se, lower = limits[1], upper = limits[2],",
            "  df = test$parameter)",
        )
        return EstimateTwin(script, self._what, Layout({}, np.zeros(1, dtype=np.intp)), level=0.95)
