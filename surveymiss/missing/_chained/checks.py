"""Reasons to doubt some imputations."""

from collections.abc import Mapping, Sequence

import numpy as np

from surveymiss._core.errors import counted, listed
from surveymiss._core.types import FloatArray
from surveymiss._inference.convergence import unconverged
from surveymiss.missing._chained.chain import Run
from surveymiss.missing._chained.plan import Plan
from surveymiss.missing._chained.problem import Problem

_FEW_DONORS = 5
# How far matching may leave a column's mean short of its linear model's, in standard errors of complete data.
_MOST_SHORTFALL = 1.0


def of_left_out(problem: Problem) -> list[str]:
    kept = [f"{name!r} ({why})" for name, why in problem.left_out.items() if problem.table.is_missing(name).any()]
    more = f" and {len(kept) - 8:,} more" if len(kept) > 8 else ""
    return [f"Left out, so that their gaps stay: {', '.join(kept[:8])}{more}. Choose with columns=."] * bool(kept)


def of_data(problem: Problem, plan: Plan) -> list[str]:
    messages, drawn = [], [step.variable for step in plan.steps]
    is_donor = ~problem.unknown[drawn] & (problem.sample.weights > 0)
    for group, rows in enumerate(problem.rows):
        donors = np.array([np.count_nonzero(own[rows]) for own in is_donor], dtype=int)
        is_scarce = (donors > 0) & (donors < _FEW_DONORS) & problem.unknown[drawn][:, rows].any(axis=1)
        if is_scarce.any():
            names = [problem.variables[drawn[place]].name for place in np.flatnonzero(is_scarce)]
            messages.append(
                f"Fewer than {_FEW_DONORS} rows{problem.within(group)} have {listed(names)} observed, so the "
                "intervals are unreliable."
            )
            break
    # Questions that exclude each other are not meant to be seen together.
    free = [place for place, v in enumerate(drawn) if v not in problem.conditioned]
    marks = is_donor[free].astype(np.float32)
    apart = np.argwhere(np.triu(marks @ marks.T == 0, 1))
    if len(apart):
        first, second = (problem.variables[drawn[free[place]]].name for place in apart[0])
        others = f", nor {counted(len(apart) - 1, 'other pair')}" * (len(apart) > 1)
        messages.append(
            f"No row has both {first!r} and {second!r}{others}, so the data say nothing of how they are related. "
            "Do not analyse them together. If a question was not asked of some rows, say so with where=."
        )
    return messages


def of_draws(problem: Problem, plan: Plan, runs: Sequence[Run], traces: Mapping[str, FloatArray]) -> list[str]:
    messages = []
    if names := unconverged(traces):
        messages.append(
            f"The chains have not converged for {listed(names, 8)}. See plot(kind='traces'), and raise cycles=. "
            "If a column is computed from others, say so with derived=."
        )
    shortfalls = np.abs(np.mean([run.overreach for run in runs], axis=0)) / np.sqrt(len(problem.table))
    far = [problem.variables[plan.steps[place].variable].name for place in np.flatnonzero(shortfalls > _MOST_SHORTFALL)]
    if far:
        messages.append(
            f"Many rows that lack {listed(far, 8)} are unlike any row that has it, and matching cannot go beyond the "
            "observed values. Compare the method 'gaussian', which extrapolates; or use where= if it does not apply "
            "to those rows."
        )
    for v in problem.derived & set(problem.incomplete):
        variable = problem.variables[v]
        if not variable.may_be_absent and any(np.isnan(run.values[v]).any() for run in runs):
            messages.append(f"The function for {variable.name!r} in derived= leaves gaps. Make it cover every value.")
    return messages
