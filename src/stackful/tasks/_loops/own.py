"""An asyncio loop of our own: for `run`, and for the blocks of plain code."""

from __future__ import annotations

import asyncio
import math
from collections.abc import Callable
from typing import TypeVar, TypeVarTuple

from ..._base import CoroutineError, check_body, uninterruptible
from ..._core import Fiber, running
from .._kernel import (
    REAL_TIME,
    Clock,
    Nursery,
    PlainEngine,
    Rules,
    can_wait,
    plain_loops,
    refuse_running_loop,
    value_of,
)

T = TypeVar("T")
Ts = TypeVarTuple("Ts")


@uninterruptible
class OwnLoop(PlainEngine):
    """An engine with an asyncio loop to itself."""

    def __init__(
        self,
        root: Fiber,
        clock: Clock | None = None,
        loop_factory: Callable[[], asyncio.AbstractEventLoop] | None = None,
    ) -> None:
        self._asyncio = asyncio.Runner(loop_factory=loop_factory or asyncio.new_event_loop)
        loop = self._asyncio.get_loop()
        loop.slow_callback_duration = math.inf  # all the tasks are one callback to asyncio
        super().__init__(root, loop, clock or REAL_TIME)

    def wind_up(self) -> None:
        self._asyncio.close()

    def give_up_loop(self) -> None:
        self.loop.close()


plain_loops.append(OwnLoop)


@uninterruptible
def run(
    fn: Callable[[*Ts], T],
    /,
    *args: *Ts,
    clock: Clock | None = None,
    loop_factory: Callable[[], asyncio.AbstractEventLoop] | None = None,
) -> T:
    """Run `fn(*args)` as the main task of a new loop, and return its value.

    :param clock: A `stackful.testing.VirtualClock`, in place of real time.
    :param loop_factory: Makes the asyncio loop, as `uvloop.new_event_loop` does.
    """
    check_body(fn)
    if clock is not None and not isinstance(clock, Clock):
        raise TypeError(f"clock must be a stackful.testing.VirtualClock(), not {clock!r}")
    if can_wait():
        raise CoroutineError(
            "run() cannot be called inside a task, a nursery or a cancel scope; "
            "call the function directly"
        )
    refuse_running_loop()
    block = Nursery(Rules(bare=True))
    engine = OwnLoop(running().root(), clock, loop_factory)
    engine.hold(block.cancel_scope)
    with block:
        main = block.start_soon(fn, *args)
        engine.main_task = main
    return value_of(main)
