"""The analysis model with which imputations must agree: Bartlett, Seaman, White and Carpenter (2015)."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd

from surveymiss._core.errors import DataError, listed, refuse_rows, suggestion
from surveymiss._core.formulas import Terms, split_formula, variables_of
from surveymiss._core.linear import independent_columns, triangular_factor
from surveymiss._core.options import check_choice, refuse_unused
from surveymiss._core.types import FloatArray, IntArray
from surveymiss._models.cox import Cox
from surveymiss._models.families import FAMILIES, GeneralizedLinear
from surveymiss._models.risk_sets import RiskSets
from surveymiss.missing._chained.clusters import RandomEffects
from surveymiss.missing._chained.conditionals.linear import draw_regression
from surveymiss.missing._chained.conditionals.posterior import Posterior, slope_precisions
from surveymiss.missing._chained.conditionals.protocol import Regression
from surveymiss.missing._chained.problem import Cells, Problem
from surveymiss.missing._chained.state import State, regression_on
from surveymiss.missing._chained.variables import Variable

Family = Literal["linear", "logistic", "poisson", "cox"]


@dataclass(frozen=True)
class Request:
    """The user's arguments. `outcomes` is one column, or the time and the event."""

    family: Family
    left: str | None
    right: str
    outcomes: tuple[str, ...]
    event_value: Any

    @classmethod
    def of(cls, formula: str, family: Family | None, time: str | None, event: str | None, value: Any) -> "Request":
        left, right = split_formula(formula)
        family = family or ("linear" if time is None and event is None else "cox")
        check_choice("family", family, Family)
        if family == "cox":
            if left is not None or time is None or event is None:
                raise DataError('A Cox model is given as analysis="~ x + z", with time= and event=.')
            outcomes: tuple[str, ...] = (time, event)
        else:
            refuse_unused(f"with family={family!r}", time=time, event=event, event_value=value)
            outcomes = () if left is None else variables_of(f"I({left})")
            if len(outcomes) != 1:
                raise DataError('analysis= needs one column on its left, as in "y ~ x * z"; or time= and event=.')
        if both := sorted(set(outcomes) & set(variables_of(right))):
            raise DataError(f"analysis= has {listed(both)} both as the outcome and as a covariate.")
        return cls(family, left, right, outcomes, value)

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.outcomes, *variables_of(self.right))


@dataclass(frozen=True)
class Analysis:
    """`response` is each row's outcome or event, on the model's scale. `basis` makes the terms orthonormal."""

    family: Family
    outcomes: tuple[int, ...]
    covariates: dict[int, Variable]
    terms: Terms
    centres: FloatArray
    basis: FloatArray
    response: FloatArray
    is_transformed: bool

    def matrix(self, values: Callable[[int], FloatArray], rows: int) -> FloatArray:
        """Rows × terms."""
        return self.terms.matrix(_frame(self.covariates, values, rows), self.centres)


def _frame(variables: dict[int, Variable], values: Callable[[int], FloatArray], rows: int) -> pd.DataFrame:
    """A question that was not asked has a typical answer, and the model a term for those rows."""
    columns = {own.name: own.decoded(own.filled(values(v))) for v, own in variables.items()}
    return pd.DataFrame(columns, index=pd.RangeIndex(rows), copy=False)


