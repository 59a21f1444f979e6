"""SPSS, Stata and SAS files, through pyreadstat, which gives us the numbers as they are stored."""

import codecs
import functools
import re
import struct
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from surveymiss._core.errors import DataError, listed, warn
from surveymiss._core.labels import Variable, single_precision
from surveymiss.io._formats import require_signature
from surveymiss.io._options import ReadingOptions
from surveymiss.io._source import LEAVE_OUT, SourceFile, extra, reading_column
from surveymiss.io._text.encodings import check_encoding
from surveymiss.io._typed.time_formats import KEEP_NUMBERS, with_times

_ABOUT_ENCODING = "encoding|character set|codec|byte sequence"
_GIVE_ENCODING = "Give encoding=, such as 'cp1252', 'latin-1' or 'utf-8'."


class _EncodingError(DataError):
    pass


def read_stat(
    source: SourceFile, kind: str, options: ReadingOptions, catalog: SourceFile | None
) -> dict[str, Variable]:
    selection, encoding = options.selection, options.encoding
    # Portable files have no such option. ReadStat makes their declared codes missing, and does not pass them on.
    declared = {} if kind == "por" else {"user_missing": True}
    read = functools.partial(_reader(source, kind, encoding), disable_datetime_conversion=True, **declared)
    if kind == "por":
        _check_end_mark(source)
    if kind == "dta":
        _check_long_text(source)
    names = selection.among(read(metadataonly=True)[1].column_names, source)
    try:
        frame, meta = read(usecols=None if selection.columns is None else names)
    except _EncodingError as error:
        name = _first_unreadable(names, read)
        raise DataError(
            f"Column {name!r} of {source.name!r} has text that is not in the file's encoding. {_GIVE_ENCODING} "
            f"{LEAVE_OUT.replace('Leave', 'Or leave')}"
        ) from error
    formats = meta.original_variable_types
    labels = meta.variable_value_labels if catalog is None else catalog_labels(catalog, formats, encoding)
    variables, titles = {}, meta.column_names_to_labels
    for name in names:
        variable = _variable(frame[name], meta, labels.get(name, {}), kind)
        shown_as = "" if name in options.numeric else formats[name] or ""
        with reading_column(name, source, KEEP_NUMBERS):
            variables[name] = replace(with_times(variable, kind, shown_as), title=titles.get(name) or "")
    return variables


def _reader(source: SourceFile, kind: str, encoding: str | None) -> Callable[..., Any]:
    library = extra("pyreadstat", "Reading SAS, Stata and SPSS files")
    require_signature(source, kind)
    chosen = {} if encoding is None else {"encoding": _iconv_name(encoding)}

    def read(**options: Any) -> Any:
        try:
            with warnings.catch_warnings(record=True) as remarks:
                warnings.simplefilter("always")
                found = getattr(library, f"read_{kind}")(str(source.path), **chosen, **options)
        except MemoryError:
            raise
        except Exception as error:  # ReadStat's own, and whatever a false size or date sets off in its wrapper
            raise _complaint(source, str(error).rstrip(".")) from error
        for remark in remarks:
            if "duplicated" in str(remark.message) and options.get("metadataonly"):
                warn(f"In {source.name!r}, {remark.message}.")
        return found

    return read


def _check_end_mark(source: SourceFile) -> None:
    """A portable file does not count its rows, but ends them with Z."""
    with source.path.open("rb") as stream:
        stream.seek(max(source.path.stat().st_size - 1024, 0))
        if not stream.read().rstrip(b" \r\n\0\x1a").endswith(b"Z"):
            raise source.damaged("it lacks the mark that ends a portable file")


def _check_long_text(source: SourceFile) -> None:
    """The extra `files` asks for a version without this fault, but pyreadstat may have been installed by itself."""
    version = extra("pyreadstat", "Reading Stata's files").__version__
    if b"<release>119" in source.start(64) and [int(part) for part in re.findall(r"\d+", version)] < [1, 3, 7]:
        warn(
            f"{source.name!r} has Stata's format 119, whose long text (strL) pyreadstat {version} reads as missing. "
            "Upgrade pyreadstat."
        )


def _iconv_name(encoding: str) -> str:
    """iconv knows few of Python's aliases, such as latin_1; and Python lacks some of iconv's encodings."""
    try:
        check_encoding(encoding)
    except DataError:
        return str(encoding)
    name = codecs.lookup(encoding).name.replace("iso8859", "iso-8859").replace("euc_", "euc-")
    return {"mac-roman": "macintosh", "utf-8-sig": "utf-8"}.get(name, name)


def _complaint(source: SourceFile, reason: str) -> DataError:
    if re.search(_ABOUT_ENCODING, reason):
        return _EncodingError(f"The text of {source.name!r} cannot be read: {reason}. {_GIVE_ENCODING}")
    if re.search("not supported|unsupported compression", reason):
        return DataError(
            f"{source.name!r} cannot be read by pyreadstat: {reason}. Save it anew, or upgrade pyreadstat."
        )
    if "unsupported features" in reason:
        return DataError(
            f"{source.name!r} cannot be read by pyreadstat: either it breaks its format's rules, or it uses a feature "
            "that pyreadstat lacks. Check that it is whole, and save it anew."
        )
    return source.damaged(reason)


def _first_unreadable(names: list[str], read: Callable[..., Any]) -> str:
    while len(names) > 1:
        half = len(names) // 2
        try:
            read(usecols=names[:half])
            names = names[half:]
        except _EncodingError:
            names = names[:half]
    return names[0]


def _variable(column: pd.Series, meta: Any, labels: dict[Any, str], kind: str) -> Variable:
    name, storage = column.name, meta.readstat_variable_types[column.name]
    spans = [(span["lo"], span["hi"]) for span in meta.missing_ranges.get(name, ())]
    column = column.reset_index(drop=True)
    if storage == "string":
        return Variable(column, labels).without_declared(spans).without_blanks()
    stored: Callable[[float], float] = single_precision if storage == "float" else float
    if kind == "sas7bdat":
        stored = functools.partial(_cut, meta.variable_storage_width[name])
    if column.dtype.kind in "if":
        return Variable(column, labels, stored=stored).without_declared(spans)
    is_lettered = np.asarray(column.isin(meta.missing_user_values.get(name, ())))
    numbers = column.astype(object).mask(is_lettered).astype(float)
    return Variable(numbers, labels, stored=stored).without(is_lettered, column)


def _cut(width: int, number: float) -> float:
    """SAS's LENGTH keeps the first bytes of a double."""
    return float(struct.unpack(">d", struct.pack(">d", number)[:width].ljust(8, b"\0"))[0])


def catalog_labels(
    catalog: SourceFile, formats: Mapping[str, str | None], encoding: str | None
) -> dict[str, dict[Any, str]]:
    """The value labels of each column whose format is in a SAS catalogue."""
    _, meta = _reader(catalog, "sas7bcat", encoding)()
    known = {_format_name(name): labels for name, labels in meta.value_labels.items()}
    used = {column: _format_name(shown_as or "") for column, shown_as in formats.items()}
    labels = {column: known[name] for column, name in used.items() if name in known}
    if not labels:
        warn(f"No column that was read uses a format of {catalog.name!r}, which has {listed(known) or 'none'}.")
    return labels


def _format_name(shown_as: str) -> str:
    """A name cannot end in a digit, so any digits are a width. Only some versions of ReadStat add the point."""
    return shown_as.upper().rstrip("0123456789.")
