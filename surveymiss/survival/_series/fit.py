"""A fitted series, as the user holds it."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from surveymiss._core.limits import COSINES, check_limit
from surveymiss._core.options import check_choice, check_count, check_level, refuse_unused
from surveymiss._core.report import frozen
from surveymiss._core.types import FloatArray, Seed
from surveymiss._inference.estimate import Estimate
from surveymiss.survival._data.analysis import Analysis
from surveymiss.survival._results.curve import Quantity
from surveymiss.survival._results.fit import LifetimeFit
from surveymiss.survival._series.bands import series_band
from surveymiss.survival._series.cosines import Settings
from surveymiss.survival._series.curve import SeriesCurve

if TYPE_CHECKING:
    from matplotlib.axes import Axes

REMEDY = (
    "Use survival.hazard, which follows steep and heaped lifetimes; or try adaptation='blockwise', a smaller upper=, "
    "discrete=True for whole numbers, or no imputation."
)


class DensityFit(LifetimeFit):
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
    start, upper : float
        The ends of the interval. It starts at 0, or at the first entry.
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

    _remedy = REMEDY

    def __init__(
        self,
        analysis: Analysis,
        curves: Mapping[int, SeriesCurve],
        upper: float,
        discrete: bool,
        settings: Settings,
        notes: Sequence[str],
    ) -> None:
        self._series, self._discrete, self._settings, self._rule = curves, discrete, settings, settings.censoring
        count, width = len(analysis.flaws), max((len(curve.coefficients) for curve in curves.values()), default=1)
        coefficients, variances = np.full((2, count, width), np.nan)
        for group, curve in curves.items():
            coefficients[group, : len(curve.coefficients)] = curve.coefficients
            variances[group, : len(curve.variances)] = curve.variances
        columns = {
            "cutoff": [curves[group].cutoff if group in curves else math.nan for group in range(count)],
            "mass": coefficients[:, 0].tolist(),
        }
        title = ("Probabilities" if discrete else "Density") + " of {time} on {span}, by the E-estimator"
        super().__init__(analysis, curves, upper, notes, title, columns)
        self.mass, self.cutoff = self._gathered(columns["mass"]), self._gathered(columns["cutoff"])
        self.coefficients = self._gathered([frozen(row) for row in coefficients])
        self.variances = self._gathered([frozen(row) for row in variances])

    def __getitem__(self, label: Any) -> "DensityFit":
        group = self._group(label)
        curves = {0: self._series[group]} if group in self._series else {}
        return DensityFit(self._analysis.only(group), curves, self.upper, self._discrete, self._settings, self._notes)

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
        self._require_curves()
        time, analysis = self._points(t, "t"), self._analysis
        if self._discrete:
            refuse_unused("for discrete times, whose limits are unsmoothed", cutoff=cutoff)
        elif cutoff is not None:
            cutoff = check_count("cutoff", cutoff)
            check_limit("Cosines", cutoff, COSINES, "Lower the cutoff.")
        options = {"replicates": bootstrap, "rng": rng, "n_jobs": n_jobs, "progress": progress}
        limits = series_band(
            analysis, self._series, time, of, simultaneous=simultaneous, level=level, cutoff=cutoff, options=options
        )
        return limits.table(
            analysis, self._series, time, of, simultaneous=simultaneous, level=level, remarks=self._notes
        )

    def _plot_band(self, of: Quantity, t: FloatArray) -> Estimate:
        return self.band(t, of=of, bootstrap=200, rng=0)

    def plot(
        self, ax: "Axes | None" = None, *, of: Quantity = "pdf", band: bool | None = None, at_risk: bool = True
    ) -> "Axes":
        """Draw the density, survival function or hazard of each group, with its band and the numbers at risk.

        A mark stands for each event, and Kaplan–Meier's steps lie behind a survival curve. A hazard is drawn only
        while at least 10 rows are at risk.

        Parameters
        ----------
        ax : matplotlib Axes, optional
        of : {"pdf", "sf", "hazard"}
        band : bool, optional
            Shade pointwise 95% limits. By default they are left out only if they need a bootstrap of more than
            50,000 rows, or rest on improper imputations.
        at_risk : bool
            Write beneath the axis how many rows with a time are at risk, for up to 8 groups.

        Examples
        --------
        >>> from lifelines.datasets import load_lung
        >>> from surveymiss import survival
        >>> survival.density(load_lung(), time="time", event="status").plot().get_ylabel()
        'density'
        """
        return self._plot(ax, of, band, at_risk, self._title if of == "pdf" else "")
