"""A design as a plain value: rows with weights, and a way to a variance. A changed design is a changed copy."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from surveymiss._core.errors import DataError, refuse_rows, rows_where, warn
from surveymiss._core.frames import Table
from surveymiss._core.report import frozen
from surveymiss._core.types import BoolArray, FloatArray, IntArray
from surveymiss._inference.protocol import Domains, ReplicateSource
from surveymiss._inference.resampling import Sample
from surveymiss.survey._designs.adjustments import Adjustment, Rescaling
from surveymiss.survey._designs.bootstrap import DesignBootstrap, RestrictedResampler
from surveymiss.survey._designs.linearization import Linearization
from surveymiss.survey._designs.replication import Replication

Step = tuple[str, dict[str, Any]]


def weight_column(table: Table, name: str) -> FloatArray:
    weights = table.numbers(name)
    if not weights.min() > 0:
        refuse_rows(np.isnan(weights), name, "is missing", "Give 0 to rows that should not count.")
        refuse_rows(weights < 0, name, "is negative", "Weights must be zero or more.")
    if not weights.any():
        refuse_rows(weights == 0, name, "is zero", "That is every row: at least one needs a weight.")
    return weights


@dataclass(frozen=True)
class Standard:
    """What a design was standardized to: each row's level of `column`, and each level's share."""

    column: str
    codes: IntArray
    shares: FloatArray


@dataclass(frozen=True)
class WeightedSample:
    """
    Attributes
    ----------
    weights : after every adjustment; zero outside a subset.
    members : the rows of the subset, with or without weight.
    recipe : the calls that made the design.
    declared : the columns that those calls read, which `assign` must not replace.
    replicate_columns : those of them that hold replicate weights.
    remarks : what every estimate should say of the design.
    guessed : for an assigned column, a column that it was made from and the rows where a gap there became False.
    """

    table: Table
    weights: FloatArray
    members: BoolArray
    variance: Linearization | Replication
    population_size: float | None
    recipe: tuple[Step, ...]
    declared: frozenset[str]
    replicate_columns: tuple[str, ...] = ()
    remarks: tuple[str, ...] = ()
    standard: Standard | None = None
    guessed: Mapping[str, tuple[str, BoolArray]] = field(default_factory=dict)

    @cached_property
    def degrees_of_freedom(self) -> float:
        if self.members.all():
            return float(self.variance.over(Domains.everyone(len(self.table)), self.weights).degrees_of_freedom()[0])
        return self.degrees_of_freedom_of(np.flatnonzero(self.members))

    def degrees_of_freedom_of(self, rows: IntArray) -> float:
        return float(self.variance.over(Domains.one(rows), self.weights[rows]).degrees_of_freedom()[0])

    def variables(self) -> Table:
        """The table for a user's function. A LazyFrame's replicate weights are left unread."""
        return self.table.without(self.replicate_columns) if self.table.is_lazy else self.table

    def weighted_members(self) -> "WeightedSample":
        """The same design, with its rows of no weight outside every subpopulation."""
        return self if self.weights.all() else replace(self, members=self.members & (self.weights != 0))

    def adjusted(self, adjustment: Adjustment, step: Step, columns: tuple[str, ...] = ()) -> "WeightedSample":
        weights = frozen(adjustment.reweight(self.weights))
        variance = self.variance.adjusted(adjustment, self.weights, weights)
        recipe, declared = (*self.recipe, step), self.declared.union(columns)
        changed = replace(self, weights=weights, variance=variance, recipe=recipe, declared=declared)
        return changed if isinstance(adjustment, Rescaling) else changed.checked()

    def subset(self, keep: BoolArray) -> "WeightedSample":
        size = self.population_size if keep.all() else None
        narrowed = replace(self, members=self.members & keep, population_size=size)
        return narrowed.adjusted(Rescaling(keep), ("subset", {"mask": keep}))

    def checked(self) -> "WeightedSample":
        """Itself, once the weights have been set against the population's size."""
        size, total = self.population_size, self.weights.sum()
        if size is None:
            return self
        if not (isinstance(size, int | float | np.number) and 0 < size < np.inf):
            raise DataError(f"population_size={size!r} must be a positive number.")
        if abs(total - size) <= 0.05 * size:
            return self
        everyone = Domains.everyone(len(self.table))
        variance = self.variance.over(everyone, self.weights).spread(_Size(everyone, np.array([[total]]))).variance
        if abs(total - size) > 0.05 * size + 5 * np.sqrt(abs(variance[0, 0])):
            warn(
                f"The weights sum to {total:,.6g}, far from population_size={size:,.6g}. Means and CDFs divide "
                "by population_size, so check both, or leave it out."
            )
        return self

    def bootstrap(self) -> DesignBootstrap:
        """Random replicate weights, as many as are asked for. A few can be negative."""
        return self.variance.bootstrap(self.weights, self.degrees_of_freedom)

    def _whole_df_of(self, rows: IntArray) -> int:
        return int(self.degrees_of_freedom_of(rows))

    def for_other_domains(self) -> Sample:
        if (self.weights < 0).any():
            raise DataError(
                f"The design's weight is negative in {rows_where(self.weights < 0)}, which only the survey "
                "estimators can use. Rake or poststratify instead of calibrating."
            )
        rows = np.flatnonzero(self.members)
        fractions = self.variance.fractions[rows]
        replicates = RestrictedResampler(self.bootstrap(), rows, fractions, self._whole_df_of)
        return Sample(self.table.take(rows), self.weights[rows], replicates)


@dataclass(frozen=True)
class _Size:
    """The sum of the weights, as a statistic."""

    domains: Domains
    estimate: FloatArray

    def influence(self, point: int) -> FloatArray:
        return np.ones(len(self.domains.codes))

    def changes(self, replicates: ReplicateSource) -> FloatArray:
        return replicates.sums(self.domains, None)[0][:, :, None] - self.estimate
