"""The kernel of tasks. All that is built on it imports from here, and only what is here."""

from .._asyncio.private import running_loop
from . import fork as _fork  # noqa: F401  (it registers its hook)
from .bridge import Proxy, is_asyncio_cancel, join_asyncio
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
    require_runner,
)
from .deadlock import break_deadlock
from .engine import Engine, Host, wrong_thread
from .errors import (
    Cancelled,
    ChannelClosed,
    Deadlock,
    TaskCancelled,
    WouldBlock,
    cancelled,
    combine,
    is_failure,
    without_cancelled,
)
from .interrupts import Protection, call_user, on_main_thread, ungated
from .nurseries import Nursery, Rules, allow_restart, fail_nursery, nursery
from .plain import PlainEngine, apart
from .runner import Group, Runner, call_waiting
from .sources import Owned, Source, wait_for_any
from .spreading import runner_of
from .task import Failures, Task, current_task, spawn, take_error, unstarted, value_of
from .turns import add_listener
from .waiter import Forever, Queue, Waiter, refuse, wake_all, wake_first

__all__ = [
    "REAL_TIME", "TOLERANCE", "CancelScope", "Cancelled", "ChannelClosed", "Clock", "Deadlock",
    "Engine", "Failures", "Forever", "Group", "Host", "Nursery", "Owned", "PlainEngine",
    "Protection", "Proxy", "Queue", "Rules", "Runner", "Source", "Task", "TaskCancelled", "Timer",
    "Waiter", "WouldBlock", "add_listener", "allow_restart", "apart", "begin_wait",
    "break_deadlock", "call_user", "call_waiting", "can_wait", "cancelled", "check_time",
    "checkpoint", "combine", "current_clock", "current_task", "divert_yields", "fail_after",
    "fail_at", "fail_nursery", "find_runner", "groups_of", "is_asyncio_cancel", "is_failure",
    "join_asyncio", "may_suspend", "move_on_after", "move_on_at", "nursery", "on_main_thread",
    "plain_loops", "refuse", "require_runner", "runner_of", "running_loop", "spawn", "take_error",
    "ungated", "unstarted", "value_of", "wait_for_any", "wake_all", "wake_first",
    "without_cancelled", "wrong_thread",
]  # fmt: skip
