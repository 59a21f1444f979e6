"""An integrated fit, and the estimates that users ask of it."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from surveymiss._core.errors import DataError, counted
from surveymiss._core.plotting import axes, colour, label_axes
from surveymiss._core.report import Immutable, Report
from surveymiss._core.types import FloatArray, Names, Seed
from surveymiss._inference.copies import for_each_copy, on_each_copy
from surveymiss._inference.estimate import Estimate
from surveymiss._inference.intervals import DegreesOfFreedom
from surveymiss._inference.pooling import pooled
from surveymiss._inference.sensitivity import Tilt
from surveymiss.survey._integration import checks, coefficients, estimands, weighted_sample
from surveymiss.survey._integration.benchmarks import BenchmarkCheck
from surveymiss.survey._integration.bootstrap import Resampling
from surveymiss.survey._integration.diagnostics import Diagnostics
from surveymiss.survey._integration.inference import Variance
from surveymiss.survey._integration.joined import Joined

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from surveymiss.survey import ReplicateDesign


class Integration(Immutable):
    """Two samples joined. `survey.integrate` makes these; the constructor is not part of the public interface."""

    # A fit to imputations has one of these for each, and no `_joined` of its own.
    _copies: tuple["Integration", ...] = ()

    def __init__(self, joined: Joined) -> None:
        self._joined = joined
        if joined.request.method.name == "residual" and estimands.has_distribution(joined):
            checks.warn_of_misfit(joined.models.goodness_of_fit)
        checks.warn_of_uneven_weights(joined.models)

    @classmethod
    def _of_copies(cls, copies: Sequence["Integration"]) -> "Integration":
        fit = cls.__new__(cls)
        fit._copies = tuple(copies)
        return fit

    if not TYPE_CHECKING:

        @cached_property
        def _joined(self) -> Joined:
            raise DataError(
                "A fit to imputations gives pooled estimates. For this, which differs between them, integrate one."
            )

    @property
    def coefficients(self) -> pd.Series:
        """The outcome model's coefficients by term; for ``method="ipw"``, the propensity's."""
        return coefficients.main_coefficients(self._joined.models)

    @property
    def recipe(self) -> dict[str, Any]:
        """The arguments of the call to `integrate`, for `rbridge`. The contents may change between releases."""
        request, spec = self._joined.request, self._joined.models.spec
        return {
            "formula": request.formula,
            "design": request.reference.source,
            "sample": request.source.native(),
            "method": request.method.name,
            "model": request.model,
            "scale": request.scale,
            "selection": request.selection,
            "propensity": request.weighting if request.method.weights == "propensity" else None,
            "missing": request.missing,
            "fpc": request.fpc,
            "fraction": spec.sampling.fraction,
            "unknown_levels": dict(spec.encoder.gaps.unknown),
            "tilt": {"slope": spec.tilt.slope, "amounts": dict(spec.tilt.amounts)},
            "is_category": {name: levels is not None for name, levels in spec.encoder.balanced.items()},
            "levels": spec.outcome.levels,
        }

    @on_each_copy
    def mean(
        self,
        *,
        by: Names | None = None,
        variance: Variance | None = None,
        level: float = 0.95,
        df: DegreesOfFreedom | None = None,
        replicates: int | None = None,
        rng: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Estimate:
        """The population mean.

        Parameters
        ----------
        by : str or list of str, optional
            Subpopulations of the one fit. The columns must be in the reference if there is an outcome model,
            and in the sample for every method but "residual" and "plugin".
        variance : {"linearized", "fixed_model", "bootstrap"}, optional
            "linearized", the default, counts both samples and the fitted coefficients. "fixed_model" leaves
            out the coefficients, as Flood and Mostafa do, and is too small. "bootstrap" refits everything,
            and is the default for a model with fit and predict.
        level : float
            The confidence level.
        df : float or "design", optional
            Degrees of freedom. By default Satterthwaite's, which allow for a survey with few PSUs and, with
            "balanced", for a variance that rests on few rows; for "fixed_model", infinite.
        replicates : int, optional
            For the bootstrap; 500 by default.
        rng, n_jobs, progress : optional
            The bootstrap's seed, workers and progress bar.

        Returns
        -------
        Estimate

        Examples
        --------
        >>> from surveymiss import datasets, survey
        >>> design = survey.Design(datasets.api("stratified"), weights="pw", strata="stype", fpc="fpc")
        >>> fit = survey.integrate("api00 ~ api99 + stype", design, datasets.api("cluster"))
        >>> fit.mean(by="stype").keys["stype"].tolist()
        ['E', 'H', 'M']
        """
        return estimands.mean(
            self._joined,
            by=by,
            variance=variance,
            level=level,
            df=df,
            replicates=replicates,
            rng=rng,
            n_jobs=n_jobs,
            progress=progress,
        )

    @on_each_copy
    def total(
        self,
        *,
        by: Names | None = None,
        variance: Variance | None = None,
        level: float = 0.95,
        df: DegreesOfFreedom | None = None,
        replicates: int | None = None,
        rng: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Estimate:
        """The population total. The reference's weights must sum to the population's size. Arguments are `mean`'s.

        Examples
        --------
        >>> from surveymiss import datasets, survey
        >>> design = survey.Design(datasets.api("stratified"), weights="pw", strata="stype", fpc="fpc")
        >>> volunteers = datasets.api().query("snum % 7 == 0 and (meals < 50 or snum % 3 == 0)")
        >>> fit = survey.integrate("api00 ~ meals + ell + stype", design, volunteers, method="balanced")
        >>> fit.total().estimate.round(-5)
        array([4100000.])
        """
        return estimands.total(
            self._joined,
            by=by,
            variance=variance,
            level=level,
            df=df,
            replicates=replicates,
            rng=rng,
            n_jobs=n_jobs,
            progress=progress,
        )

    @on_each_copy
    def proportion(
        self,
        *,
        by: Names | None = None,
        variance: Variance | None = None,
        level: float = 0.95,
        df: DegreesOfFreedom | None = None,
        interval: Literal["wald", "logit"] = "logit",
        replicates: int | None = None,
        rng: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Estimate:
        """The share of the population at each level of the outcome, for "balanced", "ipw" and "naive".

        The outcome is text, categories, C(column), or numbers with few values. Arguments are those of `cdf`.

        Examples
        --------
        >>> from surveymiss import datasets, survey
        >>> design = survey.Design(datasets.api("stratified"), weights="pw", strata="stype", fpc="fpc")
        >>> volunteers = datasets.api().query("snum % 7 == 0 and (meals < 50 or snum % 3 == 0)")
        >>> fit = survey.integrate("awards ~ meals + ell + stype", design, volunteers, method="balanced")
        >>> fit.proportion().keys["awards"].tolist()
        ['No', 'Yes']
        """
        return estimands.proportion(
            self._joined,
            interval=interval,
            by=by,
            variance=variance,
            level=level,
            df=df,
            replicates=replicates,
            rng=rng,
            n_jobs=n_jobs,
            progress=progress,
        )

    @on_each_copy
    def cdf(
        self,
        at: ArrayLike,
        *,
        by: Names | None = None,
        variance: Variance | None = None,
        level: float = 0.95,
        df: DegreesOfFreedom | None = None,
        interval: Literal["wald", "logit"] = "wald",
        replicates: int | None = None,
        rng: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Estimate:
        """The share of the population at or below each point. Other arguments are those of `mean`.

        Parameters
        ----------
        at : float or list of float
            The points.
        interval : {"wald", "logit"}
            Both stay within [0, 1]; "logit" covers better near the ends.

        Examples
        --------
        >>> from surveymiss import datasets, survey
        >>> design = survey.Design(datasets.api("stratified"), weights="pw", strata="stype", fpc="fpc")
        >>> fit = survey.integrate("api00 ~ api99", design, datasets.api("cluster"))
        >>> fit.cdf([500, 700]).estimate.round(1)
        array([0.1, 0.6])
        """
        return estimands.cdf(
            self._joined,
            at,
            interval=interval,
            by=by,
            variance=variance,
            level=level,
            df=df,
            replicates=replicates,
            rng=rng,
            n_jobs=n_jobs,
            progress=progress,
        )

    @on_each_copy
    def quantile(
        self,
        probabilities: ArrayLike,
        *,
        by: Names | None = None,
        variance: Variance | None = None,
        level: float = 0.95,
        df: DegreesOfFreedom | None = None,
        replicates: int | None = None,
        rng: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Estimate:
        """Exact quantiles of the estimated CDF, with Woodruff intervals. Other arguments are those of `mean`.

        The interval inverts the probability ± the CDF's margin of error at the quantile. That CDF always
        divides by the sum of its weights, so that it reaches 1.

        Examples
        --------
        >>> from surveymiss import datasets, survey
        >>> design = survey.Design(datasets.api("stratified"), weights="pw", strata="stype", fpc="fpc")
        >>> fit = survey.integrate("api00 ~ api99", design, datasets.api("cluster"))
        >>> fit.quantile(0.5).estimate.round(-1)
        array([660.])
        """
        return estimands.quantile(
            self._joined,
            probabilities,
            by=by,
            variance=variance,
            level=level,
            df=df,
            replicates=replicates,
            rng=rng,
            n_jobs=n_jobs,
            progress=progress,
        )

    def weights(self) -> FloatArray:
        """The weight of each row of the sample, in order: balancing, or an inverse propensity.

        A row that was omitted has zero. A Design made from these would leave out the reference's error: use
        `to_design`.

        Examples
        --------
        >>> from surveymiss import datasets, survey
        >>> design = survey.Design(datasets.api("stratified"), weights="pw", strata="stype", fpc="fpc")
        >>> fit = survey.integrate("api00 ~ stype", design, datasets.api("cluster"), method="ipw")
        >>> round(fit.weights().sum())
        6194
        """
        return weighted_sample.weights(self._joined)

    def to_design(
        self, *, replicates: int = 500, rng: Seed = None, n_jobs: int | None = None, progress: bool | None = None
    ) -> "ReplicateDesign":
        """The weighted sample as a design, so that any survey estimator counts the error of both sources.

        Each bootstrap replicate redoes the weighting. It is for "balanced" and "ipw". The weights are in the column
        ".weight". Other columns than the outcome are corrected for selection only as far as the covariates explain it.

        Parameters
        ----------
        replicates : int
            How many to make.
        rng, n_jobs, progress : optional
            The seed, the workers and the progress bar.

        Returns
        -------
        ReplicateDesign

        Examples
        --------
        >>> from surveymiss import datasets, survey
        >>> design = survey.Design(datasets.api("stratified"), weights="pw", strata="stype", fpc="fpc")
        >>> volunteers = datasets.api().query("snum % 7 == 0 and (meals < 50 or snum % 3 == 0)")
        >>> fit = survey.integrate("api00 ~ meals + ell + stype", design, volunteers, method="balanced")
        >>> fit.to_design(replicates=50, rng=1).mean("api99").estimate.round(-1)
        array([630.])
        """
        return weighted_sample.to_design(self._joined, Resampling(replicates, rng, n_jobs, progress))

    def check_benchmarks(self, columns: Names | None = None, *, level: float = 0.95) -> BenchmarkCheck:
        """Estimate variables whose values the reference knows, and see how far off the method is.

        It is for "balanced", and for "ipw" with ``propensity="calibration"``.

        Parameters
        ----------
        columns : str or list of str, optional
            Columns of both sources that the formula leaves out. By default, each covariate is left out in turn.
        level : float
            A benchmark is flagged if its error is significant at 1 − level.

        Returns
        -------
        BenchmarkCheck
            The estimate beside the known value, the error in SEs, and the tilt that would explain it. Its
            ``range()`` gives the outcome's estimates across those tilts.

        Examples
        --------
        >>> from surveymiss import datasets, survey
        >>> design = survey.Design(datasets.api("stratified"), weights="pw", strata="stype", fpc="fpc")
        >>> volunteers = datasets.api().query("snum % 7 == 0 and (meals < 50 or snum % 3 == 0)")
        >>> fit = survey.integrate("api00 ~ meals + ell + stype", design, volunteers, method="balanced")
        >>> fit.check_benchmarks(["api99", "awards"]).to_pandas()["flagged"].tolist()
        [False, False]
        """
        return BenchmarkCheck(self._joined, columns, level)

    def _under_tilts(self, estimand: str, tilts: Sequence[Tilt], *args: Any, **options: Any) -> list[Estimate]:
        def of_copy(fit: Integration) -> list[Estimate]:
            return estimands.under_tilts(fit._joined, estimand, tilts, *args, **options)

        return [pooled(results) for results in zip(*for_each_copy(of_copy, self._copies or [self]), strict=True)]

    def summary(self) -> Report:
        """The two samples, and each model's coefficients with robust standard errors; for "balanced", the balance.

        Examples
        --------
        >>> from surveymiss import datasets, survey
        >>> design = survey.Design(datasets.api("stratified"), weights="pw", strata="stype", fpc="fpc")
        >>> fit = survey.integrate("api00 ~ api99", design, datasets.api("cluster"))
        >>> fit.summary().to_pandas()["term"].tolist()
        ['Intercept', 'api99']
        """
        joined, reference = self._joined, self._joined.request.reference
        if joined.assumption:
            assumption = joined.assumption
        elif joined.request.method.weights == "equal":
            assumption = "Assumes that the sample is like the population."
        else:
            assumption = "Assumes that, given the covariates, being in the sample says nothing about the outcome."
        if joined.models.balancing is None:
            table = coefficients.table(joined.models, reference, joined.positions)
        else:
            table = dict(self.diagnostics().to_pandas().items())
        remarks = list(joined.remarks)
        if unpaired := checks.left_out_of_products(joined.models):
            remarks.append(f"Products with {', '.join(unpaired)} were left out of the basis, as too many.")
        remarks += [f"{assumption} The data cannot test this."]
        return Report(f"{self!r}\n{reference.source!r}", table, remarks)

    def diagnostics(self) -> Diagnostics:
        """Balance, overlap and the model's fit; and the survey's own answer, if it has the outcome too.

        Examples
        --------
        >>> from surveymiss import datasets, survey
        >>> design = survey.Design(datasets.api("stratified"), weights="pw", strata="stype", fpc="fpc")
        >>> fit = survey.integrate("api00 ~ api99", design, datasets.api("cluster"))
        >>> fit.diagnostics().plot(kind="qq").get_xlabel()
        'normal quantile'
        """
        return Diagnostics(self._joined)

    def plot(self, ax: "Axes | None" = None, *, level: float = 0.95) -> "Axes":
        """Draw the estimated CDF with pointwise intervals, beside the sample's own.

        A model with fit and predict is drawn without intervals, which would need a bootstrap.

        Examples
        --------
        >>> from surveymiss import datasets, survey
        >>> design = survey.Design(datasets.api("stratified"), weights="pw", strata="stype", fpc="fpc")
        >>> survey.integrate("api00 ~ api99", design, datasets.api("cluster")).plot().get_xlabel()
        'api00'
        """
        joined = self._joined
        estimands.require_distribution(joined)
        ends = estimands.point_estimates(joined, np.array([0.005, 0.995]), np.empty(0))[0]
        points, ax = np.linspace(ends[0], ends[1], 60), axes(ax)
        if not joined.request.has_learner:
            curve = self.cdf(points, level=level)
            label = f"{100 * level:g}% pointwise intervals"
            ax.fill_between(points, curve.lower, curve.upper, color=colour(0), alpha=0.2, lw=0, label=label)
            estimate = curve.estimate
        else:
            estimate = estimands.point_estimates(joined, np.empty(0), points)[1]
        ax.plot(points, estimate, color=colour(0), label=f"population ({joined.request.method.title} estimator)")
        naive = joined.models.sample.fold(lambda rows: np.bincount(points.searchsorted(rows.y), rows.counts, 61))
        naive = naive.cumsum()[:-1]
        ax.plot(points, naive / joined.outcome.size, "--", color=colour(1), label="nonprobability sample")
        ax.legend(frameon=False, loc="upper left")
        return label_axes(ax, joined.outcome.name, "share at or below")

    def __repr__(self) -> str:
        if self._copies:
            return f"{self._copies[0]!r}; {len(self._copies)} imputations"
        joined, request = self._joined, self._joined.request
        details = [f"{request.method.title} estimator"]
        if request.model is not None:
            details.append(f"{type(request.model).__name__ if request.has_learner else request.model} model")
        if joined.models.spec.tilt:
            details.append(f"tilt {request.tilt}")
        first = counted(len(joined.positions), "survey row") if request.reference.is_sampled else "a population"
        second = counted(joined.outcome.size, "sample row")
        return f"Integration of {request.formula} ({', '.join(details)}): {first}, {second}"
