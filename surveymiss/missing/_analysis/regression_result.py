"""The result of a regression in the full data."""

from typing import Any

from surveymiss._core.documents.page import Page, Style
from surveymiss._core.documents.regression import regression_page
from surveymiss._core.errors import DataError, warn
from surveymiss._inference.estimate import Estimate

MOST_MARGINS = 50


class Regression(Estimate):
    """An Estimate with a row for each term, and for each outcome if there are several.

    Examples
    --------
    >>> from surveymiss import missing
    >>> data = {"x": [1, 2, 3, 4, 5], "y": [3.5, 5.5, 7.5, 9.5, None]}
    >>> model = missing.PatternMixture(data, "y", given="x", conditional="gaussian")
    >>> model.regress("y ~ x", bootstrap=0).estimate.round(6)
    array([1.5, 2. ])
    """

    def __init__(self, margins: Estimate | None, doubt: str, levels: dict[str, tuple[Any, ...]], **fields: Any) -> None:
        """`doubt` is a warning for whoever asks for the margins, and `levels` are those of the categorical terms."""
        self._margins, self._doubt_of_margins, self._levels = margins, doubt, levels
        super().__init__(**fields)

    def margins(self) -> Estimate:
        """Each group's adjusted mean: the mean prediction if every row were in that group.

        Examples
        --------
        >>> from surveymiss import missing
        >>> data = {"arm": ["a"] * 3 + ["b"] * 2, "y": [2, 2, None, 7, 7]}
        >>> missing.PatternMixture(data, "y", groups="arm").regress("y ~ arm", bootstrap=0).margins().estimate.round(6)
        array([2., 7.])
        """
        if self._margins is None:
            raise DataError(
                f"Adjusted means need a model with up to {MOST_MARGINS} groups=, and a formula with them as a term."
            )
        if self._doubt_of_margins:
            warn(self._doubt_of_margins)
        return self._margins

    def _page(self, style: Style) -> Page:
        if "p_value" not in self._extra:
            return super()._page(style)
        ratio = "odds_ratio" if self._variant == "logistic" else None
        return regression_page(self, self._columns["p_value"], self._levels, self.remarks, style, ratio=ratio)
