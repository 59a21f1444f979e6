"""A fixed set of replicate weights."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy

from surveymiss._core.errors import DataError, quiet, warn
from surveymiss._core.frames import ALL
from surveymiss._core.types import FloatArray, IntArray
from surveymiss._inference.protocol import BLOCK_CELLS, Domains
from surveymiss.survey._designs.adjustments import Applied, Rescaling
from surveymiss.survey._designs.balanced import MOST_HELD, check_size, hadamard
from surveymiss.survey._designs.factors import FactorMatrix, HeldFactors

# Up to this many added errors get balanced signs, which give their variance exactly. More get random signs.
_MOST_BALANCED, _RANDOM_REPLICATES = 500, 256
# So many replicates can be adjusted afresh for each estimate, if they are too large to hold.
_FEW_REPLICATES = 1000


@dataclass(frozen=True)
class Disturbances:
    """How replicates carry the errors that a step adds, such as a reference survey's (Fuller 1998).

    Each replicate from `first` on moves every error up or down by `size` SDs. `scales` are those of any new replicates.
    """

    errors: int
    first: int
    size: float
    scales: FloatArray
    seed: int
    signs: IntArray | None = None

    @classmethod
    def of(cls, errors: int, scales: FloatArray, is_random: bool, seed: int) -> "Disturbances":
        """Random replicates move the errors too. Others are left as they are, and new ones move only the errors."""
        if not errors or is_random:
            return cls(errors, 0 if errors else len(scales), float(scales.sum() ** -0.5), np.empty(0), seed)
        signs = hadamard(errors + 1)[1 : errors + 1] if errors <= _MOST_BALANCED else None
        count = _RANDOM_REPLICATES if signs is None else signs.shape[1]
        # They move no further than the other replicates do, so that all may be measured from their mean.
        scale = max(float(scales.mean()), 1 / count)
        return cls(errors, len(scales), (count * scale) ** -0.5, np.full(count, scale), seed, signs)

    def moves(self, index: int) -> FloatArray:
        if self.signs is None:
            rng = np.random.default_rng([self.seed, index])
            return np.asarray(rng.choice([-self.size, self.size], self.errors), dtype=float)
        return np.asarray(self.signs[:, index - self.first] * self.size, dtype=float)


class AdjustedFactors(FactorMatrix):
    """Whole weights, each replicate adjusted as it is read."""

    def __init__(self, source: "ReplicateWeights", step: Applied, added: Disturbances) -> None:
        self._source, self._step, self._added = source, step, added
        self.units, self.is_lazy = source.size, source.factors.is_lazy
        self.count = source.factors.count + len(added.scales)

    def columns(self, chosen: Sequence[int], units: IntArray | slice = ALL) -> list[FloatArray]:
        adjustment, first_added = self._step.adjustment, self._source.factors.count
        own = [index for index in chosen if index < first_added]
        read, columns = iter(self._source.columns(own) if own else ()), []
        for index in chosen:
            try:
                weights = next(read) if index < first_added else self._step.before
                if index < self._added.first:
                    weights = adjustment.reweight(weights)
                else:
                    weights = adjustment.disturbed(weights, self._added.moves(index))
            except DataError as error:
                raise DataError(f"In replicate {index + 1}: {error}") from error
            columns.append(weights[units])
        return columns


@dataclass(frozen=True)
class ReplicateWeights:
    """Row i's weight in replicate r is base[i] × factors[unit_of_row[i], r]. Rows of a PSU share factors.

    Without `base` the factors are whole weights, and without `unit_of_row` each row is a unit.
    """

    factors: FactorMatrix
    base: FloatArray | None = None
    unit_of_row: IntArray | None = None

    @property
    def size(self) -> int:
        return self.factors.units if self.unit_of_row is None else len(self.unit_of_row)

    def columns(self, chosen: Sequence[int]) -> list[FloatArray]:
        columns = self.factors.columns(chosen)
        if self.unit_of_row is not None:
            columns = [column.take(self.unit_of_row) for column in columns]
        return columns if self.base is None else [column * self.base for column in columns]

    def matrix(self) -> FloatArray:
        check_size(self.size, self.factors.count)
        factors = self.factors.take()[slice(None) if self.unit_of_row is None else self.unit_of_row]
        return factors.copy() if self.base is None else factors * self.base[:, None]

    def sums(self, domains: Domains, *columns: FloatArray | None) -> list[FloatArray]:
        if self.base is not None:
            base = self.base[domains.rows]
            columns = tuple(base if column is None else column * base for column in columns)
        return self.factors.products(self._operators(domains, columns))

    def _operators(self, domains: Domains, columns: Sequence[FloatArray | None]) -> list[Any]:
        """For each column, the domains × units matrix of its sums."""
        count, units, is_whole = domains.count, self.factors.units, isinstance(domains.rows, slice)
        if count == 1 and is_whole and self.unit_of_row is None:
            return [None if column is None else column[None] for column in columns]
        values = [np.ones(len(domains.codes)) if column is None else column for column in columns]
        if self.unit_of_row is not None or count == 1:
            own = np.asarray(domains.rows if self.unit_of_row is None else self.unit_of_row[domains.rows])
            if count == 1:
                return [np.bincount(own, each, minlength=units)[None].astype(float) for each in values]
            return [scipy.sparse.csr_array((each, (domains.codes, own)), shape=(count, units)) for each in values]
        # Stored by row of the data, so that a product reads each replicate once, in order.
        kind = np.int32 if max(units, count) < 2**31 else np.int64
        places = domains.codes.astype(kind), np.arange(units, dtype=kind)[domains.rows]
        return [scipy.sparse.coo_array((each, places), shape=(count, units)) for each in values]

    def each(self, domains: Domains, function: Callable[[int, FloatArray], FloatArray]) -> FloatArray:
        width = max(1, min(BLOCK_CELLS // self.size, self.factors.count // 2))
        found = []
        for start in range(0, self.factors.count, width):
            block = range(start, min(start + width, self.factors.count))
            found += [function(i, column[domains.rows]) for i, column in zip(block, self.columns(block), strict=True)]
        return np.array(found)

    def rescaled(self, rescaling: Rescaling) -> "ReplicateWeights":
        return replace(self, base=rescaling.reweight(np.ones(self.size) if self.base is None else self.base))

    def adjusted(self, step: Applied, added: Disturbances) -> "ReplicateWeights":
        factors = AdjustedFactors(self, step, added)
        if factors.is_lazy or (self.size * factors.count > MOST_HELD and factors.count <= _FEW_REPLICATES):
            return ReplicateWeights(factors)
        check_size(self.size, factors.count)
        with quiet() as messages:
            matrix = factors.take()
        for message in messages:
            warn(message)
        return ReplicateWeights(HeldFactors(matrix))
