"""Which conditional model a column gets."""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal

import pandas as pd

from surveymiss._core.columns import kind_of
from surveymiss._core.errors import DataError, listed, warn
from surveymiss._core.options import check_choice
from surveymiss.missing._chained.conditionals import categories, learners
from surveymiss.missing._chained.conditionals.linear import Gaussian
from surveymiss.missing._chained.conditionals.matching import Matching
from surveymiss.missing._chained.conditionals.protocol import Conditional
from surveymiss.missing._chained.variables import Variable

MethodName = Literal["matching", "gaussian", "logistic", "ordinal", "multinomial", "discriminant"]

_OF_CATEGORIES: dict[str, Callable[[], Conditional]] = {
    "logistic": categories.Logistic,
    "ordinal": categories.ProportionalOdds,
    "multinomial": categories.MultinomialLogistic,
    "discriminant": categories.Discriminant,
}
# A multinomial fit takes time as the square of its coefficients.
_MOST_COEFFICIENTS = 500


def wants_categories(name: str, method: Any) -> bool | None:
    """Whether the method takes a numeric column's values as levels. None if it takes either kind."""
    if isinstance(method, str):
        check_choice(f"methods[{name!r}]", method, MethodName)
        return method in _OF_CATEGORIES
    if isinstance(method, type) or not hasattr(method, "fit"):
        raise DataError(f"The method for {name!r} must be a name such as 'matching', or an object that has fit.")
    if hasattr(method, "sample"):
        return None
    if not (hasattr(method, "predict_proba") or hasattr(method, "predict")):
        raise DataError(f"The model for {name!r} needs sample, predict_proba or predict, as well as fit.")
    return hasattr(method, "predict_proba")


def default_method(variable: Variable, width: int) -> MethodName:
    """`width` is the number of predictors."""
    if variable.levels <= 2:
        return "logistic" if variable.levels == 2 else "matching"
    if variable.kind == "ordered":
        return "ordinal"
    return "multinomial" if (variable.levels - 1) * width <= _MOST_COEFFICIENTS else "discriminant"


def conditional_of(
    variable: Variable, method: Any, donors: int, bounds: tuple[float, float]
) -> tuple[str, Callable[[], Conditional]]:
    """The method's name, and what makes a chain its own model."""
    name, label = variable.name, method if isinstance(method, str) else type(method).__name__
    if wants_categories(name, method) is False and variable.kind == "unordered" and variable.levels > 2:
        raise DataError(f"The levels of {name!r} have no order, which {label!r} needs. Use 'multinomial'.")
    if not isinstance(method, str):
        if hasattr(method, "sample"):
            return label, partial(learners.OwnModel, method, bounds)
        if hasattr(method, "predict_proba"):
            return label, partial(learners.LearnedClassifier, method)
        return label, partial(learners.LearnedMatching, method, donors)
    if method == "gaussian" and variable.kind != "number":
        raise DataError(f"Column {name!r} does not hold numbers, so 'gaussian' would impute illegal values.")
    if method == "logistic" and variable.levels > 2:
        raise DataError(f"Column {name!r} has {variable.levels} levels. Use 'ordinal' or 'multinomial'.")
    if method == "ordinal" and variable.levels > 2 and kind_of(pd.Series(variable.examples)) == "text":
        order = listed(variable.examples, 12)
        warn(f"The levels of {name!r} are taken in the order {order}. To state yours, make it an ordered category.")
    if method in _OF_CATEGORIES:
        return label, _OF_CATEGORIES[method]
    return label, partial(Gaussian, bounds) if method == "gaussian" else partial(Matching, donors)
