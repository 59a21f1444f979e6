"""The stages of a sample: which units were drawn from which strata, and the variance that follows."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
import scipy

from surveymiss._core.columns import to_numbers
from surveymiss._core.errors import DataError, counted, refuse_rows
from surveymiss._core.frames import Table
from surveymiss._core.groups import dense_codes
from surveymiss._core.linear import dense, indicators
from surveymiss._core.types import BoolArray, FloatArray, IntArray
from surveymiss._inference.protocol import is_census

LonelyRule = Literal["raise", "certainty", "remove", "adjust", "average"]


def _unsampled(fraction: FloatArray) -> FloatArray:
    return np.where(is_census(fraction), 0.0, 1 - fraction)


@dataclass(frozen=True)
class Stage:
    """One stage of sampling. At later stages, a stratum lies within a unit of the stage before."""

    unit_of_row: IntArray
    stratum_of_unit: IntArray
    units_in_stratum: IntArray
    # For each stratum: its sampling fraction at this stage, and the product of its ancestors' fractions.
    stratum_fraction: FloatArray
    stratum_earlier: FloatArray
    # With unequal probabilities, each unit's own fraction. A stratum's is then the least of its units'.
    unequal: FloatArray | None = None
    # Whether unit i is row i.
    is_unclustered: bool = False

    @property
    def fraction(self) -> FloatArray:
        return self.stratum_fraction[self.stratum_of_unit] if self.unequal is None else self.unequal

    @property
    def earlier_fraction(self) -> FloatArray:
        return self.stratum_earlier[self.stratum_of_unit]

    @property
    def sample_size(self) -> IntArray:
        return self.units_in_stratum[self.stratum_of_unit]

    @property
    def correction(self) -> FloatArray:
        """Each unit's share of the variance that sampling with replacement would have."""
        return self.earlier_fraction * _unsampled(self.fraction)

    @property
    def lonely_strata(self) -> BoolArray:
        return np.asarray((self.units_in_stratum == 1) & (self.stratum_earlier * _unsampled(self.stratum_fraction) > 0))

    @property
    def lonely(self) -> BoolArray:
        return self.lonely_strata[self.stratum_of_unit]

    @cached_property
    def stratum_scale(self) -> FloatArray:
        """What multiplies the squared deviations of a stratum's units, unless probabilities are unequal."""
        size = self.units_in_stratum
        return self.stratum_earlier * _unsampled(self.stratum_fraction) * size / np.maximum(size - 1, 1)

    @cached_property
    def unit_scale(self) -> FloatArray:
        if self.unequal is None:
            return self.stratum_scale[self.stratum_of_unit]
        return self.correction * self.sample_size / np.maximum(self.sample_size - 1, 1)

    def treats_lonely(self, rule: LonelyRule) -> bool:
        """Whether some lonely unit gets a variance, which then depends on the strata that a domain reaches."""
        return rule in ("adjust", "average") and bool(self.lonely_strata.any())

    def stratum_means(self, totals: FloatArray) -> FloatArray:
        """For each unit, the mean of `totals` over its stratum."""
        return (np.bincount(self.stratum_of_unit, totals) / self.units_in_stratum)[self.stratum_of_unit]

    def scores(self, rows: IntArray | slice, values: FloatArray, rule: LonelyRule) -> FloatArray:
        """Scaled deviations of unit totals, whose cross-products are this stage's covariance.

        `values` has a column for each statistic and a row for each of `rows`; other rows count as zero.
        """
        units, scale = self.unit_of_row[rows], self.unit_scale
        adjusted = rule == "adjust" and self.treats_lonely(rule)
        if self.treats_lonely(rule):
            # As in R, these two rules look only at the strata that the subpopulation reaches.
            reached = np.bincount(self.stratum_of_unit[units], minlength=len(self.units_in_stratum)) > 0
            lonely = self.lonely & reached[self.stratum_of_unit]
            if rule == "average":
                others = reached.sum() - lonely.sum()
                scale = scale * (reached.sum() / others if others else np.nan)
        scores = np.empty((len(scale), values.shape[1]), order="F")
        for index, column in enumerate(values.T):
            totals = np.asarray(np.bincount(units, column, minlength=len(scale)), dtype=float)
            centre = self.stratum_means(totals)
            if adjusted:
                centre[lonely] = totals.sum() / max(self.units_in_stratum[reached].sum(), 1)
            scores[:, index] = totals - centre
        scores *= np.sqrt(scale)[:, None]
        return scores

    def cross_product(self, first: Any, second: Any) -> FloatArray:
        """This stage's covariance of the column totals of two rows × statistics matrices, which may be sparse.

        It is that of `scores` where no lonely unit is treated, expanded so that no centring fills the zeros in.
        """
        to_units = indicators(self.unit_of_row, len(self.stratum_of_unit)).T
        to_strata = indicators(self.stratum_of_unit, len(self.units_in_stratum)).T
        scale = scipy.sparse.diags_array(self.unit_scale * (self.sample_size > 1))
        mean = scipy.sparse.diags_array(1 / self.units_in_stratum) @ to_strata
        left, right = to_units @ first, to_units @ second
        left_means, right_means = mean @ left, mean @ right
        scaled = scale @ right
        # Within each stratum, the scaled sum of deviations: zero unless probabilities are unequal.
        leftover = to_strata @ scaled - scipy.sparse.diags_array(to_strata @ scale.diagonal()) @ right_means
        parts = left.T @ scaled, (to_strata @ (scale @ left)).T @ right_means, left_means.T @ leftover
        return dense(parts[0]) - dense(parts[1]) - dense(parts[2])


