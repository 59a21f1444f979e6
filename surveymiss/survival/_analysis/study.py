"""One sample's lifetimes, read and checked, and the way from a function of its records to a standard error."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Protocol, cast

import numpy as np

from surveymiss._core.errors import DataError, refuse_rows, warn
from surveymiss._core.frames import Table
from surveymiss._core.limits import check_limit
from surveymiss._core.options import as_names, check_choice, refuse_unused
from surveymiss._core.types import FloatArray, IntArray, MissingRule, Names
from surveymiss._inference.intervals import DegreesOfFreedom, Draft
from surveymiss._inference.protocol import Domains, ReplicateSource, SamplingError, Statistic
from surveymiss._inference.resampling import Sample
from surveymiss._inference.rows import IndependentDomains, IndependentRows, WeightedRows
from surveymiss._inference.tabulation import CommonOptions, Tabulation
from surveymiss.survival._data.assumptions import assumptions
from surveymiss.survival._data.availability import check_overlap, choose_missingness
from surveymiss.survival._data.lifetimes import as_times
from surveymiss.survival._data.reading import flaw, read_lifetimes
from surveymiss.survival._data.records import GroupRecords, Records
from surveymiss.survival._data.status import Coding

# A design needs a pass over the rows for each estimate. More rows × estimates than this would take minutes.
_MOST_INFLUENCE_VALUES = 5_000_000_000


@dataclass(frozen=True)
class Reading:
    """The keywords that say how the data are read, which every analysis takes."""

    time: str
    event: str
    event_value: Any
    coding: Coding
    groups: Names | None
    entry: str | None
    start: Any
    given: Names | None
    missingness: str
    missing: MissingRule
    df: DegreesOfFreedom

    def __post_init__(self) -> None:
        check_choice("missingness", self.missingness, ("auto", "mcar", "mar"))
        if self.missingness == "mcar":
            refuse_unused("with missingness='mcar'", given=self.given)
        for name in set(as_names(self.groups, "groups")) & {self.time, self.event}:
            raise DataError(f"groups= cannot name {name!r}: groups must be known when follow-up begins.")


class Summary(Protocol):
    """Some estimates, at given weights of the records."""

    @property
    def values(self) -> FloatArray:
        """Groups × points."""

    def influence(self, point: int) -> FloatArray:
        """For each record, the derivative of its group's value with respect to its weight."""

    def classical_error(self) -> SamplingError:
        """The textbook's variance, which holds for independent rows with no gaps and no weights."""


Summarise = Callable[[FloatArray], Summary]


