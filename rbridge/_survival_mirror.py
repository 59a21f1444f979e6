"""A density fit's Kaplan–Meier curve, computed in R."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rbridge._session import call, numbers, session
from surveymiss import DataError, Estimate
from surveymiss._core.options import as_points, check_level


class SurvivalMirror:
    """R finds the availabilities, and survfit the curve with its robust SE and log-log limits."""

    def __init__(self, recipe: dict[str, Any]) -> None:
        if any((np.isnan(part["died"]) & ~np.isnan(part["time"])).any() for part in recipe["lifetimes"]):
            raise DataError("R's survfit cannot use a time whose event indicator is missing.")
        self._recipe = recipe

    def kaplan_meier(self, t: ArrayLike, *, level: float = 0.95) -> Estimate:
        check_level(level)
        recipe = self._recipe
        time = as_points(recipe["as_times"](t, "t"), "t")
        options = {"by_event": recipe["missingness"] == "mar", "at": time, "level": level}
        with session("survival"):
            found = np.vstack(
                [numbers(call("survival", "kaplan_meier", **part, **options)) for part in recipe["lifetimes"]]
            )
        remarks = []
        if recipe["is_survey"]:
            found[:, 1:] = np.nan
            remarks = ["survfit knows the survey's weights but not its design, so only the estimates are given."]
        return Estimate(
            method="Kaplan–Meier survival, by R's survfit",
            keys=recipe["groups"].crossed({"time": time}),
            estimate=found[:, 0],
            se=found[:, 1],
            lower=found[:, 2],
            upper=found[:, 3],
            level=level,
            remarks=remarks,
            label="survival",
        )
