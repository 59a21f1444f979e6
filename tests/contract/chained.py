"""For each estimator, how to fit, and how to get a table from the fit."""

from surveymiss import missing, survey
from tests.contract.data import GAPS, design


def chained(data, **options):
    return missing.ChainedEquations(data, GAPS, given=["x", "arm"], cycles=2, **options)


def pooled_mean(model):
    return survey.as_design(model.impute(2, rng=1)).mean(GAPS, by="arm")


ESTIMATORS = {
    "chained": (chained, pooled_mean),
    "chained survey": (lambda data: chained(design(data), analysis="x ~ `hours worked` * arm"), pooled_mean),
}
