"""The groups of a `by=`, in both sources."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from surveymiss._core.errors import DataError, counted
from surveymiss._core.frames import Table
from surveymiss._core.groups import Groups, group_rows
from surveymiss._core.spelling import warn_of_near_matches
from surveymiss._core.types import FloatArray, IntArray
from surveymiss.survey._integration.checks import left_out_of_products
from surveymiss.survey._integration.joined import Joined
from surveymiss.survey._integration.methods.own_residuals import explained_share
from surveymiss.survey._integration.methods.targets import Subpopulations
from surveymiss.survey._integration.references import require_joint
from surveymiss.survey._integration.sample.batches import WHAT
from surveymiss.survey._integration.sample.rows import domain_codes


def split(joined: Joined, by: Sequence[str]) -> tuple[Groups, Subpopulations, list[str]]:
    """The groups, their rows, and remarks. They are the reference's, unless only the sample's rows are used."""
    request, models = joined.request, joined.models
    if not by:
        everyone = [np.arange(len(joined.positions))]
        whole = Subpopulations(everyone, models.sample, _explained(joined, everyone))
        return Groups(np.zeros(0, dtype=np.intp), {}, 1), whole, []
    encoder, remarks, tables = models.spec.encoder, [], None
    if request.method.weights is not None:
        tables = request.source.tables(list(dict.fromkeys([*encoder.columns, *by])), encoder.width)
        combinations, gaps = tables.fold(partial(_combinations, by), _merge_combinations)
        if gaps and request.missing == "raise":
            raise DataError(
                f"In {WHAT}, {' or '.join(map(repr, by))} is missing in {counted(gaps, 'row')}. Give those rows "
                "a group of their own, or fit with missing='omit'."
            )
        remarks += [f"{counted(gaps, 'row')} of {WHAT} belong to no group."] * (gaps > 0)
    if models.outcome is None:
        groups, rows = _sample_groups(joined, by, combinations)
    else:
        groups, rows, ungrouped = _reference_groups(joined, by)
        remarks += [f"{counted(ungrouped, 'row')} of {request.reference.what} belong to no group."] * (ungrouped > 0)
    if groups.count == 0:
        raise DataError(f"No row has a value in {', '.join(map(repr, by))}, so there are no groups.")
    for name, labels in groups.keys.items():
        warn_of_near_matches(name, dict.fromkeys(labels.tolist()))
    outside = ", ".join(name for name in by if name not in encoder.columns)
    if outside and tables is None:
        remarks.append(f"The model lacks {outside}: groups differ here only through its covariates.")
    if outside and models.balancing is not None:
        remarks.append(f"The formula lacks {outside}, so the weights are not balanced within these groups.")
    is_crowded = models.balancing is not None and models.balancing.basis.is_crowded
    if unpaired := ", ".join(
        name for name in (encoder.balanced if is_crowded else left_out_of_products(models)) if name in by
    ):
        remarks.append(
            f"The weights are balanced on {unpaired}, but not within these groups: its products with the other "
            "covariates are too many."
        )
    sample = models.sample if tables is None else tables.then(partial(encoder.sample_rows, keys=groups.keys))
    return groups, Subpopulations(rows, sample, _explained(joined, rows)), remarks


def _reference_groups(joined: Joined, by: Sequence[str]) -> tuple[Groups, list[IntArray], int]:
    reference, positions = joined.request.reference, joined.positions
    require_joint(reference, f"With the {joined.request.method.title} estimator, by=")
    table = reference.table(by)
    used = np.zeros(len(table), dtype=bool)
    used[positions] = True
    if joined.request.missing == "omit":
        used &= ~np.logical_or.reduce([table.is_missing(name) for name in by])
    groups = group_rows(table, by, used)
    return groups, Groups(groups.codes[positions], groups.keys, groups.count).rows(), len(positions) - int(used.sum())


def _sample_groups(joined: Joined, by: Sequence[str], combinations: pd.DataFrame) -> tuple[Groups, list[IntArray]]:
    """With balancing weights, a group that only the reference has gets a row too, which says that it is empty."""
    reference, groups = joined.request.reference, group_rows(Table(combinations), by)
    if joined.models.balancing is not None and groups.count and reference.knows(by):
        frame = reference.table(by).to_pandas(by).take(joined.positions)
        # If no group is in both, the columns only share a name.
        if (domain_codes(frame, groups.keys) >= 0).any():
            both = pd.concat([combinations, frame.dropna().drop_duplicates()], ignore_index=True)
            groups = group_rows(Table(both), by)
            return groups, Groups(domain_codes(frame, groups.keys), groups.keys, groups.count).rows()
    return groups, [np.empty(0, dtype=np.intp)] * groups.count


def _explained(joined: Joined, rows: list[IntArray]) -> FloatArray | None:
    """None where the sample's own residuals are used, or where the weights are no counts of units."""
    reference, models = joined.request.reference, joined.models
    is_everyone = reference.is_whole and len(rows) == 1
    if joined.request.method.weights is not None or is_everyone or not joined.counts_units:
        return None
    x, weights = models.survey.x, np.abs(models.weights)
    if not reference.is_whole:
        others = _outside_subset(joined)
        x, weights = np.vstack([x, others]), np.append(weights, np.full(len(others), weights.mean()))
    return explained_share(x, weights, rows)


def _outside_subset(joined: Joined) -> FloatArray:
    """The model's columns for the design's other rows, as far as they can be made."""
    reference, covariates = joined.request.reference, joined.models.spec.encoder.x
    assert covariates is not None
    frame = reference.table(covariates.terms.variables).to_pandas(covariates.terms.variables)
    frame = frame[reference.weights == 0].dropna()
    for name, levels in covariates.terms.levels.items():
        frame = frame[frame[name].isin(levels)]
    try:
        return covariates.matrix(frame)
    except DataError:
        # The formula is undefined out there, so the sample holds the subpopulation alone.
        return np.empty((0, len(covariates.shift)))


def _combinations(by: Sequence[str], table: Table) -> tuple[pd.DataFrame, int]:
    complete = table.to_pandas(by).dropna()
    return complete.drop_duplicates(), len(table) - len(complete)


def _merge_combinations(first: tuple[pd.DataFrame, int], second: tuple[pd.DataFrame, int]) -> tuple[pd.DataFrame, int]:
    return pd.concat([first[0], second[0]], ignore_index=True).drop_duplicates(), first[1] + second[1]
