"""Rows with gaps, as weighted records without any.

A row of unknown status or cause is split into a record for each possibility, and the records with a time stand in for
those without. Every analysis is a function of the records' weights. Each step here maps weights forward, and carries
a statistic's derivatives back, so that its variance counts the error of these fits too.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from surveymiss._core.types import BoolArray, FloatArray, IntArray
from surveymiss.survival._data.availability import Chance, Missingness
from surveymiss.survival._data.lifetimes import Lifetimes
from surveymiss.survival._data.status import CENSORED, UNKNOWN_CAUSE, UNKNOWN_STATUS
from surveymiss.survival._data.status_model import StatusFit, StatusModel


@dataclass(frozen=True)
class Weighting:
    """Some weights, and the chain rule: `influence` turns derivatives by them into derivatives by earlier weights."""

    values: FloatArray
    influence: Callable[[FloatArray], FloatArray] = np.asarray

    def then(self, step: Callable[[FloatArray], "Weighting"]) -> "Weighting":
        later = step(self.values)
        return Weighting(later.values, partial(self._through, later))

    def _through(self, later: "Weighting", effects: FloatArray) -> FloatArray:
        return self.influence(later.influence(effects))


class _Split:
    """Each `unknown` record becomes one for each status that the `known` ones have, at the end of the list."""

    def __init__(self, part: Lifetimes, rows: IntArray, status: IntArray, known: BoolArray, unknown: BoolArray) -> None:
        self._modelled = np.flatnonzero(known | unknown)
        self._kept, self._unknown = np.flatnonzero(~unknown), np.flatnonzero(unknown)
        own, codes = rows[self._modelled], np.where(known, status - UNKNOWN_CAUSE, -1)[self._modelled]
        self._model = StatusModel(part.time[own], codes, None if part.covariates is None else part.covariates[own])
        levels = self._model.levels + UNKNOWN_CAUSE
        self.rows = np.concatenate([rows[self._kept], np.repeat(rows[unknown], len(levels))])
        self.status = np.concatenate([status[self._kept], np.tile(levels, len(self._unknown))])

    def __call__(self, weights: FloatArray) -> Weighting:
        fit, shared = self._model.fit(weights[self._modelled]), weights[self._unknown, None]
        split = np.concatenate([weights[self._kept], (shared * fit.chances).ravel()])
        return Weighting(split, partial(self._influence, fit, shared))

    def _influence(self, fit: StatusFit, shared: FloatArray, effects: FloatArray) -> FloatArray:
        earlier = np.empty(len(self._kept) + len(self._unknown))
        of_shares = effects[len(self._kept) :].reshape(fit.chances.shape)
        earlier[self._kept] = effects[: len(self._kept)]
        earlier[self._unknown] = (of_shares * fit.chances).sum(axis=1)
        earlier[self._modelled] += fit.influence(of_shares * shared)
        return earlier


class _StandIn:
    """The records with a time are kept, and divided by the chance of having one.

    Under MAR a row is first left blank, whatever its lifetime; if it is not, its status decides the chance of a time.
    """

    def __init__(self, part: Lifetimes, rows: IntArray, status: IntArray, missingness: Missingness) -> None:
        timed = part.timed[rows]
        self._kept = np.flatnonzero(timed)
        self._covariates = None if part.covariates is None else part.covariates[rows]
        self.rows, self.status = rows[timed], status[timed]
        # Each stage has the records that it applies to, and those of them that pass.
        self._stages = [(np.ones(len(rows), dtype=bool), timed)]
        if missingness == "mar":
            filled = status != UNKNOWN_STATUS
            classes = status
            if (~timed & (status == UNKNOWN_CAUSE)).any():
                # An event with neither a time nor a cause could be like any other event.
                classes = (status != CENSORED).astype(np.intp)
            elif not np.isin(status[filled & ~timed], status[timed]).all():
                # A rare way to leave has no times of its own, so only the indicator is matched.
                classes = np.isin(status, part.codes[part.died == 1]).astype(np.intp)
            self._stages = [(np.ones(len(rows), dtype=bool), filled)]
            self._stages += [(filled & (classes == each), timed) for each in np.unique(classes[filled & ~timed])]

    def __call__(self, weights: FloatArray) -> Weighting:
        fits = [Chance(self._covariates, passes, weights * among) for among, passes in self._stages]
        chances = np.prod([fit.fitted[self._kept] for fit in fits], axis=0)
        inflated = weights[self._kept] / chances
        return Weighting(inflated, partial(self._influence, fits, chances, inflated))

    def _influence(
        self, fits: list[Chance], chances: FloatArray, inflated: FloatArray, effects: FloatArray
    ) -> FloatArray:
        earlier, of_log_chances = np.zeros((2, len(fits[0].fitted)))
        earlier[self._kept], of_log_chances[self._kept] = effects / chances, -effects * inflated
        return np.asarray(earlier + sum(fit.influence(of_log_chances) for fit in fits))


class GroupRecords:
    """One group's records. `rows` are their places in `part`, and no `status` is unknown."""

    def __init__(self, part: Lifetimes, missingness: Missingness) -> None:
        self.part = part
        self.rows: IntArray = np.arange(len(part))
        self.status: IntArray = part.codes
        self.steps: list[_Split | _StandIn] = []
        if not part.has_gaps:
            return
        if part.unclassified.any():
            self._add(_Split(part, self.rows, self.status, part.timed & part.has_status, part.unclassified))
        if not part.timed.all():
            self._add(_StandIn(part, self.rows, self.status, missingness))
        if (self.status == UNKNOWN_CAUSE).any():
            self._add(_Split(part, self.rows, self.status, self.status > CENSORED, self.status == UNKNOWN_CAUSE))

    def _add(self, step: _Split | _StandIn) -> None:
        self.steps.append(step)
        self.rows, self.status = step.rows, step.status

    def of(self, values: NDArray[Any]) -> NDArray[Any]:
        """Each record's entry of `values`, which has one for each row of the part."""
        return values[self.rows] if self.steps else values

    def weighting(self, weights: FloatArray) -> Weighting:
        """From the weights of the part's rows."""
        if not weights.any():  # in a replicate, of which no influence is asked
            return Weighting(np.zeros(len(self.rows)))
        return reduce(Weighting.then, self.steps, Weighting(weights))


