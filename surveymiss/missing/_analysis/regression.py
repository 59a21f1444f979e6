"""Linear and logistic regression as an estimand, with each group's adjusted mean."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd
import scipy

from surveymiss._core.errors import DataError, listed, suggestion
from surveymiss._core.formulas import Terms, split_formula, term_factors, variables_of
from surveymiss._core.options import check_choice
from surveymiss._core.types import BoolArray, FloatArray
from surveymiss._inference.estimate import Estimate
from surveymiss._models.families import FAMILIES
from surveymiss._models.regression import Problem
from surveymiss.missing._analysis.estimands import Estimand
from surveymiss.missing._analysis.linearity import is_linear_in
from surveymiss.missing._analysis.regression_result import MOST_MARGINS, Regression
from surveymiss.missing._completion import Completion
from surveymiss.missing._data import Incomplete

Family = Literal["linear", "logistic"]

# In a whitened design, less information than this in some direction means that a term is lost.
_LEAST_INFORMATION = 1e-7
# A result is lost with it if more than this share of its own length lies in that direction.
_MOST_LOST = 1e-4


@dataclass(frozen=True)
class _Rows:
    """A completion as the regression sees it. `if_in` has the design with every row put in each group."""

    design: FloatArray
    if_in: list[FloatArray]
    outcomes: FloatArray
    weights: FloatArray


class Regressor:
    """Its results are each outcome's coefficients of `term`, and then each outcome's adjusted means."""

    def __init__(self, data: Incomplete, formula: str, family: Family, term: str | None, reference: Any) -> None:
        check_choice("family", family, Family)
        self._data, self._family, self._reference, codebook = data, family, reference, data.codebook
        left, right = split_formula(formula)
        self._predictors = self._known_columns(right)
        visits = [name for name in codebook.names[: codebook.incomplete] if name not in variables_of(right)]
        self._outcomes = self._read_outcomes(left) if left else {name: self._column(name) for name in visits}
        if not self._outcomes:
            raise DataError(f"The formula {formula!r} has no outcome. Name one before the ~.")
        incomplete = codebook.names[: codebook.incomplete]
        self._is_linear = not left or all(is_linear_in(own[0], incomplete) for own in term_factors(left) if own)
        self._is_fixed = all(v >= codebook.incomplete for v in self._predictors)
        self._has_groups = bool(data.groups.keys) and set(data.groups.keys) <= set(variables_of(right))
        self._groups = data.groups.count if self._has_groups and data.groups.count <= MOST_MARGINS else 0

        seen = self._rows_with(self._predictors)
        self._terms = Terms.learn(right, self._frame(seen))
        matrix, zeros = self._terms.matrix(self._frame(seen)), np.zeros(len(seen))
        # Every fit uses the basis that is orthonormal in the full sample, whatever the terms' units and origins.
        self._problem = Problem.of(family, self._terms.names, np.array(matrix), zeros, zeros, np.sign(seen.weights))
        self._chosen = self._terms_named(term)
        self._to_chosen = self._problem.to_coefficients[self._chosen]
        self._fixed = self._designs(seen) if self._is_fixed else []

    def _known_columns(self, side: str) -> list[int]:
        codebook, names = self._data.codebook, variables_of(side)
        for name in names:
            if name not in codebook.names and name not in self._data.groups.keys:
                self._data.sample.table.require(name)
                raise DataError(
                    f"The formula reads {name!r}, which is not in the model. Add it to given=, so that the imputed "
                    "values keep their association with it."
                )
        return [codebook.names.index(name) for name in names if name in codebook.names]

    def _rows_with(self, variables: list[int]) -> Completion:
        data = self._data
        rows = np.flatnonzero(~np.isnan(data.values[:, variables]).any(axis=1))
        return Completion.certain(np.nan_to_num(data.values[rows]), data.weights[rows], rows)

    def _read_outcomes(self, left: str) -> dict[str, Callable[[Completion], FloatArray]]:
        outcomes = {}
        for factors in filter(None, term_factors(left)):
            if len(factors) > 1:
                raise DataError(
                    "The left side of a formula is an outcome, or several joined by +. Put arithmetic in I()."
                )
            text = factors[0].expr
            if factors[0].eval_method.value == "lookup":
                self._known_columns(f"`{text}`")
                outcomes[text] = self._column(text)
            else:
                outcomes[text] = self._expression(text)
        return outcomes

    def _column(self, name: str) -> Callable[[Completion], FloatArray]:
        codebook = self._data.codebook
        v = codebook.index(name, "The formula")
        if self._family == "logistic" and codebook.sizes[v] == 2:
            return lambda completion: completion.values[:, v]
        return lambda completion: codebook.numbers(completion.values, v)

    def _expression(self, text: str) -> Callable[[Completion], FloatArray]:
        formula = f"0 + {{1.0 * ({text})}}"
        terms = Terms.learn(formula, self._frame(self._rows_with(self._known_columns(formula))))
        return lambda completion: terms.matrix(self._frame(completion))[:, 0]

    def _frame(self, completion: Completion, group: int | None = None) -> pd.DataFrame:
        frame = completion.to_pandas(self._data, group)
        if self._reference is not None and len(self._data.groups.keys) == 1:
            ((name, labels),) = self._data.groups.keys.items()
            if not pd.api.types.is_numeric_dtype(frame[name]):
                # Effects are then differences from the reference arm.
                levels = sorted(labels.tolist(), key=lambda label: label != self._reference)
                frame[name] = pd.Categorical(frame[name].to_numpy(), levels)
        return frame

    def _designs(self, completion: Completion) -> list[FloatArray]:
        groups = [None, *range(self._groups)]
        return [self._problem.in_basis(self._terms.matrix(self._frame(completion, group))) for group in groups]

    def _read(self, completion: Completion) -> _Rows:
        data, weights, origin = self._data, completion.weights, completion.origin
        outcomes = np.column_stack([outcome(completion) for outcome in self._outcomes.values()])
        if self._family == "logistic" and not ((outcomes == 0) | (outcomes == 1)).all():
            raise DataError("A logistic regression needs an outcome with two levels, such as I(score <= 7).")
        columns = self._predictors
        if not (
            self._is_fixed and all(np.array_equal(completion.values[:, v], data.values[origin, v]) for v in columns)
        ):
            design, *if_in = self._designs(completion)
            return _Rows(design, if_in, outcomes * weights[:, None], weights)
        # Draws of one row share its covariates, so their sums are enough.
        size = len(data.values)
        sums = np.array([np.bincount(origin, weights * column, size) for column in outcomes.T], dtype=float).T
        return _Rows(self._fixed[0], self._fixed[1:], sums, np.bincount(origin, weights, size).astype(float))

    def _fit(self, rows: _Rows) -> tuple[FloatArray, FloatArray]:
        """A column of coefficients in the basis for each outcome, and the directions in which the rows fix none.

        A replicate can lose a rare level. That direction is then held at zero, which leaves the others as they are.
        """
        x, total = rows.design, rows.weights.sum()
        information = (x.T * rows.weights) @ x / total
        eigenvalues, directions = np.linalg.eigh(information)
        if eigenvalues[0] < -_LEAST_INFORMATION:
            raise DataError("Negative weights outweigh the rest in some term. Merge rare levels, or use method='ipw'.")
        lost = directions[:, eigenvalues < _LEAST_INFORMATION]
        if self._family == "linear":
            return np.asarray(np.linalg.solve(information + lost @ lost.T, x.T @ rows.outcomes / total)), lost
        return np.column_stack([self._logistic(rows, events, lost) for events in rows.outcomes.T]), lost

    def _logistic(self, rows: _Rows, events: FloatArray, lost: FloatArray) -> FloatArray:
        """Each row counts as an event and as a nonevent, with weights that the robust estimator may make negative."""
        # An even split of events in a lost direction holds it at zero.
        halves = np.full(lost.shape[1], rows.weights.sum() / 2)
        basis = np.tile(np.vstack([rows.design, lost.T]), (2, 1))
        weights = np.concatenate([events, halves, rows.weights - events, halves])
        y, used = np.repeat([1.0, 0.0], len(weights) // 2), weights != 0
        problem = replace(self._problem, basis=basis[used], y=y[used], offset=np.zeros(np.count_nonzero(used)))
        return problem.solve(weights[used], np.zeros(basis.shape[1]))

    def _means(self, predictors: FloatArray) -> FloatArray:
        return FAMILIES[self._family].link.mean(predictors)

    def _slopes(self, means: FloatArray) -> FloatArray:
        return FAMILIES[self._family].link.slope(means)

    def evaluate(self, completion: Completion) -> FloatArray:
        rows = self._read(completion)
        (beta, lost), shares = self._fit(rows), rows.weights / rows.weights.sum()
        coefficients = self._to_chosen @ beta
        margins = np.array([shares @ self._means(design @ beta) for design in rows.if_in])
        if lost.size:
            coefficients[_is_lost(self._to_chosen, lost)] = np.nan
            counts = np.abs(shares) > _LEAST_INFORMATION * np.abs(shares).max()
            margins[np.array([_is_lost(design[counts], lost).any() for design in rows.if_in], dtype=bool)] = np.nan
        return np.concatenate([coefficients.T.ravel(), margins.T.ravel()])

    def covariance(self, completion: Completion) -> FloatArray:
        """For complete, independent rows: the model's own in a comparison of groups, as trials report it, and
        otherwise the sandwich, with MacKinnon and White's correction for leverage."""
        rows = self._read(completion)
        x, (beta, lost) = rows.design, self._fit(rows)
        means = self._means(x @ beta)
        residuals = rows.outcomes - means
        curvatures = self._slopes(means)
        inverses = [np.linalg.inv((x.T * curvature) @ x + lost @ lost.T) for curvature in curvatures.T]
        if self._has_groups and self._family == "linear":
            of_beta = np.kron(residuals.T @ residuals / max(len(x) - x.shape[1], 1), inverses[0])
        else:
            influences = []
            for inverse, residual, curvature in zip(inverses, residuals.T, curvatures.T, strict=True):
                leverage = np.einsum("ij,ij->i", x @ inverse, x) * curvature
                influences.append(x @ inverse * (residual / np.sqrt(np.maximum(1 - leverage, 1e-12)))[:, None])
            of_beta = np.hstack(influences).T @ np.hstack(influences)
        slopes = [self._margin_slopes(rows, column) for column in beta.T]
        jacobian = np.vstack([np.kron(np.eye(len(slopes)), self._to_chosen), scipy.linalg.block_diag(*slopes)])
        return np.asarray(jacobian @ of_beta @ jacobian.T)

    def _margin_slopes(self, rows: _Rows, beta: FloatArray) -> FloatArray:
        slopes = np.empty((len(rows.if_in), len(beta)))
        for group, design in enumerate(rows.if_in):
            slopes[group] = self._slopes(self._means(design @ beta)) @ design / len(design)
        return slopes

    def estimand(self) -> Estimand:
        data, width = self._data, len(self._terms.names)
        outcomes, everyone = list(self._outcomes), np.flatnonzero(data.weights > 0)
        counts = [len(self._rows_with(self._predictors + self._columns_of(name))) for name in outcomes]
        own = np.maximum(np.minimum(np.array(counts) - width, data.sample.df_of(everyone)), 1)
        df = np.concatenate([np.repeat(own, len(self._to_chosen)), np.repeat(own, self._groups)])
        complete_df = max(min(len(everyone) - width, data.sample.df_of(everyone)), 1)
        kind = "Linear" if self._family == "linear" else "Logistic"
        return Estimand(
            f"{kind} regression of {', '.join(outcomes)}",
            "coefficient",
            self.evaluate,
            {"row": np.arange(len(df))},
            df,
            is_linear=self._family == "linear" and self._is_linear and self._is_fixed,
            pools_groups=not self._has_groups,
            kind="coefficient",
            variant=self._family,
            covariance=self.covariance,
            complete_df=np.array([complete_df], dtype=float),
        )

    def _columns_of(self, outcome: str) -> list[int]:
        names = self._data.codebook.names
        return [names.index(outcome)] if outcome in names else self._known_columns(f"{{{outcome}}}")

    def _terms_named(self, term: str | None) -> BoolArray:
        """A column's name stands for all the coefficients of its levels."""
        names = self._terms.names
        chosen = np.array([term is None or name == term for name in names])
        if not chosen.any():
            starts = (f"{term}[", f"C({term})[", f"C({term},", f"`{term}`[")
            chosen = np.array([name.startswith(starts) and "]:" not in name for name in names])
        if not chosen.any():
            raise DataError(f"There is no term {term!r} among {listed(names, 12)}. {suggestion(term, names)}")
        return chosen

    def result(self, found: Estimate) -> Regression:
        """Split the estimand's rows, which repeat for each scenario of a sensitivity analysis."""
        outcomes, terms = np.array(list(self._outcomes)), np.array(self._terms.names)[self._chosen]
        is_term = np.arange(len(outcomes) * (len(terms) + self._groups)) < len(outcomes) * len(terms)

        def keys(inner: dict[str, Any], size: int) -> dict[str, Any]:
            outer = {"outcome": np.repeat(outcomes, size)} if len(outcomes) > 1 else {}
            return outer | {name: np.tile(labels, len(outcomes)) for name, labels in inner.items()}

        margins, doubt = None, self._doubt_of_margins()
        if self._groups:
            fields = _fields(found, ~is_term, keys(self._data.groups.keys, self._groups))
            fields["extra"].pop("p_value", None)
            fields.update(method=f"Adjusted means. {found.method}", label="adjusted mean", kind="margin")
            fields["remarks"] = [*found.remarks, *filter(None, [doubt])]
            margins = Estimate(**fields)
        return Regression(
            margins, doubt, self._terms.levels, **_fields(found, is_term, keys({"term": terms}, len(terms)))
        )

    def _doubt_of_margins(self) -> str:
        for name, labels in self._data.groups.keys.items():
            if name not in self._terms.levels and len(set(labels.tolist())) > 2:
                return (
                    f"The formula takes {name!r} as a number, so these means lie on its fitted slope, and are not each "
                    f"group's own. For those, write C({name})."
                )
        return ""


def _fields(found: Estimate, chosen: BoolArray, keys: dict[str, Any]) -> dict[str, Any]:
    """The arguments of an Estimate that has only some of the rows."""
    rows = np.flatnonzero(np.resize(chosen, len(found)))
    return found._fields_of(rows) | {"keys": {name: np.resize(labels, len(rows)) for name, labels in keys.items()}}


def _is_lost(combinations: FloatArray, lost: FloatArray) -> BoolArray:
    """For each row of weights on the basis's coefficients, whether the data leave its value open."""
    return np.asarray(np.linalg.norm(combinations @ lost, axis=1) > _MOST_LOST * np.linalg.norm(combinations, axis=1))
