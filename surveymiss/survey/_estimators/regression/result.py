"""A fitted regression, as its user meets it."""

from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from surveymiss._core import limits
from surveymiss._core.columns import to_factor
from surveymiss._core.errors import DataError, counted, quiet, suggestion
from surveymiss._core.frames import Table
from surveymiss._core.options import as_points, check_choice
from surveymiss._core.plotting import plot_estimates
from surveymiss._core.report import Report, keys_beside
from surveymiss._core.types import FloatArray, Frame
from surveymiss._inference.copies import on_each_copy
from surveymiss._inference.estimate import Estimate, critical_values
from surveymiss._inference.intervals import DegreesOfFreedom, Draft, wald_limits
from surveymiss._inference.notes import as_column
from surveymiss._inference.protocol import Statistic
from surveymiss._inference.scales import IDENTITY, LOG, LOGIT
from surveymiss._inference.tabulation import CommonOptions
from surveymiss._models.families import FAMILIES, FamilyName
from surveymiss.survey._designs.sample import WeightedSample
from surveymiss.survey._estimators.regression.model import Coefficients, Margins, RegressionModel

if TYPE_CHECKING:
    from matplotlib.axes import Axes

RegressionDf = DegreesOfFreedom | Literal["residual"]
PredictionScale = Literal["response", "link"]

