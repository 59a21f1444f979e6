"""The stages and the adjustments of several designs, side by side."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from surveymiss._core.errors import DataError
from surveymiss._core.types import FloatArray
from surveymiss.survey._designs.adjustments import Adjustment, Applied, Rescaling
from surveymiss.survey._designs.linearization import Linearization
from surveymiss.survey._designs.projections import Derivative, Projection
from surveymiss.survey._designs.sample import WeightedSample
from surveymiss.survey._designs.stages import Stage

# A column of corrections takes no fraction of zero. This one is sampling with replacement, to the last digit.
_NEVER_TWICE = 1e-30


def lonely_rule(designs: Sequence[Linearization]) -> str:
    rules = {each.lonely_psu for each in designs if any(stage.lonely_strata.any() for stage in each.sampled_stages)}
    if len(rules) > 1:
        raise DataError("The designs treat strata with one PSU in different ways. Give them the same lonely_psu=.")
    return rules.pop() if rules else "raise"


def _stage(design: Linearization, depth: int) -> Stage:
    """Beneath a design's last stage, each of its units is taken whole, which adds no variance."""
    stages = design.sampled_stages
    if depth < len(stages):
        return stages[depth]
    count = len(stages[-1].stratum_of_unit)
    return Stage(
        stages[-1].unit_of_row, np.arange(count), np.ones(count, dtype=np.intp), np.ones(count), np.ones(count)
    )


def _renumbered(parts: Sequence[Any]) -> Any:
    starts = np.cumsum([1, *(own.max() + 1 for own in parts)])
    return np.concatenate([own + start for own, start in zip(parts, starts, strict=False)])


def independent_stages(designs: Sequence[Linearization], key: str) -> tuple[dict[str, Any], dict[str, Any]]:
    """Columns in which no two designs share a stratum, and the arguments of a Design that read them."""
    if any(design.form is not None for design in designs):
        raise DataError("A design with joint probabilities is combined by its replicates. Call to_replicates on each.")
    is_unequal = any(stage.unequal is not None for design in designs for stage in design.stages)
    columns: dict[str, Any] = {}
    for depth in range(max(len(design.sampled_stages) for design in designs)):
        stages, end = [_stage(design, depth) for design in designs], f"_{depth + 1}" * (depth > 0)
        columns[f"{key}_stratum{end}"] = _renumbered([stage.stratum_of_unit[stage.unit_of_row] for stage in stages])
        columns[f"{key}_unit{end}"] = _renumbered([stage.unit_of_row for stage in stages])
        fractions = np.concatenate([stage.fraction[stage.unit_of_row] for stage in stages])
        if fractions.any() or depth:
            sizes = np.concatenate([stage.sample_size[stage.unit_of_row] for stage in stages])
            fractions = np.maximum(fractions, _NEVER_TWICE)
            columns[f"{key}_fpc{end}"] = fractions if is_unequal else sizes / fractions
    if all(design.stages[0].is_unclustered for design in designs):
        del columns[f"{key}_unit"]
    roles = {"strata": "stratum", "clusters": "unit", "fpc": "fpc"}
    arguments = {role: [name for name in columns if name.startswith(f"{key}_{word}")] for role, word in roles.items()}
    return columns, arguments | {"pps": "brewer" if is_unequal else None}


@dataclass(frozen=True)
class OnOneDesign(Adjustment):
    """A step that was taken on one design, whose weights are now `factor` times as large, in `rows` of `size`."""

    step: Applied
    rows: slice
    size: int
    factor: float

    def _padded(self, values: Any, elsewhere: float = 0) -> Any:
        if values is None:
            return None
        return np.pad(values, (self.rows.start, self.size - self.rows.stop), constant_values=elsewhere)

    def _replaced(self, weights: FloatArray, own: FloatArray) -> FloatArray:
        return np.concatenate([weights[: self.rows.start], own * self.factor, weights[self.rows.stop :]])

    def reweight(self, weights: FloatArray) -> FloatArray:
        return self._replaced(weights, self.step.adjustment.reweight(weights[self.rows] / self.factor))

    def disturbed(self, weights: FloatArray, errors: FloatArray) -> FloatArray:
        return self._replaced(weights, self.step.adjustment.disturbed(weights[self.rows] / self.factor, errors))

    def _projection(self, own: Projection) -> Projection:
        count = len(own.fitted_by)
        return replace(
            own,
            fitted_by=self._padded(own.fitted_by),
            read_by=self._padded(np.ones(count) if own.read_by is None else own.read_by),
            cell_of_row=self._padded(np.arange(count) if own.cell_of_row is None else own.cell_of_row),
        )

    def _widened(self, own: Derivative) -> Derivative:
        """It is linear in the values, so the factor leaves it as it was."""
        return replace(
            own,
            projections=tuple(map(self._projection, own.projections)),
            response_spread=self._padded(own.response_spread),
            before=self._padded(own.before),
            inflation=self._padded(own.inflation, 1),
        )

    def derivative(self, before: FloatArray, after: FloatArray) -> Derivative:
        return self._widened(self.step.adjustment.derivative(self.step.before, self.step.after))

    def conventional(self, before: FloatArray, after: FloatArray) -> Derivative:
        return self._widened(self.step.adjustment.conventional(self.step.before, self.step.after))

    @property
    def is_conventional(self) -> bool:
        return self.step.adjustment.is_conventional

    @property
    def added_errors(self) -> int:
        return self.step.adjustment.added_errors

    @property
    def degrees_of_freedom(self) -> float:
        return self.step.adjustment.degrees_of_freedom

    @property
    def response_rates(self) -> Any:
        return self._padded(self.step.adjustment.response_rates, 1)


def with_steps(whole: WeightedSample, steps: Sequence[OnOneDesign]) -> WeightedSample:
    """Each design's subsets and calibrations, taken again on its own rows."""
    for own in steps:
        adjustment, weights = own.step.adjustment, own._replaced(whole.weights, own.step.after)
        if own.step.name == "subset" and isinstance(adjustment, Rescaling):
            whole = whole.subset(own._padded(adjustment.factors, 1))
        else:
            taken = Rescaling(own._padded(adjustment.factors, 1)) if isinstance(adjustment, Rescaling) else own
            whole = whole.adjusted(taken, (f"{own.step.name} of one design", {}), weights=weights)
    return whole
