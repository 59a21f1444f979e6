"""Step curves with their limits and the numbers at risk, and the forest plot of hazard ratios."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from surveymiss._core.plotting import axes, colour, label_axes, line_style, literal
from surveymiss._core.types import FloatArray
from surveymiss._inference.estimate import Estimate
from surveymiss.survival._analysis.curves import Curves
from surveymiss.survival._analysis.product_limit import Survival
from surveymiss.survival._data.lifetimes import Cohort

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_STEPS, _MOST_MARKS, _MOST_ROWS_AT_RISK = 400, 200, 8

TableAt = Callable[[FloatArray], Estimate]


def plot_survival(ax: "Axes | None", copies: Sequence[Curves], table: TableAt, *, band: bool, at_risk: bool) -> "Axes":
    ax, cohort, times = axes(ax), copies[0].study.cohort, _drawn_times(copies)
    found = table(times)
    for group in range(cohort.groups.count):
        style = {"color": colour(group), "ls": line_style(group), "label": literal(cohort.groups.label(group))}
        _draw_steps(ax, times, found, group, band, style)
    # An imputed censoring is no observation.
    if len(copies) == 1:
        _mark_censored(ax, copies[0])
    ax.set_ylim(0, 1.02)
    return _finished(ax, copies, times, "survival", found, band, at_risk)


def plot_incidence(
    ax: "Axes | None", copies: Sequence[Curves], table: TableAt, causes: Sequence[Any], *, band: bool, at_risk: bool
) -> "Axes":
    ax, cohort, times = axes(ax), copies[0].study.cohort, _drawn_times(copies)
    found = table(times)
    for index, (group, place) in enumerate(np.ndindex(cohort.groups.count, len(causes))):
        label = ", ".join(filter(None, [cohort.groups.label(group), f"{cohort.event_name}={causes[place]}"]))
        shade = colour(group if cohort.groups.keys else place)
        _draw_steps(ax, times, found, index, band, {"color": shade, "ls": line_style(place), "label": literal(label)})
    ax.set_ylim(0, None)
    return _finished(ax, copies, times, "cumulative incidence", found, band, at_risk)


def _drawn_times(copies: Sequence[Curves]) -> FloatArray:
    """Every step, or so many that no eye could tell; and where each curve starts and ends."""
    moves = np.unique(np.concatenate([each.events.sets.times for each in copies]))
    if len(moves) > _MOST_STEPS:
        # Even in rank where events crowd, and even in time where they are sparse.
        by_rank = np.linspace(0, len(moves) - 1, _MOST_STEPS // 2).astype(np.intp)
        moves = moves[np.union1d(by_rank, np.searchsorted(moves, np.linspace(moves[0], moves[-1], _MOST_STEPS // 2)))]
    ends = np.min([each.events.ends for each in copies], axis=0)
    start = min(part.start for part in copies[0].study.cohort.parts)
    return np.unique(np.concatenate([[start], moves, ends[~np.isnan(ends)]]))


def _draw_steps(ax: "Axes", times: FloatArray, table: Estimate, index: int, band: bool, style: dict[str, Any]) -> None:
    estimate, lower, upper, se = (
        values.reshape(-1, len(times))[index] for values in (table.estimate, table.lower, table.upper, table.se)
    )
    # Each stretch runs up to the next time, unless the curve's own follow-up has ended before that.
    edges, is_drawn = np.repeat(times, 2)[1:], np.append(~np.isnan(estimate[1:]), True)

    def stretches(values: FloatArray) -> FloatArray:
        return np.column_stack([values, np.where(is_drawn, values, np.nan)]).ravel()[:-1]

    ax.plot(edges, stretches(estimate), **style)
    if band:
        lower, upper = (stretches(np.where(se > 0, limit, np.nan)) for limit in (lower, upper))
        ax.fill_between(edges, lower, upper, color=style["color"], alpha=0.18, lw=0)


def _mark_censored(ax: "Axes", curves: Curves) -> None:
    parts = curves.study.cohort.parts
    marks = [np.unique(part.time[part.timed & (part.died == 0)]) for part in parts]
    if max(map(len, marks)) > _MOST_MARKS:
        return
    for group, times in enumerate(marks):
        heights = Survival(curves.fitted, np.tile(times, (len(parts), 1))).values[group]
        ax.plot(times, heights, "|", color=colour(group), markersize=5, markeredgewidth=0.8)


def _finished(
    ax: "Axes", copies: Sequence[Curves], times: FloatArray, label: str, table: Estimate, band: bool, at_risk: bool
) -> "Axes":
    cohort = copies[0].study.cohort
    if times[-1] > times[0]:
        ax.set_xlim(times[0], times[-1] + 0.01 * (times[-1] - times[0]))
    if cohort.groups.keys or cohort.causes:
        ax.legend(frameon=False)
    label_axes(ax, cohort.time_label, label, table._title if band else table.method)
    if at_risk and cohort.groups.count <= _MOST_ROWS_AT_RISK:
        write_at_risk(ax, [each.study.cohort for each in copies], range(cohort.groups.count))
    return ax


def write_at_risk(ax: "Axes", cohorts: Sequence[Cohort], groups: Sequence[int]) -> None:
    """Beneath the axis, each group's count of rows with a time that are at risk at each tick."""
    keys, (left, right) = cohorts[0].groups.keys, ax.get_xlim()
    ticks = np.array([tick for tick in ax.get_xticks() if left <= tick <= right])
    ax.set_xticks(ticks)

    def write(text: str, x: float, line: int, shade: str, across: str = "data", shift: float = 0) -> None:
        ax.annotate(
            text,
            (x, 0),
            xycoords=(across, "axes fraction"),
            xytext=(shift, -38 - 11 * line),
            textcoords="offset points",
            ha="right" if shift else "center",
            va="top",
            color=shade,
            fontsize="small",
            annotation_clip=False,
        )

    write("at risk", 0, 0, "dimgrey", "axes fraction", shift=-20)
    for line, group in enumerate(groups, start=bool(keys)):
        if keys:
            label = ", ".join(str(values[group]) for values in keys.values())
            write(literal(label), 0, line, colour(group), "axes fraction", shift=-20)
        counts = np.mean([cohort.parts[group].rows_at_risk(ticks) for cohort in cohorts], axis=0)
        for tick, count in zip(ticks, counts, strict=True):
            write(f"{count:,.0f}", tick, line, colour(group) if keys else "dimgrey")


