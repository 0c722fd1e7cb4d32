"""`Task`: what users hold of a running function."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Callable
from contextvars import copy_context
from time import monotonic
from typing import Any, Generic

from .._base import NOTHING, CoroutineError, R, check_body, reraise, uninterruptible, user_traceback
from .._core import Fiber, renew, running
from ._current import begin_wait, find_strand, require_strand
from ._engine import Engine, listeners
from ._errors import TaskCancelled, without_cancelled
from ._sigint import call_user
from ._strand import Group, Strand, refresh
from ._waiter import Queue, Waiter, wake_all

_NO_YIELD = (
    "a task is not a generator, and no yield crosses one; "
    "send values through a Channel, or use tasks.produce()",
)


@uninterruptible
class Task(Generic[R]):
    """A function that runs beside others. `Nursery.start_soon` makes one."""

    __slots__ = (
        "__weakref__", "_args", "_awaited", "_cancel_called", "_cancelled", "_context", "_daemon",
        "_error", "_fn", "_group", "_name", "_origin", "_strand", "_taken", "_value", "_waiters",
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
        self._strand: Any = None  # set while it has begun and is not done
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
        strand = self._strand
        if strand is not None and strand.plain:
            raise CoroutineError("plain code cannot be cancelled as a task; cancel its scope")
        if self._group is not None and not self._cancel_called:
            self._group.engine.check_thread("cancel a task")
            self._cancel_called = True
            if strand is not None:
                strand.cancel_called = True
                refresh(strand)

    def wait(self) -> None:
        """Wait until it is done, however it ends. Once it is, plain code may call this too."""
        if self.done and find_strand() is None:
            return
        strand = begin_wait()
        if self._poll(strand) is NOTHING:
            self._join(strand)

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

    def _join(self, strand: Strand) -> None:
        waiter = Waiter(strand, "the end of", self)
        self._enlist(waiter)
        self._awaited += 1
        try:
            waiter.park()
        finally:
            self._awaited -= 1

    def _poll(self, strand: Strand) -> Any:
        if self._group is None:
            return None
        if self._strand is strand:
            raise CoroutineError(f"{self!r} cannot wait for itself; let another task wait for it")
        self._group.engine.check_thread("wait for a task")
        return NOTHING

    def _enlist(self, waiter: Waiter) -> None:
        if self._waiters is None:
            self._waiters = OrderedDict()
        waiter.join(self._waiters, self)

    def _resume(self) -> None:
        """Take its first turn. Only now does it get a coroutine."""
        fiber = Fiber(_work, (), self._origin)
        fiber.context = self._context
        fiber.isolated, fiber.no_yields = True, _NO_YIELD
        Strand(fiber, self._group, self)._resume()

    def _finish(self, strand: Strand, error: BaseException | None) -> None:
        if (scope := strand._fiber.scope) is not None:
            error = scope._abandon(None, error, f"{self.name} ended")
        group, relay = self._group, False
        if error is not None:
            closed = strand._fiber.dropped and isinstance(error, GeneratorExit)  # by exit
            error = error.with_traceback(user_traceback(error))
            self._error = None if closed else without_cancelled(error)
            self._cancelled = self._error is None
            # A Cancelled that only this task's own cancel() explains goes no further.
            relay = error is not self._error and (group.cancelled or not self._cancel_called)
        self._group = self._strand = self._fn = self._context = None
        self._args = ()
        del group.children[self], strand.engine.tasks[self]
        if strand.interrupt is not None:  # it ended before it could be told
            strand.engine.interrupt, strand.interrupt = strand.interrupt, None
        group.on_done(self, relay)
        if self._waiters:
            wake_all(self._waiters)


@uninterruptible
def _work() -> None:
    """Run a task, and then each next in line that has not begun: short ones need no switch."""
    fiber = running()
    strand = fiber.task
    task, engine = strand.task, strand.engine
    ready = engine.ready
    while True:
        task._strand = strand
        try:
            task._value = call_user(task._fn, *task._args)
        except BaseException as error:
            task._finish(strand, error)
            if fiber.dropped and task._error is not None:  # it is exit, and nobody else will hear
                reraise(task._error)
        else:
            task._finish(strand, None)
        if not ready or type(task := ready[0]) is not Task or listeners:
            break
        if monotonic() > engine.slice_end or not renew(fiber, task._origin, task._context):
            break
        strand.task, strand.group, strand.cancel_called = task, task._group, task._cancel_called
        ready.popleft()
    fiber.task = fiber.owner = strand.spare = None  # the handle may go now: that is no drop


@uninterruptible
def current_task() -> Task[Any]:
    """Return the running task. Plain code in a nursery or cancel scope counts as one."""
    strand = require_strand()
    if strand.task is None:
        strand.task = Task(Group(Engine(None)), int, (), "plain code")  # never run
        strand.task._strand = strand
    task: Task[Any] = strand.task
    return task
