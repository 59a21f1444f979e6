"""The steps from base weights to final ones, each of which takes a sample and gives a changed copy."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from surveymiss._core.errors import DataError, refuse_rows, rows_where, warn
from surveymiss._core.formulas import variables_of
from surveymiss._core.frames import Table
from surveymiss._core.report import frozen
from surveymiss._core.types import BoolArray, Names
from surveymiss._models.totals import Distance, DistanceName
from surveymiss.survey._designs import adjustments, derived, nonresponse
from surveymiss.survey._designs.balancing import Reference, balancing
from surveymiss.survey._designs.calibration import calibration, covariates_of
from surveymiss.survey._designs.covariates import GapRule
from surveymiss.survey._designs.margins import Margin, read_margins, reconciled
from surveymiss.survey._designs.raking import Raking
from surveymiss.survey._designs.sample import WeightedSample

_CALIBRATIONS = ("poststratify", "rake", "calibrate", "balance")
_OFF_TOTALS = "The weights were trimmed after calibration: they miss its totals, which the SEs take as met."


def _on_totals(sample: WeightedSample, has_size: bool = True) -> WeightedSample:
    """After a calibration, which has undone any trimming's harm."""
    return replace(sample, remarks=tuple(each for each in sample.remarks if each != _OFF_TOTALS), has_size=has_size)


def poststratified(sample: WeightedSample, names: tuple[str, ...], totals: Any) -> WeightedSample:
    margin = Margin.read(names, totals)
    cells = adjustments.poststrata(sample.table, sample.weights, margin)
    return _on_totals(sample.adjusted(cells, ("poststratify", {"by": names, "totals": margin.counts}), names))


def raked(sample: WeightedSample, margins: Any, bounds: tuple[float, float] | None) -> WeightedSample:
    if not isinstance(margins, Mapping) or not margins:
        raise DataError("rake takes a mapping from each column to its totals: {'sex': {'f': 51, 'm': 49}}.")
    distance, given = Distance.checked("raking", bounds), read_margins(margins)
    for name in (name for margin in given for name in margin.names):
        remedy = "To keep those rows, use balance with Population.from_margins, and missing='level' or 'impute'."
        refuse_rows(sample.table.is_missing(name) & (sample.weights != 0), name, "is missing", remedy)
    agreed = reconciled(given)
    # R's raking ends on the last margin's sum.
    size = agreed.sizes[-1] if agreed.sizes else given[-1].total
    scaled = [margin.scaled_to(size) for margin in agreed.margins]
    cells = [adjustments.poststrata(sample.table, sample.weights, margin) for margin in scaled]
    counts = {margin.names: margin.counts for margin in scaled}
    step = {"margins": counts} | ({"bounds": (distance.lower, distance.upper)} if distance.is_bounded else {})
    raking = Raking.of(cells, sample.weights, distance)
    changed = sample.adjusted(raking, ("rake", step), sum(counts, ()), raking.weights(sample.weights))
    return _on_totals(changed).remarking(*agreed.remarks)


def calibrated(
    sample: WeightedSample,
    formula: str,
    totals: Mapping[str, float] | Sequence[float],
    distance: DistanceName,
    bounds: tuple[float, float] | None,
) -> WeightedSample:
    measure = Distance.checked(distance, bounds)
    adjustment, named = calibration(sample.table, sample.weights, formula, totals, measure)
    step = {"formula": formula, "totals": named, "distance": distance, "bounds": [measure.lower, measure.upper]}
    changed = sample.adjusted(adjustment, ("calibrate", step), variables_of(covariates_of(formula)))
    if (changed.weights < 0).any():
        warn(
            f"Calibration made the weight negative in {rows_where(changed.weights < 0)}, so a CDF can "
            "fall. Use fewer variables, distance='raking' or bounds=."
        )
    return _on_totals(changed)


