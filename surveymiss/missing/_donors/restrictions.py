"""Identifying restrictions: which patterns lend the distribution of a missing value."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, Protocol

from surveymiss._core.errors import DataError, listed
from surveymiss._core.options import check_choice, check_count
from surveymiss.missing._data import check_pattern, observes

RestrictionName = Literal["complete", "available", "neighboring"]
DonorSets = list[tuple[tuple[str, ...], float]]


@dataclass(frozen=True)
class Need:
    """Rows of `pattern` need `column`. A donor must observe `needed`, as the `eligible` patterns in the data do."""

    pattern: str
    column: str
    needed: str
    eligible: tuple[str, ...]


class Restriction(Protocol):
    def _donor_sets(self, need: Need) -> DonorSets:
        """Sets of donor patterns, each with its probability."""

    def __str__(self) -> str:
        """The donors, in words that follow 'a missing value is distributed as in'."""


@dataclass(frozen=True)
class _Complete:
    def _donor_sets(self, need: Need) -> DonorSets:
        return [(tuple(pattern for pattern in need.eligible if "0" not in pattern), 1.0)]

    def __str__(self) -> str:
        return "the complete rows (complete case)"


@dataclass(frozen=True)
class _Available:
    def _donor_sets(self, need: Need) -> DonorSets:
        return [(need.eligible, 1.0)]

    def __str__(self) -> str:
        return "all the rows that have both (available case)"


@dataclass(frozen=True)
class Nearest:
    """Donors that have the needed variables and at most `k` others. Zero is the neighbouring case.

    Examples
    --------
    >>> from surveymiss import missing
    >>> print(missing.Nearest(2))
    the rows that have both and at most 2 more of the columns (2-nearest case)
    """

    k: int

    def __post_init__(self) -> None:
        check_count("k", self.k, 0)

    def _donor_sets(self, need: Need) -> DonorSets:
        return [(tuple(p for p in need.eligible if p.count("1") - need.needed.count("1") <= self.k), 1.0)]

    def __str__(self) -> str:
        if not self.k:
            return "the rows that have both and nothing more (neighbouring case)"
        return f"the rows that have both and at most {self.k} more of the columns ({self.k}-nearest case)"


@dataclass(frozen=True, init=False)
class Donors:
    """Your own donor patterns.

    Parameters
    ----------
    donors : mapping or function
        ``{pattern: [donor patterns]}``, of which each step takes those that observe what it needs;
        ``{pattern: {column: [donor patterns]}}``; or a function of the pattern and the column's name.
    otherwise : restriction, optional
        For whatever the mapping leaves out.

    Examples
    --------
    >>> from surveymiss import missing
    >>> print(missing.Donors({"100": {"week2": ["110"]}}, otherwise="complete"))
    the chosen patterns (110 for week2 in 100), and otherwise in the complete rows (complete case)
    """

    donors: tuple[tuple[str, str | None, tuple[str, ...]], ...] | Callable[[str, str], Iterable[str]]
    otherwise: Restriction | None

    def __init__(
        self, donors: Mapping[str, Any] | Callable[[str, str], Iterable[str]], *, otherwise: Any = None
    ) -> None:
        if not (callable(donors) or isinstance(donors, Mapping)):
            raise DataError("Donors takes a mapping such as {'10': ['11']}, or a function of a pattern and a column.")
        entries = (
            donors
            if callable(donors)
            else tuple(
                (check_pattern(pattern), column, _as_patterns(chosen, len(pattern)))
                for pattern, entry in donors.items()
                for column, chosen in (entry.items() if isinstance(entry, Mapping) else [(None, entry)])
            )
        )
        object.__setattr__(self, "donors", entries)
        object.__setattr__(self, "otherwise", None if otherwise is None else as_restriction(otherwise))

    def _donor_sets(self, need: Need) -> DonorSets:
        column: str | None = need.column
        if callable(self.donors):
            chosen = _as_patterns(self.donors(need.pattern, need.column), len(need.pattern))
        else:
            found = [entry for entry in self.donors if entry[0] == need.pattern and entry[1] in (None, column)]
            if not found and self.otherwise is not None:
                return self.otherwise._donor_sets(need)
            if not found:
                raise DataError(
                    f"Donors names none for {column!r} in pattern {need.pattern}. Add them, or give otherwise=."
                )
            _, column, chosen = found[0]
        unable = [pattern for pattern in chosen if not observes(pattern, need.needed)]
        if unable and column is not None:
            raise DataError(
                f"Pattern {unable[0]} cannot lend {column!r} to {need.pattern}: a donor must observe {need.needed}."
            )
        return [(tuple(pattern for pattern in need.eligible if pattern in chosen), 1.0)]

    def __str__(self) -> str:
        if callable(self.donors):
            return "the patterns that a function chooses"
        entries = "; ".join(
            f"{', '.join(chosen)} for {'' if column is None else f'{column} in '}{pattern}"
            for pattern, column, chosen in self.donors
        )
        return f"the chosen patterns ({entries})" + (f", and otherwise in {self.otherwise}" if self.otherwise else "")


@dataclass(frozen=True, init=False)
class Mixture:
    """A random choice among restrictions, made afresh for each missing value; or, as ``order=``, among orders.

    Parameters
    ----------
    parts : mapping or list
        ``{part: probability}``, or the parts alone.
    weights : list of float, optional
        The probabilities of a list of parts; by default equal.

    Examples
    --------
    >>> from surveymiss import missing
    >>> missing.Mixture({"complete": 0.25, missing.Nearest(1): 0.75}).weights
    (0.25, 0.75)
    >>> missing.Mixture([["a", "b"], ["b", "a"]]).parts
    (('a', 'b'), ('b', 'a'))
    """

    parts: tuple[Any, ...]
    weights: tuple[float, ...]

    def __init__(self, parts: Mapping[Any, float] | Sequence[Any], weights: Sequence[float] | None = None) -> None:
        if isinstance(parts, str) or not len(parts) or (isinstance(parts, Mapping) and weights is not None):
            raise DataError("Mixture takes {part: probability}, or a list of parts and a list of their probabilities.")
        if weights is None:
            weights = list(parts.values()) if isinstance(parts, Mapping) else [1 / len(parts)] * len(parts)
        if len(weights) != len(parts) or min(weights) < 0 or not math.isclose(sum(weights), 1):
            raise DataError(f"A Mixture needs a probability for each part, adding up to 1, unlike {listed(weights)}.")
        object.__setattr__(self, "parts", tuple(tuple(part) if isinstance(part, list) else part for part in parts))
        object.__setattr__(self, "weights", tuple(map(float, weights)))

    def _weighted(self) -> list[tuple[Any, float]]:
        return [(part, weight) for part, weight in zip(self.parts, self.weights, strict=True) if weight]

    def _donor_sets(self, need: Need) -> DonorSets:
        return [
            (donors, weight * share)
            for part, weight in self._weighted()
            for donors, share in as_restriction(part)._donor_sets(need)
        ]

    def __str__(self) -> str:
        words = (
            f"{weight:.0%} {' then '.join(part) if isinstance(part, tuple) else as_restriction(part)}"
            for part, weight in self._weighted()
        )
        return f"a mixture of {' and '.join(words)}"


def as_restriction(restriction: Any) -> Restriction:
    if isinstance(restriction, Nearest | Donors | Mixture):
        return restriction
    check_choice("restriction", restriction, RestrictionName)
    named: dict[str, Restriction] = {"complete": _Complete(), "available": _Available(), "neighboring": Nearest(0)}
    return named[restriction]


def check_names(restriction: Any, columns: Sequence[str]) -> None:
    """Refuse entries of Donors that could never apply."""
    if isinstance(restriction, Mixture):
        for part in restriction.parts:
            check_names(part, columns)
    elif isinstance(restriction, Donors):
        check_names(restriction.otherwise, columns)
        for pattern, column, _ in () if callable(restriction.donors) else restriction.donors:
            gaps = [
                name for name, digit in zip(columns, check_pattern(pattern, len(columns)), strict=True) if digit == "0"
            ]
            if column is not None and column not in gaps:
                raise DataError(f"Donors names {column!r} for pattern {pattern}, which lacks only {listed(gaps)}.")


def _as_patterns(chosen: Iterable[str], length: int) -> tuple[str, ...]:
    return tuple(check_pattern(pattern, length) for pattern in ([chosen] if isinstance(chosen, str) else chosen))
