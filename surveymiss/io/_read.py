"""The one entry point for files."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, get_args

import pandas as pd

from surveymiss._core.errors import DataError, listed
from surveymiss._core.options import as_names, check_choice, check_count, refuse_unused
from surveymiss._core.types import Frame, Names
from surveymiss.io import _binary
from surveymiss.io._cells import EmptyRows, Reading, table_from_cells
from surveymiss.io._codes import with_codes_applied
from surveymiss.io._text import read_text_cells
from surveymiss.io._workbook import read_workbook_cells

Format = Literal["csv", "tsv", "xlsx", "parquet", "arrow", "xpt", "sas7bdat", "dta", "sav", "rds", "rda"]

_OTHER_SUFFIXES = {
    "txt": "csv",
    "dat": "csv",
    "tab": "tsv",
    "xls": "xlsx",
    "xlsm": "xlsx",
    "ods": "xlsx",
    "pq": "parquet",
    "feather": "arrow",
    "ipc": "arrow",
    "arrows": "arrow",
    "xport": "xpt",
    "zsav": "sav",
    "rdata": "rda",
}
_SIGNATURES = {
    b"PK\x03\x04": "xlsx",
    b"\xd0\xcf\x11\xe0": "xlsx",
    b"PAR1": "parquet",
    b"ARROW1": "arrow",
    b"$FL2": "sav",
}
_SIGNATURES |= {b"<stata_dta>": "dta", b"HEADER RECORD*******": "xpt"}


def read_table(
    path: str | os.PathLike[str],
    *,
    library: Literal["pandas", "polars"] = "pandas",
    format: Format | None = None,
    table: str | int | None = None,
    missing_codes: Mapping[str, Any] | None = None,
    labels: bool | Names = False,
    reasons: bool = False,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: Literal[".", ","] | None = None,
    thousands: str | None = None,
    header: int | Sequence[str] | None = None,
    text: Names | None = None,
    numeric: Names | None = None,
    empty_rows: EmptyRows | None = None,
) -> Frame:
    """Read a text file, a workbook, or a Parquet, Arrow, SAS, Stata, SPSS or R file.

    Where a file could be read in two ways, the error names the keyword that settles it. Codes such as 99 are
    missing only where the file or `missing_codes` says so.

    Parameters
    ----------
    path : str or path
    library : {"pandas", "polars"}
    format : str, optional
        By default from the name: csv, tsv (either may be gzipped), xlsx, parquet, arrow, xpt, sas7bdat, dta, sav,
        rds or rda.
    table : str or int, optional
        Which sheet of a workbook, or which data frame of an R file, if there are several.
    missing_codes : mapping, optional
        ``{column: [codes]}``, or ``{column: {code: reason}}``.
    labels : bool or list of str
        Turn values into categories by the file's value labels: in the named columns, or with True in every
        column whose values all have labels.
    reasons : bool
        After each column with coded gaps, add ``<column>_reason``, which says why a value is missing.
    encoding : str, optional
        Such as "utf-8" or "cp1250". By default Unicode is recognised, and Western European text.
    delimiter, decimal, thousands : str, optional
        The marks between fields, before decimals and between thousands ("" for none).
    header : int or list of str, optional
        The row that has the names, counting from 0; or the names, if the file has none.
    text, numeric : str or list of str, optional
        Columns to keep as they are written, and columns that must be numbers.
    empty_rows : {"drop", "keep"}, optional
        An empty row inside a table may be a person with nothing observed. By default such rows are dropped,
        with a warning unless the table has an identifier.

    Returns
    -------
    pandas.DataFrame or polars.DataFrame

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import surveymiss
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "pay.csv")
    ...     _ = path.write_text("Pay survey\\narea; pay\\n04; 1.250,5\\n12; 99\\n")
    ...     surveymiss.read_table(path, missing_codes={"pay": {99: "refused"}}, reasons=True)
      area     pay pay_reason
    0   04  1250.5        NaN
    1   12     NaN    refused
    """
    check_choice("library", library, ("pandas", "polars"))
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"read_table takes the path of a file, not {type(path).__name__}.")
    if missing_codes is not None and not isinstance(missing_codes, Mapping):
        raise DataError("missing_codes= takes {column: [codes]}, since a code in one column is a value in another.")
    file = Path(path).expanduser()
    kind = _format_of(file, format)
    unused = f"on a file of the format {kind!r}"
    if kind not in ("xlsx", "rda"):
        refuse_unused(unused, table=table)
    if kind in ("xlsx", "parquet", "arrow"):
        refuse_unused(unused, encoding=encoding)
    if kind not in ("csv", "tsv"):
        refuse_unused(unused, delimiter=delimiter)
    if kind in ("csv", "tsv", "xlsx"):
        names = header if header is None or isinstance(header, int) else as_names(header, "header")
        if isinstance(names, int):
            check_count("header", header, 0)
        reading = Reading(
            decimal,
            thousands,
            names,
            as_names(text, "text"),
            as_names(numeric, "numeric"),
            empty_rows,
            missing_codes or {},
        )
        cells = (
            read_workbook_cells(file, table, decimal or {".": ",", ",": "."}.get(thousands or ""))
            if kind == "xlsx"
            else read_text_cells(file, encoding, delimiter, names)
        )
        contents = table_from_cells(cells, reading)
    else:
        refuse_unused(
            unused,
            decimal=decimal,
            thousands=thousands,
            header=header,
            text=text,
            numeric=numeric,
            empty_rows=empty_rows,
        )
        contents = _binary.read(file, kind, encoding, table)
    return _in_library(with_codes_applied(contents, missing_codes or {}, labels, reasons), library)


def _format_of(file: Path, given: str | None) -> str:
    with file.open("rb") as stream:
        start = stream.read(32)
    if not start:
        raise DataError(f"The file {file.name!r} is empty.")
    if given is not None:
        check_choice("format", given, Format)
        return given
    suffix = Path(file.name.lower().removesuffix(".gz")).suffix.lstrip(".")
    kind = _OTHER_SUFFIXES.get(suffix, suffix)
    # A name can mislead: programs save workbooks as .csv, and text as .xls.
    signed = next((signed for signature, signed in _SIGNATURES.items() if start.startswith(signature)), None)
    if signed is None and kind not in get_args(Format):
        raise DataError(
            f"The name {file.name!r} does not tell its format. Give format=, from {listed(get_args(Format), 20)}."
        )
    return signed or ("csv" if suffix == "xls" else kind)


def _in_library(frame: pd.DataFrame, library: str) -> Frame:
    if library == "pandas":
        return frame
    import polars as pl

    converted = pl.from_pandas(frame)
    for name, dtype in frame.dtypes.items():
        # An Enum keeps the order of the levels, which polars' Categorical does not.
        if isinstance(dtype, pd.CategoricalDtype) and all(isinstance(level, str) for level in dtype.categories):
            converted = converted.with_columns(pl.col(name).cast(pl.String).cast(pl.Enum(list(dtype.categories))))
    return converted