def plot_forest(ax: "Axes | None", coefficients: Estimate) -> "Axes":
    from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

    ax, lines = axes(ax), np.arange(len(coefficients))
    with np.errstate(over="ignore"):
        ratio, lower, upper = np.exp([coefficients.estimate, coefficients.lower, coefficients.upper])
    ax.axvline(1, color="grey", linewidth=0.8, zorder=0)
    ax.hlines(lines, lower, upper, color=colour(0))
    ax.plot(ratio, lines, "s", color=colour(0), markersize=5)
    ax.set_xscale("log")
    decades = np.log10(ax.get_xlim()[1] / ax.get_xlim()[0])
    if decades > 0.7:
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if decades < 3 else (1,)))
    else:
        ax.xaxis.set_major_locator(MaxNLocator(6))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    ax.xaxis.set_minor_formatter(NullFormatter())
    labels = [", ".join(map(str, row)) for row in zip(*coefficients.keys.values(), strict=True)]
    ax.set_yticks(lines, [literal(label) for label in labels])
    ax.set_ylim(len(lines) - 0.5, -0.5)
    for line, figures in enumerate(zip(ratio, lower, upper, strict=True)):
        text = "{:#.3g} ({:#.3g} to {:#.3g})".format(*figures)
        ax.annotate(text, (1.02, line), xycoords=("axes fraction", "data"), va="center", fontsize="small")
    return label_axes(ax, "hazard ratio", ", ".join(coefficients.keys), coefficients._title)
