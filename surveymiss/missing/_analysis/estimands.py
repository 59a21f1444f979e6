"""What is estimated: functions of a completion, which know nothing of how it was made."""

import itertools
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import scipy

from surveymiss._core.errors import DataError, listed, warn
from surveymiss._core.groups import Groups
from surveymiss._core.limits import CELLS_IN_MEMORY, MODEL_COLUMNS, check_limit
from surveymiss._core.options import as_names
from surveymiss._core.types import BoolArray, FloatArray, Frame, IntArray, Names
from surveymiss._core.weighted import weighted_cdf, weighted_quantile
from surveymiss._inference.skewness import has_skewed_terms
from surveymiss.missing._completion import Completion
from surveymiss.missing._data import Incomplete

Outcome = Names | Callable[[Frame], Any] | None


@dataclass(frozen=True)
class Estimand:
    """`keys` are read after the first evaluation, which may fill them in.

    It `is_linear` if it depends on the missing values only through their means. `df` has an entry for each row,
    or for each equal run of rows. It `is_smooth` if leaving out one row at a time shows its variance. `covariance`
    and `complete_df` are those of one completed data set of independent rows, for Rubin's rules. `is_skewed` marks
    the rows whose observed values are too skewed for their limits.
    """

    title: str
    label: str
    evaluate: Callable[[Completion], FloatArray]
    keys: dict[str, Any]
    df: FloatArray
    is_linear: bool = False
    bounds: tuple[float, float] = (-np.inf, np.inf)
    pools_groups: bool = False
    is_smooth: bool = True
    covariance: Callable[[Completion], FloatArray] | None = None
    complete_df: FloatArray | None = None
    is_skewed: BoolArray | bool = False
    kind: str = "estimate"
    variant: str = ""

    @property
    def is_regression(self) -> bool:
        return self.kind == "coefficient"

    def spread_over(self, df: FloatArray, size: int) -> FloatArray:
        """`df` for each of a result's rows, which repeat for each scenario of a sensitivity analysis."""
        rows = len(next(iter(self.keys.values()), [0]))
        return np.resize(np.repeat(df, rows // len(df)), size)


class ModelGroups:
    """The model's groups, crossed with the levels of some of its categorical variables."""

    def __init__(self, data: Incomplete, by: Names | None, *, grouped: bool = True) -> None:
        self._data, self._grouped, codebook = data, grouped, data.codebook
        self.variables = [codebook.index(name, "by=") for name in as_names(by, "by") if name not in data.groups.keys]
        if codebook.numeric(self.variables):
            name = codebook.names[codebook.numeric(self.variables)[0]]
            raise DataError(f"by= needs categories, and {name!r} is numeric. Make the model with categorical={name!r}.")
        self._sizes = [data.groups.count if grouped else 1, *(codebook.sizes[v] for v in self.variables)]
        self.count = int(np.prod(self._sizes, dtype=object))
        check_limit("Subpopulations", self.count, CELLS_IN_MEMORY // 1000, "Use fewer columns in by=.")
        group, *codes = np.unravel_index(np.arange(self.count), self._sizes)
        keys = {name: labels[group] for name, labels in data.groups.keys.items() if grouped}
        keys |= {
            codebook.names[v]: np.asarray(codebook.levels[v])[code]
            for v, code in zip(self.variables, codes, strict=True)
        }
        self.crossed = Groups(np.empty(0, dtype=np.intp), keys, self.count).crossed

    def of(self, completion: Completion) -> IntArray:
        cell = self._data.groups.codes[completion.origin] * self._grouped
        for v, size in zip(self.variables, self._sizes[1:], strict=True):
            cell = cell * size + completion.values[:, v].astype(np.intp)
        return cell

    def df(self, variables: Sequence[int] | None = None) -> FloatArray:
        """For each cell and variable, from the rows known to be there. By default, the least over the variables."""
        data, known = self._data, self._known()
        cells = Groups(self.of(known), {}, self.count).rows()
        found = np.array([data.df_of(known.origin[rows], variables or data.codebook.everything) for rows in cells])
        return np.asarray(found.ravel() if variables else found.min(axis=1))

    def is_skewed(self, v: int) -> BoolArray:
        """For each cell, whether the observed values of a numeric variable are too skewed for their mean's limits."""
        known = self._known(v)
        cell, weights, values = self.of(known), known.weights, known.values[:, v]

        def sums(terms: FloatArray) -> FloatArray:
            return np.asarray(np.bincount(cell, terms, self.count), dtype=float)

        means = sums(weights * values) / self.totals(cell, weights)
        return has_skewed_terms(sums(1.0 * (weights != 0)), weights * (values - means[cell]), sums)

    def _known(self, *also: int) -> Completion:
        """The rows whose cell is observed, and these variables too."""
        data = self._data
        rows = np.flatnonzero(~np.isnan(data.values[:, [*self.variables, *also]]).any(axis=1))
        return Completion.certain(data.values[rows], data.weights[rows], rows)

    def totals(self, cell: IntArray, weights: FloatArray) -> FloatArray:
        """NaN for a cell with no weight to speak of."""
        totals = np.bincount(cell, weights, self.count)
        return np.where(totals > 1e-12 * totals.sum(), totals, np.nan)

    def each(self, completion: Completion, function: Callable[[Completion], Any], width: int) -> FloatArray:
        cell = self.of(completion)
        found = np.full((self.count, width), np.nan)
        for index in np.flatnonzero(self.totals(cell, completion.weights) > 0):
            found[index] = function(completion if self.count == 1 else completion.take(np.flatnonzero(cell == index)))
        return found.ravel()


def mean(data: Incomplete, outcome: Outcome, by: Names | None) -> Estimand:
    codebook, cells = data.codebook, ModelGroups(data, by)
    # Each row of the result: a variable, and the code of a level if its share is wanted.
    wanted: dict[str, tuple[int, int | None]] = {}
    if not callable(outcome):
        for name in codebook.names[: codebook.incomplete] if outcome is None else as_names(outcome, "columns"):
            v = codebook.index(name, "mean()")
            levels = codebook.levels[v]
            if levels is None or codebook.level_values(v) is not None:
                wanted[name] = v, None
            else:
                wanted |= {f"{name}={level}": (v, code) for code, level in enumerate(levels)}
        if not wanted:
            raise DataError("mean() needs at least one column.")

    def columns_of(completion: Completion) -> list[FloatArray]:
        if callable(outcome):
            return [_per_row(outcome, data, completion).reshape(len(completion))]
        values = completion.values
        return [codebook.numbers(values, v) if code is None else values[:, v] == code for v, code in wanted.values()]

    def evaluate(completion: Completion) -> FloatArray:
        cell, weights = cells.of(completion), completion.weights
        sums = np.column_stack([np.bincount(cell, weights * column, cells.count) for column in columns_of(completion)])
        return (sums / cells.totals(cell, weights)[:, None]).ravel()

    def covariance(completion: Completion) -> FloatArray:
        columns = np.column_stack(columns_of(completion))
        unknown = np.full((columns.shape[1],) * 2, np.nan)
        members = Groups(cells.of(completion), {}, cells.count).rows()
        blocks = [np.cov(columns[rows].T) / len(rows) if len(rows) > 1 else unknown for rows in members]
        return np.asarray(scipy.linalg.block_diag(*blocks))

    known = covariance if cells.count * max(len(wanted), 1) <= MODEL_COLUMNS else None
    if callable(outcome):
        return Estimand(
            "Mean of a function", "mean", evaluate, cells.crossed(), cells.df(), covariance=known, kind="mean"
        )
    keys, df = cells.crossed({"column": list(wanted)}), cells.df([v for v, _ in wanted.values()])
    is_linear = all(v >= codebook.incomplete for v in cells.variables)
    never = np.zeros(cells.count, dtype=bool)
    is_skewed = np.column_stack([never if codebook.sizes[v] else cells.is_skewed(v) for v, _ in wanted.values()])
    return Estimand(
        "Mean", "mean", evaluate, keys, df, is_linear, covariance=known, is_skewed=is_skewed.ravel(), kind="mean"
    )


def contrast(data: Incomplete, first: Any, second: Any, outcome: Outcome, by: Names | None) -> Estimand:
    means, (a, b) = mean(data, outcome, by), map(data.groups.index, (first, second))
    if a == b:
        raise DataError(f"A contrast needs two different groups, not {first!r} twice.")

    def evaluate(completion: Completion) -> FloatArray:
        by_group = means.evaluate(completion).reshape(data.groups.count, -1)
        return np.asarray(by_group[a] - by_group[b])

    def covariance(completion: Completion) -> FloatArray:
        assert means.covariance is not None
        whole, count = means.covariance(completion), data.groups.count
        blocks = whole.reshape(count, len(whole) // count, count, -1)
        return np.asarray(blocks[a, :, a] + blocks[b, :, b])

    keys = {
        name: np.split(labels, data.groups.count)[0]
        for name, labels in means.keys.items()
        if name not in data.groups.keys
    }
    return Estimand(
        f"Mean, {first} less {second}",
        "difference",
        evaluate,
        keys,
        means.df.reshape(data.groups.count, -1)[[a, b]].min(axis=0),
        means.is_linear,
        covariance=covariance if means.covariance else None,
        kind="contrast",
    )


def distribution(data: Incomplete, column: str, points: FloatArray, by: Names | None, *, inverse: bool) -> Estimand:
    cells, v = ModelGroups(data, by), data.codebook.index(column, "The first argument")
    function = weighted_quantile if inverse else weighted_cdf

    def evaluate(completion: Completion) -> FloatArray:
        return cells.each(
            completion, lambda own: function(data.codebook.numbers(own.values, v), own.weights, points), len(points)
        )

    if inverse:
        keys = cells.crossed({"probability": points})
        return Estimand(
            f"Quantile of {column}", column, evaluate, keys, cells.df([v]), is_smooth=False, kind="quantile"
        )
    return Estimand(
        f"CDF of {column}",
        f"share with {column} at or below",
        evaluate,
        cells.crossed({"at": points}),
        cells.df([v]),
        bounds=(0, 1),
        kind="share",
    )


def custom(data: Incomplete, statistic: Callable[[Frame, FloatArray], Any], by: Names | None, title: str) -> Estimand:
    if not callable(statistic):
        raise DataError(
            "The statistic is a function of a frame and its row weights, which returns one or more numbers."
        )
    grouped = bool(set(as_names(by, "by")) & set(data.groups.keys))
    cells = ModelGroups(data, by, grouped=grouped)
    keys: dict[str, Any] = {}
    terms: list[Any] = []

    def once(completion: Completion) -> FloatArray:
        result = _calling(statistic, data, completion.frame(data), completion.weights.copy())
        labels = list(result.keys()) if isinstance(result, Mapping | pd.Series) else None
        numbers = np.asarray(list(result.values()) if isinstance(result, Mapping) else result, dtype=float).ravel()
        if not terms:
            terms.extend(range(len(numbers)) if labels is None else map(str, labels))
            keys.update(cells.crossed({"term": terms} if labels or len(terms) > 1 else None))
        if len(numbers) != len(terms):
            raise DataError(f"The statistic returned {len(terms)} numbers and then {len(numbers)}.")
        return numbers

    def evaluate(completion: Completion) -> FloatArray:
        if not terms:
            cell = cells.of(completion)
            largest = completion.take(np.flatnonzero(cell == np.nanargmax(cells.totals(cell, completion.weights))))
            _warn_if_weights_are_ignored(once, largest)
        return cells.each(completion, once, len(terms))

    return Estimand(title, "estimate", evaluate, keys, cells.df(), pools_groups=not grouped, is_smooth=False)


def _warn_if_weights_are_ignored(statistic: Callable[[Completion], FloatArray], completion: Completion) -> None:
    found = statistic(completion)
    # Any statistic that reads the weights is changed, or broken, by one of these.
    for weights in (
        np.full(len(completion), np.nan),
        np.abs(completion.weights) * np.geomspace(1, 1e3, len(completion)),
    ):
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore")
                if not np.array_equal(found, statistic(replace(completion, weights=weights))):
                    return
        except Exception:
            return
    warn("The statistic ignores its weights, so it is wrong: rows stand for unequal shares. Use its second argument.")


def root_of(function: Callable[[Frame, FloatArray], Any], start: Any) -> Callable[[Frame, FloatArray], Any]:
    """The statistic that sets the weighted mean of an estimating function to zero."""
    names = list(start.keys()) if isinstance(start, Mapping | pd.Series) else None
    guess = np.array([start[name] for name in names] if names else start, dtype=float, ndmin=1)
    solved: list[FloatArray] = []

    def statistic(frame: Frame, weights: FloatArray) -> Any:
        def scores(parameters: FloatArray) -> FloatArray:
            found = np.asarray(function(frame, parameters), dtype=float)
            if found.shape not in ((len(weights), len(guess)), (len(weights) * len(guess),)):
                raise DataError(
                    f"The estimating function must return {len(guess)} numbers a row, not the shape {found.shape}."
                )
            return found.reshape(len(weights), -1)

        shares = weights / weights.sum()
        # Replicates start from the first solution, which is close to theirs.
        found = scipy.optimize.root(lambda parameters: shares @ scores(parameters), solved[0] if solved else guess)
        if not (found.success or (np.abs(found.fun) <= 1e-9 * (np.abs(shares) @ np.abs(scores(found.x)))).all()):
            raise DataError(
                f"The estimating equations were not solved. {' '.join(found.message.split())} Try another start."
            )
        solved[:] = solved or [found.x]
        return dict(zip(names, found.x, strict=True)) if names else found.x

    return statistic


def _per_row(function: Callable[[Frame], Any], data: Incomplete, completion: Completion) -> FloatArray:
    values = np.asarray(_calling(function, data, completion.frame(data)), dtype=float)
    if values.size != len(completion) or not np.isfinite(values).all():
        raise DataError("The function must return one finite number for each row of the frame that it is given.")
    return values


def _calling(function: Callable[..., Any], data: Incomplete, *arguments: Any) -> Any:
    try:
        return function(*arguments)
    except KeyError as error:
        held = list(itertools.chain(data.codebook.names, data.groups.keys))
        if error.args and error.args[0] in set(data.sample.table.names) - set(held):
            raise DataError(
                f"The function reads {error.args[0]!r}, but sees only {listed(held, 12)}. Add it to given=, so that "
                "the imputed values keep their association with it."
            ) from error
        raise
