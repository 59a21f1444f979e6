"""Choosing the twin of an object."""

from typing import Any

from rbridge._cox_mirror import CoxSource
from rbridge._curve_mirror import CurveMirror
from rbridge._design_mirror import DesignMirror
from rbridge._designs import AnyDesign, copies_of
from rbridge._integration_mirror import IntegrationMirror
from rbridge._pooled_mirror import EachImputation, ImputedDesignMirror, PooledHere, within_rule
from rbridge._survival_mirror import SurvivalMirror
from surveymiss import DataError


def mirror(obj: Any) -> Any:
    """An object with the same estimators, computed by R from the raw data.

    Each estimator writes the call that an R user would, and runs it. Its result is R's own, even where we differ on
    purpose: `compare` then gives the reason.

    Parameters
    ----------
    obj : design, fit or pooled result
        A `survey.Design` or `survey.ReplicateDesign`, of a frame or of imputations; a fit from `survey.integrate`,
        `survival.kaplan_meier`, `incidence`, `cox`, `hazard` or `density`; or a result of `missing.pool`.

    Returns
    -------
    object
        For a design, its adjustments and estimators, with their contrasts, tests, shares, predictions and margins.
        For an integrated fit, ``mean``, ``total``, ``cdf``, ``proportion`` and ``quantile``. For a curve, its values,
        quantiles, restricted means and log-rank test. For a Cox model or a pooled result, R's own result.

    See Also
    --------
    compare : Ours beside R's.
    script : A twin's result as a plain R script.

    References
    ----------
    Lumley (2004), Analysis of complex survey samples.

    Examples
    --------
    >>> import rbridge
    >>> from surveymiss import datasets, survey
    >>> design = survey.Design(datasets.api("stratified"), weights="pw", strata="stype", fpc="fpc")
    >>> rbridge.mirror(design).quantile("api00", 0.5)
    Quantile of api00, by R; 95% intervals
    probability  estimate      se  lower  upper
            0.5       668  13.184    642    694
    """
    if isinstance(obj, AnyDesign):
        return ImputedDesignMirror(obj) if copies_of(obj) else DesignMirror(obj)
    recipe = getattr(obj, "recipe", None)
    if isinstance(recipe, dict) and "method" in recipe:
        return IntegrationMirror(recipe)
    if isinstance(recipe, dict) and "lifetimes" in recipe:
        return SurvivalMirror(recipe)
    if isinstance(recipe, dict) and "studies" in recipe:
        return _of_lifetimes(recipe)
    if hasattr(obj, "_pooled_from"):
        return PooledHere(obj).twin()
    raise DataError(
        f"mirror takes a survey design, a fit from survey.integrate or from survival, or a pooled result, not "
        f"{type(obj).__name__}. For any other result, mirror its source and make the same call on that."
    )


def _of_lifetimes(recipe: dict[str, Any]) -> Any:
    kind = CoxSource if recipe["analysis"] == "cox" else CurveMirror
    mirrors = [kind(recipe, study) for study in recipe["studies"]]
    twin: Any = (
        mirrors[0] if len(mirrors) == 1 else EachImputation(mirrors, within_rule(recipe["studies"][0]["sample"]))
    )
    return twin.fit() if kind is CoxSource else twin
