"""The first pass over the sample: its size, gaps, ranges and levels, and a subsample that no batching changes."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from surveymiss._core import limits
from surveymiss._core.columns import Factor, kind_of, refuse_measurements_as_text, to_factor, to_numbers
from surveymiss._core.errors import DataError, counted, listed
from surveymiss._core.frames import Table
from surveymiss._core.types import BoolArray
from surveymiss.survey._integration.sample.batches import WHAT, Batches
from surveymiss.survey._integration.sample.gaps import GapRule, Gaps
from surveymiss.survey._integration.sample.outcome_summary import OutcomeSummary

SUBSAMPLE_ROWS = 50_000
_SHOWN = 6
_REMEDIES = {
    "raise": "Pass missing='omit' to leave them out. With method='balanced', 'level' and 'impute' keep a row that "
    "lacks a covariate.",
    "level": "Only a covariate's gaps can be kept. Drop these rows first.",
}


@dataclass(frozen=True)
class Profile:
    """`ranges`, `levels`, `outcome` and `subsample` describe the rows that are used, of which there are `complete`.

    `faults` has counts and first positions. `incomplete` counts the rows that are kept with a gap. The index of
    `subsample` holds how often each of its rows occurs, and `hashes` orders them.
    """

    size: int
    complete: int
    faults: dict[tuple[str, str], tuple[int, list[int]]]
    ranges: dict[str, tuple[float, float]]
    levels: dict[str, Counter[Any]]
    declared_order: dict[str, list[Any]]
    subsample: pd.DataFrame | None
    hashes: NDArray[np.uint64] | None
    outcome: OutcomeSummary | None
    incomplete: int

    def ordered_levels(self, name: str) -> list[Any]:
        declared = [level for level in self.declared_order.get(name, []) if level in self.levels[name]]
        return declared if len(declared) == len(self.levels[name]) else sorted(self.levels[name])

    def template(self, with_rows: bool) -> pd.DataFrame:
        """A small frame with every level and both ends of every range, from which formulas are learnt.

        Splines need more than that, and ask for it `with_rows`.
        """
        ends = {name: list(ends) for name, ends in self.ranges.items()}
        ends |= {name: self.ordered_levels(name) for name in self.levels}
        length = max(map(len, ends.values()))
        frame = pd.DataFrame({name: [v[i % len(v)] for i in range(length)] for name, v in ends.items()})
        if with_rows and self.subsample is not None:
            is_whole, rows = self.complete <= SUBSAMPLE_ROWS and not self.incomplete, self.subsample.dropna()
            frame = pd.concat([rows] if is_whole else [rows, frame], ignore_index=True)
        return frame.assign(**{name: pd.Categorical(frame[name], ends[name]) for name in self.levels})


@dataclass(frozen=True)
class Profiler:
    """Columns that are neither `categorical` nor `numeric` are read by their type.

    The `outcome`, if it is a bare column, is categorical only if its labels are text.
    """

    columns: Sequence[str]
    categorical: frozenset[str]
    numeric: frozenset[str]
    outcome: str | None
    gaps: Gaps
    takes_subsample: bool

    def profile(self, tables: Batches[Table], missing: GapRule) -> Profile:
        profile = tables.fold(self._of_batch, _merge)
        for (name, fault), (count, first) in profile.faults.items():
            if fault == "infinite" or missing != "omit":
                remedy = "Correct them." if fault == "infinite" else _REMEDIES.get(missing, _REMEDIES["level"])
                raise DataError(
                    f"Column {name!r} of {WHAT} is {fault} in {counted(count, 'row')} "
                    f"(position{'s' * (count > 1)} {listed(first)}). {remedy}"
                )
        if profile.complete < 2:
            raise DataError(f"There is {counted(profile.complete, 'complete row')} in {WHAT}: too few for a variance.")
        for name in self.columns:
            if name not in profile.ranges and not profile.levels.get(name):
                raise DataError(f"Column {name!r} has no value in {WHAT}. Leave it out of the formula.")
        for name in profile.levels.keys() - self.categorical - profile.declared_order.keys():
            refuse_measurements_as_text(pd.Series(list(profile.levels[name])), name)
        return profile

    def _is_categorical(self, column: pd.Series, name: str) -> bool:
        kind = kind_of(column)
        if name == self.outcome and kind == "category" and kind_of(pd.Series(column.cat.categories)) != "text":
            kind = "number"
        return name in self.categorical or (name not in self.numeric and kind in ("text", "category"))

    def _of_batch(self, table: Table) -> Profile:
        marked: dict[tuple[str, str], BoolArray] = {}
        order, numbers, factors, ends = {}, {}, {}, {}
        for name in self.columns:
            column = self.gaps.column(table, name)
            if self._is_categorical(column, name):
                factors[name] = to_factor(column)
                if name not in self.categorical and len(factors[name].levels) > limits.MODEL_COLUMNS:
                    refuse_measurements_as_text(column, name)
                _check_level_count(name, len(factors[name].levels))
                if kind_of(column) == "category":
                    order[name] = column.cat.categories.tolist()
                marked[name, "missing"] = factors[name].codes < 0
            else:
                numbers[name] = to_numbers(column, name)
                ends[name] = numbers[name].min(), numbers[name].max()
                if not np.isfinite(ends[name]).all():
                    marked[name, "missing"], marked[name, "infinite"] = np.isnan(numbers[name]), np.isinf(numbers[name])
        kept = [marked.pop((name, "missing")) for name in self.gaps.kept if (name, "missing") in marked]
        faults = {key: mask for key, mask in marked.items() if mask.any()}
        keep: Any = ~np.logical_or.reduce(list(faults.values())) if faults else slice(None)
        complete = int(keep.sum()) if faults else len(table)
        numbers = {name: values[keep] for name, values in numbers.items()}
        factors = {name: Factor(factor.codes[keep], factor.levels) for name, factor in factors.items()}
        if faults or kept:
            ends = {name: (np.fmin.reduce(v), np.fmax.reduce(v)) for name, v in numbers.items() if complete}
        rows = hashes = outcome = None
        if self.takes_subsample and complete:
            values = numbers | {name: _labels(factor) for name, factor in factors.items()}
            frame = pd.DataFrame({name: values[name] for name in self.columns}, np.ones(complete), copy=False)
            rows, hashes = _thin(frame, None, complete)
        if self.outcome in numbers and complete:
            outcome = OutcomeSummary.of(self.outcome, numbers[self.outcome])
        return Profile(
            size=len(table),
            complete=complete,
            faults={key: (int(mask.sum()), np.flatnonzero(mask)[:_SHOWN].tolist()) for key, mask in faults.items()},
            ranges={name: (float(low), float(high)) for name, (low, high) in ends.items() if not np.isnan(low)},
            levels={name: _level_counts(factor) for name, factor in factors.items()},
            declared_order=order,
            subsample=rows,
            hashes=hashes,
            outcome=outcome,
            incomplete=int(np.logical_or.reduce(kept)[keep].sum()) if kept else 0,
        )


def _level_counts(factor: Factor) -> Counter[Any]:
    counts = np.bincount(factor.codes + 1, minlength=len(factor.levels) + 1)[1:]
    return +Counter(dict(zip(factor.levels.tolist(), counts.tolist(), strict=True)))


def _labels(factor: Factor) -> NDArray[Any]:
    if (factor.codes >= 0).all():
        return factor.levels[factor.codes]
    is_number = factor.levels.dtype.kind in "iubf"
    levels = np.append(factor.levels.astype(float if is_number else object), np.nan)
    return np.asarray(levels[factor.codes])


def _check_level_count(name: str, count: int) -> None:
    limits.check_limit(f"Levels of {name!r}", count, limits.MODEL_COLUMNS, "Merge some, or use it as a number.")


def _hashes(rows: pd.DataFrame) -> NDArray[np.uint64]:
    # An integer code hashes as its float does, since a batch with a gap has floats.
    floats = rows.astype({name: float for name in rows if rows[name].dtype.kind in "iub"})
    # Blocks that stay in the cache are hashed twice as fast.
    blocks = (floats.iloc[start : start + 2**16] for start in range(0, len(rows), 2**16))
    return np.concatenate([pd.util.hash_pandas_object(block, index=False).to_numpy() for block in blocks])


def _thin(
    rows: pd.DataFrame, hashes: NDArray[np.uint64] | None, complete: int
) -> tuple[pd.DataFrame, NDArray[np.uint64] | None]:
    """All the rows of a small sample; of a large one, the distinct rows with the smallest hashes, in their order."""
    if complete <= SUBSAMPLE_ROWS:
        return rows, None
    hashes = _hashes(rows) if hashes is None else hashes
    # Hashes are uniform, so a cut leaves few to sort. Only where rows repeat does it leave too few.
    for share in (1.2 * SUBSAMPLE_ROWS / len(rows), 1):
        low = np.flatnonzero(hashes <= np.uint64(min(int(share * 2**64), 2**64 - 1)))
        smallest, first, distinct = np.unique(hashes[low], return_index=True, return_inverse=True)
        if len(first) >= SUBSAMPLE_ROWS:
            break
    counts = np.bincount(distinct, rows.index.to_numpy()[low])
    return rows.take(low[first[:SUBSAMPLE_ROWS]]).set_axis(counts[:SUBSAMPLE_ROWS]), smallest[:SUBSAMPLE_ROWS]


def _merge(first: Profile, second: Profile) -> Profile:
    faults = dict(first.faults)
    for key, (count, positions) in second.faults.items():
        before, earlier = faults.get(key, (0, []))
        faults[key] = (before + count, [*earlier, *(first.size + row for row in positions)][:_SHOWN])
    ranges = dict(first.ranges)
    for name, (low, high) in second.ranges.items():
        known = ranges.get(name, (low, high))
        ranges[name] = (min(low, known[0]), max(high, known[1]))
    levels = dict(first.levels)
    for name, counts in second.levels.items():
        levels[name] = levels.get(name, Counter()) + counts
        _check_level_count(name, len(levels[name]))
    complete = first.complete + second.complete
    rows = hashes = None
    if parts := [(own.subsample, own.hashes) for own in (first, second) if own.subsample is not None]:
        if complete > SUBSAMPLE_ROWS:
            hashes = np.concatenate([_hashes(frame) if known is None else known for frame, known in parts])
        rows, hashes = _thin(pd.concat([frame for frame, _ in parts]), hashes, complete)
    outcome = first.outcome or second.outcome
    if first.outcome is not None and second.outcome is not None:
        outcome = first.outcome.merge(second.outcome)
    order, incomplete = second.declared_order | first.declared_order, first.incomplete + second.incomplete
    return Profile(first.size + second.size, complete, faults, ranges, levels, order, rows, hashes, outcome, incomplete)
