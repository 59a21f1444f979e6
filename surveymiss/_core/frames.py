"""The door for users' frames: any supported library in, and the same library out."""

import sys
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from surveymiss._core.columns import Factor, Kind, kind_of, to_factor, to_numbers
from surveymiss._core.errors import DataError, listed, refuse_rows, suggestion
from surveymiss._core.parallel import thread_map
from surveymiss._core.reticulate import is_called_from_r, with_gaps_restored
from surveymiss._core.types import BoolArray, FloatArray, Frame, IntArray

Library = Literal["pandas", "polars", "arrow", "mapping"]

ALL = slice(None)
_PLAIN_NUMBERS = {"Float32", "Float64", "Int16", "Int32", "Int64"}
_COPIES_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3


def is_instance(value: object, module: str, name: str) -> bool:
    """isinstance, without importing a library that the user has not."""
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


class Table:
    """A snapshot of a user's frame, whose columns are converted when they are asked for."""

    is_lazy = False

    def __init__(self, data: Frame, what: str = "the data") -> None:
        self.what = what
        self.library, self._frame = _snapshot(data, what)
        names = list(self._frame.column_names if self.library == "arrow" else self._frame.columns)
        if len(set(names)) < len(names):
            repeated = sorted({str(name) for name in names if names.count(name) > 1})
            raise DataError(f"Column names repeat in {what}: {listed(repeated)}. Rename them.")
        self.names: tuple[str, ...] = tuple(names)

    def __len__(self) -> int:
        return len(self._frame)

    @property
    def index(self) -> pd.Index | None:
        """The labels of a pandas frame's rows."""
        return self._frame.index if self.library == "pandas" else None

    @property
    def labels(self) -> dict[str, str]:
        """The variable labels that `read_table` leaves in a pandas frame."""
        found = self._frame.attrs.get("labels") if self.library == "pandas" else None
        return {name: str(words) for name, words in found.items()} if isinstance(found, Mapping) else {}

    def require(self, *names: str) -> None:
        for name in names:
            if not isinstance(name, str):
                raise DataError(f"Columns are given by name, as text, not as {type(name).__name__}.")
            if name not in self.names:
                raise DataError(f"There is no column {name!r} in {self.what}. {suggestion(name, self.names)}")

    def require_rows(self) -> None:
        if len(self) == 0:
            raise DataError(f"There are no rows in {self.what}. Check the file or the filter that made it.")

    def column(self, name: str) -> pd.Series:
        """The column as a pandas Series indexed by position, in which `isna` finds every missing value."""
        self.require(name)
        if self.library == "polars":
            return _polars_column(self._frame[name])
        if self.library == "arrow":
            return _arrow_column(self._frame[name]).rename(name)
        column = self._frame[name]
        if isinstance(column.dtype, pd.ArrowDtype):
            return _arrow_column(column.array.__arrow_array__()).rename(name)
        if column.dtype.kind == "f" and column.dtype != np.float64:
            # A nullable float can hold NaN beside NA.
            return pd.Series(column.to_numpy(dtype=float, na_value=np.nan), name=name)
        column = pd.Series(column.array, name=name, dtype=column.dtype, copy=False)
        return with_gaps_restored(column) if is_called_from_r() else column

    def kind(self, name: str) -> Kind:
        return kind_of(self.column(name))

    def is_single_precision(self, name: str) -> bool:
        """Whether the column is stored as 32-bit floats, which `column` widens."""
        column = self._frame[name]
        stored = str(column.type if self.library == "arrow" else column.dtype).lower()
        return stored in ("float32", "float", "float[pyarrow]")

    def is_missing(self, name: str) -> BoolArray:
        return np.asarray(self.column(name).isna())

    def numbers(self, name: str) -> FloatArray:
        """A read-only float array, NaN where missing. Text and infinite values are refused."""
        values = to_numbers(self.column(name), name).view()
        refuse_rows(np.isinf(values), name, "is infinite", "Correct those values, or make them missing.")
        values.flags.writeable = False
        return values

    def factor(self, name: str) -> Factor:
        return to_factor(self.column(name))

    def declared_factor(self, name: str) -> Factor:
        """As `factor`, with the levels too that the column's type allows and no row has."""
        factor, allowed = self.factor(name), self._declared_levels(name)
        if allowed is None or not 0 < len(factor.levels) < len(allowed):
            return factor
        position = {level: code for code, level in enumerate(allowed)}
        codes = np.array([*(position[level] for level in pd.Index(factor.levels)), -1])
        return Factor(codes[factor.codes], np.asarray(pd.Index(allowed)))

    def _declared_levels(self, name: str) -> list[Any] | None:
        """The levels that the column's type allows, whether they occur or not; None if it does not say."""
        column = self.column(name)
        if kind_of(column) == "boolean":
            return [False, True]
        if not isinstance(column.dtype, pd.CategoricalDtype):
            return None
        # An unordered dictionary of polars or Arrow is a way to store text, and may be shared between columns.
        return list(column.cat.categories) if self.library in ("pandas", "mapping") or column.cat.ordered else None

    def floats(self, names: Sequence[str], rows: IntArray | slice = ALL) -> list[FloatArray]:
        """Columns as floats, unchecked, and not copied if they are floats already. `rows` must increase."""
        return [self._floats(name, rows) for name in names]

    def _floats(self, name: str, rows: IntArray | slice) -> FloatArray:
        if self.library == "polars" and str(self._frame[name].dtype) in _PLAIN_NUMBERS:
            return np.asarray(self._frame[name][rows].to_numpy(), dtype=float)
        return to_numbers(pd.Series(self.column(name).array[rows], copy=False), name)

    def without(self, names: Sequence[str]) -> "Table":
        kept = [name for name in self.names if name not in names]
        return self._like(self._frame.select(kept) if self.library == "arrow" else self._frame[kept])

    def to_pandas(self, names: Sequence[str] | None = None) -> pd.DataFrame:
        """The columns as `column` gives them."""
        columns = {name: self.column(name) for name in (self.names if names is None else names)}
        return pd.DataFrame(columns, index=pd.RangeIndex(len(self)), copy=False)

    def native(self) -> Frame:
        """The frame in the user's library. Changing it does not change this table."""
        if self.library == "mapping":
            return {name: self._frame[name].to_numpy(copy=True) for name in self.names}
        return _snapshot(self._frame, self.what)[1]

    def take(self, rows: IntArray) -> "Table":
        if self.library == "polars":
            return self._like(self._frame[rows])
        return self._like(self._frame.take(rows))

    def renumbered(self, what: str) -> "Table":
        """Under another name, and with a pandas frame's rows labelled from 0."""
        table = self._like(self._frame.reset_index(drop=True) if isinstance(self._frame, pd.DataFrame) else self._frame)
        table.what = what
        return table

    def with_columns(self, columns: Mapping[str, Any]) -> "Table":
        """Add or replace columns. A replaced column keeps its type if the new values fit it exactly."""
        frame = self._frame
        for name, values in columns.items():
            new = pd.Series(values).reset_index(drop=True)
            if name in self.names:
                new = _cast_if_lossless(new, self.column(name).dtype)
            frame = _SETTERS[self.library](frame, name, new)
        return self._like(frame)

    def beside(self, numbers: pd.DataFrame) -> "Table":
        """With these further columns, added all at once."""
        frame = self._frame
        if self.library == "polars":
            return self._like(frame.hstack(self.from_pandas(numbers)))
        if self.library == "arrow":
            columns = dict(zip(self.names, frame.columns, strict=True)) | dict(numbers.items())
            return self._like(sys.modules["pyarrow"].table(columns))
        joined = pd.concat([frame, numbers.set_axis(frame.index)], axis=1)
        joined.attrs = frame.attrs
        return self._like(joined)

    def detached(self, names: Sequence[str]) -> "Table":
        """With its own copy of these columns' numbers. polars and Arrow may share theirs with a NumPy array."""
        frame = self._frame
        if self.library == "polars":
            chosen = [
                frame[name] for name in names if frame[name].dtype.is_numeric() or frame[name].dtype.is_temporal()
            ]
            # Joining two pieces is the one way to have polars copy a column.
            copies = thread_map(lambda column: column[:1].append(column[1:]).rechunk(), chosen)
            return self._like(frame.with_columns(copies))
        import pyarrow as pa

        for name in names:
            if pa.types.is_primitive(frame[name].type) and frame[name].num_chunks:
                position = self.names.index(name)
                frame = frame.set_column(position, frame.field(position), pa.concat_arrays(frame[name].chunks))
        return self._like(frame)

    def with_new_column(self, name: str, values: pd.Series) -> "Table":
        """Add a column, or replace one along with its type and its label."""
        table = self.without([name]) if name in self.names else self
        if table is not self and name in self.labels:
            labels = {other: words for other, words in self.labels.items() if other != name}
            table._frame.attrs = table._frame.attrs | {"labels": labels}
        return table.with_columns({name: values})

    def from_pandas(self, frame: pd.DataFrame) -> Frame:
        """A new pandas frame, converted to the user's library."""
        if self.library == "polars":
            import polars as pl

            return pl.from_pandas(frame)
        if self.library == "arrow":
            import pyarrow as pa

            return pa.Table.from_pandas(frame, preserve_index=False)
        if self.library == "mapping":
            return {name: frame[name].to_numpy(copy=True) for name in frame.columns}
        return frame

    def _like(self, frame: Frame) -> "Table":
        """No copy is taken, since a table never changes its frame. So imputations share their complete columns."""
        table = Table.__new__(Table)
        table.what, table.library, table._frame = self.what, self.library, frame
        table.names = tuple(frame.column_names if self.library == "arrow" else frame.columns)
        return table


