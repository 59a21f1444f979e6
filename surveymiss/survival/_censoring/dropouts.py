"""One sample's dropouts, the Cox model of their later hazard, and a draw of their lifetimes."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from surveymiss._core.errors import DataError, listed, refuse_rows
from surveymiss._core.groups import group_rows
from surveymiss._core.quantities import with_constant
from surveymiss._core.types import BoolArray, FloatArray, IntArray
from surveymiss._inference.resampling import RowResampler, Sample
from surveymiss._inference.rows import WeightedRows
from surveymiss.survival._analysis.cox_curves import Profiles
from surveymiss.survival._analysis.cox_model import CoxModel
from surveymiss.survival._analysis.study import Reading
from surveymiss.survival._data.filling import commonest_row, donor_weights, time_column
from surveymiss.survival._data.ordering import TIE_TOLERANCE
from surveymiss.survival._data.reading import read_times


@dataclass(frozen=True)
class Futures:
    """For each dropout: the covariates whose hazard it has, its multiple of that, and the risk sets that lie ahead.

    It is at risk in the sets from `firsts` up to, but not including, `stops`. With no event it is censored at `ends`.
    """

    basis: FloatArray
    ratios: FloatArray
    firsts: IntArray
    stops: IntArray
    ends: FloatArray


class Dropouts:
    """`rows` are the dropouts' places in the frame, in an order that depends only on their values."""

    def __init__(
        self,
        sample: Sample,
        formula: str,
        reading: Reading,
        strata: tuple[str, ...],
        group_names: tuple[str, ...],
        dropout: str | None,
        until: Any,
    ) -> None:
        self.sample, table, used = sample, sample.table, sample.weights > 0
        for name in (reading.time, reading.event):
            refuse_rows(used & table.is_missing(name), name, "is missing", "Impute it first, with survival.impute.")
        weighted = replace(WeightedRows.independent(table), weights=sample.weights)
        self.model = model = CoxModel(weighted, formula, reading, strata, "efron", robust=False)
        self.groups, self._cohort = group_rows(table, group_names, among=used), model.study.cohort
        planned, is_dropout = self._read(used, dropout, until)
        # The model's frame has only the rows that are used.
        self._places = np.cumsum(used) - 1
        matrix, rows = model.covariates.matrix(model.frame), np.flatnonzero(used)
        values = [self._cohort.time, self._cohort.died, sample.weights, planned, is_dropout, model.strata.codes]
        values += [] if self._cohort.entry is None else [self._cohort.entry]
        order = rows[np.lexsort([*matrix.T, *(each[rows] for each in values)])]
        self.rows = order[is_dropout[order]]
        self._time, self._planned = self._cohort.time[self.rows], planned[self.rows]
        blocks = tuple(order[self.groups.codes[order] == group] for group in range(self.groups.count))
        self._resampler = sample.design or RowResampler(len(table), blocks, positive=True)

    def _read(self, used: BoolArray, dropout: str | None, until: Any) -> tuple[FloatArray, BoolArray]:
        """Each row's planned end, and whether it was lost before that."""
        table, cohort = self.sample.table, self._cohort
        is_lost = used & (cohort.died == 0)
        if dropout is not None:
            flags = table.factor(dropout)
            if not all(level in (0, 1) for level in flags.levels.tolist()):
                raise DataError(
                    f"Column {dropout!r} has the values {listed(flags.levels)}. Make it True or 1 for a dropout, and "
                    "False or 0 for the rest."
                )
            refuse_rows(is_lost & (flags.codes < 0), dropout, "is missing", "Say whether each censored row was lost.")
            is_lost &= flags.levels.astype(bool)[flags.codes]
        if isinstance(until, str):
            if (table.kind(until) == "duration") != cohort.is_duration:
                raise DataError(
                    f"Columns {until!r} and {cohort.time_name!r} must both be durations, or both be numbers."
                )
            planned = read_times(table, until)
            refuse_rows(is_lost & np.isnan(planned), until, "is missing", "Each dropout needs its planned end.")
        else:
            end = [cohort.time[used].max()] if until is None else self.model.study.as_times(until, "until")
            if len(end) > 1:
                raise DataError("until= takes one time, or the name of a column.")
            planned = np.full(len(table), end[0])
        slack = TIE_TOLERANCE * planned
        remedy = "The planned end is on the clock of the time, and cannot come before the censoring."
        refuse_rows(is_lost & (cohort.time > planned + slack), cohort.time_name, "is after until=", remedy)
        is_lost &= cohort.time < planned - slack
        if not is_lost.any():
            raise DataError(
                "No row is a dropout that was censored before its planned end, so there is nothing to impute."
            )
        return planned, is_lost

    def futures(self, ratios: FloatArray, reference: int | None) -> Futures:
        """`ratios` has one for each group, or NaN to leave it be. Every dropout takes a `reference` group's hazard."""
        model, problem = self.model, self.model.solutions[0].problem
        frame = model.frame.take(self._places[self.rows]).reset_index(drop=True)
        if reference is not None:
            for name, values in self.groups.keys.items():
                frame = with_constant(frame, name, values[reference])
        profiles, sets = Profiles.of(model, frame), problem.model.sets
        # One key orders the risk sets by stratum and then by time.
        times = np.unique(sets.times)
        keys = sets.strata * (len(times) + 1) + np.searchsorted(times, sets.times, side="right")
        firsts, stops = (
            np.searchsorted(keys, profiles.strata * (len(times) + 1) + np.searchsorted(times, at, "right"), "right")
            for at in (self._time, self._planned)
        )
        # No hazard is known beyond follow-up, unless it is assumed to be zero.
        own = ratios[self.groups.codes[self.rows]]
        planned, own = np.where(np.isnan(own), self._time, self._planned), np.nan_to_num(own, posinf=np.inf)
        seen = np.clip(model.stratum_ends[profiles.strata], self._time, self._planned)
        return Futures(problem.in_basis(profiles.matrix), own, firsts, stops, np.where(own == 0, planned, seen))

    def draw(self, futures: Futures, rng: np.random.Generator) -> dict[str, Any]:
        """The completed columns. The random numbers do not depend on `futures`."""
        fitted, cohort = self.model.solutions[0], self._cohort
        weights = donor_weights(self.sample, self._resampler, rng)[self.model.study.records.rows]
        refitted = fitted.problem.solve(weights, fitted.point)
        cumulative = np.append(0, np.cumsum(refitted.likelihood.hazard))
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            spent = rng.standard_exponential(len(self.rows)) / (refitted.risks(futures.basis) * futures.ratios)
        reached = np.maximum(np.searchsorted(cumulative, cumulative[futures.firsts] + spent) - 1, futures.firsts)
        has_event, at_once = reached < futures.stops, np.isinf(futures.ratios)
        drawn = np.where(has_event, fitted.problem.model.sets.times.take(reached, mode="clip"), futures.ends)
        time, source = cohort.time.copy(), np.arange(len(cohort.time))
        time[self.rows] = np.where(at_once, self._time, drawn)
        table = self.sample.table
        source[self.rows[has_event | at_once]] = commonest_row(table, cohort.event_name, cohort.died == 1)
        return {
            cohort.time_name: time_column(table, cohort.time_name, time),
            cohort.event_name: table.column(cohort.event_name).take(source),
        }
