"""A binary or categorical outcome, as a sequence of logistic models: each level, given that it is no earlier one."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from surveymiss._core.columns import Factor
from surveymiss._core.types import FloatArray, IntArray
from surveymiss._models.random_effects.design import MixedDesign
from surveymiss._models.random_effects.fit import Posterior, fit_mixed
from surveymiss.survey._integration.multilevel.cells import Cells
from surveymiss.survey._integration.multilevel.measures import Measure


@dataclass(frozen=True)
class CategoricalModel:
    """`codes` has the level of each distinct row of the sample. `order` is that in which the levels are modelled."""

    levels: NDArray[Any]
    codes: IntArray
    order: IntArray
    steps: tuple[Posterior, ...]

    @classmethod
    def fit(cls, cells: Cells, outcome: Factor, draws: int, rng: np.random.Generator) -> "CategoricalModel":
        # The rarest go first, so that the last step sets the two main levels against each other.
        order = np.argsort(np.bincount(outcome.codes, cells.counts), kind="stable")
        order[-2:] = np.sort(order[-2:])[::-1]
        left, steps = cells.sums(), []
        for level in order[:-1]:
            chosen, own = cells.sums(outcome.codes == level), np.flatnonzero(left)
            fit = fit_mixed(cells.design.take(own), "logistic", chosen[own] / left[own], left[own])
            steps.append(fit.posterior(draws, rng))
            left = left - chosen
        return cls(outcome.levels, outcome.codes, order, tuple(steps))

    @property
    def title(self) -> str:
        return "logistic" if len(self.steps) == 1 else "sequential logistic"

    @property
    def parts(self) -> dict[str, Posterior]:
        """Each regression, under the name of what it predicts."""
        names = [str(level) for level in self.levels[self.order]]
        return {
            f"{name} against {names[-1] if index == len(self.steps) - 1 else 'those below'}": step
            for index, (name, step) in enumerate(zip(names, self.steps, strict=False))
        }

    def shares(self) -> Measure:
        def moments(design: MixedDesign, draws: slice, group: int) -> tuple[FloatArray, FloatArray]:
            chances = self._chances(design, draws)
            return chances, chances * (1 - chances)

        indicators = np.equal.outer(np.arange(len(self.levels)), self.codes)
        return Measure(moments, lambda rows, _: indicators[:, rows], len(self.levels), (0, 1), "disjoint", True)

    def mean(self) -> Measure:
        """For levels that are numbers."""
        values = self.levels.astype(float)
        gaps = values - values[0]

        def moments(design: MixedDesign, draws: slice, group: int) -> tuple[FloatArray, FloatArray]:
            if len(self.steps) == 1:
                mean = gaps[1] * _expit(design.predictor(self.steps[0].coefficients[:, draws]))[None]
                variance = mean * (gaps[1] - mean)
            else:
                chances = self._chances(design, draws)
                mean = np.tensordot(gaps, chances, 1)[None]
                variance = np.tensordot(gaps**2, chances, 1) - mean**2
            return mean + values[0], variance

        bounds, is_whole = (values.min(), values.max()), not (values % 1).any()
        return Measure(moments, lambda rows, _: values[self.codes[rows]][None], 1, bounds, is_whole=is_whole)

    def _chances(self, design: MixedDesign, draws: slice) -> FloatArray:
        """Levels × cells × draws."""
        chances = np.empty((len(self.levels), len(design), draws.stop - draws.start))
        left = chances[self.order[-1]]
        left[:] = 1
        for level, step in zip(self.order, self.steps, strict=False):
            chances[level] = left * _expit(design.predictor(step.coefficients[:, draws]))
            left -= chances[level]
        return chances


def _expit(predictor: FloatArray) -> FloatArray:
    """In place, and several times faster than SciPy's."""
    with np.errstate(over="ignore"):
        np.exp(np.negative(predictor, out=predictor), out=predictor)
    predictor += 1
    return np.reciprocal(predictor, out=predictor)
