"""Estimation under a pattern graph."""

import copy
from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Literal

import numpy as np

from surveymiss._core.errors import DataError, listed, warn
from surveymiss._core.limits import CELLS_IN_MEMORY, check_limit
from surveymiss._core.options import check_choice, refuse_unused
from surveymiss._core.plotting import label_axes
from surveymiss._core.report import Report, keys_beside
from surveymiss._core.types import FloatArray, Frame, IntArray, Names
from surveymiss._core.weighted import effective_size
from surveymiss._inference.resampling import Resampler
from surveymiss.missing import _checks
from surveymiss.missing._analysis.estimands import Estimand
from surveymiss.missing._assumptions import describe_mar
from surveymiss.missing._completion import Completion, CompletionRequest
from surveymiss.missing._conditionals.bandwidths import Bandwidth, Bandwidths, read_bandwidths
from surveymiss.missing._conditionals.densities import ConditionalName
from surveymiss.missing._data import Incomplete, read_incomplete
from surveymiss.missing._donors.restrictions import RestrictionName
from surveymiss.missing._estimators import IncompleteDataModel
from surveymiss.missing._graphs import checks, robust
from surveymiss.missing._graphs.chains import Chains
from surveymiss.missing._graphs.graph import PatternGraph
from surveymiss.missing._graphs.propensity import PatternPropensity, SelectionModels, read_odds, selection_models
from surveymiss.missing._graphs.structure import Structure, describe_tilt, read_tilt
from surveymiss.missing._graphs.tables import Tables
from surveymiss.missing._support import Bounds
from surveymiss.missing._variance import Run

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Method = Literal["robust", "ipw", "regression"]


