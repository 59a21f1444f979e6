"""The options of `read_table`, checked once."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from surveymiss._core.errors import DataError
from surveymiss._core.options import as_names, as_whole, check_choice, check_count, refuse_unused
from surveymiss.io._source import Selection

CELLS = ("csv", "fixed", "xlsx")
# The formats on which an option has an effect.
_FORMATS_OF = {
    "table": ("xlsx", "xpt", "rds", "rda"),
    "lazy": ("csv", "fixed", "parquet"),
    "catalog": ("xpt", "sas7bdat"),
    "layout": ("fixed",),
    "encoding": ("csv", "fixed", "xpt", "sas7bdat", "dta", "sav", "rds", "rda"),
    "delimiter": ("csv",),
    "label_rows": ("csv", "xlsx"),
    "numeric": (*CELLS, "xpt", "sas7bdat", "dta", "sav", "por"),
    **dict.fromkeys(["decimal", "thousands", "dayfirst", "header", "text", "empty_rows"], CELLS),
}


@dataclass(frozen=True)
class ReadingOptions:
    selection: Selection
    missing_codes: Mapping[str, Any]
    table: str | int | None
    lazy: bool
    layout: Any
    encoding: str | None
    delimiter: str | None
    decimal: str | None
    thousands: str | None
    dayfirst: bool | None
    header: int | tuple[str, ...] | None
    label_rows: int | None
    text: tuple[str, ...]
    numeric: tuple[str, ...]
    empty_rows: str | None


def checked(kind: str, columns: Any, missing_codes: Any, labelled: tuple[str, ...], **given: Any) -> ReadingOptions:
    """`given` are the options that only some formats take, with None for those left out."""
    unused = {name: value for name, value in given.items() if kind not in _FORMATS_OF[name]}
    refuse_unused("on fixed-width text" if kind == "fixed" else f"on a file of the format {kind!r}", **unused)
    if not isinstance(missing_codes, Mapping | None):
        raise DataError("missing_codes= takes {column: [codes]}, since a code in one column is a value in another.")
    check_choice("empty_rows", given["empty_rows"], (None, "drop", "keep"))
    if not isinstance(given["dayfirst"], bool | np.bool_ | None):
        raise DataError(f"dayfirst={given['dayfirst']!r} must be True or False.")
    header, text, numeric = given["header"], as_names(given["text"], "text"), as_names(given["numeric"], "numeric")
    if header is not None:
        header = check_count("header", header, 0) if isinstance(header, Real) else as_names(header, "header")
    codes = missing_codes or {}
    columns = columns if columns is None or callable(columns) else as_names(columns, "columns")
    return ReadingOptions(
        selection=Selection(columns, mentioned=(*codes, *labelled, *text, *numeric)),
        missing_codes=codes,
        table=as_whole(given["table"]),
        lazy=bool(given["lazy"]),
        header=header,
        label_rows=None if given["label_rows"] is None else check_count("label_rows", given["label_rows"], 0),
        text=text,
        numeric=numeric,
        **{
            name: given[name]
            for name in ("layout", "encoding", "delimiter", "decimal", "thousands", "dayfirst", "empty_rows")
        },
    )
