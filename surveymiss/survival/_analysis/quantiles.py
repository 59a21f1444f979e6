"""Quantiles of a lifetime, with Brookmeyer and Crowley's (1982) limits: where the curve's limits reach the share."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from surveymiss._core.types import FloatArray
from surveymiss._inference.copies import for_each_copy
from surveymiss._inference.estimate import Estimate, critical_values
from surveymiss._inference.notes import merged
from surveymiss._inference.pooling import pooled
from surveymiss._inference.scales import IDENTITY, LOG_LOG
from surveymiss.survival._analysis.curves import Curves
from surveymiss.survival._analysis.product_limit import Survival
from surveymiss.survival._data.entry import AFTER_A_BREAK

# As in R, a curve this close to a probability has reached it.
_REACH = float(np.sqrt(np.finfo(float).eps))
# Where each SE takes a pass over the rows, it is found at no more steps than this, and interpolated between them.
_MOST_PROBED_STEPS = 200


def quantiles(copies: Sequence[Curves], probabilities: FloatArray, level: float) -> Estimate:
    """Imputations' curves are pooled first, since a limit beyond follow-up would leave no variance to pool."""
    steps = _steps(copies)
    curve = np.mean([Survival(each.fitted, steps).values for each in copies], axis=0)
    estimate = np.array([crossing(*pair, probabilities) for pair in zip(steps, curve, strict=True)])
    lower, upper = _limits(copies, steps, curve, probabilities, level)
    at_quantiles = _survival(copies, np.where(np.isnan(estimate), steps[:, -1:], estimate), level, probabilities)
    reach = np.where(np.isnan(upper), steps[:, -1:], upper)
    is_broken = (reach >= np.min([each.breaks for each in copies], axis=0)[:, None]).ravel()
    estimate, lower, upper = estimate.ravel(), lower.ravel(), upper.ravel()
    # As for a survey's quantile, the SE is the one that would give an interval of this width.
    se = np.where(upper > lower, (upper - lower) / (2 * critical_values(level, at_quantiles.df)), np.nan)
    reasons = {
        "The curve does not fall this far within follow-up.": np.isnan(estimate),
        "Too few rows or PSUs are at risk to give limits.": np.isnan(lower),
        "The upper limit is beyond follow-up, so there is no SE.": np.isnan(upper),
        "So many events share this time that both limits fall on it, and there is no SE.": lower == upper,
    }
    own = np.select(list(reasons.values()), list(reasons), "").tolist()
    flaws = np.repeat([max(each) for each in zip(*(c.study.flaws for c in copies), strict=True)], len(probabilities))
    notes = [
        str(flaw) or merged([AFTER_A_BREAK * bool(broken), note])
        for flaw, broken, note in zip(flaws, is_broken, own, strict=True)
    ]
    fields = at_quantiles._fields()
    fields.update(estimate=estimate, se=se, lower=lower, upper=upper, note=notes, extra={}, between=None)
    fields.update(kind="quantile", label="quantile", scale=IDENTITY.within(0, np.inf))
    fields.update(covariance=partial(_rescaled, at_quantiles, se))
    return Estimate(**fields)


def _survival(copies: Sequence[Curves], times: FloatArray, level: float, labels: FloatArray) -> Estimate:
    return pooled(for_each_copy(lambda each: each.survival(times, level, "quantile", {"probability": labels}), copies))


def _steps(copies: Sequence[Curves]) -> FloatArray:
    """Groups × steps: the times at which some copy's curve falls, and the ends. A short list repeats its last."""
    steps = []
    for group in range(len(copies[0].breaks)):
        times = [np.append(c.events.sets.times[c.events.spans[group]], c.events.ends[group]) for c in copies]
        steps.append(np.unique(np.nan_to_num(np.concatenate(times))))
    width = max(map(len, steps))
    return np.array([np.pad(times, (0, width - len(times)), "edge") for times in steps])


def _limits(
    copies: Sequence[Curves], steps: FloatArray, curve: FloatArray, probabilities: FloatArray, level: float
) -> tuple[FloatArray, FloatArray]:
    probed = steps
    if steps.shape[1] > _MOST_PROBED_STEPS and not all(each.study.is_classical for each in copies):
        lasts = np.argmax(steps, axis=1)
        probed = np.take_along_axis(steps, np.linspace(0, lasts, _MOST_PROBED_STEPS).T.round().astype(np.intp), axis=1)
    table = _survival(copies, probed, level, np.arange(probed.shape[1], dtype=float))
    margins = np.where(table._has_interval, critical_values(level, table.df) * table.se, np.nan).reshape(probed.shape)
    limits = np.full((2, len(steps), len(probabilities)), np.nan)
    for group, (times, alive) in enumerate(zip(steps, curve, strict=True)):
        if (has_margin := ~np.isnan(margins[group])).any():
            margin = np.interp(times, probed[group, has_margin], margins[group, has_margin])
            band = LOG_LOG.around(np.where((alive > 0) & (alive < 1), alive, np.nan), margin)
            limits[:, group] = [crossing(times, limit, probabilities) for limit in band]
    return limits[0], limits[1]


def crossing(times: FloatArray, alive: FloatArray, probabilities: FloatArray) -> FloatArray:
    """The first time at which a step function reaches 1 − p; as in R, the middle of a step that rests on it."""
    failed = np.maximum.accumulate(np.nan_to_num(1 - alive, nan=-1.0))
    reached = np.searchsorted(failed, probabilities - _REACH)
    last = np.flatnonzero(~np.isnan(alive)).max(initial=0)
    passed = np.minimum(np.searchsorted(failed, probabilities + _REACH), last)
    return np.asarray((np.append(times, np.nan)[reached] + times[passed]) / 2)


def _rescaled(curve: Estimate, se: FloatArray) -> FloatArray:
    """Quantiles have the correlations of the curve at their times."""
    factors = se / np.where(curve.se > 0, curve.se, np.nan)
    return np.asarray(curve.covariance * np.outer(factors, factors))
