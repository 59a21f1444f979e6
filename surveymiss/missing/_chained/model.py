"""The public class."""

import copy
import textwrap
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np

from surveymiss._core.errors import DataError, counted, listed, warn
from surveymiss._core.limits import CELLS_IN_MEMORY, check_limit
from surveymiss._core.options import as_names, check_count, refuse_unused
from surveymiss._core.parallel import parallel_map, spawn_seeds
from surveymiss._core.report import Immutable
from surveymiss._core.types import FloatArray, Frame, Names, Seed
from surveymiss._inference.imputations import Imputations
from surveymiss._inference.resampling import as_sample
from surveymiss.missing._chained import checks
from surveymiss.missing._chained.analysis import Family, Request, read_analysis
from surveymiss.missing._chained.chain import Run, Sampler
from surveymiss.missing._chained.completed import completed, gap_rows
from surveymiss.missing._chained.conditionals.choice import wants_categories
from surveymiss.missing._chained.plan import make_plan
from surveymiss.missing._chained.problem import Roles, read_problem
from surveymiss.missing._chained.rules import Functions, check_functions
from surveymiss.missing._chained.shifts import read_shifts
from surveymiss.missing._chained.start import starting_values
from surveymiss.missing._donors.shifts import describe_carrying
from surveymiss.missing._support import Bounds

_FAMILY_NAMES = {"linear": "linear", "logistic": "logistic", "poisson": "Poisson", "cox": "Cox"}


