"""Mean, resampling, hot-deck and Kaplan–Meier imputation of missing lifetimes."""

from typing import Any, Literal

import numpy as np
import pandas as pd

from surveymiss._core.errors import DataError, counted, refuse_rows
from surveymiss._core.limits import CELLS_IN_MEMORY, check_limit
from surveymiss._core.options import as_generator, check_choice, check_count
from surveymiss._core.types import BoolArray, FloatArray, Frame, IntArray, Names, Seed
from surveymiss._inference.imputations import Imputations
from surveymiss._inference.resampling import as_sample, perturbed_weights
from surveymiss.survival._data.availability import chances
from surveymiss.survival._data.lifetimes import DAY, Cohort, Lifetimes
from surveymiss.survival._data.masses import event_probabilities
from surveymiss.survival._data.ordering import tied
from surveymiss.survival._data.reading import flaw, read_lifetimes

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
    rng: Seed = None,
) -> Imputations:
    """Fill in the missing times and event indicators.

    A row that lacks both draws the pair from one donor; under mean imputation it draws only the indicator.
    A row with a time and no indicator draws it from a fitted P(event | time).

    Parameters
    ----------
    data : frame or survey design
        With a design, donors are drawn in proportion to their weights.
    time, event, event_value, groups
        As in `density`. Donors come from a row's own group.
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
    rng : seed, optional

    Returns
    -------
    Imputations

    Examples
    --------
    >>> import pandas as pd
    >>> from surveymiss import survival
    >>> data = pd.DataFrame({"days": [3.0, 4.0, 9.0, None], "died": [1, 1, 0, 0]})
    >>> survival.impute(data, time="days", event="died", method="hot_deck", rng=1)[0]["days"].tolist()
    [3.0, 4.0, 9.0, 9.0]
    """
    check_choice("method", method, Imputer)
    sample = as_sample(data)
    cohort = read_lifetimes(sample, time, event, event_value, groups)
    imputations = check_imputer(cohort, method, imputations)
    for part in cohort.parts:
        # A group with nothing to fill needs no donors.
        if np.isnan(part.time + part.died).any() and flaw(part, cohort):
            raise DataError(flaw(part, cohort))
    if proper and method == "mean":
        raise DataError("Mean imputation draws no donors, so it cannot be proper. Use method='hot_deck'.")
    gaps = np.isnan(cohort.time) | np.isnan(cohort.died)
    refuse_rows(gaps & (cohort.groups.codes < 0), time, "has a gap and no weight", "Subset the design first.")
    generator = as_generator(rng)
    frames = [_complete_frame(cohort, method, proper, generator) for _ in range(imputations)]
    return Imputations(sample.table, frames, method=IMPUTER_NAMES[method], proper=proper, sample=sample)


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


def _complete_frame(cohort: Cohort, method: Imputer, proper: bool, rng: np.random.Generator) -> dict[str, Any]:
    table, weights = cohort.sample.table, cohort.sample.weights
    if proper:
        # The floor leaves every deck some donors.
        weights = np.maximum(perturbed_weights(cohort.sample, cohort.resampler(), rng), 1e-6 * weights)
    times, died, donors = cohort.time.copy(), cohort.died.copy(), np.arange(len(table))
    for part in cohort.parts:
        time, dying, source = complete(part, method, weights[part.rows], rng, proper)
        times[part.rows[~part.timed]] = time[~part.timed]
        died[part.rows] = rng.random(len(part)) < dying
        donors[part.rows] = part.rows[source]
    columns = {}
    if np.isnan(cohort.time).any():
        column = table.column(cohort.time_name)
        if method != "mean":
            columns[cohort.time_name] = column.take(donors)
        elif cohort.is_duration:
            means = pd.Series(times * DAY.total_seconds()).round(6)
            columns[cohort.time_name] = pd.to_timedelta(column).fillna(pd.to_timedelta(means, unit="s").dt.round("us"))
        else:
            columns[cohort.time_name] = times
    if np.isnan(cohort.died).any():
        # Copying the status of a like row keeps the column's own coding.
        codes = table.factor(cohort.event_name).codes
        censored, dead = (_commonest_row(codes, cohort.died == value) for value in (0, 1))
        like = np.where(np.isnan(cohort.died), np.where(died == 1, dead, censored), np.arange(len(table)))
        columns[cohort.event_name] = table.column(cohort.event_name).take(like)
    return columns


def _commonest_row(codes: IntArray, among: BoolArray) -> int:
    """A row with the code that most of the marked rows have."""
    return int(np.argmax(codes == np.bincount(codes[among], minlength=1).argmax()))
