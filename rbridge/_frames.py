"""Frames to and from R."""

import contextlib
import re
from typing import Any, Literal

import numpy as np
import pandas as pd

from rbridge._session import call, fields, numbers, session
from surveymiss import DataError
from surveymiss._core.frames import Table
from surveymiss._core.options import check_choice
from surveymiss._core.types import Frame

_EPOCH = pd.Timestamp(0, unit="s")
_SECOND = pd.Timedelta(1, unit="s")


def to_r(frame: Frame) -> Any:
    """An R data.frame with the same names, values, missing values and level order.

    Integers beyond R's 32 bits become doubles, and beyond 2⁵³ text, so that no digit is lost. Times keep
    microseconds. An attribute records the Python types, which `from_r` restores. A pandas index is left out.

    Parameters
    ----------
    frame : frame
        A pandas or polars DataFrame, a polars LazyFrame, an Arrow table or a mapping of arrays.

    Examples
    --------
    >>> import rbridge
    >>> list(rbridge.to_r({"hours worked": [38.5, None]}).names)
    ['hours worked']
    """
    table = Table(frame)
    native = table.native()
    is_polars = table.library == "polars"
    with session() as robjects:
        columns, types = [], []
        for name in table.names:
            column = table.column(name)
            columns.append(call("frames", "make_column", **_column_to_r(column, table.kind(name))))
            own = native[name].dtype if table.library in ("pandas", "polars") else column.dtype
            levels = f"|{column.cat.categories.dtype}" if table.kind(name) == "category" else ""
            types.append(f"{str(own).partition('(categories')[0]}{levels}")
        return call(
            "frames",
            "make_frame",
            columns=robjects.baseenv["list"](*columns),
            names=robjects.StrVector(table.names),
            rows=len(table),
            types=robjects.StrVector(types),
            library="polars" if is_polars else "pandas",
        )


def _column_to_r(column: pd.Series, kind: str) -> dict[str, Any]:
    missing = column.isna().to_numpy()
    present, inferred = column[~missing], pd.api.types.infer_dtype(column[~missing])
    described: dict[str, Any] = {"kind": "plain", "missing": missing}
    if kind == "category":
        levels = np.array([str(level) for level in column.cat.categories], dtype=object)
        codes = column.cat.codes.to_numpy().astype(np.int32) + 1
        return described | {"kind": "ordered" if column.cat.ordered else "factor", "values": codes, "levels": levels}
    if kind == "date" and inferred in ("date", "datetime", "datetime64"):
        times = pd.to_datetime(present)
        described |= {"kind": "date" if inferred == "date" else "time", "zone": str(times.dt.tz or "UTC")}
        seconds = ((times.dt.tz_convert(None) if times.dt.tz else times) - _EPOCH) / _SECOND
        values = seconds.to_numpy(dtype=float) / (86_400 if inferred == "date" else 1)
    elif kind == "duration":
        described["kind"], values = "duration", (pd.to_timedelta(present) / _SECOND).to_numpy(dtype=float)
    elif kind == "boolean":
        values = present.to_numpy(dtype=bool)
    elif inferred == "integer":
        largest = max(abs(int(present.min())), abs(int(present.max()))) if len(present) else 0
        values = present.to_numpy(dtype=np.int32 if largest < 2**31 else float)
        if largest > 2**53:
            values = np.array([str(int(value)) for value in present], dtype=object)
    elif kind == "number":
        values = present.to_numpy(dtype=float)
    elif inferred in ("string", "empty"):
        values = present.to_numpy(dtype=object)
    else:
        raise DataError(f"Column {column.name!r} holds {inferred} values, which R has no type for. Convert it.")
    full = np.full(len(column), "" if values.dtype == object else 0, dtype=values.dtype)
    full[~missing] = values
    return described | {"values": full}


def from_r(obj: Any, *, library: Literal["pandas", "polars"] | None = None) -> Frame:
    """A frame from an R data.frame, or a Series from a vector.

    Parameters
    ----------
    obj : rpy2 object
        Its row names are left out.
    library : {"pandas", "polars"}, optional
        By default the library that the frame came from, or else pandas.

    Examples
    --------
    >>> import rbridge
    >>> rbridge.from_r(rbridge.to_r({"area": ["04", "Größe"]}))["area"].tolist()
    ['04', 'Größe']
    """
    check_choice("library", library, (None, "pandas", "polars"))
    with session() as robjects:
        if not isinstance(obj, robjects.rinterface.Sexp):
            raise DataError(f"from_r takes an R data.frame or vector, not {type(obj).__name__}.")
        described = fields(call("frames", "describe_frame", x=obj))
        if "vector" in described:
            vector = _column_from_r(fields(described["vector"]), "the object")
            return _to_polars(vector, "") if library == "polars" else vector
        names, types = list(described["names"]), list(described["types"])
        columns = [_column_from_r(fields(c), f"column {n!r}") for n, c in zip(names, described["columns"], strict=True)]
        origin = described["library"][0] if "library" in described else "pandas"
    if len(set(names)) < len(names):
        raise DataError("The data.frame's column names repeat. Rename them in R, as with make.unique().")
    restored = [_restore(column, recorded) for column, recorded in zip(columns, types, strict=True)]
    if (library or origin) == "polars":
        import polars as pl

        return pl.DataFrame([_to_polars(c, t).rename(n) for n, c, t in zip(names, restored, types, strict=True)])
    return pd.DataFrame(dict(zip(names, restored, strict=True)))


