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
from surveymiss._models.random_effects.fit import Posterior
from surveymiss.survey._integration.multilevel.cells import Cells
from surveymiss.survey._integration.multilevel.measures import Measure
from surveymiss.survey._integration.multilevel.regressions import Gradient, Regressions
from surveymiss.survey._integration.multilevel.scores import Scores, Warps

_NODES = scipy.special.ndtri((np.arange(2**12) + 0.5) / 2**12)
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
    gradient: Gradient | None
    log_variance: Posterior
    errors: Scores
    warps: Warps

    @classmethod
    def fit(
        cls, cells: Cells, y: FloatArray, is_transformed: bool, draws: int, rng: np.random.Generator
    ) -> "ContinuousModel":
        scale = (Scores.normal if is_transformed else Scores.linear)(y, cells.counts)
        regression, size = Regressions(cells, scale.of(y)), cells.counts.sum()
        location, variance = regression.with_one_variance()
        gradient = None
        if is_transformed:
            spread = regression.spread(location, variance)
            variance = np.exp(spread.predictor + spread.variance / 2)
            gradient, location = regression.gradient(regression.location(variance, location), variance, draws, rng)
            spread = regression.spread(location, variance)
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
        return cls(y, steps, is_transformed, scale, posterior, gradient, log_variance, errors, warps)

    @property
    def title(self) -> str:
        return "normal scores" if self.is_transformed else "linear"

    def parameters(self, design: MixedDesign, draws: slice) -> tuple[FloatArray, FloatArray]:
        """Cells × draws of the predictor and of the log variance."""
        predictor = design.predictor(self.location.coefficients[:, draws])
        if self.gradient is not None:
            predictor += self.gradient.shift(design, draws)
        return predictor, design.predictor(self.log_variance.coefficients[:, draws])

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
