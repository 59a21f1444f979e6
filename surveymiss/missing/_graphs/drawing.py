"""A layered drawing of a pattern graph."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from surveymiss._core.plotting import axes, colour, label_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def draw_graph(
    ax: "Axes | None", parents: Mapping[str, Sequence[str]], layers: Mapping[str, int], counts: Mapping[str, int] | None
) -> "Axes":
    ax, levels = axes(ax), sorted(set(layers.values()))
    place: dict[str, tuple[float, float]] = {}
    rows = [[node for node in parents if layers[node] == level] for level in levels]
    for depth, row in enumerate(rows):
        # Sitting under its parents keeps a pattern's edges short, and crossings few.
        row.sort(key=lambda node: float(np.mean([place[parent][0] for parent in parents[node]] or [0])))
        place |= {node: ((index + 1) / (len(row) + 1), -depth) for index, node in enumerate(row)}
    size = float(np.clip(400 / max(map(len, rows)) / max(len(rows[0][0]), 8), 3, 11))
    frame = {"boxstyle": "round", "facecolor": "white", "edgecolor": colour(0)}
    boxes = {}
    for node, (x, y) in place.items():
        label = node if counts is None else f"{node}\nn = {counts.get(node, 0):,}"
        boxes[node] = ax.text(
            x, y, label, ha="center", va="center", fontsize=size, bbox=frame, zorder=3
        ).get_bbox_patch()
    for child, own in parents.items():
        for parent in own:
            (x, y), (to_x, to_y) = place[parent], place[child]
            is_blocked = any(
                to_y < v < y and abs(x + (to_x - x) * (v - y) / (to_y - y) - u) < 0.07 for u, v in place.values()
            )
            style = {"arrowstyle": "-|>", "color": "#555555", "connectionstyle": f"arc3,rad={0.3 * is_blocked}"}
            ax.annotate(
                "",
                place[child],
                place[parent],
                arrowprops=style | {"patchA": boxes[parent], "patchB": boxes[child]},
                zorder=4,
            )
    ax.set(xlim=(0, 1), ylim=(0.5 - len(rows), 0.5))
    ax.set_axis_off()
    return label_axes(ax, "", "", "Pattern graph: each pattern borrows from those that point to it")
