"""Draws of each group's mean or total, and the Estimate that they make."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from surveymiss._core import limits
from surveymiss._core.errors import DataError, listed
from surveymiss._core.options import check_level
from surveymiss._core.types import FloatArray
from surveymiss._inference.estimate import Estimate, critical_values
from surveymiss._inference.notes import merged
from surveymiss._inference.scales import IDENTITY
from surveymiss.survey._integration.multilevel.cells import Cells
from surveymiss.survey._integration.multilevel.groups import Split, counts_units, holds_sample, is_census
from surveymiss.survey._integration.multilevel.lack_of_fit import lack_of_fit
from surveymiss.survey._integration.multilevel.measures import Measure, population_noise, weighted_sums
from surveymiss.survey._integration.multilevel.reference_error import reference_error

NO_ROWS = "The sample has no rows here, so the estimate rests on the model alone."
ONE_PSU = "The survey has one row or one cluster here, so its error is unknown. Use a larger reference."


@dataclass(frozen=True)
class Draws:
    """`estimate` is groups × points, and `values` and `reference` have draws as a last axis.

    `reference` is the survey's error, which has `df` degrees of freedom in each group. `low` and `high` are the least
    and the greatest possible values, and `misfit` is `lack_of_fit`'s.
    """

    estimate: FloatArray
    values: FloatArray
    reference: FloatArray
    df: FloatArray
    low: FloatArray | float
    high: FloatArray | float
    misfit: FloatArray


def check_request(split: Split, points: int, draws: int, level: float) -> None:
    check_level(level)
    if draws * (1 - level) / 2 < 2:
        raise DataError(f"level={level} needs more than {draws:,} draws. Fit again with draws={5 / (1 - level):.0f}.")
    size = len(split.groups) * points * draws
    limits.check_limit("Estimates × draws", size, limits.CELLS_IN_MEMORY // 5, "Ask for fewer groups or points.")


def poststratify(
    cells: Cells, split: Split, measure: Measure, draws: int, rng: np.random.Generator, *, is_total: bool = False
) -> Draws:
    misfit, has_noise = lack_of_fit(cells, split.groups, measure), counts_units(cells)
    is_whole = measure.is_whole and is_census(cells)
    values = np.empty((len(split.groups), measure.points, draws))
    estimate, low, high = np.empty((3, len(split.groups), measure.points))
    influence = []
    for index, group in enumerate(split.groups):
        sums = weighted_sums(measure, cells.design.take(group.cells), group.unknown, index, draws)
        known = measure.observed(group.known_rows, index) @ cells.counts[group.known_rows]
        unknown, divisor = group.unknown.sum(), 1.0 if is_total else group.size
        scale = np.sqrt(has_noise + misfit**2 * abs(unknown))
        predicted = sums.mean + scale[:, None] * population_noise(measure, sums, unknown, rng)
        values[index] = (known[:, None] + (predicted.round() if is_whole else predicted)) / divisor
        estimate[index] = (known + sums.mean.mean(axis=1)) / divisor
        low[index], high[index] = ((known + (unknown and unknown * bound)) / divisor for bound in measure.bounds)
        influence.append(sums.by_cell if is_total else (sums.by_cell - estimate[index, :, None]) / divisor)
    if is_total and cells.reference.is_sampled:
        # The group's size is an estimate too.
        low[:], high[:] = 0 if measure.bounds[0] >= 0 else -np.inf, np.inf
    return Draws(estimate, values, *reference_error(cells, split.groups, influence, draws, rng), low, high, misfit)


def as_estimate(
    cells: Cells,
    split: Split,
    draws: Draws,
    level: float,
    *,
    method: str,
    kind: str,
    label: str,
    points: Mapping[str, Any] | None = None,
    notes: Sequence[str] | None = None,
) -> Estimate:
    """Limits are the draws' percentiles, with the survey's part widened as Student's t is."""
    count = draws.estimate.shape[1]
    df = np.where(draws.df > 0, draws.df, np.nan)[:, None, None]
    # Residuals about a group's own mean are too small, by a factor that Bessel's correction undoes.
    reference = draws.reference * np.sqrt(1 + 1 / df)
    widening = critical_values(level, df.ravel()) / critical_values(level, np.array([np.inf]))
    tails = [(1 - level) / 2, (1 + level) / 2]
    lower, upper = np.quantile(draws.values + widening[:, None, None] * reference, tails, axis=2, method="weibull")
    values = (draws.values + reference).reshape(draws.estimate.size, -1)
    own = [
        [NO_ROWS] * bool(rows == 0) + [ONE_PSU] * bool(left <= 0) + _unmodelled(split)
        for rows, left in zip(split.rows, draws.df, strict=True)
    ]
    further = notes or [""] * len(values)
    return Estimate(
        method=method,
        keys=split.labels.crossed(dict(points or {})),
        estimate=draws.estimate.ravel(),
        se=values.std(axis=1, ddof=1),
        lower=np.minimum(np.clip(lower, draws.low, draws.high), draws.estimate).ravel(),
        upper=np.maximum(np.clip(upper, draws.low, draws.high), draws.estimate).ravel(),
        level=level,
        note=[merged([*own[row // count], note]) for row, note in enumerate(further)],
        covariance=partial(_covariance, values),
        remarks=_remarks(cells, split, draws),
        label=label,
        kind=kind,
        scale=IDENTITY.within(0, 1) if kind == "share" else IDENTITY,
        n=np.repeat(split.rows, count),
        design_df=float(draws.df.max()) or np.inf,
    )


def _covariance(values: FloatArray) -> FloatArray:
    limits.check_limit("Covariances", len(values) ** 2, limits.CELLS_IN_MEMORY, "Ask for fewer groups or points.")
    return np.atleast_2d(np.cov(values))


def _unmodelled(split: Split) -> list[str]:
    note = (
        f"The model lacks {listed(split.unmodelled)}, so groups differ only through its covariates, and the interval "
        "may be far too narrow. Add it to the formula."
    )
    return [note] * bool(split.unmodelled)


def _remarks(cells: Cells, split: Split, draws: Draws) -> list[str]:
    remarks = [*cells.reference.remarks, *cells.remarks]
    if not counts_units(cells):
        remarks.append("The reference's weights are not numbers of units, so the population is taken to be very large.")
    elif holds_sample(cells) and not split.unmodelled and cells.counts.sum() > 0.01 * cells.reference.weights.sum():
        remarks.append("The sample's rows are taken to be units of the population, whose outcomes are known.")
    if draws.misfit.any():
        keys = list(split.labels.keys)
        is_modelled = set(keys) in [set(), *map(set, [*cells.formula.effects, *cells.terms.sources])]
        advice = "" if is_modelled else f" Try adding (1 | {':'.join(keys)})."
        remarks.append(f"The sample lies further from the model than chance allows, so intervals are widened.{advice}")
    return remarks
