"""Draws of each group's quantiles: from a simulated population if it is small, and otherwise by inverting its CDF."""

from collections.abc import Callable

import numpy as np
import scipy

from surveymiss._core.columns import compact
from surveymiss._core.linear import indicators
from surveymiss._core.types import FloatArray, IntArray
from surveymiss._core.weighted import SHARE_TOLERANCE
from surveymiss.survey._integration.multilevel.cells import Cells
from surveymiss.survey._integration.multilevel.continuous import ContinuousModel
from surveymiss.survey._integration.multilevel.groups import Group, Split, counts_units, is_census
from surveymiss.survey._integration.multilevel.lack_of_fit import lack_of_fit
from surveymiss.survey._integration.multilevel.measures import (
    FEWEST_DRAWS,
    Sums,
    blocks,
    population_noise,
    weighted_sums,
)
from surveymiss.survey._integration.multilevel.poststratification import Draws
from surveymiss.survey._integration.multilevel.reference_error import reference_error

_MOST_UNITS_SIMULATED = 2_000
# Before a CDF is inverted, cells are pooled into this many classes of predictor and of variance.
_CLASSES = (24, 3)
# Enough for a rough average.
_FEW_DRAWS = 16
_MOST_STEPS, _TOLERANCE = 20, 1e-3


def quantile_draws(
    cells: Cells, split: Split, model: ContinuousModel, probabilities: FloatArray, rng: np.random.Generator
) -> Draws:
    """Errors that arise in a CDF become a quantile's through the CDF's slope there, as in Woodruff's interval."""
    groups, draws, has_census = split.groups, len(model.warps.errors), is_census(cells)
    is_simulated = [has_census and group.size <= _MOST_UNITS_SIMULATED for group in groups]
    mixtures = [_Mixture(cells, group, model) for group in groups]
    scores = np.array(
        [
            _simulated(cells, group, model, probabilities, rng) if simulated else mixture.inverse(probabilities)
            for group, mixture, simulated in zip(groups, mixtures, is_simulated, strict=True)
        ]
    )
    centres = np.quantile(scores, 0.5, axis=2, method="inverted_cdf")
    estimate = _outcomes(cells, groups, model, centres)
    measure = model.cdf(lambda index: estimate[index], len(probabilities))
    misfit, has_noise = lack_of_fit(cells, groups, measure), counts_units(cells)
    influence = []
    for index, group in enumerate(groups):
        unknown = group.unknown.sum()
        scale = np.sqrt((has_noise and not is_simulated[index]) + misfit**2 * abs(unknown))
        by_cell = np.zeros((len(probabilities), len(group.cells)))
        if scale.any() or cells.reference.is_sampled:
            few = weighted_sums(measure, cells.design.take(group.cells), group.unknown, index, FEWEST_DRAWS)
            mean, variance = (np.repeat(x.mean(axis=1, keepdims=True), draws, 1) for x in (few.mean, few.variance))
            stretch = mixtures[index].sparsity(probabilities)[:, None] / group.size
            noise = population_noise(measure, Sums(mean, variance, few.by_cell), unknown, rng)
            scores[index] -= stretch * scale[:, None] * noise
            by_cell = -stretch * (few.by_cell - mean[:, :1] / group.size)
        influence.append(by_cell)
    errors, df = reference_error(cells, groups, influence, draws, rng)
    values = _outcomes(cells, groups, model, scores)
    reference = model.scale.back(scores + errors) - model.scale.back(scores)
    return Draws(estimate, values, reference, df, *model.scale.bounds, misfit)


def _outcomes(cells: Cells, groups: list[Group], model: ContinuousModel, scores: FloatArray) -> FloatArray:
    """A quantile that is a known unit's outcome is given exactly, without the rounding of two interpolations."""
    values = model.outcomes(scores)
    for index, group in enumerate(groups):
        if len(group.known_rows):
            known = np.sort(model.y[group.known_rows])
            own = model.scale.of(known)
            nearest = np.minimum(np.searchsorted(own, scores[index]), len(own) - 1)
            values[index] = np.where(own[nearest] == scores[index], known[nearest], values[index])
    return values


def _simulated(
    cells: Cells, group: Group, model: ContinuousModel, probabilities: FloatArray, rng: np.random.Generator
) -> FloatArray:
    """Points × draws of the quantiles' scores, with an outcome drawn for each unit that is not known."""
    own = np.flatnonzero(group.unknown)
    design, units = cells.design.take(group.cells[own]), group.unknown[own].astype(np.intp)
    known = np.repeat(model.scale.of(model.y[group.known_rows]), cells.counts[group.known_rows].astype(np.intp))
    ranks = np.ceil(probabilities * group.size * (1 - SHARE_TOLERANCE)).astype(np.intp) - 1
    found = np.empty((len(probabilities), len(model.warps.errors)))
    for draws in blocks(found.shape[1], int(group.size)):
        predictor, log_variance = model.parameters(design, draws)
        population = np.empty((predictor.shape[1], int(group.size)))
        errors = model.error_pool.take(rng.integers(len(model.error_pool), size=(units.sum(), len(population))))
        simulated = np.repeat(predictor, units, axis=0) + np.repeat(np.exp(log_variance / 2), units, axis=0) * errors
        population[:, : len(known)], population[:, len(known) :] = known, simulated.T
        population.sort(axis=1)
        found[:, draws] = population[:, ranks].T
    is_known = np.isin(found, known) if len(known) * 2 > group.size else False
    return np.asarray(found - np.where(is_known, 0, units.sum() / group.size * model.warps.at(found)))


