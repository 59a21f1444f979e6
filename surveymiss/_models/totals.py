"""Weights that meet totals and stay near the weights given: raking, calibration and balancing.

Deville and Särndal (1992), Calibration Estimators in Survey Sampling. Each weight is multiplied by g(x'λ), and λ
minimises a convex function whose gradient is the gap between the weighted totals and the targets.
"""

from bisect import bisect_left
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

import numpy as np
import scipy

from surveymiss._core.errors import DataError
from surveymiss._core.linear import dense, indicators
from surveymiss._core.options import as_points, check_choice
from surveymiss._core.types import FloatArray, IntArray

DistanceName = Literal["linear", "raking", "logit"]
Solve = Callable[[FloatArray], FloatArray]

# A weight at its bound has no curvature. This trace of it keeps Newton's steps defined when most are there.
_LEAST_SLOPE = 1e-9
# Margins always overlap, if only in their sum. This share of the curvature's diagonal makes that harmless.
_RIDGE = 1e-11
# A total is met to this share of its column's root mean square. In a large problem each further digit costs a pass.
_TOLERANCE, _LARGE_TOLERANCE = 1e-12, 1e-9
# With gaps below this, the curvature is near enough to the solution's to serve a variance.
_NEAR = 1e-4
_MOST_STEPS, _MOST_HALVINGS = 100, 40
# No step moves an exponent by more than this, beyond doubling the largest.
_LONGEST_STEP = 10.0
# An exponent this large is running away, after a target that is out of reach.
_RUNAWAY = 1e5
# A dense problem with several times this many rows starts from the solution for this many.
_SUBSAMPLE = 40_000
# Rows that are worked on together; few enough to stay in the cache.
_PANEL = 4096
# Below these sizes, dense arithmetic is quicker than sparse.
_DENSE_CELLS, _DENSE_WIDTH = 50_000, 300


