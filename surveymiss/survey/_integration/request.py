"""What `integrate` was asked to fit."""

from dataclasses import dataclass
from typing import Any

from surveymiss._core.errors import DataError
from surveymiss._core.formulas import is_plain, split_formula, variables_of
from surveymiss._core.types import Seed
from surveymiss.survey._integration.methods.targets import Method
from surveymiss.survey._integration.models.fitted import Selection
from surveymiss.survey._integration.references import Reference
from surveymiss.survey._integration.sample.gaps import GapRule
from surveymiss.survey._integration.sample.source import Source


@dataclass(frozen=True)
class Request:
    """The arguments of `integrate`, checked and with their defaults. `weighting` is how to fit the weights."""

    formula: str
    reference: Reference
    source: Source
    method: Method
    model: Any
    scale: str | None
    selection: str | None
    weighting: Selection | None
    tilt: Any
    missing: GapRule
    fpc: bool
    folds: int
    rng: Seed

    @property
    def has_learner(self) -> bool:
        return not isinstance(self.model, str | None)

    @property
    def keeps_gaps(self) -> bool:
        return self.missing in ("level", "impute")

    @property
    def outcome(self) -> str:
        return split_formula(self.formula)[0] or ""

    @property
    def known_scale(self) -> str | None:
        is_column = self.scale is not None and ("~" not in self.scale or self.scale in self.source.names)
        return self.scale if is_column else None

    @property
    def right_sides(self) -> dict[str, str]:
        """Of the outcome model, x; of the weights, z; and of the scale, s: those that the fit has."""
        covariates = split_formula(self.formula)[1]
        texts = {
            "x": covariates if self.model is not None else None,
            "z": _right_side(self.selection or covariates, "selection") if self.weighting else None,
            "s": _right_side(self.scale, "scale") if self.scale is not None and self.known_scale is None else None,
        }
        return {key: text for key, text in texts.items() if text is not None}

    @property
    def needs_subsample(self) -> bool:
        """To learn a basis or the edges of a table from, or to start an iteration from."""
        iterates = self.weighting in ("balancing", "calibration") or "s" in self.right_sides
        has_link = isinstance(self.model, str) and self.model != "linear"
        return iterates or has_link or (self.weighting is not None and self.model is not None)

    @property
    def is_plain(self) -> bool:
        return all(map(is_plain, [self.outcome, *self.right_sides.values()]))

    @property
    def covariates(self) -> tuple[str, ...]:
        """The columns that both sources must have."""
        names = [name for text in self.right_sides.values() for name in variables_of(text)]
        return tuple(dict.fromkeys([*names, *filter(None, [self.known_scale])]))

    @property
    def columns(self) -> tuple[str, ...]:
        """Those that the sample must have."""
        return tuple(dict.fromkeys([*variables_of(self.outcome), *self.covariates]))


def _right_side(formula: str, argument: str) -> str:
    left, right = split_formula(formula)
    if left is not None:
        raise DataError(f"{argument}= takes a formula with no left side, such as '~ {right}'.")
    return right
