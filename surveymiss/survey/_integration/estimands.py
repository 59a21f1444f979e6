"""What users ask of a joined fit. The arguments are those of `Integration`'s methods."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from surveymiss._core.errors import DataError, counted, listed, quiet, warn
from surveymiss._core.options import as_generator, as_points, as_probabilities, check_choice
from surveymiss._core.types import FloatArray
from surveymiss._inference.estimate import Estimate
from surveymiss._inference.intervals import share_limits, wald_limits, woodruff_limits
from surveymiss._inference.scales import IDENTITY
from surveymiss.survey._integration import checks
from surveymiss.survey._integration.inference import Inference
from surveymiss.survey._integration.joined import Joined
from surveymiss.survey._integration.methods.targets import Subpopulations, Targets
from surveymiss.survey._integration.models.tilt import OutcomeTilt, written
from surveymiss.survey._integration.references import require_joint
from surveymiss.survey._integration.sample.outcome_summary import FEW_VALUES


def mean(joined: Joined, **options: Any) -> Estimate:
    _require_numbers(joined)
    inference = Inference(joined, **options)
    rows = inference.rows(Targets(*inference.each_group(), inference.population_size))
    limits = (IDENTITY.within(0, 1) if joined.outcome.is_indicator else IDENTITY).limits(rows, inference.options.level)
    rows.deny_interval((limits[0] == limits[1]) & (rows.se > 1e-9), "The whole interval lies outside [0, 1].")
    return rows.finish(
        *limits, kind="mean", **_description(joined, inference, "Mean", f"mean of {joined.outcome.name}")
    )


def total(joined: Joined, **options: Any) -> Estimate:
    _require_numbers(joined)
    if joined.request.method.weights == "equal":
        raise DataError("The naive estimator knows nothing of the population's size, so it has no total.")
    if not joined.counts_units:
        raise DataError(
            f"A total needs the population's size, but the weights of {joined.request.reference.what} sum to "
            f"{joined.models.weights.sum():,.6g}. Rescale them, or give a Population its counts or size=."
        )
    inference = Inference(joined, **options)
    if len(joined.positions) < np.count_nonzero(joined.request.reference.weights):
        inference.remarks.append("The total leaves out the part of the population that the omitted rows stand for.")
    rows = inference.rows(Targets(*inference.each_group(), 1.0, is_total=True))
    limits = wald_limits(rows, inference.options.level)
    description = _description(joined, inference, "Total", f"total of {joined.outcome.name}")
    return rows.finish(*limits, kind="total", **description)


def proportion(joined: Joined, *, interval: Any = "logit", **options: Any) -> Estimate:
    check_choice("interval", interval, ("wald", "logit"))
    outcome = joined.outcome
    if joined.request.method.has_outcome_model:
        raise DataError("Proportions need method='balanced' or 'ipw'. Of a 0/1 outcome, mean() gives the share of 1s.")
    if outcome.counts is None:
        raise DataError(f"{outcome.name!r} has over {FEW_VALUES} values. Use cdf(), or group them first.")
    values = np.array(sorted(outcome.counts))
    inference = Inference(joined, **options)
    rows = inference.rows(Targets(*inference.each_group(values), inference.population_size, is_exact=True))
    labels = {outcome.name: np.array([outcome.label_of(value) for value in values.tolist()])}
    limits = share_limits(rows, inference.options.level, interval)
    return rows.finish(*limits, kind="share", **_description(joined, inference, "Proportions", "proportion", labels))


def cdf(joined: Joined, at: ArrayLike, *, interval: Any = "wald", **options: Any) -> Estimate:
    check_choice("interval", interval, ("wald", "logit"))
    points = as_points(at, "at")
    require_distribution(joined)
    inference = Inference(joined, **options)
    rows = inference.rows(Targets(*inference.each_group(joined.outcome.as_stored(points)), inference.population_size))
    limits = share_limits(rows, inference.options.level, interval)
    description = _description(joined, inference, "CDF", f"CDF of {joined.outcome.name}", {"at": points})
    return rows.finish(*limits, kind="share", **description)


def quantile(joined: Joined, probabilities: ArrayLike, **options: Any) -> Estimate:
    points = as_probabilities(probabilities)
    require_distribution(joined)
    inference = Inference(joined, **options)
    groups, centres = inference.each_group(points)
    assert centres is not None
    quantiles = inference.quantiles(groups, centres)
    rows = inference.rows(Targets(groups, quantiles, None))
    level = inference.options.level
    limits = woodruff_limits(rows, quantiles, centres, lambda p: inference.quantiles(groups, p), level, clamp=False)
    description = _description(joined, inference, "Quantiles", joined.outcome.name, {"probability": points})
    return rows.finish(*limits, kind="quantile", **description)


BY_NAME: dict[str, Callable[..., Estimate]] = {each.__name__: each for each in (mean, total, proportion, cdf, quantile)}


def under_tilts(joined: Joined, estimand: str, tilts: Sequence[Any], *args: Any, **options: Any) -> list[Estimate]:
    """Each tilt takes the place of the fit's own, and starts from the weights of the one before."""
    check_choice("estimand", estimand, tuple(BY_NAME))
    if options.get("variance") == "bootstrap":
        # One seed serves every tilt, so that the intervals move with the tilt alone.
        options["rng"] = int(as_generator(options.get("rng")).integers(2**63))
    # The strongest tilt's meaning gives the scale of them all.
    checked = [(OutcomeTilt.checked(tilt, joined.outcome), tilt) for tilt in tilts]
    strongest, given = max(checked, key=lambda pair: pair[0].strength(joined.outcome))
    assumption = strongest.meaning(joined.outcome).replace(
        "Assumes", f"For scale, a tilt of {written(given)} assumes", 1
    )
    results, too_strong = [], []
    for own, tilt in checked:
        joined = replace(joined.tilted(tilt), assumption=assumption)
        with quiet() as complaints:
            checks.warn_of_uneven_weights(joined.models)
        if complaints and own:
            too_strong.append((own.strength(joined.outcome), written(tilt)))
        results.append(BY_NAME[estimand](joined, *args, **options))
    if too_strong:
        others = f" and {counted(len(too_strong) - 1, 'stronger one')}" if len(too_strong) > 1 else ""
        warn(
            f"Under a tilt of {min(too_strong)[1]}{others}, a few rows carry the estimate, and its interval may be "
            "too narrow."
        )
    return results


