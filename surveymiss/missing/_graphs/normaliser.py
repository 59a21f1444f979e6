"""A tilt's normaliser: the mean of exp(tilt × the missing values), given a pattern's observed ones, in its parents.

It depends on the regression of the missing values, which the odds' terms say nothing of. So its logarithm starts
from those terms, and takes in more wherever a score test finds that they are needed. It is fitted so that the
tilted and untilted weights have the same totals of every term.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import scipy

from surveymiss._core.groups import dense_codes
from surveymiss._core.types import FloatArray, IntArray
from surveymiss._core.weighted import effective_size
from surveymiss._models.solver import minimise
from surveymiss.missing._codebook import Codebook, Variables
from surveymiss.missing._conditionals.densities import cells

Function = Callable[[FloatArray], FloatArray]

_LEVEL, _ROWS_PER_TERM = 0.01, 10
_MOST_CELLS, _MOST_CROSSED = 100, 8
_MOST_DISAGREEMENT, _FEWEST_IN_SLICE = 0.1, 20


class Normaliser:
    """The first fit is to the full sample, and settles the terms that replicates reuse.

    `start` gives the odds' terms, with an intercept. `modelled` is the logarithm of the normaliser that the Gaussian
    conditional model implies. `disagreement` names the columns across which the weights still differ.
    """

    def __init__(self, codebook: Codebook, known: Variables, start: Function, modelled: Function) -> None:
        self._codebook, self._known, self._modelled = codebook, known, modelled
        self._terms, self._is_settled = [start], False
        self.disagreement: tuple[str, ...] = ()

    def fit(self, values: FloatArray, weights: FloatArray, log_tilt: FloatArray) -> Function:
        shares = weights / weights.sum()
        if not self._is_settled:
            self._is_settled = True
            ratios = self._choose_terms(values, shares, log_tilt)
            self.disagreement = self._worst_slices(values, shares, ratios)
        return partial(self._at, _log_linear_mean(self._design(values), shares, log_tilt))

    def _design(self, values: FloatArray) -> FloatArray:
        return np.column_stack([term(values) for term in self._terms])

    def _at(self, beta: FloatArray, values: FloatArray) -> FloatArray:
        return np.asarray(np.exp(np.clip(self._design(values) @ beta, -100, 100)))

    def _choose_terms(self, values: FloatArray, shares: FloatArray, log_tilt: FloatArray) -> FloatArray:
        """Returns each row's tilted weight over its untilted one."""
        design, most = self._design(values), effective_size(shares) / _ROWS_PER_TERM
        ratios = np.exp(log_tilt - design @ _log_linear_mean(design, shares, log_tilt))
        for candidate in self._candidates(values):
            fresh = _fresh_directions(candidate(values).reshape(len(values), -1), design, shares)
            if not 0 < fresh.shape[1] <= most - design.shape[1]:
                continue
            # The logarithm shows a curved mean best, and the ratio a changing spread or shape.
            residuals = (_unexplained(log_tilt[:, None], design, shares)[:, 0], ratios - 1)
            if min(_score_test(fresh, shares * each) for each in residuals) < _LEVEL:
                self._terms.append(candidate)
                design = self._design(values)
                ratios = np.exp(log_tilt - design @ _log_linear_mean(design, shares, log_tilt))
        return np.asarray(ratios)

    def _candidates(self, values: FloatArray) -> Iterator[Function]:
        codebook, known = self._codebook, self._known
        yield partial(codebook.features, variables=known)
        yield self._modelled
        categorical = codebook.categorical(known)
        examples = values[cells(values, categorical, codebook)[1]][:, categorical]
        if len(categorical) > 1 and len(examples) <= _MOST_CELLS:
            yield partial(_in_cells, categorical, examples)
        for knots in ([], [0.25, 0.5, 0.75], [0.1, 0.37, 0.63, 0.9]):
            for v in codebook.numeric(known):
                yield partial(_curves, v, np.quantile(values[:, v], [0, *knots, 1]), codebook.scales[v])
        for v, other in itertools.permutations(known[:_MOST_CROSSED], 2):
            if not codebook.sizes[v] and (codebook.sizes[other] or v < other):
                yield partial(_products, codebook, v, other)

    def _worst_slices(self, values: FloatArray, shares: FloatArray, ratios: FloatArray) -> tuple[str, ...]:
        """The columns, if any, that have a slice in which a tilt changes the total weight by more than chance."""
        codebook, spread = self._codebook, shares @ (ratios - 1) ** 2
        slicings: dict[Variables, IntArray] = {(v,): self._slices(values, v, 8) for v in self._known}
        for a, b in itertools.combinations(self._known[:_MOST_CROSSED], 2):
            first, second = self._slices(values, a, 4), self._slices(values, b, 4)
            slicings[a, b] = dense_codes(first * (second.max() + 1) + second)[0]
        worst, tested = {}, 0
        for variables, slices in slicings.items():
            excess, total = np.bincount(slices, shares * (ratios - 1)), np.bincount(slices, shares)
            # The ratios are skewed, so a slice's own variance is too small if it lacks the large ones.
            variance = np.maximum(
                np.bincount(slices, (shares * (ratios - 1)) ** 2), spread * np.bincount(slices, shares**2)
            )
            counts = (np.bincount(slices) >= _FEWEST_IN_SLICE) & (np.abs(excess) > _MOST_DISAGREEMENT * total)
            worst[variables] = np.max(np.abs(excess[counts]) / np.sqrt(variance[counts]), initial=0)
            tested += len(total)
        if not worst or 2 * scipy.special.ndtr(-max(worst.values())) * tested > _LEVEL:
            return ()
        return tuple(codebook.names[v] for v in max(worst, key=worst.__getitem__))

    def _slices(self, values: FloatArray, v: int, count: int) -> IntArray:
        if self._codebook.sizes[v]:
            return values[:, v].astype(np.intp)
        return np.searchsorted(np.quantile(values[:, v], np.arange(1, count) / count), values[:, v])


