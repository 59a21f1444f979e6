"""Direct standardization: poststratification of each group to one standard population's shares."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from surveymiss._core.errors import DataError, listed
from surveymiss._core.groups import group_rows
from surveymiss._core.options import as_points
from surveymiss._inference.rows import Standard
from surveymiss.survey._designs.adjustments import Poststrata, poststrata
from surveymiss.survey._designs.margins import Margin
from surveymiss.survey._designs.sample import WeightedSample


def standardized(
    sample: WeightedSample, column: str, shares: Mapping[Any, float] | Sequence[float], within: tuple[str, ...]
) -> WeightedSample:
    table, used = sample.table, sample.weights != 0
    table.require(column)
    if column in within:
        raise DataError(f"within= names the groups to compare, and not {column!r} itself.")
    levels = group_rows(table, [column], used)
    if not hasattr(shares, "keys") and np.ndim(shares) == 1:
        given = as_points(shares, "shares")
        if len(given) != levels.count:
            raise DataError(f"Give a share for each level of {column!r}: {listed(levels.labels(), 30)}.")
        shares = dict(zip(levels.labels(), given, strict=True))
    standard = poststrata(table, sample.weights, Margin.read((column,), shares)).totals
    standard = standard / standard.sum()

    groups = group_rows(table, within, used)
    cell = np.where(used, groups.codes * levels.count + levels.codes, 0)
    sums = np.bincount(cell, sample.weights, minlength=groups.count * levels.count).reshape(groups.count, -1)
    labels = tuple(
        ", ".join(filter(None, [groups.label(group), levels.label(level)]))
        for group in range(groups.count)
        for level in range(levels.count)
    )
    cells = Poststrata(cell, np.outer(sums.sum(axis=1), standard).ravel(), labels)
    step = (
        "standardize",
        {"column": column, "within": within, "shares": standard, "levels": levels.codes, "groups": groups.codes},
    )
    return replace(
        sample.adjusted(cells, step, (column, *within)),
        remarks=(*sample.remarks, f"Standardized by {column}" + f" within {', '.join(within)}" * bool(within) + "."),
        standard=Standard(column, levels.codes, standard),
    )
