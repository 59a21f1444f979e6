"""A generalized linear mixed model, by a Gaussian variational approximation (Ormerod and Wand 2012).

Each step is Newton's, with the score and the working weight averaged over the doubt about the cell's predictor. So the
normal distribution is centred on the posterior's mean. At its mode, a rare outcome's share would be too large.
"""

from dataclasses import dataclass

import numpy as np

from surveymiss._core.errors import DataError
from surveymiss._core.types import FloatArray, IntArray
from surveymiss._models.families import FAMILIES, FamilyName
from surveymiss._models.random_effects.components import step_to_mode, weighted_points
from surveymiss._models.random_effects.design import MixedDesign
from surveymiss._models.random_effects.equations import Equations, Layout, Solution

# The SD of each slope's normal prior, for a column that the caller has scaled. It keeps a separated fit finite.
SLOPE_PRIOR_SD = 5.0
_HERMITE = np.polynomial.hermite_e.hermegauss(7)
# Over a predictor with a larger SD than this a logistic curve is nearly a step, which needs a finer rule.
_WIDE = 1.5
_FINE = np.linspace(-6, 6, 61), np.exp(-(np.linspace(-6, 6, 61) ** 2) / 2)
_MOST_STEPS = 300
# Steps stop once they are this small, in posterior SDs.
_TOLERANCE = 5e-3


@dataclass(frozen=True)
class Posterior:
    """Draws, one to a column and in random order, of the coefficients and of the random effects' SDs."""

    coefficients: FloatArray
    sds: FloatArray


@dataclass(frozen=True)
class MixedFit:
    """`predictor` and `variance` are each cell's, and `solution` is the coefficients', at the most probable `sds`."""

    design: MixedDesign
    observed: IntArray
    equations: Equations
    sds: FloatArray
    solution: Solution
    predictor: FloatArray
    variance: FloatArray

    def posterior(self, count: int, rng: np.random.Generator) -> Posterior:
        """Draws that count the doubt about the SDs. A level with no cell is drawn from its prior."""
        points, weights = weighted_points(self.equations, self.sds, rng)
        chosen = rng.permutation(np.searchsorted(np.cumsum(weights), (np.arange(count) + 0.5) / count))
        sds = points[chosen].T
        coefficients = rng.standard_normal((self.design.starts[-1], count))
        fitted = coefficients[self.observed]
        for point in np.unique(chosen):
            own = chosen == point
            fitted[:, own] = Solution(self.equations, points[point]).coefficients(fitted[:, own])
        coefficients[self.design.starts[0] :] *= np.repeat(sds, self.design.sizes, axis=0)
        coefficients[self.observed] = fitted
        return Posterior(coefficients, sds)


def fit_mixed(
    design: MixedDesign,
    family: FamilyName,
    y: FloatArray,
    weights: FloatArray,
    *,
    start: MixedFit | None = None,
    sds: FloatArray | None = None,
    slope_sd: float = SLOPE_PRIOR_SD,
) -> MixedFit:
    """Fit each cell's mean outcome `y`. `weights` are its rows over the dispersion. The first column is the intercept.

    `start` is an earlier fit of the same design. Given `sds` are held fixed.
    """
    compacted, observed = design.observed()
    layout, is_free = Layout(compacted), sds is None
    if sds is None:
        sds = np.full(len(design.sizes), 0.3) if start is None else start.sds
    prior = np.append(0.0, np.full(layout.width - 1, slope_sd**-2))
    predictor = np.full(len(y), FAMILIES[family].link.apply(np.asarray(weights @ y / weights.sum())))
    variance, rate, last_step = np.zeros(len(y)), 1.0, np.zeros(len(y))
    for _ in range(_MOST_STEPS):
        precisions, totals = weights * _working_model(family, y, predictor, variance)
        equations = Equations(layout, precisions, totals, prior)
        solution, earlier_sds = Solution(equations, sds), sds
        for _ in range(3 * is_free):
            sds = sds * np.exp(rate * step_to_mode(equations, solution, sds))
            solution = Solution(equations, sds)
        new_predictor, new_variance = compacted.predictor(solution.mean), solution.predictor_variances()
        step = (new_predictor - predictor) / np.sqrt(new_variance)
        sd_steps = np.log(sds / earlier_sds) * np.sqrt(compacted.sizes) / (4 * rate)
        if max(np.abs(step).max(), np.abs(sd_steps).max()) < _TOLERANCE:
            return MixedFit(design, observed, equations, sds, solution, new_predictor, new_variance)
        # Full steps can circle the solution, or fly far past it, where an outcome is rare.
        rate = max(rate / 2, 0.05) if step @ last_step < -0.5 * last_step @ last_step else min(rate * 1.2, 1.0)
        reach = np.inf if family == "linear" else 1 + np.abs(predictor) / 2
        predictor = predictor + rate * np.clip(new_predictor - predictor, -reach, reach)
        variance, last_step = variance + rate * np.minimum(new_variance - variance, 1 + variance), step
    raise DataError("The multilevel model did not converge. Merge rare levels of the outcome, or use fewer terms.")


def _working_model(family: FamilyName, y: FloatArray, predictor: FloatArray, variance: FloatArray) -> FloatArray:
    """Each cell's working weight, and that times its working response, averaged over its predictor by quadrature."""
    found, sd = np.zeros((2, len(y))), np.sqrt(variance)
    for cells, (nodes, shares) in [(sd <= _WIDE, _HERMITE), (sd > _WIDE, _FINE)]:
        if cells.any():
            own, centre, spread = y[cells], predictor[cells], sd[cells]
            score, weight = np.zeros((2, len(own)))
            for node, share in zip(nodes, shares / shares.sum(), strict=True):
                _, scores, weights = FAMILIES[family].fit(own, centre + node * spread)
                score += share * scores
                weight += share * weights
            found[:, cells] = weight, weight * centre + score
    return found
