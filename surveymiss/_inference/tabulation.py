"""The one route from a statistic to an Estimate: subpopulations, gaps, notes, degrees of freedom, design effects."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from surveymiss._core.errors import DataError, counted, refuse_rows, warn
from surveymiss._core.groups import column_keys, cross_factors
from surveymiss._core.options import as_names, check_choice, check_level
from surveymiss._core.spelling import warn_of_near_matches
from surveymiss._core.types import BoolArray, FloatArray, MissingRule, Names
from surveymiss._inference.estimate import Estimate
from surveymiss._inference.intervals import DegreesOfFreedom, Draft, check_df, wald_limits
from surveymiss._inference.notes import OfLimits
from surveymiss._inference.protocol import Domains, Stacked, Statistic, is_census
from surveymiss._inference.rows import WeightedRows
from surveymiss._inference.scales import IDENTITY, Limits
from surveymiss._inference.skewness import TOO_SKEWED, hall_limits, has_skewed_terms, skewness_of_sums

MeanInterval = Literal["wald", "skewed"]
DesignEffect = bool | Literal["replace"]
Points = Mapping[str, Any]

_FEW_DEGREES_OF_FREEDOM = 30
# Rows of one PSU have no variance but what rounded weights give them: less than this, as a coefficient of variation.
_SUSPICIOUSLY_STEADY = 0.05
_SKEWNESS_NOTES = {
    None: TOO_SKEWED,
    "wald": f"{TOO_SKEWED} Pass interval='skewed' to allow for that.",
    "skewed": "The weighted values are very skewed for so few rows, so even these limits may be somewhat too narrow.",
}


@dataclass(frozen=True)
class CommonOptions:
    """What every estimator takes."""

    by: Names | None = None
    missing: MissingRule = "raise"
    level: float = 0.95
    df: DegreesOfFreedom = math.inf
    deff: DesignEffect = False

    def __post_init__(self) -> None:
        check_choice("missing", self.missing, MissingRule)
        check_level(self.level)
        check_df(self.df)
        if self.deff not in (True, False, "replace"):
            raise DataError(f"deff={self.deff!r} is not an option. Choose from True, False, 'replace'.")

    def for_interval(self, interval: MeanInterval) -> "CommonOptions":
        """Normal limits are the default only for R's sake, and R has no skewed ones."""
        check_choice("interval", interval, MeanInterval)
        return replace(self, df="design") if interval == "skewed" and self.df == math.inf else self


@dataclass(frozen=True)
class Columns:
    """One column, or a list of them, which then gets a key of its own in the result."""

    names: tuple[str, ...]
    given: Names

    @classmethod
    def of(cls, column: Names, argument: str = "column") -> "Columns":
        names = as_names(column, argument)
        if not names:
            raise DataError(f"{argument}= needs a column's name, or a list of at least one.")
        return cls(names, column if isinstance(column, str) else names)

    def __str__(self) -> str:
        return ", ".join(self.names)

    def crossed(self, points: Points | None = None) -> dict[str, Any]:
        """Each column, and within it each of the points."""
        return column_keys(self.given, points)


