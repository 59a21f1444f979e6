"""The warnings that one method gives on one sample, even while other threads run other samples."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import Any

from surveymiss._core.errors import quiet

# These are about the code, and say nothing of a result.
_NOT_COUNTED = (DeprecationWarning, PendingDeprecationWarning, FutureWarning, ImportWarning, ResourceWarning)
_messages: ContextVar[list[str] | None] = ContextVar("messages", default=None)


class _SharedHandler:
    """Python's filters belong to the process, so the first thread to arrive sets them and the last puts them back."""

    def __init__(self) -> None:
        self._lock, self._users, self._stack = threading.Lock(), 0, ExitStack()
        self._show = warnings.showwarning

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._show = warnings.showwarning
                self._stack.enter_context(warnings.catch_warnings(action="always"))
                warnings.showwarning = self._record
            self._users += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._stack.close()

    def _record(self, message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
        messages = _messages.get()
        if messages is None:
            self._show(message, category, *where, **more)
        elif not issubclass(category, _NOT_COUNTED):
            messages.append(str(message))


_HANDLER = _SharedHandler()


@contextmanager
def recorded_warnings() -> Iterator[list[str]]:
    with quiet() as messages, _HANDLER:
        token = _messages.set(messages)
        try:
            yield messages
        finally:
            _messages.reset(token)
