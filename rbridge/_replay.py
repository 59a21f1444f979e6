"""Results that know the script behind them, and that can be made again under other conventions."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

from rbridge._conventions import OURS, RS_OWN, Convention, Rules
from rbridge._script import Script
from rbridge._session import RError
from surveymiss import DataError

Method = TypeVar("Method", bound=Callable[..., Any])


class Replayable:
    """A mirror, or one of its results."""

    _script: Script
    _rules = RS_OWN
    _replay: Callable[[Rules], Any] | None = None

    def _under(self, rules: Rules) -> Any:
        """The same calls, from the data on, with R told to follow `rules`."""
        return self if self._replay is None else self._replay(rules)


def replayable(method: Method) -> Method:
    """Record a call with its result. If R's own call stops, follow the fewest of our conventions that let it run."""

    @functools.wraps(method)
    def recorded(self: Replayable, *arguments: Any, **options: Any) -> Any:
        def on(source: Replayable) -> Any:
            result = method(source, *arguments, **options)
            vars(result).update(_replay=again, _rules=source._rules)
            return result

        def again(rules: Rules) -> Any:
            return on(self._under(rules))

        try:
            return on(self)
        except (RError, DataError) as error:
            return _first_that_runs(again, self._rules, error)

    return cast(Method, recorded)


def attempt(again: Callable[[Rules], Any], rules: Rules) -> Any:
    try:
        return again(rules)
    except (RError, DataError):
        return None


def _first_that_runs(again: Callable[[Rules], Any], rules: Rules, error: Exception) -> Any:
    whole = attempt(again, OURS)
    if not isinstance(whole, Replayable):
        raise error
    stopped, asked = str(error).removeprefix("R stopped: "), whole._script.asked
    for convention in (each for each in Convention if each in asked - rules.followed):
        if (found := attempt(again, Rules(rules.followed | {convention}, stopped))) is not None:
            return found
    return again(Rules(frozenset(asked), stopped))


def remarks_of(script: Script) -> list[str]:
    if not script.rules.stopped:
        return script.remarks
    reasons = " ".join(each.value for each in Convention if each in script.rules.followed)
    stopped = f"R's own call has no figure ({script.rules.stopped}), so R was told to work our way. {reasons}"
    return [stopped, *script.remarks]


def evidence_of(script: Script) -> str:
    """Whose arithmetic a script is."""
    parts = {
        "R's own": ", ".join(script.functions),
        "our formula written again in R, for": "; ".join(dict.fromkeys(script.formulas)),
        "computed in Python and handed to R:": "; ".join(dict.fromkeys(script.from_python)),
    }
    sentences = [f"{opening} {text}." for opening, text in parts.items() if text]
    return " ".join([sentences[0], *(text[0].upper() + text[1:] for text in sentences[1:])])
