"""A two-way table, computed by R's survey."""

from functools import partial
from typing import Any

import numpy as np

from rbridge import _averages, _code
from rbridge._averages import Average
from rbridge._conventions import Convention
from rbridge._designs import AnyDesign
from rbridge._replay import replayable
from rbridge._results import EstimateTwin
from rbridge._script import Script, r_levels
from rbridge._subpopulations import Subpopulations
from rbridge._test_twin import TestTwin
from surveymiss import Estimate
from surveymiss._core.options import as_names, check_choice
from surveymiss._inference.hypotheses import HypothesisTest
from surveymiss._inference.scales import IDENTITY

_STATISTICS = {"rao_scott": "F", "chi_square": "Chisq", "wald": "Wald", "adjusted_wald": "adjWald"}


def levels_of(script: Script, name: str) -> tuple[Average, Any]:
    """The shares of a column's levels, and those levels."""
    symbol, factor = script.categories(name)
    values = [f"{symbol} == {_code.literal(level)}" for level in r_levels(factor)]
    # R refuses a factor of one level.
    terms = [symbol] if len(values) > 1 else [f"as.numeric({values[0]})"]
    return Average("svymean", terms, values), factor.levels


class TableMirror(EstimateTwin):
    """R's counts of the cells, with the methods of a design's table."""

    def __init__(
        self, design: AnyDesign, script: Script, names: tuple[str, str], df: Any, options: dict[str, Any]
    ) -> None:
        self._names, self._options = names, options
        self._subpopulations = partial(Subpopulations, design, script, names)
        rows = self._subpopulations(**options)
        cells, points = self._cells(rows.script, "svytotal")
        _averages.tabulate(rows, cells, df, False, "count")
        what, joint = f"Table of {' by '.join(names)}", partial(_averages.joint, rows, cells)
        super().__init__(
            rows.script,
            what,
            rows.layout(points),
            level=rows.level,
            joint=joint,
            whole_df="degf(design)",
            scale=IDENTITY.within(0, np.inf),
        )

    def _cells(self, script: Script, function: str) -> tuple[Average, dict[str, Any]]:
        (first, down), (second, across) = (levels_of(script, name) for name in self._names)
        values = [f"{a} & {b}" for a in first.values for b in second.values]
        terms = [f"interaction({first.terms[0]}, {second.terms[0]}, lex.order = TRUE)"]
        if min(len(down), len(across)) == 1:
            terms = [f"as.numeric({value})" for value in values]
        points = {self._names[0]: np.repeat(down, len(across)), self._names[1]: np.tile(across, len(down))}
        return Average(function, terms, values), points

    @replayable
    def shares(self, of: str = "row", *, interval: str = "logit", df: Any = None, deff: Any = False) -> Estimate:
        """By ``svymean``, and ``svyciprop``."""
        check_choice("of", of, ("row", "column", "all"))
        if of == "all":
            rows = self._subpopulations(**self._options)
            average, points = self._cells(rows.script, "svymean")
        else:
            within, shown = self._names if of == "row" else self._names[::-1]
            options: dict[str, Any] = self._options | {"by": [*as_names(self._options.get("by"), "by"), within]}
            rows = self._subpopulations(**options)
            average, levels = levels_of(rows.script, shown)
            points = {shown: levels}
        what, df = f"Shares of {' by '.join(self._names)}", _averages.share_df(interval, df)
        return _averages.estimate(rows, average, what, points, df=df, deff=deff, interval=interval)

    @replayable
    def test(self, method: str = "rao_scott", *, df: float | None = None) -> HypothesisTest:  # type: ignore[override]
        """By ``svychisq``."""
        check_choice("method", method, _STATISTICS)
        return independence(self._subpopulations(**self._options), self._names, method, df)


def independence(rows: Subpopulations, names: tuple[str, str], method: str, df: float | None) -> TestTwin:
    script, lines = rows.script, []
    symbols = [script.column(name) for name in names]
    nu = rows.df_in_r(df or "design") if df is not None or rows.has_our_df else None
    if df is not None:
        script.formulas.append("the p-value at the given degrees of freedom")
    if rows.counts_only_used_rows():
        rows.omit_gaps()
        nu = nu or "degf(design)"
        # A row without weight, which a calibrated design keeps, must not add a level.
        lines.append('used <- weights(design, "sampling") != 0')
        columns = _code.vector(symbols)
        lines.append(f"design$variables[!used, {columns}] <- design$variables[which(used)[1], {columns}]")

    def test(statistic: str) -> str:
        return f'svychisq({_code.formula(symbols)}, design, statistic = "{statistic}")'

    found = {"statistic": "c(test$statistic)", "numerator_df": "test$parameter[1]", "df": "test$parameter[2]"}
    found["p_value"] = "c(test$p.value)"
    lines.append(f"test <- {test(_STATISTICS[method])}")
    if method == "chi_square":
        found["df"] = found.pop("numerator_df")
        if script.follows(Convention.CORRECTED_CHI_SQUARE):
            found["statistic"] = f"c({test('F')}$statistic) * test$parameter"
    elif nu is not None:
        denominators = {"rao_scott": f"k * {nu}", "wald": nu, "adjusted_wald": f"{nu} - k + 1"}
        lines += ["k <- test$parameter[[1]]", f"test$parameter[2] <- {denominators[method]}"]
        if method == "adjusted_wald":
            lines.append(f"test$statistic <- {test('Wald')}$statistic * test$parameter[2] / {nu}")
        lines.append("test$p.value <- pf(test$statistic, k, test$parameter[2], lower.tail = FALSE)")
    rows.tabulate([*lines, f"data.frame({', '.join(f'{name} = {text}' for name, text in found.items())})"])
    return TestTwin(script, f"Test of {' by '.join(names)}", rows.layout({}) if rows.by else None)
