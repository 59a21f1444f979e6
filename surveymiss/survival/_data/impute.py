"""Mean, resampling, hot-deck and Kaplan–Meier imputation of missing lifetimes."""

from dataclasses import replace
from typing import Any, Literal

import numpy as np

from surveymiss._core.errors import DataError, counted, refuse_rows, warn
from surveymiss._core.formulas import variables_of
from surveymiss._core.limits import CELLS_IN_MEMORY, check_limit
from surveymiss._core.options import as_generator, check_choice, check_count, refuse_unused
from surveymiss._core.types import FloatArray, Frame, IntArray, Names, Seed
from surveymiss._inference.imputations import Imputations
from surveymiss._inference.resampling import as_sample
from surveymiss.survival._data.availability import chances, check_overlap
from surveymiss.survival._data.conditional import complete_given
from surveymiss.survival._data.filling import commonest_row, donor_weights, time_column
from surveymiss.survival._data.lifetimes import Cohort, Lifetimes
from surveymiss.survival._data.masses import event_probabilities
from surveymiss.survival._data.ordering import tied
from surveymiss.survival._data.reading import flaw, given_formula, read_lifetimes
from surveymiss.survival._data.status import UNKNOWN_STATUS, Coding

Imputer = Literal["mean", "resample", "hot_deck", "kaplan_meier"]

IMPUTER_NAMES = {
    "mean": "mean imputation",
    "resample": "resampling imputation",
    "hot_deck": "hot-deck imputation",
    "kaplan_meier": "Kaplan–Meier imputation",
}


def impute(
    data: Frame,
    *,
    time: str,
    event: str,
    method: Imputer = "hot_deck",
    imputations: int = 1,
    proper: bool = False,
    event_value: Any = None,
    groups: Names | None = None,
    given: Names | None = None,
    entry: str | None = None,
    blank: Literal["censored", "unknown_status"] | None = None,
    rng: Seed = None,
) -> Imputations:
    """Fill in the missing times and event indicators.

    A row that lacks both draws the pair from one donor; under mean imputation it draws only the indicator.
    A row with a time and no indicator draws it from a fitted P(event | time).

    Imputed times keep their association only with the indicator, `groups`, `given` and `entry`. So name there every
    column of the analysis, or its hazard ratio is pulled towards 1.

    Parameters
    ----------
    data : frame or survey design
        With a design, donors are drawn in proportion to their weights.
    time, event, event_value, groups, blank
        As in `kaplan_meier`. Donors come from a row's own group.
    method : {"hot_deck", "kaplan_meier", "resample", "mean"}
        The hot deck takes the time of a random row with the same indicator, and resampling that of any random row.
        Kaplan–Meier imputation draws a lifetime and a censoring time from their weighted Kaplan–Meier curves,
        given the row's indicator if it has one. Unless `proper`, it spreads its draws evenly over the curves, so
        that one completed frame is nearly as good as weighting. When the indicator is known, only the hot deck and
        Kaplan–Meier imputation keep the distribution as it is.
    imputations : int
        How many completed frames to make.
    proper : bool
        Reweight the donors at random for each imputation, as Rubin's rules need.
    given : str, list of str or formula, optional
        Covariates of the lifetime. The hot deck and Kaplan–Meier imputation then draw from Cox models of the event
        and of censoring, as they do with `entry`, or where `event` has more than two values.
    entry : str, optional
        For delayed entry. A time is drawn after the row's entry; if that is missing too, a donor gives it.
    rng : seed, optional

    Returns
    -------
    Imputations

    See Also
    --------
    cox, kaplan_meier : They weight for missing times, and need no imputation.
    InformativeCensoring : Imputes what follows a censoring.

    Examples
    --------
    >>> import pandas as pd
    >>> from surveymiss import survival
    >>> data = pd.DataFrame({"days": [3.0, 4.0, 9.0, None], "died": [1, 1, 0, 0]})
    >>> survival.impute(data, time="days", event="died", method="hot_deck", rng=1)[0]["days"].tolist()
    [3.0, 4.0, 9.0, 9.0]
    """
    check_choice("method", method, Imputer)
    if blank is not None:
        check_choice("blank", blank, ("censored", "unknown_status"))
    sample = as_sample(data)
    cohort = read_lifetimes(
        sample, time, event, event_value, groups, entry=entry, given=given, coding=Coding(blank=blank)
    )
    draws_by_status = method in ("hot_deck", "kaplan_meier")
    if not draws_by_status:
        refuse_unused(f"with method={method!r}", given=given, entry=entry)
    levels = _Levels(cohort)
    is_modelled = draws_by_status and (given is not None or entry is not None or levels.count > 2)
    imputations = check_imputer(cohort, "kaplan_meier" if is_modelled else method, imputations)
    for part in cohort.parts:
        # A group with nothing to fill needs no donors.
        if part.has_gaps and flaw(part, cohort):
            raise DataError(flaw(part, cohort))
        for doubt in check_overlap(part) if part.covariates is not None and not part.timed.all() else ():
            warn(doubt)
    if proper and method == "mean":
        raise DataError("Mean imputation draws no donors, so it cannot be proper. Use method='hot_deck'.")
    gaps = np.isnan(cohort.time) | np.isnan(cohort.died)
    refuse_rows(gaps & (cohort.groups.codes < 0), time, "has a gap and no weight", "Subset the design first.")
    generator, name = as_generator(rng), IMPUTER_NAMES[method]
    covariates = [*(() if given is None else variables_of(given_formula(sample.table, given))), *filter(None, [entry])]
    if is_modelled:
        cohort = replace(cohort, parts=tuple(levels.attach(part) for part in cohort.parts))
        frames = [_modelled_frame(cohort, levels, entry, proper, generator) for _ in range(imputations)]
        name = f"imputation from Cox models given {', '.join([event, *covariates])}"
    else:
        frames = [_complete_frame(cohort, method, proper, generator) for _ in range(imputations)]
    predictors = [time, event, *cohort.groups.keys, *covariates]
    return Imputations(sample.table, frames, method=name, proper=proper, sample=sample, predictors=predictors)


