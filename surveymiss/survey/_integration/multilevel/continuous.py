"""A numeric outcome: its score is a predictor plus a spread times an error, which has the residuals' distribution.

The predictor and the log variance each have the formula's terms, so areas differ in spread as well as in level.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from surveymiss._core.types import FloatArray, IntArray
from surveymiss._models.random_effects.design import MixedDesign
from surveymiss._models.random_effects.fit import MixedFit, Posterior, fit_mixed
from surveymiss.survey._integration.multilevel.cells import Cells
from surveymiss.survey._integration.multilevel.measures import Measure
from surveymiss.survey._integration.multilevel.scores import Scores, Warps

_NODES = scipy.special.ndtri((np.arange(2**12) + 0.5) / 2**12)
_MOST_ROUNDS = 30
# No cell's variance is taken to be less than this share of the outcome's.
_LEAST_VARIANCE = 1e-8
# The grid of predictors and of log variances on which a unit's mean and variance are tabulated.
_PREDICTORS, _LOG_VARIANCES = np.linspace(-8, 8, 401), np.linspace(-8, 2, 41)


@dataclass(frozen=True)
class ContinuousModel:
    """`y` has the outcome of each distinct row of the sample. `steps` are its values, if it is discrete."""

    y: FloatArray
    steps: FloatArray | None
    is_transformed: bool
    scale: Scores
    location: Posterior
    log_variance: Posterior
    errors: Scores
    warps: Warps

    @classmethod
    def fit(
        cls, cells: Cells, y: FloatArray, is_transformed: bool, draws: int, rng: np.random.Generator
    ) -> "ContinuousModel":
        scale = (Scores.normal if is_transformed else Scores.linear)(y, cells.counts)
        regression, size = _Regression(cells, scale.of(y)), cells.counts.sum()
        location, variance = regression.with_one_variance()
        if is_transformed:
            spread = regression.spread(location, variance)
            location = regression.location(np.exp(spread.predictor + spread.variance / 2))
            spread = regression.spread(location, np.exp(spread.predictor + spread.variance / 2))
            variance, log_variance = np.exp(spread.predictor + spread.variance / 2), spread.posterior(draws, rng)
        else:
            df = regression.squares(location, variance)[1].sum()
            coefficients = np.zeros((cells.design.starts[-1], draws))
            coefficients[0] = np.log(variance[0] * df / rng.chisquare(df, draws))
            log_variance = Posterior(coefficients, np.empty((0, draws)))
        errors = _standardised(Scores.normal(regression.residuals(location, variance), cells.counts))
        values = np.unique(y)
        steps = values if len(values) <= size / 2 else None
        posterior, warps = location.posterior(draws, rng), Warps.draw(size, draws, rng)
        return cls(y, steps, is_transformed, scale, posterior, log_variance, errors, warps)

    @property
    def title(self) -> str:
        return "normal scores" if self.is_transformed else "linear"

    def parameters(self, design: MixedDesign, draws: slice) -> tuple[FloatArray, FloatArray]:
        """Cells × draws of the predictor and of the log variance."""
        location, log_variance = self.location.coefficients, self.log_variance.coefficients
        return design.predictor(location[:, draws]), design.predictor(log_variance[:, draws])

    def chance_below(self, scores: FloatArray, predictor: FloatArray, sd: FloatArray) -> FloatArray:
        return np.asarray(scipy.special.ndtr(self.errors.of((scores - predictor) / sd)))

    @cached_property
    def error_pool(self) -> FloatArray:
        """Errors that are equally likely."""
        return self.errors.back(_NODES)

    def mean(self) -> Measure:
        def moments(design: MixedDesign, draws: slice, group: int) -> tuple[FloatArray, FloatArray]:
            predictor, log_variance = self.parameters(design, draws)
            if self.is_transformed:
                mean, variance = self._looked_up(predictor, log_variance)
            else:
                mean, variance = self.scale.back(predictor), self.unit**2 * np.exp(log_variance)
            return mean[None], variance[None]

        return Measure(moments, lambda rows, _: self.y[rows][None], 1, self.scale.bounds)

    @property
    def unit(self) -> float:
        """One unit of a linear model's score, in the outcome's."""
        return float(np.ptp(self.scale.values) / np.ptp(self.scale.scores))

    def cdf(self, points_of: Callable[[int], FloatArray], count: int) -> Measure:
        """`points_of` gives each group's points."""

        def moments(design: MixedDesign, draws: slice, group: int) -> tuple[FloatArray, FloatArray]:
            predictor, log_variance = self.parameters(design, draws)
            limits = self._thresholds(points_of(group))[:, None]
            limits = limits + self.warps.at(limits)[:, draws]
            chances = self.chance_below(limits[:, None, :], predictor, np.exp(log_variance / 2))
            return chances, chances * (1 - chances)

        def observed(rows: IntArray, group: int) -> FloatArray:
            return (self.y[rows] <= points_of(group)[:, None]).astype(float)

        return Measure(moments, observed, count, (0, 1), "nested", is_whole=True)

    def _thresholds(self, points: FloatArray) -> FloatArray:
        """The scores at or below which the outcome is at or below the points. Each step takes in half of each gap."""
        low, high = self.scale.bounds
        moved = points
        if self.steps is not None:
            after = np.searchsorted(self.steps, points, side="right")
            is_inside, after = (after > 0) & (after < len(self.steps)), np.clip(after, 1, len(self.steps) - 1)
            moved = np.where(is_inside, (self.steps[after - 1] + self.steps[after]) / 2, points)
        return np.where(points < low, -np.inf, np.where(points >= high, np.inf, self.scale.of(moved)))

    def outcomes(self, scores: FloatArray) -> FloatArray:
        """The outcomes that have these scores; of a discrete one, the nearest value."""
        values, steps = self.scale.back(scores), self.steps
        if steps is None:
            return values
        nearest = steps[np.searchsorted((steps[1:] + steps[:-1]) / 2, values)]
        return np.where(self.is_transformed & ((values < steps[0]) | (values > steps[-1])), values, nearest)

    @cached_property
    def _tables(self) -> tuple[FloatArray, FloatArray]:
        """Duan's smearing: the outcome's mean and variance over the errors, at each predictor and log variance."""
        # Means of runs of the pool keep its tails' weight. The runs shorten towards the ends.
        starts = np.unique(np.searchsorted(_NODES, np.linspace(-4, 3.5, 61)))
        shares = np.diff(starts, append=len(_NODES))
        errors, shares = np.add.reduceat(self.error_pool, starts) / shares, shares / len(_NODES)
        offsets = np.exp(_LOG_VARIANCES / 2)[:, None] * errors
        values = self.scale.back(offsets[:, :, None] + _PREDICTORS)
        means = shares @ values
        return means.ravel(), (shares @ (values - means[:, None]) ** 2).ravel()

    def _looked_up(self, predictor: FloatArray, log_variance: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The mean by bilinear interpolation, and the variance from the nearest point."""
        (column, across), (row, up) = _place(predictor, _PREDICTORS), _place(log_variance, _LOG_VARIANCES)
        (means, variances), width = self._tables, len(_PREDICTORS)
        index, rises = row * width + column, np.diff(means)
        below = means.take(index) + across * rises.take(index)
        above = means[width:].take(index) + across * rises[width:].take(index)
        return below + up * (above - below), variances.take(index + width * (up > 0.5))


def _place(values: FloatArray, grid: FloatArray) -> tuple[IntArray, FloatArray]:
    """The step of an even grid that holds each value, and how far along it the value is."""
    place = np.clip((values - grid[0]) / (grid[1] - grid[0]), 0, len(grid) - 1.000001)
    step = place.astype(np.intp)
    return step, place - step


def _standardised(errors: Scores) -> Scores:
    pool = np.interp(_NODES, errors.scores, errors.values)
    return Scores((errors.values - pool.mean()) / pool.std(), errors.scores)


class _Regression:
    """The scores' sums in the sample's cells, and the two regressions that are fitted in turn."""

    def __init__(self, cells: Cells, scores: FloatArray) -> None:
        own, self._cell = np.unique(cells.of_sample, return_inverse=True)
        self._design, self._scores, self._counts = cells.design.take(own), scores, cells.counts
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
            variance = np.full(len(variance), max(squares.sum() / df.sum(), _LEAST_VARIANCE))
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
