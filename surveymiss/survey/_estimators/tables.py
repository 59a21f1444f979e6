"""Two-way tables."""

from functools import partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from surveymiss._core.options import as_names, check_choice
from surveymiss._core.plotting import axes, colour, label_axes, literal
from surveymiss._core.report import formatted
from surveymiss._inference.copies import on_each_copy
from surveymiss._inference.estimate import Estimate
from surveymiss._inference.hypotheses import HypothesisTest
from surveymiss._inference.intervals import DegreesOfFreedom, ShareInterval, wald_limits
from surveymiss._inference.rows import WeightedRows
from surveymiss._inference.scales import IDENTITY
from surveymiss._inference.tabulation import CommonOptions
from surveymiss.survey._estimators.crossing import Crossing
from surveymiss.survey._estimators.independence import IndependenceTest
from surveymiss.survey._estimators.shares import Shares, share_df, share_estimate

if TYPE_CHECKING:
    from matplotlib.axes import Axes

ShareOf = Literal["row", "column", "all"]

_MOST_LINES, _MOST_COLUMNS = 60, 8


class CrossTable(Estimate):
    """The population count of each cell of a two-way table, from a design's ``table``.

    It is an `Estimate` with a row for each cell, printed as a grid. It keeps its design, and so do its pickles.
    """

    def __init__(self, crossing: Crossing, **description: Any) -> None:
        self._crossing = crossing
        super().__init__(**description)

    @on_each_copy
    def shares(
        self,
        of: ShareOf = "row",
        *,
        interval: ShareInterval = "logit",
        df: DegreesOfFreedom | None = None,
        deff: bool | Literal["replace"] = False,
    ) -> Estimate:
        """Each cell's share of its row, of its column, or of the whole table.

        Parameters
        ----------
        of : {"row", "column", "all"}
            What the shares sum to 1 over.
        interval, df, deff
            As for a design's ``proportion``, but that logit intervals are the default, as in Stata.

        See Also
        --------
        test, plot

        Examples
        --------
        >>> from surveymiss import datasets, survey
        >>> design = survey.Design(datasets.api("stratified"), weights="pw", strata="stype", fpc="fpc")
        >>> design.table("stype", "awards").shares(of="row").estimate.round(2)
        array([0.27, 0.73, 0.68, 0.32, 0.52, 0.48])
        """
        check_choice("of", of, ShareOf)
        crossing, changes = self._crossing, {"df": share_df(interval, df), "deff": deff}
        if of == "all":
            rows, what = crossing.rows(**changes), "Shares of {} by {}".format(*crossing.names)
            return share_estimate(
                rows, [crossing.cells(rows, as_counts=False)], interval, what, "share", crossing.points
            )
        side = int(of == "row")
        given, name, factor = crossing.names[1 - side], crossing.names[side], crossing.factors[side]
        rows = crossing.rows(by=[*as_names(crossing.options.by, "by"), given], **changes)
        statistic = Shares(rows, factor.codes[rows.domains.rows], len(factor.levels), None)
        what = f"Shares of {name} within {given}"
        return share_estimate(rows, [statistic], interval, what, f"share of {given}", {name: factor.levels})

    @on_each_copy
    def test(  # type: ignore[override]
        self, method: IndependenceTest = "rao_scott", *, df: float | None = None
    ) -> HypothesisTest:
        """Test that rows and columns are independent, as R's ``svychisq``. With `by=`, there is a test for each group.

        Parameters
        ----------
        method : {"rao_scott", "chi_square", "wald", "adjusted_wald"}
            R's "F", "Chisq", "Wald" and "adjWald". The first keeps its size best. Rows and columns that no one is
            in are left out.
        df : float, optional
            The design's degrees of freedom. By default, the PSUs that hold the table's rows, less their strata.

        Returns
        -------
        HypothesisTest
            With ``statistic``, ``df`` and ``p_value``.

        See Also
        --------
        shares

        References
        ----------
        Rao and Scott (1984), On Chi-Squared Tests for Multiway Contingency Tables with Proportions Estimated from
        Survey Data, Annals of Statistics 12.

        Examples
        --------
        >>> from surveymiss import datasets, survey
        >>> design = survey.Design(datasets.api("cluster"), weights="pw", clusters="dnum", fpc="fpc")
        >>> round(design.table("sch_wide", "stype").test().p_value, 5)
        0.02175
        """
        return self._crossing.test(method, df)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw each row's shares as a group of bars, with their intervals.

        Examples
        --------
        >>> from surveymiss import datasets, survey
        >>> design = survey.Design(datasets.api("stratified"), weights="pw", strata="stype", fpc="fpc")
        >>> design.table("stype", "awards").plot().get_ylabel()
        'stype'
        """
        ax, shares, levels = axes(ax), self.shares("row"), self._crossing.factors[1].levels
        width = len(levels)
        *names, column = shares.keys
        positions = np.arange(len(shares) // width)
        for index, level in enumerate(formatted(np.asarray(levels))):
            own, at = slice(index, None, width), positions + 0.8 * ((index + 0.5) / width - 0.5)
            ax.barh(at, shares.estimate[own], 0.8 / width, color=colour(index), label=literal(level))
            ax.hlines(at, shares.lower[own], shares.upper[own], color="black", linewidth=1)
        labels = zip(*(formatted(shares.keys[name][::width]) for name in names), strict=True)
        ax.set_yticks(positions, [literal(", ".join(label)) for label in labels])
        ax.set_ylim(len(positions) - 0.5, -0.5)
        ax.legend(title=literal(column), frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
        return label_axes(ax, "share of the row", ", ".join(names), shares._title)

    def _shown(self) -> tuple[dict[str, list[str]], tuple[str, ...]]:
        *names, column = self.keys
        width = self._crossing.shape[1]
        if width > _MOST_COLUMNS or len(self) // width > _MOST_LINES:
            return super()._shown()
        marks = {note: f"[{i}]" for i, note in enumerate(dict.fromkeys(filter(None, self.note)), 1)}
        # Weights that average 1 give counts whose decimals matter.
        digits = 0 if np.nanmax(self.estimate, initial=0) >= 1000 else 2
        grid = {name: formatted(self.keys[name][::width]) for name in names}
        for index, level in enumerate(formatted(self.keys[column][:width])):
            counts = _aligned(self.estimate[index::width], f"{{:,.{digits}f}}")
            errors = _aligned(self.se[index::width], f"({{:,.{digits}f}})")
            flags = [marks.get(note, "") for note in self.note[index::width]]
            texts = [f"{n} {se} {flag}".rstrip() for n, se, flag in zip(counts, errors, flags, strict=True)]
            grid[f"{column}={level}"] = texts
        return grid, (*(f"{mark} {note}" for note, mark in marks.items()), *self._lasting_remarks)

    def _heading(self) -> str:
        is_grid = "estimate" not in self._shown()[0]
        return f"{self.method}; standard errors in brackets" if is_grid else self._title


def _aligned(values: Any, template: str) -> list[str]:
    texts = [template.format(value).replace("nan", "NaN") for value in values]
    return [text.rjust(max(map(len, texts))) for text in texts]


def table(sample: WeightedRows, row: str, column: str, options: CommonOptions) -> CrossTable:
    crossing = Crossing.of(sample, row, column, options)
    rows = crossing.rows()
    draft, sizes = rows.draft(crossing.cells(rows, as_counts=True), is_total=True), crossing.sizes(rows)
    is_unseen = (sizes == 0) & ~rows.is_census[:, None, None]
    draft.deny_interval(is_unseen.ravel(), "No row is in this cell, so its SE gives no interval. Its share has one.")
    rows.remark_on_df(draft)
    lower, upper = wald_limits(draft, options.level)
    description = rows.description(draft, f"Counts of {row} by {column}", "count", crossing.points)
    description |= {"n": sizes.ravel(), "kind": "count", "scale": IDENTITY.within(0, np.inf)}
    return draft.finish_as(partial(CrossTable, crossing), np.maximum(lower, 0), upper, **description)
