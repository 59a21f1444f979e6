"""Rubin's rules, with the degrees of freedom of Barnard and Rubin."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from surveymiss._core.errors import DataError
from surveymiss._core.options import check_level
from surveymiss._core.types import FloatArray
from surveymiss._inference.estimate import Estimate, critical_values
from surveymiss._inference.hypotheses import t_p_value
from surveymiss.missing._analysis.fits import read_fits


@dataclass(frozen=True)
class Pooled:
    """`fmi` is the fraction of missing information."""

    estimate: FloatArray
    variance: FloatArray
    df: FloatArray
    fmi: FloatArray


def rubins_rules(estimates: FloatArray, within: FloatArray, complete_df: Any) -> Pooled:
    """`estimates` has a row for each imputation, and `within` is the mean of their variances."""
    count = len(estimates)
    between = (1 + 1 / count) * np.where(np.ptp(estimates, axis=0) == 0, 0, estimates.var(axis=0, ddof=1))
    total = within + between
    share = between / np.where(total > 0, total, 1)
    complete = np.broadcast_to(complete_df, total.shape)
    with np.errstate(divide="ignore"):
        observed_df = (1 - 2 / (complete + 3)) * np.minimum(complete, 1e300) * (1 - share)
        df = 1 / (share**2 / (count - 1) + np.where(np.isinf(complete), 0, 1 / observed_df))
    return Pooled(estimates.mean(axis=0), total, df, share + (1 - share) * 2 / (df + 3))


def pooled_covariance(estimates: FloatArray, within: FloatArray) -> FloatArray:
    return np.asarray(within + (1 + 1 / len(estimates)) * np.cov(estimates, rowvar=False))


def p_values(estimate: FloatArray, se: FloatArray, df: FloatArray) -> FloatArray:
    """Two-sided, against zero."""
    return t_p_value(estimate / np.where(se > 0, se, np.nan), df)


def pool(
    estimates: ArrayLike | Sequence[Any],
    variances: ArrayLike | None = None,
    *,
    df: float | None = None,
    level: float = 0.95,
) -> Estimate:
    """Combine the analyses of proper imputations, or of plausible values.

    Parameters
    ----------
    estimates : list
        For each imputation: an Estimate, a fit from statsmodels or lifelines, a number, or a row of numbers.
        Rows that have names are matched by name.
    variances : array_like, optional
        For numbers: their squared standard errors, in the same shape. Fits bring their own.
    df : float, optional
        The degrees of freedom that complete data would have; by default the fits', or else infinite.
    level : float

    Returns
    -------
    Estimate
        With the columns ``variance``, ``df`` and ``fmi``, the fraction of missing information. Regressions have
        ``p_value`` too; for anything else, call ``test()``.

    Examples
    --------
    >>> from surveymiss import missing
    >>> pooled = missing.pool([1, 2, 3], [2, 2, 2])
    >>> pooled.estimate, pooled.se**2, pooled.df
    (array([2.]), array([3.33333333]), array([12.5]))
    """
    check_level(level)
    if df is not None and not df > 0:
        raise DataError(f"df={df!r} must be positive.")
    fits = read_fits(estimates, variances)
    found = rubins_rules(fits.estimates, fits.variances.mean(axis=0), fits.df if df is None else df)
    se = np.sqrt(found.variance)
    half = se * critical_values(level, found.df)
    extra = {"variance": found.variance, "df": found.df, "fmi": found.fmi}
    if fits.is_regression:
        extra["p_value"] = p_values(found.estimate, se, found.df)
    lacks = "An imputation gave no estimate or no variance."
    return Estimate(
        method=f"Rubin's rules over {len(fits.estimates)} imputations",
        keys=fits.keys,
        estimate=found.estimate,
        se=se,
        lower=np.where(fits.has_limits, found.estimate - half, np.nan),
        upper=np.where(fits.has_limits, found.estimate + half, np.nan),
        level=level,
        df=found.df,
        note=[note or lacks * bool(gap) for note, gap in zip(fits.notes, np.isnan(se), strict=True)],
        covariance=None if fits.covariance is None else pooled_covariance(fits.estimates, fits.covariance),
        extra=extra,
        remarks=fits.remarks,
    )
