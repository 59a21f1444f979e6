"""Design-based estimates for the subpopulations of one column."""

import math
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from surveymiss._core.errors import DataError, counted, refuse_rows, warn
from surveymiss._core.groups import group_rows
from surveymiss._core.options import as_names, check_choice, check_level
from surveymiss._core.types import FloatArray, IntArray, MissingRule, Names
from surveymiss.survey._intervals import DegreesOfFreedom, Rows, check_df
from surveymiss.survey._ratios import Ratio, column_blocks, covariance_of

if TYPE_CHECKING:
    from surveymiss.survey._base import BaseDesign

DesignEffect = bool | Literal["replace"]
# (group, its rows, a block of the points) -> a column of values for each point
Values = Callable[[int, IntArray, slice], FloatArray]

_FEW_DEGREES_OF_FREEDOM = 30


class Domains:
    """The rows of each subpopulation. Rows outside them, omitted ones too, stay in the design."""

    def __init__(
        self,
        design: "BaseDesign",
        column: str,
        by: Names | None,
        missing: MissingRule,
        level: float,
        df: DegreesOfFreedom,
    ) -> None:
        check_choice("missing", missing, MissingRule)
        check_level(level)
        check_df(df)
        table, weighted = design._table, design._weights != 0
        names = as_names(by, "by")
        gaps = {name: table.is_missing(name) for name in (column, *names)}
        if missing == "raise":
            for name, gap in gaps.items():
                refuse_rows(gap & weighted, name, "is missing", "Pass missing='omit' to leave them out.")
        incomplete = np.logical_or.reduce(list(gaps.values()))
        ungrouped = np.logical_or.reduce([gaps[name] for name in names]) if names else np.False_
        self.groups = group_rows(table, names, design._members & ~ungrouped)
        if self.groups.count == 0:
            raise DataError(f"No row of the design has a value in {', '.join(map(repr, names))}.")
        self.rows = [rows[~incomplete[rows]] if incomplete.any() else rows for rows in self.groups.rows()]
        self.usable = np.array([design._weights[rows].sum() > 0 for rows in self.rows])
        omitted = int((incomplete & weighted).sum())
        self.remarks = [f"Omitted {counted(omitted, 'row')} with missing values."] if omitted else []
        # Only the whole population's size is known.
        self.population_size = None if names or omitted else design._population_size
        self._design, self._level, self._df = design, level, df

    @property
    def estimator(self) -> str:
        return "Hájek" if self.population_size is None else "Horvitz–Thompson"

    def estimate(self, values: Values, points: int, denominator: float | None, deff: DesignEffect = False) -> Rows:
        """For each group and point, the weighted sum of `values` over `denominator`, with its variance."""
        if deff not in (True, False, "replace"):
            raise DataError(f"deff={deff!r} is not an option. Choose from True, False, 'replace'.")
        design = self._design
        result = Rows.blank(self.groups.count * points)
        estimates = result.estimate.reshape(-1, points)
        simple_variances = np.full_like(estimates, np.nan)

        def scores() -> Iterator[FloatArray]:
            for group in np.flatnonzero(self.usable):
                rows = self.rows[group]
                for block in column_blocks(points, len(design._table)):
                    ratio = Ratio(rows, values(int(group), rows, block), denominator)
                    estimates[group, block] = ratio.estimate(design._weights)
                    if deff:
                        simple_variances[group, block] = _simple_variance(ratio, design._weights, deff)
                    yield design._scores(ratio)

        usable = np.repeat(self.usable, points)
        result.note(~usable, "No row here has both a value and a weight.")
        result.set_variance(usable, *covariance_of(scores(), design._cross_product))
        in_one_psu = np.repeat([design._in_one_psu(rows) for rows in self.rows], points)
        result.note(in_one_psu & (denominator is None), "These rows lie in one PSU, so the SE says nothing.")
        if self._df == "design":
            result.df = np.repeat([float(design._degrees_of_freedom(rows)) for rows in self.rows], points)
        else:
            result.df[:] = self._df
        if deff:
            result.extra["deff"] = result.se**2 / np.where(simple_variances > 0, simple_variances, np.nan).ravel()
        return result

    def sizes(self, points: int) -> FloatArray:
        return np.repeat([float(np.count_nonzero(self._design._weights[rows])) for rows in self.rows], points)

    def description(self, what: str, label: str, points: dict[str, Any] | None = None) -> dict[str, Any]:
        """The arguments of an Estimate that say what it is."""
        remarks = list(self.remarks)
        if self._df == math.inf and (available := self._design._rough_degrees_of_freedom) < _FEW_DEGREES_OF_FREEDOM:
            remarks.append(
                f"These are normal intervals, as R gives, but the design has only {available} degrees of "
                "freedom: df='design' widens them."
            )
        return {
            "method": f"{what}, {self._design._variance_name}",
            "keys": self.groups.crossed(points),
            "level": self._level,
            "remarks": remarks,
            "label": label,
        }


def _simple_variance(ratio: Ratio, weights: FloatArray, deff: DesignEffect) -> FloatArray | float:
    """The estimate's variance under simple random sampling of as many rows (Kish, Survey Sampling)."""
    own = weights[ratio.rows]
    size, population = np.count_nonzero(own), own.sum()
    if deff is True and population < 1.01 * size:
        warn("The weights sum to the sample size or less, so there is no design effect. Use deff='replace'.")
        return math.nan
    if size < 2:
        return math.nan
    spread = own @ (ratio.values - own @ ratio.values / population) ** 2 / population / (size - 1)
    correction = 1 if deff == "replace" else 1 - size / population
    return np.asarray(spread * correction * (population / (ratio.denominator or population)) ** 2)
