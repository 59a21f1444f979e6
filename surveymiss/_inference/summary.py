"""A regression's full table."""

from collections.abc import Sequence
from typing import Any

from surveymiss._core.documents.page import Page, Style
from surveymiss._core.documents.regression import Levels, reference_levels
from surveymiss._core.report import Report, keys_beside
from surveymiss._inference.estimate import Estimate
from surveymiss._inference.notes import as_column


class Summary(Report):
    """The coefficients with their t tests, and then `columns`. It prints in full, and is saved as its fit is."""

    def __init__(self, fit: Estimate, columns: dict[str, Any], size: str, terms: Sequence[str], levels: Levels) -> None:
        self._fit, tests = fit, fit.test()
        values = {"estimate": fit.estimate, "se": fit.se, "t": tests.statistic, "df": fit.df, "p_value": tests.p_value}
        values |= columns | {"note": as_column(fit.note)}
        remarks = [size]
        if references := reference_levels(terms, levels):
            remarks.append(f"Reference levels: {', '.join(f'{name}={level}' for name, level in references.items())}.")
        super().__init__(fit._title, keys_beside(fit.keys, values), [*remarks, *fit.remarks])

    def _page(self, style: Style) -> Page:
        return self._fit._page(style)
