"""`Task`: what users hold of a running function."""

from __future__ import annotations

from collections.abc import Callable
from contextvars import Context, copy_context
from types import CodeType
from typing import Any, Final, Generic, cast

from ..._base import NOTHING, CoroutineError, R, call_user, check_body, reraise, uninterruptible
from ..._base.frames import user_traceback
from ..._core import running
from .cancel import propagate
from .current import begin_wait, find_runner, require_runner
from .engine import Engine
from .errors import TaskCancelled, without_cancelled
from .listeners import listeners
from .runner import Runner, epoch
from .waiter import Queue, Waiter

Body = Callable[..., Any]
Origin = CodeType | str  # a body's code, or its name if it has none
# Called as each task ends, with its error and whether to pass a `Cancelled` on to the owner.
OnDone = Callable[["Task[Any]", BaseException | None, bool], None]

_NOT_A_GENERATOR: Final = (
    "a task is not a generator, and no yield crosses one; "
    "send values through a Channel, or use tasks.produce()"
)


class Group:
    """The tasks under one nursery or scheduler."""

    def __init__(self, engine: Engine, on_done: OnDone | None = None) -> None:
        self.engine = engine
        self.on_done = on_done
        self.children: dict[Task[Any], None] = {}
        self.cancelled = 0  # the epoch of its latest cancellation, kept current by `propagate`
        self.owner: object = None  # who waits for the tasks: a `Runner`, or another library's task
        self.starting = False  # it holds a task of `Nursery.start` until that calls `started`

    def cancel(self) -> None:
        """Cancel the tasks directly, for a group that has no open cancel scope."""
        self.cancelled = self.cancelled or epoch[0]
        propagate(*self.runners())

    def runners(self) -> list[Runner]:
        """Return the runners of the children that have begun."""
        return [task._runner for task in self.children if task._runner is not None]

    def spawn(
        self, fn: Body, args: tuple[Any, ...], name: object = None, wrapper: Body | None = None
    ) -> Task[Any]:
        """Make a task of `fn(*args)`, or of `wrapper(fn, *args)`, and put it in the ready queue."""
        origin = check_body(fn)
        if wrapper is not None:
            fn, args = wrapper, (fn, *args)
        engine = self.engine
        if engine.loop is not None and engine.loop.get_task_factory() is not None:
            fn, args = engine.apply_task_factory(_name_of(origin, name)), (fn, *args)
        task: Task[Any] = Task(self, fn, args, origin, name)
        self.children[task] = engine.tasks[task] = None
        engine.ready.append(task)
        if engine.phase == "idle":
            engine.request_turn()
        return task


