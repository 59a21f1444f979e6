"""Kaplan–Meier curves, cumulative incidence and the log-rank test, by R's survival and survey."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rbridge import _code
from rbridge._conventions import Convention
from rbridge._lifetimes import Lifetimes
from rbridge._regression_mirror import leave_out_unused
from rbridge._replay import replayable
from rbridge._subpopulations import Subpopulations
from rbridge._test_twin import TestTwin
from surveymiss import DataError, Estimate
from surveymiss._core.options import as_names, as_probabilities
from surveymiss._core.types import FloatArray, Names
from surveymiss._inference.hypotheses import HypothesisTest
from surveymiss._inference.scales import IDENTITY, LOG_LOG

_INDEPENDENT = ["fit <- numbered(result$estimate, diag(result$se^2, nrow(result)))"]
_LIMITS = "lower = limits[, 1], upper = limits[, 2]"


class CurveMirror(Lifetimes):
    """For a frame, everything is survfit's. For a design, survey gives the variance of survfit's weighted curve."""

    def _start(self, level: float) -> tuple[Subpopulations, str]:
        rows = self._rows(level=level)
        response = self._response(rows)
        rows.omit_gaps()
        return rows, response

    def _survfit(self, rows: Subpopulations, response: str) -> str:
        options = {"conf_type": '"log-log"', "conf_int": _code.literal(rows.level)}
        if self._recipe["analysis"] == "incidence" and self._study["entry"] is not None:
            options["id"] = "seq_len(nrow(rows))"
        return f"fit <- {_code.call('survfit', f'{response} ~ 1', 'rows', **options)}"

    def _by_design(self, rows: Subpopulations, response: str, at: FloatArray, kind: str) -> tuple[list[str], list[str]]:
        """The lines that give one group's estimates, and those that give all the groups' with their covariance."""
        rows.script.use("survey_curve")
        rows.script.formulas.append("the limits")
        arguments = "design", f"~{response}", _code.vector(at), _code.literal(kind)
        lines = [f"fit <- {_code.call('survey_curve', *arguments)}", "estimate <- c(coef(fit))", "se <- c(SE(fit))"]
        joint = [f"fit <- {_code.call('survey_curve', *arguments, by=rows.by)}"]
        return [*lines, f"df <- {rows.df_in_r(self._reading.df)}"], joint

    @replayable
    def at(self, times: ArrayLike | None = None, *, cause: Any = None, level: float = 0.95) -> Estimate:
        """By ``summary`` of ``survfit``."""
        rows, response = self._start(level)
        asked = self._event_times(rows) if times is None else self._times(times, "times")
        distinct, slots = np.unique(asked, return_inverse=True)
        causes, points = self._study["causes"], {"time": asked}
        is_incidence = self._recipe["analysis"] == "incidence"
        if is_incidence:
            chosen = list(causes if cause is None else cause if isinstance(cause, list | tuple) else [cause])
            slots = np.concatenate([slots + causes.index(each) * len(distinct) for each in chosen])
            points = {
                "cause": np.repeat(np.array(chosen, dtype=object), len(asked)),
                "time": np.tile(asked, len(chosen)),
            }
        joint = _INDEPENDENT if slots.max() == 0 and len(causes) < 2 else None
        if self._is_frame:
            column = "c(matrix(curve${}, length(curve$time))[, -1])".format if is_incidence else "curve${}".format
            lines = [
                self._survfit(rows, response),
                f"curve <- summary(fit, times = {_code.vector(distinct)}, extend = TRUE)",
                f"estimate <- {column('pstate' if is_incidence else 'surv')}",
                f"se <- {column('std.err')}",
                f"limits <- cbind({column('lower')}, {column('upper')})",
                "df <- Inf",
            ]
        else:
            lines, joint = self._by_design(rows, response, distinct, "pstate")
            lines.append(f"limits <- estimate^exp(({_critical(rows)} * se / (estimate * log(estimate))) %o% c(-1, 1))")
        lines += self._before_any_event(rows, response, distinct, "0" if is_incidence else "1")
        rows.tabulate([*lines, f"data.frame(estimate, se, {_LIMITS}, df)"])
        what = "Cumulative incidence" if is_incidence else "Kaplan–Meier survival"
        return rows.estimate(what, points, slots, joint=joint, scale=LOG_LOG)

    def _event_times(self, rows: Subpopulations) -> FloatArray:
        status = self._study["status"]
        has_event = status > 0 if self._recipe["analysis"] == "incidence" else status == 1
        return np.unique(self._study["time"][rows.used & has_event])

    def _before_any_event(self, rows: Subpopulations, response: str, at: FloatArray, start: str) -> list[str]:
        """`start` is the estimate's value until then."""
        if not rows.script.follows(Convention.NO_EVENT_YET):
            return []
        rows.script.use("no_event_yet")
        data = "rows" if self._is_frame else 'design$variables[weights(design, "sampling") != 0, , drop = FALSE]'
        chance = f"no_event_yet(with({data}, {response}), {_code.vector(at)}, {_code.literal(rows.level)})"
        exact = f"cbind(0, 1 - {chance})" if start == "0" else f"cbind({chance}, 1) * {start}"
        return [
            f"exact <- ({exact})[rep_len(seq_len({len(at)}), length(estimate)), , drop = FALSE]",
            f"is_flat <- which(abs(estimate - {start}) < 1e-13 * pmax(1, estimate))",
            "limits[is_flat, ] <- exact[is_flat, ]",
        ]

    @replayable
    def restricted_mean(self, horizon: ArrayLike, *, level: float = 0.95) -> Estimate:
        """By the ``rmean`` of survfit's summary."""
        rows, response = self._start(level)
        asked = self._times(horizon, "horizon")
        distinct, slots = np.unique(asked, return_inverse=True)
        ends, joint = _code.vector(distinct), _INDEPENDENT if len(distinct) == 1 else None
        if self._is_frame:
            lines = [
                self._survfit(rows, response),
                f"found <- sapply({ends}, function(horizon) if (horizon < min(fit$time)) c(horizon, 0) else {{",
                "  table <- summary(fit, rmean = horizon)$table",
                '  table[grep("rmean", names(table))]',
                "})",
                "estimate <- found[1, ]",
                "se <- found[2, ]",
                "df <- Inf",
            ]
        else:
            lines, joint = self._by_design(rows, response, distinct, "rmst")
        lines.append(f"limits <- estimate + ({_critical(rows)} * se) %o% c(-1, 1)")
        if rows.script.follows(Convention.BOUNDED_LIMITS):
            lines.append(f"limits <- pmin(pmax(limits, 0), {ends})")
        lines += self._before_any_event(rows, response, distinct, ends)
        rows.tabulate([*lines, f"data.frame(estimate, se, {_LIMITS}, df, row.names = NULL)"])
        return rows.estimate(
            "Kaplan–Meier restricted mean", {"horizon": asked}, slots, joint=joint, scale=IDENTITY.within(0, np.inf)
        )

    @replayable
    def quantile(self, probabilities: ArrayLike = 0.5, *, level: float = 0.95) -> Estimate:
        """By ``quantile`` of survfit's curve. R gives no SE, so it comes from the width of R's limits."""
        self._refuse_pooling("quantiles")
        rows, response = self._start(level)
        points, script = as_probabilities(probabilities), rows.script
        lines = [self._survfit(rows, response)]
        if not self._is_frame:
            lines = [
                '.w <- weights(design, "sampling")',
                f"fit <- survfit({response} ~ 1, design$variables, .w, .w > 0)",
            ]
            script.keep_only_estimates("survfit knows the survey's weights but not its design")
        elif script.follows(Convention.FIRST_CROSSING):
            lines.append("falling <- function(limit) replace(limit, !is.na(limit), cummin(na.omit(limit)))")
            lines += ["fit$lower <- falling(fit$lower)", "fit$upper <- falling(fit$upper)"]
        rows.tabulate(
            [
                *lines,
                f"found <- quantile(fit, {_code.vector(points)})",
                f"se <- (found$upper - found$lower) / (2 * qnorm({_code.literal((1 + level) / 2)}))",
                "data.frame(estimate = found$quantile, se, lower = found$lower, upper = found$upper, df = Inf)",
            ]
        )
        return rows.estimate("Kaplan–Meier quantile", {"probability": points})

    def _refuse_pooling(self, what: str) -> None:
        if len(self._recipe["studies"]) > 1:
            raise DataError(f"R has no twin of {what} from pooled curves. Mirror the fit to one completed frame.")

    @replayable
    def test(self, *, strata: Names | None = None, rho: float = 0.0) -> HypothesisTest:
        """By ``survdiff``, or for a design by ``svylogrank``."""
        self._refuse_pooling("a log-rank test")
        groups, layers = as_names(self._reading.groups, "groups"), as_names(strata, "strata")
        if not groups:
            raise DataError("The log-rank test compares two or more groups. Name them in groups=.")
        rows = self._rows([*groups, *layers], is_split=False)
        script, symbols = rows.script, [rows.script.column(name) for name in groups]
        group = f"factor({symbols[0]})" if len(groups) == 1 else _code.call("interaction", *symbols, drop="TRUE")
        formula = f"{self._response(rows)} ~ {group}{strata_term(rows, layers)}"
        power = _code.literal(rho) if rho else None
        rows.omit_gaps()
        if self._is_frame:
            script.run(f"test <- {_code.call('survdiff', formula, 'rows', rho=power)}")
            script.run("statistic <- test$chisq", "k <- sum(rowSums(as.matrix(test$exp)) > 0) - 1")
        else:
            script.run(*leave_out_unused(rows, groups))
            method = '"score"' if rows.is_replicated else None
            script.run(
                f"test <- {_code.call('svylogrank', formula, 'design', rho=power, method=method)}",
                'statistic <- if (is.list(test)) test[[2]][[1]] else test[["Chisq"]]',
                f"k <- nlevels(with(design$variables, {group})) - 1",
            )
        if self._is_frame or self._reading.df == math.inf:
            script.run("result <- data.frame(statistic, df = k, p_value = pchisq(statistic, k, lower.tail = FALSE))")
        else:
            lines = ["df <- Inf"]
            if script.follows(Convention.ADJUSTED_LOG_RANK):
                whole = rows.df_in_r(self._reading.df)
                lines = [f"df <- {whole} - k + 1", f"statistic <- statistic * df / {whole}"]
            p_value = "pf(statistic / k, k, df, lower.tail = FALSE)"
            script.run(
                *lines, f"result <- data.frame(statistic = statistic / k, numerator_df = k, df, p_value = {p_value})"
            )
        return TestTwin(script, "Log-rank test")


def strata_term(rows: Subpopulations, names: Sequence[str]) -> str:
    return f" + {_code.call('strata', *map(rows.script.column, names))}" if names else ""


def _critical(rows: Subpopulations) -> str:
    return f"qt({_code.literal((1 + rows.level) / 2)}, df)"
