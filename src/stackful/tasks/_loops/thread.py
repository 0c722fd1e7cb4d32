"""A thread as the host of a `Scheduler`."""

import asyncio
import math
import os
import threading
import weakref
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

from ..._base import Closing, uninterruptible
from .._asyncio.private import Loop
from .._system.wakeup import keeping_wakeup
from .engines import Hosted, OwnHost
from .hubs import share_thread


@uninterruptible
class ThreadHost(OwnHost, Closing):
    """Runs a `Scheduler` on a daemon thread with an asyncio loop; reach it through `submit`.

    The thread ends at `close`, on leaving a `with` block, or when the host is dropped.
    """

    _asyncio_loop: Loop

    def __init__(self) -> None:
        owner = asyncio.Runner(loop_factory=asyncio.new_event_loop)
        self._asyncio_loop = loop = keeping_wakeup(owner.get_loop)
        loop.slow_callback_duration = math.inf
        stopped = threading.Event()
        self._schedulers: weakref.WeakSet[Hosted] = weakref.WeakSet()
        serve = partial(_serve, owner, stopped, self._schedulers)
        thread = threading.Thread(target=serve, name="stackful: ThreadHost", daemon=True)
        thread.start()
        self._thread_ident = thread.ident
        self._stop = weakref.finalize(self, _stop, thread, loop, stopped, os.getpid())

    def call_soon_threadsafe(self, fn: Callable[[], Any], /) -> object:
        """Call `fn` soon on the host's thread."""
        return self._asyncio_loop.call_soon_threadsafe(fn)

    def call_later(self, delay: float, fn: Callable[[], Any], /) -> asyncio.TimerHandle:
        """Call `fn` after `delay` seconds. Only the host's thread may ask."""
        return self._asyncio_loop.call_later(delay, fn)

    def close(self) -> None:
        """End the thread. Close its schedulers first, so that their tasks can wait to unwind."""
        self._stop()

    def _adopt(self, scheduler: Hosted) -> None:
        self._schedulers.add(scheduler)


def _serve(owner: asyncio.Runner, stopped: threading.Event, schedulers: Iterable[Hosted]) -> None:
    loop = owner.get_loop()
    with share_thread(loop), owner:
        while not stopped.is_set():
            try:
                loop.run_forever()
            except (KeyboardInterrupt, SystemExit) as error:  # one task's; the others must go on
                message = "a task tried to stop its ThreadHost"
                loop.call_exception_handler({"message": message, "exception": error})
        for scheduler in list(schedulers):
            scheduler._lose_host()


@uninterruptible
def _stop(thread: threading.Thread, loop: Loop, stopped: threading.Event, pid: int) -> None:
    if pid != os.getpid():  # the thread and its loop stayed with the parent of a fork
        return

    def stop() -> None:
        stopped.set()
        loop.stop()

    loop.call_soon_threadsafe(stop)
    if thread is not threading.current_thread():
        thread.join(3)  # a task that blocks the thread must not hang exit
