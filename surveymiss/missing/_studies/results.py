"""The door for what an analysis returns, and for the truth that it is judged by."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from surveymiss._core.errors import DataError, counted, listed
from surveymiss._core.options import as_points
from surveymiss._core.types import FloatArray
from surveymiss._inference.estimate import Estimate
from surveymiss._inference.hypotheses import HypothesisTest
from surveymiss.missing._analysis.foreign import is_model
from surveymiss.missing._analysis.pool import pool
from surveymiss.missing._studies.measures import FIELDS


class SetupError(DataError):
    """A fault in how the study was set up, unlike a method's bad luck with one sample."""


@dataclass(frozen=True)
class Rows:
    """One result. `values` is terms × FIELDS."""

    terms: tuple[str, ...]
    values: FloatArray
    is_test: bool = False
    is_regression: bool = False


def is_result(value: object) -> bool:
    """Whether a method gave its own answer, in place of data to analyse."""
    return isinstance(value, Estimate | HypothesisTest) or is_model(value)


def read_analyses(analyses: Sequence[Any], level: float) -> Rows:
    """The analysis of one frame as it stands, or those of several pooled."""
    first = analyses[0]
    if isinstance(first, Estimate) and first.level != level:
        raise SetupError(f"The analysis has {first.level:.0%} intervals, and the study {level:.0%}. Set level=.")
    if isinstance(first, Estimate | HypothesisTest) and len(analyses) == 1:
        return _rows_of(first)
    # Copies of one analysis have no variance between them, so `pool` only reads them.
    copies = list(analyses) * 2 if len(analyses) == 1 else list(analyses)
    if is_result(first):
        return _rows_of(pool(copies, level=level))
    if not (isinstance(first, tuple) and len(first) in (2, 3)):
        raise SetupError(
            "The analysis must return an Estimate, a test, a fit from statsmodels or lifelines, or the tuple "
            f"(estimates, variances), not {type(first).__name__}."
        )
    estimates, variances, *dfs = zip(*copies, strict=True)
    return _rows_of(pool(list(estimates), list(variances), df=min(dfs[0]) if dfs else None, level=level))


def _rows_of(result: Estimate | HypothesisTest) -> Rows:
    size = len(result)
    values = np.full((size, len(FIELDS)), np.nan)
    if isinstance(result, Estimate):
        values[:, :-1] = np.column_stack([result.estimate, result.se, result.lower, result.upper])
        return Rows(_terms(result.keys, size, "estimate"), values, is_regression=result._kind == "coefficient")
    values[:, -1] = result.p_value
    return Rows(_terms(result.keys, size, "test"), values, is_test=True)


def _terms(keys: Mapping[str, Any], size: int, unnamed: str) -> tuple[str, ...]:
    if not keys:
        return (unnamed,) if size == 1 else tuple(map(str, range(size)))
    return tuple(map(_label, zip(*(column.tolist() for column in keys.values()), strict=True)))


def _label(key: Any) -> str:
    """An imputer may turn whole numbers into floats, and 1.0 is still the group 1."""
    parts = key if isinstance(key, tuple) else (key,)
    return ", ".join(str(int(part) if isinstance(part, float) and part.is_integer() else part) for part in parts)


@dataclass(frozen=True)
class Truth:
    """The terms that are judged, with their true values, and all the rows that the analysis should have."""

    terms: tuple[str, ...]
    values: FloatArray
    expected: tuple[str, ...]

    @classmethod
    def of(cls, truth: Any, analysis: Rows) -> "Truth":
        """`analysis` is that of data with nothing deleted. With no `truth`, it is the truth itself."""
        terms = analysis.terms
        if len(set(terms)) < len(terms):
            raise DataError(f"The rows of the analysis must have labels of their own, unlike {listed(terms)}.")
        if truth is None:
            if not (analysis.is_test or np.isfinite(analysis.values[:, 0]).all()):
                lacking = np.array(terms)[~np.isfinite(analysis.values[:, 0])]
                raise DataError(f"The population has no estimate of {listed(lacking)}. Name the others in truth=.")
            return cls(terms, analysis.values[:, 0], terms)
        if isinstance(truth, Estimate):
            truth = dict(zip(_rows_of(truth).terms, truth.estimate, strict=True))
        if isinstance(truth, Mapping | pd.Series):
            named, values = tuple(map(_label, truth.keys())), as_points(list(dict(truth).values()), "truth")
            absent = [term for term in named if term not in terms]
            if absent:
                raise DataError(f"truth= names {listed(absent)}, but the analysis has the rows {listed(terms, 12)}.")
            return cls(named, values, terms)
        values = as_points(truth, "truth")
        if len(values) != len(terms):
            raise DataError(
                f"truth= has {counted(len(values), 'value')}, but the analysis has the rows {listed(terms, 12)}. Give "
                "one for each, or a mapping from the rows to judge to their values."
            )
        return cls(terms, values, terms)

    def aligned(self, rows: Rows) -> FloatArray:
        """The values of the judged terms. A group that a sample lacks is NaN."""
        if rows.terms == self.terms or len(rows.terms) == len(self.expected) == 1:
            return rows.values
        place = {term: position for position, term in enumerate(rows.terms)}
        foreign = [term for term in rows.terms if term not in self.expected]
        if foreign and (self.terms == self.expected or not any(term in place for term in self.terms)):
            raise SetupError(
                f"The analysis has the rows {listed(foreign)}, where the truth has {listed(self.expected)}. Imputed "
                "categories must be legal values, of the column's own type."
            )
        absent = [term for term in self.expected if term not in place]
        if absent and rows.is_regression:
            raise DataError(f"The fit lacks {listed(absent)}, so its other coefficients may mean something else.")
        padded = np.vstack([rows.values, np.full(len(FIELDS), np.nan)])
        return padded[[place.get(term, -1) for term in self.terms]]
