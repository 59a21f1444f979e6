"""A fitted regression, as its user meets it."""

from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from surveymiss._core.documents.page import Page, Style
from surveymiss._core.documents.regression import labelled, regression_page
from surveymiss._core.errors import counted, quiet
from surveymiss._core.options import check_choice
from surveymiss._core.plotting import plot_estimates
from surveymiss._core.report import Report
from surveymiss._core.types import BoolArray, FloatArray, Frame, IntArray, Names
from surveymiss._inference.copies import on_each_copy
from surveymiss._inference.estimate import Estimate
from surveymiss._inference.hypotheses import HypothesisTest
from surveymiss._inference.intervals import DegreesOfFreedom, wald_limits
from surveymiss._inference.rows import WeightedRows
from surveymiss._inference.summary import Summary
from surveymiss._inference.tabulation import CommonOptions
from surveymiss.survey._estimators.regression.margins import margins
from surveymiss.survey._estimators.regression.model import RegressionModel, coefficients, solutions
from surveymiss.survey._estimators.regression.outcomes import RegressionFamily
from surveymiss.survey._estimators.regression.predictions import PredictionScale, predict

if TYPE_CHECKING:
    from matplotlib.axes import Axes

RegressionDf = DegreesOfFreedom | Literal["residual"]


class SurveyRegression(Estimate):
    """The coefficients of a regression, from a design's ``glm``.

    It is an `Estimate` with a row for each term, so ``fit.test()`` gives t tests, ``fit.test("C(race)")`` tests a
    whole term, and ``fit.transform(np.exp)`` gives odds ratios. It keeps its data, and so do its pickles.
    """

    def __init__(self, model: RegressionModel, **description: Any) -> None:
        self._model = model
        super().__init__(**description)

    def summary(self) -> Report:
        """The coefficients with their t tests. For every family but the linear, the limits are those of the ratios.

        See Also
        --------
        save, margins

        Examples
        --------
        >>> from surveymiss import datasets, survey
        >>> design = survey.Design(datasets.api("stratified"), weights="pw", strata="stype", fpc="fpc")
        >>> list(design.glm("I(awards == 'Yes') ~ meals", family="logistic").summary().to_pandas())
        ['term', 'estimate', 'se', 't', 'df', 'p_value', 'odds_ratio', 'lower', 'upper', 'note']
        """
        ratio, terms = self._model.outcome.ratio, self._model.terms
        shown = {"lower": self.lower, "upper": self.upper}
        if ratio is not None:
            with np.errstate(over="ignore"):
                shown = {name: np.exp(column) for name, column in ({ratio: self.estimate} | shown).items()}
        if self._model.family == "ordinal":
            # A threshold compares no two groups, so it has no ratio.
            shown = {name: np.where(self._is_constant, np.nan, column) for name, column in shown.items()}
        shown |= {name: self._columns[name] for name in self._extra if name == "fmi"}
        return Summary(self, shown, self._size(), terms.names, terms.levels)

    @property
    def _is_constant(self) -> BoolArray:
        return np.isin(list(self.keys.values())[-1], self._model.outcome.constants)

    def _size(self) -> str:
        """Over imputations, an average."""
        fits = [each._model.rows for each in getattr(self, "_copies", [self])]
        count, total = np.mean([(rows.sizes.sum(), rows.weights.sum()) for rows in fits], axis=0)
        return f"{counted(round(count), 'row')}, whose weights sum to {total:,.{0 if total >= 1000 else 2}f}."

    def _page(self, style: Style) -> Page:
        model, outcome = self._model, self._model.outcome
        style = labelled(style, model.rows.sample.table.labels)
        remarks = [self._size(), *self.remarks]
        page = regression_page(
            self,
            self.test().p_value,
            model.terms.levels,
            remarks,
            style,
            ratio=outcome.ratio,
            left_out=outcome.constants,
        )
        named = f" of {style.labels.get(outcome.text, outcome.text)},"
        return replace(page, title=page.title.replace(f" of {outcome.text},", named, 1))

    def _joint_test(
        self, rows: IntArray, what: str, nulls: FloatArray, adjusted: bool, df: float | None
    ) -> HypothesisTest:
        """A term is tested on the coefficients that its empty cells leave it."""
        model, is_kept = self._model, np.ones((self._model.rows.groups.count, self._model.width), dtype=bool)
        for group, fit in model.fits.items():
            is_kept[group] = fit.among_coefficients(fit.kept)
        tested = is_kept.ravel()[rows] | ~is_kept.ravel()[rows].any()
        return super()._joint_test(rows[tested], what, nulls[tested], adjusted, df)

    @on_each_copy
    def predict(self, data: Frame, *, scale: PredictionScale = "response") -> Estimate:
        """The mean outcome at each row of a frame, as R's ``predict``. With `by=`, each group predicts every row.

        Parameters
        ----------
        data : frame
            It has the model's covariates, and any offset. A row with a gap gives NaN.
        scale : {"response", "link"}
            The mean, or the linear predictor. The limits of the mean are the predictor's, transformed. An ordinal
            or multinomial model gives each level's probability, with logit limits; or on the link's scale, the log
            odds up to each threshold, or against the reference.

        See Also
        --------
        margins

        Examples
        --------
        >>> from surveymiss import datasets, survey
        >>> design = survey.Design(datasets.api("stratified"), weights="pw", strata="stype", fpc="fpc")
        >>> design.glm("api00 ~ meals").predict({"meals": [10, 90]}).estimate.round(1)
        array([791.6, 521. ])
        """
        return predict(self, self._model, self._solutions_covariance, data, scale)

    @cached_property
    def _solutions_covariance(self) -> FloatArray:
        rows, statistic = self._model.rows, solutions(self._model)
        # The fit has already warned of any replicate that failed.
        with quiet():
            return rows.sample.variance.over(rows.domains, rows.weights).spread(statistic).covariance()

    @on_each_copy
    def margins(self, column: Names, *, at: Any = None) -> Estimate:
        """Predictive margins: the population's mean outcome, had everyone each value of a covariate.

        They compare the values with the other covariates held as they are, on the outcome's own scale. Their
        ``contrast`` gives adjusted differences, and their ``transform`` adjusted ratios.

        Parameters
        ----------
        column : str or list of str
            One of the model's covariates; or several, for each combination of their values.
        at : value, list of values or mapping, optional
            By default each level. A measurement needs them given. For several columns, a mapping from their names.

        Returns
        -------
        Estimate
            For an ordinal or multinomial model, a row for each level of the outcome at each value.

        See Also
        --------
        predict

        References
        ----------
        Graubard and Korn (1999), Predictive Margins with Survey Data, Biometrics 55.

        Examples
        --------
        >>> from surveymiss import datasets, survey
        >>> design = survey.Design(datasets.api("stratified"), weights="pw", strata="stype", fpc="fpc")
        >>> design.glm("api00 ~ stype + meals").margins("stype").estimate.round()
        array([688., 559., 629.])
        """
        return margins(self._model, column, at, self.df[:: self._model.width], self.level)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the coefficients with their intervals, without the intercept or the thresholds.

        Examples
        --------
        >>> from surveymiss import datasets, survey
        >>> design = survey.Design(datasets.api("stratified"), weights="pw", strata="stype", fpc="fpc")
        >>> design.glm("api00 ~ stype + meals").plot().get_xlabel()
        'coefficient'
        """
        shown = ~self._is_constant | self._is_constant.all()
        keys = {name: values[shown] for name, values in self.keys.items()}
        ax = plot_estimates(
            ax, keys, self.estimate[shown], self.lower[shown], self.upper[shown], self._label, self._title
        )
        ax.axvline(0, color="grey", linewidth=0.8, zorder=0)
        return ax


def glm(
    sample: WeightedRows,
    formula: str,
    family: RegressionFamily,
    offset: str | None,
    reference: Any,
    options: CommonOptions,
    df: RegressionDf,
) -> SurveyRegression:
    check_choice("family", family, RegressionFamily)
    options = replace(options, df="design" if df == "residual" else df)
    model = RegressionModel(sample, formula, family, offset, reference, options)
    outcome, groups = model.outcome, model.rows.groups.count
    draft = model.draft(coefficients(model), outcome.sources)
    ranks = np.full(groups, len(model.terms.names))
    for group, fit in model.fits.items():
        ranks[group] = fit.kept.sum()
        if fit.aliasing is not None:
            draft.note(
                np.outer(np.arange(groups) == group, fit.among_coefficients(fit.aliasing.partners)).ravel(),
                f"No row has {fit.aliasing.empty_cell}, so this takes in the term that cannot be estimated, and does "
                "not have its usual meaning. Read the margins, or choose other reference levels.",
            )
    if df == "residual":
        draft.df = np.maximum(draft.df + 1 - np.repeat(ranks, model.width), 0)
        draft.no_df = "The terms use up the design's degrees of freedom. Drop some, or pass df='design'."
    what = f"{outcome.title} regression of {outcome.text}"
    description = model.rows.description(draft, what, "coefficient", outcome.coefficients)
    description |= {"remarks": [*outcome.remarks, *description["remarks"]], "kind": "coefficient", "variant": family}
    return draft.finish_as(partial(SurveyRegression, model), *wald_limits(draft, options.level), **description)
