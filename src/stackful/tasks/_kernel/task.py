"""`Task`: what users hold of a running function."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Callable
from contextvars import copy_context
from time import monotonic
from typing import Any, Generic

from ..._base import (
    NOTHING,
    CoroutineError,
    R,
    check_body,
    reraise,
    uninterruptible,
    user_traceback,
)
from ..._core import renew, running, task_fiber
from .current import begin_wait, find_runner, require_runner
from .engine import Engine, listeners
from .errors import TaskCancelled, without_cancelled
from .interrupts import call_user
from .runner import Group, Runner, refresh
from .waiter import Queue, Waiter, wake_all


@uninterruptible
class Task(Generic[R]):
    """A function that runs beside others. `Nursery.start_soon` makes one."""

    __slots__ = (
        "__weakref__", "_args", "_awaited", "_cancel_called", "_cancelled", "_context", "_daemon",
        "_error", "_fn", "_group", "_name", "_origin", "_runner", "_taken", "_value", "_waiters",
    )  # fmt: skip
    __module__ = "stackful.tasks"

    def __init__(
        self,
        group: Group,
        fn: Any,
        args: tuple[Any, ...],
        name: object = None,
        wrapper: Callable[..., Any] | None = None,
    ) -> None:
        self._origin = check_body(fn)
        self._name = name
        if wrapper is not None:
            fn, args = wrapper, (fn, *args)
        self._fn: Any = fn
        self._args = args
        self._context: Any = copy_context()
        self._group: Any = group  # None once it is done
        self._runner: Any = None  # set while it has begun and is not done
        self._value: Any = None
        self._error: BaseException | None = None
        self._cancel_called = self._cancelled = self._daemon = False
        self._taken = False  # someone has seen its error
        self._awaited = 0  # tasks that are waiting for it, or have yet to run since
        self._waiters: Queue | None = None
        engine = group.engine
        group.children[self] = engine.tasks[self] = None
        engine.ready.append(self)
        if not engine.awake:
            engine.rouse()

    def __repr__(self) -> str:
        state = "cancelled" if self._cancelled else "done" if self._error is None else "failed"
        return f"<Task {self.name} {state if self.done else 'pending'}>"

    @property
    def name(self) -> str:
        """The name that it was given, or else that of its function."""
        name = self._origin if self._name is None else self._name
        return str(getattr(name, "co_qualname", name))

    @property
    def done(self) -> bool:
        """Whether it has returned, failed or been cancelled."""
        return self._group is None

    @property
    def cancelled(self) -> bool:
        """Whether it ended by being cancelled."""
        return self._cancelled

    def cancel(self) -> None:
        """Cancel it, as if a cancel scope enclosed its whole body."""
        runner = self._runner
        if runner is not None and runner.plain:
            raise CoroutineError("plain code cannot be cancelled as a task; cancel its scope")
        if self._group is not None and not self._cancel_called:
            self._group.engine.check_thread("cancel a task")
            self._cancel_called = True
            if runner is not None:
                runner.cancel_called = True
                refresh(runner)

    def wait(self) -> None:
        """Wait until it is done, however it ends. Once it is, plain code may call this too."""
        if self.done and find_runner() is None:
            return
        runner = begin_wait()
        if self._poll(runner) is NOTHING:
            self._join(runner)

    def result(self) -> R:
        """Wait, and return what it returned or raise what it raised."""
        if self.exception() is not None:
            reraise(self._error)  # type: ignore[arg-type]
        value: R = self._value
        return value

    def exception(self) -> BaseException | None:
        """Wait, and return what it raised, or None. Like `result`, it raises `TaskCancelled`."""
        self.wait()
        if self._cancelled:
            raise TaskCancelled(f"{self!r} has no result")
        self._taken = True
        return self._error

    def _join(self, runner: Runner) -> None:
        waiter = Waiter(runner, "the end of", self)
        self._enlist(waiter)
        self._awaited += 1
        try:
            waiter.park()
        finally:
            self._awaited -= 1

    def _poll(self, runner: Runner) -> Any:
        if self._group is None:
            return None
        if self._runner is runner:
            raise CoroutineError(f"{self!r} cannot wait for itself; let another task wait for it")
        self._group.engine.check_thread("wait for a task")
        return NOTHING

    def _enlist(self, waiter: Waiter) -> None:
        if self._waiters is None:
            self._waiters = OrderedDict()
        waiter.join(self._waiters, self)

    def _resume(self) -> None:
        """Take its first turn. Only now does it get a coroutine."""
        Runner(task_fiber(_work, self._origin, self._context), self._group, self)._resume()

    def _finish(self, runner: Runner, error: BaseException | None) -> None:
        if (scope := runner._fiber.scope) is not None:
            error = scope._abandon(None, error, f"{self.name} ended")
        group, relay = self._group, False
        if error is not None:
            closed = runner._fiber.dropped and isinstance(error, GeneratorExit)  # by exit
            error = error.with_traceback(user_traceback(error))
            self._error = None if closed else without_cancelled(error)
            self._cancelled = self._error is None
            # A Cancelled that only this task's own cancel() explains goes no further.
            relay = error is not self._error and (group.cancelled or not self._cancel_called)
        self._group = self._runner = self._fn = self._context = None
        self._args = ()
        del group.children[self], runner.engine.tasks[self]
        if runner.interrupt is not None:  # it ended before it could be told
            runner.engine.interrupt, runner.interrupt = runner.interrupt, None
        group.on_done(self, relay)
        if self._waiters:
            wake_all(self._waiters)


@uninterruptible
def _work() -> None:
    """Run a task, and then each next in line that has not begun: short ones need no switch."""
    fiber = running()
    runner = fiber.runner
    task, engine = runner.task, runner.engine
    ready = engine.ready
    while True:
        task._runner = runner
        try:
            task._value = call_user(task._fn, *task._args)
        except BaseException as error:
            task._finish(runner, error)
            if fiber.dropped and task._error is not None:  # it is exit, and nobody else will hear
                reraise(task._error)
        else:
            task._finish(runner, None)
        if not ready or type(task := ready[0]) is not Task or listeners:
            break
        if monotonic() > engine.slice_end or not renew(fiber, task._origin, task._context):
            break
        runner.task, runner.group, runner.cancel_called = task, task._group, task._cancel_called
        ready.popleft()
    fiber.disown()
    fiber.runner = runner.spare = None


@uninterruptible
def current_task() -> Task[Any]:
    """Return the running task. Plain code in a nursery or cancel scope counts as one."""
    runner = require_runner()
    if runner.task is None:
        runner.task = Task(Group(Engine(None)), int, (), "plain code")  # never run
        runner.task._runner = runner
    task: Task[Any] = runner.task
    return task
