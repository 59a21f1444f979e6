"""The scale on which a statistic is near normal, and its limits are symmetric."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy

from surveymiss._core.types import FloatArray, IntArray

if TYPE_CHECKING:
    from surveymiss._inference.intervals import Draft

Mapping = Callable[[FloatArray], FloatArray]
Limits = tuple[FloatArray, FloatArray]


@dataclass(frozen=True)
class Scale:
    """`apply` takes a value to the scale, `invert` takes it back, and `slope` is the derivative of `apply`.

    Imputations' estimates are averaged on the scale if `averages` (Marshall, Altman, Holder and Royston 2009).
    Probabilities are not, so that shares still sum to 1, curves stay monotone, and a 0 or a 1 has its say.
    """

    name: str
    apply: Mapping = np.asarray
    invert: Mapping = np.asarray
    slope: Mapping = np.ones_like
    bounds: tuple[Any, Any] = (-np.inf, np.inf)
    averages: bool = False

    def within(self, lower: float | FloatArray, upper: float | FloatArray) -> "Scale":
        """Each bound is one number, or one for each row."""
        return replace(self, bounds=(lower, upper))

    def around(self, estimate: FloatArray, margin: FloatArray) -> Limits:
        """Symmetric limits, by the delta method. They are NaN at an end of the scale, unless the margin is 0."""
        with np.errstate(all="ignore"):
            centre, half = self.apply(estimate), margin * self.slope(estimate)
            ends = np.where(np.isfinite(centre), [self.invert(centre - half), self.invert(centre + half)], np.nan)
        lower, upper = np.clip(np.where(margin == 0, estimate, ends), *self.bounds)
        return lower, upper

    def limits(self, rows: "Draft", level: float) -> Limits:
        """The limits of some rows, which also take this scale as theirs."""
        rows.scale = self
        return self.around(rows.estimate, rows.critical(level) * rows.se)

    def of_rows(self, rows: IntArray) -> "Scale":
        """The scale of some of the rows."""
        return self.within(*(bound[rows] if np.ndim(bound) else bound for bound in self.bounds))

    def pooled_with(self, others: Sequence["Scale"]) -> "Scale":
        """The scale of the pooled result, given each imputation's."""
        return others[0]


def _reciprocal(x: FloatArray) -> FloatArray:
    return 1 / x


def _logit(p: FloatArray) -> FloatArray:
    return np.asarray(scipy.special.logit(p))


def _expit(x: FloatArray) -> FloatArray:
    return np.asarray(scipy.special.expit(x))


def _logit_slope(p: FloatArray) -> FloatArray:
    return 1 / (p * (1 - p))


def _log_log(p: FloatArray) -> FloatArray:
    """Negated, so that it rises with p."""
    return -np.log(-np.log(p))


def _exp_exp(x: FloatArray) -> FloatArray:
    return np.exp(-np.exp(-x))


def _log_log_slope(p: FloatArray) -> FloatArray:
    return -1 / (p * np.log(p))


def _fisher_slope(r: FloatArray) -> FloatArray:
    return 1 / (1 - r**2)


# Limits on this scale need not be symmetric: pooling carries over the length of each side.
IDENTITY = Scale("identity")
LOG = Scale("log", np.log, np.exp, _reciprocal, (0, np.inf), averages=True)
FISHER = Scale("Fisher's z", np.arctanh, np.tanh, _fisher_slope, (-1, 1), averages=True)
LOGIT = Scale("logit", _logit, _expit, _logit_slope, (0, 1))
LOG_LOG = Scale("log-log", _log_log, _exp_exp, _log_log_slope, (0, 1))
