"""`Task`: what users hold of a running function."""

from collections import OrderedDict
from collections.abc import Callable
from contextvars import Context, copy_context
from time import monotonic
from types import CodeType
from typing import Any, Generic, TypeVar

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
from .bridge import is_asyncio_cancel
from .current import begin_wait, find_runner, require_runner
from .engine import IDLE, Engine
from .errors import TaskCancelled, without_cancelled
from .interrupts import call_user
from .runner import Group, Runner
from .spreading import refresh
from .waiter import Queue, Waiter, wake_all

T = TypeVar("T")


@uninterruptible
class Task(Generic[R]):
    """A function that runs beside others. `Nursery.start_soon` makes one."""

    __slots__ = (
        "__weakref__", "_args", "_awaited", "_cancel_called", "_context", "_daemon", "_error",
        "_fn", "_group", "_kept_by", "_name", "_origin", "_runner", "_taken", "_value", "_waiters",
    )  # fmt: skip

    def __init__(
        self,
        group: Group,
        fn: Any,
        args: tuple[Any, ...],
        origin: CodeType | str,
        name: object = None,
    ) -> None:
        self._origin = origin
        self._name = name
        self._fn = fn
        self._args = args
        self._context: Context = copy_context()
        self._group: Group | None = group  # None once it is done
        self._runner: Runner | None = None  # set while it has begun and is not done
        self._value: Any = NOTHING  # one that is done with no value and no error was cancelled
        self._error: BaseException | None = None
        self._cancel_called = self._daemon = False
        self._taken = False  # someone has seen its error
        self._kept_by: Failures | None = None  # who will raise its error if nobody sees it
        self._awaited = 0  # tasks that are waiting for it, or have yet to run since
        self._waiters: Queue | None = None

    def __repr__(self) -> str:
        state = "cancelled" if self.cancelled else "done" if self._error is None else "failed"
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
        return self._group is None and self._value is NOTHING and self._error is None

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
        self.exception()
        if self._error is not None:
            reraise(self._error)
        return value_of(self)

    def exception(self) -> BaseException | None:
        """Wait, and return what it raised, or None. Like `result`, it raises `TaskCancelled`."""
        self.wait()
        if self.cancelled:
            raise TaskCancelled(f"{self!r} has no result")
        take_error(self)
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

    def _as_runner(self) -> Runner:
        """Give it a coroutine, which it gets only for its first turn."""
        assert self._group is not None
        return Runner(task_fiber(_work, self._origin, self._context), self._group, self)

    def _resume(self) -> None:
        self._as_runner()._resume()

    def _finish(self, runner: Runner, error: BaseException | None) -> None:
        if (scope := runner._fiber.scope) is not None:
            error = scope._abandon(None, error, f"{self.name} ended")
        group, pass_on_cancel = runner.group, False
        if error is not None:
            closed = runner._fiber.dropped and isinstance(error, GeneratorExit)  # by exit
            error = error.with_traceback(user_traceback(error))
            self._error = (
                None if closed or is_asyncio_cancel(runner, error) else without_cancelled(error)
            )
            self._value = NOTHING
            if closed or without_cancelled(error) is not error:
                # A Cancelled that only this task's own cancel() explains goes no further.
                pass_on_cancel = group.cancelled or not self._cancel_called
        while runner.at_end:
            runner.at_end.popitem()[0]()
        self._group = self._runner = None
        del self._fn, self._args, self._context
        del group.children[self], runner.engine.tasks[self]
        if runner.interrupt is not None:  # it ended before it could be told
            runner.engine.interrupt, runner.interrupt = runner.interrupt, None
        if group.on_done is not None:
            group.on_done(self, self._error, pass_on_cancel)
        if self._waiters:
            wake_all(self._waiters)


def spawn(
    group: Group,
    fn: Callable[..., Any],
    args: tuple[Any, ...],
    name: object = None,
    wrapper: Callable[..., Any] | None = None,
) -> Task[Any]:
    """Make a task of `fn(*args)`, or of `wrapper(fn, *args)`, and put it in the ready queue."""
    origin = check_body(fn)
    if wrapper is not None:
        fn, args = wrapper, (fn, *args)
    task: Task[Any] = Task(group, fn, args, origin, name)
    engine = group.engine
    group.children[task] = engine.tasks[task] = None
    engine.ready.append(task)
    if engine.phase is IDLE:
        engine.rouse()
    return task


@uninterruptible
def _work() -> None:
    """Run a task, and then each next in line that has not begun: short ones need no switch."""
    fiber = running()
    runner = fiber.runner
    assert runner is not None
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
        if not ready or type(following := ready[0]) is not Task or monotonic() > engine.slice_end:
            break
        if not renew(fiber, following._origin, following._context):
            break
        task = runner.task = following
        assert task._group is not None
        runner.group, runner.cancel_called = task._group, task._cancel_called
        ready.popleft()
    # The runner is the fiber's handle. Freeing it would close the fiber, were it not disowned.
    fiber.disown()
    fiber.runner = None
    del runner.spare  # it refers back to the runner


class Failures:
    """Errors to be raised later. That of a task is forgotten as soon as someone takes it."""

    __slots__ = ("_errors",)

    def __init__(self) -> None:
        self._errors: dict[object, BaseException] = {}  # by task, if it has one

    def add(self, error: BaseException, task: Task[Any] | None = None) -> bool:
        """Keep an error, unless it has been taken already. Return whether it was kept."""
        if task is not None:
            if task._taken:
                return False
            task._kept_by = self
        self._errors[task or object()] = error
        return True

    def may_yet_be_taken(self) -> bool:
        """Tell whether a task that waited for one of the failed ones has yet to run."""
        return any(isinstance(key, Task) and key._awaited for key in list(self._errors))

    def drain(self) -> list[BaseException]:
        """Remove and return the errors, oldest first."""
        errors, self._errors = self._errors, {}
        return list(errors.values())


def take_error(task: Task[Any]) -> None:
    """Note that someone has seen the error with which a task has ended, or is about to."""
    task._taken = True
    if task._kept_by is not None:
        task._kept_by._errors.pop(task, None)


def value_of(task: Task[T]) -> T:
    """Return the value of a task that is done and did not fail, with no check for cancellation."""
    if task.cancelled:
        raise TaskCancelled(f"{task!r} has no result")
    value: T = task._value
    return value


def unstarted(engine: Engine) -> list[tuple[Task[Any], Group | None]]:
    """Return the engine's tasks that have yet to begin, each with its group."""
    return [(task, task._group) for task in list(engine.tasks) if task._runner is None]


def current_task() -> Task[Any]:
    """Return the running task. Plain code in a nursery or cancel scope counts as one."""
    return require_runner().task
