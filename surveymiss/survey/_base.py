"""What every design offers: its weights, the changes that can be made to them, and the estimators."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from surveymiss._core.errors import DataError, counted, listed, rows_where, warn
from surveymiss._core.formulas import split_formula, variables_of
from surveymiss._core.options import as_names
from surveymiss._core.report import Immutable
from surveymiss._core.types import FloatArray, Frame, Names
from surveymiss._inference.copies import on_each_copy
from surveymiss._inference.imputations import Imputations
from surveymiss._inference.resampling import Sample
from surveymiss.survey._describing import DescriptiveMethods
from surveymiss.survey._designs import adjustments, derived
from surveymiss.survey._designs.calibration import Distance, DistanceName, calibration
from surveymiss.survey._designs.imputed import imputed_samples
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
            missing value is False: keep the gaps with ``.where(d["x"].notna())``, or use an expression.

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
        sample, names = self._sample, as_names(by, "by")
        counts = adjustments.cell_totals(names, totals)
        cells = adjustments.poststrata(sample.table, sample.weights, names, counts)
        return self._of(sample.adjusted(cells, ("poststratify", {"by": names, "totals": counts}), names))

    @on_each_copy
    def rake(self, margins: Mapping[str | tuple[str, ...], Mapping[Any, float] | Frame]) -> Self:
        """Meet several margins by iterative proportional fitting, as R's ``rake`` run to convergence.

        Parameters
        ----------
        margins : mapping
            For each column, or tuple of columns, its totals as `poststratify` takes them. Margins whose sums differ
            by rounding, up to 0.1%, are scaled to the last one's.

        Examples
        --------
        >>> from surveymiss import datasets, survey
        >>> design = survey.Design(datasets.api("cluster"), weights="pw", clusters="dnum", fpc="fpc")
        >>> margins = {"stype": {"E": 4421, "H": 755, "M": 1018}, "sch_wide": {"No": 1072, "Yes": 5122}}
        >>> design.rake(margins).mean("api00").estimate.round(2)
        array([641.23])
        """
        if not isinstance(margins, Mapping) or not margins:
            raise DataError("rake takes a mapping from each column to its totals: {'sex': {'f': 51, 'm': 49}}.")
        sample, named = self._sample, {as_names(by, "margins"): totals for by, totals in margins.items()}
        scaled, remarks = adjustments.reconciled([adjustments.cell_totals(*margin) for margin in named.items()])
        counts = dict(zip(named, scaled, strict=True))
        cells = tuple(adjustments.poststrata(sample.table, sample.weights, *margin) for margin in counts.items())
        raked = sample.adjusted(adjustments.Raking(cells), ("rake", {"margins": counts}), sum(named, ()))
        return self._of(replace(raked, remarks=(*sample.remarks, *remarks)))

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
            is the population's size. An error lists the names.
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
        sample, measure = self._sample, Distance.checked(distance, bounds)
        adjustment, named = calibration(sample.table, sample.weights, formula, totals, measure)
        step = {"formula": formula, "totals": named, "distance": distance, "bounds": [measure.lower, measure.upper]}
        sample = sample.adjusted(adjustment, ("calibrate", step), variables_of(split_formula(formula)[1]))
        if (sample.weights < 0).any():
            warn(
                f"Calibration made the weight negative in {rows_where(sample.weights < 0)}, so a CDF can "
                "fall. Use fewer variables, distance='raking' or bounds=."
            )
        return self._of(sample)

    @on_each_copy
    def trim(self, *, upper: float = np.inf, lower: float = -np.inf) -> Self:
        """Cut extreme weights and share what was cut among the other rows, as R's ``trimWeights(strict=TRUE)``.

        Trimming trades bias for variance, and no standard error shows the bias. Each row's replicate weights change
        by the same factor as its weight. Calibrate afterwards, since trimming moves the weights off known totals.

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
        sample = self._sample
        if not all(isinstance(bound, Real) for bound in (lower, upper)) or not lower < upper:
            raise DataError(f"trim takes two numbers, lower= below upper=, and not {lower!r} and {upper!r}.")
        if np.isinf([lower, upper]).all():
            raise DataError("trim needs upper= or lower=.")
        weights = adjustments.trimmed(sample.weights, lower, upper)
        factors = np.divide(weights, sample.weights, out=np.ones(len(weights)), where=sample.weights != 0)
        trimmed = sample.adjusted(adjustments.Rescaling(factors), ("trim", {"lower": lower, "upper": upper}))
        if (factors != 1).any() and any("totals" in step or "margins" in step for _, step in sample.recipe):
            remark = "The weights were trimmed after calibration: they miss its totals, which the SEs take as met."
            trimmed = replace(trimmed, remarks=(*sample.remarks, remark))
        return self._of(trimmed)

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
