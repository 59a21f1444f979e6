"""The pattern-mixture model with donor restrictions."""

import copy
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Literal

import numpy as np

from surveymiss._core.errors import DataError, warn
from surveymiss._core.options import check_choice, refuse_unused
from surveymiss._core.parallel import spawn_seeds
from surveymiss._core.report import Report, keys_beside
from surveymiss._core.types import FloatArray, Frame, IntArray, Names, Seed
from surveymiss._inference.estimate import Estimate
from surveymiss._inference.resampling import Resampler
from surveymiss.missing import _checks
from surveymiss.missing._analysis.estimands import Estimand, ModelGroups
from surveymiss.missing._assumptions import describe_mar
from surveymiss.missing._completion import Completion, CompletionRequest
from surveymiss.missing._conditionals.bandwidths import Bandwidth, Bandwidths, read_bandwidths
from surveymiss.missing._conditionals.densities import ConditionalName
from surveymiss.missing._data import Incomplete, read_incomplete
from surveymiss.missing._donors.checks import of_few_donors, warn_of_order, warn_of_unlike_donors
from surveymiss.missing._donors.plan import PlanRecipients, Step, borrows_from_all, make_plan, steps_of
from surveymiss.missing._donors.restrictions import (
    Donors,
    Mixture,
    Nearest,
    RestrictionName,
    as_restriction,
    check_names,
)
from surveymiss.missing._donors.sampler import Sampler
from surveymiss.missing._donors.shifts import describe_shifts, read_shifts, shifted
from surveymiss.missing._donors.smoothing import read_points, smoothed
from surveymiss.missing._donors.strategies import MeanOffsets, plans_of
from surveymiss.missing._estimators import IncompleteDataModel
from surveymiss.missing._model import warned
from surveymiss.missing._support import Bounds
from surveymiss.missing._trials.gaussian import GaussianTrial
from surveymiss.missing._trials.strategies import StrategyName, Trial, read_trial
from surveymiss.missing._variance import Run, Variance

Method = Literal["stacked", "averaged", "closed_form"]
Covariance = Literal["separate", "common"]

_INTERMITTENT = (
    " Gaps before a patient's last visit are drawn from their own arm's available cases, which only approximates MAR."
)
_COVARIANCES = {"separate": "a model for each arm", "common": "one covariance for all arms"}


