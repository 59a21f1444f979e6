"""Predictive margins: the mean prediction, had every row each setting of some columns.

Graubard and Korn (1999), Predictive Margins with Survey Data. The variance counts the error in the coefficients, that
in the distribution of the other covariates, and their covariance.
"""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from surveymiss._core import limits
from surveymiss._core.columns import to_factor
from surveymiss._core.errors import DataError, suggestion
from surveymiss._core.options import as_points
from surveymiss._core.quantities import with_constant
from surveymiss._core.types import FloatArray, Names
from surveymiss._inference.estimate import Estimate
from surveymiss._inference.protocol import BLOCK_CELLS, ReplicateSource
from surveymiss._inference.tabulation import Columns
from surveymiss.survey._estimators.regression.fits import Fit
from surveymiss.survey._estimators.regression.model import MappedSolutions, RegressionModel
from surveymiss.survey._estimators.regression.predictions import crossed

_MOST_VALUES = 12


@dataclass(frozen=True)
class _Setting:
    """The model's columns that a setting moves, in one row if they are alike in all; and each row's offset."""

    columns: FloatArray
    offset: FloatArray | None


class _GroupMargins:
    """One fit. A setting changes only the `moved` columns, so the others' part of each predictor is found once."""

    def __init__(self, fit: Fit, moved: Any) -> None:
        self.fit, self._problem = fit, fit.problem
        self._moved, self._kept_of_moved = moved[fit.kept], fit.kept[moved]
        self._from_basis = np.linalg.inv(self._problem.to_centred)

    def parts(self, point: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Rows × predictors from the columns that stay, and the coefficients of those that move."""
        coefficients = self._problem.to_centred @ (self.fit.expansion @ point).T
        staying = self._problem.basis @ (self._from_basis[:, ~self._moved] @ coefficients[~self._moved])
        return staying, coefficients[self._moved]

    def _columns(self, setting: _Setting) -> FloatArray:
        columns = setting.columns if len(setting.columns) == 1 else setting.columns[self.fit.members]
        return np.asarray(columns[:, self._kept_of_moved] - self._problem.shift[self._moved])

    def predictors(self, setting: _Setting, parts: tuple[FloatArray, FloatArray]) -> FloatArray:
        offset = self._problem.offset if setting.offset is None else setting.offset[self.fit.members]
        return np.asarray(parts[0] + self._columns(setting) @ parts[1] + offset[:, None])

    def gradient(self, setting: _Setting, slopes: FloatArray) -> FloatArray:
        """Of a sum over the rows, in the fit's point. `slopes` are its derivatives in the rows' predictors."""
        by_column, columns = slopes.T @ self._problem.basis @ self._from_basis, self._columns(setting)
        by_column[:, self._moved] = (slopes.sum(axis=0, keepdims=True) if len(columns) == 1 else slopes).T @ columns
        return np.asarray(np.einsum("lb,lbp->p", by_column @ self._problem.to_centred, self.fit.expansion))


class Margins:
    """The points are each setting's means. Settings are worked on one at a time, so memory does not grow with them."""

    def __init__(self, model: RegressionModel, names: Sequence[str], settings: Sequence[tuple[Any, ...]]) -> None:
        self._model, self._names, self._settings = model, names, settings
        self._response, self._means = model.outcome.response, len(next(iter(model.outcome.means.values()), [0]))
        self._moved = np.array([not set(names).isdisjoint(own) for own in model.terms.sources])
        self._is_additive = all(set(own) <= set(names) for own in itertools.compress(model.terms.sources, self._moved))
        self._groups = {group: _GroupMargins(fit, self._moved) for group, fit in model.fits.items()}
        self._latest: tuple[int, FloatArray] | None = None
        points = len(settings) * self._means
        self.estimate = np.full((model.rows.groups.count, points), np.nan)
        gradients = {group: np.zeros((points, len(fit.point))) for group, fit in model.fits.items()}
        for index in range(len(settings)):
            self._measure(index, gradients)
        self._through_coefficients = MappedSolutions(model, gradients, points)

    def _frame(self, index: int, frame: pd.DataFrame) -> pd.DataFrame:
        for name, value in zip(self._names, self._settings[index], strict=True):
            frame = with_constant(frame, name, value)
        return frame

    def _setting(self, index: int) -> _Setting:
        model = self._model
        matrix = model.terms.matrix(self._frame(index, model.frame.head(1) if self._is_additive else model.frame))
        moves_offset = model.offset is not None and not set(self._names).isdisjoint(model.offset.variables)
        return _Setting(
            matrix[:, self._moved], model.offsets(self._frame(index, model.frame)) if moves_offset else None
        )

    @cached_property
    def _parts(self) -> dict[int, tuple[FloatArray, FloatArray]]:
        return {group: own.parts(own.fit.point) for group, own in self._groups.items()}

    def _measure(self, index: int, gradients: Mapping[int, FloatArray]) -> None:
        model, setting, first = self._model, self._setting(index), index * self._means
        for group, own in self._groups.items():
            fit, shares = own.fit, own.fit.weights / own.fit.weights.sum()
            if fit.aliasing is not None:
                frame = self._frame(index, model.frame.iloc[fit.members].reset_index(drop=True))
                if not fit.aliasing.allows(model.terms.matrix(frame)).all():
                    continue
            predictors = own.predictors(setting, self._parts[group])
            self.estimate[group, first : first + self._means] = shares @ self._response.means(predictors)
            for mean in range(self._means):
                slopes = self._response.slopes(predictors, mean) * shares[:, None]
                gradients[group][first + mean] = own.gradient(setting, slopes)

    def _deviations(self, index: int) -> FloatArray:
        """Rows × means: the influence through the distribution of the other covariates."""
        setting, values = self._setting(index), np.zeros((len(self._model.rows.weights), self._means))
        for group, own in self._groups.items():
            margins = self.estimate[group, index * self._means : (index + 1) * self._means]
            if not np.isnan(margins).any():
                means = self._response.means(own.predictors(setting, self._parts[group]))
                values[own.fit.members] = (means - margins) / own.fit.weights.sum()
        return values

    def influence(self, point: int) -> FloatArray:
        (index, mean), latest = divmod(point, self._means), self._latest
        if latest is None or latest[0] != index:
            self._latest = latest = index, self._deviations(index)
        return np.asarray(latest[1][:, mean] + self._through_coefficients.influence(point))

    def _replicate(self, settings: Sequence[_Setting], replicate: int, weights: FloatArray) -> FloatArray:
        values = np.full((self._model.rows.groups.count, len(settings) * self._means), np.nan)
        for group, point in self._model.refit(replicate, weights).items():
            own = self._groups[group]
            parts, shares = own.parts(point), weights[own.fit.members] / weights[own.fit.members].sum()
            values[group] = np.concatenate([shares @ self._response.means(own.predictors(s, parts)) for s in settings])
        return values

    def changes(self, replicates: ReplicateSource) -> FloatArray:
        rows, count = self._model.rows, len(self._settings)
        step = count if self._is_additive else max(1, BLOCK_CELLS // (len(rows.weights) * int(self._moved.sum())))
        blocks = []
        for start in range(0, count, step):
            settings = [self._setting(index) for index in range(start, min(start + step, count))]
            blocks.append(replicates.each(rows.domains, partial(self._replicate, settings)))
        return np.asarray(np.concatenate(blocks, axis=2) - self.estimate)


def _values(model: RegressionModel, column: str, at: Any) -> list[Any]:
    if column not in model.covariates:
        raise DataError(f"{column!r} is not a covariate of the model. {suggestion(column, model.covariates)}")
    if column in model.terms.levels:
        values = list(model.terms.levels[column] if at is None else [at] if np.isscalar(at) else at)
    elif at is not None:
        values = as_points(at, "at").tolist()
    else:
        values = to_factor(model.frame[column]).levels.tolist()
        if len(values) > _MOST_VALUES:
            raise DataError(f"Column {column!r} has {len(values):,} values. Choose some, as in at=[20, 40, 60].")
    if not values:
        raise DataError("at= needs at least one value.")
    return values


def margins(model: RegressionModel, column: Names, at: Any, df: FloatArray, level: float) -> Estimate:
    """`df` has one figure for each group."""
    names, outcome = Columns.of(column).names, model.outcome
    if not isinstance(at, Mapping):
        if at is not None and len(names) > 1:
            raise DataError("For several columns, at= takes a mapping from some of them to values: {'age': [40, 60]}.")
        at = {names[0]: at}
    if stray := [name for name in at if name not in names]:
        raise DataError(f"at= has {stray[0]!r}, which is not among the columns of these margins. Add it to them.")
    values = [_values(model, name, at.get(name)) for name in names]
    limits.check_limit(
        "Margins", int(np.prod([len(own) for own in values], dtype=object)), limits.SCENARIOS, "Give fewer values."
    )
    settings = list(itertools.product(*values))
    statistic = Margins(model, names, settings)
    draft = model.draft(statistic, [tuple(names)] * statistic.estimate.shape[1], df)
    # Limits are symmetric on the link's scale, so they stay among the values that a mean can take.
    found = replace(outcome.scale, averages=False).limits(draft, level)
    points = crossed(dict(zip(names, map(list, zip(*settings, strict=True)), strict=True)), outcome.means)
    what = f"Predictive margins of {outcome.text} ({model.family} regression)"
    label = f"adjusted {'share' if outcome.means else 'mean'} of {outcome.text}"
    return model.rows.finish(draft, found, what, label, points, kind="margin")
