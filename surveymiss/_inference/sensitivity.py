"""What lets `missing`'s sensitivity analyses take a fit from another domain."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Protocol, Self, runtime_checkable

from surveymiss._inference.estimate import Estimate
from surveymiss._inference.imputations import Imputations

# A number, or for a categorical outcome a number for each level.
Tilt = float | Mapping[Any, float]


@runtime_checkable
class Tiltable(Protocol):
    def _under_tilts(self, estimand: str, tilts: Sequence[Tilt], *args: Any, **options: Any) -> list[Estimate]:
        """What the fit's method `estimand` gives, with these arguments, under each tilt."""


@runtime_checkable
class Imputer(Protocol):
    """A model that imputes, and that can depart from its assumption by the keyword `_DEPARTURE`, such as "shift"."""

    _DEPARTURE: ClassVar[str]

    def _with(self, **changes: Any) -> Self:
        """The same model, with other values for some of its arguments."""

    def impute(self, imputations: int, *, rng: Any, n_jobs: int | None, progress: bool | None) -> Imputations:
        """Proper imputations. One seed gives the same random numbers under any departure."""
