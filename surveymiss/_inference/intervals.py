"""From estimates and their variances to an Estimate: Wald, logit, beta, Korn–Graubard and Woodruff intervals."""

import math
import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Literal, TypeVar, cast

import numpy as np
import scipy
from numpy.typing import NDArray

from surveymiss._core.errors import DataError
from surveymiss._core.types import BoolArray, FloatArray, IntArray
from surveymiss._inference.estimate import Estimate, critical_values
from surveymiss._inference.notes import OfLimits, merged
from surveymiss._inference.scales import IDENTITY, Scale

ShareInterval = Literal["wald", "logit", "beta", "korn_graubard"]
DegreesOfFreedom = float | Literal["design"]
Result = TypeVar("Result", bound=Estimate)

# Shares are sums of weights, so 0 and 1 are met only to rounding.
_ROUNDING = 1e-11
# Stratification can make a sample somewhat better than as many independent rows, but seldom by more than this.
_TOO_EFFECTIVE = 2


def check_df(df: object) -> None:
    if df != "design" and not (isinstance(df, numbers.Real) and float(df) > 0):
        raise DataError(f"df={df!r} must be a positive number, math.inf for normal intervals, or 'design'.")


@dataclass
class Draft:
    """An Estimate in the making. The rows that cannot be computed stay NaN."""

    estimate: FloatArray
    se: FloatArray
    df: FloatArray
    notes: list[str]
    covariance: FloatArray | Callable[[], FloatArray] | None = None
    extra: dict[str, Any] = field(default_factory=dict)
    # Rows whose standard error is no ground for an interval.
    unfounded: BoolArray | np.bool_ = np.False_
    scale: Scale = IDENTITY
    no_df: str = "No degrees of freedom: these rows have one PSU in each stratum."

    @classmethod
    def blank(cls, count: int) -> "Draft":
        return cls(np.full(count, np.nan), np.full(count, np.nan), np.full(count, np.inf), [""] * count)

    def note(self, where: BoolArray, text: str) -> None:
        """Add a note to the marked rows. One with no estimate needs only the reason for that."""
        for row in np.flatnonzero(where):
            if not (self.notes[row] and np.isnan(self.estimate[row])):
                self.notes[row] = merged([self.notes[row], text])

    def set_variance(self, where: BoolArray, variance: FloatArray, covariance: FloatArray | None) -> None:
        full = np.zeros(len(where))
        full[where] = variance
        # The forms with joint probabilities can be negative: by rounding, or in earnest.
        negative = full < -1e-24 * np.maximum(np.nan_to_num(self.estimate) ** 2, 1e-300)
        self.note(negative, "The variance estimate is negative. Try pps='yates_grundy' or 'brewer'.")
        self.note(np.isnan(full), "There is no variance: no stratum or replicate here can give one.")
        self.se = np.where(where & ~negative, np.sqrt(np.abs(full)), np.nan)
        if covariance is not None:
            self.covariance = np.full((len(where), len(where)), np.nan)
            self.covariance[np.ix_(where, where)] = covariance

    def critical(self, level: float) -> FloatArray:
        self.note(self.df <= 0, self.no_df)
        return critical_values(level, self.df)

    def deny_interval(self, where: BoolArray, text: str) -> None:
        self.note(where, text)
        self.unfounded = self.unfounded | where

    def finish(self, lower: FloatArray, upper: FloatArray, **description: Any) -> Estimate:
        return self.finish_as(Estimate, lower, upper, **description)

    def finish_as(
        self, result: Callable[..., Result], /, lower: FloatArray, upper: FloatArray, **description: Any
    ) -> Result:
        return result(**self.fields(lower, upper) | description)

    def fields(self, lower: FloatArray, upper: FloatArray) -> dict[str, Any]:
        return {
            "estimate": self.estimate,
            "se": self.se,
            "lower": np.where(self.unfounded, np.nan, lower),
            "upper": np.where(self.unfounded, np.nan, upper),
            "df": self.df,
            "note": self.notes,
            "covariance": self.covariance,
            "extra": self.extra,
            "scale": self.scale,
        }


