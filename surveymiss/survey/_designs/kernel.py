"""One stage's variance for many domains at once, at a cost that is linear in rows + domains.

A domain's total is zero in most units. So only the pairs of a unit and a domain that share a row are visited, and
the other units of a stratum, which all deviate from its mean by the same amount, are counted.
"""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from surveymiss._core.columns import compact
from surveymiss._core.types import BoolArray, FloatArray, IntArray
from surveymiss._inference.protocol import Domains
from surveymiss.survey._designs.stages import LonelyRule, Stage


class StageKernel:
    """Rows fall in pairs (a unit and a domain), and pairs in blocks (a stratum and a domain)."""

    def __init__(self, stage: Stage, domains: Domains, rule: LonelyRule) -> None:
        self._stage, self._rule, self._count = stage, rule, domains.count
        self._pair_of_row: IntArray | None = None
        self._unit, self._domain = domains.rows, domains.codes
        if not stage.is_unclustered:
            self._pair_of_row, self._unit, self._domain, _ = self._crossed(
                stage.unit_of_row[domains.rows], len(stage.stratum_of_unit), domains.codes
            )
        self._block, self._stratum, self._block_domain, self._present = self._crossed(
            stage.stratum_of_unit[self._unit], len(stage.units_in_stratum), self._domain
        )

    def _crossed(self, codes: IntArray, size: int, domain: IntArray) -> tuple[IntArray, IntArray, IntArray, IntArray]:
        """Number the combinations that occur. Gives each item's, and each one's code, domain and count of items."""
        combined = codes if self._count == 1 else domain * size + codes
        cells, distinct, counts = compact(combined, size * self._count)
        own_domain, own_code = np.divmod(distinct, size)
        return cells, own_code, own_domain, counts

    def _by_block(self, values: NDArray[Any]) -> FloatArray:
        if len(self._stratum) == 1:  # ten times as fast as counting into one bin
            return np.array([values.sum()], dtype=float)
        return np.asarray(np.bincount(self._block, values, minlength=len(self._stratum)), dtype=float)

    def _by_domain(self, values: NDArray[Any]) -> FloatArray:
        return np.asarray(np.bincount(self._block_domain, values, minlength=self._count), dtype=float)

    @cached_property
    def _size(self) -> IntArray:
        return self._stage.units_in_stratum.take(self._stratum)

    @cached_property
    def _absent_scale(self) -> FloatArray:
        """For each block, the summed scale of the stratum's units that have no row of the domain."""
        stage, absent = self._stage, self._size - self._present
        if stage.unequal is None:
            return stage.stratum_scale.take(self._stratum) * absent
        whole = np.bincount(stage.stratum_of_unit, stage.unit_scale)[self._stratum]
        return np.where(absent > 0, np.maximum(whole - self._by_block(stage.unit_scale[self._unit]), 0), 0.0)

    def variances(self, values: FloatArray) -> FloatArray:
        """The variance of each domain's total of `values`, which are already weighted."""
        stage, treats_lonely = self._stage, self._stage.treats_lonely(self._rule)
        totals = values if self._pair_of_row is None else np.bincount(self._pair_of_row, values)
        block_totals = self._by_block(totals)
        centre = block_totals / self._size
        lonely = stage.lonely_strata[self._stratum] if treats_lonely else None
        if lonely is not None and self._rule == "adjust":
            # As in R, this rule and the next look only at the strata that the domain reaches.
            grand = self._by_domain(block_totals) / np.maximum(self._by_domain(self._size), 1)
            centre[lonely] = grand[self._block_domain[lonely]]
        squares = centre.take(self._block)
        squares -= totals
        squares *= squares
        if stage.unequal is None:
            present = self._by_block(squares) * stage.stratum_scale.take(self._stratum)
        else:
            present = self._by_block(squares * stage.unit_scale[self._unit])
        variances = self._by_domain(present + centre**2 * self._absent_scale)
        if lonely is not None and self._rule == "average":
            others = self._by_domain(~lonely)
            variances *= 1 + self._by_domain(lonely) / np.where(others > 0, others, np.nan)
        return variances

    def _counts(self, has_weight: BoolArray) -> FloatArray:
        """For each block, its units in which the domain has a row with weight."""
        if has_weight.all():
            return self._present.astype(float)
        return self._by_block(self._weighted_pairs(has_weight).astype(float))

    def _weighted_pairs(self, has_weight: BoolArray) -> BoolArray:
        return has_weight if self._pair_of_row is None else np.bincount(self._pair_of_row, has_weight) > 0

    def degrees_of_freedom(self, has_weight: BoolArray) -> FloatArray:
        return self._by_domain(np.maximum(self._counts(has_weight) - 1, 0))

    def units(self, has_weight: BoolArray) -> tuple[FloatArray, FloatArray]:
        """For each domain, how many units hold its weight, and how many of those were not certain to be drawn."""
        counts, stage = self._counts(has_weight), self._stage
        if stage.unequal is None:
            sampled = counts * (stage.stratum_scale.take(self._stratum) > 0)
        else:
            sampled = self._by_block((self._weighted_pairs(has_weight) & (stage.unit_scale[self._unit] > 0)) * 1.0)
        return self._by_domain(counts), self._by_domain(sampled)
