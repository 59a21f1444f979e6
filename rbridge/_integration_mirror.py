"""An integrated fit's estimators, computed in R."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rbridge import _formulas
from rbridge._design_mirror import known_population
from rbridge._designs import aliased, build
from rbridge._session import call, numbers, session
from surveymiss import DataError, Estimate
from surveymiss._core.formulas import split_formula, variables_of
from surveymiss._core.frames import Table, is_instance
from surveymiss._core.groups import group_rows
from surveymiss._core.options import as_names, as_points, as_probabilities, check_choice, check_level
from surveymiss._core.types import BoolArray, Names


class IntegrationMirror:
    """The methods of an integrated fit, with the same arguments. R fits the models and finds the variances."""

    def __init__(self, recipe: dict[str, Any]) -> None:
        if not isinstance(recipe["model"], str | None):
            raise DataError("R cannot repeat a Python object's fit. Mirror a fit with a named model.")
        self._method, design, scale = recipe["method"], recipe["design"], recipe["scale"]
        sample = recipe["sample"]
        sample = Table(sample.compute() if is_instance(sample, "dask.dataframe", "DataFrame") else sample)
        self._survey = Table(design.data)
        self._outcome, covariates = split_formula(recipe["formula"])
        assert self._outcome is not None
        is_column = scale in sample.names
        texts = {
            "formula": covariates if recipe["model"] else None,
            "scale_formula": split_formula(scale)[1] if scale and not is_column else None,
            "selection": split_formula(recipe["selection"] or covariates)[1] if self._has_propensity else None,
        }
        shared = [name for text in filter(None, texts.values()) for name in variables_of(text)]
        shared = list(dict.fromkeys(shared + [scale] * is_column))
        columns = list(dict.fromkeys([*shared, *variables_of(self._outcome)]))
        self._sample = sample.take(np.flatnonzero(_complete(sample, columns)))
        self._used = (design.weights() != 0) & _complete(self._survey, shared)
        self._size = known_population(design) if self._used.sum() == np.count_nonzero(design.weights()) else None
        with session("survey") as robjects:

            def frame(table: Table, names: list[str]) -> Any:
                known = table.numbers(scale) if is_column else np.ones(len(table))
                return robjects.baseenv["cbind"](aliased(table, names), **{".scale": robjects.FloatVector(known)})

            self._in_r = call(
                "integration",
                "fit_integration",
                design=build(design),
                sample=frame(self._sample, columns),
                survey=frame(self._survey, shared),
                used=self._used,
                outcome=f"~ {_formulas.right_side(self._outcome, columns)}",
                model=recipe["model"],
                calibrated=recipe["propensity"] == "calibration",
                **{key: text and f"~ {_formulas.right_side(text, columns)}" for key, text in texts.items()},
            )

    @property
    def _has_propensity(self) -> bool:
        return self._method in ("ipw", "doubly_robust")

    def __repr__(self) -> str:
        return f"R's twin of the {self._method} estimator of {self._outcome}"

    def mean(self, **options: Any) -> Estimate:
        """From ``lm`` or ``glm``, with the survey's variance from ``svytotal``."""
        return self._estimate("mean", {}, False, **options)

    def cdf(self, at: ArrayLike, *, interval: str = "wald", **options: Any) -> Estimate:
        """From ``ecdf`` of the residuals, or the weighted sample."""
        check_choice("interval", interval, ("wald", "logit"))
        return self._estimate("cdf", {"at": as_points(at, "at")}, interval == "logit", **options)

    def quantile(self, probabilities: ArrayLike, **options: Any) -> Estimate:
        """By bisection of R's CDF."""
        return self._estimate("quantile", {"probability": as_probabilities(probabilities)}, False, **options)

    def _estimate(
        self,
        statistic: str,
        points: dict[str, Any],
        logit: bool,
        *,
        by: Names | None = None,
        variance: str | None = None,
        level: float = 0.95,
        df: Any = None,
    ) -> Estimate:
        if variance not in (None, "linearized", "fixed_model"):
            raise DataError("R's random numbers are not ours, so mirror 'linearized' or 'fixed_model' variances.")
        check_level(level)
        names, has_model = as_names(by, "by"), self._method not in ("naive", "ipw")
        table = self._survey if has_model else self._sample
        groups = group_rows(table, names, _complete(table, names) & (self._used if has_model else True))
        in_sample = groups.codes + 1
        if has_model and names and self._has_propensity:
            position = {
                key: i for i, key in enumerate(zip(*(k.tolist() for k in groups.keys.values()), strict=True), 1)
            }
            rows = zip(*(self._sample.column(name).tolist() for name in names), strict=True)
            in_sample = np.array([position.get(row, 0) for row in rows])
        elif has_model:
            in_sample = np.full(len(self._sample), -1)
        with session("survey"):
            found = call(
                "integration",
                "estimate",
                fit=self._in_r,
                method=self._method,
                statistic=statistic,
                points=next(iter(points.values()), 0.0),
                survey_group=groups.codes + 1 if has_model else np.full(len(self._survey), -1),
                sample_group=in_sample,
                groups=groups.count,
                size=None if names or statistic == "quantile" else self._size,
                count_model=variance != "fixed_model",
                df=math.inf if df is None and variance == "fixed_model" else df,
                level=level,
                logit=logit,
            )
            estimate, se, lower, upper, degrees = numbers(found).T
        method = f"{statistic.capitalize()} of {self._outcome} ({self._method}), by R"
        keys = groups.crossed(points)
        return Estimate(
            method=method, keys=keys, estimate=estimate, se=se, lower=lower, upper=upper, df=degrees, level=level
        )


def _complete(table: Table, names: Any) -> BoolArray:
    return np.asarray(~np.logical_or.reduce([np.zeros(len(table), dtype=bool), *map(table.is_missing, names)]))
