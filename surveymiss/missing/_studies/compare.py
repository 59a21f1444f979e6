"""The door of a simulation study: its arguments, a pilot that checks them, and the run."""

import inspect
import time
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from surveymiss._core.errors import DataError, counted, listed, warn
from surveymiss._core.frames import Table
from surveymiss._core.limits import CELLS_IN_MEMORY, SCENARIOS, check_limit
from surveymiss._core.options import as_generator, as_points, check_choice, check_count, check_level
from surveymiss._core.parallel import parallel_map
from surveymiss._core.slow import say_if_long
from surveymiss._core.types import Frame, Seed
from surveymiss.missing._studies.measures import FIELDS
from surveymiss.missing._studies.ordering import order_by_values
from surveymiss.missing._studies.plan import COMPLETE_CASES, FULL_DATA, Outcome, Step, StudyPlan
from surveymiss.missing._studies.recording import recorded_warnings
from surveymiss.missing._studies.results import Rows, SetupError, Truth, read_analyses
from surveymiss.missing._studies.table import SimulationStudy

# The pilot's repetitions are the study's first. It goes on only while some method has yet to succeed.
_SHORTEST_PILOT, _LONGEST_PILOT = 2, 10


def compare_imputations(
    population: Frame | Callable[[int, np.random.Generator], Frame],
    *,
    n: int | Sequence[int],
    delete: Callable[..., Frame] | Mapping[Any, Callable[..., Frame]],
    methods: Mapping[str, Callable[..., Any] | str],
    analysis: Callable[[Frame], Any],
    truth: Any = None,
    repetitions: int = 500,
    level: float = 0.95,
    null: float | Sequence[float] = 0.0,
    rng: Seed = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> SimulationStudy:
    """Judge methods for missing data by the analysis that follows them, in repeated samples with a known truth.

    Each repetition draws a sample, deletes values, and gives the same incomplete frame to every method. A method's
    completed frames are analysed and pooled by Rubin's rules. Failures and warnings are counted, and stop nothing.

    Parameters
    ----------
    population : frame or callable
        A frame, whose rows are drawn with replacement, or a function ``(n, rng)`` that returns a sample.
    n : int or list of int
        The rows in a sample. A list gives a grid.
    delete : callable or mapping
        A function ``(frame, rng)`` that returns the frame with gaps, usually by `ampute`. A mapping from names to such
        functions gives a grid of scenarios, which share their samples.
    methods : mapping
        By name: "complete_cases", "full_data" (before the deletion), or a function ``(frame, rng)``. The function
        returns `Imputations`, a list of completed frames, or one. A method that imputes nothing, such as weighting,
        returns its own result, with the rows that `analysis` has. A function that needs no `rng` may leave it out.
    analysis : callable
        It takes a complete frame, and returns an Estimate, a test, a fit from statsmodels or lifelines, or the tuple
        ``(estimates, variances)``, to which the degrees of freedom may be added.
    truth : float, list, mapping or Estimate, optional
        By default the analysis of the whole population, if that is a frame. A mapping chooses the rows to judge.
    repetitions : int
    level : float
        The confidence level, which must be the analysis's too.
    null : float or list of float
        The power is the share of intervals that exclude this value. Give 1 for odds ratios.
    rng, n_jobs, progress
        The seed, the number of workers, and whether to show a progress bar.

    Returns
    -------
    SimulationStudy
        Bias, empirical and model standard errors, root mean squared error, coverage, width and power, each with its
        Monte Carlo standard error.

    See Also
    --------
    ampute : Deletes values by a stated mechanism.
    rbridge.imputer : Makes a method of R's mice or smcfcs.

    References
    ----------
    Morris, White and Crowther (2019). Using simulation studies to evaluate statistical methods. Statistics in
    Medicine 38, 2074–2102.

    Examples
    --------
    >>> from surveymiss import datasets, missing
    >>> study = missing.compare_imputations(
    ...     datasets.api()[["api00", "meals"]],
    ...     n=200,
    ...     delete=lambda frame, rng: missing.ampute(frame, "api00", share=0.4, mechanism="mnar", rng=rng),
    ...     methods={"undeleted": "full_data", "mean": lambda frame: frame.fillna(frame.mean())},
    ...     analysis=lambda frame: (frame["api00"].mean(), frame["api00"].var() / len(frame)),
    ...     repetitions=20,
    ...     rng=1,
    ... )
    >>> (study.to_pandas()["coverage"] > 0.5).tolist()
    [True, False]
    """
    check_level(level)
    repetitions = check_count("repetitions", repetitions, 2)
    has_sizes, has_scenarios = np.ndim(n) > 0, isinstance(delete, Mapping)
    sizes = _read_sizes(list(np.ravel(n).tolist()))
    deletions = _read_deletions(delete if isinstance(delete, Mapping) else {"": delete})
    steps = _read_methods(methods)
    check_limit("Scenarios", len(sizes) * len(deletions), SCENARIOS, "Use a coarser grid.")
    if not callable(analysis):
        raise DataError("analysis= takes a function of one complete frame.")
    entropy = tuple(as_generator(rng).integers(2**63, size=2).tolist())
    trial_rng = np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=(max(sizes), 0)))
    draw, known = _read_population(population, analysis, truth, max(sizes), level, trial_rng)
    nulls = as_points(null, "null")
    if len(nulls) not in (1, len(known.terms)):
        raise DataError(f"null= takes one number, or one for each of {listed(known.terms, 12)}.")
    cells = len(sizes) * len(deletions) * len(steps) * repetitions * len(known.terms) * len(FIELDS)
    check_limit("The results", cells, CELLS_IN_MEMORY, "Ask for fewer repetitions.")

    plan = StudyPlan(draw, deletions, steps, analysis, known, level, entropy)
    done = _pilot(plan, sizes, repetitions, n_jobs)
    # Sizes alternate, so that workers get like shares of the work.
    tasks = [(size, each) for each in range(repetitions) for size in sizes if (size, each) not in done]
    found = parallel_map(plan.repeat, tasks, n_jobs=n_jobs, progress=progress, description="Simulating")
    done.update(zip(tasks, found, strict=True))

    scenarios, outcomes = [], []
    for size in sizes:
        for position, name in enumerate(deletions):
            scenarios.append(({"n": size} if has_sizes else {}) | ({"scenario": name} if has_scenarios else {}))
            outcomes.append([done[size, each][position] for each in range(repetitions)])
    samples = f"{repetitions:,} samples" + ("" if has_sizes else f" of {counted(sizes[0], 'row')}")
    return SimulationStudy(samples, scenarios, list(steps), outcomes, known, nulls, level)


