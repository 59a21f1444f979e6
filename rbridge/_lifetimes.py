"""The lifetimes of a Kaplan–Meier curve, an incidence or a Cox model, as R's Surv."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from rbridge import _code
from rbridge._conventions import RS_OWN, Rules
from rbridge._designs import design_script
from rbridge._replay import Replayable
from rbridge._script import Columns, Script
from rbridge._subpopulations import Subpopulations
from surveymiss import DataError, survey
from surveymiss._core.types import FloatArray


class Lifetimes(Replayable):
    """One sample: a frame, or a design."""

    def __init__(self, recipe: dict[str, Any], study: dict[str, Any], rules: Rules = RS_OWN) -> None:
        if not study["is_complete"]:
            raise DataError("R's survival cannot use rows whose time, indicator or cause is missing.")
        self._recipe, self._study, self._rules, self._reading = recipe, study, rules, study["reading"]
        sample = study["sample"]
        self._is_frame = bool(sample.is_independent)
        if self._is_frame:
            self._design: Any = survey.Design(sample.table.native())
        else:
            is_replicated = any(name in ("ReplicateDesign", "to_replicates") for name, _ in sample.recipe)
            self._design = (survey.ReplicateDesign if is_replicated else survey.Design)._of(sample)

    def __repr__(self) -> str:
        return f"R's twin of {self._recipe['analysis']} of {self._reading.time}"

    def _under(self, rules: Rules) -> Any:
        return type(self)(self._recipe, self._study, rules)

    @cached_property
    def _script(self) -> Script:  # type: ignore[override]
        columns = Columns(self._study["sample"].table)
        return (
            Script(columns, self._rules, ["survival"])
            if self._is_frame
            else design_script(self._design, columns, self._rules)
        )

    def _rows(self, columns: Sequence[str] = (), *, level: float = 0.95, is_split: bool = True) -> Subpopulations:
        by = self._reading.groups if is_split else None
        options = {"by": by, "missing": self._reading.missing, "level": level, "is_frame": self._is_frame}
        return Subpopulations(self._design, self._script, columns, **options)

    def _times(self, values: Any, argument: str) -> FloatArray:
        return np.asarray(self._study["as_times"](values, argument))

    def _response(self, rows: Subpopulations) -> str:
        """Write Surv(...), and leave out the rows that are never at risk."""
        study, reading, script = self._study, self._reading, rows.script
        time = _own_or_read(script, reading.time, study["time"], rows, "time")
        event = _own_or_read(script, reading.event, study["status"], rows, "status")
        if self._recipe["analysis"] == "incidence":
            event = f"factor({event}, 0:{len(study['causes'])})"
        elif (study["status"] > 1).any():
            event = f"{event} == 1"
        if study["entry"] is None and not study["start"]:
            return _code.call("Surv", time, event)
        entry = (
            "0 * " + time
            if study["entry"] is None
            else _own_or_read(script, reading.entry, study["entry"], rows, "entry")
        )
        entry = f"pmax({entry}, {_code.threshold(study['start'])})" if study["start"] else entry
        return _code.call("Surv", entry, time, event)


def _own_or_read(script: Script, name: str, values: Any, rows: Subpopulations, stem: str) -> str:
    """The user's column, unless we had to read it: durations as days, or labels as the codes of events."""
    table = script.columns.table
    if table.kind(name) in ("number", "boolean") and np.array_equal(table.numbers(name)[rows.used], values[rows.used]):
        return script.numeric(name)
    script.from_python.append(f"the {stem} as a number")
    return script.new_column(stem, np.where(rows.used, values, np.nan))
