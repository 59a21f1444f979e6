"""A sample described by replicate weights."""

import re
from collections import Counter
from collections.abc import Sequence
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from surveymiss._core.errors import DataError, counted, listed
from surveymiss._core.frames import Table, is_instance
from surveymiss._core.lazy import open_table
from surveymiss._core.options import as_names, as_points, check_choice, refuse_unused
from surveymiss._core.report import frozen
from surveymiss._core.types import FloatArray, Frame
from surveymiss._inference.imputations import Imputations
from surveymiss.survey._base import BaseDesign
from surveymiss.survey._designs.conversion import check_rho
from surveymiss.survey._designs.factors import TableFactors
from surveymiss.survey._designs.imputed import detached, first_table
from surveymiss.survey._designs.replicate_weights import ReplicateWeights
from surveymiss.survey._designs.replication import ReplicateCentre, Replication
from surveymiss.survey._designs.sample import WeightedSample, weight_column

ReplicateKind = Literal["jk1", "jkn", "brr", "fay", "bootstrap", "successive_difference", "other"]

_FROM_MEAN = (
    "The replicates are measured from their mean. The Census Bureau's formula for successive differences gives "
    "larger SEs: pass center='estimate'."
)


class ReplicateDesign(BaseDesign):
    """A probability sample with supplied replicate weights, as R's ``svrepdesign``.

    It has the estimators of `Design`. A variance is scale × Σ rscale × (replicate − centre)².

    Parameters
    ----------
    data : frame or Imputations
        As for `Design`.
    weights : str
        The column of full-sample weights.
    replicates : str, list of str, or array
        A regular expression that finds the columns of replicate weights, such as ``"PWGTP[0-9]+"``; their names;
        or a rows × replicates array. Those of a LazyFrame or of a large frame are read where they lie, and are
        checked as each estimate reads them.
    kind : {"jk1", "jkn", "brr", "fay", "bootstrap", "successive_difference", "other"}
        With R replicates, the scale is (R − 1)/R, 1, 1/R, 1/(R(1 − rho)²), 1/(R − 1) and 4/R, in that
        order. "jkn" needs `rscales`, "fay" needs `rho`, and "other" needs `scale` or `rscales`.
    rho : float, optional
        Fay's factor.
    scale : float, optional
        The overall factor, for the jackknives, the bootstrap and "other".
    rscales : float or array, optional
        Each replicate's factor, for the same kinds.
    center : {"mean", "estimate"}
        Measure replicates from their mean, or from the full-sample estimate (R's ``mse=TRUE``), which is
        what the US Census Bureau prescribes for its successive difference weights.
    combined : bool
        Whether the replicate columns are whole weights. If false, they are multiplied by `weights`.
    population_size : float, optional
        As for `Design`.
    degrees_of_freedom : float, optional
        As the survey's documentation states them, for every subpopulation. By default they are the rank of a
        subpopulation's replicate weights, less one.

    Examples
    --------
    >>> from surveymiss import survey
    >>> data = {"y": [1, 3, 8], "w": [2, 2, 2], "r1": [0, 3, 3], "r2": [3, 0, 3], "r3": [3, 3, 0]}
    >>> design = survey.ReplicateDesign(data, weights="w", replicates="r[0-9]", kind="jk1")
    >>> design.mean("y").se.round(3)
    array([2.082])
    """

    __module__ = "surveymiss.survey"

    def __init__(
        self,
        data: Frame | Imputations,
        *,
        weights: str,
        replicates: str | re.Pattern[str] | Sequence[str] | ArrayLike,
        kind: ReplicateKind,
        rho: float | None = None,
        scale: float | None = None,
        rscales: ArrayLike | None = None,
        center: ReplicateCentre = "mean",
        combined: bool = True,
        population_size: float | None = None,
        degrees_of_freedom: float | None = None,
    ) -> None:
        check_choice("kind", kind, ReplicateKind)
        check_choice("center", center, ReplicateCentre)
        if degrees_of_freedom is not None and not (isinstance(degrees_of_freedom, Real) and degrees_of_freedom > 0):
            raise DataError(f"degrees_of_freedom={degrees_of_freedom!r} must be a positive number.")
        table = first_table(data)
        table.require_rows()
        table.require(weights)
        source, names = _replicate_columns(table, replicates, weights)
        is_own = source is table
        table = detached(table, names if is_own else ())
        source, full = table if is_own else detached(source, names), weight_column(table, weights)
        factors = TableFactors(source, names, full, combined)
        scales = _scales(kind, len(names), rho, scale, rscales)
        replicate_weights = ReplicateWeights(factors, None if combined else full)
        variance = Replication(replicate_weights, scales, kind, center, np.zeros(len(table)), degrees_of_freedom)
        arguments = {
            "weights": weights,
            "replicates": factors.take,
            "kind": kind,
            "rho": rho,
            "scale": scale,
            "rscales": None if rscales is None else frozen(rscales, float),
            "center": center,
            "combined": combined,
            "population_size": population_size,
            "degrees_of_freedom": degrees_of_freedom,
        }
        own = names if is_own else ()
        sample = WeightedSample(
            table=table,
            weights=full,
            members=np.ones(len(table), dtype=bool),
            variance=variance,
            population_size=population_size,
            recipe=(("ReplicateDesign", arguments),),
            declared=frozenset([weights, *own]),
            replicate_columns=own,
            remarks=(_FROM_MEAN,) * (kind == "successive_difference" and center == "mean"),
        )
        self._declare(sample.checked(), data)

    @property
    def _replication(self) -> Replication:
        assert isinstance(self._sample.variance, Replication)
        return self._sample.variance

    def replicate_weights(self) -> FloatArray:
        """The rows × replicates array of whole weights.

        Examples
        --------
        >>> from surveymiss import survey
        >>> survey.Design({"w": [2, 4]}, weights="w").to_replicates("jackknife").replicate_weights()
        array([[0., 4.],
               [8., 0.]])
        """
        return self._shared("replicate weights", lambda each: each._replication.weights.matrix())

    @property
    def replicate_scales(self) -> FloatArray:
        """Each replicate's factor in a variance: the scale times its rscale."""
        return frozen((self._copies or [self])[0]._replication.scales)

    def _structure(self) -> str:
        return self._replication.name


