"""The door of data integration: its arguments, and which of them go together."""

from dataclasses import replace
from typing import Any

import numpy as np

from surveymiss._core.errors import DataError
from surveymiss._core.formulas import split_formula
from surveymiss._core.guard import SourceChangedError
from surveymiss._core.options import check_choice, check_count, refuse_unused
from surveymiss._core.types import Frame, MissingRule, Seed
from surveymiss._inference.sensitivity import Tilt
from surveymiss.survey._base import BaseDesign
from surveymiss.survey._designs.population import Population
from surveymiss.survey._integration import checks
from surveymiss.survey._integration.fit import Integration
from surveymiss.survey._integration.joined import Request, join
from surveymiss.survey._integration.methods import METHODS, MethodName
from surveymiss.survey._integration.methods.targets import Method
from surveymiss.survey._integration.models.fitted import Selection
from surveymiss.survey._integration.models.outcome import Family
from surveymiss.survey._integration.models.propensity import PropensityFit
from surveymiss.survey._integration.references import Reference, as_reference, require_joint
from surveymiss.survey._integration.sample.source import Source


def integrate(
    formula: str,
    design: BaseDesign | Population,
    sample: Frame,
    *,
    method: MethodName = "residual",
    model: Family | Any = None,
    scale: str | None = None,
    selection: str | None = None,
    propensity: PropensityFit | None = None,
    missing: MissingRule = "raise",
    folds: int | None = None,
    rng: Seed = None,
    batch_size: int | None = None,
    tilt: Tilt = 0.0,
) -> Integration:
    """Join a nonprobability sample, which has the outcome, with a survey or a census that has the covariates.

    We recommend ``method="balanced"``. Without a `tilt`, every method but "naive" assumes that, given the covariates,
    being in the sample says nothing about the outcome. The data cannot test that.

    Parameters
    ----------
    formula : str
        Such as ``"y ~ age + C(region)"``, in formulaic's language. A formula is code: never take one from
        someone whom you do not trust.
    design : Design, ReplicateDesign or Population
        The reference: a probability sample, or a population known without error.
    sample : frame
        The nonprobability sample. A polars LazyFrame or a Dask DataFrame is read in batches, several times.
    method : {"residual", "balanced", "ipw", "doubly_robust", "plugin", "naive"}
        "balanced" weights the sample to be like the reference, and needs only a list of covariates.
        "residual" adds the sample's residuals to each survey row's prediction, and needs a right model.
        "ipw" weights the sample by inverse propensities, and needs those right. "doubly_robust" needs
        either. "plugin" (predictions alone) and "naive" (the sample as it is) are for comparison.
    model : {"linear", "logistic", "poisson", "gamma"} or object, optional
        The outcome model; "linear" by default. The last two have a log link. An object with ``fit(X, y)``
        and ``predict(X)`` is copied and cross-fitted.
    scale : str, optional
        How the errors' standard deviation varies: a column of both samples that it is proportional to, or
        a formula such as ``"~ age"`` from which its logarithm is estimated.
    selection : str, optional
        The formula of the propensity; by default the same covariates.
    propensity : {"pseudo_likelihood", "calibration"}, optional
        How it is fitted; the first by default. Calibration makes the weighted sample meet the survey's totals.
        It is the default with a tilt or with margins, which need it.
    missing : {"raise", "omit"}
        For rows of either sample with a gap in a column that the fit uses.
    folds : int, optional
        For cross-fitting; 5 by default.
    rng : seed, optional
        For cross-fitting.
    batch_size : int, optional
        Rows to read at a time from a LazyFrame.
    tilt : float or mapping
        Selection on the outcome, for "balanced" and "ipw". Given the covariates, each further unit of the outcome
        multiplies the odds of being in the sample by exp(−tilt), so a positive tilt raises the estimate. For a
        categorical outcome, give a number for each of some levels; the others have 0.

    Returns
    -------
    Integration
        With ``mean``, ``total``, ``proportion``, ``cdf`` and ``quantile``; ``weights`` and ``to_design``;
        ``summary``, ``diagnostics``, ``check_benchmarks`` and ``plot``.

    Examples
    --------
    >>> from surveymiss import datasets, survey
    >>> design = survey.Design(datasets.api("stratified"), weights="pw", strata="stype", fpc="fpc")
    >>> volunteers = datasets.api().query("snum % 7 == 0 and (meals < 50 or snum % 3 == 0)")
    >>> fit = survey.integrate("api00 ~ meals + ell + stype", design, volunteers, method="balanced")
    >>> fit.mean().estimate.round()
    array([659.])
    """
    check_choice("method", method, MethodName)
    check_choice("missing", missing, MissingRule)
    reference, chosen = as_reference(design), METHODS[method]
    outcome, covariates = split_formula(formula)
    if outcome is None:
        raise DataError(f"The formula needs the outcome on its left, as in 'y ~ {covariates}'.")
    model = _checked_model(chosen, model, scale, folds, rng)
    if scale is not None or not (model is None or (isinstance(model, str) and model == "linear")):
        require_joint(reference, "Any outcome model but a linear one with no scale")
    request = Request(
        formula=formula,
        reference=reference,
        source=Source(sample, batch_size),
        method=chosen,
        model=model,
        scale=scale,
        selection=selection,
        weighting=_checked_weighting(chosen, reference, selection, propensity, tilt),
        tilt=tilt,
        missing=missing,
        folds=check_count("folds", 5 if folds is None else folds, 2),
        rng=rng,
    )
    if request.has_learner:
        request.source.require_memory("A model with fit and predict")
    try:
        return Integration(join(request))
    except SourceChangedError:
        if not request.source.may_be_random:
            raise
    # The query gives other rows on each pass, so one draw of them is kept.
    return Integration(join(replace(request, source=request.source.collected())))


