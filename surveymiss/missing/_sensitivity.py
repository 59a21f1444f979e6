"""One estimate under many assumptions."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from operator import methodcaller
from typing import Any, Literal

import numpy as np

from surveymiss._core.errors import DataError, listed, quiet, warn
from surveymiss._core.options import as_generator, check_choice, check_count, refuse_unused
from surveymiss._core.types import Seed
from surveymiss._inference.contrasts import rows_named
from surveymiss._inference.estimate import Estimate
from surveymiss._inference.imputations import Imputations
from surveymiss._inference.sensitivity import Imputer, Tilt, Tiltable
from surveymiss.missing._analysis.pool import pool
from surveymiss.missing._donors.model import PatternMixture
from surveymiss.missing._donors.shifts import describe_carrying, describe_leaving
from surveymiss.missing._graphs.model import GraphModel
from surveymiss.missing._scenario_grid import Axis, as_amounts, axes_of, gathered, grid_of, named_choices, setting_at
from surveymiss.missing._scenarios import Sensitivity

Estimator = Literal["mean", "contrast", "quantile", "cdf", "estimate", "solve", "regress"]
Analysis = Callable[[Imputations], Any]


def sensitivity(
    model: PatternMixture | GraphModel | Imputer | Tiltable,
    estimator: Estimator | Literal["proportion", "total"] | Analysis = "mean",
    *arguments: Any,
    restriction: Sequence[Any] | Mapping[str, Any] | None = None,
    strategy: Sequence[str] | Mapping[str, str] | None = None,
    shift: Mapping[Any, Any] | None = None,
    carry_shift: bool | None = None,
    graph: Literal["neighbors"] | Sequence[Any] | Mapping[str, Any] | None = None,
    tilt: Mapping[Any, Any] | Sequence[Tilt] | None = None,
    hazard_ratio: Mapping[Any, Any] | Sequence[float] | None = None,
    rng: Seed = None,
    **options: Any,
) -> Sensitivity:
    """Repeat an estimate under every combination of some assumptions, with the same random numbers for all.

    Parameters
    ----------
    model : ChainedEquations, PatternMixture, GraphModel, InformativeCensoring, or a fit from `survey.integrate`
    estimator : {"mean", "contrast", "quantile", "cdf", "estimate", "solve", "regress"} or function
        The model's method to call. An integrated fit also has "proportion" and "total". Or any analysis: a function
        that takes a scenario's proper imputations, and returns a pooled Estimate, or a list of fits for `pool`.
    *arguments, **options
        That method's arguments, such as the groups of a contrast, or ``bootstrap=``. With a function, the options
        are ``imputations=`` (20 by default), ``n_jobs=``, ``progress=``, and ``term=`` to keep only some of its rows.
    restriction : list or mapping, optional
        For a PatternMixture: the restrictions to try. A mapping gives them names.
    strategy : list or mapping, optional
        For a PatternMixture of a trial, in place of `restriction`, or for InformativeCensoring: the strategies to try.
    shift : mapping, optional
        For a PatternMixture or ChainedEquations: as the model's ``shift=``, which it replaces, with lists of amounts.
    carry_shift : bool, optional
        As the model's, which is the default.
    graph : list, mapping or "neighbors", optional
        For a GraphModel: the graphs to try, or the model's own and all its one-edge changes.
    tilt : mapping or list, optional
        For a GraphModel: as the model's ``tilt=``, which it replaces, with lists of amounts. For an integrated
        fit: a list of tilts, or for a categorical outcome ``{level: [amounts]}``.
    hazard_ratio : mapping or list, optional
        For InformativeCensoring: as the model's ``hazard_ratio=``, which it replaces, with lists of ratios.
    rng : seed, optional

    Returns
    -------
    Sensitivity
        An Estimate, with ``range()`` besides.

    Examples
    --------
    >>> from surveymiss import missing
    >>> trial = {"arm": ["drug"] * 4 + ["placebo"] * 2, "y": [2, 2, 2, None, 7, 7]}
    >>> model = missing.PatternMixture(trial, "y", groups="arm")
    >>> shifts = {"drug": {"y": [0, 4, 8]}}
    >>> missing.sensitivity(model, "contrast", "drug", "placebo", shift=shifts, bootstrap=0).estimate
    array([-5., -4., -3.])

    Any analysis of the imputations:

    >>> from surveymiss import survey
    >>> def analysis(imputations):
    ...     return survey.as_design(imputations).total("y")
    >>> model = missing.PatternMixture({"y": [2] * 29 + [None]}, "y")
    >>> missing.sensitivity(model, analysis, shift={"y": [0, 4]}, imputations=5, rng=1).estimate
    array([60., 64.])
    """
    if isinstance(model, Tiltable):
        refuse_unused(
            "on an integrated fit",
            restriction=restriction,
            strategy=strategy,
            shift=shift,
            carry_shift=carry_shift,
            graph=graph,
            hazard_ratio=hazard_ratio,
        )
        if callable(estimator):
            raise DataError("An integrated fit has no imputations to analyse. Name an estimator, such as 'mean'.")
        return _of_fit(model, estimator, tilt, arguments, options | ({} if rng is None else {"rng": rng}))
    given: dict[str, Any] = {"restriction": restriction, "strategy": strategy, "graph": graph}
    given |= {"shift": shift, "tilt": tilt, "hazard_ratio": hazard_ratio}
    kind, amount = _departures(model, given)
    choices, amounts = given[kind], given[amount]
    if shift is None or not isinstance(model, PatternMixture):
        refuse_unused("without the shift= of a PatternMixture", carry_shift=carry_shift)
    if isinstance(model, GraphModel) and graph == "neighbors":
        choices = {"as given": model.graph} | model.graph.neighbors()
    named, axes = named_choices(kind, choices), axes_of(amount, amounts)
    grid = grid_of(axes, len(named))
    settings = [setting_at(axes, point) for point in grid]
    carries = isinstance(model, PatternMixture) and bool(
        model._arguments["carry_shift"] if carry_shift is None else carry_shift
    )
    carrying = {"carry_shift": carries} if shift and isinstance(model, PatternMixture) else {}
    evaluate = _evaluator(model, estimator, arguments, options | {"rng": int(as_generator(rng).integers(2**63))})

    results: list[Estimate] = []
    with quiet() as messages:
        for changes in named.values():
            cleared: dict[str, Any] = {amount: None} | dict.fromkeys(carrying, False) if axes else {}
            variants: list[Any]
            if not axes:
                variants = [model._with(**changes)]
            elif isinstance(model, PatternMixture) and not (carries or callable(estimator)):
                variants = [model._with(**changes, **cleared)._with_each_shift(settings)]
            else:
                variants = [model._with(**changes, **{amount: setting}, **carrying) for setting in settings]
            results += map(evaluate, variants)
    for message in messages:
        warn(message)
    remarks = [
        f"Each {kind if choices is not None else amount.replace('_', ' ')} is an assumption that the data cannot test."
    ]
    if choices is None and isinstance(model, PatternMixture | GraphModel):
        remarks = [model._with(**cleared).assumption]
    if shift and isinstance(model, PatternMixture):
        remarks += _shift_remarks(model, shift, axes, carries)
    if callable(estimator):
        remarks += [remark for result in results for remark in result.remarks]
    return gathered(
        results,
        {kind: list(named)} if choices is not None else {},
        axes,
        grid,
        list(dict.fromkeys([*remarks, *messages])),
    )


def _departures(model: object, given: Mapping[str, Any]) -> tuple[str, str]:
    """The model's keyword for named assumptions, and its keyword for amounts. The others must not be given."""
    if isinstance(model, PatternMixture):
        kind, amount = "restriction" if given["strategy"] is None else "strategy", "shift"
    elif isinstance(model, GraphModel):
        kind, amount = "graph", "tilt"
    elif isinstance(model, Imputer):
        kind, amount = "strategy", model._DEPARTURE
        if amount == "shift":
            refuse_unused(f"on a {type(model).__name__}", strategy=given["strategy"])
    else:
        raise DataError(
            "The first argument is a model that imputes, such as a PatternMixture, or a fit from survey.integrate."
        )
    if kind == "strategy" and isinstance(model, PatternMixture):
        refuse_unused("with strategy=", restriction=given["restriction"])
    refuse_unused(f"on a {type(model).__name__}", **{n: v for n, v in given.items() if n not in (kind, amount)})
    if given[kind] is None and given[amount] is None:
        either = f"{kind}= or " * isinstance(model, PatternMixture | GraphModel)
        raise DataError(f"Give the assumptions to try, as {either}{amount}=.")
    return kind, amount