class GraphModel(IncompleteDataModel[Method]):
    """The full-data distribution, when each pattern's missing values are distributed as in its parents.

    The graph is an assumption that the data cannot test: try others, and tilts, with `sensitivity`. It is missing
    at random (MAR) only for dropout, with the "available" graph. For MAR with scattered gaps, use `ChainedEquations`.

    The estimators' ``method=`` is "ipw", which weights the complete rows and needs the odds right;
    "regression", which imputes and needs the conditional model right; or by default "robust", which needs
    at each pattern either its odds right, or its conditional model and those of all its ancestors.

    Parameters
    ----------
    data : frame or survey design
    columns : list of str
        The variables that may be missing, in the order of the patterns' digits.
    graph : PatternGraph or {"complete", "available", "neighboring"}
        A name gives that graph on the data's patterns.
    given : str or list of str, optional
        Variables that are always observed.
    groups : str or list of str, optional
        Fit each group separately.
    odds : {"logistic", "saturated"}, formula or classifier
        Of each pattern against its parents. "logistic" has the main effects of what the pattern observes. Of a
        formula such as ``"~ bs(age, df=4) + sex * income"``, a pattern keeps the terms that it observes. A
        classifier has ``fit(X, y, sample_weight=)`` and ``predict_proba(X)``.
    conditional : {"gaussian", "kernel", "adjusted", "matching"}
        Each pattern's observed density. "gaussian" has cell frequencies for categories, and a Gaussian for
        the rest. The others are those of `PatternMixture`. All keep to a column's legal values.
    bandwidth, categorical, bounds
        As in `PatternMixture`.
    tilt : mapping, optional
        ``{column: δ}``: wherever the column is missing, each unit of it multiplies a pattern's odds against
        its parents by exp(δ). The tilt is normalised, so the observed data keep their distribution.
        ``{pattern: {column: δ}}`` tilts one pattern alone.

    Attributes
    ----------
    graph : PatternGraph
    assumption : str
        What the model assumes, in words.
    effective_size : float
        Kish's effective number of the weighted complete rows.

    See Also
    --------
    ChainedEquations : Multiple imputation under MAR, for many columns with scattered gaps.
    PatternMixture : States the assumption by each missing value's donors.

    References
    ----------
    Chen (2020). Pattern graphs: a graphical approach to nonmonotone missing data. arXiv:2004.00744.

    Examples
    --------
    >>> from surveymiss import missing
    >>> data = {"a": [0, 0, 0, 1, 1, 1, 1], "b": [0, 0, 1, 1, 1, None, None]}
    >>> model = missing.GraphModel(data, ["a", "b"], missing.PatternGraph({"10": ["11"]}), odds="saturated")
    >>> model.weights()
    array([1., 1., 1., 2., 2., 0., 0.])
    >>> (7 * model.mean("b", bootstrap=0).estimate).round(6)
    array([5.])
    """

    _METHODS: ClassVar[dict[str, str]] = {
        "robust": "by the multiply robust estimator",
        "ipw": "by inverse probability weighting",
        "regression": "by regression adjustment",
    }
    _IMPUTING = "regression"

    def __init__(
        self,
        data: Frame,
        columns: Names,
        graph: PatternGraph | RestrictionName,
        *,
        given: Names | None = None,
        groups: Names | None = None,
        odds: Literal["logistic", "saturated"] | str | Any = "logistic",
        conditional: ConditionalName = "gaussian",
        bandwidth: Bandwidth = None,
        categorical: Names | None = None,
        tilt: Mapping[Any, Any] | None = None,
        bounds: Bounds = None,
    ) -> None:
        if not isinstance(data, Incomplete):
            data = read_incomplete(data, columns, given, groups, categorical, bounds)
        self._data = data
        codebook, every = data.codebook, range(data.groups.count)
        check_choice("conditional", conditional, ConditionalName)
        has_kernel = conditional in ("kernel", "adjusted")
        if not has_kernel:
            refuse_unused(f"with conditional={conditional!r}", bandwidth=bandwidth)
        options = {"graph": graph, "odds": odds, "conditional": conditional, "bandwidth": bandwidth, "tilt": tilt}
        self._arguments = {"data": data, "columns": columns} | copy.deepcopy(options)
        self.graph = _graph_for(graph, data, [pattern for rows in data.rows for pattern in rows])
        self._odds, coefficients, fixed = (
            read_odds(odds, codebook),
            read_tilt(tilt, data),
            read_bandwidths(bandwidth, codebook),
        )
        if coefficients and (fixed[codebook.categorical(codebook.everything)] < 1).any():
            raise DataError("A tilt cannot be combined with a bandwidth for categories. Leave one of them out.")
        self._structures = [
            Structure(data, g, _graph_for(graph, data, list(data.rows[g])), coefficients) for g in every
        ]
        self._bandwidths = [Bandwidths(data, g, fixed if has_kernel else np.nan_to_num(fixed)) for g in every]
        parents = str(self.graph) if len(self.graph.edges) <= 12 else f"{len(self.graph.edges):,} edges"
        if any(own != self.graph.parents(p) for each in self._structures for p, own in each.parents.items()):
            parents += f"; in a group that lacks some patterns, the {graph} case of its own"
        self.assumption = (
            f"Assumes that each pattern's missing values, given its observed ones, are distributed as in its parents "
            f"({', '.join(codebook.names[: codebook.incomplete])}: {parents or 'nothing is missing'})."
        ) + (describe_tilt(tilt) or self._describe_mar())

    def _describe_mar(self) -> str:
        is_available = all(each.borrows_from_all for each in self._structures)
        return describe_mar(self._data, is_available, "the graph 'available'")

    @cached_property
    def _fitted(self) -> list[tuple[SelectionModels, PatternPropensity]]:
        """Each group's odds models, and their fit to the full sample."""
        models = [selection_models(structure, self._odds) for structure in self._structures]
        return [
            (own, PatternPropensity.fit(s, own, self._data.weights))
            for s, own in zip(self._structures, models, strict=True)
        ]

    @cached_property
    def _tables(self) -> list[Tables | None]:
        return [Tables.of(structure) for structure in self._structures]

    @property
    def effective_size(self) -> float:
        return effective_size(self._inverse_weights())

    def _inverse_weights(self) -> FloatArray:
        weights = np.zeros(len(self._data.values))
        for structure, (_, propensity) in zip(self._structures, self._fitted, strict=True):
            rows = structure.weighted_rows[structure.codebook.complete]
            weights[rows] = self._data.weights[rows] * propensity.inverse
        return weights

    def weights(self) -> FloatArray:
        """For each complete row, its own weight over its chance of being complete; 0 for the others.

        Examples
        --------
        >>> from surveymiss import missing
        >>> missing.GraphModel({"y": [3, 5, None]}, "y", "complete").weights()
        array([1.5, 1.5, 0. ])
        """
        for message in self._warnings(CompletionRequest("ipw"), False):
            warn(message)
        return self._inverse_weights()

    def path_probabilities(self, *, per_row: bool = False) -> Report:
        """The estimated share of the population that takes each path through the graph (Proposition 2).

        Parameters
        ----------
        per_row : bool
            Give instead, for each complete row by its position, the chance of each path given its values.

        Examples
        --------
        >>> from surveymiss import missing
        >>> missing.GraphModel({"y": [3, 5, 4, None]}, "y", "complete").path_probabilities()
        Path probabilities
        path   probability
        1             0.75
        1 → 0         0.25
        """
        parts: list[dict[str, Any]] = []
        for group, (structure, (_, propensity)) in enumerate(zip(self._structures, self._fitted, strict=True)):
            complete = structure.codebook.complete
            rows, graph = (
                structure.weighted_rows[complete],
                PatternGraph({p: structure.parents[p] for p in structure.values}),
            )
            paths = graph.paths()
            check_limit("Rows × paths", len(rows) * len(paths), CELLS_IN_MEMORY // 10, "Use a graph with fewer edges.")
            odds = {complete: np.ones(len(rows))} | {
                p: function(structure.values[complete]) for p, function in propensity.odds.items()
            }
            scores = np.column_stack([np.prod([odds[pattern] for pattern in path], axis=0) for path in paths])
            names, weights, order = [" → ".join(path) for path in paths], self._data.weights[rows], np.argsort(rows)
            part: dict[str, Any] = {"path": names, "probability": weights @ scores / (weights @ propensity.inverse)}
            if per_row:
                chances = (scores / propensity.inverse[:, None])[order].ravel()
                part = {"row": np.repeat(rows[order], len(paths)), "path": names * len(rows), "probability": chances}
            parts.append({"group": np.full(len(part["path"]), group)} | part)
        columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        group_of = columns.pop("group")
        return Report(
            "Path probabilities",
            keys_beside({name: labels[group_of] for name, labels in self._data.groups.keys.items()}, columns),
        )

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the graph, with each pattern's number of rows.

        Examples
        --------
        >>> from surveymiss import missing
        >>> missing.GraphModel({"y": [3, 5, None]}, "y", "complete").plot().get_title()
        'Patterns of y: each borrows from those that point to it'
        """
        counts = {p: sum(len(rows.get(p, ())) for rows in self._data.rows) for p in self.graph.patterns}
        names = ", ".join(self._data.codebook.names[: self._data.codebook.incomplete])
        return label_axes(
            self.graph.plot(ax, counts=counts), "", "", f"Patterns of {names}: each borrows from those that point to it"
        )

    def _needs_means_only(self, estimand: Estimand) -> bool:
        # How far a tilt moves a mean depends on the column's whole shape.
        is_shaped = bool(self._data.codebook.matched) and any(each.has_tilt for each in self._structures)
        return super()._needs_means_only(estimand) and not is_shaped

    def _is_exact(self, estimand: Estimand, run: Run) -> bool:
        if run.method == "ipw" or None not in self._tables:
            return True
        codebook = self._data.codebook
        is_gaussian = self._arguments["conditional"] == "gaussian" and not codebook.categorical(
            range(codebook.incomplete)
        )
        is_plain = all(
            s.is_tree and s.is_regular and not (run.method == "robust" and s.has_tilt) for s in self._structures
        )
        return self._needs_means_only(estimand) and is_gaussian and is_plain

    def _chains(self, group: int, weights: FloatArray, request: CompletionRequest, rng: np.random.Generator) -> Chains:
        kind, bandwidths = self._arguments["conditional"], self._bandwidths[group](weights)
        return Chains(self._structures[group], kind, weights, bandwidths, request, rng)

    def _floored(self, weights: FloatArray) -> FloatArray:
        """A replicate that has dropped all of a rare pattern's rows keeps a trace of them."""
        return weights if weights is self._data.weights else np.maximum(weights, 1e-8 * self._data.weights)

    def _complete(self, weights: FloatArray, request: CompletionRequest, rng: np.random.Generator) -> Completion:
        weights = self._floored(weights)
        return Completion.joined([self._complete_group(g, weights, request, rng) for g in range(len(self._structures))])

    def _complete_group(
        self, group: int, weights: FloatArray, request: CompletionRequest, rng: np.random.Generator
    ) -> Completion:
        structure, method, propensity = self._structures[group], request.method, None
        if method != "regression":
            models, propensity = self._fitted[group]
            if weights is not self._data.weights:
                propensity = PatternPropensity.fit(structure, models, weights)
        if propensity is not None and method == "ipw":
            complete = structure.codebook.complete
            own = weights[structure.weighted_rows[complete]] * propensity.inverse
            # Normalising keeps each group at its own size.
            return robust.own_rows(
                structure, complete, own * weights[self._data.rows_of(group)].sum() / own.sum(), request
            )
        chains, tables = self._chains(group, weights, request, rng), self._tables[group]
        if tables is not None:
            return tables.complete(chains, propensity, weights)
        if propensity is None:
            starts = [
                (p, robust.own_rows(structure, p, weights[rows], request))
                for p, rows in structure.weighted_rows.items()
            ]
            return chains.fill(starts, expected=not request.draws)
        estimator = robust.augmented if structure.is_regular and not structure.has_tilt else robust.corrected
        return estimator(structure, propensity, chains, weights, request, rng)

    def _fill(self, weights: FloatArray, request: CompletionRequest, rng: np.random.Generator) -> Completion:
        parts, weights = [], self._floored(weights)
        for group, structure in enumerate(self._structures):
            chains, tables = self._chains(group, weights, request, rng), self._tables[group]
            # The tables have a place only for rows of positive weight.
            if tables is not None and self._data.weights[self._data.rows_of(group)].all():
                parts.append(tables.fill(chains, rng))
            else:
                parts.append(
                    chains.fill(
                        [
                            (p, Completion.of_rows(self._data, rows, weights[rows], 1))
                            for p, rows in structure.rows.items()
                        ]
                    )
                )
        return Completion.joined(parts)

    def _donor_sets(self) -> dict[str, IntArray]:
        return {
            f"The rows of the patterns {', '.join(parents)}{each.where}": np.concatenate(
                [each.rows[p] for p in parents]
            )
            for each in self._structures
            for parents in filter(None, each.parents.values())
        }

    def _resampler(self, within_groups: bool = True) -> Resampler:
        # Weights that are never zero keep a replicate from separating a rare pattern from its parents.
        is_smooth, design = self._arguments["conditional"] in ("gaussian", "matching"), self._data.sample.design
        if design is not None and not is_smooth and self._data.gaps:
            return design.at_full_strength
        return self._data.resampler(positive=is_smooth, within_groups=within_groups)

    def _warnings(self, request: CompletionRequest, has_interval: bool) -> list[str]:
        method, messages = request.method, _checks.of_ignored_clusters(self._data) if request.proper else []
        for group, structure in enumerate(self._structures):
            messages += checks.of_complete_rows(structure)
            if method != "regression":
                messages += checks.of_weights(structure, *self._fitted[group])
            if method != "ipw":
                messages += checks.of_conditionals(structure, self._arguments["conditional"])
        return messages


def _graph_for(graph: Any, data: Incomplete, patterns: list[str]) -> PatternGraph:
    if not isinstance(graph, PatternGraph):
        if not isinstance(graph, str):
            raise DataError("The third argument is a PatternGraph, or 'complete', 'available' or 'neighboring'.")
        check_choice("graph", graph, RestrictionName)
        named: PatternGraph = getattr(PatternGraph, f"{graph}_case")(patterns)
        return named
    columns = data.codebook.names[: data.codebook.incomplete]
    if len(graph.patterns[0]) != len(columns):
        raise DataError(
            f"The graph's patterns have {len(graph.patterns[0])} digits, but the columns are {listed(columns, 12)}."
        )
    return graph
