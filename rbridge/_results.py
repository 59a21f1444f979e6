"""R's estimates. Their contrasts, functions and tests are computed by R too."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rbridge import _code
from rbridge._expressions import traced
from rbridge._layout import Layout
from rbridge._replay import Replayable, remarks_of, replayable
from rbridge._script import Script
from rbridge._test_twin import TestTwin, restored
from surveymiss import DataError, Estimate
from surveymiss._core.errors import listed
from surveymiss._core.options import check_choice, check_level, refuse_unused
from surveymiss._core.types import FloatArray, IntArray
from surveymiss._inference.contrasts import combinations, rows_named
from surveymiss._inference.hypotheses import Alternative, HypothesisTest
from surveymiss._inference.scales import IDENTITY, Scale
from surveymiss._inference.smooth import SmoothFunction
from surveymiss._inference.wald import as_nulls

_P_VALUES = {
    "two_sided": "2 * pt(-abs(statistic), df)",
    "less": "pt(statistic, df)",
    "greater": "pt(statistic, df, lower.tail = FALSE)",
}


class EstimateTwin(Estimate, Replayable):
    """The script's `result` has the columns estimate, se, lower, upper, df and perhaps deff.

    `joint` has the lines, or writes them, that leave in `fit` an object whose coef and vcov follow result's rows.
    `whole_df` is R's code for the degrees of freedom with which rows that have normal limits are tested.
    """

    def __init__(
        self,
        script: Script,
        what: str,
        layout: Layout,
        *,
        level: float,
        joint: Sequence[str] | Callable[[Script], Sequence[str]] | None = None,
        whole_df: str = "Inf",
        label: str = "estimate",
        t_test: str | None = None,
        scale: Scale = IDENTITY,
    ) -> None:
        self._script, self._what, self._layout, self._joint = script, what, layout, joint
        self._whole_df_in_r, self._t_test = whole_df, t_test
        found = script.result()
        values: dict[str, Any] = {name: layout.read(found[name]) for name in ("estimate", "se", "lower", "upper", "df")}
        if script.has_only_estimates:
            script.run('result[intersect(c("se", "lower", "upper", "deff"), names(result))] <- NA_real_')
            values, found = {"estimate": values["estimate"]}, {}
        super().__init__(
            method=f"{what}, by R",
            keys=layout.keys,
            level=level,
            extra={"deff": layout.read(found["deff"])} if "deff" in found else None,
            covariance=None if joint is None else self._covariance_by_r,
            remarks=remarks_of(script),
            label=label,
            scale=scale,
            design_df=lambda: float(script.numbers(whole_df)[0]),
            **values,
        )

    def __reduce__(self) -> Any:
        return restored, (Estimate, Estimate(**self._fields()).__getstate__())

    def _with_variances(self) -> Script:
        """A script whose `estimates` are named e1, e2, ... in the order of its result."""
        script = self._script.fork()
        script.attach_survey()
        script.use("numbered")
        script.run("estimates <- numbered(result$estimate, diag(result$se^2, nrow(result)))")
        return script

    def _numbered(self, needs_covariance: bool) -> Script:
        """As `_with_variances`, and with their covariances if R has them."""
        if self._joint is None:
            if needs_covariance:
                raise DataError(f"R gives no covariance between these rows ({self._what}).")
            return self._with_variances()
        script = self._script.fork()
        script.attach_survey()
        script.use("numbered")
        lines = self._joint(script) if callable(self._joint) else self._joint
        script.run(*lines, "estimates <- numbered(coef(fit), vcov(fit))")
        return script

    def _df_of_contrasts(self, script: Script, rows: str, df: float | None) -> str:
        """`rows` is R's list of the rows that each contrast reads."""
        return f"sapply({rows}, function(rows) min({self._test_df_in_r(df)}[rows]))"

    def _covariance_by_r(self) -> FloatArray:
        script, places = self._with_covariance()._script, self._layout.places
        matrix = script.numbers("as.matrix(vcov(estimates))")[np.ix_(places, places)]
        return np.where(np.isnan(np.add.outer(self.se, self.se)), np.nan, matrix)

    @replayable
    def _with_covariance(self) -> "EstimateTwin":
        return EstimateTwin(self._numbered(True), self._what, self._layout, level=self.level)

    def _test_df_in_r(self, df: float | None) -> str:
        """R's code for the degrees of freedom of each row of its result."""
        if df is not None:
            self._test_df(df)
            return f"rep({_code.literal(df)}, nrow(result))"
        if self._whole_df_in_r == "Inf" or not np.isinf(self.df).any():
            return "result$df"
        return f"ifelse(is.finite(result$df), result$df, {self._whole_df_in_r})"

    @property
    def _symbols(self) -> list[str]:
        return [f"e{place + 1}" for place in self._layout.places]

    @replayable
    def contrast(
        self,
        weights: Any = None,
        *,
        reference: Any = None,
        over: str | None = None,
        level: float | None = None,
        df: float | None = None,
    ) -> Estimate:
        """By ``svycontrast``."""
        made, symbols = combinations(self.keys, len(self), weights, reference, over), self._symbols
        texts, used = [], []
        for row in range(made.matrix.shape[0]):
            own = made.matrix[[row]].tocoo()
            pairs = [(column, weight) for column, weight in zip(own.col, own.data, strict=True) if weight]
            texts.append(_code.call("c", *(f"{symbols[column]} = {_code.literal(weight)}" for column, weight in pairs)))
            used.append([column for column, _ in pairs])
        is_difference = len(texts) == 1 and sorted(made.matrix.data) == [-1, 1]
        t_test = self._t_test if is_difference else None
        return self._by_svycontrast("Contrasts", made.keys, texts, used, level, df, t_test=t_test)

    @replayable
    def transform(
        self, function: Callable[[Any], Any], *, level: float | None = None, df: float | None = None
    ) -> Estimate:
        """By ``svycontrast``, which differentiates the function. It may use arithmetic, exp, log, sqrt and the like."""
        smooth = SmoothFunction(function, self.keys, len(self))
        smooth(self.estimate)
        found = traced(function, self.keys, len(self))
        if found is None:
            return self._by_our_delta_method(function, level, df)
        expressions, names = found
        is_rowwise = [each.rows for each in expressions] == [{row} for row in range(len(self))]
        keys: Mapping[str, Any] = {"function": np.arange(len(expressions))} if len(expressions) > 1 else {}
        keys = {"function": names} if names is not None else self.keys if is_rowwise else keys
        texts = [f"quote({each.written(self._symbols)})" for each in expressions]
        is_monotone = None
        if is_rowwise and level is None and df is None:
            is_monotone = ~np.isnan(smooth.image(self.lower, self.upper)[0])
        used = [sorted(each.rows) for each in expressions]
        return self._by_svycontrast("A function", keys, texts, used, level, df, is_monotone=is_monotone)

    def _by_our_delta_method(self, function: Callable[[Any], Any], level: float | None, df: float | None) -> Estimate:
        ours, script = Estimate(**self._fields()).transform(function, level=level, df=df), self._script.fork()
        script.from_python.append("the delta method, since R cannot differentiate this function")
        table = script.give("transformed", {k: getattr(ours, k) for k in ("estimate", "se", "lower", "upper", "df")})
        script.run(f"result <- data.frame({table})")
        joint = None
        if ours._covariance is not None:
            script.use("numbered")
            joint = [f"fit <- numbered(result$estimate, {script.give('covariance', ours.covariance)})"]
        layout, whole_df = Layout(ours.keys, np.arange(len(ours))), self._whole_df_in_r
        return EstimateTwin(
            script, f"A function of: {self._what}", layout, level=ours.level, joint=joint, whole_df=whole_df
        )

    def _by_svycontrast(
        self,
        title: str,
        keys: Mapping[str, Any],
        contrasts: Sequence[str],
        used: Sequence[Sequence[int]],
        level: float | None,
        df: float | None,
        *,
        is_monotone: Any = None,
        t_test: str | None = None,
    ) -> "EstimateTwin":
        """`used` has the rows that each contrast reads. Where `is_monotone`, the function is applied to the limits."""
        level = self.level if level is None else level
        check_level(level)
        is_present = [bool(rows) and not np.isnan(self.estimate[rows]).any() for rows in used]
        if not any(is_present):
            raise DataError(f"R has no estimate for the rows that are used ({self._what}).")
        kept = np.flatnonzero(is_present).tolist()
        script = self._numbered(needs_covariance=any(len(rows) > 1 for rows in used))
        reads = ", ".join(_code.vector(self._layout.places[used[k]] + 1) for k in kept)
        listing = ",\n  ".join(f"row{number} = {contrasts[k]}" for number, k in enumerate(kept, 1))
        script.run(
            f"contrasts <- list(\n  {listing}\n)",
            "fit <- svycontrast(estimates, contrasts)",
            "se <- c(SE(fit))",
            f"df <- {self._df_of_contrasts(script, f'list({reads})', df)}",
            f"limits <- c(coef(fit)) + qt({_code.literal((1 + level) / 2)}, df) * se %o% c(-1, 1)",
        )
        if is_monotone is not None and is_monotone[kept].any():
            rows = "" if is_monotone[kept].all() else _code.vector(np.flatnonzero(is_monotone[kept]) + 1)
            script.run(
                "# A monotone function of one estimate is applied to its limits.",
                'before <- setNames(asplit(result[c("lower", "upper")], 1), names(estimates))',
                "ends <- t(sapply(contrasts, function(f) range(eval(f, before))))",
                f"limits[{rows}, ] <- ends[{rows}, ]",
            )
        script.run("result <- data.frame(estimate = c(coef(fit)), se, lower = limits[, 1], upper = limits[, 2], df)")
        if unknown := [number for number, k in enumerate(kept, 1) if np.isnan(self.se[used[k]]).any()]:
            script.run(f'result[{_code.vector(unknown)}, c("se", "lower", "upper")] <- NA')
        return EstimateTwin(
            script,
            f"{title} of: {self._what}",
            Layout.of_some(keys, is_present),
            level=level,
            joint=None if self._joint is None else [],
            whole_df=self._whole_df_in_r if df is None else "Inf",
            t_test=t_test,
        )

    @replayable
    def test(
        self,
        rows: Any = None,
        *,
        null: ArrayLike = 0.0,
        alternative: Alternative = "two_sided",
        joint: bool = False,
        adjusted: bool = False,
        df: float | None = None,
    ) -> HypothesisTest:
        """By R's ``pt``, or for a regression's terms by ``regTermTest``."""
        check_choice("alternative", alternative, Alternative)
        is_joint = rows is not None or joint
        chosen = np.arange(len(self)) if rows is None else rows_named(self.keys, len(self), rows)
        # One number stays one in the script.
        nulls = as_nulls(null, len(chosen))[: np.size(null)]
        if not is_joint:
            refuse_unused("in a test of each row", adjusted=adjusted or None)
            return self._test_each(nulls, alternative, df)
        refuse_unused("in a joint test", alternative=None if alternative == "two_sided" else alternative)
        if (self._layout.places[chosen] < 0).any():
            raise DataError(f"R has no estimate for some of the rows that are tested ({self._what}).")
        what = "all the rows" if rows is None else listed(rows if isinstance(rows, list) else [rows], 12)
        return TestTwin(self._test_jointly(chosen, nulls, adjusted, df), f"Wald F test of {what}. {self._what}")

    def _test_each(self, nulls: FloatArray, alternative: Alternative, df: float | None) -> TestTwin:
        script = self._script.fork()
        against = _code.vector(nulls if len(nulls) == 1 else self._layout.in_rs_order(nulls))
        script.run(
            f"result$df <- {self._test_df_in_r(df)}",
            f"result$statistic <- (result$estimate - {against}) / result$se",
            f"result$p_value <- with(result, {_P_VALUES[alternative]})",
            "result$lower <- result$upper <- result$deff <- NULL",
        )
        if self._t_test and len(self) == 1 and alternative == "two_sided" and df is None and not nulls.any():
            script.run(f"test <- tryCatch({self._t_test}, error = function(e) NULL)")
            found = script.numbers("c(test$parameter, test$p.value)")
            if len(found) == 2 and not math.isclose(found[0], script.numbers("result$df")[0]):
                script.remarks.append(
                    f"R's svyttest gives p = {found[1]:.6g} on {found[0]:g} degrees of freedom, since it fits a "
                    "regression, which spends one. So does our glm."
                )
        return TestTwin(script, f"t test of: {self._what}", self._layout, is_t=True)

    def _test_jointly(self, rows: IntArray, nulls: FloatArray, adjusted: bool, df: float | None) -> Script:
        script, places = self._numbered(len(rows) > 1), _code.vector(self._layout.places[rows] + 1)
        script.use("wald_test")
        script.formulas.append("the Wald test")
        whole = self._whole_df_in_r
        available = whole if adjusted and df is None and whole != "Inf" else f"min({self._test_df_in_r(df)}[{places}])"
        options = {"null": _code.vector(nulls), "df": available, "adjusted": _code.literal(adjusted)}
        script.run(f"result <- {_code.call('wald_test', 'estimates', places, **options)}")
        return script
