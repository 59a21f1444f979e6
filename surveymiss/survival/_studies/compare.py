"""Which imputation does least harm: in simulated data, and in the user's own."""

import contextlib
import dataclasses
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from surveymiss._core.errors import DataError, counted, refuse_rows, suggestion
from surveymiss._core.options import check_choice, check_count, refuse_unused
from surveymiss._core.types import BoolArray, FloatArray, Frame, MissingRule, Names, Seed
from surveymiss._inference.imputations import Imputations
from surveymiss.survival._data.analysis import analyse
from surveymiss.survival._data.axis import Axis
from surveymiss.survival._data.interval import axes_to, check_follow_up, is_thin, series_end
from surveymiss.survival._data.lifetimes import Cohort, Lifetimes
from surveymiss.survival._data.product_limit import ProductLimit
from surveymiss.survival._data.weighting import EventWeights
from surveymiss.survival._series.cosines import Settings
from surveymiss.survival._series.curve import SeriesCurve
from surveymiss.survival._studies.distributions import Distribution, axis_of
from surveymiss.survival._studies.own_imputers import Imputers, Layout, check_imputers
from surveymiss.survival._studies.plan import LifetimeSource, StudyPlan
from surveymiss.survival._studies.table import ImputationStudy
from surveymiss.survival._studies.targets import Target, TargetName
from surveymiss.survival._studies.trials import estimates_of_completed

Availability = float | Mapping[int, float]


def simulate_imputations(
    lifetime: Any,
    censoring: Any,
    *,
    n: int | Sequence[int],
    availability: Availability | Sequence[Availability],
    imputations: int | Sequence[int] = 5,
    repetitions: int = 1000,
    upper: float | None = None,
    hide_event: bool = False,
    estimator: Mapping[str, Any] | None = None,
    rng: Seed = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    imputers: Imputers | None = None,
    target: TargetName = "pdf",
) -> ImputationStudy:
    """Compare each imputation method's estimate with the benchmark's, which weights instead, on simulated data.

    Parameters
    ----------
    lifetime, censoring : SciPy distributions
        A discrete lifetime gets the discrete estimator.
    n : int or list
        The number of rows in a sample. Lists for this and the next two arguments give a grid.
    availability : float, mapping or list
        The chance that a time is known: a number (MCAR), or ``{0: if censored, 1: for an event}`` (MAR).
    imputations : int or list
        How many densities the two multiple methods average.
    repetitions : int
    upper : float, optional
        The end of the interval. By default that of the lifetime's range, or else a 95th percentile; but it
        ends before any thin risk set that the smallest sample would have.
    hide_event : bool
        Make the indicator missing along with the time.
    estimator : mapping, optional
        Options of `density`, such as ``{"censoring": "nelson_aalen"}``.
    rng, n_jobs, progress
        The seed, the number of workers, and whether to show a progress bar.
    imputers : mapping, optional
        Methods to add, by name, as in `compare_imputations`. A function gets a pandas frame of ``time`` and ``event``.
    target : {"pdf", "sf", "median", "restricted_mean"}
        What is estimated: the density by the series, or the others by Kaplan–Meier. `upper` is the mean's horizon.

    Returns
    -------
    ImputationStudy
        A table with ``plot()``. ``aise`` is a method's average (integrated) squared error, and ``ratio`` the
        benchmark's over it: below 1, imputing did harm. Each has its Monte Carlo error.

    Examples
    --------
    >>> from scipy import stats
    >>> from surveymiss import survival
    >>> study = survival.simulate_imputations(survival.bimodal, stats.uniform(0, 2), n=200, availability=0.7, rng=1)
    >>> study.to_pandas().set_index("method")["ratio"].idxmax()
    'multiple_hot_deck'
    """
    life, censor = Distribution(lifetime, "lifetime"), Distribution(censoring, "censoring")
    settings = _settings(estimator, target)
    plan = _plan(availability, imputations, repetitions, hide_event, imputers)
    sizes = [check_count("n", size, 2) for size in _as_list(n, "n")]
    axis = axis_of(life, censor, upper)
    remarks: list[str] = []
    if upper is None and target != "median":
        axis, remarks = _before_thin_risk(axis, life, censor, min(sizes))
    if target == "median" and life.quantile(0.5) >= censor.end:
        raise DataError(f"The median is beyond follow-up: everyone is censored by {censor.end:g}.")
    sources = []
    for size in sizes:
        judged = Target(target, axis, settings, size)
        draw = partial(_simulated, life, censor, size)
        sources.append(LifetimeSource({"n": size}, judged, judged.of_distribution(life), draw, Layout()))
    return plan.run(sources, f"the true {judged.description}", remarks, rng=rng, n_jobs=n_jobs, progress=progress)


