"""One chain: some cycles through the steps, from which one imputation comes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from surveymiss._core.errors import DataError
from surveymiss._core.types import BoolArray, FloatArray, IntArray
from surveymiss.missing._chained.clusters import Clustering, RandomEffects
from surveymiss.missing._chained.conditionals.matching import Matching
from surveymiss.missing._chained.conditionals.protocol import Conditional, Regression, chosen
from surveymiss.missing._chained.outcome import OutcomeModel
from surveymiss.missing._chained.plan import Plan, Step
from surveymiss.missing._chained.problem import Problem
from surveymiss.missing._chained.state import State

# Candidates' rows that are worked on together.
_BLOCK = 2**17
# The logarithm of a chance that counts only if nothing else is possible.
_LAST_RESORT = -1e250
_STARTING_DONORS = 5


@dataclass(frozen=True)
class Run:
    """
    Attributes
    ----------
    values : for each incomplete variable, its values in the unknown cells, in the order of `Problem.rows`.
    sums : steps × cycles × 3, the count, sum and sum of squares of the standardised values that were drawn.
    overreach : for each step, as `Conditional` has it in the last cycle.
    """

    values: dict[int, FloatArray]
    sums: FloatArray
    overreach: FloatArray


@dataclass(frozen=True)
class Sampler:
    """`carried` has, for some variables, an amount for each row that is added to every draw."""

    problem: Problem
    plan: Plan
    starts: Sequence[FloatArray]
    cycles: int
    candidates: int
    carried: Mapping[int, FloatArray]

    def __call__(self, seed: np.random.SeedSequence) -> Run:
        rng = np.random.default_rng(seed)
        parts = [_Chain(self, group, rng).run() for group in range(len(self.starts))]
        values = {v: np.concatenate([part.values[v] for part in parts]) for v in self.problem.incomplete}
        sums, overreach = np.sum([part.sums for part in parts], 0), np.sum([part.overreach for part in parts], 0)
        return Run(values, sums, overreach)


class _Chain:
    def __init__(self, sampler: Sampler, group: int, rng: np.random.Generator) -> None:
        self._sampler, self._group, self._rng = sampler, group, rng
        self._state, plan = State(sampler.problem, group, sampler.starts[group]), sampler.plan
        self._conditionals = {step.variable: step.conditional() for step in plan.steps}
        self._effects = {step.variable: RandomEffects(self._clusterings_of(step)) for step in plan.steps}
        self._outcome = None if plan.analysis is None else OutcomeModel(plan.analysis, plan.auxiliaries, self._state)

    def _clusterings_of(self, step: Step) -> list[Clustering]:
        """Those of its regression's rows, which are clusters if it belongs to one."""
        if step.owner is None:
            return self._state.clusterings
        owner, *coarser = self._state.clusterings[step.owner :]
        return [one.among(np.unique(owner.codes, return_index=True)[1]) for one in coarser]

    def run(self) -> Run:
        state, steps = self._state, self._sampler.plan.steps
        sums = np.zeros((len(steps), self._sampler.cycles, 3))
        has_covariates = any(step.role == "covariate" and state.unknown[step.variable].any() for step in steps)
        for cycle in range(self._sampler.cycles):
            if cycle and has_covariates and self._outcome is not None:
                self._outcome.draw(self._rng)
            for place, step in enumerate(steps):
                variable = state.problem.variables[step.variable]
                try:
                    drawn = variable.standardised(self._step(step, is_first=not cycle))
                except DataError as error:
                    within = state.problem.within(self._group)
                    raise DataError(f"Column {variable.name!r} cannot be imputed{within}. {error}") from error
                sums[place, cycle] = len(drawn), drawn.sum(), drawn @ drawn
        values = {v: state.values[v, state.unknown[v]] for v in state.problem.incomplete}
        return Run(values, sums, np.array([self._conditionals[step.variable].overreach for step in steps]))

    def _step(self, step: Step, is_first: bool) -> FloatArray:
        """Draw the column again, and give the new values."""
        state, v = self._state, step.variable
        is_asked = ~np.isnan(state.values[v]) if state.problem.variables[v].may_be_absent else np.True_
        recipients = np.flatnonzero(state.unknown[v] & is_asked)
        if not len(recipients):
            return np.empty(0)
        is_donor = ~state.unknown[v] & state.has_weight
        if not is_donor.any():
            raise DataError("No row with any weight has it observed. Merge groups, or leave the column out.")
        outcome = self._outcome if step.role == "covariate" and not is_first else None
        if outcome is not None:
            # Who is missing may depend on the outcome, so the covariates' model is fitted to the imputed rows too.
            is_donor = state.has_weight & is_asked
        regression = self._regression(step, is_first, is_donor, recipients)
        if step.owner is None:
            values = self._draw(step, regression, outcome, recipients, None)
        else:
            values = self._draw_clusters(step, regression, outcome, state.clusterings[step.owner])
        self._set(v, recipients, values)
        if step.questions and step.owner is None:
            # The rows that answered are a subpopulation, in which the answers say more than they do overall.
            has_answered = np.asarray(~state.unknown[step.questions].all(axis=0))
            is_donor, answering = is_donor & has_answered, recipients[has_answered[recipients]]
            if len(answering) and is_donor.any() and np.ptp(state.values[v, is_donor]):
                regression = self._regression(step, is_first, is_donor, answering)
                self._set(v, answering, self._draw(step, regression, outcome, answering, None))
        return np.asarray(state.values[v].take(recipients))

    def _set(self, v: int, places: IntArray, values: FloatArray) -> None:
        if v in self._sampler.carried:
            values = values + self._sampler.carried[v][self._state.rows[places]]
        self._state.set(v, places, values)

    def _regression(self, step: Step, is_first: bool, is_donor: BoolArray, recipients: IntArray) -> Regression:
        if step.role == "outcome" and self._outcome is not None and not is_first:
            return self._outcome.regression(recipients)
        predictors = step.first_predictors if is_first else step.predictors
        return self._state.regression(step.variable, predictors, is_donor, recipients)

    def _draw_clusters(
        self, step: Step, regression: Regression, outcome: OutcomeModel | None, clustering: Clustering
    ) -> FloatArray:
        """A cluster's rows share one value, which is drawn only if none of them has it."""
        state, clusters = self._state, clustering.codes[regression.recipients]
        values = clustering.own_values(np.where(state.unknown[step.variable], np.nan, state.values[step.variable]))
        is_open = np.isnan(values[clusters])
        if is_open.any():
            wanting, units = np.unique(clusters[is_open], return_inverse=True)
            of_clusters = state.regression_of_clusters(regression, clustering, wanting)
            values[wanting] = self._draw(step, of_clusters, outcome, regression.recipients[is_open], units)
        return np.asarray(values[clusters])

    def _draw(
        self, step: Step, regression: Regression, outcome: OutcomeModel | None, places: IntArray, units: IntArray | None
    ) -> FloatArray:
        """A value for each of the regression's recipients. If those are clusters, `units` has that of each place."""
        if regression.y.min() == regression.y.max():
            return np.full(len(regression.recipients), regression.y[0])
        conditional = self._conditionals[step.variable]
        if step.role == "covariate" and outcome is None and not regression.variable.levels:
            # A start far outside the data would bend the analysis model to itself, and then stay.
            conditional = Matching(_STARTING_DONORS)
        conditional.fit(self._effects[step.variable].added_to(regression, self._rng), self._rng)
        if outcome is None and not step.questions:
            return conditional.sample(self._rng)
        return self._choose(step, conditional, outcome, places, units)

    def _choose(
        self, step: Step, model: Conditional, outcome: OutcomeModel | None, places: IntArray, units: IntArray | None
    ) -> FloatArray:
        """One of some candidates, in proportion to the likelihood of the row's outcome and of its having answered.

        With the present value among the candidates, this leaves the right distribution unchanged, however few they are.
        """
        candidates, chances = model.candidates(self._sampler.candidates, self._rng)
        own, present = slice(None) if units is None else units, np.empty(candidates.shape[1])
        present[own] = self._state.values[step.variable, places]
        options, log_prior = np.vstack([present, candidates]), np.zeros((len(candidates) + 1, len(present)))
        if chances is not None:
            log_prior[0], log_prior[1:] = _LAST_RESORT, np.log(np.maximum(chances, 1e-300))
        parts, asked = self._consequences(step.variable, options[:, own], places, outcome)
        log_likelihood = np.zeros(parts.shape) if outcome is None else outcome.log_likelihood(places, parts - parts[0])
        if step.questions:
            log_likelihood += self._of_answering(asked, np.exp(log_prior[:, own]), places)
        if units is not None:
            log_likelihood = np.array([np.bincount(units, row) for row in log_likelihood])
        log_posterior = log_prior + log_likelihood
        log_posterior[0] = np.maximum(log_posterior[0], _LAST_RESORT)
        picks = chosen(np.exp(log_posterior - log_posterior.max(axis=0)), self._rng)
        if outcome is not None:
            outcome.move(places, parts[picks[own], np.arange(len(places))] - parts[0])
        return np.asarray(options[picks, np.arange(len(picks))])

    def _consequences(
        self, v: int, options: FloatArray, places: IntArray, outcome: OutcomeModel | None
    ) -> tuple[FloatArray, dict[int, BoolArray]]:
        """For each option and place: its part of the linear predictor, and whether each question would be asked."""
        asked: dict[int, BoolArray] = {}
        parts, size = np.zeros(options.shape), max(_BLOCK // len(places), 1)
        for first in range(0, len(options), size):
            block = options[first : first + size]
            cells = self._state.cells(np.tile(places, len(block)))
            cells[v] = block.ravel()
            for question, holds in self._state.problem.follow(cells).items():
                asked.setdefault(question, np.empty(options.shape, dtype=bool))
                asked[question][first : first + size] = holds.reshape(block.shape)
            if outcome is not None:
                parts[first : first + size] = outcome.part(cells).reshape(block.shape)
        return parts, asked

    def _of_answering(self, asked: Mapping[int, BoolArray], prior: FloatArray, places: IntArray) -> FloatArray:
        """The log likelihood of who answered the questions that the column decides on.

        A row that answered must have been asked. If most of these rows answer when asked, one that did not answer
        probably was not asked; and if none of them answered, its silence says nothing.
        """
        answers = ~self._state.unknown[list(asked)][:, None, places]
        holds = np.array(list(asked.values()))
        has_answered, is_asked = answers.any(axis=0), holds.any(axis=0)
        expected = float(((prior * is_asked).sum(axis=0) / prior.sum(axis=0)).sum())
        silence = max(1 - has_answered.sum() / max(expected, 1e-9), 1 / (len(places) + 1))
        return np.where((answers & ~holds).any(axis=0), -np.inf, np.log(silence) * (is_asked & ~has_answered))
