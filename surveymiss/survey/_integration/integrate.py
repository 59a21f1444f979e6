"""The door of data integration: its arguments, and which of them go together."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal, TypeVar, overload

import numpy as np

from surveymiss._core.errors import DataError
from surveymiss._core.formulas import split_formula
from surveymiss._core.guard import SourceChangedError
from surveymiss._core.options import check_choice, check_count, refuse_unused
from surveymiss._core.types import Frame, MissingRule, Seed
from surveymiss._inference.copies import for_each_copy
from surveymiss._inference.imputations import Imputations
from surveymiss._inference.pooling import pooled
from surveymiss._inference.sensitivity import Tilt
from surveymiss._inference.source import samples_of
from surveymiss._models.families import FamilyName
from surveymiss.survey._as_design import as_design
from surveymiss.survey._base import BaseDesign
from surveymiss.survey._designs.population import Population
from surveymiss.survey._integration import checks
from surveymiss.survey._integration.fit import Integration
from surveymiss.survey._integration.joined import join
from surveymiss.survey._integration.methods import METHODS, MethodName
from surveymiss.survey._integration.methods.targets import Method
from surveymiss.survey._integration.models.fitted import Selection
from surveymiss.survey._integration.models.propensity import PropensityFit
from surveymiss.survey._integration.multilevel.fit import MultilevelFit, fit_multilevel
from surveymiss.survey._integration.references import Reference, as_reference, require_joint
from surveymiss.survey._integration.request import Request
from surveymiss.survey._integration.sample.gaps import GapRule
from surveymiss.survey._integration.sample.source import Source

Fit = TypeVar("Fit", Integration, MultilevelFit)


@overload
def integrate(
    formula: str,
    design: BaseDesign | Population,
    sample: Frame | BaseDesign | Imputations,
    *,
    method: MethodName = "residual",
    model: FamilyName | Any = None,
    scale: str | None = None,
    selection: str | None = None,
    propensity: PropensityFit | None = None,
    missing: GapRule = "raise",
    folds: int | None = None,
    rng: Seed = None,
    batch_size: int | None = None,
    tilt: Tilt = 0.0,
    fpc: bool = True,
) -> Integration: ...


@overload
def integrate(
    formula: str,
    design: BaseDesign | Population,
    sample: Frame,
    *,
    method: Literal["multilevel"],
    model: Literal["linear", "logistic"] | None = None,
    missing: MissingRule = "raise",
    rng: Seed = None,
    batch_size: int | None = None,
    draws: int | None = None,
) -> MultilevelFit: ...


def integrate(
    formula: str,
    design: BaseDesign | Population,
    sample: Frame | BaseDesign | Imputations,
    *,
    method: MethodName | Literal["multilevel"] = "residual",
    model: FamilyName | Any = None,
    scale: str | None = None,
    selection: str | None = None,
    propensity: PropensityFit | None = None,
    missing: GapRule = "raise",
    folds: int | None = None,
    rng: Seed = None,
    batch_size: int | None = None,
    tilt: Tilt = 0.0,
    fpc: bool = True,
    draws: int | None = None,
) -> Integration | MultilevelFit:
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
    sample : frame, design or Imputations
        The nonprobability sample. A polars LazyFrame or a Dask DataFrame is read in batches, several times. A design
        brings its base weights, clusters and strata. Estimates from imputations of either source are pooled.
    method : {"residual", "balanced", "ipw", "doubly_robust", "plugin", "naive", "multilevel"}
        "balanced" weights the sample to be like the reference, and needs only a list of covariates.
        "residual" adds the sample's residuals to each survey row's prediction, and needs a right model.
        "ipw" weights the sample by inverse propensities, and needs those right. "doubly_robust" needs
        either. "plugin" (predictions alone) and "naive" (the sample as it is) are for comparison. "multilevel"
        is multilevel regression and poststratification, for small areas. Its formula has random intercepts, as in
        ``"y ~ sex + (1 | state)"``, and its `model` is "linear" or "logistic".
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
    missing : {"raise", "omit", "level", "impute"}
        "omit" drops the rows of either source with a gap in a column that the fit uses. The last two are for
        "balanced", and keep a row of the sample whose covariate is missing, or has a level that the reference lacks,
        such as "Refused". "level" weights it by its other covariates alone, and "impute" predicts the gap from them.
    folds : int, optional
        For cross-fitting; 5 by default.
    rng : seed, optional
        For cross-fitting, and for the draws of "multilevel".
    batch_size : int, optional
        Rows to read at a time from a LazyFrame.
    tilt : float or mapping
        Selection on the outcome, for "balanced" and "ipw". Given the covariates, each further unit of the outcome
        multiplies the odds of being in the sample by exp(−tilt), so a positive tilt raises the estimate. For a
        categorical outcome, give a number for each of some levels; the others have 0.
    fpc : bool
        Whether the reference counts the very units that the sample came from, so that a register which holds many of
        them gets a finite population correction. A sample that is a design has its own, or none.
    draws : int, optional
        For "multilevel": the number of posterior draws; 1,000 by default.

    Returns
    -------
    Integration, or for "multilevel" a MultilevelFit
        With ``mean``, ``total``, ``proportion``, ``cdf`` and ``quantile``; ``weights`` and ``to_design``;
        ``summary``, ``diagnostics``, ``check_benchmarks`` and ``plot``.

    See Also
    --------
    Design.balance : One set of balancing weights for every outcome of a questionnaire.
    Population : A census, a register or margins as the reference.

    References
    ----------
    Chen, Li and Wu (2020), Doubly Robust Inference with Nonprobability Survey Samples.
    Flood and Mostafa (2024), Survey Data Integration for Distribution Function Estimation.
    Hainmueller (2012), Entropy Balancing for Causal Effects.

    Examples
    --------
    >>> from surveymiss import datasets, survey
    >>> design = survey.Design(datasets.api("stratified"), weights="pw", strata="stype", fpc="fpc")
    >>> volunteers = datasets.api().query("snum % 7 == 0 and (meals < 50 or snum % 3 == 0)")
    >>> fit = survey.integrate("api00 ~ meals + ell + stype", design, volunteers, method="balanced")
    >>> fit.mean().estimate.round()
    array([659.])
    """
    check_choice("method", method, (*METHODS, "multilevel"))
    check_choice("missing", missing, GapRule)
    if missing in ("level", "impute") and method != "balanced":
        raise DataError(
            f"missing={missing!r} is for method='balanced'. For another method, give imputations as the sample, from "
            "missing.ChainedEquations."
        )
    if not isinstance(fpc, bool | np.bool_):
        raise DataError(f"fpc={fpc!r} must be True or False. The population's size comes from the reference.")
    if method == "multilevel":
        unused = {"scale": scale, "selection": selection, "propensity": propensity, "folds": folds}
        refuse_unused("with method='multilevel'", **unused, tilt=_has_tilt(tilt) or None, fpc=not fpc or None)
        options: dict[str, Any] = {"model": model, "missing": missing, "draws": draws, "rng": rng}
        return _on_each_pair(design, sample, batch_size, partial(fit_multilevel, formula, **options))
    refuse_unused("unless method='multilevel'", draws=draws)
    outcome, covariates = split_formula(formula)
    if outcome is None:
        raise DataError(f"The formula needs the outcome on its left, as in 'y ~ {covariates}'.")
    if re.search(r"(^|\+)\s*\([^()|]*\|", re.sub(r"`[^`]*`", "_", covariates)):
        raise DataError("A random effect, such as (1 | state), needs method='multilevel'.")
    chosen = METHODS[method]
    model = _checked_model(chosen, model, scale, folds, rng)

    def fit(reference: Reference, source: Source) -> Integration:
        if scale is not None or not (model is None or (isinstance(model, str) and model == "linear")):
            require_joint(reference, "Any outcome model but a linear one with no scale")
        request = Request(
            formula=formula,
            reference=reference,
            source=source,
            method=chosen,
            model=model,
            scale=scale,
            selection=selection,
            weighting=_checked_weighting(chosen, reference, selection, propensity, tilt),
            tilt=tilt,
            missing=missing,
            fpc=bool(fpc),
            folds=check_count("folds", 5 if folds is None else folds, 2),
            rng=rng,
        )
        return _fitted(request)

    return _on_each_pair(design, sample, batch_size, fit)


