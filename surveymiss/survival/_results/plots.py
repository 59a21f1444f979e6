"""A fit's curves, with their bands and the numbers at risk."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

import numpy as np

from surveymiss._core.plotting import colour, label_axes, line_style, literal, marker
from surveymiss._core.types import FloatArray
from surveymiss._inference.estimate import Estimate
from surveymiss.survival._analysis.plots import write_at_risk
from surveymiss.survival._data.analysis import Analysis
from surveymiss.survival._data.heaps import Heaps
from surveymiss.survival._data.lifetimes import Lifetimes
from surveymiss.survival._data.product_limit import ProductLimit
from surveymiss.survival._results.curve import QUANTITIES, Curve, Quantity

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS, _MOST_MARKS, _MOST_ROWS_AT_RISK = 400, 2000, 8
# A hazard is drawn while this many rows are at risk, or a quarter of a small group.
_FEWEST_AT_RISK = 10


def plot_fit(
    ax: "Axes",
    analysis: Analysis,
    curves: Mapping[int, Curve],
    of: Quantity,
    *,
    band: Callable[[FloatArray], Estimate] | None,
    at_risk: bool,
    title: str,
) -> "Axes":
    cohort, discrete = analysis.cohort, next(iter(curves.values())).axis.discrete
    spans = {group: _span(cohort.parts[group], curve, of) for group, curve in curves.items()}
    begin, end = min(span[0] for span in spans.values()), max(span[1] for span in spans.values())
    # Hazards change fastest early, so the points are closer there.
    time = np.arange(begin, end + 1) if discrete else begin + (end - begin) * np.linspace(0, 1, _POINTS) ** 1.5
    time = np.minimum(time, end)
    limits = None if band is None else band(time)
    heights, ceilings = [], []
    for group, curve in curves.items():
        shown = (time >= max(spans[group][0], _first_known(cohort.parts[group], curve, of))) & (time <= spans[group][1])
        heights.append(getattr(curve, of)(time[shown]))
        shape, label = marker(group) if discrete else None, literal(cohort.groups.label(group))
        ax.plot(time[shown], heights[-1], color=colour(group), ls=line_style(group), marker=shape, label=label)
        if limits is not None:
            lower, upper = (values.reshape(-1, len(time))[group, shown] for values in (limits.lower, limits.upper))
            ax.fill_between(time[shown], lower, upper, color=colour(group), alpha=0.18, lw=0)
            ceilings.append(upper)
        _draw_data(ax, analysis, group, of, spans[group], discrete)
    ax.set_ylim(0, 1.02 if of == "sf" else _top(heights, ceilings))
    if not discrete:
        ax.set_xlim(begin, end)
    if cohort.groups.keys:
        ax.legend(frameon=False)
    label_axes(ax, cohort.time_label, "probability" if discrete and of == "pdf" else QUANTITIES[of], title)
    if at_risk and len(curves) <= _MOST_ROWS_AT_RISK:
        write_at_risk(ax, analysis.cohorts, list(curves))
    return ax


def _span(part: Lifetimes, curve: Curve, of: Quantity) -> tuple[float, float]:
    """The whole axis; but a hazard that rests on a handful of rows would dwarf the rest."""
    axis = curve.axis
    if of != "hazard":
        return axis.lower, axis.upper
    time = np.append(axis.lower, part.follow_up.times)
    at_risk = part.rows_at_risk(time)
    ample = time[at_risk >= min(_FEWEST_AT_RISK, at_risk.max() / 4)]
    begin, end = ample[0], min(ample[-1], axis.upper)
    return (float(begin), float(end)) if begin < end else (axis.lower, axis.upper)


def _first_known(part: Lifetimes, curve: Curve, of: Quantity) -> float:
    """Heaped events give the mean rate up to the first heap, but not its course, which may soar at the start."""
    if of == "sf" or curve.axis.discrete:
        return curve.axis.lower
    return curve.axis.lower + Heaps.find(part.event_times, part.start).unit / 2


def _top(heights: list[FloatArray], ceilings: list[FloatArray]) -> float | None:
    """Room for the curves, and for the bands as far as they leave the curves readable."""
    highest = float(np.nanmax(np.concatenate([*heights, [0]])))
    if ceilings and highest:
        uppers = np.concatenate(ceilings)
        room = max(2 * highest, 1.25 * np.nanmedian(uppers))
        highest = min(np.nanmax(uppers), room)
    return 1.05 * highest or None


def _draw_data(
    ax: "Axes", analysis: Analysis, group: int, of: Quantity, span: tuple[float, float], discrete: bool
) -> None:
    """The Kaplan–Meier steps behind a survival curve, and otherwise a mark for each event."""
    events = np.unique(analysis.cohort.parts[group].event_times)
    events = events[(events >= span[0]) & (events <= span[1])]
    if of == "sf":
        time = np.concatenate([span[:1], events[:: len(events) // _MOST_MARKS + 1], span[1:]])
        steps = np.mean([ProductLimit(weighting).sf(time) for weighting in analysis.weightings[group]], axis=0)
        ax.step(time, steps, where="post", color=colour(group), lw=0.7, alpha=0.7)
    elif not discrete and len(events) <= _MOST_MARKS:
        heights = np.full(len(events), 0.015 + 0.03 * group)
        ax.plot(events, heights, "|", color=colour(group), alpha=0.5, transform=ax.get_xaxis_transform())
