"""A pattern graph as a value."""

import graphlib
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from surveymiss._core.errors import DataError, listed, suggestion
from surveymiss._core.limits import PATHS_LISTED, check_limit
from surveymiss._core.options import check_count
from surveymiss._core.report import Immutable
from surveymiss.missing._data import check_pattern, fullest_first, observes
from surveymiss.missing._graphs.drawing import draw_graph
from surveymiss.missing._patterns import Patterns

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class PatternGraph(Immutable):
    """The assumption that each pattern's missing values, given its observed ones, are distributed as in its parents.

    The graph must have no cycle, and the complete pattern as its only source.

    Parameters
    ----------
    parents : mapping
        ``{pattern: [its parents]}``.

    Attributes
    ----------
    patterns : tuple of str
        Parents before their children.
    edges : tuple
        Pairs of a parent and a child.
    is_regular : bool
        Whether every parent observes all that its children do.
    is_tree : bool
        Whether every pattern has just one parent.

    Examples
    --------
    >>> from surveymiss import missing
    >>> graph = missing.PatternGraph({"10": ["11"], "01": ["11"], "00": ["01", "11"]})
    >>> graph.is_regular, graph.is_tree, graph.paths("00")
    (True, False, [('11', '00'), ('11', '01', '00')])
    """

    def __init__(self, parents: Mapping[str, Iterable[str] | str]) -> None:
        if not (isinstance(parents, Mapping) and parents):
            raise DataError("PatternGraph takes {pattern: [its parents]}, such as {'10': ['11'], '00': ['10']}.")
        length = len(check_pattern(next(iter(parents))))
        given = {
            check_pattern(child, length): {check_pattern(p, length) for p in ([own] if isinstance(own, str) else own)}
            for child, own in parents.items()
        }
        nodes = fullest_first(list({"1" * length}.union(given, *given.values())))
        ordered = {node: tuple(fullest_first(list(given.get(node, ())))) for node in nodes}
        try:
            depths: dict[str, int] = {}
            for node in graphlib.TopologicalSorter(ordered).static_order():
                depths[node] = max((depths[parent] + 1 for parent in ordered[node]), default=0)
        except graphlib.CycleError as error:
            raise DataError(
                f"The graph has a cycle, {' → '.join(error.args[1])}. Remove one of those edges."
            ) from error
        orphans = [node for node in nodes[1:] if not ordered[node]]
        if orphans:
            raise DataError(
                f"Only the complete pattern may be a source, but {listed(orphans)} has no parent. Give it one."
            )
        self.patterns = tuple(sorted(nodes, key=depths.__getitem__))
        self._parents, self._depths = {node: ordered[node] for node in self.patterns}, depths
        self.edges = tuple((parent, child) for child in self.patterns for parent in ordered[child])
        self._children: dict[str, list[str]] = {node: [] for node in self.patterns}
        for parent, child in self.edges:
            self._children[parent].append(child)
        self.is_regular = all(observes(*edge) for edge in self.edges)
        self.is_tree = len(self.edges) == len(nodes) - 1

    @classmethod
    def from_edges(cls, edges: Iterable[tuple[str, str]]) -> "PatternGraph":
        """The graph with these pairs of a parent and a child.

        Examples
        --------
        >>> from surveymiss import missing
        >>> missing.PatternGraph.from_edges([("11", "10"), ("10", "00")])
        PatternGraph({'10': ['11'], '00': ['10']})
        """
        parents: dict[str, list[str]] = {}
        for parent, child in edges:
            parents.setdefault(child, []).append(parent)
        return cls(parents)

    @classmethod
    def complete_case(cls, patterns: Iterable[str] | Patterns) -> "PatternGraph":
        """The graph in which the complete pattern is everyone's only parent. It takes the result of `patterns` too.

        Examples
        --------
        >>> from surveymiss import missing
        >>> missing.PatternGraph.complete_case(["11", "10", "00"])
        PatternGraph({'10': ['11'], '00': ['11']})
        """
        return cls({child: above[:1] for child, above in _fuller_patterns(patterns).items()})

    @classmethod
    def available_case(cls, patterns: Iterable[str] | Patterns) -> "PatternGraph":
        """The regular graph with every possible edge. It is MAR if the patterns are monotone.

        Examples
        --------
        >>> from surveymiss import missing
        >>> missing.PatternGraph.available_case(["11", "10", "00"])
        PatternGraph({'10': ['11'], '00': ['11', '10']})
        """
        return cls(_fuller_patterns(patterns))

    @classmethod
    def neighboring_case(cls, patterns: Iterable[str] | Patterns) -> "PatternGraph":
        """The graph whose parents are the nearest patterns that observe more.

        Examples
        --------
        >>> from surveymiss import missing
        >>> missing.PatternGraph.neighboring_case(["11", "10", "00"])
        PatternGraph({'10': ['11'], '00': ['10']})
        """
        fuller = _fuller_patterns(patterns)
        return cls(
            {child: [p for p in above if p.count("1") == above[-1].count("1")] for child, above in fuller.items()}
        )

    @staticmethod
    def count_regular(patterns: int | Iterable[str] | Patterns) -> int:
        """The number of regular graphs on some patterns, or on all the patterns of that many variables.

        Examples
        --------
        >>> from surveymiss import missing
        >>> [missing.PatternGraph.count_regular(d) for d in (1, 2, 3)]
        [1, 7, 43561]
        """
        if not isinstance(patterns, int):
            return int(math.prod(2 ** len(above) - 1 for above in _fuller_patterns(patterns).values() if above))
        check_limit("Variables", check_count("The number of variables", patterns), 12, "The count has too many digits.")
        return int(math.prod((2 ** (2 ** (patterns - k) - 1) - 1) ** math.comb(patterns, k) for k in range(patterns)))

    def parents(self, pattern: str) -> tuple[str, ...]:
        """The patterns that this one borrows from.

        Examples
        --------
        >>> from surveymiss import missing
        >>> missing.PatternGraph({"10": ["11"], "00": ["10"]}).parents("00")
        ('10',)
        """
        if pattern not in self._parents:
            raise DataError(f"The graph has no pattern {pattern!r}. {suggestion(pattern, self.patterns)}")
        return self._parents[pattern]

    def ancestors(self, pattern: str) -> tuple[str, ...]:
        """The patterns from which a path leads to this one, not counting itself.

        Examples
        --------
        >>> from surveymiss import missing
        >>> missing.PatternGraph({"10": ["11"], "00": ["10"]}).ancestors("00")
        ('11', '10')
        """
        return self._reached(self.parents(pattern), self._parents)

    def _reached(self, first: Sequence[str], links: Mapping[str, Sequence[str]], avoiding: str = "") -> tuple[str, ...]:
        found, waiting = {avoiding}, list(first)
        while waiting:
            if (node := waiting.pop()) not in found:
                found.add(node)
                waiting += links[node]
        return tuple(node for node in self.patterns if node in found and node != avoiding)

    def paths(self, to: str | None = None) -> list[tuple[str, ...]]:
        """The paths from the complete pattern to one pattern, or to all. The estimators never list them.

        Examples
        --------
        >>> from surveymiss import missing
        >>> missing.PatternGraph({"10": ["11"], "00": ["10"]}).paths()
        [('11',), ('11', '10'), ('11', '10', '00')]
        """
        nodes = self.patterns if to is None else (*self.ancestors(to), to)
        counts: dict[str, int] = {}
        for node in nodes:
            counts[node] = sum(counts[parent] for parent in self._parents[node]) or 1
        check_limit(
            "Paths", sum(counts.values()) if to is None else counts[to], PATHS_LISTED, "Ask for those to one pattern."
        )
        found: dict[str, list[tuple[str, ...]]] = {}
        for node in nodes:
            found[node] = [(*path, node) for parent in self._parents[node] for path in found[parent]] or [(node,)]
        return [path for node in (nodes if to is None else [to]) for path in found[node]]

    def neighbors(self) -> dict[str, "PatternGraph"]:
        """The regular graphs with one edge more or fewer (Proposition 12), each under a name for the change.

        Examples
        --------
        >>> from surveymiss import missing
        >>> list(missing.PatternGraph({"10": ["11"], "00": ["10"]}).neighbors())
        ['add 11 → 00']
        """
        if not self.is_regular:
            raise DataError("One-edge changes are defined for regular graphs.")
        found = {}
        for child, above in _fuller_patterns(self.patterns).items():
            for other in above:
                changed = set(self._parents[child]) ^ {other}
                if changed:
                    verb = "add" if other in changed else "drop"
                    found[f"{verb} {other} → {child}"] = PatternGraph({**self._parents, child: changed})
        return found

    def equivalents(self) -> list["PatternGraph"]:
        """Graphs that give the same full-data distribution, by one use of Theorem 14. There may be others.

        Examples
        --------
        >>> from surveymiss import missing
        >>> missing.PatternGraph({"00": ["11"], "10": ["00"]}).equivalents()
        [PatternGraph({'10': ['11'], '00': ['11']})]
        """
        found = []
        for child in self.patterns:
            above = self.ancestors(child)
            for other in (node for node in above if node not in self._parents[child]):
                blocks = child not in self._reached(self.patterns[:1], self._children, avoiding=other)
                between = set(above) & set(self._reached(self._children[other], self._children))
                if blocks and all(observes(child, node) for node in between):
                    found.append(PatternGraph({**self._parents, child: [other]}))
        return found

    def plot(self, ax: "Axes | None" = None, *, counts: Mapping[str, int] | Patterns | None = None) -> "Axes":
        """Draw the graph in layers, with each pattern's number of rows if `counts` are given.

        Examples
        --------
        >>> from surveymiss import missing
        >>> ax = missing.PatternGraph({"10": ["11"]}).plot(counts={"11": 80, "10": 20})
        >>> ax.texts[0].get_text().split()
        ['11', 'n', '=', '80']
        """
        layers = {node: node.count("0") if self.is_regular else self._depths[node] for node in self.patterns}
        return draw_graph(ax, self._parents, layers, counts.counts if isinstance(counts, Patterns) else counts)

    def __eq__(self, other: Any) -> bool:
        return isinstance(other, PatternGraph) and (self.patterns, self.edges) == (other.patterns, other.edges)

    def __hash__(self) -> int:
        return hash(self.edges)

    def __repr__(self) -> str:
        return f"PatternGraph({ {child: list(own) for child, own in self._parents.items() if own} })"

    def __str__(self) -> str:
        return "; ".join(f"{child} ← {', '.join(own)}" for child, own in self._parents.items() if own)


def _fuller_patterns(patterns: Iterable[str] | Patterns) -> dict[str, list[str]]:
    """For each pattern, those that observe more, fullest first."""
    given = list(patterns.counts if isinstance(patterns, Patterns) else patterns)
    if not given:
        raise DataError("A graph needs at least one pattern.")
    length = len(check_pattern(given[0]))
    nodes = fullest_first(list({"1" * length, *(check_pattern(pattern, length) for pattern in given)}))
    return {node: [other for other in nodes[:index] if observes(other, node)] for index, node in enumerate(nodes)}
