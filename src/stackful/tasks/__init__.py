"""Structured concurrency in plain functions: nurseries, cancel scopes, channels and select."""

from .._base import publish as _publish
from ._asyncio.async_blocks import async_for, async_with
from ._asyncio.awaiting import await_
from ._gather import gather, race
from ._kernel import (
    Cancelled,
    CancelScope,
    Deadlock,
    Host,
    Nursery,
    Task,
    TaskCancelled,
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
from ._sync.select import after, select, tick
from ._sync.sources import ChannelClosed, WouldBlock
from ._system import fork as _fork  # noqa: F401  (it registers its hook)
from ._system.signals import signals
from ._system.threads import from_thread, to_thread
from ._time import current_time, sleep

__all__ = [
    "CLOSED", "CancelScope", "Cancelled", "Channel", "ChannelClosed", "Continuation", "Deadlock",
    "Event", "Host", "Lock", "Nursery", "RLock", "Scheduler", "Semaphore", "Task", "TaskCancelled",
    "ThreadHost", "TkHost", "WouldBlock", "after", "async_for", "async_with", "await_",
    "checkpoint", "current_task", "current_time", "fail_after", "fail_at", "from_thread", "gather",
    "move_on_after", "move_on_at", "next_step", "nursery", "produce", "race", "run", "select",
    "signals", "sleep", "supervisor", "suspend", "tick", "to_thread",
]  # fmt: skip
_publish(globals())
