"""Models of a pattern's odds against its parents, as functions of what the pattern observes."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import numpy as np

from surveymiss._core.errors import DataError
from surveymiss._core.formulas import Terms, restricted_to
from surveymiss._core.learners import seeded_copy
from surveymiss._core.limits import CELLS_IN_MEMORY, check_limit
from surveymiss._core.linear import independent_columns, triangular_factor
from surveymiss._core.types import FloatArray, IntArray
from surveymiss._models.families import GeneralizedLinear
from surveymiss._models.solver import minimise
from surveymiss.missing._codebook import Codebook, Variables

Function = Callable[[FloatArray], FloatArray]
Block = tuple[GeneralizedLinear, FloatArray]

_ROWS_IN_BLOCK = 8192
_ROWS_PER_COEFFICIENT = 2
# Log odds with a standard deviation this large come only from separation.
_SEPARATED = 8.0
_CACHED_ROWS, _EXAMPLE_ROWS = 100_000, 5000


@dataclass(frozen=True)
class WeightedRows:
    values: FloatArray
    weights: FloatArray


class OddsModel(Protocol):
    """One pattern's model. The first fit is to the full sample, and settles what replicates reuse."""

    remedy: str

    def fit(self, own: WeightedRows, parents: Sequence[WeightedRows]) -> Function: ...


class Logistic:
    """Main effects, or the terms of a formula that the pattern observes."""

    def __init__(
        self, codebook: Codebook, known: Variables, formula: str | None, blocks: Sequence[FloatArray], size: int
    ) -> None:
        self._codebook, self._known, self._terms = codebook, known, None
        self._cache: dict[int, FloatArray] = {}
        # Some rows of each block show the scale of numeric columns, but a rare level could be anywhere.
        most = None if formula or codebook.categorical(known) else _EXAMPLE_ROWS
        examples = np.concatenate([block[:most] for block in blocks])
        if formula is not None:
            text = restricted_to(formula, {codebook.names[v] for v in known})
            self._terms = Terms.learn(text, codebook.decoded(examples, known))
        matrix = self._raw(examples)
        self._centre, spread = matrix.mean(axis=0), matrix.std(axis=0)
        self._scale = np.where(np.ptp(matrix, axis=0) > 0, spread, np.inf)
        factor = triangular_factor((matrix - self._centre) / self._scale)
        self._kept = np.flatnonzero(independent_columns(factor))
        # β'Vβ is the variance of the log odds, however the terms are written. The intercept has no part in it.
        self._variance = np.pad(factor[:, self._kept].T @ factor[:, self._kept] / len(matrix), (1, 0))
        self._start: FloatArray | None = None
        self.remedy = "rare" if 0 < size < _ROWS_PER_COEFFICIENT * (len(self._kept) + 1) and len(self._kept) else ""

    def _raw(self, values: FloatArray) -> FloatArray:
        if self._terms is None:
            return self._codebook.features(values, self._known)
        # Replicates meet the same rows again, and a formula is slow to evaluate.
        key = hash(values[:, self._known].tobytes())
        if key not in self._cache:
            if sum(map(len, self._cache.values())) > _CACHED_ROWS:
                self._cache = {}
            self._cache[key] = self._terms.matrix(self._codebook.decoded(values, self._known))
        return self._cache[key]

    def _design(self, values: FloatArray) -> FloatArray:
        """Transposed: an intercept, and the independent columns standardised."""
        design, raw = np.ones((len(self._kept) + 1, len(values))), self._raw(values)
        for row, column in enumerate(self._kept, 1):
            np.subtract(raw[:, column], self._centre[column], out=design[row])
        design[1:] /= self._scale[self._kept, None]
        return design

    def _function(self, beta: FloatArray) -> Function:
        slopes = np.zeros(len(self._centre))
        slopes[self._kept] = beta[1:] / self._scale[self._kept]
        return partial(self._exponential, slopes, beta[0])

    def _exponential(self, slopes: FloatArray, intercept: float, values: FloatArray) -> FloatArray:
        if self._terms is None:  # features are near zero already, so centring them would only cost a copy
            linear = self._raw(values) @ slopes - self._centre @ slopes
        else:
            linear = (self._raw(values) - self._centre) @ slopes
        return np.asarray(np.exp(np.minimum(linear + intercept, 100)))

    def fit(self, own: WeightedRows, parents: Sequence[WeightedRows]) -> Function:
        merged = WeightedRows(
            np.concatenate([rows.values for rows in parents]), np.concatenate([rows.weights for rows in parents])
        )
        unit, total = own.weights.mean(), merged.weights.sum()
        blocks = [*self._blocks(own, 1.0, unit), *self._blocks(merged, 0.0, unit)]
        start = np.append(math.log(own.weights.sum() / total), np.zeros(len(self._kept)))
        is_first, size = self._start is None, len(own.weights) + total / unit
        if not self.remedy:
            plain = partial(_objective, blocks, 0 * self._variance)
            found = minimise(plain, start if self._start is None else self._start, size)
        if self.remedy or not found.converged or found.point @ self._variance @ found.point > _SEPARATED**2:
            found = minimise(partial(_objective, blocks, self._variance), start, size)
            self.remedy = self.remedy or "separated" * is_first
        if is_first:
            self._start = found.point
        return self._function(found.point)

    def _blocks(self, rows: WeightedRows, outcome: float, unit: float) -> Iterator[Block]:
        """Few enough rows at a time to stay in the cache."""
        for start in range(0, len(rows.weights), _ROWS_IN_BLOCK):
            design = self._design(rows.values[start : start + _ROWS_IN_BLOCK]).T
            weights = rows.weights[start : start + _ROWS_IN_BLOCK] / unit
            yield GeneralizedLinear("logistic", design, np.full(len(design), outcome)), weights

    def terms(self, values: FloatArray) -> FloatArray:
        return self._design(values).T


