"""Delimited text: its delimiter, from the first lines; and its cells."""

import functools
import math
import re
from collections import Counter
from collections.abc import Iterator

import numpy as np
import pyarrow.compute as pc

from surveymiss._core.errors import DataError, warn
from surveymiss._core.labels import as_codes
from surveymiss.io._options import ReadingOptions
from surveymiss.io._source import SourceFile
from surveymiss.io._text.cells import Cells, Grid, in_threads
from surveymiss.io._text.encodings import encoding_of, utf8_lines
from surveymiss.io._text.numbers import is_measurement, is_number
from surveymiss.io._text.records import Records, leading_records, whole_records

BLOCK_BYTES = 1 << 22
# Each column of each block costs some calls in Python, so blocks grow once a file has more columns than this.
_NARROW = 256
_MOST_BLOCK_BYTES = 1 << 26
_DELIMITERS = ("\t", ";", ",", "|")
_SAMPLE_ROWS = 200
_SAMPLE_BYTES = 1 << 20
_NEARLY_ALL = 0.9
# Arrow takes a delimiter of one byte. ASCII's unit separator stands in for a longer one.
_STAND_IN = "\x1f"
_ASK_LAYOUT = (
    "Give its layout=, as {name: (first, last)} with positions from 1; or if it is a single column, delimiter=','."
)


def delimited_grid(source: SourceFile, options: ReadingOptions) -> Grid:
    delimiter, header = options.delimiter, options.header
    if delimiter is not None and not (
        isinstance(delimiter, str) and len(delimiter) == 1 and delimiter not in '"\r\n\0'
    ):
        raise DataError(f"delimiter={delimiter!r} must be one character, such as ',', ';', '\\t' or ' '.")
    encoding = encoding_of(source, options.encoding)
    skipped = header if isinstance(header, int) else 0
    lines = _first_lines(source, encoding, skipped + _SAMPLE_ROWS)
    # Excel's way to name the delimiter. The line counts as an empty row.
    declared = re.fullmatch('"?sep=([^"])"?', lines[0]) if lines else None
    lines[:1] = [""] if declared else lines[:1]
    delimiter = delimiter or (declared[1] if declared else _find_delimiter(lines, source, header))
    start = b'"row_names"' + delimiter.encode() if header is None and _has_row_names(lines, delimiter) else b""
    mark = delimiter if delimiter.isascii() else _STAND_IN
    widths = Counter(_sample([line.replace(delimiter, mark) for line in lines], mark)[1])
    columns = max(widths, key=widths.__getitem__, default=1)
    size = block_bytes(columns)
    is_declared = any("NA" in as_codes(codes) for codes in options.missing_codes.values())
    quotes_text = not is_declared and _quotes_text(lines[skipped:], delimiter)

    def texts() -> Iterator[bytes]:
        for position, text in enumerate(utf8_lines(source, encoding, size)):
            if position == 0:
                text = text[text.index(b"\n") :] if declared else start + text
            yield text if mark == delimiter else text.replace(delimiter.encode(), mark.encode())

    def cells(records: Records) -> Cells:
        found = records.cells(source, columns, quotes_text)
        if mark != delimiter:
            found.raw = [pc.replace_substring(column, mark, delimiter) for column in found.raw]
        return found

    return Grid(source, lambda: in_threads(cells, whole_records(texts(), mark, source)), header, delimiter)