def point_estimates(
    joined: Joined, probabilities: FloatArray, points: FloatArray
) -> tuple[FloatArray, FloatArray, float]:
    """Quantiles, the CDF at some points and the mean, without variances. NaN where there is no CDF."""
    whole = Subpopulations([np.arange(len(joined.positions))], joined.models.sample)
    estimator, one = joined.request.method.estimator(joined.models, whole), np.zeros(1, dtype=np.intp)
    average = float(estimator.unsmoothed(Targets(one, None, joined.population_size))[0])
    quantiles, shares = np.full(len(probabilities), np.nan), np.full(len(points), np.nan)
    if has_distribution(joined):
        quantiles = estimator.quantiles(one.repeat(len(probabilities)), probabilities)
        if len(points):
            shares = estimator.linearize(
                Targets(one.repeat(len(points)), points, joined.population_size), False
            ).estimate
    return quantiles, shares, average


def _require_numbers(joined: Joined) -> None:
    outcome = joined.outcome
    if outcome.levels is not None:
        raise DataError(
            f"{outcome.name!r} should be numeric for this, but has the levels {listed(outcome.levels)}. Use "
            "proportion()."
        )


def require_distribution(joined: Joined) -> None:
    _require_numbers(joined)
    request, outcome = joined.request, joined.outcome
    if not request.method.has_outcome_model:
        return
    require_joint(request.reference, f"The CDF of the {request.method.title} estimator")
    is_discrete_model = isinstance(request.model, str) and request.model in ("logistic", "poisson")
    # Only the residual estimator smears. The doubly robust one puts its mass on the values that occur.
    if outcome.two_valued or is_discrete_model or (outcome.is_coarse and request.method.name == "residual"):
        raise DataError(
            f"{outcome.name!r} is binary, a count or a scale, whose residuals are not exchangeable, so a model gives "
            "only its mean. For its CDF and quantiles use method='balanced', or method='ipw'."
        )


def has_distribution(joined: Joined) -> bool:
    try:
        require_distribution(joined)
    except DataError:
        return False
    return True


def _description(
    joined: Joined, inference: Inference, what: str, label: str, points: dict[str, Any] | None = None
) -> dict[str, Any]:
    method = joined.request.method
    remarks = [*inference.remarks, method.caveat, method.distribution_caveat * (points is not None), joined.assumption]
    if inference.options.variance == "fixed_model":
        remarks.append("These intervals leave out the error in the coefficients, and are too narrow.")
    return {
        "method": f"{what} of {joined.outcome.name} ({method.title} estimator), {inference.options.name}",
        "keys": inference.groups.crossed(points),
        "level": inference.options.level,
        "remarks": list(filter(None, remarks)),
        "label": label,
        "variant": method.name,
    }