def check_imputer(cohort: Cohort, method: Imputer, imputations: int) -> int:
    imputations = check_count("imputations", imputations)
    check_limit("Rows × imputations", len(cohort.time) * imputations, CELLS_IN_MEMORY, "Ask for fewer imputations.")
    if method == "mean" and imputations > 1:
        raise DataError("Mean imputation gives the same times every time. Leave imputations= at 1.")
    blank = sum(int(part.blank.sum()) for part in cohort.parts)
    if method == "hot_deck" and blank:
        raise DataError(
            f"The hot deck matches on {cohort.event_name!r}, which is missing along with the time in "
            f"{counted(blank, 'row')}. Use 'kaplan_meier', 'resample' or 'mean'."
        )
    if method == "mean" and cohort.entry is not None:
        raise DataError("The mean time can come before a row's entry. Use 'hot_deck', which draws the two together.")
    return imputations


def complete(
    part: Lifetimes, method: Imputer, weights: FloatArray, rng: np.random.Generator, proper: bool = False
) -> tuple[FloatArray, FloatArray, IntArray]:
    """Each row's time, its probability of an event, and the row that gave the time (-1 for the mean)."""
    timed = part.timed
    died, source = event_probabilities(part.time, part.died, weights).copy(), np.arange(len(part))
    if method == "mean":
        died[np.isnan(died)] = np.average(died[timed], weights=weights[timed])
        time = np.where(timed, part.time, np.average(part.time[timed], weights=weights[timed]))
        return time, died, np.where(timed, source, -1)
    decks = [(~timed, weights)]
    if method != "resample":
        decks = [(~timed & (died == 0), weights * (1 - died)), (~timed & (died == 1), weights * died)]
    if method == "kaplan_meier":
        # The jumps of the two curves multiply out to these: dF(t) P(C ≥ t) is the weighted share of events at t.
        if_censored, if_dead = chances(part, died, weights / weights.mean(), "mar", "product_limit")
        decks.append((part.blank, weights * ((1 - died) / if_censored + died / if_dead)))
    for recipients, deck in decks:
        count, shares = int(recipients.sum()), deck[timed]
        if count and method == "kaplan_meier" and not proper:
            evenly = (rng.permutation(count) + rng.random(count)) / count
            source[recipients] = np.searchsorted(np.cumsum(shares)[:-1], evenly * shares.sum(), side="right")
        elif count:
            source[recipients] = rng.choice(len(shares), count, p=shares / shares.sum())
    return part.time[source], np.where(np.isnan(died), died[source], died), source


