"""Interactions that have no coefficient, because a combination of their levels has no rows."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from surveymiss._core.columns import Factor, to_factor
from surveymiss._core.formulas import Terms
from surveymiss._core.groups import cross_factors
from surveymiss._core.linear import independent_columns, triangular_factor
from surveymiss._core.types import BoolArray, FloatArray, IntArray

_ROUNDING = 1e-7


@dataclass(frozen=True)
class Aliasing:
    """In the rows used, each column that is not `kept` is a sum of others: (x − origin)·null is zero."""

    kept: BoolArray
    origin: FloatArray
    null: FloatArray
    # In words, a combination that has no rows.
    empty_cell: str

    def allows(self, matrix: FloatArray) -> BoolArray:
        """Mark the rows of a model matrix at which the fit has a prediction."""
        centred = matrix - self.origin
        return np.asarray(
            (np.abs(centred @ self.null) <= _ROUNDING * (1 + np.abs(centred) @ np.abs(self.null))).all(axis=1)
        )

    @property
    def partners(self) -> BoolArray:
        """Mark the kept columns whose coefficients take in those that were left out."""
        return np.asarray(self.kept & (np.abs(self.null) > _ROUNDING).any(axis=1))


def categories_of(terms: Terms, frame: pd.DataFrame) -> dict[str, Factor]:
    """The columns of interactions that sort rows into groups: those with levels, and numbers with only two values."""
    crossed = dict.fromkeys(name for own in terms.sources if len(set(own)) > 1 for name in own)
    suspects = [name for name in crossed if name in terms.levels or frame[name].head(100).nunique() <= 2]
    factors = {name: to_factor(frame[name]) for name in suspects}
    return {name: factor for name, factor in factors.items() if name in terms.levels or len(factor.levels) <= 2}


def _empty_cell(factors: dict[str, Factor]) -> str:
    seen = set(cross_factors(factors, np.ones(len(next(iter(factors.values())).codes), dtype=bool)).labels())
    cells = pd.MultiIndex.from_product([factor.levels.tolist() for factor in factors.values()])
    empty = next((cell for cell in cells if cell not in seen), ())
    return " and ".join(f"{name}={level}" for name, level in zip(factors, empty, strict=False))


def find_aliasing(
    terms: Terms, categories: dict[str, Factor], rows: IntArray | slice, matrix: FloatArray
) -> Aliasing | None:
    """None unless empty cells explain every dependent column. Any other is a mistake, which the fit will name."""
    crossings = [tuple(dict.fromkeys(name for name in own if name in categories)) for own in terms.sources]
    cells = {
        names: _empty_cell({name: Factor(categories[name].codes[rows], categories[name].levels) for name in names})
        for names in dict.fromkeys(crossings)
        if len(names) > 1
    }
    if not any(cells.values()) or not len(matrix):
        return None
    # From a row of the data, so that a covariate far from zero does not pass for the intercept.
    origin = np.append(0.0, matrix[0, 1:]) * terms.has_intercept
    factor = triangular_factor(matrix - origin)
    kept = independent_columns(factor)
    reasons = [cells.get(crossings[column], "") for column in np.flatnonzero(~kept)]
    if not reasons or not all(reasons):
        return None
    null = np.zeros((len(kept), len(reasons)))
    null[~kept], null[kept] = np.eye(len(reasons)), -np.linalg.lstsq(factor[:, kept], factor[:, ~kept])[0]
    return Aliasing(kept, origin, null, reasons[0])
