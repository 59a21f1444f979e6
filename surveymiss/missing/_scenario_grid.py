"""The scenarios of a sensitivity analysis: read from its arguments, and set beside their estimates."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from surveymiss._core.errors import DataError
from surveymiss._core.limits import SCENARIOS, check_limit
from surveymiss._core.options import as_points
from surveymiss._core.report import keys_beside
from surveymiss._inference.contrasts import row_labels
from surveymiss._inference.estimate import Estimate
from surveymiss.missing._donors.restrictions import Nearest
from surveymiss.missing._donors.shifts import leaves
from surveymiss.missing._graphs.graph import PatternGraph
from surveymiss.missing._scenarios import Sensitivity


@dataclass(frozen=True)
class Axis:
    """One list of amounts. `path` leads to its place in a model's shift= or tilt=."""

    name: str
    path: tuple[Any, ...]
    values: Sequence[float]


def grid_of(axes: Sequence[Axis], choices: int = 1) -> list[tuple[float, ...]]:
    check_limit("Scenarios", choices * math.prod(len(axis.values) for axis in axes), SCENARIOS, "Use a coarser grid.")
    return list(itertools.product(*(axis.values for axis in axes)))


def named_choices(kind: str, choices: Any) -> dict[str, dict[str, Any]]:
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


def axes_of(amount: str, amounts: Any) -> list[Axis]:
    if amount == "hazard_ratio" and amounts is not None and not isinstance(amounts, Mapping):
        return [Axis("hazard ratio", (), as_amounts(amounts, amount))]
    if amounts is not None and not (isinstance(amounts, Mapping) and amounts):
        raise DataError(f"{amount}= takes {{column: [amounts]}}.")
    found = []
    for path, values in leaves(amounts or {}):
        *selectors, names = path
        columns = ", ".join(map(str, names)) if isinstance(names, tuple) else names
        where = f" in {', '.join(map(str, selectors))}" * bool(selectors)
        found.append(Axis(f"{amount.replace('_', ' ')} of {columns}{where}", path, as_amounts(values, amount)))
    return found


def as_amounts(values: Any, argument: str) -> list[float]:
    if isinstance(values, range):
        check_limit("Scenarios", len(values), SCENARIOS, "Use a coarser grid.")
    return list(as_points(values, argument).tolist())


def setting_at(axes: Sequence[Axis], point: Sequence[float]) -> Any:
    if axes and not axes[0].path:
        return point[0]
    setting: dict[Any, Any] = {}
    for axis, value in zip(axes, point, strict=True):
        inner = setting
        for key in axis.path[:-1]:
            inner = inner.setdefault(key, {})
        inner[axis.path[-1]] = value
    return setting


def gathered(
    results: Sequence[Estimate],
    choices: dict[str, list[str]],
    axes: Sequence[Axis],
    grid: Sequence[Any],
    remarks: list[str],
) -> Sensitivity:
    """The results run by choice, grid point and quantity; the table by quantity, choice and grid point."""
    if len({tuple(map(str, row_labels(each.keys, len(each)))) for each in results}) > 1:
        raise DataError("The estimates have different rows in different scenarios. Merge the rare groups or levels.")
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
        kind=first._kind,
        variant=first._variant,
    )
