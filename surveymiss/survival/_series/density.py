"""The door of the E-estimator."""

from typing import Any, Literal

from surveymiss._core.errors import DataError
from surveymiss._core.types import Frame, Names, Seed
from surveymiss.survival._data.analysis import Method, analyse, check_imputing, imputed_parts
from surveymiss.survival._data.impute import Imputer
from surveymiss.survival._data.interval import axes_to, check_follow_up, series_end
from surveymiss.survival._data.masses import Censoring
from surveymiss.survival._data.status import Blank, Coding
from surveymiss.survival._data.weighting import EventWeights
from surveymiss.survival._results.check import complaints_of
from surveymiss.survival._series.cosines import Adaptation, Monotone, Settings
from surveymiss.survival._series.curve import SeriesCurve
from surveymiss.survival._series.fit import REMEDY, DensityFit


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
    entry: str | None = None,
    start: Any = None,
    given: Names | None = None,
    censored: Any = None,
    unknown: Any = None,
    blank: Blank | None = None,
) -> DensityFit:
    """Estimate the density of a right-censored lifetime, some of whose times or indicators are missing.

    It assumes that censoring is independent of the lifetime, and that whether a time is missing does not
    depend on the time itself. The data can test neither. This is Efromovich and Fuksman's cosine series, which
    suits a gentle density on a bounded range. For most real lifetimes, `hazard` fits better.

    Parameters
    ----------
    data : frame, survey design or Imputations
        The curves of completed frames are averaged, and their intervals pooled by Rubin's rules.
    time : str
        The column of follow-up times: numbers, or durations, which are counted in days.
    event : str
        The column that is 1 or True for an event, and 0 or False if censored.
    upper : number or duration, optional
        The density is estimated on [0, upper]. By default the last event, or the end of the shortest
        follow-up of any group if that comes before it or just after; but if the last events rest on a thin risk
        set, it ends before them, and says so.
    missingness : {"auto", "mcar", "mar"}
        "mar" lets the chance of a missing time depend on the indicator. "auto" takes it whenever some row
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
        The value of `event` that marks an event, or a list of them, if the column is not 0 and 1. Any other value
        is censored.
    groups : str or list of str, optional
        Fit each group separately, on the same interval.
    impute : {"mean", "resample", "hot_deck", "kaplan_meier"}, optional
        Fill in the times, as `impute` does, instead of weighting.
    imputations : int
        How many imputations' densities to average.
    rng : seed, optional
        For `impute`.
    entry, start, given
        Delayed entry, and covariates on which having a time may depend, as in `hazard`.
    censored, unknown, blank : optional
        For a column of causes, some of them unknown or blank, as in `kaplan_meier`.

    Returns
    -------
    DensityFit
        With ``pdf``, ``sf``, ``hazard``, ``band``, ``kaplan_meier``, ``quantile``, ``restricted_mean``,
        ``check_kaplan_meier`` and ``plot``.

    Examples
    --------
    >>> from lifelines.datasets import load_lung
    >>> from surveymiss import survival
    >>> fit = survival.density(load_lung(), time="time", event="status", upper=900)
    >>> fit.sf([180, 365]).round(2)
    array([0.7 , 0.44])
    """
    settings = Settings(censoring, monotone, adaptation, threshold, base_frequency, frequency_growth, cutoff)
    check_imputing(impute, imputations, rng, method, given)
    if censoring == "nelson_aalen" and not (entry is None and start is None and given is None):
        raise DataError("The published equations of censoring='nelson_aalen' have no entry=, start= or given=.")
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
    end, notes = series_end(analysis) if upper is None else (upper, [])
    analysis, axes = axes_to(analysis, end, discrete)
    samples = {group: list(analysis.weightings[group]) for group in analysis.sound}
    if censoring == "nelson_aalen":
        samples = {
            g: [EventWeights.of(part, analysis.missingness, censoring) for part in analysis.parts(g)] for g in samples
        }
    for group, weightings in samples.items():
        check_follow_up(weightings[0], axes[group], analysis.cohort.parts[group].where)
    if impute is not None:
        analysis, parts, remark = imputed_parts(analysis, impute, imputations, discrete, rng)
        samples = {group: [EventWeights.of(part, "complete", censoring) for part in parts[group]] for group in parts}
        notes.append(remark)

    curves = {group: SeriesCurve.fit(weightings, axes[group], settings) for group, weightings in samples.items()}
    if impute is None and censoring == "product_limit":
        notes += complaints_of(analysis, curves, REMEDY)
    if settings == Settings() and max(map(len, analysis.cohort.parts)) > 2000:
        notes.append("With this many rows, adaptation='blockwise' can resolve finer detail.")
    return DensityFit(analysis, curves, axes[0].upper, bool(discrete), settings, notes)
