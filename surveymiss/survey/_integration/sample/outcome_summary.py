"""What kind of outcome the sample has."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from surveymiss._core.errors import DataError, suggestion
from surveymiss._core.precision import at_stored_precision
from surveymiss._core.types import FloatArray

FEW_VALUES = 200
# Where two rows tie this often, an outcome is a count or a scale, and smearing it moves a CDF by 2.5 points.
_COARSE = 0.05


@dataclass(frozen=True)
class OutcomeSummary:
    """`counts` has each value's rows, if there are few values. A categorical outcome's values index its `levels`.

    `is_single` says whether every value is one that single precision can hold.
    """

    name: str
    levels: tuple[Any, ...] | None
    size: int
    mean: float
    variance: float
    low: float
    high: float
    whole: bool
    counts: Counter[float] | None
    is_single: bool = False

    @classmethod
    def of(cls, name: str, y: FloatArray) -> "OutcomeSummary":
        """Of one batch of numbers."""
        # A glance at the first rows settles both questions for a measurement.
        first, counts = y[: 2 * FEW_VALUES], None
        whole = bool((first == first.round()).all() and (y == y.round()).all())
        if len(np.unique(first)) <= FEW_VALUES:
            values, sizes = np.unique(y, return_counts=True)
            if len(values) <= FEW_VALUES:
                counts = Counter(dict(zip(values.tolist(), sizes.tolist(), strict=True)))
        with np.errstate(over="ignore"):
            is_single = all(np.array_equal(part.astype(np.float32), part) for part in (first, y))
        return cls(name, None, len(y), y.mean(), y.var(), float(y.min()), float(y.max()), whole, counts, is_single)

    @classmethod
    def of_levels(cls, name: str, levels: tuple[Any, ...], rows: Mapping[Any, int]) -> "OutcomeSummary":
        codes, sizes = np.arange(len(levels), dtype=float), [rows[level] for level in levels]
        mean = float(np.average(codes, weights=sizes))
        variance = float(np.average((codes - mean) ** 2, weights=sizes))
        counts = Counter(dict(zip(codes.tolist(), sizes, strict=True)))
        return cls(name, levels, sum(sizes), mean, variance, 0.0, float(codes[-1]), True, counts)

    def merge(self, other: "OutcomeSummary") -> "OutcomeSummary":
        counts = None if self.counts is None or other.counts is None else self.counts + other.counts
        share, gap = other.size / (self.size + other.size), other.mean - self.mean
        return OutcomeSummary(
            self.name,
            None,
            size=self.size + other.size,
            mean=self.mean + share * gap,
            variance=(1 - share) * self.variance + share * other.variance + share * (1 - share) * gap**2,
            low=min(self.low, other.low),
            high=max(self.high, other.high),
            whole=self.whole and other.whole,
            counts=counts if counts is not None and len(counts) <= FEW_VALUES else None,
            is_single=self.is_single and other.is_single,
        )

    def as_stored(self, points: FloatArray) -> FloatArray:
        """Typed points, rounded as the outcome was."""
        known = np.array([self.low, self.high, *(self.counts or ())])
        return at_stored_precision(points, known) if self.is_single else points

    @property
    def is_indicator(self) -> bool:
        """Whether its mean is a share."""
        return self.whole and (self.low, self.high) == (0, 1)

    @property
    def sd(self) -> float:
        return float(np.sqrt(self.variance))

    @property
    def two_valued(self) -> bool:
        return self.counts is not None and len(self.counts) == 2

    @property
    def is_coarse(self) -> bool:
        if self.counts is None or not self.whole:
            return False
        return sum(count * (count - 1) for count in self.counts.values()) > _COARSE * self.size * (self.size - 1)

    @property
    def tolerance(self) -> float:
        """m + ν·e can miss an outcome that it equals, by the rounding in the fit."""
        return 1e-11 * (self.high - self.low) + 16 * float(np.spacing(max(abs(self.low), abs(self.high), 1e-150)))

    def label_of(self, value: float) -> Any:
        if self.levels is not None:
            return self.levels[int(value)]
        return int(value) if self.whole else value

    def value_of(self, label: Any) -> float:
        values = {self.label_of(value): value for value in sorted(self.counts or ())}
        if self.counts is None:
            raise DataError(f"{self.name!r} is a measurement, which has no levels. Its tilt is one number.")
        if label not in values:
            raise DataError(f"{self.name!r} has no level {label!r} in the sample. {suggestion(label, values)}")
        return values[label]


def mid_ranks(values: FloatArray, counts: FloatArray) -> FloatArray:
    """The share of the rows below each value, plus half the share at it."""
    _, value_of_row = np.unique(values, return_inverse=True)
    masses = np.bincount(value_of_row, counts) / counts.sum()
    return np.asarray((masses.cumsum() - masses / 2)[value_of_row])
