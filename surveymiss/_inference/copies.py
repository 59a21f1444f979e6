"""Designs and results that stand for several imputations, each of which is a copy of the ordinary kind."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeVar, cast, runtime_checkable

from surveymiss._core.errors import DataError, quiet, warn

Method = TypeVar("Method", bound=Callable[..., Any])
Item = TypeVar("Item")
Result = TypeVar("Result")


@runtime_checkable
class Combinable(Protocol):
    """What is no table of numbers, such as a design or a fitted curve, and knows how to stand for several copies."""

    @classmethod
    def _of_copies(cls, copies: Sequence[Any]) -> Any: ...


def on_each_copy(method: Method) -> Method:
    """Let a method that is written for one sample serve an object with `_copies`: call it on each, and pool."""

    @functools.wraps(method)
    def routed(self: Any, *arguments: Any, **options: Any) -> Any:
        copies = getattr(self, "_copies", ())
        if not copies:
            return method(self, *arguments, **options)
        from surveymiss._inference.pooling import pooled  # which needs the classes that use this

        results = for_each_copy(lambda copy: method(copy, *arguments, **options), copies)
        return pooled(results, within=getattr(self, "_within", None))

    routed._is_routed = True  # type: ignore[attr-defined]
    return cast(Method, routed)


def needs_copies(kind: type) -> bool:
    return any(hasattr(member, "_is_routed") for base in kind.__mro__ for member in vars(base).values())


def for_each_copy(function: Callable[[Item], Result], copies: Sequence[Item]) -> list[Result]:
    """Each warning is given once. An error that the first imputation was spared says which one met it."""
    results: list[Result] = []
    with quiet() as messages:
        for number, copy in enumerate(copies, 1):
            try:
                results.append(function(copy))
            except DataError as error:
                if number == 1:
                    raise
                raise DataError(f"In imputation {number} of {len(copies)}: {error}") from error
    for message in messages:
        warn(message)
    return results
