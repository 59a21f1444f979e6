"""The sample with its weights, for use elsewhere."""

import numpy as np

from surveymiss._core import limits
from surveymiss._core.errors import DataError
from surveymiss._core.frames import Table
from surveymiss._core.options import check_count
from surveymiss._core.types import FloatArray
from surveymiss.survey._integration.bootstrap import Resampling, bootstrap_weights
from surveymiss.survey._integration.joined import Joined
from surveymiss.survey._integration.survey_reference import SurveyReference
from surveymiss.survey._replicate_design import ReplicateDesign

_WEIGHT = ".weight"


def weights(joined: Joined) -> FloatArray:
    weighting, encoder = joined.models.weighting, joined.models.spec.encoder
    if weighting is None:
        raise DataError("Only method='balanced', 'ipw' and 'doubly_robust' weight the sample.")
    limits.check_limit("Weights", joined.outcome.size, limits.CELLS_IN_MEMORY, "Use the fit's own estimators.")

    def of_batch(table: Table) -> list[FloatArray]:
        found, complete = np.zeros(len(table)), encoder.complete(table)
        if complete.any():
            found[complete] = weighting.weights(encoder.sample_rows(table))
        return [found]

    source = joined.request.source
    found = np.concatenate(source.tables(encoder.columns, encoder.width).then(of_batch).fold(list, list.__add__))
    if source.design is None:
        return found
    everywhere = np.zeros(len(source.design.weights))
    everywhere[source.positions] = found
    return everywhere


def to_design(joined: Joined, options: Resampling) -> ReplicateDesign:
    request, encoder = joined.request, joined.models.spec.encoder
    if not request.method.only_reweights:
        raise DataError(
            f"The {request.method.title} estimator is not a set of weights, so it makes no design. Use "
            "method='balanced'."
        )
    if request.source.design is not None:
        raise DataError(
            "The sample is a design already. Use its balance(formula, reference), which keeps its clusters."
        )
    request.source.require_memory("to_design", encoder.width)
    cells = check_count("replicates", options.replicates, 2) * joined.outcome.size
    limits.check_limit("Replicate weights", cells, limits.CELLS_IN_MEMORY // 2, "Ask for fewer replicates.")
    table = Table(request.source.native())
    complete = np.flatnonzero(encoder.complete(table))
    name = _WEIGHT
    while name in table.names:
        name += "_"
    data = table.take(complete).with_columns({name: weights(joined)[complete]}).native()
    replicates = bootstrap_weights(joined, options).draws.T
    # The rank of the replicates would overstate the degrees of freedom of a survey with few PSUs.
    df: float = min(replicates.shape) - 1
    if isinstance(request.reference, SurveyReference):
        df = min(df, max(request.reference.degrees_of_freedom(joined.positions), 1))
    return ReplicateDesign(data, weights=name, replicates=replicates, kind="bootstrap", degrees_of_freedom=df)
