"""How much further the groups' own rows lie from the model than it allows.

The model's intervals shrink to nothing as the rows grow, even where it is wrong: it may lack an interaction, or an
area's distribution may have a shape of its own. This estimates a variance for what it misses.
"""

from collections.abc import Sequence

import numpy as np
import scipy

from surveymiss._core.types import FloatArray
from surveymiss.survey._integration.multilevel.cells import Cells
from surveymiss.survey._integration.multilevel.groups import Group
from surveymiss.survey._integration.multilevel.measures import FEWEST_DRAWS, Measure, weighted_sums

_SIGNIFICANCE = 0.05
# The share of a residual's variance that the fit leaves is a difference of two noisy figures, so it has a floor.
_LEAST_SHARE = 0.1


def lack_of_fit(cells: Cells, groups: Sequence[Group], measure: Measure) -> FloatArray:
    """For each point, the SD of the model's error in a group's mean, in SDs of a unit. Zero unless significant."""
    found = []
    for index, group in enumerate(groups):
        if len(group.sample_rows):
            counts = cells.counts[group.sample_rows]
            own, place = np.unique(cells.of_sample[group.sample_rows], return_inverse=True)
            rows = np.asarray(np.bincount(place, counts), dtype=float)
            sums = weighted_sums(measure, cells.design.take(own), rows, index, FEWEST_DRAWS)
            residual = measure.observed(group.sample_rows, index) @ counts - sums.mean.mean(axis=1)
            variance = sums.variance.mean(axis=1)
            allowed = np.maximum(variance - sums.mean.var(axis=1), _LEAST_SHARE * variance)
            found.append([residual**2 / counts.sum(), allowed / counts.sum(), variance])
    if not found:
        return np.zeros(measure.points)
    squares, allowed, variances = np.moveaxis(np.array(found), 1, 0)
    excess, expected = squares.sum(axis=0) - allowed.sum(axis=0), allowed.sum(axis=0)
    with np.errstate(invalid="ignore", divide="ignore"):
        df = expected**2 / (allowed**2).sum(axis=0)  # Satterthwaite's
        p_value = scipy.special.chdtrc(df, df * squares.sum(axis=0) / expected)
        return np.where(p_value < _SIGNIFICANCE, np.sqrt(excess / variances.sum(axis=0)), 0.0)
