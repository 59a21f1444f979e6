"""A design's estimators, computed by R's survey."""

import itertools
import math
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rbridge import _averages, _code, _moments
from rbridge._averages import Average, share_df
from rbridge._conventions import RS_OWN, Rules
from rbridge._designs import AnyDesign, design_script
from rbridge._ordinal_mirror import OrdinalMirror
from rbridge._rank_mirror import rank_test
from rbridge._regression_mirror import RegressionMirror
from rbridge._replay import Replayable, replayable
from rbridge._script import Columns, Script
from rbridge._subpopulations import Subpopulations
from rbridge._table_mirror import TableMirror, levels_of
from surveymiss import DataError, Estimate, survey
from surveymiss._core.formulas import split_formula, variables_of
from surveymiss._core.frames import Table
from surveymiss._core.groups import column_keys, level_keys
from surveymiss._core.options import as_names, as_points, as_probabilities, check_choice, refuse_unused
from surveymiss._core.precision import at_stored_precision
from surveymiss._core.types import Names, Seed
from surveymiss._inference.hypotheses import HypothesisTest
from surveymiss._inference.scales import FISHER, LOG


class DesignChanges:
    """The methods that give a mirror of a changed design."""

    _design: AnyDesign

    def _changed(self, method: str, *arguments: Any, **options: Any) -> Any:
        return type(self)(getattr(self._design, method)(*arguments, **options))  # type: ignore[call-arg]

    def __repr__(self) -> str:
        return f"R's twin of {self._design!r}"

    def subset(self, mask: Any) -> Any:
        """By R's ``subset``. The condition is evaluated here."""
        return self._changed("subset", mask)

    def assign(self, **columns: Any) -> Any:
        """The new columns are made here, and sent to R."""
        return self._changed("assign", **columns)

    def to_replicates(self, *arguments: Any, **options: Any) -> Any:
        """By ``as.svrepdesign`` for the jackknife. Other replicates are random or not unique, and are sent to R."""
        return self._changed("to_replicates", *arguments, **options)

    def poststratify(self, by: Names, totals: Any) -> Any:
        """By ``postStratify``."""
        return self._changed("poststratify", by, totals)

    def rake(self, margins: Any, **options: Any) -> Any:
        """By R's ``rake``, run to convergence; with bounds, by ``calibrate``."""
        return self._changed("rake", margins, **options)

    def standardize(self, column: str, shares: Any, **options: Any) -> Any:
        """By ``svystandardize``."""
        return self._changed("standardize", column, shares, **options)

    def calibrate(self, formula: str, totals: Any, **options: Any) -> Any:
        """By R's ``calibrate``."""
        return self._changed("calibrate", formula, totals, **options)

    def adjust_nonresponse(self, responded: Any, model: Names) -> Any:
        """By our formula in R, in each replicate. Without replicates only the estimates can be compared."""
        return self._changed("adjust_nonresponse", responded, model)

    def balance(self, *arguments: Any, **options: Any) -> Any:
        """R has no twin of this, and is handed the weights. Without replicates only estimates can be compared."""
        return self._changed("balance", *arguments, **options)

    def trim(self, **options: Any) -> Any:
        """By ``trimWeights``."""
        return self._changed("trim", **options)


