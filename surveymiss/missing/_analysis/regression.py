"""Linear and logistic regression as an estimand, with each group's adjusted mean."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
import scipy

from surveymiss._core.errors import DataError, listed, suggestion
from surveymiss._core.formulas import Terms, split_formula, term_factors, variables_of
from surveymiss._core.linear import refuse_collinear, triangular_factor
from surveymiss._core.options import check_choice
from surveymiss._core.types import BoolArray, FloatArray
from surveymiss._inference.estimate import Estimate
from surveymiss._models.solver import minimise
from surveymiss.missing._analysis.estimands import Estimand
from surveymiss.missing._completion import Completion
from surveymiss.missing._data import Incomplete

Family = Literal["linear", "logistic"]

_MOST_MARGINS = 50
# In a whitened design, less information than this in some direction means that a term is lost or separates.
_LEAST_INFORMATION = 1e-7


class Regression(Estimate):
    """An Estimate with a row for each term, and for each outcome if there are several.

    Examples
    --------
    >>> from surveymiss import missing
    >>> data = {"x": [1, 2, 3, 4, 5], "y": [3.5, 5.5, 7.5, 9.5, None]}
    >>> model = missing.PatternMixture(data, "y", given="x", conditional="gaussian")
    >>> model.regress("y ~ x", bootstrap=0).estimate.round(6)
    array([1.5, 2. ])
    """

    def __init__(self, margins: Estimate | None, **fields: Any) -> None:
        self._margins = margins
        super().__init__(**fields)

    def margins(self) -> Estimate:
        """Each group's adjusted mean: the mean prediction if every row were in that group.

        Examples
        --------
        >>> from surveymiss import missing
        >>> data = {"arm": ["a"] * 3 + ["b"] * 2, "y": [2, 2, None, 7, 7]}
        >>> missing.PatternMixture(data, "y", groups="arm").regress("y ~ arm", bootstrap=0).margins().estimate.round(6)
        array([2., 7.])
        """
        if self._margins is None:
            raise DataError(
                f"Adjusted means need a model with up to {_MOST_MARGINS} groups=, and a formula with them as a term."
            )
        return self._margins


@dataclass(frozen=True)
class _Rows:
    """A completion as the regression sees it. `if_in` has the design with every row put in each group."""

    design: FloatArray
    if_in: list[FloatArray]
    outcomes: FloatArray
    weights: FloatArray


class Regressor:
    """Its results are each outcome's coefficients, and then each outcome's adjusted means."""

    def __init__(self, data: Incomplete, formula: str, family: Family, reference: Any) -> None:
        check_choice("family", family, Family)
        self._data, self._family, self._reference, codebook = data, family, reference, data.codebook
        left, right = split_formula(formula)
        self._predictors = self._known_columns(right)
        visits = [name for name in codebook.names[: codebook.incomplete] if name not in variables_of(right)]
        self._outcomes = self._read_outcomes(left) if left else {name: self._column(name) for name in visits}
        if not self._outcomes:
            raise DataError(f"The formula {formula!r} has no outcome. Name one before the ~.")
        self._is_plain = all(name in codebook.names for name in self._outcomes)
        self._is_fixed = all(v >= codebook.incomplete for v in self._predictors)
        self._has_groups = bool(data.groups.keys) and set(data.groups.keys) <= set(variables_of(right))
        self._groups = data.groups.count if self._has_groups and data.groups.count <= _MOST_MARGINS else 0

        seen = self._rows_with(self._predictors)
        self._terms = Terms.learn(right, self._frame(seen))
        factor = triangular_factor(self._terms.matrix(self._frame(seen))[seen.weights > 0])
        refuse_collinear(factor, self._terms.names, "the rows that have the terms")
        # Fits use columns that are orthonormal in the full sample, whatever the terms' units.
        self._whitening = np.linalg.inv(factor) * np.sqrt(len(seen))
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
        return [self._terms.matrix(self._frame(completion, group)) @ self._whitening for group in groups]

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

    def _fit(self, rows: _Rows) -> FloatArray:
        """A column of whitened coefficients for each outcome. The rows' outcomes are weighted sums."""
        x, total = rows.design, rows.weights.sum()
        information, targets = (x.T * rows.weights) @ x / total, x.T @ rows.outcomes / total
        if np.linalg.eigvalsh(information)[0] < _LEAST_INFORMATION:
            raise DataError("The regression's terms are collinear in the weighted rows. Merge rare levels.")
        if self._family == "linear":
            return np.asarray(np.linalg.solve(information, targets))
        return np.column_stack([_logistic(x, rows.weights / total, target) for target in targets.T])

    def _means(self, predictors: FloatArray) -> FloatArray:
        return predictors if self._family == "linear" else np.asarray(scipy.special.expit(predictors))

    def evaluate(self, completion: Completion) -> FloatArray:
        rows = self._read(completion)
        beta, shares = self._fit(rows), rows.weights / rows.weights.sum()
        margins = np.array([shares @ self._means(design @ beta) for design in rows.if_in])
        return np.concatenate([(self._whitening @ beta).T.ravel(), margins.T.ravel()])

    def covariance(self, completion: Completion) -> FloatArray:
        """For complete, independent rows: the model's own in a comparison of groups, as trials report it, and
        otherwise the sandwich, with MacKinnon and White's correction for leverage."""
        rows = self._read(completion)
        x, beta = rows.design, self._fit(rows)
        means = self._means(x @ beta)
        residuals = rows.outcomes - means
        curvatures = np.ones_like(means) if self._family == "linear" else means * (1 - means)
        inverses = [np.linalg.inv((x.T * curvature) @ x) for curvature in curvatures.T]
        if self._has_groups and self._family == "linear":
            of_beta = np.kron(residuals.T @ residuals / max(len(x) - x.shape[1], 1), inverses[0])
        else:
            influences = []
            for inverse, residual, curvature in zip(inverses, residuals.T, curvatures.T, strict=True):
                leverage = np.einsum("ij,ij->i", x @ inverse, x) * curvature
                influences.append(x @ inverse * (residual / np.sqrt(np.maximum(1 - leverage, 1e-12)))[:, None])
            of_beta = np.hstack(influences).T @ np.hstack(influences)
        slopes = [self._margin_slopes(rows, column) for column in beta.T]
        jacobian = np.vstack([np.kron(np.eye(len(slopes)), self._whitening), scipy.linalg.block_diag(*slopes)])
        return np.asarray(jacobian @ of_beta @ jacobian.T)

    def _margin_slopes(self, rows: _Rows, beta: FloatArray) -> FloatArray:
        slopes = np.empty((len(rows.if_in), len(beta)))
        for group, design in enumerate(rows.if_in):
            means = self._means(design @ beta)
            slopes[group] = (
                design.mean(axis=0) if self._family == "linear" else means * (1 - means) @ design / len(means)
            )
        return slopes

    def estimand(self) -> Estimand:
        data, width = self._data, len(self._terms.names)
        outcomes, everyone = list(self._outcomes), np.flatnonzero(data.weights > 0)
        counts = [len(self._rows_with(self._predictors + self._columns_of(name))) for name in outcomes]
        own = np.maximum(np.minimum(np.array(counts) - width, data.sample.df_of(everyone)), 1)
        df = np.concatenate([np.repeat(own, width), np.repeat(own, self._groups)])
        complete_df = max(min(len(everyone) - width, data.sample.df_of(everyone)), 1)
        kind = "Linear" if self._family == "linear" else "Logistic"
        return Estimand(
            f"{kind} regression of {', '.join(outcomes)}",
            "coefficient",
            self.evaluate,
            {"row": np.arange(len(df))},
            df,
            is_linear=self._family == "linear" and self._is_plain and self._is_fixed,
            pools_groups=not self._has_groups,
            is_regression=True,
            covariance=self.covariance,
            complete_df=np.array([complete_df], dtype=float),
        )

    def _columns_of(self, outcome: str) -> list[int]:
        names = self._data.codebook.names
        return [names.index(outcome)] if outcome in names else self._known_columns(f"{{{outcome}}}")

    def terms_named(self, term: str | None) -> BoolArray:
        """A column's name stands for all the coefficients of its levels."""
        names = self._terms.names
        chosen = np.array([term is None or name == term for name in names])
        if not chosen.any():
            starts = (f"{term}[", f"C({term})[", f"C({term},", f"`{term}`[")
            chosen = np.array([name.startswith(starts) and "]:" not in name for name in names])
        if not chosen.any():
            raise DataError(f"There is no term {term!r} among {listed(names, 12)}. {suggestion(term, names)}")
        return chosen

    def result(self, found: Estimate, chosen: BoolArray) -> Regression:
        """Split the estimand's rows, which repeat for each scenario of a sensitivity analysis."""
        outcomes, terms = np.array(list(self._outcomes)), np.array(self._terms.names)[chosen]
        is_term = np.append(np.tile(chosen, len(outcomes)), np.zeros(len(outcomes) * self._groups, dtype=bool))
        is_margin = np.arange(len(is_term)) >= len(outcomes) * len(chosen)

        def keys(inner: dict[str, Any], size: int) -> dict[str, Any]:
            outer = {"outcome": np.repeat(outcomes, size)} if len(outcomes) > 1 else {}
            return outer | {name: np.tile(labels, len(outcomes)) for name, labels in inner.items()}

        margins = None
        if self._groups:
            fields = _fields(found, is_margin, keys(self._data.groups.keys, self._groups))
            fields["extra"].pop("p_value", None)
            fields.update(method=f"Adjusted means. {found.method}", label="adjusted mean")
            margins = Estimate(**fields)
        return Regression(margins, **_fields(found, is_term, keys({"term": terms}, len(terms))))


