"""A regression, computed by R's survey."""

import copy
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from rbridge import _code
from rbridge._conventions import Convention
from rbridge._designs import AnyDesign
from rbridge._layout import Layout
from rbridge._model_formula import ModelFormula, quantity_in_r, r_frame
from rbridge._replay import replayable
from rbridge._results import EstimateTwin
from rbridge._script import Script
from rbridge._subpopulations import Subpopulations
from surveymiss import DataError, Estimate
from surveymiss._core.columns import to_factor
from surveymiss._core.errors import suggestion
from surveymiss._core.formulas import split_formula, variables_of
from surveymiss._core.frames import Table
from surveymiss._core.options import as_names, check_choice
from surveymiss._core.quantities import Quantity, with_constant
from surveymiss._core.types import FloatArray, Frame, IntArray, Names
from surveymiss._inference.scales import IDENTITY, LOG, LOGIT

_FAMILIES = {"linear": None, "logistic": "quasibinomial()", "poisson": "quasipoisson()", "gamma": 'Gamma("log")'}
# glm stops on the deviance, which settles long before the ninth digit of a coefficient.
_TIGHT = {"epsilon": "1e-15", "maxit": "60"}


class CoefficientsTwin(EstimateTwin):
    """The script's `fit` is a model, and its `result` has R's name and term of each coefficient."""

    def _read(
        self, script: Script, what: str, model: ModelFormula, rows: Subpopulations | None, **options: Any
    ) -> None:
        found = script.result()
        spelled = [self._our_name(name) for name in model.spelled(found["coefficient"], found["term"])]
        names = list(dict.fromkeys([*(name for name in model.our_terms.names if name in spelled), *spelled]))
        points, point_of_rows = {"term": np.array(names, dtype=object)}, np.array([names.index(n) for n in spelled])
        layout = Layout(points, np.argsort(point_of_rows)) if rows is None else rows.layout(points, None, point_of_rows)
        self._terms, is_single = found["term"], rows is None or rows.by is None
        super().__init__(script, what, layout, joint=[] if is_single else None, label="coefficient", **options)

    def _our_name(self, name: str) -> str:
        return name

    def _test_jointly(self, rows: IntArray, nulls: FloatArray, adjusted: bool, df: float | None) -> Script:
        places = np.sort(self._layout.places[rows])
        terms = list(dict.fromkeys(self._terms[place] for place in places))
        is_whole = len(places) == sum(term in terms for term in self._terms) and "1" not in terms
        if adjusted or self._joint is None or not is_whole:
            return super()._test_jointly(rows, nulls, adjusted, df)
        script, null = self._script.fork(), None
        if nulls.any():
            null = _code.vector(nulls[np.argsort(self._layout.places[rows])] if len(nulls) > 1 else nulls)
        # R's labels hold only what we wrote, with its strings escaped again.
        script.run(
            f"test <- {_code.call('regTermTest', 'fit', _code.vector(terms), null=null, df=self._joint_df(df))}",
            "result <- data.frame(statistic = c(if (is.null(test$Ftest)) test$chisq / test$df else test$Ftest),",
            "  numerator_df = test$df, df = c(test$ddf, Inf)[1], p_value = c(test$p))",
        )
        return script

    def _joint_df(self, df: float | None) -> str | None:
        return f"min({self._test_df_in_r(df)})" if df is not None or np.isinf(self.df).any() else None


