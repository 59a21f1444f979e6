"""What every design offers: its weights, the changes that can be made to them, and the estimators."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from surveymiss._core.errors import DataError, counted, listed
from surveymiss._core.options import as_names, check_choice
from surveymiss._core.report import Immutable
from surveymiss._core.types import FloatArray, Frame, Names
from surveymiss._inference.copies import for_each_copy, on_each_copy
from surveymiss._inference.imputations import Imputations
from surveymiss._inference.resampling import Sample
from surveymiss._models.totals import DistanceName
from surveymiss.survey._describing import DescriptiveMethods
from surveymiss.survey._designs import derived, weighting
from surveymiss.survey._designs.balancing import Reference
from surveymiss.survey._designs.covariates import GapRule
from surveymiss.survey._designs.diagnostics import WeightDiagnostics
from surveymiss.survey._designs.imputed import imputed_samples
from surveymiss.survey._designs.population import Population, PopulationReference
from surveymiss.survey._designs.release import released, stacked
from surveymiss.survey._designs.sample import Step, WeightedSample
from surveymiss.survey._designs.standards import standardized
from surveymiss.survey._modelling import ModellingMethods


class BaseDesign(Immutable, DescriptiveMethods, ModellingMethods, ABC):
    """The public face of a `WeightedSample`, which holds all the state; or of a design for each imputation."""

    _copies: tuple[Self, ...] = ()

    if not TYPE_CHECKING:

        @cached_property
        def _sample(self) -> WeightedSample:
            # Reached only if the design has copies, so that nothing takes the first imputation for them all.
            raise DataError(
                "This takes one sample, and the design has several imputations. Analyse each, as with "
                "design.data.apply, and give the results to missing.pool."
            )

    def _declare(self, sample: WeightedSample, data: object) -> None:
        """`sample` is that of the data, or of the first of their imputations."""
        if not isinstance(data, Imputations):
            self._sample = sample
            return
        self._hold([self._of(each) for each in imputed_samples(sample, data)])

    def _hold(self, copies: Sequence[Self]) -> None:
        if len(copies) == 1:
            self._sample = copies[0]._sample
        else:
            self._copies = tuple(copies)

    @classmethod
    def _of_copies(cls, copies: Sequence[Self]) -> Self:
        design = cls.__new__(cls)
        design._hold(copies)
        return design

    def _weighted_rows(self) -> list[WeightedSample]:
        return [each._sample for each in self._copies or [self]]

    def _shared(self, what: str, read: Callable[[Self], FloatArray]) -> FloatArray:
        first, *others = self._copies or [self]
        values = read(first)
        if not all(np.array_equal(read(each), values) for each in others):
            raise DataError(
                f"The {what} differ between imputations, since a subset or an adjustment read an imputed column."
            )
        return values

    @classmethod
    def _of(cls, sample: WeightedSample) -> Self:
        design = cls.__new__(cls)
        design._sample = sample
        return design

    @abstractmethod
    def _structure(self) -> str: ...

    @property
    def data(self) -> Frame:
        """Every row of the data, those outside a subset too. A LazyFrame is collected. Imputations stay so."""
        if self._copies:
            return Imputations._of_samples(self._weighted_rows())
        return self._sample.table.native()

    def weights(self) -> FloatArray:
        """Each row's weight after any calibration; zero outside a subset.

        Examples
        --------
        >>> from surveymiss import survey
        >>> survey.Design({"p": [0.5, 0.25]}, probabilities="p").weights()
        array([2., 4.])
        """
        return self._shared("weights", lambda each: each._sample.weights)

    @property
    def degrees_of_freedom(self) -> float:
        """As R's ``degf``: PSUs less strata among rows with weight, or the replicates' rank less one."""
        df = min(each.degrees_of_freedom for each in self._weighted_rows())
        return int(df) if df.is_integer() else df

    @property
    def recipe(self) -> tuple[Step, ...]:
        """The calls that made this design, for `rbridge`. The contents may change between releases."""
        return tuple((name, dict(arguments)) for name, arguments in self._weighted_rows()[0].recipe)

    @on_each_copy
    def assign(self, **columns: Any) -> Self:
        """The same design with new or recoded columns, as R's ``update``. Subsets and calibrations are kept.

        Parameters
        ----------
        **columns : function, polars expression, array or constant
            A function gets the frame, in its own library, with the columns assigned before it. An expression works
            on a frame of any library, and reads only its own columns of a LazyFrame. In pandas a comparison with a
            missing value is False, and polars sends one to ``otherwise``. So an estimate warns if a column's gaps went
            in and none came out: keep them, as with ``.where(d["x"].notna())``, or fill them by name.

        Examples
        --------
        >>> import polars as pl
        >>> from surveymiss import datasets, survey
        >>> design = survey.Design(datasets.api("stratified"), weights="pw", strata="stype", fpc="fpc")
        >>> design = design.assign(gain=lambda d: d["api00"] - d["api99"], rose=pl.col("gain") > 0)
        >>> design.mean(["gain", "rose"]).estimate.round(2)
        array([32.89,  0.89])
        """
        sample = self._sample
        if taken := sorted(sample.declared & columns.keys()):
            raise DataError(f"The design was built from {listed(taken)}. Give the new column another name.")
        for name, value in columns.items():
            column = derived.evaluate(sample, value, name)
            guessed = {other: rows for other, rows in sample.guessed.items() if other != name}
            if (found := derived.guessed_rows(sample, value, column)) is not None:
                guessed[name] = found
            sample = replace(sample, table=sample.table.with_new_column(name, column), guessed=guessed)
        return self._of(sample)

    @on_each_copy
    def subset(self, mask: Any) -> Self:
        """A subpopulation, as R's ``subset``. The other rows stay in the design, so variances are right.

        Parameters
        ----------
        mask : function, polars expression, boolean array or str
            A function of the frame or an expression, as `assign` takes them; one value for each row of `data`;
            or the name of a boolean column.

        Examples
        --------
        >>> from surveymiss import datasets, survey
        >>> schools = datasets.api("stratified")
        >>> design = survey.Design(schools, weights="pw", strata="stype", fpc="fpc")
        >>> design.subset(lambda d: d["meals"] > 50).mean("api00").estimate.round(1)
        array([565.8])
        """
        keep = derived.as_mask(self._sample, mask)
        if not self._sample.weights[keep].any():
            raise DataError("The subset has no row with a weight. Check the condition.")
        return self._of(self._sample.subset(keep))

    @on_each_copy
    def poststratify(self, by: Names, totals: Mapping[Any, float] | Frame) -> Self:
        """Scale the weights to known counts of cells, as R's ``postStratify``.

        Parameters
        ----------
        by : str or list of str
            The columns that define the cells.
        totals : mapping, Series or frame
            A count for each level (a tuple of levels for several columns), or a frame with the `by`
            columns and one column of counts.

        Examples
        --------
        >>> from surveymiss import datasets, survey
        >>> design = survey.Design(datasets.api("cluster"), weights="pw", clusters="dnum", fpc="fpc")
        >>> design.poststratify("stype", {"E": 4421, "H": 755, "M": 1018}).mean("api00").se.round(2)
        array([23.92])
        """
        return self._of(weighting.poststratified(self._sample, as_names(by, "by"), totals))

    @on_each_copy
    def adjust_nonresponse(self, responded: Any, model: Names) -> Self:
        """A design of the respondents, whose weights are divided by their chance of responding.

        Standard errors count who responded and the estimation of the chances, and each replicate estimates them
        afresh. The adjustment assumes that, given the model's columns, responding has no bearing on the outcomes.

        Parameters
        ----------
        responded : str, function, polars expression or array
            True or 1 for a respondent, and False or 0 for a nonrespondent, as `subset` takes its mask.
        model : str or list of str
            A formula with no left side, such as ``"~ age + C(region)"``, for a logistic response propensity that is
            fitted with the design's weights. Or columns, whose combinations are weighting classes. They must be
            known for the nonrespondents too.

        See Also
        --------
        rake, balance : The usual next step.
        diagnostics : What it did to the weights.

        References
        ----------
        Kalton and Flores-Cervantes (2003), *Weighting Methods*.

        Examples
        --------
        >>> from surveymiss import survey
        >>> data = {"young": [1, 1, 1, 0, 0], "answered": [1, 0, 0, 1, 1], "w": [10] * 5}
        >>> survey.Design(data, weights="w").adjust_nonresponse("answered", "young").weights()
        array([30.,  0.,  0., 10., 10.])
        """
        return self._of(weighting.of_respondents(self._sample, responded, model))

    def balance(
        self,
        formula: str,
        reference: "BaseDesign | Population",
        *,
        bounds: tuple[float, float] | None = None,
        missing: GapRule = "raise",
    ) -> Self:
        """One set of weights, for every outcome, that gives the sample the covariates of a reference.

        This is entropy balancing, from the design's own weights. The formula's terms are met exactly. Unless the
        reference has only margins, splines and pairwise interactions of its covariates are met too, as nearly as the
        sample's size allows. Standard errors keep the design's clusters, and count a reference survey's error.

        Parameters
        ----------
        formula : str
            The covariates, with no left side, such as ``"~ age + sex * education"``.
        reference : Design, ReplicateDesign or Population
            A probability survey that is independent of this sample, a census or margins, with the same columns.
            The weights sum to its size; or, if that is not known, they keep their sum.
        bounds : pair of float, optional
            The least and the greatest factor by which a row's share of the weight may change, such as ``(0.2, 5)``.
        missing : {"raise", "level", "impute"}
            For a gap in a covariate, or a level such as "Refused" that the reference lacks. "level" keeps such rows
            as a level with no target, so that those who answered are balanced. "impute" predicts the covariate from
            the row's others.

        See Also
        --------
        rake : When a few margins are all that is known.
        diagnostics : What it did to the weights.
        integrate : Estimators that also model one outcome.

        References
        ----------
        Hainmueller (2012), *Entropy Balancing for Causal Effects*.

        Examples
        --------
        >>> from surveymiss import datasets, survey
        >>> schools = datasets.api()
        >>> census = survey.Population(schools[["stype", "meals"]])
        >>> volunteers = survey.Design(datasets.api("cluster"), clusters="dnum")
        >>> volunteers.balance("~ stype + meals", census).mean("meals").estimate.round(2)
        array([48.04])
        """
        check_choice("missing", missing, GapRule)
        references: Sequence[Reference]
        if isinstance(reference, Population):
            references = [PopulationReference(reference)]
        elif isinstance(reference, BaseDesign):
            references = reference._weighted_rows()
        else:
            raise DataError("The reference is a survey.Design or ReplicateDesign, or a survey.Population.")
        samples = self._weighted_rows()
        count = max(len(samples), len(references))
        if {len(samples), len(references)} - {1, count}:
            raise DataError(
                f"The sample has {len(samples)} imputations, and the reference {len(references)}. Give both as many."
            )
        step = {"formula": formula, "reference": reference, "bounds": bounds, "missing": missing}
        pairs = [(samples[index % len(samples)], references[index % len(references)]) for index in range(count)]
        found = for_each_copy(lambda pair: weighting.balanced(*pair, step, bounds, missing), pairs)
        return self._of_copies([self._of(each) for each in found])

    @on_each_copy
    def rake(
        self,
        margins: Mapping[str | tuple[str, ...], Mapping[Any, float] | Frame],
        *,
        bounds: tuple[float, float] | None = None,
    ) -> Self:
        """Meet several margins, as R's ``rake`` (iterative proportional fitting) run to convergence.

        Parameters
        ----------
        margins : mapping
            For each column, or tuple of columns, its counts as `poststratify` takes them, or its shares or
            percentages. Tables may be rounded: counts may differ in their sums by 0.5%, and shares may miss 100% by 2
            points. All are scaled to the last table of counts, with a remark.
        bounds : pair of float, optional
            The least and the greatest factor by which a row's share of the weight may change, such as ``(0.2, 5)``.
            The margins are still met, so there is no need to trim and rake in turn. A replicate that cannot meet them
            gets wider bounds, with a warning.

        See Also
        --------
        balance : For numeric covariates, a reference survey, or gaps in a covariate.
        calibrate : For totals of numeric columns, and other distances.

        References
        ----------
        Deville and Särndal (1992), *Calibration Estimators in Survey Sampling*.

        Examples
        --------
        >>> from surveymiss import datasets, survey
        >>> design = survey.Design(datasets.api("cluster"), weights="pw", clusters="dnum", fpc="fpc")
        >>> margins = {"stype": {"E": 4421, "H": 755, "M": 1018}, "sch_wide": {"No": 1072, "Yes": 5122}}
        >>> design.rake(margins).mean("api00").estimate.round(2)
        array([641.23])
        """
        return self._of(weighting.raked(self._sample, margins, bounds))

    @on_each_copy
    def calibrate(
        self,
        formula: str,
        totals: Mapping[str, float] | Sequence[float],
        *,
        distance: DistanceName = "linear",
        bounds: tuple[float, float] | None = None,
    ) -> Self:
        """Calibrate the weights to known totals, as R's ``calibrate``.

        Parameters
        ----------
        formula : str
            The calibration variables, such as ``"~ C(region) + age"``.
        totals : mapping or list
            The population total of each column of the model, by name or in order. That of "Intercept"
            is the population's size. An error lists the names. Terms may overlap, if their totals agree.
        distance : {"linear", "raking", "logit"}
            R's ``calfun``. "linear" can make a weight negative, and "raking" cannot. "logit" needs `bounds`,
            and nears them smoothly.
        bounds : pair of float, optional
            The least and the greatest factor by which a weight may change, such as ``(0.5, 2)``.

        Examples
        --------
        >>> from surveymiss import datasets, survey
        >>> design = survey.Design(datasets.api("cluster"), weights="pw", clusters="dnum", fpc="fpc")
        >>> design.calibrate("~ api99", {"Intercept": 6194, "api99": 3914069}).total("api99").estimate.round()
        array([3914069.])
        """
        return self._of(weighting.calibrated(self._sample, formula, totals, distance, bounds))

    @on_each_copy
    def trim(self, *, upper: float = np.inf, lower: float = -np.inf) -> Self:
        """Cut extreme weights and share what was cut among the other rows, as R's ``trimWeights(strict=TRUE)``.

        Trimming trades bias for variance, and no standard error shows the bias. Each row's replicate weights change
        by the same factor as its weight. It moves the weights off known totals, so prefer ``bounds=`` in `rake`.

        Parameters
        ----------
        upper, lower : float
            The bounds of the weights themselves. Their sum is kept, and a weight of zero stays zero.

        Examples
        --------
        >>> from surveymiss import survey
        >>> survey.Design({"w": [1, 2, 9]}, weights="w").trim(upper=5).weights()
        array([3., 4., 5.])
        """
        return self._of(weighting.trimmed(self._sample, lower, upper))

    @on_each_copy
    def standardize(
        self, column: str, shares: Mapping[Any, float] | Sequence[float], *, within: Names | None = None
    ) -> Self:
        """Give every group one distribution of age, or of another column, as R's ``svystandardize``.

        Means and proportions from the result are directly standardized; its totals mean nothing. First `subset` the
        design to the rows that have the outcome. An estimate whose rows do not have these shares gets a note.

        Parameters
        ----------
        column : str
            The column of age groups.
        shares : mapping, Series or list
            The standard population's share or count of each level; a list is in the order of the levels.
        within : str or list of str, optional
            The groups that will be given to `by=`. Each is standardized on its own, and keeps its size.

        Examples
        --------
        >>> from surveymiss import datasets, survey
        >>> design = survey.Design(datasets.api("stratified"), weights="pw", strata="stype", fpc="fpc")
        >>> adjusted = design.standardize("stype", {"E": 0.5, "H": 0.25, "M": 0.25}, within="awards")
        >>> adjusted.mean("api00", by="awards").estimate.round(1)
        array([631.9, 674.7])
        """
        return self._of(standardized(self._sample, column, shares, as_names(within, "within")))

    @on_each_copy
    def diagnostics(self) -> WeightDiagnostics:
        """What each step did to the weights: their range, Kish's design effect and the balance, with a plot.

        See Also
        --------
        weights : The final weights themselves.

        Examples
        --------
        >>> from surveymiss import survey
        >>> design = survey.Design({"sex": list("fmmm"), "w": [5] * 4}, weights="w")
        >>> design.poststratify("sex", {"f": 10, "m": 10}).diagnostics()
        The weights after each step
        step          rows  sum   least  most   kish  effective  imbalance
        base             4   20  5.0000     5  1.000          4        0.5
        poststratify     4   20  3.3333    10  1.333          3        0.0
        poststratify: rows' shares of the weight changed 0.667 to 2 times.
        """
        return WeightDiagnostics._of(self._sample)

    def to_frame(self, *, weights: str = "final_weight", replicates: str = "replicate_") -> Frame:
        """The data with their final weights, and any replicate weights, as one frame for release.

        Call `to_replicates` first, so that the file carries every adjustment into its users' standard errors. It then
        has only the rows of any subset, such as the respondents. `ReplicateDesign` reads it back to the same standard
        errors with ``kind="other"``, ``rscales=design.replicate_scales`` and this design's ``center=``; publish those,
        and ``design.degrees_of_freedom``, with the file. Imputations are stacked, as `Imputations.long` does.

        Parameters
        ----------
        weights : str
            The name of the column of weights.
        replicates : str
            The replicate weights are named by this and a number from 1. Those that the design was declared with are
            left out.

        See Also
        --------
        ReplicateDesign : Reads the frame back.

        Examples
        --------
        >>> from surveymiss import survey
        >>> design = survey.Design({"y": [1, 3], "w": [2, 4]}, weights="w").to_replicates("jackknife")
        >>> list(design.to_frame())
        ['y', 'w', 'final_weight', 'replicate_1', 'replicate_2']
        """
        tables = for_each_copy(lambda sample: released(sample, weights, replicates), self._weighted_rows())
        return tables[0].native() if len(tables) == 1 else stacked(tables, self._weighted_rows())

    def _as_sample(self) -> Sample:
        return self._sample.for_other_domains()

    def __repr__(self) -> str:
        if self._copies:
            return f"{len(self._copies)} imputations, of which the first is\n{self._copies[0]!r}"
        sample = self._sample
        rows = counted(len(sample.table), "row")
        if not sample.members.all():
            rows = f"{int(sample.members.sum()):,} of {rows}"
        steps = [name for name, _ in sample.recipe[1:] if name != "to_replicates"]
        then = f"; then {', '.join(steps)}" if steps else ""
        weights = f"weights sum to {sample.weights.sum():,.10g}"
        return "\n".join([f"{type(self).__name__}: {rows}, {self._structure()}{then}; {weights}", *sample.remarks])


def sample_of(design: BaseDesign) -> WeightedSample:
    """The value behind a design, for the rest of `survey`."""
    return design._sample
