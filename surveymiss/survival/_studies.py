"""Which imputation does least harm: in simulated data, and in the user's own."""

import dataclasses
import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from surveymiss._core.errors import DataError, counted, refuse_rows, suggestion
from surveymiss._core.limits import CELLS_IN_MEMORY, check_limit
from surveymiss._core.options import check_choice, check_count
from surveymiss._core.parallel import parallel_map, spawn_seeds
from surveymiss._core.types import BoolArray, FloatArray, Frame, MissingRule, Names, Seed
from surveymiss.survival._curve import Curve
from surveymiss.survival._density import check_follow_up, choose_axis
from surveymiss.survival._distributions import Distribution, as_availability, axis_of
from surveymiss.survival._lifetimes import Lifetimes, read_lifetimes
from surveymiss.survival._series import Axis, Settings
from surveymiss.survival._study_table import ImputationStudy
from surveymiss.survival._trials import Trial
from surveymiss.survival._weighting import Weighting

Availability = float | Mapping[int, float]
Draw = Callable[[int, np.random.Generator], tuple[FloatArray, BoolArray]]

# Rows in a batch: few enough for its arrays to stay in the cache.
_BATCH_ROWS = 10_000


def simulate_imputations(
    lifetime: Any,
    censoring: Any,
    *,
    n: int | Sequence[int],
    availability: Availability | Sequence[Availability],
    imputations: int | Sequence[int] = 5,
    repetitions: int = 1000,
    upper: float | None = None,
    hide_event: bool = False,
    estimator: Mapping[str, Any] | None = None,
    rng: Seed = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> ImputationStudy:
    """Compare each imputation method's density with the benchmark's, which weights instead, on simulated data.

    Parameters
    ----------
    lifetime, censoring : SciPy distributions
        A discrete lifetime gets the discrete estimator.
    n : int or list
        The number of rows in a sample. Lists for this and the next two arguments give a grid.
    availability : float, mapping or list
        The chance that a time is known: a number (MCAR), or ``{0: if censored, 1: for an event}`` (MAR).
    imputations : int or list
        How many densities the two multiple methods average.
    repetitions : int
    upper : float, optional
        The end of the interval. By default that of the lifetime's range, or else a 95th percentile.
    hide_event : bool
        Make the indicator missing along with the time.
    estimator : mapping, optional
        Options of `density`, such as ``{"censoring": "nelson_aalen"}``.
    rng, n_jobs, progress
        The seed, the number of workers, and whether to show a progress bar.

    Returns
    -------
    ImputationStudy
        A table with ``plot()``. ``aise`` is a method's average integrated squared error, and ``ratio`` the
        benchmark's over it: below 1, imputing did harm. Each has its Monte Carlo error.

    Examples
    --------
    >>> from scipy import stats
    >>> from surveymiss import survival
    >>> study = survival.simulate_imputations(survival.bimodal, stats.uniform(0, 2), n=200, availability=0.7, rng=1)
    >>> study.to_pandas().set_index("method")["ratio"].idxmax()
    'multiple_hot_deck'
    """
    life, censor = Distribution(lifetime, "lifetime"), Distribution(censoring, "censoring")
    axis, settings = axis_of(life, censor, upper), _settings(estimator)
    sources = []
    for size in _as_list(n, "n"):
        size = check_count("n", size, 2)
        truth = life.on_grid(axis, _grid(axis, settings, size))
        sources.append(_Source({"n": size}, size, partial(_simulated, life, censor, size), truth))
    plan = _Plan(
        axis, settings, _as_list(availability, "availability"), _as_list(imputations, "imputations"), hide_event
    )
    return plan.run(sources, repetitions, rng, n_jobs, progress, "the true density", [])


def compare_imputations(
    data: Frame,
    *,
    time: str,
    event: str,
    availability: Availability | Sequence[Availability],
    imputations: int | Sequence[int] = 5,
    repetitions: int = 1000,
    upper: Any = None,
    discrete: bool = False,
    hide_event: bool = False,
    estimator: Mapping[str, Any] | None = None,
    event_value: Any = None,
    groups: Names | None = None,
    missing: MissingRule = "raise",
    rng: Seed = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> ImputationStudy:
    """Delete times from your own data at random, and see how far each method's density is from the full data's.

    Parameters
    ----------
    data, time, event, upper, discrete, event_value, groups
        As in `density`, but with no survey weights.
    availability, imputations, repetitions, hide_event, estimator, rng, n_jobs, progress
        As in `simulate_imputations`.
    missing : {"raise", "omit"}
        For rows that already have a gap.

    Returns
    -------
    ImputationStudy

    Examples
    --------
    >>> from lifelines.datasets import load_lung
    >>> from surveymiss import survival
    >>> study = survival.compare_imputations(load_lung(), time="time", event="status", availability=0.8, rng=1)
    >>> study.to_pandas().set_index("method")["ratio"].idxmin()
    'mean'
    """
    check_choice("missing", missing, MissingRule)
    cohort, settings = read_lifetimes(data, time, event, event_value, groups), _settings(estimator)
    if cohort.sample.design is not None:
        raise DataError("The study takes rows of equal weight. Give it the design's data.")
    gaps = np.isnan(cohort.time) | np.isnan(cohort.died)
    if missing == "raise":
        for name, values in ((time, cohort.time), (event, cohort.died)):
            refuse_rows(np.isnan(values), name, "is missing", "The study needs complete rows: pass missing='omit'.")
    axis, sources = choose_axis(cohort, upper, discrete), []
    for group, part in enumerate(cohort.parts):
        part = part.among(~gaps[part.rows])
        size = check_count("The number of complete rows", len(part), 2)
        weighting = Weighting.of(part, "complete", settings.censoring)
        check_follow_up(part, weighting, axis)
        times = _grid(axis, settings, size) * axis.length - discrete / 2
        truth = Curve.fit([weighting], axis, settings).pdf(times.round() if discrete else times) * axis.length
        keys = {name + "_" * (name == "n"): values[group] for name, values in cohort.groups.keys.items()} | {"n": size}
        sources.append(_Source(keys, size, partial(_repeated, part), truth))
    plan = _Plan(
        axis, settings, _as_list(availability, "availability"), _as_list(imputations, "imputations"), hide_event
    )
    remarks = [f"Omitted {counted(int(gaps.sum()), 'row')} with missing values."] * bool(gaps.any())
    return plan.run(sources, repetitions, rng, n_jobs, progress, "the full data's estimate", remarks)


@dataclass(frozen=True)
class _Source:
    keys: dict[str, Any]
    size: int
    draw: Draw
    truth: FloatArray


@dataclass(frozen=True)
class _Plan:
    axis: Axis
    settings: Settings
    availabilities: list[Any]
    imputations: list[Any]
    hide_event: bool

    def run(
        self,
        sources: list[_Source],
        repetitions: int,
        rng: Seed,
        n_jobs: int | None,
        progress: bool | None,
        reference: str,
        remarks: list[str],
    ) -> ImputationStudy:
        check_count("repetitions", repetitions, 2)
        counts = tuple(check_count("imputations", count) for count in self.imputations)
        has_mar = any(isinstance(availability, Mapping) for availability in self.availabilities)
        if has_mar and self.hide_event:
            raise DataError("If availability depends on an indicator that is hidden, no method is consistent.")
        keys, tasks = [], []
        for cell, (source, availability) in enumerate(itertools.product(sources, self.availabilities)):
            check_limit("Rows × imputations", 16 * source.size * max(counts), CELLS_IN_MEMORY, "Ask for fewer.")
            chances, by_event = as_availability(availability), isinstance(availability, Mapping)
            label = f"{{0: {chances[0]:g}, 1: {chances[1]:g}}}" if by_event else f"{chances[0]:g}"
            keys.append(source.keys | {"availability": label if has_mar else chances[0]})
            trial = Trial(self.axis, source.truth, self.settings, by_event, self.hide_event, counts)
            step = max(1, _BATCH_ROWS // source.size)
            tasks += [
                (cell, trial, source.draw, chances, min(step, repetitions - done))
                for done in range(0, repetitions, step)
            ]
        seeded = list(zip(tasks, spawn_seeds(rng, len(tasks)), strict=True))
        batches = parallel_map(_run_batch, seeded, n_jobs=n_jobs, progress=progress, description="Simulating")
        errors = [
            np.concatenate([batch for task, batch in zip(tasks, batches, strict=True) if task[0] == cell])
            for cell in range(len(keys))
        ]
        return ImputationStudy(keys, counts, errors, repetitions, self.hide_event, reference, remarks)


def _run_batch(job: tuple[tuple[int, Trial, Draw, tuple[float, float], int], np.random.SeedSequence]) -> FloatArray:
    (_, trial, draw, chances, count), seed = job
    rng = np.random.default_rng(seed)
    time, died = draw(count, rng)
    return trial.errors(time, died, rng.random(time.shape) < np.where(died, chances[1], chances[0]), rng)


def _simulated(
    lifetime: Distribution, censoring: Distribution, size: int, count: int, rng: np.random.Generator
) -> tuple[FloatArray, BoolArray]:
    life, censor = lifetime.draw((count, size), rng), censoring.draw((count, size), rng)
    return np.minimum(life, censor), life <= censor


def _repeated(part: Lifetimes, count: int, rng: np.random.Generator) -> tuple[FloatArray, BoolArray]:
    return np.tile(part.time, (count, 1)), np.tile(part.died == 1, (count, 1))


def _grid(axis: Axis, settings: Settings, size: int) -> FloatArray:
    return axis.grid(max(128, 8 * settings.top_frequency(size)))


def _settings(options: Mapping[str, Any] | None) -> Settings:
    known = [field.name for field in dataclasses.fields(Settings)]
    for name in options or {}:
        if name not in known:
            raise DataError(f"estimator= has no option {name!r}. {suggestion(name, known)}")
    return Settings(**(options or {}))


def _as_list(value: Any, argument: str) -> list[Any]:
    values = [value] if isinstance(value, Mapping | str) or not np.iterable(value) else list(value)
    if not values:
        raise DataError(f"{argument}= is an empty list.")
    return values
