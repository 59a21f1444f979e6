"""The replicates of several designs. Each moves its own design's weights, and leaves the others' as they are."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from surveymiss._core.errors import DataError
from surveymiss._core.frames import ALL
from surveymiss._core.types import FloatArray, IntArray
from surveymiss._inference.protocol import Domains, Statistic
from surveymiss.survey._designs.factors import FactorMatrix
from surveymiss.survey._designs.replicate_weights import ReplicateWeights
from surveymiss.survey._designs.replication import ReplicatedDomains, Replication


@dataclass(frozen=True)
class Part:
    """A design, with its rows and its replicates among them all, and what its weights are multiplied by."""

    design: Replication
    rows: slice
    replicates: slice
    factor: float


class StackedFactors(FactorMatrix):
    """Whole weights, made as they are read, since most of the matrix would repeat the full sample's."""

    def __init__(self, parts: Sequence[Part], weights: FloatArray) -> None:
        self._parts, self._weights = parts, weights
        self.units, self.count = len(weights), parts[-1].replicates.stop

    def columns(self, chosen: Sequence[int], units: IntArray | slice = ALL) -> list[FloatArray]:
        columns = [self._weights.copy() for _ in chosen]
        for part in self._parts:
            first = part.replicates.start
            own = [place for place, index in enumerate(chosen) if first <= index < part.replicates.stop]
            found = part.design.weights.columns([chosen[place] - first for place in own]) if own else []
            for place, weights in zip(own, found, strict=True):
                columns[place][part.rows] = part.factor * weights
        return [column[units] for column in columns]


@dataclass(frozen=True)
class CombinedReplication(Replication):
    """Independent designs, each of which keeps its own centre and its own degrees of freedom."""

    parts: tuple[Part, ...] = ()

    @property
    def name(self) -> str:
        return f"{len(self.scales):,} replicates of {len(self.parts)} designs"

    @property
    def rough_degrees_of_freedom(self) -> int | None:
        own = [part.design.rough_degrees_of_freedom for part in self.parts]
        return sum(filter(None, own)) or None

    def over(self, domains: Domains, weights: FloatArray) -> "_CombinedDomains":
        return _CombinedDomains(self, domains, weights)


@dataclass(frozen=True)
class _CombinedDomains(ReplicatedDomains):
    design: CombinedReplication

    def scores(self, statistic: Statistic) -> FloatArray:
        scores = super().scores(statistic)
        for part in self.design.parts:
            if part.design.center == "mean":
                used = np.flatnonzero(part.design.scales)
                own, roots = used + part.replicates.start, np.sqrt(part.design.scales[used, None])
                scores[own] -= roots * (scores[own] / roots).mean(axis=0)
        return scores

    def degrees_of_freedom(self) -> FloatArray:
        rows, total = self.domains.design_rows(np.arange(len(self.weights))), np.zeros(self.domains.count)
        for part in self.design.parts:
            own = np.flatnonzero((rows >= part.rows.start) & (rows < part.rows.stop) & (self.weights != 0))
            if len(own):
                present, codes = np.unique(self.domains.codes[own], return_inverse=True)
                domains = Domains(rows[own] - part.rows.start, codes, len(present))
                total[present] += part.design.over(domains, self.weights[own]).degrees_of_freedom()
        return np.minimum(total, self.design.most_df)


def stacked_replication(
    designs: Sequence[Replication],
    rows: Sequence[slice],
    factors: Sequence[float],
    weights: FloatArray,
    independent: bool,
) -> Replication:
    first, fractions = designs[0], np.concatenate([design.fractions for design in designs])
    ends = itertools.accumulate((len(design.scales) for design in designs), initial=0)
    spans = [slice(*pair) if independent else slice(0, len(first.scales)) for pair in itertools.pairwise(ends)]
    parts = tuple(Part(*own) for own in zip(designs, rows, spans, factors, strict=True))
    whole = ReplicateWeights(StackedFactors(parts, weights))
    if independent:
        # A jackknife among them makes the whole unfit for a statistic that jumps.
        kind = next((design.kind for design in designs if design.kind.startswith("j")), first.kind)
        scales = np.concatenate([design.scales for design in designs])
        return CombinedReplication(whole, scales, kind, "estimate", fractions, parts=parts)
    if any(not np.array_equal(design.scales, first.scales) or design.center != first.center for design in designs):
        raise DataError(
            "independent=False pairs the designs' replicates, so they need the same number, kind and centre."
        )
    everyone = [(Domains.everyone(own.stop - own.start), weights[own]) for own in rows]
    most = max(design.over(*own).degrees_of_freedom()[0] for design, own in zip(designs, everyone, strict=True))
    return Replication(whole, first.scales, first.kind, first.center, fractions, first.stated_df, most_df=most)
