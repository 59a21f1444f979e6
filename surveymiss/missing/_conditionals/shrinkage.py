"""The ridge that steadies a regression among few donors, and the bias that it brings."""

import numpy as np

from surveymiss._core.types import FloatArray
from surveymiss.missing._codebook import Codebook, Variables

_ROWS_PER_SLOPE, _AMPLE_ROWS_PER_SLOPE = 3, 10
# Shrinkage, summed over a column's imputed values and divided by √n, is about the bias of a strong correlation in
# standard errors. A bias of this size takes a 95% interval's coverage to 93%.
MOST_SHRINKAGE = 0.4


def count_slopes(codebook: Codebook, predictors: Variables) -> int:
    return codebook.width(predictors) - len(codebook.categorical(predictors))


def missing_rows(slopes: int, rows: int) -> int:
    """How many rows a linear fit is short of. That many are borrowed from a prior."""
    return max(0, _ROWS_PER_SLOPE * slopes + 1 - rows)


def ridge_for(slopes: int, rows: int) -> float:
    """Steadies a fit to few donors, such as those left at a trial's last visit. It is zero from ten rows a slope."""
    fading = max(slopes - 1, 0) * max(0, 1 - rows / (_AMPLE_ROWS_PER_SLOPE * max(slopes, 1)))
    return (fading + missing_rows(slopes, rows)) / rows


def with_ridge(gram: FloatArray, ridge: float) -> FloatArray:
    """A trace of ridge is always there, and gives collinear and constant columns the smallest slopes that fit."""
    # The floor, half a standardised column's variance, keeps two donors who are nearly alike from a wild slope.
    return np.asarray(gram + np.diag(ridge * np.maximum(gram.diagonal(), 0.5) + 1e-10 * gram.diagonal() + 1e-14))


def shrinkage(slopes: int, rows: int) -> float:
    """The share by which the ridge pulls the slopes of uncorrelated predictors towards zero."""
    ridge = ridge_for(slopes, rows)
    return ridge / (1 + ridge)
