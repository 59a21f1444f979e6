"""New columns and conditions, from arrays, functions of the frame and polars expressions."""

import inspect
import re
from types import CodeType, FunctionType
from typing import Any

import numpy as np
import pandas as pd

from surveymiss._core.errors import DataError, refuse_rows
from surveymiss._core.frames import Table, is_instance, polars_series
from surveymiss._core.report import frozen
from surveymiss._core.types import BoolArray
from surveymiss.survey._designs.sample import WeightedSample

# A function that uses one of these has seen to its gaps.
_GAP_WORDS = {"isna", "notna", "isnull", "notnull", "fillna", "isnan", "isfinite", "nan_to_num", "combine_first"}
_GAP_WORDS |= {"is_null", "is_not_null", "is_nan", "is_not_nan", "fill_null", "fill_nan", "coalesce", "ffill", "bfill"}
_COMPARES = re.compile(r"[<>=]|is_between")
_USES_ORDER = re.compile(r"[<>]|\b(min|max|rank|sort|is_between|clip)")


def evaluate(sample: WeightedSample, value: Any, name: str) -> pd.Series:
    """A column with a value for each of the design's rows."""
    table = sample.table
    if is_instance(value, "polars", "Expr"):
        value = _from_expression(sample, value, name)
    elif callable(value):
        value = value(sample.variables().native())
        if is_instance(value, "polars", "Expr"):
            value = _from_expression(sample, value, name)
    if isinstance(value, pd.Series) and table.index is not None and not value.index.equals(table.index):
        raise DataError(f"The index of {name!r} is not the data's. Make it from design.data, or pass a function.")
    if is_instance(value, "polars", "Series"):
        column = Table(value.alias(name).to_frame()).column(name)
    elif is_instance(value, "pyarrow", "ChunkedArray") or is_instance(value, "pyarrow", "Array"):
        import pyarrow as pa

        column = Table(pa.table({name: value})).column(name)
    else:
        column = Table({name: np.full(len(table), value) if np.isscalar(value) else value}, repr(name)).column(name)
    if len(column) != len(table):
        raise DataError(f"{name!r} has {len(column):,} values, but the design has {len(table):,} rows.")
    return column


def _from_expression(sample: WeightedSample, expression: Any, name: str) -> Any:
    import polars as pl

    table, roots = sample.table, list(dict.fromkeys(expression.meta.root_names()))
    table.require(*roots)
    if expression.meta.has_multiple_outputs() or not roots:
        roots = list(sample.variables().names)
    if table.library == "polars":
        return _evaluated(
            table.without([other for other in table.names if other not in roots]).native(), expression, name
        )
    columns = {root: table.column(root) for root in roots}
    categories = {root: own.cat for root, own in columns.items() if isinstance(own.dtype, pd.CategoricalDtype)}
    frame = pl.from_pandas(table.to_pandas(roots))
    if _COMPARES.search(str(expression)):
        # A typed 5.7 is then rounded as the stored one was.
        frame = frame.cast({root: pl.Float32 for root in roots if table.is_single_precision(root)})
    # polars compares plain categories by the alphabet, and only an Enum by its order. An Enum takes no new level.
    is_ordered = bool(_USES_ORDER.search(str(expression)))
    enums = [polars_series(root, columns[root]) for root, own in categories.items() if own.ordered and is_ordered]
    found = _evaluated(frame.with_columns(enums), expression, name)
    if found.dtype != pl.Categorical or not categories:
        return found
    # Levels keep their order, and so a regression its baseline. New ones come last.
    present = found.drop_nulls().unique().cast(pl.String).sort().to_list()
    known = [level for own in categories.values() for level in own.categories if level in present]
    levels = list(dict.fromkeys([*known, *present]))
    stays_ordered = any(own.ordered and set(levels) <= set(own.categories) for own in categories.values())
    return pd.Categorical(found.cast(pl.String).to_numpy(), categories=levels, ordered=stays_ordered)


def _evaluated(frame: Any, expression: Any, name: str) -> Any:
    import polars as pl

    # To polars, NaN is a number above all others. Here it is missing.
    if "nan" not in str(expression):
        frame = frame.fill_nan(None)
    try:
        return frame.with_columns(expression.alias(name))[name]
    except pl.exceptions.PolarsError as error:
        raise DataError(f"The expression for {name!r} cannot be evaluated: {str(error).splitlines()[0]}") from error


def guessed_rows(sample: WeightedSample, value: Any, column: pd.Series) -> tuple[str, BoolArray] | None:
    """A column whose gaps went into `value` and did not come out, and the rows of those gaps.

    pandas and NumPy say False to NaN >= 30, and polars sends a null to ``otherwise``.
    """
    words = _words_of(value)
    names = [name for name in sample.table.names if name in words]
    has_value = np.asarray(column.notna())
    gaps = {name: sample.table.is_missing(name) for name in names} if not words & _GAP_WORDS else {}
    count = sum(gaps.values(), np.zeros(len(column), dtype=int))
    for name, own in gaps.items():
        # A gap that came out may be another column's.
        if (own & has_value).any() and has_value[own & (count == 1)].all():
            return name, own & has_value
    inherited = (sample.guessed[name] for name in names if name in sample.guessed)
    return next(((source, rows & has_value) for source, rows in inherited if not words & _GAP_WORDS), None)


def _words_of(value: Any) -> set[Any]:
    """The names and the text in an expression or a function, among which are the columns that it reads."""
    if is_instance(value, "polars", "Expr"):
        return {*value.meta.root_names(), *(_GAP_WORDS & set(re.findall(r"(\w+)\(", str(value))))}
    if not isinstance(value, FunctionType):
        return set()
    words = _words(value.__code__)
    outside = [*inspect.getclosurevars(value).nonlocals.values(), *(value.__defaults__ or ())]
    outside += [value.__globals__.get(word) for word in words]
    return words | {each for each in outside if isinstance(each, str)}


def _words(code: CodeType) -> set[Any]:
    inner = [_words(constant) for constant in code.co_consts if isinstance(constant, CodeType)]
    return {*code.co_names, *(constant for constant in code.co_consts if isinstance(constant, str))}.union(*inner)


def as_mask(sample: WeightedSample, mask: Any) -> BoolArray:
    table, name = sample.table, mask if isinstance(mask, str) else "mask"
    if isinstance(mask, str) and mask not in table.names:
        raise DataError(
            f"subset takes a boolean column's name, and not {mask!r}. Work a condition out first, or pass "
            "a function, as in lambda d: d['age'] > 60."
        )
    wrong = f"subset takes True or False for each of the design's {len(table):,} rows."
    if not isinstance(mask, str):
        if np.isscalar(mask) or (hasattr(mask, "__len__") and len(mask) != len(table)):
            raise DataError(wrong)
        table = Table({name: evaluate(sample, mask, name)})
    if table.kind(name) != "boolean":
        raise DataError(wrong)
    refuse_rows(
        table.is_missing(name) & sample.members, name, "is missing", "Say whether those rows belong to the subset."
    )
    return frozen(table.numbers(name) == 1)
