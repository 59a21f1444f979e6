"""The logistic chance of being in the sample.

Chen, Li and Wu (2020), Doubly Robust Inference with Nonprobability Survey Samples.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np
import scipy

from surveymiss._core.errors import DataError
from surveymiss._core.linear import merge_factors, refuse_collinear, triangular_factor
from surveymiss._core.types import FloatArray
from surveymiss._models.families import GeneralizedLinear
from surveymiss._models.solver import Minimum, Objective, minimise
from surveymiss.survey._integration.models.likelihood import FEW_PASSES, summed
from surveymiss.survey._integration.models.tilt import OutcomeTilt
from surveymiss.survey._integration.sample.batches import WHAT, Batches, InMemory
from surveymiss.survey._integration.sample.rows import Rows

PropensityFit = Literal["pseudo_likelihood", "calibration"]


@dataclass(frozen=True)
class Propensity:
    """θ solves Σ_sample a·z = Σ_survey d·b·z: (a, b) is (1, π) for pseudo-likelihood, (1/π, 1) for calibration.

    Only calibration can take a tilt, since it alone never needs π for a row of the survey, which has no outcome.
    """

    fit: PropensityFit
    theta: FloatArray
    bread: FloatArray
    tilt: OutcomeTilt

    def weights(self, rows: Rows) -> FloatArray:
        """The base weights over the propensities."""
        return rows.weighted(1 + np.exp(self.tilt(rows.y) - rows.z @ self.theta))

    def sample_terms(self, rows: Rows) -> FloatArray:
        return rows.z * self.weights(rows)[:, None] if self.fit == "calibration" else rows.weighted(rows.z)

    def survey_terms(self, rows: Rows) -> FloatArray:
        return rows.z if self.fit == "calibration" else rows.z * scipy.special.expit(rows.z @ self.theta)[:, None]


def fit_propensity(
    sample: Batches[Rows],
    survey: Rows,
    weights: FloatArray,
    fit: PropensityFit,
    names: Sequence[str],
    tilt: OutcomeTilt,
    is_joint: bool,
    subsample: Rows | None,
) -> Propensity:
    """`subsample` is that of a large sample."""
    count, totals, factor = sample.fold(
        lambda rows: (len(rows), rows.weighted(rows.z).sum(axis=0), triangular_factor(rows.z)),
        lambda first, second: (first[0] + second[0], first[1] + second[1], merge_factors(first[2], second[2])),
    )
    if weights.sum() <= count:
        raise DataError(
            f"The survey's weights sum to {weights.sum():,.6g}, so they cannot represent a population that "
            f"holds the {count:,} rows of {WHAT}. Give weights that sum to the population's size."
        )
    refuse_collinear(factor, names, WHAT)
    if is_joint:
        refuse_collinear(triangular_factor(survey.z[weights != 0]), names, "the survey")

    start = np.zeros(len(names))
    start[0] = scipy.special.logit(count / weights.sum()) if names[0] == "Intercept" else 0
    if fit == "calibration":
        found = _calibrate(sample, subsample, count, weights @ survey.z - totals, tilt, start, weights.sum())
    else:
        # The population's likelihood if no one took part, and then the log odds of those who did.
        nobody = GeneralizedLinear("logistic", survey.z, np.zeros(len(survey)))
        found = minimise(_plus_linear(partial(nobody.objective, weights), -totals), start, count)
    if not found.converged:
        sizes = np.abs(found.point) * (
            survey.z.std(axis=0) if is_joint else np.linalg.norm(factor, axis=0) * (start == 0)
        )
        raise DataError(
            f"No propensities make the two samples agree, above all on {names[int(sizes.argmax())]!r}: the "
            "survey's weights cannot represent the population there, or the samples do not overlap. Merge "
            "levels, or use fewer terms in selection=."
        )
    return Propensity(fit, found.point, found.inverse_curvature, tilt)


def _calibrate(
    sample: Batches[Rows],
    subsample: Rows | None,
    count: int,
    unsampled: FloatArray,
    tilt: OutcomeTilt,
    start: FloatArray,
    size: float,
) -> Minimum:
    """The odds against taking part must give the `unsampled` totals. Their sum is a Poisson loss with no events."""

    def odds(rows: Rows) -> GeneralizedLinear:
        return GeneralizedLinear("poisson", -rows.z, np.zeros(len(rows)), tilt(rows.y))

    objective = _plus_linear(summed(sample, odds), unsampled)
    if subsample is None:
        return minimise(objective, start, size)
    rough = summed(InMemory(subsample), odds, count / subsample.counts.sum())
    guess = minimise(_plus_linear(rough, unsampled), start, size, FEW_PASSES)
    return minimise(objective, guess.point if guess.converged else start, size, FEW_PASSES)


def _plus_linear(objective: Objective, slopes: FloatArray) -> Objective:
    def shifted(point: FloatArray) -> tuple[float, FloatArray, FloatArray]:
        loss, gradient, curvature = objective(point)
        return float(loss + slopes @ point), gradient + slopes, curvature

    return shifted
