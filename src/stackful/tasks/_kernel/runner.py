"""The scheduler's side of a task: its fiber, its wait, and whether it is cancelled."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from time import monotonic
from typing import TYPE_CHECKING, Any, Final, TypeVar

from ..._base import CoroutineError, reraise, uninterruptible
from ..._core import RAISE, Fiber, Handle, Signal, obstacle, running, wait
from .errors import cancelled
from .spreading import is_cancelled, refresh
from .waiter import Waiter

if TYPE_CHECKING:
    from .bridge import Proxy
    from .engine import Engine
    from .task import Task

T = TypeVar("T")

BUDGET: Final = 64  # operations that a task may finish without a switch
_IN_ASYNC_CODE: Final = (
    "this is inside an `async def`, which expects other tasks to run only at its `await`s; "
    "call it with `await stackful.aio.call(fn)`"
)


class Group:
    """The tasks under one nursery or scheduler."""

    __slots__ = ("cancelled", "children", "engine", "on_done", "starting")

    def __init__(
        self,
        engine: Engine,
        on_done: Callable[[Task[Any], BaseException | None, bool], None] | None = None,
    ) -> None:
        self.engine = engine
        # Hears of each task's end: with its error, and whether a `Cancelled` should travel on.
        self.on_done = on_done
        self.children: dict[Task[Any], None] = {}
        self.cancelled = False  # as seen from inside; `refresh` keeps it true to the scopes
        self.starting = False  # it holds a task of `Nursery.start` until that calls `started`

    def cancel(self) -> None:
        """Cancel a group that no scope reaches."""
        self.cancelled = True
        refresh(*self.runners())

    def runners(self) -> list[Runner]:
        """Return the runners of the children that have begun."""
        return [task._runner for task in self.children if task._runner is not None]


@uninterruptible
class Runner(Handle):
    """The handle of the coroutine that runs a task, and perhaps another after it."""

    __slots__ = (
        "at_end",
        "budget",
        "cancel_called",
        "engine",
        "group",
        "interrupt",
        "plain",
        "proxy",
        "spare",
        "task",
        "waiter",
    )  # fmt: skip

    _thread_advice = "call it on its loop's thread"

    def __init__(self, fiber: Fiber, group: Group, task: Task[Any]) -> None:
        self._fiber = fiber
        self.group = group
        self.engine = group.engine
        self.task = task
        self.plain = False  # it stands for plain code, which has no coroutine
        self.waiter: Waiter | None = None
        self.budget = BUDGET
        self.spare = Waiter(self, "")  # serves every wait in a single queue: see `Waiter.park`
        self.cancel_called = task._cancel_called
        self.interrupt: BaseException | None = None  # to raise at its next wait, shield or not
        # Called, and then forgotten, as the present task ends. They must not wait or raise.
        self.at_end: dict[Callable[[], object], None] = {}
        self.proxy: Proxy | None = None  # its `asyncio.Task`
        fiber.runner = self

    def pause(self, requeue: bool) -> None:
        """Let the others run until its turn: with `requeue`, at the back of the ready queue."""
        engine = self.engine
        if engine.veto is not None:
            self.check_may_wait()
        if requeue:
            engine.ready.append(self)
        self.budget = BUDGET
        try:
            wait(self._fiber, engine.ready if monotonic() < engine.slice_end else None)
        except BaseException:
            self._unqueue()
            raise

    def _unqueue(self) -> None:
        with suppress(ValueError):
            self.engine.ready.remove(self)

    def step(self, advance: Callable[[Any], T], argument: object) -> T:
        """Run an awaitable to its next suspension, on the task's own stack. It may not wait."""
        here = running()
        before = here.no_waits
        here.no_waits = (*before, _IN_ASYNC_CODE)
        try:
            return advance(argument)
        finally:
            here.no_waits = before
            del argument  # it may be an error, whose traceback will own this frame

    def obstacle(self) -> str | None:
        """Say why the running code cannot suspend this task, or return None if it can."""
        veto = self.engine.veto
        return obstacle(self._fiber, waiting=True) or (veto(self._fiber) if veto else None)

    def may_wait(self) -> bool:
        """Tell whether the running code can suspend this task."""
        return self.obstacle() is None

    def check_may_wait(self) -> None:
        """Refuse now a wait that would be refused later, after it had had effects."""
        if reason := self.obstacle():
            raise CoroutineError(f"cannot wait: {reason}")

    def is_cancelled(self) -> bool:
        """Tell whether this task, which is running, is in a cancelled scope."""
        here, engine = running(), self.engine
        if (heap := engine.timers.heap) and heap[0][0] <= engine.now():
            engine.timers.fire(engine.now())  # a busy task may have outrun a deadline
        if here is self._fiber and here.scope is None:
            return self.cancel_called or self.group.cancelled
        return is_cancelled(here, here.scope, engine)

    def check(self) -> None:
        """Raise whatever should stop this task, which is running."""
        if self.interrupt is not None:
            try:
                raise self.interrupt
            finally:
                self.interrupt = None
        if self.is_cancelled():
            raise cancelled()

    def cancel_wait(self) -> None:
        """End its wait with `Cancelled`, if it has one that allows that."""
        if self.waiter is not None and not self.waiter.shielded:
            self.waiter.abort(cancelled())

    def interrupt_wait(self, waiter: Waiter | None) -> None:
        """End a wait with the pending interrupt, if there is one and the wait allows it."""
        if self.interrupt is not None and waiter is not None and waiter.abort(self.interrupt):
            self.interrupt = None

    def _as_runner(self) -> Runner:
        return self

    def _settle(self, signal: Signal) -> None:
        if signal.kind is RAISE:  # not the task's own error, but the scheduler's
            reraise(signal.take())


def call_waiting(fn: Callable[[T], object], argument: T) -> None:
    """Call `fn(argument)`, and let it wait even if an awaited coroutine has called back."""
    barred = [(link, link.no_waits) for link in running().chain() if link.no_waits]
    for link, reasons in barred:
        link.no_waits = without_async_bar(reasons)
    try:
        fn(argument)
    finally:
        for link, reasons in barred:
            link.no_waits = reasons


def without_async_bar(reasons: tuple[str, ...]) -> tuple[str, ...]:
    """Return a fiber's reasons against waiting, less the one that `step` adds."""
    return tuple(reason for reason in reasons if reason is not _IN_ASYNC_CODE)
