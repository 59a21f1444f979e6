"""What the methods that weight the sample's own rows share."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from surveymiss._core.groups import Groups
from surveymiss._core.types import FloatArray, IntArray
from surveymiss.survey._integration.inversion import Extent, Mixtures
from surveymiss.survey._integration.methods.targets import Caution, Subpopulations, Targets
from surveymiss.survey._integration.mixture import Atoms, Recipients
from surveymiss.survey._integration.models.fitted import Models
from surveymiss.survey._integration.models.outcome import OutcomeModel
from surveymiss.survey._integration.models.reach import beyond_predictions
from surveymiss.survey._integration.models.residuals import Residuals
from surveymiss.survey._integration.models.weight_sums import WeightSums
from surveymiss.survey._integration.sample.batches import total
from surveymiss.survey._integration.sample.rows import Rows, row_blocks

_FEW_IN_TAIL = 5


class Weighted:
    """One batch of the sample, with its weights and groups; with its residuals too, if there is a model."""

    def __init__(self, model: OutcomeModel | None, groups: int, rows: Rows) -> None:
        self.rows, self._groups, self._model = rows, groups, model
        self.weights = rows.counts if rows.weights is None else rows.weights

    def __len__(self) -> int:
        return len(self.rows)

    @cached_property
    def residuals(self) -> Residuals:
        assert self._model is not None
        return Residuals(self._model, self.rows)

    def inside(self, block: slice, targets: Targets) -> FloatArray:
        """1 where a row is in a target's group. Without groups, one column serves every target."""
        if self.rows.domain is None:
            return np.ones((len(self.weights[block]), 1))
        return np.asarray((targets.groups[:, None] == self.rows.domain[block]).T.astype(float))

    @cached_property
    def members(self) -> Sequence[IntArray | slice]:
        if self.rows.domain is None:
            return [slice(None)]
        return Groups(self.rows.domain, {}, self._groups).rows()

    @cached_property
    def atoms(self) -> Sequence[Atoms]:
        return [Atoms.of(self.rows.y[rows], self.weights[rows]) for rows in self.members]


# (a batch, a block of its rows) -> a column for each target
Values = Callable[[Weighted, slice], FloatArray]


def outcome_values(y: FloatArray, targets: Targets) -> FloatArray:
    """A column for each target, whose weighted mean is its estimate."""
    if targets.at is None:
        return np.broadcast_to(y[:, None], (len(y), len(targets)))
    # Transposed, so that each target's values lie together in memory.
    marked = y == targets.at[:, None] if targets.is_exact else y <= targets.at[:, None]
    return np.asarray(marked.astype(float).T)


def sum_blocks(width: int, function: Callable[[Weighted, slice], Any], batch: Weighted) -> Any:
    return total(function(batch, block) for block in row_blocks(len(batch), width + batch.rows.z.shape[1]))


def _atoms_of(batch: Weighted) -> Sequence[Atoms]:
    return batch.atoms


class Weighting:
    """F(t) = Σ u 1(y ≤ t) over the sample, with u the normalised weights."""

    def __init__(self, models: Models, groups: Subpopulations, arrange: Callable[[Rows], Rows] | None = None) -> None:
        """`arrange` puts each batch's rows in another order."""
        self.models, self.groups, self.count = models, groups, len(groups.rows)
        self.sampling = models.spec.sampling
        self.width = min(512, self.sampling.most_targets)
        self._weighted = models.weighted(groups.sample)
        sample = self._weighted if arrange is None else self._weighted.then(arrange)
        self.batches = sample.then(partial(Weighted, models.outcome, self.count))

    def sum_blocks(self, width: int, function: Callable[[Weighted, slice], Any]) -> Any:
        return self.batches.fold(partial(sum_blocks, width, function))

    @cached_property
    def sums(self) -> WeightSums:
        if self.count == 1 and self.groups.sample is self.models.sample:
            return self.models.weight_sums
        return WeightSums.of(self._weighted, self.count, self.models.spec.outcome)

    def sample_sizes(self) -> FloatArray:
        return self.sums.effective_size

    def group_weights(self, targets: Targets) -> FloatArray:
        sums = self.sums.total[targets.groups]
        return np.where(sums > 0, sums, np.nan)

    def denominators(self, targets: Targets) -> FloatArray:
        if targets.population_size is None:
            return self.group_weights(targets)
        return np.full(len(targets), targets.population_size)

    def outcomes(self, targets: Targets) -> Values:
        return lambda batch, block: outcome_values(batch.rows.y[block], targets)

    def weighted_means(self, targets: Targets, values: Values) -> FloatArray:
        def totals(batch: Weighted, block: slice) -> FloatArray:
            return np.asarray(batch.weights[block] @ (values(batch, block) * batch.inside(block, targets)))

        return np.asarray(self.sum_blocks(len(targets), totals) / self.denominators(targets))

    def unsmoothed(self, targets: Targets) -> FloatArray:
        if targets.at is None:
            return self.sums.mean[targets.groups] * (self.group_weights(targets) / self.denominators(targets))
        return self.weighted_means(targets, self.outcomes(targets))

    def cautions(self, targets: Targets, estimate: FloatArray, se: FloatArray) -> list[Caution]:
        return []

    def thin_tails(self, targets: Targets, estimate: FloatArray, widen: bool = False) -> list[Caution]:
        """Shares so near 0 or 1 that their SEs rest on what the sample happens to hold."""
        if targets.is_total or (targets.at is None and not self.models.spec.outcome.is_indicator):
            return []
        tail, sizes = np.minimum(estimate, 1 - estimate), self.sample_sizes()[targets.groups]
        unreached = np.zeros(len(targets))
        if targets.at is not None and not targets.is_exact:
            below, above = beyond_predictions(self.models)
            for group, which in targets.by_group():
                rows = self.groups.rows[group] if len(self.groups.rows[group]) else slice(None)
                shares = self.models.weights[rows] / self.models.weights[rows].sum()
                unreached[which] = np.where(estimate[which] < 0.5, shares @ below[rows], shares @ above[rows])
        effect = "The interval is widened to allow for that." if widen else "The interval may be too narrow."
        beyond = f"The sample does not reach the part of the population likeliest to lie in this tail. {effect}"
        few = f"The weighted sample is worth under five rows on one side of this. {effect}"
        # With no row at all, the upper limit is then the rule of three.
        return [
            Caution(unreached > np.maximum(tail, 0) / 4, beyond, widen * unreached / 2),
            Caution(tail * sizes < _FEW_IN_TAIL, few, widen * 1.5 / sizes),
        ]

    @cached_property
    def _mixtures(self) -> Mixtures:
        sums, extents = self.sums, []
        for group, sketch in enumerate(sums.sketches or [None] * self.count):
            low, high, mean, sd = (float(own[group]) for own in (sums.low, sums.high, sums.mean, sums.sd))
            extents.append(Extent(float(sums.total[group]), int(sums.count[group]), low, high, mean, sd, sketch))
        recipients = [Recipients(np.zeros(1), None, np.ones(1)) if mass > 0 else None for mass in sums.total]
        return Mixtures(self.batches.then(_atoms_of), recipients, range(self.count), extents)

    def quantiles(self, groups: IntArray, probabilities: FloatArray) -> FloatArray:
        return self._mixtures.quantiles(groups, probabilities)
