"""Survival analysis of censored lifetimes that may be missing: curves, Cox models, smooth hazards and imputation.

The series and the benchmarks are after Efromovich and Fuksman, Study of imputation procedures for nonparametric
density estimation based on missing censored lifetimes.
"""

from surveymiss.survival._analysis.cox import cox
from surveymiss.survival._analysis.incidence import incidence
from surveymiss.survival._analysis.kaplan_meier import kaplan_meier
from surveymiss.survival._censoring.model import InformativeCensoring
from surveymiss.survival._data.impute import impute
from surveymiss.survival._series.density import density
from surveymiss.survival._spline.hazard import hazard
from surveymiss.survival._studies.compare import compare_imputations, simulate_imputations
from surveymiss.survival._studies.distributions import bimodal
from surveymiss.survival._studies.theory import missingness_cost, oracle_pdf, risk_bound

__all__ = [
    "InformativeCensoring",
    "bimodal",
    "compare_imputations",
    "cox",
    "density",
    "hazard",
    "impute",
    "incidence",
    "kaplan_meier",
    "missingness_cost",
    "oracle_pdf",
    "risk_bound",
    "simulate_imputations",
]
