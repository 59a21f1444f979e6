"""One set of weights that gives a sample the covariates of a survey, a census or margins.

Hainmueller (2012), Entropy Balancing for Causal Effects, from the design's own weights. To first order, a weighted
total is the reference's total of the outcome's regression on the basis, plus the sample's weighted residuals.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from surveymiss._core.errors import DataError, counted, listed, warn
from surveymiss._core.formulas import Terms, declared_categorical, term_factors, variables_of
from surveymiss._core.types import FloatArray, IntArray
from surveymiss._core.weighted import effective_size
from surveymiss._models.basis import Basis, Covariates, learn_basis
from surveymiss._models.totals import Distance, Solve, Totals
from surveymiss.survey._designs.adjustments import Adjustment
from surveymiss.survey._designs.covariates import Cells, Covariate, GapRule, Side
from surveymiss.survey._designs.matching import Matching
from surveymiss.survey._designs.population import PopulationReference
from surveymiss.survey._designs.projections import Derivative, Projection
from surveymiss.survey._designs.reference_errors import reference_errors
from surveymiss.survey._designs.sample import WeightedSample
from surveymiss.survey._designs.targets import Target

Reference = WeightedSample | PopulationReference

_MOST_LEVERAGE = 0.9
# In a sample with more cells than this, leverage is found only for those with more than this share of the weight.
_LEVERAGED_CELLS = 20_000


@dataclass(frozen=True)
class Balancing(Adjustment):
    """
    Attributes
    ----------
    size : the population's; None if it is not known, and the weights keep their sum.
    errors : a row for each independent error of the reference: its effect on log size, and then on each target.
    df : those of the reference.
    """

    matching: Matching
    size: float | None
    errors: FloatArray
    df: float
    aims: tuple[Target, ...]

    def weights(self, before: FloatArray) -> FloatArray:
        """The full sample's."""
        return np.asarray(self.matching.shares(before) * (self.size or before.sum()))

    def reweight(self, weights: FloatArray) -> FloatArray:
        return self.disturbed(weights, np.zeros(len(self.errors)))

    def disturbed(self, weights: FloatArray, errors: FloatArray) -> FloatArray:
        shift = errors @ self.errors
        shares = self.matching.replicated(weights, np.append(0.0, shift[1:]))
        return np.asarray(shares * (self.size or weights.sum()) * (1 + shift[0]))

    def derivative(self, before: FloatArray, after: FloatArray) -> Derivative:
        solve = self.matching.solver(before)
        projections, loadings = self.matching.projections(before, solve), None
        if len(self.errors):
            # A change in size moves a statistic by the sum of its values, which the coefficients add up to.
            of_size = np.append(self.matching.means(before), np.ones(len(projections) - 1))
            loadings = np.outer(self.errors[:, 0], of_size)
            loadings[:, 1 : self.errors.shape[1]] += self.errors[:, 1:]
        if self.size is None:
            projections = (*projections, Projection.of_sum(-before / before.sum()))
        return Derivative(projections, loadings, inflation=self._inflation(before, solve))

    def _inflation(self, before: FloatArray, solve: Solve) -> FloatArray:
        """The jackknife's factor for each residual, less the n/(n − 1) that the design's variance has already."""
        matching = self.matching
        assert matching.solution is not None
        columns, parts = matching.totals.columns, before / before.sum() * matching.at_rows(matching.solution.slopes)
        distances, chosen = np.ones(len(columns)), np.arange(len(columns))
        if len(columns) > _LEVERAGED_CELLS:
            heavy = np.flatnonzero(parts > 1 / _LEVERAGED_CELLS)
            chosen = heavy if matching.cell_of_row is None else np.unique(matching.cell_of_row[heavy])
        distances[chosen] = np.einsum("ij,ji->i", columns[chosen], solve(columns[chosen].T))
        leverage = np.clip(parts * matching.at_rows(distances), 0, _MOST_LEVERAGE)
        return np.asarray((1 - 1 / np.count_nonzero(before)) / (1 - leverage))

    @property
    def is_conventional(self) -> bool:
        return False

    @property
    def added_errors(self) -> int:
        return len(self.errors)

    @property
    def degrees_of_freedom(self) -> float:
        return self.df

    @property
    def targets(self) -> tuple[Target, ...]:
        return self.aims


