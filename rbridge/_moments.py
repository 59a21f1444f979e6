"""Quantiles, variances and correlations, by svyquantile, svyvar and svycontrast."""

import math
from collections.abc import Sequence
from typing import Any

from rbridge import _code
from rbridge._adjustments import has_zero_weights, keep_weighted_rows
from rbridge._conventions import Convention
from rbridge._subpopulations import Subpopulations
from surveymiss._core.types import FloatArray

_TABLE = (
    "data.frame(estimate = found[, 1], se = found[, 4], lower = found[, 2], upper = found[, 3], df, row.names = NULL)"
)


def quantiles(rows: Subpopulations, names: Sequence[str], points: FloatArray, df: Any, center: str, rule: str) -> None:
    script, at = rows.script, _code.vector(points)
    rows.omit_gaps()
    values, level = [script.numeric(name) for name in names], _code.literal(rows.level)
    options = {"alpha": f"1 - {level}", "na_rm": rows.na_rm}
    has_own = center == "estimate" or (rule == "math" and df == math.inf and not rows.is_replicated)
    if not has_own or script.follows(Convention.QUANTILE_RULE):
        script.use("woodruff")
        script.formulas.append("the quantiles and Woodruff's limits, from svymean's SE of the distribution function")
        one = _code.call("woodruff", "design", "x", "p", _code.literal(rule), _code.literal(center), level, "df")
        columns = f"with(design$variables, {_code.call('list', *values)})"
        lines = [f"found <- do.call(rbind, lapply({columns}, function(x) t(sapply({at}, function(p) {one}))))"]
    elif center == "estimate":
        found = _code.call(
            "svyquantile", _code.formula(values), "design", at, qrule=_code.literal(rule), df="df", **options
        )
        lines = [f"found <- do.call(rbind, {found})"]
    else:
        woodruffs = {"ci": "TRUE", "method": '"constant"', "f": "1", "interval_type": '"Wald"', "df": "df"}
        old = _code.call("oldsvyquantile", "x", "design", at, **woodruffs, **options)
        body = [f"fit <- {old}", "cbind(c(coef(fit)), t(matrix(fit$CIs, 2)), c(SE(fit)))"]
        formulas = _code.call("list", *(f"~{value}" for value in values))
        lines = [f"found <- do.call(rbind, lapply({formulas}, {_code.function('x', body)}))"]
    rows.tabulate([f"df <- {rows.df_in_r(df)}", *lines, _TABLE])


def variances(rows: Subpopulations, names: Sequence[str], df: Any) -> None:
    script = rows.script
    rows.omit_gaps()
    if rows.is_replicated and has_zero_weights(script) and script.follows(Convention.ZERO_WEIGHTS):
        keep_weighted_rows(script)
    script.formulas.append("limits that are symmetric in the logarithm")
    formulas = _code.call("list", *(f"~{script.numeric(name)}" for name in names))
    body = [f"fit <- {_code.call('svyvar', 'x', 'design', na_rm=rows.na_rm)}", 'c(fit, sqrt(attr(fit, "var")))']
    rows.tabulate(
        [
            f"df <- {rows.df_in_r(df)}",
            f"found <- t(sapply({formulas}, {_code.function('x', body)}))",
            f"stretch <- exp({_critical(rows)} * found[, 2] / found[, 1])",
            "data.frame(estimate = found[, 1], se = found[, 2], lower = found[, 1] / stretch, "
            "upper = found[, 1] * stretch, df)",
        ]
    )


def correlations(rows: Subpopulations, pairs: Sequence[tuple[str, str]], df: Any) -> None:
    script = rows.script
    rows.omit_gaps()
    script.use("correlation")
    script.formulas.append("limits by Fisher's z")
    formulas = _code.call("list", *(_code.formula(map(script.numeric, pair)) for pair in pairs))
    rows.tabulate(
        [
            f"df <- {rows.df_in_r(df)}",
            f"fits <- lapply({formulas}, correlation_by_svycontrast, design)",
            "r <- sapply(fits, coef)",
            "se <- sapply(fits, SE)",
            f"margin <- {_critical(rows)} * se / (1 - r^2)",
            "data.frame(estimate = r, se, lower = tanh(atanh(r) - margin), upper = tanh(atanh(r) + margin), df)",
        ]
    )


def _critical(rows: Subpopulations) -> str:
    return f"qt({_code.literal((1 + rows.level) / 2)}, df)"
