"""The fitted models' coefficients, in the user's units, with sandwich standard errors."""

from typing import Any

import numpy as np
import pandas as pd

from surveymiss._core.errors import DataError
from surveymiss._core.types import FloatArray, IntArray
from surveymiss.survey._integration.models.fitted import Models
from surveymiss.survey._integration.models.outcome import OutcomeRegression
from surveymiss.survey._integration.references import Reference
from surveymiss.survey._integration.sample.rows import Covariates, Rows
from surveymiss.survey._integration.sample.sampling import DesignedRows
from surveymiss.survey._integration.survey_reference import SurveyReference


def main_coefficients(models: Models) -> pd.Series:
    encoder = models.spec.encoder
    if isinstance(models.outcome, OutcomeRegression) and encoder.x is not None:
        covariates, values = encoder.x, models.outcome.beta
    elif models.outcome is None and models.propensity is not None and encoder.z is not None:
        covariates, values = encoder.z, models.propensity.theta
    else:
        raise DataError("Only a named outcome model or a propensity has coefficients. See diagnostics() and weights().")
    return pd.Series(covariates.uncentring() @ values, index=list(covariates.terms.names), name="coefficient")


def table(models: Models, reference: Reference, positions: IntArray) -> dict[str, list[Any]]:
    encoder, outcome, propensity = models.spec.encoder, models.outcome, models.propensity
    sampling = models.spec.sampling
    columns: dict[str, list[Any]] = {"model": [], "term": [], "coefficient": [], "se": []}

    def add(name: str, covariates: Covariates | None, values: FloatArray, covariance: FloatArray) -> None:
        assert covariates is not None
        transform = covariates.uncentring()
        columns["model"] += [name] * len(values)
        columns["term"] += covariates.terms.names
        columns["coefficient"] += list(transform @ values)
        columns["se"] += list(np.sqrt(np.abs((transform @ covariance @ transform.T).diagonal())))

    if isinstance(outcome, OutcomeRegression):
        meat, count = models.moments.score_products, len(outcome.beta)
        if isinstance(sampling, DesignedRows):
            scores = models.residuals.fold(lambda batch: sampling.collect(batch.slopes_and_scores(slice(None))[1]))
            meat = sampling.covariance(scores)
        covariance = outcome.bread @ meat @ outcome.bread
        add("outcome", encoder.x, outcome.beta, covariance[:count, :count])
        if outcome.gamma is not None:
            add("log scale", encoder.s, outcome.gamma, covariance[count:, count:])
    if propensity is not None:

        def collect(rows: Rows) -> Any:
            correction = sampling.poisson_correction(propensity.weights(rows))
            return sampling.collect(propensity.sample_terms(rows) * np.sqrt(correction)[:, None])

        meat = sampling.covariance(models.sample.fold(collect))
        if isinstance(reference, SurveyReference):
            meat += reference.covariance([], None, (positions, propensity.survey_terms(models.survey)))
        add("selection", encoder.z, propensity.theta, propensity.bread @ meat @ propensity.bread)
    return columns
