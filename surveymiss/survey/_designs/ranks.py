"""What replicate weights tell of the design behind them: a domain's degrees of freedom, and if it is one PSU."""

from functools import cached_property

import numpy as np

from surveymiss._core.columns import compact
from surveymiss._core.linear import independent_columns, merge_factors
from surveymiss._core.types import BoolArray, FloatArray, IntArray
from surveymiss._inference.protocol import BLOCK_CELLS, Domains
from surveymiss.survey._designs.balanced import DeleteOneFactors
from surveymiss.survey._designs.replicate_weights import ReplicateWeights

# R's degf finds the rank with this tolerance.
_RANK_TOLERANCE = 1e-5
# Some rows whose columns are independent by this much wider margin show that all the rows' are.
_CLEARLY_INDEPENDENT = 1e-3
# Rows that are factored together; few enough to stay in the cache.
_PANEL = 2048
# Weights in files are rounded, so rows of one PSU share their factors only to this share of the factors' spread.
_SAME_FACTORS = 0.1


class DomainFactors:
    """For each domain, its distinct rows of replicate weights: some units' factors, each times a length."""

    def __init__(self, weights: ReplicateWeights, domains: Domains) -> None:
        self._factors, self._width = weights.factors, weights.factors.count
        self._lengths = None if weights.base is None else np.abs(weights.base[domains.rows])
        self._pairs = domains
        if weights.unit_of_row is not None:
            keys = weights.unit_of_row[domains.rows] * domains.count + domains.codes
            pair_of_row, distinct, _ = compact(keys, self._factors.units * domains.count)
            self._lengths = np.sqrt(np.bincount(pair_of_row, None if self._lengths is None else self._lengths**2))
            self._pairs = Domains(*np.divmod(distinct, domains.count), domains.count)

    @cached_property
    def members(self) -> list[IntArray]:
        members, lengths = self._pairs.members(), self._lengths
        return members if lengths is None or lengths.all() else [own[lengths[own] > 0] for own in members]

    def _read(self, parts: list[IntArray]) -> list[FloatArray]:
        """A matrix for each list of pairs, in one pass over the replicates."""
        pairs = np.concatenate(parts)
        units, position = np.unique(self._pairs.design_rows(pairs), return_inverse=True)
        matrix = np.ascontiguousarray(self._factors.take(units))[position] if len(units) else np.empty((0, self._width))
        if self._lengths is not None:
            matrix *= self._lengths[pairs, None]
        return np.split(matrix, np.cumsum([len(part) for part in parts])[:-1])

    def _some(self, domain: int, most: int) -> IntArray:
        """Rows from all over the domain, since neighbours tend to share a PSU."""
        own = self.members[domain]
        return own if len(own) <= most else own[np.arange(most) * len(own) // most]

    def _batches(self, chosen: IntArray, most: int) -> list[IntArray]:
        size = max(1, 2 * BLOCK_CELLS // (most * self._width))
        return [chosen[start : start + size] for start in range(0, len(chosen), size)]

    def ranks(self) -> FloatArray:
        """Most domains have full rank, which a few of their rows can show. Only the others are read whole."""
        if isinstance(self._factors, DeleteOneFactors):
            used = np.concatenate(self.members)
            return self._factors.ranks(self._pairs.design_rows(used), self._pairs.codes[used], self._pairs.count)
        ranks = np.full(self._pairs.count, np.nan)
        # The second try is for a jackknife or half-samples, whose rank shows only once every PSU has been met.
        for most in (self._width * 3 // 2, self._width * 20):
            for batch in self._batches(np.flatnonzero(np.isnan(ranks)), most):
                for domain, rows in zip(batch, self._read([self._some(each, most) for each in batch]), strict=True):
                    if _is_clearly_full(rows):
                        ranks[domain] = min(rows.shape)
                    elif len(self.members[domain]) <= most:
                        ranks[domain] = _rank(rows)
        if (unsettled := np.flatnonzero(np.isnan(ranks))).size:
            ranks[unsettled] = self._exact_ranks([self.members[domain] for domain in unsettled])
        return ranks

    def _exact_ranks(self, members: list[IntArray]) -> list[int]:
        factors: list[FloatArray] = [np.empty((0, self._width))] * len(members)
        step = max(1, BLOCK_CELLS // self._width)
        for start in range(0, len(self._pairs.codes), step):
            parts = [own[slice(*np.searchsorted(own, [start, start + step]))] for own in members]
            for index, rows in enumerate(self._read(parts)):
                for first in range(0, len(rows), _PANEL):
                    factors[index] = merge_factors(factors[index], rows[first : first + _PANEL])
        return [_rank(factor) for factor in factors]

    def move_together(self, chosen: IntArray, weights: FloatArray) -> BoolArray:
        """Mark the chosen domains whose rows all share their factors, unless those are all 1, as in a census.

        Each row must be a unit, with its full-sample weight in `weights`.
        """
        together, most = [], 2 * self._width
        for batch in self._batches(chosen, most):
            parts = [own[weights[own] != 0] for own in (self._some(domain, most) for domain in batch)]
            for own, rows in zip(parts, self._read(parts), strict=True):
                changes = rows / weights[own, None] - 1
                shared = changes.sum(axis=0) / max(len(own), 1)
                apart = np.linalg.norm(changes - shared, axis=1).max(initial=0)
                together.append(apart < _SAME_FACTORS * np.linalg.norm(shared) and np.abs(shared).max() > 1e-9)
        return np.array(together, dtype=bool)


def _is_clearly_full(rows: FloatArray) -> bool:
    gram = rows.T @ rows if len(rows) >= rows.shape[1] else rows @ rows.T
    try:
        return bool((np.linalg.cholesky(gram).diagonal() ** 2 > _CLEARLY_INDEPENDENT**2 * gram.diagonal()).all())
    except np.linalg.LinAlgError:
        return False


def _rank(rows: FloatArray) -> int:
    factor = np.asarray(np.linalg.qr(rows, mode="r")) if len(rows) > rows.shape[1] else rows
    return int(independent_columns(factor, _RANK_TOLERANCE).sum())
