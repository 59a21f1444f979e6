"""The twins of several imputations as one, by mitools' MIcombine and mitml's D1."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rbridge import _code
from rbridge._conventions import Convention, Rules
from rbridge._layout import Layout
from rbridge._rank_mirror import RankTestTwin
from rbridge._replay import remarks_of, replayable
from rbridge._results import EstimateTwin
from rbridge._script import Script
from rbridge._session import session
from rbridge._table_mirror import TableMirror
from rbridge._test_twin import TestTwin
from surveymiss import DataError, Estimate
from surveymiss._core.types import FloatArray, IntArray
from surveymiss._inference.hypotheses import HypothesisTest


def pooled_twin(copies: Sequence[Any], rules: Rules, within: str | None = None) -> Any:
    """Estimates or tests."""
    if isinstance(copies[0], RankTestTwin):
        difference = PooledTwin([each.difference() for each in copies], rules, within=within)
        return difference._test_each(np.zeros(1), "two_sided", None)
    if isinstance(copies[0], TestTwin):
        return _pooled_test(copies, rules)
    return PooledTwin(copies, rules, within=within)


def _on_each(scripts: Sequence[Script], rules: Rules, kept: Sequence[str]) -> Script:
    """A script whose `copies` have what each of the scripts has left in the variables `kept`."""
    script = Script(None, rules, ["survey", "mitools"])
    for each in scripts:
        script.has_only_estimates |= each.has_only_estimates
        script.asked |= each.asked
        script.renamed |= each.renamed
        script.formulas += each.formulas
        script.from_python += each.from_python
        script.remarks += [remark for remark in remarks_of(each) if remark not in script.remarks]
        script.use(*each.snippets)
    last = _code.call("list", *(f"{name} = {name}" for name in kept))
    analyses = ["function(imputation) with(imputation, " + _code.block([*each.lines, last]) + ")" for each in scripts]
    with session():
        inputs = {f"imputation{number}": each.all_inputs() for number, each in enumerate(scripts, 1)}
        found = {name: each.value(last) for name, each in zip(inputs, scripts, strict=True)}
    script.give("imputations", inputs)
    if len(set(analyses)) == 1:
        lines = [f"analyse <- {analyses[0]}", "copies <- lapply(imputations, analyse)"]
    else:
        listing = ",\n".join(analyses)
        lines = [f"analyses <- list({listing})", "copies <- Map(function(f, x) f(x), analyses, imputations)"]
    script.record(lines, copies=found)
    return script


def _check_rows(copies: Sequence[Any]) -> None:
    def rows(layout: Layout | None) -> Any:
        return layout and (layout.places.tolist(), [list(map(str, labels)) for labels in layout.keys.values()])

    if any(rows(each._layout) != rows(copies[0]._layout) for each in copies):
        raise DataError("R pools by position, and the imputations do not all have the same rows. Merge rare levels.")


def _pooled_test(copies: Sequence[TestTwin], rules: Rules) -> TestTwin:
    _check_rows(copies)
    script, first = _on_each([each._script for each in copies], rules, ["result"]), copies[0]
    script.use("pooled_test")
    script.formulas.append("the pooling of tests")
    script.run(f'result <- pooled_test(lapply(copies, `[[`, "result"), is_t = {_code.literal(first._is_t)})')
    return TestTwin(script, f"{first._what}; pooled", first._layout)


class PooledTwin(EstimateTwin):
    """Contrasts, shares, predictions and margins are found in each imputation, and then pooled."""

    def __init__(
        self,
        copies: Sequence[EstimateTwin],
        rules: Rules,
        *,
        within: str | None = None,
        df: float | None = None,
        level: float | None = None,
    ) -> None:
        _check_rows(copies)
        self._twins, self._pooling = copies, {"within": within, "df": df}
        first = copies[0]
        level = level or first.level
        script = self._combined([each._with_variances() for each in copies], rules, level)
        what, joint = f"{first._what}; pooled over {len(copies)} imputations", None if first._joint is None else ()
        super().__init__(script, what, first._layout, level=level, joint=joint, whole_df="design_df")

    def _combined(self, scripts: Sequence[Script], rules: Rules, level: float) -> Script:
        first, given_df = self._twins[0], self._pooling["df"]
        for each, twin in zip(scripts, self._twins, strict=True):
            each.run(f"design_df <- {twin._whole_df_in_r}")
        script = _on_each(scripts, rules, ["result", "estimates", "design_df"])
        lenders = "copies[1]" if self._pooling["within"] == "first" else "copies"
        complete = f"do.call(pmin, lapply({lenders}, function(copy) copy$result$df))"
        if given_df is not None:
            complete = f"rep({_code.literal(given_df)}, nrow(copies[[1]]$result))"
        script.run(
            "design_df <- copies[[1]]$design_df",
            f"complete <- {complete}",
            *["complete[is.infinite(complete)] <- design_df"] * (given_df is None),
            "values <- lapply(copies, function(copy) coef(copy$estimates))",
            f"variances <- rep_len(lapply({lenders}, function(copy) vcov(copy$estimates)), length(copies))",
            "fit <- MIcombine(values, variances)",
            "se <- sqrt(diag(vcov(fit)))",
            "df <- sapply(seq_along(complete), function(k)\n"
            "  MIcombine(values, variances, df.complete = complete[k])$df[k])",
            f"limits <- coef(fit) + qt({_code.literal((1 + level) / 2)}, df) * se %o% c(-1, 1)",
            "result <- data.frame(estimate = coef(fit), se, lower = limits[, 1], upper = limits[, 2], df)",
        )
        if any(np.isnan(each.se[first._layout.places >= 0]).any() for each in self._twins):
            script.run("result[is.na(Reduce(`+`, lapply(copies, function(copy) copy$result$se))), -1] <- NA")
        options = {"barnard_rubin": script.follows(Convention.BARNARD_RUBIN)}
        options["on_scale"] = script.follows(Convention.POOLING_SCALE)
        if any(options.values()):
            scale = first._scale
            script.use("share_limits", "pool_on_scale")
            script.formulas.append("Rubin's rules")
            named = [f"{name} = {_code.literal(value)}" for name, value in options.items()]
            given = [_code.literal(value) for value in (scale.name, scale.averages)] + [_code.vector(scale.bounds)]
            levels = _code.literal(first.level), _code.literal(level)
            is_plain = _code.literal(given_df is None and level == first.level)
            arguments = "copies", lenders, "complete", *given, *levels, is_plain, *named
            script.run(f"result <- {_code.call('pool_on_scale', *arguments)}")
        return script

    def _numbered(self, needs_covariance: bool) -> Script:
        if self._joint is None:
            return super()._numbered(needs_covariance)
        scripts = [each._with_covariance()._script.fork() for each in self._twins]
        script = self._combined(scripts, self._script.rules, self.level)
        script.run(
            "stretch <- ifelse(se > 0, result$se / se, 0)",
            "estimates <- numbered(result$estimate, vcov(fit) * tcrossprod(stretch))",
        )
        return script

    def _df_of_contrasts(self, script: Script, rows: str, df: float | None) -> str:
        if df is not None or self._joint is None:
            return super()._df_of_contrasts(script, rows, df)
        script.use("pool_on_scale")
        script.formulas.append("Barnard and Rubin's degrees of freedom of a function")
        within = "svycontrast(numbered(result$estimate, Reduce(`+`, variances) / length(copies)), contrasts)"
        complete = f"sapply({rows}, function(rows) min(complete[rows]))"
        return f"barnard_rubin_df(1 - c(SE({within}) / SE(fit))^2, length(copies), {complete})"

    def _each(self, method: str, *arguments: Any, **options: Any) -> Any:
        if not hasattr(self._twins[0], method):
            raise DataError(f"R's twin of this pooled result has no {method}. Mirror the imputed design itself.")
        results = [getattr(each, method)(*arguments, **options) for each in self._twins]
        if isinstance(results[0], TestTwin):
            return _pooled_test(results, self._script.rules)
        return PooledTwin(results, self._script.rules, **self._pooling)  # type: ignore[arg-type]

    @replayable
    def contrast(self, weights: Any = None, *, level: float | None = None, df: Any = None, **options: Any) -> Estimate:
        """By ``svycontrast`` in each imputation, so that the contrast has its own degrees of freedom."""
        if df is not None:
            return super().contrast(weights, level=level, df=df, **options)
        return self._each("contrast", weights, level=level or self.level, **options)  # type: ignore[no-any-return]

    @replayable
    def shares(self, *arguments: Any, **options: Any) -> Any:
        """Of a table."""
        return self._each("shares", *arguments, **options)

    @replayable
    def predict(self, *arguments: Any, **options: Any) -> Any:
        """Of a regression."""
        return self._each("predict", *arguments, **options)

    @replayable
    def margins(self, *arguments: Any, **options: Any) -> Any:
        """Of a regression."""
        return self._each("margins", *arguments, **options)

    @replayable
    def test(self, *arguments: Any, **options: Any) -> HypothesisTest:
        """By R's ``pt``, or jointly by mitml's D1. A table's tests are pooled by our formula."""
        if isinstance(self._twins[0], TableMirror):
            return self._each("test", *arguments, **options)  # type: ignore[no-any-return]
        return super().test(*arguments, **options)

    def _test_jointly(self, rows: IntArray, nulls: FloatArray, adjusted: bool, df: float | None) -> Script:
        script = self._numbered(len(rows) > 1)
        script.run(
            f"rows <- {_code.vector(self._layout.places[rows] + 1)}",
            f"gaps <- do.call(cbind, values)[rows, , drop = FALSE] - {_code.vector(nulls)}",
            "within <- simplify2array(lapply(variances, function(v) v[rows, rows, drop = FALSE]), except = NULL)",
        )
        complete = "design_df" if adjusted and np.isfinite(self._whole_df) else "min(complete[rows])"
        if adjusted or df is not None or script.follows(Convention.FEW_IMPUTATIONS):
            script.use("wald_test", "d1_test")
            script.formulas.append("the D1 test")
            given = complete if df is None else _code.literal(df)
            script.run(
                f"result <- d1_test(gaps, within, {given}, {_code.literal(adjusted)}, {_code.literal(df is None)})"
            )
            return script
        complete = complete if np.isfinite(script.numbers(complete)[0]) else "NULL"
        with session("mitml"):
            script.run(
                "# This is what mice's D1 and mitml's testConstraints call.",
                f"test <- mitml:::.D1(gaps, within, {complete})",
                "result <- with(test, data.frame(statistic = c(F), numerator_df = k, df = v, "
                "p_value = pf(c(F), k, v, lower.tail = FALSE)))",
            )
        return script
