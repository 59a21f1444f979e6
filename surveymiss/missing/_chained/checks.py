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
# A level that never has a column observed is worth a warning if luck would do that less often than this.
_BY_LUCK = 1e-6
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
    return messages + _of_unasked_levels(problem, [drawn[place] for place in free])


def _of_unasked_levels(problem: Problem, drawn: list[int]) -> list[str]:
    """Such as men, and a question about pregnancy."""
    found: dict[str, str] = {}
    for name, v in problem.index.items():
        variable = problem.variables[v]
        if variable.levels < 2 or v in problem.incomplete:
            continue
        codes = variable.original.astype(np.intp)
        sizes = np.bincount(codes, minlength=variable.levels)
        for u in drawn:
            gaps = np.bincount(codes, problem.unknown[u], variable.levels)
            levels = np.flatnonzero((gaps == sizes) & ((gaps.sum() / len(codes)) ** sizes < _BY_LUCK))
            if len(levels):
                found.setdefault(problem.variables[u].name, f"{name!r} is {listed(variable.examples[levels], 3)}")
    cases = "; ".join(f"{name!r} where {rows}" for name, rows in list(found.items())[:3])
    more = f"; and {counted(len(found) - 3, 'more column')}" * (len(found) > 3)
    return [
        f"Never observed: {cases}{more}. Those rows borrow their values from the others. If a question does not "
        "apply to them, say so with where=."
    ] * bool(found)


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
