"""Histograms and box plots of the population."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from surveymiss._core.errors import DataError
from surveymiss._core.options import as_names, as_points, check_choice, check_count, refuse_unused
from surveymiss._core.plotting import axes, colour, label_axes, line_style, literal
from surveymiss._core.types import FloatArray
from surveymiss._core.weighted import weighted_quantile
from surveymiss._inference.rows import WeightedRows
from surveymiss._inference.tabulation import CommonOptions, Tabulation

if TYPE_CHECKING:
    from matplotlib.axes import Axes

PlotKind = Literal["histogram", "box"]
# Each group's values and weights, by its label.
Groups = dict[str, tuple[FloatArray, FloatArray]]

_QUARTILES = np.array([0.25, 0.5, 0.75])
_MOST_BINS, _MOST_GROUPS = 60, 100


def _groups(samples: Sequence[WeightedRows], column: str, options: CommonOptions) -> Groups:
    """Imputations are stacked, which averages their distributions."""
    parts: dict[str, list[tuple[FloatArray, FloatArray]]] = {}
    for sample in samples:
        rows = Tabulation(sample.weighted_members(), [column], options)
        if rows.groups.count > _MOST_GROUPS:
            raise DataError(f"by= has {rows.groups.count:,} groups, which is too many to draw. Merge them, or subset.")
        values = rows.numbers(column)
        for group, own in enumerate(rows.domains.members()):
            if rows.totals[group] > 0:
                label = ", ".join(str(labels[group]) for labels in rows.groups.keys.values())
                parts.setdefault(label, []).append((values[own], rows.weights[own]))
    if not parts:
        raise DataError(f"No row has both a weight and a value in {column!r}.")
    return {
        label: (np.concatenate([v for v, _ in own]), np.concatenate([w for _, w in own]))
        for label, own in parts.items()
    }


def _edges(groups: Groups, copies: int, bins: int | ArrayLike | None) -> FloatArray:
    """By default Freedman and Diaconis's width, for the smallest group. Whole numbers get bins of whole widths."""
    if bins is not None and np.ndim(bins):
        edges = as_points(bins, "bins")
        if len(edges) < 2 or not (np.diff(edges) > 0).all() or np.isinf(edges).any():
            raise DataError("bins= takes the number of bins, or a list of their finite edges in rising order.")
        return edges
    values, weights = (np.concatenate(arrays) for arrays in zip(*groups.values(), strict=True))
    least, span = values.min(), np.ptp(values)
    if bins is not None:
        return np.histogram_bin_edges(values, check_count("bins", bins))
    low, _, high = weighted_quantile(values, weights, _QUARTILES)
    size = min(len(own) for own, _ in groups.values()) / copies
    width = max(2 * (high - low) / np.cbrt(size), span / _MOST_BINS)
    if (values == values.round()).all():
        # Otherwise some bins would hold one more whole number than their neighbours, and stand out for no reason.
        width = max(round(width), 1)
        return np.asarray(least - 0.5 + width * np.arange(span // width + 2))
    return np.histogram_bin_edges(values, max(round(span / width), 1) if span else 1)


def _histograms(ax: "Axes", groups: Groups, edges: FloatArray) -> None:
    for index, (label, (values, weights)) in enumerate(groups.items()):
        density = np.histogram(values, edges, weights=weights)[0] / (weights.sum() * np.diff(edges))
        if len(groups) == 1:
            ax.bar(edges[:-1], density, np.diff(edges), align="edge", color=colour(0), edgecolor="white", linewidth=0.5)
        else:
            ax.stairs(density, edges, color=colour(index), linestyle=line_style(index), lw=1.5, label=literal(label))


def _box(label: str, values: FloatArray, weights: FloatArray) -> dict[str, Any]:
    """Tukey's whiskers. Of the rows beyond them only the extremes are drawn, since rows differ in weight."""
    low, median, high = weighted_quantile(values, weights, _QUARTILES)
    inside = values[(values >= low - 1.5 * (high - low)) & (values <= high + 1.5 * (high - low))]
    whiskers = inside.min(), inside.max()
    extremes = [end for end in (values.min(), values.max()) if end not in whiskers]
    box = {"q1": low, "med": median, "q3": high, "whislo": whiskers[0], "whishi": whiskers[1], "fliers": extremes}
    return box | {"label": literal(label or "all")}


def plot(
    samples: Sequence[WeightedRows],
    column: str,
    kind: PlotKind | None,
    bins: int | ArrayLike | None,
    options: CommonOptions,
    ax: "Axes | None",
) -> "Axes":
    names, words = as_names(options.by, "by"), samples[0].table.labels
    kind = kind or ("box" if names and bins is None else "histogram")
    check_choice("kind", kind, PlotKind)
    groups = _groups(samples, column, options)
    measure, grouping = words.get(column, column), ", ".join(words.get(name, name) for name in names)
    if kind == "box":
        refuse_unused("in a box plot", bins=bins)
        ax = axes(ax)
        boxes = [_box(label, *own) for label, own in groups.items()]
        ax.bxp(boxes, widths=0.5, medianprops={"color": colour(1), "linewidth": 2})
        return label_axes(ax, grouping, measure, "Weighted quartiles, whiskers and extremes")
    edges = _edges(groups, len(samples), bins)
    ax = axes(ax)
    _histograms(ax, groups, edges)
    if len(groups) > 1:
        ax.legend(title=literal(grouping), frameon=False)
    return label_axes(ax, measure, "density in the population", "Weighted histogram")
