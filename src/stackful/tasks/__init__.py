"""Structured concurrency in plain functions: nurseries, cancel scopes, channels and select."""

from ._await import await_
from ._channel import CLOSED, Channel
from ._gather import gather, race, run
from ._kernel.cancel import CancelScope, fail_after, fail_at, move_on_after, move_on_at
from ._kernel.engine import Host
from ._kernel.errors import Cancelled, ChannelClosed, Deadlock, TaskCancelled, WouldBlock
from ._kernel.nursery import Nursery, nursery
from ._kernel.task import Task, current_task
from ._loops.game import next_step
from ._loops.hosts import ThreadHost, TkHost
from ._loops.scheduler import Scheduler
from ._produce import produce
from ._select import select
from ._supervisor import supervisor
from ._suspend import Continuation, suspend
from ._sync import Event, Lock, Semaphore
from ._threads import to_thread
from ._time import after, checkpoint, current_time, sleep, tick

__all__ = [
    "CLOSED", "CancelScope", "Cancelled", "Channel", "ChannelClosed", "Continuation", "Deadlock",
    "Event", "Host", "Lock", "Nursery", "Scheduler", "Semaphore", "Task", "TaskCancelled",
    "ThreadHost", "TkHost", "WouldBlock", "after", "await_", "checkpoint", "current_task",
    "current_time", "fail_after", "fail_at", "gather", "move_on_after", "move_on_at", "next_step",
    "nursery", "produce", "race", "run", "select", "sleep", "supervisor", "suspend", "tick",
    "to_thread",
]  # fmt: skip