def _pilot(
    plan: StudyPlan, sizes: Sequence[int], repetitions: int, n_jobs: int | None
) -> dict[tuple[int, int], list[list[Outcome]]]:
    """The first repetitions, run here so that a fault of the set-up is an error before the long run."""
    import joblib

    done: dict[tuple[int, int], list[list[Outcome]]] = {}
    failing, seconds = dict.fromkeys(plan.methods, ""), []
    for repetition in range(min(_LONGEST_PILOT, repetitions)):
        if repetition >= _SHORTEST_PILOT and not failing:
            break
        start = time.perf_counter()
        for size in sizes:
            try:
                done[size, repetition] = plan.repeat((size, repetition), is_pilot=True)
            except SetupError as error:
                raise DataError(str(error)) from error.__cause__
            for name, outcomes in zip(plan.methods, zip(*done[size, repetition], strict=True), strict=True):
                if any(outcome.succeeded for outcome in outcomes):
                    failing.pop(name, None)
                elif name in failing:
                    failing[name] = outcomes[0].error or "It gave no estimate."
        seconds.append(time.perf_counter() - start)
    for name, reason in failing.items():
        message = f"The method {name!r} failed in each of the first {len(seconds)} repetitions. {reason}"
        if len(failing) == len(plan.methods):
            raise DataError(message)
        warn(message)
    # parallel_map refuses a bad n_jobs.
    workers = joblib.effective_n_jobs(n_jobs) if n_jobs is None or (isinstance(n_jobs, int) and n_jobs) else 1
    say_if_long(min(seconds) * repetitions / workers, "Ask for fewer repetitions, or set n_jobs=.")
    return done


