"""Algorithm 1 of Chen and Sadinle, for all rows and draws at once; and the closed forms beside it."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from surveymiss._core.errors import DataError
from surveymiss._core.learners import seeded_copy
from surveymiss._core.types import FloatArray, IntArray
from surveymiss.missing._codebook import Codebook, Variables
from surveymiss.missing._completion import Completion, CompletionRequest
from surveymiss.missing._conditionals.densities import Conditional, Density
from surveymiss.missing._conditionals.matching import DonorModel, is_drawn_from_pool
from surveymiss.missing._conditionals.pool import DonorPool
from surveymiss.missing._data import Incomplete
from surveymiss.missing._donors.clusters import CANDIDATES, ranks_in_clusters
from surveymiss.missing._donors.plan import Plan, PlanRecipients, Step


class StepModel(Protocol):
    """One variable's distribution given a history, fitted to its donors."""

    def draw(self, rows: FloatArray, rng: np.random.Generator, repeats: int) -> FloatArray:
        """`repeats` consecutive draws for each row."""


@dataclass(frozen=True)
class Sampler:
    """The conditional models under one set of row weights. `bandwidths` has a row for each group."""

    data: Incomplete
    conditional: Any
    weights: FloatArray
    bandwidths: Sequence[FloatArray]
    _pools: dict[tuple[int, bool], DonorPool] = field(default_factory=dict)

    def _donor_rows(self, step: Step) -> IntArray:
        return np.concatenate([self.data.rows[step.donor_group][pattern] for pattern in step.donors])

    def _donors(self, step: Step) -> tuple[FloatArray, FloatArray]:
        rows = self._donor_rows(step)
        # If a replicate has lost all of a few donors, they keep their own weights.
        weights = self.weights if self.weights[rows].any() else self.data.weights
        rows = rows[weights[rows] > 0]
        return self.data.values[rows], weights[rows]

    def _pool(self, step: Step, own_weights: bool = False) -> DonorPool:
        key, data = (step.donor_group, own_weights), self.data
        if key not in self._pools:
            weights = data.weights if own_weights else self.weights
            kept = {pattern: rows[weights[rows] > 0] for pattern, rows in data.rows[step.donor_group].items()}
            rows, sizes = np.concatenate(list(kept.values())), {pattern: len(own) for pattern, own in kept.items()}
            self._pools[key] = DonorPool(data.codebook, data.values[rows], weights[rows], sizes)
        return self._pools[key] if self._pools[key].has_any(step.donors) else self._pool(step, True)

    def _density(self, step: Step, variables: Variables) -> Density:
        rows, weights = self._donors(step)
        return Density.fit(
            self.data.codebook, self.conditional, variables, rows, weights, self.bandwidths[step.donor_group], step.size
        )

    def fill(
        self,
        recipients: PlanRecipients,
        wanted: FloatArray,
        request: CompletionRequest,
        rng: np.random.Generator,
        shifts: FloatArray | None = None,
        offsets: FloatArray | None = None,
    ) -> Completion:
        """Draws for the recipients whose `wanted` weight is positive; with no draws, a Gaussian model's means.

        Later draws see the `shifts`, which have a row for each stratum. After dropout, a row's history is lowered by
        its `offsets` before it meets the donors, and the draw is raised by its own.
        """
        data, plan, draws = self.data, recipients.plan, max(request.draws, 1)
        is_wanted = wanted > 0 if recipients.chosen is None else (wanted > 0) & recipients.chosen
        blocks = [rows[is_wanted[rows]] for rows in (data.rows[recipients.group][pattern] for pattern in plan)]
        rows = np.concatenate(blocks)
        drawn = Completion.of_rows(data, rows, wanted[rows], draws)
        by_step = _draws_by_step(plan, blocks, draws, rng)
        for step in sorted(by_step, key=lambda step: len(step.history)):
            model, v = self._model(step, request, rng), step.variable
            is_moved = offsets is not None and not any(v < other < data.codebook.incomplete for other in step.history)
            for repeats, parts in by_step[step].items():
                own = np.concatenate(parts)
                histories, origin = drawn.values.take(own[::repeats], axis=0), drawn.origin[own]
                if offsets is not None and is_moved:
                    histories -= offsets[origin[::repeats]]
                values = self._draw(model, step, histories, origin, repeats, request, rng)
                if offsets is not None and is_moved:
                    values += offsets[origin, v]
                if not request.means_only and isinstance(self.conditional, str):
                    values = data.codebook.restored(values, v, rng)
                drawn.values[own, v] = values if shifts is None else values + shifts[data.stratum_of_row[origin], v]
        return drawn if request.draws else Completion.certain(drawn.values, drawn.weights, drawn.origin)

    def _model(self, step: Step, request: CompletionRequest, rng: np.random.Generator) -> StepModel:
        codebook, kind, v = self.data.codebook, self.conditional, step.variable
        if not isinstance(kind, str):
            model, (rows, weights) = seeded_copy(kind, rng), self._donors(step)
            model.fit(rows[:, step.history], rows[:, v], weights)
            return _UsersModel(model, step, codebook)
        if is_drawn_from_pool(kind, codebook, v, step.history, request):
            bandwidths = self.bandwidths[step.donor_group] if kind == "adjusted" else None
            return DonorModel(self._pool(step), step.donors, step.history, v, step.size, bandwidths)
        conditional = self._density(step, (*step.history, v)).conditional(step.history, (v,))
        return conditional if request.means_only else conditional.without_noise_in(codebook.matched)

    def _draw(
        self,
        model: StepModel,
        step: Step,
        histories: FloatArray,
        origin: IntArray,
        repeats: int,
        request: CompletionRequest,
        rng: np.random.Generator,
    ) -> FloatArray:
        if not request.draws:
            assert isinstance(model, Conditional)  # only a Gaussian model is asked for its means
            return np.asarray(model.mean(histories)[:, 0])
        ranks = self._ranks_in_clusters(step, origin, rng) if request.proper else None
        if ranks is None:
            return np.asarray(model.draw(histories, rng, repeats).ravel())
        candidates = np.sort(model.draw(histories, rng, CANDIDATES).reshape(-1, CANDIDATES), axis=1)
        return np.asarray(candidates[np.arange(len(origin)) // repeats, ranks])

    def _ranks_in_clusters(self, step: Step, recipients: IntArray, rng: np.random.Generator) -> IntArray | None:
        """Every donor speaks for its PSU, whether or not this replicate has it."""
        data, codebook, design = self.data, self.data.codebook, self.data.sample.design
        if design is None or design.psus.max() + 1 == len(design.psus):
            return None
        pool, rows = self._pool(step), self._donor_rows(step)
        outcome = [pool.score_column(step.variable)]
        prediction = pool.regress(step.donors, step.history, outcome, step.size, allow_knots=True)
        scores = codebook.supports[step.variable].scores_of(data.values[rows, step.variable])
        residuals = scores - prediction(codebook.features(data.values[rows], step.history))[:, 0]
        return ranks_in_clusters(residuals - residuals.mean(), design.psus[rows], design.psus[recipients], rng)

    def expected(self, group: int, plan: Plan) -> Completion:
        """Appendix A: rows whose means are those of endless draws, when each pattern has one set of donors."""
        codebook, parts = self.data.codebook, []
        for pattern, routes in plan.items():
            rows = self.data.rows[group][pattern]
            conditional = self._density(routes[0].stages[0][0][0], codebook.everything).conditional(
                codebook.observed(pattern), codebook.missing(pattern)
            )
            values, means, numeric = (
                self.data.values[rows],
                conditional.mean(self.data.values[rows]),
                len(conditional.noise),
            )
            values[:, conditional.targets[:numeric]] = means[:, :numeric]
            weights, origin = self.weights[rows], np.arange(len(rows))
            for v in conditional.targets[numeric:]:
                chances, numeric = means[origin, numeric : numeric + codebook.sizes[v]], numeric + codebook.sizes[v]
                values, origin = np.repeat(values, codebook.sizes[v], axis=0), np.repeat(origin, codebook.sizes[v])
                values[:, v], weights = (
                    np.resize(np.arange(codebook.sizes[v]), len(values)),
                    (weights[:, None] * chances).ravel(),
                )
            parts.append(Completion.certain(values, weights, rows[origin]))
        return Completion.joined(parts)

    def joint_density(self, group: int, plan: Plan, points: FloatArray) -> FloatArray:
        """Equation 17, at points that have every variable."""
        data, total = self.data, np.zeros(len(points))
        for pattern, rows in data.rows[group].items():
            if self.weights[rows].any():
                known = data.codebook.observed(pattern)
                own = self._density(Step(0, known, (pattern,), group, len(rows)), known).conditional(known)
                extrapolation = sum(
                    route.chance * np.prod([self._stage_density(stage, points) for stage in route.stages], axis=0)
                    for route in plan.get(pattern, ())
                )
                total += np.exp(own.log_density(points)) * (extrapolation if pattern in plan else 1)
        return np.asarray(total / self.weights[data.rows_of(group)].sum())

    def _stage_density(self, stage: Sequence[tuple[Step, float]], points: FloatArray) -> FloatArray:
        total = np.zeros(len(points))
        for step, share in stage:
            both = (*step.history, step.variable)
            joint, margin = (self._density(step, both).conditional(known) for known in (both, step.history))
            total += share * np.exp(joint.log_density(points) - margin.log_density(points))
        return total


def _draws_by_step(
    plan: Plan, blocks: Sequence[IntArray], draws: int, rng: np.random.Generator
) -> dict[Step, dict[int, list[IntArray]]]:
    """For each step, the draws that take it, keyed by how many in a row share one history.

    Patterns that take the same step share its fit. A row's first step has one history for all its draws.
    """
    by_step: dict[Step, dict[int, list[IntArray]]] = defaultdict(lambda: defaultdict(list))
    end = 0
    for block, routes in zip(blocks, plan.values(), strict=True):
        start, end = end, end + len(block) * draws
        shares = _split(np.arange(start, end), [route.chance for route in routes], rng)
        for route, on_route in zip(routes, shares, strict=True):
            for position, stage in enumerate(route.stages):
                repeats = draws if position == 0 and len(routes) == len(stage) == 1 else 1
                for (step, _), own in zip(stage, _split(on_route, [share for _, share in stage], rng), strict=True):
                    if own.size:
                        by_step[step][repeats].append(own)
    return by_step


def _split(items: IntArray, chances: list[float], rng: np.random.Generator) -> list[IntArray]:
    if len(chances) == 1:
        return [items]
    choice = np.searchsorted(np.cumsum(chances[:-1]), rng.random(len(items)))
    return [items[choice == index] for index in range(len(chances))]


@dataclass(frozen=True)
class _UsersModel:
    """Its draws are taken as they come, but for the bounds that the user declared."""

    model: Any
    step: Step
    codebook: Codebook

    def draw(self, rows: FloatArray, rng: np.random.Generator, repeats: int) -> FloatArray:
        history = np.repeat(rows[:, self.step.history], repeats, axis=0)
        drawn = np.asarray(self.model.sample(history, rng), dtype=float).reshape(-1, 1)
        levels, support = self.codebook.sizes[self.step.variable], self.codebook.supports[self.step.variable]
        is_valid = np.isin(drawn, np.arange(levels)) if levels else np.isfinite(drawn)
        if len(drawn) != len(history) or not is_valid.all():
            raise DataError(
                "The conditional model's sample() must return one finite number, or category code, for each row."
            )
        return drawn.clip(support.low, support.high) if support.is_declared else drawn
