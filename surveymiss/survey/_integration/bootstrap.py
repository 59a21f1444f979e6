"""The two-sample bootstrap: replicate weights for the survey, a resample of the sample, and a refit."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from surveymiss._core.types import FloatArray, IntArray, Seed
from surveymiss._inference.resampling import Replicates, Resampler, resample
from surveymiss.survey._integration.joined import Joined
from surveymiss.survey._integration.methods.targets import Subpopulations, Targets
from surveymiss.survey._integration.methods.weighting import outcome_values
from surveymiss.survey._integration.models.balancing import WEIGHTS_ONLY
from surveymiss.survey._integration.models.expanded import Expanded
from surveymiss.survey._integration.models.fitted import Models
from surveymiss.survey._integration.sample.batches import InMemory
from surveymiss.survey._integration.sample.rows import Rows
from surveymiss.survey._integration.survey_reference import SurveyReference


@dataclass(frozen=True)
class Resampling:
    replicates: int
    rng: Seed
    n_jobs: int | None
    progress: bool | None


def bootstrap_estimates(
    joined: Joined, groups: Subpopulations, targets: Targets, estimate: FloatArray, options: Resampling
) -> Replicates:
    assert isinstance(groups.sample, InMemory)
    rows, survey = groups.sample.item, _SurveyReplicates.of(joined, targets)
    if joined.models.balancing is not None:
        statistic: Any = _WeightedTargets(_Rebalancing(joined.models, rows, survey), rows, targets)
    else:
        statistic = _Refit(
            joined.models, rows, survey, _Estimates(joined.request.method.estimator, groups.rows, targets)
        )
    return resample(statistic, estimate, survey, options.replicates, **_keywords(options))


def bootstrap_weights(joined: Joined, options: Resampling) -> Replicates:
    """The sample's weights in each replicate."""
    models, survey = joined.models, _SurveyReplicates.of(joined, None)
    assert isinstance(models.sample, InMemory) and models.weighting is not None
    rows = models.sample.item
    statistic = (
        _Refit(models, rows, survey, _Weights(rows)) if models.balancing is None else _Rebalancing(models, rows, survey)
    )
    return resample(statistic, models.weighting.weights(rows), survey, options.replicates, **_keywords(options))


def _keywords(options: Resampling) -> dict[str, Any]:
    return {"rng": options.rng, "n_jobs": options.n_jobs, "progress": options.progress}


@dataclass(frozen=True)
class _SurveyReplicates:
    """Weights for the reference's rows that the fit uses. A population's never vary; `size` is a sum that they keep."""

    source: Resampler | None
    positions: IntArray
    weights: FloatArray
    size: float | None
    df: float = math.inf
    # The statistics undo the source's damping themselves, since it applies to the survey's part alone.
    damping: float = 1.0

    @classmethod
    def of(cls, joined: Joined, targets: Targets | None) -> "_SurveyReplicates":
        reference = joined.request.reference
        source = reference.bootstrap() if isinstance(reference, SurveyReference) else None
        is_fixed = targets is not None and joined.meets_its_size(targets)
        return cls(source, joined.positions, joined.models.weights, joined.population_size if is_fixed else None)

    @property
    def strength(self) -> float:
        return 1.0 if self.source is None else self.source.damping

    def draw(self, rng: np.random.Generator) -> FloatArray:
        weights = self.weights if self.source is None else self.source.draw(rng)[self.positions]
        return weights if self.size is None else weights * (self.size / weights.sum())


