"""Means, totals, shares and ratios, by svymean, svytotal, svyratio, svyciprop and svyby."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from rbridge import _code
from rbridge._conventions import Convention
from rbridge._results import EstimateTwin
from rbridge._script import Script
from rbridge._subpopulations import Subpopulations
from surveymiss import DataError
from surveymiss._core.errors import warn
from surveymiss._core.options import check_choice
from surveymiss._inference.scales import IDENTITY, Scale

_N = 'sum(weights(design, "sampling") != 0)'


@dataclass(frozen=True)
class Average:
    """R's `function` of the `terms`. `values` has an expression for each estimate, as a factor gives several."""

    function: str
    terms: Sequence[str]
    values: Sequence[str]
    denominator: str | None = None

    @classmethod
    def of(cls, function: str, values: Sequence[str], denominator: str | None = None) -> "Average":
        return cls(function, values, values, denominator)

    def over(self, size: float | None) -> "Average":
        """A mean as a total over the population's known size."""
        if size is None:
            return self
        return Average.of("svytotal", [f"I(({value}) / {_code.literal(size)})" for value in self.values])

    def call(self, rows: Subpopulations, *, by: str | None = None, **options: str | None) -> str:
        options = {"denominator": self.denominator and f"~{self.denominator}", "na_rm": rows.na_rm, **options}
        if by is None:
            design = "design = design" if self.denominator else "design"
            return _code.call(self.function, _code.formula(self.terms), design, **options)
        return _code.call("svyby", _code.formula(self.terms), by, "design", self.function, **options)


def share_df(interval: str, df: Any) -> Any:
    check_choice("interval", interval, ("wald", "logit", "beta", "korn_graubard"))
    if interval == "beta" and df not in (None, "design"):
        raise DataError("R's beta interval always takes the design's degrees of freedom. Leave df= out.")
    return df or (math.inf if interval == "wald" else "design")


def tabulate(rows: Subpopulations, average: Average, df: Any, deff: Any, interval: str | None = None) -> None:
    """Leave the estimates in `result`. `interval` is that of shares, or "count"."""
    script, level = rows.script, _code.literal(rows.level)
    rows.omit_gaps()
    deff_option = _code.literal(deff) if deff else None
    own_deff = "unlist(deff(fit))" if deff else None
    # Of several ratios, deff() gives only the first one's.
    has_several_ratios = average.denominator is not None and len(average.values) > 1
    own_deff = 'c(attr(fit, "deff"))' if deff and has_several_ratios else own_deff
    if deff and average.denominator and rows.is_replicated and script.follows(Convention.RATIO_DEFF):
        deff_option, own_deff = None, _ratio_deff(rows, average, deff)
    lines = [f"df <- {rows.df_in_r(df)}", *_limits(rows, average, interval, level)]
    columns = {"estimate": "c(coef(fit))", "se": "c(unlist(SE(fit)))", "lower": "limits[, 1]", "upper": "limits[, 2]"}
    # svyby serves where all the groups' limits come from one call of confint. It cannot give back deff = "replace".
    has_plain_limits = df != "design" and len(lines) == 2 and "confint" in lines[1]
    if rows.by and has_plain_limits and (not deff or (deff_option == "TRUE" and not has_several_ratios)):
        groups = f"as.data.frame(fit)[{_code.vector(rows.by[1:].split(' + '))}]"
        table = _code.call("data.frame", groups, **columns, df="df", deff=own_deff, row_names="NULL")
        script.run(f"fit <- {average.call(rows, by=rows.by, deff=deff_option)}", *lines, f"result <- {table}")
    else:
        sizes = _N if interval in ("beta", "korn_graubard") else None
        table = _code.call("data.frame", **columns, df="df", deff=own_deff, rows=sizes)
        rows.tabulate([f"fit <- {average.call(rows, deff=deff_option)}", *lines, table])


def _ratio_deff(rows: Subpopulations, average: Average, deff: Any) -> str:
    rows.script.use("ratio_deff")
    rows.script.formulas.append("the design effect of a ratio")
    top, bottom = (
        f"with(design$variables, {text})" for text in (_code.call("cbind", *average.values), average.denominator)
    )
    return _code.call("ratio_deff", "fit", "design", top, bottom, _code.literal(deff))


