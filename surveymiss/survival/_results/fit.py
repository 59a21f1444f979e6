"""What the two estimators' fits have in common."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from surveymiss._core.errors import DataError, listed
from surveymiss._core.options import as_points, as_probabilities, check_choice, check_level
from surveymiss._core.plotting import axes
from surveymiss._core.report import Report, frozen, keys_beside
from surveymiss._core.types import FloatArray, Seed
from surveymiss._inference.estimate import Estimate
from surveymiss.survival._data.analysis import Analysis
from surveymiss.survival._data.masses import Censoring
from surveymiss.survival._data.weighting import EventWeights
from surveymiss.survival._results.by_design import DesignSummaries
from surveymiss.survival._results.check import KaplanMeierCheck, check
from surveymiss.survival._results.curve import Curve, Quantity
from surveymiss.survival._results.plots import plot_fit
from surveymiss.survival._results.summaries import Summaries

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Above this many rows in all the completed frames, a plot does not wait for a bootstrap unless it is asked to.
_MOST_ROWS_TO_RESAMPLE = 50_000


class LifetimeFit(Report):
    """A smooth curve for each group that has one, and the summaries of the weighted Kaplan–Meier curve.

    `notes` are remarks on the smooth curves alone.
    """

    _rule: Censoring = "product_limit"
    _remedy = ""

    def __init__(
        self,
        analysis: Analysis,
        curves: Mapping[int, Curve],
        upper: float,
        notes: Sequence[str],
        title: str,
        own_columns: Mapping[str, Any],
    ) -> None:
        self._analysis, self._curves, self._notes = analysis, curves, tuple(notes)
        cohort = analysis.cohort
        self.missingness, self.upper, self.groups = analysis.missingness, upper, cohort.groups.labels()
        self.start = self._gathered([part.start for part in cohort.parts])
        shares = [own[0].availability if own else [math.nan] * 2 for own in self._weightings()]
        self.availability = {value: self._gathered([float(each[value]) for each in shares]) for value in (0, 1)}
        counts = {"rows": len, "events": lambda part: part.event_count, "no_time": lambda part: (~part.timed).sum()}
        columns: dict[str, Any] = {
            name: [round(np.mean(list(map(count, analysis.parts(group))))) for group in range(len(cohort.parts))]
            for name, count in counts.items()
        }
        columns |= own_columns
        if analysis.missingness == "mar":
            columns |= {"events_timed": self.availability[1], "censored_timed": self.availability[0]}
        title = title.format(time=cohort.time_label, span=f"[{np.min(self.start):g}, {upper:g}]")
        super().__init__(title, keys_beside(cohort.groups.keys, columns), [*analysis.remarks, *notes])

    def _weightings(self) -> Sequence[Sequence[EventWeights]]:
        analysis = self._analysis
        if self._rule == "product_limit":
            return analysis.weightings
        return [
            [EventWeights.of(part, analysis.missingness, self._rule) for part in analysis.parts(group) if own]
            for group, own in enumerate(analysis.weightings)
        ]

    def _gathered(self, values: Sequence[Any]) -> Any:
        return frozen(values) if self.groups else values[0]

    def _group(self, label: Any) -> int:
        return self._analysis.cohort.groups.index(label)

    def _points(self, values: ArrayLike, argument: str) -> FloatArray:
        return as_points(self._analysis.cohort.as_times(values, argument), argument)

    def _require_curves(self) -> None:
        if not self._curves:
            raise DataError(self._analysis.flaws[0])

    def _evaluate(self, quantity: Quantity, t: ArrayLike) -> FloatArray:
        time = self._analysis.cohort.as_times(t, "t")
        values = np.full((len(self._analysis.flaws), *time.shape), np.nan)
        for group, curve in self._curves.items():
            values[group] = getattr(curve, quantity)(time.ravel()).reshape(time.shape)
        return values if self.groups else np.array(values[0])

    def pdf(self, t: ArrayLike) -> FloatArray:
        """The density at `t`, or P(T = t) for discrete times.

        Examples
        --------
        >>> from surveymiss import survival
        >>> survival.density({"t": [1, 2, 3, 4], "d": [1, 1, 1, 1]}, time="t", event="d").pdf([2, 5])
        array([0.25,  nan])
        """
        return self._evaluate("pdf", t)

    def sf(self, t: ArrayLike) -> FloatArray:
        """P(T > t): 1 less the integral of the density.

        Examples
        --------
        >>> from surveymiss import survival
        >>> survival.density({"t": [1, 2, 3, 4], "d": [1, 1, 1, 1]}, time="t", event="d").sf([1, 2])
        array([0.75, 0.5 ])
        """
        return self._evaluate("sf", t)

    def hazard(self, t: ArrayLike) -> FloatArray:
        """The density over P(T ≥ t); NaN once no one is left.

        Examples
        --------
        >>> from surveymiss import survival
        >>> survival.density({"t": [1, 2, 3, 4], "d": [1, 1, 1, 1]}, time="t", event="d").hazard([2, 3])
        array([0.5, 1. ])
        """
        return self._evaluate("hazard", t)

    def weights(self) -> FloatArray:
        """The probability that each row stands for within its group, before smoothing; 0 unless it is a timed event.

        Examples
        --------
        >>> from surveymiss import survival
        >>> survival.density({"t": [1, 1, 2, 3], "d": [1, 0, 1, 1]}, time="t", event="d").weights()
        array([0.25 , 0.   , 0.375, 0.375])
        """
        masses = np.zeros(len(self._analysis.cohort.time))
        for group, weightings in enumerate(self._weightings()):
            for part, weighting in zip(self._analysis.parts(group), weightings, strict=False):
                masses[part.rows[weighting.follow_up.rows]] += weighting.row_masses / len(weightings)
        return masses

    @property
    def recipe(self) -> dict[str, Any]:
        """The checked inputs of each group, for `rbridge`. The contents may change between releases."""
        analysis, cohort = self._analysis, self._analysis.cohort
        lifetimes = [
            {
                "time": cohort.time[part.rows],
                "died": part.died,
                "weights": part.weights,
                "entry": None if cohort.entry is None else cohort.entry[part.rows],
                "covariates": part.covariates,
            }
            for part in cohort.parts
        ]
        return {
            "lifetimes": lifetimes,
            "has_curve": [bool(own) for own in analysis.weightings],
            "start": cohort.start,
            "groups": cohort.groups,
            "missingness": self.missingness,
            "is_survey": cohort.sample.design is not None,
            "is_pooled": len(analysis.cohorts) > 1,
            "as_times": cohort.as_times,
        }

    def _summaries(self, level: float, bootstrap: int | None, **options: Any) -> Summaries | DesignSummaries:
        check_level(level)
        if bootstrap is None and self._analysis.survey is not None:
            return DesignSummaries(self._analysis, level)
        return Summaries(self._analysis, level, bootstrap, options)

    def kaplan_meier(
        self,
        t: ArrayLike,
        *,
        level: float = 0.95,
        bootstrap: int | None = None,
        rng: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Estimate:
        """The Kaplan–Meier curve at `t`, with rows weighted for availability, and log-log limits.

        Parameters
        ----------
        t : array_like
        level : float
        bootstrap : int, optional
            The number of replicates for the SE. By default there are none, and it is that of R's ``survfit``:
            Greenwood's, or with missing times the robust one, which takes the weights as known and so errs wide.
            A missing indicator beside a known time takes 500. A survey design needs none: its SE is linearized, or from
            its own replicates, as in `survival.kaplan_meier`.
        rng, n_jobs, progress
            For the bootstrap: the seed, the number of workers, and whether to show a progress bar.

        Returns
        -------
        Estimate
            Its ``contrast`` gives differences between groups.

        Examples
        --------
        >>> from lifelines.datasets import load_lung
        >>> from surveymiss import survival
        >>> curve = survival.hazard(load_lung(), time="time", event="status").kaplan_meier([365])
        >>> curve.estimate.round(3), curve.se.round(4)
        (array([0.409]), array([0.0358]))
        """
        summaries = self._summaries(level, bootstrap, rng=rng, n_jobs=n_jobs, progress=progress)
        return summaries.survival(self._points(t, "t"))

    def quantile(
        self,
        probabilities: ArrayLike,
        *,
        level: float = 0.95,
        bootstrap: int | None = None,
        rng: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Estimate:
        """The time by which a share has had the event, from the weighted Kaplan–Meier curve; 0.5 is the median.

        The limits are the times at which those of `kaplan_meier` reach the share, and the SE is their distance over
        twice the critical value. What follow-up does not reach is NaN, with a note. `upper` plays no part.

        Parameters
        ----------
        probabilities : array_like
            Above 0, and at most 1.
        level, bootstrap, rng, n_jobs, progress
            As in `kaplan_meier`.

        Returns
        -------
        Estimate
            Its ``contrast`` gives differences between groups.

        Examples
        --------
        >>> from lifelines.datasets import load_lung
        >>> from surveymiss import survival
        >>> medians = survival.hazard(load_lung(), time="time", event="status", groups="sex").quantile(0.5)
        >>> medians.estimate, medians.lower, medians.upper
        (array([270., 426.]), array([210., 345.]), array([306., 524.]))
        >>> medians.contrast(reference=1).estimate
        array([156.])
        """
        shares = as_probabilities(probabilities)
        if (shares == 0).any():
            raise DataError("A lifetime has no quantile at probability 0. Give one above it, such as 0.5.")
        return self._summaries(level, bootstrap, rng=rng, n_jobs=n_jobs, progress=progress).quantile(shares)

    def restricted_mean(
        self,
        horizon: ArrayLike,
        *,
        level: float = 0.95,
        bootstrap: int | None = None,
        rng: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Estimate:
        """The mean time lived up to `horizon`: the area under the weighted Kaplan–Meier curve from 0 to there.

        With delayed entry it includes the time before the first entry, as R's does. A horizon beyond follow-up
        gives NaN, unless the curve has reached 0. `upper` plays no part.

        Parameters
        ----------
        horizon : array_like
        level, bootstrap, rng, n_jobs, progress
            As in `kaplan_meier`.

        Returns
        -------
        Estimate
            Its ``contrast`` gives differences between groups.

        Examples
        --------
        >>> from lifelines.datasets import load_lung
        >>> from surveymiss import survival
        >>> means = survival.hazard(load_lung(), time="time", event="status", groups="sex").restricted_mean(730)
        >>> means.estimate.round(), means.contrast(reference=1).se.round()
        (array([311., 435.]), array([33.]))
        """
        horizons = self._points(horizon, "horizon")
        wrong = horizons[(horizons <= 0) | np.isinf(horizons)]
        if wrong.size:
            raise DataError(f"horizon= takes positive, finite times, unlike {listed(wrong)}.")
        return self._summaries(level, bootstrap, rng=rng, n_jobs=n_jobs, progress=progress).restricted_mean(horizons)

    def check_kaplan_meier(self) -> KaplanMeierCheck:
        """Set `sf` beside the Kaplan–Meier curve, and warn if they part by more than its SE at that time explains.

        Returns
        -------
        KaplanMeierCheck
            A table, with ``passed``, ``max_ses``, ``max_difference``, ``to_pandas()`` and ``plot()``.

        Examples
        --------
        >>> from lifelines.datasets import load_lung
        >>> from surveymiss import survival
        >>> survival.density(load_lung(), time="time", event="status").check_kaplan_meier().passed
        True
        """
        self._require_curves()
        return check(self._analysis, self._curves, self._remedy)

    def _plot_band(self, of: Quantity, t: FloatArray) -> Estimate:
        """Pointwise limits that are the same every time."""
        raise NotImplementedError

    def _is_band_quick(self) -> bool:
        return len(self._analysis.cohort.time) * len(self._analysis.cohorts) <= _MOST_ROWS_TO_RESAMPLE

    def _plot(self, ax: "Axes | None", of: Quantity, band: bool | None, at_risk: bool, title: str) -> "Axes":
        check_choice("of", of, Quantity)
        self._require_curves()
        if band is None:
            band = self._is_band_quick() and not self._analysis.caveat
        limits = partial(self._plot_band, of) if band else None
        return plot_fit(axes(ax), self._analysis, self._curves, of, band=limits, at_risk=at_risk, title=title)
