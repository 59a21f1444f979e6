"""The response patterns of a frame."""

from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from surveymiss._core.errors import DataError
from surveymiss._core.options import as_names
from surveymiss._core.plotting import axes, colour, label_axes, literal
from surveymiss._core.report import Report
from surveymiss._core.types import Frame, Names
from surveymiss._inference.resampling import as_sample
from surveymiss.missing._data import observes, split_by_pattern

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_DRAWN = 30


class Patterns(Report):
    """A table of patterns, fullest first.

    Attributes
    ----------
    columns : tuple of str
    counts : dict
        The number of rows with each pattern.
    monotone : bool
        Whether, in the order of `columns`, nothing is observed after a gap.

    Examples
    --------
    >>> from surveymiss import missing
    >>> missing.patterns({"a": [1, 2, 3], "b": [4, None, 6]}).counts
    {'11': 2, '10': 1}
    """

    def __init__(self, columns: tuple[str, ...], counts: dict[str, int], shares: list[float]) -> None:
        self.columns, self.counts = columns, counts
        self.monotone = not any("01" in pattern for pattern in counts)
        remarks = ["The patterns are monotone." if self.monotone else "The patterns are not monotone."]
        if not self.monotone and all(observes(*pair) for pair in pairwise(counts)):
            order = sorted(columns, key=lambda name: sum(p[columns.index(name)] == "0" for p in counts))
            remarks = [f"The patterns are not monotone, but would be in the order {', '.join(order)}."]
        gaps = [", ".join(name for name, digit in zip(columns, p, strict=True) if digit == "0") for p in counts]
        table = {"pattern": list(counts), "rows": list(counts.values()), "share": shares, "missing": gaps}
        super().__init__(f"Patterns of {', '.join(columns)}; 1 is observed", table, remarks)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the 30 commonest patterns as rows of cells, filled where observed.

        Examples
        --------
        >>> from surveymiss import missing
        >>> missing.patterns({"a": [1, 2, 3], "b": [4, None, 6]}).plot().get_ylabel()
        'rows'
        """
        from matplotlib.colors import ListedColormap

        ax, common = axes(ax), sorted(self.counts, key=lambda pattern: -self.counts[pattern])[:_MOST_DRAWN]
        shown = [pattern for pattern in self.counts if pattern in common]
        cells = np.array([[int(digit) for digit in pattern] for pattern in shown])
        ax.pcolormesh(cells, cmap=ListedColormap(["#EEEEEE", colour(0)]), vmin=0, vmax=1, edgecolors="white")
        slant = 0 if sum(map(len, self.columns)) < 60 else 90
        ax.set_xticks(np.arange(len(self.columns)) + 0.5, [literal(name) for name in self.columns], rotation=slant)
        ax.set_yticks(np.arange(len(shown)) + 0.5, [f"{self.counts[pattern]:,}" for pattern in shown])
        ax.set_ylim(len(shown), 0)
        which = (
            "Patterns"
            if len(shown) == len(self.counts)
            else f"The {len(shown)} commonest of {len(self.counts)} patterns"
        )
        return label_axes(ax, "column", "rows", f"{which}: dark is observed")


def patterns(data: Frame, columns: Names | None = None) -> Patterns:
    """Count the response patterns.

    Parameters
    ----------
    data : frame or survey design
        With a design, the shares are weighted.
    columns : list of str, optional
        By default, all of them.

    Returns
    -------
    Patterns
        A table, with ``counts``, ``monotone`` and ``plot()``.

    Examples
    --------
    >>> from surveymiss import missing
    >>> missing.patterns({"a": [1, 2, 3, 4], "b": [4, None, 6, 7]}, ["a", "b"])
    Patterns of a, b; 1 is observed
    pattern  rows  share  missing
    11          3   0.75
    10          1   0.25  b
    The patterns are monotone.
    """
    sample = as_sample(data)
    names = sample.table.names if columns is None else as_names(columns, "columns")
    if not names:
        raise DataError("columns= must name at least one column.")
    seen = np.column_stack([~sample.table.is_missing(name) for name in names])
    rows = split_by_pattern(seen, np.arange(len(seen)))
    shares = [float(sample.weights[part].sum() / sample.weights.sum()) for part in rows.values()]
    return Patterns(names, {pattern: len(part) for pattern, part in rows.items()}, shares)