class Tabulation:
    """The rows of each subpopulation that are complete in `columns`. The other rows stay in the design.

    Attributes
    ----------
    domains : the subpopulations. Every array of values here has an entry for each of their rows.
    weights : those rows' weights.
    totals : each subpopulation's weight; NaN where it has none, so that its estimates are NaN too.
    """

    def __init__(
        self, sample: WeightedRows, columns: Sequence[str], options: CommonOptions, *, jointly: bool = True
    ) -> None:
        """`jointly` is false where each column is described alone, so that only the groups are related to it."""
        self.sample, self.options = sample, options
        table, names = sample.table, as_names(options.by, "by")
        table.require(*columns, *names)
        factors = {name: table.factor(name) for name in names}
        gaps = {name: table.is_missing(name) for name in columns} | {n: f.codes < 0 for n, f in factors.items()}
        gaps = {name: gap for name, gap in gaps.items() if gap.any()}
        grouped, complete = sample.members, sample.members
        for name, gap in gaps.items():
            if options.missing == "raise":
                refuse_rows(gap & (sample.weights != 0), name, "is missing", "Pass missing='omit' to leave them out.")
            grouped, complete = (grouped & ~gap if name in names else grouped), complete & ~gap
        self.groups = cross_factors(factors, grouped)
        if self.groups.count == 0:
            raise DataError(f"No row of the design has a value in {', '.join(map(repr, names))}.")
        for name, factor in factors.items():
            if factor.levels.dtype.kind in "OUT":
                warn_of_near_matches(name, factor.levels if sample.members.all() else self.groups.keys[name])
        rows = slice(None) if complete.all() else np.flatnonzero(complete)
        self.domains = Domains(rows, self.groups.codes[rows], self.groups.count)
        self.weights = sample.weights[rows]
        totals = self.domains.sums(self.weights)
        self.totals = np.where(totals > 0, totals, np.nan)
        omitted = int(np.count_nonzero(sample.weights[~complete])) if gaps else 0
        self.remarks = [f"Omitted {counted(omitted, 'row')} with missing values."] if omitted else []
        # Only the whole population's size is known.
        self.population_size = None if names or omitted else sample.population_size
        self._warn_of_guesses([*columns, *names])
        self._relates = frozenset([*columns, *names] if jointly or names else ())
        if sample.imputed is not None:
            related = [self._relates] if jointly else [frozenset([name, *names]) for name in columns]
            for doubt in filter(None, map(sample.imputed.doubt, related)):
                warn(doubt)
                self.remarks.append(doubt)

    def _warn_of_guesses(self, names: Sequence[str]) -> None:
        for name in set(names) & self.sample.guessed.keys():
            source, rows = self.sample.guessed[name]
            if count := int(np.count_nonzero(self.weights[rows[self.domains.rows]])):
                state = "False" if self.sample.table.kind(name) == "boolean" else "not missing"
                warn(
                    f"Column {name!r} is {state} in {counted(count, 'row')} where {source!r} is missing: its gaps went "
                    f"into the recode, and none came out. Keep them, as in (...).where(d[{source!r}].notna()), or "
                    "subset those rows away."
                )

    @property
    def estimator(self) -> str:
        return "Hájek" if self.population_size is None else "Horvitz–Thompson"

    def numbers(self, name: str) -> FloatArray:
        return self.sample.table.numbers(name)[self.domains.rows]

    def sums(self, values: NDArray[Any]) -> FloatArray:
        """Each subpopulation's weighted total, or NaN if it has no weight."""
        is_one = self.domains.count == 1
        sums = np.einsum("i,i->", self.weights, values) if is_one else self.domains.sums(self.weights * values)
        return np.where(np.isnan(self.totals), np.nan, sums)

    @cached_property
    def sizes(self) -> NDArray[np.intp]:
        """Each subpopulation's rows with weight."""
        if self.domains.count == 1:
            return np.array([np.count_nonzero(self.weights != 0)])
        codes = self.domains.codes if self.weights.all() else self.domains.codes[self.weights != 0]
        return np.bincount(codes, minlength=self.domains.count)

    @cached_property
    def _chance_rows(self) -> tuple[FloatArray, NDArray[Any]]:
        """The weights, with 0 for a row that was certain to be sampled; and each subpopulation's count of the rest."""
        is_certain = is_census(self.sample.variance.fractions[self.domains.rows])
        if not is_certain.any():
            return self.weights, self.sizes
        weights = np.where(is_certain, 0, self.weights)
        return weights, self.domains.sums(weights != 0)

    @property
    def is_census(self) -> BoolArray:
        """Mark the subpopulations whose every row was certain to be sampled."""
        return np.asarray(self._chance_rows[1] == 0)

    def draft(self, statistic: Statistic | Sequence[Statistic], *, is_total: bool = False) -> Draft:
        """The estimates with their standard errors. A total, unlike a ratio, has a variance within one PSU."""
        statistic = Stacked(statistic) if isinstance(statistic, Sequence) else statistic
        estimate, view = statistic.estimate, self.sample.variance.over(self.domains, self.weights)
        spread, points = view.spread(statistic), estimate.shape[1]
        draft = Draft.blank(estimate.size)
        draft.estimate = estimate.ravel()
        draft.note(np.repeat(np.isnan(self.totals), points), "No row here has both a value and a weight.")
        draft.note(np.isnan(draft.estimate), "The statistic is undefined here.")
        usable = ~np.isnan(draft.estimate)
        draft.set_variance(usable, spread.variance.ravel()[usable], None)
        draft.covariance = spread.covariance if usable.all() else partial(_blanked, spread.covariance, ~usable)
        if not is_total:
            is_steady = ~(spread.variance * self.sizes[:, None] > (_SUSPICIOUSLY_STEADY * estimate) ** 2 + 1e-24)
            alone = view.in_one_psu(is_steady.all(axis=1) & ~np.isnan(self.totals))
            draft.deny_interval(np.repeat(alone, points) & usable, "These rows lie in one PSU, so the SE says nothing.")
        df = self.options.df
        draft.df = np.repeat(view.degrees_of_freedom(), points) if df == "design" else np.full(estimate.size, float(df))
        if self.options.deff:
            simple = np.column_stack([self._simple_variance(statistic.influence(point)) for point in range(points)])
            draft.extra["deff"] = draft.se**2 / np.where(simple > (1e-13 * estimate) ** 2, simple, np.nan).ravel()
        return draft

    def _simple_variance(self, influence: FloatArray) -> FloatArray:
        """The variance under simple random sampling of as many rows (Kish 1965)."""
        sizes, totals = self.sizes, self.totals
        if self.options.deff is True and (totals < 1.01 * sizes).any():
            warn("The weights sum to the sample size or less, so there is no design effect. Use deff='replace'.")
            totals = np.where(totals < 1.01 * sizes, np.nan, totals)
        centred = influence - self.domains.by_row(self.sums(influence) / totals)
        correction = 1 if self.options.deff == "replace" else 1 - sizes / totals
        return np.asarray(self.sums(centred**2) * totals / np.where(sizes > 1, sizes - 1, np.nan) * correction)

    def deny_constants(self, draft: Draft, statistic: Statistic, advice: str = "") -> None:
        """A sample in which nothing varies has an SE of zero, but the population may well vary."""
        se, size = draft.se.reshape(statistic.estimate.shape), np.abs(statistic.estimate)
        is_constant = se <= 1e-9 * size
        for point in np.flatnonzero(is_constant.any(axis=0)):
            varies = self.domains.sums(np.abs(statistic.influence(int(point)) * self.weights)) > 1e-11 * size[:, point]
            is_constant[:, point] &= ~varies & ~self.is_census
        note = f"These rows do not vary, so the SE is zero and gives no interval. {advice}".strip()
        draft.deny_interval(is_constant.ravel(), note)

    def note_skewness(self, draft: Draft, statistic: Statistic, interval: MeanInterval | None) -> None:
        """Rows that were certain to be sampled add no error, however large they are. None offers no remedy."""
        weights, sizes = self._chance_rows
        points = range(statistic.estimate.shape[1])
        is_skewed = [has_skewed_terms(sizes, statistic.influence(p) * weights, self.domains.sums) for p in points]
        draft.note(np.column_stack(is_skewed).ravel() & (draft.se > 0), _SKEWNESS_NOTES[interval])

    def limits(
        self,
        draft: Draft,
        statistic: Statistic,
        interval: MeanInterval,
        bounds: tuple[float, float] = (-np.inf, np.inf),
    ) -> Limits:
        """Wald's, or Hall's with the skewness of the rows' weighted influence values."""
        check_choice("interval", interval, MeanInterval)
        draft.scale = IDENTITY.within(*bounds)
        if interval == "wald":
            lower, upper = wald_limits(draft, self.options.level)
        else:
            # A subpopulation's total also varies with who falls in it, so the rows outside count, as zeros.
            size, weights = np.count_nonzero(~is_census(self.sample.variance.fractions)), self._chance_rows[0]
            points = range(statistic.estimate.shape[1])
            skewness = [skewness_of_sums(size, statistic.influence(p) * weights, self.domains.sums) for p in points]
            lower, upper = hall_limits(draft, self.options.level, np.column_stack(skewness).ravel())
            self.remarks.append(OfLimits("The limits allow for skewness, by Hall's transformation."))
        return np.clip(lower, *bounds), np.clip(upper, *bounds)

    def estimate(
        self,
        parts: Sequence[Statistic],
        what: str,
        label: str,
        points: Points,
        *,
        is_total: bool = False,
        kind: str = "estimate",
        interval: MeanInterval | None = None,
    ) -> Estimate:
        """The whole route. An estimator that offers no choice of `interval` has Wald limits."""
        statistic = Stacked(parts)
        draft = self.draft(statistic, is_total=is_total)
        self.deny_constants(draft, statistic, "For a share of 0 or 1, use proportion.")
        self.note_skewness(draft, statistic, interval)
        self.remark_on_df(draft)
        return self.finish(draft, self.limits(draft, statistic, interval or "wald"), what, label, points, kind=kind)

    def remark_on_df(self, draft: Draft) -> None:
        """R's users type df=degf(design), which is the whole design's whatever rows an estimate uses."""
        if self.options.df != "design" or (isinstance(self.domains.rows, slice) and self.domains.count == 1):
            return
        whole, least = self._rough_df, draft.df[~np.isnan(draft.estimate)].min(initial=np.inf)
        if least < whole:
            self.remarks.append(
                f"Degrees of freedom count only the PSUs that hold an estimate's rows: as few as {least:g}, where "
                f"the design has {whole:g}. For R's confint(df=degf(design)), pass df=design.degrees_of_freedom."
            )

    @property
    def _rough_df(self) -> float:
        rough = self.sample.variance.rough_degrees_of_freedom
        return self.sample.degrees_of_freedom if rough is None else rough

    @cached_property
    def _standard_cells(self) -> tuple[Domains, BoolArray]:
        """Each subpopulation cut by the standard's levels, and a mark on those that lack the standard's shares."""
        standard = self.sample.standard
        assert standard is not None
        cells = self.domains.split(np.maximum(standard.codes[self.domains.rows], 0), len(standard.shares))
        shares = cells.sums(self.weights).reshape(self.groups.count, -1) / self.totals[:, None]
        return cells, np.asarray((np.abs(shares - standard.shares) > 1e-6).any(axis=1))

    def standardized_variances(self, belongs: BoolArray) -> FloatArray:
        """n·Σ wₐ²pₐ(1 − pₐ)/nₐ, which NCHS puts in place of p(1 − p). NaN where the rows are not standardized."""
        standard = self.sample.standard
        assert standard is not None
        cells, strays = self._standard_cells
        with np.errstate(divide="ignore", invalid="ignore"):
            shares = cells.sums(self.weights * belongs) / cells.sums(self.weights)
            variances = (shares * (1 - shares) / cells.sums(self.weights != 0)).reshape(self.groups.count, -1)
        return np.where(strays, np.nan, self.sizes * (variances @ standard.shares**2))

    def description(self, draft: Draft, what: str, label: str, points: Points) -> dict[str, Any]:
        """The arguments of an Estimate that say what it is."""
        per_group = len(draft.estimate) // self.groups.count
        remarks = [*self.remarks, *self.sample.remarks]
        if self.options.df == math.inf and self._rough_df < _FEW_DEGREES_OF_FREEDOM:
            remarks.append(
                OfLimits(
                    f"These are normal intervals, as R gives, but the design has only {self._rough_df:g} "
                    "degrees of freedom: df='design' widens them."
                )
            )
        if (standard := self.sample.standard) is not None:
            draft.note(
                np.repeat(self._standard_cells[1], per_group),
                f"Not standardized: these rows do not have the standard's shares of {standard.column}. Subset and "
                "drop gaps before standardize, and name the by= columns in its within=.",
            )
        return {
            "method": f"{what}, {self.sample.variance.name}",
            "keys": self.groups.crossed(dict(points)),
            "level": self.options.level,
            "remarks": remarks,
            "label": label,
            "n": np.repeat(self.sizes, per_group),
            "design_df": partial(_joint_df, self.sample, self.domains.rows),
            "relates": self._relates,
            "within": "mean" if self.sample.imputed is None else self.sample.imputed.within,
        }

    def finish(
        self, draft: Draft, limits: tuple[FloatArray, FloatArray], what: str, label: str, points: Points, **more: Any
    ) -> Estimate:
        """`more` has further arguments of the Estimate, such as its `kind`."""
        return draft.finish(*limits, **self.description(draft, what, label, points) | more)


def _blanked(covariance: Any, unusable: BoolArray) -> FloatArray:
    matrix: FloatArray = np.array(covariance())
    matrix[unusable] = matrix[:, unusable] = np.nan
    return matrix


def _joint_df(sample: WeightedRows, rows: Any) -> float:
    return sample.degrees_of_freedom if isinstance(rows, slice) else sample.degrees_of_freedom_of(rows)
