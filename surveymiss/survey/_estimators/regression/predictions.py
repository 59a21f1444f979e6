"""A regression's means at new rows."""

from collections.abc import Mapping
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd

from surveymiss._core import limits
from surveymiss._core.frames import Table
from surveymiss._core.options import check_choice
from surveymiss._core.types import FloatArray, Frame
from surveymiss._inference.estimate import Estimate, critical_values
from surveymiss._inference.notes import merged
from surveymiss._inference.scales import IDENTITY
from surveymiss._models.families import FAMILIES
from surveymiss.survey._estimators.regression.model import RegressionModel, unfitted
from surveymiss.survey._estimators.regression.responses import InverseLink, Response

PredictionScale = Literal["response", "link"]


def crossed(outer: Mapping[str, Any], inner: Mapping[str, Any]) -> dict[str, Any]:
    """The keys of each outer point, and within it of each inner one, if there are any."""
    times, count = len(next(iter(inner.values()), [0])), len(next(iter(outer.values())))
    keys = {name: np.repeat(values, times) for name, values in outer.items()}
    return keys | {name + "_" * (name in keys): np.tile(values, count) for name, values in inner.items()}


def _with_gradients(
    model: RegressionModel, frame: pd.DataFrame, response: Response, count: int
) -> tuple[FloatArray, FloatArray]:
    """Groups × rows × `count` values, and their derivatives in the group's solution. NaN where there is none."""
    shape = model.rows.groups.count, len(frame), count
    limits.check_limit("Cells", int(np.prod(shape)) * model.width, limits.CELLS_IN_MEMORY, "Predict fewer rows.")
    values, gradients = np.full(shape, np.nan), np.zeros((*shape, model.width))
    known = np.flatnonzero(frame.notna().all(axis=1))
    if not len(known):
        return values, gradients
    complete = frame.take(known).reset_index(drop=True)
    matrix, offset = model.terms.matrix(complete), model.offsets(complete)
    for group, fit in model.fits.items():
        allowed = slice(None) if fit.aliasing is None else fit.aliasing.allows(matrix)
        basis = fit.problem.in_basis(matrix[allowed][:, fit.kept])
        predictors = basis @ (fit.expansion @ fit.point).T + offset[allowed, None]
        values[group, known[allowed]] = response.means(predictors)
        for mean in range(count):
            pairs = zip(response.slopes(predictors, mean).T, fit.expansion, strict=True)
            gradient = sum((basis * slopes[:, None]) @ expansion for slopes, expansion in pairs)
            gradients[group, known[allowed], mean, : len(fit.point)] = gradient
    return values, gradients


def _covariance(gradients: FloatArray, blocks: FloatArray, unknown: Any) -> FloatArray:
    size = gradients.shape[0] * gradients.shape[1]
    limits.check_limit("Covariances", size**2, limits.CELLS_IN_MEMORY, "Predict fewer rows.")
    covariance = np.einsum("gri,gihj,hsj->grhs", gradients, blocks, gradients, optimize=True).reshape(size, size)
    covariance[unknown] = covariance[:, unknown] = np.nan
    return np.asarray(covariance)


def predict(fit: Estimate, model: RegressionModel, among: FloatArray, data: Frame, scale: PredictionScale) -> Estimate:
    """`fit` holds the coefficients, and `among` is the covariance of every group's solution."""
    check_choice("scale", scale, PredictionScale)
    table, outcome, groups, width = Table(data, "the rows to predict"), model.outcome, model.rows.groups, model.width
    table.require_rows()
    frame, keys = table.to_pandas(model.covariates), outcome.means if scale == "response" else outcome.predictors
    count, blocks = len(next(iter(keys.values()), [0])), among.reshape(groups.count, width, groups.count, width)
    has_interval = (fit._has_interval | np.isnan(fit.estimate)).reshape(-1, width).all(axis=1)
    df = np.repeat(fit.df[::width], len(frame) * count)
    critical = np.where(np.repeat(has_interval, len(frame) * count), critical_values(fit.level, df), np.nan)

    def with_errors(response: Response) -> tuple[FloatArray, FloatArray, FloatArray]:
        values, gradients = _with_gradients(model, frame, response, count)
        gradients = gradients.reshape(groups.count, -1, width)
        variance = ((gradients @ np.einsum("gigj->gij", blocks)) * gradients).sum(axis=2).ravel()
        return values.ravel(), np.sqrt(np.maximum(variance, 0)) + 0 * values.ravel(), gradients

    with np.errstate(over="ignore", invalid="ignore"):
        if scale == "response" and outcome.means:
            estimate, se, gradients = with_errors(outcome.response)
            lower, upper = outcome.scale.around(estimate, critical * se)
        else:
            # The predictor's limits are transformed, which holds even where the mean has rounded to 0 or 1.
            predictor, se, gradients = with_errors(InverseLink("linear"))
            link = FAMILIES[outcome.solved_as if scale == "response" else "linear"].link
            estimate, lower, upper = (link.mean(predictor + step) for step in (0, -critical * se, critical * se))
            se, gradients = se * link.slope(estimate), gradients * link.slope(estimate).reshape(groups.count, -1, 1)
    points = {name: np.asarray(frame[name]) for name in model.covariates} or {"row": np.arange(len(frame))}
    return Estimate(
        method=f"Predictions{' on the link scale' * (scale == 'link')} from: {fit.method}",
        keys=groups.crossed(crossed(points, keys)),
        estimate=estimate,
        se=se,
        lower=lower,
        upper=upper,
        level=fit.level,
        df=df,
        note=_notes(fit, model, np.repeat(np.asarray(frame.notna().all(axis=1)), count), estimate),
        covariance=partial(_covariance, gradients, blocks, np.isnan(estimate)),
        remarks=fit.remarks,
        label=f"predicted {outcome.text}",
        design_df=fit._design_df,
        kind="prediction",
        scale=outcome.scale if scale == "response" else IDENTITY,
    )


def _notes(fit: Estimate, model: RegressionModel, is_complete: Any, estimate: FloatArray) -> list[str]:
    """A prediction has its coefficients' notes, but for those on an empty cell, which only its own rows need."""
    notes = []
    for group, values in enumerate(estimate.reshape(model.rows.groups.count, -1)):
        own = np.array(fit.note[group * model.width : (group + 1) * model.width], dtype=object)
        lacking = shared = merged(own)
        if (found := model.fits.get(group)) is not None and found.aliasing is not None:
            shared = merged(own[found.among_coefficients(found.kept & ~found.aliasing.partners)])
            lacking = unfitted(found.aliasing.empty_cell)
        pairs = zip(is_complete, np.isnan(values), strict=True)
        notes += [(lacking if gap else shared) if is_known else "A covariate is missing." for is_known, gap in pairs]
    return notes
