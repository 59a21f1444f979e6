"""The door of `pool`: each imputation's analysis, from whichever library, as a result of ours."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from surveymiss._core.errors import DataError
from surveymiss._core.options import refuse_unused
from surveymiss._core.report import Immutable
from surveymiss._core.types import FloatArray
from surveymiss._inference.alignment import positions
from surveymiss._inference.estimate import Estimate
from surveymiss._inference.intervals import Draft, wald_limits
from surveymiss.missing._analysis.foreign import coefficients_of, is_model


def read_fits(estimates: Any, variances: Any) -> list[Any]:
    if not hasattr(estimates, "__len__") or isinstance(estimates, Immutable) or len(estimates) < 2:
        raise DataError(
            "Pooling needs a list of at least two imputations' results: one cannot show the variance between them."
        )
    first = estimates if isinstance(estimates, pd.DataFrame) else next(iter(estimates))
    if isinstance(first, Immutable) or is_model(first):
        refuse_unused("with Estimates and fits, which have their own", variances=variances)
        if len({type(each) for each in estimates}) > 1:
            raise DataError("The fits differ in kind. Analyse every imputation in the same way.")
        return list(estimates) if isinstance(first, Immutable) else [_of_model(fit) for fit in estimates]
    if variances is None:
        raise DataError("pool needs each estimate's variance, which is its squared standard error.")
    if isinstance(first, pd.Series | pd.DataFrame | Mapping):
        return _of_labelled(estimates, variances)
    return _of_numbers(estimates, variances)


def _estimate(
    values: FloatArray, variances: FloatArray, df: float = math.inf, untested: int = 0, **description: Any
) -> Estimate:
    if (variances < 0).any() or np.isinf(values).any() or np.isinf(variances).any():
        raise DataError("Estimates must be finite, and variances finite and not negative.")
    rows = Draft(values, np.sqrt(variances), np.full(len(values), df), [""] * len(values))
    note = "A variance component has no limits here, as in the fit's summary, whose SE for it is unreliable."
    rows.deny_interval(np.arange(len(values)) >= len(values) - untested, note)
    return rows.finish(*wald_limits(rows, 0.95), method="", **description)


def _of_numbers(estimates: Any, variances: Any, labels: Sequence[Any] | None = None) -> list[Estimate]:
    try:
        points, spreads = np.asarray(estimates, dtype=float), np.asarray(variances, dtype=float)
    except (TypeError, ValueError) as error:
        raise DataError("pool takes numbers, as many for each imputation.") from error
    if points.shape != spreads.shape or points.ndim > 2:
        raise DataError(
            f"The estimates have the shape {points.shape} and the variances {spreads.shape}. Give one for each."
        )
    points, spreads = points.reshape(len(points), -1), spreads.reshape(len(points), -1)
    keys: dict[str, Any] = {"term": np.arange(points.shape[1])} if points.shape[1] > 1 else {}
    keys = keys if labels is None else {"term": [str(label) for label in labels]}
    return [_estimate(point, spread, keys=keys) for point, spread in zip(points, spreads, strict=True)]


def _of_labelled(estimates: Any, variances: Any) -> list[Estimate]:
    points, spreads = _rows_of(estimates), _rows_of(variances)
    labels = list(points[0].keys())
    if len(points) != len(spreads):
        raise DataError(f"There are {len(points)} rows of estimates and {len(spreads)} of variances.")
    ordered_points, ordered_spreads = [], []
    for point, spread in zip(points, spreads, strict=True):
        order = positions(list(point.keys()), labels)
        ordered_points.append([point[label] for label in labels])
        if isinstance(spread, pd.Series | Mapping) and list(spread.keys()) != list(range(len(labels))):
            positions(list(spread.keys()), labels)
            ordered_spreads.append([spread[label] for label in labels])
        elif np.size(spread) == len(labels):
            # Variances with no names of their own are in the order of their estimates.
            ordered_spreads.append(list(np.ravel(spread)[order]))
        else:
            raise DataError(f"The variances have the shape {np.shape(spread)}. Give one for each estimate.")
    return _of_numbers(ordered_points, ordered_spreads, labels)


def _rows_of(table: Any) -> list[Any]:
    return [row for _, row in table.iterrows()] if isinstance(table, pd.DataFrame) else list(table)


def _of_model(fit: Any) -> Estimate:
    found = coefficients_of(fit)
    return _estimate(
        found.values,
        found.variances,
        found.df,
        found.untested,
        keys={"term": found.names},
        covariance=found.covariance,
        kind="coefficient",
        variant=found.model,
        label="coefficient",
        remarks=found.remarks,
    )
