"""Whether a model's assumption is missing at random (MAR), in the words that are printed under its results."""

from collections.abc import Iterable
from itertools import pairwise

from surveymiss.missing._data import Incomplete, fullest_first, observes


def are_nested(patterns: Iterable[str]) -> bool:
    """Whether the patterns are those of dropout, in some order of the columns."""
    return all(observes(*pair) for pair in pairwise(fullest_first(list(set(patterns)))))


def describe_mar(data: Incomplete, borrows_from_all: bool, remedy: str) -> str:
    """MAR is the available-case restriction under dropout (Molenberghs and others 1998), and no restriction otherwise.

    `borrows_from_all` says whether the model is that restriction, and `remedy` is the option that would make it so.
    """
    if not data.gaps:
        return ""
    is_dropout = all(map(are_nested, data.rows))
    if is_dropout and borrows_from_all:
        return " For these patterns that is MAR."
    has_covariates = len(data.codebook.names) > data.codebook.incomplete or bool(data.groups.keys)
    holds = "depend only on the given columns and groups" if has_covariates else "are completely at random"
    if is_dropout:
        return f" This is not MAR, but it holds if the gaps {holds}. For MAR, use {remedy} or ChainedEquations."
    return f" With scattered gaps this is not MAR, but it holds if they {holds}. For MAR, use ChainedEquations."