def _column_from_r(described: dict[str, Any], what: str) -> pd.Series:
    kind = described["kind"][0]
    if kind not in (
        "logical",
        "integer",
        "double",
        "character",
        "factor",
        "ordered",
        "date",
        "time",
        "duration",
        "integer64",
    ):
        raise DataError(f"from_r takes a data.frame of plain columns, or a vector, unlike {what}. Convert it in R.")
    missing = np.array(described["missing"], dtype=bool)
    if kind == "character":
        return pd.Series([None if gap else text for text, gap in zip(described["values"], missing, strict=True)])
    if kind == "integer64":
        # bit64 keeps an integer in a double's bits, with the smallest for NA.
        whole = np.array(described["values"], dtype=float).view(np.int64)
        return pd.Series(pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min))
    values = pd.Series(numbers(described["values"])).mask(missing)
    if kind in ("factor", "ordered"):
        codes = values.fillna(0).astype(int) - 1
        return pd.Series(pd.Categorical.from_codes(codes, list(described["levels"]), ordered=kind == "ordered"))
    if kind in ("integer", "logical"):
        nullable, plain = ("Int64", "int64") if kind == "integer" else ("boolean", "bool")
        return values.astype(nullable if missing.any() else plain)
    if kind == "double":
        return values
    micro = (values * (86_400e6 if kind == "date" else 1e6)).round()
    ticks = np.where(np.isfinite(micro), micro, np.iinfo(np.int64).min).astype(np.int64)
    if kind != "time":
        column = pd.Series(ticks.view("m8[us]" if kind == "duration" else "M8[us]"))
        column.attrs["is_date"] = kind == "date"
        return column
    zone = described["zone"][0] if "zone" in described else ""
    return pd.Series(ticks.view("M8[us]")).dt.tz_localize("UTC").dt.tz_convert(zone or "UTC")


def _restore(column: pd.Series, recorded: str) -> pd.Series:
    """Undo what R's types forced, unless R has since put values in the column that no longer fit."""
    own, _, levels = recorded.partition("|")
    with contextlib.suppress(TypeError, ValueError, OverflowError):
        if isinstance(column.dtype, pd.CategoricalDtype):
            labels = column.cat.categories
            if levels == "bool":
                return column.cat.rename_categories([{"True": True, "False": False}.get(v, v) for v in labels])
            return column.cat.rename_categories(labels.astype(levels)) if re.match("(?i)int|float", levels) else column
        if column.dtype.kind == "M":
            if own in ("object", "Date"):
                return column.dt.date.astype(object).where(column.notna(), None)
            if re.fullmatch(r"datetime64\[\w+\]|Datetime\(.*time_zone=None\)", own):
                column = column.dt.tz_convert(None) if column.dt.tz else column
        elif re.match("(?i)u?int", own) and column.dtype.kind not in "iu":
            if column.dtype.kind == "f" and (column.dropna() % 1 != 0).any():
                return column
            whole = [None if pd.isna(value) else int(value) for value in column]
            column = pd.Series(pd.array(whole, dtype="UInt64" if own[0] in "uU" else "Int64"))
        cast = column.astype(own)
        # On pandas 2 a gap in text comes back as another kind of null, which equals would not let pass.
        if (
            own != "object"
            and cast.isna().equals(column.isna())
            and cast.dropna().astype(column.dtype).equals(column.dropna())
        ):
            return cast
    return column


def _to_polars(column: pd.Series, recorded: str) -> Any:
    import polars as pl

    if isinstance(column.dtype, pd.CategoricalDtype):
        labels = [str(level) for level in column.cat.categories]
        values = [None if code < 0 else labels[code] for code in column.cat.codes]
        return pl.Series(values, dtype=pl.Categorical if recorded.startswith("Categorical") else pl.Enum(labels))
    series: Any = pl.from_pandas(column)
    if column.attrs.get("is_date") or recorded == "Date":
        return series.cast(pl.Date)
    if recorded == "String" and column.isna().all():
        return series.cast(pl.String)
    if unit := re.search(r"time_unit='(\w+)'", recorded):
        return series.dt.cast_time_unit(unit.group(1)) if series.dtype.is_temporal() else series
    return series
