"""Kernel 2: how tasks run, wait and are cancelled. Code outside imports only what is here."""

from .cancel import CancelScope, fail_after, fail_at, move_on_after, move_on_at
from .clock import REAL_TIME, TOLERANCE, Clock, Timer, check_time
from .current import (
    begin_or_block,
    begin_wait,
    can_wait,
    checkpoint,
    current_clock,
    find_runner,
    may_suspend,
    require_runner,
    serve_plain_code,
)
from .enclosing import HiddenScopes, groups_of, leave_tasks, outermost_scope
from .engine import Engine, Host, open_engines, wrong_thread
from .errors import (
    Cancelled,
    Deadlock,
    TaskCancelled,
    cancelled,
    combine,
    is_failure,
    mark_signalled,
    without_cancelled,
)
from .listeners import add_listener
from .nurseries import Nursery, allow_restart, inner_nursery, nursery
from .runner import BUDGET, Runner, Steps, call_waiting, runner_of
from .task import Failures, Group, Task, current_task, tasks_of
from .waiter import Queue, Waiter

__all__ = [
    "BUDGET", "REAL_TIME", "TOLERANCE", "CancelScope", "Cancelled", "Clock", "Deadlock", "Engine",
    "Failures", "Group", "HiddenScopes", "Host", "Nursery", "Queue", "Runner", "Steps", "Task",
    "TaskCancelled", "Timer", "Waiter", "add_listener", "allow_restart", "begin_or_block",
    "begin_wait", "call_waiting", "can_wait", "cancelled", "check_time", "checkpoint", "combine",
    "current_clock", "current_task", "fail_after", "fail_at", "find_runner", "groups_of",
    "inner_nursery", "is_failure", "leave_tasks", "mark_signalled", "may_suspend", "move_on_after",
    "move_on_at", "nursery", "open_engines", "outermost_scope", "require_runner", "runner_of",
    "serve_plain_code", "tasks_of", "without_cancelled", "wrong_thread",
]  # fmt: skip