def _in_cells(variables: list[int], examples: FloatArray, values: FloatArray) -> FloatArray:
    return np.asarray((values[:, None, variables] == examples).all(axis=2), dtype=float)


def _curves(v: int, knots: FloatArray, scale: float, values: FloatArray) -> FloatArray:
    """A quadratic spline, held constant beyond the first and last knots."""
    return np.asarray((np.maximum(values[:, v, None].clip(max=knots[-1]) - knots[:-1], 0) / scale) ** 2)


def _products(codebook: Codebook, v: int, other: int, values: FloatArray) -> FloatArray:
    return codebook.features(values, [v]) * codebook.features(values, [other])


def _unexplained(columns: FloatArray, design: FloatArray, shares: FloatArray) -> FloatArray:
    roots = np.sqrt(shares)[:, None]
    return np.asarray(columns - design @ np.linalg.lstsq(design * roots, columns * roots, rcond=1e-10)[0])


def _fresh_directions(columns: FloatArray, design: FloatArray, shares: FloatArray) -> FloatArray:
    """A basis of what the columns add to the design."""
    left = _unexplained(columns, design, shares)
    variances, directions = np.linalg.eigh((left.T * shares) @ left)
    return np.asarray(left @ directions[:, variances > 1e-8 * max((shares @ columns**2).max(initial=0), 1e-8)])


def _score_test(columns: FloatArray, weighted_residuals: FloatArray) -> float:
    """The p-value, with a sandwich variance."""
    scores = columns * weighted_residuals[:, None]
    if np.abs(weighted_residuals).sum() < 1e-8:
        return 1.0
    total = scores.sum(axis=0)
    return float(scipy.special.chdtrc(columns.shape[1], total @ np.linalg.pinv(scores.T @ scores) @ total))


def _log_linear_mean(x: FloatArray, shares: FloatArray, log_outcome: FloatArray) -> FloatArray:
    """Coefficients at which outcome / mean − 1 is orthogonal to every column. The first is the intercept."""
    ridge = np.diag(np.append(0, np.full(x.shape[1] - 1, 1e-10)))

    def objective(beta: FloatArray) -> tuple[float, FloatArray, FloatArray]:
        eta = x @ beta
        ratio = shares * np.exp(log_outcome - eta)
        loss = float(ratio.sum() + shares @ eta + beta @ ridge @ beta / 2)
        return loss, x.T @ (shares - ratio) + ridge @ beta, (x.T * ratio) @ x + ridge

    start = np.linalg.solve((x.T * shares) @ x + ridge, x.T @ (shares * log_outcome))
    start[0] += math.log(shares @ np.exp(log_outcome - x @ start))
    return minimise(objective, start.astype(float), 1).point
