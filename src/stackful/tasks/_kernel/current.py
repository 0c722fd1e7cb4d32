"""Find the running task, and begin an operation that may wait."""

from __future__ import annotations

import asyncio
from typing import Any

from ..._base import CoroutineError, uninterruptible
from ..._core import obstacle, running
from .._loops.own import OwnLoop
from .clock import REAL_TIME, Clock
from .runner import Runner, runner_of


@uninterruptible
def find_runner() -> Runner | None:
    """Return the running task, if there is one. Plain code is one while it has a loop open."""
    runner = runner_of(running())
    if runner is not None and runner.plain and not _may_drive():
        return None
    return runner


@uninterruptible
def can_wait() -> bool:
    """Tell whether this code is a task, or plain code that may start a loop."""
    return find_runner() is not None or _may_drive()


@uninterruptible
def require_runner() -> Runner:
    """Return the running task. For plain code in a cancel scope, start a loop if need be."""
    runner = runner_of(running())
    if runner is not None and not runner.plain:
        return runner
    refuse_running_loop()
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
    engine = runner.engine if runner else OwnLoop(running().root())
    assert isinstance(engine, OwnLoop)
    scope._hold(engine)
    return engine.runner


@uninterruptible
def begin_wait(on: Any = None) -> Runner:
    """Check for cancellation, give the others a turn if this task has been busy, and return it.

    `on` is the channel or lock to be used, which must belong to the task's thread.
    """
    here = running()
    runner: Runner = here.runner
    if runner is None or runner.plain:
        runner = require_runner()
        runner.check()
    elif (
        here.scope is not None or runner.group.cancelled or runner.cancel_called or runner.interrupt
    ):
        runner.check()
    runner.budget -= 1  # Runner.spend, inline: the call would show in a channel's round trip
    if runner.budget < 0 and obstacle(runner._fiber, waiting=True) is None:
        runner.step_aside()
        runner.check()
    if on is not None and on._engine is not runner.engine:
        on._bind(runner.engine)
    return runner


@uninterruptible
def current_clock() -> Clock:
    """Return the clock of the running task, or real time."""
    runner = runner_of(running())
    return REAL_TIME if runner is None else runner.engine.clock


@uninterruptible
def refuse_running_loop() -> None:
    """Refuse to block asyncio's loop with one of ours."""
    if asyncio._get_running_loop() is not None:
        raise CoroutineError(
            "cannot wait here: an asyncio loop is running and this code is not a task; "
            "call it with `await stackful.aio.call(fn)`"
        )


@uninterruptible
def outermost_scope() -> Any:
    """Return the outermost cancel scope around the running code, or None."""
    found = None
    for link in running().chain():
        found = link.scope or found
    while found is not None and found._outer is not None:
        found = found._outer
    return found


@uninterruptible
def _may_drive() -> bool:
    return asyncio._get_running_loop() is None and outermost_scope() is not None
