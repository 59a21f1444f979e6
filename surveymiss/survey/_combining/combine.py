"""The door: several designs in, and one out."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Literal, TypeVar, cast

import numpy as np
import pandas as pd

from surveymiss._core.errors import DataError, listed
from surveymiss._core.frames import Table
from surveymiss._core.options import check_choice
from surveymiss._core.report import frozen
from surveymiss._inference.copies import for_each_copy
from surveymiss._inference.rows import Imputed, Standard
from surveymiss.survey._base import BaseDesign, sample_of
from surveymiss.survey._combining import linearized, replicated
from surveymiss.survey._combining.rows import stacked, warn_of_other_levels
from surveymiss.survey._design import Design
from surveymiss.survey._designs.linearization import Linearization
from surveymiss.survey._designs.replication import Replication
from surveymiss.survey._designs.sample import WeightedSample

Kind = TypeVar("Kind", bound=BaseDesign)
PooledWeights = Literal["average", "sum"]


def combine(
    designs: Mapping[Any, Kind],
    *,
    key: str = "survey",
    weights: PooledWeights | Mapping[Any, float] = "average",
    independent: bool = True,
) -> Kind:
    """Several years or countries as one design, so that a pooled estimate, a change or a trend is one call.

    Each design keeps its strata, replicates, subset and calibration, and their degrees of freedom add up.

    Parameters
    ----------
    designs : mapping
        Each design by its label. All are a `Design`, or all a `ReplicateDesign`. Those on imputations need the
        same number of them. A column that one lacks is missing in its rows.
    key : str
        The name of a new column that holds the labels. The new design's own columns start with it too.
    weights : "average", "sum" or mapping
        For years of one population, "average" divides the weights by the number of designs. For countries, "sum"
        leaves them as they are. A mapping gives each label's factor, such as its share of the years covered.
    independent : bool
        Whether the samples were drawn apart, as NHANES's cycles are. If false, equal labels of strata and PSUs, or
        replicates of the same number, are the same units in every design, as in the years of one NHIS design.

    Returns
    -------
    Design or ReplicateDesign

    See Also
    --------
    surveymiss.Estimate.contrast

    Examples
    --------
    >>> from surveymiss import survey
    >>> before = survey.Design({"y": [2, 4, 9], "w": [10, 10, 20]}, weights="w")
    >>> after = survey.Design({"y": [5, 8, 9], "w": [20, 10, 10]}, weights="w")
    >>> both = survey.combine({2015: before, 2017: after}, key="year")
    >>> both.degrees_of_freedom
    4
    >>> both.mean("y", by="year").contrast(reference=2015).estimate
    array([0.75])
    """
    if (
        not isinstance(designs, Mapping)
        or len(designs) < 2
        or not all(isinstance(d, BaseDesign) for d in designs.values())
    ):
        raise DataError("combine takes a mapping from two or more labels to designs: {'2015': first, '2017': second}.")
    if not (isinstance(key, str) and key):
        raise DataError("key= takes a name for the new column that says which design each row is from.")
    kind, *others = {type(design) for design in designs.values()}
    if others:
        raise DataError("Some of the designs have replicates and some have none. Call to_replicates on those.")
    factors, copies = _factors(list(designs), weights), [design._weighted_rows() for design in designs.values()]
    count = max(map(len, copies))
    if any(len(own) not in (1, count) for own in copies):
        raise DataError(f"The designs have {listed(map(len, copies))} imputations. Make as many for each.")

    def one(copy: int) -> Kind:
        samples = [own[copy % len(own)] for own in copies]
        return kind._of(_Stack(list(designs), samples, factors, key, independent).sample())

    whole = kind._of_copies(for_each_copy(one, range(count)))
    declared = frozenset().union(*(own[0].declared for own in copies))
    warn_of_other_levels({label: own[0].variables() for label, own in zip(designs, copies, strict=True)}, declared)
    return whole


def _factors(labels: list[Any], weights: PooledWeights | Mapping[Any, float]) -> list[float]:
    if not isinstance(weights, Mapping):
        check_choice("weights", weights, PooledWeights)
        return [1 / len(labels) if weights == "average" else 1.0] * len(labels)
    if set(weights) != set(labels) or not all(isinstance(f, Real) and 0 < f < np.inf for f in weights.values()):
        raise DataError(f"weights= needs one positive factor for each of {listed(labels, 12)}.")
    return [float(weights[label]) for label in labels]


@dataclass(frozen=True)
class _Stack:
    labels: list[Any]
    samples: Sequence[WeightedSample]
    factors: Sequence[float]
    key: str
    independent: bool

    @property
    def _rows(self) -> list[slice]:
        ends = itertools.accumulate((len(sample.table) for sample in self.samples), initial=0)
        return [slice(*pair) for pair in itertools.pairwise(ends)]

    def _table(self, weights: Sequence[Any], columns: Mapping[str, Any]) -> Table:
        codes = np.repeat(np.arange(len(self.labels)), [len(sample.table) for sample in self.samples])
        # Years stay numbers, for a trend. Other labels keep the order in which they were given.
        are_numbers = all(isinstance(label, Real) for label in self.labels)
        names = list(map(str, self.labels))
        key = np.array(self.labels)[codes] if are_numbers else pd.Categorical.from_codes(codes, names, ordered=True)
        pooled = np.concatenate([own * factor for own, factor in zip(weights, self.factors, strict=True)])
        tables = {
            label: s.table.without(s.replicate_columns) for label, s in zip(self.labels, self.samples, strict=True)
        }
        return stacked(tables, {self.key: key, f"{self.key}_weight": pooled, **columns})

    def sample(self) -> WeightedSample:
        samples = self.samples
        whole = self._linearized() if isinstance(samples[0].variance, Linearization) else self._replicated()
        guessed: dict[str, tuple[str, Any]] = {}
        for sample, rows in zip(samples, self._rows, strict=True):
            for name, (source, marked) in sample.guessed.items():
                guessed.setdefault(name, (source, np.zeros(len(whole.table), dtype=bool)))[1][rows] = marked
        return replace(
            whole,
            members=np.concatenate([sample.members for sample in samples]),
            declared=whole.declared | {self.key},
            remarks=tuple(dict.fromkeys([*(remark for s in samples for remark in s.remarks), *self._remarks()])),
            standard=_shared_standard([sample.standard for sample in samples]),
            guessed=guessed,
            imputed=_shared_imputation([sample.imputed for sample in samples if sample.imputed is not None]),
            has_size=all(sample.has_size for sample in samples),
        )

    def _linearized(self) -> WeightedSample:
        designs = [cast(Linearization, sample.variance) for sample in self.samples]
        columns, arguments = (
            linearized.independent_stages(designs, self.key) if self.independent else ({}, self._shared_stages())
        )
        # Imputations may each have weights of their own, which then take the place of the declared ones.
        bases = [d.steps[0].before if d.steps else s.weights for d, s in zip(designs, self.samples, strict=True)]
        arguments |= {"weights": f"{self.key}_weight", "lonely_psu": linearized.lonely_rule(designs)}
        whole = sample_of(Design(self._table(bases, columns).native(), **arguments))
        parts = zip(designs, self._rows, self.factors, strict=True)
        steps = [linearized.OnOneDesign(step, rows, len(whole.table), f) for d, rows, f in parts for step in d.steps]
        return linearized.with_steps(whole, steps)

    def _shared_stages(self) -> dict[str, Any]:
        first, *others = (
            {role: s.recipe[0][1][role] for role in ("strata", "clusters", "fpc", "pps")} for s in self.samples
        )
        if not first["clusters"] or any(other != first for other in others):
            raise DataError(
                "independent=False matches PSUs by their labels, so the designs need the same columns in clusters=, "
                "strata= and fpc=. In a panel with no clusters, give each person's identifier as the cluster."
            )
        return first

    def _replicated(self) -> WeightedSample:
        table, name = self._table([sample.weights for sample in self.samples], {}), f"{self.key}_weight"
        weights, designs = frozen(table.numbers(name)), [cast(Replication, s.variance) for s in self.samples]
        return WeightedSample(
            table=table,
            weights=weights,
            members=np.ones(len(table), dtype=bool),
            variance=replicated.stacked_replication(designs, self._rows, self.factors, weights, self.independent),
            recipe=(("combine", {"weights": name}),),
            declared=frozenset([name]),
        )

    def _remarks(self) -> list[str]:
        remarks = []
        if set(self.factors) != {1}:
            by = " and ".join(f"{factor:.4g}" for factor in dict.fromkeys(self.factors))
            remarks.append(f"Each {self.key}'s weights were multiplied by {by}, and so is a total by {self.key}.")
        if self.independent and self._share_psu_labels():
            remarks.append(
                "The designs share labels of PSUs, but were taken as independent. If the same PSUs were visited again, "
                "combine them with independent=False."
            )
        return remarks

    def _share_psu_labels(self) -> bool:
        units = []
        for sample in self.samples:
            arguments = sample.recipe[0][1]
            if arguments.get("clusters"):
                frame = sample.table.to_pandas([*arguments["strata"][:1], arguments["clusters"][0]])
                units += list(frame.drop_duplicates().itertuples(index=False, name=None))
        return len(set(units)) < len(units)


def _shared_standard(standards: Sequence[Standard | None]) -> Standard | None:
    first, known = standards[0], [each for each in standards if each is not None]
    if not known:
        return None
    if first is None or len(known) < len(standards) or any(not np.array_equal(e.shares, first.shares) for e in known):
        raise DataError(
            "The designs are not standardized alike. Combine them first, and then standardize within the key."
        )
    return replace(first, codes=np.concatenate([each.codes for each in known]))


def _shared_imputation(imputed: Sequence[Imputed]) -> Imputed | None:
    if not imputed:
        return None
    if len({each.within for each in imputed}) > 1:
        raise DataError("The designs' imputations differ in within=. Read them in the same way.")
    return replace(
        imputed[0],
        columns=frozenset().union(*(each.columns for each in imputed)),
        unused=frozenset().union(*(each.unused for each in imputed)),
        is_proper=all(each.is_proper for each in imputed),
    )
