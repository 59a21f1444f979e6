"""Respondents' weights, divided by their chance of responding: a class's weighted rate, or a logistic model's.

Kalton and Flores-Cervantes (2003), Weighting Methods.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy

from surveymiss._core.errors import DataError, refuse_rows, rows_where
from surveymiss._core.formulas import Terms, variables_of
from surveymiss._core.frames import Table
from surveymiss._core.groups import group_rows
from surveymiss._core.linear import independent_columns, indicators, symmetric_inverse, triangular_factor
from surveymiss._core.options import as_names
from surveymiss._core.types import BoolArray, FloatArray, IntArray, Names
from surveymiss._models.families import GeneralizedLinear
from surveymiss._models.solver import minimise
from surveymiss.survey._designs.adjustments import Adjustment
from surveymiss.survey._designs.calibration import covariates_of
from surveymiss.survey._designs.projections import Derivative, Projection
from surveymiss.survey._designs.row_order import canonical_order
from surveymiss.survey._designs.targets import LevelShares, Mean, Target, answered_mean

# A fitted chance below this is on its way to zero: no respondent is like that row.
_NO_CHANCE = 1e-8
# Where a finite population correction takes less than this share of the response's variance, replicates ignore it.
_SLIGHT = 0.01
# A respondent whose weight is raised this many times as much as the average draws a warning.
LARGEST_RAISE = 10


@dataclass(frozen=True)
class Classes:
    codes: IntArray
    labels: Sequence[str]

    def chances(self, weights: FloatArray, responses: FloatArray) -> FloatArray:
        whole, answered = (np.bincount(self.codes, each) for each in (weights, weights * responses))
        if (is_empty := (answered <= 0) & (whole > 0)).any():
            empty = [label for label, lacks in zip(self.labels, is_empty, strict=True) if lacks]
            share = whole[is_empty].sum() / whole.sum()
            raise DataError(
                f"No one responded in the class {'; '.join(empty[:5])}, which has {share:.1%} of the weight, so no "
                "respondent can stand for it. Merge it with another."
            )
        return np.divide(answered, whole, out=np.ones(len(whole)), where=(whole != 0) & (answered != 0))[self.codes]

    def projection(self, weights: FloatArray, responses: FloatArray, chances: FloatArray) -> Projection:
        answered = np.bincount(self.codes, weights * responses)[self.codes]
        classes = indicators(self.codes, len(self.labels))
        return Projection(classes, weights * (responses - chances), 1 / np.where(answered != 0, answered, np.inf))


@dataclass(frozen=True)
class Logistic:
    """`basis` is orthonormal under the design's weights, scaled to sum to 1."""

    basis: FloatArray
    start: FloatArray

    def coefficients(self, weights: FloatArray, responses: FloatArray) -> FloatArray:
        objective = partial(GeneralizedLinear("logistic", self.basis, responses).objective, weights / weights.sum())
        found = minimise(objective, self.start, 1.0)
        # A chance that tends to 1 is harmless, and the fit stops when the weights have settled.
        if (is_lost := (scipy.special.expit(self.basis @ found.point) < _NO_CHANCE) & (weights > 0)).any():
            raise DataError(
                f"The model gives {rows_where(is_lost)} no chance of responding, so no respondent can stand for "
                "them. Merge levels, or use fewer terms."
            )
        if not found.converged:
            raise DataError("The model of response did not converge. Look for extreme values, or use fewer terms.")
        return found.point

    def chances(self, weights: FloatArray, responses: FloatArray) -> FloatArray:
        return np.asarray(scipy.special.expit(self.basis @ self.coefficients(weights, responses) * (weights != 0)))

    def projection(self, weights: FloatArray, responses: FloatArray, chances: FloatArray) -> Projection:
        information = self.basis.T @ (self.basis * (weights * chances * (1 - chances))[:, None])
        solve = partial(np.matmul, symmetric_inverse(information))
        return Projection(self.basis, weights * (responses - chances), 1 - chances, solve)


