"""The Kaplan–Meier and Aalen–Johansen curves of all the groups, and what is read from them.

To first order, a summary of the survival curve moves by Σ_j a_j Δlog(1 − h_j), where h_j is the share of those at
risk who have an event at the j-th time. We call the a_j its loadings.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise

import numpy as np
import scipy

from surveymiss._core.limits import CELLS_IN_MEMORY, check_limit
from surveymiss._core.types import BoolArray, FloatArray, IntArray
from surveymiss._inference.protocol import SamplingError
from surveymiss._models.risk_sets import RiskSets
from surveymiss.survival._data.records import Records

# Survivors with less than this share of their group's weight are a rounding error of the running sums.
_ROUNDING = 1e-13


class EventTimes:
    """The times at which each group's curve can fall, which no weight changes. Its groups are the strata of `sets`."""

    def __init__(self, records: Records, is_event: BoolArray) -> None:
        self.records, count = records, len(records.spans)
        self.sets = RiskSets.of(
            records.time, is_event, entry=records.entry, strata=records.groups if count > 1 else None
        )
        self.spans = [
            slice(*pair) for pair in pairwise(np.pad(self.sets.bounds, (0, count + 1 - len(self.sets.bounds)), "edge"))
        ]
        seen = records.time if records.entry is None else np.where(records.time > records.entry, records.time, np.nan)
        # The end of each group's follow-up.
        self.ends = np.array([np.fmax.reduce(seen[span], initial=np.nan) for span in records.spans])

    def steps(self, times: FloatArray) -> IntArray:
        """For groups × times, the last set up to each time; or the spare place, before the group's first event."""
        steps = np.empty(times.shape, dtype=np.intp)
        for group, span in enumerate(self.spans):
            passed = np.searchsorted(self.sets.times[span], times[group], side="right")
            steps[group] = np.where(passed > 0, span.start + passed - 1, len(self.sets))
        return steps


class ProductLimit:
    """The survival curves at some weights. Arrays have an entry for each risk set."""

    def __init__(self, events: EventTimes, weights: FloatArray) -> None:
        self.events, self.sets, self.weights = events, events.sets, weights
        self._totals = np.array([weights[span].sum() for span in events.records.spans])
        self.deaths = self.sets.event_sums(weights[self.sets.events])
        survivors = self.sets.risk_sums(weights) - self.deaths
        survivors[np.abs(survivors) < _ROUNDING * self._totals[self.sets.strata]] = 0
        # Where there is no one, these are infinite, so that ratios to them are 0.
        self.at_risk, self._survivors = (np.where(n != 0, n, np.inf) for n in (self.deaths + survivors, survivors))
        self.hazard = self.deaths / self.at_risk
        with np.errstate(divide="ignore", invalid="ignore"):
            self.survival = np.exp(self.sets.accumulate(np.log1p(-self.hazard)))

    @cached_property
    def before(self) -> FloatArray:
        """The curve just before each set's time."""
        return np.where(np.diff(self.sets.strata, prepend=-1) > 0, 1, np.roll(self.survival, 1))

    @cached_property
    def greenwood(self) -> FloatArray:
        """The variance of log(1 − h), for weights of 1."""
        return self.hazard / self._survivors

    def is_known(self, times: FloatArray, steps: IntArray) -> BoolArray:
        """Past the end of follow-up a curve is known only if it has reached 0."""
        is_seen = (times <= self.events.ends[:, None]) | (np.append(self.survival, 1)[steps] == 0)
        return np.asarray(is_seen & (self._totals > 0)[:, None])

    def influence(self, loadings: FloatArray) -> FloatArray:
        influence = self.sets.while_at_risk(loadings * self.greenwood)
        influence[self.sets.events] -= (loadings / self._survivors)[self.sets.event_sets]
        return influence


@dataclass(frozen=True)
class _Reading:
    """Some curves, read at groups × times."""

    curves: ProductLimit
    times: FloatArray

    @cached_property
    def _steps(self) -> IntArray:
        return self.curves.events.steps(self.times)

    def _where_known(self, values: FloatArray) -> FloatArray:
        return np.where(self.curves.is_known(self.times, self._steps), values, np.nan)

    def _up_to(self, point: int) -> BoolArray:
        """Mark the sets that come by each group's time."""
        return np.asarray(self.curves.sets.times <= self.times[self.curves.sets.strata, point])

    def _by_set(self, values: FloatArray) -> FloatArray:
        """Each set's entry of `values`, which has one for each group."""
        return np.nan_to_num(values)[self.curves.sets.strata]


