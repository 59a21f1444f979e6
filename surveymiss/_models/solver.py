"""Newton's method for the convex fits: generalised linear models, propensities and odds."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from surveymiss._core.linear import symmetric_inverse
from surveymiss._core.types import FloatArray

# The loss, its gradient and its curvature, at some coefficients.
Objective = Callable[[FloatArray], tuple[float, FloatArray, FloatArray]]

_MOST_EVALUATIONS = 150


class Likelihood(Protocol):
    """A model of some rows. To fit it, minimise ``partial(likelihood.objective, weights)``."""

    def objective(self, weights: FloatArray, point: FloatArray) -> tuple[float, FloatArray, FloatArray]:
        """The weighted negative log likelihood at these coefficients, its gradient and its curvature."""

    def scores(self, weights: FloatArray, point: FloatArray) -> FloatArray:
        """Rows × coefficients: the derivative of the log likelihood's gradient with respect to each row's weight."""


@dataclass(frozen=True)
class Minimum:
    point: FloatArray
    curvature: FloatArray
    inverse_curvature: FloatArray
    converged: bool
    loss: float = np.nan


def minimise(objective: Objective, start: FloatArray, size: float, tolerance: float = 1e-20) -> Minimum:
    """Take Newton steps, halved whenever the loss rises. `size` is the loss's scale, such as the row count.

    The last step is the one whose Newton decrement is within `tolerance` × `size`. An objective may give the same
    curvature object again, where a new one is dear.
    """
    point, step, best = start, np.zeros_like(start), np.inf
    accepted = inverse = np.full((len(start), len(start)), np.nan)
    for _ in range(_MOST_EVALUATIONS):
        with np.errstate(all="ignore"):
            loss, gradient, curvature = objective(point + step)
            usable = np.isfinite(loss) and np.isfinite(curvature).all()
            # Near the minimum the loss changes by less than its rounding, so a tiny rise is let through.
            if not (usable and loss <= best + 1e-11 * (size + abs(loss))):
                step = step / 2
                continue
            inverse = inverse if curvature is accepted else symmetric_inverse(curvature)
            point, best, accepted = point + step, loss, curvature
            step = -inverse @ gradient
            if abs(step @ gradient) <= tolerance * size:
                # A vanished curvature also gives a small step, but leaves the gradient unexplained.
                unexplained = np.abs(curvature @ step + gradient).max()
                least = float(best + step @ gradient / 2)
                return Minimum(point + step, accepted, inverse, bool(unexplained <= 1e-6 * size), least)
    return Minimum(point, accepted, inverse, False, best)
