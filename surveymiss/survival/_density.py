"""The E-estimator's door: options checked, assumptions chosen, and each group fitted."""

import math
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from surveymiss._core.errors import DataError, counted, refuse_rows, warn
from surveymiss._core.limits import DISCRETE_TIMES, check_limit
from surveymiss._core.options import check_choice, refuse_unused
from surveymiss._core.types import Frame, Names, Seed
from surveymiss.survival._curve import Curve
from surveymiss.survival._fit import DensityFit
from surveymiss.survival._impute import IMPUTER_NAMES, Imputer, check_imputer, complete
from surveymiss.survival._kaplan_meier import by_masses, partings
from surveymiss.survival._lifetimes import Cohort, Lifetimes, read_lifetimes
from surveymiss.survival._masses import Censoring
from surveymiss.survival._series import Adaptation, Axis, Monotone, Settings
from surveymiss.survival._weighting import Missingness, Weighting

Method = Literal["weighted", "complete_case", "naive"]

_ASSUMPTIONS = {
    "complete": "No time is missing.",
    "mcar": "Times are taken to be missing completely at random (MCAR).",
    "mar": "Times are taken to be missing at random given the event indicator (MAR).",
}
_COMPARATORS = {
    "complete_case": "For comparison only: rows with a gap are left out, which is biased unless they are MCAR.",
    "naive": "For comparison only: censored rows and rows with a gap are left out, which shortens lifetimes.",
}


def density(
    data: Frame,
    *,
    time: str,
    event: str,
    upper: Any = None,
    missingness: Literal["auto", "mcar", "mar"] = "auto",
    censoring: Censoring = "product_limit",
    discrete: bool = False,
    monotone: Monotone = None,
    adaptation: Adaptation = "threshold",
    threshold: float = 4.0,
    base_frequency: float | None = None,
    frequency_growth: float | None = None,
    cutoff: int | None = None,
    method: Method = "weighted",
    event_value: Any = None,
    groups: Names | None = None,
    impute: Imputer | None = None,
    imputations: int = 1,
    rng: Seed = None,
) -> DensityFit:
    """Estimate the density of a right-censored lifetime, some of whose times or indicators are missing.

    It assumes that censoring is independent of the lifetime, and that whether a time is missing does not
    depend on the time itself. The data can test neither.

    Parameters
    ----------
    data : frame or survey design
    time : str
        The column of follow-up times: numbers, or durations, which are counted in days.
    event : str
        The column that is 1 or True for an event, and 0 or False if censored.
    upper : number or duration, optional
        The density is estimated on [0, upper]. By default the last event, or the end of the shortest
        follow-up of any group if that comes before it or just after.
    missingness : {"auto", "mcar", "mar"}
        "mar" lets the chance of a missing time depend on the indicator. "auto" takes it whenever every row
        with no time has its indicator.
    censoring : {"product_limit", "nelson_aalen"}
        The first weights deaths by the Kaplan–Meier jumps. The second is the published equations 11 and
        19–21, which are biased when times tie.
    discrete : bool
        Estimate the probabilities of the whole numbers 0 to `upper`.
    monotone : {"decreasing", "increasing"}, optional
    adaptation : {"threshold", "blockwise"}
        The first keeps to a few cosines. The second adds more as the data allow: use it above 1,000 rows.
    threshold : float
        A coefficient is kept if its square is more than this many times its variance.
    base_frequency, frequency_growth : float, optional
        The highest frequency tried is ``base_frequency + frequency_growth × ⌈ln(n + 3)⌉``; 4 and 0.5 by default.
    cutoff : int, optional
        A highest frequency of your own, in place of the one that the data choose.
    method : {"weighted", "complete_case", "naive"}
        The last two are the paper's comparators: complete rows only, and complete uncensored rows only.
    event_value : optional
        The value of `event` that marks an event, if the column is not 0 and 1.
    groups : str or list of str, optional
        Fit each group separately, on the same interval.
    impute : {"mean", "resample", "hot_deck"}, optional
        Fill in the times, as `impute` does, instead of weighting.
    imputations : int
        How many imputations' densities to average.
    rng : seed, optional
        For `impute`.

    Returns
    -------
    DensityFit
        With ``pdf``, ``sf``, ``hazard``, ``band``, ``kaplan_meier``, ``check_kaplan_meier`` and ``plot``.

    Examples
    --------
    >>> from lifelines.datasets import load_lung
    >>> from surveymiss import survival
    >>> fit = survival.density(load_lung(), time="time", event="status", upper=900)
    >>> fit.sf([180, 365]).round(2)
    array([0.7 , 0.44])
    """
    check_choice("missingness", missingness, ("auto", "mcar", "mar"))
    check_choice("method", method, Method)
    settings = Settings(censoring, monotone, adaptation, threshold, base_frequency, frequency_growth, cutoff)
    cohort = read_lifetimes(data, time, event, event_value, groups)
    if method != "weighted":
        refuse_unused(f"with method={method!r}", impute=impute, missingness=None if missingness == "auto" else 1)
        cohort = replace(cohort, parts=tuple(_rows_of_comparator(part, method) for part in cohort.parts))
    if impute is None:
        refuse_unused("without impute=", rng=rng, imputations=None if imputations == 1 else imputations)
    else:
        check_choice("impute", impute, Imputer)
        check_imputer(cohort, impute, imputations)
    assumed = _choose_missingness(cohort, missingness)
    axis = choose_axis(cohort, upper, discrete)
    weightings = tuple(Weighting.of(part, assumed, censoring) for part in cohort.parts)
    for part, weighting in zip(cohort.parts, weightings, strict=True):
        check_follow_up(part, weighting, axis)

    remarks = [_COMPARATORS.get(method, _ASSUMPTIONS[assumed])]
    unknown = sum(int((part.timed & np.isnan(part.died)).sum()) for part in cohort.parts)
    if unknown:
        remarks.append(
            f"A fitted P(event | time) stands in for the indicator in {counted(unknown, 'row')}. That assumes that, "
            "given the time, a missing indicator says nothing about the event."
        )
    samples = [[weighting] for weighting in weightings]
    if impute is not None:
        generator = np.random.default_rng(rng)
        samples = [
            [
                Weighting.of(_imputed(part, impute, discrete, generator), "complete", censoring)
                for _ in range(imputations)
            ]
            for part in cohort.parts
        ]
        remarks.append(f"The density is from {IMPUTER_NAMES[impute]}, with {counted(imputations, 'completed set')}.")
    curves = tuple(Curve.fit(group, axis, settings) for group in samples)
    if impute is None and censoring == "product_limit":
        grid = axis.times(51)
        for part, weighting, curve in zip(cohort.parts, weightings, curves, strict=True):
            for complaint in partings(weighting, grid, curve.sf(grid), by_masses(weighting, grid), part.where):
                warn(complaint)
                remarks.append(complaint)
    return DensityFit(cohort, assumed, settings, weightings, curves, remarks)


