"""A test that R made."""

from collections.abc import Mapping
from typing import Any

from rbridge._layout import Layout
from rbridge._replay import Replayable, remarks_of
from rbridge._script import Script
from surveymiss import DataError
from surveymiss._inference.hypotheses import HypothesisTest


class TestTwin(HypothesisTest, Replayable):
    """The script's `result` has the columns statistic, df, p_value and perhaps numerator_df."""

    __test__ = False

    def __init__(self, script: Script, what: str, layout: Layout | None = None, *, is_t: bool = False) -> None:
        """With no `layout` it is one test."""
        if script.has_only_estimates:
            raise DataError(f"R has no twin of this test. {' '.join(script.remarks)}")
        self._what, self._is_t = what, is_t
        self._script, self._layout, found = script, layout, script.result()
        values: dict[str, Any] = {
            name: found[name][0] if layout is None else layout.read(found[name]) for name in _tested(found)
        }
        shown = [name for name in ("estimate", "se") if name in found]
        super().__init__(
            method=f"{what}, by R",
            keys=None if layout is None else layout.keys,
            before=None if layout is None else {name: layout.read(found[name]) for name in shown},
            remarks=remarks_of(script),
            distribution="t" if is_t else None,
            **values,
        )

    def __reduce__(self) -> Any:
        # A pickle keeps the numbers, and not R's objects.
        return restored, (HypothesisTest, {k: v for k, v in vars(self).items() if k not in ("_script", "_replay")})


def _tested(found: Mapping[str, Any]) -> list[str]:
    return [name for name in ("statistic", "numerator_df", "df", "p_value") if name in found]


def restored(kind: type, state: dict[str, Any]) -> Any:
    result: Any = object.__new__(kind)
    vars(result).update(state)
    return result
