"""The groups of a `by=`: their cells in the reference, and their rows in the sample."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from surveymiss._core.columns import compact
from surveymiss._core.groups import Groups, group_rows
from surveymiss._core.types import FloatArray, IntArray
from surveymiss._models.random_effects.design import parents
from surveymiss.survey._integration.multilevel.cells import Cells
from surveymiss.survey._integration.multilevel.reduction import distinct_rows


@dataclass(frozen=True)
class Group:
    """
    Attributes
    ----------
    cells, unknown : its cells, and the number of units in each whose outcome must be predicted.
    size : all its units.
    sample_rows : its distinct rows of the sample.
    known_rows : those, if they are among its units; otherwise none.
    reference_rows, cell_of_row : its rows among the reference's that count, and the place of each among `cells`.
    """

    cells: IntArray
    unknown: FloatArray
    size: float
    sample_rows: IntArray
    known_rows: IntArray
    reference_rows: IntArray
    cell_of_row: IntArray


@dataclass(frozen=True)
class Split:
    """`unmodelled` are the columns of which the model knows nothing. `rows` counts each group's in the sample."""

    labels: Groups
    groups: list[Group]
    unmodelled: list[str]
    rows: FloatArray


def counts_units(cells: Cells) -> bool:
    """Whether the reference's weights are numbers of units, and not shares or weights that were scaled to average 1."""
    weights = cells.reference.weights[cells.positions]
    is_scaled = cells.reference.is_sampled and abs(weights.mean() - 1) < 0.02
    return bool(weights.sum() >= cells.counts.sum() and not is_scaled)


def is_census(cells: Cells) -> bool:
    """Whether the reference counts whole units, without error."""
    return not cells.reference.is_sampled and counts_units(cells) and not (cells.reference.weights % 1).any()


def holds_sample(cells: Cells) -> bool:
    """Whether a census has room in each cell for the sample's rows, which are then taken to be some of its units."""
    units = np.bincount(cells.of_reference, cells.reference.weights[cells.positions], len(cells.design))
    return is_census(cells) and bool((cells.sums() <= units).all())


def split(cells: Cells, by: Sequence[str]) -> Split:
    table, weights = cells.reference.table(by), cells.reference.weights[cells.positions]
    is_used = np.zeros(len(table), dtype=bool)
    is_used[cells.positions] = True
    labels = group_rows(table, by, is_used)
    codes = labels.codes[cells.positions]
    carriers = {name: _carrier(cells, name, table.factor(name).codes[cells.positions]) for name in by}
    unmodelled = [name for name, carrier in carriers.items() if carrier is None]
    of_sample = np.full(len(cells.counts), -1)
    if not unmodelled:
        combinations = distinct_rows(cells.frame, [name for name in carriers.values() if name])[0]
        group_of = np.full(combinations.count, -1)
        group_of[combinations.codes[cells.of_reference]] = codes
        of_sample = group_of[combinations.codes[cells.of_sample]]
    is_part = not unmodelled and holds_sample(cells)
    known = cells.sums(float(is_part))
    groups = []
    for rows, own in zip(_members(codes, labels.count), _members(of_sample, labels.count), strict=True):
        place, distinct, _ = compact(cells.of_reference[rows], len(cells.design))
        units = np.bincount(place, weights[rows])
        groups.append(
            Group(distinct, units - known[distinct], units.sum(), own, own if is_part else own[:0], rows, place)
        )
    counts = np.array([np.nan if unmodelled else cells.counts[group.sample_rows].sum() for group in groups])
    return Split(labels, groups, unmodelled, counts)


def _members(codes: IntArray, count: int) -> list[IntArray]:
    return Groups(codes, {}, count).rows()


def _carrier(cells: Cells, name: str, codes: IntArray) -> str | None:
    """The model's column that fixes this one: itself, or one of areas, as counties fix their states."""
    if name in cells.formula.covariates:
        return name
    for area in cells.formula.grouping:
        if parents(distinct_rows(cells.frame, [area])[0].codes[cells.of_reference], codes) is not None:
            return area
    return None
