"""One group's lifetimes, weighted for censoring and for missing times."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from surveymiss._core.errors import DataError
from surveymiss._core.types import FloatArray, IntArray
from surveymiss.survival._lifetimes import Lifetimes
from surveymiss.survival._masses import Censoring, availability_by_event, event_probabilities, unit_masses
from surveymiss.survival._series import Axis, cosines

Missingness = Literal["complete", "mcar", "mar"]

_CELLS_IN_BLOCK = 2_000_000


@dataclass(frozen=True)
class Weighting:
    """The rows with a time, in order: `slot` places each among the distinct `times`.

    `death` and `censoring` split each row's weight, inflated for those with no time; `availability` is that of
    censored rows, then of events. `weights` average 1 over all rows, with or without a time.
    """

    times: FloatArray
    slot: IntArray
    death: FloatArray
    censoring: FloatArray
    units: FloatArray
    availability: FloatArray
    weights: FloatArray

    @classmethod
    def of(
        cls, part: Lifetimes, missingness: Missingness, censoring: Censoring, weights: FloatArray | None = None
    ) -> "Weighting":
        weights = part.weights if weights is None else weights
        timed = part.timed
        if not weights[timed].any():
            raise DataError(f"No row with a time has any weight{part.where}.")
        weights = weights / weights.mean()
        died = event_probabilities(part.time, part.died, weights)
        split = np.array([1 - died, died]) * weights
        if missingness == "mar":
            available, everyone = split[:, timed].sum(axis=1), split.sum(axis=1)
            if ((available == 0) & (everyone > 0)).any():
                raise DataError(f"Every event, or every censored row, lacks its time{part.where}.")
            availability = availability_by_event(available, everyone, len(part), censoring)
        else:
            availability = np.full(2, weights[timed].sum() / weights.sum())
        censored, death = split[:, timed] / availability[:, None]
        time = part.time[timed]
        is_new = np.diff(time, prepend=-1) > 0
        slot = np.cumsum(is_new) - 1
        deaths, losses = (np.bincount(slot, values).astype(float) for values in (death, censored))
        units = unit_masses(deaths, losses, len(part), censoring)
        return cls(time[is_new], slot, death, censored, units, availability, weights)

    @property
    def row_masses(self) -> FloatArray:
        return self.death * self.units[self.slot]

    @property
    def masses(self) -> FloatArray:
        return self.by_time(self.row_masses)

    def by_time(self, values: FloatArray) -> FloatArray:
        return np.bincount(self.slot, values).astype(float)

    def coefficients(self, axis: Axis, top: int) -> tuple[FloatArray, FloatArray]:
        """Equation 12 or 17, and the variance of each as a weighted mean of one term a row, zeros included."""
        masses, size = self.row_masses, len(self.weights)
        sums = np.array([self.by_time(values) for values in (masses, masses * self.weights[: len(masses)], masses**2)])
        used = np.flatnonzero((self.times <= axis.upper) & (sums[0] > 0))
        moments = np.zeros((3, top + 1))
        step = max(1, _CELLS_IN_BLOCK // (top + 1))
        for start in range(0, len(used), step):
            block = used[start : start + step]
            basis = cosines(axis.scaled(self.times[block]), top)
            moments[:2] += sums[:2, block] @ basis.T
            moments[2] += basis**2 @ sums[2, block]
        theta, cross, squares = moments
        spread = squares - 2 * theta * cross / size + theta**2 * (self.weights @ self.weights) / size**2
        return theta, np.maximum(spread, 0) * size / (size - 1)
