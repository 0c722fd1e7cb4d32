"""Use plain functions and generators from an asyncio program."""

from __future__ import annotations

import asyncio
from collections.abc import AsyncGenerator, Callable, Iterable, Iterator
from typing import Any, Generic, Self, TypeVar, TypeVarTuple

from ._base import NOTHING, check_body, reraise, uninterruptible
from ._core import running
from .tasks import CancelScope, Channel, Scheduler, TaskCancelled
from .tasks._kernel import call_user, require_runner, without_cancelled

__all__ = ["call", "iterate"]

_T = TypeVar("_T")
_Ts = TypeVarTuple("_Ts")

# One for each loop that has a job running, so that all the jobs share its limits and order.
_schedulers: dict[asyncio.AbstractEventLoop, Scheduler] = {}


@uninterruptible
class _Job:
    """A task on the running asyncio loop."""

    def __init__(self, fn: Callable[..., Any], args: tuple[Any, ...], name: object) -> None:
        loop = asyncio.get_running_loop()
        self.ended: asyncio.Future[None] = loop.create_future()
        self.value: Any = NOTHING
        self._error: BaseException | None = None
        if loop not in _schedulers:
            _schedulers[loop] = Scheduler(loop)
        self._task = _schedulers[loop].start_soon(self._run, fn, args, name=name)

    def _run(self, fn: Callable[..., Any], args: tuple[Any, ...]) -> None:
        try:
            self.value = call_user(fn, *args)
        except BaseException as error:
            if running().dropped:  # exit is closing it, and the loop has gone
                raise
            self._error = without_cancelled(error)
        finally:
            loop = self.ended.get_loop()
            if len(require_runner().group.children) == 1:
                _schedulers.pop(loop).close()
        self.ended.set_result(None)

    async def stop(self) -> None:
        """Cancel it if it still runs, wait for it to unwind, and raise its error."""
        self._task.cancel()
        interrupted = None
        while not self.ended.done():
            try:
                await asyncio.wait([self.ended])
            except asyncio.CancelledError as again:
                interrupted = again
        try:
            if self._error is not None:
                reraise(self._error)
            if interrupted is not None:
                raise interrupted
        finally:
            self._error = interrupted = None


@uninterruptible
async def call(fn: Callable[[*_Ts], _T], /, *args: *_Ts) -> _T:
    """Run `fn(*args)` as a task on the running asyncio loop, and return its value.

    Cancelling the caller cancels the task, and waits for it to unwind.
    """
    job = _Job(fn, args, check_body(fn))
    try:
        await asyncio.wait([job.ended])
    except GeneratorExit:  # the caller is being destroyed, and cannot wait
        job._task.cancel()
        raise
    except BaseException:
        await job.stop()
        raise
    await job.stop()
    if job.value is NOTHING:
        raise TaskCancelled("the task of aio.call() cancelled itself")
    value: _T = job.value
    return value


@uninterruptible
class _Iterator(Generic[_T]):
    """What `iterate` returns."""

    def __init__(self, iterator: Iterator[_T]) -> None:
        self._iterator = iterator
        # A native one, because asyncio closes those when they are dropped and at shutdown.
        self._items = _items(iterator)
        self._begun = False

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> _T:
        self._begun = True
        return await anext(self._items)

    async def aclose(self) -> None:
        """Close the generator, and wait for its clean-up."""
        await self._items.aclose()
        if not self._begun:
            await call(_close, self._iterator)


@uninterruptible
async def _items(iterator: Iterator[_T]) -> AsyncGenerator[_T, None]:
    requests: Channel[asyncio.Future[_T]] = Channel(1)
    job = _Job(_pump, (iterator, requests), f"aio.iterate({iterator!r})")
    try:
        while not job.ended.done():
            answer: asyncio.Future[Any] = job.ended.get_loop().create_future()
            requests.send_nowait(answer)
            await asyncio.wait([answer, job.ended], return_when=asyncio.FIRST_COMPLETED)
            if answer.done():
                yield answer.result()
    finally:
        await job.stop()


@uninterruptible
def _pump(iterator: Iterator[_T], requests: Channel[asyncio.Future[_T]]) -> None:
    """Take one item for each request. One task does it all, so the body may hold a lock."""
    try:
        for answer in requests:
            item = call_user(next, iterator, NOTHING)
            if item is NOTHING:
                break
            answer.set_result(item)
    finally:
        _close(iterator)


@uninterruptible
def _close(iterator: object) -> None:
    if (close := getattr(iterator, "close", None)) is not None:
        with CancelScope(shield=True):
            call_user(close)


@uninterruptible
def iterate(gen: Iterable[_T], /) -> _Iterator[_T]:
    """Return an async iterator over `gen`, with `aclose`. There is no read-ahead.

    The body runs as a task, so it may wait, or block if it has `thread=True`, without stalling
    the loop. Cancellation, `aclose` or dropping the iterator closes `gen`.
    """
    return _Iterator(iter(gen))