class RegressionMirror(CoefficientsTwin):
    """R's coefficients, with the methods of a design's regression. With by=, they have no covariance."""

    def __init__(
        self, design: AnyDesign, script: Script, formula: str, family: str, offset: str | None, df: Any, options: Any
    ) -> None:
        check_choice("family", family, _FAMILIES)
        left, right = split_formula(formula)
        if left is None:
            raise DataError(f"The formula needs an outcome on its left, as in 'y ~ {right}'.")
        outcome = Quantity.of(left, script.columns.table)
        self._offset = None if offset is None else Quantity.of(offset, script.columns.table)
        self._covariates = [*dict.fromkeys([*variables_of(right), *(self._offset.variables if self._offset else ())])]
        names = [*dict.fromkeys([*outcome.variables, *self._covariates])]
        self._rows = rows = Subpopulations(design, script, names, **options)
        script, self._family = rows.script, _FAMILIES[family]
        self._mean_scale = {"linear": IDENTITY, "logistic": replace(LOGIT, averages=True)}.get(family, LOG)
        self._model = model = ModelFormula(script, right, rows.used)
        self._outcome = quantity_in_r(outcome, script, model)
        self._offset_in_r = self._offset and quantity_in_r(self._offset, script, model)
        lines = leave_out_unused(rows, names)
        terms = model.text + f" + offset({self._offset_in_r})" * bool(self._offset)
        lines += self._fitting(f"{self._outcome} ~ {terms}")
        if df != "residual":
            lines.append(f"fit$df.residual <- {rows.df_in_r(df).replace('(design)', '(fit$survey.design)')}")
        elif rows.has_our_df:
            lines.append("fit$df.residual <- degf(design) + 1 - fit$rank")
        rows.define("fit", [*lines, "fit"])
        rows.tabulate(
            [
                "df <- max(fit$df.residual, 0)",
                "known <- !is.na(fit$coefficients)",
                'term <- c("1", labels(terms(fit)))[attr(model.matrix(fit), "assign") + 1][known]',
                f"limits <- confint(fit, level = {_code.literal(rows.level)})",
                "data.frame(coefficient = names(which(known)), term, estimate = fit$coefficients[known],\n"
                "  se = SE(fit), lower = limits[, 1], upper = limits[, 2], df, row.names = NULL)",
            ],
            of="fit",
        )
        script.run(f"design_df <- degf({'design' if rows.by else 'fit$survey.design'})")
        self._read(script, f"Regression of {outcome.text}", model, rows, level=rows.level, whole_df="design_df")

    def _fitting(self, formula: str) -> list[str]:
        lines = [f"fit <- {_code.call('svyglm', formula, 'design', family=self._family)}"]
        if self._family is None:
            return lines
        again = _code.call("svyglm", formula, "design", family=self._family, start="start", **_TIGHT)
        comment = "# Again from there, for all the digits. So tight a fit would not notice aliased terms."
        return [*lines, comment, "start <- fit$coefficients", f"if (!anyNA(start)) fit <- {again}"]

    def _continued(self) -> Subpopulations:
        rows = copy.copy(self._rows)
        rows.script = self._script.fork()
        return rows

    @replayable
    def predict(self, data: Frame, *, scale: str = "response") -> Estimate:
        """By R's ``predict``."""
        check_choice("scale", scale, ("response", "link"))
        rows, frame = self._continued(), Table(data).to_pandas(self._covariates)
        script, is_complete = rows.script, np.asarray(frame.notna().all(axis=1))
        complete = frame[is_complete].reset_index(drop=True)
        new = script.give("new", r_frame(self._new_data(complete, self._covariates) or {"row": np.arange(len(frame))}))
        predictor = "c(coef(link))"
        if self._offset and script.follows(Convention.PREDICTED_OFFSET):
            predictor += f" + with({new}, {self._offset_in_r})"
        rows.tabulate(
            [
                f'link <- predict(fit, {new}, type = "link")',
                f"family <- {'fit$family' if scale == 'response' else 'gaussian()'}",
                f"predictor <- {predictor}",
                'se <- sqrt(c(attr(link, "var")))',
                *_limits_on_the_link(rows, "se"),
                "se <- se * family$mu.eta(predictor)",
                "data.frame(estimate = family$linkinv(predictor), se, lower, upper, df)",
            ],
            of="fit",
        )
        points = {name: np.asarray(frame[name]) for name in self._covariates} or {"row": np.arange(len(frame))}
        layout = rows.layout(points)
        places = np.full((rows.groups.count, len(frame)), -1)
        places[:, is_complete] = layout.places.reshape(places.shape)[:, : len(complete)]
        joint = None
        if rows.by is None:
            covariance = f'vcov(predict(fit, {new}, type = "link", vcov = TRUE))'
            joint = [f"fit <- numbered(result$estimate, {covariance} * tcrossprod(family$mu.eta(predictor)))"]
        what, whole_df = f"Predictions from: {self._what}", self._whole_df_in_r
        layout = Layout(layout.keys, places.ravel())
        own = self._mean_scale if scale == "response" else IDENTITY
        return EstimateTwin(script, what, layout, level=self.level, joint=joint, whole_df=whole_df, scale=own)

    def _new_data(self, frame: pd.DataFrame, names: Sequence[str]) -> dict[str, Any]:
        columns = self._model.new_data(frame, names)
        if self._offset and self._is_offset_handed and set(self._offset.variables) & set(names):
            columns[str(self._offset_in_r)] = self._offset.values(frame)
        return columns

    @property
    def _is_offset_handed(self) -> bool:
        return str(self._offset_in_r).startswith((".values", ".numbers"))

    @replayable
    def margins(self, column: Names, *, at: Any = None) -> Estimate:
        """By ``svypredmeans``. It takes no interaction or offset, so for those our formula is written again."""
        names, rows, frame = as_names(column, "column"), self._continued(), self._model.frame(self._covariates)
        levels = {}
        for name in names:
            if name not in self._covariates:
                raise DataError(f"{name!r} is not a covariate of the model. {suggestion(name, self._covariates)}")
            given = at.get(name) if isinstance(at, Mapping) else at
            levels[name] = to_factor(frame[name]).levels.tolist() if given is None else np.ravel(given).tolist()
        settings = list(itertools.product(*levels.values()))
        script, term = rows.script, self._model.sole_term(names[0]) if len(names) == 1 else None
        if term is None or self._offset or script.follows(Convention.MARGINS):
            lines = self._margins_our_way(rows, frame, names, settings)
        else:
            lines = self._svypredmeans(rows, term, names[0], levels[names[0]])
        table = "data.frame(estimate = c(coef(margins)), se = c(SE(margins)), lower, upper, df)"
        rows.tabulate([*lines, table], of="fit")
        scale = replace(self._mean_scale, averages=False)
        what, joint = f"Predictive margins from: {self._what}", None if rows.by else ["fit <- margins"]
        layout, whole_df = (
            rows.layout(dict(zip(names, map(list, zip(*settings, strict=True)), strict=True))),
            self._whole_df_in_r,
        )
        return EstimateTwin(script, what, layout, level=self.level, joint=joint, whole_df=whole_df, scale=scale)

    def _svypredmeans(self, rows: Subpopulations, term: str, column: str, values: list[Any]) -> list[str]:
        symbol = rows.script.column(column)
        at = rows.script.give("at", r_frame(self._new_data(pd.DataFrame({column: values}), [column])))
        # Its new values must be of a factor that has all the levels.
        is_category = term != symbol or rows.script.columns.is_factor(column)
        points = (
            f"factor({at}${symbol}, levels(factor(design$variables${symbol})))" if is_category else f"{at}${symbol}"
        )
        options = {"family": self._family, **(_TIGHT if self._family else {})}
        return [
            "design <- fit$survey.design",
            f"others <- {_code.call('svyglm', f'update(formula(fit), . ~ . - {term})', design='design', **options)}",
            "others$call$formula <- formula(others)",
            f"margins <- svypredmeans(others, ~{term}, predictat = {points})",
            "df <- fit$df.residual",
            f"limits <- confint(margins, level = {_code.literal(rows.level)}, df = df)",
            "lower <- limits[, 1]",
            "upper <- limits[, 2]",
        ]

    def _margins_our_way(
        self, rows: Subpopulations, frame: pd.DataFrame, names: Sequence[str], settings: Sequence[Any]
    ) -> list[str]:
        script, changes = rows.script, {}
        script.use("margins")
        script.formulas.append("the predictive margins of svyglm's fit")
        for number, values in enumerate(settings):
            changed = frame
            for name, value in zip(names, values, strict=True):
                changed = with_constant(changed, name, value)
            if any(map(self._model.is_handed, names)) or self._is_offset_handed:
                # Rows that are not used take the values of the first that is.
                changed = changed.take(np.maximum(np.cumsum(rows.used) - 1, 0)).reset_index(drop=True)
            else:
                changed = changed.head(1)
            changes[f"value{number + 1}"] = r_frame(self._new_data(changed, names))
        return [
            f"margins <- predictive_margins(fit, {script.give('changes', changes)})",
            "family <- fit$family",
            "predictor <- family$linkfun(c(coef(margins)))",
            *_limits_on_the_link(rows, "c(SE(margins)) / family$mu.eta(predictor)"),
        ]


def _limits_on_the_link(rows: Subpopulations, se: str) -> list[str]:
    return [
        "df <- fit$df.residual",
        f"margin <- qt({_code.literal((1 + rows.level) / 2)}, df) * {se}",
        "lower <- family$linkinv(predictor - margin)",
        "upper <- family$linkinv(predictor + margin)",
    ]


def leave_out_unused(rows: Subpopulations, names: Sequence[str]) -> list[str]:
    """The first lines of a model. R's own call leaves gaps to na.omit, and keeps rows of zero weight."""
    if not rows.counts_only_used_rows():
        return []
    rows.omit_gaps()
    columns = _code.vector(rows.script.column(name) for name in names)
    return [
        '.weighted <- weights(design, "sampling") != 0',
        "design <- subset(design, .weighted)",
        # A calibrated design keeps the rows.
        f'design$variables[weights(design, "sampling") == 0, {columns}] <- NA',
    ]
