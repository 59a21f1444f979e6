"""The chance that a row has its time, whose inverse weights the rows that do."""

import math
from functools import cached_property, partial
from typing import Literal

import numpy as np
import scipy

from surveymiss._core.errors import DataError, counted, refuse_rows, warn
from surveymiss._core.linear import independent_columns, symmetric_inverse, triangular_factor
from surveymiss._core.types import BoolArray, FloatArray
from surveymiss._models.families import GeneralizedLinear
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
    untimed = sum(np.count_nonzero(~part.timed) for part in cohort.parts)
    if not untimed:
        return "mar" if asked == "mar" else "complete"
    blank = np.zeros(len(cohort.time), dtype=bool)
    for part in cohort.parts:
        blank[part.rows] = part.blank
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
    by_event = np.array([Chance(part.covariates, timed, each).fitted for each in split])
    return np.asarray(by_event * Chance(part.covariates, filled, weights).fitted)


class Chance:
    """The fitted chance of an `outcome`, from the rows with weight; 1 in the others.

    With covariates it is logistic, and tends to 0 or 1 where they separate.
    """

    def __init__(self, covariates: FloatArray | None, outcome: BoolArray, weights: FloatArray) -> None:
        self._weights, self._outcome, self._used = weights, outcome, weights != 0
        self._matrix: FloatArray | None = None
        used = self._used
        self.fitted = np.ones(len(outcome))
        if outcome[used].all():
            return
        if not outcome[used].any():
            raise DataError("Every event, or every censored row, lacks its time.")
        if covariates is None:
            self._matrix = np.ones((int(used.sum()), 1))
            self.fitted[used] = weights @ outcome / weights.sum()
            return
        matrix = np.column_stack([np.ones(len(outcome)), covariates])[used]
        self._matrix = matrix = matrix[:, independent_columns(triangular_factor(matrix))]
        model = GeneralizedLinear("logistic", matrix, outcome[used].astype(float))
        found = minimise(partial(model.objective, weights[used]), np.zeros(matrix.shape[1]), weights.sum())
        self.fitted[used] = scipy.special.expit(matrix @ found.point)

    @cached_property
    def _inverse_information(self) -> FloatArray:
        assert self._matrix is not None
        working_weights = (self._weights * self.fitted * (1 - self.fitted))[self._used]
        return symmetric_inverse((self._matrix.T * working_weights) @ self._matrix)

    def influence(self, effects: FloatArray) -> FloatArray:
        """Each row's influence, through this fit, on a statistic that moves by `effects` with log `fitted`."""
        influence = np.zeros(len(effects))
        if self._matrix is not None:
            slope = (effects * (1 - self.fitted))[self._used] @ self._matrix
            residuals = (self._outcome - self.fitted)[self._used]
            influence[self._used] = residuals * (self._matrix @ (self._inverse_information @ slope))
        return influence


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