def balancing(
    sample: WeightedSample, right_side: str, reference: Reference, distance: Distance, missing: GapRule
) -> tuple[Balancing, list[str]]:
    """The adjustment, and what every estimate should say of it."""
    names, ours = variables_of(right_side), Side("the sample", sample.table, sample.weights)
    if not names:
        raise DataError("balance needs at least one covariate, as in '~ age + sex'.")
    sample.table.require(*names)
    theirs, declared = _side(reference, names), _categories(right_side, reference)
    covariates = [Covariate.read(name, ours, theirs, name in declared, missing) for name in names]
    for covariate in covariates:
        covariate.warn_of_reach(ours, theirs)
    levels = {covariate.name: covariate.levels for covariate in covariates}
    own = Cells.of([covariate.ours for covariate in covariates], ours.weights)
    known = Cells.of([covariate.theirs for covariate in covariates], theirs.weights)
    terms = Terms.learn(right_side, known.frame(levels))
    is_survey = isinstance(reference, WeightedSample)
    if isinstance(reference, PopulationReference):
        reference.require_means(terms)
    own_rows, known_rows, complete = own.covariates(terms, levels), known.covariates(terms, levels), known.is_complete
    if not complete.any():
        raise DataError(f"No row of {theirs.what} has every covariate. Balance to fewer at a time.")
    is_joint = isinstance(reference, WeightedSample) or reference.is_joint
    basis = learn_basis(
        reference=Covariates(known_rows.terms[complete], known_rows.values[complete]),
        weights=known.weights[complete],
        sample=own_rows,
        counts=own.weights,
        is_numeric=[own is None for own in levels.values()] if is_joint else None,
        is_sampled=is_survey,
        sample_size=effective_size(ours.weights),
        reference_size=effective_size(theirs.weights),
    )
    known_columns, known_answered = _columns(basis, known_rows, known, missing)
    # Measured from one row, so that a constant's mean is exact.
    origin = known_columns[np.argmax(complete)]
    target = origin + known.weights @ np.nan_to_num(known_columns - origin) / known.weights.sum() / known_answered
    target[0] = 0
    columns, answered = _columns(basis, own_rows, own, missing, target)
    penalty = np.append(np.zeros(1 + basis.exact), basis.penalty[basis.exact :])
    totals = Totals(columns, np.eye(1, len(target))[0], distance, penalty)
    matching = Matching(totals, own.of_row, _margins(terms), np.array([0])).solved(ours.weights)

    size: float | None = float(theirs.weights.sum())
    errors, df = np.empty((0, len(target))), math.inf
    remarks = _gap_remarks(covariates, ours, theirs, missing) + _doubts(matching, ours.weights, basis, names)
    if isinstance(reference, WeightedSample):
        errors = (
            reference_errors(reference, np.nan_to_num(known_columns - target), known.of_row) * answered / known_answered
        )
        df = reference.degrees_of_freedom if len(errors) else df
    else:
        size = size if reference.has_size else None
        remarks += [*reference.remarks, *reference.unused(terms.sources)]
    aims = tuple(covariate.target(ours, theirs) for covariate in covariates)
    return Balancing(matching, size, errors, df, aims), remarks


def _side(reference: Reference, names: Sequence[str]) -> Side:
    if isinstance(reference, PopulationReference):
        return Side(reference.what, reference.table(names), reference.weights)
    for name in names:
        if name not in reference.table.names:
            raise DataError(f"There is no column {name!r} in the survey. It needs every covariate, by the same name.")
    return Side("the survey", reference.table, reference.weights)


def _categories(right_side: str, reference: Reference) -> frozenset[str]:
    """A column whose margin is a table of levels is a category, unless the formula takes only functions of it."""
    bare = {factor.expr for term in term_factors(right_side) for factor in term}
    tabled = reference.categorical & bare if isinstance(reference, PopulationReference) else frozenset()
    return declared_categorical(right_side) | tabled


def _columns(
    basis: Basis, rows: Covariates, cells: Cells, missing: GapRule, target: FloatArray | None = None
) -> tuple[FloatArray, FloatArray]:
    """A constant and the basis; and for each, the share of the weight that has a value.

    With `target`, they are measured from it, and a gap is 0, so that it is the rows that answered which meet it.
    """
    has_gaps = not cells.is_complete.all()
    # A basis puts its target in each gap.
    basis = replace(basis, target=np.full(basis.width, np.nan))
    if has_gaps and missing == "impute":
        basis = basis.with_imputation(rows, cells.weights)
    columns, unanswered = np.empty((1 + basis.width, len(rows))), np.zeros(1 + basis.width)
    columns[0], centre = 1, 0.0 if target is None else target[1:, None]
    for block, values in basis.blocks(rows):
        written = np.subtract(values, centre, out=columns[1:, block])
        if has_gaps:
            unanswered[1:] += np.isnan(written) @ cells.weights[block]
            if target is not None:
                np.nan_to_num(written, copy=False)
    return columns.T, 1 - unanswered / cells.weights.sum()


def _margins(terms: Terms) -> dict[str, IntArray]:
    """The columns that read each covariate, or each set of them. The constant is column 0."""
    labels = np.array([repr(" by ".join(dict.fromkeys(source))) for source in terms.sources[terms.has_intercept :]])
    return {label: 1 + np.flatnonzero(labels == label) for label in dict.fromkeys(labels.tolist())}


def _gap_remarks(covariates: Sequence[Covariate], sample: Side, reference: Side, missing: GapRule) -> list[str]:
    remarks = []
    for side, columns in ((sample, [c.ours for c in covariates]), (reference, [c.theirs for c in covariates])):
        gaps = np.isnan(columns) & (side.weights != 0) if missing != "raise" else np.zeros((len(columns), 0), bool)
        if gaps.any():
            names = listed(covariate.name for covariate, own in zip(covariates, gaps, strict=True) if own.any())
            done = "Their values were imputed" if missing == "impute" else "Those who answered were balanced"
            rows = counted(int(gaps.any(axis=0).sum()), "row")
            remarks.append(f"{rows} of {side.what} with no usable {names} were kept. {done}.")
    return remarks


def _doubts(matching: Matching, before: FloatArray, basis: Basis, names: Sequence[str]) -> list[str]:
    remarks = []
    if basis.left_out:
        left_out = listed((names[index] for index in basis.left_out), 12)
        remarks.append(f"Only the formula's terms in {left_out} were balanced, and no other interaction with them.")
    if vanished := int(matching.vanished(before).sum()):
        remarks.append(
            f"Balancing left no weight on {counted(vanished, 'row')}, since the reference has none like them."
        )
    shares = matching.shares(before)
    size, effective = effective_size(before), effective_size(shares)
    if effective < 0.1 * size or shares.max() > max(0.03, 30 * before.max() / before.sum()):
        warn(
            f"The weights are so uneven that {np.count_nonzero(before):,} rows count as {effective:,.0f}, "
            f"and one carries {shares.max():.1%}. Intervals may be too narrow. See diagnostics(); merge rare levels, "
            "set bounds=, or narrow the population to what the sample reaches."
        )
    return remarks
