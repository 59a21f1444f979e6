"""An analysis model's terms, for the thousands of times that a chain needs them.

Only the space that the terms span matters to an imputation. So each factor has all its levels, and the products of
factors are then cut down to an orthonormal basis.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from surveymiss._core.errors import DataError
from surveymiss._core.formulas import Terms, term_factors, variables_of
from surveymiss._core.limits import MODEL_COLUMNS, check_limit
from surveymiss._core.linear import independent_columns, triangular_factor
from surveymiss._core.types import FloatArray
from surveymiss.missing._chained.search import searchsorted
from surveymiss.missing._chained.variables import Variable

# Gives a variable's values in the rows at hand.
Values = Callable[[int], FloatArray]


@dataclass(frozen=True)
class _Factor:
    """Such as ``x``, ``C(stage)`` or ``bs(age, df=4)``. A plain number has no `terms`.

    A function of one column has a `table` of its values at the column's own, which saves evaluating it.
    """

    variables: dict[int, Variable]
    terms: Terms | None
    table: FloatArray | None = None

    @classmethod
    def of(cls, factor: Any, variables: Mapping[int, Variable], values: Values) -> "_Factor":
        is_column = factor.eval_method.value == "lookup"
        text = f"0 + `{factor.expr}`" if is_column else f"0 + {{{factor.expr}}}"
        read = {v: own for v, own in variables.items() if own.name in variables_of(text)}
        if not read:
            raise DataError(f"The term {factor.expr!r} of analysis= reads no column. Leave it out.")
        first = next(iter(read.values()))
        if is_column and first.kind == "number":
            return cls(read, None)
        found = cls(read, Terms.learn(text, _frame(read, values)))
        return found if len(read) > 1 else replace(found, table=found.at(lambda _: first.distinct))

    def at(self, values: Values) -> FloatArray:
        """Columns × rows."""
        v, first = next(iter(self.variables.items()))
        if self.terms is None:
            return first.filled(values(v))[None]
        if self.table is not None:
            own = first.filled(values(v))
            places = searchsorted(first.distinct[:-1], own)
            if (first.distinct.take(places) == own).all():
                return self.table.take(places, axis=1)
        return self.terms.matrix(_frame(self.variables, values)).T


def _frame(variables: Mapping[int, Variable], values: Values) -> pd.DataFrame:
    """A question that was not asked has a typical answer here, and the model has another term for those rows."""
    return pd.DataFrame({own.name: own.decoded(own.filled(values(v))) for v, own in variables.items()}, copy=False)


@dataclass(frozen=True)
class Basis:
    """`products` lists each term's factors. Its columns, less their `centres`, times the `rotation` are orthonormal."""

    factors: dict[str, _Factor]
    products: list[list[str]]
    centres: FloatArray
    rotation: FloatArray

    @classmethod
    def of(cls, right_side: str, variables: Mapping[int, Variable], values: Values, rows: int) -> "Basis":
        terms = [term for term in term_factors(right_side) if term]
        distinct = {factor.expr: factor for term in terms for factor in term}
        factors = {text: _Factor.of(factor, variables, values) for text, factor in distinct.items()}
        products = [[factor.expr for factor in term] for term in terms]
        widths = {text: 1 if own.terms is None else len(own.terms.names) for text, own in factors.items()}
        width = sum(math.prod(widths[text] for text in product) for product in products)
        check_limit("Model columns", width, MODEL_COLUMNS, "Use fewer terms in analysis=.")
        raw = cls(factors, products, np.zeros((width, 1)), np.eye(width))
        columns = raw.columns(values, rows)
        centres = columns.mean(axis=1, keepdims=True)
        matrix = ((columns - centres) * (np.ptp(columns, axis=1, keepdims=True) > 0)).T / math.sqrt(rows)
        kept = independent_columns(triangular_factor(matrix))
        rotation = np.zeros((kept.sum(), width))
        rotation[:, kept] = np.linalg.inv(triangular_factor(matrix[:, kept])).T
        return replace(raw, centres=centres, rotation=rotation)

    def columns(self, values: Values, rows: int) -> FloatArray:
        """Centred columns × rows."""
        blocks, parts = {text: factor.at(values) for text, factor in self.factors.items()}, [np.empty((0, rows))]
        for first, *others in self.products:
            part = blocks[first]
            for text in others:
                part = (part[:, None] * blocks[text]).reshape(-1, rows)
            parts.append(part)
        return np.concatenate(parts) - self.centres