class _Rebalancing:
    """A replicate's balancing weights. The basis stays, and each row gets a random factor.

    Factors are never zero, so no level drops out. Their variance follows the linearized one, in its leverage and its
    finite population correction.
    """

    def __init__(self, models: Models, rows: Rows, survey: _SurveyReplicates) -> None:
        assert models.balancer is not None and models.balancing is not None
        self._balancing, self._strength = models.balancing, survey.strength
        self._reference = Expanded(models.balancer.basis, models.survey, keep=True)
        self._expanded = models.balancer.kept or Expanded(models.balancer.basis, rows)
        self._balancer = replace(models.balancer, sample=InMemory(self._expanded), effort=WEIGHTS_ONLY)
        self._order = rows.canonical_order()
        shares = self._balancing.weights_of(self._expanded) / self._balancing.size
        leverage = [self._balancing.leverage(shares[block], columns, len(rows)) for block, columns in self._expanded]
        correction = models.spec.sampling.correction(self._balancing.size * shares)
        self._shapes = ((1 - np.minimum(np.concatenate(leverage), 0.5)) ** 2 / correction)[self._order]

    def __call__(self, weights: FloatArray, rng: np.random.Generator) -> FloatArray:
        balancer, factors = self._balancer, np.empty(len(self._order))
        factors[self._order] = np.maximum(rng.gamma(self._shapes, 1 / self._shapes), 1e-6)
        target = balancer.target + (self._reference.means(weights) - balancer.target) / self._strength
        size = balancer.size + (weights.sum() - balancer.size) / self._strength
        sample = self._expanded.with_frequency(factors)
        problem = replace(balancer, sample=InMemory(sample), target=target, size=size)
        return problem.solve(self._balancing.tilt, self._balancing).weights_of(sample)


@dataclass(frozen=True)
class _WeightedTargets:
    reweight: _Rebalancing
    rows: Rows
    targets: Targets

    def __call__(self, weights: FloatArray, rng: np.random.Generator) -> FloatArray:
        own, found = self.reweight(weights, rng), np.empty(len(self.targets))
        for group, which in self.targets.by_group():
            inside = slice(None) if self.rows.domain is None else self.rows.domain == group
            sums = own[inside] @ outcome_values(self.rows.y[inside], self.targets.take(which))
            found[which] = sums if self.targets.is_total else sums / own[inside].sum()
        return found


class _Refit:
    """Resample the rows, fit every model again, and give `statistic` the models and the rows chosen."""

    def __init__(self, models: Models, rows: Rows, survey: _SurveyReplicates, statistic: Any) -> None:
        self._spec = replace(models.spec, is_replicate=True)
        self._survey_rows, self._survey, self._statistic = models.survey, survey, statistic
        self._rows, self._order = rows, rows.canonical_order()
        self._chances = None
        if models.propensity is not None:
            self._chances = 1 - models.spec.sampling.poisson_correction(models.propensity.weights(rows))[self._order]

    def __call__(self, weights: FloatArray, rng: np.random.Generator) -> FloatArray:
        size = len(self._rows)
        if self._chances is None:
            chosen = self._order[rng.integers(size, size=size)]
        else:
            # Counts with mean 1 and variance 1 − π, as under Poisson sampling: a unit that was sure to
            # take part adds no variance.
            counts = np.where(rng.random(size) < self._chances, 1, rng.poisson(size=size))
            chosen = np.repeat(self._order, counts)
        sample = InMemory(self._rows.take(chosen))

        def refit(survey_weights: FloatArray) -> FloatArray:
            return np.asarray(self._statistic(Models(self._spec, self._survey_rows, survey_weights, sample), chosen))

        found = refit(weights)
        if self._survey.strength == 1:
            return found
        unmoved = refit(self._survey.weights)
        return unmoved + (found - unmoved) / self._survey.strength


@dataclass(frozen=True)
class _Estimates:
    estimator: Any
    group_rows: list[IntArray]
    targets: Targets

    def __call__(self, models: Models, chosen: IntArray) -> Any:
        return self.estimator(models, Subpopulations(self.group_rows, models.sample)).unsmoothed(self.targets)


@dataclass(frozen=True)
class _Weights:
    rows: Rows

    def __call__(self, models: Models, chosen: IntArray) -> FloatArray:
        assert models.propensity is not None
        return np.bincount(chosen, minlength=len(self.rows)) * models.propensity.weights(self.rows)
