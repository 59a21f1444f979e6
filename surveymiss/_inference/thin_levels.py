"""The note on a regression's levels that lie in one PSU."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from surveymiss._core.columns import to_factor
from surveymiss._core.formulas import Terms
from surveymiss._inference.intervals import Draft
from surveymiss._inference.tabulation import Tabulation


def note_thin_levels(
    rows: Tabulation, frame: pd.DataFrame, terms: Terms, draft: Draft, sources: Sequence[tuple[str, ...]]
) -> None:
    """A level's residuals sum to zero. So if it lies in one PSU, its own error is in no standard error.

    `frame` has the covariates of `rows`, and `sources` the columns that each of a group's estimates reads.
    """
    for name in terms.variables:
        if name not in terms.levels and frame[name].head(100).nunique() > 2:
            continue
        factor = to_factor(frame[name])
        if name not in terms.levels and len(factor.levels) > 2:
            continue
        cells = rows.domains.split(factor.codes, len(factor.levels))
        is_present = cells.sums(rows.weights != 0) > 0
        alone = rows.sample.variance.over(cells, rows.weights).in_one_psu(is_present) & is_present
        reads = [name in own for own in sources]
        for group, level in np.argwhere(alone.reshape(rows.groups.count, -1)):
            draft.note(
                np.outer(np.arange(rows.groups.count) == group, reads).ravel(),
                f"The rows with {name}={factor.levels[level]} lie in one PSU, so the SE of any comparison with them "
                "is too small. Merge that level with another.",
            )
