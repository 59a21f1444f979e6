"""Survival curves from a Cox model: for stated covariates, and averaged over the population's."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from surveymiss._core import limits
from surveymiss._core.columns import to_factor
from surveymiss._core.errors import DataError, refuse_rows, suggestion
from surveymiss._core.frames import Table
from surveymiss._core.options import as_points
from surveymiss._core.precision import at_stored_precision
from surveymiss._core.quantities import with_constant
from surveymiss._core.types import FloatArray, Frame, IntArray
from surveymiss._inference.estimate import Estimate
from surveymiss._inference.scales import LOG_LOG
from surveymiss.survival._analysis.cox_model import ByGroup, CoxModel
from surveymiss.survival._analysis.curves import BEYOND_FOLLOW_UP
from surveymiss.survival._analysis.study import explain

_MOST_MARGINS = 12


@dataclass(frozen=True)
class Profiles:
    """Some rows of covariates, with the stratum of each."""

    matrix: FloatArray
    strata: IntArray

    @classmethod
    def of(cls, model: CoxModel, frame: pd.DataFrame) -> "Profiles":
        strata = np.zeros(len(frame), dtype=np.intp)
        if model.strata_names:
            known = pd.MultiIndex.from_arrays([keys.astype(object) for keys in model.strata.keys.values()])
            asked = pd.MultiIndex.from_arrays([frame[name].astype(object) for name in model.strata_names])
            strata = known.get_indexer(asked)
            if (strata < 0).any():
                label = dict(zip(model.strata_names, asked[int(np.argmin(strata))], strict=True))
                raise DataError(f"The model has no stratum {label}, and so no baseline hazard for it.")
        return cls(model.covariates.matrix(frame), strata)

    def take(self, rows: IntArray | slice) -> "Profiles":
        return Profiles(self.matrix[rows], self.strata[rows])


@dataclass(frozen=True)
class _Point:
    """A mean survival, with its derivatives by the jumps of the hazard, by the coefficients, and by its own weights."""

    by_hazard: FloatArray
    by_coefficients: FloatArray
    by_weights: FloatArray


class ModelSurvival(ByGroup):
    """exp(−H(t)·exp(xβ)) at each of the times, for each setting.

    A setting is one profile; or with `averaged` a profile for each record, over which the weighted mean is taken.
    """

    def __init__(
        self, model: CoxModel, settings: Sequence[Profiles], times: FloatArray, averaged: bool, weights: FloatArray
    ) -> None:
        self._settings, self._times, self._averaged = settings, times, averaged
        super().__init__(model, len(settings) * len(times), weights)

    def _rows(self, group: int, setting: int) -> tuple[FloatArray, FloatArray, IntArray, FloatArray]:
        """The basis, risks, strata and shares of the rows whose survival is averaged."""
        solution, profiles, shares = self._solutions[group], self._settings[setting], np.ones(1)
        if self._averaged:
            profiles = profiles.take(self._model.study.records.spans[group])
            shares = solution.weights / solution.weights.sum()
        basis = solution.problem.in_basis(profiles.matrix)
        return basis, solution.risks(basis), profiles.strata, shares

    def _cumulative_hazards(self, group: int, time: float) -> FloatArray:
        """For each stratum."""
        solution = self._solutions[group]
        sets = solution.problem.model.sets
        jumps = solution.likelihood.hazard * (sets.times <= time)
        return np.asarray(np.bincount(sets.strata, jumps, self._model.strata.count), dtype=float)

    def _values(self, group: int) -> FloatArray:
        end = self._model.study.records.time[self._model.study.records.spans[group]].max()
        hazards, values = [self._cumulative_hazards(group, time) for time in self._times], []
        for setting in range(len(self._settings)):
            _, risks, strata, shares = self._rows(group, setting)
            # As a shortfall from 1, which is exact before the first event.
            values.append([1 + shares @ np.expm1(-each[strata] * risks) for each in hazards])
        return np.where(self._times <= end, values, np.nan).ravel()

    def _point(self, group: int, point: int) -> _Point:
        solution, (setting, place) = self._solutions[group], divmod(point, len(self._times))
        sets, time = solution.problem.model.sets, self._times[place]
        basis, risks, strata, shares = self._rows(group, setting)
        hazards = self._cumulative_hazards(group, time)[strata]
        survival = np.exp(-hazards * risks)
        slopes = -shares * survival * risks
        by_hazard = np.bincount(strata, slopes, self._model.strata.count)[sets.strata] * (sets.times <= time)
        by_coefficients = (slopes * hazards) @ basis - by_hazard @ solution.likelihood.hazard_slopes
        return _Point(by_hazard, by_coefficients, (survival - shares @ survival) / solution.weights.sum())

    def _influence(self, group: int, point: int) -> FloatArray:
        solution, slopes = self._solutions[group], self._point(group, point)
        of_fit = solution.likelihood.hazard_influence(slopes.by_hazard) + solution.influences @ slopes.by_coefficients
        return np.asarray(of_fit + slopes.by_weights)

    def _classical_covariance(self, group: int) -> FloatArray:
        """Tsiatis's (1981), as in R's ``survfit``; and for an average, that of the covariates too."""
        solution, count = self._solutions[group], self.values.shape[1]
        cells = count * max(count, len(solution.weights) if self._averaged else len(solution.likelihood.hazard))
        limits.check_limit("The values behind these errors", cells, limits.CELLS_IN_MEMORY // 4, "Ask for fewer times.")
        points = [self._point(group, point) for point in range(count)]
        by_hazard = np.array([each.by_hazard for each in points]) * np.sqrt(solution.likelihood.hazard_variances)
        by_coefficients = np.array([each.by_coefficients for each in points])
        by_weights = np.array([each.by_weights for each in points])
        of_fit = by_hazard @ by_hazard.T + by_coefficients @ solution.inverse_information @ by_coefficients.T
        return np.asarray(of_fit + by_weights @ by_weights.T)


def predicted_survival(model: CoxModel, data: Frame, times: FloatArray, level: float) -> Estimate:
    table = Table(data, "the rows to predict")
    table.require_rows()
    frame = table.to_pandas(model.variables)
    for name in model.variables:
        refuse_rows(table.is_missing(name), name, "is missing", "A prediction needs every covariate.")
    profiles = Profiles.of(model, frame)
    settings = [profiles.take(slice(row, row + 1)) for row in range(len(frame))]
    keys = {name: np.asarray(frame[name]) for name in model.variables}
    return _table(model, settings, keys, times, level, averaged=False)


def adjusted_survival(model: CoxModel, column: str, at: Any, times: FloatArray, level: float) -> Estimate:
    if column not in model.variables:
        raise DataError(f"{column!r} is not a covariate of the model. {suggestion(column, model.variables)}")
    if at is None:
        values = to_factor(model.frame[column]).levels.tolist()
        if len(values) > _MOST_MARGINS and column not in model.covariates.terms.levels:
            raise DataError(f"Column {column!r} has {len(values):,} values. Choose some, as in at=[20, 40, 60].")
    elif column in model.covariates.terms.levels or column in model.strata_names:
        values = [at] if np.isscalar(at) else list(at)
    else:
        values = as_points(at, "at").tolist()
    if not values:
        raise DataError("at= needs at least one value.")
    cells = len(model.study.positions) * len(model.covariates.names) * len(values)
    limits.check_limit("The cells behind these curves", cells, limits.CELLS_IN_MEMORY // 2, "Give fewer values in at=.")
    frames = (with_constant(model.frame, column, value) for value in values)
    settings = [Profiles.of(model, frame).take(model.study.positions) for frame in frames]
    return _table(model, settings, {column: np.asarray(pd.Index(values))}, times, level, averaged=True)


def _table(
    model: CoxModel, settings: list[Profiles], keys: dict[str, Any], times: FloatArray, level: float, *, averaged: bool
) -> Estimate:
    study = model.study
    draft = model.draft(
        partial(ModelSurvival, model, settings, at_stored_precision(times, study.records.time), averaged)
    )
    ends = np.array([study.records.time[span].max(initial=-np.inf) for span in study.records.spans])
    is_beyond = (np.tile(times, len(settings)) > ends[:, None]) & np.isin(np.arange(len(ends)), [*model.solutions])[
        :, None
    ]
    explain(draft, is_beyond.ravel(), BEYOND_FOLLOW_UP)
    draft.deny_interval(draft.estimate == 1, "No event comes by this time in these rows' stratum: no interval.")
    if model.strata_names:
        is_carried = np.concatenate([times > model.stratum_ends[setting.strata].min() for setting in settings])
        draft.note(np.tile(is_carried, len(ends)), "A stratum's follow-up has ended, so its curve is carried on flat.")
    points = {name: np.repeat(values, len(times)) for name, values in keys.items()}
    points["time_" if "time" in points else "time"] = np.tile(times, len(settings))
    what = f"{'Adjusted' if averaged else 'Predicted'} survival of {study.cohort.time_label} (Cox regression)"
    description = study.description(draft, what, "survival", points)
    description.update(kind="survival", level=level)
    return draft.finish(*LOG_LOG.limits(draft, level), **description)