def _fields(found: Estimate, chosen: BoolArray, keys: dict[str, Any]) -> dict[str, Any]:
    """The arguments of an Estimate that has only some of the rows."""
    rows = np.flatnonzero(np.resize(chosen, len(found)))
    extra = [name for name in ("p_value", "mc_se", "fmi") if name in found._columns]
    return {name: getattr(found, name)[rows] for name in ("estimate", "se", "lower", "upper", "df")} | {
        "method": found.method,
        "keys": {name: np.resize(labels, len(rows)) for name, labels in keys.items()},
        "level": found.level,
        "note": [found.note[row] for row in rows],
        "covariance": None if found._covariance is None else found.covariance[np.ix_(rows, rows)],
        "extra": {name: found._columns[name][rows] for name in extra},
        "remarks": found.remarks,
        "label": found._label,
    }


def _logistic(x: FloatArray, shares: FloatArray, target: FloatArray) -> FloatArray:
    def objective(beta: FloatArray) -> tuple[float, FloatArray, FloatArray]:
        predictors = x @ beta
        chances = scipy.special.expit(predictors)
        loss = float(shares @ np.logaddexp(0, predictors) - target @ beta)
        return loss, x.T @ (shares * chances) - target, (x.T * (shares * chances * (1 - chances))) @ x

    found = minimise(objective, np.zeros(x.shape[1]), 1)
    if not (found.converged and np.abs(found.inverse_curvature).max() < 1 / _LEAST_INFORMATION):
        raise DataError(
            "The logistic regression has no finite solution: some term separates the outcomes. Remove it, or merge "
            "rare levels."
        )
    return found.point