def _snapshot(data: Frame, what: str) -> tuple[Library, Any]:
    if isinstance(data, pd.DataFrame):
        return "pandas", _without_views(data.copy(deep=not _COPIES_ON_WRITE))
    if is_instance(data, "polars", "DataFrame"):
        return "polars", data.clone()
    if is_instance(data, "polars", "LazyFrame"):
        return "polars", data.collect()
    if is_instance(data, "pyarrow", "Table"):
        return "arrow", _without_arrow_views(data)
    if is_instance(data, "pyarrow", "RecordBatch"):
        return "arrow", _without_arrow_views(sys.modules["pyarrow"].Table.from_batches([data]))
    if isinstance(data, Mapping):
        return "mapping", _from_mapping(data, what)
    raise DataError(
        f"For {what}, give a pandas or polars DataFrame, a polars LazyFrame, an Arrow table or a mapping "
        f"of arrays, not {type(data).__module__.split('.')[0]}.{type(data).__name__}."
    )


def _without_arrow_views(table: Any) -> Any:
    """Arrow cannot take rows from a string_view, nor cast a dictionary of them."""
    for index, field in enumerate(table.schema):
        if "string_view" in str(field.type):
            table = table.set_column(index, field.name, _as_large_strings(table.column(index)))
    return table


def _without_views(frame: pd.DataFrame) -> pd.DataFrame:
    for index, dtype in enumerate(frame.dtypes):
        if isinstance(dtype, pd.ArrowDtype) and "string_view" in str(dtype.pyarrow_dtype):
            column = _as_large_strings(frame.iloc[:, index].array.__arrow_array__())
            frame.isetitem(index, pd.arrays.ArrowExtensionArray(column))
    return frame


