"""Files that carry their own types: Parquet, Arrow, SAS, Stata, SPSS and R."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from surveymiss._core.errors import DataError, listed, suggestion
from surveymiss._core.frames import Table
from surveymiss.io._contents import Contents, extra

_READSTAT = {"xpt": "read_xport", "sas7bdat": "read_sas7bdat", "dta": "read_dta", "sav": "read_sav"}


def read(file: Path, kind: str, encoding: str | None, table: str | int | None) -> Contents:
    try:
        if kind in _READSTAT:
            return _read_stat(file, kind, encoding)
        return Contents(_read_r(file, kind, encoding, table) if kind in ("rds", "rda") else _read_arrow(file, kind))
    except (DataError, ImportError, MemoryError):
        raise
    except Exception as error:  # each library has its own errors for a damaged file
        hint = (
            "Give encoding=, such as 'cp1252'."
            if "cod" in str(error).lower()
            else "It may be damaged, or need format=."
        )
        raise DataError(f"{file.name!r} cannot be read as {kind}: {str(error).rstrip('.')}. {hint}") from error


def _read_arrow(file: Path, kind: str) -> pd.DataFrame:
    import pyarrow.feather
    import pyarrow.parquet

    with file.open("rb") as stream:
        is_stream = stream.read(4) == b"\xff" * 4
        stream.seek(0)
        if kind == "parquet":
            found = pyarrow.parquet.read_table(stream)
        else:
            found = pyarrow.ipc.open_stream(stream).read_all() if is_stream else pyarrow.feather.read_table(stream)
    # Table keeps long integers whole beside a null, where pyarrow would round them to floats.
    table = Table(found, repr(file.name))
    return table.to_pandas([name for name in table.names if not name.startswith("__index_level_")]).copy()


def _read_stat(file: Path, kind: str, encoding: str | None) -> Contents:
    reader = getattr(extra("pyreadstat", "Reading SAS, Stata and SPSS files"), _READSTAT[kind])
    frame, meta = reader(str(file), encoding=encoding, **({} if kind == "xpt" else {"user_missing": True}))
    contents = Contents(frame, meta.variable_value_labels)
    for name in frame.columns:
        column = frame[name]
        is_coded = column.isin(meta.missing_user_values.get(name, ()))
        for span in meta.missing_ranges.get(name, ()):
            is_coded |= column.eq(span["lo"]) if span["lo"] == span["hi"] else _between(column, span["lo"], span["hi"])
        if is_coded.any():
            contents.codes[name], column = column.where(is_coded), column.mask(is_coded)
        if meta.readstat_variable_types[name] == "string":
            column = column.mask(column == "")  # these programs have no other way to say that text is missing
        elif column.dtype == object:
            is_date = pd.api.types.infer_dtype(column.dropna()) in ("date", "datetime")
            column = pd.to_datetime(column) if is_date else pd.Series(column.tolist())
        frame[name] = column
    contents.frame = frame.copy()
    return contents


def _between(column: pd.Series, low: Any, high: Any) -> pd.Series:
    # SPSS's LOWEST and HIGHEST can arrive as NaN.
    return ~(column < low) & ~(column > high) & column.notna()


def _read_r(file: Path, kind: str, encoding: str | None, table: str | int | None) -> pd.DataFrame:
    rdata = extra("rdata", "Reading R's files")
    constructors = dict(rdata.conversion.DEFAULT_CLASS_MAP) | {
        "Date": lambda days, _: pd.to_datetime(_floats(days), unit="D"),
        "POSIXct": lambda seconds, _: pd.to_datetime((_floats(seconds) * 1e6).round(), unit="us", utc=True),
        "difftime": lambda values, attrs: pd.to_timedelta(_floats(values), unit=_UNITS[str(attrs["units"][0])]),
        "integer64": _long_integers,
    }
    with warnings.catch_warnings(), np.errstate(invalid="ignore"):
        # rdata remarks on every class that it passes over, such as a tibble's.
        warnings.simplefilter("ignore")
        found = (rdata.read_rds if kind == "rds" else rdata.read_rda)(
            file, constructor_dict=constructors, default_encoding=encoding
        )
    frames = {
        str(name): value
        for name, value in (found.items() if kind == "rda" else [("", found)])
        if isinstance(value, pd.DataFrame)
    }
    if not frames:
        raise DataError(f"{file.name!r} holds no data frame. In R, save as.data.frame() of the object.")
    frame = frames[choose_table(list(frames), table, file)]
    if pd.api.types.infer_dtype(frame.index) == "string" and not frame.index.str.isdigit().all():
        frame = frame.reset_index(names="row_names")
    columns = {str(name): _floats(column) if column.dtype == float else column.array for name, column in frame.items()}
    return pd.DataFrame(columns)


_UNITS = {"secs": "s", "mins": "m", "hours": "h", "days": "D", "weeks": "W"}


def _floats(values: Any) -> Any:
    """R's NA is a signalling NaN, on which NumPy's arithmetic would warn."""
    numbers = np.ma.filled(np.ma.asarray(values).astype(float), np.nan)
    return np.where(np.isnan(numbers), np.nan, numbers)


def _long_integers(values: Any, _: Any) -> Any:
    whole = np.ascontiguousarray(values, dtype=float).view(np.int64)
    return pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min)


def choose_table(names: list[str], table: str | int | None, file: Path) -> str:
    if table is None and len(names) > 1:
        raise DataError(f"{file.name!r} holds several tables: {listed(names, 12)}. Choose one with table=.")
    if isinstance(table, int) and 0 <= table < len(names):
        return names[table]
    if table is not None and table not in names:
        raise DataError(f"{file.name!r} has no table {table!r}. {suggestion(table, names)}")
    return names[0] if table is None else str(table)
