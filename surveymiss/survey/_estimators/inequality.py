"""The Gini index and the Lorenz curve, with their exact derivatives in the weights (Osier 2009)."""

import copy
from abc import ABC, abstractmethod
from typing import Literal

import numpy as np

from surveymiss._core.options import check_choice
from surveymiss._core.types import FloatArray
from surveymiss._core.weighted import first_reaching
from surveymiss._inference.estimate import Estimate
from surveymiss._inference.intervals import Draft
from surveymiss._inference.protocol import ReplicateSource, Stacked
from surveymiss._inference.rows import WeightedRows
from surveymiss._inference.tabulation import Columns, CommonOptions, MeanInterval, Tabulation

LorenzTies = Literal["split", "below"]


class _OfSortedIncomes(ABC):
    """A statistic of each group's incomes in rising order. They are sorted once, for every replicate."""

    def __init__(self, rows: Tabulation, incomes: FloatArray, points: int) -> None:
        self._domains, self._weights, self._points = rows.domains, rows.weights, points
        self._orders = [own[np.argsort(incomes[own])] for own in rows.domains.members()]
        self._incomes = [incomes[order] for order in self._orders]
        self.estimate = self._at(rows.weights)

    @abstractmethod
    def _value(self, y: FloatArray, w: FloatArray) -> FloatArray | float: ...

    @abstractmethod
    def _influence(self, y: FloatArray, w: FloatArray, point: int, value: float) -> FloatArray: ...

    def _at(self, weights: FloatArray) -> FloatArray:
        values = np.full((self._domains.count, self._points), np.nan)
        for group, (order, y) in enumerate(zip(self._orders, self._incomes, strict=True)):
            w = weights[order]
            if w.sum() > 0 and w @ y > 0:
                values[group] = self._value(y, w)
        return values

    def influence(self, point: int) -> FloatArray:
        values = np.zeros(len(self._weights))
        for order, y, value in zip(self._orders, self._incomes, self.estimate[:, point], strict=True):
            if not np.isnan(value):
                values[order] = self._influence(y, self._weights[order], point, value)
        return values

    def changes(self, replicates: ReplicateSource) -> FloatArray:
        return replicates.each(self._domains, lambda _, weights: self._at(weights)) - self.estimate


class Gini(_OfSortedIncomes):
    """ΣΣ wᵢwⱼ|yᵢ − yⱼ| / (2 Σw Σwy), which is Eurostat's. The scale of the weights does not move it."""

    def _distances(self, y: FloatArray, w: FloatArray) -> FloatArray:
        """For each row, Σⱼ wⱼ|yᵢ − yⱼ|."""
        # From the least income, so that equal incomes give exactly zero.
        y = y - y[0]
        weight_below, income_below = w.cumsum(), (w * y).cumsum()
        return np.asarray(y * (2 * weight_below - weight_below[-1]) + income_below[-1] - 2 * income_below)

    def _value(self, y: FloatArray, w: FloatArray) -> float:
        return float(w @ self._distances(y, w) / (2 * w.sum() * (w @ y)))

    def _influence(self, y: FloatArray, w: FloatArray, point: int, value: float) -> FloatArray:
        size, total = w.sum(), w @ y
        return np.asarray(self._distances(y, w) / (size * total) - value * (1 / size + y / total))


