"""The threads of `to_thread`, which stay for a moment in case another call comes."""

import atexit
import os
import queue
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Final, Protocol

from ..._base import register_at_fork, reraise, uninterruptible, user_traceback
from ..._core import running

IDLE_SECONDS: Final = 1.0
_PATIENCE: Final = 0.25  # for a thread to end: its thread-local values may be slow to go


class Outcome:
    """What a function returned or raised, on its way between a worker and a task."""

    def __init__(self, fn: Callable[..., Any], /, *args: Any) -> None:
        self.value: Any = None
        self.error: BaseException | None = None
        try:
            self.value = fn(*args)
        except BaseException as error:
            self.error = error.with_traceback(user_traceback(error))

    def take(self) -> Any:
        """Return or raise it. It is then forgotten, as the other thread may still hold this."""
        try:
            return self.value if self.error is None else reraise(self.error)
        finally:
            self.value = self.error = None


class Job(Protocol):
    """What a worker does. Neither method may raise."""

    def run(self) -> None:
        """Do the work."""

    def report(self) -> None:
        """Tell whoever waits. The worker is free by now, so their next call finds it."""


# The idle threads, by inbox; all loops share them. Whoever takes one out has claimed it, so no
# lock is needed. The newest is used first, which lets the rest time out once a burst is over.
_idle: dict[queue.SimpleQueue[Job | None], threading.Thread] = {}


def start(job: Job) -> None:
    """Give `job` to an idle thread, or else to a new one."""
    with suppress(KeyError):  # none is idle
        return _idle.popitem()[0].put(job)
    inbox: queue.SimpleQueue[Job | None] = queue.SimpleQueue()
    # A daemon, so that a call that was abandoned cannot hold up exit.
    threading.Thread(target=_serve, args=(inbox,), name="stackful: to_thread", daemon=True).start()
    inbox.put(job)


def _serve(inbox: queue.SimpleQueue[Job | None]) -> None:
    me, root = threading.current_thread(), running()

    def state() -> object:
        blocks = root.scope, root.no_yields  # a native generator can leave one open
        return me.name, sys.gettrace(), sys.getprofile(), blocks, len(root.thread.live)

    as_new = state()
    while (job := _next_job(inbox)) is not None:
        job.run()
        # The next call should not meet what this one left behind. Ending the thread also closes
        # the coroutines that are suspended on it, which no other thread could resume.
        if state() != as_new:
            return job.report()
        _idle[inbox] = me
        job.report()
        del job


def _next_job(inbox: queue.SimpleQueue[Job | None]) -> Job | None:
    try:
        return inbox.get(timeout=IDLE_SECONDS)
    except queue.Empty:
        return None if _idle.pop(inbox, None) else inbox.get()  # it was claimed just now


@atexit.register
@uninterruptible
def _dismiss_idle() -> None:
    """End the idle threads, so that each frees its thread-local values itself."""
    leaving = []
    for inbox in list(_idle):
        if thread := _idle.pop(inbox, None):
            inbox.put(None)
            leaving.append(thread)
    deadline = time.monotonic() + _PATIENCE
    for thread in leaving:
        thread.join(max(deadline - time.monotonic(), 0))
        # After the join greenlet still tidies up, under a lock that a forked child would never get.
        while os.path.exists(f"/proc/self/task/{thread.native_id}") and time.monotonic() < deadline:
            os.sched_yield()


# Python warns of a fork while there are other threads, and none of them is in the child.
register_at_fork(before=_dismiss_idle, after_in_child=_idle.clear)
