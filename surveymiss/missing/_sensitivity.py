"""One estimate under many assumptions."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from surveymiss._core.errors import DataError, quiet, warn
from surveymiss._core.limits import SCENARIOS, check_limit
from surveymiss._core.options import as_generator, as_points, check_choice, refuse_unused
from surveymiss._core.report import keys_beside
from surveymiss._core.types import Seed
from surveymiss._inference.estimate import Estimate
from surveymiss._inference.sensitivity import Tilt, Tiltable
from surveymiss.missing._donors.model import PatternMixture
from surveymiss.missing._donors.restrictions import Nearest
from surveymiss.missing._donors.shifts import describe_carrying, describe_leaving, leaves
from surveymiss.missing._graphs.graph import PatternGraph
from surveymiss.missing._graphs.model import GraphModel
from surveymiss.missing._scenarios import Sensitivity

Estimator = Literal["mean", "contrast", "quantile", "cdf", "estimate", "solve", "regress"]


@dataclass(frozen=True)
class _Axis:
    """One list of amounts. `path` leads to its place in a model's shift= or tilt=."""

    name: str
    path: tuple[Any, ...]
    values: Sequence[float]


def sensitivity(
    model: PatternMixture | GraphModel | Tiltable,
    estimator: Estimator | Literal["proportion", "total"] = "mean",
    *arguments: Any,
    restriction: Sequence[Any] | Mapping[str, Any] | None = None,
    strategy: Sequence[str] | Mapping[str, str] | None = None,
    shift: Mapping[Any, Any] | None = None,
    carry_shift: bool | None = None,
    graph: Literal["neighbors"] | Sequence[Any] | Mapping[str, Any] | None = None,
    tilt: Mapping[Any, Any] | Sequence[Tilt] | None = None,
    rng: Seed = None,
    **options: Any,
) -> Sensitivity:
    """Repeat an estimate under every combination of some assumptions, with the same random numbers for all.

    Parameters
    ----------
    model : PatternMixture, GraphModel, or a fit from `survey.integrate`
    estimator : {"mean", "contrast", "quantile", "cdf", "estimate", "solve", "regress"}
        The model's method to call. An integrated fit also has "proportion" and "total".
    *arguments, **options
        That method's arguments, such as the groups of a contrast, or ``bootstrap=``.
    restriction : list or mapping, optional
        For a PatternMixture: the restrictions to try. A mapping gives them names.
    strategy : list or mapping, optional
        For a PatternMixture of a trial, in place of `restriction`: the strategies to try.
    shift : mapping, optional
        For a PatternMixture: as the model's ``shift=``, which it replaces, with lists of amounts.
    carry_shift : bool, optional
        As the model's, which is the default.
    graph : list, mapping or "neighbors", optional
        For a GraphModel: the graphs to try, or the model's own and all its one-edge changes.
    tilt : mapping or list, optional
        For a GraphModel: as the model's ``tilt=``, which it replaces, with lists of amounts. For an integrated
        fit: a list of tilts, or for a categorical outcome ``{level: [amounts]}``.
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
    """
    if isinstance(model, Tiltable):
        refuse_unused(
            "on an integrated fit",
            restriction=restriction,
            strategy=strategy,
            shift=shift,
            carry_shift=carry_shift,
            graph=graph,
        )
        return _of_fit(model, estimator, tilt, arguments, options | ({} if rng is None else {"rng": rng}))
    check_choice("estimator", estimator, Estimator)
    amounts: Any
    if isinstance(model, PatternMixture):
        refuse_unused("on a PatternMixture", graph=graph, tilt=tilt)
        kind, choices, amount, amounts = "restriction", restriction, "shift", shift
        if strategy is not None:
            refuse_unused("with strategy=", restriction=restriction)
            kind, choices = "strategy", strategy
    elif isinstance(model, GraphModel):
        refuse_unused("on a GraphModel", restriction=restriction, strategy=strategy, shift=shift)
        choices = {"as given": model.graph} | model.graph.neighbors() if graph == "neighbors" else graph
        kind, amount, amounts = "graph", "tilt", tilt
    else:
        raise DataError("The first argument is a PatternMixture, a GraphModel, or a fit from survey.integrate.")
    if shift is None:
        refuse_unused("without shift=", carry_shift=carry_shift)
    if choices is None and amounts is None:
        raise DataError(f"Give the assumptions to try, as {kind}= or {amount}=.")
    named, axes = _named(kind, choices), _axes(amount, amounts)
    grid = _grid(axes, len(named))
    carries = bool(model._arguments.get("carry_shift") if carry_shift is None else carry_shift)
    cleared: dict[str, Any] = ({amount: None} | ({"carry_shift": False} if shift else {})) if axes else {}
    options["rng"] = int(as_generator(rng).integers(2**63))

    results: list[Estimate] = []
    with quiet() as messages:
        for changes in named.values():
            base = model._with(**changes, **cleared)
            settings = [_nested(axes, point) for point in grid]
            if not axes:
                variants: list[Any] = [base]
            elif isinstance(base, PatternMixture) and not carries:
                variants = [base._with_each_shift(settings)]
            else:
                variants = [
                    base._with(**{amount: setting}, **({"carry_shift": True} if shift else {})) for setting in settings
                ]
            results += [getattr(variant, estimator)(*arguments, **options) for variant in variants]
    for message in messages:
        warn(message)
    remarks = [base.assumption if choices is None else f"Each {kind} is an assumption that the data cannot test."]
    remarks += [describe_carrying(carries).strip()] * bool(shift)
    if shift and model._data.groups.count > 1 and any(len(axis.path) == 1 for axis in axes):
        remarks.append("A shift that names no group moves every group. For one, use {group: {column: amounts}}.")
    remarks += [describe_leaving(shift, model._data).strip()] * bool(describe_leaving(shift, model._data))
    return _gathered(results, {kind: list(named)} if choices is not None else {}, axes, grid, [*remarks, *messages])


