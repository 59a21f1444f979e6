"""Deleting values by a known mechanism."""

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from surveymiss._core.errors import DataError, counted, listed, refuse_rows
from surveymiss._core.frames import Table
from surveymiss._core.options import as_generator, as_names, check_choice, refuse_unused
from surveymiss._core.types import BoolArray, FloatArray, Frame, IntArray, Names, Seed
from surveymiss.missing._data import check_pattern
from surveymiss.missing._studies.ordering import order_by_values

Mechanism = Literal["mcar", "mar", "mnar"]
Direction = Literal["high", "low", "tails", "middle"]


def ampute(
    data: Frame,
    columns: Names,
    *,
    share: float | Mapping[str, float],
    mechanism: Mechanism = "mcar",
    given: Names | Mapping[str, float] | None = None,
    strength: float | None = None,
    direction: Direction | None = None,
    patterns: Sequence[str] | Mapping[str, float] | None = None,
    rng: Seed = None,
) -> Frame:
    """Delete a stated share of the values, to see how a method for missing data does where the truth is known.

    Parameters
    ----------
    data : frame
    columns : str or list of str
        The columns that lose values. Without `patterns`, each loses them independently of the others.
    share : float or mapping
        The share of each column that is missing afterwards, to the nearest row, or a share for each column.
        With `patterns`, it is the share of the rows that are incomplete afterwards.
    mechanism : {"mcar", "mar", "mnar"}
        Delete completely at random; by the values of `given`; or by the very values that are deleted.
    given : str, list of str or mapping, optional
        The columns that drive the deletion, or a weight for each. They are standardized and added up to a score.
        Under "mar" with `patterns`, the default is the columns that each pattern keeps. Under "mnar" they are added
        to the deleted values.
    strength : float, optional
        The log odds ratio of deletion for one standard deviation of the score. The default is 1.
    direction : {"high", "low", "tails", "middle"}, optional
        Which scores are likeliest to be deleted. The default is "high".
    patterns : list of str or mapping, optional
        The patterns to make, such as ``["10", "00"]``, with a digit for each of `columns`: 1 to keep, 0 to delete.
        They are equally common, unless a mapping gives their relative frequencies.
    rng : int or Generator, optional

    Returns
    -------
    frame
        A copy of `data`, in the same library.

    See Also
    --------
    compare_imputations : Repeats the deletion, and judges methods by the results.
    patterns : Counts the patterns of a frame.

    References
    ----------
    Schouten, Lugtig and Vink (2018). Generating missing values for simulation purposes: a multivariate amputation
    procedure. Journal of Statistical Computation and Simulation 88, 2909–2930.

    Examples
    --------
    >>> from surveymiss import datasets, missing
    >>> schools = datasets.api()
    >>> gappy = missing.ampute(schools, "api00", share=0.3, mechanism="mar", given="meals", rng=1)
    >>> round(float(gappy["api00"].isna().mean()), 3)
    0.3
    >>> bool(gappy["api00"].mean() > schools["api00"].mean() + 20)
    True
    """
    table, names = Table(data), as_names(columns, "columns")
    if not names:
        raise DataError("columns= must name at least one column to delete values from.")
    table.require(*names)
    table.require_rows()
    rule = _read_rule(table, mechanism, given, strength, direction)
    generator = as_generator(rng)
    if patterns is None:
        gaps = _by_column(rule, _shares(share, names), generator)
    else:
        gaps = _by_pattern(rule, names, _frequencies(patterns, len(names)), _check_share(share), generator)
    return table.with_columns({name: _masked(table, name, gap) for name, gap in gaps.items()}).native()


