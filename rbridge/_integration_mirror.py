"""An integrated fit's estimators, computed in R."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from rbridge import _formulas
from rbridge._conventions import RS_OWN
from rbridge._designs import build, known_population
from rbridge._frames import to_r
from rbridge._layout import Layout
from rbridge._replay import Replayable, replayable
from rbridge._results import EstimateTwin
from rbridge._script import Script
from rbridge._session import session
from surveymiss import DataError, Estimate, survey
from surveymiss._core.formulas import level_codes, split_formula, variables_of
from surveymiss._core.frames import Table, is_instance
from surveymiss._core.groups import Groups, group_rows
from surveymiss._core.options import as_names, as_points, as_probabilities, check_choice, check_level
from surveymiss._core.types import BoolArray, IntArray, Names

# Beyond this we learn the balancing basis from a subsample, which R cannot draw again.
_MOST_BALANCED = 50_000
_FILES = ("models", "own_residuals", "balancing", "estimators")


class IntegrationMirror(Replayable):
    """The methods of an integrated fit, with the same arguments. R fits the models and finds the variances."""

    def __init__(self, recipe: dict[str, Any]) -> None:
        if not isinstance(recipe["model"], str | None):
            raise DataError("R cannot repeat a Python object's fit. Mirror a fit with a named model.")
        self._method, self._levels, scale = recipe["method"], recipe["levels"], recipe["scale"]
        sample, design = recipe["sample"], recipe["design"]
        if isinstance(sample, survey.Design | survey.ReplicateDesign) or recipe["missing"] in ("level", "impute"):
            raise DataError("R's twin takes the sample as a frame, with no gaps kept. Mirror a fit to such a frame.")
        sample = Table(sample.compute() if is_instance(sample, "dask.dataframe", "DataFrame") else sample)
        outcome, covariates = split_formula(recipe["formula"])
        assert outcome is not None
        is_column, is_population = scale in sample.names, isinstance(design, survey.Population)
        has_weights = self._method in ("balanced", "ipw", "doubly_robust")
        texts = {
            "formula": covariates if recipe["model"] else None,
            "scale_formula": split_formula(scale)[1] if scale and not is_column else None,
            "selection": split_formula(recipe["selection"] or covariates)[1] if has_weights else None,
        }
        shared = [name for text in filter(None, texts.values()) for name in variables_of(text)]
        shared = list(dict.fromkeys(shared + [scale] * is_column))
        columns = list(dict.fromkeys([*shared, *variables_of(outcome)]))
        kept = _complete(sample, columns)
        for name, levels in recipe["unknown_levels"].items():
            kept &= ~sample.column(name).isin(levels).to_numpy()
        self._outcome, self._sample = outcome, sample.take(np.flatnonzero(kept))
        if self._method == "balanced" and len(self._sample) > _MOST_BALANCED:
            raise DataError(f"R's twin balances at most {_MOST_BALANCED:,} rows. Mirror a fit to part of the sample.")
        reference = design.recipe if is_population else {"data": design.data, "counts": design.weights()}
        self._survey, weighted = Table(reference["data"]), reference["counts"] != 0
        self._used = weighted & _complete(self._survey, shared)
        self._size = None if is_population or (self._used != weighted).any() else known_population(design)
        is_subset = not is_population and not weighted.all()
        is_category = {f"v{columns.index(name) + 1}": own for name, own in recipe["is_category"].items()}
        amounts = recipe["tilt"]["amounts"]
        with session("survey") as robjects:

            def frame(table: Table, names: list[str]) -> Any:
                known = table.numbers(scale) if is_column else np.ones(len(table))
                return robjects.baseenv["cbind"](aliased(table, names), **{".scale": robjects.FloatVector(known)})

            given = dict(
                design=None if is_population else build(design),
                counts=reference["counts"],
                is_joint=reference.get("is_joint", True),
                sample=frame(self._sample, columns),
                survey=frame(self._survey, shared),
                used=self._used,
                outside=~weighted & _complete(self._survey, shared) if is_subset else None,
                outcome=f"~ {_formulas.right_side(outcome, columns)}",
                codes=None if self._levels is None else self._codes(),
                tilt={
                    "slope": recipe["tilt"]["slope"],
                    "values": [*amounts, math.nan],
                    "amounts": [*amounts.values(), 0.0],
                },
                model=recipe["model"],
                fpc=recipe["fpc"],
                fraction=recipe["fraction"],
                calibrated=recipe["propensity"] == "calibration",
                balanced=is_category if self._method == "balanced" else None,
                **{key: text and f"~ {_formulas.right_side(text, columns)}" for key, text in texts.items()},
            )
        self._script = script = Script(None, RS_OWN)
        script.use("../common", *(f"../integration/{name}" for name in _FILES))
        script.formulas.append(f"the {self._method} estimator and its variance, from lm, glm and svytotal")
        script.run(f"fit <- do.call(fit_integration, {script.give('arguments', given)})")

    def _codes(self) -> IntArray:
        name = variables_of(self._outcome)[0]
        return level_codes(self._sample.column(name), self._levels, name)

    def __repr__(self) -> str:
        return f"R's twin of the {self._method} estimator of {self._outcome}"

    def mean(self, **options: Any) -> Estimate:
        """From ``lm``, ``glm`` or the weights, with the survey's variance from ``svytotal``."""
        return self._estimate("mean", {}, 0.0, False, **options)

    def total(self, **options: Any) -> Estimate:
        """As `mean`, undivided."""
        return self._estimate("total", {}, 0.0, False, **options)

    def proportion(self, *, interval: str = "logit", **options: Any) -> Estimate:
        """From the weighted sample."""
        check_choice("interval", interval, ("wald", "logit"))
        name = variables_of(self._outcome)[0]
        points = np.unique(self._sample.numbers(name) if self._levels is None else self._codes())
        labels = points if self._levels is None else np.array(self._levels)[points.astype(int)]
        return self._estimate("proportion", {name: labels}, points, interval == "logit", **options)

    def cdf(self, at: ArrayLike, *, interval: str = "wald", **options: Any) -> Estimate:
        """From ``ecdf`` of the residuals, or the weighted sample."""
        check_choice("interval", interval, ("wald", "logit"))
        points = as_points(at, "at")
        return self._estimate("cdf", {"at": points}, points, interval == "logit", **options)

    def quantile(self, probabilities: ArrayLike, **options: Any) -> Estimate:
        """By bisection of R's CDF."""
        points = as_probabilities(probabilities)
        return self._estimate("quantile", {"probability": points}, points, False, **options)

    @replayable
    def _estimate(
        self,
        statistic: str,
        keys: dict[str, Any],
        points: Any,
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
        names = as_names(by, "by")
        groups, in_survey, in_sample = self._groups(names)
        request = {
            "method": self._method,
            "statistic": statistic,
            "points": points,
            "survey_group": in_survey,
            "sample_group": in_sample,
            "groups": groups.count,
            "size": None if names or statistic == "quantile" else self._size,
            "count_model": variance != "fixed_model",
            "df": math.inf if df is None and variance == "fixed_model" else df,
            "level": level,
            "logit": logit,
        }
        script = self._script.fork()
        script.run(
            f"result <- data.frame(do.call(estimate, c(list(fit), {script.give('request', request)})))",
            'names(result) <- c("estimate", "se", "lower", "upper", "df")',
        )
        layout = Layout(groups.crossed(keys), np.arange(groups.count * np.size(points)))
        return EstimateTwin(
            script, f"{statistic.capitalize()} of {self._outcome} ({self._method})", layout, level=level
        )

    def _groups(self, names: Sequence[str]) -> tuple[Groups, IntArray, IntArray]:
        """The groups, and each row's in both sources: from 1, with 0 for none, and −1 if a source is not split."""
        in_survey, in_sample = np.full(len(self._survey), -1), np.full(len(self._sample), -1)
        if not names:
            return group_rows(self._sample, names), in_survey, in_sample
        can_split_survey = self._method != "balanced" or set(names) <= set(self._survey.names)
        survey_keys = sample_keys = None
        if self._method not in ("naive", "ipw") and can_split_survey:
            survey_keys = self._survey.to_pandas(names)
        if self._method not in ("residual", "plugin"):
            sample_keys = self._sample.to_pandas(names)
        defining = [] if survey_keys is None else [survey_keys[self._used]]
        defining += [] if self._method in ("residual", "plugin", "doubly_robust") else [sample_keys]
        groups = group_rows(Table(pd.concat(defining, ignore_index=True).dropna()), names)
        if survey_keys is not None:
            in_survey = _positions(survey_keys, groups)
        if sample_keys is not None:
            in_sample = _positions(sample_keys, groups)
        return groups, in_survey, in_sample


def _positions(keys: pd.DataFrame, groups: Groups) -> IntArray:
    known = zip(*(values.tolist() for values in groups.keys.values()), strict=True)
    position = {key: index for index, key in enumerate(known, 1)}
    return np.array([position.get(row, 0) for row in keys.itertuples(index=False, name=None)])


def _complete(table: Table, names: Any) -> BoolArray:
    return np.asarray(~np.logical_or.reduce([np.zeros(len(table), dtype=bool), *map(table.is_missing, names)]))


def aliased(table: Table, columns: Sequence[str]) -> Any:
    """The columns as v1, v2, ... Text becomes a factor in our order, which R's locale might not give."""
    frame: dict[str, Any] = {".row": np.arange(len(table))}
    for index, name in enumerate(columns, 1):
        is_label = table.kind(name) in ("text", "category")
        column = table.column(name)
        frame[f"v{index}"] = column.astype("category").cat.as_unordered() if is_label else table.numbers(name)
    return to_r(frame)
