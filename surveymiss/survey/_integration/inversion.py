"""Exact quantiles of a mixture whose atoms come in batches: bracket, then select.

Each pass evaluates the CDF at a few points around an interpolated guess. Once a bracket holds few enough
jumps, they are listed, and the quantile is the jump at which the CDF reaches the probability. With a sketch of the
atoms the first guess is nearly always that close, and one pass is enough.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from surveymiss._core.types import FloatArray, IntArray
from surveymiss._core.weighted import SHARE_TOLERANCE
from surveymiss.survey._integration.mixture import Atoms, Recipients
from surveymiss.survey._integration.sample.batches import Batches, InMemory
from surveymiss.survey._integration.sketch import Sketch

Jumps = tuple[float, FloatArray] | None


@dataclass(frozen=True)
class Extent:
    """A set of atoms over all batches: total mass, number of rows, range, and rough centre and spread."""

    mass: float
    count: int
    low: float
    high: float
    centre: float
    spread: float
    sketch: Sketch | None = None


@dataclass(frozen=True)
class _Effort:
    """A pass over files is dear and a point is cheap; in memory it is the other way round."""

    first_points: int
    ladder: tuple[float, ...]
    jumps_listed: int


_IN_MEMORY = _Effort(8, (1.0,), 3_000)
_IN_PASSES = _Effort(48, (1 / 512, 1 / 64, 1 / 8, 1.0, 8.0), 200_000)


class _Curve:
    """The points at which one group's CDF is known, with the number of jumps up to each."""

    def __init__(self, recipients: Recipients, extent: Extent) -> None:
        self.recipients, self.extent = recipients, extent
        scale = 1.0 if recipients.scale is None else recipients.scale
        self.first = float((recipients.mean + scale * extent.low).min())
        self.last = float((recipients.mean + scale * extent.high).max())
        self.resolution = 8 * float(np.spacing(max(abs(self.first), abs(self.last), np.abs(recipients.mean).max())))
        pairs = float(len(recipients.mean) * extent.count)
        self.tolerance = min(SHARE_TOLERANCE, max(0.01 / pairs, 1e-14))
        self.known = np.array([[self.first - self.resolution, self.last + self.resolution], [0, 1], [0, pairs]])

    def first_points(self, count: int) -> FloatArray:
        mean, scale, extent = self.recipients.mean, self.recipients.scale, self.extent
        typical = 1.0 if scale is None else scale.mean()
        spread = np.hypot(mean.std(), typical * extent.spread)
        points = mean.mean() + typical * extent.centre + spread * np.linspace(-2.6, 2.6, count)
        return np.asarray(points[(points > self.first) & (points < self.last)])

    def sketched_window(self, probability: float, jumps: int) -> tuple[float, float]:
        """A stretch that holds about so many jumps around a quantile, by the sketch."""
        sketch, recipients = self.extent.sketch, self.recipients
        assert sketch is not None
        lowest, highest = self.known[0, [0, -1]].tolist()

        def quantile(share: float) -> float:
            def excess(point: float) -> float:
                thresholds = (point - recipients.mean) / (1.0 if recipients.scale is None else recipients.scale)
                return float(recipients.weights @ sketch.below(thresholds) - share)

            if excess(lowest) >= 0:
                return float(lowest)
            if excess(highest) <= 0:
                return float(highest)
            return float(scipy.optimize.brentq(excess, lowest, highest, xtol=self.resolution, disp=False))

        reach = jumps / self.known[2, -1] / 2
        low, high = quantile(probability - reach), quantile(probability + reach)
        if len(recipients.mean) > 1:
            return low, high
        # One recipient leaves the atoms' ties unsmoothed, and a tie may lie anywhere in its cell.
        edges = recipients.mean + sketch.edges * (1.0 if recipients.scale is None else recipients.scale)
        ends = np.concatenate([[lowest], edges.clip(lowest, highest), [highest]])
        return float(ends[ends[1:].searchsorted(low)]), float(ends[ends[:-1].searchsorted(high, "right")])

    def learn(self, points: FloatArray, found: FloatArray) -> None:
        known = np.hstack([self.known, [points, found[0] / self.extent.mass, found[1]]])
        self.known = known[:, np.argsort(known[0], kind="stable")]


