"""Cox's partial likelihood, with weights, strata, delayed entry and Efron's or Breslow's ties, in linear time.

The forms for weights and ties are those of R's ``survival::coxph``. The scores are Binder's (1992) residuals.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from surveymiss._core.types import FloatArray
from surveymiss._models.risk_sets import RiskSets

Ties = Literal["efron", "breslow"]


@dataclass(frozen=True)
class Cox:
    """The `Likelihood` of proportional hazards. `matrix` has no intercept; centre it, so that no digits are lost.

    A row of zero weight still counts among tied events, which keeps the fit continuous in the weights. So leave out
    the rows that are not in the sample, and keep those that only a replicate drops.
    """

    sets: RiskSets
    matrix: FloatArray
    ties: Ties = "efron"

    def at(self, weights: FloatArray, point: FloatArray) -> "PartialLikelihood":
        return PartialLikelihood(self, weights, point)

    def objective(self, weights: FloatArray, point: FloatArray) -> tuple[float, FloatArray, FloatArray]:
        here = self.at(weights, point)
        return here.loss, -here.score(), here.information()

    def scores(self, weights: FloatArray, point: FloatArray) -> FloatArray:
        return self.at(weights, point).score_residuals()

    def baseline_hazard(self, weights: FloatArray, point: FloatArray) -> FloatArray:
        """Breslow's estimate of the hazard's jump at each of ``sets.times``, for a row of zeros in `matrix`.

        With H = ``sets.while_at_risk(jumps)``, a row's likelihood is proportional to exp(event·η − H·exp(η)).
        """
        here = Cox(self.sets, self.matrix, "breslow").at(weights, point)
        return np.asarray(here.hazard * np.exp(-here.shift))

    @cached_property
    def fractions(self) -> FloatArray | None:
        """For the events in order of their sets, the share of the tied events taken to have left before each."""
        counts = self.sets.event_counts
        if self.ties == "breslow" or counts.max(initial=0) <= 1:
            return None
        ranks = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
        return np.asarray(ranks / np.repeat(counts, counts))


class PartialLikelihood:
    """The sums over risk sets at some weights and coefficients, and what follows from them.

    Efron's form gives a set with d events d steps. At step k the denominator is the set's risk less k/d of its events'
    risk, and each step carries the events' mean weight. Breslow's form has one step.

    Methods that take `by_set` multiply each set's part by it, as tests of a trend over time need.

    Attributes
    ----------
    risks : each row's exp(η − `shift`).
    hazard : the jump of the hazard at each set, for a risk of 1.
    """

    def __init__(self, model: Cox, weights: FloatArray, point: FloatArray) -> None:
        self._model, self._sets, self._weights = model, model.sets, weights
        sets, predictor = model.sets, model.matrix @ point
        # A row that a replicate leaves out may have any prediction, even one that overflows.
        self.shift = float(predictor.max(where=weights != 0, initial=-np.inf))
        predictor = np.minimum(predictor - self.shift, 700)
        self.risks = np.exp(predictor)
        self._weighted_risks = weights * self.risks
        self._event_weights = weights[sets.events]
        self._set_weights = sets.event_sums(self._event_weights)
        denominators = sets.risk_sums(self._weighted_risks)
        # A set whose events have no weight adds nothing, and may have no risk to divide by.
        denominators[(self._set_weights == 0) & (denominators <= 0)] = 1
        if model.fractions is not None:
            tied = np.repeat(sets.event_sums(self._weighted_risks[sets.events]), sets.event_counts)
            denominators = np.repeat(denominators, sets.event_counts) - model.fractions * tied
        self._inverses = 1 / denominators
        logarithms = self._mean_step(np.log(denominators))
        self.loss = float(self._set_weights @ logarithms - self._event_weights @ predictor[sets.events])
        self._mean_inverse = self._mean_step(self._inverses)
        self.hazard = self._set_weights * self._mean_inverse

    def _mean_step(self, values: FloatArray, power: int = 0) -> FloatArray:
        """Each set's mean, over its steps, of `values` times a power of the step's fraction."""
        fractions, counts = self._model.fractions, self._sets.event_counts
        if fractions is None:
            return values
        return np.add.reduceat(values * fractions**power if power else values, np.cumsum(counts) - counts) / counts

    @cached_property
    def _totals(self) -> tuple[FloatArray, FloatArray | None]:
        """The covariates times the weighted risks, summed over each set; and if ties matter, over its events."""
        terms = self._model.matrix * self._weighted_risks[:, None]
        if self._model.fractions is None:
            return self._sets.risk_sums(terms), None
        return self._sets.risk_sums(terms), self._sets.event_sums(terms.take(self._sets.events, axis=0))

    def _mean_covariates(self, values: FloatArray, power: int = 0) -> FloatArray:
        """Each set's mean, over its steps, of `values` × the fraction's power × the step's mean of the covariates."""
        at_risk, tied = self._totals
        means = at_risk * self._mean_step(values * self._inverses, power)[:, None]
        if tied is not None:
            means -= tied * self._mean_step(values * self._inverses, power + 1)[:, None]
        return means

    @cached_property
    def covariate_means(self) -> FloatArray:
        """Sets × coefficients: the covariates that an event is expected to have."""
        return self._mean_covariates(np.ones(len(self._inverses)))

    @property
    def hazard_variances(self) -> FloatArray:
        """The variance of each jump of the hazard at fixed coefficients, for weights of 1."""
        return self._set_weights * self._mean_step(self._inverses**2)

    @cached_property
    def hazard_slopes(self) -> FloatArray:
        """Sets × coefficients: how fast each jump of the hazard falls as the coefficients rise."""
        return self._mean_covariates(self._inverses) * self._set_weights[:, None]

    def _exposures(self, by_set: FloatArray | float) -> FloatArray:
        """The hazard that each row meets. A tied event has left before some of its own set's steps."""
        exposures = self._sets.while_at_risk(by_set * self.hazard)
        if self._model.fractions is not None:
            missed = by_set * self._set_weights * self._mean_step(self._inverses, 1)
            exposures[self._sets.events] -= missed[self._sets.event_sets]
        return exposures

    @cached_property
    def _expected(self) -> FloatArray:
        return self.risks * self._exposures(1.0)

    def expected(self, by_set: FloatArray | None = None) -> FloatArray:
        """Each row's expected number of events."""
        return self._expected if by_set is None else self.risks * self._exposures(by_set)

    def _martingale_residuals(self, by_set: FloatArray | None) -> FloatArray:
        residuals = -self.expected(by_set)
        residuals[self._sets.events] += 1 if by_set is None else by_set[self._sets.event_sets]
        return residuals

    def score(self, by_set: FloatArray | None = None) -> FloatArray:
        """The gradient of the log likelihood."""
        return np.asarray((self._weights * self._martingale_residuals(by_set)) @ self._model.matrix)

    def information(self, by_set: FloatArray | None = None) -> FloatArray:
        """The sum over events of the covariates' covariance in the risk set."""
        matrix, (at_risk, tied) = self._model.matrix, self._totals
        set_weights = self._set_weights if by_set is None else by_set * self._set_weights
        squares = self._inverses**2
        information = (matrix.T * (self._weights * self.expected(by_set))) @ matrix
        information -= (at_risk.T * (set_weights * self._mean_step(squares))) @ at_risk
        if tied is not None:
            crossed = (at_risk.T * (set_weights * self._mean_step(squares, 1))) @ tied
            information += crossed + crossed.T - (tied.T * (set_weights * self._mean_step(squares, 2))) @ tied
        return np.asarray(information)

    def score_residuals(self, by_set: FloatArray | None = None) -> FloatArray:
        """Rows × coefficients: the derivative of `score` with respect to each row's weight."""
        sets, factors = self._sets, 1.0 if by_set is None else by_set[:, None]
        residuals = sets.while_at_risk(factors * self.hazard_slopes)
        residuals *= self.risks[:, None]
        residuals += self._model.matrix * self._martingale_residuals(by_set)[:, None]
        own = (factors * self.covariate_means).take(sets.event_sets, axis=0)
        if self._model.fractions is not None:
            missed = factors * self._mean_covariates(self._inverses, 1) * self._set_weights[:, None]
            own += missed.take(sets.event_sets, axis=0) * self.risks[sets.events, None]
        residuals[sets.events] -= own
        return residuals

    def hazard_influence(self, by_set: FloatArray) -> FloatArray:
        """The derivative of ``by_set @ hazard`` with respect to each row's weight, at fixed coefficients."""
        sets, squares = self._sets, self._inverses**2
        influence = -self.risks * sets.while_at_risk(by_set * self.hazard_variances)
        influence[sets.events] += (by_set * self._mean_inverse)[sets.event_sets]
        if self._model.fractions is not None:
            missed = by_set * self._set_weights * self._mean_step(squares, 1)
            influence[sets.events] += missed[sets.event_sets] * self.risks[sets.events]
        return np.asarray(influence)
