"""Henderson's mixed model equations: the normal posterior of the coefficients, given the effects' SDs.

The effect with most levels has a diagonal block, which is eliminated in linear time. The block of an effect that it is
nested in stays diagonal, so that one goes next, and so on up the chain. Only what is left is factored as a matrix.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
import scipy

from surveymiss._core import limits
from surveymiss._core.linear import indicators
from surveymiss._core.types import FloatArray, IntArray
from surveymiss._models.random_effects.design import MixedDesign, parents


class Layout:
    """Which effects form the chain, and where the others lie among the dense coefficients. Every level has a cell."""

    def __init__(self, design: MixedDesign) -> None:
        self.design, self.width = design, design.fixed.shape[1]
        finest, *others = np.argsort(-np.array(design.sizes), kind="stable").tolist()
        self.chain, self.crossed = [finest], []
        self.parents: list[IntArray] = []
        for effect in others:
            found = parents(design.codes[self.chain[-1]], design.codes[effect])
            if found is None:
                self.crossed.append(effect)
            else:
                self.chain.append(effect)
                self.parents.append(found)
        self.positions = [np.arange(*design.starts[effect : effect + 2]) for effect in range(len(design.sizes))]
        self.dense = np.concatenate([np.arange(self.width), *(self.positions[effect] for effect in self.crossed)])
        remedy = "Only the largest effect, and those that it is nested in, may be so large. Drop an interaction."
        limits.check_limit("Fixed terms and crossed levels", len(self.dense), limits.MODEL_COLUMNS, remedy)
        pairs = design.sizes[finest] * len(self.dense)
        limits.check_limit("Pairs of an area and another coefficient", pairs, limits.CELLS_IN_MEMORY // 10, remedy)
        self.areas = design.codes[finest]
        ends = np.cumsum([self.width, *(design.sizes[effect] for effect in self.crossed)])
        self.columns = [start + design.codes[effect] for start, effect in zip(ends, self.crossed, strict=False)]
        self.sums_by_area = indicators(self.areas, design.sizes[finest]).T
        self.sums_by_column = [indicators(columns, len(self.dense)).T for columns in self.columns]
        self.sums_by_parent = [indicators(up, int(up.max()) + 1).T.tocsr() for up in self.parents]


class Equations:
    """The cross-products of a linear model in which each cell has a known precision.

    `totals` are the precisions times the responses. `fixed_precision` is the prior's, for each fixed coefficient.
    """

    def __init__(self, layout: Layout, weights: FloatArray, totals: FloatArray, fixed_precision: FloatArray) -> None:
        self.layout, self.fixed_precision = layout, fixed_precision
        fixed, width, size = layout.design.fixed, layout.width, len(layout.dense)
        weighted = fixed * weights[:, None]
        self.area_weights, self.area_totals = layout.sums_by_area @ weights, layout.sums_by_area @ totals
        areas = len(self.area_weights)
        self.coupling = np.zeros((areas, size))
        self.coupling[:, :width] = layout.sums_by_area @ weighted
        self.totals, lower, diagonal = np.zeros(size), np.zeros((size, size)), np.zeros(size)
        self.totals[:width] = totals @ fixed
        for columns, sums in zip(layout.columns, layout.sums_by_column, strict=True):
            self.coupling += _table(layout.areas, columns, weights, (areas, size))
            self.totals += sums @ totals
            lower[:, :width] += sums @ weighted
            diagonal += sums @ weights
        for first, second in combinations(layout.columns, 2):
            lower += _table(second, first, weights, (size, size))
        self.gram = lower + lower.T + np.diag(diagonal)
        self.gram[:width, :width] = fixed.T @ weighted


def _table(rows: IntArray, columns: IntArray, weights: FloatArray, shape: tuple[int, int]) -> FloatArray:
    return np.asarray(np.bincount(rows * shape[1] + columns, weights, shape[0] * shape[1]).reshape(shape), dtype=float)


@dataclass(frozen=True)
class _Link:
    """An effect of the chain. Each level is ``centre - slopes @ dense - pull * (its ancestors' sum)``, plus noise."""

    centre: FloatArray
    slopes: FloatArray
    pull: FloatArray
    variance: FloatArray


class Solution:
    """The coefficients' posterior at some SDs. `log_likelihood` is the SDs' marginal one, up to a constant."""

    def __init__(self, equations: Equations, sds: FloatArray) -> None:
        self._layout = layout = equations.layout
        sizes = np.array(layout.design.sizes)
        prior = np.concatenate([equations.fixed_precision, np.repeat(sds[layout.crossed] ** -2, sizes[layout.crossed])])
        gram, totals = equations.gram + np.diag(prior), equations.totals.copy()
        weights, coupling, own_totals = equations.area_weights, equations.coupling, equations.area_totals
        self._links: list[_Link] = []
        twice = -2 * sizes @ np.log(sds)
        for depth, effect in enumerate(layout.chain):
            variance = 1 / (weights + sds[effect] ** -2)
            link = _Link(own_totals * variance, coupling * variance[:, None], weights * variance, variance)
            self._links.append(link)
            gram -= coupling.T @ link.slopes
            totals -= link.centre @ coupling
            twice += np.log(variance).sum() + link.centre @ own_totals
            if depth < len(layout.parents):
                sums, precision = layout.sums_by_parent[depth], sds[effect] ** -2
                weights, coupling, own_totals = (precision * (sums @ x) for x in (link.pull, link.slopes, link.centre))
        self._root = np.linalg.cholesky(gram)
        self._whitened = scipy.linalg.solve_triangular(self._root, totals, lower=True, check_finite=False)
        twice += self._whitened @ self._whitened - 2 * np.log(self._root.diagonal()).sum()
        self.log_likelihood = float(twice / 2)

    def coefficients(self, normals: FloatArray) -> FloatArray:
        """A draw for each column of independent standard normals, which have a row for each coefficient."""
        layout, found = self._layout, np.empty_like(normals)
        whitened = self._whitened[:, None] + normals[layout.dense]
        dense = scipy.linalg.solve_triangular(self._root, whitened, lower=True, trans="T", check_finite=False)
        found[layout.dense] = dense
        above = np.zeros(1)
        for depth, link in reversed(list(enumerate(self._links))):
            rows = layout.positions[layout.chain[depth]]
            own = link.centre[:, None] - link.slopes @ dense + np.sqrt(link.variance)[:, None] * normals[rows]
            found[rows] = own - link.pull[:, None] * above
            if depth:
                above = (found[rows] + above)[layout.parents[depth - 1]]
        return found

    @cached_property
    def mean(self) -> FloatArray:
        return self.coefficients(np.zeros((self._layout.design.starts[-1], 1)))[:, 0]

    @cached_property
    def _covariance(self) -> FloatArray:
        """Of the dense coefficients."""
        identity = np.eye(len(self._root))
        return np.asarray(scipy.linalg.cho_solve((self._root, True), identity, check_finite=False))

    @cached_property
    def _spread(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Each coefficient's variance; and each area's sum along the chain, as slopes and an independent variance."""
        layout, covariance = self._layout, self._covariance
        variances = np.empty(layout.design.starts[-1])
        variances[layout.dense] = covariance.diagonal()
        slopes, noise = np.zeros((1, 1)), np.zeros(1)
        for depth, link in reversed(list(enumerate(self._links))):
            own = link.slopes - link.pull[:, None] * slopes
            shared = np.einsum("ij,ij->i", own @ covariance, own)
            variances[layout.positions[layout.chain[depth]]] = shared + link.pull**2 * noise + link.variance
            slopes, noise = slopes + own, (1 - link.pull) ** 2 * noise + link.variance
            if depth:
                slopes, noise = slopes[layout.parents[depth - 1]], noise[layout.parents[depth - 1]]
        return variances, slopes, noise

    @property
    def variances(self) -> FloatArray:
        return self._spread[0]

    def predictor_variances(self) -> FloatArray:
        """The variance of each cell's linear predictor."""
        layout, covariance, (_, slopes, noise) = self._layout, self._covariance, self._spread
        fixed, width, areas = layout.design.fixed, layout.width, layout.areas
        with_area = -slopes @ covariance
        variances = (noise - np.einsum("ij,ij->i", with_area, slopes))[areas]
        with_fixed = fixed @ covariance[:width, :width] + 2 * with_area[areas, :width]
        for columns in layout.columns:
            with_fixed += 2 * covariance[columns, :width]
            variances += covariance.diagonal()[columns] + 2 * with_area[areas, columns]
        for first, second in combinations(layout.columns, 2):
            variances += 2 * covariance[first, second]
        return np.asarray(np.maximum(variances + np.einsum("ij,ij->i", with_fixed, fixed), 0))
