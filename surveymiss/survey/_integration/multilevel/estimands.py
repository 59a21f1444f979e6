"""Means, totals, shares, CDFs and quantiles of groups, from a fitted multilevel model."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from surveymiss._core.errors import DataError
from surveymiss._core.formulas import declared_categorical
from surveymiss._core.precision import at_stored_precision
from surveymiss._core.types import FloatArray
from surveymiss._inference.estimate import Estimate
from surveymiss._inference.notes import merged
from surveymiss.survey._integration.multilevel.categorical import CategoricalModel
from surveymiss.survey._integration.multilevel.cells import Cells
from surveymiss.survey._integration.multilevel.continuous import ContinuousModel
from surveymiss.survey._integration.multilevel.groups import Split, counts_units, split
from surveymiss.survey._integration.multilevel.outcome import OutcomeModel
from surveymiss.survey._integration.multilevel.poststratification import Draws, as_estimate, check_request, poststratify
from surveymiss.survey._integration.multilevel.quantiles import quantile_draws

# A point with fewer rows of the whole sample than this beyond it is in a tail that the sample hardly shows.
_FEWEST_BEYOND = 10
THIN_TAIL = f"Fewer than {_FEWEST_BEYOND} rows of the whole sample lie beyond this, so the interval may be too narrow."
NO_ROWS = "With no rows of its own, a quantile's interval is often too narrow."
UNTRANSFORMED = (
    "The linear model gives every group's outcomes one spread and one shape, so the interval may be too narrow. "
    "For an outcome with few values, write C(outcome) and ask for proportions."
)


@dataclass(frozen=True)
class Fitted:
    """`seed` starts the noise of each request afresh, so that a request does not depend on those before it."""

    cells: Cells
    model: OutcomeModel
    draws: int
    seed: int

    @property
    def name(self) -> str:
        text = self.cells.formula.outcome
        return str(self.cells.outcomes.columns[0]) if declared_categorical(text) else text.strip("`")

    @property
    def _rng(self) -> np.random.Generator:
        return np.random.default_rng(self.seed)

    def _split(self, by: Sequence[str], points: int, level: float) -> Split:
        groups = split(self.cells, by)
        check_request(groups, points, self.draws, level)
        return groups

    def _estimate(self, what: str, groups: Split, draws: Draws, level: float, **options: Any) -> Estimate:
        method = f"{what} of {self.name}, multilevel estimator ({self.model.title} model)"
        return as_estimate(self.cells, groups, draws, level, method=method, **options)

    @property
    def has_labels(self) -> bool:
        return isinstance(self.model, CategoricalModel) and self.model.levels.dtype.kind not in "biuf"

    def mean(self, by: Sequence[str], level: float, *, is_total: bool) -> Estimate:
        if self.has_labels:
            raise DataError(f"{self.name!r} has categories, which have no mean or total. Use proportion().")
        if is_total and not counts_units(self.cells):
            raise DataError(f"A total needs the weights of {self.cells.reference.what} to be numbers of units.")
        groups, what = self._split(by, 1, level), "Total" if is_total else "Mean"
        draws = poststratify(self.cells, groups, self.model.mean(), self.draws, self._rng, is_total=is_total)
        return self._estimate(what, groups, draws, level, kind=what.lower(), label=f"{what.lower()} of {self.name}")

    def proportion(self, by: Sequence[str], level: float) -> Estimate:
        if not isinstance(self.model, CategoricalModel):
            raise DataError(f"{self.name!r} was fitted as a number. Use cdf(), or write C({self.name}) in the formula.")
        groups = self._split(by, len(self.model.levels), level)
        draws = poststratify(self.cells, groups, self.model.shares(), self.draws, self._rng)
        return self._estimate(
            "Proportions", groups, draws, level, kind="share", label="share", points={self.name: self.model.levels}
        )

    def cdf(self, at: FloatArray, by: Sequence[str], level: float) -> Estimate:
        model, groups = self._continuous(), self._split(by, len(at), level)
        stored = at_stored_precision(at, model.y)
        draws = poststratify(self.cells, groups, model.cdf(lambda _: stored, len(at)), self.draws, self._rng)
        notes = self._tail_notes(np.tile(at, len(groups.groups)))
        return self._estimate(
            "CDF", groups, draws, level, kind="share", label="share at or below", points={"at": at}, notes=notes
        )

    def quantile(self, probabilities: FloatArray, by: Sequence[str], level: float) -> Estimate:
        model, groups = self._continuous(), self._split(by, len(probabilities), level)
        draws = quantile_draws(self.cells, groups, model, probabilities, self._rng)
        tails, rows = self._tail_notes(draws.estimate.ravel()), np.repeat(groups.rows, len(probabilities))
        notes = [merged([NO_ROWS * bool(count == 0), note]) for count, note in zip(rows, tails, strict=True)]
        points = {"probability": probabilities}
        return self._estimate(
            "Quantiles", groups, draws, level, kind="quantile", label=self.name, points=points, notes=notes
        )

    def _continuous(self) -> ContinuousModel:
        if isinstance(self.model, CategoricalModel):
            raise DataError(f"{self.name!r} was fitted as categories, so it has no CDF or quantiles. Use proportion().")
        return self.model

    def _tail_notes(self, values: FloatArray) -> list[str]:
        model = self._continuous()
        if not model.is_transformed:
            return [UNTRANSFORMED] * len(values)
        order = np.argsort(model.y)
        ordered, reached = model.y[order], np.append(0, np.cumsum(self.cells.counts[order]))
        below, above = (
            reached[ordered.searchsorted(values, "right")],
            reached[-1] - reached[ordered.searchsorted(values)],
        )
        return [THIN_TAIL * bool(rows < _FEWEST_BEYOND) for rows in np.minimum(below, above)]