class Survival(_Reading):
    @cached_property
    def values(self) -> FloatArray:
        return self._where_known(np.append(self.curves.survival, 1)[self._steps])

    def influence(self, point: int) -> FloatArray:
        return self.curves.influence(self._by_set(self.values[:, point]) * self._up_to(point))

    def classical_error(self) -> SamplingError:
        """Greenwood's."""
        of_logarithm = np.append(self.curves.sets.accumulate(self.curves.greenwood), 0)[self._steps]
        return SamplingError(self.values**2 * of_logarithm, partial(_greenwood_covariance, self.values, of_logarithm))


def _greenwood_covariance(survival: FloatArray, of_logarithm: FloatArray) -> FloatArray:
    check_limit("Covariances", survival.size**2, CELLS_IN_MEMORY, "Ask for fewer times.")
    pairs = zip(survival, of_logarithm, strict=True)
    return np.asarray(scipy.linalg.block_diag(*(np.outer(s, s) * np.minimum.outer(v, v) for s, v in pairs)))


class RestrictedMean(_Reading):
    """The area under the survival curve, from 0 to each time."""

    @cached_property
    def _areas(self) -> FloatArray:
        sets = self.curves.sets
        widths = np.where(np.diff(sets.strata, prepend=-1) > 0, sets.times, np.diff(sets.times, prepend=0))
        return sets.accumulate(widths * self.curves.before)

    @cached_property
    def values(self) -> FloatArray:
        steps, last = self._steps, np.append(self.curves.sets.times, 0)[self._steps]
        rest = np.append(self.curves.survival, 1)[steps] * (self.times - last)
        return self._where_known(np.append(self._areas, 0)[steps] + rest)

    def _loadings(self, point: int) -> FloatArray:
        return np.asarray((self._by_set(self.values[:, point]) - self._areas) * self._up_to(point))

    def influence(self, point: int) -> FloatArray:
        return self.curves.influence(self._loadings(point))

    def classical_error(self) -> SamplingError:
        sets, points = self.curves.sets, range(self.times.shape[1])
        terms = (self._loadings(point) ** 2 * self.curves.greenwood for point in points)
        variance = np.column_stack([np.bincount(sets.strata, each, len(self.times)) for each in terms])
        return SamplingError(variance.astype(float), self._classical_covariance)

    def _classical_covariance(self) -> FloatArray:
        points = self.times.shape[1]
        cells = max(self.times.size**2, points * len(self.curves.sets))
        check_limit("Covariances", cells, CELLS_IN_MEMORY, "Ask for fewer horizons.")
        roots = np.array([self._loadings(point) for point in range(points)]) * np.sqrt(self.curves.greenwood)
        blocks = (roots[:, span] @ roots[:, span].T for span in self.curves.events.spans)
        return np.asarray(scipy.linalg.block_diag(*blocks))


@dataclass(frozen=True)
class CumulativeIncidence(_Reading):
    """Aalen and Johansen's (1978) estimate. The points are each of the `causes` in turn, at each of the times."""

    causes: tuple[int, ...]

    @cached_property
    def _is_of_cause(self) -> BoolArray:
        """Events × causes."""
        return np.asarray(self.curves.events.records.status[self.curves.sets.events, None] == self.causes)

    @cached_property
    def _jumps(self) -> FloatArray:
        """Sets × causes."""
        curves, sets = self.curves, self.curves.sets
        deaths = sets.event_sums(self._is_of_cause * curves.weights[sets.events, None])
        return np.asarray(deaths * (curves.before / curves.at_risk)[:, None])

    @cached_property
    def _risen(self) -> FloatArray:
        return self.curves.sets.accumulate(self._jumps)

    @cached_property
    def values(self) -> FloatArray:
        return np.hstack([self._where_known(np.append(risen, 0)[self._steps]) for risen in self._risen.T])

    def influence(self, point: int) -> FloatArray:
        curves, sets = self.curves, self.curves.sets
        cause, time = divmod(point, self.times.shape[1])
        counts = self._up_to(time)
        # A row moves the cause's own hazard, and through the survival curve every later jump.
        influence = curves.influence((self._by_set(self.values[:, point]) - self._risen[:, cause]) * counts)
        influence -= sets.while_at_risk(counts * self._jumps[:, cause] / curves.at_risk)
        own = (counts * curves.before / curves.at_risk)[sets.event_sets]
        influence[sets.events] += own * self._is_of_cause[:, cause]
        return influence
