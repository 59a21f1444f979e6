"""The coefficients of a fit from statsmodels or lifelines, as its own summary shows them."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from surveymiss._core.errors import DataError
from surveymiss._core.types import FloatArray


@dataclass(frozen=True)
class Coefficients:
    """`df` are the residual degrees of freedom. The last `untested` rows have no limits in the fit's summary."""

    names: list[str]
    values: FloatArray
    variances: FloatArray
    covariance: FloatArray | None
    df: float
    model: str
    untested: int = 0
    remarks: tuple[str, ...] = ()


def is_model(fit: Any) -> bool:
    return hasattr(fit, "cov_params") or hasattr(fit, "variance_matrix_")


def coefficients_of(fit: Any) -> Coefficients:
    return _of_statsmodels(fit) if hasattr(fit, "cov_params") else _of_lifelines(fit)


def _of_statsmodels(fit: Any) -> Coefficients:
    model = getattr(fit, "model", None)
    try:
        covariance = np.asarray(fit.cov_params(), dtype=float)
    except (ValueError, TypeError, NotImplementedError) as error:
        raise _unreadable(fit) from error
    values = np.asarray(fit.params, dtype=float).ravel(order="F")
    names = _names(fit, model)
    errors = np.asarray(getattr(fit, "bse", np.sqrt(np.abs(covariance.diagonal())))).ravel(order="F")
    is_square = covariance.shape == (len(values), len(values)) and len(names) == len(errors) == len(values)
    if not (
        is_square and np.allclose(np.nan_to_num(errors) ** 2, np.nan_to_num(covariance.diagonal()).clip(0), 1e-6, 0)
    ):
        raise _unreadable(fit)
    # With clustered errors, statsmodels counts clusters here.
    df = getattr(fit, "df_resid_inference", getattr(fit, "df_resid", math.inf))
    family = getattr(model, "family", None)
    kind = " ".join(type(part).__name__ for part in (model, family, getattr(family, "link", None)))
    found = Coefficients(names, values, errors**2, covariance, float(df), kind)
    return _with_variance_components(found, fit) if hasattr(fit, "cov_re") and hasattr(fit, "k_fe") else found


def _names(fit: Any, model: Any) -> list[str]:
    if isinstance(fit.params, pd.Series):
        return [_written(label) for label in fit.params.index]
    terms = list(getattr(model, "exog_names", None) or range(len(fit.params)))
    if np.ndim(fit.params) == 1:
        # Names that statsmodels made up for the columns of an array say no more than their positions.
        is_named = len(terms) == len(fit.params) and any(
            t not in ("const", f"x{i}", f"x{i + 1}") for i, t in enumerate(terms)
        )
        return [str(term) for term in (terms if is_named else range(len(fit.params)))]
    outcomes = getattr(model, "_ynames_map", None)
    if outcomes is None:
        raise _unreadable(fit)
    # A multinomial model has a column for each outcome but the first, and numbers those from 0.
    return [f"{outcomes[code]}: {term}" for code in sorted(outcomes)[1:] for term in terms]


def _with_variance_components(found: Coefficients, fit: Any) -> Coefficients:
    """A mixed model holds them as multiples of the residual variance. Its summary scales them, and gives no limits."""
    is_random = np.arange(len(found.values)) >= fit.k_fe
    assert found.covariance is not None
    factors = np.where(is_random, np.sqrt(fit.scale), 1)
    return replace(
        found,
        values=found.values * factors**2,
        variances=found.variances * factors**2,
        covariance=found.covariance * np.outer(factors, factors),
        untested=int(is_random.sum()),
    )


def _of_lifelines(fit: Any) -> Coefficients:
    values, covariance = fit.params_, np.asarray(fit.variance_matrix_, dtype=float)
    variances = np.asarray(getattr(fit, "standard_errors_", np.sqrt(covariance.diagonal())), dtype=float) ** 2
    df = max(int(np.count_nonzero(fit.event_observed)) - len(values), 1)
    names = [_written(label) for label in values.index]
    found = Coefficients(names, np.asarray(values, dtype=float), variances, covariance, df, type(fit).__name__)
    if np.allclose(variances, covariance.diagonal(), rtol=1e-9, atol=0):
        return found
    remark = (
        "lifelines keeps robust standard errors but not their covariance, so there are no joint tests or contrasts. "
        "survival.cox has them."
    )
    return replace(found, covariance=None, remarks=(remark,))


def _written(label: Any) -> str:
    return ": ".join(map(str, label)) if isinstance(label, tuple) else str(label)


def _unreadable(fit: Any) -> DataError:
    return DataError(
        f"pool cannot read a {type(fit).__name__} as its summary does. Give its estimates and their variances instead."
    )
