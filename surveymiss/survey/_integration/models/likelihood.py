"""A family's likelihood, summed over the sample's batches, and its minimum in few passes."""

from collections.abc import Callable
from functools import partial

from surveymiss._core.types import FloatArray
from surveymiss._models.families import GeneralizedLinear
from surveymiss._models.solver import Objective
from surveymiss.survey._integration.sample.batches import Batches, total
from surveymiss.survey._integration.sample.rows import Rows, row_blocks

# Where a pass is dear, Newton's method stops here. Its last step squares this, so the solution is still exact.
FEW_PASSES = 1e-12


def summed(sample: Batches[Rows], likelihood_of: Callable[[Rows], GeneralizedLinear], scale: float = 1.0) -> Objective:
    """Each call is one pass. Every row's frequency is multiplied by `scale`."""

    def of_batch(point: FloatArray, rows: Rows) -> tuple[float, FloatArray, FloatArray]:
        blocks = (rows.take(block) for block in row_blocks(len(rows), 2 * len(point)))
        return tuple(total(likelihood_of(own).objective(scale * own.counts, point) for own in blocks))

    return lambda point: sample.fold(partial(of_batch, point))
