"""Rows beneath the names that describe the columns: an agency's labels or units, or a questionnaire's options."""

import re
from collections.abc import Container
from typing import Any

import numpy as np

from surveymiss.io._text.dates import DATE_LIKE
from surveymiss.io._text.evidence import MARKERS
from surveymiss.io._text.numbers import is_measurement, is_number

_DATE = re.compile(DATE_LIKE)
# Qualtrics writes two: the questions, and then its own identifiers, which are no labels.
_MOST_ROWS = 2
_IMPORT_ID = '{"ImportId"'
# SurveyMonkey writes these beneath a question that has no options of its own.
_PLACEHOLDERS = ("Response", "Open-Ended Response")
# One person's row may have "refused" and "don't know" among the numbers, but hardly more different words.
_CERTAIN = 3


def completes(upper: Any, lower: Any, body: Any) -> bool:
    """Whether two rows name the columns only together, as headings that span several columns over their parts."""
    has_upper, has_lower = upper != "", lower != ""
    if has_upper.sum() < 2 or not len(body) or any(map(is_measurement, [*upper, *lower])):
        return False
    is_spanned = ~has_upper & has_lower & (np.cumsum(has_upper) > 0)
    lacks_identifier = (has_upper & ~has_lower & (body != "").all(axis=0)).any()
    return bool(is_spanned.any() and lacks_identifier)


def inferred_count(text: Any, is_data: Container[tuple[int, str | None]]) -> tuple[int, bool]:
    """How many rows of labels there are, and whether that is certain. `text` starts with the names.

    `is_data` has a column with each word that the user declared missing in it, or with None if it is to be text.
    """
    if len(text) < 3:
        return 0, True
    if text[2][0].startswith(_IMPORT_ID):
        return 2, True
    if (text[1] == text[0]).all():
        return 0, True  # the names again, which have a warning of their own
    for count in range(min(_MOST_ROWS, len(text) - 2), 0, -1):
        rows, body = text[1 : 1 + count], text[1 + count :]
        if not all(_may_be_labels(row, is_data) for row in rows):
            continue
        words = [_words_above_values(row, body, is_data) for row in rows]
        if all(words):
            return count, len(words[0]) >= _CERTAIN
    has_placeholder = not text[1][0] and any(cell in _PLACEHOLDERS for cell in text[1])
    if has_placeholder and not any(cell in _PLACEHOLDERS for cell in text[2:].ravel()):
        return 1, True
    return int(completes(text[0], text[1], text[2:])), False


def _is_value(cell: str) -> bool:
    return is_number(cell) or bool(_DATE.fullmatch(cell))


def _may_be_labels(row: Any, is_data: Container[tuple[int, str | None]]) -> bool:
    return not any(_is_value(cell) or (index, cell) in is_data for index, cell in enumerate(row) if cell)


def _words_above_values(row: Any, body: Any, is_data: Container[tuple[int, str | None]]) -> set[str]:
    """The row's words over columns of numbers or dates. None if a word is also an answer, unless it is an option's."""
    words = set()
    for index, (cell, column) in enumerate(zip(row, body.T, strict=True)):
        # Something like <5 or 12a is a faulty number.
        is_word = bool(cell) and cell.lower() not in MARKERS and bool(re.fullmatch(r"\D+|(?s:.*[^\W\d]{3}.*)", cell))
        if not is_word or (index, None) in is_data:
            continue
        values = [value for value in column if value.lower() not in ("", *MARKERS)]
        if cell in values and row[0]:
            return set()
        if values and all(map(_is_value, values)):
            words.add(cell)
    return words


def named(names: list[str], rows: Any) -> tuple[list[str], list[str]]:
    """Each column's name and label. Under a heading that spans blank names, a name is the heading and the part."""
    parts = [" ".join(cell.split()) for cell in rows[0]]
    found, heading = [], ""
    for index, (name, part) in enumerate(zip(names, parts, strict=True)):
        heading = name or heading
        spans = not name or (index + 1 < len(names) and not names[index + 1] and bool(parts[index + 1]))
        found.append(": ".join(filter(None, [heading, part])) if spans and part else name)
    return found, [" ".join(" ".join(filter(_is_label, column)).split()) for column in rows.T]


def _is_label(cell: str) -> bool:
    return bool(cell.strip("-–— ")) and cell not in _PLACEHOLDERS and _IMPORT_ID not in cell
