"""One repetition of a study: a sample, each deletion, and each method."""

import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from surveymiss._core.errors import warn
from surveymiss._core.frames import Table
from surveymiss._core.types import FloatArray, Frame
from surveymiss._inference.imputations import Imputations
from surveymiss.missing._studies.completed import Deletion
from surveymiss.missing._studies.measures import FIELDS, has_result
from surveymiss.missing._studies.recording import recorded_warnings
from surveymiss.missing._studies.results import SetupError, Truth, is_result, read_analyses

COMPLETE_CASES, FULL_DATA = "complete_cases", "full_data"
Step = Callable[[Frame, np.random.Generator], Any]


@dataclass(frozen=True)
class Outcome:
    """What one method gave on one sample. `values` is terms × FIELDS, and `warning` has a line for each."""

    values: FloatArray
    error: str = ""
    warning: str = ""

    @property
    def succeeded(self) -> bool:
        return bool(has_result(self.values).any())


@dataclass(frozen=True)
class StudyPlan:
    draw: Callable[[int, np.random.Generator], Table]
    deletions: Mapping[Any, Step]
    methods: Mapping[str, Step | str]
    analysis: Callable[[Frame], Any]
    truth: Truth
    level: float
    entropy: tuple[int, ...]

    def repeat(self, task: tuple[int, int], *, is_pilot: bool = False) -> list[list[Outcome]]:
        """By deletion and method, for a sample size and a repetition. Only a pilot raises errors."""
        return [self._scenario(task, delete, is_pilot) for delete in self.deletions.values()]

    def _scenario(self, task: tuple[int, int], delete: Step, is_pilot: bool) -> list[Outcome]:
        try:
            with recorded_warnings() as shared:
                full = self.draw(task[0], self._stream(task, "sample"))
                deletion = Deletion(full, delete(full.native(), self._stream(task, "delete")))
        except Exception as error:
            if is_pilot:
                raise
            return [self._failure(error)] * len(self.methods)
        return [self._outcome(task, name, deletion, shared, is_pilot) for name in self.methods]

    def _outcome(
        self, task: tuple[int, int], name: str, deletion: Deletion, shared: list[str], is_pilot: bool
    ) -> Outcome:
        try:
            with recorded_warnings() as messages:
                analyses = self._analyses(task, name, deletion, is_pilot)
                values = self.truth.aligned(read_analyses(analyses, self.level))
        except Exception as error:  # users' methods can fail in any way
            if is_pilot and isinstance(error, SetupError):
                raise SetupError(f"The method {name!r} cannot be judged. {error}") from error
            return self._failure(error)
        return Outcome(values, warning="\n".join(dict.fromkeys(messages + shared)))

    def _analyses(self, task: tuple[int, int], name: str, deletion: Deletion, is_pilot: bool) -> list[Any]:
        method = self.methods[name]
        if isinstance(method, str):
            return [self.analysis(deletion.full.native() if method == FULL_DATA else deletion.complete_cases())]
        returned = method(deletion.gappy.native(), self._stream(task, f"method {name}"))
        if is_result(returned):
            return [returned]
        if isinstance(returned, Imputations) and len(returned) > 1 and not returned.proper:
            warn("These imputations are not proper, so pooled intervals are too narrow.")
        return [self.analysis(frame) for frame in deletion.frames_from(returned, thorough=is_pilot)]

    def _stream(self, task: tuple[int, int], purpose: str) -> np.random.Generator:
        """Named streams keep a method's figures the same when other methods, scenarios or repetitions are added."""
        key = (*task, zlib.crc32(purpose.encode()))
        return np.random.default_rng(np.random.SeedSequence(self.entropy, spawn_key=key))

    def _failure(self, error: Exception) -> Outcome:
        kind = "DataError" if isinstance(error, SetupError) else type(error).__name__
        return Outcome(np.full((len(self.truth.terms), len(FIELDS)), np.nan), error=f"{kind}: {error}")
