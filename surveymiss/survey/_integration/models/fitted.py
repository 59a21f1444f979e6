"""Which models a fit has, and fitting them: to the data, or to a bootstrap replicate of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Literal

import numpy as np

from surveymiss._core.types import FloatArray
from surveymiss._core.weighted import effective_size
from surveymiss._models.basis import learn_basis
from surveymiss.survey._integration.models.balancing import Balancer, Balancing, outcome_score
from surveymiss.survey._integration.models.goodness_of_fit import GoodnessOfFit
from surveymiss.survey._integration.models.learner import CrossFitted
from surveymiss.survey._integration.models.outcome import OutcomeModel, OutcomeRegression, Prediction, Regressor
from surveymiss.survey._integration.models.propensity import Propensity, PropensityFit, fit_propensity
from surveymiss.survey._integration.models.residuals import Moments, Residuals, ResidualTable
from surveymiss.survey._integration.models.tilt import OutcomeTilt
from surveymiss.survey._integration.models.weight_sums import WeightSums
from surveymiss.survey._integration.sample.batches import Batches, InMemory
from surveymiss.survey._integration.sample.outcome_summary import OutcomeSummary
from surveymiss.survey._integration.sample.profile import SUBSAMPLE_ROWS
from surveymiss.survey._integration.sample.rows import Encoder, Rows
from surveymiss.survey._integration.sample.sampling import Sampling
from surveymiss.survey._integration.sketch import Grid

Selection = Literal[PropensityFit, "balancing"]


@dataclass(frozen=True)
class Specification:
    """`model` and `selection` say how the outcome and the weights are fitted, if they are.

    `subsample` is from a large sample. `is_sampled` and `is_joint` say whether the reference has sampling error, and
    whether it has the covariates' joint distribution. `imputes` says whether the gaps that are kept are imputed.
    """

    model: Any
    selection: Selection | None
    encoder: Encoder
    outcome: OutcomeSummary
    subsample: Rows | None
    tilt: OutcomeTilt
    is_sampled: bool
    is_joint: bool
    sampling: Sampling
    imputes: bool = False
    is_replicate: bool = False

    @property
    def start(self) -> Rows | None:
        """The subsample of a sample so large that iterations should start from it."""
        return self.subsample if self.sample_size > SUBSAMPLE_ROWS and self.encoder.frequency is None else None

    @property
    def sample_size(self) -> int:
        return self.outcome.size

    @property
    def tolerance(self) -> float:
        """The distance within which two outcomes are tied."""
        return self.outcome.tolerance

    @property
    def has_learner(self) -> bool:
        return not isinstance(self.model, str | None)


class Models:
    """The outcome model, and the propensity or the balancing weights. Any may be absent.

    A `balancer` may be given, whose basis then serves again, with a solution that is `near` its own.
    """

    def __init__(
        self,
        spec: Specification,
        survey: Rows,
        weights: FloatArray,
        sample: Batches[Rows],
        balancer: Balancer | None = None,
        near: Balancing | None = None,
    ) -> None:
        self.spec, self.survey, self.weights, self.sample = spec, survey, weights, sample
        x, z, s = spec.encoder.x, spec.encoder.z, spec.encoder.s
        self.propensity: Propensity | None = None
        self.balancer: Balancer | None = None
        self.balancing: Balancing | None = None
        self.outcome: OutcomeModel | None = None
        if z is not None and spec.selection == "balancing":
            self.balancer = balancer or self._balancer(z.terms.names)
            self.balancing = self.balancer.solve(spec.tilt, near)
        elif z is not None and spec.selection is not None and spec.selection != "balancing":
            self.propensity = fit_propensity(
                sample, survey, weights, spec.selection, z.terms.names, spec.tilt, spec.is_joint, spec.start
            )
        if x is not None and isinstance(spec.model, str):
            regressor = Regressor(sample, spec.start, spec.sample_size, spec.is_replicate)
            self.outcome = regressor.fit(spec.model, x.terms.names, s.terms.names if s else ())  # type: ignore[arg-type]
        elif x is not None:
            assert isinstance(sample, InMemory)
            self.outcome = CrossFitted.fit(spec.model, sample.item)

    @property
    def weighting(self) -> Propensity | Balancing | None:
        return self.propensity or self.balancing

    def weighted(self, sample: Batches[Rows]) -> Batches[Rows]:
        """The same rows, which may have been given groups, with their fitted weights."""
        if isinstance(sample, InMemory) and isinstance(self.weighted_sample, InMemory):
            return InMemory(replace(sample.item, weights=self.weighted_sample.item.weights))
        return sample.then(partial(_with_weights, self.weighting))

    @cached_property
    def weighted_sample(self) -> Batches[Rows]:
        kept = None if self.balancer is None else self.balancer.kept
        if kept is not None and self.balancing is not None:
            return InMemory(replace(kept.rows, weights=self.balancing.weights_of(kept)))
        return self.sample.then(partial(_with_weights, self.weighting))

    @cached_property
    def weight_sums(self) -> WeightSums:
        return WeightSums.of(self.weighted_sample, 1, self.spec.outcome)

    def tilted(self, tilt: OutcomeTilt) -> "Models":
        return Models(
            replace(self.spec, tilt=tilt), self.survey, self.weights, self.sample, self.balancer, self.balancing
        )

    def _balancer(self, names: Sequence[str]) -> Balancer:
        spec, outcome, reference = self.spec, self.spec.outcome, self.survey.for_basis
        subsample, base_weights = spec.subsample, spec.encoder.frequency
        assert subsample is not None
        basis = learn_basis(
            reference=reference,
            weights=self.weights,
            sample=subsample.for_basis,
            counts=subsample.counts,
            is_numeric=[own is None for own in spec.encoder.balanced.values()] if spec.is_joint else None,
            is_sampled=spec.is_sampled,
            sample_size=spec.sample_size if base_weights is None else effective_size(base_weights),
        )
        if spec.imputes:
            basis = basis.with_imputation(subsample.for_basis, subsample.counts)
        # Three or more categories have no rank to predict.
        has_ranks = outcome.low < outcome.high and (outcome.levels is None or len(outcome.levels) == 2)
        if spec.is_joint and has_ranks and basis.width > 0:
            basis = basis.with_score(outcome_score(basis, subsample), reference, self.weights)
        return Balancer.of(basis, self.sample, spec.start, float(self.weights.sum()), names)

    @cached_property
    def fitted(self) -> Prediction:
        """For the survey's rows."""
        assert self.outcome is not None
        return self.outcome.predict(self.survey)

    @cached_property
    def residuals(self) -> Batches[Residuals]:
        assert self.outcome is not None
        return self.sample.then(partial(Residuals, self.outcome))

    @cached_property
    def moments(self) -> Moments:
        grid = None
        if isinstance(self.outcome, OutcomeRegression) and not isinstance(self.sample, InMemory):
            grid = Grid(0.0, self.outcome.spread)
        return Moments.of(self.residuals, self.spec.sample_size, grid)

    @cached_property
    def goodness_of_fit(self) -> GoodnessOfFit:
        assert self.spec.encoder.x is not None
        mean, family = self.moments.thinned[:, 1], None if self.spec.has_learner else self.spec.model
        variance = None
        if family in ("logistic", "poisson"):
            variance = np.maximum(mean * (1 - mean) if family == "logistic" else mean, 1e-12)
        elif self.spec.outcome.two_valued or self.spec.outcome.is_coarse:
            variance = np.ones(len(mean))
        return GoodnessOfFit.of(self.moments, self.spec.encoder.x.terms.names, variance)

    @cached_property
    def residual_table(self) -> ResidualTable:
        """G with an edge at every residual of a small sample, or at those of a large one's subsample."""

        def edges_of(batch: Residuals) -> FloatArray:
            # The slack keeps a row within its own edge, however rounding differs between batches.
            return batch.values + self.spec.tolerance / 4 / (1 if batch.fitted.scale is None else batch.fitted.scale)

        if self.spec.sample_size <= SUBSAMPLE_ROWS:
            edges = self.residuals.fold(edges_of, lambda first, second: np.concatenate([first, second]))
        else:
            assert self.outcome is not None and self.spec.subsample is not None
            last = self.moments.high + 1e-9 * (self.moments.high - self.moments.low)
            edges = np.append(edges_of(Residuals(self.outcome, self.spec.subsample)), last)
        return ResidualTable.of(self.residuals, np.unique(edges), self.moments.bandwidth)


def _with_weights(weighting: Propensity | Balancing | None, rows: Rows) -> Rows:
    return rows if weighting is None else replace(rows, weights=weighting.weights(rows))
