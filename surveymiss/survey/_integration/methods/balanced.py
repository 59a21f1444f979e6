"""One set of balancing weights for every estimand.

To first order, a weighted mean of v is the reference's mean of v's regression on the basis, plus the weighted mean of
that regression's residuals e. The reference's design gives the first variance. The second is that of the influence
values w·e/(1 − leverage), which is close to the jackknife's.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy

from surveymiss._core.linear import dense
from surveymiss._core.types import FloatArray
from surveymiss.survey._integration.methods.targets import FEW_ROWS, Caution, Linearized, Method, Targets
from surveymiss.survey._integration.methods.weighting import Weighting, outcome_values
from surveymiss.survey._integration.models.balancing import Balancing
from surveymiss.survey._integration.models.expanded import Expanded
from surveymiss.survey._integration.sample.batches import InMemory, total
from surveymiss.survey._integration.sample.rows import Rows
from surveymiss.survey._integration.sample.sampling import IndependentRows

# Beyond this, no array has a cell for each row and each group.
_MANY_GROUPS = 100


@dataclass(frozen=True)
class _Block:
    """Some rows, with their columns of the basis and their shares of the weight."""

    rows: Rows
    columns: FloatArray
    shares: FloatArray


class Balanced(Weighting):
    @property
    def _balancing(self) -> Balancing:
        assert self.models.balancing is not None
        return self.models.balancing

    @property
    def _is_sparse(self) -> bool:
        return self.count > _MANY_GROUPS and isinstance(self.sampling, IndependentRows)

    def denominators(self, targets: Targets) -> FloatArray:
        # The weights meet the reference's own sum, so a mean is always a ratio.
        return np.ones(len(targets)) if targets.is_total else self.group_weights(targets)

    def linearize(self, targets: Targets, count_model: bool) -> Linearized:
        models, balancing = self.models, self._balancing
        assert models.balancer is not None
        # A mean is known from the weights' sums, and a share is small, so no sum below loses its digits.
        guess = self.unsmoothed(targets) if targets.at is None and not targets.is_total else np.zeros(len(targets))
        sums, products, sizes = self._summed(partial(self._first_sums, targets, guess))
        if targets.is_total:
            estimate = balancing.size * sums
            centre, scale, offset = guess, np.full(len(targets), balancing.size), estimate
        else:
            scale = balancing.size / self.group_weights(targets)
            estimate = centre = guess + sums * scale
            offset = np.zeros(len(targets))
        # A target errs as the weighted mean of scale × (value − centre) in its group, less its offset.
        slopes = balancing.regression(scale * (products - (centre - guess) * sizes) - np.outer(balancing.mean, offset))
        fit = _Regression(centre, scale, offset - balancing.mean @ slopes, slopes)
        if self._is_sparse:
            covariance, cubes, fourth_powers = self._sparse_moments(targets, fit)
        else:
            collected, cubes, fourth_powers = self._summed(partial(self._moments, targets, fit))
            covariance = self.sampling.covariance(collected)
        totalled = None
        if models.spec.is_sampled:
            predicted = np.vstack([columns.T @ slopes for _, columns in Expanded(balancing.basis, models.survey)])
            # A total also varies with the survey's estimate of the population's size.
            totalled = (predicted - models.balancer.target @ slopes + offset) / balancing.size
        return Linearized(estimate, covariance, totalled=totalled, variance_noise=fourth_powers, third_moment=cubes)

    def _summed(self, function: Callable[[_Block], Any]) -> Any:
        """One pass, in which each block's columns serve for its weights too."""
        balancing, balancer = self._balancing, self.models.balancer
        kept = balancer.kept if balancer is not None and isinstance(self.groups.sample, InMemory) else None

        def of_batch(rows: Rows) -> Any:
            blocks = Expanded(balancing.basis, rows) if kept is None else kept
            return total(
                function(_Block(rows.take(block), columns, balancing.shares(rows, block, columns)))
                for block, columns in blocks
            )

        return self.groups.sample.fold(of_batch)

    def _members(self, targets: Targets, rows: Rows) -> tuple[Any, Any, FloatArray]:
        """Each pair of a target and a row of its group, and the row's value for that target."""
        assert rows.domain is not None
        grouped = np.flatnonzero(rows.domain >= 0)
        members = scipy.sparse.csr_array(
            (np.ones(len(grouped)), (rows.domain[grouped], grouped)), (self.count, len(rows))
        )
        target, row = members[targets.groups].nonzero()
        y = rows.y[row]
        if targets.at is None:
            return target, row, y
        return target, row, (y == targets.at[target] if targets.is_exact else y <= targets.at[target]).astype(float)

    def _first_sums(self, targets: Targets, guess: FloatArray, block: _Block) -> tuple[FloatArray, ...]:
        """Over each target's group: Σ u·(value − guess); the same times each column; and Σ u times each column."""
        rows = block.rows
        if rows.domain is None:
            values = (outcome_values(rows.y, targets) - guess).T * block.shares
            return values.sum(axis=1), block.columns @ values.T, self._share_of_mean(block)
        target, row, own = self._members(targets, rows)
        shape = len(targets), len(rows)
        values = scipy.sparse.csr_array(((own - guess[target]) * block.shares[row], (target, row)), shape)
        shares = scipy.sparse.csr_array((block.shares[row], (target, row)), shape)
        columns = np.ascontiguousarray(block.columns.T)
        return values.sum(axis=1), (values @ columns).T, (shares @ columns).T

    def _share_of_mean(self, block: _Block) -> FloatArray:
        """Over all the rows these add up to the weighted means, which are known."""
        return np.asarray(self._balancing.mean[:, None] * block.shares.sum())

    def _multipliers(self, block: _Block) -> FloatArray:
        """What takes each row's residual to its influence."""
        balancing = self._balancing
        leverage = balancing.leverage(block.shares, block.columns, self.models.spec.sample_size)
        return block.shares / (1 - leverage) * np.sqrt(self.sampling.correction(balancing.size * block.shares))

    def _moments(self, targets: Targets, fit: "_Regression", block: _Block) -> tuple[Any, FloatArray, FloatArray]:
        rows = block.rows
        influence = ((outcome_values(rows.y, targets) - fit.centre) * fit.scale).T
        if rows.domain is not None:
            influence *= targets.groups[:, None] == rows.domain
        influence -= fit.slopes.T @ block.columns
        influence -= fit.intercept[:, None]
        influence *= self._multipliers(block)
        squares = influence**2
        cubes, fourth_powers = (np.einsum("ij,ij->i", squares, each) for each in (influence, squares))
        return self.sampling.collect(influence.T), cubes, fourth_powers

    def _sparse_moments(self, targets: Targets, fit: "_Regression") -> tuple[FloatArray, FloatArray, FloatArray]:
        """The same covariance, with its square expanded. The higher moments are those of each group's own rows."""
        coefficients = np.vstack([fit.intercept, fit.slopes])

        def sums(block: _Block) -> tuple[Any, ...]:
            multipliers = self._multipliers(block)
            columns = np.column_stack([multipliers, block.columns.T * multipliers[:, None]])
            target, row, values = self._members(targets, block.rows)
            own = (values - fit.centre[target]) * fit.scale[target] * multipliers[row]
            deviations = scipy.sparse.csr_array((own, (target, row)), (len(targets), len(multipliers)))
            influence = own - np.einsum("ij,ij->i", columns[row], coefficients.T[target])
            powers = [np.bincount(target, influence**power, len(targets)) for power in (3, 4)]
            return deviations @ deviations.T, deviations @ columns, columns.T @ columns, *powers

        own, across, gram, cubes, fourth_powers = self._summed(sums)
        explained = (across - coefficients.T @ gram / 2) @ coefficients
        return dense(own) - explained - explained.T, cubes, fourth_powers

    def cautions(self, targets: Targets, estimate: FloatArray, se: FloatArray) -> list[Caution]:
        is_small = self.sample_sizes()[targets.groups] < FEW_ROWS
        small = Caution(is_small, "The weighted sample is worth under ten rows here: too few for an interval.", np.nan)
        return [small, *self.thin_tails(targets, estimate, widen=True)]


@dataclass(frozen=True)
class _Regression:
    """A row's residual is scale × (value − centre) if it is in the group, less the intercept and slopes'·columns."""

    centre: FloatArray
    scale: FloatArray
    intercept: FloatArray
    slopes: FloatArray


METHOD = Method("balanced", "balanced", Balanced, weights="balancing")
