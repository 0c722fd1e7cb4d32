"""Structured concurrency in plain functions: nurseries, cancel scopes, channels and select."""

from ._asyncio.async_blocks import async_for, async_with
from ._asyncio.awaiting import await_
from ._gather import gather, race
from ._kernel import (
    Cancelled,
    CancelScope,
    ChannelClosed,
    Deadlock,
    Host,
    Nursery,
    Task,
    TaskCancelled,
    WouldBlock,
    checkpoint,
    current_task,
    fail_after,
    fail_at,
    move_on_after,
    move_on_at,
    nursery,
)
from ._loops.game import next_step
from ._loops.own import run
from ._loops.scheduler import Scheduler
from ._loops.thread import ThreadHost
from ._loops.tk import TkHost
from ._produce import produce
from ._supervisor import supervisor
from ._suspend import Continuation, suspend
from ._sync.channel import CLOSED, Channel
from ._sync.locks import Event, Lock, RLock, Semaphore
from ._sync.select import select
from ._system.signals import signals
from ._system.threads import from_thread, to_thread
from ._time import after, current_time, sleep, tick

__all__ = [
    "CLOSED", "CancelScope", "Cancelled", "Channel", "ChannelClosed", "Continuation", "Deadlock",
    "Event", "Host", "Lock", "Nursery", "RLock", "Scheduler", "Semaphore", "Task", "TaskCancelled",
    "ThreadHost", "TkHost", "WouldBlock", "after", "async_for", "async_with", "await_",
    "checkpoint", "current_task", "current_time", "fail_after", "fail_at", "from_thread", "gather",
    "move_on_after", "move_on_at", "next_step", "nursery", "produce", "race", "run", "select",
    "signals", "sleep", "supervisor", "suspend", "tick", "to_thread",
]  # fmt: skip

# Tracebacks, reprs and pickles should name a class as users import it.
for _name in __all__:
    if isinstance(_public := globals()[_name], type):
        _public.__module__ = __name__