def wald_limits(rows: Draft, level: float) -> tuple[FloatArray, FloatArray]:
    margin = rows.critical(level) * rows.se
    return rows.estimate - margin, rows.estimate + margin


@dataclass(frozen=True)
class ShareScale(Scale):
    """A share's limits, which are named by their `ShareInterval`.

    A pooled share gets them at its pooled variance, and so at its pooled effective size (Lott and Reiter 2020).
    """

    sizes: FloatArray | None = None
    unit_variances: FloatArray | None = None

    def limits(self, rows: Draft, level: float) -> tuple[FloatArray, FloatArray]:
        return share_limits(rows, level, cast(ShareInterval, self.name), self.sizes, self.unit_variances)

    def of_rows(self, rows: IntArray) -> "ShareScale":
        return replace(self, **{name: values[rows] for name, values in self._by_row().items()})

    def pooled_with(self, others: Sequence[Scale]) -> "ShareScale":
        alike = [each._by_row() for each in others if isinstance(each, ShareScale)]
        means: dict[str, Any] = {
            name: np.mean([own[name] for own in alike if name in own], axis=0) for name in self._by_row()
        }
        return replace(self, **means)

    def _by_row(self) -> dict[str, Any]:
        found = {"sizes": self.sizes, "unit_variances": self.unit_variances}
        return {name: values for name, values in found.items() if values is not None}


def share_limits(
    rows: Draft,
    level: float,
    kind: ShareInterval,
    sizes: FloatArray | None = None,
    unit_variances: FloatArray | None = None,
) -> tuple[FloatArray, FloatArray]:
    """Limits within [0, 1]. The beta intervals need `sizes`: the rows behind each share, infinite for a census.

    A standardized share has `unit_variances`, which take the place of p(1 − p) in its effective size.
    """
    share, rows.scale = rows.estimate, ShareScale(kind, bounds=(0, 1), sizes=sizes, unit_variances=unit_variances)
    at_edge = (np.abs(share) < _ROUNDING) | (np.abs(share - 1) < _ROUNDING)
    rows.note(~at_edge & ((share < 0) | (share > 1)), "Outside [0, 1]: see population_size, or negative weights.")
    inner = np.where((share > 0) & (share < 1) & ~at_edge, share, np.nan)
    if kind in ("beta", "korn_graubard") and sizes is not None:
        variances = inner * (1 - inner)
        if unit_variances is not None:
            variances = np.where(unit_variances > 0, unit_variances, variances)
        return _korn_graubard(rows, level, inner, variances, at_edge, sizes, is_capped=kind == "korn_graubard")
    lower, upper = wald_limits(rows, level)
    if kind == "logit":
        margin = (upper - share) / (inner * (1 - inner))
        centre = scipy.special.logit(inner)
        lower, upper = np.where(at_edge, (lower, upper), scipy.special.expit([centre - margin, centre + margin]))
    is_empty = at_edge & (rows.se < _ROUNDING)
    if sizes is None:
        rows.note(is_empty, OfLimits("No row lies on the other side, so this is no real interval."))
    elif (is_empty := is_empty & np.isfinite(sizes)).any():
        rows.note(
            is_empty,
            OfLimits(
                "No row lies on the other side, so the SE gives no real interval. These limits are exact ones for as "
                "many independent rows."
            ),
        )
        lower, upper = np.where(is_empty, _exact_limits(share.round(), sizes, level), (lower, upper))
    return np.clip(lower, 0, 1), np.clip(upper, 0, 1)


def _exact_limits(share: FloatArray, size: FloatArray, level: float) -> tuple[FloatArray, FloatArray]:
    """Clopper and Pearson's, for a number of trials that need not be whole."""
    trials = np.where(np.isfinite(size), size, np.nan)
    hits, misses, tail = trials * share, trials * (1 - share), (1 - level) / 2
    lower = np.where(share == 0, 0.0, scipy.special.betaincinv(hits, misses + 1, tail))
    upper = np.where(share == 1, 1.0, scipy.special.betaincinv(hits + 1, misses, 1 - tail))
    return np.where(np.isinf(size), share, lower), np.where(np.isinf(size), share, upper)


