"""The door of `pool`: each imputation's analysis, from whichever library, with its rows lined up by name."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from surveymiss._core.errors import DataError, listed
from surveymiss._core.limits import MODEL_COLUMNS
from surveymiss._core.options import refuse_unused
from surveymiss._core.types import BoolArray, FloatArray, IntArray
from surveymiss._inference.estimate import Estimate


@dataclass(frozen=True)
class Fits:
    """`estimates` and `variances` have a row for each imputation. `covariance` is their mean covariance."""

    estimates: FloatArray
    variances: FloatArray
    keys: dict[str, Any]
    notes: Sequence[str]
    df: Any = math.inf
    covariance: FloatArray | None = None
    is_regression: bool = False
    has_limits: BoolArray | bool = True
    remarks: Sequence[str] = ()


def read_fits(estimates: Any, variances: Any) -> Fits:
    if not hasattr(estimates, "__len__") or isinstance(estimates, Estimate) or len(estimates) < 2:
        raise DataError("Pooling needs at least two imputations: one cannot show the variance between them.")
    first = estimates if isinstance(estimates, pd.DataFrame) else next(iter(estimates))
    if isinstance(first, Estimate) or _is_model(first):
        refuse_unused("with Estimates and fits, which have their own", variances=variances)
        if len({type(each) for each in estimates}) > 1:
            raise DataError("The fits differ in kind. Analyse every imputation in the same way.")
        return _of_estimates(list(estimates)) if isinstance(first, Estimate) else _of_models(list(estimates))
    if variances is None:
        raise DataError("pool needs each estimate's variance, which is its squared standard error.")
    if isinstance(first, pd.Series | pd.DataFrame | Mapping):
        return _of_labelled(estimates, variances)
    return _of_numbers(estimates, variances)


def _of_numbers(estimates: Any, variances: Any) -> Fits:
    try:
        points, spreads = np.asarray(estimates, dtype=float), np.asarray(variances, dtype=float)
    except (TypeError, ValueError) as error:
        raise DataError("pool takes numbers, as many for each imputation.") from error
    if points.shape != spreads.shape or points.ndim > 2:
        raise DataError(
            f"The estimates have the shape {points.shape} and the variances {spreads.shape}. Give one for each."
        )
    if (spreads < 0).any() or np.isinf(points).any() or np.isinf(spreads).any():
        raise DataError("Estimates must be finite, and variances finite and not negative.")
    points, spreads = points.reshape(len(points), -1), spreads.reshape(len(points), -1)
    width = points.shape[1]
    return Fits(points, spreads, {"term": np.arange(width)} if width > 1 else {}, [""] * width)


def _of_labelled(estimates: Any, variances: Any) -> Fits:
    points, spreads = _rows_of(estimates), _rows_of(variances)
    labels = list(points[0].keys())
    if len(points) != len(spreads):
        raise DataError(f"There are {len(points)} rows of estimates and {len(spreads)} of variances.")
    ordered_points, ordered_spreads = [], []
    for point, spread in zip(points, spreads, strict=True):
        order = _positions(list(point.keys()), labels)
        ordered_points.append([point[label] for label in labels])
        if isinstance(spread, pd.Series | Mapping) and list(spread.keys()) != list(range(len(labels))):
            _positions(list(spread.keys()), labels)
            ordered_spreads.append([spread[label] for label in labels])
        else:
            # Variances with no names of their own are in the order of their estimates.
            plain = _of_numbers([ordered_points[-1]], [np.ravel(spread)]).variances[0]
            ordered_spreads.append(list(plain[order]))
    return replace(_of_numbers(ordered_points, ordered_spreads), keys={"term": [str(label) for label in labels]})


def _rows_of(table: Any) -> list[Any]:
    return [row for _, row in table.iterrows()] if isinstance(table, pd.DataFrame) else list(table)


def _positions(labels: Sequence[Any], wanted: Sequence[Any]) -> IntArray:
    """Where each wanted label lies among `labels`."""
    if list(labels) == list(wanted):
        return np.arange(len(wanted))
    place = {label: position for position, label in enumerate(labels)}
    odd = [label for label in wanted if label not in place] + [label for label in labels if label not in set(wanted)]
    if odd or len(place) != len(wanted):
        raise DataError(
            f"The analyses differ in their rows: only some have {listed(odd or labels)}. Analyse every imputation "
            "in the same way, and merge levels that some imputations lack."
        )
    return np.array([place[label] for label in wanted])


def _of_estimates(results: Sequence[Estimate]) -> Fits:
    first, methods = results[0], list(dict.fromkeys(each.method for each in results))
    # Plausible values are different columns, so only the kind of estimate has to agree.
    if len({method.split(" of ")[0] for method in methods}) > 1:
        raise DataError(f"The Estimates differ in their method: {listed(methods, 2)}. Analyse each in the same way.")
    is_across_columns = len(methods) > 1 or len({_columns_of(each) for each in results}) > 1
    orders = [_positions(_labels(each), _labels(first)) for each in results]

    def stacked(name: str) -> Any:
        return np.array([np.asarray(getattr(each, name))[order] for each, order in zip(results, orders, strict=True)])

    variances = stacked("se") ** 2
    return replace(
        _of_numbers(stacked("estimate"), variances),
        keys=first.keys,
        notes=[" ".join(dict.fromkeys(filter(None, notes))) for notes in stacked("note").T.tolist()],
        df=stacked("df").min(axis=0),
        covariance=_mean_covariance(results, orders),
        is_regression="p_value" in first.to_pandas(),
        has_limits=~(np.isnan(stacked("lower")) & np.isnan(stacked("upper"))).all(axis=0),
        remarks=["Different columns were pooled, as plausible values of one quantity."] * is_across_columns,
    )


def _columns_of(result: Estimate) -> frozenset[Any]:
    return frozenset(result.keys.get("column", ()))


def _labels(result: Estimate) -> list[Any]:
    """A tuple for each row. The name of the only column analysed is left out, since plausible values differ in it."""
    keys = [values for name, values in result.keys.items() if name != "column" or len(_columns_of(result)) > 1]
    return [tuple(values[row : row + 1].tolist()[0] for values in keys) for row in range(len(result))]


def _mean_covariance(results: Sequence[Estimate], orders: Sequence[IntArray]) -> FloatArray | None:
    if len(results[0]) > MODEL_COLUMNS:
        return None
    try:
        total = sum(each.covariance[np.ix_(order, order)] for each, order in zip(results, orders, strict=True))
    except DataError:  # not every estimator has one
        return None
    return np.asarray(total / len(results))


def _is_model(fit: Any) -> bool:
    return hasattr(fit, "cov_params") or hasattr(fit, "variance_matrix_")


def _of_models(models: Sequence[Any]) -> Fits:
    labels, estimates, covariances, dfs = zip(*map(_coefficients, models), strict=True)
    orders = [_positions(own, labels[0]) for own in labels]
    ordered = np.array([own[np.ix_(order, order)] for own, order in zip(covariances, orders, strict=True)])
    points = [own[order] for own, order in zip(estimates, orders, strict=True)]
    return replace(
        _of_numbers(points, ordered.diagonal(axis1=1, axis2=2)),
        keys={"term": [": ".join(map(str, label)) if isinstance(label, tuple) else str(label) for label in labels[0]]},
        df=min(dfs),
        covariance=ordered.mean(axis=0),
        is_regression=True,
    )


def _coefficients(fit: Any) -> tuple[list[Any], FloatArray, FloatArray, float]:
    """The names, values and covariance of a fit's coefficients, and its residual degrees of freedom."""
    if hasattr(fit, "cov_params"):
        values, covariance = fit.params, fit.cov_params()
        # With clustered errors, statsmodels counts clusters here.
        df = getattr(fit, "df_resid_inference", getattr(fit, "df_resid", math.inf))
    else:
        values, covariance = fit.params_, fit.variance_matrix_
        # With robust=True or cluster_col=, lifelines corrects the standard errors but not the matrix.
        stretch = np.asarray(getattr(fit, "standard_errors_", np.sqrt(np.diag(covariance)))) / np.sqrt(
            np.diag(covariance)
        )
        covariance = np.asarray(covariance) * np.outer(stretch, stretch)
        df = max(np.count_nonzero(fit.event_observed) - len(values), 1)
    if isinstance(values, pd.DataFrame):  # a multinomial model has a column for each outcome
        values = values.unstack()
    labels = list(values.index) if isinstance(values, pd.Series) else list(range(np.size(values)))
    return labels, np.asarray(values, dtype=float).ravel(order="F"), np.asarray(covariance, dtype=float), float(df)
