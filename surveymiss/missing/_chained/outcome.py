"""A chain's draws of the analysis model, and the likelihood that they give a candidate value."""

from dataclasses import replace
from functools import partial

import numpy as np

from surveymiss._core.types import FloatArray, IntArray
from surveymiss._models.cox import Cox
from surveymiss._models.families import GeneralizedLinear
from surveymiss._models.risk_sets import RiskSets
from surveymiss.missing._chained.analysis import Analysis
from surveymiss.missing._chained.clusters import RandomEffects
from surveymiss.missing._chained.conditionals.linear import draw_regression
from surveymiss.missing._chained.conditionals.posterior import Posterior, slope_precisions
from surveymiss.missing._chained.conditionals.protocol import Regression
from surveymiss.missing._chained.problem import Cells
from surveymiss.missing._chained.state import State, regression_on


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
        terms = analysis.basis.rotation @ analysis.basis.columns(state.values.__getitem__, len(state.rows))
        features = np.vstack([state.features[0], terms, state.features[self._others]])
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
        width, self._slopes = len(self._analysis.basis.rotation), np.zeros(len(self._state.features))
        self._term_slopes = coefficients[1 : 1 + width] @ self._analysis.basis.rotation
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
                partial(model.objective, weights), np.diag(precisions), start[1:], regression, rng
            )
            self._hazard = self._sets.while_at_risk(model.baseline_hazard(weights, slopes))
            return np.append(0, slopes)
        objective = partial(GeneralizedLinear(family, regression.matrix.T, y).objective, regression.weights)
        if family == "poisson":
            start[0] = np.log(y.mean() or 1)
        # The intercept's faint prior matters only where the outcome never varies.
        return self._posterior.draw(objective, np.diag(np.append(1e-4, precisions)), start, regression, rng)

    def part(self, cells: Cells) -> FloatArray:
        """The part of the linear predictor that the changed variables can move."""
        found = np.zeros(len(cells.rows))
        if cells.keys() & self._analysis.covariates.keys():
            found += self._term_slopes @ self._analysis.basis.columns(cells.__getitem__, len(found))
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