@dataclass(frozen=True)
class Nonresponse(Adjustment):
    """`responses` are 0 or 1. `chances` are the full sample's, and `fractions` the rows' sampling fractions."""

    model: Classes | Logistic
    responses: FloatArray
    chances: FloatArray
    fractions: FloatArray
    aims: tuple[Target, ...]
    # The respondents, in an order that does not depend on the rows'. Empty if replicates need no error added.
    disturbed_rows: IntArray

    def reweight(self, weights: FloatArray) -> FloatArray:
        return np.asarray(weights * self.responses / self.model.chances(weights, self.responses))

    @property
    def _spread(self) -> FloatArray:
        """Even a census has the variance of who responds. This is the part that the design's correction removes."""
        return np.asarray(self.responses * np.sqrt(self.fractions * (1 - self.chances).clip(0)))

    def derivative(self, before: FloatArray, after: FloatArray) -> Derivative:
        projection = self.model.projection(before, self.responses, self.chances)
        return Derivative((projection,), response_spread=self._spread if self.fractions.any() else None, before=before)

    @property
    def is_conventional(self) -> bool:
        return False

    @property
    def added_errors(self) -> int:
        return len(self.disturbed_rows)

    def disturbed(self, weights: FloatArray, errors: FloatArray) -> FloatArray:
        # To first order, since a refit could fail where a disturbed rate passes 1.
        changes, chances = np.zeros(len(weights)), self.model.chances(weights, self.responses)
        changes[self.disturbed_rows] = self._spread[self.disturbed_rows] * errors
        fit = self.model.projection(weights, self.responses, chances)
        in_chances = fit.read_by * (fit.columns @ fit.coefficients((weights * changes) @ fit.columns))
        return np.asarray(weights * self.responses / chances * (1 + changes - in_chances))

    @property
    def response_rates(self) -> FloatArray:
        return self.chances

    @property
    def targets(self) -> tuple[Target, ...]:
        return self.aims


def is_formula(model: Names) -> bool:
    return isinstance(model, str) and "~" in model


def columns_of(model: Names) -> tuple[str, ...]:
    return variables_of(covariates_of(str(model))) if is_formula(model) else as_names(model, "model")


def nonresponse(
    table: Table, weights: FloatArray, responded: BoolArray, model: Names, fractions: FloatArray
) -> Nonresponse:
    """`model` is a logistic model's formula, or the columns whose combinations are the classes."""
    names, used, responses = columns_of(model), weights != 0, responded.astype(float)
    if not (used & responded).any():
        raise DataError("No row with a weight responded. The first argument must be True, or 1, for a respondent.")
    for name in names:
        remedy = "The adjustment can use only what is known of the nonrespondents too. Make the gaps a level."
        refuse_rows(used & table.is_missing(name), name, "is missing", remedy)
    fitted: Classes | Logistic
    if is_formula(model):
        frame = table.to_pandas(names)[used]
        terms = Terms.learn(covariates_of(str(model)), frame)
        categories = tuple(terms.levels)
        for name in categories:
            _classes(table, [name], used).chances(weights, responses)
        fitted = _logistic(terms.matrix(frame), used, weights, responses)
    else:
        categories, fitted = names, _classes(table, names, used)
    chances = fitted.chances(weights, responses)
    aims = tuple(_aim(table, name, name in categories, weights) for name in names)
    disturbed = np.empty(0, dtype=np.intp)
    if (fractions * (1 - chances))[used].max() >= _SLIGHT:
        order = canonical_order(table, weights)
        disturbed = order[(used & responded)[order]]
    return Nonresponse(fitted, responses, chances, fractions * used, aims, disturbed)


def _classes(table: Table, names: Sequence[str], used: BoolArray) -> Classes:
    groups = group_rows(table, names, used)
    return Classes(np.maximum(groups.codes, 0), [groups.label(group) for group in range(groups.count)])


def _logistic(matrix: FloatArray, used: BoolArray, weights: FloatArray, responses: FloatArray) -> Logistic:
    """Only the chances matter, so a term that repeats others is dropped, and there is always an intercept."""
    centred = matrix - matrix[0]
    centred = np.column_stack([np.ones(len(matrix)), centred - centred.mean(axis=0)])
    roots = np.sqrt(np.abs(weights[used]) / weights.sum())[:, None]
    centred = centred[:, independent_columns(triangular_factor(centred * roots))]
    basis = np.zeros((len(weights), centred.shape[1]))
    basis[used] = centred @ np.linalg.inv(triangular_factor(centred * roots))
    model = Logistic(basis, np.zeros(basis.shape[1]))
    return replace(model, start=model.coefficients(weights, responses))


def _aim(table: Table, name: str, is_category: bool, weights: FloatArray) -> Target:
    """The respondents should come to look like the whole sample."""
    if not is_category:
        return Mean(name, table.numbers(name), answered_mean(table.numbers(name), weights), weights)
    groups = group_rows(table, [name], weights != 0)
    shares = np.bincount(groups.codes + 1, weights)[1:] / weights.sum()
    return LevelShares(name, [str(level) for level in groups.labels()], groups.codes, shares)
