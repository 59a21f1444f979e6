"""R's character vectors, a whole vector at a time. rdata makes several objects of each string, which is slow."""

import struct
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from surveymiss.io._source import SourceFile
from surveymiss.io._text.encodings import decode_values
from surveymiss.io._text.strings import mask

LATIN1, UTF8 = 1 << 2, 1 << 3
_CHARACTER_VECTOR, _STRING = 16, 9
_XDR = b"X\n"


@dataclass(frozen=True)
class RawStrings:
    """Arrow's array of each string's bytes, and the mark of its encoding."""

    values: Any
    marks: Any

    @classmethod
    def of(cls, value: Any) -> "RawStrings":
        """From the value of one of rdata's nodes."""
        if isinstance(value, cls):
            return value
        marks = np.array([text.info.gp & (LATIN1 | UTF8) for text in value], dtype=np.uint8)
        return cls(pa.array([text.value for text in value], pa.large_binary()), marks)

    def decoded(self, native: str | None, source: SourceFile) -> Any:
        """Each string may be marked with its encoding. The others are in that of the R that saved them."""
        found = self.values.view(pa.large_string())
        if pc.all(pc.string_is_ascii(found), min_count=0).as_py():
            decode_values([], native, source)  # which refuses an encoding that does not exist
            return found
        words: list[str] = []
        codes, is_present = np.zeros(len(found), dtype=np.intp), mask(self.values.is_valid())
        for mark, encoding in ((0, native), (LATIN1, "cp1252"), (UTF8, "utf-8")):
            rows = np.flatnonzero(is_present & (self.marks == mark))
            encoded = self.values.take(rows).dictionary_encode()
            codes[rows] = len(words) + encoded.indices.to_numpy()
            words += decode_values(encoded.dictionary.to_pylist(), encoding, source)
        return pa.array(words, pa.large_string()).take(pa.array(codes, mask=~is_present))


def parse(parser: Any, content: bytes, shorthands: dict[bytes, Any]) -> Any:
    """As rdata's `parse_data`, but in R's usual format the value of a character vector is a RawStrings."""
    start = 5 * content.startswith(b"RDX")
    base = _xdr_parser()
    if base is None or not content.startswith(_XDR, start):
        return parser.parse_data(content, altrep_constructor_dict=shorthands)
    data = content[start + len(_XDR) :]

    class Parser(base):  # type: ignore[misc, valid-type]
        def parse_R_object(self, references: Any = None, repeats: Any = None, info_int: int | None = None) -> Any:
            references, position = [] if references is None else references, self.file.tell()
            if info_int is not None or data[position + 3] != _CHARACTER_VECTOR:
                return super().parse_R_object(references, repeats, info_int)
            flags, count = struct.unpack_from(">ii", data, position)
            strings, end = _strings(data, position + 8, count)
            self.file.seek(end)
            info = parser._parser.parse_r_object_info(flags)
            attributes = self.parse_R_object(references, repeats) if info.attributes else None
            return parser.RObject(info=info, value=strings, attributes=attributes, tag=None, referenced_object=None)

    reader = Parser(data, expand_altrep=True, altrep_constructor_dict=shorthands)
    parsed = reader.parse_all()
    reader.check_complete()
    return parsed


def _xdr_parser() -> Any:
    """The class is private to rdata. With a version that has changed it, files are merely read more slowly."""
    try:
        from rdata.parser._xdr import ParserXDR

        ParserXDR(memoryview(b""), expand_altrep=True, altrep_constructor_dict={}).file.tell()
    except (ImportError, AttributeError, TypeError):
        return None
    return ParserXDR


def _strings(data: bytes, position: int, count: int) -> tuple[RawStrings, int]:
    """Each string is its flags, its length or -1 for NA, and its bytes. Gives the position after them too."""
    length_at, positions = struct.Struct(">4xi").unpack_from, [position]
    for _ in range(count):
        (length,) = length_at(data, position)
        position += 8 + length if length > 0 else 8
        positions.append(position)
    starts, content = np.array(positions), np.frombuffer(data, np.uint8)
    heads = starts[:-1]
    if count < 0 or position > len(data) or (content[heads + 3] != _STRING).any():
        raise ValueError("A character vector is cut short.")
    # The strings alternate with their headers, so every second piece is one.
    offsets = np.column_stack([starts, starts + 8]).ravel()[:-1].astype(np.int64)
    pieces = pa.Array.from_buffers(pa.large_binary(), 2 * count, [None, pa.py_buffer(offsets), pa.py_buffer(data)])
    values = pieces.take(pa.array(np.arange(1, 2 * count, 2), mask=content[heads + 4] > 127))
    return RawStrings(values, (content[heads + 2] >> 4) & (LATIN1 | UTF8)), position
