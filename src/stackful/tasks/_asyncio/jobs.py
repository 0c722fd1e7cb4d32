"""Tasks that asyncio's code starts and awaits, through `stackful.aio`."""

import asyncio
from collections.abc import AsyncGenerator, Awaitable, Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any, Protocol, cast
from weakref import WeakKeyDictionary

from ..._base import NOTHING, T, call_user, reraise, uninterruptible
from ..._generators.ledger import Ledger
from .._kernel import CancelScope, Engine, Group, Task, TaskCancelled
from .._sync.channel import Channel
from .anyio import anyio_checkpoint, anyio_shield, is_cancel_of_anyios
from .private import Loop, current_task

# For each of asyncio's tasks whose cancellation was put off, what to await in order to raise it.
# An entry for anyio stays while the task lives, since we cannot see the cancelled scope end. It
# raises only while the task is in such a scope.
_put_off: WeakKeyDictionary[object, Callable[[], Awaitable[object]]] = WeakKeyDictionary()


class JobEngine(Protocol):
    """The engine of a running asyncio loop."""

    loop: Loop

    def start_job(self, spawn: Callable[[Engine], None]) -> None: ...
    def job_ended(self) -> None: ...
    def ask_again(self) -> None: ...


class Job:
    """A task on the running asyncio loop."""

    task: Task[Any]

    def __init__(self, engine: JobEngine) -> None:
        self._engine = engine
        self._ended: asyncio.Future[None] | None = None
        self._error: BaseException | None = None
        self.note_caller()

    def note_caller(self) -> None:
        """Note which of asyncio's tasks will wait for the job."""
        self._caller = caller = current_task(self._engine.loop)
        self._earlier_cancels = caller.cancelling() if caller else 0

    async def raise_put_off(self) -> None:
        """Raise a cancellation of the caller that `put_off` has held back, if one is due."""
        if _put_off and self._caller and (checkpoint := _put_off.get(self._caller)):
            await checkpoint()

    def put_off(self, error: BaseException) -> bool:
        """If `error` cancels the caller, have its next wait raise that instead, and return True.

        The caller can then take a value that came along with the cancellation. It is cancelled
        again only at the loop's next turn: any sooner, asyncio would drop the value. A time-out
        that ends before then withdraws its cancellation.
        """
        if (caller := self._caller) is None or not isinstance(error, asyncio.CancelledError):
            return False
        others, args = min(self._earlier_cancels, caller.cancelling() - 1), error.args[:1]
        if is_cancel_of_anyios(error):  # it will cancel again itself, and heed its shields
            _put_off[caller] = anyio_checkpoint
            return True

        def cancel_again() -> None:
            _put_off.pop(caller, None)
            if not caller.done() and caller.cancelling() > max(others, 0):
                caller.uncancel()
                caller.cancel(*args)

        _put_off[caller] = partial(asyncio.sleep, 0)
        self._engine.loop.call_soon(cancel_again)
        return True

    async def run(self, fn: Callable[..., T], args: tuple[Any, ...]) -> T:
        """Run `fn(*args)` as the task, even for a cancelled caller, and return its value."""
        try:
            self.start(fn, args)
            if not self.task.done:
                await self.ended()
        except GeneratorExit:  # the caller is being destroyed, and cannot wait
            self.task.cancel()
            raise
        except BaseException as error:
            await self.stop()
            if self.task.cancelled or not self.put_off(error):
                raise
        self.raise_error()
        if self.task.cancelled:
            raise TaskCancelled("the task of aio.call() cancelled itself")
        return cast(T, self.task._value)

    def start(self, fn: Callable[..., Any], args: tuple[Any, ...], name: object = None) -> None:
        """Make the task, and if the loop can spare the time, run it up to its first wait."""

        def spawn(engine: Engine) -> None:
            group = Group(engine, self._on_done)
            group.owner = self._caller
            self.task = group.spawn(fn, args, name)

        self._engine.start_job(spawn)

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

    async def stop(self) -> BaseException | None:
        """Cancel the task if it still runs, wait for it to unwind, and raise its error.

        A further cancellation of the caller is passed on to the task, and returned.
        """
        again = None
        if not self.task.done:
            self.task.cancel()
            with anyio_shield():
                while not self.task.done:
                    self._engine.ask_again()
                    try:
                        await self.ended()
                    except asyncio.CancelledError as error:
                        again = error
                        self.task._cancel_in()  # afresh
        try:
            self.raise_error()
            return again
        finally:
            again = None

    def raise_error(self) -> None:
        """Raise the error that the task has ended with, unless that has been raised already."""
        if self._error is not None:
            try:
                reraise(self._error)
            finally:
                self._error = None


@uninterruptible
async def items_of(
    source: Iterator[T], engine: Callable[[], JobEngine], ledger: Ledger
) -> AsyncGenerator[T, None]:
    """Yield the items of `source`. One job takes them all, each when it is asked for."""
    requests: Channel[asyncio.Future[T]] = Channel(1)
    job = Job(engine())
    try:
        job.start(_pump, (source, requests, ledger), f"aio.iterate({source!r})")
        while not job.task.done:
            answer: asyncio.Future[Any] = asyncio.get_running_loop().create_future()
            job.note_caller()  # another task may ask for each item
            await job.raise_put_off()
            requests.send_nowait(answer)
            stopped = False
            try:
                await asyncio.wait([answer, job.ended()], return_when=asyncio.FIRST_COMPLETED)
            except asyncio.CancelledError as error:
                if stopped := not answer.done():
                    await job.stop()
                if not (answer.done() and job.put_off(error)):
                    raise
            if answer.done():
                yield answer.result()
            if stopped:  # an item came, although a cancellation closed the source
                await asyncio.sleep(0)  # which raises that cancellation, unless it was withdrawn
    finally:
        if (again := await job.stop()) is not None:
            raise again


@uninterruptible
def _pump(iterator: Iterator[T], requests: Channel[asyncio.Future[T]], ledger: Ledger) -> None:
    """Take one item for each request. One task does it all, so the body may hold a lock."""
    try:
        for answer in requests:
            if (item := call_user(next, (iterator, NOTHING))) is NOTHING:
                break
            answer.set_result(item)
    except BaseException as error:
        if not isinstance(error, Exception):
            ledger.cut_off(error)
        raise
    finally:
        close_shielded(iterator)


@uninterruptible
def close_shielded(iterator: object) -> None:
    """Close an iterator, if it has `close`, even in a cancelled task."""
    if (close := getattr(iterator, "close", None)) is not None:
        with CancelScope(shield=True):
            call_user(close)
