"""Draws of a likelihood's coefficients, from the normal approximation to their posterior."""

import numpy as np

from surveymiss._core.errors import DataError
from surveymiss._core.types import FloatArray
from surveymiss._models.solver import Objective, minimise
from surveymiss.missing._chained.conditionals.linear import score_noise
from surveymiss.missing._chained.conditionals.protocol import Regression

# Of a normal prior on each standardised slope, which keeps separation finite. The scale is that of Gelman and
# others (2008).
SLOPE_VARIANCE = 2.5**2
# Newton's method stops after a step shorter than one posterior SD, since the next would be far below the noise
# of the draw.
_LAST_STEP = 1.0


def slope_precisions(regression: Regression) -> FloatArray:
    """With few rows, the slopes share the prior variance that each would otherwise have."""
    shares = regression.prior_shares if regression.has_few_rows else np.ones(len(regression.used) - 1)
    return 1 / (SLOPE_VARIANCE * shares)


class Posterior:
    """It remembers its last mode, from which the next cycle's is a step or two away."""

    def __init__(self) -> None:
        self._mode = np.empty(0)

    def draw(
        self,
        objective: Objective,
        precision: FloatArray,
        start: FloatArray,
        regression: Regression,
        rng: np.random.Generator,
    ) -> FloatArray:
        """`precision` is that of a normal prior around zero."""

        def penalised(point: FloatArray) -> tuple[float, FloatArray, FloatArray]:
            loss, gradient, curvature = objective(point)
            pull = precision @ point
            return loss + float(pull @ point) / 2, gradient + pull, curvature + precision

        if not len(start):
            return start
        for first in [self._mode, start] if len(self._mode) == len(start) else [start]:
            found = minimise(penalised, first, regression.size, _LAST_STEP / regression.size)
            if found.converged:
                self._mode = found.point
                # With few rows the prior is no mere safeguard, and its uncertainty counts.
                errors = score_noise(found.curvature - precision * (not regression.has_few_rows), rng)
                return np.asarray(found.point + found.inverse_curvature @ errors)
        raise DataError(
            "Its model did not converge. Look for extreme values, or give it other predictors= or methods=."
        )
