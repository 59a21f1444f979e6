"""What the plots share: axes, colours, and labels that stay text."""

import textwrap
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from surveymiss._core.types import FloatArray

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's palette, which colour-blind readers can tell apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS = ("o", "s", "^", "D", "v", "P")
_LINE_STYLES = ("-", "--", "-.", ":")
_FEWEST_POINTS_FOR_BAND = 15


def colour(index: int) -> str:
    return _COLOURS[index % len(_COLOURS)]


def marker(index: int) -> str:
    return _MARKERS[index % len(_MARKERS)]


def line_style(index: int) -> str:
    return _LINE_STYLES[index % len(_LINE_STYLES)]


def literal(label: object) -> str:
    """A user's label, safe from matplotlib's mathematics and from its hiding of names that start with _."""
    text = str(label).replace("$", r"\$")
    return " " + text if text.startswith("_") else text


def axes(ax: "Axes | None") -> "Axes":
    """The user's axes, or those of a new figure."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    new = plt.subplots(figsize=(7, 4.5), layout="constrained")[1]
    new.spines[["top", "right"]].set_visible(False)
    return new


def label_axes(ax: "Axes", x: object, y: object, title: str = "") -> "Axes":
    ax.set_xlabel(literal(x))
    ax.set_ylabel(literal(y))
    if title:
        ax.set_title(literal(textwrap.fill(title, 75)), fontsize="medium")
    return ax


def plot_estimates(
    ax: "Axes | None",
    keys: Mapping[str, NDArray[Any]],
    estimate: FloatArray,
    lower: FloatArray,
    upper: FloatArray,
    label: str,
    title: str,
) -> "Axes":
    ax = axes(ax)
    names = list(keys)
    has_points = bool(names) and keys[names[-1]].dtype.kind == "f"
    grouping = names[:-1] if has_points else names
    labels = np.array([", ".join(str(keys[name][row]) for name in grouping) for row in range(len(estimate))])
    if not has_points:
        positions = np.arange(len(estimate))
        ax.hlines(positions, lower, upper, color=colour(0))
        ax.plot(estimate, positions, marker(0), color=colour(0))
        ax.set_yticks(positions, [literal(text or "all") for text in labels])
        ax.set_ylim(len(estimate) - 0.5, -0.5)
        return label_axes(ax, label, ", ".join(names) or "population", title)

    points = keys[names[-1]]
    for index, group in enumerate(dict.fromkeys(labels)):
        rows = np.flatnonzero(labels == group)
        rows = rows[np.argsort(points[rows])]
        is_curve = len(rows) >= _FEWEST_POINTS_FOR_BAND
        shape = None if is_curve else marker(index)
        ax.plot(points[rows], estimate[rows], color=colour(index), marker=shape, label=literal(group))
        if is_curve:
            ax.fill_between(points[rows], lower[rows], upper[rows], color=colour(index), alpha=0.2, lw=0)
        else:
            ax.vlines(points[rows], lower[rows], upper[rows], color=colour(index))
    if grouping:
        ax.legend(title=literal(", ".join(grouping)), frameon=False)
    return label_axes(ax, names[-1], label, title)
