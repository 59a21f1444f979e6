"""Selection on the outcome: given the covariates, the population's outcomes are the sample's, tilted by exp(δy)."""

import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from surveymiss._core.errors import DataError, listed
from surveymiss._core.types import FloatArray
from surveymiss.survey._integration.sample.batches import Batches
from surveymiss.survey._integration.sample.outcome_summary import OutcomeSummary
from surveymiss.survey._integration.sample.rows import Rows

# At this strength, hardly a row but the most extreme has any weight.
STRONGEST = 5


@dataclass(frozen=True)
class OutcomeTilt:
    """What is added to the logarithm of a row's weight: slope × (y − centre), or an amount for some values of y."""

    slope: float = 0.0
    centre: float = 0.0
    amounts: tuple[tuple[float, float], ...] = ()

    @classmethod
    def checked(cls, tilt: Any, outcome: OutcomeSummary) -> "OutcomeTilt":
        for value in tilt.values() if isinstance(tilt, Mapping) else [tilt]:
            if isinstance(value, bool) or not (isinstance(value, numbers.Real) and math.isfinite(value)):
                raise DataError(f"tilt= takes a number, or a number for each level of the outcome, not {tilt!r}.")
        if isinstance(tilt, Mapping):
            amounts = tuple((outcome.value_of(level), float(amount)) for level, amount in tilt.items())
            made = cls(amounts=amounts)
        elif tilt and outcome.levels is not None and len(outcome.levels) > 2:
            raise DataError(
                f"{outcome.name!r} has the levels {listed(outcome.levels)}, so a tilt is a number for each of some "
                f"of them, as in tilt={{{outcome.levels[-1]!r}: {tilt}}}."
            )
        else:
            made = cls(float(tilt), outcome.mean)
        if made.strength(outcome) > STRONGEST:
            raise DataError(
                f"tilt={tilt!r} is so strong that a few rows would carry the estimate. A tilt is for each unit of "
                f"{outcome.name!r}: one of {0.5 / (outcome.sd or 1):.2g} changes the odds by 65% for each SD."
            )
        return made

    def strength(self, outcome: OutcomeSummary) -> float:
        """In the logarithm of the odds, for each SD or level."""
        return max([abs(self.slope) * outcome.sd, *(abs(amount) for _, amount in self.amounts)])

    def __bool__(self) -> bool:
        return bool(self.slope) or any(amount for _, amount in self.amounts)

    def __call__(self, y: FloatArray) -> FloatArray | float:
        offset: FloatArray | float = self.slope * (y - self.centre) if self.slope else 0.0
        for value, amount in self.amounts:
            offset = offset + amount * (y == value)
        return offset

    def tail_index(self, sample: Batches[Rows], size: int) -> float:
        """Hill's estimate of how heavy a tail the tilt gives the weights, from its 20 largest factors."""
        count = min(20, size // 5) + 1

        def largest(values: FloatArray) -> FloatArray:
            return np.sort(values)[-count:]

        top = sample.fold(lambda rows: largest(np.asarray(self(rows.y))), lambda a, b: largest(np.append(a, b)))
        return float((top - top[0]).sum() / max(count - 1, 1))

    def meaning(self, outcome: OutcomeSummary) -> str:
        """The assumption, in terms that a user can judge. Empty for no tilt."""
        if not self:
            return ""
        start = "Assumes that, given the covariates, the odds of being in the sample are multiplied by"
        if self.amounts:
            parts = [f"{math.exp(-amount):.3g} for {outcome.label_of(value)!r}" for value, amount in self.amounts]
            return f"{start} {', '.join(parts)}, against the other levels of {outcome.name}."
        if outcome.two_valued:
            factor = math.exp(-self.slope * (outcome.high - outcome.low))
            high, low = outcome.label_of(outcome.high), outcome.label_of(outcome.low)
            return f"{start} {factor:.3g} where {outcome.name} is {high!r} rather than {low!r}."
        return f"{start} {np.exp(-self.slope * outcome.sd):.3g} for each SD ({outcome.sd:.4g}) of {outcome.name}."


def written(tilt: Any) -> str:
    """A tilt as the user gave it, without the last digits that a grid leaves."""
    if isinstance(tilt, Mapping):
        return repr({level: float(f"{amount:.4g}") for level, amount in tilt.items()})
    return f"{tilt:.4g}"
