"""An asyncio loop of our own: for `run`, and for the blocks of plain code."""

from __future__ import annotations

import asyncio
import atexit
import math
import os
import sys
from collections.abc import Callable
from typing import TypeVar, TypeVarTuple

from ..._base import CoroutineError, check_body, thread_local, uninterruptible
from ..._core import Fiber, running
from .._kernel import (
    REAL_TIME,
    Clock,
    Nursery,
    PlainEngine,
    Rules,
    abandon_loop,
    apart,
    can_wait,
    hook_async_generators,
    plain_loops,
    swap_current,
    uses_asyncio,
    value_of,
)
from .leftovers import AsyncGenerators, end_leftovers, has_clean_ups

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
        outer = swap_current(None, None)
        try:
            self.loop.run_until_complete(end_leftovers(self.generators))
        finally:
            swap_current(*outer)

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


@uninterruptible
class OwnLoop(PlainEngine):
    """An engine with an asyncio loop to itself, which it closes at its end."""

    def __init__(self, root: Fiber, own: _Loop, clock: Clock) -> None:
        self._own, self.generators = own, own.generators
        super().__init__(root, own.loop, clock, own.hooks)

    def wind_up(self) -> None:
        if uses_asyncio(self) or self.generators.begun:
            self._own.tidy()
            self._finish()

    def _finish(self) -> None:
        """End what `tidy` cannot reach on a loop whose fields are unknown."""
        self.loop.run_until_complete(self.loop.shutdown_asyncgens())
        self.loop.run_until_complete(self.loop.shutdown_default_executor())

    def give_up_loop(self, *, whole: bool) -> None:
        self.loop.close()


@uninterruptible
class _KeptLoop(OwnLoop):
    """The engine of an outermost block. The thread's next block gets the same asyncio loop."""

    def __init__(self, root: Fiber) -> None:
        own: _Loop | None = vars(_thread).pop("idle", None)
        super().__init__(root, _Loop() if own is None or own.loop.is_closed() else own, REAL_TIME)

    def _finish(self) -> None:
        """Leave it open for the next block."""

    def give_up_loop(self, *, whole: bool) -> None:
        if whole and not _exiting and not hasattr(_thread, "idle"):
            _thread.idle = self._own
            del self._own  # a channel may keep this engine for longer than the thread lasts
        else:
            self.loop.close()


plain_loops.append(_KeptLoop)


@atexit.register
def _close_idle_loop() -> None:
    global _exiting
    _exiting = True
    vars(_thread).clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: vars(_thread).clear())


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
    if can_wait():
        raise CoroutineError(
            "run() cannot be called inside a task, a nursery or a cancel scope; call the "
            "function directly, or in an `async def` with `await stackful.aio.call(fn)`"
        )
    with apart():
        block = Nursery(Rules(bare=True))
        engine = OwnLoop(running().root(), _Loop(loop_factory), clock or REAL_TIME)
        engine.hold(block.cancel_scope)
        with block:
            main = block.start_soon(fn, *args)
            engine.main_task = main
    return value_of(main)
