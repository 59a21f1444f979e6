"""What lets `missing`'s sensitivity analyses take a fit from another domain."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol, runtime_checkable

from surveymiss._inference.estimate import Estimate

# A number, or for a categorical outcome a number for each level.
Tilt = float | Mapping[Any, float]


@runtime_checkable
class Tiltable(Protocol):
    def _under_tilts(self, estimand: str, tilts: Sequence[Tilt], *args: Any, **options: Any) -> list[Estimate]:
        """What the fit's method `estimand` gives, with these arguments, under each tilt."""
