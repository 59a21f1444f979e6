"""What the sample is joined with: a survey or a population."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from surveymiss._core.errors import DataError, refuse_rows
from surveymiss._core.types import FloatArray, IntArray, MissingRule
from surveymiss.survey._base import BaseDesign
from surveymiss.survey._designs.population import Population, PopulationReference
from surveymiss.survey._integration.survey_reference import SurveyReference

Reference = SurveyReference | PopulationReference


def as_reference(given: BaseDesign | Population) -> Reference:
    if isinstance(given, Population):
        return PopulationReference(given)
    if isinstance(given, BaseDesign):
        return SurveyReference(given)
    raise DataError(
        "The second argument is the probability sample, as a survey.Design or ReplicateDesign, or a survey.Population."
    )


def counts_units(reference: Reference, weights: FloatArray) -> bool:
    """Whether the reference's weights sum to the population's size, as far as one can tell."""
    if isinstance(reference, SurveyReference):
        return bool(weights.mean() > 1.02)
    return reference.has_size and bool(not reference.is_joint or weights.min() >= 1 or weights.sum() > 101)


@dataclass(frozen=True)
class UsedRows:
    """The reference's rows that count, their covariates, and how many were omitted."""

    positions: IntArray
    frame: pd.DataFrame
    omitted: int

    @classmethod
    def of(cls, reference: Reference, columns: Sequence[str], missing: MissingRule) -> "UsedRows":
        table = reference.table(columns)
        used = weighted = reference.weights != 0
        for name in columns:
            gap = table.is_missing(name)
            if missing == "raise":
                remedy = "Pass missing='omit' to leave them out."
                refuse_rows(gap & weighted, name, f"of {reference.what} is missing", remedy)
            if table.kind(name) == "number":
                table.numbers(name)
            used = used & ~gap
        if not used.any():
            raise DataError(f"No row of {reference.what} has a weight and every covariate.")
        frame = table.to_pandas(columns)
        return cls(np.flatnonzero(used), frame if used.all() else frame[used], int((weighted & ~used).sum()))


def require_joint(reference: Reference, what: str) -> None:
    if not reference.is_joint:
        raise DataError(
            f"{what} needs the covariates' joint distribution, from a survey or a Population made from cells. "
            "With margins alone, use method='balanced'."
        )
