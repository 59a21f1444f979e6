"""Quantiles, whose intervals invert those of the distribution function."""

from typing import Literal

import numpy as np

from surveymiss._core.options import check_choice
from surveymiss._core.types import FloatArray
from surveymiss._inference.estimate import Estimate
from surveymiss._inference.intervals import woodruff_limits
from surveymiss._inference.rows import WeightedRows
from surveymiss._inference.tabulation import Columns, CommonOptions, Tabulation
from surveymiss.survey._estimators.quantile_rules import QuantileFunction, QuantileRule
from surveymiss.survey._estimators.shares import Shares

QuantileCentre = Literal["estimate", "probability"]


def quantile(
    sample: WeightedRows,
    columns: Columns,
    probabilities: FloatArray,
    options: CommonOptions,
    center: QuantileCentre,
    rule: QuantileRule,
) -> Estimate:
    check_choice("center", center, QuantileCentre)
    check_choice("rule", rule, QuantileRule)
    rows = Tabulation(sample, columns.names, options, jointly=False)
    values = [rows.numbers(name) for name in columns.names]
    functions = _quantile_functions(rows, values, rule)
    shape = rows.groups.count, len(values), len(probabilities)

    def invert(targets: FloatArray) -> FloatArray:
        wanted = targets.reshape(len(targets), *shape)
        found = np.full_like(wanted, np.nan)
        for (group, column), function in functions.items():
            found[:, group, column] = function(wanted[:, group, column])
        return found.reshape(targets.shape)

    targets = np.broadcast_to(probabilities, shape).ravel()
    quantiles = invert(targets[None])[0]
    by_column = quantiles.reshape(shape).swapaxes(0, 1)
    draft = rows.draft([_shares_below(rows, *pair, probabilities) for pair in zip(values, by_column, strict=True)])
    centres = draft.estimate if center == "estimate" else targets
    limits = woodruff_limits(draft, quantiles, centres, invert, options.level, clamp=center == "probability")
    points = columns.crossed({"probability": probabilities})
    return rows.finish(draft, limits, f"Quantiles of {columns} (Woodruff)", str(columns), points, kind="quantile")


def _quantile_functions(
    rows: Tabulation, values: list[FloatArray], rule: QuantileRule
) -> dict[tuple[int, int], QuantileFunction]:
    """By group and column."""
    members = [slice(None)] if rows.groups.count == 1 else rows.domains.members()
    return {
        (int(group), index): QuantileFunction.of(column[members[group]], rows.weights[members[group]], rule)
        for group in np.flatnonzero(~np.isnan(rows.totals))
        for index, column in enumerate(values)
    }


def _shares_below(rows: Tabulation, values: FloatArray, quantiles: FloatArray, probabilities: FloatArray) -> Shares:
    """Each group's CDF at its own quantiles (groups × probabilities), which rise with the probability."""
    bins = np.zeros(len(values), dtype=np.min_scalar_type(len(probabilities)))
    for edges in quantiles.T:
        bins += values > rows.domains.by_row(edges)
    rank = np.argsort(np.argsort(probabilities, kind="stable"))
    return Shares(rows, bins, len(probabilities) + 1, None, rank)
