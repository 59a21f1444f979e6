"""Replicate weights for a design that has stages or joint probabilities."""

from dataclasses import replace
from typing import Literal

import numpy as np

from surveymiss._core.errors import DataError, warn
from surveymiss._core.options import check_choice, check_count, refuse_unused
from surveymiss._core.parallel import spawn_seeds
from surveymiss._core.types import FloatArray, Seed
from surveymiss.survey._designs import balanced
from surveymiss.survey._designs.factors import FactorMatrix, HeldFactors
from surveymiss.survey._designs.linearization import Linearization
from surveymiss.survey._designs.replicate_weights import ReplicateWeights
from surveymiss.survey._designs.replication import ReplicateCentre, Replication
from surveymiss.survey._designs.sample import WeightedSample

ReplicationKind = Literal["jackknife", "brr", "fay", "bootstrap"]


def check_rho(rho: float | None) -> float:
    if rho is None or not 0 <= rho < 1:
        raise DataError(f"Fay's method needs rho=, at least 0 and below 1, not {rho!r}.")
    return rho


def replicated(
    sample: WeightedSample,
    kind: ReplicationKind,
    replicates: int | None = None,
    rho: float | None = None,
    center: ReplicateCentre = "mean",
    rng: Seed = None,
) -> WeightedSample:
    """The same sample, with every adjustment repeated in each replicate."""
    check_choice("kind", kind, ReplicationKind)
    check_choice("center", center, ReplicateCentre)
    if kind != "bootstrap":
        refuse_unused(f"with {kind!r}, which is not random", replicates=replicates, rng=rng)
    if kind != "fay":
        refuse_unused(f"with {kind!r}", rho=rho)
    design = sample.variance
    assert isinstance(design, Linearization)
    factors: FactorMatrix
    if kind == "bootstrap":
        count = check_count("replicates", 500 if replicates is None else replicates, 2)
        source = design.factors(sample.row_order)
        balanced.check_size(int(source.unit_of_row.max()) + 1, count)
        drawn = [source.draw(np.random.default_rng(seed)) for seed in spawn_seeds(rng, count)]
        factors = HeldFactors(np.column_stack(drawn))
        unit_of_row, scales = source.unit_of_row, np.full(count, 1 / (count - 1))
    else:
        factors, scales = _fixed_factors(design, kind, check_rho(0.5 if rho is None else rho))
        unit_of_row = design.stages[0].unit_of_row
    weights = ReplicateWeights(factors, design.sampling_weights, unit_of_row)
    fractions = design.sampling_fractions * (kind in ("jackknife", "bootstrap"))
    variance = Replication(weights, scales, kind, center, fractions, caution=design.caution)
    for step in design.steps:
        variance = variance.adjusted(step)
    matrix = factors.matrix if isinstance(factors, HeldFactors) else factors.take
    arguments = {"kind": kind, "center": center, "factors": matrix, "units": unit_of_row, "scales": scales}
    recipe = (sample.recipe[0], ("to_replicates", arguments), *sample.recipe[1:])
    return replace(sample, variance=variance, recipe=recipe)


def _fixed_factors(design: Linearization, kind: ReplicationKind, rho: float) -> tuple[FactorMatrix, FloatArray]:
    if design.form is not None:
        raise DataError(f"{kind!r} cannot reflect joint_probabilities. Use 'bootstrap'.")
    first = design.stages[0]
    if kind == "jackknife":
        if len(design.sampled_stages) > 1:
            warn("The jackknife leaves out the variance of later stages, as R's does. 'bootstrap' keeps it.")
        return balanced.jackknife(first, design.lonely_psu)
    if first.fraction.any():
        warn(f"{kind!r} drops the finite population correction, as R's does, so its variances are too large.")
    rho = rho if kind == "fay" else 0
    factors = balanced.half_samples(first, rho)
    return HeldFactors(factors), np.full(factors.shape[1], 1 / (factors.shape[1] * (1 - rho) ** 2))
