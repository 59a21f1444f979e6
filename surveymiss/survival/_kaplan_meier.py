"""The Kaplan–Meier curve, weighted for availability, and its comparison with the series estimate."""

import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from surveymiss._core.plotting import axes, colour, label_axes, literal
from surveymiss._core.report import Report
from surveymiss._core.types import FloatArray
from surveymiss.survival._masses import at_risk
from surveymiss.survival._weighting import Weighting

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def by_lifelines(weighting: Weighting, time: FloatArray) -> FloatArray:
    """The curve from an independent implementation; NaN past the end of follow-up, unless it has reached 0."""
    import lifelines

    weights = np.concatenate([weighting.by_time(weighting.death), weighting.by_time(weighting.censoring)])
    durations, observed = np.tile(weighting.times, 2), np.arange(len(weights)) < len(weighting.times)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        # lifelines warns that its variance is wrong for such weights. We do not use it.
        warnings.simplefilter("ignore")
        fitter = lifelines.KaplanMeierFitter().fit(
            durations[weights > 0], observed[weights > 0], weights=weights[weights > 0]
        )
    steps = fitter.survival_function_
    alive = np.concatenate([[1], steps.to_numpy()[:, 0]])[np.searchsorted(steps.index, time, side="right")]
    # lifelines misses the last step, to zero, when rounding leaves less weight at risk than dies.
    if not weights[-1] and weights[len(weighting.times) - 1]:
        alive[time >= weighting.times[-1]] = 0
    return np.where((time > weighting.times[-1]) & (alive > 0), np.nan, alive)


def by_masses(weighting: Weighting, time: FloatArray) -> FloatArray:
    """The same curve, fast enough for replicates."""
    return np.asarray(
        1 - np.concatenate([[0], np.cumsum(weighting.masses)])[np.searchsorted(weighting.times, time, side="right")]
    )


def relative_se(weighting: Weighting, time: FloatArray) -> FloatArray:
    """The SE of log S(t) by the infinitesimal jackknife, which is Greenwood's when rows weigh the same."""
    deaths = weighting.by_time(weighting.death)
    risk = at_risk(deaths, weighting.by_time(weighting.censoring))
    survivors = np.where(risk - deaths > 1e-12 * risk, risk - deaths, np.inf)
    expected = np.cumsum(deaths / risk / survivors)
    weights = weighting.death + weighting.censoring
    influence = weighting.death / survivors[weighting.slot] - weights * expected[weighting.slot]
    squares = weighting.by_time(weights**2)
    variance = (
        np.cumsum(weighting.by_time(influence**2)) + np.maximum(squares.sum() - np.cumsum(squares), 0) * expected**2
    )
    return np.asarray(np.sqrt(np.concatenate([[0], variance])[np.searchsorted(weighting.times, time, side="right")]))


def log_log_limits(alive: FloatArray, se: FloatArray, critical: float) -> tuple[FloatArray, FloatArray]:
    """Limits that stay within [0, 1]; NaN where the curve is 0 or 1."""
    inside = np.where((alive > 0) & (alive < 1), alive, np.nan)
    spread = np.exp(np.minimum(critical * se / (inside * -np.log(inside)), 700))
    return inside**spread, inside ** (1 / spread)


class KaplanMeierCheck(Report):
    """The two survival curves side by side. `passed` is false if they part by more than chance explains."""

    def __init__(self, columns: Mapping[str, Any], labels: Sequence[str], complaints: Sequence[str], axis: str) -> None:
        self.passed = not complaints
        self.max_difference = float(np.nanmax(np.abs(columns["difference"])))
        self._labels, self._axis_label = tuple(labels), axis
        verdict = "agrees with" if self.passed else "PARTS from"
        title = f"The estimated survival {verdict} Kaplan–Meier; largest difference {self.max_difference:.3f}"
        super().__init__(title, columns, complaints)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw both curves for each group."""
        ax = axes(ax)
        names = ("time", "density_sf", "kaplan_meier")
        curves = (np.split(self._columns[name], len(self._labels)) for name in names)
        for index, (label, time, smooth, steps) in enumerate(zip(self._labels, *curves, strict=True)):
            prefix = literal(f"{label}: " if label else "")
            ax.plot(time, smooth, color=colour(index), label=f"{prefix}from the density")
            ax.step(time, steps, where="post", color=colour(index), ls="--", lw=1, label=f"{prefix}Kaplan–Meier")
        ax.set_ylim(0, 1.02)
        ax.legend(frameon=False)
        return label_axes(ax, self._axis_label, "survival", self._title)
