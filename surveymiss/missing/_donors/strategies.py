"""The strategies with donors: move the history to the reference arm's level, draw there, and move the draw back."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from surveymiss._core.types import FloatArray
from surveymiss.missing._completion import CompletionRequest
from surveymiss.missing._data import Incomplete
from surveymiss.missing._donors.plan import Plan, PlanRecipients, make_plan
from surveymiss.missing._donors.restrictions import as_restriction
from surveymiss.missing._donors.sampler import Sampler
from surveymiss.missing._trials.strategies import Trial

# The draws behind each arm's means under MAR, at the least.
_DRAWS_FOR_MEANS = 10


def plans_of(data: Incomplete, trial: Trial) -> list[PlanRecipients]:
    """For each arm, and each arm that lends its patients their later visits."""
    found = []
    for arm in range(data.groups.count):
        rows = data.rows_of(arm)
        for donor_arm in np.unique(trial.donor_arm[rows]).tolist():
            chosen = (trial.donor_arm == donor_arm) & (data.groups.codes == arm)
            patterns = [pattern for pattern, own in data.rows[arm].items() if chosen[own].any()]
            plan = make_plan(data, arm, arm, as_restriction("available"), None, patterns, after_dropout=donor_arm)
            found += [PlanRecipients(arm, plan, chosen)] if plan else []
    return found


class MeanOffsets:
    """For each row and visit, the mean under its strategy less the mean of the arm that lends its donors.

    An arm's means are linear in the covariates, and are fitted to its data as the donors complete them under MAR.
    """

    def __init__(self, data: Incomplete, trial: Trial) -> None:
        self._data, self._trial, codebook = data, trial, data.codebook
        given = codebook.features(data.values, range(codebook.incomplete, len(codebook.names)))
        self._design = np.column_stack([np.ones(len(given)), given])
        arms, available = range(data.groups.count), as_restriction("available")
        self._plans: Sequence[Plan] = [make_plan(data, arm, arm, available, None) for arm in arms]

    @staticmethod
    def are_needed(data: Incomplete, trial: Trial) -> bool:
        is_borrowing = trial.donor_arm != data.groups.codes
        is_moved = (trial.strategy == "last_mean") | (is_borrowing & (trial.strategy != "copy_reference"))
        return bool((is_moved & trial.after[:, -1]).any())

    def __call__(self, sampler: Sampler, request: CompletionRequest, rng: np.random.Generator) -> FloatArray:
        data, visits = self._data, self._data.codebook.incomplete
        request = replace(request, draws=max(request.draws, _DRAWS_FOR_MEANS), means_only=True)
        coefficients = np.array([self._coefficients(arm, sampler, request, rng) for arm in range(len(self._plans))])
        own, reference = (
            np.einsum("ij,ijt->it", self._design, coefficients[arms])
            for arms in (data.groups.codes, self._trial.donor_arm)
        )
        offsets = np.zeros_like(data.values)
        offsets[:, :visits] = self._trial.centres(np.arange(len(own)), own, reference) - reference
        return offsets

    def _coefficients(
        self, arm: int, sampler: Sampler, request: CompletionRequest, rng: np.random.Generator
    ) -> FloatArray:
        data, visits, rows = self._data, self._data.codebook.incomplete, self._data.rows_of(arm)
        weights = sampler.weights if sampler.weights[rows].any() else data.weights
        completed = np.nan_to_num(data.values[:, :visits])
        if self._plans[arm]:
            drawn = sampler.fill(PlanRecipients(arm, self._plans[arm]), weights, request, rng)
            completed[drawn.origin[:: request.draws]] = (
                drawn.values[:, :visits].reshape(-1, request.draws, visits).mean(1)
            )
        roots = np.sqrt(weights[rows])[:, None]
        return np.asarray(np.linalg.lstsq(self._design[rows] * roots, completed[rows] * roots, rcond=1e-10)[0])
