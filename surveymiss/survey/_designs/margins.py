"""Published margins: reading them, the one rule for their rounding, and a table that has them all."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from surveymiss._core import limits
from surveymiss._core.errors import DataError, listed
from surveymiss._core.frames import Table
from surveymiss._core.options import as_names
from surveymiss._core.types import FloatArray, IntArray
from surveymiss._models.totals import Distance, Totals

Cell = tuple[Any, ...]
CellTotals = dict[Cell, float]

# Published tables are rounded, and shares more coarsely than counts. Beyond these gaps they are not of one population.
_COUNTS_APART, _SHARES_APART = 0.005, 0.02
# Beside percentages, a margin must sum to this many times 100 to be taken for counts, and not for a mistake.
_CLEARLY_COUNTS = 2


@dataclass(frozen=True)
class Margin:
    """The count of each cell of some columns. Empty cells are left out."""

    names: tuple[str, ...]
    counts: CellTotals

    @classmethod
    def read(cls, names: tuple[str, ...], totals: Any, may_repeat: bool = False) -> "Margin":
        """From a mapping, a Series, or a frame with the columns and one of counts."""
        label = _label(names)
        if isinstance(totals, Mapping | pd.Series):
            pairs = [(key if isinstance(key, tuple) else (key,), count) for key, count in totals.items()]
        else:
            table = Table(totals, f"the margin of {label}")
            table.require(*names)
            others = [name for name in table.names if name not in names]
            if len(others) != 1:
                raise DataError(f"The margin of {label} needs one column of counts, but has {listed(table.names)}.")
            keys = zip(*(table.column(name).tolist() for name in names), strict=True)
            pairs = list(zip(keys, table.numbers(others[0]).tolist(), strict=True))
        counts: CellTotals = defaultdict(float)
        for key, count in pairs:
            if len(key) != len(names) or any(pd.isna(level) for level in key):
                raise DataError(f"In the margin of {label}, {key!r} must have a level for each column.")
            if not (isinstance(count, Real) and 0 <= float(count) < math.inf):
                raise DataError(f"In the margin of {label}, the count of {listed(key)} is {count!r}, not zero or more.")
            if key in counts and not may_repeat:
                raise DataError(f"The margin of {label} has {listed(key)} twice. Give one count for each level.")
            counts[key] += float(count)
        if not any(counts.values()):
            raise DataError(f"The margin of {label} counts no one.")
        return cls(names, {key: count for key, count in counts.items() if count > 0})

    @property
    def label(self) -> str:
        return _label(self.names)

    @property
    def total(self) -> float:
        return math.fsum(self.counts.values())

    @property
    def whole(self) -> int | None:
        """1 or 100, if that is what the margin sums to but for rounding."""
        return next((whole for whole in (1, 100) if abs(self.total / whole - 1) <= _SHARES_APART + 1e-12), None)

    def scaled_to(self, total: float) -> "Margin":
        factor = total / self.total
        return replace(self, counts={cell: count * factor for cell, count in self.counts.items()})

    def cells_of(self, names: Sequence[str]) -> list[Cell]:
        places = [self.names.index(name) for name in names]
        return [tuple(cell[place] for place in places) for cell in self.counts]

    def summed_to(self, names: Sequence[str]) -> "Margin":
        counts: CellTotals = defaultdict(float)
        for cell, count in zip(self.cells_of(names), self.counts.values(), strict=True):
            counts[cell] += count
        return Margin(tuple(names), dict(counts))


def _label(names: Sequence[str]) -> str:
    return " by ".join(map(repr, names))


def read_margins(margins: Mapping[Any, Any], may_repeat: bool = False) -> list[Margin]:
    return [Margin.read(as_names(names, "margins"), totals, may_repeat) for names, totals in margins.items()]


@dataclass(frozen=True)
class Reconciled:
    """Margins as shares that agree wherever they overlap. `sizes` are the sums of those that were given as counts."""

    margins: list[Margin]
    sizes: list[float]
    remarks: tuple[str, ...]


def reconciled(margins: Sequence[Margin]) -> Reconciled:
    """Each margin is scaled to the later ones on what it shares with them, which is where R's raking ends."""
    counts = [margin for margin in margins if margin.whole is None]
    shares = [margin for margin in margins if margin.whole is not None]
    if counts:
        smallest, largest = (pick(counts, key=lambda margin: margin.total) for pick in (min, max))
        if largest.total > (1 + _COUNTS_APART) * smallest.total:
            raise _disagreement(smallest, largest)
        for margin in shares:
            if smallest.total < _CLEARLY_COUNTS * margin.total:
                raise _disagreement(margin, smallest)
    remarks = []
    totals = [margin.total for margin in margins]
    if totals and max(totals) > (1 + 1e-9) * min(totals):
        shown = " and ".join(dict.fromkeys(f"{total:,.10g}" for total in totals))
        remarks.append(f"The margins sum to {shown}. Each was rescaled to one population.")
    elif shares and not math.isclose(totals[0], shares[0].whole or 1):
        remarks.append(f"The margins sum to {totals[0]:,.10g}. If they are rounded shares, only their ratios count.")
    agreed: list[Margin] = []
    for margin in reversed(margins):
        given = margin.scaled_to(1)
        fitted, gap = _agreeing(given, agreed, _SHARES_APART if shares else _COUNTS_APART)
        agreed.insert(0, fitted)
        if gap > 1e-9:
            remarks.append(f"The margin of {margin.label} was moved by up to {gap:.2%}, to agree with the later ones.")
    return Reconciled(agreed, [margin.total for margin in counts], tuple(remarks))


def _disagreement(first: Margin, second: Margin) -> DataError:
    return DataError(
        f"The margins disagree, and seem to count different populations: that of {first.label} sums to "
        f"{first.total:,.10g}, and that of {second.label} to {second.total:,.10g}. Check that they leave no level "
        "out, or give each as shares."
    )


