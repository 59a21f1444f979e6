"""The door of the spline."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal

from surveymiss._core.types import Frame, Names, Seed
from surveymiss.survival._data.analysis import Analysis, Method, analyse, check_imputing, imputed_parts
from surveymiss.survival._data.axis import Axis
from surveymiss.survival._data.impute import Imputer
from surveymiss.survival._data.interval import axes_to, check_follow_up
from surveymiss.survival._data.status import Blank, Coding
from surveymiss.survival._data.weighting import EventWeights
from surveymiss.survival._results.check import complaints_of
from surveymiss.survival._spline.curve import Spline, SplineCurve
from surveymiss.survival._spline.fit import REMEDY, HazardFit


def hazard(
    data: Frame,
    *,
    time: str,
    event: str,
    entry: str | None = None,
    start: Any = None,
    upper: Any = None,
    groups: Names | None = None,
    given: Names | None = None,
    event_value: Any = None,
    missingness: Literal["auto", "mcar", "mar"] = "auto",
    discrete: bool = False,
    method: Method = "weighted",
    impute: Imputer | None = None,
    imputations: int = 1,
    rng: Seed = None,
    censored: Any = None,
    unknown: Any = None,
    blank: Blank | None = None,
) -> HazardFit:
    """Estimate the hazard, density and survival of a right-censored lifetime, some of whose times may be missing.

    The log hazard is a penalised spline, as smooth as the data allow. It assumes that censoring and entry are
    independent of the lifetime, and that whether a time is missing does not depend on the time itself. Events that
    are heaped, as in whole years, are taken to have happened in the stretch that ends at their time.

    Parameters
    ----------
    data : frame, survey design or Imputations
        The curves of completed frames are averaged, and their intervals pooled by Rubin's rules.
    time : str
        The column of times of the event or of censoring: numbers, or durations, which are counted in days.
    event : str
        The column that is 1 or True for an event, and 0 or False if censored.
    entry : str, optional
        For delayed entry, the column of times at which rows came under observation, on the clock of `time`. A row is
        at risk after its entry. All results are then for those who outlive the first entry.
    start : number or duration, optional
        Describe only those who outlive this time. Use it when the first entrants are few.
    upper : number or duration, optional
        The end of the curves; by default the end of each group's follow-up. Later rows still inform the fit.
    groups : str or list of str, optional
        Fit each group separately. A group with no events has a curve of NaN, with a warning.
    given : str or list of str, optional
        Columns on which having a time may depend, besides the indicator. They enter a logistic model, one for events
        and one for censored rows. A formula, such as ``"~ bs(age, df=4) + stage"``, sets the terms.
    event_value : optional
        The value of `event` that marks an event, or a list of them, if the column is not 0 and 1. Any other value
        is censored.
    missingness : {"auto", "mcar", "mar"}
        "mar" lets the chance of a missing time depend on the indicator. "auto" takes it whenever some row
        with no time has its indicator.
    discrete : bool
        The times are whole numbers: ``pdf`` is then P(T = t), and ``hazard`` is P(T = t | T ≥ t).
    method, impute, imputations, rng
        Comparators, and imputation in place of weighting, as in `density`.
    censored, unknown, blank : optional
        For a column of causes, some of them unknown or blank, as in `kaplan_meier`.

    Returns
    -------
    HazardFit
        With ``hazard``, ``pdf``, ``sf``, ``band``, ``kaplan_meier``, ``quantile``, ``restricted_mean``,
        ``check_kaplan_meier`` and ``plot``.

    Examples
    --------
    >>> from lifelines.datasets import load_lung
    >>> from surveymiss import survival
    >>> fit = survival.hazard(load_lung(), time="time", event="status")
    >>> fit.sf([180, 365]).round(2), fit.hazard([180, 365]).round(4)
    (array([0.72, 0.44]), array([0.0023, 0.003 ]))
    """
    check_imputing(impute, imputations, rng, method, given)
    analysis = analyse(
        data,
        time=time,
        event=event,
        event_value=event_value,
        groups=groups,
        entry=entry,
        start=start,
        given=given,
        missingness=missingness,
        method=method,
        coding=Coding(censored, unknown, blank),
    )
    analysis = analysis.without([_all_at_zero(analysis, group) for group in range(len(analysis.flaws))])
    analysis, axes = _axes(analysis, upper, discrete)
    weighted = {}
    for group, axis in axes.items():
        samples = zip(analysis.parts(group), analysis.weightings[group], strict=True)
        weighted[group] = SplineCurve(axis, tuple(Spline.fit(part, weighting, axis) for part, weighting in samples))
    curves, notes = weighted, _describe(analysis, weighted)
    if impute is None:
        notes += complaints_of(analysis, curves, REMEDY)
    else:
        analysis, parts, remark = imputed_parts(analysis, impute, imputations, discrete, rng)
        curves = {
            group: SplineCurve(axis, tuple(Spline.fit(p, EventWeights.of(p, "complete"), axis) for p in parts[group]))
            for group, axis in axes.items()
        }
        notes.append(remark)
    return HazardFit(analysis, curves, weighted, max(axis.upper for axis in axes.values()), notes)


def _all_at_zero(analysis: Analysis, group: int) -> str:
    if all(part.event_times[-1:].any() for part in analysis.parts(group)):
        return ""
    return f"Every event is at time 0{analysis.cohort.parts[group].where}, so there is no hazard to smooth."


def _axes(analysis: Analysis, upper: Any, discrete: bool) -> tuple[Analysis, dict[int, Axis]]:
    """Those of the sound groups: to the user's end, or else each to the end of its own follow-up."""
    ends = {group: float(max(each.times[-1] for each in analysis.weightings[group])) for group in analysis.sound}
    analysis, axes = axes_to(analysis, max(ends.values()) if upper is None else upper, discrete)
    if upper is None:
        return analysis, {group: replace(axes[group], upper=ends[group]) for group in analysis.sound}
    for group in analysis.sound:
        check_follow_up(analysis.weightings[group][0], axes[group], analysis.cohort.parts[group].where, blurs=False)
    return analysis, {group: axes[group] for group in analysis.sound}


def _describe(analysis: Analysis, curves: Mapping[int, SplineCurve]) -> list[str]:
    notes, longest = [], max(curve.axis.upper for curve in curves.values())
    short = [f"{c.axis.upper:g}{analysis.cohort.parts[g].where}" for g, c in curves.items() if c.axis.upper < longest]
    if short:
        ends = "; ".join(short[:5]) + "; ..." * (len(short) > 5)
        notes.append(f"A curve ends with its own group's follow-up: at {ends}.")
    for group, curve in curves.items():
        if curve.axis.discrete:
            continue
        part, spline = analysis.cohort.parts[group], curve.splines[0]
        # A unit that is tiny beside the lifetimes, such as a day among years, is not worth a word.
        if spline.grid.unit > 0.02 * (part.event_times[len(part.event_times) // 2] - part.start):
            notes.append(
                f"Events are heaped at times about {spline.grid.unit:.3g} apart{part.where}. Each is taken to have "
                "happened in the stretch that ends at its time."
            )
        if spline.table.atom:
            share = 1 - curve.sf(part.event_times[:1])[0]
            notes.append(f"Events at time 0{part.where} take {share:.2g} off survival, and are not in the hazard.")
    return notes
