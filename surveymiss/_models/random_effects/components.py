"""The posterior of the random effects' SDs, given the mixed model equations."""

from collections.abc import Callable

import numpy as np
import scipy

from surveymiss._core.types import FloatArray
from surveymiss._models.random_effects.equations import Equations, Solution

# The scale of each SD's half-normal prior. Outcomes are on a logit, a log or a standardised scale.
PRIOR_SCALE = 1.0
_POINTS = 100
# Each axis is followed until the log density has fallen by this much.
_DROP = 7.0
# A slice is narrower than the margin that it stands for, so its density is raised to this power.
_TEMPERING = 0.8


def log_posterior(equations: Equations, log_sds: FloatArray) -> float:
    """The density of the SDs' logarithms. Its mode is never at an SD of zero."""
    sds = np.exp(log_sds)
    return Solution(equations, sds).log_likelihood + float(log_sds.sum() - (sds @ sds) / (2 * PRIOR_SCALE**2))


def step_to_mode(equations: Equations, solution: Solution, sds: FloatArray) -> FloatArray:
    """A step of the SDs' logarithms towards the mode of `log_posterior`.

    Schall's step crawls where each level has few rows, so half of Fisher's scoring step is taken if that is longer.
    """
    steps = np.empty(len(sds))
    for effect, (own, sd) in enumerate(zip(equations.layout.positions, sds, strict=True)):
        shrinkage, prior = np.maximum(1 - solution.variances[own] / sd**2, 0), (sd / PRIOR_SCALE) ** 2
        up, down = solution.mean[own] @ solution.mean[own] / sd**2 + 1, shrinkage.sum() + prior
        scoring = np.clip((up - down) / (4 * shrinkage @ shrinkage + 4 * prior + 2), -0.5, 0.5)
        steps[effect] = max(np.log(up / down) / 2, scoring, key=abs)
    return steps


def weighted_points(equations: Equations, mode: FloatArray, rng: np.random.Generator) -> tuple[FloatArray, FloatArray]:
    """Points × SDs, and their importance weights. The proposal is a Latin hypercube of the slices through the mode."""
    centre, sizes = np.log(mode), equations.layout.design.sizes
    peak = log_posterior(equations, centre)
    points, log_weights = np.tile(centre, (_POINTS, 1)), np.zeros(_POINTS)
    for effect, axis in enumerate(np.eye(len(mode))):

        def slice_at(step: float, axis: FloatArray = axis) -> float:
            return log_posterior(equations, centre + step * axis) - peak

        # No number of rows makes the SD of a log SD smaller than 1 / sqrt(2 × levels).
        steps, log_density = _profile(slice_at, 2 / np.sqrt(2 * sizes[effect]))
        mass = scipy.integrate.cumulative_trapezoid(np.exp(_TEMPERING * log_density), steps, initial=0)
        drawn = np.interp((rng.permutation(_POINTS) + 0.5) / _POINTS, mass / mass[-1], steps)
        points[:, effect] += drawn
        log_weights -= _TEMPERING * np.interp(drawn, steps, log_density)
    log_weights += [log_posterior(equations, point) for point in points]
    return np.exp(points), scipy.special.softmax(log_weights)


def _profile(slice_at: Callable[[float], float], first_step: float) -> tuple[FloatArray, FloatArray]:
    """A fine grid about the mode, and the log density on it, which is 0 at the mode."""
    known = {0.0: 0.0}
    for step in (-first_step, first_step):
        known[step] = slice_at(step)
        while known[step] > -_DROP:
            step *= 1.6
            known[step] = slice_at(step)
    steps = sorted(known)
    grid = np.linspace(steps[0], steps[-1], 400)
    # The signed root of a log density is nearly straight, so few points fix it.
    roots = [np.sign(step) * np.sqrt(max(-known[step], 0.0)) for step in steps]
    return grid, -(np.interp(grid, steps, roots) ** 2)
