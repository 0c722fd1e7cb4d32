"""The two sides of `aio.iterate`: a job that takes items, and the async generator that asks."""

import asyncio
from collections.abc import AsyncGenerator, Iterator
from typing import Any

from .._base import NOTHING, T, call_user, reraise, uninterruptible
from .._generators.ledger import Ledger
from ..tasks._asyncio.private import current_task
from ..tasks._kernel import CancelScope, Waiter, begin_wait, require_runner
from ._caller import Caller, owed_cancellation
from ._engine import running_engine
from ._jobs import Job


@uninterruptible
class _Pump:
    """Takes one item for each request. One task does it all, so the body may hold a lock."""

    def __init__(self, source: Iterator[Any], job: Job, ledger: Ledger) -> None:
        self._source, self._job, self._ledger = source, job, ledger
        self._request: Waiter | None = None  # once the task has begun; claimed by each request
        self._was_asked_early = False
        self.answer: list[Any] = []  # holds the item until it is taken
        self.is_awaited = False

    def ask(self) -> None:
        """Have the task take an item."""
        if self._request is None:
            self._was_asked_early = True
        else:
            self._request.wake()

    def run(self) -> None:
        """Be the task."""
        runner = require_runner()
        request = self._request = Waiter(runner, "a request for an item")
        if self._was_asked_early:
            request.wake()
        try:
            while True:
                begin_wait()
                request.park()
                request.claimed = False
                item = call_user(next, (self._source, NOTHING))
                if item is NOTHING:
                    runner.check()  # the source may have ended by swallowing a cancellation
                    break
                self.answer.append(item)
                del item
                if self.is_awaited:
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
    ask, answer = pump.ask, pump.answer
    try:
        job.start(pump.run, (), f"aio.iterate({source!r})")
        while not job.is_done:
            task = current_task(engine.loop)  # another may ask for each item
            if (owed := owed_cancellation(task)) is not None:
                await owed
            engine.keeps_wrappers = True  # the next request may come before the loop's next turn
            engine.run_for(task, ask)
            was_stopped = False
            if not (answer or job.is_done):
                was_stopped = await _wait_for_item(job, pump, Caller(task))
            if answer:
                yield answer.pop()
            if was_stopped:  # an item came, although a cancellation closed the source
                await asyncio.sleep(0)  # which raises that cancellation, unless it was withdrawn
    except asyncio.CancelledError as error:
        await job.stop(Caller(current_task(engine.loop)), error)
        raise
    finally:
        if (later := await job.stop(Caller(current_task(engine.loop)), None)) is not None:
            raise later


@uninterruptible
async def _wait_for_item(job: Job, pump: _Pump, caller: Caller) -> bool:
    """Wait for an item or the job's end. Return whether a cancellation has stopped the job."""
    pump.is_awaited = True
    try:
        await job.news()
    except asyncio.CancelledError as error:
        was_stopped = not pump.answer
        stop: BaseException = error
        if was_stopped:
            stop = await job.stop(caller, error) or error
        if not (pump.answer and caller.put_off(stop)):
            reraise(stop)
        return was_stopped
    finally:
        pump.is_awaited = False
    return False


@uninterruptible
def close_shielded(iterator: object) -> None:
    """Close an iterator, if it has `close`, even in a cancelled task."""
    if (close := getattr(iterator, "close", None)) is not None:
        with CancelScope(shield=True):
            call_user(close)
