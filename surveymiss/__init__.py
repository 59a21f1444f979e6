"""Honest estimates and intervals from incomplete data.

The estimators are in :mod:`surveymiss.survey`, :mod:`surveymiss.survival` and :mod:`surveymiss.missing`.
"""

from surveymiss._core.errors import DataError, DataWarning
from surveymiss._inference.estimate import Estimate
from surveymiss._inference.imputations import Imputations
from surveymiss.io import read_table

__all__ = ["DataError", "DataWarning", "Estimate", "Imputations", "read_table"]
