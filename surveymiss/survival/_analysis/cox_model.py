"""A formula fitted by Cox's partial likelihood in each group of one sample."""

import re
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import pandas as pd
import scipy

from surveymiss._core import limits
from surveymiss._core.errors import DataError, counted, listed, warn
from surveymiss._core.formulas import Terms, split_formula, variables_of
from surveymiss._core.groups import group_rows
from surveymiss._core.types import FloatArray, IntArray
from surveymiss._inference.intervals import Draft
from surveymiss._inference.protocol import SamplingError
from surveymiss._inference.rows import WeightedRows
from surveymiss._models.cox import Ties
from surveymiss._models.cox_problem import CoxProblem, CoxSolution
from surveymiss._models.risk_sets import RiskSets
from surveymiss.survival._analysis.study import Reading, Study, Summarise, explain
from surveymiss.survival._data.reading import given_formula
from surveymiss.survival._data.status import EVENT

_HABITS_OF_R = {
    "strata": "Give the strata apart from the formula, as in strata='site'.",
    "cluster": "For clustered rows, give a design as the data, as in survey.Design(frame, clusters='family').",
    "offset": "A Cox model here takes no offset.",
    "tt": "For covariates that change with time, give a row for each stretch of time, with entry=.",
}


def covariates_of(formula: str, time: str, event: str) -> str:
    """The right side of a Cox model's formula, checked."""
    left, right = split_formula(formula)
    if left is not None:
        raise DataError(f"A Cox formula has nothing on its left: write '~ {right}', and give time= and event= apart.")
    for name, remedy in _HABITS_OF_R.items():
        if re.search(rf"(?<![\w`]){name}\(", right):
            raise DataError(remedy)
    if outcomes := [name for name in variables_of(right) if name in (time, event)]:
        raise DataError(
            f"The formula uses {listed(outcomes)}, which is the outcome, and is not known while a row is at risk. "
            "To see whether an effect changes with time, use check_proportional_hazards()."
        )
    return right


