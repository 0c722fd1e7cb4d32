"""An asyncio loop of our own: a new one for each `run`, and one for each thread's plain code."""

import asyncio
import atexit
import math
import os
import sys
import threading
import time
from collections.abc import Callable, Coroutine
from typing import Any, Final

from ..._base import before_joining_threads, before_thread_end, register_at_fork, thread_local
from .._asyncio.executor import dismiss_executor
from .._asyncio.leftovers import AsyncGenerators, end_block, end_loop, has_tasks
from .._asyncio.private import AsCurrent, Loop, abandon_loop
from .._system.wakeup import keeping_wakeup
from .hubs import share_thread

_IDLE_THREADS_END: Final = 0.1  # seconds in which a thread that has nothing to do will have ended

_thread = thread_local()  # see `_idle_loops`
_exiting = False
_inherited: list[object] = []  # a parent process's loops, which it would harm to free


class OwnLoop:
    """An asyncio loop that closes when this is dropped, as it is when its thread ends."""

    def __init__(self, factory: Callable[[], Loop] | None = None, borrowed: bool = False) -> None:
        self._borrowed = borrowed  # it goes back to its thread after each use, and stays open
        self._process = os.getpid()
        self.loop = keeping_wakeup(factory or asyncio.new_event_loop)
        self.loop.slow_callback_duration = math.inf  # all the tasks are one callback to asyncio
        self.generators = AsyncGenerators(self.loop)
        before_thread_end(_drop_idle_loops)  # any later, closing it would register a dummy thread

    def run(self, work: Coroutine[Any, Any, None]) -> None:
        """Run the loop for some work of our own, outside any block."""
        with AsCurrent(None, None), share_thread(self.loop):
            self.loop.run_until_complete(work)

    def wind_up(self, *, used: bool) -> None:
        """Give it back or close it, as its block ends. `used` tells if asyncio's code has run."""
        self.generators.sweep()
        if self._borrowed and not _exiting:
            if used or self.generators.any_dropped:
                self.run(end_block(self.generators))
            return self._give_back()
        # Plain code may go on with the async generators that it began, and with any inside them.
        if self.generators.kept and not _exiting:
            self.run(end_block(self.generators))
            heir = borrow_loop()
            heir.generators.adopt(self.generators)
            heir.wind_up(used=False)
        if used or self._has_leftovers():
            self.run(end_loop(self.generators))
            self.run(self.loop.shutdown_asyncgens())  # these two are for an unknown kind of loop
            self.run(self.loop.shutdown_default_executor())
        self.close()

    def _give_back(self) -> None:
        """Keep it for the thread's next block. Under gevent, the thread may have one already."""
        idle = _idle_loops()
        if idle and not self._has_leftovers():
            self.close()
        else:
            idle.append(self)
            before_joining_threads(_end_tasks_that_hold_up_exit)

    def _has_leftovers(self) -> bool:
        return bool(self.generators.begun) or self.generators.any_dropped or has_tasks(self.loop)

    def close(self) -> None:
        """Close the asyncio loop."""
        keeping_wakeup(self.loop.close)

    def end(
        self, getpid: Callable[[], int] = os.getpid, ending: Callable[[], bool] = sys.is_finalizing
    ) -> None:
        """End what is left on the loop, and close it."""
        # The defaults hold what this needs, since exit may already have cleared the globals.
        if not hasattr(self, "generators") or self.loop.is_closed():
            return
        if self._process != getpid():
            abandon_loop(self.loop)
            _inherited.append(self.loop)
        elif not self.loop.is_running():
            try:
                if ending():  # it is a daemon thread's, whose tasks end with the process
                    self.loop.set_exception_handler(lambda loop, context: None)
                elif self._has_leftovers():
                    self.run(end_loop(self.generators))
            finally:
                self.close()

    __del__ = end


def _idle_loops() -> list[OwnLoop]:
    """Return the loops that the thread keeps for plain code, and that no block is using."""
    idle: list[OwnLoop] = vars(_thread).setdefault("idle", [])
    return idle


def borrow_loop() -> OwnLoop:
    """Take the loop that the thread keeps for plain code, or make one if that is not free."""
    idle = _idle_loops()
    while idle:
        own = idle.pop()
        if not own.loop.is_closed():
            return own
    return OwnLoop(borrowed=True)


def _drop_idle_loops() -> None:
    for own in vars(_thread).pop("idle", ()):
        own.end()


def _end_tasks_that_hold_up_exit() -> None:
    """End the main thread's leftovers now, if exit is about to wait for some thread.

    That thread may be one that only a task's clean-up would stop. If there is none, the tasks stay
    for the sake of the `atexit` functions.
    """
    with_tasks = [own for own in _idle_loops() if has_tasks(own.loop)]
    for own in with_tasks:
        dismiss_executor(own.loop)
    if with_tasks and _has_busy_threads():
        for own in with_tasks:
            own.run(end_loop(own.generators))


def _has_busy_threads() -> bool:
    here = threading.current_thread()
    others = [each for each in threading.enumerate() if not each.daemon and each is not here]
    deadline = time.monotonic() + _IDLE_THREADS_END
    for thread in others:
        thread.join(max(deadline - time.monotonic(), 0))
    return any(thread.is_alive() for thread in others)


@atexit.register
def _close_idle_loops() -> None:
    global _exiting
    _exiting = True
    _drop_idle_loops()


register_at_fork(after_in_child=_drop_idle_loops)
