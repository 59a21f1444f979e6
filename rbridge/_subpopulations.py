"""A design's script, cut into the subpopulations of one call."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from rbridge import _code
from rbridge._conventions import Convention
from rbridge._designs import AnyDesign, known_population, lonely_rule
from rbridge._layout import Layout
from rbridge._results import EstimateTwin
from rbridge._script import Script
from surveymiss import DataError, survey
from surveymiss._core.errors import refuse_rows
from surveymiss._core.groups import group_rows
from surveymiss._core.options import as_names, check_choice, check_level
from surveymiss._core.types import IntArray, MissingRule, Names


class Subpopulations:
    """`used` marks the rows that we would analyse. R finds its own groups; ours only name and order its rows."""

    def __init__(
        self,
        design: AnyDesign,
        script: Script,
        columns: Sequence[str],
        *,
        by: Names | None = None,
        missing: MissingRule = "raise",
        level: float = 0.95,
        is_frame: bool = False,
    ) -> None:
        """If `is_frame`, the script has no design, and calls its rows `rows`."""
        self._whole, self._whole_df = ("rows", "Inf") if is_frame else ("design", "degf(design)")
        check_choice("missing", missing, MissingRule)
        check_level(level)
        self.design, self.script, self.level = design, script.fork(), level
        table, self._names, weighted = script.columns.table, as_names(by, "by"), design.weights() != 0
        self.members = np.ones(len(table), dtype=bool)
        for name, step in design.recipe:
            if name in ("subset", "adjust_nonresponse"):
                self.members &= step["mask"]
        grouped, complete, self._gappy = self.members, self.members, []
        for name in dict.fromkeys((*columns, *self._names)):
            gap = table.is_missing(name)
            refuse_rows(gap & weighted & (missing == "raise"), name, "is missing", "Pass missing='omit'.")
            grouped, complete = (grouped & ~gap if name in self._names else grouped), complete & ~gap
            self._gappy += [name] * bool(gap.any())
        self.groups, self.complete, self.used = group_rows(table, self._names, grouped), complete, complete & weighted
        self.by = _code.formula(map(self.script.column, self._names)) if self._names else None
        self.population_size = None if self._names or (weighted & ~complete).any() else known_population(design)
        self.is_replicated = isinstance(design, survey.ReplicateDesign)
        # A calibrated design keeps the rows that a subset leaves out, gaps and all.
        self.na_rm = "TRUE" if self._gappy else None
        self.script.remarks += _known_faults(design, script)

    def omit_gaps(self) -> None:
        source = "data" if self._whole == "rows" else "design"
        if self._gappy:
            source = f"subset({source}, {_code.call('complete.cases', *map(self.script.column, self._gappy))})"
        if source != self._whole:
            self.script.run(f"{self._whole} <- {source}")

    def counts_only_used_rows(self) -> bool:
        """Whether to follow that convention, where it could matter."""
        could_matter = self.by is not None or not self.used.all()
        return could_matter and self.script.follows(Convention.OMITTED_ROWS)

    @property
    def has_our_df(self) -> bool:
        """Whether the script has its own degf, which R's functions do not see."""
        return any(line.startswith("degf <- ") for line in self.script.lines)

    def df_in_r(self, df: Any) -> str:
        if df == "design":
            return self._whole_df
        if isinstance(df, str) or not df > 0:
            raise DataError(f"df={df!r} must be a positive number, math.inf or 'design'.")
        return _code.literal(df)

    def define(self, name: str, lines: Sequence[str], *, of: str | None = None, stacks: bool = False) -> None:
        """Make `name` the value of the last line. With groups it is a list, from each group's own `of`."""
        if self.by is None:
            self.script.run(*lines[:-1], *[f"{name} <- {lines[-1]}"] * (lines[-1] != name))
            return
        self.script.use("groups")
        found = f"each({of or f'by_group({self._whole}, {self.by})'}, {_code.function(of or self._whole, lines)})"
        self.script.run(f"{name} <- stacked({found})" if stacks else f"{name} <- {found}")

    def tabulate(self, lines: Sequence[str], *, of: str | None = None) -> None:
        self.define("result", lines, of=of, stacks=True)

    def group_of_rows(self) -> IntArray:
        """Our number for the group of each row of R's result."""
        found = self.script.result()
        if not self._names:
            return np.zeros(len(found["df"]), dtype=np.intp)
        codes, first_rows = np.unique(self.groups.codes, return_index=True)
        columns = self.script.columns
        ours = zip(*(columns.as_doubles(name)[first_rows[codes >= 0]] for name in self._names), strict=True)
        number = {key: group for group, key in enumerate(ours)}
        return np.array([number[key] for key in zip(*(found[columns.symbol(n)] for n in self._names), strict=True)])

    def layout(self, points: Mapping[str, Any], slots: Any = None, point_of_rows: Any = None) -> Layout:
        """Each group's rows come in the order of R's points, unless `point_of_rows` says. `slots` picks ours."""
        groups = self.group_of_rows()
        if point_of_rows is None:
            point_of_rows = pd.Series(groups).groupby(groups).cumcount().to_numpy()
        count = len(next(iter(points.values()))) if points else 1
        places = np.full((self.groups.count, max(count, point_of_rows.max() + 1)), -1)
        places[groups, point_of_rows] = np.arange(len(groups))
        return Layout(self.groups.crossed(dict(points)), (places if slots is None else places[:, slots]).ravel())

    def estimate(self, what: str, points: Mapping[str, Any], slots: Any = None, **options: Any) -> EstimateTwin:
        layout = self.layout(points, slots)
        return EstimateTwin(self.script, what, layout, level=self.level, whole_df=self._whole_df, **options)


def _known_faults(design: AnyDesign, script: Script) -> list[str]:
    """Why R's variances may not be ours, where R cannot be told to work our way."""
    if not isinstance(design, survey.Design):
        return []
    declared = design.recipe[0][1]
    faults = []
    if lonely_rule(design) == "adjust" and script.numbers('utils::packageVersion("survey") < "4.3"')[0]:
        faults.append("Before version 4.3, survey's 'adjust' measures a lonely PSU from zero: wrong for totals.")
    if lonely_rule(design) == "average" and len(declared.get("clusters", ())) > 1:
        faults.append(
            "At later stages survey's 'average' looks only within a PSU, and gives NaN if it has no other stratum."
        )
    return faults