def _read_population(
    population: Any, analysis: Callable[[Frame], Any], truth: Any, size: int, level: float, rng: np.random.Generator
) -> tuple[Callable[[int, np.random.Generator], Table], Truth]:
    if callable(population):
        draw = partial(_generated, population)
        rows = _trial_analysis(partial(draw, size, rng), analysis, level)
        if truth is None and not rows.is_test:
            raise DataError(f"A population that is a function needs truth=, for the rows {listed(rows.terms, 12)}.")
        return draw, Truth.of(truth, rows)
    table = Table(population, "the population")
    table.require_rows()
    table = table.take(order_by_values(table))
    return partial(_sampled, table), Truth.of(truth, _read_analysis(analysis(table.native()), level))


def _trial_analysis(draw: Callable[[], Table], analysis: Callable[[Frame], Any], level: float) -> Rows:
    """The rows that the analysis has when nothing is deleted. It may fail in some samples, or lack a rare group."""
    found: list[Rows] = []
    errors: list[Exception] = []
    while len(found) < _SHORTEST_PILOT and len(errors) < _LONGEST_PILOT:
        frame = draw().native()
        with recorded_warnings():
            try:
                result = analysis(frame)
            except Exception as error:
                errors.append(error)
                continue
            found.append(_read_analysis(result, level))
    if not found:
        raise errors[0]
    return max(found, key=lambda rows: len(rows.terms))


def _read_analysis(result: Any, level: float) -> Rows:
    try:
        return read_analyses([result], level)
    except SetupError as error:
        raise DataError(str(error)) from None


def _generated(generator: Callable[[int, np.random.Generator], Frame], size: int, rng: np.random.Generator) -> Table:
    return Table(generator(size, rng), "what the population's function returns")


def _sampled(population: Table, size: int, rng: np.random.Generator) -> Table:
    """With replacement, so that the rows are independent and the population's own value is the exact truth."""
    sample = population.take(rng.integers(len(population), size=size))
    # Labels that repeat would break a method's assignments.
    return Table(sample.native().reset_index(drop=True)) if sample.library == "pandas" else sample


def _read_sizes(sizes: list[Any]) -> list[int]:
    if not sizes or len(set(sizes)) < len(sizes):
        raise DataError("n= takes a number of rows, or a list of different ones.")
    checked = [check_count("n", size, 2) for size in sizes]
    check_limit("The rows of a sample", max(checked), CELLS_IN_MEMORY, "Use a smaller n.")
    return checked


def _read_deletions(deletions: Mapping[Any, Any]) -> dict[Any, Step]:
    if not deletions or not all(map(callable, deletions.values())):
        raise DataError("delete= takes a function (frame, rng), or a mapping from names to such functions.")
    return {name: _with_rng(function) for name, function in deletions.items()}


def _read_methods(methods: Any) -> dict[str, Step | str]:
    if not (isinstance(methods, Mapping) and methods and all(isinstance(name, str) for name in methods)):
        raise DataError("methods= takes a mapping from names to methods, such as {'dropped': 'complete_cases'}.")
    for name, method in methods.items():
        if not callable(method):
            check_choice(f"methods[{name!r}]", method, (COMPLETE_CASES, FULL_DATA))
    return {name: _with_rng(method) if callable(method) else method for name, method in methods.items()}


def _with_rng(function: Callable[..., Any]) -> Step:
    """A second argument is the generator if it has no default. So is any argument that is called rng."""
    try:
        parameters = inspect.signature(function).parameters
    except (TypeError, ValueError):  # some compiled functions have no signature
        return function
    if "rng" in parameters and parameters["rng"].kind != inspect.Parameter.POSITIONAL_ONLY:
        return partial(_by_keyword, function)
    required = [each for each in parameters.values() if each.default is each.empty and each.kind <= each.VAR_POSITIONAL]
    takes_any = any(each.kind == each.VAR_POSITIONAL for each in required)
    return function if len(required) > 1 or takes_any else partial(_without_rng, function)


def _by_keyword(function: Callable[..., Any], frame: Frame, rng: np.random.Generator) -> Any:
    return function(frame, rng=rng)


def _without_rng(function: Callable[[Frame], Any], frame: Frame, rng: np.random.Generator) -> Any:
    return function(frame)