def _evaluator(
    model: object, estimator: Any, arguments: Sequence[Any], options: dict[str, Any]
) -> Callable[[Any], Estimate]:
    """What gives one variant of the model its estimate."""
    if callable(estimator):
        unknown = [name for name in options if name not in ("imputations", "term", "rng", "n_jobs", "progress")]
        if arguments or unknown:
            raise DataError(
                f"A function gets only the imputations, so {listed(unknown or arguments)} has no effect. Put it in the "
                "function. The options are imputations=, term=, n_jobs= and progress=."
            )
        return partial(_analysed, estimator, **options)
    if not isinstance(model, PatternMixture | GraphModel):
        raise DataError(
            f"A {type(model).__name__} only imputes. Give an analysis of its imputations, such as "
            "lambda imputations: survey.as_design(imputations).mean('y')."
        )
    check_choice("estimator", estimator, Estimator)
    return methodcaller(estimator, *arguments, **options)


def _analysed(
    analysis: Analysis,
    model: Any,
    *,
    rng: int,
    imputations: int = 20,
    term: Any = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Estimate:
    count = check_count("imputations", imputations, 2)
    proper = {"proper": True} if isinstance(model, PatternMixture | GraphModel) else {}
    result = analysis(model.impute(count, rng=rng, n_jobs=n_jobs, progress=progress, **proper))
    result = pool(result) if isinstance(result, list) else result
    if not isinstance(result, Estimate):
        raise DataError(f"The analysis must return an Estimate or a list of fits, not a {type(result).__name__}.")
    rows = np.arange(len(result)) if term is None else rows_named(result.keys, len(result), term)
    # Without the copies and covariances, which hold each scenario's data.
    fields = result._fields_of(rows)
    fields.update(covariance=None, design_df=np.inf)
    return Estimate(**fields)


def _shift_remarks(model: PatternMixture, shift: Mapping[Any, Any], axes: Sequence[Axis], carries: bool) -> list[str]:
    remarks = [describe_carrying(carries).strip()]
    if model._data.groups.count > 1 and any(len(axis.path) == 1 for axis in axes):
        remarks.append("A shift that names no group moves every group. For one, use {group: {column: amounts}}.")
    return [*remarks, *filter(None, [describe_leaving(shift, model._data).strip()])]


def _of_fit(fit: Tiltable, estimator: str, tilt: Any, arguments: Sequence[Any], options: dict[str, Any]) -> Sensitivity:
    if tilt is None:
        raise DataError("Give the assumptions to try, as tilt=[amounts].")
    choices: dict[str, list[str]] = {}
    if isinstance(tilt, list | tuple) and any(isinstance(each, Mapping) for each in tilt):
        choices, varied, tilts = {"tilt": [str(each) for each in tilt]}, [], list(tilt)
        grid: list[tuple[float, ...]] = [()]
    elif isinstance(tilt, Mapping):
        varied = axes_of("tilt", tilt)
        grid = grid_of(varied)
        tilts = [setting_at(varied, point) for point in grid]
    else:
        varied = [Axis("tilt", (), as_amounts(tilt, "tilt"))]
        grid, tilts = grid_of(varied), list(varied[0].values)
    with quiet() as messages:
        results = fit._under_tilts(estimator, tilts, *arguments, **options)
    for message in messages:
        warn(message)
    remarks = [remark for result in results for remark in result.remarks]
    remarks = ["Each tilt is an assumption that the data cannot test.", *dict.fromkeys(remarks + messages)]
    return gathered(results, choices, varied, grid, remarks)
