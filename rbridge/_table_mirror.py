"""A two-way table, computed by R's survey."""

from typing import Any

import numpy as np

from rbridge._session import numbers, session
from rbridge._subpopulations import Summand, Twin, TwinGroups, share_settings
from surveymiss import Estimate
from surveymiss._core.options import as_names, check_choice
from surveymiss._inference.hypotheses import HypothesisTest


class TableMirror(Estimate):
    """R's counts of the cells, with the methods of a design's table."""

    def __init__(self, twin: Twin, names: tuple[str, str], df: Any, options: dict[str, Any]) -> None:
        self._names, self._options, self._rows = names, options, TwinGroups(twin, names, **options)
        self._factors = first, second = [twin.table.declared_factor(name) for name in names]
        height, width = len(first.levels), len(second.levels)
        self._cells = [Summand(first.codes * width + second.codes, np.arange(height * width))]
        self._points = {names[0]: np.repeat(first.levels, width), names[1]: np.tile(second.levels, height)}
        description = self._rows.describe("table", self._cells, " by ".join(names), self._points, 1.0, df=df)
        super().__init__(**description | {"lower": np.maximum(description["lower"], 0)})

    def shares(self, of: str = "row", *, interval: str = "logit", df: Any = None, deff: Any = False) -> Estimate:
        """By ``svymean`` of an indicator, or ``svyciprop``."""
        check_choice("of", of, ("row", "column", "all"))
        settings = share_settings(interval, df) | {"deff": deff}
        if of == "all":
            return self._rows.estimate("proportion", self._cells, self._label, self._points, **settings)
        side = int(of == "row")
        by, factor = [*as_names(self._options.get("by"), "by"), self._names[1 - side]], self._factors[side]
        options: dict[str, Any] = self._options | {"by": by}
        rows = TwinGroups(self._rows.twin, self._names, **options)
        summands = [Summand(factor.codes, np.arange(len(factor.levels)))]
        return rows.estimate("proportion", summands, self._label, {self._names[side]: factor.levels}, **settings)

    def test(self, method: str = "rao_scott", *, df: float | None = None) -> HypothesisTest:  # type: ignore[override]
        """By ``svychisq``."""
        check_choice("method", method, ("rao_scott", "chi_square", "wald", "adjusted_wald"))
        groups, (first, second) = self._rows.groups, self._factors
        arguments = {"first": first.codes, "second": second.codes, "groups": groups.count, "method": method}
        with session("survey"):
            found = numbers(self._rows.call("models", "test_independence", df=df or "design", **arguments))
        statistic, numerator_df, denominator_df, p_value = found.T if groups.keys else found[0]
        return HypothesisTest(
            method=f"Test of {self._label}, by R's survey",
            keys=groups.keys,
            statistic=statistic,
            numerator_df=None if method == "chi_square" else numerator_df,
            df=denominator_df,
            p_value=p_value,
        )