class PatternMixture(IncompleteDataModel[Method]):
    """The full-data distribution, when each missing value is distributed as it is among stated donors.

    The restriction is an assumption that the data cannot test: try several, with `sensitivity`. The default is
    missing at random (MAR) only for dropout. For MAR with scattered gaps, use `ChainedEquations`.

    The estimators' ``method=`` is "stacked", which evaluates a statistic once on all the draws; "averaged",
    which averages it over completed sets; or "closed_form", for means under the complete-case restriction.

    Parameters
    ----------
    data : frame or survey design
    columns : list of str
        The variables that may be missing, in the order in which they are filled in.
    restriction : {"available", "complete", "neighboring"}, Nearest, Donors or Mixture
    given : str or list of str, optional
        Variables that are always observed, and that donors are matched on.
    groups : str or list of str, optional
        Fit each group separately.
    conditional : {"adjusted", "matching", "kernel", "gaussian"} or object
        How a value is drawn given the others. "kernel" is the paper's. "adjusted" picks donors in the same
        way, then moves the donor's value to the recipient's history, which removes most of the smoothing bias.
        "matching" is predictive mean matching. "gaussian" is a linear model. All keep to a column's legal values.
        An object has ``fit(X, y, weights)`` and ``sample(X, rng)``, on float arrays with categories as codes.
    bandwidth : float or mapping, optional
        For all numeric variables, or by name; Silverman's rule by default. Zero takes the nearest donors. For
        a categorical variable it is the Aitchison–Aitken chance of staying the same, by default 1.
    categorical : str or list of str, optional
        Numeric columns to take as categories. Text, boolean, categorical and 0/1 columns always are.
    order : list of str, Mixture of lists, or a mapping from patterns to either, optional
        The order in which missing values are drawn. It is part of the assumption.
    shift : mapping, optional
        ``{column: amount}``, added to imputed values, which may then leave the column's range. To shift only some
        rows, nest it under a group, a pattern, or a group and then a pattern. A tuple names several columns.
    carry_shift : bool
        Let later values be drawn given the shifted ones. By default a shift moves its own column alone.
    reference : optional
        A trial's reference arm, among the groups. With no `strategy` it lends every donor, which is copy reference.
    strategy : {"mar", "jump_to_reference", "copy_reference", "copy_increments", "last_mean"} or str, optional
        What happens to patients after their last visit, or the name of a column that says so for each. The
        `columns` are then the visits in their order, and gaps before a patient's last visit borrow from their arm.
    covariance : {"separate", "common"}
        For a Gaussian model of a trial: whether the arms share their covariance and their slopes on `given`.
    bounds : mapping, optional
        ``{column: (lowest, highest)}``, with None for an open end. They replace the bounds that the data suggest.

    Attributes
    ----------
    assumption : str
        What the model assumes, in words.

    See Also
    --------
    ChainedEquations : Multiple imputation under MAR, for many columns with scattered gaps.
    GraphModel : States the assumption by a graph of the patterns, and can weight in place of imputing.

    References
    ----------
    Chen and Sadinle (2019). Nonparametric pattern-mixture models for inference with missing data. arXiv:1904.11085.

    Carpenter, Roger and Kenward (2013). Analysis of longitudinal trials with protocol deviation. Journal of
    Biopharmaceutical Statistics.

    Examples
    --------
    >>> from surveymiss import missing
    >>> trial = {"week0": [5, 6, 7, 8, 9], "week4": [3, 4, 5, 6, None]}
    >>> model = missing.PatternMixture(trial, ["week0", "week4"], shift={"week4": 2})
    >>> model.impute(rng=1)[0]["week4"].round(6)
    array([3., 4., 5., 6., 9.])
    """

    _METHODS: ClassVar[dict[str, str]] = {
        "stacked": "by a pattern-mixture model",
        "averaged": "by a pattern-mixture model, averaged over completed sets",
        "closed_form": "by a pattern-mixture model, in closed form",
    }
    _IMPUTING = "stacked"

    def __init__(
        self,
        data: Frame,
        columns: Names,
        *,
        restriction: RestrictionName | Nearest | Donors | Mixture = "available",
        given: Names | None = None,
        groups: Names | None = None,
        conditional: ConditionalName | Any = "adjusted",
        bandwidth: Bandwidth = None,
        categorical: Names | None = None,
        order: Sequence[str] | Mixture | Mapping[str, Sequence[str] | Mixture] | None = None,
        shift: Mapping[Any, Any] | None = None,
        carry_shift: bool = False,
        reference: Any = None,
        strategy: StrategyName | str | None = None,
        covariance: Covariance = "separate",
        bounds: Bounds = None,
    ) -> None:
        if not isinstance(data, Incomplete):
            data = read_incomplete(data, columns, given, groups, categorical, bounds)
        self._data = data
        if isinstance(conditional, str) or not (hasattr(conditional, "fit") and hasattr(conditional, "sample")):
            check_choice("conditional", conditional, ConditionalName)
        check_choice("covariance", covariance, Covariance)
        if conditional not in ("adjusted", "kernel"):
            refuse_unused("unless the conditional model is 'adjusted' or 'kernel'", bandwidth=bandwidth)
        if conditional != "gaussian":
            refuse_unused("unless conditional='gaussian'", covariance=covariance == "common" or None)
        if shift is None:
            refuse_unused("without shift=", carry_shift=carry_shift or None)
        options = {"restriction": restriction, "conditional": conditional, "bandwidth": bandwidth, "order": order}
        options |= {"shift": shift, "carry_shift": carry_shift, "reference": reference}
        options |= {"strategy": strategy, "covariance": covariance}
        self._arguments = {"data": data, "columns": columns} | copy.deepcopy(options)
        fixed = read_bandwidths(bandwidth, data.codebook)
        self._bandwidths = [Bandwidths(data, group, fixed) for group in range(data.groups.count)]
        shifts = read_shifts(shift, data)
        self._carried = shifts * carry_shift
        # One entry for each scenario: the shifts that are added once everything is drawn.
        self._added = [shifts - self._carried]

        trial, gaussian, offsets = self._read_trial(), None, None
        if trial is None:
            recipients, words = self._by_restriction()
        elif conditional == "gaussian":
            gaussian, recipients = GaussianTrial(data, trial, covariance == "common", self._carried), []
            words = trial.words + " Gaps before a patient's last visit are MAR." * trial.has_intermittent_gaps
            words += f" The visits are Gaussian, with {_COVARIANCES[covariance]}."
        else:
            recipients, words = plans_of(data, trial), trial.words + _INTERMITTENT * trial.has_intermittent_gaps
            offsets = MeanOffsets(data, trial) if MeanOffsets.are_needed(data, trial) else None
        self._recipients: list[PlanRecipients] = recipients
        self._gaussian_trial, self._offsets = gaussian, offsets
        for each in recipients:
            warn_of_unlike_donors(data, each.group, each.plan)
        self.assumption = words + describe_shifts(shift, data, carry_shift)

    def _read_trial(self) -> Trial | None:
        strategy, reference = self._arguments["strategy"], self._arguments["reference"]
        if strategy is None and self._arguments["covariance"] == "separate":
            return None
        if self._arguments["restriction"] != "available":
            raise DataError(
                "strategy= and covariance='common' state the assumption themselves. Leave restriction= out."
            )
        if strategy is not None and not any("0" in pattern for _, pattern in self._data.strata):
            warn(
                "No value is missing, so strategy= has no effect. The model needs a row for each patient: if yours has "
                "one for each visit, use missing.widen first."
            )
        if strategy is None:
            strategy = "mar" if reference is None else "copy_reference"
        return read_trial(self._data, strategy, reference, self._arguments["order"])

    def _by_restriction(self) -> tuple[list[PlanRecipients], str]:
        """Each group's plan, and the assumption in words."""
        data, order, reference = self._data, self._arguments["order"], self._arguments["reference"]
        rule = as_restriction(self._arguments["restriction"])
        check_names(rule, data.codebook.names[: data.codebook.incomplete])
        lender = None if reference is None else data.groups.index(reference)
        recipients = [
            PlanRecipients(group, make_plan(data, group, group if lender is None else lender, rule, order))
            for group in range(data.groups.count)
        ]
        if order is None and self._arguments["restriction"] != "complete":
            warn_of_order(data)
        words = f"Assumes that a missing value, given those before it, is distributed as in {rule}."
        if lender is not None:
            return recipients, f"{words} All donors come from {data.groups.label(lender)} (copy reference)."
        is_available = all(borrows_from_all(data, each.group, each.plan) for each in recipients)
        return recipients, words + describe_mar(data, is_available, "restriction='available' in the order of dropout")

    @property
    def _steps(self) -> list[tuple[str, Step]]:
        return [(pattern, step) for each in self._recipients for pattern, step, _ in steps_of(each.plan)]

    def donors(self) -> Report:
        """A table of who lends what: for each pattern and missing column, the donor patterns and their rows.

        Examples
        --------
        >>> from surveymiss import missing
        >>> data = {"a": [1, 2, 3, 4], "b": [5, 6, 7, None], "c": [8, 9, None, None]}
        >>> missing.PatternMixture(data, ["a", "b", "c"]).donors()
        Donors
        pattern  rows  column  given  donors    donor_rows  chance
        110         1  c       a, b   111                2       1
        100         1  b       a      111, 110           3       1
        100         1  c       a, b   111                2       1
        """
        data, names = self._data, self._data.codebook.names
        if self._gaussian_trial is not None:
            raise DataError("A Gaussian model of a trial is fitted to all the patients, and has no donors.")
        entries = [(each.group, *entry) for each in self._recipients for entry in steps_of(each.plan)]
        keys = {name: labels[[group for group, *_ in entries]] for name, labels in data.groups.keys.items()}
        columns = {
            "pattern": [pattern for _, pattern, _, _ in entries],
            "rows": [len(data.rows[group][pattern]) for group, pattern, _, _ in entries],
            "column": [names[step.variable] for _, _, step, _ in entries],
            "given": [", ".join(names[v] for v in step.history) for _, _, step, _ in entries],
            "donors": [", ".join(step.donors) for _, _, step, _ in entries],
            "donor_rows": [step.size for _, _, step, _ in entries],
            "chance": [chance for *_, chance in entries],
        }
        return Report("Donors", keys_beside(keys, columns))

    def pdf(
        self,
        points: Any,
        *,
        simultaneous: bool = False,
        variance: Variance = "bootstrap",
        draws: int | None = None,
        bootstrap: int = 1000,
        level: float = 0.95,
        rng: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Estimate:
        """The full-data density of some of the variables, for each group.

        It is the paper's equation 17 for a kernel model with no shift, at points that have every variable; and
        otherwise a kernel estimate from the draws. The limits cover the density as the kernel smooths it.

        Parameters
        ----------
        points : frame or array_like
            A column for each variable, such as ``{"week8": [40, 60]}``; or rows with a value for each of `columns`.
        simultaneous : bool
            Make the limits hold for all rows at once.
        variance, draws, bootstrap, level, rng, n_jobs, progress
            As in `mean`.

        Examples
        --------
        >>> from surveymiss import missing
        >>> model = missing.PatternMixture({"y": [2, 4, None]}, "y", conditional="kernel", bandwidth=1)
        >>> model.pdf({"y": [3]}, bootstrap=0).estimate.round(3)
        array([0.242])
        """
        data, every = self._data, range(self._data.groups.count)
        variables, at, keys = read_points(points, data.codebook)
        bandwidths = [rule(data.weights) for rule in self._bandwidths]
        flat = [v for v in data.codebook.numeric(variables) if not all(row[v] for row in bandwidths)]
        if flat:
            raise DataError(f"Column {data.codebook.names[flat[0]]!r} has a bandwidth of zero, and so no density.")

        def evaluate(completion: Completion) -> FloatArray:
            parts = (completion.take(np.flatnonzero(data.groups.codes[completion.origin] == group)) for group in every)
            return np.concatenate(
                [smoothed(part, data.codebook, variables, bandwidths[g], at) for g, part in enumerate(parts)]
            )

        def equation_17(weights: FloatArray, rng: object = None) -> FloatArray:
            sampler = Sampler(data, "kernel", weights, bandwidths)
            return np.concatenate([sampler.joint_density(group, self._recipients[group].plan, at) for group in every])

        title = f"Smoothed density of {', '.join(keys)}"
        rows, df = data.groups.crossed(keys), ModelGroups(data, None).df()
        estimand = Estimand(title, "density", evaluate, rows, df, bounds=(0, np.inf), kind="density")
        run = Run("stacked", variance, draws, bootstrap, level, rng, n_jobs, progress, simultaneous)
        is_shifted = self._carried.any() or np.any(self._added) or len(self._added) > 1
        is_papers = self._arguments["conditional"] == "kernel" and not (is_shifted or self._arguments["strategy"])
        if not is_papers or len(variables) < len(data.codebook.names) or variance == "rubin":
            return self._estimate(estimand, run)
        run = replace(self._checked(run), rng=spawn_seeds(rng, 1)[0])
        messages = warned(self._all_warnings(CompletionRequest("stacked", 0, means_only=True), run.has_interval))
        found = self._by_resampling(estimand, run, equation_17(data.weights), equation_17, partial(map, equation_17))
        return self._report(estimand, run, found, messages)

    def _sampler(self, weights: FloatArray) -> Sampler:
        return Sampler(
            self._data, self._arguments["conditional"], weights, [rule(weights) for rule in self._bandwidths]
        )

    def _is_exact(self, estimand: Estimand, run: Run) -> bool:
        if run.method == "closed_form":
            self._require_closed_form(estimand)
            return True
        if run.method != "stacked" or self._arguments["conditional"] != "gaussian":
            return False
        codebook = self._data.codebook
        is_linear = self._needs_means_only(estimand) and not codebook.categorical(range(codebook.incomplete))
        has_one_route = all(chance == 1 for each in self._recipients for *_, chance in steps_of(each.plan))
        is_wanted = estimand.is_regression or run.variance == "jackknife" or self._gaussian_trial is not None
        return is_linear and has_one_route and is_wanted

    def _require_closed_form(self, estimand: Estimand) -> None:
        if self._gaussian_trial or self._arguments["strategy"] or self._arguments["conditional"] == "matching":
            raise DataError("There is no closed form under a strategy, or for matching. Leave method= out.")
        steps = self._steps
        is_one_step = all(pattern.count("0") == 1 for pattern, _ in steps) and isinstance(
            self._arguments["conditional"], str
        )
        is_kernel = self._arguments["conditional"] == "kernel" and not self._carried.any()
        has_complete_donors = all(step.donors == (self._data.codebook.complete,) for _, step in steps)
        if not (estimand.is_linear and has_complete_donors and (is_kernel or is_one_step)):
            raise DataError(
                "The closed form is for means of columns, when all donors are complete rows. If a row lacks several "
                "values, it also needs conditional='kernel' and no carried shift."
            )

    def _complete(self, weights: FloatArray, request: CompletionRequest, rng: np.random.Generator) -> Completion:
        data = self._data
        if self._gaussian_trial is not None and not request.draws:
            return next(self._gaussian_trial.expected(weights[None]))
        rows = np.concatenate([group.get(data.codebook.complete, np.empty(0, dtype=np.intp)) for group in data.rows])
        rows = rows[weights[rows] > 0]
        complete = Completion.certain(data.values[rows], weights[rows], rows)
        if request.method != "closed_form":
            return Completion.joined([complete, *self._filled(weights, weights, request, rng)])
        sampler = self._sampler(weights)
        expected = [sampler.expected(each.group, each.plan) for each in self._recipients if each.plan]
        return shifted(Completion.joined([complete, *expected]), self._carried, data)

    def _complete_each(self, weights: FloatArray, request: CompletionRequest) -> Iterable[Completion]:
        if self._gaussian_trial is not None and not request.draws:
            return self._gaussian_trial.expected(weights)
        return super()._complete_each(weights, request)

    @property
    def _batch_size(self) -> int:
        return 1 if self._gaussian_trial is None else self._gaussian_trial.batch_size

    def _fill(self, weights: FloatArray, request: CompletionRequest, rng: np.random.Generator) -> Completion:
        return Completion.joined(self._filled(weights, np.ones(len(weights)), request, rng))

    def _filled(
        self, weights: FloatArray, wanted: FloatArray, request: CompletionRequest, rng: np.random.Generator
    ) -> list[Completion]:
        if self._gaussian_trial is not None:
            return self._gaussian_trial.fill(weights, wanted, request, rng)
        sampler, shifts = self._sampler(weights), self._carried if self._carried.any() else None
        offsets = None if self._offsets is None else self._offsets(sampler, request, rng)
        return [sampler.fill(each, wanted, request, rng, shifts, offsets) for each in self._recipients if each.plan]

    def _scenarios(self, completion: Completion) -> Iterator[Completion]:
        return (shifted(completion, shifts, self._data) for shifts in self._added)

    def _with_each_shift(self, shifts: Sequence[Mapping[Any, Any]]) -> "PatternMixture":
        """A model whose estimates repeat for each of the shifts, none of them carried, from one set of draws."""
        model = copy.copy(self)
        vars(model)["_added"] = [self._added[0] + read_shifts(shift, self._data) for shift in shifts]
        return model

    def _donor_sets(self) -> dict[str, IntArray]:
        data, steps = self._data, [step for _, step in self._steps]
        return {
            f"The donors of the patterns {', '.join(step.donors)}{data.where(step.donor_group)}": np.concatenate(
                [data.rows[step.donor_group][pattern] for pattern in step.donors]
            )
            for step in {(step.donor_group, step.donors): step for step in steps}.values()
        }

    def _resampler(self, within_groups: bool = True) -> Resampler:
        # When the kernel leans on one or two donors, only a bootstrap that drops rows shows what they contribute.
        if self._data.sample.design is not None and self._arguments["conditional"] != "gaussian" and self._data.gaps:
            return self._data.sample.design.at_full_strength
        return self._data.resampler(positive=False, within_groups=within_groups)

    def _warnings(self, request: CompletionRequest, has_interval: bool) -> list[str]:
        if self._gaussian_trial is not None:
            clusters = _checks.of_ignored_clusters(self._data) if request.proper else []
            return clusters + ([] if request.means_only else _checks.of_smoothed_columns(self._data))
        return of_few_donors(self._data, self._recipients, has_interval)
