"""The shift or tilt at which a conclusion changes."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from surveymiss._core.errors import DataError
from surveymiss._core.plotting import axes, colour, label_axes
from surveymiss._core.report import Report, frozen
from surveymiss._core.types import FloatArray
from surveymiss._inference.sensitivity import Imputer, Tiltable
from surveymiss.missing._donors.model import PatternMixture
from surveymiss.missing._graphs.model import GraphModel
from surveymiss.missing._scenarios import Sensitivity
from surveymiss.missing._sensitivity import Analysis, Estimator, sensitivity

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class TippingPoint(Report):
    """Where the interval first starts or stops holding the null value, going out from no departure.

    Attributes
    ----------
    points : ndarray
        The amount of the first shift or tilt, for each amount of the second if there is one. NaN if the
        conclusion is the same throughout the grid.
    grid : Sensitivity
        The estimates at every amount.

    Examples
    --------
    >>> from surveymiss import missing
    >>> model = missing.PatternMixture({"y": [-3, -3, -3, None]}, "y")
    >>> len(missing.tipping_point(model, shift={"y": [0, 10, 20]}, bootstrap=0).grid)
    3
    """

    def __init__(self, grid: Sensitivity, null: float, of_ratios: bool = False) -> None:
        self.grid, self._null = grid, null
        amounts = [grid.keys[name] for name in grid.scenarios]
        varying = [(name, values) for name, values in zip(grid.scenarios, amounts, strict=True) if len(set(values)) > 1]
        self._axes = {name: np.unique(values) for name, values in varying}
        is_grid = len(grid) == np.prod([len(values) for values in self._axes.values()])
        if len(varying) not in (1, 2) or any(values.dtype.kind != "f" for _, values in varying):
            raise DataError("A tipping point needs one or two lists of distinct amounts, such as range(0, 11).")
        if not is_grid:
            raise DataError(
                "A tipping point needs distinct amounts, and an estimate of one row. Name one column, and for a model "
                "with groups use 'contrast', or 'regress' with term=. With a function, pick its row with term=."
            )
        first, *second = self._axes.values()
        order = np.lexsort([values for _, values in varying])
        has_interval = not np.isnan(grid.lower).all()
        lower, upper = (grid.lower, grid.upper) if has_interval else (grid.estimate, grid.estimate)
        self._limits = [limit[order].reshape(-1, len(first)) - null for limit in (lower, upper)]
        # (r − 1)/(r + 1) is symmetric in a ratio's logarithm, and finite at 0 and at infinity.
        departures = 1 - 2 / (first + 1) if of_ratios else first
        crossings = np.array([_nearest_crossing(departures, *pair) for pair in zip(*self._limits, strict=True)])
        self.points = frozen(2 / (1 - crossings) - 1 if of_ratios else crossings)
        names = list(self._axes)
        columns = ({names[1]: second[0]} if second else {}) | {names[0]: self.points}
        least = int(np.abs(departures).argmin())
        side = (self._limits[0][:, least] > 0) * 1 - (self._limits[1][:, least] < 0)
        columns[f"conclusion at {first[least]:g}"] = np.array(
            [f"holds {null:g}", f"above {null:g}", f"below {null:g}"]
        )[side]
        subject = f"a limit of the {100 * grid.level:g}% interval" if has_interval else "the estimate"
        remarks = ["NaN: the conclusion is the same at every amount tried."] * bool(np.isnan(self.points).any())
        super().__init__(
            f"Tipping point, where {subject} crosses {null:g}: {grid.method}", columns, [*remarks, *grid.remarks]
        )

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the estimate over one list of amounts, or a map of the conclusion over two.

        Examples
        --------
        >>> from surveymiss import missing
        >>> model = missing.PatternMixture({"y": [-3, -3, -3, None]}, "y")
        >>> missing.tipping_point(model, shift={"y": [0, 10, 20]}, bootstrap=0).plot().get_xlabel()
        'shift of y'
        """
        ax = axes(ax)
        if len(self._axes) == 1:
            self.grid.plot(ax).axhline(self._null, color="grey", lw=1)
            if not np.isnan(self.points[0]):
                ax.axvline(self.points[0], color=colour(1), ls="--", label=f"tipping point, {self.points[0]:.3g}")
                ax.legend(frameon=False)
            return ax
        from matplotlib.patches import Patch

        (x_name, x), (y_name, y) = self._axes.items()
        (lower, upper), null = self._limits, f"{self._null:g}"
        ax.set_facecolor("#EEEEEE")
        legend = [Patch(facecolor="#EEEEEE", edgecolor="grey", label=f"interval holds {null}")]
        for index, (margin, side) in enumerate([(-upper, "below"), (lower, "above")]):
            if (margin > 0).any():
                ax.contourf(x, y, margin, levels=[0, np.inf], colors=[colour(index)], alpha=0.6)
                legend.append(Patch(facecolor=colour(index), alpha=0.6, label=f"wholly {side} {null}"))
        ax.set(xlim=(x[0], x[-1]), ylim=(y[0], y[-1]))
        # The legend goes in the corner where it is least likely to hide a boundary.
        clearance = np.minimum(np.abs(lower), np.abs(upper))
        corners = {"lower left": (0, 0), "lower right": (0, -1), "upper left": (-1, 0), "upper right": (-1, -1)}
        clearest: Any = max(corners, key=lambda corner: clearance[corners[corner]])
        ax.legend(handles=legend, loc=clearest)
        return label_axes(ax, x_name, y_name, self.grid.method)


