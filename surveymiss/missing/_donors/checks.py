"""Warnings of a restriction that does not suit the data."""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from surveymiss._core.errors import counted, warn
from surveymiss.missing._assumptions import are_nested
from surveymiss.missing._conditionals.densities import cells
from surveymiss.missing._conditionals.shrinkage import MOST_SHRINKAGE, count_slopes, shrinkage
from surveymiss.missing._data import Incomplete
from surveymiss.missing._donors.plan import Plan, PlanRecipients, steps_of

# Recipients are unlike their donors if this share, and this many, lie half a standard deviation beyond all of them.
_MOST_BEYOND, _FEWEST_BEYOND = 0.2, 10
_FEW_DONORS = 5


def warn_of_order(data: Incomplete) -> None:
    """Filling dropout in out of its order states another assumption than MAR."""
    codebook, patterns = data.codebook, {pattern for rows in data.rows for pattern in rows}
    gaps = [sum(pattern[v] == "0" for pattern in patterns) for v in range(codebook.incomplete)]
    is_disordered = any(gaps[a] > gaps[b] for pattern in patterns for a, b in pairwise(codebook.missing(pattern)))
    if is_disordered and are_nested(patterns):
        order = [codebook.names[v] for v in np.argsort(gaps, kind="stable")]
        warn(
            f"The patterns are those of dropout in the order {order}, but values are drawn in the order of the "
            "columns, which assumes something else. List the columns in that order, or say which you mean with order=."
        )


def of_few_donors(data: Incomplete, recipients: Sequence[PlanRecipients], has_interval: bool) -> list[str]:
    """Donors can be too few for the columns that they are matched on, or too few to show a variance."""
    codebook, shrunk = data.codebook, np.zeros(data.codebook.incomplete)
    steps = []
    for each in recipients:
        for pattern, step, chance in steps_of(each.plan):
            rows = data.rows[each.group][pattern]
            count = len(rows) if each.chosen is None else np.count_nonzero(each.chosen[rows])
            slopes = count_slopes(codebook, step.history)
            # One predictor is not shrunk unless its donors are so few that the second warning applies.
            shrunk[step.variable] += count * chance * shrinkage(slopes, step.size) * (slopes > 1)
            steps.append((step.size, pattern, step.variable, step.donor_group, slopes))
    if shrunk.max() / math.sqrt(len(data.values)) > MOST_SHRINKAGE:
        v = int(shrunk.argmax())
        donors, slopes = np.median([(step[0], step[-1]) for step in steps if step[2] == v], axis=0).round().astype(int)
        return [
            f"A missing {codebook.names[v]!r} typically has {counted(donors, 'donor')} for its {slopes} predictors, "
            "which is too few: associations are pulled towards zero, and the intervals do not allow for that. Use "
            "ChainedEquations, which learns from every row that has the column, or fewer columns."
        ]
    if not (has_interval and steps and min(steps)[0] < _FEW_DONORS):
        return []
    size, pattern, v, donor_group, _ = min(steps)
    return [
        f"Pattern {pattern} takes {codebook.names[v]!r} from only {counted(size, 'donor')}{data.where(donor_group)}, "
        "so the intervals are unreliable. See donors(), and widen the restriction or use ChainedEquations."
    ]


def warn_of_unlike_donors(data: Incomplete, group: int, plan: Plan) -> None:
    codebook = data.codebook
    for pattern, step, _ in steps_of(plan):
        rows = np.concatenate([data.rows[step.donor_group][donor] for donor in step.donors])
        donors, recipients = data.values[rows[data.weights[rows] > 0]], data.values[data.rows[group][pattern]]
        whose, target = f"of pattern {pattern}{data.where(group)}", codebook.names[step.variable]
        if categorical := codebook.categorical(codebook.observed(pattern)):
            cell = cells(np.vstack([donors, recipients]), categorical, codebook)[0]
            unmatched = np.flatnonzero(~np.isin(cell[len(donors) :], cell[: len(donors)]))
            if unmatched.size:
                example = codebook.decoded(recipients[unmatched[:1]], categorical).to_dict("records")[0]
                warn(
                    f"No donor of {target!r} has {', '.join(f'{name}={level!r}' for name, level in example.items())}. "
                    f"So {counted(len(unmatched), 'row')} {whose} must borrow from other levels. Merge rare levels, or "
                    "widen the restriction."
                )
                return
        for v in codebook.numeric(codebook.observed(pattern)):
            beyond = np.maximum(donors[:, v].min() - recipients[:, v], recipients[:, v] - donors[:, v].max())
            count = int(np.count_nonzero(beyond > codebook.scales[v] / 2))
            if count >= max(_FEWEST_BEYOND, _MOST_BEYOND * len(recipients)):
                warn(
                    f"In {counted(count, 'row')} {whose}, {codebook.names[v]!r} lies well outside the range of the "
                    f"donors of {target!r}. Their values are extrapolated, and the intervals do not allow for that."
                )
                return
