"""Find the running task, and begin an operation that may wait."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Final, cast

from ..._base import CoroutineError, uninterruptible
from ..._core import Fiber, obstacle, running
from .._asyncio.private import running_loop
from .clock import REAL_TIME, Clock
from .engine import PAUSED
from .runner import Runner
from .spreading import runner_of

if TYPE_CHECKING:
    from .cancel import CancelScope
    from .plain import PlainEngine
    from .sources import Owned

_ASYNC: Final = inspect.CO_COROUTINE | inspect.CO_ASYNC_GENERATOR

# `_loops` adds the one function that makes a loop for the plain code at a root.
plain_loops: list[Callable[[Fiber], PlainEngine]] = []


def find_runner() -> Runner | None:
    """Return the running task, if there is one. Plain code is one while it has a loop open."""
    runner = runner_of(running())
    if runner is not None and runner.plain and not _may_drive():
        return None
    return runner


def can_wait() -> bool:
    """Tell whether this code is a task, or plain code that may start a loop."""
    return find_runner() is not None or _may_drive()


def may_suspend() -> bool:
    """Like `can_wait`, but also False where `no_yield` or a drop would refuse the wait."""
    runner = runner_of(running())
    reason = runner.obstacle() if runner else obstacle(running().root(), waiting=True)
    return reason is None and can_wait()


@uninterruptible
def require_runner() -> Runner:
    """Return the running task. For plain code in a cancel scope, start a loop if need be."""
    runner = runner_of(running())
    if runner is not None and not runner.plain:
        return runner
    if _would_stall_asyncio():
        raise CoroutineError(
            "cannot wait here: an asyncio loop is running and this code is not a task; "
            "call it with `await stackful.aio.call(fn)`"
        )
    scope = outermost_scope()
    if scope is None:
        if running().root().threaded:
            raise CoroutineError(
                "cannot wait in a thread=True body, which is no part of its resumer's task; "
                "block there, as with time.sleep(), or give it a loop of its own with tasks.run()"
            )
        raise CoroutineError(
            "cannot wait in plain code with no loop; do it under tasks.run(), or inside a "
            "nursery, a cancel scope such as move_on_after(), gather(), race() or produce()"
        )
    engine = cast("PlainEngine", runner.engine) if runner else plain_loops[0](running().root())
    engine.hold(scope)
    return engine.runner


@uninterruptible
def begin_wait(on: Owned | None = None) -> Runner:
    """Check for cancellation, give the others a turn if this task has been busy, and return it.

    `on` is the channel or lock to be used, which must belong to the task's thread.
    """
    here = running()
    runner = here.runner
    if runner is None or runner.plain:
        runner = require_runner()
        runner.check()
    elif (
        here.scope is not None
        or runner.group.cancelled
        or runner.cancel_called
        or runner.interrupt
        or ((heap := runner.engine.timers.heap) and heap[0][0] <= runner.engine.now())
    ):
        runner.check()
    runner.budget -= 1
    if runner.budget < 0 and runner.may_wait():
        runner.pause(True)
        runner.check()
    if on is not None and on._engine is not runner.engine:
        on._bind(runner.engine)
    return runner


@uninterruptible
def checkpoint() -> None:
    """Let the other tasks run, and raise `Cancelled` if this one is cancelled."""
    here = running()
    runner = here.runner
    if runner is None or runner.plain or here.scope is not None:
        runner = require_runner()
        runner.is_cancelled()  # gives the loop any new deadlines
        runner.pause(True)
        runner.check()
    else:
        runner.pause(True)
        if (
            runner.group.cancelled
            or runner.cancel_called
            or runner.interrupt
            or ((heap := runner.engine.timers.heap) and heap[0][0] <= runner.engine.now())
        ):
            runner.check()


def current_clock() -> Clock:
    """Return the clock of the running task, or real time."""
    runner = runner_of(running())
    return REAL_TIME if runner is None else runner.engine.clock


def divert_yields(to: Callable[..., Any]) -> None:
    """Have `yield_` call `to` in the running task, for the rest of its life."""
    running().divert = to


def _would_stall_asyncio() -> bool:
    """Tell whether plain code is under an asyncio loop that it may not hold up."""
    if (loop := running_loop()) is None:
        return False
    runner = runner_of(running())
    if runner is not None and runner.engine.loop is loop:
        return runner.engine.phase is not PAUSED
    return not _in_a_cell()


def _in_a_cell() -> bool:
    """Tell whether the nearest `async def` is running top-level code, as a notebook's kernel is."""
    top_level = False
    for link in running().chain():
        for frame in reversed(link.frames()):
            top_level = top_level or frame.f_code.co_name == "<module>"
            if frame.f_code.co_flags & _ASYNC:
                return top_level
    return False


def outermost_scope() -> CancelScope | None:
    """Return the outermost cancel scope around the running code."""
    found = None
    for link in running().chain():
        found = link.scope or found
    return found and found._outermost


def _may_drive() -> bool:
    return outermost_scope() is not None and not _would_stall_asyncio()