def _limits(rows: Subpopulations, average: Average, interval: str | None, level: str) -> list[str]:
    script, lines = rows.script, [f"limits <- confint(fit, level = {level}, df = df)"]
    if interval is None:
        return lines
    if interval == "count":
        return lines + ["limits <- pmax(limits, 0)"] * script.follows(Convention.BOUNDED_LIMITS)
    if interval != "wald" and average.function == "svytotal":
        raise DataError("R has no logit or beta interval for a share of a given population_size.")
    if interval == "korn_graubard":
        script.use("share_limits")
        script.formulas.append("Korn and Graubard's limits with NCHS's cap on the effective sample size")
        return [f"limits <- beta_limits(fit, {_N}, df, {level}, most = {_N}{_age_adjusted_variance(rows, average)})"]
    if interval != "wald":
        method = '"xlogit"' if interval == "logit" else '"beta"'
        one = _code.call("svyciprop", "share", "design", method=method, level=level, df="df", na_rm=rows.na_rm)
        shares = _code.call("list", *(f"~I({value})" for value in average.values))
        lines = [f'limits <- t(sapply({shares}, function(share) attr({one}, "ci")))']
    if interval == "beta" and (
        rows.has_our_df or rows.counts_only_used_rows() or script.follows(Convention.EXACT_LIMITS)
    ):
        script.use("share_limits")
        return [f"limits <- beta_limits(fit, {_N}, df, {level})"]
    if interval == "wald" and script.follows(Convention.BOUNDED_LIMITS):
        lines.append("limits <- pmin(pmax(limits, 0), 1)")
    if script.follows(Convention.EXACT_LIMITS):
        script.use("share_limits")
        lines.append("at_edge <- pmin(abs(coef(fit)), abs(1 - coef(fit))) < 1e-11")
        lines.append(f"limits[at_edge, ] <- exact_limits(round(coef(fit)), {_N}, {level})[at_edge, ]")
    return lines


def _age_adjusted_variance(rows: Subpopulations, average: Average) -> str:
    """After standardizing, NCHS measures the effective size against a sample that is stratified by the standard."""
    standards = [step for name, step in rows.design.recipe if name == "standardize"]
    if not standards:
        return ""
    values = f"with(design$variables, {_code.call('cbind', *average.values)})"
    level = f"design$variables${rows.script.column(standards[-1]['column'])}"
    return f",\n  spread = standardized_spread(design, {values}, {level}, {_code.vector(standards[-1]['shares'])})"


def joint(rows: Subpopulations, average: Average, script: Script) -> list[str]:
    """The lines that give the estimates their covariance."""
    if (rows.by or average.denominator) and script.follows(Convention.JOINT_COVARIANCE):
        script.use("joint_ratios")
        top = f"with(design$variables, {_code.call('cbind', *average.values)} + 0)"
        bottom = {"svytotal": "NULL", "svymean": "1"}.get(average.function)
        bottom = bottom or f"with(design$variables, {average.denominator})"
        return [f"fit <- joint_ratios(design, {rows.by or 'NULL'}, {top}, {bottom})"]
    if rows.by or average.denominator:
        return [f"fit <- {average.call(rows, by=rows.by, covmat='TRUE')}"]
    return []


def estimate(
    rows: Subpopulations,
    average: Average,
    what: str,
    points: Mapping[str, Any],
    *,
    df: Any,
    deff: Any = False,
    interval: str | None = None,
    slots: Any = None,
    t_test: str | None = None,
) -> EstimateTwin:
    earlier = len(rows.script.remarks)
    tabulate(rows, average, df, deff, interval)
    # R's warnings about an average bear on ours too. A second run, our way, would only repeat them.
    for warning in [] if rows.script.rules.followed else rows.script.remarks[earlier:]:
        warn(warning)
    scale = IDENTITY if interval is None else Scale(interval, bounds=(0, 1))
    return rows.estimate(what, points, slots, joint=partial(joint, rows, average), t_test=t_test, scale=scale)