@dataclass(frozen=True)
class Distance:
    """Each weight is multiplied by g(u), within the bounds, where u is linear in the calibration variables."""

    name: DistanceName = "linear"
    lower: float = -np.inf
    upper: float = np.inf

    @classmethod
    def checked(cls, name: DistanceName, bounds: Any) -> "Distance":
        check_choice("distance", name, DistanceName)
        limits = np.array([-np.inf, np.inf]) if bounds is None else as_points(bounds, "bounds")
        if len(limits) != 2 or not limits[0] < 1 < limits[1]:
            raise DataError(
                f"bounds={bounds!r} must be two factors, one each side of 1, such as (0.5, 2). They limit each new "
                "weight over its old one; to limit the weights themselves, use trim."
            )
        if name == "logit" and not np.isfinite(limits).all():
            raise DataError("distance='logit' needs finite bounds=, such as (0.5, 2).")
        return cls(name, *limits.tolist())

    @property
    def is_bounded(self) -> bool:
        return bool(np.isfinite([self.lower, self.upper]).any())

    def __call__(self, u: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The integral of g, g itself, and its slope."""
        lower, upper = self.lower, self.upper
        if self.name == "logit":
            rate = (upper - lower) / ((1 - lower) * (upper - 1))
            logit = rate * u + np.log((1 - lower) / (upper - 1))
            share, width = scipy.special.expit(logit), upper - lower
            integral = lower * u + width / rate * np.logaddexp(0, logit)
            return integral, lower + width * share, width * rate * share * (1 - share)
        if self.name == "linear":
            inside = np.clip(u, lower - 1, upper - 1)
            integral, factor, slope = inside + inside**2 / 2, 1 + inside, np.ones(len(u))
        elif self.is_bounded:
            inside = np.clip(u, np.log(lower) if lower > 0 else -np.inf, np.log(upper))
            integral = factor = slope = np.exp(inside)
        else:
            factor = np.exp(u)
            return factor, factor, factor
        return integral + factor * (u - inside), factor, np.where(inside == u, slope, _LEAST_SLOPE)


@dataclass(frozen=True)
class Solution:
    """λ; and for each row g(x'λ) and its slope. A large problem keeps its last curvature, as `Totals.solver`."""

    multipliers: FloatArray
    factors: FloatArray
    slopes: FloatArray
    solve: Solve | None = None


@dataclass(frozen=True)
class Totals:
    """The `targets` of some `columns`, which are rows × totals, dense or sparse, and may be collinear.

    A column with a `penalty` p is met only nearly, since λ²p/2 is added to the function that is minimised.
    """

    columns: Any
    targets: FloatArray
    distance: Distance
    penalty: FloatArray | float = 0.0

    @classmethod
    def of_margins(cls, levels: Sequence[IntArray], totals: Sequence[FloatArray], distance: Distance) -> "Totals":
        """For each margin, each row's level and each level's total."""
        blocks = [indicators(codes, len(own)) for codes, own in zip(levels, totals, strict=True)]
        columns = scipy.sparse.hstack(blocks, format="csr")
        is_small = columns.shape[0] * columns.shape[1] <= _DENSE_CELLS
        return cls(columns.toarray() if is_small else columns, np.concatenate(totals), distance)

    def meet(self, weights: FloatArray, start: FloatArray | None = None) -> Solution | None:
        """None if no weights of this kind meet the targets."""
        is_large = isinstance(self.columns, np.ndarray) and len(weights) >= 4 * _SUBSAMPLE
        origin = np.zeros(len(self.targets)) if start is None else start
        with np.errstate(all="ignore"):
            if not is_large:
                return self._newton(weights, origin, _TOLERANCE)
            found = self._from_subsample(weights, origin) if start is None else None
            return found or self._newton(weights, origin, _LARGE_TOLERANCE)

    def _from_subsample(self, weights: FloatArray, start: FloatArray) -> Solution | None:
        step = len(weights) // _SUBSAMPLE
        some = weights[::step] * (weights.sum() / weights[::step].sum())
        columns = np.ascontiguousarray(self.columns[::step])
        # The subsample may lack a rare level, which a slight penalty excuses.
        rough = replace(self, columns=columns, penalty=np.maximum(self.penalty, 1e-6 * np.abs(some).sum()))
        guess = rough._newton(some, start, 1e-4)
        if guess is None:
            return None
        return self._newton(weights, guess.multipliers, _LARGE_TOLERANCE, rough.solver(some * guess.slopes))

    def _newton(
        self, weights: FloatArray, point: FloatArray, tolerance: float, solve: Solve | None = None
    ) -> Solution | None:
        """In a large problem the curvature costs several passes, so `solve` is used for as long as it serves."""
        has_weight, size = weights != 0, float(np.abs(weights).sum())
        allowed = tolerance * np.sqrt(size * self._squares(weights))
        u = (self.columns @ point) * has_weight
        loss, factors, slopes = self._at(weights, point, u)
        worst, is_linear, is_final = np.inf, self.distance == Distance(), False
        for _ in range(_MOST_STEPS):
            gaps = (weights * factors) @ self.columns - self.targets + self.penalty * point
            if (np.abs(gaps) <= allowed).all():
                return Solution(point, factors, slopes, solve if is_final else None)
            if not np.isfinite(gaps).all() or self._is_out_of_reach(weights, point, u):
                return None
            previous, worst = worst, np.abs(gaps / np.where(allowed > 0, allowed, 1)).max()
            is_near = tolerance == _LARGE_TOLERANCE and worst * tolerance < _NEAR
            if solve is None or tolerance < _LARGE_TOLERANCE or worst > previous / 3 or (is_near and not is_final):
                solve, is_final = self.solver(weights * slopes), is_near
            step = -solve(gaps)
            change = (self.columns @ step) * has_weight
            length = 1.0 if is_linear else min(1.0, (_LONGEST_STEP + np.abs(u).max()) / np.abs(change).max())
            for _ in range(_MOST_HALVINGS):
                trial = self._at(weights, point + length * step, u + length * change)
                # Near the minimum the loss changes by less than its rounding, so a tiny rise is let through.
                if trial[0] <= loss + 1e-12 * (size + abs(loss)):
                    break
                length /= 2
            else:
                return None
            point, u, (loss, factors, slopes) = point + length * step, u + length * change, trial
        return None

    def _at(self, weights: FloatArray, point: FloatArray, u: FloatArray) -> tuple[float, FloatArray, FloatArray]:
        integral, factors, slopes = self.distance(u)
        loss = weights @ integral - point @ self.targets + point @ (self.penalty * point) / 2
        return float(loss), factors, slopes

    def _squares(self, weights: FloatArray) -> FloatArray:
        """Each column's weighted sum of squares, or its target's size where that is more. It need only be rough."""
        step = max(1, len(weights) // _SUBSAMPLE) if isinstance(self.columns, np.ndarray) else 1
        columns, size = self.columns[::step], np.abs(weights).sum()
        squares = np.abs(weights[::step]) * step @ (columns * columns)
        return np.asarray(np.maximum(squares + self.penalty, self.targets**2 / size))

    def _is_out_of_reach(self, weights: FloatArray, point: FloatArray, u: FloatArray) -> bool:
        """Whether even the factors that do most for x'λ leave its total short, which proves that none will do."""
        if self.distance.name == "raking" and np.abs(u).max() > _RUNAWAY:
            return True
        if np.any(self.penalty) or weights.min() < 0:
            return False
        lower = max(self.distance.lower, 0) if self.distance.name == "raking" else self.distance.lower
        gains = weights * u
        most = np.nansum(np.where(gains > 0, self.distance.upper, lower) * gains)
        return bool(most < point @ self.targets - 1e-6 * np.abs(gains).sum())

    def solver(self, weights: FloatArray) -> Solve:
        """Solves the equations of a regression on the columns, with these weights and the penalty."""
        gram = self.gram(weights)
        diagonal = np.abs(gram.diagonal()) + self.penalty
        scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1))
        added = self.penalty * scale**2 + _RIDGE
        if scipy.sparse.issparse(gram) and len(scale) > _DENSE_WIDTH:
            scaled = gram * scale * scale[:, None] + scipy.sparse.diags_array(added)
            return _SparseSolver(scaled.tocsc(), scale)
        factor = scipy.linalg.lu_factor(dense(gram) * np.outer(scale, scale) + np.diag(added), check_finite=False)
        return partial(_dense_solve, factor, scale)

    def gram(self, weights: FloatArray) -> Any:
        """The columns' weighted products."""
        if scipy.sparse.issparse(self.columns):
            return self.columns.T @ (self.columns * weights[:, None]).tocsr()
        gram = np.zeros((len(self.targets), len(self.targets)))
        for start in range(0, len(weights), _PANEL):
            columns, own = self.columns[start : start + _PANEL], weights[start : start + _PANEL, None]
            if own.min() < 0:
                gram += columns.T @ (columns * own)
            else:  # a matrix times itself takes half the time
                scaled = columns * np.sqrt(own)
                gram += scaled.T @ scaled
        return gram

    def _can_meet(self, weights: FloatArray, blocks: Sequence[IntArray]) -> bool:
        own = np.concatenate(blocks)
        return Totals(self.columns[:, own], self.targets[own], self.distance).meet(weights) is not None

    def first_too_many(self, weights: FloatArray, blocks: Sequence[IntArray], always: IntArray) -> int:
        """The first block of columns that cannot be met along with those before it, given that not all can be."""
        return bisect_left(
            range(len(blocks) - 1), True, key=lambda i: not self._can_meet(weights, [always, *blocks[: i + 1]])
        )

    def first_unmet(self, weights: FloatArray, blocks: Sequence[IntArray], always: IntArray) -> tuple[int, bool]:
        """The block of columns at fault, and whether it fails alone, or only with the blocks before it."""
        for index, block in enumerate(blocks):
            if len(blocks) == 1 or not self._can_meet(weights, [always, block]):
                return index, True
        return self.first_too_many(weights, blocks, always), False


def _dense_solve(factor: Any, scale: FloatArray, right: FloatArray) -> FloatArray:
    scale = scale if right.ndim == 1 else scale[:, None]
    return np.asarray(scipy.linalg.lu_solve(factor, right * scale, check_finite=False) * scale)


class _SparseSolver:
    """SuperLU's factor cannot be pickled, so it is found again where it is needed."""

    def __init__(self, matrix: Any, scale: FloatArray) -> None:
        self._matrix, self._scale = matrix, scale
        self._factor: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_factor": None}

    def __call__(self, right: FloatArray) -> FloatArray:
        if self._factor is None:
            self._factor = scipy.sparse.linalg.splu(self._matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0)
        scale = self._scale if right.ndim == 1 else self._scale[:, None]
        return np.asarray(self._factor.solve(right * scale) * scale)
