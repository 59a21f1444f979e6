"""Reasons to doubt an estimate under a pattern graph, each with its remedy."""

import math

import numpy as np

from surveymiss._core.errors import listed
from surveymiss._core.weighted import effective_size
from surveymiss.missing._conditionals.densities import ConditionalName, cells
from surveymiss.missing._conditionals.shrinkage import MOST_SHRINKAGE, count_slopes, missing_rows, shrinkage
from surveymiss.missing._data import observes
from surveymiss.missing._graphs.propensity import PatternPropensity, SelectionModels
from surveymiss.missing._graphs.structure import Structure

_SHRUNK = "Their odds are shrunk towards a constant, by a standard normal prior on the slopes of orthonormal terms."
_REMEDIES = {
    "rare": f"have too few rows for their odds. {_SHRUNK}",
    "separated": f"are separated from their parents. {_SHRUNK} Simplify the odds, or choose other parents.",
    "unmatched": "have cells that their parents lack, which no weight can stand for. Merge levels.",
}
_LEAST_EFFICIENCY, _MOST_LOST = 0.2, 0.1


def of_weights(structure: Structure, models: SelectionModels, propensity: PatternPropensity) -> list[str]:
    messages = [
        f"The patterns {listed(patterns)}{structure.where} {text}"
        for remedy, text in _REMEDIES.items()
        if (patterns := [pattern for pattern, model in models.odds.items() if model.remedy == remedy])
    ]
    messages += [
        f"The tilt of pattern {pattern}{structure.where} changes the total weight across "
        f"{listed(normaliser.disagreement)}, which it should leave alone, so its effect is not the one stated. Add "
        "terms in those columns to odds=, or lessen the tilt."
        for pattern, normaliser in models.normalisers.items()
        if normaliser.disagreement
    ]
    totals = {pattern: structure.data.weights[rows] for pattern, rows in structure.weighted_rows.items()}
    own = totals[structure.codebook.complete]
    weights = own * propensity.inverse
    if effective_size(weights) < _LEAST_EFFICIENCY * effective_size(own):
        messages.append(
            f"A few rows carry the estimate: the {len(own):,} complete rows{structure.where} count as "
            f"{effective_size(weights):.0f}, and one has {weights.max() / weights.sum():.0%} of the weight. Intervals "
            "may be too narrow. Simplify the odds, lessen a tilt, or compare method='regression'."
        )
    share = weights.sum() / sum(part.sum() for part in totals.values())
    if abs(share - 1) > _MOST_LOST:
        messages.append(
            f"The weighted complete rows{structure.where} stand for {share:.0%} of the sample, not 100%. The odds are "
            "wrong or overfitted, or some incomplete rows are unlike any complete ones. Compare other odds."
        )
    return messages


def of_complete_rows(structure: Structure) -> list[str]:
    """Every path through the graph ends at the complete rows, so every method rests on them."""
    codebook, complete = structure.codebook, structure.counts[structure.codebook.complete]
    size, slopes = sum(structure.counts.values()), count_slopes(codebook, codebook.everything) - 1
    if shrinkage(slopes, complete) * (size - complete) / math.sqrt(size) <= MOST_SHRINKAGE:
        return []
    return [
        f"Only {complete:,} of the {size:,} rows{structure.where} are complete, which is too few for "
        f"{len(codebook.names)} columns, so the estimates may be biased. Use ChainedEquations, which learns from "
        "every row, or fewer columns."
    ]


def of_conditionals(structure: Structure, kind: ConditionalName) -> list[str]:
    codebook, messages = structure.codebook, []
    small = [
        pattern
        for pattern, children in structure.children.items()
        if children and missing_rows(len(codebook.numeric(codebook.observed(pattern))), structure.counts[pattern])
    ]
    if small:
        remedy = "Their covariances are shrunk towards the complete rows'. " if kind == "gaussian" else ""
        messages.append(
            f"The parents {listed(small)}{structure.where} have few rows. {remedy}Consider a graph that does "
            "without them."
        )
    unmatched = {pattern: count for pattern in structure.values if (count := _unmatched_rows(structure, pattern))}
    if unmatched:
        messages.append(
            f"{sum(unmatched.values()):,} rows of the patterns {listed(unmatched)}{structure.where} have combinations "
            "of categories that their parents lack. They borrow from the nearest combinations. Merge rare levels."
        )
    return messages


def _unmatched_rows(structure: Structure, pattern: str) -> int:
    codebook = structure.codebook
    variables = codebook.categorical(codebook.observed(pattern))
    parents = structure.parents[pattern]
    if not (variables and parents):
        return 0
    sources = dict.fromkeys(parent if observes(parent, pattern) else codebook.complete for parent in parents)
    own = structure.values[pattern]
    cell, _ = cells(np.concatenate([own, *(structure.values[source] for source in sources)]), variables, codebook)
    return int((~np.isin(cell[: len(own)], cell[len(own) :])).sum())
