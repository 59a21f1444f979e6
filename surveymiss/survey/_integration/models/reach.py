"""The parts of the population that the sample does not reach."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from surveymiss._core.types import BoolArray, FloatArray, IntArray
from surveymiss._models.basis import Indicators
from surveymiss.survey._integration.models.fitted import Models
from surveymiss.survey._integration.sample.rows import Rows

_ROWS_PER_CELL = 5


def beyond_predictions(models: Models) -> tuple[BoolArray, BoolArray]:
    """The reference's rows whose predicted outcome is below every one in the sample, and those above."""
    basis = None if models.balancing is None else models.balancing.basis
    if models.spec.is_joint and models.outcome is not None:
        predicted = models.fitted.mean
        low, high = models.residuals.fold(lambda batch: _range(batch.fitted.mean), _merge_ranges)
    elif basis is not None and basis.score is not None and models.spec.subsample is not None:
        predicted = basis.scores(models.survey.for_basis)
        low, high = _range(basis.scores(models.spec.subsample.for_basis))
    else:
        return np.zeros(len(models.survey), dtype=bool), np.zeros(len(models.survey), dtype=bool)
    rounding = 1e-9 * (high - low)
    return predicted < low - rounding, predicted > high + rounding


def _range(values: FloatArray) -> tuple[float, float]:
    return float(values.min()), float(values.max())


def _merge_ranges(first: tuple[float, float], second: tuple[float, float]) -> tuple[float, float]:
    return min(first[0], second[0]), max(first[1], second[1])


@dataclass(frozen=True)
class EmptyCells:
    """The reference's rows in a cell of categories that has no row in the sample, and the largest such cell."""

    rows: BoolArray
    largest: str

    @classmethod
    def of(cls, models: Models) -> "EmptyCells":
        covariates = list(models.spec.encoder.balanced.items())
        levels = {index: own for index, (_, own) in enumerate(covariates) if own is not None}
        crossings = _crossings(models, {index: len(own) for index, own in levels.items()})
        shapes = [tuple(len(levels[index]) for index in crossing) for crossing in crossings]

        def cells_of(rows: Rows) -> list[IntArray]:
            columns = (rows.covariates[:, crossing] for crossing in crossings)
            codes = [own[~np.isnan(own.sum(axis=1))].T.astype(np.intp) for own in columns]
            return [np.ravel_multi_index(tuple(own), shape) for own, shape in zip(codes, shapes, strict=True)]

        def count(rows: Rows) -> list[IntArray]:
            pairs = zip(cells_of(rows), shapes, strict=True)
            return [np.bincount(cells, minlength=math.prod(shape)) for cells, shape in pairs]

        rows, most, largest = np.zeros(len(models.survey), dtype=bool), 0.0, ""
        counts = models.sample.fold(count) if crossings else []
        for crossing, shape, cells, sizes in zip(crossings, shapes, cells_of(models.survey), counts, strict=True):
            is_empty = sizes[cells] == 0
            rows |= is_empty
            weights = np.bincount(cells, models.weights * is_empty)
            if weights.max() > most:
                most, codes = weights.max(), np.unravel_index(weights.argmax(), shape)
                pairs = zip(crossing, codes, strict=True)
                largest = ", ".join(f"{covariates[index][0]}={levels[index][code]!r}" for index, code in pairs)
        return cls(rows, largest)


def _crossings(models: Models, sizes: dict[int, int]) -> list[list[int]]:
    """All the categories at once, if the sample could fill their cells; or else the pairs that have products."""
    if models.balancing is None or not models.spec.is_joint or len(sizes) < 2:
        return []
    if len(sizes) == 2 or math.prod(sizes.values()) * _ROWS_PER_CELL <= models.spec.sample_size:
        return [list(sizes)]
    paired = [own.covariate for own in models.balancing.basis.paired if isinstance(own.functions, Indicators)]
    return [list(pair) for pair in itertools.combinations(paired, 2)]
