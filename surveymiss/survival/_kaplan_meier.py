"""The Kaplan–Meier curve, weighted for availability, and its comparison with the series estimate."""

import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from surveymiss._core.errors import warn
from surveymiss._core.estimate import Estimate
from surveymiss._core.options import refuse_unused
from surveymiss._core.plotting import axes, colour, label_axes, literal
from surveymiss._core.report import Report, keys_beside
from surveymiss._core.resampling import critical_value
from surveymiss._core.types import FloatArray
from surveymiss.survival._lifetimes import Cohort, Lifetimes
from surveymiss.survival._masses import at_risk
from surveymiss.survival._weighting import Missingness, Weighting

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Kolmogorov's 5% point, in units of the largest standard error; and a gap too small to matter.
_PARTING_SES, _PARTING_GAP = 2.72, 0.02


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


def log_log_limits(alive: FloatArray, se: FloatArray, critical: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Limits that stay within [0, 1]; NaN where the curve is 0 or 1."""
    inside = np.where((alive > 0) & (alive < 1), alive, np.nan)
    spread = np.exp(np.minimum(critical * se / (inside * -np.log(inside)), 700))
    return inside**spread, inside ** (1 / spread)


def table(
    cohort: Cohort,
    missingness: Missingness,
    time: FloatArray,
    level: float,
    bootstrap: int | None,
    options: dict[str, Any],
    remarks: tuple[str, ...],
) -> Estimate:
    """`options` are those of the bootstrap."""
    weightings = [Weighting.of(part, missingness, "product_limit") for part in cohort.parts]
    alive = np.concatenate([by_lifelines(weighting, time) for weighting in weightings])
    if bootstrap is None and (cohort.sample.design or any(np.isnan(p.died[p.timed]).any() for p in cohort.parts)):
        bootstrap = 500
    if bootstrap is None:
        refuse_unused("without bootstrap=", **options)
        se = alive * np.concatenate([relative_se(weighting, time) for weighting in weightings])
    else:
        curves = [partial(_replicate, part, missingness, time) for part in cohort.parts]
        found = cohort.resample(curves, replicates=bootstrap, **options)
        se, remarks = found.se, remarks + found.remarks
    se = np.where(alive > 0, se, np.nan)
    df = np.repeat(cohort.df, len(time))
    lower, upper = log_log_limits(alive, se, np.array([critical_value(level, each) for each in df]))
    notes = np.where(np.isnan(lower), "The curve is 0 or 1 here, where it has no interval.", "")
    return Estimate(
        method=f"Kaplan–Meier survival of {cohort.time_label}",
        keys=cohort.groups.crossed({"time": time}),
        estimate=alive,
        se=se,
        lower=lower,
        upper=upper,
        level=level,
        df=df,
        note=np.where(np.isnan(alive), "Beyond the end of follow-up.", notes).tolist(),
        remarks=remarks,
        label="survival",
    )


def _replicate(part: Lifetimes, missingness: Missingness, time: FloatArray, weights: FloatArray) -> FloatArray:
    return by_masses(Weighting.of(part, missingness, "product_limit", weights[part.rows]), time)


def partings(weighting: Weighting, time: FloatArray, smooth: FloatArray, steps: FloatArray, where: str) -> list[str]:
    """A complaint, if the two curves are further apart than chance explains."""
    gaps = np.abs(smooth - steps)
    if np.nanmax(gaps) <= max(_PARTING_GAP, _PARTING_SES * np.nanmax(steps * relative_se(weighting, time))):
        return []
    return [
        f"The estimated survival is {np.nanmax(gaps):.3f} from Kaplan–Meier at time {time[np.nanargmax(gaps)]:.4g}"
        f"{where}. Try adaptation='blockwise', a smaller upper=, discrete=True for heaped times, or no imputation."
    ]


def check(cohort: Cohort, missingness: Missingness, time: FloatArray, smooth: FloatArray) -> "KaplanMeierCheck":
    """`smooth` has each group's survival, from its density."""
    steps, complaints = [], []
    for part, curve in zip(cohort.parts, smooth, strict=True):
        weighting = Weighting.of(part, missingness, "product_limit")
        steps.append(by_lifelines(weighting, time))
        complaints += partings(weighting, time, curve, steps[-1], part.where)
    for complaint in complaints:
        warn(complaint)
    columns = {
        "time": np.tile(time, len(steps)),
        "density_sf": smooth.ravel(),
        "kaplan_meier": np.ravel(steps),
        "difference": (smooth - steps).ravel(),
    }
    keys = {name: np.repeat(values, len(time)) for name, values in cohort.groups.keys.items()}
    labels = [cohort.groups.label(group) for group in range(len(steps))]
    return KaplanMeierCheck(keys_beside(keys, columns), labels, complaints, cohort.time_label)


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
        """Draw both curves for each group.

        Examples
        --------
        >>> from lifelines.datasets import load_lung
        >>> from surveymiss import survival
        >>> survival.density(load_lung(), time="time", event="status").check_kaplan_meier().plot().get_ylabel()
        'survival'
        """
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
