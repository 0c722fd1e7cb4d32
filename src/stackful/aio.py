"""Use plain functions and generators from an asyncio program."""

from __future__ import annotations

import asyncio
from collections.abc import AsyncGenerator, Callable, Iterable, Iterator
from contextlib import suppress
from time import monotonic
from typing import Any, Final, Generic, Self, TypeVar, TypeVarTuple

from ._base import NOTHING, check_body, reraise, uninterruptible
from .tasks import CancelScope, Channel, TaskCancelled
from .tasks._kernel import REAL_TIME, Group, Task, call_user, spawn, value_of
from .tasks._loops.guest import Guest

__all__ = ["call", "iterate"]

_T = TypeVar("_T")
_Ts = TypeVarTuple("_Ts")

_PATIENCE: Final = 0.001  # seconds for which calls that never wait may keep the loop from its turn


@uninterruptible
class _Engine(Guest):
    """Runs all the jobs of one loop, so that they share its limits and order."""

    loop: asyncio.AbstractEventLoop

    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        super().__init__(loop, loop, REAL_TIME)
        self.bridged = True
        self._idle_since: float | None = None  # set until the loop's next turn
        for other in list(_engines.values()):  # a loop may close before it takes that turn
            if other.loop.is_closed() and not other.tasks:
                _engines.pop(other.loop, None)

    def has_kept_the_loop(self) -> bool:
        """Tell whether jobs have been ending for a while with no turn of the loop."""
        return self._idle_since is not None and monotonic() > self._idle_since + _PATIENCE

    def job_ended(self) -> None:
        """Close, unless there is a job by the loop's next turn."""
        if self._idle_since is None:
            self._idle_since = monotonic()
            self.loop.call_soon(self._close_if_idle)

    def _close_if_idle(self) -> None:
        self._idle_since = None
        if not self.tasks:
            self.close()
            del _engines[self.loop]


_engines: dict[asyncio.AbstractEventLoop, _Engine] = {}


class _Job:
    """A task on the running asyncio loop."""

    task: Task[Any]

    def __init__(self) -> None:
        loop = asyncio.get_running_loop()
        self._engine = _engines.get(loop) or _engines.setdefault(loop, _Engine(loop))
        self._ended: asyncio.Future[None] | None = None
        self._error: BaseException | None = None

    def start(self, fn: Callable[..., Any], args: tuple[Any, ...], name: object = None) -> None:
        """Make the task, and if the loop can spare the time, run it up to its first wait."""
        engine = self._engine

        def begin() -> None:
            self.task = spawn(Group(engine, self._on_done), fn, args, name)

        begin() if engine.has_kept_the_loop() else engine.run_now(begin)

    def ended(self) -> asyncio.Future[None]:
        """Return a future for the end of the task, which must still be running."""
        if self._ended is None or self._ended.cancelled():
            self._ended = self._engine.loop.create_future()
        return self._ended

    def _on_done(self, task: Task[Any], error: BaseException | None, was_cancelled: bool) -> None:
        self._error = error
        with suppress(RuntimeError):  # exit is closing it, and the loop has gone
            if self._ended is not None and not self._ended.done():
                self._ended.set_result(None)
            self._engine.job_ended()

    async def stop(self) -> None:
        """Cancel it if it still runs, wait for it to unwind, and raise its error."""
        self.task.cancel()
        interrupted = None
        while not self.task.done:
            self._engine.ask_again()
            try:
                await self.ended()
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
    check_body(fn)
    job = _Job()
    try:
        job.start(fn, args)
        if not job.task.done:
            await job.ended()
    except GeneratorExit:  # the caller is being destroyed, and cannot wait
        job.task.cancel()
        raise
    except BaseException:
        await job.stop()
        raise
    await job.stop()
    if job.task.cancelled:
        raise TaskCancelled("the task of aio.call() cancelled itself")
    value: _T = value_of(job.task)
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
    job = _Job()
    try:
        job.start(_pump, (iterator, requests), f"aio.iterate({iterator!r})")
        while not job.task.done:
            answer: asyncio.Future[Any] = asyncio.get_running_loop().create_future()
            requests.send_nowait(answer)
            await asyncio.wait([answer, job.ended()], return_when=asyncio.FIRST_COMPLETED)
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
