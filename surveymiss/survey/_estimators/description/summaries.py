"""The figures of each column, overall and by group. Each comes from the design's own estimator."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, TypeVar

import numpy as np
import pandas as pd

from surveymiss._core.errors import DataError, counted, listed, refuse_rows
from surveymiss._core.formulas import level_codes
from surveymiss._core.frames import Table
from surveymiss._core.types import BoolArray, FloatArray, IntArray
from surveymiss._inference.copies import for_each_copy
from surveymiss._inference.estimate import Estimate
from surveymiss._inference.hypotheses import HypothesisTest
from surveymiss._inference.intervals import wald_limits
from surveymiss._inference.pooling import pooled
from surveymiss._inference.rows import WeightedRows
from surveymiss._inference.tabulation import Columns, CommonOptions, Tabulation
from surveymiss.survey._estimators import means, quantiles, ranks, shares
from surveymiss.survey._estimators.crossing import Crossing

Kind = Literal["mean", "median", "share"]
Result = TypeVar("Result")

# Whole numbers with fewer distinct values than this are taken for codes, as R's gtsummary takes them.
_MOST_CODES = 10
_MOST_GROUPS, _MOST_LEVELS = 30, 200
_QUARTILES = np.array([0.25, 0.5, 0.75])


@dataclass(frozen=True)
class Figure:
    """One cell. `spread` is an SD, or the two quartiles. Over imputations `n` is an average."""

    n: float
    estimate: float = np.nan
    se: float = np.nan
    lower: float = np.nan
    upper: float = np.nan
    spread: tuple[float, ...] = ()
    reliability: str = ""
    note: str = ""


@dataclass(frozen=True)
class Summary:
    """`figures` has a list for each level, or one under None for a number: the overall figure, then each group's."""

    column: str
    kind: Kind
    figures: Mapping[Any, Sequence[Figure]]
    unknown: FloatArray
    p_value: float = np.nan
    test_note: str = ""


def kind_of_column(table: Table, name: str) -> Kind:
    if table.kind(name) in ("boolean", "text", "category"):
        return "share"
    values = table.numbers(name)
    # The first rows settle most columns.
    for part in (values[:1000], values):
        distinct = pd.unique(part[~np.isnan(part)])
        if len(distinct) >= _MOST_CODES or (distinct % 1).any():
            return "mean"
    return "share" if len(distinct) else "mean"


def _as_categories(copies: Sequence[Table], name: str) -> list[pd.Categorical]:
    """With the same levels in every imputation. They are found once, for all the estimates that need them."""
    factors = [shares.levels_of(table, name) for table in copies]
    levels = pd.Index(factors[0].levels)
    if all(np.array_equal(factor.levels, levels) for factor in factors):
        codes = [factor.codes for factor in factors]
    else:
        levels = pd.Index(np.concatenate([factor.levels for factor in factors])).unique().sort_values()
        codes = [level_codes(table.column(name), levels.tolist(), name) for table in copies]
    if levels.dtype.kind == "f" and not (levels % 1).any():
        levels = levels.astype(int)
    return [pd.Categorical.from_codes(own, levels, validate=False) for own in codes]


def _rows(marked: BoolArray) -> BoolArray | slice:
    """An index that takes no copy where every row is marked."""
    return slice(None) if marked.all() else marked


