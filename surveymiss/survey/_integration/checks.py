"""Reasons to refuse or doubt a fit, beyond bad values in a column."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from surveymiss._core.columns import kind_of, to_factor, to_numbers
from surveymiss._core.errors import DataError, counted, listed, warn
from surveymiss._core.types import FloatArray, IntArray
from surveymiss._models.families import FamilyName
from surveymiss.survey._designs.levels import refuse_mismatch
from surveymiss.survey._designs.population import PopulationReference
from surveymiss.survey._integration.methods.targets import Method
from surveymiss.survey._integration.models.fitted import Models, Selection
from surveymiss.survey._integration.models.goodness_of_fit import GoodnessOfFit
from surveymiss.survey._integration.models.reach import EmptyCells
from surveymiss.survey._integration.references import Reference
from surveymiss.survey._integration.sample.batches import WHAT
from surveymiss.survey._integration.sample.outcome_summary import OutcomeSummary
from surveymiss.survey._integration.sample.profile import Profile


def check_levels(survey: pd.DataFrame, weights: FloatArray, profile: Profile, what: str) -> None:
    """Refuse a level that the sample lacks, or spells otherwise."""
    for name in survey.columns:
        if name not in profile.levels:
            ends = [int(end) if end.is_integer() else end for end in profile.ranges[name]]
            if kind_of(survey[name]) in ("text", "category"):
                refuse_mismatch(name, ends, to_factor(survey[name]).levels.tolist(), what)
            continue
        factor = to_factor(survey[name])
        refuse_mismatch(name, profile.ordered_levels(name), factor.levels.tolist(), what)
        absent = np.array([level not in profile.levels[name] for level in factor.levels.tolist()])
        if absent.any():
            share = np.abs(weights[absent[factor.codes]]).sum() / np.abs(weights).sum()
            raise DataError(
                f"Column {name!r} has the level {listed(factor.levels[absent])} in {what}, with {share:.1%} of its "
                f"weight, but not in {WHAT}, which has {listed(profile.ordered_levels(name))}. Merge it with another "
                "level, or subset the design. For areas with no rows, use method='multilevel'."
            )


def warn_of_extrapolation(survey: pd.DataFrame, weights: FloatArray, profile: Profile, what: str) -> None:
    shares = np.abs(weights) / np.abs(weights).sum()
    for name in filter(profile.ranges.__contains__, survey.columns):
        values, (low, high) = to_numbers(survey[name], name), profile.ranges[name]
        beyond = np.maximum(low - values, values - high)
        if shares[beyond > 0.1 * (high - low)].sum() >= 0.05 or (beyond > high - low).any():
            warn(
                f"Column {name!r} lies outside the range of {WHAT} ({low:.6g} to {high:.6g}) for "
                f"{shares[beyond > 0].sum():.1%} of {what}'s weight, some of it far outside. Those rows "
                "are extrapolated. Check the units, or subset the design."
            )


def extra_levels(survey: pd.DataFrame, profile: Profile) -> dict[str, list[Any]]:
    """The sample's levels that the reference lacks."""
    found = {}
    for name in filter(profile.levels.__contains__, survey.columns):
        known = set(to_factor(survey[name]).levels.tolist())
        found[name] = [level for level in profile.ordered_levels(name) if level not in known]
    return {name: levels for name, levels in found.items() if levels}


def extra_level_faults(extra: Mapping[str, Sequence[Any]], profile: Profile, what: str) -> list[str]:
    rows = {name: sum(profile.levels[name][level] for level in levels) for name, levels in extra.items()}
    return [
        f"Column {name!r} has the level {listed(levels)} in {counted(rows[name], 'row')} of {WHAT}, but not in {what}."
        for name, levels in extra.items()
    ]