def _rows_of_comparator(part: Lifetimes, method: Method) -> Lifetimes:
    kept = part.among(part.timed & (part.died == 1 if method == "naive" else ~np.isnan(part.died)))
    if len(kept) < 2:
        raise DataError(f"method={method!r} leaves only one row{part.where}.")
    return kept


def _imputed(part: Lifetimes, method: Imputer, discrete: bool, rng: np.random.Generator) -> Lifetimes:
    time, died, _ = complete(part, method, part.weights, rng)
    order = np.argsort(time)
    return Lifetimes(part.rows[order], (time.round() if discrete else time)[order], died[order], part.weights[order])


def _choose_missingness(cohort: Cohort, asked: str) -> Missingness:
    blank = np.zeros(len(cohort.time), dtype=bool)
    for part in cohort.parts:
        blank[part.rows] = ~part.timed & np.isnan(part.died)
    if asked == "mar":
        refuse_rows(blank, cohort.event_name, "is missing along with the time", "MAR needs it: use missingness='mcar'.")
        return "mar"
    if asked == "auto" and not blank.any():
        return "complete" if all(part.timed.all() for part in cohort.parts) else "mar"
    for part in cohort.parts:
        _doubt_mcar(part, int(blank.sum()), is_chosen=asked == "mcar")
    return "mcar"


def _doubt_mcar(part: Lifetimes, blanks: int, is_chosen: bool) -> None:
    """Under MCAR, events are as common among the rows with no time as among the rest."""
    known = part.among(~np.isnan(part.died))
    if np.ptp(known.died) == 0 or known.timed.all():
        return
    if abs(np.corrcoef(known.died, known.timed)[0, 1]) * math.sqrt(len(known)) > 3.3:
        dead, censored = (known.timed[known.died == value].mean() for value in (1, 0))
        first = f"Leave out the {counted(blanks, 'row')} with neither time nor indicator, and use" if blanks else "Use"
        message = (
            f"{dead:.0%} of events have a time, and {censored:.0%} of censored rows{part.where}, so the times are "
            f"not missing completely at random. {first} missingness='mar'."
        )
        if not is_chosen:
            raise DataError(message)
        warn(message)


def choose_axis(cohort: Cohort, upper: Any, discrete: bool) -> Axis:
    if upper is None:
        last_event = max(part.time[part.timed & (part.died == 1)].max() for part in cohort.parts)
        # A group whose last row is a death has been followed to its end.
        ends = [part.time[part.timed][-1] for part in cohort.parts if (_last_rows(part) != 1).any()]
        # A study that closes soon after its last event is described up to its close.
        end = float(min(ends) if ends and min(ends) <= 1.05 * last_event else last_event)
    else:
        ends_given = cohort.as_times(upper, "upper")
        end = float(ends_given) if ends_given.ndim == 0 else math.nan
    if not (0 < end < math.inf or (discrete and end == 0)):
        raise DataError(f"upper={end if upper is None else upper!r} must be one positive, finite time.")
    if discrete:
        fractional = np.nan_to_num(cohort.time) % 1 != 0
        refuse_rows(fractional, cohort.time_name, "is not a whole number", "Round it, or leave discrete= False.")
        if end % 1:
            raise DataError(f"upper={upper!r} must be a whole number when discrete=True.")
        check_limit("Discrete times", int(end), DISCRETE_TIMES, "Use a coarser unit, or leave discrete= False.")
    return Axis(end, bool(discrete))


def _last_rows(part: Lifetimes) -> Any:
    return part.died[part.time == part.time[part.timed][-1]]


def check_follow_up(part: Lifetimes, weighting: Weighting, axis: Axis) -> None:
    """Past the last time the estimate is zero, which is right only if hardly anyone was left."""
    if not weighting.masses[weighting.times <= axis.upper].any():
        raise DataError(f"There are no events up to upper={axis.upper:g}{part.where}. Raise it.")
    last, survivors = weighting.times[-1], 1 - weighting.masses.sum()
    unseen = (axis.upper - last) / axis.length
    message = f"upper={axis.upper:g} is beyond the end of follow-up at {last:g}{part.where}"
    if survivors > 0.05 and (_last_rows(part) != 1).any() and unseen > 0:
        message += f", where {survivors:.0%} still survive. The data say nothing of later times: lower it to {last:g}."
        if unseen > 0.15:
            raise DataError(message)
        warn(message)
    elif unseen > 0.5:
        warn(f"{message}. Most of the interval is empty, which blurs the rest: lower it, or fit groups apart.")
