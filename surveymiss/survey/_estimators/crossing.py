"""The cells of a two-way table, and the test that its rows and columns are independent."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from surveymiss._core import limits
from surveymiss._core.columns import Factor
from surveymiss._core.errors import DataError
from surveymiss._core.options import as_names, check_choice, refuse_unused
from surveymiss._inference.hypotheses import HypothesisTest, f_p_value
from surveymiss._inference.rows import WeightedRows
from surveymiss._inference.tabulation import CommonOptions, Tabulation
from surveymiss.survey._estimators import independence
from surveymiss.survey._estimators.independence import IndependenceTest
from surveymiss.survey._estimators.shares import Shares, levels_of

_TITLES = {
    "rao_scott": "Rao–Scott F",
    "chi_square": "Rao–Scott chi-square",
    "wald": "Wald F",
    "adjusted_wald": "Adjusted Wald F",
}
# Cochran's rule for the rows that a cell should expect.
_SPARSE = 5


@dataclass(frozen=True)
class Crossing:
    """Two columns of a design, and their cells in row-major order."""

    sample: WeightedRows
    names: tuple[str, str]
    factors: tuple[Factor, Factor]
    options: CommonOptions

    @classmethod
    def of(cls, sample: WeightedRows, row: str, column: str, options: CommonOptions) -> "Crossing":
        sample.table.require(row, column)
        if row == column or {row, column} & set(as_names(options.by, "by")):
            raise DataError("A table's rows, its columns and by= each need a column of their own.")
        factors = levels_of(sample.table, row), levels_of(sample.table, column)
        # A table's shares sum to 1, so they divide by the sum of the weights.
        crossing = cls(replace(sample, population_size=None), (row, column), factors, options)
        limits.check_limit("A table's cells", int(np.prod(crossing.shape)), limits.MODEL_COLUMNS, "Merge levels.")
        return crossing

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.factors[0].levels), len(self.factors[1].levels)

    @property
    def points(self) -> dict[str, Any]:
        (height, width), (first, second) = self.shape, self.factors
        return {self.names[0]: np.repeat(first.levels, width), self.names[1]: np.tile(second.levels, height)}

    def rows(self, **changes: Any) -> Tabulation:
        return Tabulation(self.sample, self.names, replace(self.options, **changes))

    def bins(self, rows: Tabulation) -> Any:
        return (self.factors[0].codes * self.shape[1] + self.factors[1].codes)[rows.domains.rows]

    def cells(self, rows: Tabulation, *, as_counts: bool) -> Shares:
        return Shares(rows, self.bins(rows), self.shape[0] * self.shape[1], 1.0 if as_counts else None)

    def sizes(self, rows: Tabulation) -> Any:
        """Groups × rows × columns: each cell's rows with weight."""
        cells = rows.domains.split(self.bins(rows), self.shape[0] * self.shape[1])
        return cells.sums(rows.weights != 0).astype(np.intp).reshape(-1, *self.shape)

    def test(self, method: IndependenceTest = "rao_scott", df: float | None = None) -> HypothesisTest:
        check_choice("method", method, IndependenceTest)
        if method == "chi_square":
            refuse_unused("in a chi-square test", df=df)
        is_wald = method.endswith("wald")
        rows = self.rows(df="design" if df is None else df)
        draft, sizes = rows.draft(self.cells(rows, as_counts=is_wald)), self.sizes(rows)
        assert callable(draft.covariance)
        covariance, tests, notes = draft.covariance(), [], []
        cells = np.arange(sizes.size).reshape(sizes.shape)
        for own, size in zip(cells, sizes, strict=True):
            used = np.ix_(size.any(axis=1), size.any(axis=0))
            note, first = draft.notes[own[0, 0]], own[0, 0]
            if min(own[used].shape) < 2 or not draft.df[first] > 0:
                note = note or "A test needs two rows and two columns that someone is in, and a degree of freedom."
            found = independence.NO_TEST
            if not note:
                among = covariance[np.ix_(own[used].ravel(), own[used].ravel())]
                run = independence.wald if is_wald else independence.rao_scott
                found = run(draft.estimate[own[used]], among, draft.df[first], method in ("rao_scott", "adjusted_wald"))
            tests.append(found)
            notes.append(note or _note(method, found, size[used], draft.df[first]))
        statistic, numerator, denominator = np.array(tests).T if rows.groups.keys else np.array(tests[0])
        is_f = method != "chi_square"
        return HypothesisTest(
            method="{} test of independence of {} and {}, ".format(_TITLES[method], *self.names)
            + self.sample.variance.name,
            keys=rows.groups.keys,
            statistic=statistic if is_f else statistic * numerator,
            numerator_df=numerator if is_f else None,
            df=denominator if is_f else numerator,
            p_value=np.reshape([f_p_value(*found) for found in tests], np.shape(statistic)),
            note=notes,
            kind=method,
            remarks=[*rows.remarks, *self.sample.remarks],
        )


def _note(method: IndependenceTest, found: independence.FTest, sizes: Any, df: float) -> str:
    if np.isnan(found[0]):
        return "Too many cells are empty, or there are too few degrees of freedom, for this test. Merge levels."
    if np.outer(sizes.sum(axis=1), sizes.sum(axis=0)).min() < _SPARSE * sizes.sum() or not sizes.all():
        return f"A cell is empty, or expects fewer than {_SPARSE} rows, so the p-value is rough. Merge rare levels."
    if method in ("wald", "chi_square") and found[1] > 0.05 * df:
        return "With so few degrees of freedom this test rejects too often. Use method='rao_scott'."
    return ""
