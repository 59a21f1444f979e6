"""Which model an outcome gets."""

from typing import Any

import numpy as np

from surveymiss._core.columns import Factor, kind_of, refuse_measurements_as_text, to_factor
from surveymiss._core.errors import DataError, listed
from surveymiss._core.formulas import Terms, declared_categorical
from surveymiss._core.limits import check_limit
from surveymiss.survey._integration.multilevel.categorical import CategoricalModel
from surveymiss.survey._integration.multilevel.cells import Cells
from surveymiss.survey._integration.multilevel.continuous import ContinuousModel
from surveymiss.survey._integration.sample.batches import WHAT

OutcomeModel = CategoricalModel | ContinuousModel

_MOST_LEVELS = 50
# An outcome with more than this share of its rows at one value cannot be made normal.
_MOST_TIED = 0.1


def fit_outcome(cells: Cells, model: Any, draws: int, rng: np.random.Generator) -> OutcomeModel:
    text = cells.formula.outcome
    name, column = next(iter(cells.outcomes.items()))
    levels = to_factor(column).levels
    is_labelled = text.strip("`") == name and isinstance(levels[0], str)
    if is_labelled or declared_categorical(text):
        if kind_of(column) == "text" and is_labelled:
            refuse_measurements_as_text(column, name)
        if model == "linear":
            raise DataError(f"model='linear' needs numbers, but {text!r} has categories. Leave model= out.")
        return _categorical(cells, to_factor(column), draws, rng)
    numbers = cells.outcomes.apply(lambda own: own.astype(float) if kind_of(own) == "category" else own)
    matrix = Terms.learn(f"0 + {text}", numbers).matrix(numbers)
    if matrix.shape[1] != 1:
        raise DataError(f"The formula's left side must be one outcome, unlike {text!r}.")
    y = matrix[:, 0]
    values, codes = np.unique(y, return_inverse=True)
    if len(values) == 1 or (len(values) == 2 and model != "linear"):
        is_plain = text.strip("`") == name
        return _categorical(cells, to_factor(column) if is_plain else Factor(codes, values), draws, rng)
    if model == "logistic":
        raise DataError(f"model='logistic' needs two values, but {text!r} has {listed(values)}. Write C({name}).")
    is_tied = np.bincount(codes, cells.counts).max() > max(_MOST_TIED * cells.counts.sum(), 2)
    return ContinuousModel.fit(cells, y, model is None and not is_tied, draws, rng)


def _categorical(cells: Cells, outcome: Factor, draws: int, rng: np.random.Generator) -> CategoricalModel:
    text = cells.formula.outcome
    if len(outcome.levels) == 1:
        raise DataError(f"{text!r} is {listed(outcome.levels)} in every row of {WHAT}, so there is nothing to model.")
    check_limit(f"Levels of {text!r}", len(outcome.levels), _MOST_LEVELS, "Merge some, or use it as a number.")
    return CategoricalModel.fit(cells, outcome, draws, rng)
