"""Tests of hypotheses, and their result."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import numpy as np
import scipy
from numpy.typing import ArrayLike

from surveymiss._core.report import Report, frozen, keys_beside
from surveymiss._core.types import FloatArray
from surveymiss._inference.notes import as_column, as_notes

Alternative = Literal["two_sided", "less", "greater"]
Distribution = Literal["t", "chi_square", "F"]

# A direction with less than this share of the largest variance has none but for rounding.
_NO_VARIANCE = 1e-10


class HypothesisTest(Report):
    """One test, or a table of them.

    Attributes
    ----------
    statistic, p_value : float or ndarray
        Floats for one joint test. Arrays for a test of each row, or of each group.
    df : float, ndarray or a pair of them
        The degrees of freedom; for an F test, the numerator's and the denominator's.
    note : tuple of str
        For each test, why it is NaN or should be doubted; otherwise empty.
    keys : dict
        The columns that say what each test is of.
    method : str
        What was tested, and how.
    remarks : tuple of str
        What holds for every test, such as the number of rows left out.

    Examples
    --------
    >>> from surveymiss import survey
    >>> design = survey.Design({"y": [2, 4, 9, 5], "w": [1, 1, 2, 1]}, weights="w")
    >>> design.mean("y", df="design").test(null=3).p_value.round(3)
    array([0.213])
    """

    def __init__(
        self,
        *,
        method: str,
        statistic: ArrayLike,
        df: ArrayLike,
        p_value: ArrayLike,
        numerator_df: ArrayLike | None = None,
        keys: Mapping[str, Any] | None = None,
        before: Mapping[str, Any] | None = None,
        note: Sequence[str] | None = None,
        remarks: Sequence[str] = (),
        distribution: Distribution | None = None,
        kind: str = "",
        tested: "tuple[Any, Callable[[Any], HypothesisTest]] | None" = None,
    ) -> None:
        """`before` holds columns to show ahead of the statistic. Scalars make one test, with float attributes.

        The last three serve pooling. `distribution` is F if there is a `numerator_df`, and otherwise chi-square unless
        stated; t means a two-sided test. Only tests of one `kind` are pooled. `tested` is the Estimate that was tested,
        and the function that made this of it.
        """
        self._distribution = distribution or ("chi_square" if numerator_df is None else "F")
        self._kind, self._tested, self._before = kind, tested, tuple(before or ())
        given = {"statistic": statistic, "numerator_df": numerator_df, "df": df, "p_value": p_value}
        shape = np.shape(statistic) or (1,)
        values = {name: frozen(np.broadcast_to(v, shape), float) for name, v in given.items() if v is not None}
        found: dict[str, Any] = values if np.ndim(statistic) else {name: float(v[0]) for name, v in values.items()}
        self.statistic: Any = found["statistic"]
        self.p_value: Any = found["p_value"]
        self.df: Any = found["df"] if numerator_df is None else (found["numerator_df"], found["df"])
        self.note = ("",) * shape[0] if note is None else as_notes(note)
        self.method = method
        self.remarks = tuple(remarks)
        self.keys = {name: frozen(column) for name, column in (keys or {}).items()}
        columns = dict(before or {}) | values | {"note": as_column(self.note)}
        super().__init__(method, keys_beside(self.keys, columns), remarks)


def t_p_value(statistic: FloatArray, df: FloatArray, alternative: Alternative = "two_sided") -> FloatArray:
    """Normal where `df` is infinite, and NaN where there are no degrees of freedom."""
    tail = {"two_sided": -np.abs(statistic), "less": statistic, "greater": -statistic}[alternative]
    finite = np.where(np.isfinite(df) & (df > 0), df, np.nan)
    below = np.where(np.isinf(df), scipy.special.ndtr(tail), scipy.special.stdtr(finite, tail))
    return np.asarray(below * (2 if alternative == "two_sided" else 1))


def f_p_value(statistic: float, numerator_df: float, df: float) -> float:
    if not (df > 0 and numerator_df > 0):
        return np.nan
    # Some versions of scipy lose the F's digits at huge df, where the chi-square is within about 1/df of it.
    if df > 1e9:
        return float(scipy.special.chdtrc(numerator_df, statistic * numerator_df))
    return float(scipy.special.fdtrc(numerator_df, df, statistic))


def wald_statistic(gaps: FloatArray, covariance: FloatArray) -> tuple[float, int]:
    """The chi-square g'V⁻g, and the rank of V.

    Redundant hypotheses, such as shares that sum to 1, lower the rank. The statistic is NaN if a gap lies in a
    direction that has no estimated variance, as when there are more hypotheses than degrees of freedom.
    """
    if not (np.isfinite(gaps).all() and np.isfinite(covariance).all()):
        return np.nan, len(gaps)
    scale = np.sqrt(np.abs(covariance.diagonal()))
    scale[scale == 0] = 1
    variances, directions = np.linalg.eigh(covariance / np.outer(scale, scale))
    along = directions.T @ (gaps / scale)
    varies = variances > _NO_VARIANCE * variances.max()
    if not varies.any() or np.abs(along[~varies]).max(initial=0) > 1e-6 * np.abs(along).max():
        return np.nan, len(gaps)
    return float((along[varies] ** 2 / variances[varies]).sum()), int(varies.sum())


def wald_f(chi_square: float, rank: int, df: float, adjusted: bool) -> tuple[float, float]:
    """The F statistic and its denominator's degrees of freedom.

    The adjustment is Hotelling's: Korn and Graubard (1990).
    """
    if not adjusted or np.isinf(df):
        return chi_square / rank, df
    remaining = df - rank + 1
    return (chi_square / rank * remaining / df if remaining > 0 else np.nan), remaining