def _korn_graubard(
    rows: Draft,
    level: float,
    inner: FloatArray,
    variances: FloatArray,
    at_edge: BoolArray,
    sizes: FloatArray,
    is_capped: bool,
) -> tuple[FloatArray, FloatArray]:
    """Korn and Graubard, Confidence Intervals for Proportions with Small Expected Number of Positive Counts
    Estimated from Survey Data. With no estimated variance, the effective size is the number of rows."""
    has_variance = ~at_edge & ~(rows.se < _ROUNDING)
    effective = np.where(has_variance, variances / np.where(has_variance, rows.se, 1) ** 2, sizes)
    adjusted = effective * (critical_values(level, sizes - 1) / rows.critical(level)) ** 2
    share = np.where(at_edge, rows.estimate.round(), inner)
    if not is_capped:
        rows.note(
            adjusted > _TOO_EFFECTIVE * sizes,
            OfLimits(
                "The effective sample size is far above the number of rows, so the SE may be small by chance. "
                "interval='korn_graubard' caps it."
            ),
        )
        return _exact_limits(share, adjusted, level)
    adjusted = np.where(at_edge, sizes, np.minimum(adjusted, sizes))
    rows.extra["reliability"] = _reliability(rows, share, np.minimum(effective, sizes), adjusted)
    return _exact_limits(share, adjusted, level)


def _reliability(rows: Draft, share: FloatArray, effective: FloatArray, adjusted: FloatArray) -> NDArray[Any]:
    """Parker and others, National Center for Health Statistics Data Presentation Standards for Proportions.

    The standard is stated for 95% intervals, whatever level is shown.
    """
    lower, upper = _exact_limits(share, adjusted, 0.95)
    width = upper - lower
    is_narrow = width <= 0.05
    is_unfit = ~(effective >= 30) | ~(width < 0.3) | (~is_narrow & (width > 1.3 * share)) | rows.unfounded
    needs_review = (share == 0) | (share == 1) | (rows.df < 8)
    has_weak_complement = ~is_narrow & (width > 1.3 * (1 - share))
    verdicts = np.select(
        [is_unfit, needs_review, has_weak_complement], ["suppress", "review", "complement unreliable"], "reliable"
    )
    return verdicts.astype(object)


def woodruff_limits(
    rows: Draft,
    quantiles: FloatArray,
    centres: FloatArray,
    invert: Callable[[FloatArray], FloatArray],
    level: float,
    clamp: bool,
) -> tuple[FloatArray, FloatArray]:
    """Turn `rows`, the CDF at each quantile, into the quantiles' own rows, and give their limits.

    Woodruff, Confidence Intervals for Medians and Other Position Measures. `invert` maps a 2 × rows array of
    probabilities to quantiles. A probability outside [0, 1] gives NaN, or with `clamp` the extreme value.
    """
    critical = rows.critical(level)
    bounds = centres + np.outer([-1, 1], critical * rows.se)
    outside = (bounds < -_ROUNDING) | (bounds > 1 + _ROUNDING)
    effect = "is the sample's extreme, and the interval is too narrow" if clamp else "is unknown"
    rows.note(outside[0] | outside[1], f"Too few rows lie beyond this quantile, so a limit {effect}.")
    lower, upper = invert(np.where(outside & (not clamp), np.nan, np.clip(bounds, 0, 1)))
    rows.note(lower == upper, "The limits coincide, through ties or too few rows. Do not read this as certainty.")
    se = (upper - lower) / (2 * critical)
    if rows.covariance is not None:
        stretch = np.where(rows.se > 0, se / np.where(rows.se > 0, rows.se, math.nan), se * 0)
        rows.covariance = partial(_stretched, rows.covariance, stretch)
    rows.estimate, rows.se = quantiles, se
    return lower, upper


def _stretched(covariance: FloatArray | Callable[[], FloatArray], stretch: FloatArray) -> FloatArray:
    return np.asarray((covariance() if callable(covariance) else covariance) * np.outer(stretch, stretch))
