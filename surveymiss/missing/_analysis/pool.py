"""Rubin's rules for a list of analyses, from this package or another."""

from collections.abc import Sequence
from typing import Any

from numpy.typing import ArrayLike

from surveymiss._core.errors import DataError
from surveymiss._core.options import check_choice, check_level
from surveymiss._inference.pooling import pooled
from surveymiss._inference.rows import WithinRule
from surveymiss.missing._analysis.fits import read_fits


def pool(
    estimates: ArrayLike | Sequence[Any],
    variances: ArrayLike | None = None,
    *,
    df: float | None = None,
    level: float = 0.95,
    within: WithinRule = "mean",
) -> Any:
    """Combine the analyses of proper imputations, or of plausible values.

    Parameters
    ----------
    estimates : list
        For each imputation: an Estimate, a test or a survival curve from this package, a fit from statsmodels or
        lifelines, a number, or a row of numbers. Rows that have names are matched by name.
    variances : array_like, optional
        For numbers: their squared standard errors, in the same shape. Fits bring their own.
    df : float, optional
        The degrees of freedom that complete data would have; by default the fits', which for a survey are
        those of its design, or else infinite.
    level : float
    within : {"mean", "first"}
        The sampling variance is the mean of the imputations', or the first one's, as the Survey of Consumer Finances
        prescribes.

    Returns
    -------
    Estimate
        Or whatever kind of result went in: a regression keeps its ``summary`` and ``margins``, a table its ``test``,
        and tests give a HypothesisTest. An Estimate has the columns ``variance``, ``df`` and ``fmi``, the fraction of
        missing information. Regressions have ``p_value`` too; for anything else, call ``test()``.

    See Also
    --------
    surveymiss.survey.as_design : gives the same results with no list.

    References
    ----------
    Rubin (1987); Barnard and Rubin (1999) for the degrees of freedom; Li, Raghunathan and Rubin (1991) and Reiter
    (2007) for D1; Li, Meng, Raghunathan and Rubin (1991) for D2.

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
    check_choice("within", within, WithinRule)
    return pooled(read_fits(estimates, variances), df=df, level=level, within=None if within == "mean" else within)
