"""The result of an imputation study."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from surveymiss._core.errors import DataError, warn
from surveymiss._core.plotting import axes, colour, label_axes, literal, marker
from surveymiss._core.report import Report, keys_beside
from surveymiss._core.types import FloatArray

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_HOT_DECKS = ("hot_deck", "multiple_hot_deck")
_NOT_JUDGED = (
    "The ratio judges only this target's error: not intervals, nor comparisons of groups or Cox models, which an "
    "imputer can spoil while its ratio is 1. For those, use missing.compare_imputations."
)


class ImputationStudy(Report):
    """For each setting and method: ``aise``, ``ratio`` (the benchmark's AISE over the method's) and their errors.

    ``aise`` is the average integrated squared error of a curve, or the mean squared error of a number.

    Examples
    --------
    >>> from scipy import stats
    >>> from surveymiss import survival
    >>> study = survival.simulate_imputations(stats.uniform(), stats.uniform(0, 2), n=50, availability=0.8, rng=1)
    >>> list(study.to_pandas())
    ['n', 'availability', 'imputations', 'method', 'aise', 'aise_se', 'ratio', 'ratio_se']
    """

    def __init__(
        self,
        keys: Sequence[dict[str, Any]],
        imputations: Sequence[int],
        errors: Sequence[FloatArray],
        repetitions: int,
        hide_event: bool,
        methods: Sequence[str],
        measure: str,
        remarks: Sequence[str],
    ) -> None:
        """For each of the `keys`, `errors` has an array by sample, number of imputations and each of `methods`."""
        self._methods = [method for method in methods if not (hide_event and method in _HOT_DECKS)]
        rows, remarks = (
            [],
            [*remarks, "A ratio below 1 means that imputing did worse than the benchmark, which weights.", _NOT_JUDGED],
        )
        for cell, found in zip(keys, errors, strict=True):
            if len(found) < 2:
                raise DataError(f"Hardly any sample has both a known death and a known censoring at {cell}.")
            for (layer, count), method in (
                (pair, method) for pair in enumerate(imputations) for method in self._methods
            ):
                summary = _summary(found[:, layer, 0], found[:, layer, methods.index(method)])
                rows.append((cell, {"imputations": count, "method": method} | summary))
        if hide_event:
            remarks.append("The hot decks are left out: they match on the indicator, which is hidden.")
        failed = repetitions - min(map(len, errors))
        if failed:
            remarks.append(f"Up to {failed} of a setting's {repetitions} samples had no donors, and are left out.")
        if failed > 0.05 * repetitions:
            warn(remarks[-1])
        settings, results = ({name: [row[side][name] for row in rows] for name in rows[0][side]} for side in (0, 1))
        title = f"{measure}, averaged over {repetitions:,} repetitions"
        super().__init__(title, keys_beside(settings, results), remarks)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw each method's ratio in each setting, with two Monte Carlo errors on each side.

        Examples
        --------
        >>> from scipy import stats
        >>> from surveymiss import survival
        >>> study = survival.simulate_imputations(stats.expon(), stats.expon(0, 3), n=50, availability=0.8, rng=1)
        >>> len(study.plot().get_legend().get_texts())
        5
        """
        ax, table, count = axes(ax), self.to_pandas(), len(self._methods)
        settings = table.iloc[::count, : list(table).index("method")]
        varying = [name for name in settings if settings[name].nunique() > 1] or ["availability"]
        positions = np.arange(len(settings))
        for index, method in enumerate(self._methods[1:]):
            rows = table[table["method"] == method]
            shifted = positions + min(0.12, 0.8 / count) * (index - (count - 2) / 2)
            ax.errorbar(
                shifted,
                rows["ratio"],
                2 * rows["ratio_se"],
                fmt=marker(index),
                color=colour(index),
                label=literal(method),
            )
        ax.axhline(1, color="grey", lw=1)
        labels = [literal("\n".join(map(str, row))) for row in settings[varying].itertuples(index=False)]
        ax.set_xticks(positions, labels)
        ax.set(xlim=(-0.5, len(settings) - 0.5), ylim=(0, None))
        ax.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
        return label_axes(ax, ", ".join(varying), "benchmark's error / method's error", self._title)


def _summary(benchmark: FloatArray, method: FloatArray) -> dict[str, float]:
    aise, root = float(method.mean()), math.sqrt(len(method))
    ratio, ratio_se = math.nan, math.nan
    if aise > 1e-25:  # with nothing deleted, every method returns the reference itself
        ratio = float(benchmark.mean()) / aise
        # Both errors come from the same samples, which the delta method allows for.
        ratio_se = float((benchmark - ratio * method).std(ddof=1)) / root / aise
    return {"aise": aise, "aise_se": float(method.std(ddof=1)) / root, "ratio": ratio, "ratio_se": ratio_se}
