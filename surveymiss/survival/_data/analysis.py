"""What both estimators start from: the data read, the assumptions chosen, and each group weighted."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from surveymiss._core.errors import DataError, counted, warn
from surveymiss._core.options import as_generator, check_choice, refuse_unused
from surveymiss._core.types import Frame, Names, Seed
from surveymiss._inference.imputations import Imputations
from surveymiss._inference.resampling import Sample, as_samples
from surveymiss.survival._data.assumptions import assumptions
from surveymiss.survival._data.availability import Missingness, check_overlap, choose_missingness
from surveymiss.survival._data.entry import describe_entry
from surveymiss.survival._data.impute import IMPUTER_NAMES, Imputer, check_imputer, completed
from surveymiss.survival._data.lifetimes import Cohort, Lifetimes
from surveymiss.survival._data.reading import flaw, no_events, read_lifetimes
from surveymiss.survival._data.status import UNKNOWN_CAUSE, Coding
from surveymiss.survival._data.weighting import EventWeights

Method = Literal["weighted", "complete_case", "naive"]

_PLAIN = Coding()
_COMPARATORS = {
    "complete_case": "For comparison only: rows with a gap are left out, which is biased unless they are MCAR.",
    "naive": "For comparison only: censored rows and rows with a gap are left out, which shortens lifetimes.",
}


@dataclass(frozen=True)
class Analysis:
    """There is one cohort, or one for each completed frame of an `Imputations`.

    For each group, `weightings` has that of each cohort, or nothing if the group has no Kaplan–Meier curve; and
    `flaws` says why it has no smooth curve, or is empty. `caveat` is a doubt about every interval.
    `survey` is for the summaries of a design: the data and the keywords that read them. `chosen` is then the label of
    the one group that is left, as a row of keys. `aside` is a remark on the summaries alone.
    """

    cohorts: tuple[Cohort, ...]
    missingness: Missingness
    weightings: tuple[tuple[EventWeights, ...], ...]
    flaws: tuple[str, ...]
    remarks: tuple[str, ...]
    is_imputed: bool = False
    caveat: str = ""
    survey: tuple[Any, dict[str, Any]] | None = None
    chosen: dict[str, Any] | None = None
    aside: str = ""

    @property
    def cohort(self) -> Cohort:
        """The first cohort, for what they all share."""
        return self.cohorts[0]

    @property
    def sound(self) -> list[int]:
        """The groups that can have a smooth curve."""
        return [group for group, reason in enumerate(self.flaws) if not reason]

    def parts(self, group: int) -> list[Lifetimes]:
        return [cohort.parts[group] for cohort in self.cohorts]

    def only(self, group: int) -> "Analysis":
        cohorts, own = tuple(cohort.only(group) for cohort in self.cohorts), slice(group, group + 1)
        chosen = {name: values[group] for name, values in self.cohort.groups.keys.items()}
        return replace(self, cohorts=cohorts, weightings=self.weightings[own], flaws=self.flaws[own], chosen=chosen)

    def without(self, reasons: Sequence[str]) -> "Analysis":
        """Give up the smooth curve of each group that has a reason. The others stand, if there are any."""
        flaws = tuple(old or new for old, new in zip(self.flaws, reasons, strict=True))
        if all(flaws):
            raise DataError(flaws[0])
        added = [f"{new} That group's curve is NaN." for old, new in zip(self.flaws, flaws, strict=True) if old != new]
        for remark in added:
            warn(remark)
        return replace(self, flaws=flaws, remarks=(*self.remarks, *added))

    def interval_remarks(self) -> tuple[str, ...]:
        """The remarks of any table with intervals. A doubt about those is raised here, where it matters."""
        if not self.caveat:
            return self.remarks
        warn(self.caveat)
        return (*self.remarks, self.caveat)

    @property
    def needs_replicates(self) -> bool:
        """Whether no formula gives the variance of the Kaplan–Meier curve."""
        return self.cohort.sample.design is not None or any(
            part.unclassified.any() or (part.codes == UNKNOWN_CAUSE).any() for part in self.cohort.parts
        )


def analyse(
    data: Frame,
    *,
    time: str,
    event: str,
    event_value: Any = None,
    groups: Names | None = None,
    entry: str | None = None,
    start: Any = None,
    given: Names | None = None,
    missingness: str = "auto",
    method: Method = "weighted",
    coding: Coding = _PLAIN,
) -> Analysis:
    check_choice("missingness", missingness, ("auto", "mcar", "mar"))
    check_choice("method", method, Method)
    chosen = None if missingness == "auto" else missingness
    if method != "weighted":
        refuse_unused(f"with method={method!r}", missingness=chosen, given=given)
    if missingness == "mcar":
        refuse_unused("with missingness='mcar'", given=given)
    samples = as_samples(data)
    is_imputed = isinstance(data, Imputations) or len(samples) > 1
    if is_imputed:
        comparator = None if method == "weighted" else method
        refuse_unused("on completed data", missingness=chosen, given=given, method=comparator)
    cohorts = [
        read_lifetimes(sample, time, event, event_value, groups, entry=entry, start=start, given=given, coding=coding)
        for sample in samples
    ]
    if is_imputed:
        _check_completed(cohorts)
    if method != "weighted":
        cohorts = [_rows_of_comparator(cohorts[0], method)]

    first = cohorts[0]
    assumed = choose_missingness(first, missingness)
    weightings, reasons = [], []
    for parts in zip(*(cohort.parts for cohort in cohorts), strict=True):
        fatal = max(flaw(part, first) for part in parts)
        weightings.append(() if fatal else tuple(EventWeights.of(part, assumed) for part in parts))
        # The want of events is the plainer reason, where there are two.
        lacking = max(no_events(part, first) for part in parts)
        reasons.append(fatal if fatal and (parts[0].died == 1).any() else lacking)
    remarks = [_COMPARATORS[method]] if method in _COMPARATORS else assumptions(first, assumed, given)
    if is_imputed:
        how = f": {data.method.rstrip('.')}" if isinstance(data, Imputations) else ""
        averaged = f"Averaged over {counted(len(samples), 'completed set')}{how}."
        remarks = [averaged] if assumed == "complete" else [averaged, *remarks]
    analysis = Analysis(tuple(cohorts), assumed, tuple(weightings), ("",) * len(reasons), (*remarks, *first.remarks))
    if is_imputed:
        analysis = replace(analysis, is_imputed=True, caveat=_caveat(data, samples))
    if first.sample.design is not None and method == "weighted":
        keywords = {"time": time, "event": event, "event_value": event_value, "groups": groups, "entry": entry}
        keywords |= {"censored": coding.censored, "unknown": coding.unknown, "blank": coding.blank}
        analysis = replace(
            analysis, survey=(data, keywords | {"start": start, "given": given, "missingness": missingness})
        )
    return _with_doubts(analysis.without(reasons))


def _check_completed(cohorts: Sequence[Cohort]) -> None:
    if not cohorts:
        raise DataError("The Imputations has no completed frames.")
    if len({cohort.groups.labels() for cohort in cohorts}) > 1:
        raise DataError("The completed frames do not all have the same groups. Merge the rare ones.")


def _caveat(data: Any, samples: Sequence[Sample]) -> str:
    imputed = samples[0].origin and samples[0].origin.imputed
    is_proper = data.proper if isinstance(data, Imputations) else not imputed or imputed.is_proper
    if is_proper and len(samples) > 1:
        return ""
    return (
        "These intervals are too narrow: Rubin's rules need several proper imputations. Impute with proper=True and "
        "imputations=20, or fit the incomplete data, which needs none."
    )


def _rows_of_comparator(cohort: Cohort, method: Method) -> Cohort:
    parts = []
    for part in cohort.parts:
        kept = part.among(part.timed & (part.died == 1 if method == "naive" else ~np.isnan(part.died)))
        if len(kept) < 2 and len(cohort.parts) == 1:
            raise DataError(flaw(part, cohort) or f"method={method!r} leaves {counted(len(kept), 'row')}{part.where}.")
        parts.append(kept)
    return replace(cohort, parts=tuple(parts))


def _with_doubts(analysis: Analysis) -> Analysis:
    usable = [group for group, weightings in enumerate(analysis.weightings) if weightings]
    parts = [analysis.cohort.parts[group] for group in usable]
    remarks, doubts = describe_entry(parts, [analysis.weightings[group][0] for group in usable])
    if analysis.missingness == "mar":
        doubts += [doubt for part in parts if part.covariates is not None for doubt in check_overlap(part)]
    for doubt in doubts:
        warn(doubt)
    return replace(analysis, remarks=(*analysis.remarks, *remarks, *doubts))


def check_imputing(impute: Imputer | None, imputations: int, rng: Seed, method: Method, given: Names | None) -> None:
    if impute is None:
        refuse_unused("without impute= (band, quantile and the other intervals take their own)", rng=rng)
        refuse_unused("without impute=", imputations=None if imputations == 1 else imputations)
        return
    check_choice("impute", impute, Imputer)
    if method != "weighted":
        refuse_unused(f"with method={method!r}", impute=impute)
    refuse_unused("with impute=, whose donors are matched on the indicator alone", given=given)


def imputed_parts(
    analysis: Analysis, impute: Imputer, imputations: int, discrete: bool, rng: Seed
) -> tuple[Analysis, dict[int, list[Lifetimes]], str]:
    """The analysis, the completed sets of each sound group, and a remark that says how they were made."""
    if analysis.is_imputed:
        refuse_unused("on completed data", impute=impute)
    count, generator = check_imputer(analysis.cohort, impute, imputations), as_generator(rng)
    parts = {
        group: [completed(analysis.cohort.parts[group], impute, discrete, generator) for _ in range(count)]
        for group in analysis.sound
    }
    aside = "This table is from the weighted rows, with no imputation: impute= changes only the smooth curve."
    return (
        replace(analysis, aside=aside),
        parts,
        f"The smooth curve is from {IMPUTER_NAMES[impute]}, with {counted(count, 'completed set')}.",
    )
