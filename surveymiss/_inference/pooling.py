"""The results of one analysis of each imputation, as one result of the same kind."""

import copy
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from surveymiss._core.errors import DataError, listed
from surveymiss._core.types import FloatArray, IntArray
from surveymiss._inference import alignment
from surveymiss._inference.copies import Combinable, needs_copies
from surveymiss._inference.estimate import Estimate, critical_values
from surveymiss._inference.hypotheses import HypothesisTest, t_p_value
from surveymiss._inference.intervals import Draft
from surveymiss._inference.notes import OfLimits, lasting, merged, parts_of
from surveymiss._inference.pooled_tests import pooled_test
from surveymiss._inference.rows import WithinRule
from surveymiss._inference.rubin import Between, rubins_rules
from surveymiss._inference.scales import IDENTITY, Limits

Result = TypeVar("Result")

# Columns that follow from a variance, and so are not averaged.
_INFERRED = ("variance", "df", "fmi", "p_value", "mc_se")
# Below this a t distribution has no variance, or hardly one.
_FEWEST_DF = 3


def pooled(
    results: Sequence[Result], *, df: float | None = None, level: float | None = None, within: WithinRule | None = None
) -> Result:
    """One result comes back as it is. `df` is that of complete data; all three options default to the results' own."""
    first = results[0]
    if len(results) == 1:
        return first
    if len({type(each) for each in results}) > 1:
        raise DataError("The fits differ in kind. Analyse every imputation in the same way.")
    if isinstance(first, Combinable):
        return cast(Result, first._of_copies(results))
    if isinstance(first, HypothesisTest):
        tests = cast(Sequence[HypothesisTest], results)
        result: Any = copy.copy(pooled_test(tests, partial(pooled, df=df, within=within)))
    elif isinstance(first, Estimate):
        estimates = cast(Sequence[Estimate], results)
        result = _as_kind(estimates, _pooled_fields(estimates, df, level or first.level, within or first._within))
    else:
        raise DataError(f"A {type(first).__name__} has no variance to pool by. Give estimates, fits or tests.")
    # rbridge has R pool the same results.
    vars(result)["_pooled_from"] = tuple(results), df, within
    return cast(Result, result)


def _as_kind(copies: Sequence[Estimate], fields: dict[str, Any]) -> Estimate:
    """A regression stays a regression: it keeps its copies, for whatever is asked of it next."""
    first = copies[0]
    if not needs_copies(type(first)):
        return Estimate(**fields)
    result = object.__new__(type(first))
    Estimate.__init__(result, **fields)
    for name, value in vars(first).items():
        if not isinstance(getattr(type(first), name, None), cached_property):
            vars(result).setdefault(name, value)
    vars(result)["_copies"] = tuple(copies)
    return result


def _pooled_fields(copies: Sequence[Estimate], df: float | None, level: float, within: WithinRule) -> dict[str, Any]:
    first = copies[0]
    if len({(each._kind, each._variant, each._scale.name) for each in copies}) > 1:
        methods = dict.fromkeys(each.method for each in copies)
        raise DataError(f"The Estimates differ in their method: {listed(methods, 2)}. Analyse each in the same way.")
    if _are_images(copies):
        # An odds ratio is pooled as its logarithm, and any other transformed estimate likewise.
        assert first._preimage is not None
        before = pooled([cast(Any, each._preimage)[0] for each in copies], df=df, level=level, within=within)
        fields: dict[str, Any] = before.transform(first._preimage[1])._fields()
    else:
        fields = _Copies(copies, within).fields(df, level)
    variance, between = fields["se"] ** 2, fields["between"]
    inferred = {"variance": variance, "df": fields["df"], "fmi": between.fmi(variance)}
    remarks = list(fields["remarks"])
    titles = {each.method for each in copies}
    method = f"Rubin's rules over {len(copies)} imputations"
    if len(titles) == 1 and first.method:
        method = f"{first.method}; {method}"
    if len(titles) > 1 or len({frozenset(each.keys.get("column", ())) for each in copies}) > 1:
        remarks.append("Different columns were pooled, as plausible values of one quantity.")
    return fields | {"method": method, "extra": inferred | fields["extra"], "remarks": remarks}