def balanced(
    sample: WeightedSample, reference: Reference, step: dict[str, Any], bounds: Any, missing: GapRule
) -> WeightedSample:
    """`step` has the call's arguments, for the recipe."""
    right_side, distance = covariates_of(step["formula"]), Distance.checked("raking", bounds)
    _refuse_negative(sample, "balance")
    if isinstance(reference, WeightedSample) and reference.variance.caution:
        warn("The reference was declared with no weights, so each of its rows counts once. A census is a Population.")
    if isinstance(reference, WeightedSample) and _is_subset(reference) and not _is_subset(sample):
        warn("The reference is a subset, so the sample must hold members of that subpopulation alone. Subset it too.")
    if not isinstance(reference, WeightedSample) and reference.is_smaller_than(int(np.count_nonzero(sample.weights))):
        warn("The population has fewer units than the sample has rows. If its rows are cells, give it counts=.")
    adjustment, remarks = balancing(sample, right_side, reference, distance, missing)
    weights, arguments = adjustment.weights(sample.weights), sample.recipe[0][1]
    changed = sample.adjusted(adjustment, ("balance", step), variables_of(right_side), weights)
    has_base = any(arguments.get(role) for role in ("weights", "probabilities", "fpc", "pps"))
    had_size = sample.has_size and (has_base or any(name in _CALIBRATIONS for name, _ in sample.recipe))
    has_size = reference.has_size or (adjustment.size is None and had_size)
    return _on_totals(changed, has_size).remarking(*remarks)


def _is_subset(sample: WeightedSample) -> bool:
    return any(name == "subset" for name, _ in sample.recipe)


def _refuse_negative(sample: WeightedSample, what: str) -> None:
    if (sample.weights < 0).any():
        raise DataError(
            f"The design's weight is negative in {rows_where(sample.weights < 0)}, which {what} cannot start from. "
            "Calibrate last, or with distance='raking'."
        )


def of_respondents(sample: WeightedSample, responded: Any, model: Names) -> WeightedSample:
    _refuse_negative(sample, "adjust_nonresponse")
    mask, names = _responses(sample, responded), nonresponse.columns_of(model)
    adjustment = nonresponse.nonresponse(sample.table, sample.weights, mask, model, sample.variance.fractions)
    name, is_formula = responded if isinstance(responded, str) else None, nonresponse.is_formula(model)
    step = {
        "responded": name,
        "mask": mask,
        "formula": model if is_formula else None,
        "classes": () if is_formula else names,
        "cells": adjustment.model.codes if isinstance(adjustment.model, nonresponse.Classes) else None,
    }
    least = adjustment.chances[mask & (sample.weights != 0)].min()
    if least * nonresponse.LARGEST_RAISE < sample.weights[mask].sum() / sample.weights.sum():
        warn(
            f"Some respondents had a chance of only {least:.2g}, so each stands for {1 / least:,.0f} of the sample. "
            "Intervals may be too narrow. See diagnostics(); merge classes, or use fewer terms."
        )
    respondents = replace(sample, members=sample.members & mask)
    return respondents.adjusted(adjustment, ("adjust_nonresponse", step), (*filter(None, [name]), *names))


def _responses(sample: WeightedSample, responded: Any) -> BoolArray:
    name = responded if isinstance(responded, str) else "responded"
    table = sample.table if isinstance(responded, str) else Table({name: derived.evaluate(sample, responded, name)})
    used, remedy = sample.weights != 0, "It must be True or 1 for a respondent, and False or 0 for the others."
    refuse_rows(table.is_missing(name) & used, name, "is missing", f"{remedy} Subset away those who are not eligible.")
    flags = table.numbers(name) if table.kind(name) in ("number", "boolean") else np.full(len(table), np.nan)
    refuse_rows(used & (flags != 0) & (flags != 1), name, "has another value", remedy)
    return frozen(flags == 1)


def trimmed(sample: WeightedSample, lower: float, upper: float) -> WeightedSample:
    if not all(isinstance(bound, Real) for bound in (lower, upper)) or not lower < upper:
        raise DataError(f"trim takes two numbers, lower= below upper=, and not {lower!r} and {upper!r}.")
    if np.isinf([lower, upper]).all():
        raise DataError("trim needs upper= or lower=.")
    rescaling = adjustments.Rescaling.between(sample.weights, adjustments.trimmed(sample.weights, lower, upper))
    changed = sample.adjusted(rescaling, ("trim", {"lower": lower, "upper": upper}))
    is_off = (rescaling.factors != 1).any() and any(name in _CALIBRATIONS for name, _ in sample.recipe)
    return changed.remarking(_OFF_TOTALS) if is_off else changed
