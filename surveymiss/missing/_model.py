"""What a model of the missing values must supply, and how any estimand then gets its estimate and interval."""

import math
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np

from surveymiss._core.errors import DataError, warn
from surveymiss._core.limits import CELLS_IN_MEMORY, check_limit
from surveymiss._core.options import check_choice, check_count, check_level, refuse_unused
from surveymiss._core.parallel import spawn_seeds
from surveymiss._core.report import Immutable
from surveymiss._core.slow import watched_map
from surveymiss._core.types import FloatArray, IntArray, Seed
from surveymiss._inference.estimate import Estimate
from surveymiss._inference.hypotheses import t_p_value
from surveymiss._inference.intervals import Draft
from surveymiss._inference.pooling import note_few_df
from surveymiss._inference.resampling import Resampler, Statistic, check_replicates
from surveymiss._inference.scales import IDENTITY
from surveymiss._inference.skewness import TOO_SKEWED
from surveymiss.missing import _checks
from surveymiss.missing._analysis.estimands import Estimand
from surveymiss.missing._completion import Completion, CompletionRequest
from surveymiss.missing._data import Incomplete
from surveymiss.missing._variance import (
    CompletedAnalysis,
    HalfSamples,
    Run,
    Uncertainty,
    Variance,
    by_bootstrap,
    by_jackknife,
    by_rubin,
)

# Unless draws= is given: the most draws, and the imputed rows aimed at. A replicate's own noise only widens the
# interval a little, so it needs far fewer.
_DRAWS, _ROWS_FOR_ESTIMATE = 100, 1_000_000
_DRAWS_FOR_REPLICATE, _ROWS_FOR_REPLICATE = 20, 2_000
_FEWEST_IMPUTATIONS = 20
_BATCHES = 20