def _replicate_columns(table: Table, replicates: Any, weights: str) -> tuple[Table, tuple[str, ...]]:
    """The table that holds the replicate weights, and their names in it."""
    if isinstance(replicates, str | re.Pattern):
        return table, _matching(table, replicates, weights)
    if is_instance(replicates, "polars", "LazyFrame") or np.ndim(replicates) == 2:
        source = _separate_table(table, replicates)
        table, replicates = source, source.names
    if isinstance(replicates, Sequence) and (
        repeated := [n for n, k in Counter(map(str, replicates)).items() if k > 1]
    ):
        raise DataError(f"replicates= names {listed(repeated)} twice. Name each replicate once.")
    names = as_names(replicates, "replicates")
    if len(names) < 2:
        raise DataError("replicates= needs at least two columns of replicate weights.")
    return table, names


def _matching(table: Table, pattern: str | re.Pattern[str], weights: str) -> tuple[str, ...]:
    try:
        names = tuple(n for n in table.names if isinstance(n, str) and n != weights and re.search(pattern, n))
    except re.error as error:
        raise DataError(f"replicates={pattern!r} is not a regular expression: {error}.") from error
    if len(names) < 2:
        raise DataError(
            f"replicates={pattern!r} matches {counted(len(names), 'column')}, but at least two are needed. Give a "
            f"list of names, or a regular expression such as 'REPWT[0-9]+'. The last columns are "
            f"{listed(table.names[-3:])}."
        )
    return names


def _separate_table(table: Table, replicates: Any) -> Table:
    if isinstance(replicates, pd.DataFrame):
        source = Table(replicates.rename(columns=str), "replicates=")
    elif is_instance(replicates, "polars", "LazyFrame") or is_instance(replicates, "polars", "DataFrame"):
        source = open_table(replicates)
    else:
        matrix = np.asarray(replicates)
        source = Table({f"replicate {number}": column for number, column in enumerate(matrix.T, 1)})
    if len(source) != len(table):
        raise DataError(f"replicates= has {len(source):,} rows, but the data have {len(table):,}.")
    if isinstance(replicates, pd.DataFrame):
        _refuse_other_order(table.index, replicates.index)
    return source


def _refuse_other_order(ours: pd.Index | None, theirs: pd.Index) -> None:
    """Rows line up by position, so the same labels in another order are a sign that one frame was sorted."""
    ours = pd.RangeIndex(len(theirs)) if ours is None else ours
    if not ours.equals(theirs) and ours.nlevels == theirs.nlevels and theirs.isin(ours).all():
        raise DataError(
            "The rows of replicates= are not in the data's order, to judge by their index. Line them up, as with "
            "replicates.loc[data.index], or keep the replicate weights in the data and give their names."
        )


def _scales(
    kind: ReplicateKind, count: int, rho: float | None, scale: float | None, rscales: ArrayLike | None
) -> FloatArray:
    if kind != "fay":
        refuse_unused(f"with kind={kind!r}", rho=rho)
    if kind in ("brr", "fay", "successive_difference"):
        refuse_unused(f"with kind={kind!r}, which fixes it", scale=scale, rscales=rscales)
    if kind == "jkn" and rscales is None:
        raise DataError("kind='jkn' needs rscales=: for each replicate, (n − 1)/n for its stratum's n PSUs.")
    if kind == "other" and scale is None and rscales is None:
        raise DataError("kind='other' needs scale= or rscales=, from the survey's documentation.")
    usual = {
        "jk1": (count - 1) / count,
        "brr": 1 / count,
        "fay": 1 / (count * (1 - check_rho(rho)) ** 2) if kind == "fay" else 1,
        "bootstrap": 1 / (count - 1),
        "successive_difference": 4 / count,
    }
    scales = as_points(1 if rscales is None else rscales, "rscales") * (usual.get(kind, 1) if scale is None else scale)
    if len(scales) not in (1, count) or not (np.isfinite(scales) & (scales >= 0)).all() or not scales.any():
        raise DataError(f"scale= must be positive, and rscales= one number or {count}, none of them negative.")
    return np.broadcast_to(scales, count).copy()