@dataclass(frozen=True)
class DeletionRule:
    """Which rows are likeliest to lose values. `order` lists the rows by their values."""

    table: Table
    order: IntArray
    mechanism: Mechanism
    given: dict[str, float]
    strength: float
    direction: Direction

    def log_odds(self, deleted: Sequence[str], kept: Sequence[str], rows: IntArray) -> FloatArray:
        """Up to a constant, for the rows that could lose the `deleted` columns."""
        if self.mechanism == "mcar":
            return np.zeros(len(rows))
        weights = self._weights(deleted, kept)
        score = np.zeros(len(rows))
        for name, weight in weights.items():
            score += weight * _standardized(_driver(self.table, name, rows), f"Column {name!r}")
        score = _standardized(score, f"The weighted sum of {listed(weights)}")
        shaped = np.abs(score) if self.direction in ("tails", "middle") else score
        sign = 1 if self.direction in ("high", "tails") else -1
        return np.asarray(sign * self.strength * shaped)

    def _weights(self, deleted: Sequence[str], kept: Sequence[str]) -> dict[str, float]:
        if self.mechanism == "mnar":
            return dict.fromkeys(deleted, 1.0) | self.given
        weights = self.given or dict.fromkeys(kept, 1.0)
        if not weights:
            raise DataError(f"mechanism='mar' needs given=, the columns that decide which rows lose {listed(deleted)}.")
        return weights

    def refuse_deleted_drivers(self, deleted: Sequence[str]) -> None:
        both = [name for name in deleted if name in self.given]
        if both and self.mechanism == "mar":
            raise DataError(
                f"{listed(both)} would drive the deletion and be deleted too, which is not MAR. Take it out of given=, "
                "or pass mechanism='mnar'."
            )


def _by_column(rule: DeletionRule, shares: Mapping[str, float], rng: np.random.Generator) -> dict[str, BoolArray]:
    rule.refuse_deleted_drivers(list(shares))
    gaps = {}
    for name, share in shares.items():
        gaps[name] = rule.table.is_missing(name).copy()
        rows = rule.order[~gaps[name][rule.order]]
        count = _count(share, gaps[name], f"column {name!r}")
        gaps[name][_chosen(rows, rule.log_odds([name], [], rows), count, rng)] = True
    return gaps


def _by_pattern(
    rule: DeletionRule, names: Sequence[str], frequencies: Mapping[str, float], share: float, rng: np.random.Generator
) -> dict[str, BoolArray]:
    """The complete rows are split at random among the patterns, and each pattern takes some of its own candidates."""
    gaps = {name: rule.table.is_missing(name).copy() for name in names}
    is_incomplete = np.any(list(gaps.values()), axis=0)
    rows = rule.order[~is_incomplete[rule.order]]
    relative = np.array(list(frequencies.values()))
    counts = _apportioned(_count(share, is_incomplete, "the patterns"), relative)
    spared = _apportioned(len(rows) - int(counts.sum()), relative)
    candidates = np.split(rng.permutation(len(rows)), np.cumsum(counts + spared)[:-1])
    for pattern, own, count in zip(frequencies, candidates, counts, strict=True):
        deleted = [name for name, digit in zip(names, pattern, strict=True) if digit == "0"]
        rule.refuse_deleted_drivers(deleted)
        log_odds = rule.log_odds(deleted, [name for name in names if name not in deleted], rows)
        chosen = _chosen(rows[own], log_odds[own], int(count), rng)
        for name in deleted:
            gaps[name][chosen] = True
    return gaps


def _chosen(rows: IntArray, log_odds: FloatArray, count: int, rng: np.random.Generator) -> IntArray:
    """A logistic model deletes the rows whose log odds plus logistic noise pass a threshold. This one gives `count`."""
    latent = log_odds + rng.logistic(size=len(rows))
    return rows[np.argsort(-latent)[:count]]


def _count(share: float, is_missing: BoolArray, what: str) -> int:
    """How many more rows must be deleted."""
    size, already = len(is_missing), int(is_missing.sum())
    wanted = round(share * size)
    fault = f"A share of {share:g} cannot be reached for {what}"
    if wanted < already:
        raise DataError(f"{fault}: {already / size:.1%} of the rows have a gap already. Ask for more, or drop those.")
    if share > 0 and wanted in (0, size):
        amount = "all" if wanted else "none"
        raise DataError(f"{fault}: it rounds to {amount} of the {counted(size, 'row')}. Use more rows.")
    return wanted - already


