"""One group's current values, their features, and the cross products of those."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from surveymiss._core.types import BoolArray, FloatArray, IntArray
from surveymiss.missing._chained.clusters import Clustering
from surveymiss.missing._chained.conditionals.protocol import Regression
from surveymiss.missing._chained.problem import Cells, Problem
from surveymiss.missing._chained.variables import Variable


class State:
    """A column's fit needs the cross products less those of its recipients, and its draw changes only its own.

    So a step takes time in proportion to the rows times the features, and not to the square of the features.
    """

    def __init__(self, problem: Problem, group: int, start: FloatArray) -> None:
        self.problem, self.rows, self.values = problem, problem.rows[group], start.copy()
        self.unknown = problem.unknown.take(self.rows, axis=1)
        self.weights = problem.sample.weights[self.rows] / problem.sample.weights.max()
        self.has_weight, self._is_weighted = self.weights > 0, bool(self.weights.min() < 1)
        self.clusterings = [clustering.among(self.rows) for clustering in problem.clusterings]
        ends = np.cumsum([1, *(variable.width for variable in problem.variables)]).tolist()
        self.blocks = [slice(*ends[v : v + 2]) for v in range(len(problem.variables))]
        self.features = np.ones((ends[-1], len(self.rows)))
        for v, variable in enumerate(problem.variables):
            self.features[self.blocks[v]] = variable.features(self.values[v])
        self._products: FloatArray | None = None
        self._gathered: tuple[IntArray, FloatArray] | None = None
        self._used: dict[Sequence[int], IntArray] = {}

    def cells(self, places: IntArray) -> Cells:
        return Cells(self.rows.take(places), lambda v: self.values[v].take(places))

    def set(self, variable: int, places: IntArray, values: FloatArray) -> None:
        """Change a variable, and whatever follows from it."""
        cells = self.cells(places)
        cells[variable] = values
        self.problem.follow(cells)
        for v, new in cells.items():
            block, features = self.blocks[v], self.problem.variables[v].features(new)
            if self._products is not None:
                gathered, weights = self._gather(places), self.weights.take(places)
                before = (gathered[block] * weights) @ gathered.T
                gathered[block] = features
                self._products[block] += (features * weights) @ gathered.T - before
                self._products[:, block] = self._products[block].T
            self.values[v, places], self.features[block, places] = new, features
        self._gathered = None

    def _gather(self, places: IntArray) -> FloatArray:
        if self._gathered is None or self._gathered[0] is not places:
            self._gathered = places, self.features.take(places, axis=1)
        return self._gathered[1]

    def used(self, predictors: tuple[int, ...]) -> IntArray:
        """The constant, and the features of these variables."""
        if predictors not in self._used:
            blocks = (self.blocks[v] for v in predictors)
            self._used[predictors] = np.array([0, *(i for block in blocks for i in range(block.start, block.stop))])
        return self._used[predictors]

    def regression(self, v: int, predictors: tuple[int, ...], is_donor: BoolArray, recipients: IntArray) -> Regression:
        variable, used, donors = self.problem.variables[v], self.used(predictors), np.flatnonzero(is_donor)
        y, weights, shortcut = self.values[v].take(donors), np.ones(len(donors)), None
        if self._is_weighted:
            weights = effective(self.weights.take(donors))
        if not variable.levels and 2 * len(donors) > len(is_donor):
            is_rest = len(donors) + len(recipients) == len(is_donor) and not is_donor.take(recipients).any()
            others = recipients if is_rest else np.flatnonzero(~is_donor)
            shortcut = partial(self._moments, np.append(used, self.blocks[v].start), others, float(weights.sum()))
        raw, target = partial(self._raw, predictors), variable.standardised(y)
        return Regression(variable, self.features, used, donors, recipients, y, target, weights, raw, shortcut)

    def _moments(self, wanted: IntArray, others: IntArray, size: float) -> FloatArray:
        if self._products is None:
            self._products = self._cross(self.features, self.weights)
        moments = self._products - self._cross(self._gather(others), self.weights.take(others))
        return np.asarray(moments.take(wanted, axis=0).take(wanted, axis=1) * (size / moments[0, 0]))

    def _cross(self, features: FloatArray, weights: FloatArray) -> FloatArray:
        return (features * weights if self._is_weighted else features) @ features.T

    def _raw(self, predictors: Sequence[int], places: IntArray) -> FloatArray:
        columns = [self.problem.variables[v].filled(self.values[v].take(places)) for v in predictors]
        return np.array(columns).reshape(len(columns), len(places)).T

    def regression_of_clusters(
        self, regression: Regression, clustering: Clustering, recipients: IntArray
    ) -> Regression:
        """With a row for each cluster, which has its means of the predictors. `recipients` are clusters."""
        values = np.full(len(self.rows), np.nan)
        values[regression.donors] = regression.y
        values = clustering.own_values(values)
        donors = np.flatnonzero(~np.isnan(values))
        features, weights = clustering.means(regression.features[regression.used]), clustering.means(self.weights[None])
        return regression_on(regression.variable, features, donors, recipients, values[donors], weights[0, donors])


def regression_on(
    variable: Variable, features: FloatArray, donors: IntArray, recipients: IntArray, y: FloatArray, weights: FloatArray
) -> Regression:
    """On all of these features."""
    used, target = np.arange(len(features)), variable.standardised(y)
    return Regression(
        variable, features, used, donors, recipients, y, target, effective(weights), lambda rows: features[1:, rows].T
    )


def effective(weights: FloatArray) -> FloatArray:
    """Rescaled to sum to Kish's effective number of rows, which sets the spread of a posterior."""
    return np.asarray(weights * (weights.sum() / (weights @ weights)))
