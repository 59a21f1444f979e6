"""The dot plot and the zip plot of Morris, White and Crowther (2019)."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from surveymiss._core.plotting import axes, colour, label_axes, literal, marker
from surveymiss._core.types import FloatArray
from surveymiss.missing._studies.measures import has_result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_Z = 1.96


def describe(scenario: Mapping[str, Any]) -> str:
    return ", ".join(f"n = {value:,}" if name == "n" else str(value) for name, value in scenario.items())


def dot_plot(
    ax: "Axes | None", table: pd.DataFrame, keys: Sequence[str], measure: str, target: float | None, title: str
) -> "Axes":
    """A band for each scenario and term, with a dot in it for each method. One band alone lists the methods."""
    ax, methods = axes(ax), list(dict.fromkeys(table["method"]))
    varying = [name for name in keys if table[name].nunique() > 1]
    for index, method in enumerate(methods):
        rows = table[table["method"] == method]
        offset = 0.7 * ((index + 0.5) / len(methods) - 0.5)
        heights = np.arange(len(rows)) + offset if varying else [index]
        style: dict[str, Any] = {"fmt": marker(index), "color": colour(index), "label": literal(method)}
        ax.errorbar(rows[measure], heights, xerr=_Z * rows[f"{measure}_mc_se"].fillna(0), **style)
    labels = [describe(row) for row in rows[varying].to_dict("records")] if varying else methods
    ax.set_yticks(np.arange(len(labels)), [literal(label) for label in labels])
    ax.set_ylim(len(labels) - 0.5, -0.5)
    if varying:
        for edge in np.arange(1, len(labels)) - 0.5:
            ax.axhline(edge, color="0.9", lw=1)
        ax.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    if target is not None:
        ax.axvline(target, color="grey", lw=1, zorder=0)
    of_term = "" if "term" in varying else f" ({table['term'].iloc[0]})"
    return label_axes(ax, f"{measure}{of_term}, with 95% Monte Carlo intervals", ", ".join(varying) or "method", title)


def zip_plot(
    results: FloatArray, scenarios: Sequence[str], methods: Sequence[str], term: str, truth: float, level: float
) -> "Figure":
    """`results` is by scenario, method, repetition and field."""
    import matplotlib.pyplot as plt

    size = (max(5, 2.4 * len(methods)), 1 + 2.8 * len(scenarios))
    figure, grid = plt.subplots(
        len(scenarios), len(methods), figsize=size, sharex=True, sharey=True, squeeze=False, layout="constrained"
    )
    for (row, column), ax in np.ndenumerate(grid):
        own = results[row, column]
        _draw_zip(ax, own[has_result(own)], truth, level)
        ax.set_title(literal("\n".join(filter(None, [methods[column], scenarios[row]]))), fontsize="medium")
    figure.supxlabel(literal(f"{100 * level:.10g}% intervals ({term}); orange ones miss the truth"), fontsize="medium")
    figure.supylabel("centile of |estimate − truth| / SE", fontsize="medium")
    return figure


def _draw_zip(ax: "Axes", results: FloatArray, truth: float, level: float) -> None:
    estimate, se, lower, upper, _ = results.T
    with np.errstate(divide="ignore", invalid="ignore"):
        # NaN sorts last, among the misses.
        order = np.argsort(np.abs(estimate - truth) / se)
    lower, upper = lower[order], upper[order]
    centiles = 100 * (np.arange(len(order)) + 0.5) / max(len(order), 1)
    covers = (lower <= truth) & (truth <= upper)
    thickness = min(2, 200 / max(len(order), 1))
    ax.hlines(centiles[covers], lower[covers], upper[covers], color=colour(0), lw=thickness)
    ax.hlines(centiles[~covers], lower[~covers], upper[~covers], color=colour(1), lw=thickness)
    ax.axvline(truth, color="black", lw=1)
    ax.axhline(100 * level, color="black", lw=1, ls="--")
    ax.set_ylim(0, 100)
    ax.spines[["top", "right"]].set_visible(False)