class _Mixture:
    """A group's distribution of scores under each draw, as a mixture of a few classes of cells."""

    def __init__(self, cells: Cells, group: Group, model: ContinuousModel) -> None:
        self._cells, self._group, self._model = cells, group, model

    def _classes(self, draws: int) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Each class's share of the group, and classes × draws of its mean and SD."""
        model, group = self._model, self._group
        own = np.flatnonzero(group.unknown)
        design, units = self._cells.design.take(group.cells[own]), group.unknown[own]
        typical = model.parameters(design, slice(0, _FEW_DRAWS))
        cuts = [_cut(values.mean(axis=1), count) for values, count in zip(typical, _CLASSES, strict=True)]
        codes, distinct, _ = compact(cuts[0] * _CLASSES[1] + cuts[1], _CLASSES[0] * _CLASSES[1])
        shares = np.bincount(codes, np.abs(units))
        averages = indicators(codes, len(distinct), np.abs(units) / shares[codes]).T.tocsr()
        means, variances = np.empty((2, len(distinct), draws))
        for part in blocks(draws, len(design)):
            predictor, log_variance = model.parameters(design, part)
            means[:, part] = averages @ predictor
            variances[:, part] = averages @ (np.exp(log_variance) + (predictor - means[codes, part]) ** 2)
        return np.bincount(codes, units) / group.size, means, np.sqrt(variances)

    def inverse(self, probabilities: FloatArray) -> FloatArray:
        """Points × draws of the quantiles' scores."""
        model, group = self._model, self._group
        found = self._roots(probabilities, len(model.warps.errors))
        return np.asarray(found - group.unknown.sum() / group.size * model.warps.at(found))

    def sparsity(self, probabilities: FloatArray) -> FloatArray:
        """The slope of the quantile function, by a difference over a quarter of a normal SD on each side."""
        centre = scipy.special.ndtri(probabilities)
        around = scipy.special.ndtr(np.concatenate([centre - 0.25, centre + 0.25]))
        below, above = np.split(self._roots(around, _FEW_DRAWS).mean(axis=1), 2)
        return np.asarray((above - below) / 0.5 * np.sqrt(2 * np.pi) * np.exp(centre**2 / 2))

    def _roots(self, probabilities: FloatArray, draws: int) -> FloatArray:
        model, rows = self._model, self._group.known_rows
        order = np.argsort(model.y[rows])
        known = model.scale.of(model.y[rows][order])
        reached = np.append(0, np.cumsum(self._cells.counts[rows][order])) / self._group.size
        if not self._group.unknown.any():
            return np.repeat(
                known[np.searchsorted(reached[1:], probabilities * (1 - SHARE_TOLERANCE))][:, None], draws, 1
            )
        shares, means, sds = self._classes(draws)

        def probit(scores: FloatArray) -> FloatArray:
            # On this scale a CDF is nearly straight, so few steps are needed.
            below = shares @ model.chance_below(scores[:, None, :], means, sds)
            below += reached[np.searchsorted(known, scores, side="right")]
            return np.asarray(scipy.special.ndtri(np.clip(below, 1e-15, 1 - 1e-15)))

        targets = scipy.special.ndtri(probabilities)
        reach = model.errors.back(np.array([min(targets.min(), 0) - 1, max(targets.max(), 0) + 1]))
        low = np.minimum((means + reach[0] * sds).min(axis=0), known.min(initial=np.inf) - 1e-6)
        high = np.maximum((means + reach[1] * sds).max(axis=0), known.max(initial=-np.inf))
        return _solved(probit, targets, low, high)


def _solved(
    function: Callable[[FloatArray], FloatArray], targets: FloatArray, low: FloatArray, high: FloatArray
) -> FloatArray:
    """Targets × draws of where a rising function meets them: a coarse grid, and then the Illinois method.

    SciPy's elementwise root finder spends most of its time on its own checks, once for each group.
    """
    grid = np.linspace(low, high, 7)
    values = function(grid)
    after = np.clip((values < targets[:, None, None]).sum(axis=1), 1, len(grid) - 1)
    old, new = (np.take_along_axis(grid, ends, 0) for ends in (after - 1, after))
    old_gap, new_gap = (np.take_along_axis(values, ends, 0) - targets[:, None] for ends in (after - 1, after))
    for _ in range(_MOST_STEPS):
        point = new - new_gap * (new - old) / np.where(new_gap != old_gap, new_gap - old_gap, np.inf)
        if np.minimum(np.abs(new_gap), np.abs(new - old)).max() < _TOLERANCE:
            break
        gap = function(point) - targets[:, None]
        has_crossed = gap * new_gap < 0
        old, old_gap = np.where(has_crossed, new, old), np.where(has_crossed, new_gap, old_gap / 2)
        new, new_gap = point, gap
    return np.asarray(point)


def _cut(values: FloatArray, count: int) -> IntArray:
    """Which of `count` equal parts of their range the values lie in."""
    return np.asarray(np.searchsorted(np.linspace(values.min(), values.max(), count + 1)[1:-1], values))
