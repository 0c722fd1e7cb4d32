"""A thread as the host of a `Scheduler`."""

from __future__ import annotations

import asyncio
import math
import os
import threading
import weakref
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, Self

from ..._base import uninterruptible
from .guest import OwnHost

if TYPE_CHECKING:
    from .scheduler import Scheduler


@uninterruptible
class ThreadHost(OwnHost):
    """Runs a `Scheduler` on a daemon thread with an asyncio loop; reach it through `submit`.

    The thread ends at `close`, on leaving a `with` block, or when the host is dropped.
    """

    _asyncio_loop: asyncio.AbstractEventLoop

    def __init__(self) -> None:
        owner = asyncio.Runner(loop_factory=asyncio.new_event_loop)
        self._asyncio_loop = loop = owner.get_loop()
        loop.slow_callback_duration = math.inf
        stop = loop.create_future()
        self._schedulers: weakref.WeakSet[Scheduler] = weakref.WeakSet()
        thread = threading.Thread(
            target=_serve,
            args=(owner, stop, self._schedulers),
            name="stackful: ThreadHost",
            daemon=True,
        )
        thread.start()
        self._thread_ident = thread.ident
        self._stop = weakref.finalize(self, _stop, thread, stop, os.getpid())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exc_info: object) -> None:
        self.close()

    def call_soon_threadsafe(self, fn: Callable[[], Any], /) -> object:
        """Call `fn` soon on the host's thread."""
        return self._asyncio_loop.call_soon_threadsafe(fn)

    def call_later(self, delay: float, fn: Callable[[], Any], /) -> asyncio.TimerHandle:
        """Call `fn` after `delay` seconds. Only the host's thread may ask."""
        return self._asyncio_loop.call_later(delay, fn)

    def close(self) -> None:
        """End the thread. Close its schedulers first, so that their tasks can wait to unwind."""
        self._stop()

    def _adopt(self, scheduler: Scheduler) -> None:
        self._schedulers.add(scheduler)


def _serve(
    owner: asyncio.Runner, stop: asyncio.Future[None], schedulers: Iterable[Scheduler]
) -> None:
    with owner:
        while not stop.done():
            try:
                owner.get_loop().run_until_complete(stop)
            except (KeyboardInterrupt, SystemExit) as error:  # a task's; the rest must go on
                owner.get_loop().call_exception_handler(
                    {"message": "a task tried to stop its ThreadHost", "exception": error}
                )
        for scheduler in list(schedulers):
            scheduler._lose_host()


@uninterruptible
def _stop(thread: threading.Thread, stop: asyncio.Future[None], pid: int) -> None:
    if pid != os.getpid():  # the thread and its loop stayed with the parent of a fork
        return
    stop.get_loop().call_soon_threadsafe(stop.set_result, None)
    if thread is not threading.current_thread():
        thread.join(3)  # a task that blocks the thread must not hang exit
