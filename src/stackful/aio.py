"""Use plain functions and generators from an asyncio program."""

from collections.abc import AsyncIterator, Callable, Iterable, Iterator
from functools import partial
from time import monotonic
from typing import Final

from ._base import CoroutineError, T, Ts, check_body, uninterruptible
from ._generators.ledger import Ledger
from .tasks._asyncio.jobs import Job, close_shielded, items_of
from .tasks._asyncio.private import Loop, running_loop
from .tasks._asyncio.proxy import show_to_asyncio
from .tasks._kernel import Engine, TaskCancelled
from .tasks._loops.engines import Guest

__all__ = ["call", "iterate"]


_PATIENCE: Final = 0.001  # seconds for which calls that never wait may keep the loop from its turn


@uninterruptible
class _Engine(Guest):
    """Runs all the jobs of one loop, so that they share its limits and order."""

    loop: Loop

    def __init__(self, loop: Loop) -> None:
        super().__init__(loop)
        self.before_task = show_to_asyncio
        self._idle_since: float | None = None  # from the end of a job until the loop's next turn
        for other in list(_engines.values()):  # a loop may close before `_close_if_idle` runs
            if other.loop.is_closed() and not other.tasks:
                _engines.pop(other.loop, None)

    def start_job(self, spawn: Callable[[Engine], None]) -> None:
        """Call `spawn`, and run its task at once, unless jobs have kept the loop for a while."""
        if self._idle_since is not None and monotonic() > self._idle_since + _PATIENCE:
            spawn(self)
        else:
            self.run_now(partial(spawn, self))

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


_engines: dict[Loop, _Engine] = {}


def _running_engine() -> _Engine:
    if (loop := running_loop()) is None:
        raise CoroutineError(
            "stackful.aio needs a running asyncio loop; under Trio, use "
            "`await trio.to_thread.run_sync(tasks.run, fn)`, or pass `next` of a generator that "
            "has thread=True to trio.to_thread.run_sync"
        )
    return _engines.get(loop) or _engines.setdefault(loop, _Engine(loop))


@uninterruptible
async def call(fn: Callable[[*Ts], T], /, *args: *Ts) -> T:
    """Run `fn(*args)` as a task on the running asyncio loop, and return its value.

    Cancelling the caller cancels the task, and waits for it to unwind. If the task returns all
    the same, so does this, and the caller's next wait is cancelled instead.
    """
    check_body(fn)
    job = Job(_running_engine())
    await job.raise_put_off()
    return await job.run(fn, args)


@uninterruptible
class _Iterator(AsyncIterator[T]):
    """What `iterate` returns."""

    def __init__(self, iterator: Iterator[T]) -> None:
        self._iterator = iterator
        self._ledger: Ledger | None = Ledger("source of aio.iterate()")  # None after `aclose`
        # A native async generator, because asyncio closes those on a drop and at shutdown.
        self._items = items_of(iterator, _running_engine, self._ledger)
        self._begun = False

    async def __anext__(self) -> T:
        self._begun = True
        try:
            return await anext(self._items)
        except StopAsyncIteration:
            if self._ledger is not None:
                self._ledger.check_whole(TaskCancelled)
            raise

    async def aclose(self) -> None:
        """Close the generator, and wait for its clean-up."""
        await self._items.aclose()
        self._ledger = None
        if not self._begun:
            # Not through `call`, which would first raise a cancellation that has been put off.
            await Job(_running_engine()).run(close_shielded, (self._iterator,))


@uninterruptible
def iterate(gen: Iterable[T], /) -> _Iterator[T]:
    """Return an async iterator over `gen`, with `aclose`. There is no read-ahead.

    The body runs as a task, so it may wait, or block if it has `thread=True`, without stalling
    the loop. Cancellation, `aclose` or dropping the iterator closes `gen`. After a
    cancellation, asking for more raises `tasks.TaskCancelled`.
    """
    return _Iterator(iter(gen))