class Model(Immutable, ABC):
    """A model turns row weights into a `Completion`. Everything else follows from that."""

    _data: Incomplete
    _arguments: dict[str, Any]
    _METHODS: ClassVar[dict[str, str]]
    # The one of the methods that imputes, as Rubin's rules need.
    _IMPUTING: ClassVar[str]
    assumption: str

    @abstractmethod
    def _is_exact(self, estimand: Estimand, run: Run) -> bool:
        """Whether the completion needs no Monte Carlo draws."""

    @abstractmethod
    def _complete(self, weights: FloatArray, request: CompletionRequest, rng: np.random.Generator) -> Completion:
        """With no draws, the exact completion."""

    @abstractmethod
    def _fill(self, weights: FloatArray, request: CompletionRequest, rng: np.random.Generator) -> Completion:
        """A draw for every incomplete row, whatever its weight, from a model fitted with `weights`."""

    @abstractmethod
    def _resampler(self, within_groups: bool = True) -> Resampler: ...

    @abstractmethod
    def _donor_sets(self) -> dict[str, IntArray]:
        """Each set of rows that others borrow from, under a name for messages."""

    @abstractmethod
    def _warnings(self, request: CompletionRequest, has_interval: bool) -> list[str]: ...

    def _complete_each(self, weights: FloatArray, request: CompletionRequest) -> Iterable[Completion]:
        """The exact completion under each row of weights, of which there are at most `_batch_size`."""
        return (self._complete(own, request, np.random.default_rng(0)) for own in weights)

    @property
    def _batch_size(self) -> int:
        return 1

    def _needs_means_only(self, estimand: Estimand) -> bool:
        return estimand.is_linear and not self._data.codebook.has_bounds

    def _scenarios(self, completion: Completion) -> Iterator[Completion]:
        """A sensitivity analysis can have one set of draws serve many scenarios."""
        yield completion

    def _warnings_of_draws(self, completion: Completion, request: CompletionRequest) -> list[str]:
        """A shift, a tilt or a strategy is meant to go beyond the data."""
        departs = any(self._arguments.get(name) for name in ("carry_shift", "tilt", "strategy"))
        if departs or not request.draws or request.method == "robust":
            return []
        return _checks.of_drawn_values(self._data, completion)

    def _all_warnings(self, request: CompletionRequest, has_interval: bool) -> list[str]:
        clustered = _checks.of_clustered_donors(self._data, self._donor_sets()) if has_interval else []
        return self._warnings(request, has_interval) + clustered

    def _with(self, **changes: Any) -> Self:
        return type(self)(**self._arguments | changes)

    def __repr__(self) -> str:
        return textwrap.fill(f"{type(self).__name__} of {len(self._data.values):,} rows. {self.assumption}", 100)

    def _imputation(self, request: CompletionRequest, rng: np.random.Generator) -> Completion:
        """All the rows in their order, with the gaps filled once."""
        data = self._data
        values = data.values.copy()
        if data.gaps:
            weights = self._imputing_resampler().draw(rng) if request.proper else data.weights
            drawn = self._fill(weights, request, rng)
            values[drawn.origin] = drawn.values
        return Completion(values, data.weights, np.arange(len(values)), np.zeros(len(values), dtype=np.intp))

    def _imputations(
        self, count: int, proper: bool, rng: Seed, n_jobs: int | None, progress: bool | None
    ) -> list[dict[str, Any]]:
        """For each imputation, the user's columns that had gaps. The first is checked as an estimator's draws are."""
        request, seeds = CompletionRequest(self._IMPUTING, proper=proper), spawn_seeds(rng, count)
        first = self._imputation(request, np.random.default_rng(seeds[0]))
        warned(self._warnings_of_draws(first, request) + self._all_warnings(request, proper))

        def columns(completed: Completion) -> dict[str, Any]:
            return self._data.columns_from(next(self._scenarios(completed)).values)

        def once(seed: np.random.SeedSequence) -> dict[str, Any]:
            return columns(self._imputation(request, np.random.default_rng(seed)))

        quicker = "Ask for fewer imputations, or set n_jobs=."
        rest = watched_map(once, seeds[1:], n_jobs=n_jobs, progress=progress, description="Imputing", quicker=quicker)
        return [columns(first), *rest]

    def _imputing_resampler(self) -> Resampler:
        design = self._data.sample.design
        return self._resampler() if design is None else design.at_full_strength

    def _estimate(self, estimand: Estimand, run: Run) -> Estimate:
        run = self._checked(run)
        request = CompletionRequest(
            run.method, means_only=self._needs_means_only(estimand), by_row=estimand.is_regression
        )
        if run.variance == "rubin":
            return self._by_rubin(estimand, run, replace(request, proper=True))
        draws, fewer = self._draws(estimand, run)
        request, for_replicates = replace(request, draws=draws), replace(request, draws=fewer)
        estimate_seed, replicates_seed = spawn_seeds(run.rng, 2)
        completion = self._complete(self._data.weights, request, np.random.default_rng(estimate_seed))
        estimate = self._evaluate(estimand, request, completion)
        messages = warned(self._warnings_of_draws(completion, request) + self._all_warnings(request, run.has_interval))

        def replicate(weights: FloatArray, rng: np.random.Generator) -> FloatArray:
            return self._evaluate(estimand, for_replicates, self._complete(weights, for_replicates, rng))

        def replicates(weights: FloatArray) -> Iterator[FloatArray]:
            return (self._evaluate(estimand, request, each) for each in self._complete_each(weights, request))

        is_smooth = estimand.is_smooth and not (draws and self._data.gaps)
        run = replace(run, rng=replicates_seed)
        found = self._by_resampling(estimand, run, estimate, replicate, replicates if is_smooth else None)
        if draws:
            found = replace(found, extra={"mc_se": self._monte_carlo_error(estimand, completion, draws)})
        return self._report(estimand, run, found, messages)

    def _checked(self, run: Run) -> Run:
        check_choice("variance", run.variance, Variance)
        check_level(run.level)
        default = self._IMPUTING if run.variance == "rubin" else next(iter(self._METHODS))
        method = default if run.method is None else run.method
        check_choice("method", method, list(self._METHODS))
        if run.variance == "rubin" and method != self._IMPUTING:
            raise DataError(
                f"variance='rubin' pools imputations, which method={method!r} does not make. Leave one out."
            )
        if run.variance == "jackknife" and self._data.sample.design is not None:
            raise DataError(
                "variance='jackknife' is for independent rows. For a survey, variance='bootstrap' follows the design, "
                "and its jackknife replicates if it has them."
            )
        replicates = check_replicates("bootstrap", run.bootstrap, 0)
        if run.variance != "bootstrap":
            replicates = replicates or 1000
        elif not replicates:
            refuse_unused("with bootstrap=0", simultaneous=run.simultaneous or None)
        return replace(run, method=method, bootstrap=replicates)

    def _draws(self, estimand: Estimand, run: Run) -> tuple[int, int]:
        """For the estimate and for a replicate."""
        gaps = max(self._data.gaps, 1)
        if self._is_exact(estimand, run):
            refuse_unused(
                f"with method={run.method!r}", draws=run.draws if run.method in ("ipw", "closed_form") else None
            )
            return 0, 0
        if run.draws is None:
            most = min(max(_ROWS_FOR_ESTIMATE // gaps, 2), _DRAWS)
            return most, min(max(_ROWS_FOR_REPLICATE // gaps, 5), most, _DRAWS_FOR_REPLICATE)
        asked = check_count("draws", run.draws)
        size = gaps * asked * len(self._data.codebook.names)
        check_limit("Incomplete rows × draws × columns", size, CELLS_IN_MEMORY, "Ask for fewer draws.")
        return asked, asked

    def _evaluate(self, estimand: Estimand, request: CompletionRequest, completion: Completion) -> FloatArray:
        if request.method == "averaged":
            sets = (completion.batch(draw, 1, request.draws) for draw in range(request.draws))
            found = np.mean([self._in_each_scenario(estimand, each) for each in sets], axis=0)
        else:
            found = self._in_each_scenario(estimand, completion)
        return np.asarray(found.clip(*estimand.bounds))

    def _in_each_scenario(self, estimand: Estimand, completion: Completion) -> FloatArray:
        return np.concatenate([estimand.evaluate(each) for each in self._scenarios(completion)])

    def _monte_carlo_error(self, estimand: Estimand, completion: Completion, draws: int) -> FloatArray:
        """From the spread between batches of the draws."""
        count = min(draws, _BATCHES)
        size = draws // count
        if count == 1:
            return np.array(np.nan)
        batches = (completion.batch(first, size, draws) for first in range(0, count * size, size))
        try:
            found = [self._in_each_scenario(estimand, batch) for batch in batches]
        except DataError:  # equations may have no solution in a small batch
            return np.array(np.nan)
        return np.asarray(np.std(found, axis=0, ddof=1) * math.sqrt(size / draws))

    def _by_resampling(
        self,
        estimand: Estimand,
        run: Run,
        estimate: FloatArray,
        replicate: Statistic,
        smooth_replicates: Callable[[FloatArray], Iterable[FloatArray]] | None,
    ) -> Uncertainty:
        if not run.has_interval:
            return Uncertainty(estimate)
        data, df = self._data, estimand.spread_over(estimand.df, len(estimate))
        if run.variance == "bootstrap":
            return by_bootstrap(replicate, estimate, df, self._resampler(not estimand.pools_groups), run)
        if smooth_replicates is not None:
            return by_jackknife(smooth_replicates, estimate, df, data.blocks(False)[0], self._batch_size, run)
        halves = HalfSamples(len(data.values), data.blocks(not estimand.pools_groups))
        found = by_bootstrap(replicate, estimate, df, halves, run)
        return replace(found, name="delete-half jackknife variance", limits=None)

    def _by_rubin(self, estimand: Estimand, run: Run, request: CompletionRequest) -> Estimate:
        if run.draws is None:
            imputations = min(max(_ROWS_FOR_ESTIMATE // self._data.values.size, _FEWEST_IMPUTATIONS), _DRAWS)
        else:
            imputations = check_replicates("draws", run.draws, 2)
        trial_seed, seed = spawn_seeds(run.rng, 2)
        # One imputation here serves the checks, and tells the estimand its rows before any worker gets a copy.
        trial = self._imputation(request, np.random.default_rng(trial_seed))
        estimand.evaluate(trial.weighted(trial.weights))
        messages = warned(self._warnings_of_draws(trial, request) + self._all_warnings(request, True))
        analyse = partial(self._analyse_imputation, estimand, request, math.ceil(run.bootstrap / imputations))
        df = estimand.df if estimand.complete_df is None else estimand.complete_df
        found = by_rubin(analyse, imputations, partial(estimand.spread_over, df), replace(run, rng=seed))
        return self._report(estimand, run, found, messages)

    def _analyse_imputation(
        self, estimand: Estimand, request: CompletionRequest, replicates: int, seed: np.random.SeedSequence
    ) -> CompletedAnalysis:
        rng = np.random.default_rng(seed)
        completed = self._imputation(request, rng)
        if estimand.covariance is not None and self._data.sample.design is None:
            scenarios = list(self._scenarios(completed))
            return CompletedAnalysis.of(
                list(map(estimand.evaluate, scenarios)), list(map(estimand.covariance, scenarios))
            )

        def statistic(weights: FloatArray) -> FloatArray:
            return self._in_each_scenario(estimand, completed.weighted(weights))

        resampler = self._resampler(not estimand.pools_groups)
        return CompletedAnalysis.resampled(statistic, completed.weights, resampler, replicates, rng)

    def _report(self, estimand: Estimand, run: Run, found: Uncertainty, messages: list[str]) -> Estimate:
        estimate, unknown = found.estimate, np.full(len(found.estimate), np.nan)
        se, df = (unknown, np.full(len(estimate), np.inf)) if found.se is None else (found.se, found.df)
        assert df is not None
        rows = Draft(estimate, se, df, [""] * len(estimate), found.covariance)
        rows.scale = IDENTITY.within(*estimand.bounds)
        rows.note(np.isnan(estimate), "No rows have these values, or the statistic is undefined.")
        title, lower, upper = f"{estimand.title}, {self._METHODS[run.method]}", unknown, unknown
        if found.se is not None:
            lower, upper = _limits(estimand, run, found, rows)
            if estimand.is_regression:
                rows.extra["p_value"] = t_p_value(estimate / np.where(se > 0, se, np.nan), df)
            if run.variance != "bootstrap" or estimand.is_regression or self._arguments.get("strategy"):
                title += f", with {found.name}"
        rows.extra |= found.extra
        if "mc_se" in rows.extra:
            is_rounding = rows.extra["mc_se"] < 1e-13 * np.abs(estimate)
            rows.extra["mc_se"] = np.where(is_rounding, 0, rows.extra["mc_se"])
        return Estimate(
            **rows.fields(lower, upper),
            method=title + ", with a simultaneous band" * run.simultaneous,
            keys={name: np.resize(labels, len(estimate)) for name, labels in estimand.keys.items()},
            level=run.level,
            remarks=[self.assumption, *messages, *found.remarks],
            label=estimand.label,
            kind=estimand.kind,
            variant=estimand.variant,
            between=found.between,
        )


def _limits(estimand: Estimand, run: Run, found: Uncertainty, rows: Draft) -> tuple[FloatArray, FloatArray]:
    """The rows get a note wherever their limits should be doubted."""
    # A regression's limits must agree with its p-values.
    limits = found.t_limits(run) if found.limits is None or estimand.is_regression else found.limits
    lower, upper = np.where(np.isnan(rows.estimate), np.nan, np.clip(limits, *estimand.bounds))
    rows.note(np.resize(estimand.is_skewed, len(lower)) & (rows.se > 0), TOO_SKEWED)
    rows.note(lower == upper, "Every replicate gave the same value, so the interval says nothing.")
    rows.note(np.isnan(rows.se) & ~np.isnan(rows.estimate), "Too few rows to give a variance.")
    if found.between is not None:
        note_few_df(rows, found.between)
    return lower, upper


def warned(messages: list[str]) -> list[str]:
    for message in messages:
        warn(message)
    return messages