def compare_imputations(
    data: Frame,
    *,
    time: str,
    event: str,
    availability: Availability | Sequence[Availability],
    imputations: int | Sequence[int] = 5,
    repetitions: int = 1000,
    upper: Any = None,
    discrete: bool = False,
    hide_event: bool = False,
    estimator: Mapping[str, Any] | None = None,
    event_value: Any = None,
    groups: Names | None = None,
    missing: MissingRule = "raise",
    rng: Seed = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    imputers: Imputers | None = None,
    target: TargetName = "pdf",
) -> ImputationStudy:
    """Delete times from your own data at random, and see how far each method's estimate is from the full data's.

    It judges the error of one curve or one number, with no covariates. A method can do no harm to that and still
    ruin a Cox model, or give intervals that are too narrow. `missing.compare_imputations` judges any analysis.

    Parameters
    ----------
    data, time, event, upper, discrete, event_value, groups
        As in `density`, but with no survey weights.
    availability, imputations, repetitions, hide_event, estimator, target, rng, n_jobs, progress
        As in `simulate_imputations`.
    missing : {"raise", "omit"}
        For rows that already have a gap.
    imputers : mapping, optional
        Methods to add, by name. ``{"km": "kaplan_meier"}`` adds Kaplan–Meier imputation, single and multiple.
        A function is called as ``function(frame)``, or ``function(frame, rng)`` if it takes a NumPy generator too.
        The frame has one group's rows in random order, with all their columns and some times deleted. It returns
        the completed frame, or just the times; or a list of frames or an `Imputations`, whose estimates are averaged.

    Returns
    -------
    ImputationStudy

    See Also
    --------
    surveymiss.missing.compare_imputations : Bias, coverage and power of any analysis, after any deletion.

    Examples
    --------
    >>> from lifelines.datasets import load_lung
    >>> from surveymiss import survival
    >>> study = survival.compare_imputations(load_lung(), time="time", event="status", availability=0.8, rng=1)
    >>> study.to_pandas().set_index("method")["ratio"].idxmin()
    'mean'
    >>> imputers = {"median": lambda frame: frame.fillna({"time": frame["time"].median()}), "km": "kaplan_meier"}
    >>> options = {"availability": 0.8, "target": "restricted_mean", "upper": 730, "repetitions": 20, "rng": 1}
    >>> study = survival.compare_imputations(load_lung(), time="time", event="status", imputers=imputers, **options)
    >>> study.to_pandas()["method"].tolist()[-3:]
    ['median', 'km', 'multiple_km']
    """
    check_choice("missing", missing, MissingRule)
    settings = _settings(estimator, target)
    plan = _plan(availability, imputations, repetitions, hide_event, imputers)
    if isinstance(data, Imputations):
        raise DataError("The study deletes times that were really observed. Give it the data, with missing='omit'.")
    analysis = analyse(data, time=time, event=event, event_value=event_value, groups=groups, method="complete_case")
    cohort = analysis.cohort
    if cohort.sample.design is not None:
        raise DataError("The study takes rows of equal weight. Give it the design's data.")
    if missing == "raise":
        for name, values in ((time, cohort.time), (event, cohort.died)):
            refuse_rows(np.isnan(values), name, "is missing", "The study needs complete rows: pass missing='omit'.")
    end, remarks = series_end(analysis) if upper is None else (upper, [])
    analysis, axes = axes_to(analysis, end, discrete)
    sources = []
    for group in analysis.sound:
        part = cohort.parts[group]
        weighting = EventWeights.of(part, "complete", settings.censoring)
        judged = Target(target, axes[group], settings, len(part))
        check_follow_up(weighting, judged.axis, part.where, blurs=target == "pdf")
        keys = {name + "_" * (name == "n"): values[group] for name, values in cohort.groups.keys.items()}
        layout = _layout(cohort, part, event_value) if any(map(callable, plan.imputers.values())) else Layout()
        truth = _of_full_data(judged, part, weighting)
        sources.append(LifetimeSource(keys | {"n": len(part)}, judged, truth, partial(_repeated, part), layout))
    omitted = int(np.isnan(cohort.time + cohort.died).sum())
    # The first remark, on complete cases, is not the user's choice.
    remarks = [*analysis.remarks[1:], *(remarks if target != "median" else [])]
    remarks += [f"Omitted {counted(omitted, 'row')} with missing values."] * bool(omitted)
    reference = "the full data's " + ("estimate" if target == "pdf" else judged.description)
    return plan.run(sources, reference, remarks, rng=rng, n_jobs=n_jobs, progress=progress)


