"""The regressions of a numeric outcome's scores, which are fitted in turn: level, gradient and variance."""

from dataclasses import dataclass, replace

import numpy as np

from surveymiss._core.errors import DataError
from surveymiss._core.types import FloatArray, IntArray
from surveymiss._models.random_effects.design import MixedDesign
from surveymiss._models.random_effects.fit import MixedFit, Posterior, fit_mixed
from surveymiss.survey._integration.multilevel.cells import Cells

_MOST_ROUNDS = 30
_FEWEST_DF = 10
# No cell's variance is taken to be less than this share of the outcome's.
_LEAST_VARIANCE = 1e-8


@dataclass(frozen=True)
class Gradient:
    """How much more steeply the fixed terms act in each area than they do overall.

    A cell's index is its fixed terms times `slopes`, less its area's `centre`. The areas are the levels of `effect`.
    """

    effect: int
    slopes: FloatArray
    centres: FloatArray
    posterior: Posterior

    def shift(self, design: MixedDesign, draws: slice) -> FloatArray:
        """Cells × draws of what it adds to the predictor."""
        areas, coefficients = design.codes[self.effect], self.posterior.coefficients[:, draws]
        index = design.fixed @ self.slopes - self.centres[areas]
        return np.asarray(index[:, None] * (coefficients[0] + coefficients[1 + areas]))


class Regressions:
    """The scores' sums in the sample's cells, which are all that the regressions need."""

    def __init__(self, cells: Cells, scores: FloatArray) -> None:
        own, self._cell = np.unique(cells.of_sample, return_inverse=True)
        self._design, self._scores, self._counts = cells.design.take(own), scores, cells.counts
        self._cells = cells
        self._rows = cells.sums()[own]
        self._means = cells.sums(scores)[own] / self._rows
        self._within = cells.sums((scores - self._means[self._cell]) ** 2)[own]

    def location(self, variance: FloatArray, start: MixedFit | None = None) -> MixedFit:
        return fit_mixed(self._design, "linear", self._means, self._rows / variance, start=start)

    def squares(self, location: MixedFit, variance: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Each cell's sum of squared residuals, and its rows less their leverage."""
        squares = self._within + self._rows * (self._means - location.predictor) ** 2
        return squares, self._rows * self._free_share(location, variance)

    def _free_share(self, location: MixedFit, variance: FloatArray) -> FloatArray:
        return np.asarray(np.maximum(1 - location.variance / variance, 1e-6))

    def residuals(self, location: MixedFit, variance: FloatArray) -> FloatArray:
        """Each distinct row's, studentised."""
        sd = np.sqrt(variance * self._free_share(location, variance))
        return np.asarray((self._scores - location.predictor[self._cell]) / sd[self._cell])

    def with_one_variance(self) -> tuple[MixedFit, FloatArray]:
        variance, location = np.full(len(self._rows), 0.5), None
        for _ in range(_MOST_ROUNDS):
            location, used = self.location(variance, location), variance
            squares, df = self.squares(location, variance)
            variance = np.full(len(variance), squares.sum() / df.sum())
            if df.sum() < _FEWEST_DF:
                raise DataError(
                    f"The formula leaves fewer than {_FEWEST_DF} degrees of freedom for the variation between units. "
                    "Use more rows or fewer terms, and no random effect that has a level for nearly every row."
                )
            if variance[0] < _LEAST_VARIANCE:
                raise DataError(
                    f"The formula leaves no variation in {self._cells.formula.outcome!r}. The outcome must be measured "
                    "on each unit, and not follow from its area or its covariates."
                )
            if abs(np.log(variance[0] / used[0])) < 2e-3:
                break
        assert location is not None
        return location, used

    def spread(self, location: MixedFit, variance: FloatArray) -> MixedFit:
        """A gamma regression of the squared residuals, whose dispersion is their kurtosis less 1."""
        residuals, (squares, df) = self.residuals(location, variance), self.squares(location, variance)
        second, fourth = (np.average(residuals**power, weights=self._counts) for power in (2, 4))
        dispersion = max(fourth / second**2 - 1, 2.0)
        return fit_mixed(self._design, "gamma", np.maximum(squares / df, _LEAST_VARIANCE), df / dispersion)

    def gradient(
        self, location: MixedFit, variance: FloatArray, draws: int, rng: np.random.Generator
    ) -> tuple[Gradient | None, MixedFit]:
        """A random slope of the residuals on the index, and `location` with that added. None if the index never varies.

        Centred among an area's own rows, the index is orthogonal to the area's intercept, so it can be fitted after it.
        """
        design, effect = self._design, int(np.argmax(self._design.sizes))
        slopes, size = location.solution.mean[: design.fixed.shape[1]], design.sizes[effect]
        areas, weights = design.codes[effect], self._rows / variance
        everywhere = self._cells.design
        centres = _means(everywhere.codes[effect], everywhere.fixed @ slopes, np.ones(len(everywhere)), size)
        centres[areas] = _means(areas, design.fixed @ slopes, weights, size)[areas]
        index = design.fixed @ slopes - centres[areas]
        information = weights * index**2
        used = np.flatnonzero(np.bincount(areas, information, size) > 1e-9)
        if len(used) < 2:
            return None, location
        precision = np.asarray(np.bincount(areas, information, size)[used], dtype=float)
        own_slopes = np.bincount(areas, weights * index * (self._means - location.predictor), size)[used] / precision
        fit = fit_mixed(MixedDesign(np.ones((len(used), 1)), used[None], (size,)), "linear", own_slopes, precision)
        mean, doubt = np.zeros((2, size))
        mean[used], doubt[used] = fit.predictor, fit.variance
        moved = replace(
            location,
            predictor=location.predictor + index * mean[areas],
            variance=location.variance + index**2 * doubt[areas],
        )
        return Gradient(effect, slopes, centres, fit.posterior(draws, rng)), moved


def _means(codes: IntArray, values: FloatArray, weights: FloatArray, size: int) -> FloatArray:
    return np.asarray(
        np.bincount(codes, weights * values, size) / np.maximum(np.bincount(codes, weights, size), 1e-300)
    )