class DesignMirror(DesignChanges, Replayable):
    """The methods of a design, with the same arguments. Each writes the call that an R user would, and runs it."""

    def __init__(self, design: AnyDesign, rules: Rules = RS_OWN, like: "DesignMirror | None" = None) -> None:
        self._design, self._rules = design, rules
        self._columns: Columns = like._columns if like else Columns(Table(design.data))
        self._mirrors: dict[Rules, DesignMirror] = like._mirrors if like else {}
        self._mirrors[rules] = self

    def __reduce__(self) -> Any:
        return DesignMirror, (self._design,)

    def _under(self, rules: Rules) -> "DesignMirror":
        return self._mirrors.get(rules) or DesignMirror(self._design, rules, self)

    @cached_property
    def _script(self) -> Script:  # type: ignore[override]
        return design_script(self._design, self._columns, self._rules)

    def _rows(self, columns: Names, options: Mapping[str, Any]) -> Subpopulations:
        own = dict(options)
        if (interval := own.pop("interval", "wald")) not in ("wald", "log"):
            raise DataError(f"R's survey has no twin of interval={interval!r}. Leave it out on both sides.")
        return Subpopulations(self._design, self._script, as_names(columns, "column"), **own)

    def _numeric(self, column: Names, options: Mapping[str, Any]) -> tuple[Subpopulations, list[str], str]:
        rows, names = self._rows(column, options), as_names(column, "column")
        return rows, [rows.script.numeric(name) for name in names], ", ".join(names)

    @replayable
    def mean(self, column: Names, *, df: Any = math.inf, deff: Any = False, **options: Any) -> Estimate:
        """By ``svymean`` and ``svyby``."""
        rows, values, label = self._numeric(column, options)
        average, t_test = Average.of("svymean", values).over(rows.population_size), None
        if len(values) == 1 and rows.groups.count == 2 and len(rows.groups.keys) == 1:
            t_test = f"svyttest({values[0]} ~ factor({str(rows.by)[1:]}), design)"
        return _averages.estimate(
            rows, average, f"Mean of {label}", column_keys(column), df=df, deff=deff, t_test=t_test
        )

    @replayable
    def total(self, column: Names, *, df: Any = math.inf, deff: Any = False, **options: Any) -> Estimate:
        """By ``svytotal`` and ``svyby``."""
        rows, values, label = self._numeric(column, options)
        average = Average.of("svytotal", values)
        return _averages.estimate(rows, average, f"Total of {label}", column_keys(column), df=df, deff=deff)

    @replayable
    def count(self, *, df: Any = math.inf, **options: Any) -> Estimate:
        """By ``svytotal`` of ones."""
        rows = self._rows((), options)
        ones = Average.of("svytotal", [rows.script.new_column("one", np.ones(rows.script.rows))])
        return _averages.estimate(rows, ones, "Count of the population", {}, df=df)

    @replayable
    def cdf(
        self, column: Names, at: ArrayLike, *, df: Any = None, deff: Any = False, interval: str = "wald", **options: Any
    ) -> Estimate:
        """By ``svymean`` of an indicator, and ``svyciprop``."""
        points, df = as_points(at, "at"), share_df(interval, df)
        rows, values, label = self._numeric(column, options)
        edges = [
            at_stored_precision(points, self._columns.table.numbers(name)[rows.used])
            for name in as_names(column, "column")
        ]
        below = [f"as.numeric({v} <= {_code.threshold(x)})" for v, own in zip(values, edges, strict=True) for x in own]
        # A formula keeps one of each term.
        distinct = list(dict.fromkeys(below))
        average, slots = Average.of("svymean", distinct).over(rows.population_size), [*map(distinct.index, below)]
        keys = column_keys(column, {"at": points})
        return _averages.estimate(
            rows, average, f"CDF of {label}", keys, df=df, deff=deff, interval=interval, slots=slots
        )

    @replayable
    def proportion(
        self, column: Names, *, df: Any = None, deff: Any = False, interval: str = "wald", **options: Any
    ) -> Estimate:
        """By ``svymean`` of a factor, and ``svyciprop``."""
        names, df, rows = as_names(column, "column"), share_df(interval, df), self._rows(column, options)
        parts, levels = zip(*(levels_of(rows.script, name) for name in names), strict=True)
        average = Average("svymean", [part.terms[0] for part in parts], [v for part in parts for v in part.values])
        what, keys = f"Proportions of {', '.join(names)}", level_keys(column, levels)
        return _averages.estimate(
            rows, average.over(rows.population_size), what, keys, df=df, deff=deff, interval=interval
        )

    @replayable
    def quantile(
        self,
        column: Names,
        probabilities: ArrayLike,
        *,
        df: Any = "design",
        center: str = "estimate",
        rule: str = "math",
        **options: Any,
    ) -> Estimate:
        """By ``svyquantile``; around the probability, by ``oldsvyquantile``."""
        check_choice("center", center, ("estimate", "probability"))
        check_choice("rule", rule, ("math", "school", "hf4", "hf7"))
        names, points, rows = as_names(column, "column"), as_probabilities(probabilities), self._rows(column, options)
        _moments.quantiles(rows, names, points, df, center, rule)
        return rows.estimate(f"Quantile of {', '.join(names)}", column_keys(column, {"probability": points}))

    @replayable
    def ratio(
        self, numerator: Names, denominator: str, *, df: Any = math.inf, deff: Any = False, **options: Any
    ) -> Estimate:
        """By ``svyratio``."""
        names = as_names(numerator, "numerator")
        rows = self._rows([*dict.fromkeys([*names, denominator])], options)
        average = Average.of("svyratio", [*map(rows.script.numeric, names)], rows.script.numeric(denominator))
        what = f"Ratio of {', '.join(names)} to {denominator}"
        return _averages.estimate(rows, average, what, column_keys(numerator), df=df, deff=deff)

    @replayable
    def variance(self, column: Names, *, df: Any = "design", **options: Any) -> Estimate:
        """By ``svyvar``."""
        names, rows = as_names(column, "column"), self._rows(column, options)
        _moments.variances(rows, names, df)
        return rows.estimate(f"Variance of {', '.join(names)}", column_keys(column), scale=LOG)

    @replayable
    def correlation(self, columns: Names, *, df: Any = "design", **options: Any) -> Estimate:
        """By ``svycontrast`` of the moments."""
        names, rows = as_names(columns, "columns"), self._rows(columns, options)
        pairs = list(itertools.combinations(names, 2))
        _moments.correlations(rows, pairs, df)
        keys = {"first": [pair[0] for pair in pairs], "second": [pair[1] for pair in pairs]}
        return rows.estimate(f"Correlation of {', '.join(names)}", keys, scale=FISHER)

    @replayable
    def table(self, row: str, column: str, *, df: Any = math.inf, **options: Any) -> TableMirror:
        """By ``svytotal``, with ``svymean`` for its shares and ``svychisq`` for its test."""
        return TableMirror(self._design, self._script, (row, column), df, options)

    @replayable
    def glm(
        self, formula: str, *, family: str = "linear", offset: str | None = None, df: Any = "residual", **options: Any
    ) -> Estimate:
        """By ``svyglm`` or ``svyolr``, from R's own formula and model matrix. ``regTermTest`` tests its terms."""
        if family == "multinomial":
            raise DataError("R's survey has no multinomial regression. Give compare a table of svyVGAM's results.")
        if family == "ordinal":
            refuse_unused("in R's twin of an ordinal regression", offset=offset)
            left, right = split_formula(formula)
            outcome = (left or "").strip("`")
            return OrdinalMirror(
                self._rows([*dict.fromkeys([outcome, *variables_of(right)])], options), outcome, right, df
            )
        return RegressionMirror(self._design, self._script, formula, family, offset, df, options)

    @replayable
    def rank_test(
        self, column: str, *, by: str, scores: str = "wilcoxon", adjusted: bool = False, **options: Any
    ) -> HypothesisTest:
        """By ``svyranktest``."""
        return rank_test(self._rows([column, by], options), column, by, scores, adjusted)

    def estimate(
        self,
        statistic: Callable[[Any, Any], Any],
        *,
        columns: Names | None = None,
        df: Any = "design",
        replicates: int | None = None,
        rng: Seed = None,
        **options: Any,
    ) -> Estimate:
        """The function runs here, on R's replicate weights, and ``svrVar`` makes the variance."""
        source = self
        if isinstance(self._design, survey.Design):
            source = self.to_replicates("bootstrap", replicates=replicates, rng=rng)
        else:
            refuse_unused("on a design that has its own replicates", replicates=replicates, rng=rng)
        return source._on_replicates(statistic, as_names(columns, "columns"), df, options)

    @replayable
    def _on_replicates(
        self, statistic: Callable[[Any, Any], Any], names: tuple[str, ...], df: Any, options: Mapping[str, Any]
    ) -> Estimate:
        rows = self._rows(names, options)
        script, table = rows.script, self._columns.table
        rows.omit_gaps()
        positions = script.numbers("as.integer(rownames(design$variables))").astype(int) - 1
        weights = script.numbers('cbind(weights(design, "sampling"), as.matrix(weights(design, "analysis")))')
        found, labels = {}, [0]
        for group in np.unique(rows.groups.codes[rows.used]):
            own = rows.groups.codes[positions] == group
            frame = table.take(positions[own]).native()
            results = [statistic(frame, each) for each in weights[own].T]
            values = np.array([np.ravel(list(r.values()) if isinstance(r, Mapping) else r) for r in results], float)
            labels = list(results[0]) if isinstance(results[0], Mapping) else list(range(values.shape[1]))
            found[f"group{group}"] = values
        script.from_python.append("your function's value on each set of R's weights")
        group = script.new_column("group", rows.groups.codes)
        rows.tabulate(
            [
                f'found <- {script.give("values", found)}[[paste0("group", design$variables${group}[1])]]',
                "covariance <- svrVar(found[-1, ], design$scale, design$rscales, mse = design$mse, coef = found[1, ])",
                "se <- sqrt(diag(as.matrix(covariance)))",
                f"df <- {rows.df_in_r(df)}",
                f"margin <- qt({_code.literal((1 + rows.level) / 2)}, df) * se",
                "data.frame(estimate = found[1, ], se, lower = found[1, ] - margin, upper = found[1, ] + margin, df)",
            ]
        )
        return rows.estimate("A function", {} if labels == [0] else {"statistic": labels})