_MOST_MARGINS = 12
# Each family's link. Predictions are pooled on it, so that they are those of the pooled coefficients.
_SCALES = {"linear": IDENTITY, "logistic": replace(LOGIT, averages=True), "poisson": LOG, "gamma": LOG}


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

        Examples
        --------
        >>> from surveymiss import datasets, survey
        >>> design = survey.Design(datasets.api("stratified"), weights="pw", strata="stype", fpc="fpc")
        >>> list(design.glm("I(awards == 'Yes') ~ meals", family="logistic").summary().to_pandas())
        ['term', 'estimate', 'se', 't', 'df', 'p_value', 'odds_ratio', 'lower', 'upper', 'note']
        """
        tests, ratio = self.test(), FAMILIES[self._model.family].ratio
        values = {
            "estimate": self.estimate,
            "se": self.se,
            "t": tests.statistic,
            "df": self.df,
            "p_value": tests.p_value,
        }
        shown = {"lower": self.lower, "upper": self.upper}
        if ratio is not None:
            with np.errstate(over="ignore"):
                shown = {name: np.exp(column) for name, column in ({ratio: self.estimate} | shown).items()}
        values |= shown | {name: self._columns[name] for name in self._extra if name == "fmi"}
        values["note"] = as_column(self.note)
        rows = self._model.rows
        remarks = [f"{counted(int(rows.sizes.sum()), 'row')}, whose weights sum to {rows.weights.sum():,.10g}."]
        if baselines := [f"{name}={levels[0]}" for name, levels in self._model.terms.levels.items()]:
            remarks.append(f"First levels: {', '.join(baselines)}.")
        return Report(self._title, keys_beside(self.keys, values), [*remarks, *self.remarks])

    @on_each_copy
    def predict(self, data: Frame, *, scale: PredictionScale = "response") -> Estimate:
        """The mean outcome at each row of a frame, as R's ``predict``. With `by=`, each group predicts every row.

        Parameters
        ----------
        data : frame
            It has the model's covariates, and any offset. A row with a gap gives NaN.
        scale : {"response", "link"}
            The mean, or the linear predictor. The limits of the mean are the predictor's, transformed.

        Examples
        --------
        >>> from surveymiss import datasets, survey
        >>> design = survey.Design(datasets.api("stratified"), weights="pw", strata="stype", fpc="fpc")
        >>> design.glm("api00 ~ meals").predict({"meals": [10, 90]}).estimate.round(1)
        array([791.6, 521. ])
        """
        check_choice("scale", scale, PredictionScale)
        model, table = self._model, Table(data, "the rows to predict")
        table.require_rows()
        frame = table.to_pandas(model.covariates)
        is_complete = np.asarray(frame.notna().all(axis=1))
        groups, width = model.rows.groups, len(model.terms.names)
        limits.check_limit("Cells", groups.count * len(frame) * width, limits.CELLS_IN_MEMORY, "Predict fewer rows.")
        bases, predictor = (
            np.full((groups.count, len(frame), width), np.nan),
            np.full((groups.count, len(frame)), np.nan),
        )
        if is_complete.any():
            complete = frame[is_complete].reset_index(drop=True)
            matrix, offset = model.terms.matrix(complete), model.offsets(complete)
            for group, fit in model.fits.items():
                bases[group, is_complete] = fit.problem.in_basis(matrix)
                predictor[group, is_complete] = bases[group, is_complete] @ fit.point + offset
        blocks = self._basis_covariance.reshape(groups.count, width, groups.count, width)
        variance = ((bases @ np.einsum("gigj->gij", blocks)) * bases).sum(axis=2).ravel()
        se, df = np.sqrt(np.maximum(variance, 0)), np.repeat(self.df[::width], len(frame))
        has_interval = np.repeat(self._has_interval.reshape(-1, width).all(axis=1), len(frame))
        margin = np.where(has_interval, critical_values(self.level, df) * se, np.nan)
        link = FAMILIES[model.family if scale == "response" else "linear"].link
        with np.errstate(over="ignore"):
            estimate, lower, upper = (link.mean(predictor.ravel() + step) for step in (0, -margin, margin))
        slopes = link.slope(estimate)
        notes = [" ".join(dict.fromkeys(filter(None, own))) for own in np.reshape(self.note, (-1, width))]
        points = {name: np.asarray(frame[name]) for name in model.covariates} or {"row": np.arange(len(frame))}
        return Estimate(
            method=f"Predictions{' on the link scale' * (scale == 'link')} from: {self.method}",
            keys=groups.crossed(points),
            estimate=estimate,
            se=se * slopes,
            lower=lower,
            upper=upper,
            level=self.level,
            df=df,
            note=[note if is_known else "A covariate is missing." for note in notes for is_known in is_complete],
            covariance=partial(_predictions_covariance, bases * slopes.reshape(groups.count, -1, 1), blocks),
            remarks=self.remarks,
            label=f"predicted {model.outcome.text}",
            design_df=self._design_df,
            kind="prediction",
            scale=_SCALES[model.family] if scale == "response" else IDENTITY,
        )

    @cached_property
    def _basis_covariance(self) -> FloatArray:
        rows, statistic = self._model.rows, Coefficients(self._model, in_basis=True)
        # The fit has already warned of any replicate that failed.
        with quiet():
            return rows.sample.variance.over(rows.domains, rows.weights).spread(statistic).covariance()

    @on_each_copy
    def margins(self, column: str, *, at: Any = None) -> Estimate:
        """Predictive margins: the population's mean outcome, had everyone each value of a covariate.

        They compare the values with the other covariates held as they are, on the outcome's own scale. Their
        ``contrast`` gives adjusted differences, and their ``transform`` adjusted ratios.

        Parameters
        ----------
        column : str
            One of the model's covariates.
        at : value or list of values, optional
            By default each of its levels. A measurement needs them given.

        Examples
        --------
        >>> from surveymiss import datasets, survey
        >>> design = survey.Design(datasets.api("stratified"), weights="pw", strata="stype", fpc="fpc")
        >>> design.glm("api00 ~ stype + meals").margins("stype").estimate.round()
        array([688., 559., 629.])
        """
        model = self._model
        if column not in model.covariates:
            raise DataError(f"{column!r} is not a covariate of the model. {suggestion(column, model.covariates)}")
        if column in model.terms.levels:
            values = list(model.terms.levels[column] if at is None else [at] if np.isscalar(at) else at)
        elif at is not None:
            values = as_points(at, "at").tolist()
        else:
            values = to_factor(model.frame[column]).levels.tolist()
            if len(values) > _MOST_MARGINS:
                raise DataError(f"Column {column!r} has {len(values):,} values. Choose some, as in at=[20, 40, 60].")
        if not values:
            raise DataError("at= needs at least one value.")
        draft = _draft(model, Margins(model, column, values), self.df[:: len(model.terms.names)])
        _note_thin_levels(model, draft, [(column,)] * len(values))
        # Limits are symmetric on the link's scale, so they stay among the values that a mean can take.
        limits = replace(_SCALES[model.family], averages=False).limits(draft, self.level)
        what = f"Predictive margins of {model.outcome.text} ({model.family} regression)"
        return model.rows.finish(
            draft, limits, what, f"adjusted mean of {model.outcome.text}", {column: values}, kind="margin"
        )

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the coefficients with their intervals, without the intercept.

        Examples
        --------
        >>> from surveymiss import datasets, survey
        >>> design = survey.Design(datasets.api("stratified"), weights="pw", strata="stype", fpc="fpc")
        >>> design.glm("api00 ~ stype + meals").plot().get_xlabel()
        'coefficient'
        """
        names = self._model.terms.names
        shown = np.resize([name != "Intercept" or len(names) == 1 for name in names], len(self))
        keys = {name: values[shown] for name, values in self.keys.items()}
        ax = plot_estimates(
            ax, keys, self.estimate[shown], self.lower[shown], self.upper[shown], self._label, self._title
        )
        ax.axvline(0, color="grey", linewidth=0.8, zorder=0)
        return ax


