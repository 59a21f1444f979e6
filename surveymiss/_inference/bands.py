"""Simultaneous bands: how much wider than pointwise limits those must be that hold at all the points at once."""

import numpy as np
import scipy

from surveymiss._core.options import as_generator
from surveymiss._core.types import FloatArray, Seed

# Enough for the stretch to have a Monte Carlo error of about half a percent.
_GAUSSIAN_DRAWS = 10_000


def stretch_of_draws(draws: FloatArray, level: float) -> float:
    """From the largest standardized deviation in each row of `draws`, such as bootstrap replicates."""
    usable = np.isfinite(draws).sum(axis=0) >= 2
    draws = draws[:, usable]
    se = np.nanstd(draws, axis=0, ddof=1)
    draws = draws[:, se > 0]
    widest = np.nanmax(np.abs(draws - np.nanmean(draws, axis=0)) / se[se > 0], axis=1, initial=0)
    # Position (B + 1)p has the nominal coverage; NumPy's default is too narrow for small B.
    return _stretch(float(np.quantile(widest, level, method="weibull")), level)


def stretch_of_covariance(covariance: FloatArray, level: float, rng: Seed) -> float:
    """From normal draws. A point with no variance is passed over."""
    varies = np.flatnonzero(covariance.diagonal() > 0)
    if len(varies) < 2:
        return 1.0
    se = np.sqrt(covariance.diagonal()[varies])
    values, vectors = np.linalg.eigh(covariance[np.ix_(varies, varies)] / np.outer(se, se))
    root = (vectors * np.sqrt(np.maximum(values, 0)))[:, values > 1e-9 * values[-1]]
    # An eigenvector's sign is arbitrary, and must not change a seeded result.
    root = root * np.sign(np.cos(np.arange(len(varies))) @ root)
    normals = as_generator(rng).standard_normal((root.shape[1], _GAUSSIAN_DRAWS))
    return _stretch(float(np.quantile(np.abs(root[:, ::-1] @ normals).max(axis=0), level)), level)


def _stretch(critical: float, level: float) -> float:
    return max(1.0, critical / float(scipy.special.ndtri(0.5 + level / 2)))
