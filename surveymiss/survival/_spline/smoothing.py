"""How smooth the log hazard is: penalised fits, averaged by how well each explains the data.

A penalty is a Gaussian prior on the curve's bends, and Laplace's approximation gives each prior's marginal likelihood,
as in REML. Averaging, where REML would take the best, lets the bands allow for not knowing the smoothness.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy

from surveymiss._core.types import FloatArray
from surveymiss._models.solver import minimise
from surveymiss.survival._spline.life_table import LifeTable, SplineGrid

# The SD of the change in the log hazard's slope across the bulk of the events; and its prior, which is half-Cauchy.
_ROUGHNESS, _TYPICAL_ROUGHNESS = 0.1 * 2.2 ** np.arange(14), 3.0
# Weak priors on the log hazard's level and slope keep a fit to one or two events finite.
_LEVEL_SD, _SLOPE_SD = 10.0, 3.0
# A fit whose log weight is this far below the best adds nothing.
_NEGLIGIBLE = 10.0


@dataclass(frozen=True)
class _Fit:
    log_weight: float
    coefficients: FloatArray
    covariance: FloatArray
    bias: FloatArray
    complexity: float


@dataclass(frozen=True)
class Average:
    """The fits' mean `coefficients`; and for each fit, its share and its posterior covariance.

    `bias` is the expected square of the error that smoothing makes, and `between` the spread among the fits.
    `complexity` is the effective number of parameters: 1 for a constant hazard, and 2 for a line.
    """

    coefficients: FloatArray
    shares: FloatArray
    covariances: FloatArray
    bias: FloatArray
    between: FloatArray
    complexity: float

    @classmethod
    def of(cls, table: LifeTable, grid: SplineGrid, landmarks: FloatArray) -> "Average":
        """`landmarks` are the 5th, 50th and 95th percentiles of the event times."""
        # Unbent, the log hazard is a line in log time, as a Weibull's nearly is; or in time, as a Gompertz's is.
        scales = (grid.centres, grid.scaled(landmarks)), (np.expm1(grid.centres), np.expm1(grid.scaled(landmarks)))
        fits = [fit for centres, marks in scales for fit in _fits(table, grid, _bends(centres, marks))]
        shares = scipy.special.softmax([fit.log_weight for fit in fits])
        candidates = np.array([fit.coefficients for fit in fits])
        deviations = candidates - shares @ candidates
        bias = np.tensordot(shares, [fit.bias for fit in fits], 1)
        covariances = np.array([fit.covariance for fit in fits])
        between = (deviations.T * shares) @ deviations
        complexity = float(shares @ [fit.complexity for fit in fits])
        return cls(shares @ candidates, shares, covariances, bias, between, complexity)

    def covariance(self, of_gradient: FloatArray | None = None) -> FloatArray:
        """The coefficients' mean squared error. Given the covariance of the likelihood's gradient, it is a sandwich."""
        if of_gradient is None:
            return np.asarray(np.tensordot(self.shares, self.covariances, 1) + self.between)
        sandwiches = self.covariances @ of_gradient @ self.covariances
        return np.asarray(np.tensordot(self.shares, sandwiches, 1) + self.bias + self.between)


def _bends(centres: FloatArray, marks: FloatArray) -> FloatArray:
    """The coefficients that each of these gives: a level, a slope, and a bend at each inner centre.

    All are measured from the median event, in units of the bulk of the events. Bends are scaled so that the sum of
    their squares is the integral of the squared second derivative.
    """
    z = (centres - marks[1]) / (marks[2] - marks[0] or centres[-1])
    inner = z[1:-1]
    hinges = np.maximum(np.where(inner > 0, 1, -1) * (z[:, None] - inner), 0) * np.sqrt((z[2:] - z[:-2]) / 2)
    return np.column_stack([np.ones(len(z)), z, hinges])


def _fits(table: LifeTable, grid: SplineGrid, bends: FloatArray) -> Iterator[_Fit]:
    """From the smoothest to the roughest that the data support, each starting from the last."""
    exposure = (table.survivors + table.deaths / 2) @ np.diff(grid.edges)
    flat = float(np.log(table.deaths.sum() / exposure))
    point, best = np.zeros(len(bends)), -np.inf
    for roughness in _ROUGHNESS:
        sds = np.concatenate([[_LEVEL_SD, _SLOPE_SD], np.full(len(bends) - 2, roughness)])
        # In these coordinates the prior is standard normal, and the curvature never falls below 1.
        root = bends * sds
        mode = minimise(partial(_penalised, table, grid, flat, root), point / sds, 1, tolerance=1e-5)
        point, factor = mode.point * sds, np.linalg.cholesky(mode.curvature)
        log_prior = np.log(roughness) - np.log1p((roughness / _TYPICAL_ROUGHNESS) ** 2)
        log_weight = float(log_prior - mode.loss - np.log(factor.diagonal()).sum())
        posterior = mode.inverse_curvature
        shrunk = posterior @ root.T
        # Each coordinate counts by the share of its prior variance that the data remove.
        complexity = len(point) - float(posterior.trace())
        yield _Fit(log_weight, flat + bends @ point, root @ shrunk, shrunk.T @ shrunk, complexity)
        best = max(best, log_weight)
        if log_weight < best - _NEGLIGIBLE:
            return


def _penalised(
    table: LifeTable, grid: SplineGrid, flat: float, root: FloatArray, point: FloatArray
) -> tuple[float, FloatArray, FloatArray]:
    """Minus the log posterior, its gradient, and its Gauss–Newton curvature."""
    loss, gradient, curvature = table.likelihood(grid, flat + root @ point)
    curvature = root.T @ curvature @ root
    # The relative ridge outweighs rounding, which can pass 1 when the hazard spans many orders of magnitude.
    curvature[np.diag_indices(len(point))] = 1 + np.abs(curvature.diagonal()) * (1 + 1e-13)
    return loss + float(point @ point) / 2, gradient @ root + point, curvature