def _predictions_covariance(slopes: FloatArray, blocks: FloatArray) -> FloatArray:
    size = slopes.shape[0] * slopes.shape[1]
    limits.check_limit("Covariances", size**2, limits.CELLS_IN_MEMORY, "Predict fewer rows.")
    return np.asarray(np.einsum("gri,gihj,hsj->grhs", slopes, blocks, slopes, optimize=True).reshape(size, size))


def _draft(model: RegressionModel, statistic: Statistic, df: FloatArray | None = None) -> Draft:
    """`df` has one figure for each group."""
    draft, points = model.rows.draft(statistic), statistic.estimate.shape[1]
    for group, reason in model.failures.items():
        draft.notes[group * points : (group + 1) * points] = [reason] * points
    if df is not None:
        draft.df = np.repeat(df, points)
    model.rows.deny_constants(draft, statistic)
    return draft


def _note_thin_levels(model: RegressionModel, draft: Draft, sources: list[tuple[str, ...]]) -> None:
    """A level's residuals sum to zero. So if it lies in one PSU, its own error is in no standard error."""
    rows = model.rows
    for name in model.terms.variables:
        column = model.frame[name]
        if name not in model.terms.levels and column.head(100).nunique() > 2:
            continue
        factor = to_factor(column)
        if name not in model.terms.levels and len(factor.levels) > 2:
            continue
        cells = rows.domains.split(factor.codes, len(factor.levels))
        is_present = cells.sums(rows.weights != 0) > 0
        alone = rows.sample.variance.over(cells, rows.weights).in_one_psu(is_present) & is_present
        reads = np.array([name in own for own in sources])
        for group, level in np.argwhere(alone.reshape(rows.groups.count, -1)):
            draft.note(
                np.outer(np.arange(rows.groups.count) == group, reads).ravel(),
                f"The rows with {name}={factor.levels[level]} lie in one PSU, so the SE of any comparison with them "
                "is too small. Merge that level with another.",
            )


def glm(
    sample: WeightedSample,
    formula: str,
    family: FamilyName,
    offset: str | None,
    options: CommonOptions,
    df: RegressionDf,
) -> SurveyRegression:
    check_choice("family", family, FamilyName)
    model = RegressionModel(sample, formula, family, offset, replace(options, df="design" if df == "residual" else df))
    names = model.terms.names
    draft = _draft(model, Coefficients(model))
    _note_thin_levels(model, draft, list(model.terms.sources))
    if df == "residual":
        draft.df = np.maximum(draft.df + 1 - len(names), 0)
        draft.no_df = "The terms use up the design's degrees of freedom. Drop some, or pass df='design'."
    what = f"{FAMILIES[family].title} regression of {model.outcome.text}"
    description = model.rows.description(draft, what, "coefficient", {"term": np.array(names, dtype=object)})
    return draft.finish_as(
        partial(SurveyRegression, model),
        *wald_limits(draft, options.level),
        **description,
        kind="coefficient",
        variant=family,
    )
