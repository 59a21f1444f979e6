"""Both sources as cells: the distinct combinations of the model's covariates."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from surveymiss._core import limits
from surveymiss._core.columns import to_factor
from surveymiss._core.errors import DataError, counted
from surveymiss._core.formulas import Terms, variables_of
from surveymiss._core.types import FloatArray, IntArray, MissingRule
from surveymiss._models.random_effects.design import MixedDesign, parents
from surveymiss.survey._integration.checks import check_population
from surveymiss.survey._integration.multilevel import checks
from surveymiss.survey._integration.multilevel.formula import MixedFormula
from surveymiss.survey._integration.multilevel.reduction import distinct_rows, tally
from surveymiss.survey._integration.references import Reference, UsedRows
from surveymiss.survey._integration.sample.batches import WHAT
from surveymiss.survey._integration.sample.source import Source


@dataclass(frozen=True)
class Cells:
    """
    Attributes
    ----------
    frame, design : a row for each cell that either source has.
    unscaling : takes coefficients of the design's centred and scaled columns to those of the user's `terms`.
    outcomes, counts, of_sample : the outcome's columns, the count and the cell of each distinct row of the sample.
    positions, of_reference : the reference's rows that count, and the cell of each.
    """

    formula: MixedFormula
    reference: Reference
    terms: Terms
    frame: pd.DataFrame
    design: MixedDesign
    unscaling: FloatArray
    outcomes: pd.DataFrame
    counts: FloatArray
    of_sample: IntArray
    positions: IntArray
    of_reference: IntArray
    remarks: tuple[str, ...]

    def sums(self, values: FloatArray | float = 1.0) -> FloatArray:
        """Each cell's sum, over the sample, of a value for each distinct row."""
        return np.asarray(np.bincount(self.of_sample, self.counts * values, len(self.design)), dtype=float)


def read_cells(formula: MixedFormula, reference: Reference, source: Source, missing: MissingRule) -> Cells:
    covariates, outcomes = formula.covariates, variables_of(formula.outcome)
    if not outcomes or set(outcomes) & set(covariates):
        raise DataError(f"The outcome {formula.outcome!r} must be a column that is not on the formula's right side.")
    used = UsedRows.of(reference, covariates, missing)
    everyone = reference.table(covariates).to_pandas(covariates).dropna()
    lookups = _area_level_columns(formula, everyone, source)
    counts = tally(source, [*(name for name in covariates if name not in lookups), *outcomes], missing)
    sample = counts.frame
    for name in formula.grouping:
        checks.require_known_areas(sample[name], counts.counts, everyone[name], reference.what)
    for name, area in lookups.items():
        areas = everyone.drop_duplicates(area)
        sample = sample.assign(**{name: areas[name].array[pd.Index(areas[area]).get_indexer(sample[area])]})

    terms = Terms.learn(formula.fixed, sample)
    if not terms.has_intercept:
        raise DataError("A multilevel model needs its intercept. Remove the 0 or the -1 from the formula.")
    weights = np.abs(reference.weights[used.positions])
    checks.check_covariates(terms, sample, used.frame, weights / weights.sum(), reference.what)
    check_population(reference, used.positions, int(counts.counts.sum()), has_propensity=False)
    both = pd.DataFrame({name: _stacked(sample[name], used.frame[name]) for name in covariates})
    cells, rows = distinct_rows(both, covariates)
    frame, (of_sample, of_reference) = both.take(rows).reset_index(drop=True), np.split(cells.codes, [len(sample)])

    limits.check_limit("Cells × fixed terms", len(frame) * len(terms.names), limits.CELLS_IN_MEMORY // 4, "Use fewer.")
    sampled = np.asarray(np.bincount(of_sample, counts.counts, len(frame)), dtype=float)
    fixed, unscaling = _standardised(terms.matrix(frame), sampled)
    effects = [distinct_rows(frame, effect)[0] for effect in formula.effects]
    design = MixedDesign(fixed, np.array([effect.codes for effect in effects]), tuple(e.count for e in effects))
    checks.require_identified(design.take(np.flatnonzero(sampled)), terms, formula)
    omitted = {WHAT: counts.omitted, reference.what: used.omitted}
    remarks = [f"Omitted {counted(rows, 'row')} of {what} with gaps." for what, rows in omitted.items() if rows]
    return Cells(
        formula=formula,
        reference=reference,
        terms=terms,
        frame=frame,
        design=design,
        unscaling=unscaling,
        outcomes=sample[list(outcomes)],
        counts=counts.counts,
        of_sample=of_sample,
        positions=used.positions,
        of_reference=of_reference,
        remarks=tuple(remarks),
    )


def _area_level_columns(formula: MixedFormula, reference: pd.DataFrame, source: Source) -> dict[str, str]:
    """The covariates that the sample lacks, each with a column of areas from which the reference can supply it."""
    areas = [name for name in formula.grouping if name in source.names]
    return {
        name: area
        for name in formula.covariates
        if name not in source.names
        for area in areas
        if parents(to_factor(reference[area]).codes, to_factor(reference[name]).codes) is not None
    }


def _stacked(first: pd.Series, second: pd.Series) -> pd.Series:
    """One column after the other, coded by the sorted values, so that no storage type changes the cells' order."""
    factors = [to_factor(first), to_factor(second)]
    levels, place = np.unique(np.concatenate([factor.levels for factor in factors]), return_inverse=True)
    codes = np.concatenate([place[factors[0].codes], place[len(factors[0].levels) + factors[1].codes]])
    return pd.Series(pd.Categorical.from_codes(codes, levels))


def _standardised(matrix: FloatArray, counts: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Centre each column in the sample, and divide it by its range if it has two values, or else by two SDs."""
    sampled, shares = matrix[counts > 0], counts[counts > 0] / counts.sum()
    low, high = sampled.min(axis=0), sampled.max(axis=0)
    centre = low + shares @ (sampled - low)
    is_binary = ((sampled == low) | (sampled == high)).all(axis=0)
    scale = np.where(is_binary, high - low, 2 * np.sqrt(shares @ (sampled - centre) ** 2))
    centre[0], scale[scale == 0] = 0, 1
    unscaling = np.diag(1 / scale)
    unscaling[0] -= centre / scale
    return np.ascontiguousarray((matrix - centre) / scale), unscaling
