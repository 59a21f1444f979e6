"""The estimators that every model of the missing values offers."""

import html
import math
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Generic, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from surveymiss._core.errors import DataError, warn
from surveymiss._core.estimate import Estimate
from surveymiss._core.imputations import Imputations
from surveymiss._core.limits import CELLS_IN_MEMORY, check_limit
from surveymiss._core.options import as_points, as_probabilities, check_choice, check_count, check_level, refuse_unused
from surveymiss._core.parallel import parallel_map, spawn_seeds
from surveymiss._core.report import Immutable
from surveymiss._core.resampling import Resampler, perturbed_weights, resample
from surveymiss._core.types import FloatArray, Frame, Names, Seed
from surveymiss.missing import _estimands as estimands
from surveymiss.missing._completion import Completion
from surveymiss.missing._data import Incomplete
from surveymiss.missing._estimands import Estimand, Outcome

Method = TypeVar("Method", bound=str)

# Unless draws= is given: the most draws, and the imputed rows aimed at for the estimate and for a replicate.
_DRAWS, _ROWS_FOR_ESTIMATE, _ROWS_FOR_REPLICATE = 100, 1_000_000, 10_000
_BATCHES = 20


@dataclass(frozen=True)
class Run:
    """The options that all the estimators share."""

    method: Any
    draws: int | None
    bootstrap: int
    level: float
    rng: Seed
    n_jobs: int | None
    progress: bool | None
    simultaneous: bool = False


