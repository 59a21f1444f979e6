"""Levels that two sources spell differently."""

from collections.abc import Iterable
from typing import Any

from surveymiss._core.errors import DataError


def refuse_mismatch(name: str, ours: Iterable[Any], theirs: Iterable[Any], where: str) -> None:
    """Stop where a level of the sample is one of `where`'s in another spelling, or where the two types differ."""
    ours, theirs = list(ours), list(theirs)
    shared = set(ours) & set(theirs)
    unmatched = {_plain(level): level for level in theirs if level not in shared}
    is_text = [all(isinstance(level, str) for level in levels) for levels in (ours, theirs)]
    twins = [(level, unmatched[_plain(level)]) for level in ours if level not in shared and _plain(level) in unmatched]
    if ours and theirs and not shared and is_text[0] != is_text[1]:
        own, other = twins[0] if twins else (ours[0], theirs[0])
        raise DataError(
            f"The types differ: column {name!r} has levels such as {own!r} in the sample, and {other!r} in {where}. "
            "Write the codes in one way in both, with any leading zeros."
        )
    if twins:
        raise DataError(
            f"Column {name!r} has the level {twins[0][0]!r} in the sample, and {twins[0][1]!r} in {where}. "
            "Spell them alike."
        )


def _plain(level: Any) -> Any:
    """The level without its case, its spaces or its leading zeros."""
    text = " ".join(str(level).split()).casefold()
    try:
        return float(text)
    except ValueError:
        return text
