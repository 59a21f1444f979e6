"""The result of every estimator."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from surveymiss._core.errors import DataError
from surveymiss._core.plotting import plot_estimates
from surveymiss._core.report import Report, frozen, keys_beside
from surveymiss._core.types import FloatArray

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_VALUE_COLUMNS = ("estimate", "se", "lower", "upper")


class Estimate(Report):
    """A table of estimates with their standard errors and confidence limits.

    Estimators make these; the constructor is not part of the public interface.

    Attributes
    ----------
    estimate, se, lower, upper : ndarray
        One float for each row. A row that could not be computed holds NaN.
    note : tuple of str
        For each row, why it holds NaN or should be doubted; otherwise empty.
    keys : dict
        The columns that say what each row is: groups, then the requested points.
    df : ndarray
        The degrees of freedom of each row's interval; infinite for a normal or percentile interval.
    covariance : ndarray
        The covariance matrix of the rows, for the estimators that have one.
    level : float
        The confidence level.
    method : str
        What was estimated, and how.
    remarks : tuple of str
        What holds for the whole table, such as the number of rows left out.

    Examples
    --------
    >>> from surveymiss import survey
    >>> result = survey.Design({"y": [2, 4, 9], "w": [1, 1, 2]}, weights="w").mean("y")
    >>> result.estimate
    array([6.])
    >>> list(result.to_pandas())
    ['estimate', 'se', 'lower', 'upper', 'note']
    """

    __module__ = "surveymiss"

    def __init__(
        self,
        *,
        method: str,
        keys: Mapping[str, Any],
        estimate: ArrayLike,
        se: ArrayLike = np.nan,
        lower: ArrayLike = np.nan,
        upper: ArrayLike = np.nan,
        level: float = 0.95,
        df: ArrayLike = np.inf,
        note: Sequence[str] | None = None,
        covariance: FloatArray | None = None,
        extra: Mapping[str, Any] | None = None,
        remarks: Sequence[str] = (),
        label: str = "estimate",
    ) -> None:
        self.estimate: FloatArray = frozen(estimate, float)
        self.se, self.lower, self.upper, self.df = (
            frozen(np.broadcast_to(np.asarray(values, dtype=float), self.estimate.shape))
            for values in (se, lower, upper, df)
        )
        self.note = ("",) * len(self.estimate) if note is None else tuple(map(str, note))
        self.level = level
        self.method = method
        self.remarks = tuple(remarks)
        self._covariance = None if covariance is None else frozen(covariance)
        self._label = label
        values = {name: getattr(self, name) for name in _VALUE_COLUMNS} | dict(extra or {})
        values["note"] = np.array(self.note, dtype=object)
        columns = keys_beside(keys, values)
        self._key_names = tuple(columns)[: len(keys)]
        has_interval = not (np.isnan(self.lower).all() and np.isnan(self.upper).all())
        title = f"{method}; {100 * level:.10g}% intervals" if has_interval else method
        super().__init__(title, columns, remarks)

    @property
    def keys(self) -> dict[str, NDArray[Any]]:
        return {name: self._columns[name] for name in self._key_names}

    @property
    def covariance(self) -> FloatArray:
        if self._covariance is None:
            raise DataError(f"No covariance between rows is available for this estimate ({self.method}).")
        return self._covariance

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the estimates with their intervals: as curves over numeric points, and otherwise as dots.

        Examples
        --------
        >>> from surveymiss import survey
        >>> design = survey.Design({"y": [2, 4, 9], "w": [1, 1, 2]}, weights="w")
        >>> design.cdf("y", at=[3, 5]).plot().get_xlabel()
        'at'
        """
        return plot_estimates(ax, self.keys, self.estimate, self.lower, self.upper, self._label, self._title)

    def _shown(self) -> tuple[dict[str, list[str]], tuple[str, ...]]:
        cells, remarks = super()._shown()
        # Notes are long, so the table carries a mark and each note is written once beneath it.
        marks = {note: f"[{i}]" for i, note in enumerate(dict.fromkeys(filter(None, self.note)), 1)}
        cells["note"] = [marks.get(text, text) for text in cells["note"]]
        if not marks:
            del cells["note"]
        return cells, (*(f"{mark} {note}" for note, mark in marks.items()), *remarks)