def _agreeing(margin: Margin, later: Sequence[Margin], allowed: float) -> tuple[Margin, float]:
    """The margin with the later ones' shares of the columns that it has in common with them; and the largest move."""
    overlaps = [(other, [name for name in margin.names if name in other.names]) for other in later]
    overlaps = [(other, names) for other, names in overlaps if names]
    if not overlaps:
        return margin, 0.0
    targets, gap = [other.summed_to(names) for other, names in overlaps], 0.0
    for target in targets:
        own = margin.summed_to(target.names).counts
        gap = max(gap, *(abs(own.get(cell, 0) - target.counts.get(cell, 0)) for cell in own.keys() | target.counts))
    positions = [_positions(margin.cells_of(target.names), target) for target in targets]
    shares = _raked(np.array(list(margin.counts.values())), positions, targets) if gap <= allowed else None
    if shares is None:
        raise _no_table([margin, *(other for other, _ in overlaps)], f", by {gap:.1%} of the population in one cell")
    return Margin(margin.names, {cell: s for cell, s in zip(margin.counts, shares.tolist(), strict=True) if s}), gap


def _no_table(margins: Sequence[Margin], detail: str = "") -> DataError:
    return DataError(
        f"The margins of {', and of '.join(margin.label for margin in margins)} disagree{detail}. No table has them "
        "all: check their levels, or leave one out."
    )


def _positions(cells: Sequence[Cell], margin: Margin) -> IntArray:
    """Each cell's place in the margin, or -1 if it is empty there."""
    position = {cell: index for index, cell in enumerate(margin.counts)}
    return np.array([position.get(cell, -1) for cell in cells])


def _raked(shares: FloatArray, positions: Sequence[IntArray], margins: Sequence[Margin]) -> FloatArray | None:
    kept = np.flatnonzero(np.min(positions, axis=0) >= 0)
    if not kept.size:
        return None
    targets = [np.array(list(margin.counts.values())) for margin in margins]
    found = Totals.of_margins([own[kept] for own in positions], targets, Distance("raking")).meet(shares[kept])
    if found is None:
        return None
    raked = np.zeros(len(shares))
    raked[kept] = shares[kept] * found.factors
    return raked


def population_size(agreed: Reconciled, size: float | None) -> float | None:
    """The size that was stated, or the mean of the margins that are counts, or None."""
    if size is not None and not (isinstance(size, Real) and 0 < size < math.inf):
        raise DataError(f"size={size!r} must be a positive number.")
    if not agreed.sizes:
        return size
    total = float(np.mean(agreed.sizes))
    if size is not None and abs(size / total - 1) > _COUNTS_APART:
        raise DataError(f"The margins sum to {total:,.10g}, but size={size:,.10g}. Give shares, or leave size out.")
    return size or total


def table_with(margins: Sequence[Margin]) -> tuple[dict[str, Any], FloatArray]:
    """The columns of some cells, and their shares, that have these margins. Nothing else about them is true."""
    blocks = [_joint(linked) for linked in _linked_sets(margins)]
    # Unrelated blocks are laid side by side along [0, 1], which needs far fewer cells than crossing them.
    ends = [np.cumsum(shares.ravel()) / shares.sum() for _, shares in blocks]
    cuts = np.unique(np.concatenate([[0.0, 1.0], *ends]).clip(0, 1))
    widths = np.diff(cuts)
    middles, widths = (cuts[:-1] + widths / 2)[widths > 1e-14], widths[widths > 1e-14]
    columns = {}
    for (levels, shares), own in zip(blocks, ends, strict=True):
        cells = np.unravel_index(own.searchsorted(middles), shares.shape)
        for name, codes in zip(levels, cells, strict=True):
            columns[name] = [levels[name][code] for code in codes]
    return columns, widths


def _linked_sets(margins: Sequence[Margin]) -> list[list[Margin]]:
    """Margins that share a column, directly or through others."""
    sets: list[list[Margin]] = []
    for margin in margins:
        touches = [any(set(other.names) & set(margin.names) for other in linked) for linked in sets]
        joined = [other for linked, touch in zip(sets, touches, strict=True) if touch for other in linked]
        sets = [linked for linked, touch in zip(sets, touches, strict=True) if not touch] + [[*joined, margin]]
    return sets


def _joint(margins: Sequence[Margin]) -> tuple[dict[str, list[Any]], FloatArray]:
    """Each column's levels, and the shares of a table with an axis for each that has the overlapping margins."""
    codes: dict[str, dict[Any, int]] = defaultdict(dict)
    for margin in margins:
        for cell in margin.counts:
            for name, level in zip(margin.names, cell, strict=True):
                codes[name].setdefault(level, len(codes[name]))
    shape = [len(own) for own in codes.values()]
    limits.check_limit("Cells of the overlapping margins", math.prod(shape), 10**7, "Use fewer or coarser tables.")
    positions = []
    for margin in margins:
        table = np.full([len(codes[name]) if name in margin.names else 1 for name in codes], -1)
        for index, cell in enumerate(margin.counts):
            level_of = dict(zip(margin.names, cell, strict=True))
            table[tuple(own[level_of[name]] if name in level_of else 0 for name, own in codes.items())] = index
        positions.append(np.broadcast_to(table, shape).ravel())
    if len(margins) == 1:
        shares: FloatArray | None = np.array([*margins[0].counts.values(), 0.0])[positions[0]]
    else:
        shares = _raked(np.full(math.prod(shape), 1 / math.prod(shape)), positions, margins)
    if shares is None:
        raise _no_table(margins)
    return {name: list(own) for name, own in codes.items()}, shares.reshape(shape)
