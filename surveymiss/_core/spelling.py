"""Labels that are probably one label, typed in two ways."""

import unicodedata
from collections.abc import Iterable

from surveymiss._core.errors import warn

# In a code as short as the genotype "Aa", capitals have a meaning.
_LONGEST_CODE = 2


def _plain(label: str) -> str:
    visible = (letter for letter in unicodedata.normalize("NFKC", label) if unicodedata.category(letter) != "Cf")
    words = " ".join((label if label.isascii() else "".join(visible)).split())
    return words.casefold() if len(words) > _LONGEST_CODE else words


def warn_of_near_matches(name: str, levels: Iterable[object]) -> None:
    """They differ only in capitals, in spaces, in invisible marks, or in how an accent is stored."""
    seen: dict[str, str] = {}
    for level in levels:
        if isinstance(level, str) and (first := seen.setdefault(_plain(level), level)) != level:
            show = repr if first.isascii() and level.isascii() else ascii
            warn(
                f"Column {name!r} has the labels {show(str(first))} and {show(str(level))}, which nearly match and "
                "are counted apart. If they are one group, recode them."
            )
            return
