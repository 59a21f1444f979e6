"""The distribution of m + ν·e, for weighted recipients (m, ν) and weighted atoms e.

No array ever has a cell for each pair: the atoms are sorted once, and each recipient is a binary search.
"""

from dataclasses import dataclass

import numpy as np

from surveymiss._core.types import FloatArray, IntArray


@dataclass(frozen=True)
class Atoms:
    """Sorted values. `cumulative[k]` is the mass of the first k; None if each has mass 1."""

    values: FloatArray
    cumulative: FloatArray | None

    @classmethod
    def of(cls, values: FloatArray, masses: FloatArray | None = None) -> "Atoms":
        """Ties are merged, so that a search among the pairs can always narrow."""
        if masses is None:
            ordered, cumulative = np.sort(values), None
        else:
            order = np.argsort(values)
            ordered, cumulative = values[order], np.append(0.0, np.cumsum(masses[order]))
        is_new = ordered[1:] != ordered[:-1]
        if np.count_nonzero(is_new) >= 0.5 * len(is_new):
            return cls(ordered, cumulative)
        ends = np.concatenate([[0], np.flatnonzero(is_new) + 1, [len(ordered)]])
        return cls(ordered[ends[:-1]], ends.astype(float) if cumulative is None else cumulative[ends])

    def mass(self, counts: IntArray) -> FloatArray:
        return counts.astype(float) if self.cumulative is None else self.cumulative[counts]

    @property
    def total(self) -> float:
        return float(len(self.values) if self.cumulative is None else self.cumulative[-1])


@dataclass(frozen=True)
class Recipients:
    mean: FloatArray
    scale: FloatArray | None
    weights: FloatArray

    @classmethod
    def of(cls, mean: FloatArray, scale: FloatArray | None, weights: FloatArray) -> "Recipients":
        """By falling mean, so that the binary searches run in order, which is several times faster."""
        order = np.argsort(-mean)
        order = order[weights[order] != 0]
        return cls(mean[order], None if scale is None else scale[order], weights[order])

    def _counts(self, atoms: Atoms, points: FloatArray) -> IntArray:
        thresholds = points[:, None] - self.mean
        return atoms.values.searchsorted(thresholds if self.scale is None else thresholds / self.scale, "right")

    def mass_below(self, atoms: Atoms, points: FloatArray) -> FloatArray:
        if self.scale is None and len(self.mean) > 2 * len(atoms.values) > 0:
            # A sum is symmetric in its two terms, so search with the fewer.
            masses = np.diff(atoms.mass(np.arange(len(atoms.values) + 1)))
            means = Atoms(self.mean[::-1].copy(), np.append(0.0, np.cumsum(self.weights[::-1])))
            return Recipients(atoms.values[::-1].copy(), None, masses[::-1].copy()).mass_below(means, points)
        return np.asarray(self.mass_and_pairs_below(atoms, points)[0])

    def mass_and_pairs_below(self, atoms: Atoms, points: FloatArray) -> FloatArray:
        """Two rows: the mass at or below each point, and the number of (recipient, atom) pairs there."""
        found = np.empty((2, len(points)))
        step = max(1, 2**18 // max(len(self.mean), 1))
        for start in range(0, len(points), step):
            counts = self._counts(atoms, points[start : start + step])
            found[:, start : start + step] = atoms.mass(counts) @ self.weights, counts.sum(axis=1)
        return found

    def jumps(self, atoms: Atoms, low: float, high: float, most: float) -> tuple[float, FloatArray] | None:
        """The mass up to `low`, and the position and mass of each pair in (low, high]; None if too many."""
        starts, ends = self._counts(atoms, np.array([low, high]))
        lengths = ends - starts
        if lengths.sum() > most:
            return None
        owner = np.repeat(np.arange(len(starts)), lengths)
        atom = np.arange(len(owner)) + (ends - np.cumsum(lengths))[owner]
        positions = self.mean[owner] + atoms.values[atom] * (1 if self.scale is None else self.scale[owner])
        masses = self.weights[owner] * (atoms.mass(atom + 1) - atoms.mass(atom))
        return float(atoms.mass(starts) @ self.weights), np.stack([positions, masses])
