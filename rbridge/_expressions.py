"""A user's function of some estimates as R's expressions, found by calling it on symbols."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from rbridge import _code
from surveymiss._inference.contrasts import Keys, row_labels
from surveymiss._inference.smooth import LabelledValues

# NumPy's functions in terms of those that R's deriv knows.
_FUNCTIONS = {name: f"{name}({{0}})" for name in ("exp", "log", "sqrt", "sin", "cos", "tan", "tanh", "log1p", "expm1")}
_FUNCTIONS |= {"log2": "log2({0})", "log10": "log10({0})", "arcsin": "asin({0})", "arctan": "atan({0})"}
_FUNCTIONS |= {"arctanh": "(log((1 + {0}) / (1 - {0})) / 2)", "expit": "(1 / (1 + exp(-{0})))"}
_FUNCTIONS |= {"logit": "log({0} / (1 - {0}))", "square": "({0}^2)", "reciprocal": "(1 / {0})", "negative": "(-{0})"}
_OPERATORS = {"add": "+", "subtract": "-", "multiply": "*", "divide": "/", "power": "^"}
_FUNCTIONS |= {name: f"({{0}} {sign} {{1}})" for name, sign in _OPERATORS.items()}


@dataclass(frozen=True, eq=False)
class Expression(np.lib.mixins.NDArrayOperatorsMixin):
    """R's text, in which {3} stands for the estimate of row 3, and the rows that it reads."""

    text: str
    rows: frozenset[int]

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **kwargs: Any) -> Any:
        return _apply(ufunc, method, inputs, kwargs)

    def written(self, symbols: Sequence[str]) -> str:
        return self.text.format(*symbols)


class _Symbols(LabelledValues):
    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **kwargs: Any) -> Any:
        return _apply(ufunc, method, inputs, kwargs)

    def __getitem__(self, key: Any) -> Any:
        found = super().__getitem__(key)
        return found.view(_Symbols) if isinstance(found, np.ndarray) else found


def _apply(function: np.ufunc, method: str, inputs: Sequence[Any], options: dict[str, Any]) -> Any:
    arrays = [np.array(each, dtype=object) for each in inputs]
    if method != "__call__" or function is np.matmul:
        return getattr(function, method)(*arrays, **options)
    if function.__name__ not in _FUNCTIONS or options:
        return NotImplemented

    def one(*values: Any) -> Expression:
        parts = [_expression(value) for value in values]
        text = _FUNCTIONS[function.__name__].format(*(part.text for part in parts))
        return Expression(text, frozenset().union(*(part.rows for part in parts)))

    found = np.frompyfunc(one, len(arrays), 1)(*arrays)
    return found.view(_Symbols) if isinstance(found, np.ndarray) else found


def _expression(value: Any) -> Expression:
    if isinstance(value, Expression):
        return value
    if not isinstance(value, Real):
        raise TypeError(f"{type(value).__name__} is no number.")
    return Expression(_code.literal(value) if float(value) >= 0 else f"({_code.literal(value)})", frozenset())


def traced(function: Callable[[Any], Any], keys: Keys, count: int) -> tuple[list[Expression], list[Any] | None] | None:
    """The function's outputs, and their names if it gives a mapping. None if it does what R cannot differentiate."""
    symbols = np.empty(count, dtype=object)
    for row in range(count):
        symbols[row] = Expression(f"{{{row}}}", frozenset([row]))
    values = symbols.view(_Symbols)
    values.positions, values.doubts = {label: row for row, label in enumerate(row_labels(keys, count))}, {}
    try:
        found = function(values)
        names = list(found) if isinstance(found, Mapping) else None
        outputs = np.array(found if names is None else list(found.values()), dtype=object).ravel()
        return [_expression(each) for each in outputs], names
    except (TypeError, AttributeError):
        return None
