"""A fitted multilevel model, and the estimates that users ask of it."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from surveymiss._core import limits
from surveymiss._core.errors import DataError, counted
from surveymiss._core.options import as_generator, as_names, as_points, as_probabilities, check_choice, check_count
from surveymiss._core.report import Immutable, Report
from surveymiss._core.types import FloatArray, MissingRule, Names, Seed
from surveymiss._inference.copies import on_each_copy
from surveymiss._inference.estimate import Estimate
from surveymiss.survey._integration.multilevel.cells import read_cells
from surveymiss.survey._integration.multilevel.estimands import Fitted
from surveymiss.survey._integration.multilevel.formula import MixedFormula
from surveymiss.survey._integration.multilevel.measures import FEWEST_DRAWS
from surveymiss.survey._integration.multilevel.outcome import fit_outcome
from surveymiss.survey._integration.multilevel.plots import plot_fit
from surveymiss.survey._integration.multilevel.summary import parameters, summary
from surveymiss.survey._integration.references import Reference, require_joint
from surveymiss.survey._integration.sample.source import Source

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def fit_multilevel(
    formula: str,
    reference: Reference,
    source: Source,
    *,
    model: Any,
    missing: MissingRule,
    draws: int | None,
    rng: Seed,
) -> "MultilevelFit":
    check_choice("model", model, (None, "linear", "logistic"))
    count, generator = check_count("draws", 1000 if draws is None else draws, FEWEST_DRAWS), as_generator(rng)
    parsed = MixedFormula.read(formula)
    require_joint(reference, "method='multilevel'")
    if source.design is not None:
        raise DataError(
            "method='multilevel' does not use a sample's weights or clusters. Give its rows as a frame, and put the "
            "columns that it was weighted by in the formula."
        )
    cells = read_cells(parsed, reference, source, missing)
    size = int(cells.design.starts[-1]) * count
    limits.check_limit("Coefficients × draws", size, limits.CELLS_IN_MEMORY // 4, "Ask for fewer draws.")
    outcome = fit_outcome(cells, model, count, generator)
    return MultilevelFit(Fitted(cells, outcome, count, int(generator.integers(2**63))))


class MultilevelFit(Immutable):
    """Multilevel regression and poststratification. ``survey.integrate(..., method="multilevel")`` makes these.

    The constructor is not part of the public interface. Intervals come from the posterior draws that were made with the
    fit, so the same request always gives the same answer.

    See Also
    --------
    surveymiss.survey.integrate : Makes the fit.
    surveymiss.Estimate.contrast : Compares areas.

    References
    ----------
    Gelman, A. and Little, T. C. (1997). Poststratification into many categories using hierarchical logistic
    regression. Survey Methodology 23, 127–135.

    Molina, I. and Rao, J. N. K. (2010). Small area estimation of poverty indicators. Canadian Journal of Statistics 38,
    369–385.

    Examples
    --------
    >>> from surveymiss import datasets, survey
    >>> schools = datasets.api()
    >>> census, sample = survey.Population(schools), schools.query("snum % 9 == 0")
    >>> survey.integrate("api00 ~ meals + (1 | cnum)", census, sample, method="multilevel", rng=1)
    Integration of api00 ~ meals + (1 | cnum) (multilevel estimator, normal scores model): a population, 688 sample rows
    """

    def __init__(self, fitted: Fitted, copies: Sequence["MultilevelFit"] = ()) -> None:
        self._fitted, self._copies = fitted, tuple(copies)

    @classmethod
    def _of_copies(cls, copies: Sequence["MultilevelFit"]) -> "MultilevelFit":
        """The fits of several imputations, as one whose estimates are pooled."""
        if len({(copy._fitted.model.title, *copy._parameters()) for copy in copies}) > 1:
            raise DataError("The imputations' fits differ in their terms or their model. Give the same model= to each.")
        return cls(copies[0]._fitted, copies)

    @property
    def _each(self) -> list[Fitted]:
        return [copy._fitted for copy in self._copies or [self]]

    def _parameters(self) -> dict[tuple[str, str], FloatArray]:
        """Over imputations, the posterior is the mixture of theirs."""
        each = [parameters(fitted.cells, fitted.model) for fitted in self._each]
        return {key: np.concatenate([own[key] for own in each]) for key in each[0]}

    @property
    def coefficients(self) -> pd.Series:
        """The fixed coefficients' posterior means, by term. With three levels or more, by regression and term."""
        cells = self._fitted.cells
        means = pd.Series({key: draws.mean() for key, draws in self._parameters().items()})
        parts, terms = (means.index.get_level_values(level) for level in (0, 1))
        means = means[terms.isin(cells.terms.names) & (parts != "log variance")]
        return means.droplevel(0) if len(means) == len(cells.terms.names) else means

    @on_each_copy
    def mean(self, *, by: Names | None = None, level: float = 0.95) -> Estimate:
        """The mean of each group; for an outcome of 0 and 1, the share of ones.

        Parameters
        ----------
        by : str or list of str, optional
            Any columns of the reference. A group that has no rows in the sample gets an estimate, and a note.
        level : float
            The intervals' level.

        Returns
        -------
        Estimate
            Its ``n`` is each group's number of rows in the sample.

        Examples
        --------
        >>> from surveymiss import datasets, survey
        >>> schools = datasets.api()
        >>> census, sample = survey.Population(schools), schools.query("snum % 9 == 0")
        >>> fit = survey.integrate("api00 ~ meals + (1 | cnum)", census, sample, method="multilevel", draws=200, rng=1)
        >>> len(fit.mean(by="cnum"))
        57
        """
        return self._fitted.mean(as_names(by, "by"), level, is_total=False)

    @on_each_copy
    def total(self, *, by: Names | None = None, level: float = 0.95) -> Estimate:
        """The total of each group. The reference's weights must be numbers of units. Arguments are those of `mean`.

        Examples
        --------
        >>> from surveymiss import datasets, survey
        >>> schools = datasets.api()
        >>> census, sample = survey.Population(schools), schools.query("snum % 9 == 0")
        >>> fit = survey.integrate("api00 ~ meals + (1 | cnum)", census, sample, method="multilevel", draws=200, rng=1)
        >>> fit.total().estimate.round(-5)
        array([4100000.])
        """
        return self._fitted.mean(as_names(by, "by"), level, is_total=True)

    @on_each_copy
    def proportion(self, *, by: Names | None = None, level: float = 0.95) -> Estimate:
        """The share of each group at each level of the outcome. Arguments are those of `mean`.

        The outcome is text, categories, C(column), or numbers with two values.

        Examples
        --------
        >>> from surveymiss import datasets, survey
        >>> schools = datasets.api()
        >>> census, sample = survey.Population(schools), schools.query("snum % 9 == 0")
        >>> fit = survey.integrate("awards ~ stype + (1 | cnum)", census, sample, method="multilevel", rng=1)
        >>> fit.proportion().estimate.round(1)
        array([0.3, 0.7])
        """
        return self._fitted.proportion(as_names(by, "by"), level)

    @on_each_copy
    def cdf(self, at: ArrayLike, *, by: Names | None = None, level: float = 0.95) -> Estimate:
        """The share of each group at or below each of the points `at`. Other arguments are those of `mean`.

        Examples
        --------
        >>> from surveymiss import datasets, survey
        >>> schools = datasets.api()
        >>> census, sample = survey.Population(schools), schools.query("snum % 9 == 0")
        >>> fit = survey.integrate("api00 ~ meals + (1 | cnum)", census, sample, method="multilevel", draws=200, rng=1)
        >>> fit.cdf([500, 700]).estimate.round(1)
        array([0.1, 0.6])
        """
        return self._fitted.cdf(as_points(at, "at"), as_names(by, "by"), level)

    @on_each_copy
    def quantile(self, probabilities: ArrayLike, *, by: Names | None = None, level: float = 0.95) -> Estimate:
        """Each group's quantiles, at probabilities strictly between 0 and 1. Other arguments are those of `mean`.

        Examples
        --------
        >>> from surveymiss import datasets, survey
        >>> schools = datasets.api()
        >>> census, sample = survey.Population(schools), schools.query("snum % 9 == 0")
        >>> fit = survey.integrate("api00 ~ meals + (1 | cnum)", census, sample, method="multilevel", draws=200, rng=1)
        >>> fit.quantile(0.5).estimate.round(-2)
        array([700.])
        """
        points = as_probabilities(probabilities)
        if ((points == 0) | (points == 1)).any():
            raise DataError("A model cannot estimate a minimum or a maximum. Give probabilities between 0 and 1.")
        return self._fitted.quantile(points, as_names(by, "by"), level)

    def summary(self) -> Report:
        """The fixed coefficients, and the variance components as the SD of each random effect.

        Examples
        --------
        >>> from surveymiss import datasets, survey
        >>> schools = datasets.api()
        >>> census, sample = survey.Population(schools), schools.query("snum % 9 == 0")
        >>> fit = survey.integrate("awards ~ meals + (1 | cnum)", census, sample, method="multilevel", rng=1)
        >>> fit.summary().to_pandas()["term"].tolist()
        ['Intercept', 'meals', 'SD of (1 | cnum)']
        """
        return summary(self._fitted.cells, self._parameters(), repr(self))

    def plot(
        self, ax: "Axes | None" = None, *, by: Names | None = None, category: Any = None, level: float = 0.95
    ) -> "Axes":
        """Draw the areas' estimates in order, with their intervals, beside the means of their own rows.

        Parameters
        ----------
        ax : Axes, optional
            By default a new figure's. Up to 80 areas are named.
        by : str or list of str, optional
            The areas; by default the column of the random effects that has most levels.
        category : optional
            The level of a categorical outcome whose share is drawn; by default the last.
        level : float
            The intervals' level.

        Examples
        --------
        >>> from surveymiss import datasets, survey
        >>> schools = datasets.api()
        >>> census, sample = survey.Population(schools), schools.query("snum % 9 == 0")
        >>> fit = survey.integrate("awards ~ stype + (1 | cnum)", census, sample, method="multilevel", draws=200, rng=1)
        >>> fit.plot().get_xlabel()
        'share with awards = Yes'
        """
        return plot_fit(ax, self._each, as_names(by, "by"), category, level)

    def __repr__(self) -> str:
        cells = self._fitted.cells
        first = counted(len(cells.positions), "survey row") if cells.reference.is_sampled else "a population"
        second = counted(int(cells.counts.sum()), "sample row")
        details = f"multilevel estimator, {self._fitted.model.title} model"
        details += f", {len(self._copies)} imputations" * bool(self._copies)
        return f"Integration of {cells.formula.text} ({details}): {first}, {second}"
