"""From an integrated estimator to rows with variances that count both sources."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np

from surveymiss._core.errors import DataError
from surveymiss._core.groups import Groups
from surveymiss._core.options import as_names, check_choice, check_count, check_level, refuse_unused
from surveymiss._core.types import FloatArray, IntArray, Names, Seed
from surveymiss._inference.intervals import DegreesOfFreedom, Draft, check_df
from surveymiss._inference.skewness import TOO_SKEWED, is_too_skewed
from surveymiss.survey._integration import subpopulations
from surveymiss.survey._integration.bootstrap import Resampling, bootstrap_estimates
from surveymiss.survey._integration.joined import Joined
from surveymiss.survey._integration.methods.targets import FEW_ROWS, Caution, Linearized, Targets
from surveymiss.survey._integration.sample.batches import InMemory
from surveymiss.survey._integration.sample.sampling import DesignedRows
from surveymiss.survey._integration.survey_reference import SurveyReference

# Below this many effective rows, a group's own estimate is poor beside one that borrows from the others.
_SMALL_AREA = 30

Variance = Literal["linearized", "fixed_model", "bootstrap"]


@dataclass(frozen=True)
class Options:
    """How the variance and the interval are found."""

    variance: Variance
    level: float
    df: DegreesOfFreedom | None
    resampling: Resampling

    @classmethod
    def checked(
        cls,
        joined: Joined,
        *,
        variance: Variance | None = None,
        level: float = 0.95,
        df: DegreesOfFreedom | None = None,
        replicates: int | None = None,
        rng: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> "Options":
        request = joined.request
        variance = variance or ("bootstrap" if request.has_learner else "linearized")
        check_choice("variance", variance, Variance)
        check_level(level)
        if df is not None:
            check_df(df)
        if variance == "linearized" and request.has_learner:
            raise DataError("A model with fit and predict cannot be linearized. Use variance='bootstrap'.")
        if variance == "fixed_model" and request.method.weights is not None:
            raise DataError("variance='fixed_model' is for the residual and plug-in estimators alone.")
        if variance == "bootstrap":
            if request.source.design is not None:
                raise DataError(
                    "With a design as the sample, the variance is linearized. To use replicates of its rows, give "
                    "sample.to_replicates(...) as the sample."
                )
            request.source.require_memory("The bootstrap", joined.models.spec.encoder.width)
        else:
            refuse_unused(
                "unless variance='bootstrap'", replicates=replicates, rng=rng, n_jobs=n_jobs, progress=progress
            )
        count = 500 if replicates is None else check_count("replicates", replicates, 2)
        return cls(variance, level, df, Resampling(count, rng, n_jobs, progress))

    @property
    def name(self) -> str:
        if self.variance == "bootstrap":
            return f"{self.resampling.replicates:,} bootstrap replicates"
        return "fixed-model variance" if self.variance == "fixed_model" else self.variance


class Inference:
    """One call's subpopulations and estimator."""

    def __init__(self, joined: Joined, by: Names | None = None, **options: Any) -> None:
        self.options, names = Options.checked(joined, **options), as_names(by, "by")
        self.groups, self._members, remarks = subpopulations.split(joined, names)
        self.estimator = joined.request.method.estimator(joined.models, self._members)
        self.population_size = None if names else joined.population_size
        self.remarks = [*joined.remarks, *remarks]
        self._joined, self._sizes = joined, self.estimator.sample_sizes()
        if names and (small := np.count_nonzero(self._sizes < _SMALL_AREA)):
            self.remarks.append(
                f"The sample is worth under {_SMALL_AREA} rows in {small:,} of the groups. For small areas, "
                "method='multilevel' borrows strength from the others."
            )
        reference = joined.request.reference
        self._survey = reference if isinstance(reference, SurveyReference) else None

    def each_group(self, points: FloatArray | None = None) -> tuple[IntArray, FloatArray | None]:
        """The group and the point of every row of a result."""
        groups = np.arange(self.groups.count)
        return (groups, None) if points is None else (groups.repeat(len(points)), np.tile(points, len(groups)))

    def quantiles(self, groups: IntArray, probabilities: FloatArray) -> FloatArray:
        """`probabilities` has a column for each of `groups`, and any number of rows."""
        usable = np.broadcast_to(self._sizes[groups] > 0, probabilities.shape)
        found = np.full(probabilities.shape, np.nan)
        found[usable] = self.estimator.quantiles(np.broadcast_to(groups, usable.shape)[usable], probabilities[usable])
        return found

    def rows(self, targets: Targets) -> Draft:
        rows, sizes = Draft.blank(len(targets)), self._sizes[targets.groups]
        usable = sizes > 0
        rows.note(~usable, "This group has no rows in one of the two samples.")
        if not usable.any():
            return rows
        wanted = targets.take(np.flatnonzero(usable))
        estimate, variance, covariance, (from_survey, noise, third_moment) = self._moments(wanted)
        self._remark_on_correction(targets)
        cautions = self.estimator.cautions(wanted, estimate, np.sqrt(np.abs(variance)))
        allowance = np.sum([np.zeros(len(wanted)), *(np.where(c.where, c.allowance, 0) ** 2 for c in cautions)], axis=0)
        # A row that loses its limits is told why; one that keeps them hears first that its whole group is thin.
        is_thin = sizes < FEW_ROWS
        is_thin[usable] &= ~np.isnan(allowance)
        rows.note(is_thin, "Under ten rows of the sample inform this, so its interval is too narrow.")
        rows.note(usable & self._in_one_psu(targets), "The survey has this group in one PSU, so its SE is too small.")
        rows.deny_interval(
            usable & (self._sample_df[targets.groups] <= 0),
            "The sample has this group in one PSU in each stratum, so it has no interval.",
        )
        if targets.at is None:
            cautions.append(Caution(is_too_skewed(sizes[usable], variance, third_moment), TOO_SKEWED))
        for caution in cautions:
            where = usable.copy()
            where[usable] = caution.where
            rows.note(where, caution.note)
        rows.estimate[usable] = estimate
        rows.df[usable] = self.degrees_of_freedom(wanted, from_survey, noise, variance + np.nan_to_num(allowance))
        rows.set_variance(usable, variance + allowance, None if covariance is None else covariance + np.diag(allowance))
        return rows

    def _remark_on_correction(self, targets: Targets) -> None:
        models = self._joined.models
        is_applied = models.balancing is not None or (targets.at is None and self.options.variance != "bootstrap")
        if (fraction := models.spec.sampling.fraction) and is_applied:
            self.remarks.append(
                f"The sample is {fraction:.0%} of the population, so the SEs have a finite population correction. If "
                "the reference does not count the units that the sample came from, pass fpc=False."
            )

    def _moments(self, targets: Targets) -> tuple[FloatArray, FloatArray, FloatArray | None, FloatArray]:
        """The estimates, their variances and any covariance; then the survey's part, the noise and the third moment."""
        width, count_model = self.estimator.width, self.options.variance != "fixed_model"
        parts, covariance = [], None
        for start in range(0, len(targets), width):
            some = targets.take(slice(start, start + width))
            linearized = self.estimator.linearize(some, count_model)
            from_survey = self.survey_covariance(some, linearized)
            covariance = from_survey + linearized.sample_covariance
            noise = self.variance_noise(some, linearized)
            columns = covariance.diagonal(), linearized.own_variance, from_survey.diagonal(), noise
            parts.append(np.broadcast_arrays(linearized.estimate, *columns, linearized.third_moment))
        estimate, variance, own_variance, *others = np.hstack(parts)
        covariance = covariance if len(parts) == 1 else None
        if self.options.variance == "bootstrap":
            replicates = bootstrap_estimates(self._joined, self._members, targets, estimate, self.options.resampling)
            self.remarks.extend(replicates.remarks)
            variance, covariance = replicates.se**2, replicates.covariance
        variance = variance + own_variance
        if covariance is not None:
            covariance = covariance + np.diag(own_variance)
        return estimate, variance, covariance, np.array(others)

    def variance_noise(self, targets: Targets, linearized: Linearized) -> FloatArray:
        """The variance of the sample's variance. That of a design is at least what its degrees of freedom imply."""
        df = np.maximum(self._sample_df[targets.groups], 0.5)
        return np.maximum(linearized.variance_noise, 2 * linearized.sample_covariance.diagonal() ** 2 / df)

    @cached_property
    def _sample_df(self) -> FloatArray:
        sampling, sample, count = self._joined.models.spec.sampling, self._members.sample, self.groups.count
        if not (isinstance(sample, InMemory) and isinstance(sampling, DesignedRows)):
            return np.full(count, np.inf)
        if sample.item.domain is None:
            return np.full(count, sampling.degrees_of_freedom(slice(None)))
        members = Groups(sample.item.domain, {}, count).rows()
        return np.array([sampling.degrees_of_freedom(rows) if len(rows) else 0 for rows in members], dtype=float)

    def _in_one_psu(self, targets: Targets) -> Any:
        if self._survey is None or self._joined.models.outcome is None:
            return False
        is_alone = [self._survey.in_one_psu(self._joined.positions[own]) for own in self._members.rows]
        return np.array(is_alone)[targets.groups]

    def survey_covariance(self, targets: Targets, linearized: Linearized) -> FloatArray:
        if self._survey is None or (linearized.averaged is None and linearized.totalled is None):
            return np.zeros((len(targets), len(targets)))
        positions, means = self._joined.positions, []
        if linearized.averaged is not None:
            # Targets come group by group, so the blocks are in their order.
            for group, which in targets.by_group():
                values = np.column_stack([linearized.averaged[index] for index in which])
                means.append((positions[self._members.rows[group]], values))
        totals = None if linearized.totalled is None else (positions, linearized.totalled)
        denominator = None if self._joined.meets_its_size(targets) else targets.population_size
        return self._survey.covariance(means, denominator, totals)

    def degrees_of_freedom(
        self, targets: Targets, from_survey: FloatArray, noise: FloatArray, variance: FloatArray
    ) -> FloatArray:
        """By default Satterthwaite's: the survey's part has the design's, and the sample's follow from its noise."""
        df = self.options.df
        if df is None and self.options.variance == "fixed_model":
            df = np.inf
        if df is not None and df != "design":
            return np.full(len(targets), df)
        available = np.full(len(targets), np.inf)
        if self._survey is not None and self._joined.models.outcome is None:
            available[:] = self._survey.degrees_of_freedom(self._joined.positions)
        elif self._survey is not None:
            for group, which in targets.by_group():
                available[which] = self._survey.degrees_of_freedom(self._joined.positions[self._members.rows[group]])
        if df == "design":
            return np.asarray(np.minimum(available, self._sample_df[targets.groups]))
        with np.errstate(divide="ignore", invalid="ignore"):
            survey_part = np.minimum(from_survey / variance, 1) ** 2 / available
            sample_part = np.minimum(noise / variance**2, 1) / 2
            parts = np.where(from_survey > 1e-12 * variance, survey_part, 0), np.where(noise > 0, sample_part, 0)
            return np.asarray(1 / (parts[0] + parts[1]))