class ChainedEquations(Immutable):
    """Multiple imputation by chained equations, for values that are missing at random in any pattern.

    Each incomplete column is drawn in turn from a model of it given the others. Numbers and dates are drawn by
    predictive mean matching, and binary, ordered and unordered categories by logistic, proportional-odds and
    multinomial regression. So every imputed value is one that occurs. Print the model to see what it will do.

    Parameters
    ----------
    data : frame or survey design
        A design's weights enter every fit, and its strata and PSUs get random effects.
    columns : str or list of str, optional
        The columns to impute and to predict from. By default all, except for identifiers, free text and the like.
    given : str or list of str, optional
        More predictors, which must be complete.
    methods : mapping, optional
        ``{column: method}``. A method is "matching", "gaussian", "logistic", "ordinal", "multinomial" or
        "discriminant"; a scikit-learn regressor or classifier; or an object with ``fit(X, y, weights)`` and
        ``sample(X, rng)``, on float arrays with categories as codes.
    predictors : mapping, optional
        ``{column: [its predictors]}``. By default a column is predicted from all the others.
    categorical : str or list of str, optional
        Numeric columns to take as unordered categories. Text, booleans and columns with two values always are.
    where : mapping, optional
        ``{column: function}``. The function takes the frame, and marks the rows that were asked the question.
        The column stays missing in the other rows, even when the function reads imputed values.
    derived : mapping, optional
        ``{column: function}``. The function computes the column from the frame, row by row. It fills the gaps of
        a column that exists, or adds a new one.
    analysis : str, optional
        The formula of the model that you will fit. The imputations then agree with its squares and interactions,
        and with its family.
    family : {"linear", "logistic", "poisson", "cox"}, optional
        That model's. By default it is linear, or Cox if there is a `time`.
    time, event : str, optional
        A Cox model's follow-up time and event, which must be complete. With no `analysis`, every other column is a
        covariate.
    event_value : optional
        The value of `event` that is an event, unless that is 1 or True.
    groups : str or list of str, optional
        Impute each group separately.
    clusters : str or list of str, optional
        Each of these gives every column a random intercept. A column that is constant within clusters stays so.
    bounds : mapping, optional
        ``{column: (lowest, highest)}``, with None for an open end, for "gaussian" and for your own models.
    shift : mapping, optional
        ``{column: amount}``, added to imputed numbers, which may then leave the column's range. To shift only some
        rows, nest it under a group, a pattern, or a group and then a pattern. A tuple names several columns.
    carry_shift : bool
        Add the shift in every cycle, so that other columns are drawn given the shifted values. By default it moves
        only its own column, and those derived from it.
    cycles : int
        How often each column is drawn for one imputation.
    donors : int
        Matching takes one of this many nearest rows.
    candidates : int
        With `analysis` or `where`, a number is chosen from this many draws.

    Attributes
    ----------
    assumption : str
        What the model assumes, in words.
    left_out : dict
        For each column that the model does not use, the reason.

    See Also
    --------
    PatternMixture, GraphModel : For dropout, and for other assumptions than MAR.
    pool : Rubin's rules.
    sensitivity, tipping_point : An analysis under many shifts.

    References
    ----------
    van Buuren (2007), Multiple imputation of discrete and continuous data by fully conditional specification.
    Statistical Methods in Medical Research 16.

    Bartlett, Seaman, White and Carpenter (2015), Multiple imputation of covariates by fully conditional
    specification: accommodating the substantive model. Statistical Methods in Medical Research 24.

    Examples
    --------
    >>> from surveymiss import datasets, missing
    >>> schools = datasets.api()[["stype", "api00", "meals", "ell"]]
    >>> gappy = missing.ampute(schools, ["stype", "api00"], share=0.2, rng=1)
    >>> model = missing.ChainedEquations(gappy)
    >>> imputations = model.impute(2, rng=1)
    >>> int(imputations[0].isna().sum().sum())
    0
    """

    _DEPARTURE: ClassVar[str] = "shift"
    _arguments: dict[str, Any]
    _shifts: dict[int, FloatArray]
    assumption: str

    def __init__(
        self,
        data: Frame,
        columns: Names | None = None,
        *,
        given: Names | None = None,
        methods: Mapping[str, Any] | None = None,
        predictors: Mapping[str, Names] | None = None,
        categorical: Names | None = None,
        where: Functions | None = None,
        derived: Functions | None = None,
        analysis: str | None = None,
        family: Family | None = None,
        time: str | None = None,
        event: str | None = None,
        event_value: Any = None,
        groups: Names | None = None,
        clusters: Names | None = None,
        bounds: Bounds = None,
        shift: Mapping[Any, Any] | None = None,
        carry_shift: bool = False,
        cycles: int = 10,
        donors: int = 5,
        candidates: int = 30,
    ) -> None:
        analysis = "~ 1" if analysis is None and time is not None else analysis
        request = None if analysis is None else Request.of(analysis, family, time, event, event_value)
        if request is None:
            refuse_unused("without analysis=", family=family, event=event, event_value=event_value)
        methods, predictors = _by_column("methods", methods), _by_column("predictors", predictors)
        where, derived = check_functions("where", where), check_functions("derived", derived)
        kinds = _kinds(as_names(categorical, "categorical"), methods, time)
        named = {*kinds, *methods, *where, *(request.names if request else ())}
        named.update(predictors, *(as_names(names, "predictors") for names in predictors.values()))
        listing = None if columns is None else as_names(columns, "columns")
        apart = as_names(groups, "groups"), as_names(clusters, "clusters")
        roles = Roles(listing, as_names(given, "given"), *apart, named, kinds, where, derived)
        problem = read_problem(as_sample(data), roles)
        for name in as_names(categorical, "categorical"):
            problem.find(name, "categorical")
        compatible = None if request is None else read_analysis(request, problem)
        plan = make_plan(problem, compatible, copy.deepcopy(methods), predictors, bounds, check_count("donors", donors))
        counts = check_count("cycles", cycles, 1 if request is None else 2), check_count("candidates", candidates)
        size = counts[1] * int(problem.unknown.sum(axis=1).max())
        check_limit("Gaps × candidates", size, CELLS_IN_MEMORY, "Ask for fewer candidates.")
        self._sampler = Sampler(problem, plan, starting_values(problem), *counts, carried={})
        self._structure = (*problem.sample.design_columns, *apart[0], *apart[1])
        self._formula, self.left_out = analysis, dict(problem.left_out)
        # A sensitivity analysis asks for the same chains under every shift. Its copies of the model share this.
        self._last_chains: dict[str, list[Run]] | None = None
        self._set_shift(shift, carry_shift)
        for message in checks.of_left_out(problem):
            warn(message)

    def _set_shift(self, shift: Mapping[Any, Any] | None, carry_shift: bool) -> None:
        if shift is None or self._formula is not None:
            refuse_unused("without shift=" if shift is None else "with analysis=", carry_shift=carry_shift or None)
        amounts, moves = read_shifts(shift, self._sampler.problem)
        words = "Assumes that values are missing at random (MAR), given the columns in the model."
        if moves:
            words += f" Imputed values are then shifted by {', '.join(moves)}.{describe_carrying(carry_shift)}"
        arguments = {"shift": copy.deepcopy(shift), "carry_shift": carry_shift}
        vars(self).update(_shifts=amounts, _arguments=arguments, assumption=words)

    def _with(self, **changes: Any) -> Self:
        if self._last_chains is None:
            vars(self)["_last_chains"] = {}
        model = copy.copy(self)
        model._set_shift(**self._arguments | changes)
        return model

    def impute(
        self, imputations: int = 20, *, rng: Seed = None, n_jobs: int | None = None, progress: bool | None = None
    ) -> Imputations:
        """Completed copies of the data, each from a chain of its own. They are proper, as Rubin's rules need.

        Parameters
        ----------
        imputations : int
            How many. A common rule is at least the percentage of rows that are incomplete.
        rng : seed, optional
        n_jobs, progress
            The number of workers, and whether to show a progress bar.

        Returns
        -------
        Imputations
            Its ``diagnostics()`` and ``plot()`` compare imputed with observed values, and show the chains.

        Examples
        --------
        >>> from surveymiss import missing
        >>> data = {"x": [1, 2, 3, 4, 5, 6, 6], "y": [2, 2, 2, 2, 2, 2, None]}
        >>> missing.ChainedEquations(data).impute(3, rng=1)[0]["y"]
        array([2., 2., 2., 2., 2., 2., 2.])
        """
        problem, plan = self._sampler.problem, self._sampler.plan
        count, carries = check_count("imputations", imputations), self._arguments["carry_shift"]
        size = count * max(int(problem.unknown.sum()), 3 * self._sampler.cycles * len(plan.steps), 100)
        check_limit("Imputations × gaps", size, CELLS_IN_MEMORY, "Ask for fewer imputations.")
        seeds = spawn_seeds(rng, count)
        key, store = f"{seeds[0].entropy} {count}", {} if carries or self._last_chains is None else self._last_chains
        if (runs := store.get(key)) is None:
            sampler = replace(self._sampler, carried=self._shifts if carries else {})
            runs = parallel_map(sampler, seeds, n_jobs=n_jobs, progress=progress, description="Imputing")
            store.clear()
            store[key] = runs
        traces, gaps = self._traces(runs), gap_rows(problem)
        for message in checks.of_data(problem, plan) + checks.of_draws(problem, plan, runs, traces):
            warn(message)
        read = (name for rule in problem.rules for name in rule.table.names)
        return Imputations(
            problem.table,
            [completed(problem, gaps, run.values, {} if carries else self._shifts) for run in runs],
            method=f"chained equations. {self.assumption}",
            proper=True,
            sample=problem.sample,
            predictors=(*problem.index, *self._structure, *read),
            traces=traces,
            suits_cox=plan.analysis is not None and plan.analysis.family == "cox",
        )

    def _traces(self, runs: list[Run]) -> dict[str, FloatArray]:
        """For each column, chains × cycles × the mean and SD of its imputed values, or of their codes."""
        traces = {}
        for place, step in enumerate(self._sampler.plan.steps):
            variable = self._sampler.problem.variables[step.variable]
            counts, sums, squares = np.array([run.sums[place] for run in runs]).transpose(2, 0, 1)
            if counts.all():
                means, sds = sums / counts, np.sqrt(np.maximum(squares / counts - (sums / counts) ** 2, 0))
                traces[variable.name] = np.stack([variable.centre + variable.scale * means, variable.scale * sds], -1)
        return traces

    def __repr__(self) -> str:
        problem, plan = self._sampler.problem, self._sampler.plan
        names: dict[str, list[str]] = {}
        for step in plan.steps:
            once = "" if step.owner is None else f", once for each of {problem.clusterings[step.owner].name}"
            names.setdefault(f"Imputed by {step.method}{once}", []).append(problem.variables[step.variable].name)
        for name, v in problem.index.items():
            if v in problem.derived or v not in problem.incomplete:
                names.setdefault("Derived" if v in problem.derived else "Complete", []).append(name)
            if v in problem.conditioned:
                names.setdefault("Only where asked", []).append(name)
        for name, reason in self.left_out.items():
            names.setdefault(f"Left out ({reason})", []).append(name)
        lines = [f"ChainedEquations of {counted(len(problem.table), 'row')}. {self.assumption}"]
        lines += [f"{heading}: {listed(own, 30)}" for heading, own in names.items()]
        if problem.groups.keys:
            lines.append(f"Separately for each of: {listed(problem.groups.keys)}")
        if problem.clusterings:
            lines.append(f"Random effects: {', '.join(clustering.name for clustering in problem.clusterings)}")
        if plan.analysis is not None:
            lines.append(f"Agrees with the {_FAMILY_NAMES[plan.analysis.family]} model {self._formula}")
        return "\n".join(textwrap.fill(line, 100, subsequent_indent="  ") for line in lines)


def _by_column(argument: str, mapping: Mapping[str, Any] | None) -> Mapping[str, Any]:
    if mapping is not None and not (isinstance(mapping, Mapping) and all(isinstance(name, str) for name in mapping)):
        raise DataError(f"{argument}= takes a mapping from the names of columns, not {type(mapping).__name__}.")
    return mapping or {}


def _kinds(categorical: tuple[str, ...], methods: Mapping[str, Any], time: str | None) -> dict[str, bool]:
    """Whether a numeric column is a category, where an argument says."""
    wanted = {name: wants_categories(name, method) for name, method in methods.items()}
    kinds = {name: is_category for name, is_category in wanted.items() if is_category is not None}
    return kinds | dict.fromkeys(categorical, True) | ({} if time is None else {time: False})
