"""The nonprobability sample as batches, whether it is in memory, in files or on a cluster.

An estimator sees only `fold`: summarise each batch, and merge the summaries. Data in memory are one batch,
unless their model matrix would be too large.
"""

import contextvars
import functools
import io
import pickle
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from typing import Any, Generic, TypeVar, cast

import numpy as np

from surveymiss._core.errors import DataError
from surveymiss._core.frames import Table
from surveymiss._core.guard import Fingerprint, Guard, reading
from surveymiss._core.types import Frame

Item = TypeVar("Item")
Next = TypeVar("Next")
Summary = TypeVar("Summary")

WHAT = "the nonprobability sample"
# Each thread holds a batch, and the reader has threads of its own.
_THREADS = 2
_MERGED_AT_ONCE = 8


def add(first: Any, second: Any) -> Any:
    """Add numbers or arrays, or equally nested tuples and lists of them."""
    if isinstance(first, tuple | list):
        return [add(left, right) for left, right in zip(first, second, strict=True)]
    return first + second


def total(parts: Iterable[Any]) -> Any:
    return functools.reduce(add, parts)


class Batches(ABC, Generic[Item]):
    @abstractmethod
    def then(self, function: Callable[[Item], Next]) -> "Batches[Next]":
        """Transform each batch: once if it is in memory, and otherwise on every pass."""

    @abstractmethod
    def fold(self, function: Callable[[Item], Summary], merge: Callable[[Summary, Summary], Summary] = add) -> Summary:
        """One pass. Summaries are merged in the order of the rows."""


@dataclass(frozen=True)
class InMemory(Batches[Item]):
    item: Item

    def then(self, function: Callable[[Item], Next]) -> "Batches[Next]":
        return InMemory(function(self.item))

    def fold(self, function: Callable[[Item], Summary], merge: Callable[[Summary, Summary], Summary] = add) -> Summary:
        return function(self.item)


@dataclass(frozen=True)
class _Deferred(Batches[Any]):
    frame: Any
    steps: tuple[Callable[[Any], Any], ...] = field(default=(), kw_only=True)

    def then(self, function: Callable[[Any], Next]) -> "Batches[Next]":
        return replace(self, steps=(*self.steps, function))


@dataclass(frozen=True)
class _InTurn(_Deferred):
    batch_size: int

    @abstractmethod
    def _frames(self) -> Iterator[Frame]: ...

    def fold(self, function: Callable[[Any], Summary], merge: Callable[[Summary, Summary], Summary] = add) -> Summary:
        total = None
        waiting: deque[Future[Any]] = deque()
        with _fewer_blas_threads(), ThreadPoolExecutor(_THREADS) as pool:
            for frame in self._frames():
                # The first step evaluates formulas, which changes the filters of warnings: it cannot share them.
                item = _apply(self.steps[:1], Table(frame, WHAT))
                if len(waiting) == _THREADS:
                    total = _merge_all(merge, total, waiting.popleft().result())
                # A thread does not inherit NumPy's rules for overflow.
                waiting.append(pool.submit(contextvars.copy_context().run, _apply, (*self.steps[1:], function), item))
            total = _merge_all(merge, total, *(task.result() for task in waiting))
        return cast(Summary, _some(total))


class Sliced(_InTurn):
    """Here `frame` is a Table that is too wide to encode at once."""

    def _frames(self) -> Iterator[Frame]:
        for start in range(0, len(self.frame), self.batch_size):
            yield self.frame.take(np.arange(start, min(start + self.batch_size, len(self.frame)))).native()


@dataclass(frozen=True)
class Streamed(_InTurn):
    """Here `frame` is a LazyFrame of so many `rows`. Each of the `watched` sets of columns is fingerprinted."""

    guard: Guard
    watched: tuple[tuple[str, ...], ...]
    rows: int

    def _frames(self) -> Iterator[Frame]:
        seen = [Fingerprint()] * len(self.watched)
        with reading(WHAT):
            for frame in self.frame.collect_batches(chunk_size=self.batch_size):
                seen = add(seen, _fingerprints(self.watched, frame))
                yield frame
        self.guard.check_count(seen[0].rows, self.rows)
        for columns, found in zip(self.watched, seen, strict=True):
            self.guard.check(columns, found)


@dataclass(frozen=True)
class Distributed(_Deferred):
    """Here `frame` is a Dask DataFrame's delayed partitions."""

    guard: Guard
    watched: tuple[tuple[str, ...], ...]

    def fold(self, function: Callable[[Any], Summary], merge: Callable[[Summary, Summary], Summary] = add) -> Summary:
        import dask

        summarise = dask.delayed(
            functools.partial(_summarise_partition, self.watched, _packed((*self.steps, function)))
        )
        merge_all = dask.delayed(functools.partial(_merge_partitions, merge))
        tasks = [summarise(partition) for partition in self.frame]
        while len(tasks) > 1:
            tasks = [merge_all(*tasks[i : i + _MERGED_AT_ONCE]) for i in range(0, len(tasks), _MERGED_AT_ONCE)]
        with reading(WHAT):
            seen, summary = tasks[0].compute()
        for columns, found in zip(self.watched, seen, strict=True):
            self.guard.check(columns, found)
        return cast(Summary, _some(summary))


def _fewer_blas_threads() -> Any:
    """Between its calls BLAS waits by spinning, on the cores that the reader and the other batches need."""
    libraries = _blas_libraries()
    most = min((library["num_threads"] for library in libraries.info()), default=1)
    return libraries.limit(limits=max(most // (_THREADS + 1), 1))


@functools.cache
def _blas_libraries() -> Any:
    import threadpoolctl

    return threadpoolctl.ThreadpoolController().select(user_api="blas")


def _fingerprints(watched: Sequence[tuple[str, ...]], frame: Frame) -> list[Fingerprint]:
    """Each watched set is the frame's first few columns."""
    by_position: Any = getattr(frame, "iloc", frame)
    return [Fingerprint.of(by_position[:, : len(columns)]) for columns in watched]


def _packed(steps: Sequence[Callable[[Any], Any]]) -> bytes:
    """A step may be a method of an estimator, which holds every partition. No task should carry those."""
    import cloudpickle

    class WithoutPartitions(cloudpickle.Pickler):  # type: ignore[misc]
        def reducer_override(self, value: Any) -> Any:
            return (type(None), ()) if isinstance(value, Distributed) else super().reducer_override(value)

    buffer = io.BytesIO()
    WithoutPartitions(buffer).dump(steps)
    return buffer.getvalue()


def _summarise_partition(
    watched: Sequence[tuple[str, ...]], steps: bytes, frame: Frame
) -> tuple[list[Fingerprint], Any]:
    return _fingerprints(watched, frame), _apply(pickle.loads(steps), Table(frame, WHAT))


def _merge_partitions(merge: Callable[[Any, Any], Any], *parts: Any) -> tuple[list[Fingerprint], Any]:
    return total(seen for seen, _ in parts), _merge_all(merge, *(summary for _, summary in parts))


def _apply(steps: Sequence[Callable[[Any], Any]], item: Any) -> Any:
    """None for a batch that is empty, or that a step empties."""
    for step in steps:
        if item is None or len(item) == 0:
            return None
        item = step(item)
    return item


def _merge_all(merge: Callable[[Any, Any], Any], *summaries: Any) -> Any:
    present = [summary for summary in summaries if summary is not None]
    return functools.reduce(merge, present) if present else None


def _some(summary: Any) -> Any:
    if summary is None:
        raise DataError(f"There are no rows in {WHAT}. Check the file or the filter that made it.")
    return summary
