"""The estimators that every model of the missing values offers."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

from numpy.typing import ArrayLike

from surveymiss._core.limits import CELLS_IN_MEMORY, check_limit
from surveymiss._core.options import as_points, as_probabilities, check_count
from surveymiss._core.types import FloatArray, Frame, Names, Seed
from surveymiss._inference.estimate import Estimate
from surveymiss._inference.imputations import Imputations
from surveymiss.missing._analysis import estimands
from surveymiss.missing._analysis.estimands import Outcome
from surveymiss.missing._analysis.regression import Family, Regressor
from surveymiss.missing._analysis.regression_result import Regression
from surveymiss.missing._model import Model
from surveymiss.missing._variance import Run, Variance

Method = TypeVar("Method", bound=str)


class IncompleteDataModel(Model, Generic[Method]):
    """Each estimator names an estimand; the model turns it into an estimate with its interval."""

    def mean(
        self,
        columns: Outcome = None,
        *,
        by: Names | None = None,
        method: Method | None = None,
        variance: Variance = "bootstrap",
        draws: int | None = None,
        bootstrap: int = 1000,
        level: float = 0.95,
        rng: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Estimate:
        """Full-data means, for each group. A column of text gives the share of each level.

        Parameters
        ----------
        columns : str, list of str or function, optional
            By default, all the model's columns. A function takes a frame and returns a number for each row.
        by : str or list of str, optional
            Categorical variables of the model, complete or not, that define subpopulations.
        method : str, optional
            The estimator; the model's own description lists them.
        variance : {"bootstrap", "jackknife", "rubin"}
            "bootstrap" refits everything on resampled rows. "jackknife" leaves out each row in turn; for a quantile,
            or an estimate that needs draws, it leaves out random halves. "rubin" pools proper imputations, and is
            the quickest on large data. It adds the column ``fmi``, the fraction of missing information.
        draws : int, optional
            Monte Carlo draws for each row. By default 100, and fewer in replicates and in large data.
            The column ``mc_se`` gives the error that they leave, which the intervals include. With
            ``variance="rubin"``, the number of imputations: by default 100, and down to 20 in large data.
        bootstrap : int
            Replicates for the percentile interval, each of which refits everything; 0 for no interval.
        level, rng, n_jobs, progress
            The confidence level, the seed, the number of workers, and whether to show a progress bar.

        Examples
        --------
        >>> from surveymiss import missing
        >>> data = {"sex": ["f", "f", "f", "m", "m"], "y": [2, 2, None, 7, 7]}
        >>> missing.PatternMixture(data, "y", given="sex").mean(bootstrap=0, rng=1).estimate
        array([4.])
        """
        run = Run(method, variance, draws, bootstrap, level, rng, n_jobs, progress)
        return self._estimate(estimands.mean(self._data, columns, by), run)

    def contrast(
        self,
        first: Any,
        second: Any,
        columns: Outcome = None,
        *,
        by: Names | None = None,
        method: Method | None = None,
        variance: Variance = "bootstrap",
        draws: int | None = None,
        bootstrap: int = 1000,
        level: float = 0.95,
        rng: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Estimate:
        """The means of the group `first` less those of `second`. The other arguments are those of `mean`.

        Examples
        --------
        >>> from surveymiss import missing
        >>> data = {"arm": ["drug"] * 3 + ["placebo"] * 2, "y": [2, 2, None, 7, 7]}
        >>> missing.PatternMixture(data, "y", groups="arm").contrast("drug", "placebo", bootstrap=0).estimate
        array([-5.])
        """
        run = Run(method, variance, draws, bootstrap, level, rng, n_jobs, progress)
        return self._estimate(estimands.contrast(self._data, first, second, columns, by), run)

    def quantile(
        self,
        column: str,
        probabilities: ArrayLike,
        *,
        by: Names | None = None,
        method: Method | None = None,
        variance: Variance = "bootstrap",
        draws: int | None = None,
        bootstrap: int = 1000,
        level: float = 0.95,
        rng: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Estimate:
        """The smallest values at which the full-data CDF reaches the probabilities. Options are those of `mean`.

        Examples
        --------
        >>> from surveymiss import missing
        >>> missing.PatternMixture({"y": [2, 5, 9, None]}, "y").quantile("y", 0.5, bootstrap=0, rng=1).estimate
        array([5.])
        """
        estimand = estimands.distribution(self._data, column, as_probabilities(probabilities), by, inverse=True)
        return self._estimate(estimand, Run(method, variance, draws, bootstrap, level, rng, n_jobs, progress))

    def cdf(
        self,
        column: str,
        at: ArrayLike,
        *,
        simultaneous: bool = False,
        by: Names | None = None,
        method: Method | None = None,
        variance: Variance = "bootstrap",
        draws: int | None = None,
        bootstrap: int = 1000,
        level: float = 0.95,
        rng: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Estimate:
        """The full-data share at or below each point. `simultaneous` limits hold for all rows at once.

        The other options are those of `mean`.

        Examples
        --------
        >>> from surveymiss import missing
        >>> missing.PatternMixture({"y": [2, 5, 9, None]}, "y").cdf("y", [0, 9], bootstrap=0, rng=1).estimate
        array([0., 1.])
        """
        estimand = estimands.distribution(self._data, column, as_points(at, "at"), by, inverse=False)
        return self._estimate(
            estimand, Run(method, variance, draws, bootstrap, level, rng, n_jobs, progress, simultaneous)
        )

    def estimate(
        self,
        statistic: Callable[[Frame, FloatArray], Any],
        *,
        by: Names | None = None,
        method: Method | None = None,
        variance: Variance = "bootstrap",
        draws: int | None = None,
        bootstrap: int = 1000,
        level: float = 0.95,
        rng: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Estimate:
        """Any statistic of the full data. Options are those of `mean`.

        Parameters
        ----------
        statistic : function
            ``statistic(frame, weights)`` returns a number, an array, or a mapping from names to numbers. It must
            use the weights. The frame has the model's columns and all its groups. A GraphModel uses "ipw" here
            by default, since the weights of "robust" can be negative.

        Examples
        --------
        >>> import numpy as np
        >>> from surveymiss import missing
        >>> model = missing.PatternMixture({"y": [3, 3, None]}, "y")
        >>> model.estimate(lambda frame, w: np.average(frame["y"] ** 2, weights=w), bootstrap=0).estimate
        array([9.])
        """
        chosen = "ipw" if method is None and "ipw" in self._METHODS and variance != "rubin" else method
        run = Run(chosen, variance, draws, bootstrap, level, rng, n_jobs, progress)
        return self._estimate(estimands.custom(self._data, statistic, by, "Statistic"), run)

    def solve(
        self,
        estimating_function: Callable[[Frame, FloatArray], Any],
        start: Any,
        *,
        by: Names | None = None,
        method: Method | None = None,
        variance: Variance = "bootstrap",
        draws: int | None = None,
        bootstrap: int = 1000,
        level: float = 0.95,
        rng: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Estimate:
        """The parameters at which an estimating function has full-data mean zero. Options are those of `mean`.

        Parameters
        ----------
        estimating_function : function
            ``estimating_function(frame, parameters)`` returns, for each row, a number for each parameter.
        start : array_like or mapping
            A first guess. A mapping also names the parameters.

        Examples
        --------
        >>> import numpy as np
        >>> from surveymiss import missing
        >>> model = missing.PatternMixture({"x": [0, 0, 1, 1, 1], "y": [2, 2, 5, 5, None]}, "y", given="x")
        >>> def least_squares(frame, beta):
        ...     residual = frame["y"] - beta[0] - beta[1] * frame["x"]
        ...     return np.column_stack([residual, residual * frame["x"]])
        >>> model.solve(least_squares, {"intercept": 0, "slope": 0}, bootstrap=0).estimate.round(6)
        array([2., 3.])
        """
        estimand = estimands.custom(self._data, estimands.root_of(estimating_function, start), by, "Solution")
        return self._estimate(estimand, Run(method, variance, draws, bootstrap, level, rng, n_jobs, progress))

    def regress(
        self,
        formula: str,
        *,
        family: Family = "linear",
        term: str | None = None,
        method: Method | None = None,
        variance: Variance = "bootstrap",
        draws: int | None = None,
        bootstrap: int = 1000,
        level: float = 0.95,
        rng: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Regression:
        """A regression in the full data, such as a trial's analysis of covariance.

        A linear regression of a Gaussian model's columns on complete covariates uses conditional means, and has no
        Monte Carlo error. So does that of a linear function of the columns, such as ``I(week8 - baseline)``.

        Parameters
        ----------
        formula : str
            Such as ``"week8 ~ arm + baseline"``, in the model's columns, given columns and groups. With nothing
            on the left, each of the model's columns is an outcome in turn. Arms that are text or categorical
            are compared with the model's reference.
        family : {"linear", "logistic"}
            A logistic outcome has two levels, or is a comparison such as ``I(week8 <= 7)``.
        term : str, optional
            Report only this term. A column's name stands for all its levels.
        method, variance, draws, bootstrap, level, rng, n_jobs, progress
            As in `mean`. The limits are t limits, which agree with the p-values.

        Returns
        -------
        Regression
            An Estimate with the column ``p_value``, and with ``margins()`` for each group's adjusted mean.

        Examples
        --------
        >>> from surveymiss import missing
        >>> trial = {"arm": ["drug"] * 4 + ["placebo"] * 3, "y": [2, 3, 4, None, 6, 7, 8]}
        >>> model = missing.PatternMixture(trial, "y", groups="arm", conditional="gaussian", reference="placebo")
        >>> model.regress("y ~ arm", term="arm", bootstrap=0).estimate.round(6)
        array([-3.])
        """
        regressor = Regressor(self._data, formula, family, term, self._arguments.get("reference"))
        run = Run(method, variance, draws, bootstrap, level, rng, n_jobs, progress)
        return regressor.result(self._estimate(regressor.estimand(), run))

    def impute(
        self,
        imputations: int = 1,
        *,
        proper: bool = False,
        rng: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Imputations:
        """Completed copies of the data.

        Parameters
        ----------
        imputations : int
            How many copies to make.
        proper : bool
            Refit the model to a bootstrap replicate for each imputation, as Rubin's rules (`pool`) need.
        rng, n_jobs, progress
            As in `mean`.

        Examples
        --------
        >>> from surveymiss import missing
        >>> missing.PatternMixture({"y": [3.0, 3.0, None]}, "y").impute(2, rng=1)[0]
        {'y': array([3., 3., 3.])}
        """
        count = check_count("imputations", imputations)
        remedy = "Ask for fewer imputations at a time."
        check_limit("Cells × imputations", self._data.values.size * count, CELLS_IN_MEMORY, remedy)
        completed = self._imputations(count, proper, rng, n_jobs, progress)
        return Imputations(
            self._data.sample.table,
            completed,
            method=self.assumption.rstrip("."),
            proper=proper,
            sample=self._data.sample,
            predictors=(*self._data.codebook.names, *self._data.groups.keys),
            suits_cox=False,
        )
