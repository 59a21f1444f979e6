"""Users' own models, and scikit-learn's. Each is fitted to a bootstrap of the donors, which makes its draws proper."""

from typing import Any

import numpy as np

from surveymiss._core.errors import DataError, listed
from surveymiss._core.learners import seeded_copy
from surveymiss._core.types import FloatArray, IntArray
from surveymiss.missing._chained.conditionals.categories import Classifier
from surveymiss.missing._chained.conditionals.matching import Matching
from surveymiss.missing._chained.conditionals.protocol import Conditional, Regression


class OwnModel(Conditional):
    """An object with ``fit(X, y, weights)`` and ``sample(X, rng)``, on float arrays with categories as codes."""

    def __init__(self, model: Any, bounds: tuple[float, float]) -> None:
        self._template, self._bounds = model, bounds

    def fit(self, regression: Regression, rng: np.random.Generator) -> None:
        weights = regression.weights * rng.standard_exponential(len(regression.weights))
        self._model, self._variable = seeded_copy(self._template, rng), regression.variable
        self._model.fit(regression.raw(regression.donors), regression.y.copy(), weights)
        self._rows = regression.raw(regression.recipients)

    def sample(self, rng: np.random.Generator) -> FloatArray:
        values = _one_for_each(self._model.sample(self._rows, rng), len(self._rows), "sample")
        if self._variable.kind != "number" and not (is_legal := np.isin(values, self._variable.distinct)).all():
            raise DataError(f"Its model's sample gave {listed(np.unique(values[~is_legal]))}, which no level has.")
        return np.asarray(values.clip(*self._bounds))


class LearnedMatching(Matching):
    """Matching on a regressor's predictions. The donors are rows that it did not see, so it may overfit."""

    def __init__(self, learner: Any, donors: int) -> None:
        super().__init__(donors)
        self._template = learner

    def fit(self, regression: Regression, rng: np.random.Generator) -> None:
        seen, features = _resampled(regression, rng), _features(regression, regression.donors)
        unseen = np.flatnonzero(np.bincount(seen, minlength=len(features)) == 0)
        unseen = unseen if len(unseen) else np.arange(len(features))
        learner = seeded_copy(self._template, rng)
        learner.fit(features[seen], regression.y[seen])
        rows = np.vstack([features[unseen], _features(regression, regression.recipients)])
        predictions = regression.variable.standardised(_one_for_each(learner.predict(rows), len(rows), "predict"))
        own, wanted = np.split(predictions, [len(unseen)])
        self._match(regression, own, wanted, regression.y[unseen], regression.weights[unseen], rng)


class LearnedClassifier(Classifier):
    def __init__(self, learner: Any) -> None:
        self._template = learner

    def fit(self, regression: Regression, rng: np.random.Generator) -> None:
        seen = _resampled(regression, rng)
        codes = regression.y[seen].astype(np.intp)
        self._levels, rows = np.unique(codes), _features(regression, regression.recipients)
        self._chances = np.ones((1, len(rows)))
        if len(self._levels) > 1:
            learner = seeded_copy(self._template, rng)
            learner.fit(_features(regression, regression.donors[seen]), codes)
            self._chances = np.asarray(learner.predict_proba(rows), dtype=float).T
        if self._chances.shape != (len(self._levels), len(rows)) or not (self._chances >= 0).all():
            raise DataError("Its model's predict_proba must give each row a chance of each level.")


def _resampled(regression: Regression, rng: np.random.Generator) -> IntArray:
    """In proportion to the weights, since not every learner takes any."""
    return np.asarray(
        rng.choice(len(regression.y), max(round(regression.size), 2), p=regression.weights / regression.size)
    )


def _features(regression: Regression, rows: IntArray) -> FloatArray:
    """The constant is left out, unless there is nothing else."""
    return regression.at(rows)[int(len(regression.used) > 1) :].T


def _one_for_each(values: Any, rows: int, method: str) -> FloatArray:
    found = np.asarray(values, dtype=float).ravel()
    if len(found) != rows or not np.isfinite(found).all():
        raise DataError(f"Its model's {method} must give one finite number for each row.")
    return found