def read_analysis(request: Request, problem: Problem) -> Analysis:
    if grouping := sorted(set(request.names) & problem.groups.keys.keys()):
        raise DataError(f"groups= already gives each {listed(grouping)} its own model. Take it out of analysis=.")
    outcomes = tuple(problem.find(name, "analysis") for name in request.outcomes)
    covariates = {(v := problem.find(name, "analysis")): problem.variables[v] for name in variables_of(request.right)}
    if outcomes[0] in problem.derived and outcomes[0] in problem.incomplete:
        raise DataError(
            f"The outcome {request.outcomes[0]!r} is derived. Impute it, and derive another column instead."
        )
    if following := sorted(problem.variables[v].name for v in problem.followers(outcomes) & covariates.keys()):
        raise DataError(f"The covariate {listed(following)} depends on the outcome, through derived= or where=.")
    rows = np.concatenate(problem.rows)

    def observed_values(v: int) -> FloatArray:
        """With observed values in the gaps too, so that knots and levels are those of the data."""
        values = problem.variables[v].original[rows]
        seen = values[~np.isnan(values)]
        return np.where(np.isnan(values), np.resize(seen if len(seen) else covariates[v].distinct, len(rows)), values)

    frame = _frame(covariates, observed_values, len(rows))
    terms = Terms.learn(request.right, frame)
    centres = terms.matrix(frame).mean(axis=0)
    matrix = terms.matrix(frame, centres) / np.sqrt(len(rows))
    kept = independent_columns(triangular_factor(matrix)) & (np.ptp(matrix, axis=0) > 0)
    basis = np.zeros((len(centres), kept.sum()))
    basis[kept] = np.linalg.inv(triangular_factor(matrix[:, kept]))
    is_transformed = request.left is not None and request.left.strip("`") != request.outcomes[0]
    variables = [problem.variables[v] for v in outcomes]
    response = _events(request, *variables) if request.family == "cox" else _response(request, *variables)
    return Analysis(request.family, outcomes, covariates, terms, centres, basis, response, is_transformed)


def _response(request: Request, variable: Variable) -> FloatArray:
    assert request.family != "cox" and request.left is not None
    seen, response = ~np.isnan(variable.original), variable.original.copy()
    if request.left.strip("`") != variable.name:
        frame = pd.DataFrame({variable.name: variable.decoded(variable.original[seen])})
        response[seen] = Terms.learn(f"0 + I(1.0 * ({request.left}))", frame).matrix(frame)[:, 0]
    elif variable.levels > 2 or variable.kind == "date":
        raise DataError(f"The outcome {variable.name!r} must hold numbers, or two levels.")
    elif variable.levels and request.family == "poisson" and np.asarray(variable.examples).dtype.kind in "iuf":
        response[seen] = variable.decoded(variable.original[seen])
    family = FAMILIES[request.family]
    remedy = f"With family={request.family!r} it must be {family.requirement}."
    refuse_rows(seen & ~family.allows(response), variable.name, "cannot be the outcome", remedy)
    return response


def _events(request: Request, time: Variable, event: Variable) -> FloatArray:
    for variable in (time, event):
        remedy = "A Cox model needs every time and event. See survival.impute, or leave those rows out."
        refuse_rows(np.isnan(variable.original), variable.name, "is missing", remedy)
    if time.kind != "number":
        raise DataError(f"Column {time.name!r} must hold numbers, such as days.")
    refuse_rows(time.original < 0, time.name, "is negative", "Times must be zero or more.")
    levels = event.decoded(event.distinct).tolist()
    if request.event_value is None and not set(levels) <= {0, 1}:
        raise DataError(f"Column {event.name!r} has the values {listed(levels)}. Say which is the event_value=.")
    value = 1 if request.event_value is None else request.event_value
    if value not in levels:
        raise DataError(f"No row of {event.name!r} has the event, {value!r}. {suggestion(value, levels)}")
    return np.asarray(event.original == event.distinct[levels.index(value)], dtype=float)