class Lorenz(_OfSortedIncomes):
    """The share of all income that the poorest p of the population have.

    The rows at the quantile q are split, so that the share is of exactly p: Σ w·(min(y − q, 0) + p·q) / Σ w·y.
    Eurostat counts them all as below it.
    """

    def __init__(self, rows: Tabulation, incomes: FloatArray, at: FloatArray, ties: LorenzTies) -> None:
        self._probabilities, self._ties = at, ties
        super().__init__(rows, incomes, len(at))

    def _quantiles(self, y: FloatArray, below: FloatArray) -> FloatArray:
        return first_reaching(y, below / below[-1], self._probabilities)

    def _value(self, y: FloatArray, w: FloatArray) -> FloatArray:
        weight_below, income_below = np.append(0.0, w.cumsum()), np.append(0.0, (w * y).cumsum())
        quantiles = self._quantiles(y, weight_below[1:])
        if self._ties == "below":
            poorer = np.searchsorted(y, quantiles, side="right") * (self._probabilities > 0)
            return np.asarray(income_below[poorer] / income_below[-1])
        poorer = np.searchsorted(y, quantiles)
        split = quantiles * (self._probabilities * weight_below[-1] - weight_below[poorer])
        return np.asarray((income_below[poorer] + split) / income_below[-1])

    def changes(self, replicates: ReplicateSource) -> FloatArray:
        if self._ties == "split":
            return super().changes(replicates)
        # Whole rows jump across the quantile, which would inflate a jackknife. The split shares move smoothly.
        smooth = copy.copy(self)
        smooth._ties = "split"
        smooth.estimate = smooth._at(self._weights)
        return smooth.changes(replicates)

    def _influence(self, y: FloatArray, w: FloatArray, point: int, value: float) -> FloatArray:
        p, q = self._probabilities[point], self._quantiles(y, w.cumsum())[point]
        held = np.minimum(y - q, 0) + p * q
        return np.asarray((held - (w @ held) / (w @ y) * y) / (w @ y))


def note_negative_incomes(rows: Tabulation, draft: Draft, incomes: list[FloatArray], effect: str) -> None:
    """`incomes` has an array for each column, whose estimates lie together within each group."""
    has_any = np.column_stack([rows.domains.sums((y < 0) & (rows.weights != 0)) > 0 for y in incomes])
    where = np.repeat(has_any.ravel(), len(draft.estimate) // has_any.size)
    draft.note(
        where, f"Some incomes are negative, and count as they are: {effect}. To count them as zero, recode them."
    )


def _draft(rows: Tabulation, statistic: Stacked, incomes: list[FloatArray], effect: str) -> Draft:
    draft = rows.draft(statistic)
    has_none = np.isnan(draft.estimate) & np.repeat(~np.isnan(rows.totals), statistic.estimate.shape[1])
    for row in np.flatnonzero(has_none):
        draft.notes[row] = "The incomes here do not sum to more than zero, so they have no shares."
    note_negative_incomes(rows, draft, incomes, effect)
    return draft


def _least(incomes: list[FloatArray]) -> float:
    return 0.0 if all(y.min(initial=0) >= 0 for y in incomes) else -np.inf


def gini(sample: WeightedRows, columns: Columns, options: CommonOptions, interval: MeanInterval) -> Estimate:
    rows = Tabulation(sample.weighted_members(), columns.names, options, jointly=False)
    incomes = [rows.numbers(name) for name in columns.names]
    statistic = Stacked([Gini(rows, y, 1) for y in incomes])
    draft = _draft(rows, statistic, incomes, "the index can then exceed 1")
    draft.deny_interval(draft.estimate == 0, "These incomes are all equal, so the SE gives no interval.")
    limits = rows.limits(draft, statistic, interval, bounds=(0, 1 - _least(incomes)))
    return rows.finish(
        draft, limits, f"Gini index of {columns}", f"Gini index of {columns}", columns.crossed(), kind="gini"
    )


def lorenz(
    sample: WeightedRows,
    columns: Columns,
    at: FloatArray,
    ties: LorenzTies,
    options: CommonOptions,
    interval: MeanInterval,
) -> Estimate:
    check_choice("ties", ties, LorenzTies)
    rows = Tabulation(sample.weighted_members(), columns.names, options, jointly=False)
    incomes = [rows.numbers(name) for name in columns.names]
    statistic = Stacked([Lorenz(rows, y, at, ties) for y in incomes])
    draft = _draft(rows, statistic, incomes, "the share of the poorest can then be below zero")
    # The ends of the curve are 0 and 1 in any population.
    is_end = np.resize((at == 0) | (at == 1), len(draft.se))
    draft.se[is_end] *= 0
    is_known = is_end | np.repeat(rows.is_census, statistic.estimate.shape[1])
    draft.deny_interval(~is_known & (draft.se < 1e-13), "No row's weight moves this share, so there is no interval.")
    limits = rows.limits(draft, statistic, interval, bounds=(_least(incomes), 1))
    what = f"Lorenz shares of {columns}"
    return rows.finish(
        draft, limits, what, f"share of {columns}", columns.crossed({"at": at}), kind="lorenz", variant=ties
    )