class _Search:
    """The search for one quantile."""

    def __init__(self, group: int, curve: _Curve, probability: float, effort: _Effort) -> None:
        self.group, self.curve, self.effort = group, curve, effort
        self.needed = probability * (1 - curve.tolerance)
        self.pairs_before = np.inf
        self.is_certain = False
        self._has_sketch = curve.extent.sketch is not None

    def plan(self) -> tuple[list[float], tuple[float, float, float] | None]:
        """The points to evaluate next, and perhaps a window (low, high, most jumps) to list."""
        above = int(np.argmax(self.curve.known[1] >= self.needed))
        (low, high), (below_low, below_high), counts = self.curve.known[:, above - 1 : above + 1].tolist()
        pairs, budget = counts[1] - counts[0], self.effort.jumps_listed
        self.is_certain = pairs <= budget or high - low <= self.curve.resolution
        if self.is_certain:
            return [], (low, high, np.inf)
        if self._has_sketch:
            self._has_sketch = False
            start, end = self.curve.sketched_window(self.needed, budget)
            # Should the window miss, these points bracket the quantile for the next pass.
            around = (start + end) / 2 + (end - start) * np.array([-256, -4, 4, 256])
            return around[(around > low) & (around < high)].tolist(), (start, end, 4 * budget)
        # A CDF is straighter on the normal scale.
        normal = scipy.special.ndtri(np.clip([below_low, self.needed, below_high], 1e-15, 1 - 1e-15))
        guess = (normal[1] - normal[0]) / (normal[2] - normal[0]) if normal[2] > normal[0] else 0.5
        # As a share of the bracket, the guess errs by the curve's bend and by the jumps' roughness.
        error = min(0.1, (normal[2] - normal[0]) / 20 + 1.5 / np.sqrt(pairs))
        offsets = [sign * error * rung for rung in self.effort.ladder for sign in (-1, 1)]
        shares = [guess + offset for offset in offsets]
        if pairs > self.pairs_before / 4:
            shares += np.linspace(0, 1, 2 * len(self.effort.ladder) + 2).tolist()
        self.pairs_before = pairs
        points = [low + share * (high - low) for share in shares if 0 < share < 1]
        reach = budget / pairs / 2
        if reach < error * self.effort.ladder[0]:
            return points, None
        ends = [low + min(max(share, 0), 1) * (high - low) for share in (guess - reach, guess + reach)]
        return points, (ends[0], ends[1], 4 * budget)

    def select(self, jumps: Jumps) -> float | None:
        if jumps is None:
            return None
        start, (positions, masses) = jumps
        order = np.argsort(positions)
        needed = self.needed * self.curve.extent.mass
        reached = start + np.cumsum(masses[order]) >= needed
        if start < needed and reached.any():
            return float(positions[order[reached.argmax()]])
        # A bracket that is known to hold the quantile can miss it here only by the rounding of sums.
        return float(positions[order[-1 if start < needed else 0]]) if self.is_certain else None


class Mixtures:
    """For each group, its recipients (with weights that sum to 1) mixed over one of each batch's atom sets."""

    def __init__(
        self,
        batches: Batches[Sequence[Atoms]],
        recipients: Sequence[Recipients | None],
        atom_set: Sequence[int],
        extents: Sequence[Extent],
    ) -> None:
        self._batches, self._atom_set = batches, atom_set
        self._effort = _IN_MEMORY if isinstance(batches, InMemory) else _IN_PASSES
        self._curves = {
            group: _Curve(own, extents[atom_set[group]]) for group, own in enumerate(recipients) if own is not None
        }

    def quantiles(self, groups: IntArray, probabilities: FloatArray) -> FloatArray:
        """NaN where the probability is NaN."""
        found = np.full(len(groups), np.nan)
        searches = {}
        for index, (group, probability) in enumerate(zip(groups.tolist(), probabilities.tolist(), strict=True)):
            curve = self._curves[group]
            if 0 < probability < 1:
                searches[index] = _Search(group, curve, probability, self._effort)
            elif not np.isnan(probability):
                found[index] = curve.first if probability <= 0 else curve.last
        curves = {s.group: s.curve for s in searches.values() if s.curve.extent.sketch is None}
        fresh = {g: own.first_points(self._effort.first_points) for g, own in curves.items() if own.known.shape[1] == 2}
        if fresh:
            self._pass(fresh, [])
        while searches:
            plans = {index: search.plan() for index, search in searches.items()}
            points: dict[int, list[float]] = {}
            for index, (own, _) in plans.items():
                points.setdefault(searches[index].group, []).extend(own)
            listing = [index for index, (_, window) in plans.items() if window is not None]
            windows = [(searches[index].group, plans[index][1]) for index in listing]
            listed = self._pass({group: np.array(own) for group, own in points.items()}, windows)
            for index, jumps in zip(listing, listed, strict=True):
                if (quantile := searches[index].select(jumps)) is not None:
                    found[index] = quantile
                    del searches[index]
        return found

    def _pass(self, points: dict[int, FloatArray], windows: Sequence[tuple[int, Any]]) -> list[Jumps]:
        recipients = {group: self._curves[group].recipients for group in points}
        atom_set = self._atom_set

        def summarise(atoms: Sequence[Atoms]) -> tuple[list[FloatArray], list[Jumps]]:
            return (
                [recipients[g].mass_and_pairs_below(atoms[atom_set[g]], own) for g, own in points.items()],
                [recipients[g].jumps(atoms[atom_set[g]], *window) for g, window in windows],
            )

        def merge(first: Any, second: Any) -> tuple[list[FloatArray], list[Jumps]]:
            sums = [left + right for left, right in zip(first[0], second[0], strict=True)]
            return sums, [
                _join(left, right, window[2])
                for left, right, (_, window) in zip(first[1], second[1], windows, strict=True)
            ]

        sums, jumps = self._batches.fold(summarise, merge)
        for (group, own), found in zip(points.items(), sums, strict=True):
            self._curves[group].learn(own, found)
        return list(jumps)


def _join(first: Jumps, second: Jumps, most: float) -> Jumps:
    if first is None or second is None or first[1].shape[1] + second[1].shape[1] > most:
        return None
    return first[0] + second[0], np.hstack([first[1], second[1]])