def _objective(blocks: Sequence[Block], prior: FloatArray, beta: FloatArray) -> tuple[float, FloatArray, FloatArray]:
    """`prior` is the precision of a normal prior on the coefficients."""
    parts = [likelihood.objective(weights, beta) for likelihood, weights in blocks]
    losses, gradients, curvatures = zip((beta @ prior @ beta / 2, prior @ beta, prior), *parts, strict=True)
    return float(sum(losses)), np.sum(gradients, axis=0), np.sum(curvatures, axis=0)


class Saturated:
    """The ratio of the weights in each cell."""

    def __init__(self, codebook: Codebook, known: Variables) -> None:
        if codebook.numeric(known):
            name = codebook.names[codebook.numeric(known)[0]]
            raise DataError(
                f"odds='saturated' needs categories, and {name!r} is numeric. List it in categorical=, or use "
                "a formula."
            )
        self._known, self._sizes, self.remedy = known, [codebook.sizes[v] for v in known], ""
        check_limit("Cells", math.prod(self._sizes), CELLS_IN_MEMORY // 100, "Use odds='logistic'.")

    def _cell(self, values: FloatArray) -> IntArray:
        cell = np.zeros(len(values), dtype=np.intp)
        for v, size in zip(self._known, self._sizes, strict=True):
            cell = cell * size + values[:, v].astype(np.intp)
        return cell

    def _look_up(self, table: FloatArray, values: FloatArray) -> FloatArray:
        return table[self._cell(values)]

    def _totals(self, values: FloatArray, weights: FloatArray) -> FloatArray:
        return np.bincount(self._cell(values), weights, math.prod(self._sizes)).astype(float)

    def fit(self, own: WeightedRows, parents: Sequence[WeightedRows]) -> Function:
        above, below = (
            self._totals(own.values, own.weights),
            np.sum([self._totals(p.values, p.weights) for p in parents], axis=0),
        )
        if above[below == 0].any():
            self.remedy = "unmatched"
        odds = above / np.where(below > 0, below, np.inf)
        return partial(self._look_up, odds)

    def fit_mean(self, rows: WeightedRows, outcome: FloatArray) -> Function:
        """A tilt's normaliser: the outcome's mean in each cell."""
        above, below = self._totals(rows.values, rows.weights * outcome), self._totals(rows.values, rows.weights)
        means = np.divide(above, below, out=np.full(len(below), above.sum() / below.sum()), where=below > 0)
        return partial(self._look_up, means)


class Classifier:
    """A user's object with ``fit(X, y, sample_weight=)`` and ``predict_proba(X)``."""

    def __init__(self, classifier: Any, plain: Logistic) -> None:
        self._classifier, self._plain, self.remedy = classifier, plain, ""

    def fit(self, own: WeightedRows, parents: Sequence[WeightedRows]) -> Function:
        if not len(self._plain._kept):
            return self._plain.fit(own, parents)
        values, weights = (
            np.concatenate([getattr(rows, name) for rows in (own, *parents)]) for name in ("values", "weights")
        )
        # A fixed seed makes the odds a function of the data alone.
        model = seeded_copy(self._classifier, np.random.default_rng(0))
        labels = (np.arange(len(weights)) < len(own.weights)).astype(int)
        try:
            model.fit(self._plain._design(values)[1:].T, labels, sample_weight=weights / weights.mean())
        except TypeError as error:
            raise DataError(
                f"The classifier's fit must take sample_weight, which the bootstrap needs: {error}"
            ) from error
        return partial(self._odds, model)

    def _odds(self, model: Any, values: FloatArray) -> FloatArray:
        chance = np.minimum(model.predict_proba(self._plain._design(values)[1:].T)[:, 1], 1 - 1e-6)
        return np.asarray(chance / (1 - chance))
