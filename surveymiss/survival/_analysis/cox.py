"""Cox regression, as its user meets it."""

from functools import partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from surveymiss._core.documents.page import Page, Style
from surveymiss._core.documents.regression import regression_page
from surveymiss._core.errors import DataError, counted
from surveymiss._core.formulas import variables_of
from surveymiss._core.options import as_names, check_choice, check_level
from surveymiss._core.report import Report
from surveymiss._core.types import Frame, MissingRule, Names
from surveymiss._inference.copies import for_each_copy, on_each_copy
from surveymiss._inference.estimate import Estimate
from surveymiss._inference.hypotheses import HypothesisTest
from surveymiss._inference.intervals import DegreesOfFreedom, wald_limits
from surveymiss._inference.pooling import pooled
from surveymiss._inference.rows import WeightedRows
from surveymiss._inference.source import samples_of
from surveymiss._inference.summary import Summary
from surveymiss._inference.thin_levels import note_thin_levels
from surveymiss._models.cox import Ties
from surveymiss.survival._analysis.cox_curves import adjusted_survival, predicted_survival
from surveymiss.survival._analysis.cox_model import Coefficients, CoxModel, covariates_of
from surveymiss.survival._analysis.plots import plot_forest
from surveymiss.survival._analysis.proportional_hazards import proportional_hazards
from surveymiss.survival._analysis.study import Reading
from surveymiss.survival._data.status import Blank, Coding

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def cox(
    data: Frame,
    formula: str,
    *,
    time: str,
    event: str,
    event_value: Any = None,
    strata: Names | None = None,
    groups: Names | None = None,
    entry: str | None = None,
    start: Any = None,
    given: Names | None = None,
    missingness: Literal["auto", "mcar", "mar"] = "auto",
    censored: Any = None,
    unknown: Any = None,
    blank: Blank | None = None,
    ties: Ties = "efron",
    robust: bool = False,
    missing: MissingRule = "raise",
    level: float = 0.95,
    df: DegreesOfFreedom | Literal["residual"] = "residual",
) -> "CoxRegression":
    """Cox's proportional hazards regression, as R's ``coxph`` on a frame and ``svycoxph`` on a design.

    Parameters
    ----------
    data : frame, survey design or Imputations
        A design gives its weights and its variance. Imputations are pooled by Rubin's rules.
    formula : str
        The covariates, as in ``"~ age + C(stage)"``.
    time, event, event_value, entry, start, missingness, censored, unknown, blank
        As in `kaplan_meier`. Where `event` holds causes, the hazard is that of the causes in `event_value`.
    strata : str or list of str, optional
        Columns whose every combination has its own baseline hazard. They need not be the strata of a design.
    groups : str or list of str, optional
        Columns in whose every combination the model is fitted apart.
    given : str, list of str or formula, optional
        Whether a time, an indicator or a cause is missing may depend on the model's covariates, and on these too.
    ties : {"efron", "breslow"}
        How events at one time are treated.
    robust : bool
        Give a frame the sandwich variance, and not the inverse of the information. Designs and data with gaps in the
        outcome always have it.
    missing : {"raise", "omit"}
        What to do with rows that lack a covariate, a stratum or a group. Imputing them first is usually better.
    level : float
        The confidence level.
    df : "residual", "design" or float
        The degrees of freedom of limits and tests. The default is the design's, plus one, less the number of
        coefficients. ``math.inf`` gives normal limits, as a frame always has.

    Returns
    -------
    CoxRegression
        An `Estimate` of the log hazard ratios.

    See Also
    --------
    kaplan_meier : Survival curves with no model.
    InformativeCensoring : What follows if dropouts differ from those who stay.

    References
    ----------
    Cox (1972), Regression models and life-tables, Journal of the Royal Statistical Society B 34, 187–220.

    Binder (1992), Fitting Cox's proportional hazards models from survey data, Biometrika 79, 139–147.

    Examples
    --------
    >>> from surveymiss import survival
    >>> data = {"days": [1, 1, 6, 6, 8, 9], "died": [1, 0, 1, 1, 0, 1], "x": [1, 1, 1, 0, 0, 0]}
    >>> survival.cox(data, "~ x", time="days", event="died").estimate.round(4)
    array([1.6769])
    """
    check_choice("ties", ties, Ties)
    check_level(level)
    if not variables_of(covariates_of(formula, time, event)):
        raise DataError("The formula has no covariates. For the curve alone, use survival.kaplan_meier.")
    if not isinstance(robust, bool | np.bool_):
        raise DataError(f"robust={robust!r} must be True or False.")
    coding, whole_df = Coding(censored, unknown, blank), "design" if df == "residual" else df
    reading = Reading(time, event, event_value, coding, groups, entry, start, given, missingness, missing, whole_df)

    def fit(sample: WeightedRows) -> CoxRegression:
        model = CoxModel(sample, formula, reading, as_names(strata, "strata"), ties, bool(robust))
        return _regression(model, level, is_residual=df == "residual")

    return pooled(for_each_copy(fit, samples_of(data)))


def _regression(model: CoxModel, level: float, *, is_residual: bool) -> "CoxRegression":
    study, names = model.study, model.covariates.names
    draft = model.draft(partial(Coefficients, model))
    if model.robust or not study.is_classical:
        note_thin_levels(study.rows, model.frame, model.covariates.terms, draft, model.covariates.sources)
    if is_residual:
        draft.df = np.maximum(draft.df + 1 - len(names), 0)
        draft.note(draft.df == 0, "The terms use up the design's degrees of freedom. Drop some, or pass df='design'.")
    what = f"Cox regression of {study.cohort.time_label}" + f" within {', '.join(model.strata_names)}" * bool(
        model.strata_names
    )
    description = study.description(draft, what, "log hazard ratio", {"term": np.array(names, dtype=object)})
    description |= {"level": level, "kind": "coefficient", "variant": "cox"}
    return draft.finish_as(partial(CoxRegression, model, is_residual), *wald_limits(draft, level), **description)


