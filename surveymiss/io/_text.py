"""From a delimited text file to a grid of cells."""

import contextlib
import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from surveymiss._core.errors import DataError
from surveymiss.io._cells import Cells
from surveymiss.io._decoding import read_text
from surveymiss.io._numbers import is_number

_DELIMITERS = ("\t", ";", ",", "|")
_SAMPLE_ROWS = 200


def read_text_cells(file: Path, encoding: str | None, delimiter: str | None, header: object) -> Cells:
    if delimiter is not None and not (isinstance(delimiter, str) and len(delimiter) == 1 and delimiter not in '"\r\n'):
        raise DataError(f"delimiter={delimiter!r} must be one character, such as ',', ';' or '\\t'.")
    text = re.sub(r"\r+\n|\r", "\n", read_text(file, encoding))
    declared = re.match(r'"?sep=(.)"?\n', text)  # Excel's way to name the delimiter
    if declared:
        text, delimiter = text[declared.end() - 1 :], delimiter or declared[1]
    delimiter = delimiter or _find_delimiter(text, file, header if isinstance(header, int) else 0)
    rows: list[list[str]] = []
    try:
        rows.extend(_rows(text, delimiter))
    except csv.Error as error:
        raise DataError(
            f"{file.name!r} has a quotation mark that is not closed, in or after row {len(rows)} ({error})."
        ) from error
    return Cells.of_rows(rows, file.name, delimiter)


def _rows(text: str, delimiter: str) -> Iterator[list[str]]:
    if '"' in text:
        # Padding after a closing quote is harmless, though a strict reader would stop at it.
        text = (
            re.sub(
                rf'(?<=[^"{re.escape(delimiter)}\n]")[ \xa0]+(?={re.escape(delimiter)}|$)', "", text, flags=re.MULTILINE
            )
            if delimiter != " "
            else text
        )
    return csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True)


def _find_delimiter(text: str, file: Path, skipped: int) -> str:
    """The one that gives the most rows the same number of fields, among them a row of names."""
    scores = {}
    for delimiter in _DELIMITERS:
        rows: list[list[str]] = []
        # The rows before a fault are evidence enough, and the full reading reports it.
        with contextlib.suppress(csv.Error):
            rows.extend(itertools.islice(_rows(text[:2_000_000], delimiter), skipped, skipped + _SAMPLE_ROWS))
        rows = [row for row in rows if "".join(row).strip()]
        widths = Counter(len(row) for row in rows if len(row) > 1)
        if widths:
            width = max(widths, key=lambda width: (widths[width], width))
            first = next(row for row in rows if len(row) == width)
            # Without a row of names, the "delimiter" is a decimal comma, or punctuation in a single column.
            has_names = first is rows[0] or not any(is_number(cell.strip()) for cell in first)
            if has_names and (first is rows[0] or 2 * widths[width] >= len(rows)):
                scores[delimiter] = widths[width], width
    best = [delimiter for delimiter, score in scores.items() if score == max(scores.values())]
    if len(best) > 1 and "\t" not in best:
        raise DataError(
            f"The fields of {file.name!r} could be separated by {best[0]!r} or by {best[1]!r}. Say which with "
            "delimiter=."
        )
    if best:
        return best[0]
    present = [delimiter for delimiter in _DELIMITERS if delimiter in text[:100_000]]
    lines = [line for line in text[:100_000].splitlines()[skipped:] if line.strip()]
    if present and not (present == [","] and "," not in lines[0]):
        return present[0]
    return "\t"  # one column
