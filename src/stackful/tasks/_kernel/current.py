"""Find the running task, and begin an operation that may wait."""

from typing import Protocol

from ..._base import uninterruptible
from ..._core import running, why_cannot_suspend
from .clock import REAL_TIME, Clock
from .engine import Engine
from .runner import Runner, runner_of, task_of


class PlainCode(Protocol):
    """Lets code outside any task wait, by running a loop for it."""

    def may_wait(self) -> bool:
        """Tell whether the running code could have a loop."""

    def runner(self) -> Runner:
        """Return what stands for the running code as a task, starting a loop if need be."""

    def check_scope_entry(self) -> None:
        """Refuse a cancel scope in code that another library's scheduler will suspend."""


class Bindable(Protocol):
    """A channel, a lock or the like, which serves the tasks of one engine at a time."""

    _engine: Engine | None

    def _bind(self, engine: Engine) -> None: ...


_plain_code: PlainCode


def serve_plain_code(by: PlainCode) -> None:
    """Say who lets plain code wait. That is done once, at import."""
    global _plain_code
    _plain_code = by


def find_runner() -> Runner | None:
    """Return the running task, if there is one. Plain code is one while it has a loop open."""
    here = running()
    if (runner := task_of(here)) is not None:
        return runner
    runner = runner_of(here)
    return runner if runner is not None and _plain_code.may_wait() else None


def check_scope_entry() -> None:
    """Refuse a cancel scope in a coroutine that asyncio runs, whose awaits it could not end."""
    _plain_code.check_scope_entry()


def can_wait() -> bool:
    """Tell whether this code is a task, or plain code that may start a loop."""
    return find_runner() is not None or _plain_code.may_wait()


def may_suspend() -> bool:
    """Like `can_wait`, but also False where `no_yield` or a drop would refuse the wait."""
    here = running()
    runner = runner_of(here)
    if runner is None:
        reason = why_cannot_suspend(here.root(), waiting=True)
    else:
        reason = runner.why_cannot_wait()
    return reason is None and can_wait()


@uninterruptible
def require_runner() -> Runner:
    """Return the running task. For plain code in a cancel scope, start a loop if need be."""
    return task_of(running()) or _plain_code.runner()


@uninterruptible
def begin_wait(on: Bindable | None = None) -> Runner:
    """Check for cancellation, give the others a turn if this task has been busy, and return it.

    `on` is the channel or lock to be used, which must belong to the task's thread.
    """
    here = running()
    runner: Runner | None = here.runner
    if runner is None or not here.scheduled:
        runner = require_runner()
        runner.check()
    else:
        # Most often there is nothing to check: the deadlines of its scopes are timers already, no
        # timer is due, and nobody has told it to stop.
        engine, scope = runner.engine, here.scope
        in_doubt = scope is not None and (scope._latest or scope._engine is not engine)
        is_timer_due = engine.timers.heap and engine.timers.heap[0][0] <= engine.now()
        if in_doubt or is_timer_due or runner.cancelled or runner.interrupt is not None:
            runner.check()
    runner.budget -= 1
    if runner.budget < 0 and runner.may_wait():
        runner.pause(True)
        runner.check()
    if on is not None and on._engine is not runner.engine:
        on._bind(runner.engine)
    return runner


@uninterruptible
def begin_or_block() -> Runner | None:
    """Like `begin_wait`, for a call that blocks the thread where no task may wait.

    That takes long to tell, so a task gets its runner anyway, and its wait may still be refused.
    """
    if not (running().scheduled or may_suspend()):
        return None
    try:
        return begin_wait()
    except BaseException as stop:
        if may_suspend():
            raise
        if (runner := task_of(running())) is not None:
            runner.raise_later(stop)
        return None


@uninterruptible
def checkpoint() -> None:
    """Let the other tasks run, and raise `Cancelled` if this one is cancelled."""
    here = running()
    runner: Runner = here.runner  # or None
    scope = here.scope
    if runner is None or not here.scheduled or (scope and scope._engine is not runner.engine):
        runner = require_runner()
        runner.cancellation()  # called only to set the timers of any new deadlines
        runner.pause(True)
        return runner.check()
    runner.pause(True)
    # The test of `begin_wait`. A function for it would slow every switch by a tenth.
    timers = runner.engine.timers.heap
    in_doubt = (scope and scope._latest) or (timers and timers[0][0] <= runner.engine.now())
    if in_doubt or runner.cancelled or runner.interrupt is not None:
        runner.check()


def current_clock() -> Clock:
    """Return the clock of the running task, or real time."""
    runner = runner_of(running())
    return REAL_TIME if runner is None else runner.engine.clock
