"""The sampling error of a survey that is the reference."""

from collections.abc import Sequence

import numpy as np
import scipy

from surveymiss._core.types import FloatArray
from surveymiss.survey._integration.multilevel.cells import Cells
from surveymiss.survey._integration.multilevel.groups import Group
from surveymiss.survey._integration.survey_reference import SurveyReference


def reference_error(
    cells: Cells, groups: Sequence[Group], influence: Sequence[FloatArray], draws: int, rng: np.random.Generator
) -> tuple[FloatArray, FloatArray]:
    """Groups × points × draws of the error in some weighted sums, and each group's degrees of freedom.

    `influence` has points × cells for each group. The sums are linear, so the design's bootstrap has their covariance,
    and no replicate can lose a group.
    """
    reference, points = cells.reference, len(influence[0])
    if not isinstance(reference, SurveyReference):
        return np.zeros((len(groups), points, 1)), np.full(len(groups), np.inf)
    bootstrap = reference.bootstrap()
    rows = [cells.positions[group.reference_rows] for group in groups]
    values = np.concatenate([own[:, g.cell_of_row].ravel() for own, g in zip(influence, groups, strict=True)])
    columns = np.concatenate([np.tile(own, points) for own in rows])
    starts = np.append(0, np.cumsum(np.repeat([len(own) for own in rows], points)))
    matrix = scipy.sparse.csr_array((values, columns, starts), shape=(len(starts) - 1, len(reference.weights)))
    errors = np.column_stack([matrix @ (bootstrap.draw(rng) - reference.weights) for _ in range(draws)])
    psus = bootstrap.first_stage()[0]
    df = np.minimum([len(np.unique(psus[own])) - 1.0 for own in rows], bootstrap.df)
    return errors.reshape(len(groups), points, draws) / bootstrap.damping, df
