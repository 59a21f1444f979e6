"""A formula fitted in each subpopulation, and its coefficients as a statistic."""

import contextlib
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from surveymiss._core import limits
from surveymiss._core.errors import DataError, listed
from surveymiss._core.formulas import Terms, split_formula, variables_of
from surveymiss._core.options import refuse_unused
from surveymiss._core.quantities import Quantity
from surveymiss._core.spelling import warn_of_near_matches
from surveymiss._core.types import FloatArray, IntArray
from surveymiss._inference.intervals import Draft
from surveymiss._inference.protocol import BLOCK_CELLS, ReplicateSource, Statistic
from surveymiss._inference.rows import WeightedRows
from surveymiss._inference.tabulation import CommonOptions, Tabulation
from surveymiss._inference.thin_levels import note_thin_levels
from surveymiss._models.regression import Problem
from surveymiss.survey._estimators.regression import outcomes
from surveymiss.survey._estimators.regression.aliasing import categories_of, find_aliasing
from surveymiss.survey._estimators.regression.fits import Fit
from surveymiss.survey._estimators.regression.outcomes import CATEGORICAL, RegressionFamily


class RegressionModel:
    """`fits` has the subpopulations that could be fitted, and `failures` says why the others could not."""

    def __init__(
        self,
        sample: WeightedRows,
        formula: str,
        family: RegressionFamily,
        offset: str | None,
        reference: Any,
        options: CommonOptions,
    ) -> None:
        left, right = split_formula(formula)
        if left is None:
            raise DataError(f"The formula needs an outcome on its left, as in 'y ~ {right}'.")
        if re.search(r"(?<![\w`])offset\(", right):
            raise DataError("Give the offset apart from the formula, as in offset='np.log(years)'.")
        refuse_unused(
            f"with family={family!r}",
            offset=offset if family in CATEGORICAL else None,
            reference=None if family == "multinomial" else reference,
        )
        quantity = Quantity.of(outcomes.unwrapped(left) if family in CATEGORICAL else left, sample.table)
        self.family, self.offset = family, None if offset is None else Quantity.of(offset, sample.table)
        self.covariates = tuple(dict.fromkeys([*variables_of(right), *(self.offset.variables if self.offset else ())]))
        names = tuple(dict.fromkeys([*quantity.variables, *self.covariates]))
        # A row without weight has no say in the levels, and its values need not even be legal.
        self.rows = rows = Tabulation(sample.weighted_members(), names, options)
        if not len(rows.weights):
            raise DataError(f"No row has both a weight and a value in each of {listed(names, 12)}.")
        frame = sample.table.to_pandas(names)
        is_whole = isinstance(rows.domains.rows, slice)
        self.frame = frame if is_whole else frame.take(rows.domains.rows).reset_index(drop=True)
        self.terms = Terms.learn(right, self.frame)
        self._refuse_idle_terms()
        if family == "ordinal":
            self.outcome = outcomes.ordinal_outcome(quantity, self.frame, self.terms)
        elif family == "multinomial":
            self.outcome = outcomes.multinomial_outcome(quantity, self.frame, self.terms, reference)
        else:
            self.outcome = outcomes.numeric_outcome(quantity, family, self.frame, self.terms, rows)
        self.width = len(self.outcome.sources)
        limits.check_limit(
            "The model matrix's cells", len(self.frame) * self.width, limits.CELLS_IN_MEMORY, "Use fewer terms."
        )
        for name, levels in self.terms.levels.items():
            warn_of_near_matches(name, levels)
        self.fits: dict[int, Fit] = {}
        self.failures: dict[int, str] = {}
        self._fit(self.terms.matrix(self.frame), self.offsets(self.frame))
        self._refits: dict[int, dict[int, FloatArray]] = {}

    def _refuse_idle_terms(self) -> None:
        if not self.terms.names:
            raise DataError("The formula has no terms. For the intercept alone, write 'y ~ 1'.")
        for name, levels in self.terms.levels.items():
            if len(levels) == 1:
                raise DataError(f"Column {name!r} is {levels[0]!r} in all the rows used. Remove it from the formula.")

    def offsets(self, frame: pd.DataFrame) -> FloatArray:
        values = np.zeros(len(frame)) if self.offset is None else self.offset.values(frame)
        if not np.isfinite(values).all():
            raise DataError(
                "The offset is infinite in some rows, as the logarithm of no exposure is. Subset them away."
            )
        return values

    def _fit(self, matrix: FloatArray, offset: FloatArray) -> None:
        rows, outcome, categories = self.rows, self.outcome, categories_of(self.terms, self.frame)
        groups: list[IntArray | slice] = [slice(None)] if rows.groups.count == 1 else [*rows.domains.members()]
        for group, own in enumerate(groups):
            names: Sequence[str] = self.terms.names
            columns, weights = matrix[own], rows.weights[own]
            if (aliasing := find_aliasing(self.terms, categories, own, columns)) is not None:
                names, columns = [names[i] for i in np.flatnonzero(aliasing.kept).tolist()], columns[:, aliasing.kept]
            try:
                problem = Problem.of(outcome.solved_as, names, columns, outcome.values[own], offset[own], weights)
                self.fits[group] = outcome.fit(own, problem, weights, aliasing)
            except DataError as error:
                if not rows.groups.keys:
                    raise
                self.failures[group] = str(error)

    def refit(self, replicate: int, weights: FloatArray) -> dict[int, FloatArray]:
        """A replicate's solution for each group, or NaN. They are kept for the predictions and the margins."""
        if replicate not in self._refits:
            points = {group: np.full(len(fit.point), np.nan) for group, fit in self.fits.items()}
            for group, fit in self.fits.items():
                with contextlib.suppress(DataError):
                    points[group] = fit.solve(weights[fit.members], fit.point)
            self._refits[replicate] = points
        return self._refits[replicate]

    def draft(self, statistic: Statistic, sources: Sequence[tuple[str, ...]], df: FloatArray | None = None) -> Draft:
        """`sources` has the columns that each point compares, and `df` one figure for each group."""
        draft, points = self.rows.draft(statistic), statistic.estimate.shape[1]
        for group, reason in self.failures.items():
            draft.notes[group * points : (group + 1) * points] = [reason] * points
        if df is not None:
            draft.df = np.repeat(df, points)
        for group, fit in self.fits.items():
            if fit.aliasing is not None:
                for point in np.flatnonzero(np.isnan(statistic.estimate[group])):
                    draft.notes[group * points + point] = unfitted(fit.aliasing.empty_cell)
        self.rows.deny_constants(draft, statistic)
        note_thin_levels(self.rows, self.frame, self.terms, draft, sources)
        return draft


