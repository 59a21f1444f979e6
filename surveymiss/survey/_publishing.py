"""A first table, rank tests and plots of distributions, as every kind of design offers them."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from surveymiss._core.types import MissingRule, Names
from surveymiss._inference.hypotheses import HypothesisTest
from surveymiss._inference.source import samples_of
from surveymiss._inference.tabulation import CommonOptions
from surveymiss.survey._estimators import distributions, ranks
from surveymiss.survey._estimators.description.result import Brackets, Description, describe
from surveymiss.survey._estimators.description.summaries import over_copies
from surveymiss.survey._estimators.distributions import PlotKind
from surveymiss.survey._estimators.ranks import RankScores

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class PublishingMethods:
    def describe(
        self,
        columns: Names,
        *,
        by: str | None = None,
        test: bool = False,
        means: Names | None = None,
        medians: Names | None = None,
        categories: Names | None = None,
        brackets: Brackets = "spread",
        suppress: bool = False,
        labels: Mapping[str, str] | None = None,
        missing: MissingRule = "raise",
        level: float = 0.95,
    ) -> Description:
        """The first table of a paper: each column's summary, overall and in each group.

        Each column uses all the rows that have it, and a line counts the rest as unknown.

        Parameters
        ----------
        columns : str or list of str
            Text, categories, booleans, and whole numbers with fewer than 10 distinct values get counts and shares.
            Other numbers get means.
        by : str, optional
            The column of groups.
        test : bool
            Add a p-value that compares the groups: by an adjusted Wald test for means, `rank_test` for medians,
            and Rao and Scott's F test for shares.
        means, medians, categories : str or list of str, optional
            Those of the columns to summarise in that way, whatever their values.
        brackets : {"spread", "se", "interval"}
            "spread" gives a mean's SD, a median's quartiles, and a count's weighted percentage. The others give each
            estimate's standard error or its confidence limits, on the design's degrees of freedom.
        suppress : bool
            Withhold the shares that NCHS's standards would, and means and medians of fewer than 30 rows. That
            concerns reliability, and is no protection against disclosure.
        labels : mapping, optional
            Words for the columns. By default they are the variable labels that `read_table` kept. One mapping can
            serve every table, so a name that this one lacks is ignored.
        missing : {"raise", "omit"}
            For rows with no value in `by`.
        level : float
            The confidence level.

        Returns
        -------
        Description
            ``save`` writes it to Word and other formats, and ``to_pandas`` has its figures.

        See Also
        --------
        mean, quantile, proportion, table, rank_test

        References
        ----------
        Parker and others (2017), National Center for Health Statistics Data Presentation Standards for Proportions,
        Vital and Health Statistics 2(175).

        Examples
        --------
        >>> from surveymiss import datasets, survey
        >>> design = survey.Design(datasets.api("stratified"), weights="pw", strata="stype", fpc="fpc")
        >>> design.describe(["api00", "stype"], by="awards", test=True)
        Characteristics of the population, by awards
        Characteristic       Overall         No        Yes  P value
                             n = 200     n = 87    n = 113
        api00, mean (SD)   662 (123)  634 (125)  678 (120)    0.022
        stype, n (%)                                         <0.001
          E               100 (71.4)  27 (53.4)  73 (81.5)
          H                50 (12.2)  34 (23.0)   16 (6.1)
          M                50 (16.4)  26 (23.7)  24 (12.3)
        Counts are unweighted. All else is weighted. Variances: linearized.
        P values: an adjusted Wald test of means; Rao and Scott's F test of shares.
        """
        asked = {"means": means, "medians": medians, "categories": categories}
        options = CommonOptions(by, missing, level)
        return describe(
            samples_of(self), columns, asked, options, test=test, brackets=brackets, suppress=suppress, labels=labels
        )

    def rank_test(
        self,
        column: str,
        *,
        by: str,
        scores: RankScores = "wilcoxon",
        adjusted: bool = False,
        missing: MissingRule = "raise",
    ) -> HypothesisTest:
        """Test that groups have the same distribution, by their ranks in the population, as R's ``svyranktest``.

        Parameters
        ----------
        column : str
            Numbers, or an ordered category.
        by : str
            The groups to compare. Two give a t test, and more an F test.
        scores : {"wilcoxon", "van_der_waerden", "median"}
            The ranks, which for several groups is Kruskal and Wallis's test; their normal scores; or whether they
            lie above the median.
        adjusted : bool
            For several groups, use the adjusted Wald test, which keeps its size when degrees of freedom are few.
        missing : {"raise", "omit"}
            As for `mean`.

        Returns
        -------
        HypothesisTest
            R's chi-square for several groups is this F times its numerator's degrees of freedom.

        See Also
        --------
        describe, quantile

        References
        ----------
        Lumley and Scott (2013), Two-Sample Rank Tests under Complex Sampling, Biometrika 100.

        Examples
        --------
        >>> from surveymiss import datasets, survey
        >>> design = survey.Design(datasets.api("stratified"), weights="pw", strata="stype", fpc="fpc")
        >>> round(design.rank_test("api00", by="awards").p_value, 3)
        0.035
        """
        found = over_copies(samples_of(self), lambda sample: ranks.mean_scores(sample, column, by, scores, missing))
        return ranks.rank_test(found, adjusted)

    def plot(
        self,
        column: str,
        *,
        by: Names | None = None,
        kind: PlotKind | None = None,
        bins: int | ArrayLike | None = None,
        missing: MissingRule = "raise",
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw a column's distribution in the population, as R's ``svyhist`` and ``svyboxplot``.

        Parameters
        ----------
        column : str
            A numeric column.
        kind : {"histogram", "box"}, optional
            By default boxes if there are groups and no `bins`. Each group's histogram has an area of 1.
        bins : int or list of float, optional
            The number of bins, or their edges. A bin includes its lower edge.
        ax : Axes, optional
            By default those of a new figure.
        by, missing
            As for `mean`.

        See Also
        --------
        cdf, quantile

        Examples
        --------
        >>> from surveymiss import datasets, survey
        >>> design = survey.Design(datasets.api("stratified"), weights="pw", strata="stype", fpc="fpc")
        >>> design.plot("api00", by="stype").get_ylabel()
        'api00'
        """
        return distributions.plot(samples_of(self), column, kind, bins, CommonOptions(by, missing), ax)