def _as_large_strings(column: Any) -> Any:
    import pyarrow as pa

    if not pa.types.is_dictionary(column.type):
        return column.cast(_plain(column.type))
    plain = pa.dictionary(column.type.index_type, pa.large_string(), column.type.ordered)
    parts = [(chunk.indices, chunk.dictionary.cast(pa.large_string())) for chunk in column.chunks]
    return pa.chunked_array([pa.DictionaryArray.from_arrays(*part, ordered=plain.ordered) for part in parts], plain)


def _from_mapping(data: Mapping[str, Any], what: str) -> pd.DataFrame:
    flat = [name for name, values in data.items() if np.ndim(values) != 1]
    if flat:
        raise DataError(f"Each column of {what} must be a 1-d array or list, unlike {listed(flat)}.")
    lengths = {name: len(values) for name, values in data.items()}
    if len(set(lengths.values())) > 1:
        raise DataError(f"The columns of {what} differ in length: {lengths}.")
    # Columns line up by position: a Series' index would otherwise reorder it.
    return pd.DataFrame({name: pd.Series(values).reset_index(drop=True) for name, values in data.items()})


def _polars_column(column: Any) -> pd.Series:
    if str(column.dtype) in ("Int128", "UInt128"):
        # Neither NumPy nor Arrow has these. Values beyond 64 bits stay exact, as Python's integers.
        narrow = column.cast(sys.modules["polars"].Int64, strict=False)
        if narrow.null_count() > column.null_count():
            return pd.Series(column.to_list(), name=column.name, dtype=object)
        column = narrow
    if column.dtype.is_float() or (column.dtype.is_integer() and not column.null_count()):
        return pd.Series(column.to_numpy(), name=column.name, copy=False)
    return _arrow_column(column.to_arrow(), ordered=column.dtype == sys.modules["polars"].Enum).rename(column.name)


