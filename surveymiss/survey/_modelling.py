"""The estimators of how columns relate, and of any statistic, as every kind of design offers them."""

import math
from typing import Any

from surveymiss._core.options import as_names, refuse_unused
from surveymiss._core.types import MissingRule, Names, Seed
from surveymiss._inference.copies import on_each_copy
from surveymiss._inference.estimate import Estimate
from surveymiss._inference.intervals import DegreesOfFreedom
from surveymiss._inference.tabulation import Columns, CommonOptions
from surveymiss.survey._designs.conversion import replicated
from surveymiss.survey._designs.replication import Replication
from surveymiss.survey._designs.sample import WeightedSample
from surveymiss.survey._estimators import custom, moments, tables
from surveymiss.survey._estimators.custom import WeightedFunction
from surveymiss.survey._estimators.regression import result
from surveymiss.survey._estimators.regression.outcomes import RegressionFamily
from surveymiss.survey._estimators.regression.result import RegressionDf, SurveyRegression
from surveymiss.survey._estimators.tables import CrossTable


class ModellingMethods:
    _sample: WeightedSample

    @on_each_copy
    def correlation(
        self,
        columns: Names,
        *,
        by: Names | None = None,
        missing: MissingRule = "raise",
        level: float = 0.95,
        df: DegreesOfFreedom = "design",
    ) -> Estimate:
        """Pearson's correlation of each pair of columns, with limits by Fisher's z.

        Parameters
        ----------
        columns : list of str
            Two or more numeric columns. Every pair uses the rows that are complete in all of them.
        by, missing, level, df
            As for `mean`.

        See Also
        --------
        variance, glm

        Examples
        --------
        >>> from surveymiss import datasets, survey
        >>> design = survey.Design(datasets.api("stratified"), weights="pw", strata="stype", fpc="fpc")
        >>> design.correlation(["api00", "meals"]).estimate.round(3)
        array([-0.81])
        """
        return moments.correlation(self._sample, Columns.of(columns, "columns"), CommonOptions(by, missing, level, df))

    @on_each_copy
    def table(
        self,
        row: str,
        column: str,
        *,
        by: Names | None = None,
        missing: MissingRule = "raise",
        level: float = 0.95,
        df: DegreesOfFreedom = math.inf,
    ) -> CrossTable:
        """A two-way table of population counts, as R's ``svytable``, with standard errors.

        Parameters
        ----------
        row, column : str
            The columns whose levels make the table's rows and its columns.
        by, missing, level, df
            As for `mean`.

        Returns
        -------
        CrossTable
            An `Estimate` with a row for each cell, which also has ``shares`` and a ``test`` of independence.

        See Also
        --------
        proportion, describe

        References
        ----------
        Rao and Scott (1984), On Chi-Squared Tests for Multiway Contingency Tables with Proportions Estimated from
        Survey Data, Annals of Statistics 12.

        Examples
        --------
        >>> from surveymiss import datasets, survey
        >>> design = survey.Design(datasets.api("stratified"), weights="pw", strata="stype", fpc="fpc")
        >>> design.table("stype", "awards").estimate.round()
        array([1194., 3227.,  513.,  242.,  529.,  489.])
        """
        return tables.table(self._sample, row, column, CommonOptions(by, missing, level, df))

    @on_each_copy
    def glm(
        self,
        formula: str,
        *,
        family: RegressionFamily = "linear",
        offset: str | None = None,
        by: Names | None = None,
        missing: MissingRule = "raise",
        level: float = 0.95,
        df: RegressionDf = "residual",
        reference: Any = None,
    ) -> SurveyRegression:
        """A regression with design-based standard errors, as R's ``svyglm`` and ``svyolr``.

        Parameters
        ----------
        formula : str
            Such as ``"bmi ~ age + C(race)"``. Text and categories get a term for each level but the first, and
            ``C()`` makes numeric codes a category. The left side can be a term too, as in ``I(bmi >= 30)``.
        family : {"linear", "logistic", "poisson", "gamma", "ordinal", "multinomial"}
            The logistic family takes outcomes from 0 to 1, and the next two have a log link. "ordinal" is the
            proportional-odds model of numeric codes or an ordered category, and "multinomial" compares each level
            with a reference. The standard errors do not rest on the family's variance.
        offset : str, optional
            A column, or a term such as ``"np.log(years)"``, that is added to the linear predictor.
        by : str or list of str, optional
            Fit each subpopulation apart, with the covariance between them. One that cannot be fitted, through
            separation or aliased terms, is NaN with a note. Without `by`, that is an error.
        missing, level
            As for `mean`.
        df : "residual", "design" or float
            "residual" is R's: the design's degrees of freedom, less one for each column of the model after the
            intercept. "design" is Stata's.
        reference : label, optional
            The level of a multinomial outcome that the others are compared with; by default the first.

        Returns
        -------
        SurveyRegression
            An `Estimate` with a row for each term, which also has ``summary``, ``predict`` and ``margins``. An
            interaction's coefficient is NaN, with a note, if its combination of levels has no rows.

        See Also
        --------
        table, rank_test

        References
        ----------
        Binder (1983), On the Variances of Asymptotically Normal Estimators from Complex Surveys, International
        Statistical Review 51.

        Examples
        --------
        >>> from surveymiss import datasets, survey
        >>> design = survey.Design(datasets.api("stratified"), weights="pw", strata="stype", fpc="fpc")
        >>> design.glm("api00 ~ ell + meals").se.round(3)
        array([8.759, 0.388, 0.276])
        """
        return result.glm(self._sample, formula, family, offset, reference, CommonOptions(by, missing, level), df)

    @on_each_copy
    def estimate(
        self,
        statistic: WeightedFunction,
        *,
        columns: Names | None = None,
        by: Names | None = None,
        missing: MissingRule = "raise",
        level: float = 0.95,
        df: DegreesOfFreedom = "design",
        replicates: int | None = None,
        rng: Seed = None,
    ) -> Estimate:
        """Any statistic, with its variance from replicates, as R's ``withReplicates``.

        Parameters
        ----------
        statistic : callable
            ``statistic(frame, weights)`` gets a subpopulation's rows, in the data's own library, and an array of
            weights, some of which may be zero. It returns a number, a list of them, or a mapping to them.
        columns : str or list of str, optional
            The columns that it reads. The frame then has only these, and `missing` sees to their gaps. Otherwise it
            has every column, gaps and all.
        by, missing, level, df
            As for `mean`.
        replicates : int, optional
            A `Design` has no replicates of its own, so it draws this many by the bootstrap: 500 by default.
        rng : seed, optional
            For that bootstrap.

        See Also
        --------
        surveymiss.Estimate.transform

        Examples
        --------
        >>> import numpy as np
        >>> from surveymiss import datasets, survey
        >>> design = survey.Design(datasets.api("stratified"), weights="pw", strata="stype", fpc="fpc")
        >>> def geometric_mean(frame, weights):
        ...     return np.exp(np.average(np.log(frame["enroll"]), weights=weights))
        >>> design.estimate(geometric_mean, columns="enroll", replicates=100, rng=1).estimate.round()
        array([489.])
        """
        sample, options = self._sample, CommonOptions(by, missing, level, df)
        if isinstance(sample.variance, Replication):
            refuse_unused("on a design that has its own replicates", replicates=replicates, rng=rng)
        else:
            sample = replicated(sample, "bootstrap", replicates, rng=rng)
        return custom.estimate(sample, statistic, as_names(columns, "columns"), options)
