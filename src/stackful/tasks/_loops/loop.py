"""An asyncio loop of our own: a new one for each `run`, and one for each thread's plain code."""

import asyncio
import atexit
import math
import os
import sys
from collections.abc import Callable

from ..._base import before_thread_end, register_at_fork, thread_local
from .._asyncio.leftovers import AsyncGenerators, end_leftovers, has_clean_ups
from .._asyncio.private import Loop, abandon_loop, as_current
from .._system.wakeup import keeping_wakeup
from .hubs import share_thread

_thread = thread_local()  # its `idle` is the loop that plain code keeps, while no block uses it
_exiting = False
_inherited: list[object] = []  # a parent process's loops, which it would harm to free


class OwnLoop:
    """An asyncio loop that closes when this is dropped, as it is when its thread ends."""

    def __init__(self, factory: Callable[[], Loop] | None = None, borrowed: bool = False) -> None:
        self._borrowed = borrowed  # it goes back to its thread after each use, and stays open
        self._process = os.getpid()
        with keeping_wakeup():
            self.loop = (factory or asyncio.new_event_loop)()
        self.loop.slow_callback_duration = math.inf  # all the tasks are one callback to asyncio
        self.generators = AsyncGenerators(self.loop)
        before_thread_end(_drop_idle_loop)  # any later, closing it would register a dummy thread

    def tidy(self, *, closing: bool) -> None:
        """End the asyncio tasks and other work that have been left on the loop."""
        with as_current(None, None), share_thread(self.loop):
            self.loop.run_until_complete(end_leftovers(self.generators, closing=closing))

    def wind_up(self, *, used: bool) -> None:
        """Tidy the loop if asyncio's code has `used` it. Then give it back, or close it."""
        self.generators.sweep()
        if used or self.generators.any_dropped:
            self.tidy(closing=False)
        if self._borrowed and not _exiting and not hasattr(_thread, "idle"):
            _thread.idle = self
            return
        # Plain code may go on with the async generators that it began, and with any inside them.
        if (spared := bool(self.generators.kept)) and not _exiting:
            _hand_down(self.generators)
        if spared or self.generators.begun:
            self.tidy(closing=True)
        if used and not self._borrowed:  # for what `tidy` cannot reach in an unknown loop
            self.loop.run_until_complete(self.loop.shutdown_asyncgens())
            self.loop.run_until_complete(self.loop.shutdown_default_executor())
        self.close()

    def close(self) -> None:
        """Close the asyncio loop."""
        with keeping_wakeup():
            self.loop.close()

    def __del__(
        self, getpid: Callable[[], int] = os.getpid, ending: Callable[[], bool] = sys.is_finalizing
    ) -> None:
        # The defaults hold what this needs, since exit may already have cleared the globals.
        if not hasattr(self, "generators") or self.loop.is_closed():
            return
        if self._process != getpid():
            abandon_loop(self.loop)
            _inherited.append(self.loop)
        elif not self.loop.is_running():
            try:
                generators = self.generators.begun or self.generators.any_dropped
                if not ending() and (generators or has_clean_ups(self.loop)):
                    self.tidy(closing=True)
            finally:
                self.close()


def _hand_down(generators: AsyncGenerators) -> None:
    """Move a closing loop's async generators to the thread's loop, and close any dropped ones."""
    heir = borrow_loop()
    heir.generators.adopt(generators)
    heir.generators.sweep()
    if heir.generators.any_dropped:
        heir.tidy(closing=False)
    # Under gevent, another greenlet may have given the thread a loop meanwhile.
    if (idle := vars(_thread).setdefault("idle", heir)) is not heir:
        idle.generators.adopt(heir.generators)


def borrow_loop() -> OwnLoop:
    """Take the loop that the thread keeps for plain code, or make one if that is not free."""
    idle: OwnLoop | None = vars(_thread).pop("idle", None)
    return OwnLoop(borrowed=True) if idle is None or idle.loop.is_closed() else idle


def _drop_idle_loop() -> None:
    vars(_thread).clear()


@atexit.register
def _close_idle_loop() -> None:
    global _exiting
    _exiting = True
    _drop_idle_loop()


register_at_fork(after_in_child=_drop_idle_loop)
