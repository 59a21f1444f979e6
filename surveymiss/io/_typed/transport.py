"""SAS transport files, by SAS's "Record Layout of a SAS Version 5 or 6 Data Set in SAS Transport (XPORT) Format".

ReadStat runs on from one data set into the next, accepts a file that is cut short, and drops the letters of missing
values. The layout is fixed, so whole columns are decoded here at once.
"""

import codecs
import functools
import math
import mmap
import re
import struct
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from surveymiss._core.labels import Variable
from surveymiss.io._options import ReadingOptions
from surveymiss.io._source import SourceFile, choose_table, reading_column
from surveymiss.io._text.encodings import decode_values
from surveymiss.io._typed.readstat import catalog_labels
from surveymiss.io._typed.time_formats import KEEP_NUMBERS, with_times

_RECORD = 80
_MEMBER = re.compile(rb"HEADER RECORD\*{7}(?:MEMBER|MEMBV8)  HEADER RECORD!{7}")
_ROWS = re.compile(rb"HEADER RECORD\*{7}(?:OBS  |OBSV8)   HEADER RECORD!{7}")
_MISSING = np.frombuffer(b"._ABCDEFGHIJKLMNOPQRSTUVWXYZ", dtype=np.uint8)


@dataclass(frozen=True)
class _Field:
    name: bytes
    is_text: bool
    start: int
    width: int
    shown_as: str
    title: bytes


def read_transport(source: SourceFile, options: ReadingOptions, catalog: SourceFile | None) -> dict[str, Variable]:
    encoding = options.encoding
    with source.path.open("rb") as stream:
        content = mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ)
    starts = [found.start() for found in _MEMBER.finditer(content) if found.start() % _RECORD == 0]
    if len(content) % _RECORD or not starts:
        raise source.damaged("it does not end with a whole record of 80 bytes, after a data set")
    is_long = content[20:25] == b"LIBV8"
    names = [
        content[start + 168 : start + (200 if is_long else 176)].decode("latin-1").strip(" \0") for start in starts
    ]
    position = choose_table(names, options.table, source)
    member = memoryview(content)[starts[position] : [*starts, len(content)][position + 1]]
    try:
        fields, rows = _fields_and_rows(member, is_long)
    except (ValueError, struct.error) as error:
        raise source.damaged(error) from error
    names = decode_values([field.name for field in fields], encoding, source)
    by_name = dict(zip(names, fields, strict=True))
    formats = {name: by_name[name].shown_as for name in options.selection.among(names, source)}
    labels = {} if catalog is None else catalog_labels(catalog, formats, encoding)
    variables = {}
    for name, shown_as in formats.items():
        field = by_name[name]
        cells = rows[:, field.start : field.start + field.width]
        variable = _text(cells, encoding, source) if field.is_text else _numbers(cells)
        variable = replace(variable, labels=labels.get(name, {}))
        with reading_column(name, source, KEEP_NUMBERS):
            variable = with_times(variable, "xpt", "" if name in options.numeric else shown_as)
        variables[name] = replace(variable, title=_title(field.title, encoding))
    return variables


def _title(raw: bytes, encoding: str | None) -> str:
    """A label is cut at 40 bytes, perhaps within a letter, and must never stop the data from being read."""
    try:
        return codecs.getincrementaldecoder(encoding or "utf-8")().decode(raw)
    except (UnicodeError, LookupError):
        return raw.decode("cp1252", "replace")


def _fields_and_rows(member: memoryview, is_long: bool) -> tuple[list[_Field], Any]:
    header = _ROWS.search(member)
    if header is None:
        raise ValueError("the list of its columns has no end")
    size, count = int(bytes(member[74:78])), int(bytes(member[368:378]))
    fields, start = [], 0
    for index in range(count):
        entry = bytes(member[400 + index * size : min(400 + (index + 1) * size, header.start())])
        kind, _, width, _, name, title, shown_as = struct.unpack_from(">4H8s40s8s", entry)
        if kind not in (1, 2) or width < 1 or (kind == 1 and width > 8):
            raise ValueError(f"column {index} has the type {kind} and the length {width}")
        name = (entry[88:120].strip(b" \0") if is_long else b"") or name.strip(b" \0")
        shown_as = shown_as.decode("latin-1").strip(" \0")
        fields.append(_Field(name, kind == 2, start, width, shown_as, title.strip(b" \0")))
        start += width
    body = np.frombuffer(member[header.start() + _RECORD :], dtype=np.uint8)
    rows = _rows(body, max(start, 1))
    # Version 8 may state the number of rows, where version 5 has zeros.
    stated = bytes(member[header.end() : header.end() + 15]).strip()
    if is_long and stated.isdigit() and int(stated) > len(rows) + (_RECORD - 1) // max(start, 1):
        raise ValueError(f"it has {len(rows):,} of its {int(stated):,} rows")
    return fields, rows


def _rows(body: Any, width: int) -> Any:
    """The file does not count its rows, but fills its last record with blanks."""
    blanks = min(_RECORD - 1, len(body[-_RECORD:]) - len(body[-_RECORD:].tobytes().rstrip(b" ")))
    count = math.ceil((len(body) - blanks) / width)
    if count * width > len(body):
        # Some programs fill the record with zeros.
        count -= 1
        if len(body) - count * width >= _RECORD or body[count * width :].any():
            raise ValueError(f"it ends in the middle of row {count:,}")
    return body[: count * width].reshape(count, width)


def _numbers(cells: Any) -> Variable:
    """IBM's floats: a sign, a power of 16 in 7 bits, and a fraction. A missing one is a character and zeros."""
    padded = np.zeros((len(cells), 8), dtype=np.uint8)
    padded[:, : cells.shape[1]] = cells
    first, fraction = padded[:, 0], padded.view(">u8")[:, 0] & np.uint64(2**56 - 1)
    sizes = np.ldexp(fraction.astype(float), 4 * ((first & 127).astype(np.int32) - 64) - 56)
    is_gap = (fraction == 0) & np.isin(first, _MISSING)
    values = np.where(is_gap, np.nan, np.where(first > 127, -sizes, sizes))
    variable = Variable(pd.Series(values), stored=functools.partial(_cut, cells.shape[1]))
    is_lettered = is_gap & (first != ord("."))
    return (
        variable.without(is_lettered, pd.Series(first.astype(np.uint32).view("U1"))) if is_lettered.any() else variable
    )


def _cut(width: int, number: float) -> float:
    """What is left of a number in `width` bytes."""
    step = 4 * math.ceil(math.frexp(number)[1] / 4) - 8 * (width - 1)
    return math.ldexp(math.trunc(math.ldexp(number, -step)), step)


def _text(cells: Any, encoding: str | None, source: SourceFile) -> Variable:
    positions, distinct = pd.factorize(np.ascontiguousarray(cells).view(f"S{cells.shape[1]}")[:, 0].astype(object))
    words = decode_values([word.rstrip(b" \0") for word in distinct], encoding, source)
    return Variable(pd.Series(np.array([word or np.nan for word in words], dtype=object)[positions]))
