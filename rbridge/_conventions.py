"""The deliberate differences from R, each with its reason.

A twin follows none of them at first, and so gives R's own figure. Where that is not ours, `compare` has R repeat the
calculation our way. A difference is called deliberate only if it then disappears.
"""

from dataclasses import dataclass
from enum import Enum


class Convention(Enum):
    ZERO_WEIGHTS = "R lets rows of zero weight count: in residuals, in sample sizes, or as takers of trimmed weight."
    OMITTED_ROWS = (
        "R counts rows that are omitted or have no weight, in the degrees of freedom or among the levels and knots. "
        "We count only the rows that are analysed."
    )
    CLUSTER_ORDER = "R's version of Brewer's approximation depends on the order of the clusters. Ours does not."
    CERTAINTY_UNITS = "R drops certainty units from the replicates but not from the estimate that they are centred on."
    STATED_DF = "This version of survey forgets stated degrees of freedom in a subset."
    TRIMMED_REPLICATES = "R trims each replicate apart. We change a row's replicates by the factor of its own weight."
    QUANTILE_RULE = (
        "R's built-in rule compares sums of weights without a tolerance, depends on the order of tied rows, and in "
        "older versions skips the smallest value."
    )
    BOUNDED_LIMITS = "R's normal limits can pass the values that the estimate can take. We cut them off there."
    EXACT_LIMITS = "R has no real interval for a share of 0 or 1. We give exact binomial limits."
    RATIO_DEFF = "R's svyratio has no design effect for replicates. We take that of the ratio's residuals."
    JOINT_COVARIANCE = (
        "R's svyby gives no covariance between groups here, or one that disagrees with its own SEs. We take that of "
        "the groups' totals over the whole design."
    )
    CORRECTED_CHI_SQUARE = "R prints Pearson's statistic before the correction, and we after it. The p-values agree."
    BOOLEAN_TERMS = (
        "R takes a boolean for a factor, so it has a term for FALSE too where a main effect is absent. We take 0 or 1."
    )
    ORDERED_TERMS = (
        "R gives an ordered factor polynomial terms, and we one for each level. The fitted model is the same."
    )
    PREDICTED_OFFSET = "R's predict leaves the offset out."
    MARGINS = (
        "R's svypredmeans leaves out the covariance of its variance's two parts, and its limits are symmetric. We "
        "count the covariance, and form limits on the link's scale."
    )
    MIDRANKS = "R's rank of tied rows depends on their order where their weights differ. We take weighted midranks."
    EXACT_INFORMATION = "R's svyolr differentiates numerically, which costs it digits. We use exact derivatives."
    BARNARD_RUBIN = (
        "mitools leaves the factor 1 + 1/m out of Barnard and Rubin's degrees of freedom, and shrinks them even where "
        "no imputed value matters. We follow the paper, as mice does."
    )
    POOLING_SCALE = (
        "R pools estimates as they stand, with symmetric limits. We pool on the scale where they are near normal, and "
        "keep the limits within the values that they can take."
    )
    FEW_IMPUTATIONS = (
        "mitml's D1 takes Reiter's degrees of freedom even where they do not exist, and refuses redundant hypotheses."
    )
    CALIBRATED_DF = "R takes the rank of the replicates after calibration, which inflates it. We take it before."
    NO_EVENT_YET = "Before the first event R has no real interval. We give exact binomial limits."
    FIRST_CROSSING = "R takes the limits of a curve to be monotone. We take their first crossing."
    COX_DF = "R's svycoxph has normal limits and tests. We take t, with the degrees of freedom that svyglm would."
    ADJUSTED_LOG_RANK = (
        "R's svylogrank ignores the design's degrees of freedom. We take the adjusted F, which keeps the size."
    )


@dataclass(frozen=True)
class Rules:
    """The conventions that R is told to follow. `stopped` is the error of R's own call, if that is why."""

    followed: frozenset[Convention] = frozenset()
    stopped: str = ""


RS_OWN = Rules()
OURS = Rules(frozenset(Convention))
