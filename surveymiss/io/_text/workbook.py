"""From a workbook's sheet to a grid of cells, through fastexcel."""

import re
import zipfile
import zlib
from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa

from surveymiss._core.errors import DataError, counted, listed, warn
from surveymiss._core.times import DAY
from surveymiss._core.types import BoolArray
from surveymiss.io._formats import require_signature
from surveymiss.io._options import ReadingOptions
from surveymiss.io._source import SourceFile, choose_table, extra
from surveymiss.io._text.cells import Cells, Grid
from surveymiss.io._text.numbers import COMMA, POINT, Notation
from surveymiss.io._text.strings import matches, tidied
from surveymiss.io._workbook_parts import conventional


def workbook_grid(source: SourceFile, options: ReadingOptions, notations: tuple[Notation, ...]) -> Grid:
    fastexcel = extra("fastexcel", "Reading workbooks")
    require_signature(source, "xlsx")
    try:
        book = fastexcel.read_excel(conventional(source.path.read_bytes()))
        name = _sheet(book, options.table, source)
        texts, errors = _load(book, name, dtypes="string").to_arrow_with_errors()
        columns = _columns(texts, lambda **how: _load(book, name, **how).to_arrow(), notations, source)
    except (fastexcel.FastExcelError, zipfile.BadZipFile, zlib.error, EOFError) as error:
        if re.search("(?i)password|encrypt", str(error)) or "EncryptedPackage".encode("utf-16-le") in source.start(
            1 << 16
        ):
            raise DataError(f"The workbook {source.name!r} has a password. Save it without one.") from error
        raise source.damaged(error) from error
    if not columns:
        raise DataError(f"The sheet {name!r} of {source.name!r} is empty.")
    _warn_of_errors(errors.errors if errors else [], source)
    return Grid(source, lambda: iter([Cells(columns, np.full(len(columns[0]), len(columns)))]), options.header)


def _warn_of_errors(errors: list[Any], source: SourceFile) -> None:
    """#N/A, and the #NULL! that SPSS writes, say that a value is missing. The others are formulas that failed."""
    failed = [error.position for error in errors if re.search(r"Error\((?!NA\)|Null\))", error.detail)]
    if failed:
        rows = sorted({row for row, _ in failed})
        warn(
            f"{source.name!r} has a formula's error, such as #DIV/0! or #REF!, in {counted(len(failed), 'cell')} (in "
            f"rows {listed(rows)}, counting from 0). They are taken as missing. If they are, blank them."
        )


def _load(book: Any, name: str, **options: Any) -> Any:
    return book.load_sheet(name, **{"header_row": None, "skip_rows": 0, "schema_sample_rows": 1} | options)


def _sheet(book: Any, table: str | int | None, source: SourceFile) -> str:
    names = book.sheet_names
    if table is None and len(names) > 1:
        sheets = {name: _load(book, name, dtypes="string") for name in names}
        names = [name for name, sheet in sheets.items() if sheet.height and sheet.visible == "visible"] or names[:1]
    if not names:
        raise DataError(f"The workbook {source.name!r} is empty.")
    return str(names[choose_table(names, table, source)])


def _columns(texts: Any, load: Callable[..., Any], notations: tuple[Notation, ...], source: SourceFile) -> list[Any]:
    def cells(dtype: str) -> Any:
        return np.column_stack([column.to_numpy(zero_copy_only=False) for column in load(dtypes=dtype).columns])

    if not texts.num_columns or not texts.num_rows:
        return []
    text = np.column_stack([column.to_numpy(zero_copy_only=False) for column in texts.columns])
    exact = cells("float")
    # The library rounds a number when it writes it as text, and reads text such as 04 as a number. But it
    # reads only true numbers and booleans as booleans, which tells them from text.
    is_native = np.not_equal(cells("boolean"), None) & np.isfinite(exact) & (text != "true") & (text != "false")  # type: ignore[call-overload]
    typed = tidied(pa.array(text[~is_native], pa.string()).unique())
    has_commas = (matches(typed, COMMA.pattern) & ~matches(typed, POINT.pattern)).any()
    decimal = notations[-1 if has_commas else 0].decimal
    text[is_native] = [_written(value, decimal) for value in exact[is_native].tolist()]
    # Any date or time can be had as the time since the workbook's first day.
    seconds = cells("duration") / np.timedelta64(1, "s")
    is_duration = ~np.isnan(seconds) & _are_durations(load, seconds)
    text[is_duration] = [_written_duration(value) for value in seconds[is_duration].tolist()]
    # Excel counts a 29 February 1900, which the library turns into the 28th.
    is_unreal = ~is_duration & (seconds // DAY == 60)
    is_unreal[is_unreal] = [cell.startswith("1900-02") for cell in text[is_unreal]]
    if is_unreal.any():
        text[is_unreal] = None
        warn(
            f"{source.name!r} has 29 February 1900, a day that only Excel knows, in {counted(is_unreal.sum(), 'cell')} "
            f"(in rows {listed(np.flatnonzero(is_unreal.any(axis=1)))}, counting from 0). They are taken as missing. "
            "If they are the number 60, take the date's format off them."
        )
    return [pa.array(column, pa.string()) for column in text.T]


def _are_durations(load: Callable[..., Any], seconds: Any) -> BoolArray:
    """For each column: whether it has times of day, which lie in the first day, or the format of elapsed time."""
    is_timed = ~np.isnan(seconds)
    are_durations = (seconds < DAY).any(axis=0) & ~(seconds > 366 * DAY).any(axis=0)
    unknown = np.flatnonzero(is_timed.any(axis=0) & ~are_durations)
    while unknown.size:
        # The library tells a cell's format only through the type that it gives a column, so it is shown one row.
        row = int(is_timed[:, unknown].sum(axis=1).argmax())
        known = unknown[is_timed[row, unknown]]
        schema = load(skip_rows=row, n_rows=1, use_columns=lambda column: column.index in known).schema  # noqa: B023
        are_durations[known] = [pa.types.is_duration(type) for type in schema.types]
        unknown = np.setdiff1d(unknown, known)
    return np.asarray(are_durations)


def _written(value: float, decimal: str) -> str:
    if value.is_integer() and abs(value) < 1e18:
        return str(int(value))
    text = repr(value).replace(".", decimal)
    # A fourth decimal shows that the mark does not separate thousands.
    return text + "0" * (decimal == "," and text[-4:-3] == ",")


def _written_duration(seconds: float) -> str:
    hours, rest = divmod(abs(seconds), 3600)
    return f"{'-' * (seconds < 0)}PT{hours:.0f}H0M{rest:.3f}S"
