"""Cox regression, by coxph and svycoxph."""

import contextlib
from typing import Any

from rbridge import _code
from rbridge._conventions import Convention
from rbridge._curve_mirror import strata_term
from rbridge._lifetimes import Lifetimes
from rbridge._model_formula import ModelFormula
from rbridge._regression_mirror import CoefficientsTwin, leave_out_unused
from rbridge._replay import replayable
from rbridge._results import EstimateTwin
from rbridge._script import Script
from rbridge._session import RError
from surveymiss._core.formulas import variables_of
from surveymiss._core.types import FloatArray, IntArray


class CoxMirror(CoefficientsTwin):
    """R's coefficients. Their contrasts and tests are R's too."""

    def __init__(self, source: "CoxSource") -> None:
        recipe, reading, self._is_frame = source._recipe, source._reading, source._is_frame
        names = [*dict.fromkeys([*variables_of(recipe["formula"]), *recipe["strata"]])]
        rows = source._rows(names, level=recipe["level"])
        script, self._has_strata = rows.script, bool(recipe["strata"])
        model = ModelFormula(script, recipe["formula"], rows.used)
        formula = f"{source._response(rows)} ~ {model.text}{strata_term(rows, recipe['strata'])}"
        # svycoxph takes ties= for a column.
        options = {"method": _code.literal(recipe["ties"]), "control": "coxph.control(eps = 1e-11, iter.max = 50)"}
        if self._is_frame:
            rows.omit_gaps()
            robust = {"robust": "TRUE", "id": "seq_len(nrow(rows))"} if recipe["robust"] else {}
            # coxph keeps a level that no row has, as a term with no estimate.
            lines = [f"fit <- {_code.call('coxph', formula, 'droplevels(rows)', **options, **robust, model='TRUE')}"]
        else:
            lines = [*leave_out_unused(rows, names), "design$variables <- droplevels(design$variables)"]
            lines.append(f"fit <- {_code.call('svycoxph', formula, 'design', **options)}")
        has_t = reading.df != "design" or (not self._is_frame and script.follows(Convention.COX_DF))
        df = rows.df_in_r(reading.df) + " + 1 - length(coef(fit))" * recipe["is_residual"] if has_t else "Inf"
        self._has_own_df = has_t or self._is_frame
        rows.tabulate(
            [
                *lines,
                f"df <- {df}",
                "se <- sqrt(diag(vcov(fit)))",
                f"margin <- qt({_code.literal((1 + rows.level) / 2)}, df) * se",
                "term <- rep(names(fit$assign), lengths(fit$assign))",
                "data.frame(coefficient = names(coef(fit)), term, estimate = coef(fit), se,\n"
                "  lower = coef(fit) - margin, upper = coef(fit) + margin, df, row.names = NULL)",
            ]
        )
        whole_df = "Inf" if self._is_frame or not self._has_own_df else "degf(design)"
        self._read(script, f"Cox regression of {reading.time}", model, rows, level=rows.level, whole_df=whole_df)

    def _test_jointly(self, rows: IntArray, nulls: FloatArray, adjusted: bool, df: float | None) -> Script:
        if df is None and not self._has_own_df:
            # Unlike svycoxph's summary, regTermTest counts the design's degrees of freedom.
            df = float(self._script.numbers("fit$degf.resid")[0]) if self._joint is not None else None
        # regTermTest takes the wrong columns of a stratified model, and in some versions finds none at all.
        if not (self._has_strata or self._is_frame):
            with contextlib.suppress(RError):
                return super()._test_jointly(rows, nulls, adjusted, df)
        return EstimateTwin._test_jointly(self, rows, nulls, adjusted, df)

    def _joint_df(self, df: float | None) -> str | None:
        return f"min({self._test_df_in_r(df)})"


class CoxSource(Lifetimes):
    @replayable
    def fit(self) -> Any:
        return CoxMirror(self)