class Records:
    """The records of several groups, one group after another. A group that cannot be analysed is None."""

    def __init__(self, groups: Sequence[GroupRecords | None], frame_size: int) -> None:
        self._frame_size = frame_size
        self._groups = [group for group in groups if group is not None]
        self.sizes = np.array([0 if group is None else len(group.rows) for group in groups])
        self.spans = [slice(*pair) for pair in pairwise(np.append(0, np.cumsum(self.sizes)))]
        self.time = _joined([group.of(group.part.time) for group in self._groups])
        self.status = _joined([group.status for group in self._groups])
        entries = [group.of(group.part.entry) for group in self._groups if group.part.entry is not None]
        self.entry = _joined(entries) if entries else None
        self.is_complete = not any(group.steps for group in self._groups)

    @cached_property
    def groups(self) -> IntArray:
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    @cached_property
    def rows(self) -> IntArray:
        """Each record's row of the frame."""
        return _joined([group.of(group.part.rows) for group in self._groups])

    @cached_property
    def is_observed(self) -> BoolArray:
        """Mark the records whose status was seen, and is not one of several possibilities."""
        return _joined([group.of(group.part.codes) >= CENSORED for group in self._groups])

    def weighting(self, weights: FloatArray | None = None) -> Weighting:
        """From a weight for each row of the frame; by default the sample's. Influences are for those rows too."""
        groups = self._groups
        each = [g.weighting(g.part.weights if weights is None else weights[g.part.rows]) for g in groups]
        return Weighting(_joined([own.values for own in each]), partial(self._influence, each))

    def _influence(self, each: list[Weighting], effects: FloatArray) -> FloatArray:
        by_row, ends = np.zeros(self._frame_size), np.cumsum([len(own.values) for own in each])
        for group, own, its_effects in zip(self._groups, each, np.split(effects, ends[:-1]), strict=True):
            by_row[group.part.rows] = own.influence(its_effects)
        return by_row


def _joined(arrays: list[NDArray[Any]]) -> NDArray[Any]:
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)