class Model(Immutable, ABC, Generic[Method]):
    """A model turns row weights into a `Completion`. Everything else follows from that."""

    _data: Incomplete
    _arguments: dict[str, Any]
    _METHODS: ClassVar[dict[str, str]]
    assumption: str

    @abstractmethod
    def _is_exact(self, method: str, estimand: Estimand) -> bool:
        """Whether the completion needs no Monte Carlo draws."""

    @abstractmethod
    def _complete(self, weights: FloatArray, method: str, draws: int, rng: np.random.Generator) -> Completion:
        """With no draws, the exact completion."""

    @abstractmethod
    def _fill(self, weights: FloatArray, rng: np.random.Generator) -> Completion:
        """A draw for every incomplete row, whatever its weight, from a model fitted with `weights`."""

    @abstractmethod
    def _resampler(self) -> Resampler: ...

    def _scenarios(self, completion: Completion) -> Iterator[Completion]:
        """A sensitivity analysis can have one set of draws serve many scenarios."""
        yield completion

    def _doubts(self, method: str, has_interval: bool) -> list[str]:
        return []

    def _with(self, **changes: Any) -> Self:
        return type(self)(**self._arguments | changes)

    def __repr__(self) -> str:
        return textwrap.fill(f"{type(self).__name__} of {len(self._data.values):,} rows. {self.assumption}", 100)

    def _repr_html_(self) -> str:
        return f'<pre class="tex2jax_ignore mathjax_ignore">{html.escape(repr(self))}</pre>'

    def mean(
        self,
        columns: Outcome = None,
        *,
        by: Names | None = None,
        method: Method | None = None,
        draws: int | None = None,
        bootstrap: int = 1000,
        level: float = 0.95,
        rng: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Estimate:
        """Full-data means, for each group. A column of text gives the share of each level.

        Parameters
        ----------
        columns : str, list of str or function, optional
            By default, all the model's columns. A function takes a frame and returns a number for each row.
        by : str or list of str, optional
            Categorical variables of the model, complete or not, that define subpopulations.
        method : str, optional
            The estimator; the model's own description lists them.
        draws : int, optional
            Monte Carlo draws for each row. By default 100, and fewer in replicates and in large data.
            The column ``mc_se`` gives the error that they leave, which the intervals include.
        bootstrap : int
            Replicates for the percentile interval, each of which refits everything; 0 for no interval.
        level, rng, n_jobs, progress
            The confidence level, the seed, the number of workers, and whether to show a progress bar.

        Examples
        --------
        >>> from surveymiss import missing
        >>> data = {"sex": ["f", "f", "f", "m", "m"], "y": [2, 2, None, 7, 7]}
        >>> missing.PatternMixture(data, "y", given="sex").mean(bootstrap=0, rng=1).estimate
        array([4.])
        """
        run = Run(method, draws, bootstrap, level, rng, n_jobs, progress)
        return self._estimate(estimands.mean(self._data, columns, by), run)

    def contrast(
        self,
        first: Any,
        second: Any,
        columns: Outcome = None,
        *,
        by: Names | None = None,
        method: Method | None = None,
        draws: int | None = None,
        bootstrap: int = 1000,
        level: float = 0.95,
        rng: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Estimate:
        """The means of the group `first` less those of `second`. The other arguments are those of `mean`.

        Examples
        --------
        >>> from surveymiss import missing
        >>> data = {"arm": ["drug"] * 3 + ["placebo"] * 2, "y": [2, 2, None, 7, 7]}
        >>> missing.PatternMixture(data, "y", groups="arm").contrast("drug", "placebo", bootstrap=0).estimate
        array([-5.])
        """
        run = Run(method, draws, bootstrap, level, rng, n_jobs, progress)
        return self._estimate(estimands.contrast(self._data, first, second, columns, by), run)

    def quantile(
        self,
        column: str,
        probabilities: ArrayLike,
        *,
        by: Names | None = None,
        method: Method | None = None,
        draws: int | None = None,
        bootstrap: int = 1000,
        level: float = 0.95,
        rng: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Estimate:
        """The smallest values at which the full-data CDF reaches the probabilities. Options are those of `mean`.

        Examples
        --------
        >>> from surveymiss import missing
        >>> missing.PatternMixture({"y": [2, 5, 9, None]}, "y").quantile("y", 0.5, bootstrap=0, rng=1).estimate
        array([5.])
        """
        estimand = estimands.distribution(self._data, column, as_probabilities(probabilities), by, inverse=True)
        return self._estimate(estimand, Run(method, draws, bootstrap, level, rng, n_jobs, progress))

    def cdf(
        self,
        column: str,
        at: ArrayLike,
        *,
        simultaneous: bool = False,
        by: Names | None = None,
        method: Method | None = None,
        draws: int | None = None,
        bootstrap: int = 1000,
        level: float = 0.95,
        rng: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Estimate:
        """The full-data share at or below each point. `simultaneous` limits hold for all rows at once.

        The other options are those of `mean`.

        Examples
        --------
        >>> from surveymiss import missing
        >>> missing.PatternMixture({"y": [2, 5, 9, None]}, "y").cdf("y", [0, 9], bootstrap=0, rng=1).estimate
        array([0., 1.])
        """
        estimand = estimands.distribution(self._data, column, as_points(at, "at"), by, inverse=False)
        return self._estimate(estimand, Run(method, draws, bootstrap, level, rng, n_jobs, progress, simultaneous))

    def estimate(
        self,
        statistic: Callable[[Frame, FloatArray], Any],
        *,
        by: Names | None = None,
        method: Method | None = None,
        draws: int | None = None,
        bootstrap: int = 1000,
        level: float = 0.95,
        rng: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Estimate:
        """Any statistic of the full data. Options are those of `mean`.

        Parameters
        ----------
        statistic : function
            ``statistic(frame, weights)`` returns a number, an array, or a mapping from names to numbers. It must
            use the weights. The frame has the model's columns and all its groups. A GraphModel uses "ipw" here
            by default, since the weights of "robust" can be negative.

        Examples
        --------
        >>> import numpy as np
        >>> from surveymiss import missing
        >>> model = missing.PatternMixture({"y": [3, 3, None]}, "y")
        >>> model.estimate(lambda frame, w: np.average(frame["y"] ** 2, weights=w), bootstrap=0).estimate
        array([9.])
        """
        chosen = "ipw" if method is None and "ipw" in self._METHODS else method
        run = Run(chosen, draws, bootstrap, level, rng, n_jobs, progress)
        return self._estimate(estimands.custom(self._data, statistic, by, "Statistic"), run)

    def solve(
        self,
        estimating_function: Callable[[Frame, FloatArray], Any],
        start: Any,
        *,
        by: Names | None = None,
        method: Method | None = None,
        draws: int | None = None,
        bootstrap: int = 1000,
        level: float = 0.95,
        rng: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Estimate:
        """The parameters at which an estimating function has full-data mean zero. Options are those of `mean`.

        Parameters
        ----------
        estimating_function : function
            ``estimating_function(frame, parameters)`` returns, for each row, a number for each parameter.
        start : array_like or mapping
            A first guess. A mapping also names the parameters.

        Examples
        --------
        >>> import numpy as np
        >>> from surveymiss import missing
        >>> model = missing.PatternMixture({"x": [0, 0, 1, 1, 1], "y": [2, 2, 5, 5, None]}, "y", given="x")
        >>> def least_squares(frame, beta):
        ...     residual = frame["y"] - beta[0] - beta[1] * frame["x"]
        ...     return np.column_stack([residual, residual * frame["x"]])
        >>> model.solve(least_squares, {"intercept": 0, "slope": 0}, bootstrap=0).estimate.round(6)
        array([2., 3.])
        """
        estimand = estimands.custom(self._data, estimands.root_of(estimating_function, start), by, "Solution")
        return self._estimate(estimand, Run(method, draws, bootstrap, level, rng, n_jobs, progress))

    def impute(
        self,
        imputations: int = 1,
        *,
        proper: bool = False,
        rng: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Imputations:
        """Completed copies of the data.

        Parameters
        ----------
        imputations : int
        proper : bool
            Refit the model to a bootstrap replicate for each imputation, as Rubin's rules (`pool`) need.
        rng, n_jobs, progress
            As in `mean`.

        Examples
        --------
        >>> from surveymiss import missing
        >>> missing.PatternMixture({"y": [3.0, 3.0, None]}, "y").impute(2, rng=1)[0]
        {'y': array([3., 3., 3.])}
        """
        size = self._data.values.size * check_count("imputations", imputations)
        check_limit("Cells × imputations", size, CELLS_IN_MEMORY, "Ask for fewer imputations at a time.")
        for doubt in self._doubts("regression", False):
            warn(doubt)
        once = partial(self._impute_once, self._resampler() if proper else None)
        completed = parallel_map(
            once, spawn_seeds(rng, imputations), n_jobs=n_jobs, progress=progress, description="Imputing"
        )
        return Imputations(self._data.sample.table, completed, method=self.assumption.rstrip("."), proper=proper)

    def _impute_once(self, resampler: Resampler | None, seed: np.random.SeedSequence) -> dict[str, Any]:
        data, rng = self._data, np.random.default_rng(seed)
        filled = data.values.copy()
        if data.gaps:
            drawn = self._fill(perturbed_weights(data.sample, resampler, rng) if resampler else data.weights, rng)
            filled[drawn.origin] = drawn.values
        return data.columns_from(filled)

    def _estimate(self, estimand: Estimand, run: Run) -> Estimate:
        method = next(iter(self._METHODS)) if run.method is None else run.method
        check_choice("method", method, list(self._METHODS))
        draws, fewer = self._draws(run.draws, method, estimand)
        estimate_seed, bootstrap_seed = spawn_seeds(run.rng, 2)
        completion = self._complete(self._data.weights, method, draws, np.random.default_rng(estimate_seed))
        estimate = self._evaluate(estimand, method, completion, draws)
        mc_se = self._monte_carlo_error(estimand, method, completion, draws) if draws else None

        def replicate(weights: FloatArray, rng: np.random.Generator) -> FloatArray:
            return self._evaluate(estimand, method, self._complete(weights, method, fewer, rng), fewer)

        return self._report(estimand, replace(run, method=method, rng=bootstrap_seed), estimate, replicate, mc_se)

    def _draws(self, asked: int | None, method: str, estimand: Estimand) -> tuple[int, int]:
        """For the estimate and for a replicate."""
        gaps = max(self._data.gaps, 1)
        if self._is_exact(method, estimand):
            refuse_unused(f"with method={method!r}", draws=asked if method in ("ipw", "closed_form") else None)
            return 0, 0
        if asked is None:
            most = min(max(_ROWS_FOR_ESTIMATE // gaps, 2), _DRAWS)
            return most, min(max(_ROWS_FOR_REPLICATE // gaps, 5), most)
        size = gaps * check_count("draws", asked) * len(self._data.space.names)
        check_limit("Incomplete rows × draws × columns", size, CELLS_IN_MEMORY, "Ask for fewer draws.")
        return asked, asked

    def _evaluate(self, estimand: Estimand, method: str, completion: Completion, draws: int) -> FloatArray:
        parts = [completion] if method != "averaged" else (completion.batch(draw, 1, draws) for draw in range(draws))
        found = [np.concatenate([estimand.evaluate(each) for each in self._scenarios(part)]) for part in parts]
        return np.asarray(np.clip(np.mean(found, axis=0), *estimand.bounds))

    def _monte_carlo_error(self, estimand: Estimand, method: str, completion: Completion, draws: int) -> FloatArray:
        """From the spread between batches of the draws."""
        count = min(draws, _BATCHES)
        size, found = draws // count, []
        for first in range(0, count * size, size):
            batch = completion.batch(first, size, draws)
            try:
                found.append(np.concatenate([estimand.evaluate(each) for each in self._scenarios(batch)]))
            except DataError:  # equations may have no solution in a small batch
                return np.array(np.nan)
        return np.asarray(np.std(found, axis=0, ddof=1) * math.sqrt(size / draws)) if count > 1 else np.array(np.nan)

    def _report(
        self,
        estimand: Estimand,
        run: Run,
        estimate: FloatArray,
        replicate: Callable[[FloatArray, np.random.Generator], FloatArray],
        mc_se: FloatArray | None,
    ) -> Estimate:
        check_level(run.level)
        doubts = self._doubts(run.method, check_count("bootstrap", run.bootstrap, 0) > 0)
        for doubt in doubts:
            warn(doubt)
        inference: dict[str, Any] = {}
        notes = np.where(np.isnan(estimate), "No rows have these values, or the statistic is undefined.", "")
        if run.bootstrap:
            options: dict[str, Any] = {"rng": run.rng, "n_jobs": run.n_jobs, "progress": run.progress}
            found = resample(replicate, estimate, self._resampler(), run.bootstrap, **options)
            limits = found.band(estimate, run.level) if run.simultaneous else found.interval(run.level)
            lower, upper = np.where(np.isnan(estimate), np.nan, np.clip(limits, *estimand.bounds))
            inference = {"se": found.se, "lower": lower, "upper": upper, "df": found.df}
            inference["covariance"] = found.covariance if len(estimate) <= 2000 else None
            notes = np.where(
                lower == upper, "Every replicate gave the same value, so the interval says nothing.", notes
            )
            doubts += found.remarks
        else:
            refuse_unused("with bootstrap=0", simultaneous=run.simultaneous or None)
        return Estimate(
            method=f"{estimand.title}, {self._METHODS[run.method]}" + ", with a simultaneous band" * run.simultaneous,
            keys={name: np.resize(labels, len(estimate)) for name, labels in estimand.keys.items()},
            estimate=estimate,
            **inference,
            level=run.level,
            note=notes.tolist(),
            extra=None
            if mc_se is None
            else {"mc_se": np.broadcast_to(np.where(mc_se < 1e-13 * np.abs(estimate), 0, mc_se), estimate.shape)},
            remarks=[self.assumption, *doubts],
            label=estimand.label,
        )