class Covariates:
    """A formula's model matrix, less the intercept, whose place the baseline hazard takes."""

    def __init__(self, right: str, frame: pd.DataFrame) -> None:
        terms = Terms.learn(right, frame)
        self.terms = terms if terms.has_intercept else Terms.learn(f"{right} + 1", frame)
        self.names, self.sources = self.terms.names[1:], self.terms.sources[1:]
        for name, levels in self.terms.levels.items():
            if len(levels) == 1:
                raise DataError(f"Column {name!r} is {levels[0]!r} in all the rows used. Remove it from the formula.")
        cells = len(frame) * len(self.names)
        limits.check_limit("The model matrix's cells", cells, limits.CELLS_IN_MEMORY // 4, "Use fewer terms.")

    def matrix(self, frame: pd.DataFrame) -> FloatArray:
        return self.terms.matrix(frame)[:, 1:]


class CoxModel:
    """`solutions` has the groups that could be fitted, and `failures` says why the others could not."""

    def __init__(
        self, sample: WeightedRows, formula: str, reading: Reading, strata: tuple[str, ...], ties: Ties, robust: bool
    ) -> None:
        right, table = covariates_of(formula, reading.time, reading.event), sample.table
        if outcomes := [name for name in strata if name in (reading.time, reading.event)]:
            raise DataError(f"strata= cannot name {listed(outcomes)}, which is the outcome.")
        self.variables, self.strata_names = tuple(dict.fromkeys([*variables_of(right), *strata])), strata
        self.robust, self.ties = robust, ties
        self.study = study = Study(sample, _given_the_covariates(sample, reading, right), self.variables)
        used = study.rows.domains.rows
        frame = table.to_pandas(self.variables)
        self.frame = frame if isinstance(used, slice) else frame.take(used).reset_index(drop=True)
        self.covariates = Covariates(right, self.frame)
        self.strata = group_rows(table, strata, among=study.cohort.groups.codes >= 0)
        self.solutions: dict[int, CoxSolution] = {}
        self.failures: dict[int, str] = {}
        self._fit(self.covariates.matrix(self.frame))
        self._remark_on_strata()
        if sample.imputed is not None and (doubt := sample.imputed.hazard_doubt(frozenset(variables_of(right)))):
            warn(doubt)
            study.remarks.append(doubt)

    def _fit(self, matrix: FloatArray) -> None:
        study, records = self.study, self.study.records
        for group, span in enumerate(records.spans):
            if study.flaws[group]:
                continue
            entry = None if records.entry is None else records.entry[span]
            is_event = records.status[span] == EVENT
            sets = RiskSets.of(records.time[span], is_event, entry=entry, strata=self.record_strata[span])
            try:
                weights, own = study.weighting.values[span], matrix.T.take(study.positions[span], axis=1).T
                self.solutions[group] = CoxProblem(self.covariates.names, sets, own, weights, self.ties).solve(weights)
            except DataError as error:
                if not study.cohort.groups.keys:
                    raise
                self.failures[group] = str(error)

    @cached_property
    def record_strata(self) -> IntArray:
        return self.strata.codes[self.study.records.rows]

    @cached_property
    def stratum_ends(self) -> FloatArray:
        """The end of each stratum's follow-up."""
        ends = np.zeros(self.strata.count)
        np.maximum.at(ends, self.record_strata, self.study.records.time)
        return ends

    def _remark_on_strata(self) -> None:
        with_events = np.unique(self.record_strata[self.study.records.status == EVENT]) if self.strata_names else [0]
        if (idle := np.setdiff1d(np.arange(self.strata.count), with_events)).size:
            self.study.remarks.append(
                f"No event comes in {counted(len(idle), 'stratum', 'strata')} "
                f"({listed(self.strata.label(each) for each in idle[:6])}), whose rows add nothing to the fit."
            )

    def draft(self, summarise: Summarise) -> Draft:
        statistic = self.study.statistic(summarise)
        draft = self.study.draft(statistic, classical=not self.robust)
        groups = np.repeat(np.arange(len(self.study.flaws)), statistic.estimate.shape[1])
        for group, reason in self.failures.items():
            explain(draft, groups == group, reason)
        return draft

    def solved(self, weights: FloatArray) -> dict[int, CoxSolution]:
        """The groups' solutions at some weights of the records. Those that have none are left out."""
        if weights is self.study.weighting.values:
            return self.solutions
        found = {}
        for group, solution in self.solutions.items():
            try:
                found[group] = solution.problem.solve(weights[self.study.records.spans[group]], solution.point)
            except DataError:
                continue  # the design reports the replicates that have no estimate
        return found


def _given_the_covariates(sample: WeightedRows, reading: Reading, right: str) -> Reading:
    """If a gap depended on a covariate that its model lacked, that covariate's coefficient would be biased."""
    table, used = sample.table, sample.members
    has_gaps = table.is_missing(reading.time)[used].any() or reading.coding.has_unknown_causes
    has_gaps |= table.is_missing(reading.event)[used].any() and reading.coding.blank != "censored"
    if not has_gaps or reading.missingness == "mcar":
        return reading
    more = "" if reading.given is None else f" + {given_formula(table, reading.given)}"
    return replace(reading, given=f"~ {right}{more}")


class ByGroup:
    """A `Summary` of Cox models, from one for each group's solution. A subclass gives those three methods."""

    def __init__(self, model: CoxModel, points: int, weights: FloatArray) -> None:
        self._model, self._weights, self._solutions = model, weights, model.solved(weights)
        self.values = np.full((len(model.study.flaws), points), np.nan)
        for group in self._solutions:
            self.values[group] = self._values(group)

    def _values(self, group: int) -> FloatArray:
        raise NotImplementedError

    def _influence(self, group: int, point: int) -> FloatArray:
        raise NotImplementedError

    def _classical_covariance(self, group: int) -> FloatArray:
        raise NotImplementedError

    def influence(self, point: int) -> FloatArray:
        influence = np.zeros(len(self._weights))
        for group in self._solutions:
            influence[self._model.study.records.spans[group]] = self._influence(group, point)
        return influence

    def classical_error(self) -> SamplingError:
        count, points = self.values.shape
        unknown = np.full((points, points), np.nan)
        blocks = [self._classical_covariance(group) if group in self._solutions else unknown for group in range(count)]
        return SamplingError(
            np.array([block.diagonal() for block in blocks]), partial(scipy.linalg.block_diag, *blocks)
        )


class Coefficients(ByGroup):
    def __init__(self, model: CoxModel, weights: FloatArray) -> None:
        super().__init__(model, len(model.covariates.names), weights)

    def _values(self, group: int) -> FloatArray:
        return self._solutions[group].coefficients

    def _influence(self, group: int, point: int) -> FloatArray:
        solution = self._solutions[group]
        return np.asarray(solution.influences @ solution.problem.to_coefficients[point])

    def _classical_covariance(self, group: int) -> FloatArray:
        solution = self._solutions[group]
        mapping = solution.problem.to_coefficients
        return np.asarray(mapping @ solution.inverse_information @ mapping.T)


class TrendScores(ByGroup):
    """The scores for adding each covariate times g(t) to the model (Grambsch and Therneau 1994), as in R's ``cox.zph``.

    g(t) is the Kaplan–Meier share of events before t. It is that of the whole sample in every replicate.
    """

    def __init__(self, model: CoxModel, clocks: dict[int, FloatArray], weights: FloatArray) -> None:
        self._clocks = clocks
        self._residuals: dict[int, FloatArray] = {}
        super().__init__(model, len(model.covariates.names), weights)

    def _values(self, group: int) -> FloatArray:
        solution = self._solutions[group]
        return np.asarray(solution.likelihood.score(self._clocks[group]) @ solution.problem.from_basis)

    def _influence(self, group: int, point: int) -> FloatArray:
        solution, clock = self._solutions[group], self._clocks[group]
        if group not in self._residuals:
            refitted = solution.influences @ solution.likelihood.information(clock)
            self._residuals[group] = solution.likelihood.score_residuals(clock) - refitted
        return np.asarray(self._residuals[group] @ solution.problem.from_basis[:, point])

    def _classical_covariance(self, group: int) -> FloatArray:
        solution, clock = self._solutions[group], self._clocks[group]
        crossed, mapping = solution.likelihood.information(clock), solution.problem.from_basis
        remaining = solution.likelihood.information(clock**2) - crossed @ solution.inverse_information @ crossed
        return np.asarray(mapping.T @ remaining @ mapping)


def event_clocks(model: CoxModel) -> dict[int, FloatArray]:
    """For each group, one less its Kaplan–Meier curve just before the time of each of its risk sets."""
    records, clocks = model.study.records, {}
    for group, solution in model.solutions.items():
        span, weights = records.spans[group], solution.weights
        entry = None if records.entry is None else records.entry[span]
        sets = RiskSets.of(records.time[span], records.status[span] == EVENT, entry=entry)
        survival = np.cumprod(1 - sets.event_sums(weights[sets.events]) / sets.risk_sums(weights))
        clocks[group] = 1 - np.append(1, survival)[np.searchsorted(sets.times, solution.problem.model.sets.times)]
    return clocks
