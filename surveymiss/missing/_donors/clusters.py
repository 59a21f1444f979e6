"""Proper imputations for a clustered survey, in which a PSU's imputed values are as alike as its observed ones."""

import numpy as np
import scipy

from surveymiss._core.clusters import variance_components
from surveymiss._core.types import FloatArray, IntArray

# A row takes the one of this many draws that has its rank. That works for any conditional model.
CANDIDATES = 30


def ranks_in_clusters(
    residuals: FloatArray, of_donors: IntArray, of_recipients: IntArray, rng: np.random.Generator
) -> IntArray | None:
    """Each recipient's rank among its candidates; None if the donors' PSUs do not differ.

    The donors' `residuals` follow a random-intercept model, and each PSU's intercept is drawn from its posterior.
    """
    between, within = variance_components(residuals, of_donors)
    if between <= 1e-12:
        return None
    correlation, count = between / (between + within), max(of_donors.max(), of_recipients.max()) + 1
    sizes = np.bincount(of_donors, minlength=count)
    means = np.bincount(of_donors, residuals, count) / np.maximum(sizes, 1) / np.sqrt(between + within)
    reliability = sizes * correlation / np.maximum(sizes * correlation + 1 - correlation, 1e-12)
    posterior_sd = np.sqrt(correlation * np.maximum(1 - reliability, 0))
    intercepts = reliability * means + posterior_sd * rng.standard_normal(count)
    latent = intercepts[of_recipients] + np.sqrt(1 - correlation) * rng.standard_normal(len(of_recipients))
    return np.asarray(np.minimum(scipy.special.ndtr(latent) * CANDIDATES, CANDIDATES - 1).astype(np.intp))
