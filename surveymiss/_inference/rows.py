"""One sample as every analysis sees it: rows with weights, and a way to a variance."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Literal, Self

import numpy as np

from surveymiss._core import limits
from surveymiss._core.errors import listed
from surveymiss._core.frames import Table
from surveymiss._core.types import BoolArray, FloatArray, IntArray
from surveymiss._inference.protocol import Domains, SamplingError, Statistic, Variance

# Whose sampling variance stands for all the imputations': their mean, or the first one's.
WithinRule = Literal["mean", "first"]


@dataclass(frozen=True)
class Standard:
    """What a design was standardized to: each row's level of `column`, and each level's share."""

    column: str
    codes: IntArray
    shares: FloatArray


@dataclass(frozen=True)
class Imputed:
    """How a sample was completed: the columns that had gaps, and those that the imputer is known not to have used."""

    columns: frozenset[str]
    unused: frozenset[str] = frozenset()
    within: WithinRule = "mean"
    is_proper: bool = True
    suits_cox: bool = True

    def doubt(self, related: frozenset[str]) -> str:
        """What to say of an analysis of how these columns relate; often nothing."""
        imputed, unused = sorted(related & self.columns), sorted(related & self.unused)
        if not (imputed and unused):
            return ""
        return (
            f"The imputer of {listed(imputed)} did not use {listed(unused)}, so their association is pulled towards "
            "zero. Impute again with every column of the analysis, as in given=."
        )

    def hazard_doubt(self, covariates: frozenset[str]) -> str:
        """What to say of a Cox model with these covariates (Bartlett, Seaman, White and Carpenter 2015)."""
        if self.suits_cox or not covariates & self.columns:
            return ""
        return (
            f"{listed(sorted(covariates & self.columns))} was imputed with no model of the hazard, so hazard ratios "
            "can be pulled towards 1. Impute with ChainedEquations(..., analysis=, time=, event=)."
        )


@dataclass(frozen=True, kw_only=True)
class WeightedRows:
    """
    Attributes
    ----------
    weights : after every adjustment; zero outside a subset.
    members : the rows of the subset, with or without weight.
    remarks : what every estimate should say of the sample.
    guessed : for an assigned column, a column that it was made from and the rows where a gap there became False.
    imputed : for one of several imputations.
    """

    table: Table
    weights: FloatArray
    members: BoolArray
    variance: Variance
    population_size: float | None = None
    remarks: tuple[str, ...] = ()
    standard: Standard | None = None
    guessed: Mapping[str, tuple[str, BoolArray]] = field(default_factory=dict)
    imputed: Imputed | None = None

    @staticmethod
    def independent(table: Table) -> "WeightedRows":
        size = len(table)
        return WeightedRows(
            table=table, weights=np.ones(size), members=np.ones(size, dtype=bool), variance=IndependentRows(size)
        )

    @cached_property
    def degrees_of_freedom(self) -> float:
        if self.members.all():
            return float(self.variance.over(Domains.everyone(len(self.table)), self.weights).degrees_of_freedom()[0])
        return self.degrees_of_freedom_of(np.flatnonzero(self.members))

    def degrees_of_freedom_of(self, rows: IntArray) -> float:
        return float(self.variance.over(Domains.one(rows), self.weights[rows]).degrees_of_freedom()[0])

    @property
    def is_independent(self) -> bool:
        """Whether these are a plain frame's rows, for which a model's own variance may stand."""
        return isinstance(self.variance, IndependentRows)

    def variables(self) -> Table:
        """The table for a user's function."""
        return self.table

    def weighted_members(self) -> Self:
        """The same sample, with its rows of no weight outside every subpopulation."""
        return self if self.weights.all() else replace(self, members=self.members & (self.weights != 0))


@dataclass(frozen=True)
class IndependentRows:
    """The `Variance` of a plain frame: the sum of squared influence values, which is the infinitesimal jackknife.

    That is Greenwood's formula for Kaplan–Meier, and the sandwich for a regression.
    """

    size: int

    name = "independent rows"
    rough_degrees_of_freedom = None

    @property
    def fractions(self) -> FloatArray:
        return np.zeros(self.size)

    def over(self, domains: Domains, weights: FloatArray) -> "IndependentDomains":
        return IndependentDomains(self.size, domains, weights)

    def cross_product(self, scores: FloatArray) -> FloatArray:
        return scores.T @ scores


@dataclass(frozen=True)
class IndependentDomains:
    size: int
    domains: Domains
    weights: FloatArray

    def spread(self, statistic: Statistic) -> SamplingError:
        points = range(statistic.estimate.shape[1])
        squares = [self.domains.sums((statistic.influence(point) * self.weights) ** 2) for point in points]
        return SamplingError(np.column_stack(squares), partial(self._covariance, statistic))

    def _values(self, statistic: Statistic) -> FloatArray:
        points = statistic.estimate.shape[1]
        remedy = "Ask for fewer groups or points."
        limits.check_limit("Influence values", len(self.weights) * points, limits.CELLS_IN_MEMORY, remedy)
        return np.column_stack([statistic.influence(point) * self.weights for point in range(points)])

    def _covariance(self, statistic: Statistic) -> FloatArray:
        count, points = statistic.estimate.shape
        limits.check_limit("Covariances", (count * points) ** 2, limits.CELLS_IN_MEMORY, "Ask for fewer points.")
        values, covariance = self._values(statistic), np.zeros((count, points, count, points))
        for domain, own in enumerate(self.domains.members()):
            covariance[domain, :, domain] = values[own].T @ values[own]
        return covariance.reshape(count * points, -1)

    def scores(self, statistic: Statistic) -> FloatArray:
        scores = np.zeros((self.size, *statistic.estimate.shape))
        rows = self.domains.design_rows(np.arange(len(self.weights)))
        scores[rows, self.domains.codes] = self._values(statistic)
        return scores.reshape(self.size, -1)

    def degrees_of_freedom(self) -> FloatArray:
        return np.full(self.domains.count, math.inf)

    def in_one_psu(self, suspects: BoolArray) -> BoolArray:
        return np.asarray(self.domains.sums(self.weights != 0) == 1)