class CoxRegression(Estimate):
    """The log hazard ratios of a Cox model, from `survival.cox`.

    It is an `Estimate` with a row for each coefficient, so ``fit.test("C(stage)")`` tests a whole term, and
    ``fit.transform(np.exp)`` gives the hazard ratios. It keeps its data, and so do its pickles.
    """

    def __init__(self, model: CoxModel, is_residual: bool, **description: Any) -> None:
        self._model, self._is_residual = model, is_residual
        super().__init__(**description)

    @property
    def _models(self) -> list[CoxModel]:
        return [each._model for each in getattr(self, "_copies", [self])]

    @property
    def recipe(self) -> dict[str, Any]:
        """What rbridge reads to repeat the fit in R. Its contents may change."""
        return {
            "analysis": "cox",
            "studies": [model.study.recipe for model in self._models],
            "formula": self._model.covariates.terms.text,
            "strata": self._model.strata_names,
            "ties": self._model.ties,
            "robust": self._model.robust,
            "level": self.level,
            "is_residual": self._is_residual,
        }

    def summary(self) -> Report:
        """The coefficients with their tests, and the hazard ratios with their limits.

        Examples
        --------
        >>> from surveymiss import survival
        >>> data = {"days": [1, 1, 6, 6, 8, 9], "died": [1, 0, 1, 1, 0, 1], "x": [1, 1, 1, 0, 0, 0]}
        >>> list(survival.cox(data, "~ x", time="days", event="died").summary().to_pandas())
        ['term', 'estimate', 'se', 't', 'df', 'p_value', 'hazard_ratio', 'lower', 'upper', 'note']
        """
        covariates = self._model.covariates
        with np.errstate(over="ignore"):
            ratios = {"hazard_ratio": np.exp(self.estimate), "lower": np.exp(self.lower), "upper": np.exp(self.upper)}
        return Summary(self, ratios, self._counts, covariates.names, covariates.terms.levels)

    @property
    def _counts(self) -> str:
        parts = [part for model in self._models for part in model.study.cohort.parts]
        rows, events = (
            round(sum(each) / len(self._models)) for each in zip(*((len(p), p.event_count) for p in parts), strict=True)
        )
        return f"{counted(rows, 'row')} and {counted(events, 'event')}, with {self._model.ties.title()}'s ties."

    def _page(self, style: Style) -> Page:
        levels, remarks = self._model.covariates.terms.levels, [self._counts, *self.remarks]
        return regression_page(self, self.test().p_value, levels, remarks, style, ratio="hazard_ratio")

    @on_each_copy
    def predict(self, data: Frame, times: ArrayLike) -> Estimate:
        """The chance that someone with the covariates of each row of a frame outlives each time, as R's ``survfit``.

        Examples
        --------
        >>> from surveymiss import survival
        >>> data = {"days": [1, 1, 6, 6, 8, 9], "died": [1, 0, 1, 1, 0, 1], "x": [1, 1, 1, 0, 0, 0]}
        >>> survival.cox(data, "~ x", time="days", event="died").predict({"x": [0, 1]}, 6).estimate.round(3)
        array([0.694, 0.142])
        """
        return predicted_survival(self._model, data, self._model.study.as_times(times, "times"), self.level)

    @on_each_copy
    def margins(self, column: str, times: ArrayLike, *, at: Any = None) -> Estimate:
        """Adjusted survival curves: the population's survival, had everyone each value of a covariate.

        The other covariates stay as they are. The result's ``contrast`` gives adjusted differences in survival, and its
        ``plot`` draws the curves.

        Parameters
        ----------
        column : str
            A covariate of the model, or one of its strata.
        times : time or list of times
        at : value or list of values, optional
            By default each value that the column has. A measurement needs them given.

        Examples
        --------
        >>> from surveymiss import survival
        >>> data = {"days": [1, 1, 6, 6, 8, 9], "died": [1, 0, 1, 1, 0, 1], "x": [1, 1, 1, 0, 0, 0]}
        >>> survival.cox(data, "~ x", time="days", event="died").margins("x", 6).estimate.round(3)
        array([0.694, 0.142])
        """
        return adjusted_survival(self._model, column, at, self._model.study.as_times(times, "times"), self.level)

    def check_proportional_hazards(self) -> HypothesisTest:
        """Test whether each term's hazard ratio drifts with time, and then whether any does, as R's ``cox.zph``.

        A small p-value says that the hazard ratio is an average of one that changes. A category may then go into
        ``strata=``.

        Examples
        --------
        >>> from surveymiss import survival
        >>> data = {"days": [1, 1, 6, 6, 8, 9], "died": [1, 0, 1, 1, 0, 1], "x": [1, 1, 1, 0, 0, 0]}
        >>> survival.cox(data, "~ x", time="days", event="died").check_proportional_hazards().keys["term"].tolist()
        ['x', 'all terms']
        """
        return proportional_hazards(self._models)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw a forest plot of the hazard ratios with their limits.

        Examples
        --------
        >>> from surveymiss import survival
        >>> data = {"days": [1, 1, 6, 6, 8, 9], "died": [1, 0, 1, 1, 0, 1], "x": [1, 1, 1, 0, 0, 0]}
        >>> survival.cox(data, "~ x", time="days", event="died").plot().get_xlabel()
        'hazard ratio'
        """
        return plot_forest(ax, self)
