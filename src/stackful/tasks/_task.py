"""`Task`: what users hold of a running function."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Callable
from contextvars import copy_context
from typing import Any, Generic

from .._core import NOTHING, CoroutineError, Fiber, R, check_body, reraise, user_traceback
from ._current import begin_wait, find_strand, require_strand
from ._errors import TaskCancelled, without_cancelled
from ._sigint import call_user
from ._strand import Group, Strand, refresh
from ._waiter import Queue, Waiter, wake_all

_NO_YIELD = (
    "a task is not a generator, and no yield crosses one; "
    "send values through a Channel, or use tasks.produce()",
)


class Task(Generic[R]):
    """A function that runs beside others. `Nursery.start_soon` makes one."""

    __slots__ = (
        "__weakref__", "_awaited", "_cancelled", "_daemon", "_error", "_name", "_strand", "_taken",
        "_value", "_waiters",
    )  # fmt: skip
    __module__ = "stackful.tasks"

    def __init__(self, name: Any) -> None:
        self._name = name  # or the body's code, whose name is looked up only if wanted
        self._strand: Any = None  # None once it is done
        self._value: Any = None
        self._error: BaseException | None = None
        self._cancelled = False
        self._daemon = False
        self._awaited = 0  # tasks that are waiting for it, or have yet to run since
        self._taken = False  # someone has seen its error
        self._waiters: Queue | None = None

    def __repr__(self) -> str:
        state = "cancelled" if self._cancelled else "done" if self._error is None else "failed"
        return f"<Task {self.name} {state if self.done else 'pending'}>"

    @property
    def name(self) -> str:
        """The name that it was given, or else that of its function."""
        return str(getattr(self._name, "co_qualname", self._name))

    @property
    def done(self) -> bool:
        """Whether it has returned, failed or been cancelled."""
        return self._strand is None

    @property
    def cancelled(self) -> bool:
        """Whether it ended by being cancelled."""
        return self._cancelled

    def cancel(self) -> None:
        """Cancel it, as if a cancel scope enclosed its whole body."""
        strand = self._strand
        if strand is not None and strand.plain:
            raise CoroutineError("plain code cannot be cancelled as a task; cancel its scope")
        if strand is not None and not strand.cancel_called:
            strand.engine.check_thread("cancel a task")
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
        if self._strand is None:
            return None
        if self._strand is strand:
            raise CoroutineError(f"{self!r} cannot wait for itself; let another task wait for it")
        self._strand.engine.check_thread("wait for a task")
        return NOTHING

    def _enlist(self, waiter: Waiter) -> None:
        if self._waiters is None:
            self._waiters = OrderedDict()
        waiter.join(self._waiters, self)

    def _finish(self, value: Any, error: BaseException | None) -> None:
        strand, self._strand = self._strand, None
        fiber, group = strand._fiber, strand.group
        if fiber.scope is not None:
            error = fiber.scope._abandon(None, error, f"{self.name} ended")
        if error is None:
            self._value = value
        else:
            self._error = without_cancelled(error.with_traceback(user_traceback(error)))
            self._cancelled = self._error is None
        fiber.task = None
        del group.children[strand], strand.engine.strands[strand]
        if strand.interrupt is not None:  # it ended before it could be told
            strand.engine.interrupt = strand.interrupt
        # A Cancelled that only this task's own cancel() explains goes no further.
        relay = error is not self._error and (group.cancelled or not strand.cancel_called)
        group.on_done(self, relay)
        if self._waiters:
            wake_all(self._waiters)


def current_task() -> Task[Any]:
    """Return the running task. Plain code in a nursery or cancel scope counts as one."""
    strand = require_strand()
    if strand.task is None:
        strand.task = Task("plain code")
        strand.task._strand = strand
    task: Task[Any] = strand.task
    return task


def spawn(
    group: Group,
    fn: Callable[..., Any],
    args: tuple[Any, ...],
    name: object = None,
    wrapper: Callable[..., Any] | None = None,
) -> Task[Any]:
    """Make a task of `fn(*args)`, or of `wrapper(fn, *args)`, and queue it."""
    origin = check_body(fn)
    if wrapper is not None or type(origin) is str:  # a built-in has no frame of its own
        fn, args = wrapper or call_user, (fn, *args)
    fiber = Fiber(fn, args, origin)
    fiber.isolated, fiber.context, fiber.no_yields = True, copy_context(), _NO_YIELD
    task: Task[Any] = Task(origin if name is None else name)
    strand = task._strand = Strand(fiber, group, task)
    engine = group.engine
    group.children[strand] = engine.strands[strand] = None
    engine.ready.append(strand)
    if not engine.awake:
        engine.rouse()
    return task
