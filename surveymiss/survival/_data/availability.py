"""The chance that a row has its time, whose inverse weights the rows that do."""

import math
from typing import Literal

import numpy as np
import scipy

from surveymiss._core.errors import DataError, counted, refuse_rows, warn
from surveymiss._core.linear import independent_columns, triangular_factor
from surveymiss._core.types import BoolArray, FloatArray
from surveymiss._models.solver import minimise
from surveymiss.survival._data.lifetimes import Cohort, Lifetimes
from surveymiss.survival._data.masses import Censoring, availability_by_event, event_probabilities

Missingness = Literal["complete", "mcar", "mar"]

# A row this unlikely to have a time stands for twenty; and if that is so of a twentieth, the rest cannot stand in.
_LOW_CHANCE, _MOST_UNREPRESENTED = 0.05, 0.05


def choose_missingness(cohort: Cohort, asked: str) -> Missingness:
    """A row that has its indicator but no time makes MAR possible, and so the default."""
    if asked == "mcar":
        for part in cohort.parts:
            _doubt_mcar(part)
        return "mcar"
    blank = np.zeros(len(cohort.time), dtype=bool)
    for part in cohort.parts:
        blank[part.rows] = part.blank
    untimed = sum(int((~part.timed).sum()) for part in cohort.parts)
    if not untimed:
        return "mar" if asked == "mar" else "complete"
    if untimed > blank.sum() or cohort.parts[0].covariates is not None:
        return "mar"
    if asked == "mar":
        refuse_rows(blank, cohort.event_name, "is missing along with the time", "MAR needs it: use missingness='mcar'.")
    return "mcar"


def _doubt_mcar(part: Lifetimes) -> None:
    """Under MCAR, events are as common among the rows with no time as among the rest."""
    known = part.among(~np.isnan(part.died))
    if known.timed.all() or not known.timed.any() or np.ptp(known.died) == 0:
        return
    if abs(np.corrcoef(known.died, known.timed)[0, 1]) * math.sqrt(len(known)) > 3.3:
        dead, censored = (known.timed[known.died == value].mean() for value in (1, 0))
        warn(
            f"{dead:.0%} of events have a time, and {censored:.0%} of censored rows{part.where}, so the times are "
            "not missing completely at random. Use missingness='mar'."
        )


def chances(
    part: Lifetimes, died: FloatArray, weights: FloatArray, missingness: Missingness, censoring: Censoring
) -> FloatArray:
    """The chance of a time if censored, and then if an event: one column for all rows, or with covariates one each.

    `died` is NaN only in blank rows, and `weights` average 1. Under MAR a row is first left blank, whatever its
    lifetime; if it is not, whether it has its time depends on its indicator.
    """
    timed, filled = part.timed, ~np.isnan(died)
    if missingness != "mar":
        return np.full((2, 1), weights[timed].sum() / weights.sum())
    dead = np.where(filled, died, 0)
    split = np.array([filled - dead, dead]) * weights
    available, everyone = split[:, timed].sum(axis=1), split.sum(axis=1)
    if ((available == 0) & (everyone > 0)).any():
        raise DataError(f"Every event, or every censored row, lacks its time{part.where}.")
    if part.covariates is None:
        by_event = availability_by_event(available, everyone, len(part), censoring)
        return np.asarray(by_event[:, None] * (weights[filled].sum() / weights.sum()))
    by_event = np.array([_logistic(part.covariates, timed, each) for each in split])
    return np.asarray(by_event * _logistic(part.covariates, filled, weights))


def _logistic(covariates: FloatArray, outcome: BoolArray, weights: FloatArray) -> FloatArray:
    """Every row's fitted chance of `outcome`, from the rows with weight. It tends to 0 or 1 where they separate."""
    used = weights > 0
    if outcome[used].all():
        return np.ones(len(outcome))
    matrix = np.column_stack([np.ones(len(outcome)), covariates])
    matrix = matrix[:, independent_columns(triangular_factor(matrix[used]))]
    x, y, w = matrix[used], outcome[used], weights[used]

    def objective(beta: FloatArray) -> tuple[float, FloatArray, FloatArray]:
        eta = x @ beta
        p = scipy.special.expit(eta)
        loss = float(w @ (np.logaddexp(0, eta) - y * eta))
        return loss, (w * (p - y)) @ x, (x.T * (w * p * (1 - p))) @ x

    fitted = scipy.special.expit(matrix @ minimise(objective, np.zeros(x.shape[1]), w.sum()).point)
    return np.where(used, fitted, 1.0)


def check_overlap(part: Lifetimes) -> list[str]:
    """Rows with no time need rows like them that have one."""
    weights = part.weights / part.weights.mean()
    died = event_probabilities(part.time, part.died, weights, part.covariates)
    censored, dead = chances(part, died, weights, "mar", "product_limit")
    own = np.where(np.isnan(died), np.minimum(censored, dead), np.where(died > 0.5, dead, censored))
    unlike = own < 1e-6
    if weights @ unlike > _MOST_UNREPRESENTED * len(part):
        raise DataError(
            f"No row with a time is like {counted(int(unlike.sum()), 'row')} without one{part.where} "
            f"({weights @ unlike / len(part):.0%} of the weight; the first is at position {part.rows[unlike].min()}) "
            "in its indicator and the given= columns. Merge levels, or give fewer columns."
        )
    low = own < _LOW_CHANCE
    if not low.any():
        return []
    return [
        f"The fitted chance of having a time is below {_LOW_CHANCE:.0%} in {counted(int(low.sum()), 'row')}"
        f"{part.where}. Few rows or none stand in for them, so the curve is unsteady and its intervals may be too "
        "narrow. Merge levels, or give fewer columns."
    ]