def _plan(
    availability: Any, imputations: Any, repetitions: int, hide_event: bool, imputers: Imputers | None
) -> StudyPlan:
    availabilities = _as_list(availability, "availability")
    if hide_event and any(isinstance(each, Mapping) for each in availabilities):
        raise DataError("If availability depends on an indicator that is hidden, no method is consistent.")
    counts = tuple(check_count("imputations", count) for count in _as_list(imputations, "imputations"))
    return StudyPlan(
        availabilities, counts, check_count("repetitions", repetitions, 2), hide_event, check_imputers(imputers)
    )


def _before_thin_risk(axis: Axis, lifetime: Distribution, censoring: Distribution, size: int) -> tuple[Axis, list[str]]:
    """The rule of `density`, on the risk set that is expected."""
    time = axis.times(1001)
    followed = censoring.reaching(time)
    ample = time[~is_thin(followed, size * followed * lifetime.reaching(time))]
    if len(ample) < 2 or ample[-1] == axis.upper:
        return axis, []
    remark = f"The interval ends at {ample[-1]:g}, after which the risk set is thin. upper= sets another end."
    return Axis(float(ample[-1]), axis.discrete), [remark]


def _of_full_data(target: Target, part: Lifetimes, weighting: EventWeights) -> FloatArray:
    axis = target.axis
    if target.name == "pdf":
        return SeriesCurve.fit([weighting], axis, target.settings).pdf(axis.unscaled(target.grid)) * axis.length
    if target.name == "median" and ProductLimit(weighting).steps[-1] > 0.5:
        raise DataError(f"The data do not reach their median{part.where}. Use target='restricted_mean' or 'sf'.")
    return np.asarray(estimates_of_completed(target, [(part.time, part.died)])[0])


def _layout(cohort: Cohort, part: Lifetimes, event_value: Any) -> Layout:
    """Rows that tie in time and indicator are put in the order of their other columns, not that of the frame."""
    table, keys = cohort.sample.table.take(part.rows), []
    for name in table.names:
        with contextlib.suppress(DataError):  # a column that cannot be ordered breaks no ties
            keys.append(table.factor(name).codes)
    statuses = table.column(cohort.event_name).tolist()
    codes = None if event_value is None else dict(zip(statuses, part.died.tolist(), strict=True))
    return Layout(cohort.time_name, cohort.event_name, table.take(np.lexsort((*keys, part.died, part.time))), codes)


def _simulated(
    lifetime: Distribution, censoring: Distribution, size: int, count: int, rng: np.random.Generator
) -> tuple[FloatArray, BoolArray]:
    life, censor = lifetime.draw((count, size), rng), censoring.draw((count, size), rng)
    return np.minimum(life, censor), life <= censor


def _repeated(part: Lifetimes, count: int, rng: np.random.Generator) -> tuple[FloatArray, BoolArray]:
    return np.tile(part.time, (count, 1)), np.tile(part.died == 1, (count, 1))


def _settings(options: Mapping[str, Any] | None, target: TargetName) -> Settings:
    check_choice("target", target, TargetName)
    if target != "pdf":
        refuse_unused(f"with target={target!r}, which is read from the Kaplan–Meier curve", estimator=options or None)
    known = [field.name for field in dataclasses.fields(Settings)]
    for name in options or {}:
        if name not in known:
            raise DataError(f"estimator= has no option {name!r}. {suggestion(name, known)}")
    return Settings(**(options or {}))


def _as_list(value: Any, argument: str) -> list[Any]:
    values = [value] if isinstance(value, Mapping | str) or not np.iterable(value) else list(value)
    if not values:
        raise DataError(f"{argument}= is an empty list.")
    return values
