"""How alike the two samples are, and how well the model fits."""

from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import scipy

from surveymiss._core.errors import DataError
from surveymiss._core.options import check_choice
from surveymiss._core.plotting import axes, colour, label_axes, literal, marker
from surveymiss._core.report import Report
from surveymiss._core.types import BoolArray, FloatArray
from surveymiss.survey._integration.checks import left_out_of_products
from surveymiss.survey._integration.estimands import point_estimates
from surveymiss.survey._integration.joined import Joined
from surveymiss.survey._integration.models.fitted import Models
from surveymiss.survey._integration.models.outcome import OutcomeRegression
from surveymiss.survey._integration.models.reach import EmptyCells, beyond_predictions
from surveymiss.survey._integration.models.residuals import Residuals
from surveymiss.survey._integration.sample.batches import add
from surveymiss.survey._integration.sample.rows import Rows
from surveymiss.survey._integration.survey_reference import SurveyReference

if TYPE_CHECKING:
    from matplotlib.axes import Axes

PlotKind = Literal["balance", "residuals", "qq", "scale", "leverage"]

_PERCENTILES = np.array([0.01, 0.1, 0.25, 0.5, 0.75, 0.9, 0.99])


class Diagnostics(Report):
    """Checks of an integrated fit. None of them can show that selection is ignorable.

    The table itself is the balance: each term's mean in the survey, in the sample and in the weighted sample;
    the last two less the first, in the survey's standard deviations (with margins, the sample's); and the share of the
    survey's weight outside the sample's range. The column ``survey`` also serves for a population.

    Attributes
    ----------
    effective_size : float
        Kish's effective size of the (weighted) sample.
    unreached : float
        The share of the population that lies outside the sample's range in some term or in its predicted outcome, or
        in a cell of categories that the sample lacks. NaN for margins, which cannot show it.
    fit : dict
        The outcome model's ``r_squared`` and ``residual_sd``; the ``p_value`` of a test that its residuals do not
        depend on the covariates; and ``residual_dependence``, the widest gap between their CDF in a slice of a
        covariate and overall. Empty without an outcome model.
    comparison : table or None
        The estimates beside the design-based ones, if the survey has the outcome too.
    """

    def __init__(self, joined: Joined) -> None:
        models, outcome = joined.models, joined.outcome
        balance, self.effective_size, outside = _balance(models)
        remarks = [f"Effective size of the sample: {self.effective_size:,.0f} of {outcome.size:,} rows."]
        is_unreached = np.logical_or.reduce([outside, *beyond_predictions(models), EmptyCells.of(models).rows])
        self.unreached = float(np.average(is_unreached, weights=models.weights)) if models.spec.is_joint else np.nan
        if models.spec.is_joint:
            remarks.append(f"The sample does not reach {self.unreached:.1%} of the population.")
        if models.balancer is not None and models.balancing is not None and len(models.balancer.basis.variances):
            gaps = (models.balancing.mean - models.balancer.target)[models.balancer.basis.exact :]
            widest = (np.abs(gaps) / np.sqrt(models.balancer.basis.variances)).max()
            remarks.append(f"{len(gaps)} splines and products are balanced too, to within {widest:.2f} SD.")
        if unpaired := left_out_of_products(models):
            remarks.append(f"Products with {', '.join(unpaired)} were left out of the basis, as too many.")
        self.fit: dict[str, float] = {}
        self._residuals: dict[str, FloatArray] = {}
        if models.outcome is not None:
            test = models.goodness_of_fit
            self.fit.update(_fit(models), residual_dependence=test.gap, p_value=test.p_value)
            self._residuals.update(_plotted_rows(models))
            verdict = f"fails, above all along {test.where}" if test.fails else "passes"
            remarks.append(
                f"Outcome model: R² {self.fit['r_squared']:.3f}, residual SD {self.fit['residual_sd']:.4g}. "
                f"Its test of fit {verdict} (p = {max(test.p_value, 1e-16):.2g})."
            )
        self.comparison = _comparison(joined)
        title = f"Balance and overlap of {joined.request.reference.what} and the nonprobability sample"
        super().__init__(title, balance, remarks)

    def __repr__(self) -> str:
        return super().__repr__() + ("" if self.comparison is None else f"\n\n{self.comparison!r}")

    def _repr_html_(self) -> str:
        return super()._repr_html_() + ("" if self.comparison is None else self.comparison._repr_html_())

    def plot(self, ax: "Axes | None" = None, *, kind: PlotKind | None = None) -> "Axes":
        """Draw the balance, or one of the four usual residual plots on at most 10,000 of the sample's rows.

        Parameters
        ----------
        kind : {"balance", "residuals", "qq", "scale", "leverage"}, optional
            By default "residuals" if there is an outcome model, and otherwise "balance".

        Examples
        --------
        >>> from surveymiss import datasets, survey
        >>> design = survey.Design(datasets.api("stratified"), weights="pw", strata="stype", fpc="fpc")
        >>> fit = survey.integrate("api00 ~ api99", design, datasets.api("cluster"))
        >>> fit.diagnostics().plot(kind="leverage").get_xlabel()
        'leverage'
        """
        kind = kind or ("residuals" if self._residuals else "balance")
        check_choice("kind", kind, PlotKind)
        if kind == "balance":
            return self._plot_balance(axes(ax))
        if not self._residuals or (kind == "leverage" and "leverage" not in self._residuals):
            raise DataError(f"This fit has no model from which to draw {kind!r}.")
        residuals, fitted = self._residuals["residual"], self._residuals["fitted"]
        normal = scipy.special.ndtri((np.arange(len(residuals)) + 0.5) / len(residuals))
        x, y, x_label, y_label = {
            "residuals": (fitted, residuals, "fitted value", "standardised residual"),
            "qq": (normal, np.sort(residuals), "normal quantile", "standardised residual"),
            "scale": (fitted, np.sqrt(np.abs(residuals)), "fitted value", "√|standardised residual|"),
            "leverage": (self._residuals.get("leverage", fitted), residuals, "leverage", "standardised residual"),
        }[kind]
        ax = axes(ax)
        ax.plot(x, y, ".", color=colour(0), alpha=0.4, markersize=4)
        if kind == "qq":
            ax.axline((0, 0), slope=1, color=colour(1))
        else:
            slices = np.array_split(np.argsort(x), max(1, min(15, len(x) // 20)))
            ax.plot([x[rows].mean() for rows in slices], [y[rows].mean() for rows in slices], color=colour(1))
        return label_axes(ax, x_label, y_label)

    def _plot_balance(self, ax: "Axes") -> "Axes":
        positions = np.arange(len(self))
        for index, (name, label) in enumerate({"difference": "as it is", "weighted_difference": "weighted"}.items()):
            if name in self._columns:
                ax.plot(self._columns[name], positions, marker(index), color=colour(1 - index), label=label)
        ax.axvline(0, color="grey", lw=1)
        ax.set_yticks(positions, [literal(term) for term in self._columns["term"]])
        ax.legend(frameon=False, title="sample")
        return label_axes(ax, "sample less survey, in standard deviations", "term")


def _balance(models: Models) -> tuple[dict[str, Any], float, BoolArray]:
    """The table, the effective size, and the reference's rows that are outside the sample's range."""
    encoder, weighting = models.spec.encoder, models.weighting
    parts = [part for part in (encoder.z, encoder.x) if part is not None]
    if not parts:
        raise DataError("The naive estimator uses no covariates. Fit another method to compare the samples.")
    names = [name for part in parts for name in part.terms.names]
    kept = [index for index, name in enumerate(names) if name != "Intercept" and names.index(name) == index]

    def matrix(rows: Rows) -> FloatArray:
        return np.hstack([rows.z, rows.x])[:, kept]

    def summarise(rows: Rows) -> tuple[Any, ...]:
        weights, terms = rows.counts if weighting is None else weighting.weights(rows), matrix(rows)
        # A term's means are over the rows that have it.
        answered, filled = ~np.isnan(terms), np.nan_to_num(terms)
        sums = [
            rows.counts @ answered,
            rows.counts @ filled,
            rows.counts @ filled**2,
            weights @ answered,
            weights @ filled,
        ]
        return (weights.sum(), weights @ weights, sums), np.fmin.reduce(terms), np.fmax.reduce(terms)

    (total, squares, (size, sums, term_squares, answering, weighted)), low, high = models.sample.fold(
        summarise, lambda a, b: (add(a[0], b[0]), np.fmin(a[1], b[1]), np.fmax(a[2], b[2]))
    )
    terms, shares = matrix(models.survey), models.weights / models.weights.sum()
    mean, shift = shares @ terms, np.concatenate([part.shift for part in parts])[kept]
    variance = shares @ (terms - mean) ** 2 if models.spec.is_joint else term_squares / size - (sums / size) ** 2
    spread = np.sqrt(np.abs(variance))
    spread[spread < 1e-12 * np.abs(high - low)] = np.nan
    means = {"sample": sums / size} | ({} if weighting is None else {"weighted": weighted / answering})
    table = {"term": [names[index] for index in kept], "survey": mean + shift}
    table |= {name: values + shift for name, values in means.items()}
    for name, values in means.items():
        table["difference" if name == "sample" else "weighted_difference"] = ((values - mean) / spread).round(3) + 0
    outside = (terms < low) | (terms > high)
    table["outside"] = (shares @ outside).round(4)
    return table, total**2 / squares, outside.any(axis=1)


def _fit(models: Models) -> dict[str, float]:
    centre = models.spec.outcome.mean

    def sums(batch: Residuals) -> tuple[Any, ...]:
        y, errors = batch.rows.y - centre, batch.rows.y - batch.fitted.mean
        return batch.rows.counts @ y, batch.rows.counts @ y**2, batch.rows.counts @ errors**2

    (total, squares, errors), count = models.residuals.fold(sums), models.spec.sample_size
    used = len(models.outcome.beta) if isinstance(models.outcome, OutcomeRegression) else 0
    spread = squares - total**2 / count
    r_squared = float(1 - errors / spread) if spread > 0 else np.nan
    return {"r_squared": r_squared, "residual_sd": float(errors / (count - used)) ** 0.5}


def _plotted_rows(models: Models) -> dict[str, FloatArray]:
    moments, model = models.moments, models.outcome
    rows = {"residual": moments.thinned[:, 0] / (moments.variance**0.5 or 1), "fitted": moments.thinned[:, 1]}
    if isinstance(model, OutcomeRegression):
        x = moments.thinned[:, 2:-1] / (moments.thinned[:, -1:] if model.family == "linear" else 1)
        rows["leverage"] = (np.linalg.solve(model.factor.T, x.T) ** 2).sum(axis=0)
    return rows


def _comparison(joined: Joined) -> Report | None:
    """Flood and Mostafa's Table 4: the relative distance from the design-based answer."""
    design, name = joined.request.reference, joined.outcome.name
    if not isinstance(design, SurveyReference) or name not in design.names or joined.outcome.levels is not None:
        return None
    table = design.table([name])
    if table.kind(name) not in ("number", "boolean") or table.is_missing(name)[design.weights != 0].all():
        return None
    direct_quantiles = design.source.quantile(name, _PERCENTILES, missing="omit", df=np.inf)
    direct = [
        design.source.mean(name, missing="omit"),
        direct_quantiles,
        design.source.cdf(name, direct_quantiles.estimate, missing="omit"),
    ]
    quantiles, shares, mean = point_estimates(joined, _PERCENTILES, direct_quantiles.estimate)
    ours, theirs = (np.concatenate([[mean], quantiles, shares]), np.concatenate([part.estimate for part in direct]))
    labels = [
        "mean",
        *(f"quantile {p:g}" for p in _PERCENTILES),
        *(f"CDF at {t:.6g}" for t in direct_quantiles.estimate),
    ]
    columns = {
        "statistic": np.array(labels),
        "integrated": ours,
        "design_based": theirs,
        "design_se": np.concatenate([part.se for part in direct]),
        "percent_difference": (100 * (ours - theirs) / np.where(theirs == 0, np.nan, np.abs(theirs))).round(2),
    }
    shown = ~np.isnan(ours)
    return Report(f"Beside the survey's own {name}", {key: values[shown] for key, values in columns.items()})
