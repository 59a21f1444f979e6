"""A fitted density, as the user holds it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from surveymiss._core.estimate import Estimate
from surveymiss._core.groups import Groups
from surveymiss._core.limits import COSINES, check_limit
from surveymiss._core.options import as_points, check_choice, check_count, check_level, refuse_unused
from surveymiss._core.plotting import axes, colour, label_axes, line_style, literal, marker
from surveymiss._core.report import Report, frozen, keys_beside
from surveymiss._core.types import FloatArray, Seed
from surveymiss.survival import _kaplan_meier as km
from surveymiss.survival._bands import QUANTITIES, Quantity, RoughSeries, band_table, rough_frequency
from surveymiss.survival._curve import Curve
from surveymiss.survival._lifetimes import Cohort
from surveymiss.survival._series import Settings
from surveymiss.survival._weighting import Missingness, Weighting

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class DensityFit(Report):
    """The estimated density of a lifetime on [0, upper]. Values beyond `upper` are NaN.

    With ``groups=``, every array and number has one more leading axis, in the order of `groups`, and
    ``fit[label]`` is one group's fit.

    Attributes
    ----------
    mass : float
        The estimated P(T ≤ upper).
    coefficients, variances : ndarray
        Before thresholding, with time scaled to [0, 1]; averaged over imputations. The variances steer the
        thresholding and take rows as independent: use `band` for inference.
    cutoff : int
        The highest frequency that the estimate may use.
    missingness : {"complete", "mcar", "mar"}
        The assumption that was taken.
    availability : dict
        The share of censored rows (0) and of events (1) that have a time.
    upper : float
    groups : tuple
        The groups' labels.

    Examples
    --------
    >>> from lifelines.datasets import load_lung
    >>> from surveymiss import survival
    >>> fit = survival.density(load_lung(), time="time", event="status", upper=750, groups="sex")
    >>> fit.groups, fit.sf(365).round(2), round(fit[2].mass, 2)
    ((1, 2), array([0.36, 0.57]), 0.88)
    """

    def __init__(
        self,
        cohort: Cohort,
        missingness: Missingness,
        settings: Settings,
        weightings: Sequence[Weighting],
        curves: Sequence[Curve],
        remarks: Sequence[str],
    ) -> None:
        self._cohort, self._settings, self._weightings, self._curves = cohort, settings, weightings, curves
        self._assumptions, self._axis = tuple(remarks), curves[0].axis
        self.missingness, self.upper, self.groups = missingness, self._axis.upper, cohort.groups.labels()
        self.mass = self._gathered([float(curve.coefficients[0]) for curve in curves])
        self.cutoff = self._gathered([curve.cutoff for curve in curves])
        width = max(len(curve.coefficients) for curve in curves)
        self.coefficients, self.variances = (
            self._gathered([frozen(np.append(row, [np.nan] * (width - len(row)))) for row in rows])
            for rows in ([curve.coefficients for curve in curves], [curve.variances for curve in curves])
        )
        self.availability = {
            value: self._gathered([float(w.availability[value]) for w in weightings]) for value in (0, 1)
        }
        columns = {
            "rows": [len(part) for part in cohort.parts],
            "events": [int((part.died == 1).sum()) for part in cohort.parts],
            "no_time": [int((~part.timed).sum()) for part in cohort.parts],
            "cutoff": self.cutoff,
            "mass": self.mass,
        }
        if missingness == "mar":
            columns |= {"events_timed": self.availability[1], "censored_timed": self.availability[0]}
        if settings == Settings() and max(map(len, cohort.parts)) > 2000:
            remarks = [*remarks, "With this many rows, adaptation='blockwise' can resolve finer detail."]
        kind = "Probabilities" if self._axis.discrete else "Density"
        title = f"{kind} of {cohort.time_label} on [0, {self.upper:g}], by the E-estimator"
        super().__init__(title, keys_beside(cohort.groups.keys, columns), remarks)

    def _gathered(self, values: Sequence[Any]) -> Any:
        return frozen(values) if self.groups else values[0]

    def __getitem__(self, label: Any) -> "DensityFit":
        index, cohort = self._cohort.groups.index(label), self._cohort
        alone = Groups(np.where(cohort.groups.codes == index, 0, -1), {}, 1)
        own = slice(index, index + 1)
        cohort = replace(cohort, groups=alone, parts=cohort.parts[own])
        return DensityFit(
            cohort, self.missingness, self._settings, self._weightings[own], self._curves[own], self._assumptions
        )

    def _evaluate(self, quantity: Quantity, t: ArrayLike) -> FloatArray:
        time = self._cohort.as_times(t, "t")
        return np.array(
            self._gathered([getattr(curve, quantity)(time.ravel()).reshape(time.shape) for curve in self._curves])
        )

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
        masses = np.zeros(len(self._cohort.time))
        for part, weighting in zip(self._cohort.parts, self._weightings, strict=True):
            masses[part.rows[part.timed]] = weighting.row_masses
        return masses

    @property
    def recipe(self) -> dict[str, Any]:
        """The checked inputs of each group, for `rbridge`. The contents may change between releases."""
        return {
            "lifetimes": [{"time": p.time, "died": p.died, "weights": p.weights} for p in self._cohort.parts],
            "groups": self._cohort.groups,
            "missingness": self.missingness,
            "is_survey": self._cohort.sample.design is not None,
            "as_times": self._cohort.as_times,
        }

    def band(
        self,
        t: ArrayLike,
        *,
        of: Quantity = "pdf",
        simultaneous: bool = False,
        cutoff: int | None = None,
        bootstrap: int = 500,
        level: float = 0.95,
        rng: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Estimate:
        """The estimate at `t`, with bootstrap limits.

        The limits and `se` belong to a rougher, unthresholded series, widened to take in the estimate. They
        cover the true curve unless it has jumps or spikes finer than that series. They allow for censoring,
        missing times and a survey's design, but not for a wrong assumption about either of the first two.

        Parameters
        ----------
        t : array_like
        of : {"pdf", "sf", "hazard"}
        simultaneous : bool
            Make the limits hold at all of `t` at once, within each group.
        cutoff : int, optional
            The highest frequency of the rougher series; by default at least twice the estimate's. A lower one
            gives narrower limits, for the true curve as that many cosines render it.
        bootstrap : int
            The number of replicates.
        level, rng, n_jobs, progress
            The confidence level, the seed, the number of workers, and whether to show a progress bar.

        Examples
        --------
        >>> from lifelines.datasets import load_lung
        >>> from surveymiss import survival
        >>> fit = survival.density(load_lung(), time="time", event="status", upper=900)
        >>> band = fit.band([365], of="sf", rng=1)
        >>> band.lower.round(1), band.upper.round(1)
        (array([0.4]), array([0.5]))
        """
        check_choice("of", of, Quantity)
        check_level(level)
        cohort, time = self._cohort, as_points(self._cohort.as_times(t, "t"), "t")
        estimate = self._evaluate(of, time).reshape(-1, len(time))
        if self._axis.discrete:
            refuse_unused("for discrete times, whose limits are unsmoothed", cutoff=cutoff)
        elif cutoff is not None:
            check_limit("Cosines", check_count("cutoff", cutoff), COSINES, "Lower the cutoff.")
        options = {"replicates": bootstrap, "rng": rng, "n_jobs": n_jobs, "progress": progress}
        series = [
            RoughSeries(part, self.missingness, curve, time, of, cutoff or rough_frequency(len(part), curve))
            for part, curve in zip(cohort.parts, self._curves, strict=True)
        ]
        return band_table(
            cohort, series, estimate, cohort.resample(series, **options), level, simultaneous, self._assumptions
        )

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
        """lifelines' Kaplan–Meier curve at `t`, with rows weighted for availability, and log-log limits.

        Parameters
        ----------
        t : array_like
        level : float
        bootstrap : int, optional
            The number of replicates for the SE. By default it is R's robust one, which is Greenwood's for
            complete data; but a survey design, or a missing indicator beside a known time, takes 500.
        rng, n_jobs, progress
            As in `band`.

        Examples
        --------
        >>> from lifelines.datasets import load_lung
        >>> from surveymiss import survival
        >>> curve = survival.density(load_lung(), time="time", event="status").kaplan_meier([365])
        >>> curve.estimate.round(3), curve.se.round(4)
        (array([0.409]), array([0.0358]))
        """
        check_level(level)
        cohort, time = self._cohort, as_points(self._cohort.as_times(t, "t"), "t")
        options = {"rng": rng, "n_jobs": n_jobs, "progress": progress}
        remarks = tuple(remark for remark in self._assumptions if not remark.startswith("The density"))
        return km.table(cohort, self.missingness, time, level, bootstrap, options, remarks)

    def check_kaplan_meier(self) -> km.KaplanMeierCheck:
        """Set `sf` beside the Kaplan–Meier curve, and warn if they part by more than chance explains.

        Returns
        -------
        KaplanMeierCheck
            A table, with ``passed``, ``max_difference``, ``to_pandas()`` and ``plot()``.

        Examples
        --------
        >>> from lifelines.datasets import load_lung
        >>> from surveymiss import survival
        >>> survival.density(load_lung(), time="time", event="status").check_kaplan_meier().passed
        True
        """
        time = self._axis.times(51)
        return km.check(self._cohort, self.missingness, time, self.sf(time).reshape(-1, len(time)))

    def plot(self, ax: "Axes | None" = None, *, of: Quantity = "pdf") -> "Axes":
        """Draw the density, survival function or hazard of each group, above a mark for each event.

        Examples
        --------
        >>> from lifelines.datasets import load_lung
        >>> from surveymiss import survival
        >>> survival.density(load_lung(), time="time", event="status").plot().get_ylabel()
        'density'
        """
        check_choice("of", of, Quantity)
        ax, time = axes(ax), self._axis.times(400)
        for group, (curve, weighting) in enumerate(zip(self._curves, self._weightings, strict=True)):
            shape, label = marker(group) if self._axis.discrete else None, literal(self._cohort.groups.label(group))
            ax.plot(
                time, getattr(curve, of)(time), color=colour(group), ls=line_style(group), marker=shape, label=label
            )
            events = weighting.times[(weighting.masses > 0) & (weighting.times <= self.upper)]
            if not self._axis.discrete and len(events) <= 2000:
                heights = np.full(len(events), 0.015 + 0.03 * group)
                ax.plot(events, heights, "|", color=colour(group), alpha=0.5, transform=ax.get_xaxis_transform())
        ax.set_ylim(bottom=0)
        if self.groups:
            ax.legend(frameon=False)
        name = "probability" if self._axis.discrete and of == "pdf" else QUANTITIES[of]
        return label_axes(ax, self._cohort.time_label, name, self._title if of == "pdf" else "")