def _on_each_pair(design: Any, sample: Frame, batch_size: int | None, fit: Callable[[Reference, Source], Fit]) -> Fit:
    """Either source may have several imputations."""
    references, samples = _copies(design), _copies(sample)
    count = max(len(references), len(samples))
    if {len(references), len(samples)} - {1, count}:
        raise DataError(
            f"The reference has {len(references)} imputations, and the sample {len(samples)}. Make as many."
        )

    def fit_copy(index: int) -> Fit:
        return fit(as_reference(references[index % len(references)]), Source(samples[index % len(samples)], batch_size))

    return fit_copy(0) if count == 1 else pooled(for_each_copy(fit_copy, range(count)))


def _copies(data: Any) -> Sequence[Any]:
    """One frame, design or population for each imputation."""
    if isinstance(data, Imputations):
        samples = samples_of(data)
        if samples[0].is_independent:
            return [sample.table.native() for sample in samples]
        data = as_design(data)
    return (data._copies or [data]) if isinstance(data, BaseDesign) else [data]


def _fitted(request: Request) -> Integration:
    if request.has_learner:
        request.source.require_memory("A model with fit and predict")
        if request.source.design is not None:
            raise DataError("A model with fit and predict takes no base weights or clusters. Use a named model.")
    try:
        return Integration(join(request))
    except SourceChangedError:
        if not request.source.may_be_random:
            raise
    # The query gives other rows on each pass, so one draw of them is kept.
    return Integration(join(replace(request, source=request.source.collected())))


def _has_tilt(tilt: Tilt) -> bool:
    return not (np.isscalar(tilt) and tilt == 0)


def _checked_weighting(
    method: Method, reference: Reference, selection: str | None, propensity: PropensityFit | None, tilt: Tilt
) -> Selection | None:
    """How the sample's weights are fitted, or None for a method without them."""
    has_tilt = _has_tilt(tilt)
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
            check_choice("model", model, FamilyName)
            refuse_unused(f"with model={model!r}, whose variance follows from its mean", scale=scale)
    elif isinstance(model, type) or not (hasattr(model, "fit") and hasattr(model, "predict")):
        raise DataError("model= takes 'linear', 'logistic', 'poisson', 'gamma', or an object with fit and predict.")
    elif scale is not None and "~" in scale:
        raise DataError("A scale can be estimated only beside a linear model. Give it as a column.")
    return model
