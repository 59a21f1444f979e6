"""A fine histogram, from which a quantile of streamed values can be bracketed before any pass looks for it."""

from dataclasses import dataclass

import numpy as np

from surveymiss._core.types import FloatArray, IntArray

_CELLS = 2**16
# The grid reaches sinh(10), or 11,000, spreads from its centre.
_REACH = 10.0


@dataclass(frozen=True)
class Grid:
    """Cells that are even near the centre, and widen in proportion far from it. Every batch shares them."""

    centre: float
    spread: float
    groups: int = 1

    @property
    def cells(self) -> int:
        return max(_CELLS // self.groups, 256)

    def at(self, positions: FloatArray) -> FloatArray:
        """The values at some positions, which count cells."""
        return np.asarray(self.centre + (self.spread or 1) * np.sinh(_REACH * (2 * positions / self.cells - 1)))

    def histogram(self, values: FloatArray, masses: FloatArray | None, group: IntArray | None = None) -> FloatArray:
        """Groups × cells. A row whose group is −1 is left out."""
        positions = np.arcsinh((values - self.centre) / (self.spread or 1))
        positions += _REACH
        positions *= self.cells / (2 * _REACH)
        cells = positions.clip(0, self.cells - 1, out=positions).astype(np.intp)
        if group is None:
            return np.bincount(cells, masses, self.cells).astype(float)[None]
        counts = np.bincount(cells + (group + 1) * self.cells, masses, (self.groups + 1) * self.cells)
        return counts.astype(float).reshape(-1, self.cells)[1:]

    def sketches(self, histogram: FloatArray) -> "list[Sketch]":
        edges = self.at(np.arange(self.cells + 1.0))
        return [Sketch(edges, np.append(0, own.cumsum()) / (own.sum() or 1)) for own in histogram]


@dataclass(frozen=True)
class Sketch:
    """A CDF at some edges, which is taken as straight between them."""

    edges: FloatArray
    shares: FloatArray

    def below(self, points: FloatArray) -> FloatArray:
        return np.asarray(np.interp(points, self.edges, self.shares))