class OutcomeModel:
    """One chain's draw of the analysis model, with the `auxiliaries` as further terms.

    Without them, the imputations would assume that the other columns say nothing more of the outcome.
    """

    def __init__(self, analysis: Analysis, auxiliaries: tuple[int, ...], state: State) -> None:
        self._analysis, self._state, self._y = analysis, state, analysis.response[state.rows]
        marks = [state.blocks[v].stop - 1 for v, own in analysis.covariates.items() if own.may_be_absent]
        self._others = np.array([*state.used(auxiliaries)[1:], *marks], dtype=np.intp)
        self._auxiliaries, self._seen = {*auxiliaries, *analysis.covariates}, ~np.isnan(self._y)
        self._donors = np.flatnonzero(self._seen & state.has_weight)
        self._posterior, self._effects = Posterior(), RandomEffects(state.clusterings)
        if analysis.family == "cox":
            self._sets = RiskSets.of(state.values[analysis.outcomes[0]], (self._y > 0) & state.has_weight)

    def regression(self, recipients: IntArray) -> Regression:
        """The outcome on the terms, at the current values."""
        analysis, state, donors = self._analysis, self._state, self._donors
        terms = analysis.matrix(state.values.__getitem__, len(state.rows)) @ analysis.basis
        features = np.vstack([state.features[0], terms.T, state.features[self._others]])
        variable, y = state.problem.variables[analysis.outcomes[0]], state.values[analysis.outcomes[0], donors]
        regression = regression_on(variable, features, donors, recipients, y, state.weights[donors])
        if analysis.is_transformed or analysis.family == "cox":
            response = self._y[donors]
            return replace(regression, target=(response - response.mean()) / (response.std() or 1))
        return regression

    def draw(self, rng: np.random.Generator) -> None:
        """New coefficients, and with them each row's linear predictor."""
        regression = self._effects.added_to(self.regression(self._donors[:0]), rng, with_means=False)
        coefficients = self._coefficients(regression, rng)
        self._predictor = coefficients @ regression.features
        width, self._slopes = self._analysis.basis.shape[1], np.zeros(len(self._state.features))
        self._term_slopes = self._analysis.basis @ coefficients[1 : 1 + width]
        self._slopes[self._others] = coefficients[1 + width : 1 + width + len(self._others)]

    def _coefficients(self, regression: Regression, rng: np.random.Generator) -> FloatArray:
        family, y = self._analysis.family, self._y[self._donors]
        if family == "linear":
            found = draw_regression(regression, rng)
            self._target, self._sd = np.zeros(len(self._y)), max(found.sd, 1e-6)
            self._target[self._donors] = regression.target
            self._seen = self._seen & self._state.has_weight
            return found.drawn
        precisions, start = slope_precisions(regression), np.zeros(len(regression.used))
        if family == "cox":
            model, weights = Cox(self._sets, regression.features[1:].T, "breslow"), np.zeros(len(self._y))
            weights[self._donors] = regression.weights
            slopes = self._posterior.draw(
                partial(model.objective, weights), np.diag(precisions), start[1:], regression.size, rng
            )
            self._hazard = self._sets.while_at_risk(model.baseline_hazard(weights, slopes))
            return np.append(0, slopes)
        objective = partial(GeneralizedLinear(family, regression.matrix.T, y).objective, regression.weights)
        if family == "poisson":
            start[0] = np.log(y.mean() or 1)
        # The intercept's faint prior matters only where the outcome never varies.
        return self._posterior.draw(objective, np.diag(np.append(1e-4, precisions)), start, regression.size, rng)

    def part(self, cells: Cells) -> FloatArray:
        """The part of the linear predictor that the changed variables can move."""
        found = np.zeros(len(cells.rows))
        if cells.keys() & self._analysis.covariates.keys():
            found += self._analysis.matrix(cells.__getitem__, len(found)) @ self._term_slopes
        for v in cells.keys() & self._auxiliaries:
            if (slopes := self._slopes[self._state.blocks[v]]).any():
                found += slopes @ self._state.problem.variables[v].features(cells[v])
        return found

    def log_likelihood(self, places: IntArray, changes: FloatArray) -> FloatArray:
        """Candidates × places, if each candidate changed the linear predictor by so much."""
        predictor, y, family = self._predictor[places] + changes, self._y[places], self._analysis.family
        if family == "linear":
            found = -(((self._target[places] - predictor) / self._sd) ** 2) / 2
        elif family == "logistic":
            found = y * predictor - np.logaddexp(0, predictor)
        else:
            exposure = self._hazard[places] if family == "cox" else 1
            found = y * predictor - exposure * np.exp(np.minimum(predictor, 500))
        return np.where(self._seen[places], found, 0)

    def move(self, places: IntArray, changes: FloatArray) -> None:
        self._predictor[places] += changes
