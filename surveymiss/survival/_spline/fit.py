"""A fitted spline, as the user holds it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from surveymiss._core.options import check_choice, check_level
from surveymiss._core.types import FloatArray, Seed
from surveymiss._inference.estimate import Estimate
from surveymiss.survival._data.analysis import Analysis
from surveymiss.survival._results.curve import Quantity
from surveymiss.survival._results.fit import LifetimeFit
from surveymiss.survival._spline.bands import has_formula, spline_band
from surveymiss.survival._spline.curve import SplineCurve

if TYPE_CHECKING:
    from matplotlib.axes import Axes

REMEDY = (
    "No smooth hazard follows a burst of events, such as a heap at one time. Report fit.kaplan_meier, fit.quantile "
    "and fit.restricted_mean, which are not smoothed. If all the events come long after time 0, give start=."
)


class HazardFit(LifetimeFit):
    """The estimated hazard of a lifetime, with its density and survival function. Values beyond `upper` are NaN.

    With ``groups=``, every array and number has one more leading axis, in the order of `groups`, and
    ``fit[label]`` is one group's fit.

    Attributes
    ----------
    mass : float
        The estimated probability of an event by the end of the curve.
    complexity : float
        The effective number of parameters: near 2 for a hazard that only rises or falls, and more for each bend.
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
    >>> fit = survival.hazard(load_lung(), time="time", event="status", groups="sex")
    >>> fit.groups, fit.sf(365).round(2), fit[2].quantile(0.5).estimate
    ((1, 2), array([0.36, 0.58]), array([426.]))
    """

    _remedy = REMEDY

    def __init__(
        self,
        analysis: Analysis,
        curves: Mapping[int, SplineCurve],
        weighted: Mapping[int, SplineCurve],
        upper: float,
        notes: Sequence[str],
    ) -> None:
        """The limits come from the `weighted` curves, which are the `curves` unless ``impute=`` made those."""
        self._splines, self._weighted = curves, weighted
        columns = {name: [math.nan] * len(analysis.flaws) for name in ("complexity", "mass")}
        for group, curve in curves.items():
            complexity = np.mean([spline.average.complexity for spline in curve.splines])
            columns["complexity"][group] = round(float(complexity), 1)
            columns["mass"][group] = 1 - float(curve.sf(np.array([curve.axis.upper]))[0])
        super().__init__(analysis, curves, upper, notes, "Hazard of {time} on {span}, by a penalised spline", columns)
        self.mass, self.complexity = self._gathered(columns["mass"]), self._gathered(columns["complexity"])

    def __getitem__(self, label: Any) -> "HazardFit":
        group = self._group(label)
        curves, weighted = ({0: each[group]} if group in each else {} for each in (self._splines, self._weighted))
        upper = curves[0].axis.upper if curves else self.upper
        return HazardFit(self._analysis.only(group), curves, weighted, upper, self._notes)

    def band(
        self,
        t: ArrayLike,
        *,
        of: Quantity = "pdf",
        simultaneous: bool = False,
        bootstrap: int | None = None,
        level: float = 0.95,
        rng: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Estimate:
        """The density, survival function or hazard at `t`, with limits.

        The limits allow for sampling error, the error of smoothing, missing times and a survey's design. They hold
        on average along the curve: less often at a sharp peak, and more often where it is flat. For survival, the
        SE and the limits also count the curve's distance from Kaplan–Meier, as a bias.

        Parameters
        ----------
        t : array_like
        of : {"pdf", "sf", "hazard"}
            By default the density, as for the series.
        simultaneous : bool
            Make the limits hold at all of `t` at once, within each group.
        bootstrap : int, optional
            The number of replicates. Complete, independent rows need none; others take 500. The spline is not refitted.
        level : float
        rng : seed, optional
            For the replicates, and for the width of simultaneous limits.
        n_jobs, progress
            The number of workers, and whether to show a progress bar.

        Returns
        -------
        Estimate
            Its ``contrast`` gives pointwise differences between groups.

        Examples
        --------
        >>> from lifelines.datasets import load_lung
        >>> from surveymiss import survival
        >>> band = survival.hazard(load_lung(), time="time", event="status").band([365], of="hazard")
        >>> band.lower.round(4), band.upper.round(4)
        (array([0.0025]), array([0.0037]))
        """
        check_choice("of", of, Quantity)
        check_level(level)
        self._require_curves()
        time, analysis = self._points(t, "t"), self._analysis
        options = {"replicates": bootstrap, "rng": rng, "n_jobs": n_jobs, "progress": progress}
        limits = spline_band(
            analysis, self._weighted, time, of, simultaneous=simultaneous, level=level, options=options
        )
        if any(self._weighted[group] is not curve for group, curve in self._splines.items()):
            remark = "The SE and limits are those of the weighted fit, widened to take in the imputed one."
            limits = replace(limits, remark=remark, is_centred=False)
        return limits.table(
            analysis, self._splines, time, of, simultaneous=simultaneous, level=level, remarks=self._notes
        )

    def _plot_band(self, of: Quantity, t: FloatArray) -> Estimate:
        return self.band(t, of=of, rng=0)

    def _is_band_quick(self) -> bool:
        return has_formula(self._analysis) or super()._is_band_quick()

    def plot(
        self, ax: "Axes | None" = None, *, of: Quantity = "hazard", band: bool | None = None, at_risk: bool = True
    ) -> "Axes":
        """Draw the density, survival function or hazard of each group, with its band and the numbers at risk.

        A mark stands for each event, and Kaplan–Meier's steps lie behind a survival curve. A hazard is drawn only
        while at least 10 rows are at risk. With heaped times, a hazard or a density starts in the middle of the first
        unit of time.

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
        >>> survival.hazard(load_lung(), time="time", event="status").plot().get_ylabel()
        'hazard'
        """
        return self._plot(ax, of, band, at_risk, self._title if of == "hazard" else "")