class Study:
    """The rows that are complete in `columns` and in the groups. Times, indicators and causes may have gaps.

    `flaws` says for each group why it cannot be analysed, or is empty.
    """

    def __init__(self, sample: WeightedRows, reading: Reading, columns: Sequence[str] = ()) -> None:
        self.reading, self._columns = reading, (*columns, *as_names(reading.groups, "groups"))
        self._options = CommonOptions(by=reading.groups, missing=reading.missing, df=reading.df)
        # A row without weight has no say in the groups or in the ties, and its values need not even be legal.
        self.sample = sample = sample.weighted_members()
        remedy = "Risk sets need weights of zero or more: calibrate with bounds=, or rake."
        refuse_rows(sample.weights < 0, "weights", "is negative", remedy)
        self.rows = Tabulation(sample, self._columns, self._options)
        if not len(self.rows.weights):
            raise DataError("No row has both a weight and a value in each column that the analysis uses.")
        self.cohort = cohort = read_lifetimes(
            Sample(self._outcomes_of_used_rows(), self._in_frame(self.rows.weights)),
            reading.time,
            reading.event,
            reading.event_value,
            reading.groups,
            entry=reading.entry,
            start=reading.start,
            given=reading.given,
            coding=reading.coding,
            for_draws=False,
        )
        self.missingness = choose_missingness(cohort, reading.missingness)
        self.flaws = tuple(flaw(part, cohort) for part in cohort.parts)
        if all(self.flaws):
            raise DataError(self.flaws[0])
        pairs = list(zip(cohort.parts, self.flaws, strict=True))
        groups = [None if reason else GroupRecords(part, self.missingness) for part, reason in pairs]
        self.records = Records(groups, len(sample.table))
        self.weighting = self.records.weighting()
        doubts = [f"{reason} That group's results are NaN." for reason in self.flaws if reason]
        for part, reason in pairs:
            if self.missingness == "mar" and part.covariates is not None and not reason:
                doubts += check_overlap(part)
        for doubt in doubts:
            warn(doubt)
        self.remarks = [*assumptions(cohort, self.missingness, reading.given), *cohort.remarks, *doubts]
        if self.missingness == "complete":
            del self.remarks[0]

    def _outcomes_of_used_rows(self) -> Table:
        """Outside a subset, a time or a status may be any code, such as -9 for those who were not followed."""
        table, reading = self.sample.table, self.reading
        if isinstance(self.rows.domains.rows, slice):
            return table
        is_used = self._in_frame(self.rows.weights) > 0
        names = [name for name in (reading.time, reading.event, reading.entry) if name is not None]
        return table.with_columns({name: table.column(name).where(is_used) for name in names})

    def _in_frame(self, values: FloatArray) -> FloatArray:
        """From a value for each row that is used, to one for each row of the frame."""
        if isinstance(self.rows.domains.rows, slice):
            return values
        spread = np.zeros(len(self.sample.table))
        spread[self.rows.domains.rows] = values
        return spread

    @cached_property
    def positions(self) -> IntArray:
        """Each record's place among the rows that are used."""
        used = self.rows.domains.rows
        return self.records.rows if isinstance(used, slice) else np.searchsorted(used, self.records.rows)

    @property
    def is_classical(self) -> bool:
        """Whether the textbook's formulas for a variance hold."""
        return self.sample.is_independent and self.records.is_complete

    def as_times(self, values: Any, argument: str) -> FloatArray:
        times = np.atleast_1d(as_times(values, argument, self.reading.time, self.cohort.is_duration))
        if times.ndim > 1 or not times.size or not (np.isfinite(times) & (times >= 0)).all():
            raise DataError(f"{argument}= takes a time or a flat list of times, each finite and zero or more.")
        return times

    @property
    def recipe(self) -> dict[str, Any]:
        """What rbridge reads. `status` has each row of the frame's code, or -1 if the row is not used."""
        cohort, status = self.cohort, np.full(len(self.sample.table), -1)
        for part in cohort.parts:
            status[part.rows] = part.codes
        read = {"time": cohort.time, "entry": cohort.entry, "start": cohort.start, "causes": cohort.causes}
        held = {"sample": self.sample, "reading": self.reading, "as_times": self.as_times}
        return read | held | {"status": status, "is_complete": self.records.is_complete}

    def together(self, strata: Sequence[str]) -> Tabulation:
        """The same rows as one subpopulation, to compare the groups within some columns that have no gaps there."""
        return Tabulation(self.sample, (*self._columns, *strata), replace(self._options, by=None))

    def statistic(self, summarise: Summarise) -> "OfRecords":
        return OfRecords(self, summarise)

    def draft(self, statistic: "OfRecords", *, classical: bool = True, rows: Tabulation | None = None) -> Draft:
        """The estimates with their standard errors: by the textbook where that holds, and otherwise by the design."""
        rows = rows or self.rows
        if classical and self.is_classical:
            rows = _with_variance(rows, _Classical(len(self.sample.table)))
        else:
            cells = len(rows.weights) * statistic.estimate.shape[1]
            check_limit("Rows × estimates", cells, _MOST_INFLUENCE_VALUES, "Ask for fewer times.")
        draft = rows.draft(statistic)
        if not self.records.is_complete and self.sample.variance.fractions.any():
            _add_response_variance(draft, statistic, rows)
        if rows.groups.count == len(self.flaws):
            for group, reason in enumerate(self.flaws):
                if reason:
                    explain(draft, np.repeat(np.arange(len(self.flaws)) == group, statistic.estimate.shape[1]), reason)
        return draft

    def description(
        self, draft: Draft, what: str, label: str, points: dict[str, Any], rows: Tabulation | None = None
    ) -> dict[str, Any]:
        """The arguments of an Estimate that say what it is."""
        rows = rows or self.rows
        description = rows.description(draft, what, label, points)
        related, doubts = description["relates"] | {self.reading.time, self.reading.event}, []
        # The rows have warned of their own columns, among which the outcome is not.
        imputed = self.sample.imputed
        if imputed is not None and imputed.doubt(related) and not imputed.doubt(description["relates"]):
            doubts.append(imputed.doubt(related))
            warn(doubts[0])
        return description | {"remarks": [*self.remarks, *description["remarks"], *doubts], "relates": related}


class OfRecords:
    """The `Statistic` that a function of the records' weights makes."""

    def __init__(self, study: Study, summarise: Summarise) -> None:
        self._study, self._summarise = study, summarise
        self.summary = summarise(study.weighting.values)
        self.estimate = self.summary.values

    def influence(self, point: int) -> FloatArray:
        return self._study.weighting.influence(self.summary.influence(point))[self._study.rows.domains.rows]

    def changes(self, replicates: ReplicateSource) -> FloatArray:
        return replicates.each(self._study.rows.domains, self._replicate) - self.estimate

    def _replicate(self, index: int, weights: FloatArray) -> FloatArray:
        try:
            return self._summarise(self._study.records.weighting(self._study._in_frame(weights)).values).values
        except DataError:
            return np.full(self.estimate.shape, np.nan)


def explain(draft: Draft, where: Any, reason: str) -> None:
    """Give the reason why some rows have no estimate, in place of the general one."""
    for row in np.flatnonzero(where):
        draft.notes[row] = reason


class _Classical(IndependentRows):
    """Independent rows, whose variance each statistic states for itself."""

    def over(self, domains: Domains, weights: FloatArray) -> IndependentDomains:
        return _ClassicalDomains(self.size, domains, weights)


class _ClassicalDomains(IndependentDomains):
    def spread(self, statistic: Statistic) -> SamplingError:
        return cast(OfRecords, statistic).summary.classical_error()


def _with_variance(rows: Tabulation, variance: IndependentRows) -> Tabulation:
    changed = copy.copy(rows)
    changed.sample = replace(rows.sample, variance=variance)
    return changed


def _add_response_variance(draft: Draft, statistic: Statistic, rows: Tabulation) -> None:
    """A finite population correction does not shrink the variance of who responds, so each row gets its own back."""
    scaled = rows.weights * np.sqrt(rows.sample.variance.fractions[rows.domains.rows])
    added = IndependentDomains(len(rows.sample.table), rows.domains, scaled).spread(statistic)
    draft.se = np.sqrt(draft.se**2 + added.variance.ravel())
    draft.covariance = partial(_sum, draft.covariance, added.covariance)


def _sum(first: Any, second: Callable[[], FloatArray]) -> FloatArray:
    return np.asarray(first() + second())
