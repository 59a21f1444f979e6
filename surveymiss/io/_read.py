"""The one entry point for files."""

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from surveymiss._core.errors import DataError
from surveymiss._core.labels import Numbers, Variable, decoded, variable_labels
from surveymiss._core.options import as_names, check_choice, refuse_unused
from surveymiss._core.types import Frame, Names
from surveymiss.io._archives import unpacked
from surveymiss.io._formats import Format, format_of
from surveymiss.io._options import CELLS, ReadingOptions, checked
from surveymiss.io._source import SourceFile, reading_column

# pandas warns of a frame that is in many pieces, so the columns are copied into one array, unless memory matters more.
_CELLS_TO_COPY = 50_000_000


def read_table(
    path: str | os.PathLike[str],
    *,
    library: Literal["pandas", "polars"] = "pandas",
    format: Format | None = None,
    table: str | int | Sequence[str | int] | None = None,
    columns: Names | Callable[[str], object] | None = None,
    lazy: bool = False,
    missing_codes: Mapping[str, Any] | None = None,
    labels: bool | Names = False,
    reasons: bool = False,
    catalog: str | os.PathLike[str] | None = None,
    layout: Mapping[str, Any] | Frame | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: Literal[".", ","] | None = None,
    thousands: str | None = None,
    dayfirst: bool | None = None,
    header: int | Sequence[str] | None = None,
    label_rows: int | None = None,
    text: Names | None = None,
    numeric: Names | None = None,
    empty_rows: Literal["drop", "keep"] | None = None,
) -> Frame:
    """Read a text file, a workbook, or a Parquet, Arrow, SAS, Stata, SPSS or R file.

    Where a file could be read in two ways, the error names the keyword that settles it. Codes such as 99 are
    missing only where the file or `missing_codes` says so.

    Parameters
    ----------
    path : str or path
        A file, which may be packed with zip, gzip, bz2 or xz; or a folder of Parquet files.
    library : {"pandas", "polars"}
    format : str, optional
        By default from the first bytes or the name: csv, tsv, xlsx, parquet, arrow, xpt, sas7bdat, dta, sav, por,
        rds or rda.
    table : str, int or a list of them, optional
        Which of several: a file in a zip, a sheet of a workbook, a data set of a transport file, or a data frame of
        an R file. A list goes from the outside in, as ``["2020.xlsx", "people"]``.
    columns : str, list of str or function, optional
        Read only these, in this order; or those for whose name the function is true.
    lazy : bool
        For text and Parquet, return a polars LazyFrame, which holds only a batch of rows at a time.
    missing_codes : mapping, optional
        ``{column: [codes]}``, or ``{column: {code: reason}}``.
    labels : bool or list of str
        Turn values into categories by the file's value labels: in the named columns, or with True in every
        column whose values all have labels.
    reasons : bool
        After each column with coded gaps, add ``<column>_reason``, which says why a value is missing.
    catalog : str or path, optional
        SAS's format catalogue (sas7bcat), which has the value labels of a SAS file; or a zip that holds it.
    layout : mapping or frame, optional
        For fixed-width text: ``{name: (first, last)}``, with positions from 1 as codebooks give them;
        ``{name: (first, last, implied decimals)}``; or ``{name: width}``. A frame has the columns `name`, `start`,
        and `end` or `width`, and optionally `decimals`.
    encoding : str, optional
        Such as "utf-8" or "cp1250". By default Unicode is recognised, and Western European text.
    delimiter, decimal, thousands : str, optional
        The marks between fields, before decimals and between thousands ("" for none). The delimiter " " stands for
        any run of blanks.
    dayfirst : bool, optional
        Whether 01/02/2024 is 1 February. Needed only if no date in the column shows the order.
    header : int or list of str, optional
        The row that has the names, counting from 0; or the names, if the file has none. With `layout`, the rows
        up to this one are skipped.
    label_rows : int, optional
        How many rows beneath the names hold labels, units or a question's options, and no data. They become the
        variable labels. By default they are recognised, with a warning if they could be data.
    text, numeric : str or list of str, optional
        Columns to keep as they are written, and columns that must be numbers. In a SAS, Stata or SPSS file,
        `numeric` keeps a date or time as the number that is stored.
    empty_rows : {"drop", "keep"}, optional
        An empty row inside a table may be a person with nothing observed. By default such rows are dropped,
        with a warning unless the table has an identifier.

    Returns
    -------
    pandas.DataFrame, polars.DataFrame or polars.LazyFrame
        A pandas frame has the file's variable labels in ``attrs["labels"]``, where a design's ``describe`` finds them.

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
    if format is not None:
        check_choice("format", format, Format)
    tables: list[Any] = [] if table is None else list(table) if isinstance(table, list | tuple) else [table]
    source, kind = _source(path, "read_table"), "parquet"
    if not source.path.is_dir():
        source, tables = unpacked(source, tables)
        kind = format_of(source, format or ("csv" if layout is not None else None))
    kind = "fixed" if kind == "csv" and layout is not None else kind
    if len(tables) > 1:
        raise DataError(f"table= has more parts than {source.name!r} has layers: {tables[1:]!r} is left over.")
    labelled = () if isinstance(labels, bool) else as_names(labels, "labels")
    options = checked(
        kind,
        columns,
        missing_codes,
        labelled,
        table=tables[0] if tables else None,
        lazy=lazy or None,
        catalog=catalog,
        layout=layout,
        encoding=encoding,
        delimiter=delimiter,
        decimal=decimal,
        thousands=thousands,
        dayfirst=dayfirst,
        header=header,
        label_rows=label_rows,
        text=text,
        numeric=numeric,
        empty_rows=empty_rows,
    )
    if lazy:
        from surveymiss.io._lazy import lazy_frame

        refuse_unused("on text and Parquet, which have no value labels", labels=labelled or None)
        return lazy_frame(source, kind, options, reasons)
    variables = _variables(source, kind, options, catalog)
    asked = labels if isinstance(labels, bool) else [name for name in labelled if name in variables]
    found = decoded(variables, options.missing_codes, asked, reasons)
    frame = _in_pandas(found)
    if titles := variable_labels(variables):
        frame.attrs["labels"] = titles
    return frame if library == "pandas" else _in_polars(frame, source)


def _source(path: object, taker: str) -> SourceFile:
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"{taker} takes the path of a file, not {type(path).__name__}.")
    file = Path(path).expanduser()
    # A lazy frame is read later, perhaps from another directory.
    return SourceFile(file.absolute(), file.name or str(file))


def _variables(
    source: SourceFile, kind: str, options: ReadingOptions, catalog: object
) -> Mapping[str, Variable | Numbers]:
    # The readers are imported when they are needed, since Arrow's parts are slow to load.
    from surveymiss.io._text.table import TextTable
    from surveymiss.io._typed import arrow, r_files, readstat, transport

    if kind in CELLS:
        return TextTable(source, kind, options).variables()
    if kind == "parquet":
        return arrow.Parquet(source, options.selection).variables()
    if kind == "arrow":
        return arrow.read_arrow(source, options.selection)
    if kind in ("rds", "rda"):
        return r_files.read_r(source, kind, options)
    formats = None
    if catalog is not None:
        formats, _ = unpacked(_source(catalog, "catalog="), [], lambda name: ".sas7bcat" in name.lower())
    if kind == "xpt":
        return transport.read_transport(source, options, formats)
    return readstat.read_stat(source, kind, options, formats)


def _in_pandas(columns: dict[str, Any]) -> pd.DataFrame:
    # Bare numbers spare pandas the aligning of thousands of indexes.
    bare = {
        name: each.values for name, each in columns.items() if isinstance(each, pd.Series) and each.dtype.kind in "if"
    }
    cells = len(columns) * len(next(iter(columns.values()), ()))
    return pd.DataFrame(columns | bare, copy=cells <= _CELLS_TO_COPY)


def _in_polars(frame: pd.DataFrame, source: SourceFile) -> Frame:
    import polars as pl

    columns: dict[str, Any] = {}
    for name, column in frame.items():
        with reading_column(name, source):
            try:
                columns[name] = pl.from_pandas(column)
            except (TypeError, ValueError, NotImplementedError, pl.exceptions.PolarsError) as error:
                raise DataError(f"has values that polars cannot hold ({error})") from error
        # An Enum keeps the order of the levels, which polars' Categorical does not.
        if column.dtype == "category" and all(isinstance(level, str) for level in column.cat.categories):
            columns[name] = columns[name].cast(pl.String).cast(pl.Enum(list(column.cat.categories)))
    return pl.DataFrame(columns)
