"""The design-based estimators, which every kind of design has."""

import math
from typing import TYPE_CHECKING, Literal, cast

import numpy as np
from numpy.typing import ArrayLike

from surveymiss._core import limits
from surveymiss._core.columns import refuse_measurements_as_text
from surveymiss._core.errors import DataError
from surveymiss._core.estimate import Estimate
from surveymiss._core.options import as_points, as_probabilities, check_choice
from surveymiss._core.types import FloatArray, IntArray, MissingRule, Names
from surveymiss.survey._domains import DesignEffect, Domains
from surveymiss.survey._intervals import DegreesOfFreedom, ShareInterval, share_limits, wald_limits, woodruff_limits
from surveymiss.survey._quantile_rules import QuantileFunction, QuantileRule

if TYPE_CHECKING:
    from surveymiss.survey._base import BaseDesign

QuantileCentre = Literal["estimate", "probability"]


class Estimators:
    """Each estimator says which values to total; the design turns them into a variance."""

    def mean(
        self,
        column: str,
        *,
        by: Names | None = None,
        missing: MissingRule = "raise",
        level: float = 0.95,
        df: DegreesOfFreedom = math.inf,
        deff: DesignEffect = False,
    ) -> Estimate:
        """The population mean, as R's ``svymean`` and ``svyby``.

        Parameters
        ----------
        column : str
            A numeric or boolean column.
        by : str or list of str, optional
            Columns whose combinations are the subpopulations.
        missing : {"raise", "omit"}
            Omitted rows stay in the design, as with R's ``na.rm=TRUE``.
        level : float
            The confidence level.
        df : float or "design"
            Degrees of freedom of the interval. The default is normal, as in R's ``confint``;
            "design" takes those of each subpopulation.
        deff : bool or "replace"
            Add a column of design effects, against simple random sampling without or with replacement.

        Returns
        -------
        Estimate

        Examples
        --------
        >>> from surveymiss import datasets, survey
        >>> design = survey.Design(datasets.api("stratified"), weights="pw", strata="stype", fpc="fpc")
        >>> design.mean("api00", by="stype")
        Mean of api00 (Hájek), linearized; 95% intervals
        stype  estimate      se   lower   upper
        E        674.43  12.382  650.16  698.70
        H        625.82  14.937  596.54  655.10
        M        636.60  16.215  604.82  668.38
        """
        design = cast("BaseDesign", self)
        domains, values = Domains(design, column, by, missing, level, df), design._table.numbers(column)
        rows = domains.estimate(lambda _, rows, __: values[rows, None], 1, domains.population_size, deff)
        description = domains.description(f"Mean of {column} ({domains.estimator})", f"mean of {column}")
        return rows.finish(*wald_limits(rows, level), **description)

    def total(
        self,
        column: str,
        *,
        by: Names | None = None,
        missing: MissingRule = "raise",
        level: float = 0.95,
        df: DegreesOfFreedom = math.inf,
        deff: DesignEffect = False,
    ) -> Estimate:
        """The Horvitz–Thompson total, as R's ``svytotal``. The arguments are those of `mean`.

        Examples
        --------
        >>> from surveymiss import datasets, survey
        >>> design = survey.Design(datasets.api("stratified"), weights="pw", strata="stype", fpc="fpc")
        >>> design.total("enroll").se.round()
        array([114642.])
        """
        design = cast("BaseDesign", self)
        domains, values = Domains(design, column, by, missing, level, df), design._table.numbers(column)
        rows = domains.estimate(lambda _, rows, __: values[rows, None], 1, 1.0, deff)
        description = domains.description(f"Total of {column} (Horvitz–Thompson)", f"total of {column}")
        return rows.finish(*wald_limits(rows, level), **description)

    def cdf(
        self,
        column: str,
        at: ArrayLike,
        *,
        by: Names | None = None,
        missing: MissingRule = "raise",
        level: float = 0.95,
        df: DegreesOfFreedom | None = None,
        deff: DesignEffect = False,
        interval: ShareInterval = "wald",
    ) -> Estimate:
        """The share of the population at or below each point. Other arguments are those of `mean`.

        Parameters
        ----------
        at : float or list of float
            The points.
        interval : {"wald", "logit", "beta"}
            All stay within [0, 1]. "wald" is R's ``confint``, cut off at 0 and 1. The others are
            ``svyciprop``'s "xlogit" and "beta", which cover better near 0 and 1.
        df : float or "design", optional
            By default as in R: normal for "wald", and the design's for the others.

        Examples
        --------
        >>> from surveymiss import datasets, survey
        >>> design = survey.Design(datasets.api("stratified"), weights="pw", strata="stype", fpc="fpc")
        >>> design.cdf("api00", at=[500, 700]).estimate.round(3)
        array([0.097, 0.596])
        """
        df = _share_df(interval, df)
        design, points = cast("BaseDesign", self), as_points(at, "at")
        domains, values = Domains(design, column, by, missing, level, df), design._table.numbers(column)

        def below(_: int, rows: IntArray, block: slice) -> FloatArray:
            return (values[rows] <= points[block, None]).T.astype(float)

        rows = domains.estimate(below, len(points), domains.population_size, deff)
        return rows.finish(
            *share_limits(rows, level, interval, domains.sizes(len(points))),
            **domains.description(f"CDF of {column} ({domains.estimator})", f"CDF of {column}", {"at": points}),
        )

    def proportion(
        self,
        column: str,
        *,
        by: Names | None = None,
        missing: MissingRule = "raise",
        level: float = 0.95,
        df: DegreesOfFreedom | None = None,
        deff: DesignEffect = False,
        interval: ShareInterval = "wald",
    ) -> Estimate:
        """The share of each level of a column, as R's ``svymean`` of a factor. The arguments are `cdf`'s.

        Examples
        --------
        >>> from surveymiss import datasets, survey
        >>> design = survey.Design(datasets.api("stratified"), weights="pw", strata="stype", fpc="fpc")
        >>> design.proportion("awards").estimate.round(3)
        array([0.361, 0.639])
        """
        df = _share_df(interval, df)
        design = cast("BaseDesign", self)
        domains, factor = Domains(design, column, by, missing, level, df), design._table.factor(column)
        refuse_measurements_as_text(design._table.column(column), column)
        codes = np.arange(len(factor.levels))
        if not codes.size:
            raise DataError(f"Column {column!r} is missing in every row, so it has no levels.")
        limits.check_limit(f"Levels of {column!r}", len(codes), limits.MODEL_COLUMNS, "Use cdf for a measurement.")

        def belongs(_: int, rows: IntArray, block: slice) -> FloatArray:
            return np.asarray((factor.codes[rows] == codes[block, None]).T.astype(float))

        rows = domains.estimate(belongs, len(codes), domains.population_size, deff)
        what = f"Proportions of {column} ({domains.estimator})"
        return rows.finish(
            *share_limits(rows, level, interval, domains.sizes(len(codes))),
            **domains.description(what, "proportion", {column: factor.levels}),
        )

    def quantile(
        self,
        column: str,
        probabilities: ArrayLike,
        *,
        by: Names | None = None,
        missing: MissingRule = "raise",
        level: float = 0.95,
        df: DegreesOfFreedom = "design",
        center: QuantileCentre = "estimate",
        rule: QuantileRule = "math",
    ) -> Estimate:
        """Quantiles with Woodruff intervals, as R's ``svyquantile``. Other arguments are those of `mean`.

        The CDF that is inverted always divides by the sum of the weights, so that it reaches 1.

        Parameters
        ----------
        probabilities : float or list of float
            Between 0 and 1.
        center : {"estimate", "probability"}
            Invert an interval around the estimated CDF at the quantile, as R does, or around the
            probability, as Woodruff did. A limit that the sample does not reach is NaN under the first,
            and the sample's extreme under the second.
        rule : {"math", "school", "hf4", "hf7"}
            "math" is the smallest value at which the CDF reaches the probability. "school" takes the
            midpoint where it is met exactly. The others interpolate, as R's ``qrule`` does.

        Examples
        --------
        >>> from surveymiss import datasets, survey
        >>> design = survey.Design(datasets.api("stratified"), weights="pw", strata="stype", fpc="fpc")
        >>> design.quantile("api00", [0.25, 0.5]).lower
        array([535., 642.])
        """
        check_choice("center", center, QuantileCentre)
        check_choice("rule", rule, QuantileRule)
        design, points = cast("BaseDesign", self), as_probabilities(probabilities)
        domains, values = Domains(design, column, by, missing, level, df), design._table.numbers(column)
        functions = {
            group: QuantileFunction.of(values[rows], design._weights[rows], rule)
            for group, rows in enumerate(domains.rows)
            if domains.usable[group]
        }

        def invert(targets: FloatArray) -> FloatArray:
            by_group = targets.reshape(len(targets), -1, len(points))
            found = np.full_like(by_group, np.nan)
            for group, function in functions.items():
                found[:, group] = function(by_group[:, group])
            return found.reshape(targets.shape)

        targets = np.tile(points, domains.groups.count)
        quantiles = invert(targets[None])[0]

        def below(group: int, rows: IntArray, block: slice) -> FloatArray:
            return np.asarray((values[rows] <= quantiles.reshape(-1, len(points))[group, block, None]).T.astype(float))

        rows = domains.estimate(below, len(points), None)
        centres = rows.estimate if center == "estimate" else targets
        return rows.finish(
            *woodruff_limits(rows, quantiles, centres, invert, level, clamp=center == "probability"),
            **domains.description(f"Quantiles of {column} (Woodruff)", column, {"probability": points}),
        )


def _share_df(interval: ShareInterval, df: DegreesOfFreedom | None) -> DegreesOfFreedom:
    check_choice("interval", interval, ShareInterval)
    if df is not None:
        return df
    return math.inf if interval == "wald" else "design"