def _arrow_column(column: Any, ordered: bool | None = None) -> pd.Series:
    import pyarrow as pa

    if pa.types.is_dictionary(column.type):
        ordered = column.type.ordered if ordered is None else ordered
        series = column.cast(pa.dictionary(pa.int32(), _plain(column.type.value_type))).to_pandas()
        # An unordered dictionary lists its values as they first appear, which depends on the order of rows.
        categories = series.cat.categories
        return series.cat.set_categories(categories if ordered else categories.sort_values(), ordered=ordered)
    if column.null_count and (pa.types.is_integer(column.type) or pa.types.is_boolean(column.type)):
        nullable = pd.UInt64Dtype() if column.type == pa.uint64() else pd.Int64Dtype()
        dtype = pd.BooleanDtype() if pa.types.is_boolean(column.type) else nullable
        return column.to_pandas(types_mapper=lambda _: dtype)
    return column.cast(_plain(column.type)).to_pandas()


def _plain(arrow_type: Any) -> Any:
    import pyarrow as pa

    return pa.large_string() if arrow_type == pa.string_view() else arrow_type


def _cast_if_lossless(values: pd.Series, dtype: Any) -> pd.Series:
    if isinstance(dtype, np.dtype) and values.dtype == dtype:
        return values
    if isinstance(dtype, pd.CategoricalDtype) and not values.dropna().isin(dtype.categories).all():
        return values
    try:
        cast = values.astype(dtype)
    except (TypeError, ValueError, OverflowError):
        return values
    present = values.notna().to_numpy()
    if not np.array_equal(cast.notna().to_numpy(), present):
        return values
    return cast if np.array_equal(np.asarray(cast[present]), np.asarray(values[present])) else values


def _set_pandas(frame: pd.DataFrame, name: str, values: pd.Series) -> pd.DataFrame:
    if name in frame.columns:
        values = _cast_if_lossless(values, frame[name].dtype)
    changed = frame.copy(deep=False)
    with warnings.catch_warnings():
        # A wide file is in many blocks on purpose: joining them would copy the columns that imputations share.
        warnings.simplefilter("ignore", pd.errors.PerformanceWarning)
        changed[name] = values.set_axis(frame.index)
    return changed


def polars_series(name: str, values: pd.Series) -> Any:
    import polars as pl

    new = pl.Series(name, values, nan_to_null=True)
    if isinstance(values.dtype, pd.CategoricalDtype) and values.cat.ordered and new.dtype == pl.Categorical:
        new = new.cast(pl.String).cast(pl.Enum([str(level) for level in values.cat.categories]))
    return new


def _set_polars(frame: Any, name: str, values: pd.Series) -> Any:
    new = polars_series(name, values)
    if name in frame.columns:
        cast = new.cast(frame.schema[name], strict=False)
        if cast.null_count() == new.null_count() and cast.cast(new.dtype, strict=False).equals(new):
            new = cast
    return frame.with_columns(new)


def _set_arrow(frame: Any, name: str, values: pd.Series) -> Any:
    import pyarrow as pa

    new = pa.array(values, from_pandas=True)
    if name not in frame.column_names:
        return frame.append_column(name, new)
    try:
        cast = new.cast(frame.schema.field(name).type)
        if cast.cast(new.type).equals(new):
            new = cast
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        pass  # the new values do not fit the old type, so they keep their own
    return frame.set_column(frame.column_names.index(name), name, new)


_SETTERS = {"pandas": _set_pandas, "mapping": _set_pandas, "polars": _set_polars, "arrow": _set_arrow}
