"""What a multilevel model refuses, and what it warns of."""

from itertools import combinations

import numpy as np
import pandas as pd

from surveymiss._core.columns import to_factor, to_numbers
from surveymiss._core.errors import DataError, counted, listed, warn
from surveymiss._core.formulas import Terms
from surveymiss._core.linear import indicators, refuse_collinear, triangular_factor
from surveymiss._core.types import FloatArray
from surveymiss._models.random_effects.design import MixedDesign, parents
from surveymiss.survey._integration.multilevel.formula import MixedFormula
from surveymiss.survey._integration.sample.batches import WHAT


def require_known_areas(sample: pd.Series, counts: FloatArray, reference: pd.Series, what: str) -> None:
    """An area that only the sample has is most often one that the two sources spell differently."""
    factor, known = to_factor(sample), to_factor(reference).levels.tolist()
    levels = factor.levels.tolist()
    if isinstance(levels[0], str) != isinstance(known[0], str):
        raise DataError(f"Column {sample.name!r} is text in one source and numbers in the other. Convert one.")
    is_extra = ~pd.Index(levels).isin(known)
    if is_extra.any():
        rows = counted(int(counts[is_extra[factor.codes]].sum()), "row")
        raise DataError(
            f"Column {sample.name!r} has {listed(factor.levels[is_extra])} in {rows} of {WHAT}, but not in {what}, "
            f"which has {listed(known)}. Check the spelling, or leave those rows out."
        )


def check_covariates(
    terms: Terms, sample: pd.DataFrame, reference: pd.DataFrame, shares: FloatArray, what: str
) -> None:
    """The fixed terms can say nothing of a level that the sample lacks, and little far outside its range."""
    for name in terms.variables:
        if name in terms.levels:
            is_absent = ~reference[name].isin(terms.levels[name]).to_numpy()
            if is_absent.any():
                raise DataError(
                    f"Column {name!r} has the level {listed(reference[name][is_absent].unique())} in {what}, with "
                    f"{shares[is_absent].sum():.1%} of its weight, but not in {WHAT}, which has "
                    f"{listed(terms.levels[name])}. Merge levels, or make it a random effect: (1 | {name})."
                )
            continue
        own, values = to_numbers(sample[name], name), to_numbers(reference[name], name)
        low, high = own.min(), own.max()
        beyond = np.maximum(low - values, values - high)
        if low < high and (shares[beyond > 0.1 * (high - low)].sum() >= 0.05 or (beyond > high - low).any()):
            warn(
                f"Column {name!r} lies outside the range of {WHAT} ({low:.6g} to {high:.6g}) for "
                f"{shares[beyond > 0].sum():.1%} of {what}'s weight, some of it far outside. Those rows "
                "are extrapolated. Check the units, or leave them out."
            )


def require_identified(design: MixedDesign, terms: Terms, formula: MixedFormula) -> None:
    """The sample must be able to tell each random effect from the fixed terms, and from the other effects."""
    design, names = design.observed()[0], formula.effect_names
    factor = triangular_factor(design.fixed)
    for name, codes, size in zip(names, design.codes, design.sizes, strict=True):
        if size == 1:
            raise DataError(f"The random effect {name} has one level in {WHAT}, so it has no variance. Remove it.")
        if size > len(terms.names):
            continue
        sums = indicators(codes, size).T @ design.fixed
        slopes = np.linalg.lstsq(factor.T @ factor, sums.T)[0]
        if np.allclose(np.einsum("ij,ji->i", sums, slopes), np.bincount(codes), rtol=1e-7):
            used = [term for term, row in zip(terms.names[1:], slopes[1:], strict=True) if np.abs(row).max() > 1e-6]
            raise DataError(
                f"The fixed terms {listed(used)} repeat the {size} levels of {name}, and leave it nothing to explain. "
                "Remove either those terms or the random effect."
            )
    refuse_collinear(factor, terms.names, WHAT)
    for i, j in combinations(range(len(names)), 2):
        if design.sizes[i] == design.sizes[j] and parents(design.codes[i], design.codes[j]) is not None:
            raise DataError(f"{names[i]} and {names[j]} group the rows of {WHAT} in the same way. Remove one.")
