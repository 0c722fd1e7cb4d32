"""Use plain functions and generators from an asyncio program."""

from collections.abc import AsyncIterator, Callable, Iterable, Iterator

from .._base import T, Ts, check_body, uninterruptible
from .._generators.ledger import Ledger
from ..tasks._asyncio.private import current_task
from ..tasks._kernel import TaskCancelled
from ._caller import owed_cancellation
from ._engine import asyncios_loop, running_engine
from ._items import close_shielded, items_of
from ._jobs import Job

__all__ = ["call", "iterate"]


@uninterruptible
async def call(fn: Callable[[*Ts], T], /, *args: *Ts) -> T:
    """Run `fn(*args)` as a task on the running asyncio loop, and return its value.

    Cancelling the caller cancels the task, and waits for it to unwind. If the task returns all
    the same, so does this, and the caller's next wait is cancelled instead.
    """
    check_body(fn)
    if (owed := owed_cancellation(current_task(asyncios_loop()))) is not None:
        await owed
    return await Job(running_engine()).run(fn, args)


@uninterruptible
class _Iterator(AsyncIterator[T]):
    """What `iterate` returns."""

    def __init__(self, iterator: Iterator[T]) -> None:
        self._iterator = iterator
        self._ledger: Ledger | None = Ledger("source of aio.iterate()")  # None after `aclose`
        # A native async generator, because asyncio closes those on a drop and at shutdown.
        self._items = items_of(iterator, self._ledger)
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
            await Job(running_engine()).run(close_shielded, (self._iterator,))


@uninterruptible
def iterate(gen: Iterable[T], /) -> _Iterator[T]:
    """Return an async iterator over `gen`, with `aclose`. There is no read-ahead.

    The body runs as a task, so it may wait, or block if it has `thread=True`, without stalling
    the loop. Cancellation, `aclose` or dropping the iterator closes `gen`. After a
    cancellation, asking for more raises `tasks.TaskCancelled`.
    """
    return _Iterator(iter(gen))
