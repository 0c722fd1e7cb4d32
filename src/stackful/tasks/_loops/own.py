"""An asyncio loop of our own: for `run`, and for the blocks of plain code."""

import asyncio
import atexit
import math
import os
import sys
from collections.abc import Callable
from typing import TypeVar, TypeVarTuple

from ..._base import check_body, thread_local, uninterruptible
from ..._core import Fiber, running
from .._asyncio.private import (
    abandon_loop,
    hook_async_generators,
    outside_asyncio,
    register_at_fork,
)
from .._clean_ups import has_clean_ups
from .._kernel import REAL_TIME, Clock, Nursery, PlainEngine, Rules, apart, plain_loops, value_of
from .leftovers import AsyncGenerators, end_leftovers

T = TypeVar("T")
Ts = TypeVarTuple("Ts")

_thread = thread_local()  # its `idle` is the loop that plain code keeps, while no block uses it
_exiting = False
_inherited: list[object] = []  # a parent process's loops, which it would harm to free


class _Loop:
    """An asyncio loop that closes when this is dropped, as it is when its thread ends."""

    def __init__(self, factory: Callable[[], asyncio.AbstractEventLoop] | None = None) -> None:
        self._process = os.getpid()
        self.loop = (factory or asyncio.new_event_loop)()
        self.loop.slow_callback_duration = math.inf  # all the tasks are one callback to asyncio
        self.generators = AsyncGenerators(self.loop)
        self.hooks = self.generators.begun.add, self.generators.on_drop
        hook_async_generators(self.loop, *self.hooks)

    def tidy(self) -> None:
        """End what has been started on it."""
        with outside_asyncio():
            self.loop.run_until_complete(end_leftovers(self.generators))

    def __del__(
        self, getpid: Callable[[], int] = os.getpid, ending: Callable[[], bool] = sys.is_finalizing
    ) -> None:
        if not hasattr(self, "generators") or self.loop.is_closed():
            return
        if self._process != getpid():
            abandon_loop(self.loop)
            _inherited.append(self.loop)
        elif not self.loop.is_running():
            try:
                if not ending() and has_clean_ups(self.loop):
                    self.tidy()
            finally:
                self.loop.close()


class _OwnEngine(PlainEngine):
    """It closes a loop that it is given. With none, it borrows the one that the thread keeps."""

    def __init__(self, root: Fiber, own: _Loop | None = None, clock: Clock = REAL_TIME) -> None:
        self._borrowed = own is None
        own = own or vars(_thread).pop("idle", None)
        self._own = own = _Loop() if own is None or own.loop.is_closed() else own
        self.generators, self.hooks = own.generators, own.hooks
        super().__init__(root, own.loop, clock)

    def wind_up(self, *, used: bool) -> None:
        if used or self.generators.begun:
            self._own.tidy()
            if not self._borrowed:  # for what `tidy` cannot reach, if the loop's fields are unknown
                self.loop.run_until_complete(self.loop.shutdown_asyncgens())
                self.loop.run_until_complete(self.loop.shutdown_default_executor())
        if self._borrowed and not _exiting and not hasattr(_thread, "idle"):
            _thread.idle = self._own
            del self._own  # a channel may keep this engine for longer than the thread lasts
        else:
            self.loop.close()


plain_loops.append(_OwnEngine)


@atexit.register
def _close_idle_loop() -> None:
    global _exiting
    _exiting = True
    vars(_thread).clear()


register_at_fork(after_in_child=lambda: vars(_thread).clear())


@uninterruptible
def run(
    fn: Callable[[*Ts], T],
    /,
    *args: *Ts,
    clock: Clock | None = None,
    loop_factory: Callable[[], asyncio.AbstractEventLoop] | None = None,
) -> T:
    """Run `fn(*args)` as the main task of a new loop, and return its value.

    Under a running asyncio loop, it blocks that loop meanwhile.

    :param clock: A `stackful.testing.VirtualClock`, in place of real time.
    :param loop_factory: Makes the asyncio loop, as `uvloop.new_event_loop` does.
    """
    check_body(fn)
    if clock is not None and not isinstance(clock, Clock):
        raise TypeError(f"clock must be a stackful.testing.VirtualClock(), not {clock!r}")
    with apart():
        block = Nursery(Rules(bare=True))
        engine = _OwnEngine(running().root(), _Loop(loop_factory), clock or REAL_TIME)
        engine.hold(block.cancel_scope)
        with block:
            main = block.start_soon(fn, *args)
            engine.main_task = main
    return value_of(main)