def _of_fit(fit: Tiltable, estimator: str, tilt: Any, arguments: Sequence[Any], options: dict[str, Any]) -> Sensitivity:
    if tilt is None:
        raise DataError("Give the assumptions to try, as tilt=[amounts].")
    choices: dict[str, list[str]] = {}
    if isinstance(tilt, list | tuple) and any(isinstance(each, Mapping) for each in tilt):
        choices, varied, tilts = {"tilt": [str(each) for each in tilt]}, [], list(tilt)
        grid: list[tuple[float, ...]] = [()]
    elif isinstance(tilt, Mapping):
        varied = _axes("tilt", tilt)
        grid = _grid(varied)
        tilts = [_nested(varied, point) for point in grid]
    else:
        varied = [_Axis("tilt", (), as_points(tilt, "tilt").tolist())]
        grid, tilts = _grid(varied), list(varied[0].values)
    with quiet() as messages:
        results = fit._under_tilts(estimator, tilts, *arguments, **options)
    for message in messages:
        warn(message)
    remarks = [remark for result in results for remark in result.remarks]
    remarks = ["Each tilt is an assumption that the data cannot test.", *dict.fromkeys(remarks + messages)]
    return _gathered(results, choices, varied, grid, remarks)


def _grid(axes: Sequence[_Axis], choices: int = 1) -> list[tuple[float, ...]]:
    check_limit("Scenarios", choices * math.prod(len(axis.values) for axis in axes), SCENARIOS, "Use a coarser grid.")
    return list(itertools.product(*(axis.values for axis in axes)))


def _named(kind: str, choices: Any) -> dict[str, dict[str, Any]]:
    if choices is None:
        return {"": {}}
    if not isinstance(choices, Mapping | list | tuple) or not choices:
        raise DataError(f"{kind}= takes a list of them, or a mapping from names to them.")
    if not isinstance(choices, Mapping):
        short = [
            repr(c) if isinstance(c, Nearest) else str(c) if isinstance(c, str | PatternGraph) else "" for c in choices
        ]
        choices = {
            name if 0 < len(name) < 50 else f"{kind} {i}": c
            for i, (name, c) in enumerate(zip(short, choices, strict=True), 1)
        }
    return {str(name): {kind: choice} for name, choice in choices.items()}


def _axes(amount: str, amounts: Any) -> list[_Axis]:
    if amounts is not None and not (isinstance(amounts, Mapping) and amounts):
        raise DataError(f"{amount}= takes {{column: [amounts]}}.")
    found = []
    for path, values in leaves(amounts or {}):
        *selectors, names = path
        columns = ", ".join(map(str, names)) if isinstance(names, tuple) else names
        where = f" in {', '.join(map(str, selectors))}" * bool(selectors)
        found.append(_Axis(f"{amount} of {columns}{where}", path, as_points(values, amount).tolist()))
    return found


def _nested(axes: Sequence[_Axis], point: Sequence[float]) -> dict[Any, Any]:
    setting: dict[Any, Any] = {}
    for axis, value in zip(axes, point, strict=True):
        inner = setting
        for key in axis.path[:-1]:
            inner = inner.setdefault(key, {})
        inner[axis.path[-1]] = value
    return setting


def _gathered(
    results: Sequence[Estimate],
    choices: dict[str, list[str]],
    axes: Sequence[_Axis],
    grid: Sequence[Any],
    remarks: list[str],
) -> Sensitivity:
    """The results run by choice, grid point and quantity; the table by quantity, choice and grid point."""
    table, first = pd.concat([result.to_pandas() for result in results], ignore_index=True), results[0]
    count = math.prod(map(len, choices.values())) * len(grid)
    order = np.arange(len(table)).reshape(count, -1).T.ravel()
    table = table.take(order)
    scenarios = {kind: np.resize(np.repeat(names, len(grid)), len(table)) for kind, names in choices.items()}
    scenarios |= {axis.name: np.resize([point[i] for point in grid], len(table)) for i, axis in enumerate(axes)}
    extra = {
        name: table[name].to_numpy() for name in ("p_value", "mc_se", "fmi") if name in set(table) - set(first.keys)
    }
    if "mc_se" in extra:
        # A scenario with no draws has no Monte Carlo error.
        errors = extra.pop("mc_se")
        extra |= {} if np.isnan(errors).all() else {"mc_se": np.nan_to_num(errors)}
    return Sensitivity(
        list(scenarios),
        method=first.method,
        keys=keys_beside({name: table[name].to_numpy() for name in first.keys}, scenarios),
        **{name: table[name].to_numpy() for name in ("estimate", "se", "lower", "upper")},
        level=first.level,
        df=np.concatenate([result.df for result in results])[order],
        note=table["note"].tolist(),
        extra=extra,
        n=np.concatenate([result.n for result in results])[order],
        remarks=remarks,
        label=first._label,
    )