def completed(part: Lifetimes, method: Imputer, discrete: bool, rng: np.random.Generator) -> Lifetimes:
    """The group with its times filled in. A donor gives its entry along with its time."""
    time, died, source = complete(part, method, part.weights, rng)
    entry = None if part.entry is None else part.entry[source]
    # The mean of rounded times can be one of them, but for its own rounding.
    time, entry, by_time = tied(time.round() if discrete else time, entry)
    return Lifetimes(part.rows, time, died, part.weights, part.where, entry).among(by_time)


def _weights(cohort: Cohort, proper: bool, rng: np.random.Generator) -> FloatArray:
    return donor_weights(cohort.sample, cohort.resampler(), rng) if proper else cohort.sample.weights


def _complete_frame(cohort: Cohort, method: Imputer, proper: bool, rng: np.random.Generator) -> dict[str, Any]:
    table, weights = cohort.sample.table, _weights(cohort, proper, rng)
    times, died, donors = cohort.time.copy(), cohort.died.copy(), np.arange(len(table))
    for part in cohort.parts:
        time, dying, source = complete(part, method, weights[part.rows], rng, proper)
        times[part.rows[~part.timed]] = time[~part.timed]
        died[part.rows] = rng.random(len(part)) < dying
        donors[part.rows] = part.rows[source]
    columns, name = {}, cohort.time_name
    if np.isnan(cohort.time).any():
        columns[name] = time_column(table, name, times) if method == "mean" else table.column(name).take(donors)
    if np.isnan(cohort.died).any():
        censored, dead = (commonest_row(table, cohort.event_name, cohort.died == value) for value in (0, 1))
        like = np.where(np.isnan(cohort.died), np.where(died == 1, dead, censored), np.arange(len(table)))
        columns[cohort.event_name] = table.column(cohort.event_name).take(like)
    return columns


class _Levels:
    """The values of the event column, each of which may have its own times. Blanks that mean censored are one too."""

    def __init__(self, cohort: Cohort) -> None:
        codes = cohort.sample.table.factor(cohort.event_name).codes
        is_known = ~np.isnan(cohort.died)
        _, firsts, places = np.unique(codes[is_known], return_index=True, return_inverse=True)
        self.codes = np.full(len(codes), UNKNOWN_STATUS)
        self.codes[is_known] = places
        # A row of the frame that has each value.
        self.examples = np.flatnonzero(is_known)[firsts]
        self.count, self.is_event = len(firsts), cohort.died[self.examples] == 1

    def attach(self, part: Lifetimes) -> Lifetimes:
        """The group with its statuses. A value that never has a time borrows from the commonest of its kind."""
        status = self.codes[part.rows]
        donors = np.bincount(status[part.timed & (status >= 0)], minlength=self.count)
        for level in np.flatnonzero(donors == 0):
            status[status == level] = np.argmax(donors * (self.is_event == self.is_event[level]))
        # Tied rows are in order of all their other values already.
        return replace(part, status=status).among(np.lexsort((status, part.time)))


def _modelled_frame(
    cohort: Cohort, levels: _Levels, entry: str | None, proper: bool, rng: np.random.Generator
) -> dict[str, Any]:
    table, weights = cohort.sample.table, _weights(cohort, proper, rng)
    times, like = cohort.time.copy(), np.arange(len(table))
    entries = np.zeros(len(table)) if cohort.entry is None else cohort.entry.copy()
    for part in cohort.parts:
        if part.has_gaps:
            time, status, entered = complete_given(part, levels.is_event, weights[part.rows], rng)
            times[part.rows[~part.timed]] = time[~part.timed]
            like[part.rows[~part.has_status]] = levels.examples[status[~part.has_status]]
            if entered is not None:
                entries[part.rows] = np.where(np.isnan(entries[part.rows]), entered, entries[part.rows])
    columns = {}
    if np.isnan(cohort.time).any():
        columns[cohort.time_name] = time_column(table, cohort.time_name, times)
    if np.isnan(cohort.died).any():
        columns[cohort.event_name] = table.column(cohort.event_name).take(like)
    if entry is not None and table.is_missing(entry).any():
        columns[entry] = time_column(table, entry, entries)
    return columns
