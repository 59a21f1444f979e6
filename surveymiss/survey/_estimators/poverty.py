"""Poverty rates and gaps (Foster, Greer and Thorbecke 1984), with a fixed line or a share of the median.

The error of a relative line is linearized as by Osier (2009).
"""

from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Literal

import numpy as np
import pandas as pd

from surveymiss._core.errors import DataError
from surveymiss._core.options import as_names, check_choice, refuse_unused
from surveymiss._core.precision import at_stored_precision
from surveymiss._core.types import FloatArray, Names
from surveymiss._core.weighted import effective_size, weighted_quantile
from surveymiss._inference.estimate import Estimate
from surveymiss._inference.intervals import Draft, share_limits
from surveymiss._inference.protocol import Domains, Stacked
from surveymiss._inference.tabulation import CommonOptions, Tabulation
from surveymiss.survey._designs.sample import WeightedSample
from surveymiss.survey._estimators.inequality import note_negative_incomes
from surveymiss.survey._estimators.linearized import Linearized
from surveymiss.survey._estimators.means import Mean

PovertyMeasure = Literal["rate", "gap", "severity"]

_POWERS = {"rate": 0, "gap": 1, "severity": 2}
# Eurostat's line for the risk of poverty.
_USUAL_SHARE = 0.6
# In another sample the line might lie this many of its standard errors away.
_REACH = 3


def _positive(name: str, value: float) -> float:
    if isinstance(value, bool) or not (isinstance(value, Real) and 0 < float(value) < np.inf):
        raise DataError(f"{name}={value!r} must be a positive number.")
    return float(value)


def _shortfalls(incomes: FloatArray, lines: FloatArray, power: int) -> FloatArray:
    # An income on the line is not poor, however the product of a share and a median was rounded.
    return np.where(incomes < lines * (1 - 1e-12), (1 - incomes / lines) ** power, 0.0)


def _silverman(incomes: FloatArray, weights: FloatArray) -> float:
    """Silverman's (1986) rule of thumb, at Kish's effective size, so that the scale of the weights has no say."""
    deviations = incomes - np.average(incomes, weights=weights)
    sd = np.sqrt(abs(np.average(deviations**2, weights=weights)))
    low, high = weighted_quantile(incomes, weights, np.array([0.25, 0.75]))
    return float(0.9 * (min(sd, (high - low) / 1.34) or sd) * effective_size(weights) ** -0.2) or np.nan


def _kernel(distances: FloatArray, bandwidths: FloatArray) -> FloatArray:
    return np.asarray(np.exp(-0.5 * (distances / bandwidths) ** 2) / (bandwidths * np.sqrt(2 * np.pi)))


@dataclass(frozen=True)
class RelativeLines:
    """Each population's line. The arrays have an entry for each of its rows, whether in a group of `by` or not."""

    populations: Tabulation
    incomes: FloatArray
    lines: FloatArray
    bandwidths: FloatArray
    # The derivative of its population's line with respect to the row's weight.
    influence: FloatArray

    @classmethod
    def of(cls, populations: Tabulation, column: str, share: float, bandwidth: float | None) -> "RelativeLines":
        incomes, weights = populations.numbers(column), populations.weights
        medians, bandwidths = np.empty((2, len(incomes)))
        for index, own in enumerate(populations.domains.members()):
            if len(own):
                medians[own] = weighted_quantile(incomes[own], weights[own], np.array([0.5]))
                bandwidths[own] = bandwidth or _silverman(incomes[own], weights[own])
                if not medians[own[0]] > 0:
                    place = f" where {populations.groups.label(index)}" if populations.groups.keys else ""
                    raise DataError(f"The median of {column!r}{place} is not above zero. Give a fixed line=.")
        crowding = populations.domains.by_row(populations.sums(_kernel(incomes - medians, bandwidths)))
        is_below = incomes <= medians
        below = populations.domains.by_row(populations.sums(is_below) / populations.totals)
        return cls(populations, incomes, share * medians, bandwidths, share * (below - is_below) / crowding)

    def slopes(self, power: int) -> FloatArray:
        """The derivative of each row's shortfall with respect to its line. For the rate it is smoothed."""
        if power == 0:
            return _kernel(self.incomes - self.lines, self.bandwidths)
        return np.asarray(power * _shortfalls(self.incomes, self.lines, power - 1) * self.incomes / self.lines**2)


def _influence(
    rows: Tabulation, lines: RelativeLines, powers: list[int], estimate: FloatArray, point: int
) -> FloatArray:
    """Of one group's measure: through its own rows' shortfalls, and through the line that everyone has a say in."""
    (group, measure), populations = divmod(point, len(powers)), lines.populations
    value, power = estimate[group, measure], powers[measure]
    if np.isnan(value) or value == 0 or (value == 1 and power == 0):
        # With no one on the other side of the line, exact limits take the place of a standard error.
        return np.zeros(len(lines.incomes))
    shares = (rows.groups.codes[populations.domains.rows] == group) / rows.totals[group]
    by_line = populations.sums(shares * lines.slopes(power))
    own = shares * (_shortfalls(lines.incomes, lines.lines, power) - value)
    return np.asarray(own + populations.domains.by_row(by_line) * lines.influence)