@uninterruptible
class Task(Generic[R]):
    """A function that runs beside others. `Nursery.start_soon` makes one."""

    __slots__ = (
        "__weakref__", "_args", "_awaited", "_cancel_called", "_context", "_error", "_fn",
        "_group", "_kept_by", "_name", "_origin", "_runner", "_taken", "_value", "_waiters",
    )  # fmt: skip

    def __init__(
        self, group: Group, fn: Any, args: tuple[Any, ...], origin: Origin, name: object = None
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
        self._cancel_called = 0  # the epoch in which `cancel` was called, or 0
        self._taken = False  # someone has seen its error
        self._kept_by: Failures | None = None  # who will raise its error if nobody sees it
        self._awaited = 0  # how many tasks wait for it, or were woken and have yet to run
        self._waiters: Queue | None = None

    def __repr__(self) -> str:
        if not self.done:
            state = "pending"
        elif self.cancelled:
            state = "cancelled"
        else:
            state = "done" if self._error is None else "failed"
        return f"<Task {self.name} {state}>"

    @property
    def name(self) -> str:
        """The name that it was given, or else that of its function."""
        return _name_of(self._origin, self._name)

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
        if self._group is not None and not self._cancel_called:
            self._group.engine.check_thread("cancel a task")
            # Reuse a cancelled group's epoch, so that awaited clean-ups are not ended.
            self._cancel_in(self._group.cancelled)

    def _cancel_in(self, when: int = 0) -> None:
        """Cancel it in the epoch `when`, or in the present one, which ends awaited clean-ups."""
        self._cancel_called = when or epoch[0]
        if self._runner is not None:
            propagate(self._runner)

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
            reraise(cast(BaseException, self._error))
        return self._returned()

    def exception(self) -> BaseException | None:
        """Wait, and return what it raised, or None. Like `result`, it raises `TaskCancelled`."""
        self.wait()
        self._returned()
        self._take_error()
        return self._error

    def _take_error(self) -> None:
        """Note that someone has seen the error with which it has ended, or is about to."""
        self._taken = True
        if self._kept_by is not None:
            self._kept_by._errors.pop(self, None)

    def _returned(self) -> R:
        """Return its value, or raise if it was cancelled. Unlike `result`, this never waits."""
        if self.cancelled:
            raise TaskCancelled(f"{self!r} has no result, as it was cancelled; test `cancelled`")
        return cast(R, self._value)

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
            self._waiters = Queue()
        waiter.join(self._waiters, self)

    def _resume(self) -> None:
        """Begin. Its runner and coroutine are made only now, to save memory."""
        assert self._group is not None
        fiber = Runner._new_fiber(_work, self._origin, self._context, _NOT_A_GENERATOR)
        self._runner = Runner(fiber, self._group, self)
        self._runner._resume()

    def _finish(self, runner: Runner, error: BaseException | None) -> None:
        """Record how it ended, and tell its group and the tasks that wait for it."""
        if (scope := runner._fiber.scope) is not None:
            error = scope._abandon(None, error, f"{self.name} ended")
        group, pass_on_cancel = self._group, False
        assert group is not None
        if error is not None:
            closed = runner._fiber.dropped and isinstance(error, GeneratorExit)  # at program exit
            error = error.with_traceback(user_traceback(error))
            was_stopped = closed or runner.is_foreign_cancel(error)
            self._error = None if was_stopped else without_cancelled(error)
            self._value = NOTHING
            if closed or without_cancelled(error) is not error:
                # A Cancelled that only this task's own cancel() explains goes no further.
                pass_on_cancel = bool(group.cancelled) or not self._cancel_called
        runner.end()
        self._group = self._runner = None
        self._fn = self._args = self._context = NOTHING
        del group.children[self], runner.engine.tasks[self]
        if runner.interrupt is not None:  # it ended before it could be told
            runner.engine.interrupt, runner.interrupt = runner.interrupt, None
        if group.on_done is not None:
            group.on_done(self, self._error, pass_on_cancel)
        if self._waiters:
            self._waiters.wake_all()


def _name_of(origin: Origin, name: object) -> str:
    name = origin if name is None else name
    return str(getattr(name, "co_qualname", name))


@uninterruptible
def _work() -> None:
    """Be the body of a task's coroutine."""
    fiber = running()
    runner: Runner = fiber.runner
    task = cast("Task[Any]", runner.task)
    engine = runner.engine
    if engine.loop is not None:
        runner.proxy = engine.new_proxy(runner)
        engine.make_current(engine.loop, runner.proxy)
    if listeners:
        runner.announce("start")
    try:
        task._value = call_user(task._fn, task._args)
    except BaseException as error:
        task._finish(runner, error)
        if fiber.dropped and task._error is not None:  # at exit, nobody else would report it
            reraise(task._error)
    else:
        task._finish(runner, None)
    if runner.is_heard:
        runner.announce("finish")
    runner._disown()
    fiber.runner = None
    del runner.reusable_waiter  # it refers back to the runner


class Failures:
    """Errors to be raised later. A task's is dropped once someone has seen it, as by `result`."""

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


def tasks_of(engine: Engine) -> list[Task[Any]]:
    """Return the engine's tasks that have not finished, oldest first."""
    return cast("list[Task[Any]]", list(engine.tasks))


def current_task() -> Task[Any]:
    """Return the running task. Plain code in a nursery or cancel scope counts as one."""
    return cast("Task[Any]", require_runner().task)