def build_stages(
    table: Table, strata: Sequence[str], clusters: Sequence[str], fpc: Sequence[str], unequal: bool
) -> list[Stage]:
    """Every declared stage. With `unequal`, `fpc` holds inclusion probabilities that may vary by unit."""
    count = max(len(clusters), 1)
    for argument, names in (("strata", strata), ("fpc", fpc)):
        if len(names) > count:
            raise DataError(
                f"{argument}= takes one column for each stage, but names {len(names)} for "
                f"{counted(count, 'stage')}. Name each stage's units in clusters=, or combine the columns."
            )
    sizes = [_fpc_column(table, name) for name in fpc]
    are_populations = any((column > 1).any() for column in sizes)
    if are_populations and unequal:
        raise DataError(f"With pps='brewer', column {fpc[0]!r} must hold inclusion probabilities, at most 1.")

    stages: list[Stage] = []
    parent_of_row: IntArray | None = None
    for depth in range(count):
        stratum_of_row = _nested(table, strata[depth], parent_of_row) if depth < len(strata) else parent_of_row
        unit_of_row = _nested(table, clusters[depth], stratum_of_row) if clusters else np.arange(len(table))
        if stratum_of_row is None:
            stratum_of_row = np.zeros(len(table), dtype=np.intp)
        stratum_of_unit = stratum_of_row[representative_rows(unit_of_row)] if clusters else stratum_of_row
        units_in_stratum = np.bincount(stratum_of_unit)
        fraction, earlier, by_unit = np.zeros(len(units_in_stratum)), np.ones(len(units_in_stratum)), None
        if stages:
            parents = stages[-1].unit_of_row[representative_rows(stratum_of_row)]
            earlier = (stages[-1].earlier_fraction * stages[-1].fraction)[parents]
        if depth < len(fpc) and unequal:
            by_unit, fraction = _constant_within(sizes[depth], unit_of_row, fpc[depth], unequal), fraction + 1
            np.minimum.at(fraction, stratum_of_unit, by_unit)
        elif depth < len(fpc):
            fraction = _constant_within(sizes[depth], stratum_of_row, fpc[depth], unequal)
            if are_populations:
                fraction = units_in_stratum / fraction
                remedy = "Give population sizes at every stage, or sampling fractions at every stage."
                refuse_rows((fraction > 1)[stratum_of_row], fpc[depth], "is below the number sampled", remedy)
        stages.append(Stage(unit_of_row, stratum_of_unit, units_in_stratum, fraction, earlier, by_unit, not clusters))
        parent_of_row = unit_of_row
    return stages


def refuse_lonely(table: Table, stages: Sequence[Stage], strata: Sequence[str], clusters: Sequence[str]) -> None:
    for depth, stage in enumerate(stages):
        if not stage.lonely_strata.any():
            continue
        rows = representative_rows(stage.unit_of_row)[stage.lonely]
        names = [*strata[: depth + 1], *clusters[:depth]]
        if not names:
            raise DataError(
                "The design has only one PSU, so there is no variance to estimate, whatever lonely_psu= says. "
                "Check the data and clusters=."
            )
        labels = [", ".join(f"{name}={table.column(name).iloc[row]}" for name in names) for row in rows[:5]]
        unit = "PSU" if depth == 0 else f"unit at stage {depth + 1}"
        raise DataError(
            f"Only one {unit} was sampled in {counted(len(rows), 'stratum', 'strata')} ({'; '.join(labels)}), "
            "so the variance there is unknown. Merge strata, or choose lonely_psu='adjust' (conservative), "
            "'average', 'certainty' or 'remove'. No choice changes the estimates."
        )


def representative_rows(codes: IntArray) -> IntArray:
    """One row for each of the dense codes."""
    rows = np.empty(codes.max() + 1, dtype=np.intp)
    rows[codes] = np.arange(len(codes))
    return rows


def _nested(table: Table, name: str, outer: IntArray | None) -> IntArray:
    """Codes for a column's labels within `outer`: the same label in two strata is two units."""
    factor = table.factor(name)
    advice = "Every row needs its stratum and its cluster. Recover them, or give these rows a label of their own."
    refuse_rows(factor.codes < 0, name, "is missing", advice)
    return factor.codes if outer is None else dense_codes(outer * len(factor.levels) + factor.codes)[0]


def _fpc_column(table: Table, name: str) -> FloatArray:
    # An infinite population is allowed: it means sampling with replacement.
    values = to_numbers(table.column(name), name)
    refuse_rows(~(values > 0), name, "is missing or not positive", "Give population sizes or sampling fractions.")
    return values


def _constant_within(values: FloatArray, codes: IntArray, name: str, unequal: bool) -> FloatArray:
    """The one value that the rows of each code share."""
    shared = values[representative_rows(codes)]
    differs = ~np.isclose(values, shared[codes], rtol=1e-12, atol=0)
    if unequal:
        refuse_rows(differs, name, "varies within a cluster", "Give each cluster one inclusion probability.")
    remedy = "Give each stratum one value, or use pps='brewer' for unequal probabilities."
    refuse_rows(differs, name, "varies within a stratum", remedy)
    return shared