def _nearest_crossing(amounts: FloatArray, *limits: FloatArray) -> float:
    """By linear interpolation, of all the places where a limit is zero, the one nearest to no departure."""
    crossings = []
    for limit in limits:
        for i in np.flatnonzero((limit[:-1] * limit[1:] <= 0) & (limit[:-1] != limit[1:])):
            crossings.append(amounts[i] + (amounts[i + 1] - amounts[i]) * limit[i] / (limit[i] - limit[i + 1]))
    return float(min(crossings, key=abs, default=np.nan))


def tipping_point(
    model: PatternMixture | GraphModel | Imputer | Tiltable,
    estimator: Estimator | Literal["proportion", "total"] | Analysis = "mean",
    *arguments: Any,
    shift: Mapping[Any, Any] | None = None,
    tilt: Mapping[Any, Any] | Sequence[float] | None = None,
    hazard_ratio: Mapping[Any, Any] | Sequence[float] | None = None,
    null: float = 0.0,
    **options: Any,
) -> TippingPoint:
    """Find how far the missing values must depart from the model before the conclusion changes.

    Parameters
    ----------
    model, estimator, *arguments, **options
        As in `sensitivity`. The estimate must have one row, which ``term=`` picks from a regression.
    shift, tilt, hazard_ratio : mapping or list
        As in `sensitivity`, with one list of amounts, or two for a two-way analysis.
    null : float
        The value that the interval is to hold or leave out. With ``bootstrap=0``, the estimate is followed instead.

    Returns
    -------
    TippingPoint
        A table, with ``points``, ``grid`` and ``plot()``.

    Examples
    --------
    >>> from surveymiss import missing
    >>> model = missing.PatternMixture({"y": [-3, -3, -3, None]}, "y")
    >>> missing.tipping_point(model, "mean", "y", shift={"y": [0, 10, 20]}, bootstrap=0).points
    array([12.])
    """
    if (shift is None and tilt is None and hazard_ratio is None) or options.keys() & {
        "restriction",
        "strategy",
        "graph",
    }:
        raise DataError(
            "tipping_point takes shift= for a PatternMixture, tilt= for a GraphModel or an integrated fit, or "
            "hazard_ratio= for InformativeCensoring, and varies nothing else. "
            "Set a strategy, a restriction or a graph on the model."
        )
    grid = sensitivity(model, estimator, *arguments, shift=shift, tilt=tilt, hazard_ratio=hazard_ratio, **options)
    return TippingPoint(grid, null, of_ratios=hazard_ratio is not None)
