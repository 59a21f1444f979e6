"""What a patient's means are after they leave, and the door for a trial's options.

Each strategy takes the means over the visits in the patient's `own` arm and in the `reference` arm, on the last
axis, and which visits come `after` their last. It returns the means about which their values vary.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from surveymiss._core.errors import DataError, counted, listed, refuse_rows, suggestion
from surveymiss._core.options import as_names
from surveymiss._core.types import BoolArray, FloatArray, IntArray
from surveymiss.missing._data import Incomplete

StrategyName = Literal["mar", "copy_reference", "jump_to_reference", "copy_increments", "last_mean"]

_OF_OWN_ARM = ("mar", "last_mean")
# Visits are out of order if another order would leave this many fewer patients with a gap, and this share fewer.
_FEWEST_MISPLACED, _MISPLACED_SHARE = 4, 0.03


def _at_last_visit(means: FloatArray, after: BoolArray) -> FloatArray:
    """The first visit stands in for a patient who has none."""
    last = np.maximum((~after).sum(axis=1) - 1, 0)
    return means[..., np.arange(len(last)), last][..., None]


def mar(own: FloatArray, reference: FloatArray, after: BoolArray) -> FloatArray:
    return own


def copy_reference(own: FloatArray, reference: FloatArray, after: BoolArray) -> FloatArray:
    return reference


def jump_to_reference(own: FloatArray, reference: FloatArray, after: BoolArray) -> FloatArray:
    return np.where(after, reference, own)


def copy_increments(own: FloatArray, reference: FloatArray, after: BoolArray) -> FloatArray:
    # A patient with no visit has gained nothing to keep.
    gain = _at_last_visit(own - reference, after) * ~after[:, :1]
    return np.where(after, reference + gain, own)


def last_mean(own: FloatArray, reference: FloatArray, after: BoolArray) -> FloatArray:
    return np.where(after, _at_last_visit(own, after), own)


STRATEGIES: dict[str, tuple[Callable[[FloatArray, FloatArray, BoolArray], FloatArray], str]] = {
    "mar": (mar, "go on as those who stayed in their own arm (MAR)"),
    "copy_reference": (copy_reference, "go on as if they had always been in the reference arm (copy reference)"),
    "jump_to_reference": (jump_to_reference, "lose their own arm's effect at once (jump to reference)"),
    "copy_increments": (copy_increments, "keep what they gained, and change as the reference arm (copy increments)"),
    "last_mean": (last_mean, "stay at their own arm's mean of their last visit (last mean carried forward)"),
}


@dataclass(frozen=True)
class Trial:
    """For each row: its `strategy`, the arm whose regressions draw its later visits, and which visits those are."""

    strategy: np.ndarray[Any, Any]
    donor_arm: IntArray
    after: BoolArray
    words: str
    has_intermittent_gaps: bool

    def centres(self, rows: IntArray, own: FloatArray, reference: FloatArray) -> FloatArray:
        """The means of these rows, which are on the axis before last, each under its strategy."""
        centres, strategy = np.empty_like(own), self.strategy[rows]
        for name, (function, _) in STRATEGIES.items():
            if (chosen := strategy == name).any():
                after = self.after[rows[chosen]]
                centres[..., chosen, :] = function(own[..., chosen, :], reference[..., chosen, :], after)
        return centres


def read_trial(data: Incomplete, strategy: Any, reference: Any, order: Any) -> Trial:
    codebook = data.codebook
    seen = ~np.isnan(data.values[:, : codebook.incomplete])
    after = _after_last_visit(seen)
    strategies = _strategies(data, strategy, after[:, -1])
    used = [name for name in STRATEGIES if name == strategy or (strategies[after[:, -1]] == name).any()] or ["mar"]
    if reference is None and (needy := [name for name in used if name not in _OF_OWN_ARM]):
        raise DataError(f"The strategy {needy[0]!r} needs a reference arm. Give groups= and reference=.")
    moving = [name for name in used if name not in ("mar", "copy_reference")]
    if moving and (visits := codebook.categorical(range(codebook.incomplete))):
        raise DataError(
            f"The strategy {moving[0]!r} moves means, and {codebook.names[visits[0]]!r} is categorical. Use 'mar' or "
            "'copy_reference', or impute the score that it was made from."
        )
    if order is None:
        _refuse_disorder(seen, codebook.names[: codebook.incomplete])
    elif not isinstance(order, list | tuple) or as_names(order, "order") != codebook.names[: codebook.incomplete]:
        raise DataError("In a trial, the columns are the visits in their order, and order= can only confirm that.")
    arms = data.groups.codes
    for arm, v in np.ndindex(data.groups.count, codebook.incomplete):
        if not (seen[:, v] & (arms == arm) & (data.weights > 0)).any():
            whose = " It is the reference arm." * (reference is not None and arm == data.groups.index(reference))
            raise DataError(
                f"No one is left at {codebook.names[v]!r}{data.where(arm)}, so nothing can be learnt of that visit."
                f"{whose} Leave the visit out."
            )
    donor_arm = (
        arms if reference is None else np.where(np.isin(strategies, _OF_OWN_ARM), arms, data.groups.index(reference))
    )
    if len(used) == 1:
        words = f"patients who leave {STRATEGIES[used[0]][1]}"
    else:
        counts = {name: int((strategies[after[:, -1]] == name).sum()) for name in used}
        words = "of the patients who leave, " + "; ".join(f"{counts[name]} {STRATEGIES[name][1]}" for name in used)
    words = f"Assumes that {words}."
    if reference is not None and not set(used) <= set(_OF_OWN_ARM):
        words += f" The reference is {data.groups.label(data.groups.index(reference))}."
    return Trial(strategies, donor_arm, after, words, bool((~seen & ~after).any()))


def _after_last_visit(seen: BoolArray) -> BoolArray:
    return np.asarray(~np.logical_or.accumulate(seen[:, ::-1], axis=1)[:, ::-1])


def _strategies(data: Incomplete, strategy: Any, leaves: BoolArray) -> np.ndarray[Any, Any]:
    table, choices = data.sample.table, f"Choose from {listed(STRATEGIES)}"
    if isinstance(strategy, str) and strategy in STRATEGIES:
        return np.full(len(table), strategy)
    if not (isinstance(strategy, str) and strategy in table.names):
        raise DataError(
            f"strategy={strategy!r} is not an option. {choices}, or name a column that has one for each row."
        )
    factor = table.factor(strategy)
    for level in factor.levels.tolist():
        if level not in STRATEGIES:
            raise DataError(f"Column {strategy!r} has the unknown strategy {level!r}. {suggestion(level, STRATEGIES)}")
    refuse_rows((factor.codes < 0) & leaves, strategy, "is missing", "Every patient who leaves needs a strategy.")
    return np.array([*factor.levels.tolist(), "mar"])[factor.codes]


def _refuse_disorder(seen: BoolArray, names: tuple[str, ...]) -> None:
    confirm = "List the visits in time order, or confirm that they are with order=."
    parts = [re.fullmatch(r"(\D*)(\d+)(\D*)", name) for name in names]
    numbered = [part for part in parts if part]
    if len(numbered) == len(names) and len({(part[1], part[3]) for part in numbered}) == 1:
        by_number = [part[0] for part in sorted(numbered, key=lambda part: int(part[2]))]
        if by_number != list(names):
            raise DataError(f"The visits seem out of order: their names suggest {by_number}. {confirm}")
    by_attendance = np.argsort(-seen.sum(axis=0), kind="stable")
    given, best = (int((~each & ~_after_last_visit(each)).any(axis=1).sum()) for each in (seen, seen[:, by_attendance]))
    if given - best >= max(_FEWEST_MISPLACED, _MISPLACED_SHARE * len(seen)) and given > 2 * best:
        raise DataError(
            f"The visits seem out of order: {counted(given, 'patient')} would come back after a gap, but {best} in the "
            f"order {[names[v] for v in by_attendance]}. {confirm}"
        )