def block_bytes(columns: int) -> int:
    return min(BLOCK_BYTES * max(math.isqrt(columns // _NARROW), 1), _MOST_BLOCK_BYTES)


def _first_lines(source: SourceFile, encoding: str | None, count: int) -> list[str]:
    lines: list[str] = []
    size = 0
    for text in utf8_lines(source, encoding, 1 << 16):
        lines += text.decode().split("\n")[:-1]
        size += len(text)
        if len(lines) >= count or (size > _SAMPLE_BYTES and len(lines) > count - _SAMPLE_ROWS + 5):
            break
    return lines[:count]


def _sample(lines: list[str], delimiter: str) -> tuple[list[str], list[int]]:
    """The rows that have something in them, and their widths. A fault ends them, and the full reading reports it."""
    records, _, _ = leading_records("".join(f"{line}\n" for line in lines).encode(), delimiter)
    rows = [row for row in range(records.count) if records.line(row).strip(f'{delimiter}" \t\xa0')]
    return [records.line(row) for row in rows], records.widths[rows].tolist()


def _find_delimiter(lines: list[str], source: SourceFile, header: int | tuple[str, ...] | None) -> str:
    """The one that gives the most rows the same number of fields, among them a row of names."""
    lines = lines[header if isinstance(header, int) else 0 :]
    present = [delimiter for delimiter in _DELIMITERS if any(delimiter in line for line in lines)]
    scores = {delimiter: score for delimiter in present if (score := _score(lines, delimiter, header))}
    best = [delimiter for delimiter, score in scores.items() if score == max(scores.values())]
    if len(best) > 1 and "\t" not in best:
        raise DataError(
            f"The fields of {source.name!r} could be separated by {best[0]!r} or by {best[1]!r}. Say which with "
            "delimiter=."
        )
    # A title may hold the only comma of a file that has spaces between its fields.
    if not (best and scores[best[0]][0] > 1) and _is_spaced(lines, source, header):
        return " "
    if best:
        return best[0]
    filled = [line for line in lines if line.strip()]
    if present and filled and not (present == [","] and "," not in filled[0]):
        return present[0]
    if _looks_fixed(filled) and not _is_one_named_column(header):
        raise DataError(f"{source.name!r} looks like fixed-width text, with no delimiter. {_ASK_LAYOUT}")
    return "\t"  # one column


def _is_one_named_column(header: object) -> bool:
    return isinstance(header, tuple) and len(header) == 1


def _score(lines: list[str], delimiter: str, header: object) -> tuple[int, int] | None:
    """How many rows have the commonest number of fields, and that number."""
    rows, widths = _sample(lines, delimiter)
    counts = Counter(width for width in widths if width > 1)
    if not counts:
        return None
    width = max(counts, key=lambda width: (counts[width], width))
    first = widths.index(width)
    # Without a row of names, the "delimiter" is a decimal comma, or punctuation in a single column.
    has_names = not any(is_measurement(cell.strip('" \t\xa0')) for cell in rows[first].split(delimiter))
    if _is_one_named_column(header):
        return None if delimiter == "," and all(map(is_number, rows)) else (counts[width], width)
    return (counts[width], width) if first == 0 or (has_names and 2 * counts[width] >= len(rows)) else None


def _is_spaced(lines: list[str], source: SourceFile, header: int | tuple[str, ...] | None) -> bool:
    """Whether blanks part the fields. They also part words, so a field must be a number, or all rows be alike."""
    if _is_one_named_column(header):
        return False
    if _has_row_names(lines, " "):
        return True
    score = _score(lines, " ", header)
    rows, widths = _sample(lines, " ")
    if score is None or 2 * score[0] <= len(rows) or len(rows) < 2:
        return False
    split = functools.partial(re.findall, '"[^"]*"|[^ ]+')
    body = [split(row)[:_SAMPLE_ROWS] for row, width in zip(rows, widths, strict=True) if width == score[1]][1:]
    shares = [np.mean([is_number(cell) or cell in ("NA", ".") for cell in cells]) for cells in zip(*body, strict=False)]
    if rows[0].startswith('"'):
        return True
    has_numbers = max(shares, default=0) >= _NEARLY_ALL
    if not has_numbers and (score[0] < len(rows) or len(rows) < 3):
        return False
    is_named_otherwise = source.name.lower().endswith((".csv", ".tsv"))
    if isinstance(header, tuple) or (not is_named_otherwise and (has_numbers or score[1] > 2)):
        return True
    if not has_numbers and is_named_otherwise and score[1] == 2:
        return False
    # The file may well be one column, of 30 100, of 70 kg or of Ann Lee.
    spaces = f"The spaces of {source.name!r}, as in {rows[-1][:40]!r}, could separate fields"
    if all(is_number(line.strip()) for line in [line for line in lines if line.strip()][1:]):
        raise DataError(f"{spaces} or thousands. Say which with delimiter=' ' or delimiter=';'.")
    if min(shares) < _NEARLY_ALL:
        warn(f"{spaces}, but were taken as text. Say which is right with delimiter=' ' or delimiter=','.")
    return bool(min(shares) >= _NEARLY_ALL)


def _has_row_names(lines: list[str], delimiter: str) -> bool:
    """R's write.table quotes the names of columns and rows, and writes no name above the latter."""
    if len(lines) < 2 or not lines[0].startswith('"') or not delimiter.isascii():
        return False
    rows, widths = _sample(lines, delimiter)
    is_quoted = all(row.startswith('"') for row in rows) and lines[0].count('"') == 2 * sum(widths[:1])
    return is_quoted and len(rows) > 1 and set(widths[1:]) == {widths[0] + 1} and (widths[0] > 1 or delimiter == " ")


def _quotes_text(lines: list[str], delimiter: str) -> bool:
    """Whether the names and all text are in quotation marks, so that only R's constants have letters outside them."""
    if not (lines and lines[0].startswith('"') and any('"' in line for line in lines[1:])):
        return False
    unquoted = " ".join("\n".join(lines).split('"')[::2]).replace(delimiter, " ")
    return set(re.findall(r"[^\W\d_]+", unquoted)) <= {"NA", "NaN", "Inf", "TRUE", "FALSE", "e"}


def _is_record(line: str) -> bool:
    """Fields that run together give long runs of digits, or more digits than letters."""
    digits = sum(map(str.isdigit, line))
    return bool(re.search(r"\d{5}", line)) or (digits > 4 and 2 * digits >= len(line.replace(" ", "")))


def _looks_fixed(lines: list[str]) -> bool:
    """Lines are padded between their numbers; or, from the first on, are records, of one length or of several."""
    if not lines or is_number(lines[0].strip()):
        return False  # a number in place of the names is refused later, with advice that suits a single column too
    is_padded = [bool(re.search(r"\S {2,}\S", line)) and any(map(is_number, line.split())) for line in lines]
    if 2 * sum(is_padded) > len(lines):
        return True
    is_name_of_numbers = len(lines) > 1 and all(is_number(line.strip()) for line in lines[1:])
    if _is_record(lines[0]) and not is_name_of_numbers and 2 * sum(map(_is_record, lines)) > len(lines):
        return True
    is_name = re.fullmatch(r"[^\d\s]+\d{0,4}", lines[0]) is not None
    is_even = len(lines) > 1 and len(set(map(len, lines))) == 1
    return is_even and not is_name and any(all(map(str.isdigit, place)) for place in zip(*lines, strict=True))