def unfitted(empty_cell: str) -> str:
    return f"No row has {empty_cell}, so this cannot be estimated."


class MappedSolutions:
    """Linear functions of each group's solution. `mappings` are points × solution; a row of NaN has no estimate.

    Influence values are found for a block of points at a time, since those of a wide model would not fit in memory.
    """

    def __init__(self, model: RegressionModel, mappings: Mapping[int, FloatArray], points: int) -> None:
        self._model, self._mappings = model, mappings
        self._width = max(1, BLOCK_CELLS // len(model.rows.weights))
        self._block: tuple[int, FloatArray] | None = None
        self.estimate = self._of({group: fit.point for group, fit in model.fits.items()}, points)

    def _of(self, solutions: Mapping[int, FloatArray], points: int) -> FloatArray:
        values = np.full((self._model.rows.groups.count, points), np.nan)
        for group, solution in solutions.items():
            values[group] = self._mappings[group] @ solution
        return values

    def influence(self, point: int) -> FloatArray:
        start, block = point - point % self._width, self._block
        if block is None or block[0] != start:
            self._block = block = start, self._influences(slice(start, start + self._width))
        return block[1][:, point - start]

    def _influences(self, points: slice) -> FloatArray:
        model = self._model
        mappings = {group: np.nan_to_num(mapping[points]) for group, mapping in self._mappings.items()}
        if model.rows.groups.count == len(model.fits) == 1:
            return model.fits[0].influence(mappings[0])
        values = np.zeros((len(model.rows.weights), self.estimate[:, points].shape[1]), order="F")
        for group, fit in model.fits.items():
            values[fit.members] = fit.influence(mappings[group])
        return values

    def changes(self, replicates: ReplicateSource) -> FloatArray:
        model = self._model

        def change(replicate: int, weights: FloatArray) -> FloatArray:
            steps = {group: point - model.fits[group].point for group, point in model.refit(replicate, weights).items()}
            return self._of(steps, self.estimate.shape[1])

        return replicates.each(model.rows.domains, change)


def coefficients(model: RegressionModel) -> MappedSolutions:
    mappings = {group: np.full((model.width, len(fit.point)), np.nan) for group, fit in model.fits.items()}
    for group, fit in model.fits.items():
        mappings[group][fit.among_coefficients(fit.kept)] = fit.to_coefficients
    return MappedSolutions(model, mappings, model.width)


def solutions(model: RegressionModel) -> MappedSolutions:
    """Padded with zeros to the number of coefficients. Their covariance loses no digits in a prediction."""
    mappings = {group: np.eye(model.width, len(fit.point)) for group, fit in model.fits.items()}
    return MappedSolutions(model, mappings, model.width)
