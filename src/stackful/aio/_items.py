"""The two sides of `aio.iterate`: a job that takes items, and the async generator that asks."""

import asyncio
from collections.abc import AsyncGenerator, Iterator
from typing import Any

from .._base import NOTHING, T, call_user, uninterruptible
from .._generators.ledger import Ledger
from ..tasks._asyncio.private import current_task
from ..tasks._kernel import CancelScope, Queue, begin_wait
from ._caller import Caller, owed_cancellation
from ._engine import running_engine
from ._jobs import Job


@uninterruptible
class _Pump:
    """Takes one item for each request. One task does it all, so the body may hold a lock."""

    def __init__(self, source: Iterator[Any], job: Job, ledger: Ledger) -> None:
        self._source, self._job, self._ledger = source, job, ledger
        self._is_asked = False
        self._idle = Queue()  # holds the task between requests
        self.item: Any = NOTHING  # the answer to the latest request, until it is taken

    def ask(self) -> None:
        """Have the task take an item."""
        self._is_asked = True
        if self._idle:
            self._idle.wake_first()

    def take(self) -> Any:
        """Remove and return the item."""
        item, self.item = self.item, NOTHING
        return item

    def run(self) -> None:
        """Be the task."""
        try:
            while True:
                runner = begin_wait()
                if not self._is_asked:
                    runner.reusable_waiter.park(self._idle, "a request for an item", None)
                self._is_asked = False
                self.item = call_user(next, (self._source, NOTHING))
                if self.item is NOTHING:
                    break
                self._job.tell()
        except BaseException as error:
            if not isinstance(error, Exception):
                self._ledger.cut_off(error)
            raise
        finally:
            close_shielded(self._source)


@uninterruptible
async def items_of(source: Iterator[T], ledger: Ledger) -> AsyncGenerator[T, None]:
    """Yield the items of `source`, each as it is asked for."""
    engine = running_engine()
    job = Job(engine)
    pump = _Pump(source, job, ledger)
    try:
        job.start(pump.run, (), f"aio.iterate({source!r})")
        while not job.is_done:
            task = current_task(engine.loop)  # another may ask for each item
            if (owed := owed_cancellation(task)) is not None:
                await owed
            engine.keeps_wrappers = True  # the next request may come before the loop's next turn
            engine.run_for(task, pump.ask)
            was_stopped = False
            if pump.item is NOTHING and not job.is_done:
                was_stopped = await _wait_for_item(job, pump, Caller(task))
            if pump.item is not NOTHING:
                yield pump.take()
            if was_stopped:  # an item came, although a cancellation closed the source
                await asyncio.sleep(0)  # which raises that cancellation, unless it was withdrawn
    finally:
        if (again := await job.stop()) is not None:
            raise again


@uninterruptible
async def _wait_for_item(job: Job, pump: _Pump, caller: Caller) -> bool:
    """Wait for an item or the job's end. Return whether a cancellation has stopped the job."""
    try:
        await job.news()
    except asyncio.CancelledError as error:
        if was_stopped := pump.item is NOTHING:
            await job.stop()
        if pump.item is NOTHING or not caller.put_off(error):
            raise
        return was_stopped
    return False


@uninterruptible
def close_shielded(iterator: object) -> None:
    """Close an iterator, if it has `close`, even in a cancelled task."""
    if (close := getattr(iterator, "close", None)) is not None:
        with CancelScope(shield=True):
            call_user(close)
