"""Tests that the rows and the columns of a two-way table are independent.

Each takes the estimates, rows × columns, and their covariance, with the cells in row-major order.
"""

from typing import Literal

import numpy as np

from surveymiss._core.types import FloatArray
from surveymiss._inference.hypotheses import wald_f, wald_statistic

IndependenceTest = Literal["rao_scott", "chi_square", "wald", "adjusted_wald"]
# The statistic, and its numerator's and denominator's degrees of freedom.
FTest = tuple[float, float, float]

NO_TEST = np.nan, np.nan, np.nan


def rao_scott(shares: FloatArray, covariance: FloatArray, df: float, second_order: bool) -> FTest:
    """Pearson's statistic over the sum of its design effects, whose spread sets the degrees of freedom.

    Rao and Scott, On Chi-Squared Tests for Multiway Contingency Tables with Cell Proportions Estimated from Survey
    Data. The sample size cancels, so it appears nowhere.
    """
    expected = np.outer(shares.sum(axis=1), shares.sum(axis=0))
    pearson = ((shares - expected) ** 2 / expected).sum()
    interactions = np.kron(*(np.diff(np.eye(size), axis=0) for size in shares.shape))
    # As in R, an empty cell counts for nothing.
    scaled = interactions / np.where(shares != 0, shares, np.inf).ravel()
    if np.linalg.matrix_rank(interactions[:, shares.ravel() != 0]) < len(interactions):
        return NO_TEST
    effects = np.linalg.solve(scaled @ interactions.T, scaled @ covariance @ scaled.T)
    trace = np.trace(effects)
    if not trace > 1e-20:
        return NO_TEST
    if not second_order:
        return pearson / trace, len(effects), np.inf
    effective = trace**2 / (effects * effects.T).sum()
    return pearson / trace, effective, effective * df


def wald(counts: FloatArray, covariance: FloatArray, df: float, adjusted: bool) -> FTest:
    """The gaps between the counts and those that the margins predict, against their own covariance.

    Koch, Freeman and Freeman, Strategies in the Multivariate Analysis of Data from Complex Surveys.
    """
    height, width = counts.shape
    by_row, by_column = counts.sum(axis=1) / counts.sum(), counts.sum(axis=0) / counts.sum()
    gaps = counts - np.outer(by_row, by_column) * counts.sum()
    slopes = np.kron((np.eye(height) - by_row[:, None])[1:], (np.eye(width) - by_column[:, None])[1:])
    chi_square, rank = wald_statistic(gaps[1:, 1:].ravel(), slopes @ covariance @ slopes.T)
    statistic, denominator = wald_f(chi_square, rank, df, adjusted)
    return statistic, rank, denominator
