"""The columns whose association a fit estimates, as far as it shows them."""

import contextlib
from typing import Any

from surveymiss._core.errors import DataError
from surveymiss._core.formulas import split_formula, variables_of
from surveymiss._inference.estimate import Estimate


def related_columns(fit: Any) -> frozenset[str]:
    """Of an Estimate, or of a fit from statsmodels or lifelines. Anything else shows none."""
    if isinstance(fit, Estimate):
        return fit._relates
    if hasattr(fit, "cov_params"):
        model = getattr(fit, "model", None)
        names = [getattr(model, "endog_names", None), *(getattr(model, "exog_names", None) or ())]
    elif hasattr(fit, "duration_col"):
        model = fit
        names = [fit.duration_col, fit.event_col, *fit.params_.index.get_level_values(-1)]
    else:
        return frozenset()
    formula = getattr(model, "formula", None)
    if isinstance(formula, str):
        # Another library's formula need not be one of ours.
        with contextlib.suppress(DataError, SyntaxError):
            names += [name for side in filter(None, split_formula(formula)) for name in variables_of(side)]
    return frozenset(name for name in names if isinstance(name, str))


def cox_covariates(fit: Any) -> frozenset[str]:
    """Of a Cox model from lifelines or statsmodels. Anything else has none."""
    if type(fit).__name__ == "CoxPHFitter":
        return related_columns(fit) - {fit.duration_col, fit.event_col}
    if type(fit).__name__ == "PHRegResults":
        return related_columns(fit) - {fit.model.endog_names}
    return frozenset()
