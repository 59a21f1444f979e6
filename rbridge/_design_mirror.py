"""A design's estimators, computed by R's survey."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rbridge._designs import AnyDesign, build, lonely_rule
from rbridge._session import call, numbers, session
from surveymiss import DataError, Estimate, survey
from surveymiss._core.errors import refuse_rows
from surveymiss._core.frames import Table
from surveymiss._core.groups import group_rows
from surveymiss._core.options import as_names, as_points, as_probabilities, check_choice, check_level
from surveymiss._core.types import MissingRule, Names

_INTERVALS = {"wald": "wald", "logit": "xlogit", "beta": "beta"}


def known_population(design: AnyDesign) -> float | None:
    """The population's size, unless a subset has made it unknown."""
    is_whole = all(step["mask"].all() for name, step in design.recipe if name == "subset")
    size: float | None = design.recipe[0][1]["population_size"]
    return size if is_whole else None


class DesignMirror:
    """The methods of a design, with the same arguments. R makes the subpopulations and does the arithmetic."""

    def __init__(self, design: AnyDesign) -> None:
        self._design, self._table, self._in_r = design, Table(design.data), build(design)
        self._members = np.ones(len(self._table), dtype=bool)
        for name, step in design.recipe:
            if name == "subset":
                self._members &= step["mask"]

    def __repr__(self) -> str:
        return f"R's twin of {self._design!r}"

    def subset(self, mask: ArrayLike | str) -> "DesignMirror":
        """By R's ``subset``."""
        return DesignMirror(self._design.subset(mask))

    def mean(self, column: str, *, df: Any = math.inf, deff: Any = False, **options: Any) -> Estimate:
        """By ``svymean``."""
        return self._estimate("mean", column, {}, options, df=df, deff=deff)

    def total(self, column: str, *, df: Any = math.inf, deff: Any = False, **options: Any) -> Estimate:
        """By ``svytotal``."""
        return self._estimate("total", column, {}, options, df=df, deff=deff)

    def cdf(
        self, column: str, at: ArrayLike, *, df: Any = None, deff: Any = False, interval: str = "wald", **options: Any
    ) -> Estimate:
        """By ``svymean`` of an indicator, or ``svyciprop``."""
        return self._estimate("cdf", column, {"at": as_points(at, "at")}, options, deff=deff, **_share(interval, df))

    def proportion(
        self, column: str, *, df: Any = None, deff: Any = False, interval: str = "wald", **options: Any
    ) -> Estimate:
        """By ``svymean`` of an indicator, or ``svyciprop``."""
        levels = {column: self._table.factor(column).levels}
        return self._estimate("proportion", column, levels, options, deff=deff, **_share(interval, df))

    def quantile(
        self,
        column: str,
        probabilities: ArrayLike,
        *,
        df: Any = "design",
        center: str = "estimate",
        rule: str = "math",
        **options: Any,
    ) -> Estimate:
        """By ``svyquantile``, with its rule's known faults mended. A note gives R's own value where it differs."""
        check_choice("center", center, ("estimate", "probability"))
        check_choice("rule", rule, ("math", "school", "hf4", "hf7"))
        points = {"probability": as_probabilities(probabilities)}
        return self._estimate("quantile", column, points, options, df=df, center=center, rule=rule)

    def _groups(
        self, column: str, *, by: Names | None = None, missing: MissingRule = "raise", level: float = 0.95
    ) -> tuple[Any, Any, float | None, float]:
        check_choice("missing", missing, MissingRule)
        check_level(level)
        names, weighted = as_names(by, "by"), self._design.weights() != 0
        gaps = [self._table.is_missing(name) for name in (column, *names)]
        for name, gap in zip((column, *names), gaps, strict=True):
            refuse_rows(gap & weighted & (missing == "raise"), name, "is missing", "Pass missing='omit'.")
        groups = group_rows(self._table, names, self._members & ~np.logical_or.reduce([gaps[0] & False, *gaps[1:]]))
        size = None if names or (gaps[0] & weighted).any() else known_population(self._design)
        return groups, np.where(gaps[0], 0, groups.codes + 1), size, level

    def _estimate(
        self, statistic: str, column: str, points: dict[str, Any], options: dict[str, Any], **settings: Any
    ) -> Estimate:
        groups, codes, size, level = self._groups(column, **options)
        if size is not None and settings.get("interval") in ("xlogit", "beta"):
            raise DataError("R has no logit or beta interval for a share of a given population_size.")
        at = next(iter(points.values()), np.zeros(1))
        is_factor = statistic == "proportion"
        with session("survey"):
            found = call(
                "estimates",
                "estimate",
                design=self._in_r,
                statistic=statistic,
                values=self._table.factor(column).codes if is_factor else self._table.numbers(column),
                group=codes,
                groups=groups.count,
                points=np.arange(len(at)) if is_factor else at,
                level=level,
                denominator=1.0 if statistic == "total" else size,
                **{"deff": False, "interval": "none", "center": None, "rule": None} | settings,
            )
            estimate, se, lower, upper, df, deff, builtin = numbers(found).T
            is_old = call("estimates", "has_old_adjust_rule")[0]
        remarks = []
        if is_old and lonely_rule(self._design) == "adjust" and isinstance(self._design, survey.Design):
            remarks.append("Before version 4.3, survey's 'adjust' measures a lonely PSU from zero: wrong for totals.")
        differs = ~np.isclose(builtin, estimate, rtol=1e-9, atol=0) & ~np.isnan(builtin)
        return Estimate(
            method=f"{statistic.capitalize()} of {column}, by R's survey",
            keys=groups.crossed(points),
            estimate=estimate,
            se=se,
            lower=lower,
            upper=upper,
            df=df,
            level=level,
            note=[
                f"R's built-in rule gives {v:.10g}, by a known fault." * d
                for v, d in zip(builtin, differs.tolist(), strict=True)
            ],
            extra={"deff": deff} if settings.get("deff") else None,
            remarks=remarks,
            label=column,
        )


def _share(interval: str, df: Any) -> dict[str, Any]:
    check_choice("interval", interval, _INTERVALS)
    if interval == "beta" and df not in (None, "design"):
        raise DataError("R's beta interval always takes the design's degrees of freedom. Leave df= out.")
    return {"interval": _INTERVALS[interval], "df": df or (math.inf if interval == "wald" else "design")}