def _apportioned(total: int, relative: FloatArray) -> IntArray:
    """Whole numbers that add up to `total`, each within 1 of its due."""
    edges = np.rint(total * np.cumsum(relative) / relative.sum()).astype(np.intp)
    return np.asarray(np.diff(edges, prepend=0))


def _driver(table: Table, name: str, rows: IntArray) -> FloatArray:
    """A column as numbers. Categories count by their rank, if they have an order or are only two."""
    is_gap = np.zeros(len(table), dtype=bool)
    is_gap[rows] = table.is_missing(name)[rows]
    refuse_rows(is_gap, name, "is missing", "A column that drives the deletion must be complete.")
    if table.kind(name) not in ("text", "category"):
        return table.numbers(name)[rows]
    factor = table.factor(name)
    if len(factor.levels) > 2 and not getattr(table.column(name).dtype, "ordered", False):
        raise DataError(
            f"The levels of {name!r} have no order, so none is high or low. Make it an ordered categorical, or drive "
            "the deletion by an indicator of some levels."
        )
    return factor.codes[rows].astype(float)


def _standardized(values: FloatArray, what: str) -> FloatArray:
    if not np.ptp(values) > 1e-12 * max(1.0, np.abs(values).max()):
        raise DataError(f"{what} is constant, so it cannot drive the deletion. Choose another, or mechanism='mcar'.")
    return np.asarray((values - values.mean()) / values.std())


def _masked(table: Table, name: str, gaps: BoolArray) -> pd.Series:
    column = table.column(name)
    # NumPy's booleans cannot be missing, and floats cannot hold every large integer.
    is_large = column.dtype.kind in "iu" and column.abs().max() > 2**53
    if column.dtype == bool or is_large:
        column = column.convert_dtypes()
    return column.mask(gaps)


def _read_rule(
    table: Table, mechanism: Mechanism, given: Any, strength: float | None, direction: Direction | None
) -> DeletionRule:
    check_choice("mechanism", mechanism, Mechanism)
    if mechanism == "mcar":
        refuse_unused("with mechanism='mcar'", given=given, strength=strength, direction=direction)
    direction = "high" if direction is None else direction
    check_choice("direction", direction, Direction)
    strength = 1.0 if strength is None else strength
    if not (_is_finite(strength) and strength >= 0):
        raise DataError(f"strength={strength!r} must be a number, zero or more. direction='low' reverses the effect.")
    weights = dict(given) if isinstance(given, Mapping) else dict.fromkeys(as_names(given, "given"), 1.0)
    table.require(*weights)
    if not all(map(_is_finite, weights.values())):
        raise DataError("given= takes names of columns, or a mapping from those to numbers.")
    return DeletionRule(table, order_by_values(table), mechanism, weights, float(strength), direction)


def _shares(share: Any, names: Sequence[str]) -> dict[str, float]:
    if not isinstance(share, Mapping):
        return dict.fromkeys(names, _check_share(share))
    if set(share) != set(names):
        raise DataError(f"share= must have one number for each of {listed(names, 12)}, and no others.")
    return {name: _check_share(share[name]) for name in names}


def _check_share(share: Any) -> float:
    if not (_is_finite(share) and 0 <= share < 1):
        raise DataError(f"share={share!r} must be a number from 0 to below 1, such as 0.3 for 30%.")
    return float(share)


def _frequencies(patterns: Any, length: int) -> dict[str, float]:
    listing = [patterns] if isinstance(patterns, str) else patterns
    frequencies = dict(listing) if isinstance(listing, Mapping) else dict.fromkeys(listing, 1.0)
    if not frequencies or not all(_is_finite(each) and each > 0 for each in frequencies.values()):
        raise DataError("patterns= takes a list of patterns, or a mapping from patterns to positive frequencies.")
    for pattern in frequencies:
        if "0" not in check_pattern(pattern, length):
            raise DataError(f"The pattern {pattern!r} deletes nothing. Leave it out: share= decides how many have it.")
    return frequencies


def _is_finite(value: Any) -> bool:
    return isinstance(value, numbers.Real) and math.isfinite(value)
