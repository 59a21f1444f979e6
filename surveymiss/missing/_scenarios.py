"""The result of a sensitivity analysis: an estimate for each scenario."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from surveymiss._core.plotting import axes, label_axes, line_style, literal, plot_estimates
from surveymiss._core.report import Report, keys_beside
from surveymiss._inference.estimate import Estimate

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Sensitivity(Estimate):
    """An Estimate with a row for each scenario. `scenarios` names the key columns that say which.

    Examples
    --------
    >>> from surveymiss import missing
    >>> model = missing.PatternMixture({"y": [3, 3, 3, None]}, "y")
    >>> missing.sensitivity(model, shift={"y": [0, 4]}, bootstrap=0).scenarios
    ('shift of y',)
    """

    def __init__(self, scenarios: Sequence[str], **fields: Any) -> None:
        self.scenarios = tuple(scenarios)
        super().__init__(**fields)

    def range(self) -> Report:
        """For each quantity: its least and greatest estimates, and limits that take in every scenario's.

        Examples
        --------
        >>> from surveymiss import missing
        >>> model = missing.PatternMixture({"y": [3, 3, 3, None]}, "y")
        >>> missing.sensitivity(model, shift={"y": [0, 4]}, bootstrap=0).range().to_pandas()
          column  least  greatest  lower  upper
        0      y    3.0       4.0    NaN    NaN
        """
        names = [name for name in self.keys if name not in self.scenarios]
        grouped = self.to_pandas().groupby(names or np.zeros(len(self)), sort=False)
        found = grouped.agg(
            least=("estimate", "min"), greatest=("estimate", "max"), lower=("lower", "min"), upper=("upper", "max")
        )
        keys = {name: found.index.get_level_values(name) for name in names}
        return Report(f"Range over the scenarios: {self.method}", keys_beside(keys, dict(found)))

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw curves over a shift or a tilt, a fan of CDFs, or a forest plot of named assumptions.

        Examples
        --------
        >>> from surveymiss import missing
        >>> model = missing.PatternMixture({"y": [3, 3, 3, None]}, "y")
        >>> missing.sensitivity(model, shift={"y": [0, 4]}, bootstrap=0).plot().get_xlabel()
        'shift of y'
        """
        keys = {name: values for name, values in self.keys.items() if name in self.scenarios or len(set(values)) > 1}
        fixed = ", ".join(
            f"{name}=" * (name not in ("column", "term")) + str(values[0])
            for name, values in self.keys.items()
            if name not in keys
        )
        label = f"{self._label} ({fixed})" if fixed else self._label
        if "at" in keys and len(self.scenarios) == 1 and keys[self.scenarios[0]].dtype.kind == "f":
            return self._fan(axes(ax), keys, label)
        ax = plot_estimates(ax, keys, self.estimate, self.lower, self.upper, label, self._title)
        if self.scenarios == ("strategy",) and self._label in ("coefficient", "difference"):
            ax.axvline(0, color="grey", lw=1)
        return ax

    def _fan(self, ax: "Axes", keys: dict[str, Any], label: str) -> "Axes":
        """A CDF for each amount, from blue to red. The one nearest to no departure is black, and has its limits."""
        from matplotlib import colormaps

        points, amounts = keys["at"], keys[self.scenarios[0]]
        others = [values for name, values in keys.items() if name not in ("at", *self.scenarios)]
        groups = np.array([", ".join(str(values[row]) for values in others) for row in range(len(self))])
        least, greatest = amounts[np.abs(amounts).argmin()], np.abs(amounts).max() or 1.0
        for index, group in enumerate(dict.fromkeys(groups)):
            for amount in np.unique(amounts):
                rows = np.flatnonzero((groups == group) & (amounts == amount))
                rows = rows[np.argsort(points[rows])]
                # The middle of the colour map is too pale to see.
                shade = colormaps["coolwarm"](0.5 + np.sign(amount) * (0.15 + 0.35 * abs(amount) / greatest))
                style: dict[str, Any] = {"color": "black" if amount == least else shade, "ls": line_style(index)}
                name = f"{amount:g}" + f", {group}" * bool(group)
                ax.plot(points[rows], self.estimate[rows], label=literal(name), **style)
                if amount == least:
                    ax.fill_between(points[rows], self.lower[rows], self.upper[rows], color="black", alpha=0.12, lw=0)
        ax.legend(title=literal(self.scenarios[0]), frameon=False, ncols=1 + len(ax.lines) // 13)
        return label_axes(ax, "at", label, self._title)
