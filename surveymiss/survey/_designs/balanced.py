"""Replicate factors that are not random: the jackknife and balanced half-samples, one row for each PSU."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy

from surveymiss._core import limits
from surveymiss._core.errors import DataError, counted
from surveymiss._core.frames import ALL
from surveymiss._core.linear import dense, indicators
from surveymiss._core.types import FloatArray, IntArray
from surveymiss.survey._designs.factors import FactorMatrix, HeldFactors
from surveymiss.survey._designs.stages import LonelyRule, Stage

# Replicate weights that are held at once.
MOST_HELD = limits.CELLS_IN_MEMORY
# A jackknife with more PSUs than this is not written out.
_WRITTEN_OUT = 2000
_FEWER = "Use a bootstrap with fewer replicates, or the design itself."


def check_size(units: int, replicates: int) -> None:
    limits.check_limit("Replicate weights", units * replicates, MOST_HELD, _FEWER)


class DeleteOneFactors(FactorMatrix):
    """Each replicate deletes one unit, and raises the others of its stratum. Sums take time linear in the units."""

    def __init__(self, stage: Stage, deleted: IntArray) -> None:
        self._stage, self._deleted = stage, deleted
        self._strata, size = stage.stratum_of_unit[deleted], stage.sample_size[deleted]
        self._gains = size / (size - 1)
        self.units, self.count = len(stage.stratum_of_unit), len(deleted)

    def _block(self, units: IntArray | slice, chosen: Any) -> FloatArray:
        own = np.arange(self.units)[units]
        check_size(len(own), len(self._deleted[chosen]))
        is_peer = self._strata[chosen, None] == self._stage.stratum_of_unit[own]
        block = np.where(is_peer, self._gains[chosen, None], 1.0)
        block[self._deleted[chosen, None] == own] = 0
        return block

    def columns(self, chosen: Sequence[int], units: IntArray | slice = ALL) -> list[FloatArray]:
        return list(self._block(units, list(chosen)))

    def take(self, units: IntArray | None = None) -> FloatArray:
        return self._block(ALL if units is None else units, ALL).T

    def products(self, operators: Sequence[Any]) -> list[FloatArray]:
        stage, found = self._stage, []
        for operator in operators:
            by_unit = scipy.sparse.csr_array(np.ones((1, self.units)) if operator is None else operator).T.tocsr()
            # Several arrays of this size follow.
            limits.check_limit("Replicates × groups", self.count * by_unit.shape[1], MOST_HELD // 3, _FEWER)
            by_stratum = dense(indicators(stage.stratum_of_unit, len(stage.units_in_stratum)).T @ by_unit)
            own, gains = dense(by_unit[self._deleted]), self._gains[:, None]
            found.append(by_stratum.sum(axis=0) + (gains - 1) * by_stratum[self._strata] - gains * own)
        return found

    def ranks(self, units: IntArray, domains: IntArray, count: int) -> FloatArray:
        """The rank of each domain's units. Those of a whole stratum sum to a constant, as does one never deleted."""
        sizes, is_varied = self._stage.units_in_stratum, np.isin(units, self._deleted)
        keys = domains * len(sizes) + self._stage.stratum_of_unit[units]
        blocks, present = np.unique(keys[is_varied], return_counts=True)
        whole = np.bincount(blocks // len(sizes), present == sizes[blocks % len(sizes)], minlength=count)
        has_constant = whole + np.bincount(domains, ~is_varied, minlength=count) > 0
        return np.asarray(np.bincount(domains, is_varied, minlength=count) - whole + has_constant, dtype=float)


def jackknife(stage: Stage, rule: LonelyRule) -> tuple[FactorMatrix, FloatArray]:
    """Factors that delete one PSU at a time, and each replicate's scale. Lonely PSUs are treated as in R."""
    size, strata, correction = stage.sample_size, len(stage.units_in_stratum), stage.correction
    deleted = np.flatnonzero((correction > 0) & ((size > 1) | (rule == "adjust")))
    if not deleted.size:
        raise DataError("No stratum has PSUs to delete: each is a census or has one PSU. Use the design itself.")
    # A lonely PSU is set against the other strata, as if they were its fellow PSUs.
    is_lonely = size[deleted] == 1
    counts = np.where(is_lonely, strata, size[deleted])
    scales = (counts - 1) / counts * np.where(is_lonely, 1, correction[deleted])
    if rule == "average" and stage.lonely.any():
        scales *= len(size) / len(deleted)
    if len(size) > _WRITTEN_OUT and not is_lonely.any():
        return DeleteOneFactors(stage, deleted), scales
    check_size(len(size), len(deleted))
    is_peer = (stage.stratum_of_unit[:, None] == stage.stratum_of_unit[deleted]) | is_lonely
    factors = np.where(is_peer, counts / (counts - 1), 1.0)
    factors[deleted, np.arange(len(deleted))] = 0
    return HeldFactors(factors), scales


def half_samples(stage: Stage, rho: float) -> FloatArray:
    """McCarthy's balanced half-samples, with Fay's `rho` as the factor of the half that is left out."""
    uneven = int((stage.units_in_stratum != 2).sum())
    if uneven:
        raise DataError(
            f"BRR needs two PSUs in every stratum, unlike {counted(uneven, 'stratum', 'strata')} here. "
            "Use 'jackknife' or 'bootstrap'."
        )
    strata = len(stage.units_in_stratum)
    check_size(2 * strata, strata)
    signs = hadamard(strata + 1)[1 : strata + 1]
    half = np.empty(2 * strata)
    half[np.argsort(stage.stratum_of_unit, kind="stable")] = np.tile([1, -1], strata)
    return np.asarray(1 + (1 - rho) * half[:, None] * signs[stage.stratum_of_unit])


def hadamard(least: int) -> IntArray:
    """A Hadamard matrix of order `least` or a little more, whose first row is ones."""
    order = 4 * math.ceil(least / 4)
    while (matrix := _hadamard_of_order(order)) is None:
        order += 4
    return np.asarray(matrix * matrix[0])


def _hadamard_of_order(order: int) -> IntArray | None:
    """By Paley's first construction, or Sylvester's doubling; None if neither gives this order."""
    if order == 1:
        return np.ones((1, 1), dtype=np.intp)
    prime = order - 1
    if order % 4 == 0 and all(prime % divisor for divisor in range(2, math.isqrt(prime) + 1)):
        residues = np.arange(prime)
        character = np.where(np.isin(residues, residues**2 % prime), 1, -1)
        matrix = np.ones((order, order), dtype=np.intp)
        matrix[1:, 1:] = -character[(residues[:, None] - residues) % prime]
        return matrix
    half = _hadamard_of_order(order // 2) if order % 2 == 0 else None
    return None if half is None else np.kron([[1, 1], [1, -1]], half)
