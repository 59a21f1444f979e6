"""A formula fitted in each subpopulation, and the statistics that follow from the fits."""

import contextlib
import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from surveymiss._core import limits
from surveymiss._core.errors import DataError, listed, refuse_rows
from surveymiss._core.formulas import Terms, split_formula, variables_of
from surveymiss._core.quantities import Quantity, with_constant
from surveymiss._core.types import FloatArray, IntArray
from surveymiss._inference.protocol import ReplicateSource
from surveymiss._inference.tabulation import CommonOptions, Tabulation
from surveymiss._models.families import FAMILIES, FamilyName
from surveymiss._models.regression import Problem
from surveymiss.survey._designs.sample import WeightedSample


@dataclass(frozen=True)
class Fit:
    """`members` are the positions of a subpopulation's rows, and `point` its solution in the problem's basis."""

    members: IntArray | slice
    problem: Problem
    point: FloatArray


class RegressionModel:
    """`fits` has the subpopulations that could be fitted, and `failures` says why the others could not."""

    def __init__(
        self, sample: WeightedSample, formula: str, family: FamilyName, offset: str | None, options: CommonOptions
    ) -> None:
        left, right = split_formula(formula)
        if left is None:
            raise DataError(f"The formula needs an outcome on its left, as in 'y ~ {right}'.")
        if re.search(r"(?<![\w`])offset\(", right):
            raise DataError("Give the offset apart from the formula, as in offset='np.log(years)'.")
        self.family, self.outcome = family, Quantity.of(left, sample.table)
        self.offset = None if offset is None else Quantity.of(offset, sample.table)
        self.covariates = tuple(dict.fromkeys([*variables_of(right), *(self.offset.variables if self.offset else ())]))
        names = tuple(dict.fromkeys([*self.outcome.variables, *self.covariates]))
        # A row without weight has no say in the levels, and its values need not even be legal.
        self.rows = rows = Tabulation(sample.weighted_members(), names, options)
        if not len(rows.weights):
            raise DataError(f"No row has both a weight and a value in each of {listed(names, 12)}.")
        frame = sample.table.to_pandas(names)
        is_whole = isinstance(rows.domains.rows, slice)
        self.frame = frame if is_whole else frame.take(rows.domains.rows).reset_index(drop=True)
        self.terms = Terms.learn(right, self.frame)
        self._refuse_idle_terms()
        cells = len(self.frame) * len(self.terms.names)
        limits.check_limit("The model matrix's cells", cells, limits.CELLS_IN_MEMORY, "Use fewer terms.")
        self.fits: dict[int, Fit] = {}
        self.failures: dict[int, str] = {}
        self._fit(self.terms.matrix(self.frame), self._outcomes(), self.offsets(self.frame))
        self._refits: dict[int, FloatArray] = {}

    def _refuse_idle_terms(self) -> None:
        if not self.terms.names:
            raise DataError("The formula has no terms. For the intercept alone, write 'y ~ 1'.")
        for name, levels in self.terms.levels.items():
            if len(levels) == 1:
                raise DataError(f"Column {name!r} is {levels[0]!r} in all the rows used. Remove it from the formula.")

    def _outcomes(self) -> FloatArray:
        family, name = FAMILIES[self.family], self.outcome.text
        recode = "For one level against the rest, write its test on the left, as in \"I(status == 'yes') ~ ...\"."
        advice = recode if self.family == "logistic" else ""
        try:
            y = self.outcome.values(self.frame)
        except DataError as error:
            raise DataError(f"{error} {advice}".strip()) from error
        is_illegal = np.zeros(len(self.rows.sample.table), dtype=bool)
        is_illegal[self.rows.domains.rows] = ~family.allows(y)
        remedy = f"The {self.family} family needs it. {advice}".strip()
        refuse_rows(is_illegal, name, f"is not {family.requirement or 'finite'}", remedy)
        return y

    def offsets(self, frame: pd.DataFrame) -> FloatArray:
        values = np.zeros(len(frame)) if self.offset is None else self.offset.values(frame)
        if not np.isfinite(values).all():
            raise DataError(
                "The offset is infinite in some rows, as the logarithm of no exposure is. Subset them away."
            )
        return values

    def _fit(self, matrix: FloatArray, y: FloatArray, offset: FloatArray) -> None:
        rows = self.rows
        groups: list[IntArray | slice] = [slice(None)] if rows.groups.count == 1 else [*rows.domains.members()]
        for group, own in enumerate(groups):
            try:
                problem = Problem.of(self.family, self.terms.names, matrix[own], y[own], offset[own], rows.weights[own])
                self.fits[group] = Fit(own, problem, problem.solve(rows.weights[own]))
            except DataError as error:
                if not rows.groups.keys:
                    raise
                self.failures[group] = str(error)

    def refit(self, replicate: int, weights: FloatArray) -> FloatArray:
        """Groups × basis: a replicate's solutions, or NaN. They are kept for the predictions and the margins."""
        if replicate not in self._refits:
            points = np.full((self.rows.groups.count, len(self.terms.names)), np.nan)
            for group, fit in self.fits.items():
                with contextlib.suppress(DataError):
                    points[group] = fit.problem.solve(weights[fit.members], fit.point)
            self._refits[replicate] = points
        return self._refits[replicate]

    def influences(self, mappings: dict[int, FloatArray]) -> FloatArray:
        """Rows × points: each row's influence on its group's solution times that group's mapping, points × basis."""
        if self.rows.groups.count == len(self.fits) == 1:
            return self.fits[0].problem.influence(self.rows.weights, self.fits[0].point, mappings[0])
        width = len(next(iter(mappings.values()), self.terms.names))
        values = np.zeros((len(self.rows.weights), width), order="F")
        for group, fit in self.fits.items():
            values[fit.members] = fit.problem.influence(self.rows.weights[fit.members], fit.point, mappings[group])
        return values