def check_population(reference: Reference, used: IntArray, sample_size: int, has_propensity: bool) -> None:
    """Weights need the reference to stand for the whole population that the sample came from."""
    weights = reference.weights
    lost = 1 - weights[used].sum() / weights.sum()
    if not reference.is_whole:
        warn(f"The design is a subset, so {WHAT} must hold members of that subpopulation alone. Or use by=.")
    elif isinstance(reference, PopulationReference) and reference.is_smaller_than(sample_size):
        warn(f"The population has fewer units than {WHAT} has rows. If its rows are cells, give it counts=.")
    elif lost > 0.01:
        warn(
            f"The omitted rows have {lost:.0%} of {reference.what}'s weight, which "
            "biases the estimate. Impute their covariates; or subset the design, and poststratify it to the population."
        )
    elif (
        has_propensity and reference.is_sampled and abs(weights[used].mean() - 1) < 0.02 and weights.sum() > sample_size
    ):
        # A smaller sum is refused when the propensity is fitted.
        warn(
            "The survey's weights average 1, so they do not sum to the population's size. The propensities are then "
            "too large and the intervals too narrow. Rescale the weights, or give a census as a survey.Population."
        )


def check_outcome(outcome: OutcomeSummary, family: FamilyName | None) -> None:
    name, low, high, whole = outcome.name, outcome.low, outcome.high, outcome.whole
    allowed = {
        "logistic": (low >= 0 and high <= 1 and whole, "0 or 1"),
        "poisson": (low >= 0, "counts of zero or more"),
        "gamma": (low > 0, "positive values"),
    }
    if family in allowed and not allowed[family][0]:
        raise DataError(
            f"model={family!r} needs {allowed[family][1]}, but {name!r} runs from {low:.6g} to {high:.6g}. "
            "Recode it, or choose another model."
        )
    if family in ("logistic", "poisson") and low == high:
        raise DataError(f"{name!r} is {low:g} in every row of {WHAT}, so there is nothing to model.")


def require_tiltable(method: Method, weighting: Selection | None) -> None:
    if not method.only_reweights:
        raise DataError(
            f"method={method.name!r} cannot take a tilt, which acts through the weights alone. Use method='balanced'."
        )
    if weighting == "pseudo_likelihood":
        raise DataError(
            "The pseudo-likelihood cannot take a tilt, since it would need the survey's outcomes. Fit with "
            "propensity='calibration', or use method='balanced'."
        )


def empty_cell_remarks(models: Models) -> list[str]:
    cells = EmptyCells.of(models)
    share = models.weights @ cells.rows / models.weights.sum()
    if share < 0.0005:
        return []
    remark = (
        f"{share:.1%} of the population is in cells that have no row in the sample, the largest being {cells.largest}. "
        "Cells that share a level with them stand in for them. If they may differ, merge levels."
    )
    if share >= 0.05:
        warn(remark)
    return [remark]


def left_out_of_products(models: Models) -> list[str]:
    """The covariates that are balanced overall, but not within each other's levels."""
    names = list(models.spec.encoder.balanced)
    return [] if models.balancing is None else [names[index] for index in models.balancing.basis.left_out]


def warn_of_misfit(fit: GoodnessOfFit) -> None:
    if fit.fails:
        warn(
            f"The residuals' distribution depends on {fit.where} (test of fit, p = {max(fit.p_value, 1e-16):.1g}). The "
            "residual estimator is then biased, most in the tails, and its intervals do not show it. Use "
            "method='balanced', or improve the formula or scale=."
        )


def warn_of_uneven_weights(models: Models) -> None:
    size = models.spec.sample_size
    if models.weighting is None:
        return
    sums = models.weight_sums
    effective, largest = float(sums.effective_size[0]), float(sums.largest[0] / sums.total[0])
    # Above 1/4, the weights have no fourth moment, so their variance cannot be estimated well.
    if models.spec.tilt and models.spec.tilt.tail_index(models.sample, size) > 0.25:
        warn(
            "This tilt lets a few rows carry the estimate, and the sample may lack the most extreme outcomes. "
            "Intervals may be too narrow, above all a mean's. Weaken the tilt, or cap a skewed outcome."
        )
    elif effective < 0.1 * size or largest > max(0.03, 30 / size):
        if models.spec.tilt:
            remedy = "So strong a tilt lets a few rows carry the estimate: weaken it."
        elif models.balancing is not None:
            remedy = "See diagnostics(); merge rare levels, or narrow the population to what the sample reaches."
        else:
            remedy = "See diagnostics(); transform skewed covariates in selection=, or try propensity='calibration'."
        warn(
            f"The weights are so uneven that {counted(size, 'row')} count as {effective:,.0f}, and one "
            f"carries {largest:.1%}. Intervals may be too narrow. {remedy}"
        )
