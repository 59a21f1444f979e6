"""One value from donors, by predictive mean matching or from kernel neighbours moved to the recipient."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from surveymiss._core.types import FloatArray, IntArray
from surveymiss.missing._codebook import Codebook, Variables
from surveymiss.missing._completion import CompletionRequest
from surveymiss.missing._conditionals.classes import ImputationClasses
from surveymiss.missing._conditionals.densities import Conditional, Density, kernel_widths
from surveymiss.missing._conditionals.pool import DonorPool, PredictedMean
from surveymiss.missing._conditionals.tree import draw_donors

# A kernel that reaches fewer donors than this is topped up from the regression.
_ENOUGH_NEIGHBOURS = 20


def is_drawn_from_pool(
    kind: str, codebook: Codebook, target: int, history: Variables, request: CompletionRequest
) -> bool:
    """Whether a `DonorModel` draws the target, in place of the density of that kind."""
    if kind != "adjusted":
        return kind == "matching" or (kind == "gaussian" and target in codebook.matched and not request.means_only)
    if codebook.sizes[target]:
        return request.proper or bool(codebook.numeric(history))
    # Data with no matched column are left to the kernel alone, which is slower but assumes less.
    return request.proper or bool(codebook.matched)


@dataclass(frozen=True)
class DonorModel:
    """Draws `target` given `history`, from the pool's rows of the `patterns`, which number `size` in the full sample.

    With no `bandwidths` it is predictive mean matching. With them, a donor is picked by its kernel weight and moved
    to the recipient: a matched column takes the value that has the donor's rank in the recipient's imputation class,
    and any other number moves along a linear fit. A recipient with few neighbours takes
    some draws from the regression alone, as from a prior. Otherwise all its draws would share one donor's residual,
    and Rubin's rules would not see that.
    """

    pool: DonorPool
    patterns: tuple[str, ...]
    history: Variables
    target: int
    size: int
    bandwidths: FloatArray | None = None
    tilt: float = 0.0

    def draw(self, rows: FloatArray, rng: np.random.Generator, repeats: int = 1) -> FloatArray:
        """A row of `repeats` draws for each row."""
        features = self.pool.codebook.features(rows, self.history)
        is_local = rng.random((len(rows), repeats)) < self._local_share(features)[:, None]
        donors = np.zeros(is_local.shape, dtype=np.intp)
        if (near := np.flatnonzero(is_local.any(axis=1))).size:
            kernel = self._kernel
            donors[near] = draw_donors(
                kernel.points, kernel.log_weights, features[near] @ kernel.embedding, repeats, rng
            )
        predicted = self._prediction(features)

        if self._is_ranked:
            ranks = rng.random(is_local.shape)
            if near.size:
                ranks[is_local] = self._classes.ranks_of(donors[is_local], rng)
            return self._classes.values_at(predicted[:, 0], ranks, rng)
        if self._is_nominal:
            if (far := np.flatnonzero(~is_local.all(axis=1))).size:
                donors[far] = np.where(
                    is_local[far], donors[far], self._with_like_chances(predicted[far], repeats, rng)
                )
            return self._values[donors]
        ends = np.cumsum(self._weights)
        donors[~is_local] = np.searchsorted(ends[:-1], rng.random(np.count_nonzero(~is_local)) * ends[-1])
        scale = self.pool.codebook.scales[self.target]
        return np.asarray(self._values[donors] + scale * (predicted - self._fitted[donors, 0]))

    @property
    def _is_nominal(self) -> bool:
        return self.pool.codebook.sizes[self.target] > 2

    @property
    def _is_ranked(self) -> bool:
        codebook = self.pool.codebook
        is_discrete = self.target in codebook.matched or bool(codebook.sizes[self.target])
        return not self._is_nominal and (is_discrete or self.bandwidths is None)

    @cached_property
    def _rows(self) -> IntArray:
        return self.pool.rows(self.patterns)

    @cached_property
    def _values(self) -> FloatArray:
        return self.pool.values[:, self.target][self._rows]

    @cached_property
    def _weights(self) -> FloatArray:
        return self.pool.weights[self._rows]

    @cached_property
    def _prediction(self) -> PredictedMean:
        pool, target = self.pool, self.target
        outcomes = [pool.score_column(target)] if self._is_ranked else pool.feature_columns([target])
        return pool.regress(self.patterns, self.history, outcomes, self.size, allow_knots=True)

    @cached_property
    def _fitted(self) -> FloatArray:
        return self.pool.fitted(self._prediction, self._rows)

    @cached_property
    def _classes(self) -> ImputationClasses:
        residual_sd = float(self._prediction.residual_sd[0])
        return ImputationClasses(self._fitted[:, 0], self._values, self._weights, residual_sd, self.tilt)

    @cached_property
    def _kernel(self) -> Conditional:
        assert self.bandwidths is not None
        codebook, rows = self.pool.codebook, self.pool.values[self._rows]
        covariance = np.diag(kernel_widths(codebook, self.history, self.bandwidths) ** 2)
        density = Density(codebook, "kernel", self.history, rows, self._weights, covariance, self.bandwidths, self.size)
        return density.conditional(self.history)

    def _local_share(self, features: FloatArray) -> FloatArray:
        """The chance of a kernel donor. Neighbours are counted as if the donors were normal, which needs no scan."""
        if self.bandwidths is None:
            return np.zeros(len(features))
        widths = kernel_widths(self.pool.codebook, self.history, self.bandwidths)
        count, columns = len(widths), self.pool.feature_columns(self.history)
        means, covariance = self.pool.moments(self.patterns)
        spread = covariance[columns[:count]][:, columns[:count]] / np.outer(widths, widths)
        root = np.linalg.cholesky(spread + np.diag(1 + 1e-9 / widths**2))
        distances = (features[:, :count] - means[columns[:count]]) / widths @ np.linalg.inv(root).T
        log_neighbours = np.log(self.size) - np.log(root.diagonal()).sum() - (distances**2).sum(axis=1) / 2
        log_neighbours += features[:, count:] @ np.log(np.maximum(means[columns[count:]], 1e-300))
        return np.asarray(np.exp(np.maximum(log_neighbours, -100)) / min(_ENOUGH_NEIGHBOURS, self.size / 2))

    def _with_like_chances(self, predicted: FloatArray, repeats: int, rng: np.random.Generator) -> IntArray:
        """Donors by a narrow kernel on the predicted chances of all the levels."""
        spread = np.sqrt(self._fitted.var(axis=0).sum())
        width = max(0.6 * spread * self.size**-0.25, 1e-4)
        return draw_donors(self._fitted / width, np.log(self._weights), predicted / width, repeats, rng)


@dataclass(frozen=True)
class MatchedTargets:
    """Several numeric `targets` from the donors of one pattern, each given the history and the targets before it."""

    pool: DonorPool
    pattern: str
    history: Variables
    targets: list[int]
    size: int

    def fill(self, rows: FloatArray, bandwidths: FloatArray | None, tilt: FloatArray, rng: np.random.Generator) -> None:
        """`tilt` is on the features of all the variables, or empty."""
        tilts = self._tilts(tilt) if tilt.size else np.zeros(len(self.targets))
        for position, v in enumerate(self.targets):
            # A kernel donor would bring its untilted rank with it.
            own = None if tilts[position] else bandwidths
            history = (*self.history, *self.targets[:position])
            model = DonorModel(self.pool, (self.pattern,), history, v, self.size, own, tilts[position])
            rows[:, v] = model.draw(rows, rng)[:, 0]

    def _tilts(self, tilt: FloatArray) -> FloatArray:
        """For each unit of each target. A later target's tilt acts on the earlier ones through its slopes."""
        pool, codebook = self.pool, self.pool.codebook
        totals = tilt[codebook.feature_positions(self.targets, codebook.everything)]
        for position in range(len(self.targets) - 1, 0, -1):
            history, outcome = (*self.targets[:position], *self.history), pool.feature_columns([self.targets[position]])
            slopes = pool.regress((self.pattern,), history, outcome, self.size, allow_knots=False).slopes
            totals[:position] += totals[position] * slopes[:position, 0]
        return np.asarray(totals / codebook.scales[self.targets])
