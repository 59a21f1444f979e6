"""Multiple imputation, and pattern-mixture models and pattern graphs for data that may be missing not at random.

A pattern is a string with a digit for each of a model's `columns`, in order: 1 if observed, 0 if missing.
"""

from surveymiss.missing._analysis.pool import pool
from surveymiss.missing._chained.model import ChainedEquations
from surveymiss.missing._donors.model import PatternMixture
from surveymiss.missing._donors.restrictions import Donors, Mixture, Nearest
from surveymiss.missing._graphs.graph import PatternGraph
from surveymiss.missing._graphs.model import GraphModel
from surveymiss.missing._patterns import patterns
from surveymiss.missing._sensitivity import sensitivity
from surveymiss.missing._studies.ampute import ampute
from surveymiss.missing._studies.compare import compare_imputations
from surveymiss.missing._tipping import tipping_point
from surveymiss.missing._widen import widen

__all__ = [
    "ChainedEquations",
    "Donors",
    "GraphModel",
    "Mixture",
    "Nearest",
    "PatternGraph",
    "PatternMixture",
    "ampute",
    "compare_imputations",
    "patterns",
    "pool",
    "sensitivity",
    "tipping_point",
    "widen",
]