def _count_the_line(rows: Tabulation, draft: Draft, lines: RelativeLines, powers: list[int]) -> None:
    """Replace the variances of a fixed line."""
    populations, estimate = lines.populations, draft.estimate.reshape(-1, len(powers))
    everyone = Domains(populations.domains.rows, np.zeros(len(lines.incomes), dtype=np.intp), 1)
    statistic = Linearized(everyone, estimate.reshape(1, -1), partial(_influence, rows, lines, powers, estimate))
    spread, usable = (
        rows.sample.variance.over(everyone, populations.weights).spread(statistic),
        ~np.isnan(draft.estimate),
    )
    draft.set_variance(usable, spread.variance.ravel()[usable], None)
    draft.covariance = spread.covariance


def _note_heaps(rows: Tabulation, draft: Draft, lines: RelativeLines, powers: list[int]) -> None:
    """The rate jumps where the line crosses a heap of equal incomes, and no derivative shows a jump."""
    populations = lines.populations
    errors = populations.domains.by_row(np.sqrt(populations.domains.sums((populations.weights * lines.influence) ** 2)))
    codes = rows.groups.codes[populations.domains.rows]
    is_near = (np.abs(lines.incomes - lines.lines) <= _REACH * errors) & (codes >= 0)
    heaps = (
        pd.Series(populations.weights[is_near]).groupby([codes[is_near], lines.incomes[is_near]]).agg(["sum", "size"])
    )
    largest = heaps.loc[heaps["size"] > 1, "sum"].groupby(level=0).max().reindex(range(rows.groups.count), fill_value=0)
    jumps = np.outer(largest.to_numpy() / rows.totals, np.equal(powers, 0)).ravel()
    draft.note(
        jumps > draft.se,
        "Many incomes have one value near the line, so the rate jumps by more than its SE as the line moves, and the "
        "interval may be far too narrow. Report the gap too, or give a fixed line=.",
    )


def _leaves_incomes_out(sample: WeightedSample, column: str) -> bool:
    """Whether a subset has left out people who have an income. Nonrespondents are still stood for by the weights."""
    masks = [step["mask"] for name, step in sample.recipe if name == "subset"]
    return any((~mask & ~sample.table.is_missing(column)).any() for mask in masks)


def poverty(
    sample: WeightedSample,
    column: str,
    measure: PovertyMeasure | Names,
    line: float | None,
    share: float | None,
    within: Names | None,
    bandwidth: float | None,
    options: CommonOptions,
) -> Estimate:
    measures = as_names(measure, "measure")
    for name in measures or [""]:
        check_choice("measure", name, PovertyMeasure)
    powers, names = [_POWERS[name] for name in measures], as_names(within, "within")
    is_subset, sample = _leaves_incomes_out(sample, column), sample.weighted_members()
    rows = Tabulation(sample, [column, *names], options, jointly=False)
    incomes, lines = rows.numbers(column), np.empty(len(sample.table))
    if line is not None:
        refuse_unused("with a fixed line", share=share, within=within, bandwidth=bandwidth)
        lines[:] = at_stored_precision(np.array([_positive("line", line)]), incomes)
        relative, what = None, f"{line:,.10g}"
    else:
        share = _USUAL_SHARE if share is None else _positive("share", share)
        populations = Tabulation(sample, [column], replace(options, by=names), jointly=False)
        relative = RelativeLines.of(
            populations, column, share, None if bandwidth is None else _positive("bandwidth", bandwidth)
        )
        lines[populations.domains.rows] = relative.lines
        what = f"{100 * share:.10g}% of the median" + f" within {', '.join(names)}" * bool(names)
    lines = lines[rows.domains.rows]
    draft = rows.draft(Stacked([Mean(rows, _shortfalls(incomes, lines, power)) for power in powers]))
    if relative is not None:
        _count_the_line(rows, draft, relative, powers)
        _note_heaps(rows, draft, relative, powers)
        draft.extra["line"] = np.repeat(rows.sums(lines) / rows.totals, len(powers))
        draft.note(
            np.full(len(draft.se), is_subset),
            "The line comes from this subset's own median. For a group against the whole population's line, use by= "
            "on the whole design.",
        )
    if any(powers):
        note_negative_incomes(rows, draft, [incomes], "such a person's gap is more than the whole line")
    sizes = np.repeat(np.where(rows.is_census & (rows.sizes > 0), np.inf, rows.sizes), len(powers))
    limits = share_limits(draft, options.level, "logit", sizes)
    label = f"poverty {measure}" if isinstance(measure, str) else "poverty"
    points = {} if isinstance(measure, str) else {"measure": np.array(measures, dtype=object)}
    return rows.finish(
        draft,
        limits,
        f"{label.capitalize()}: {column} below {what}",
        label,
        points,
        kind="poverty",
        variant=f"{measures} {what}",
    )
