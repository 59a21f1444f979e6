"""Which row of theirs is which of ours. Rows are matched by name."""

import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from rbridge._figures import Figures
from rbridge._spelling import loosely, plain_label, plain_term
from surveymiss._core.types import IntArray

Labels = Mapping[str, Sequence[Any]]
Spelling = tuple[str, ...]

# Each is tried on the rows that those before it left. A spelling that fits several rows matches none.
_FOLDS: tuple[Callable[[str], str], ...] = (str, loosely, lambda text: loosely(text).casefold())
# R calls a lone contrast whatever it likes.
_UNNAMED = ("contrast", "function", "statistic")


def matched(ours: Figures, theirs: Figures, subject: str) -> IntArray:
    """For each of our rows, theirs or −1. `subject` is our title, which names the variable that our keys do not."""
    if len(ours) == len(theirs) and (theirs.in_order or (ours.labels and dict(ours.labels) == dict(theirs.labels))):
        return np.arange(len(ours))
    their_names = {loosely(name).casefold(): name for name in theirs.labels}
    shared = {name: their_names[key] for name in ours.labels if (key := loosely(name).casefold()) in their_names}
    our_rest = {name: column for name, column in ours.labels.items() if name not in shared}
    their_rest = {name: column for name, column in theirs.labels.items() if name not in shared.values()}
    if len(ours) == len(theirs) == 1 and (set(our_rest) <= set(_UNNAMED) or not theirs.labels):
        our_rest = their_rest = {}
    words = {loosely(word) for word in re.findall(r"[\w.]+", subject)}
    if not our_rest:
        # The mean of a condition is R's row for TRUE, whatever the condition is called.
        for column in their_rest.values():
            if len(stems := {re.sub("(TRUE|FALSE)$", "", str(label)) for label in column}) == 1 < len(set(column)):
                words.add(loosely(plain_term(stems.pop())))
        their_rest = {name: column for name, column in their_rest.items() if len(set(column)) > 1}

    def prefix(labels: Labels, names: Iterable[str], row: int) -> Spelling:
        pairs = zip(shared, names, strict=True)
        return tuple((plain_term if key == "term" else plain_label)(labels[name][row]) for key, name in pairs)

    mine = [[(*prefix(ours.labels, shared, row), s) for s in _ours(our_rest, row)] for row in range(len(ours))]
    others = [
        [(*prefix(theirs.labels, shared.values(), row), s) for s in _theirs(their_rest, row, words, bool(our_rest))]
        for row in range(len(theirs))
    ]
    found = np.full(len(ours), -1)
    for fold in _FOLDS:
        _match_the_rest(found, mine, others, fold)
    return found


def _ours(labels: Labels, row: int) -> set[str]:
    """As R might write the keys in one name: 'E', 'stypeE', 'E:api00', 'E.No'."""
    if list(labels) == ["term"]:
        return {plain_term(labels["term"][row])}
    choices = [(text := plain_label(column[row]), name + text) for name, column in labels.items()]
    orders = itertools.permutations(choices) if len(choices) < 4 else [tuple(choices)]
    joined = {glue.join(parts) for order in orders for parts in itertools.product(*order) for glue in ("", ".", ":")}
    return joined | {plain_term(text) for text in joined if ":" in text}


def _theirs(labels: Labels, row: int, words: set[str], is_keyed: bool) -> set[str]:
    """The labels in one name; and without what our keys leave unsaid, such as the variable or R's wrappers."""
    texts = [plain_label(column[row]) for column in labels.values()]
    name = ":".join(texts)
    if not is_keyed:
        variable = loosely(plain_term(name))
        return {""} if not texts or variable in words or variable.removesuffix("TRUE") in words else set()
    found = {name, plain_term(name), re.sub(r"^(interaction|factor|as\.factor)\(.*?\)", "", name)}
    found |= {name.partition("/")[0]} if loosely(name.partition("/")[2]) in words else set()
    for word in words:
        found |= {rest for rest in (name.removeprefix(f"{word}."), name.removeprefix(f"{word}:")) if rest != name}
        found |= {name.removesuffix(f":{word}")}
    if below := re.fullmatch(r"(.*)<=([-+.\de]+)(TRUE)?", loosely(plain_term(name))):
        found |= {plain_label(below[2]), f"{below[1]}:{plain_label(below[2])}"}
    return found


def _match_the_rest(
    found: IntArray, ours: list[list[Spelling]], theirs: list[list[Spelling]], fold: Callable[[str], str]
) -> None:
    owners: dict[Spelling, set[int]] = {}
    for row in set(range(len(theirs))) - set(found.tolist()):
        for spelling in theirs[row]:
            owners.setdefault(tuple(map(fold, spelling)), set()).add(row)
    candidates = {
        row: set().union(*(owners.get(tuple(map(fold, spelling)), ()) for spelling in ours[row]))
        for row in np.flatnonzero(found < 0).tolist()
    }
    claims = Counter(other for others in candidates.values() for other in others)
    for row, others in candidates.items():
        if len(others) == 1 and claims[other := others.pop()] == 1:
            found[row] = other


def left_over(theirs: Figures, found: IntArray) -> list[int]:
    """Their rows that are not ours. R's mean of a logical has a row for FALSE, which only repeats that for TRUE."""
    taken = set(found.tolist())
    names = {theirs.name(row) for row in taken - {-1}}
    others = (row for row in range(len(theirs)) if row not in taken)
    return [
        row for row in others if re.sub(r"(?<=[\w)])FALSE$", "TRUE", theirs.name(row)) not in names - {theirs.name(row)}
    ]
