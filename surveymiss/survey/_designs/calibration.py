"""Weights that meet the known totals of a formula's columns.

Deville and Särndal (1992), Calibration Estimators in Survey Sampling.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from surveymiss._core.errors import DataError, listed, refuse_rows, suggestion
from surveymiss._core.formulas import Terms, split_formula, variables_of
from surveymiss._core.frames import Table
from surveymiss._core.linear import independent_columns, triangular_factor
from surveymiss._core.types import BoolArray, FloatArray
from surveymiss._models.totals import Distance, Solution, Totals
from surveymiss.survey._designs.adjustments import Adjustment
from surveymiss.survey._designs.projections import Derivative, Projection
from surveymiss.survey._designs.targets import Mean, Target

# The total of a column that repeats others must be what theirs imply, to this share of its size.
_AGREEMENT = 1e-6


@dataclass(frozen=True)
class Calibration(Adjustment):
    """The columns of `totals` are orthonormal under `weights`. Times `factor`, plus `shift`, they are those `named`."""

    totals: Totals
    weights: FloatArray
    factor: FloatArray
    shift: FloatArray
    named: Mapping[str, float]

    def _gram(self, weights: FloatArray) -> FloatArray:
        gram = self.totals.gram(weights)
        if np.linalg.cond(gram) > 1e12:
            raise DataError("A calibration variable has no weight behind it. Merge rare levels.")
        return np.asarray(gram)

    def _solution(self, weights: FloatArray) -> Solution:
        self._gram(weights)
        found = self.totals.meet(weights)
        if found is not None:
            return found
        # The first few orthonormal columns span the first few terms, so the term at fault is one too many.
        blocks = list(np.arange(len(self.named))[:, None])
        index = self.totals.first_too_many(weights, blocks, np.empty(0, dtype=np.intp))
        remedy = "Widen bounds=" if self.totals.distance.is_bounded else "Try distance='linear'"
        raise DataError(
            f"No weights of this kind meet the total of {list(self.named)[index]!r} and those before it. {remedy}, "
            "check the totals, or use fewer."
        )

    def reweight(self, weights: FloatArray) -> FloatArray:
        return weights * self._solution(weights).factors

    def derivative(self, before: FloatArray, after: FloatArray) -> Derivative:
        found = self._solution(before)
        elasticities = found.slopes / np.where(found.factors != 0, found.factors, np.inf)
        solve = self.totals.solver(before * found.slopes)
        return Derivative((Projection(self.totals.columns, after, elasticities, solve),))

    def conventional(self, before: FloatArray, after: FloatArray) -> Derivative:
        # Every distance has the variance of the linear one: that of the residuals from a regression.
        read_by, solve = before / np.where(after != 0, after, np.inf), partial(np.linalg.solve, self._gram(before))
        return Derivative((Projection(self.totals.columns, after, read_by, solve),))

    @property
    def targets(self) -> tuple[Target, ...]:
        columns = self.totals.columns @ self.factor + self.shift
        size = self.named.get("Intercept") or float(self.reweight(self.weights).sum())
        pairs = zip(self.named.items(), columns.T, strict=True)
        return tuple(Mean(name, own, total / size, self.weights) for (name, total), own in pairs if name != "Intercept")


def calibration(
    table: Table, weights: FloatArray, formula: str, totals: Mapping[str, float] | Sequence[float], distance: Distance
) -> tuple[Calibration, dict[str, float]]:
    """The calibration, and its totals by the names of the model's columns."""
    right_side, used = covariates_of(formula), weights != 0
    for name in variables_of(right_side):
        refuse_rows(used & table.is_missing(name), name, "is missing", "Calibration variables must be complete.")
    frame = table.to_pandas(variables_of(right_side))[used]
    terms = Terms.learn(right_side, frame)
    named = _totals_by_name(terms.names, totals)
    matrix, targets, shift = terms.matrix(frame), np.array(list(named.values())), np.zeros(len(named))
    if terms.has_intercept:
        shift[1:] = matrix[:, 1:].mean(axis=0)
        matrix, targets = matrix - shift, targets - shift * targets[0]
    roots = np.sqrt(np.abs(weights[used]))[:, None]
    factor = triangular_factor(matrix * roots)
    kept = independent_columns(factor)
    if not kept.all():
        _refuse_contradiction(factor, kept, targets, named)
        matrix, factor = matrix[:, kept], triangular_factor(matrix[:, kept] * roots)
    inverse = np.linalg.inv(factor)
    basis = np.zeros((len(table), len(inverse)))
    basis[used] = matrix @ inverse
    own = {name: total for (name, total), is_kept in zip(named.items(), kept, strict=True) if is_kept}
    return Calibration(Totals(basis, targets[kept] @ inverse, distance), weights, factor, shift[kept], own), named


def covariates_of(formula: str) -> str:
    """The right side of a formula that must have no left."""
    outcome, right_side = split_formula(formula)
    if outcome is not None:
        raise DataError(f"Weights serve every outcome, so their formula has no left side: write '~ {right_side}'.")
    return right_side


def _refuse_contradiction(factor: FloatArray, kept: BoolArray, targets: FloatArray, named: Mapping[str, float]) -> None:
    """Overlapping margins repeat some totals. That is harmless only if they agree."""
    names, totals = np.array(list(named)), np.array(list(named.values()))
    for index in np.flatnonzero(~kept):
        parts = np.linalg.lstsq(factor[:, kept], factor[:, index])[0]
        gap = parts @ targets[kept] - targets[index]
        if abs(gap) > _AGREEMENT * (abs(totals[index]) + np.abs(parts) @ np.abs(targets[kept])):
            partners = [name for name in names[kept][np.abs(parts) > 1e-6] if name != "Intercept"]
            fault = f"is collinear with {listed(partners, 8)}" if partners else "is constant"
            raise DataError(
                f"The term {str(names[index])!r} {fault} in the calibration formula, so its total can only be "
                f"{totals[index] + gap:,.10g}, and not {totals[index]:,.10g}. Correct it, or remove the term."
            )


def _totals_by_name(names: Sequence[str], totals: Mapping[str, float] | Sequence[float]) -> dict[str, float]:
    if hasattr(totals, "keys"):
        given: dict[Any, Any] = dict(totals)
        for name in given.keys() - set(names):
            raise DataError(f"{name!r} is not a term of the calibration formula. {suggestion(name, names)}")
        values = [given[name] for name in names if name in given]
    else:
        values = list(totals)
    if len(values) != len(names) or not np.isfinite(values).all():
        raise DataError(f"Give one finite population total for each of {listed(names, 50)}.")
    return dict(zip(names, map(float, values), strict=True))
