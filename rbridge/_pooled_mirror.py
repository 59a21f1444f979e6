"""The twins of an imputed design, and of a result that was pooled here."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from rbridge import _code
from rbridge._conventions import RS_OWN, Rules
from rbridge._design_mirror import DesignChanges, DesignMirror
from rbridge._figures import Result, figures_of
from rbridge._layout import Layout
from rbridge._matching import matched
from rbridge._pooling import PooledTwin, pooled_twin
from rbridge._replay import Replayable, replayable
from rbridge._results import EstimateTwin
from rbridge._script import Script
from rbridge._test_twin import TestTwin
from surveymiss import DataError, Estimate
from surveymiss._inference.hypotheses import HypothesisTest
from surveymiss._inference.rows import WeightedRows


class EachImputation(Replayable):
    """Mirrors of one kind, one for each imputation. Any of their estimators is run on each, and R pools."""

    def __init__(self, mirrors: Sequence[Any], within: str | None, rules: Rules = RS_OWN) -> None:
        self._mirrors, self._within, self._rules = mirrors, within, rules

    def __repr__(self) -> str:
        return f"{self._mirrors[0]!r}, in each of {len(self._mirrors)} imputations"

    def _under(self, rules: Rules) -> "EachImputation":
        return EachImputation([each._under(rules) for each in self._mirrors], self._within, rules)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return functools.wraps(getattr(self._mirrors[0], name))(functools.partial(self._pooled, name))

    @replayable
    def _pooled(self, name: str, /, *arguments: Any, **options: Any) -> Any:
        results = [getattr(each, name)(*arguments, **options) for each in self._mirrors]
        return pooled_twin(results, self._rules, self._within)


def within_rule(sample: WeightedRows) -> str:
    return "mean" if sample.imputed is None else sample.imputed.within


class ImputedDesignMirror(DesignChanges, EachImputation):
    def __init__(self, design: Any) -> None:
        self._design = design
        super().__init__([DesignMirror(each) for each in design._copies], within_rule(design._copies[0]._sample))


class PooledHere(Replayable):
    """Each imputation's result is handed to R, which only pools them."""

    def __init__(self, pooled: Result, rules: Rules = RS_OWN) -> None:
        self._pooled, self._rules = pooled, rules

    def _under(self, rules: Rules) -> "PooledHere":
        return PooledHere(self._pooled, rules)

    @replayable
    def twin(self) -> Any:
        pooled: Any = self._pooled
        copies, df, within = pooled._pooled_from
        if isinstance(pooled, HypothesisTest):
            if copies[0]._tested is not None:
                raise DataError("These tests are made again on pooled estimates. Mirror those, and test R's result.")
            return pooled_twin([self._test(each) for each in copies], self._rules)
        # An odds ratio is pooled as its logarithm.
        function = pooled._preimage and pooled._preimage[1]
        copies = [each._preimage[0] for each in copies] if function else copies
        rows = pooled._preimage[0] if function else pooled
        twins = [self._estimate(each, rows) for each in copies]
        twin = PooledTwin(twins, self._rules, within=within or copies[0]._within, df=df, level=pooled.level)
        vars(twin)["_rules"] = self._rules
        return twin.transform(function) if function else twin

    def _script_with(self, table: dict[str, Any]) -> Script:
        script = Script(None, self._rules)
        script.from_python.append("each imputation's own result")
        script.run(f"result <- data.frame({script.give('given', table)})")
        return script

    def _test(self, copy: HypothesisTest) -> TestTwin:
        order = _order(self._pooled, copy)
        script = self._script_with({name: values[order] for name, values in figures_of(copy).values.items()})
        layout = Layout(self._pooled.keys, np.arange(len(order))) if np.ndim(copy.statistic) else None
        return TestTwin(script, copy.method, layout, is_t=copy._distribution == "t")

    def _estimate(self, copy: Estimate, pooled: Estimate) -> EstimateTwin:
        order, sizes = _order(pooled, copy), getattr(copy._scale, "sizes", None)
        table = {name: getattr(copy, name)[order] for name in ("estimate", "se", "lower", "upper", "df")}
        script = self._script_with(table | ({} if sizes is None else {"rows": sizes[order]}))

        def joint(script: Script) -> list[str]:
            return [
                f"fit <- numbered(result$estimate, {script.give('covariance', copy.covariance[np.ix_(order, order)])})"
            ]

        return EstimateTwin(
            script,
            copy.method or "Estimates",
            Layout(pooled.keys, np.arange(len(order))),
            level=copy.level,
            joint=None if copy._covariance is None else joint,
            whole_df=_code.literal(copy._whole_df),
            scale=copy._scale,
        )


def _order(pooled: Result, copy: Result) -> Any:
    order = matched(figures_of(pooled), figures_of(copy), "")
    if (order < 0).any():
        raise DataError("R pools by position, and the imputations do not all have the same rows. Merge rare levels.")
    return order
