"""The descriptive estimators, as every kind of design offers them."""

import math

from numpy.typing import ArrayLike

from surveymiss._core.options import as_points, as_probabilities
from surveymiss._core.types import MissingRule, Names
from surveymiss._inference.copies import on_each_copy
from surveymiss._inference.estimate import Estimate
from surveymiss._inference.intervals import DegreesOfFreedom, ShareInterval
from surveymiss._inference.tabulation import Columns, CommonOptions, DesignEffect, MeanInterval
from surveymiss.survey._designs.sample import WeightedSample
from surveymiss.survey._estimators import means, moments, quantiles, ratios, shares
from surveymiss.survey._estimators.moments import VarianceInterval
from surveymiss.survey._estimators.quantile_rules import QuantileRule
from surveymiss.survey._estimators.quantiles import QuantileCentre
from surveymiss.survey._incomes import IncomeMethods
from surveymiss.survey._publishing import PublishingMethods


class DescriptiveMethods(IncomeMethods, PublishingMethods):
    _sample: WeightedSample

    @on_each_copy
    def mean(
        self,
        column: Names,
        *,
        by: Names | None = None,
        missing: MissingRule = "raise",
        level: float = 0.95,
        df: DegreesOfFreedom = math.inf,
        deff: DesignEffect = False,
        interval: MeanInterval = "wald",
    ) -> Estimate:
        """The population mean, as R's ``svymean`` and ``svyby``.

        Parameters
        ----------
        column : str or list of str
            A numeric or boolean column. Several are estimated together, with their covariance, on the rows that
            are complete in all of them.
        by : str or list of str, optional
            Columns whose combinations are the subpopulations.
        missing : {"raise", "omit"}
            Omitted rows stay in the design, as with R's ``na.rm=TRUE``.
        level : float
            The confidence level.
        df : float or "design"
            Degrees of freedom of the interval. The default is normal, as in R's ``confint``;
            "design" takes each subpopulation's own: the PSUs that hold its rows, less their strata.
        deff : bool or "replace"
            Add a column of design effects, against simple random sampling without or with replacement.
        interval : {"wald", "skewed"}
            Symmetric limits, or Hall's, which lean as the estimate's distribution does. Use those for costs,
            incomes and the like. They take the design's degrees of freedom, unless `df` is a finite number.

        Returns
        -------
        Estimate

        See Also
        --------
        total, ratio, quantile, describe

        References
        ----------
        Hall (1992), On the Removal of Skewness by Transformation, Journal of the Royal Statistical Society B 54.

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
        return means.mean(self._sample, Columns.of(column), CommonOptions(by, missing, level, df, deff), interval)

    @on_each_copy
    def total(
        self,
        column: Names,
        *,
        by: Names | None = None,
        missing: MissingRule = "raise",
        level: float = 0.95,
        df: DegreesOfFreedom = math.inf,
        deff: DesignEffect = False,
        interval: MeanInterval = "wald",
    ) -> Estimate:
        """The Horvitz–Thompson total, as R's ``svytotal``. The arguments are those of `mean`.

        See Also
        --------
        mean, count

        References
        ----------
        Cochran (1977), Sampling Techniques, Wiley.

        Examples
        --------
        >>> from surveymiss import datasets, survey
        >>> design = survey.Design(datasets.api("stratified"), weights="pw", strata="stype", fpc="fpc")
        >>> design.total("enroll").se.round()
        array([114642.])
        """
        self._sample.require_size()
        return means.total(self._sample, Columns.of(column), CommonOptions(by, missing, level, df, deff), interval)

    @on_each_copy
    def cdf(
        self,
        column: Names,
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
        interval : {"wald", "logit", "beta", "korn_graubard"}
            All stay within [0, 1]. "wald" is R's ``confint``, cut off at 0 and 1. "logit" and "beta" are
            ``svyciprop``'s "xlogit" and "beta", which cover better near 0 and 1. "korn_graubard" is "beta" with
            the effective sample size capped at the number of rows, as NCHS has it. It adds the column
            ``reliability``: "reliable", "complement unreliable", "review" or "suppress", by NCHS's standard.
        df : float or "design", optional
            By default as in R: normal for "wald", and the design's for the others.

        See Also
        --------
        proportion, quantile

        References
        ----------
        Korn and Graubard (1998), Confidence Intervals for Proportions with Small Expected Number of Positive Counts
        Estimated from Survey Data, Survey Methodology.

        Examples
        --------
        >>> from surveymiss import datasets, survey
        >>> design = survey.Design(datasets.api("stratified"), weights="pw", strata="stype", fpc="fpc")
        >>> design.cdf("api00", at=[500, 700]).estimate.round(3)
        array([0.097, 0.596])
        """
        options = CommonOptions(by, missing, level, shares.share_df(interval, df), deff)
        return shares.cdf(self._sample, Columns.of(column), as_points(at, "at"), options, interval)

    @on_each_copy
    def proportion(
        self,
        column: Names,
        *,
        by: Names | None = None,
        missing: MissingRule = "raise",
        level: float = 0.95,
        df: DegreesOfFreedom | None = None,
        deff: DesignEffect = False,
        interval: ShareInterval = "wald",
    ) -> Estimate:
        """The share of each level of a column, as R's ``svymean`` of a factor. The arguments are `cdf`'s.

        A level that the column's type declares has a row even if no one has it: a share of 0, with an upper limit.

        See Also
        --------
        cdf, table

        References
        ----------
        Korn and Graubard (1998), Confidence Intervals for Proportions with Small Expected Number of Positive Counts
        Estimated from Survey Data, Survey Methodology.

        Examples
        --------
        >>> from surveymiss import datasets, survey
        >>> design = survey.Design(datasets.api("stratified"), weights="pw", strata="stype", fpc="fpc")
        >>> design.proportion("awards").estimate.round(3)
        array([0.361, 0.639])
        """
        options = CommonOptions(by, missing, level, shares.share_df(interval, df), deff)
        return shares.proportion(self._sample, Columns.of(column), options, interval)

    @on_each_copy
    def quantile(
        self,
        column: Names,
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

        See Also
        --------
        cdf, rank_test

        References
        ----------
        Woodruff (1952), Confidence Intervals for Medians and Other Position Measures, Journal of the American
        Statistical Association.

        Examples
        --------
        >>> from surveymiss import datasets, survey
        >>> design = survey.Design(datasets.api("stratified"), weights="pw", strata="stype", fpc="fpc")
        >>> design.quantile("api00", [0.25, 0.5]).lower
        array([535., 642.])
        """
        options, points = CommonOptions(by, missing, level, df), as_probabilities(probabilities)
        return quantiles.quantile(self._sample, Columns.of(column), points, options, center, rule)

    @on_each_copy
    def count(
        self,
        *,
        by: Names | None = None,
        missing: MissingRule = "raise",
        level: float = 0.95,
        df: DegreesOfFreedom = math.inf,
    ) -> Estimate:
        """The size of the population, or of each subpopulation. The arguments are those of `mean`.

        See Also
        --------
        total, table

        Examples
        --------
        >>> from surveymiss import datasets, survey
        >>> design = survey.Design(datasets.api("stratified"), weights="pw", strata="stype", fpc="fpc")
        >>> counts = design.count(by="awards")
        >>> counts.estimate.round(), counts.n
        (array([2236., 3958.]), array([ 87, 113]))
        """
        self._sample.require_size()
        return means.count(self._sample, CommonOptions(by, missing, level, df))

    @on_each_copy
    def ratio(
        self,
        numerator: Names,
        denominator: str,
        *,
        by: Names | None = None,
        missing: MissingRule = "raise",
        level: float = 0.95,
        df: DegreesOfFreedom = math.inf,
        deff: DesignEffect = False,
        interval: MeanInterval = "wald",
    ) -> Estimate:
        """The ratio of two totals, as R's ``svyratio``.

        Parameters
        ----------
        numerator : str or list of str
            A numeric column, or several.
        denominator : str
            A numeric column. Both totals use the rows that are complete in all the columns.
        by, missing, level, df, deff, interval
            As for `mean`.

        See Also
        --------
        mean, total

        References
        ----------
        Cochran (1977), Sampling Techniques, Wiley.

        Examples
        --------
        >>> from surveymiss import datasets, survey
        >>> design = survey.Design(datasets.api("stratified"), weights="pw", strata="stype", fpc="fpc")
        >>> design.ratio("api00", "api99").estimate.round(4)
        array([1.0523])
        """
        options = CommonOptions(by, missing, level, df, deff)
        return ratios.ratio(self._sample, Columns.of(numerator, "numerator"), denominator, options, interval)

    @on_each_copy
    def variance(
        self,
        column: Names,
        *,
        by: Names | None = None,
        missing: MissingRule = "raise",
        level: float = 0.95,
        df: DegreesOfFreedom = "design",
        interval: VarianceInterval = "log",
    ) -> Estimate:
        """The variance of a column in the population, as R's ``svyvar``. The arguments are those of `mean`.

        The limits are symmetric in the logarithm, or with ``interval="skewed"`` Hall's, which cover better for a
        heavy-tailed column. ``.transform(np.sqrt)`` gives the standard deviation.

        See Also
        --------
        correlation, gini

        Examples
        --------
        >>> import numpy as np
        >>> from surveymiss import datasets, survey
        >>> design = survey.Design(datasets.api("stratified"), weights="pw", strata="stype", fpc="fpc")
        >>> design.variance("api00").transform(np.sqrt).estimate.round(1)
        array([123.3])
        """
        return moments.variance(self._sample, Columns.of(column), CommonOptions(by, missing, level, df), interval)
