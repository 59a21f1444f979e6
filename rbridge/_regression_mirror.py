"""A regression, computed by R's survey."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from rbridge._session import as_r, call, fields, numbers, session
from rbridge._subpopulations import Twin, TwinGroups
from surveymiss import DataError, Estimate
from surveymiss._core.columns import to_factor
from surveymiss._core.formulas import Terms, split_formula, variables_of
from surveymiss._core.frames import Table
from surveymiss._core.options import check_choice
from surveymiss._core.quantities import Quantity, with_constant
from surveymiss._core.types import FloatArray, Frame, IntArray
from surveymiss._inference.hypotheses import HypothesisTest


class RegressionMirror(Estimate):
    """R's coefficients, with the methods of a design's regression. With by=, they have no covariance."""

    def __init__(
        self, twin: Twin, formula: str, family: str, offset: str | None, df: Any, options: dict[str, Any]
    ) -> None:
        check_choice("family", family, ("linear", "logistic", "poisson", "gamma"))
        left, right = split_formula(formula)
        if left is None:
            raise DataError(f"The formula needs an outcome on its left, as in 'y ~ {right}'.")
        outcome = Quantity.of(left, twin.table)
        self._offset = None if offset is None else Quantity.of(offset, twin.table)
        self._covariates = [*dict.fromkeys([*variables_of(right), *(self._offset.variables if self._offset else ())])]
        names = [*dict.fromkeys([*outcome.variables, *self._covariates])]
        self._rows = rows = TwinGroups(twin, names, **options)
        rows.codes = rows.codes * (twin.design.weights() != 0)
        self._frame = frame = twin.table.to_pandas(names)[rows.codes > 0].reset_index(drop=True)
        self._terms = Terms.learn(right, frame)
        data = {"matrix": self._terms.matrix(frame), "y": outcome.values(frame), "offset": self._offsets(frame)}
        data = {name: self._on_every_row(values) for name, values in data.items()}
        with session("survey"):
            groups = range(1, rows.groups.count + 1)
            fits = {g - 1: rows.call("models", "fit_glm", family=family, g=g, df=df, **data) for g in groups}
            self._fits = {group: fit for group, fit in fits.items() if fit is not as_r(None)}
            is_single = len(fits) == len(self._fits) == 1
            covariance = numbers(fields(fits[0])["covariance"]) if is_single else None
        description = self._describe(
            f"Regression of {outcome.text}",
            {"term": self._terms.names},
            lambda fit: call("models", "coefficients", model=fit, level=rows.level),
        )
        super().__init__(**description, covariance=covariance, label="coefficient")

    def _offsets(self, frame: pd.DataFrame) -> FloatArray:
        return np.zeros(len(frame)) if self._offset is None else self._offset.values(frame)

    def _on_every_row(self, values: FloatArray) -> FloatArray:
        spread = np.zeros((len(self._rows.codes), *values.shape[1:]))
        spread[self._rows.codes > 0] = values
        return spread

    def _describe(self, what: str, points: dict[str, Any], compute: Callable[[Any], Any]) -> dict[str, Any]:
        """`compute` gives a fit's rows of estimate, se, lower and upper."""
        found = np.full((self._rows.groups.count, len(next(iter(points.values()))), 7), np.nan)
        with session("survey"):
            for group, fit in self._fits.items():
                found[group, :, :4], found[group, :, 4] = numbers(compute(fit)), numbers(fields(fit)["df"])
        return self._rows.description(found.reshape(-1, 7), what, points)

    def _joint_test(
        self, rows: IntArray, what: str, nulls: FloatArray, adjusted: bool, df: float | None
    ) -> HypothesisTest:
        if adjusted or self._covariance is None:
            return super()._joint_test(rows, what, nulls, adjusted, df)
        with session("survey"):
            found = numbers(call("models", "test_terms", model=self._fits[0], terms=rows + 1, null=nulls, df=df))
        method = f"Wald F test of {what}, by R's regTermTest"
        return HypothesisTest(method=method, statistic=found[0], numerator_df=found[1], df=found[2], p_value=found[3])

    def predict(self, data: Frame, *, scale: str = "response") -> Estimate:
        """By R's ``predict``."""
        check_choice("scale", scale, ("response", "link"))
        frame = Table(data).to_pandas(self._covariates)
        given = {
            "matrix": self._terms.matrix(frame),
            "offset": self._offsets(frame),
            "scale": scale,
            "level": self.level,
        }
        points = {name: np.asarray(frame[name]) for name in self._covariates} or {"row": np.arange(len(frame))}
        return Estimate(
            **self._describe("Predictions", points, lambda fit: call("models", "predictions", model=fit, **given))
        )

    def margins(self, column: str, *, at: Any = None) -> Estimate:
        """From ``svyglm``'s fit, by ``svytotal`` of the linearized values or by ``withReplicates``."""
        values = to_factor(self._frame[column]).levels.tolist() if at is None else np.ravel(at).tolist()
        frames = {str(index): with_constant(self._frame, column, value) for index, value in enumerate(values)}
        matrices = {key: self._on_every_row(self._terms.matrix(frame)) for key, frame in frames.items()}
        offsets = {key: self._on_every_row(self._offsets(frame)) for key, frame in frames.items()}
        covariances = []

        def compute(fit: Any) -> Any:
            found = call(
                "models", "predictive_margins", model=fit, matrices=matrices, offsets=offsets, level=self.level
            )
            covariances.append(numbers(fields(found)["covariance"]))
            return fields(found)["rows"]

        description = self._describe("Predictive margins", {column: values}, compute)
        return Estimate(**description, covariance=None if self._covariance is None else covariances[0])
