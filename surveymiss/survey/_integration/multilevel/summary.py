"""The table of a multilevel model: its coefficients and its variance components."""

import numpy as np

from surveymiss._core.report import Report
from surveymiss._core.types import FloatArray
from surveymiss._models.random_effects.fit import Posterior
from surveymiss.survey._integration.multilevel.categorical import CategoricalModel
from surveymiss.survey._integration.multilevel.cells import Cells
from surveymiss.survey._integration.multilevel.outcome import OutcomeModel


def parameters(cells: Cells, model: OutcomeModel) -> dict[tuple[str, str], FloatArray]:
    """The draws of each parameter, by its regression and its term."""

    def rows(
        part: str, posterior: Posterior, unit: float = 1.0, origin: float = 0.0
    ) -> dict[tuple[str, str], FloatArray]:
        fixed = unit * cells.unscaling @ posterior.coefficients[: len(cells.unscaling)]
        fixed[0] += origin
        names = [*cells.terms.names, *(f"SD of {name}" for name in cells.formula.effect_names)]
        return {(part, name): draws for name, draws in zip(names, [*fixed, *unit * posterior.sds], strict=True)}

    if isinstance(model, CategoricalModel):
        return {key: draws for part, step in model.parts.items() for key, draws in rows(part, step).items()}
    residual = np.exp(model.log_variance.coefficients[0] / 2)
    if model.is_transformed:
        found = rows("score", model.location) | {("score", "SD of the residual"): residual}
        return found | rows("log variance", model.log_variance)
    found = rows("mean", model.location, model.unit, float(model.scale.back(np.zeros(1))[0]))
    return found | {("mean", "SD of the residual"): model.unit * residual}


def summary(cells: Cells, found: dict[tuple[str, str], FloatArray], title: str) -> Report:
    draws = np.array(list(found.values()))
    lower, upper = np.quantile(draws, [0.025, 0.975], axis=1)
    parts, terms = zip(*found, strict=True)
    table = {"part": parts, "term": terms, "estimate": draws.mean(axis=1), "se": draws.std(axis=1, ddof=1)}
    sampled = cells.design.take(np.unique(cells.of_sample)).observed()[0].sizes
    levels = zip(cells.formula.effect_names, sampled, cells.design.sizes, strict=True)
    remarks = [
        *cells.remarks,
        f"Posterior means, SDs and 95% limits, from {draws.shape[1]:,} draws.",
        "Levels with rows: " + "; ".join(f"{own:,} of {size:,} in {name}" for name, own, size in levels) + ".",
        "Assumes that, given the covariates, being in the sample says nothing about the outcome. "
        "The data cannot test this.",
    ]
    return Report(f"{title}\n{cells.reference.source!r}", table | {"lower": lower, "upper": upper}, remarks)
