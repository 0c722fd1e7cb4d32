"""The threads of `to_thread`, which stay for a moment in case another call comes."""

from __future__ import annotations

import atexit
import sys
import threading
import time
from queue import Empty, SimpleQueue
from typing import Final, Protocol

from ..._base import uninterruptible
from ..._core import running
from .._asyncio.private import register_at_fork

IDLE_SECONDS: Final = 1.0
_PATIENCE: Final = 0.25  # for a thread to end: its thread-local values may be slow to go


class Job(Protocol):
    """What a worker does. Neither method may raise."""

    def run(self) -> None:
        """Do the work."""

    def report(self) -> None:
        """Tell whoever waits. The worker is free by now, so their next call finds it."""


# For every loop, by inbox. Whoever takes one out has claimed it, so no lock is needed. The newest
# is used first, which lets the rest time out once a burst is over.
_idle: dict[SimpleQueue[Job | None], threading.Thread] = {}


def start(job: Job) -> None:
    """Give `job` to an idle thread, or else to a new one."""
    try:
        inbox, _ = _idle.popitem()
    except KeyError:
        inbox = None
    if inbox is None:
        inbox = SimpleQueue()
        # A daemon, so that a call that was abandoned cannot hold up exit.
        threading.Thread(
            target=_serve, args=(inbox,), name="stackful: to_thread", daemon=True
        ).start()
    inbox.put(job)


def _serve(inbox: SimpleQueue[Job | None]) -> None:
    me, root = threading.current_thread(), running()

    def state() -> object:
        blocks = root.scope, root.no_yields  # a native generator can leave one open
        return me.name, sys.gettrace(), sys.getprofile(), blocks, len(root.thread.live)

    as_new = state()
    job = inbox.get()
    while job is not None:
        job.run()
        # The next call should not meet what this one left behind. Ending the thread also closes
        # the coroutines that are suspended on it, which no other thread could resume.
        fit = state() == as_new
        if fit:
            _idle[inbox] = me
        job.report()
        del job
        job = _next_job(inbox) if fit else None


def _next_job(inbox: SimpleQueue[Job | None]) -> Job | None:
    try:
        return inbox.get(timeout=IDLE_SECONDS)
    except Empty:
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


# Python warns of a fork while there are other threads, and none of them is in the child.
register_at_fork(before=_dismiss_idle, after_in_child=_idle.clear)