class Describer:
    """The rows of a first table: those with a weight and a group, in one sample or in each imputation."""

    def __init__(self, samples: Sequence[WeightedRows], options: CommonOptions, test: bool, shows_errors: bool) -> None:
        self._by, self._test, self._shows_errors = options.by, test, shows_errors
        self._options = replace(options, missing="omit", df="design")
        # Shares sum to 1, so they divide by the sum of the weights.
        self._samples = [replace(sample.weighted_members(), population_size=None) for sample in samples]
        self._groups: list[pd.Categorical] = []
        self.groups: list[Any] = []
        self.remarks = list(samples[0].remarks)
        if isinstance(self._by, str):
            self._find_groups(self._by, options)
        self.sizes = self._counts([sample.members for sample in self._samples])

    def _find_groups(self, by: str, options: CommonOptions) -> None:
        found = _as_categories([sample.table for sample in self._samples], by)
        lacking = [sample.members & (own.codes < 0) for sample, own in zip(self._samples, found, strict=True)]
        if options.missing == "raise":
            refuse_rows(lacking[0], by, "is missing", "Pass missing='omit' to leave them out of the table.")
        if lacking[0].any():
            self.remarks.append(f"Omitted {counted(int(lacking[0].sum()), 'row')} with no value in {by}.")
        self._samples = [replace(s, members=s.members & ~gaps) for s, gaps in zip(self._samples, lacking, strict=True)]
        seen = np.unique(
            np.concatenate([pd.unique(o.codes[s.members]) for s, o in zip(self._samples, found, strict=True)])
        )
        self.groups = found[0].categories[seen].tolist()
        if not 0 < len(self.groups) <= _MOST_GROUPS:
            raise DataError(f"Column {by!r} has {len(self.groups):,} groups, and a table holds 1 to {_MOST_GROUPS}.")
        if self._test and len(self.groups) < 2:
            raise DataError(f"test=True compares groups, but {by!r} is {listed(self.groups)} in every row used.")
        self._groups = [own.set_categories(self.groups) for own in found]

    def _codes(self, copy: int, rows: BoolArray | slice) -> IntArray:
        codes = self._groups[copy].codes if self.groups else np.zeros(len(self._samples[copy].table), dtype=np.int8)
        return np.asarray(codes[rows], dtype=np.intp)

    def _with_overall(self, by_group: FloatArray) -> FloatArray:
        """The last axis, which has one entry if there are no groups, as its sum and then each group's."""
        return np.concatenate([by_group.sum(axis=-1, keepdims=True), by_group[..., : len(self.groups)]], axis=-1)

    def _counts(self, marked: Sequence[BoolArray]) -> FloatArray:
        """The marked rows, overall and in each group."""
        size = max(len(self.groups), 1)
        counts = [np.bincount(self._codes(copy, own), minlength=size) for copy, own in enumerate(marked)]
        return self._with_overall(np.mean(counts, axis=0))

    def _level_counts(self, copy: int, sample: WeightedRows, name: str, levels: int) -> FloatArray:
        codes, size = np.asarray(sample.table.column(name).cat.codes), max(len(self.groups), 1)
        used = _rows(sample.members & (codes >= 0))
        counts = np.bincount(codes[used].astype(np.intp) * size + self._codes(copy, used), minlength=levels * size)
        return self._with_overall(counts.reshape(levels, size).astype(float))

    def summary(self, name: str, kind: Kind) -> Summary:
        originals = [sample.table for sample in self._samples]
        columns = _as_categories(originals, name) if kind == "share" else [table.numbers(name) for table in originals]
        samples = []
        for copy, (sample, column) in enumerate(zip(self._samples, columns, strict=True)):
            frame = pd.DataFrame({name: column} | ({self._by: self._groups[copy]} if self.groups else {}), copy=False)
            samples.append(replace(sample, table=Table(frame)))
        unknown = self._counts([sample.members & sample.table.is_missing(name) for sample in samples])
        if unknown[0] == self.sizes[0]:
            raise DataError(f"Column {name!r} is missing in every row used. Leave it out.")
        describe = {"mean": self._mean, "median": self._median, "share": self._shares}[kind]
        figures, test = describe(samples, name)
        if test is None:
            return Summary(name, kind, figures, unknown)
        return Summary(name, kind, figures, unknown, test.p_value, test.note[0])

    def _estimates(
        self, samples: Sequence[WeightedRows], estimator: Callable[[WeightedRows, CommonOptions], Estimate]
    ) -> list[Estimate]:
        """Overall, and then by group if there are groups."""
        choices = [replace(self._options, by=None), *[self._options] * bool(self.groups)]
        return [over_copies(samples, lambda sample, own=own: estimator(sample, own)) for own in choices]  # type: ignore[misc]

    def _figures(self, estimates: Sequence[Estimate], point: int = 0) -> list[Figure]:
        """One point's figure, overall and in each group."""
        places: list[tuple[Estimate, int]] = [(estimates[0], point)]
        for group in self.groups:
            rows = np.flatnonzero(estimates[1].keys[next(iter(estimates[1].keys))] == group)
            places.append((estimates[1], int(rows[point])))
        return [
            Figure(
                n=float(each.n[row]),
                estimate=each.estimate[row],
                se=each.se[row],
                lower=each.lower[row],
                upper=each.upper[row],
                reliability=str(each._columns["reliability"][row]) if "reliability" in each._columns else "",
                note=each.note[row],
            )
            for each, row in places
        ]

    def _mean(
        self, samples: Sequence[WeightedRows], name: str
    ) -> tuple[dict[Any, list[Figure]], HypothesisTest | None]:
        estimates = self._estimates(samples, partial(self._mean_of, name))
        variances = np.mean([self._variances(copy, sample, name) for copy, sample in enumerate(samples)], axis=0)
        pairs = zip(self._figures(estimates), np.sqrt(variances), strict=True)
        figures = [replace(figure, spread=(float(sd),)) for figure, sd in pairs]
        return {None: figures}, _equality(estimates[1]) if self._test else None

    def _mean_of(self, name: str, sample: WeightedRows, options: CommonOptions) -> Estimate:
        """As a design's `mean`, but with no note on an interval that the table does not show."""
        rows = Tabulation(sample, [name], options, jointly=False)
        statistic = means.Mean(rows, rows.numbers(name))
        draft = rows.draft(statistic)
        rows.deny_constants(draft, statistic)
        if self._shows_errors:
            rows.note_skewness(draft, statistic, None)
        return rows.finish(draft, wald_limits(draft, options.level), f"Mean of {name}", name, {}, kind="mean")

    def _variances(self, copy: int, sample: WeightedRows, name: str) -> FloatArray:
        """The estimates of a design's `variance`, without the cost of their standard errors."""
        values = sample.table.numbers(name)
        used, count = _rows(sample.members & ~np.isnan(values)), max(len(self.groups), 1)
        weights, codes = sample.weights[used], self._codes(copy, used)
        # From the overall mean, so that one pass serves every group and loses no digits to the values' size.
        deviations = values[used] - np.average(values[used], weights=weights)
        terms = None, weights, weights * deviations, weights * deviations**2
        sizes, totals, first, second = self._with_overall(np.array([np.bincount(codes, t, count) for t in terms]))
        with np.errstate(divide="ignore", invalid="ignore"):
            squares = np.maximum(second / totals - (first / totals) ** 2, 0)
            return np.where(sizes > 1, squares * sizes / (sizes - 1), np.nan)

    def _median(
        self, samples: Sequence[WeightedRows], name: str
    ) -> tuple[dict[Any, list[Figure]], HypothesisTest | None]:
        estimates = self._estimates(
            samples,
            lambda sample, own: quantiles.quantile(sample, Columns.of(name), _QUARTILES, own, "estimate", "math"),
        )
        quartiles = zip(*(self._figures(estimates, point) for point in range(3)), strict=True)
        figures = [replace(median, spread=(low.estimate, high.estimate)) for low, median, high in quartiles]
        if not self._test or sum(figure.n > 0 for figure in figures[1:]) < 2:
            return {None: figures}, None
        scores = over_copies(samples, lambda sample: ranks.mean_scores(sample, name, str(self._by), "wilcoxon", "omit"))
        return {None: figures}, ranks.rank_test(scores, adjusted=True)

    def _shares(
        self, samples: Sequence[WeightedRows], name: str
    ) -> tuple[dict[Any, list[Figure]], HypothesisTest | None]:
        levels = samples[0].table.column(name).cat.categories.tolist()
        if len(levels) > _MOST_LEVELS:
            raise DataError(f"Column {name!r} has {len(levels):,} levels, too many for a table. Merge some.")
        estimates = self._estimates(
            samples, lambda s, own: shares.proportion(s, Columns.of(name), own, "korn_graubard")
        )
        counts = np.mean([self._level_counts(copy, s, name, len(levels)) for copy, s in enumerate(samples)], axis=0)
        figures = {
            level: [replace(f, n=float(n)) for f, n in zip(self._figures(estimates, point), counts[point], strict=True)]
            for point, level in enumerate(levels)
        }
        if not self._test:
            return figures, None
        options = replace(self._options, by=None)
        return figures, over_copies(samples, lambda s: Crossing.of(s, name, str(self._by), options).test())


def over_copies(samples: Sequence[WeightedRows], analysis: Callable[[WeightedRows], Result]) -> Result:
    imputed = samples[0].imputed
    return pooled(for_each_copy(analysis, samples), within=None if imputed is None else imputed.within)


def _equality(by_group: Estimate) -> HypothesisTest | None:
    """Among the groups that have a mean."""
    chosen = np.eye(len(by_group))[~np.isnan(by_group.estimate)]
    return by_group.contrast(chosen[1:] - chosen[0]).test(joint=True, adjusted=True) if len(chosen) > 1 else None
