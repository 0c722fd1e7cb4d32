"""The kernel of tasks. All that is built on it imports from here, and only what is here."""

from .cancel import CancelScope, fail_after, fail_at, groups_of, move_on_after, move_on_at
from .clock import REAL_TIME, TOLERANCE, Clock, Timer, check_time
from .current import (
    begin_wait,
    can_wait,
    checkpoint,
    current_clock,
    divert_yields,
    find_runner,
    may_suspend,
    plain_loops,
    refuse_running_loop,
    require_runner,
)
from .deadlock import deadlock_error, interrupt_leaves, is_stuck
from .engine import Engine, Host, wrong_thread
from .errors import (
    Cancelled,
    ChannelClosed,
    Deadlock,
    TaskCancelled,
    WouldBlock,
    combine,
    is_failure,
    without_cancelled,
)
from .internals import running_loop
from .interrupts import Protection, call_user
from .nurseries import Nursery, Rules, allow_restart, fail_nursery, nursery
from .plain import PlainEngine
from .runner import Group, Runner, runner_of
from .sources import Owned, Source, wait_for_any
from .task import Failures, Task, current_task, spawn, take_error, unstarted, value_of
from .turns import add_listener
from .waiter import Forever, Queue, Waiter, refuse, wake_all, wake_first

__all__ = [
    "REAL_TIME", "TOLERANCE", "CancelScope", "Cancelled", "ChannelClosed", "Clock", "Deadlock",
    "Engine", "Failures", "Forever", "Group", "Host", "Nursery", "Owned", "PlainEngine",
    "Protection", "Queue", "Rules", "Runner", "Source", "Task", "TaskCancelled", "Timer", "Waiter",
    "WouldBlock", "add_listener", "allow_restart", "begin_wait", "call_user", "can_wait",
    "check_time", "checkpoint", "combine", "current_clock", "current_task", "deadlock_error",
    "divert_yields", "fail_after", "fail_at", "fail_nursery", "find_runner", "groups_of",
    "interrupt_leaves", "is_failure", "is_stuck", "may_suspend", "move_on_after", "move_on_at",
    "nursery", "plain_loops", "refuse", "refuse_running_loop", "require_runner", "runner_of",
    "running_loop", "spawn", "take_error", "unstarted", "value_of", "wait_for_any", "wake_all",
    "wake_first", "without_cancelled", "wrong_thread",
]  # fmt: skip
