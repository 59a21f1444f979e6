"""A design as a plain value: rows with weights, and a way to a variance. A changed design is a changed copy."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from surveymiss._core.errors import DataError, refuse_rows, rows_where, warn
from surveymiss._core.frames import Table
from surveymiss._core.report import frozen
from surveymiss._core.types import BoolArray, FloatArray, IntArray
from surveymiss._inference.protocol import Domains, ReplicateSource
from surveymiss._inference.resampling import Sample
from surveymiss._inference.rows import WeightedRows
from surveymiss.survey._designs.adjustments import Adjustment, Applied, Rescaling
from surveymiss.survey._designs.bootstrap import DesignBootstrap, RestrictedResampler
from surveymiss.survey._designs.linearization import Linearization
from surveymiss.survey._designs.replication import Replication
from surveymiss.survey._designs.row_order import canonical_order

Step = tuple[str, dict[str, Any]]


def weight_column(table: Table, name: str) -> FloatArray:
    weights = table.numbers(name)
    if not weights.min() > 0:
        refuse_rows(np.isnan(weights), name, "is missing", "Give 0 to rows that should not count.")
        refuse_rows(weights < 0, name, "is negative", "Weights must be zero or more.")
    if not weights.any():
        refuse_rows(weights == 0, name, "is zero", "That is every row: at least one needs a weight.")
    return weights


@dataclass(frozen=True, kw_only=True)
class WeightedSample(WeightedRows):
    """
    Attributes
    ----------
    recipe : the calls that made the design.
    declared : the columns that those calls read, which `assign` must not replace.
    replicate_columns : those of them that hold replicate weights.
    has_size : false if the weights are known not to sum to the population's size.
    """

    variance: Linearization | Replication
    recipe: tuple[Step, ...]
    declared: frozenset[str]
    replicate_columns: tuple[str, ...] = ()
    has_size: bool = True

    def variables(self) -> Table:
        """The table for a user's function. A LazyFrame's replicate weights are left unread."""
        return self.table.without(self.replicate_columns) if self.table.is_lazy else self.table

    def row_order(self) -> IntArray:
        return canonical_order(self.table, self.weights)

    def adjusted(
        self, adjustment: Adjustment, step: Step, columns: tuple[str, ...] = (), weights: FloatArray | None = None
    ) -> "WeightedSample":
        """`weights` are the adjusted ones, if they have been found already."""
        weights = frozen(adjustment.reweight(self.weights) if weights is None else weights)
        variance = self.variance.adjusted(Applied(step[0], adjustment, self.weights, weights))
        recipe, declared = (*self.recipe, step), self.declared.union(columns)
        changed = replace(self, weights=weights, variance=variance, recipe=recipe, declared=declared)
        return changed if isinstance(adjustment, Rescaling) else changed.checked()

    def remarking(self, *remarks: str) -> "WeightedSample":
        return replace(self, remarks=tuple(dict.fromkeys([*self.remarks, *remarks])))

    def require_size(self) -> None:
        if not self.has_size:
            raise DataError(
                "A total needs the population's size, but the sample has no base weights, and was balanced to shares "
                "or means. Give the Population its counts, or size=."
            )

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
        return self.variance.bootstrap(self.weights, self.degrees_of_freedom, self.row_order)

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
        # Only a finite population correction leads to draws for single rows.
        ranks = np.argsort(np.argsort(np.argsort(self.row_order())[rows])) if fractions.any() else np.arange(len(rows))
        replicates = RestrictedResampler(self.bootstrap(), rows, fractions, self._whole_df_of, ranks)
        strata = None
        if isinstance(self.variance, Linearization):
            first = self.variance.stages[0]
            strata = first.stratum_of_unit[first.unit_of_row[rows]]
        return Sample(self.table.take(rows), self.weights[rows], replicates, self, strata, self._design_columns)

    @property
    def _design_columns(self) -> tuple[str, ...]:
        arguments = self.recipe[0][1]
        listed = [name for role in ("probabilities", "strata", "clusters", "fpc") for name in arguments.get(role, ())]
        return (*filter(None, [arguments["weights"]]), *listed, *self.replicate_columns)


@dataclass(frozen=True)
class _Size:
    """The sum of the weights, as a statistic."""

    domains: Domains
    estimate: FloatArray

    def influence(self, point: int) -> FloatArray:
        return np.ones(len(self.domains.codes))

    def changes(self, replicates: ReplicateSource) -> FloatArray:
        return replicates.sums(self.domains, None)[0][:, :, None] - self.estimate
