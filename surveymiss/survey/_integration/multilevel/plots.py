"""The areas' estimates, beside the means of their own rows."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from surveymiss._core.errors import DataError, suggestion
from surveymiss._core.options import refuse_unused
from surveymiss._core.plotting import axes, colour, label_axes, literal
from surveymiss._core.types import FloatArray
from surveymiss._inference.pooling import pooled
from surveymiss.survey._integration.multilevel.categorical import CategoricalModel
from surveymiss.survey._integration.multilevel.estimands import Fitted
from surveymiss.survey._integration.multilevel.groups import split
from surveymiss.survey._integration.multilevel.measures import Measure

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_NAMED = 80


def plot_fit(ax: "Axes | None", fits: Sequence[Fitted], by: Sequence[str], category: Any, level: float) -> "Axes":
    """`fits` has one for each imputation."""
    first = fits[0]
    by = by or [max(first.cells.formula.grouping, key=lambda name: first.cells.frame[name].nunique())]
    if isinstance(first.model, CategoricalModel) and (first.has_labels or category is not None):
        levels = first.model.levels.tolist()
        category = levels[-1] if category is None else category
        if category not in levels:
            raise DataError(f"{first.name!r} has no level {category!r}. {suggestion(category, levels)}")
        rows, label = slice(levels.index(category), None, len(levels)), f"share with {first.name} = {category}"
        direct = [_direct(fit, fit.model.shares(), by) for fit in fits if isinstance(fit.model, CategoricalModel)]
        result = pooled([fit.proportion(by, level) for fit in fits])
    else:
        refuse_unused("unless the outcome has categories", category=category)
        rows, label = slice(None), f"mean of {first.name}"
        direct = [_direct(fit, fit.model.mean(), by) for fit in fits]
        result = pooled([fit.mean(by, level, is_total=False) for fit in fits])
    keys = [values[rows] for values in result.keys.values()][: len(by)]
    names = [", ".join(map(str, row)) for row in zip(*keys, strict=True)]
    limits = (result.estimate[rows], result.lower[rows], result.upper[rows])
    return _draw(ax, names, limits, np.mean(direct, axis=0)[rows], (label, ", ".join(by), f"{100 * level:g}% interval"))


def _direct(fit: Fitted, measure: Measure, by: Sequence[str]) -> FloatArray:
    """The unweighted means of each group's own rows, in the order of an Estimate's rows."""
    groups, counts = split(fit.cells, by), fit.cells.counts
    if groups.unmodelled:
        raise DataError(f"The model lacks {groups.unmodelled[0]!r}, so those groups have no direct estimates.")
    sums = np.array([measure.observed(own.sample_rows, 0) @ counts[own.sample_rows] for own in groups.groups])
    return np.asarray(sums / np.where(groups.rows > 0, groups.rows, np.nan)[:, None]).ravel()


def _draw(
    ax: "Axes | None",
    names: list[str],
    limits: tuple[FloatArray, FloatArray, FloatArray],
    direct: FloatArray,
    labels: tuple[str, str, str],
) -> "Axes":
    """`limits` are the estimates and their two limits. `labels` name the outcome, the areas and the interval."""
    is_new, ax = ax is None, axes(ax)
    order = np.argsort(limits[0], kind="stable")
    (estimate, lower, upper), direct, place = (values[order] for values in limits), direct[order], np.arange(len(order))
    is_named, is_empty = len(order) <= _MOST_NAMED, np.isnan(direct)
    if is_named:
        ax.plot(direct, place, "x", color=colour(1), ms=4, label="direct estimate")
        ax.hlines(place, lower, upper, color=colour(0), lw=1, label=labels[2])
        ax.plot(estimate, place, "o", color=colour(0), ms=4, label="multilevel estimate")
        ax.set_yticks(place, [literal(names[area]) for area in order], fontsize="small")
        if is_new:
            ax.figure.set_figheight(max(4.5, 1.3 + 0.15 * len(order)))  # type: ignore[union-attr]
    else:
        ax.hlines(place, lower, upper, color=colour(5), lw=min(1, 300 / len(order)), alpha=0.6, label=labels[2])
        ax.plot(direct, place, ".", color=colour(1), ms=2, mew=0, label="direct estimate")
        ax.plot(estimate, place, color=colour(0), label="multilevel estimate")
    if is_empty.any():
        size = 4 if is_named else 2
        ax.plot(
            estimate[is_empty], place[is_empty], "o", color=colour(6), mfc="white", mew=0.6, ms=size, label="no rows"
        )
    ax.set_ylim(-1, len(order))
    legend = ax.legend(frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, fontsize="small")
    for line in legend.get_lines():
        line.set(linewidth=1.5, markersize=5, alpha=1)
    return label_axes(ax, labels[0], labels[1] if is_named else f"{labels[1]}, by rank")
