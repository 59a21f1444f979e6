"""Proportional odds regression, by svyolr."""

from itertools import pairwise
from typing import Any

import numpy as np

from rbridge import _code
from rbridge._conventions import Convention
from rbridge._model_formula import ModelFormula
from rbridge._regression_mirror import CoefficientsTwin, leave_out_unused
from rbridge._results import EstimateTwin
from rbridge._script import Script
from rbridge._subpopulations import Subpopulations
from surveymiss._core.columns import to_factor
from surveymiss._core.types import FloatArray, IntArray


class OrdinalMirror(CoefficientsTwin):
    """The slopes, and then the thresholds."""

    def __init__(self, rows: Subpopulations, outcome: str, right_side: str, df: Any) -> None:
        script = rows.script
        model = ModelFormula(script, right_side, rows.used)
        levels = to_factor(model.frame([outcome])[outcome]).levels.tolist()
        self._thresholds = [f"{_plain(low)}|{_plain(high)}" for low, high in pairwise(levels)]
        formula = f"factor({script.column(outcome)}) ~ {model.text}"
        lines = leave_out_unused(rows, [outcome, *model.variables])
        lines.append(f"fit <- svyolr({formula}, design, control = list(reltol = 1e-15, maxit = 1000))")
        if script.follows(Convention.EXACT_INFORMATION):
            script.use("exact_olr")
            script.formulas.append("the proportional odds model, from svyolr's fit on")
            lines.append("fit <- exact_olr(fit, design)")
        if df != "residual":
            lines.append(f"fit$df.residual <- {rows.df_in_r(df)}")
        elif rows.has_our_df:
            lines.append("fit$df.residual <- fit$df.residual + degf(design) - survey::degf(design)")
        lines.append("fit$matrix <- model.matrix(terms(fit), droplevels(model.frame(terms(fit), design$variables)))")
        rows.define("fit", [*lines, "fit"])
        rows.tabulate(
            [
                "estimate <- c(fit$coefficients, fit$zeta)",
                "se <- sqrt(diag(vcov(fit)))",
                f"margin <- qt({_code.literal((1 + rows.level) / 2)}, fit$df.residual) * se",
                'slopes <- labels(terms(fit))[attr(fit$matrix, "assign")[-1]]',
                'coefficient <- c(names(fit$coefficients), paste0("|", seq_along(fit$zeta)))',
                'data.frame(coefficient, term = c(slopes, rep("1", length(fit$zeta))), estimate, se,\n'
                "  lower = estimate - margin, upper = estimate + margin, df = fit$df.residual, row.names = NULL)",
            ],
            of="fit",
        )
        script.run("design_df <- degf(design)")
        self._read(script, f"Ordinal regression of {outcome}", model, rows, level=rows.level, whole_df="design_df")

    def _test_jointly(self, rows: IntArray, nulls: FloatArray, adjusted: bool, df: float | None) -> Script:
        # regTermTest looks for the model's data in the workspace.
        return EstimateTwin._test_jointly(self, rows, nulls, adjusted, df)

    def _our_name(self, name: str) -> str:
        return self._thresholds[int(name[1:]) - 1] if name.startswith("|") else name


def _plain(level: Any) -> Any:
    return int(level) if isinstance(level, float | np.floating) and float(level).is_integer() else level