def _are_images(copies: Sequence[Estimate]) -> bool:
    """Whether the copies are one and the same function of other estimates."""
    preimages = [each._preimage for each in copies if each._preimage is not None]
    if len(preimages) < len(copies):
        return False
    function = preimages[0][1]
    images = (before._smooth(function)(before.estimate) for before, _ in preimages)
    return all(np.array_equal(image, each.estimate, equal_nan=True) for image, each in zip(images, copies, strict=True))


class _Copies:
    """The imputations' estimates, with their rows matched."""

    def __init__(self, copies: Sequence[Estimate], within: WithinRule) -> None:
        first = copies[0]
        # A coefficient means something else where another term is missing.
        strict = first._kind == "coefficient" or needs_copies(type(first))
        self._keys, self._orders = alignment.matched([c.keys for c in copies], list(map(len, copies)), strict=strict)
        self._copies, self._within = copies, within
        self._is_absent = np.asarray((np.array(self._orders) < 0).any(axis=0))
        self._estimates = np.where(self._is_absent, np.nan, self._stacked("estimate"))
        # The copies whose sampling variance counts.
        self._lenders = slice(1 if within == "first" else None)
        self._scale = first._scale.pooled_with([c._scale.of_rows(o) for c, o in zip(copies, self._orders, strict=True)])

    def _stacked(self, name: str) -> NDArray[Any]:
        return np.array([getattr(each, name)[order] for each, order in zip(self._copies, self._orders, strict=True)])

    @cached_property
    def _are_one(self) -> bool:
        """Whether no imputed value has touched the result, which is then that of one sample."""
        columns = self._estimates, self._stacked("se")[self._lenders]
        return all(np.array_equal(each, np.broadcast_to(each[0], each.shape), equal_nan=True) for each in columns)

    def _complete_df(self) -> FloatArray:
        own = self._stacked("df")[self._lenders].min(axis=0)
        # R's normal intervals pass over a design's degrees of freedom, but those of Rubin's rules must not exceed them.
        return (
            own if self._are_one or np.isfinite(own).all() else np.where(np.isinf(own), self._copies[0]._whole_df, own)
        )

    def fields(self, df: float | None, level: float) -> dict[str, Any]:
        first, scale = self._copies[0], self._scale if self._scale.averages else IDENTITY
        with np.errstate(all="ignore"):
            on_scale = np.isfinite(scale.apply(self._estimates)).all(axis=0)
            values = np.where(on_scale, scale.apply(self._estimates), self._estimates)
            slopes = np.where(on_scale, scale.slope(self._estimates), 1)[self._lenders]
            within = ((slopes * self._stacked("se")[self._lenders]) ** 2).mean(axis=0)
            found = rubins_rules(values, within, self._complete_df() if df is None else df)
            estimate = np.where(on_scale, scale.invert(found.estimate), found.estimate)
            back = np.where(on_scale, 1 / scale.slope(estimate), 1)
        between = Between(found.between.deviations * back, found.between.complete_df)
        rows = Draft(estimate, np.sqrt(found.variance) * back, found.df, self._notes(), scale=self._scale)
        rows.unfounded = ~self._stacked("_has_interval")[self._lenders].any(axis=0)
        rows.note(
            np.isnan(rows.se) & ~np.array(rows.notes, dtype=bool), "An imputation gave no estimate or no variance."
        )
        note_few_df(rows, between)
        if first._kind == "coefficient" or "p_value" in first._extra:
            tested = np.where((rows.se > 0) & ~rows.unfounded, rows.se, np.nan)
            rows.extra["p_value"] = t_p_value(estimate / tested, rows.df)
        rows.extra |= self._other_columns()
        lower, upper = self._limits(rows, level, between)
        lenders = list(zip(self._copies, self._orders, strict=True))[self._lenders]
        has_covariance = all(each._covariance is not None for each, _ in lenders)
        return first._fields() | {
            **rows.fields(lower, upper),
            "keys": self._keys,
            "level": level,
            "covariance": partial(_covariance, lenders, slopes * back, between) if has_covariance else None,
            "remarks": self._remarks(keeps_limits=self._are_one and df is None),
            "n": alignment.averaged(
                [np.where(o < 0, 0, c.n[o]) for c, o in zip(self._copies, self._orders, strict=True)]
            ),
            "between": between,
            "within": self._within,
            "preimage": None,
        }

    def _notes(self) -> list[str]:
        texts = [""] * len(self._is_absent)
        by_copy = [[each.note[row] for row in order] for each, order in zip(self._copies, self._orders, strict=True)]
        # Limits on the identity scale are carried over, with what was said of them. Others are formed again.
        kept = list if self._scale.name == IDENTITY.name else lasting
        for row, notes in enumerate(zip(*by_copy[self._lenders], strict=True)):
            if any(notes):
                texts[row] = merged(alignment.shared([kept(parts_of(note)) for note in notes]))
        for row in np.flatnonzero(self._is_absent).tolist():
            texts[row] = "Some imputations have no row of this group or level, so it is not pooled. Merge it."
        return texts

    def _remarks(self, keeps_limits: bool) -> list[str]:
        remarks = alignment.shared(
            [list(each.remarks) if keeps_limits else lasting(each.remarks) for each in self._copies]
        )
        return remarks + ["The sampling variance is that of the first imputation."] * (self._within == "first")

    def _other_columns(self) -> dict[str, Any]:
        names = [n for n in self._copies[0]._extra if n not in _INFERRED and all(n in c._extra for c in self._copies)]
        pairs = list(zip(self._copies, self._orders, strict=True))[self._lenders]
        return {name: alignment.averaged([each._columns[name][order] for each, order in pairs]) for name in names}

    def _limits(self, rows: Draft, level: float, between: Between) -> Limits:
        if self._scale.name == IDENTITY.name:
            return self._limits_by_side(rows, level, between)
        lower, upper = self._scale.limits(rows, level)
        # At an end of its scale an estimate has no symmetric limits, and keeps the widest of the imputations'.
        with np.errstate(all="ignore"):
            at_end = np.isinf(self._scale.apply(rows.estimate))
        widest = self._stacked("lower")[self._lenders].min(axis=0), self._stacked("upper")[self._lenders].max(axis=0)
        lower, upper = np.where(at_end, widest, (lower, upper))
        return lower, upper

    def _limits_by_side(self, rows: Draft, level: float, between: Between) -> Limits:
        """Rubin's rules for each side, with the variance that each limit implies (Donner and Zou 2012).

        They give Rubin's limits where the imputations' are symmetric, and keep the lean of Woodruff's or Hall's.
        """
        critical = np.array(
            [critical_values(each.level, each.df)[o] for each, o in zip(self._copies, self._orders, strict=True)]
        )
        se, bounds, sides = self._stacked("se"), self._scale.bounds, []
        for name, bound in zip(("lower", "upper"), bounds, strict=True):
            limit = self._stacked(name)
            implied = np.abs(limit - self._estimates) / critical
            implied = np.where(limit == bound, np.maximum(implied, se), implied)
            # Rounding must not make symmetric limits lean.
            is_plain = ~self._stacked("_has_interval") | np.isclose(implied, se, rtol=1e-9, atol=0)
            within = (np.where(is_plain, se, implied)[self._lenders] ** 2).mean(axis=0)
            sides.append(rows.critical(level) * np.sqrt(within + between.variance))
        return np.clip(rows.estimate - sides[0], *bounds), np.clip(rows.estimate + sides[1], *bounds)


def note_few_df(rows: Draft, between: Between) -> None:
    rows.note(
        (rows.df < _FEWEST_DF) & (rows.df < between.complete_df),
        OfLimits(
            f"Imputed values make up so much of this estimate that fewer than {_FEWEST_DF} degrees of freedom are "
            "left, and its interval says little. Merge small groups, or use more imputations."
        ),
    )


def _covariance(copies: Sequence[tuple[Estimate, IntArray]], factors: FloatArray, between: Between) -> FloatArray:
    total = np.zeros((factors.shape[1],) * 2)
    for (each, order), own in zip(copies, factors, strict=True):
        total += each._uncached_covariance()[np.ix_(order, order)] * np.outer(own, own)
    return total / len(copies) + between.covariance