def _checked_weighting(
    method: Method, reference: Reference, selection: str | None, propensity: PropensityFit | None, tilt: Tilt
) -> Selection | None:
    """How the sample's weights are fitted, or None for a method without them."""
    has_tilt = not (np.isscalar(tilt) and tilt == 0)
    weighting: Selection | None
    if method.weights == "propensity":
        weighting = propensity or ("calibration" if has_tilt or not reference.is_joint else "pseudo_likelihood")
        check_choice("propensity", weighting, PropensityFit)
        if weighting == "pseudo_likelihood":
            require_joint(reference, "Unlike propensity='calibration', the pseudo-likelihood")
    else:
        reason = f"with method={method.name!r}, which has no propensity"
        refuse_unused(reason, selection=selection, propensity=propensity)
        weighting = "balancing" if method.weights == "balancing" else None
    if has_tilt:
        checks.require_tiltable(method, weighting)
    return weighting


def _checked_model(method: Method, model: Any, scale: str | None, folds: int | None, rng: Seed) -> Any:
    """The outcome model, or None for a method without one."""
    if not method.has_outcome_model:
        refuse_unused(f"with method={method.name!r}, which has no outcome model", model=model, scale=scale)
    elif model is None:
        model = "linear"
    if scale is not None and not isinstance(scale, str):
        raise DataError("scale= takes a column's name, or a formula such as '~ age'.")
    if isinstance(model, str | None):
        refuse_unused("unless model= is an object with fit and predict", folds=folds, rng=rng)
        if model not in (None, "linear"):
            check_choice("model", model, Family)
            refuse_unused(f"with model={model!r}, whose variance follows from its mean", scale=scale)
    elif isinstance(model, type) or not (hasattr(model, "fit") and hasattr(model, "predict")):
        raise DataError("model= takes 'linear', 'logistic', 'poisson', 'gamma', or an object with fit and predict.")
    elif scale is not None and "~" in scale:
        raise DataError("A scale can be estimated only beside a linear model. Give it as a column.")
    return model
