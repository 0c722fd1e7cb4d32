"""Find the running task, and begin an operation that may wait."""

from __future__ import annotations

import asyncio
from typing import Any

from .._base import CoroutineError, uninterruptible
from .._core import Relay, obstacle, running
from ._clock import REAL_TIME, Clock
from ._root import OwnLoop
from ._strand import Strand, strand_of


@uninterruptible
def find_strand() -> Strand | None:
    """Return the running task, if there is one. Plain code is one while it has a loop open."""
    strand = strand_of(running())
    if strand is not None and strand.plain and not _may_drive():
        return None
    return strand


@uninterruptible
def can_wait() -> bool:
    """Tell whether this code is a task, or plain code that may start a loop."""
    return find_strand() is not None or _may_drive()


@uninterruptible
def require_strand() -> Strand:
    """Return the running task. For plain code in a cancel scope, start a loop if need be."""
    strand = strand_of(running())
    if strand is not None and not strand.plain:
        return strand
    refuse_running_loop()
    scope = outermost_scope()
    if scope is None:
        if isinstance(running().root(), Relay):
            raise CoroutineError(
                "cannot wait in a thread=True body, which is no part of its resumer's task; "
                "block there, as with time.sleep(), or give it a loop of its own with tasks.run()"
            )
        raise CoroutineError(
            "cannot wait in plain code with no loop; do it under tasks.run(), or inside a "
            "nursery, a cancel scope such as move_on_after(), gather(), race() or produce()"
        )
    engine = strand.engine if strand else OwnLoop(running().root())
    assert isinstance(engine, OwnLoop)
    scope._hold(engine)
    return engine.strand


@uninterruptible
def begin_wait(on: Any = None) -> Strand:
    """Check for cancellation, give the others a turn if this task has been busy, and return it.

    `on` is the channel or lock to be used, which must belong to the task's thread.
    """
    here = running()
    strand: Strand = here.task
    if strand is None or strand.plain:
        strand = require_strand()
        strand.check()
    elif (
        here.scope is not None or strand.group.cancelled or strand.cancel_called or strand.interrupt
    ):
        strand.check()
    strand.budget -= 1  # Strand.spend, inline: the call would show in a channel's round trip
    if strand.budget < 0 and obstacle(strand._fiber, waiting=True) is None:
        strand.step_aside()
        strand.check()
    if on is not None and on._engine is not strand.engine:
        on._bind(strand.engine)
    return strand


@uninterruptible
def current_clock() -> Clock:
    """Return the clock of the running task, or real time."""
    strand = strand_of(running())
    return REAL_TIME if strand is None else strand.engine.clock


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
