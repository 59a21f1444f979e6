"""Mean, resampling and hot-deck imputation of missing lifetimes."""

from typing import Any, Literal

import numpy as np
import pandas as pd

from surveymiss._core.errors import DataError, counted, refuse_rows
from surveymiss._core.imputations import Imputations
from surveymiss._core.limits import CELLS_IN_MEMORY, check_limit
from surveymiss._core.options import check_choice, check_count
from surveymiss._core.resampling import perturbed_weights
from surveymiss._core.types import FloatArray, Frame, IntArray, Names, Seed
from surveymiss.survival._lifetimes import DAY, Cohort, Lifetimes, read_lifetimes
from surveymiss.survival._masses import event_probabilities

Imputer = Literal["mean", "resample", "hot_deck"]

IMPUTER_NAMES = {"mean": "mean imputation", "resample": "resampling imputation", "hot_deck": "hot-deck imputation"}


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
    method : {"hot_deck", "resample", "mean"}
        The time of a random row with the same indicator; that of any random row; or the mean of the times.
        Only the hot deck keeps the distribution as it is when the indicator is known.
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
    cohort = read_lifetimes(data, time, event, event_value, groups)
    check_imputer(cohort, method, imputations)
    if proper and method == "mean":
        raise DataError("Mean imputation draws no donors, so it cannot be proper. Use method='hot_deck'.")
    gaps = np.isnan(cohort.time) | np.isnan(cohort.died)
    refuse_rows(gaps & (cohort.groups.codes < 0), time, "has a gap and no weight", "Subset the design first.")
    generator = np.random.default_rng(rng)
    completed = [_complete_frame(cohort, method, proper, generator) for _ in range(imputations)]
    return Imputations(cohort.sample.table, completed, method=IMPUTER_NAMES[method], proper=proper)


def check_imputer(cohort: Cohort, method: Imputer, imputations: int) -> None:
    check_count("imputations", imputations)
    check_limit("Rows × imputations", len(cohort.time) * imputations, CELLS_IN_MEMORY, "Ask for fewer imputations.")
    if method == "mean" and imputations > 1:
        raise DataError("Mean imputation gives the same times every time. Leave imputations= at 1.")
    blank = sum(int((~part.timed & np.isnan(part.died)).sum()) for part in cohort.parts)
    if method == "hot_deck" and blank:
        raise DataError(
            f"The hot deck matches on {cohort.event_name!r}, which is missing along with the time in "
            f"{counted(blank, 'row')}. Use 'resample' or 'mean'."
        )


def complete(
    part: Lifetimes, method: Imputer, weights: FloatArray, rng: np.random.Generator
) -> tuple[FloatArray, FloatArray, IntArray]:
    """Each row's time, its probability of an event, and the row that gave the time (-1 for the mean)."""
    timed = part.timed
    died, source = event_probabilities(part.time, part.died, weights).copy(), np.arange(len(part))
    if method == "mean":
        died[np.isnan(died)] = np.average(died[timed], weights=weights[timed])
        time = np.where(timed, part.time, np.average(part.time[timed], weights=weights[timed]))
        return time, died, np.where(timed, source, -1)
    decks = [(~timed, weights)]
    if method == "hot_deck":
        decks = [(~timed & (died == 0), weights * (1 - died)), (~timed & (died == 1), weights * died)]
    for recipients, chances in decks:
        if recipients.any():
            source[recipients] = rng.choice(timed.sum(), recipients.sum(), p=chances[timed] / chances[timed].sum())
    return part.time[source], np.where(np.isnan(died), died[source], died), source


def _complete_frame(cohort: Cohort, method: Imputer, proper: bool, rng: np.random.Generator) -> dict[str, Any]:
    table, weights = cohort.sample.table, cohort.sample.weights
    if proper:
        # The floor leaves every deck some donors.
        weights = np.maximum(perturbed_weights(cohort.sample, cohort.resampler(), rng), 1e-6 * weights)
    times, died, donors = cohort.time.copy(), cohort.died.copy(), np.arange(len(table))
    for part in cohort.parts:
        times[part.rows], chances, source = complete(part, method, weights[part.rows], rng)
        died[part.rows] = rng.random(len(part)) < chances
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
        censored, dead = (int(np.argmax(cohort.died == value)) for value in (0, 1))
        columns[cohort.event_name] = table.column(cohort.event_name).take(np.where(died == 1, dead, censored))
    return columns
