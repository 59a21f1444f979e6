"""A hazard's or a density's Kaplan–Meier curve and its summaries, computed in R."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rbridge import _code
from rbridge._conventions import RS_OWN
from rbridge._layout import Layout
from rbridge._replay import Replayable, replayable
from rbridge._results import EstimateTwin
from rbridge._script import Script
from surveymiss import DataError, Estimate
from surveymiss._core.options import as_points, as_probabilities, check_level
from surveymiss._core.types import FloatArray


class SurvivalMirror(Replayable):
    """R finds the availabilities, and survfit the curve with its SE and log-log limits."""

    def __init__(self, recipe: dict[str, Any]) -> None:
        if any((np.isnan(part["died"]) & ~np.isnan(part["time"])).any() for part in recipe["lifetimes"]):
            raise DataError("R's survfit cannot use a time whose event indicator is missing.")
        if recipe["is_pooled"]:
            raise DataError("Mirror survival.kaplan_meier of the imputations, or this fit to one completed frame.")
        self._recipe = recipe

    def kaplan_meier(self, t: ArrayLike, *, level: float = 0.95) -> Estimate:
        """survfit's curve at `t`."""
        return self._table("kaplan_meier", "survival", "time", self._times(t, "t"), level)

    def quantile(self, probabilities: ArrayLike, *, level: float = 0.95) -> Estimate:
        """The quantiles of survfit's curve. R gives no SE, so it comes from the width of R's limits.

        Where a limit of the curve rises again, as it can after early entries, R may pass over its first crossing.
        Our lower limit is then the earlier one.
        """
        return self._table("quantiles", "quantile", "probability", as_probabilities(probabilities), level)

    def restricted_mean(self, horizon: ArrayLike, *, level: float = 0.95) -> Estimate:
        """The ``rmean`` of survfit's summary."""
        return self._table("restricted_means", "restricted mean", "horizon", self._times(horizon, "horizon"), level)

    def _times(self, values: ArrayLike, argument: str) -> FloatArray:
        return as_points(self._recipe["as_times"](values, argument), argument)

    @replayable
    def _table(self, function: str, label: str, key: str, points: FloatArray, level: float) -> Estimate:
        check_level(level)
        recipe, script = self._recipe, Script(None, RS_OWN, ["survival"])
        groups = {f"group{k + 1}": recipe["lifetimes"][k] for k in np.flatnonzero(recipe["has_curve"])}
        script.use("lifetimes")
        if any(np.isnan(part["time"]).any() for part in groups.values()):
            script.formulas.append("the weights of the rows that have a time")
        if function == "restricted_means" and (script.formulas or recipe["is_survey"]):
            script.formulas.append("a weighted restricted mean's SE, from survfit's influence values")
        options = {"by_event": recipe["missingness"] == "mar", "start": recipe["start"], "at": points, "level": level}
        one = f"function(rows) do.call({function}, c(rows, {script.give('settings', options)}))"
        script.run(
            f"result <- data.frame(do.call(rbind, {_code.call('lapply', script.give('groups', groups), one)}), Inf)",
            'names(result) <- c("estimate", "se", "lower", "upper", "df")',
        )
        if recipe["is_survey"]:
            script.keep_only_estimates("survfit knows the survey's weights but not its design")
        layout = Layout.of_some(recipe["groups"].crossed({key: points}), np.repeat(recipe["has_curve"], len(points)))
        return EstimateTwin(script, f"Kaplan–Meier {label}", layout, level=level, label=label)
