"""Imputations as a design, so that every estimator of a survey serves them."""

from dataclasses import replace

import numpy as np

from surveymiss._core.types import Frame
from surveymiss._inference.imputations import Imputations
from surveymiss._inference.source import samples_of
from surveymiss.survey._design import Design
from surveymiss.survey._designs.replication import Replication
from surveymiss.survey._designs.sample import WeightedSample
from surveymiss.survey._replicate_design import ReplicateDesign


def as_design(data: Imputations | Frame) -> Design | ReplicateDesign:
    """The design that was imputed, with its gaps filled. Its estimates are pooled by Rubin's rules.

    Parameters
    ----------
    data : Imputations, frame or design
        If a design was imputed, all of it comes back: its strata, PSUs and adjustments, and the rows outside a subset.
        The rows of a frame, imputed or not, are independent, and each has a weight of 1.

    Returns
    -------
    Design or ReplicateDesign

    See Also
    --------
    Design : declares weights, strata and clusters on imputations of a frame.
    surveymiss.missing.pool : pools analyses from other libraries.

    References
    ----------
    Rubin (1987), Multiple Imputation for Nonresponse in Surveys. Barnard and Rubin (1999), Small-sample degrees of
    freedom with multiple imputation.

    Examples
    --------
    >>> from surveymiss import Imputations, survey
    >>> imputations = Imputations.from_frames([{"y": [1, 2, 3, 6]}, {"y": [1, 2, 5, 8]}])
    >>> survey.as_design(imputations).mean("y").estimate
    array([3.5])
    """
    if isinstance(data, Design | ReplicateDesign):
        return data
    samples = samples_of(data)
    surveys = [each for each in samples if isinstance(each, WeightedSample)]
    if not surveys:
        plain = Design({"row": np.zeros(len(samples[0].table))})._sample
        # Weights of 1 are what was asked for.
        plain = replace(plain, variance=replace(plain.variance, caution=""))
        surveys = [replace(plain, table=each.table, remarks=each.remarks, imputed=each.imputed) for each in samples]
    if isinstance(surveys[0].variance, Replication):
        return ReplicateDesign._of_copies([ReplicateDesign._of(each) for each in surveys])
    return Design._of_copies([Design._of(each) for each in surveys])
