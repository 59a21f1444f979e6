"""A sample described by its weights, strata and clusters."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from surveymiss._core.errors import DataError, counted, refuse_rows, rows_where, warn
from surveymiss._core.frames import Table
from surveymiss._core.options import as_names, check_choice, refuse_unused
from surveymiss._core.types import FloatArray, Frame, Names, Seed
from surveymiss._inference.copies import on_each_copy
from surveymiss._inference.imputations import Imputations
from surveymiss._inference.protocol import is_census
from surveymiss.survey._base import BaseDesign
from surveymiss.survey._designs.conversion import ReplicationKind, replicated
from surveymiss.survey._designs.imputed import detached, first_table
from surveymiss.survey._designs.joint import checked_joint, quadratic_form
from surveymiss.survey._designs.linearization import Linearization
from surveymiss.survey._designs.replication import ReplicateCentre
from surveymiss.survey._designs.sample import WeightedSample, weight_column
from surveymiss.survey._designs.stages import LonelyRule, Stage, build_stages, refuse_lonely
from surveymiss.survey._replicate_design import ReplicateDesign

UnequalProbabilities = Literal["brewer", "horvitz_thompson", "yates_grundy"]

_UNWEIGHTED = (
    "No weights, probabilities or fpc were given, so every row has weight 1. If you mean that, give weights= a column "
    "of ones."
)


class Design(BaseDesign):
    """A probability sample, as R's ``svydesign`` with ``nest=TRUE``. Variances are linearized.

    Parameters
    ----------
    data : frame or Imputations
        A pandas or polars DataFrame, a polars LazyFrame, an Arrow table or a mapping of arrays. Of a LazyFrame,
        each estimate reads only the columns that it needs. With imputations, every estimate is pooled by Rubin's
        rules; `as_design` is shorter if a design was imputed.
    weights : str, optional
        The column of sampling weights. Without it they come from `probabilities`, `joint_probabilities`
        or `fpc`. Volunteers need none of these: each row starts at 1, and an estimate warns until they are adjusted.
    probabilities : str or list of str, optional
        The column of inclusion probabilities, or one for each stage.
    strata : str or list of str, optional
        The column of strata, or one for each stage.
    clusters : str or list of str, optional
        The column of primary sampling units (PSUs), or one for each stage. A unit is identified by its
        stratum and its label. Without it, each row is a PSU.
    fpc : str or list of str, optional
        For each stage, the number of units in the stratum's population, or the sampling fraction. A stage
        without one is taken as sampled with replacement, which covers the stages beneath it.
    joint_probabilities : array, optional
        The rows × rows matrix of joint inclusion probabilities.
    pps : {"brewer", "horvitz_thompson", "yates_grundy"}, optional
        The variance for unequal probabilities without replacement. Brewer's approximation reads the
        probabilities from `fpc`, or else from `probabilities`. The other two need `joint_probabilities`,
        for which "horvitz_thompson" is the default.
    population_size : float, optional
        With it, means and CDFs of the whole population divide by it (Horvitz–Thompson). Without it, and
        in any subpopulation, they divide by the sum of the weights (Hájek).
    lonely_psu : {"raise", "certainty", "remove", "adjust", "average"}
        For a stratum with one PSU that is not a census: "certainty" and "remove" add no variance,
        "adjust" measures it from the mean of all PSUs, and "average" gives it the other strata's average.

    Examples
    --------
    >>> from surveymiss import datasets, survey
    >>> design = survey.Design(datasets.api("two_stage"), clusters=["dnum", "snum"], fpc=["fpc1", "fpc2"])
    >>> design
    Design: 126 rows, 1 stratum, 40 PSUs, 2 stages, without replacement; weights sum to 5,128.675
    >>> design.mean("api00").se.round(3)
    array([30.099])
    """

    __module__ = "surveymiss.survey"

    def __init__(
        self,
        data: Frame | Imputations,
        *,
        weights: str | None = None,
        probabilities: Names | None = None,
        strata: Names | None = None,
        clusters: Names | None = None,
        fpc: Names | None = None,
        joint_probabilities: ArrayLike | None = None,
        pps: UnequalProbabilities | None = None,
        population_size: float | None = None,
        lonely_psu: LonelyRule = "raise",
    ) -> None:
        check_choice("lonely_psu", lonely_psu, LonelyRule)
        if pps is not None:
            check_choice("pps", pps, UnequalProbabilities)
        table = detached(first_table(data))
        table.require_rows()
        strata, clusters = as_names(strata, "strata"), as_names(clusters, "clusters")
        chances, fpc = as_names(probabilities, "probabilities"), as_names(fpc, "fpc")
        joint = None
        if joint_probabilities is not None:
            given = {"clusters": clusters or None, "fpc": fpc or None, "pps": pps if pps == "brewer" else None}
            refuse_unused("with joint_probabilities, which already describe every pair of rows", **given)
            refuse_unused("with joint_probabilities", lonely_psu=None if lonely_psu == "raise" else lonely_psu)
            joint, pps = checked_joint(joint_probabilities, len(table)), pps or "horvitz_thompson"
        elif pps == "brewer":
            fpc = fpc or chances
            if not fpc:
                raise DataError("pps='brewer' needs inclusion probabilities, in probabilities= or fpc=.")
        elif pps is not None:
            raise DataError(f"pps={pps!r} needs joint_probabilities=. Without them, use pps='brewer'.")

        stages = build_stages(table, strata, clusters, fpc, unequal=pps == "brewer")
        sampling_weights = _sampling_weights(table, weights, chances, joint, stages, has_fpc=bool(fpc))
        form = None if joint is None else quadratic_form(joint, pps == "yates_grundy")
        diagonal = None if joint is None else joint.diagonal()
        # Volunteers have no weights until they are given some, so only an estimate before then is in doubt.
        caution = _UNWEIGHTED * (weights is None and not chances and not fpc and joint is None)
        variance = Linearization(tuple(stages), lonely_psu, sampling_weights, form, chances=diagonal, caution=caution)
        if joint is None and (lonely_psu == "raise" or len(stages[0].stratum_of_unit) == 1):
            refuse_lonely(table, variance.sampled_stages, strata, clusters)
        if fpc and is_census(variance.fractions).all() and np.median(sampling_weights) > 1.5:
            warn("fpc= says that every unit was sampled, so variances are zero; but the weights are above 1. Check it.")
        arguments = {
            "weights": weights,
            "probabilities": chances,
            "strata": strata,
            "clusters": clusters,
            "fpc": fpc,
            "joint_probabilities": joint,
            "pps": pps,
            "population_size": population_size,
            "lonely_psu": lonely_psu,
        }
        sample = WeightedSample(
            table=table,
            weights=sampling_weights,
            members=np.ones(len(table), dtype=bool),
            variance=variance,
            population_size=population_size,
            recipe=(("Design", arguments),),
            declared=frozenset([*as_names(weights, "weights"), *chances, *strata, *clusters, *fpc]),
        )
        self._declare(sample.checked(), data)

    @on_each_copy
    def to_replicates(
        self,
        kind: ReplicationKind,
        *,
        replicates: int | None = None,
        rho: float | None = None,
        center: ReplicateCentre = "mean",
        rng: Seed = None,
    ) -> ReplicateDesign:
        """The same sample with replicate weights, as R's ``as.svrepdesign``.

        Every adjustment is repeated in each replicate. Except in the bootstrap, a reference survey adds some.

        Parameters
        ----------
        kind : {"jackknife", "brr", "fay", "bootstrap"}
            The bootstrap is Rao and Wu's, and keeps the correction at every stage. The jackknife keeps the
            first stage's. BRR and Fay keep none, and need two PSUs in each stratum.
        replicates : int, optional
            The number of bootstrap replicates; 500 by default.
        rho : float, optional
            Fay's factor for the half-sample that is left out; 0.5 by default.
        center : {"mean", "estimate"}
            Measure replicates from their mean, or from the full-sample estimate (R's ``mse=TRUE``).
        rng : seed, optional
            For the bootstrap.

        Examples
        --------
        >>> from surveymiss import datasets, survey
        >>> design = survey.Design(datasets.api("cluster"), weights="pw", clusters="dnum", fpc="fpc")
        >>> design.to_replicates("jackknife").mean("api00").se.round(3)
        array([26.329])
        """
        return ReplicateDesign._of(replicated(self._sample, kind, replicates, rho, center, rng))

    def _structure(self) -> str:
        variance, pps = self._sample.variance, self._sample.recipe[0][1]["pps"]
        assert isinstance(variance, Linearization)
        first, depth = variance.stages[0], len(variance.sampled_stages)
        parts = [counted(len(first.units_in_stratum), "stratum", "strata"), counted(len(first.stratum_of_unit), "PSU")]
        if depth > 1:
            parts.append(f"{depth} stages")
        replacement = "without replacement" if first.stratum_fraction.any() else "with replacement"
        return ", ".join([*parts, f"unequal probabilities ({pps})" if pps else replacement])


def _sampling_weights(
    table: Table,
    column: str | None,
    chances: Sequence[str],
    joint: FloatArray | None,
    stages: Sequence[Stage],
    has_fpc: bool,
) -> FloatArray:
    if column is not None:
        refuse_unused("when weights= is given", probabilities=chances or None)
        weights = weight_column(table, column)
    elif chances:
        for name in chances:
            values = table.numbers(name)
            refuse_rows(~((values > 0) & (values <= 1)), name, "is not in (0, 1]", "For weights, use weights=.")
        weights = 1 / np.prod([table.numbers(name) for name in chances], axis=0)
    elif joint is not None:
        weights = 1 / joint.diagonal()
    elif has_fpc:
        if not all(stage.fraction.all() for stage in stages):
            raise DataError("fpc= does not give every stage's sampling fraction, so weights= is needed.")
        weights = 1 / np.prod([stage.fraction[stage.unit_of_row] for stage in stages], axis=0)
    else:
        weights = np.ones(len(table))
    if joint is not None and (differs := ~np.isclose(weights * joint.diagonal(), 1, rtol=1e-4)).any():
        raise DataError(
            f"The diagonal of joint_probabilities is not the inclusion probability in {rows_where(differs)}. "
            "Check that the matrix is in the order of the rows."
        )
    weights.flags.writeable = False
    return np.asarray(weights)
