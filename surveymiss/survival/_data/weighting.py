"""One group's lifetimes, weighted for censoring, delayed entry and missing times."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from surveymiss._core.errors import DataError
from surveymiss._core.types import FloatArray
from surveymiss.survival._data.availability import Missingness, chances
from surveymiss.survival._data.lifetimes import FollowUp, Lifetimes
from surveymiss.survival._data.masses import Censoring, event_probabilities, unit_masses
from surveymiss.survival._data.records import GroupRecords
from surveymiss.survival._data.status import EVENT, UNKNOWN_CAUSE


@dataclass(frozen=True)
class EventWeights:
    """`death` and `censoring` split the weight of each row in `follow_up`, inflated for the rows with no time.

    `availability` is that of censored rows, then of events. `weights` average 1 over all rows, with or without a time.
    """

    follow_up: FollowUp
    death: FloatArray
    censoring: FloatArray
    availability: FloatArray
    weights: FloatArray
    rule: Censoring

    @classmethod
    def of(
        cls,
        part: Lifetimes,
        missingness: Missingness,
        rule: Censoring = "product_limit",
        weights: FloatArray | None = None,
    ) -> "EventWeights":
        weights = part.weights if weights is None else weights
        rows = part.follow_up.rows
        is_all = len(rows) == len(part)
        if not (weights if is_all else weights[rows]).any():
            raise DataError(f"No row with a time has any weight{part.where}.")
        weights = weights / weights.mean()
        if is_all and missingness == "complete" and not part.has_gaps:
            death = part.died * weights
            return cls(part.follow_up, death, weights - death, np.ones(2), weights, rule)
        if part.status is not None and (part.status == UNKNOWN_CAUSE).any():
            return cls._of_records(part, missingness, rule, weights)
        died = event_probabilities(part.time, part.died, weights, part.covariates)
        chance = chances(part, died, weights, missingness, rule)
        split = np.array([1 - died[rows], died[rows]]) * weights[rows]
        if chance.shape[1] == 1:
            inflated, availability = split / chance, chance[:, 0]
        else:
            inflated = split / chance[:, rows]
            totals = inflated.sum(axis=1)
            availability = np.divide(split.sum(axis=1), totals, out=np.ones(2), where=totals > 0)
        return cls(part.follow_up, inflated[1], inflated[0], availability, weights, rule)

    @classmethod
    def _of_records(
        cls, part: Lifetimes, missingness: Missingness, rule: Censoring, weights: FloatArray
    ) -> "EventWeights":
        """An event of unknown cause is shared between the cause of interest and the others, which censor it."""
        records, rows = GroupRecords(part, missingness), part.follow_up.rows
        values = records.weighting(weights).values
        death, censoring = (
            np.bincount(records.rows, values * own, len(part))[rows].astype(float)
            for own in (records.status == EVENT, records.status != EVENT)
        )
        inflation = np.divide(weights[rows], death + censoring, out=np.ones(len(rows)), where=death + censoring > 0)
        availability = np.array([each @ inflation / each.sum() if each.any() else 1 for each in (censoring, death)])
        return cls(part.follow_up, death, censoring, availability, weights, rule)

    @property
    def times(self) -> FloatArray:
        return self.follow_up.times

    def by_time(self, values: FloatArray) -> FloatArray:
        return np.bincount(self.follow_up.slot, values).astype(float, copy=False)

    def staying(self, values: FloatArray) -> FloatArray:
        """The sum of `values` over the rows that are at risk at each time, and do not leave then."""
        leaving = self.by_time(values)
        if self.follow_up.first_slot is not None:
            leaving = leaving - np.bincount(self.follow_up.first_slot, values, len(leaving))
        return np.append(np.cumsum(leaving[:0:-1])[::-1], 0)

    @cached_property
    def deaths(self) -> FloatArray:
        return self.by_time(self.death)

    @cached_property
    def survivors(self) -> FloatArray:
        """The weight at risk at each time that does not die then."""
        weights = self.death + self.censoring
        staying = self.staying(weights)
        if self.follow_up.entry is not None:
            # Exits less entries leave a rounding error where no one stays, which a count does not.
            staying = np.where(self.staying((weights > 0).astype(float)) > 0, staying, 0)
        return staying + self.by_time(self.censoring)

    @cached_property
    def risk(self) -> FloatArray:
        """The weight at risk at each time; infinite where there is none, so that ratios there are 0."""
        risk = self.deaths + self.survivors
        return np.where(risk > 0, risk, np.inf)

    @cached_property
    def units(self) -> FloatArray:
        """The probability that a death of weight 1 stands for, at each time."""
        return unit_masses(self.deaths, self.by_time(self.censoring), self.risk, len(self.weights), self.rule)

    @property
    def row_masses(self) -> FloatArray:
        return self.death * self.units[self.follow_up.slot]

    @property
    def masses(self) -> FloatArray:
        return self.deaths * self.units

    @property
    def is_equal(self) -> bool:
        """Whether every row weighs the same, and is wholly a death or wholly censored."""
        weights = np.maximum(self.death, self.censoring)
        return bool(np.ptp(weights) <= 1e-12 * weights[0] and not (self.death * self.censoring).any())
