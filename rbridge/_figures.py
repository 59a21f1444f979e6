"""The numbers on one side of a comparison, and tables of them that users type or save."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from decimal import Decimal, InvalidOperation
from typing import Any

import numpy as np
import pandas as pd

from rbridge._replay import Replayable
from surveymiss import DataError, Estimate
from surveymiss._core.errors import listed
from surveymiss._core.frames import Table
from surveymiss._core.types import FloatArray, Frame
from surveymiss._inference.hypotheses import HypothesisTest

Result = Estimate | HypothesisTest

OF_ESTIMATES = ("estimate", "se", "lower", "upper", "deff")
OF_TESTS = ("statistic", "numerator_df", "df", "p_value")

# Headings, in lower case and with only their letters and digits.
_HEADINGS = {
    "estimate": r"est|estimates?|coefs?|coefficients?|b|beta|mean|total|ratio|proportion|results?|surv|quantile",
    "se": r"se|stderr|stderror|standarderror|secoef|linearizedstderr",
    "lower": r"lower(\d\d)?(ci|cl)?|conflow|cil|cilower|lcl|25",
    "upper": r"upper(\d\d)?(ci|cl)?|confhigh|ciu|ciupper|ucl|975",
    "deff": r"deff",
    "statistic": r"statistic|[tzf](value|stat)?|chisq|chisquare|xsquared",
    "numerator_df": r"numeratordf|ndf|df1|numdf",
    "df": r"df|ddf|df2|dendf",
    "p_value": r"p|pvalue|pval|pr?[tzf]|prchisq",
}
# A column with a number of this many digits was not rounded for print.
_UNROUNDED_DIGITS = 12


@dataclass(frozen=True)
class Figures:
    """`labels` say what each row is, and `values` has a column for each quantity.

    `rounding` is how far each number may lie from the one that was printed. `precision` is the relative error to which
    the source iterated. `our_way` has a deliberate difference's reason, and the values that R gives without it.
    Predictions have no names, and are `in_order`: that of the rows that were asked for.
    """

    labels: Mapping[str, Sequence[Any]]
    values: Mapping[str, FloatArray]
    evidence: str = ""
    remarks: Sequence[str] = ()
    rounding: Mapping[str, FloatArray] = field(default_factory=dict)
    precision: float = 0.0
    in_order: bool = False
    source: str = "R"
    our_way: tuple[str, Mapping[str, FloatArray]] | None = None

    def __len__(self) -> int:
        return len(next(iter(self.values.values()), ()))

    def name(self, row: int) -> str:
        return ", ".join(str(column[row]) for column in self.labels.values()) or f"row {row + 1}"


def figures_of(result: Result, evidence: str = "") -> Figures:
    table = result.to_pandas()
    known: Sequence[str] = (*OF_ESTIMATES, "p_value") if isinstance(result, Estimate) else OF_TESTS
    if isinstance(result, Replayable) and result._script.has_only_estimates:
        known = ("estimate",)
    values = {name: table[name].to_numpy(dtype=float) for name in known if name in table}
    labels = {name: list(pd.Index(column, tupleize_cols=False)) for name, column in result.keys.items()}
    return Figures(labels, values, evidence, [*dict.fromkeys(filter(None, result.note)), *result.remarks])


def figures_of_table(data: Frame, ours: Result) -> Figures:
    """Columns are known by their headings. Those that `ours` has as keys, and those of text, label the rows."""
    if isinstance(data, Mapping) and not any(np.ndim(value) for value in data.values()):
        data = {name: [value] for name, value in data.items()}
    table = Table(data, "the table")
    quantities: dict[str, str] = {}
    for name in table.names:
        heading = re.sub(r"[\W_]", "", str(name).lower())
        for quantity, pattern in _HEADINGS.items():
            if (
                name not in ours.keys
                and re.fullmatch(pattern, heading)
                and quantities.setdefault(quantity, name) != name
            ):
                raise DataError(
                    f"Both {quantities[quantity]!r} and {name!r} could be the table's {quantity}. Keep one."
                )
    others = [name for name in table.names if name not in quantities.values()]
    unknown = [name for name in others if name not in ours.keys and table.kind(name) == "number"]
    # svyby heads its estimates with the variable's name.
    if "estimate" not in quantities and "se" in quantities and len(unknown) == 1:
        quantities["estimate"] = unknown.pop()
    labels = {name: table.column(name).tolist() for name in others if name not in (*unknown, *quantities.values())}
    if table.index is not None and (table.index.dtype.kind not in "iu" or any(table.index.names)):
        index = table.index.to_frame(index=False)
        labels = {str(name): index[name].tolist() for name in index if any(table.index.names) or not labels} | labels
    if not quantities:
        raise DataError(
            f"The table has no column of estimates or tests among {listed(table.names, 12)}. "
            f"Head its columns with some of {listed([*OF_ESTIMATES, *OF_TESTS], 12)}."
        )
    read = {quantity: _as_printed(table.column(name)) for quantity, name in quantities.items()}
    return Figures(
        labels,
        {quantity: values for quantity, (values, _) in read.items()},
        "the table that you gave, to the digits that it has.",
        [f"Not compared: the table's {listed(unknown, 12)}."] * bool(unknown),
        {quantity: rounding for quantity, (_, rounding) in read.items()},
        source="the table",
    )


def _as_printed(column: pd.Series) -> tuple[FloatArray, FloatArray]:
    """Each number, and half a unit in its last place. Text keeps its trailing zeros, which a float cannot."""
    values, rounding, most_digits = np.full(len(column), np.nan), np.zeros(len(column)), 0
    for row, cell in enumerate(column.tolist()):
        if pd.isna(cell) or str(cell).strip() in ("", "NA", "NaN", ".", "-", "–"):
            continue
        text = re.sub(r"[\s*()]|,(?=\d{3}(\D|$))", "", str(cell)).replace("−", "-")
        text = text if isinstance(cell, str) else text.removesuffix(".0")
        try:
            number = Decimal(text.removeprefix("<").removesuffix("%")).scaleb(-2 if text.endswith("%") else 0)
        except InvalidOperation as error:
            raise DataError(f"Column {column.name!r} of the table has {cell!r}, which is not a number.") from error
        _, digits, exponent = number.as_tuple()
        values[row], most_digits = float(number), max(most_digits, len(digits))
        if text.startswith("<"):
            values[row] = rounding[row] = values[row] / 2
        elif isinstance(exponent, int):
            rounding[row] = 0.5 * 10.0**exponent
    return values, rounding * (most_digits < _UNROUNDED_DIGITS or column.dtype.kind != "f")
