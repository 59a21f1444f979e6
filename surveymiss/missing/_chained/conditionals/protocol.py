"""Where a chain and a column's model meet."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy

from surveymiss._core.columns import compact
from surveymiss._core.types import FloatArray, IntArray
from surveymiss.missing._chained.variables import Variable

# With no more donors than this for each slope, the slopes need an informative prior.
ROWS_PER_SLOPE = 3
# The chance that any of the predictors stands out by luck.
_FALSE_DISCOVERY = 0.05


@dataclass(frozen=True)
class Regression:
    """A column to be fitted in the `donors`' rows, and drawn in the `recipients`'.

    Attributes
    ----------
    features : features × rows, of which only those `used` are predictors. The first used is the constant 1.
    y, target : the donors' values, and the standardised numbers that a linear model should predict.
    weights : the donors', which sum to their effective number.
    raw : gives rows × predictors, unstandardised and with categories as codes.
    shortcut : gives `moments` without a pass over the donors.
    """

    variable: Variable
    features: FloatArray
    used: IntArray
    donors: IntArray
    recipients: IntArray
    y: FloatArray
    target: FloatArray
    weights: FloatArray
    raw: Callable[[IntArray], FloatArray]
    shortcut: Callable[[], FloatArray] | None = None

    def with_features(self, features: FloatArray) -> "Regression":
        """With these in place of the used features, which must come first among them."""
        added = features[len(self.used) :]

        def raw(rows: IntArray) -> FloatArray:
            return np.hstack([self.raw(rows), added[:, rows].T])

        return replace(self, features=features, used=np.arange(len(features)), raw=raw, shortcut=None)

    def at(self, rows: IntArray) -> FloatArray:
        """Predictors × rows."""
        return self.features.take(rows, axis=1).take(self.used, axis=0)

    @cached_property
    def matrix(self) -> FloatArray:
        return self.at(self.donors)

    @cached_property
    def size(self) -> float:
        return float(self.weights.sum())

    @property
    def has_few_rows(self) -> bool:
        return self.size <= ROWS_PER_SLOPE * (len(self.used) - 1)

    def moments(self) -> FloatArray:
        """The donors' weighted cross products of the predictors and then the target."""
        if self.shortcut is not None:
            return self.shortcut()
        both = np.vstack([self.matrix, self.target]) * np.sqrt(self.weights)
        return both @ both.T

    def predictions(self, *coefficients: FloatArray) -> FloatArray:
        """For each vector of coefficients, its prediction in every row."""
        padded = np.zeros((len(coefficients), len(self.features)))
        padded[:, self.used] = coefficients
        return padded @ self.features

    @cached_property
    def classes(self) -> tuple[IntArray, IntArray]:
        """The donors' levels, numbered from 0 among those that they have; and the code of each of those."""
        return compact(self.y.astype(np.intp), self.variable.levels)[:2]

    @property
    def indicators(self) -> FloatArray:
        """Levels × donors."""
        codes, levels = self.classes
        return np.asarray(codes == np.arange(len(levels))[:, None], dtype=float)

    @cached_property
    def prior_shares(self) -> FloatArray:
        """Each slope's share of the prior variance, when rows are few.

        Equal shares would shrink one strong predictor as much as a hundred useless ones. So those whose correlation
        stands out, by Bonferroni's rule, share a half among themselves.
        """
        targets = self.indicators if self.variable.kind == "unordered" else self.target[None]
        correlations = _unit(self.matrix[1:], self.weights) @ _unit(targets, self.weights).T
        df = max(self.size - 2, 1)
        critical = scipy.special.stdtrit(df, _FALSE_DISCOVERY / (2 * correlations.size))
        is_strong = (correlations**2).max(axis=1) > critical**2 / (critical**2 + df)
        shares = 1 / len(is_strong) + is_strong / max(is_strong.sum(), 1)
        return np.asarray(shares / shares.sum())


def _unit(rows: FloatArray, weights: FloatArray) -> FloatArray:
    centred = (rows - (rows @ weights / weights.sum())[:, None]) * np.sqrt(weights)
    return np.asarray(centred / (np.linalg.norm(centred, axis=1, keepdims=True) + 1e-9))


class Conditional(ABC):
    """A way to draw one column given others. A chain has its own, which may remember its last fit."""

    # How far the recipients' predictions reach beyond any value that can be drawn, summed, in the column's SDs.
    overreach = 0.0

    @abstractmethod
    def fit(self, regression: Regression, rng: np.random.Generator) -> None:
        """Draw the model's parameters, with their uncertainty."""

    @abstractmethod
    def sample(self, rng: np.random.Generator) -> FloatArray:
        """A value for each recipient."""

    def candidates(self, count: int, rng: np.random.Generator) -> tuple[FloatArray, FloatArray | None]:
        """Candidates × recipients: `count` draws, or else every possible value along with its chance."""
        return np.array([self.sample(rng) for _ in range(count)]), None


def chosen(chances: FloatArray, rng: np.random.Generator) -> IntArray:
    """For each column, a row in proportion to its entry."""
    cumulative = chances.cumsum(axis=0)
    return np.asarray((cumulative[:-1] <= rng.random(chances.shape[1]) * cumulative[-1]).sum(axis=0))
