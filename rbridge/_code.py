"""Python values as R's source text. Nothing that a user named or labelled can be read as code."""

import math
import re
import string
from collections.abc import Iterable
from typing import Any

import numpy as np

_PLAIN_LETTERS = frozenset(string.ascii_letters + string.digits + " _.,+-/")
_KEYWORDS = "if else repeat while function for in next break TRUE FALSE NULL Inf NaN NA"
# Results have columns of these names, or survey looks for its own variables of these names among the data.
_TAKEN = "estimate se lower upper df deff statistic numerator_df p_value term coefficient rows design data"
_SURVEYS_OWN = "Freq g start mm mr mc one"
_RESERVED = frozenset(f"{_KEYWORDS} {_TAKEN} {_SURVEYS_OWN}".split())


def symbol(name: str, position: int) -> str:
    """A column goes by its own name if that is a plain word. Any other symbol starts with a dot, so none can clash."""
    if not re.fullmatch(r"(?!NA_)[A-Za-z][A-Za-z0-9_.]{0,39}", name):
        return f".column{position + 1}"
    return f".{name}_" if name in _RESERVED else name


def literal(value: Any) -> str:
    """A number, a boolean or a string. Any letter of a string that could mean something to R is escaped."""
    if isinstance(value, bool | np.bool_):
        return "TRUE" if value else "FALSE"
    if isinstance(value, str):
        return '"' + "".join(c if c in _PLAIN_LETTERS else f"\\U{{{ord(c):x}}}" for c in value) + '"'
    number = float(value)
    if not math.isfinite(number):
        return "NA" if math.isnan(number) else "Inf" if number > 0 else "-Inf"
    return repr(number).removesuffix(".0")


def threshold(value: float) -> str:
    """A number that data may equal. R's parser can miss the last bit of a long decimal, but not of a hexadecimal."""
    return literal(value) if float(f"{value:.15g}") == value else float(value).hex()


def vector(values: Iterable[Any]) -> str:
    items = [literal(value) for value in values]
    return items[0] if len(items) == 1 else f"c({', '.join(items)})"


def formula(terms: Iterable[str]) -> str:
    return "~" + (" + ".join(terms) or "1")


def call(function: str, *arguments: str | None, **options: str | None) -> str:
    """Arguments that are None are left out. An underscore in an option's name is R's dot."""
    named = [f"{name.replace('_', '.')} = {text}" for name, text in options.items() if text is not None]
    return f"{function}({', '.join([*filter(None, arguments), *named])})"


def block(lines: Iterable[str]) -> str:
    return "{\n  " + "\n".join(lines).replace("\n", "\n  ") + "\n}"


def function(argument: str, lines: Iterable[str]) -> str:
    return f"function({argument}) {block(lines)}"
