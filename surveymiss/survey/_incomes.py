"""The estimators of inequality and poverty, as every kind of design offers them."""

from collections.abc import Sequence

from numpy.typing import ArrayLike

from surveymiss._core.options import as_probabilities
from surveymiss._core.types import MissingRule, Names
from surveymiss._inference.copies import on_each_copy
from surveymiss._inference.estimate import Estimate
from surveymiss._inference.intervals import DegreesOfFreedom
from surveymiss._inference.tabulation import Columns, CommonOptions, MeanInterval
from surveymiss.survey._designs.sample import WeightedSample
from surveymiss.survey._estimators import inequality, poverty
from surveymiss.survey._estimators.inequality import LorenzTies
from surveymiss.survey._estimators.poverty import PovertyMeasure


class IncomeMethods:
    _sample: WeightedSample

    @on_each_copy
    def gini(
        self,
        column: Names,
        *,
        by: Names | None = None,
        missing: MissingRule = "raise",
        level: float = 0.95,
        df: DegreesOfFreedom = "design",
        interval: MeanInterval = "skewed",
    ) -> Estimate:
        """The Gini index, as Eurostat defines it: 0 if all have the same, and 1 if one has everything.

        The arguments are those of `mean`. Negative incomes count as they are, with a note.

        See Also
        --------
        lorenz, poverty

        References
        ----------
        Osier (2009), Variance Estimation for Complex Indicators of Poverty and Inequality, Journal of the European
        Survey Research Association 3.

        Examples
        --------
        >>> from surveymiss import datasets, survey
        >>> design = survey.Design(datasets.api("stratified"), weights="pw", strata="stype", fpc="fpc")
        >>> design.gini("enroll").estimate.round(3)
        array([0.349])
        """
        return inequality.gini(self._sample, Columns.of(column), CommonOptions(by, missing, level, df), interval)

    @on_each_copy
    def lorenz(
        self,
        column: Names,
        at: ArrayLike = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9),
        *,
        ties: LorenzTies = "split",
        by: Names | None = None,
        missing: MissingRule = "raise",
        level: float = 0.95,
        df: DegreesOfFreedom = "design",
        interval: MeanInterval = "skewed",
    ) -> Estimate:
        """The Lorenz curve: the share of the total that the poorest part of the population has.

        Parameters
        ----------
        at : float or list of float
            Shares of the population, from 0 to 1.
        ties : {"split", "below"}
            The rows on the boundary are split, so that each share is of exactly that part of the population; or they
            all count as below it, as in Eurostat's S80/S20 ratio.
        column, by, missing, level, df, interval
            As for `mean`.

        See Also
        --------
        gini, poverty

        References
        ----------
        Osier (2009), Variance Estimation for Complex Indicators of Poverty and Inequality, Journal of the European
        Survey Research Association 3.

        Examples
        --------
        The largest fifth of schools have this many times the pupils of the smallest fifth:

        >>> from surveymiss import datasets, survey
        >>> design = survey.Design(datasets.api("stratified"), weights="pw", strata="stype", fpc="fpc")
        >>> design.lorenz("enroll", at=[0.2, 0.8]).transform(lambda e: (1 - e[1]) / e[0]).estimate.round(1)
        array([5.6])
        """
        options = CommonOptions(by, missing, level, df)
        return inequality.lorenz(self._sample, Columns.of(column), as_probabilities(at), ties, options, interval)

    @on_each_copy
    def poverty(
        self,
        column: str,
        *,
        measure: PovertyMeasure | Sequence[PovertyMeasure] = "rate",
        line: float | None = None,
        share: float | None = None,
        within: Names | None = None,
        bandwidth: float | None = None,
        by: Names | None = None,
        missing: MissingRule = "raise",
        level: float = 0.95,
        df: DegreesOfFreedom = "design",
    ) -> Estimate:
        """The share of the population below a poverty line, or how far below it they are, with logit limits.

        By default the line is 60% of the whole design's median, also for the groups of `by`, and the standard
        errors count its error. In a `subset` it is that subset's median, with a note.

        Parameters
        ----------
        column : str
            Income or consumption.
        measure : {"rate", "gap", "severity"}, or a list of them
            The share who are strictly below the line; everyone's mean shortfall, as a share of the line; and the
            mean of its square. They are Foster, Greer and Thorbecke's measures 0, 1 and 2.
        line : float, optional
            A fixed line, in the column's units.
        share : float, optional
            The share of the median that makes a relative line; 0.6 by default.
        within : str or list of str, optional
            Populations that each have a relative line of their own, such as countries or years.
        bandwidth : float, optional
            The SD of the normal kernel that finds the density of incomes, on which a relative line's error depends.
            By default it is Silverman's.
        by, missing, level, df
            As for `mean`.

        Returns
        -------
        Estimate
            A relative line is shown in the column ``line``; for a group that spans several, their mean.

        See Also
        --------
        gini, lorenz

        References
        ----------
        Osier (2009), Variance Estimation for Complex Indicators of Poverty and Inequality, Journal of the European
        Survey Research Association 3.

        Examples
        --------
        >>> from surveymiss import datasets, survey
        >>> design = survey.Design(datasets.api("stratified"), weights="pw", strata="stype", fpc="fpc")
        >>> design.poverty("enroll", measure=["rate", "gap"]).estimate.round(3)
        array([0.132, 0.029])
        """
        options = CommonOptions(by, missing, level, df)
        return poverty.poverty(self._sample, column, measure, line, share, within, bandwidth, options)