class Coefficients:
    """The model's coefficients, or with `in_basis` its solutions, whose covariance loses no digits in a prediction."""

    def __init__(self, model: RegressionModel, *, in_basis: bool = False) -> None:
        self._model, width = model, len(model.terms.names)
        self._mappings = {
            g: np.eye(width) if in_basis else fit.problem.to_coefficients for g, fit in model.fits.items()
        }
        self.estimate = np.full((model.rows.groups.count, width), np.nan)
        for group, fit in model.fits.items():
            self.estimate[group] = self._mappings[group] @ fit.point

    @cached_property
    def _influences(self) -> FloatArray:
        return self._model.influences(self._mappings)

    def influence(self, point: int) -> FloatArray:
        return self._influences[:, point]

    def changes(self, replicates: ReplicateSource) -> FloatArray:
        points = replicates.each(self._model.rows.domains, self._model.refit)
        for group, fit in self._model.fits.items():
            points[:, group] = (points[:, group] - fit.point) @ self._mappings[group].T
        return points


class Margins:
    """The mean prediction, had every row each of some values of one column.

    Graubard and Korn, Predictive Margins with Survey Data. The variance counts the error in the coefficients, that
    in the distribution of the other covariates, and their covariance.
    """

    def __init__(self, model: RegressionModel, column: str, values: list[object]) -> None:
        self._model, self._link = model, FAMILIES[model.family].link
        cells = len(model.frame) * len(model.terms.names) * len(values)
        limits.check_limit("The cells behind these margins", cells, limits.CELLS_IN_MEMORY, "Give fewer values in at=.")
        # For each group, its basis and its offset at each of the values.
        self._settings: dict[int, list[tuple[FloatArray, FloatArray]]] = {group: [] for group in model.fits}
        for value in values:
            frame = with_constant(model.frame, column, value)
            matrix, offset = model.terms.matrix(frame), model.offsets(frame)
            for group, fit in model.fits.items():
                self._settings[group].append((fit.problem.in_basis(matrix[fit.members]), offset[fit.members]))
        self._shape = model.rows.groups.count, len(values)
        self.estimate = self._means({group: fit.point for group, fit in model.fits.items()}, model.rows.weights)

    def _predictions(self, group: int, point: FloatArray) -> list[FloatArray]:
        return [self._link.mean(basis @ point + offset) for basis, offset in self._settings[group]]

    def _means(self, points: dict[int, FloatArray] | FloatArray, weights: FloatArray) -> FloatArray:
        means = np.full(self._shape, np.nan)
        for group, fit in self._model.fits.items():
            own = weights[fit.members]
            means[group] = [own @ predicted / own.sum() for predicted in self._predictions(group, points[group])]
        return means

    @cached_property
    def _influences(self) -> FloatArray:
        model, slopes = self._model, {}
        values = np.zeros((len(model.rows.weights), self._shape[1]), order="F")
        for group, fit in model.fits.items():
            weights, predictions = model.rows.weights[fit.members], self._predictions(group, fit.point)
            values[fit.members] = (np.column_stack(predictions) - self.estimate[group]) / weights.sum()
            pairs = zip(predictions, self._settings[group], strict=True)
            slopes[group] = (
                np.array([(weights * self._link.slope(p)) @ basis for p, (basis, _) in pairs]) / weights.sum()
            )
        return values + model.influences(slopes) if slopes else values

    def influence(self, point: int) -> FloatArray:
        return self._influences[:, point]

    def changes(self, replicates: ReplicateSource) -> FloatArray:
        model = self._model
        return replicates.each(model.rows.domains, lambda i, w: self._means(model.refit(i, w), w)) - self.estimate
