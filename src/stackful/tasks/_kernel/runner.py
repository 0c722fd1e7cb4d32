"""The engine's side of a task: its fiber, its wait, and whether it is cancelled.

A cancellation is a number, the *epoch* in which it came, and 0 stands for none. Our own waits only
ask whether that is 0. But asyncio's code is told once of each cancellation, and may then wait in
its clean-up, so a later cancellation must be distinguished from an earlier one. An epoch ends
whenever some code needs that distinction. In a program that never awaits, none ever ends.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Coroutine
from contextlib import suppress
from contextvars import Context
from typing import Any, Final, Protocol

from ..._base import CoroutineError, T, reraise, uninterruptible
from ..._core import Envelope, Fiber, Scheduled, running, wait, why_cannot_suspend, without_reason
from .engine import Engine
from .errors import Cancelled, cancelled
from .listeners import announce, listeners
from .waiter import Waiter

BUDGET: Final = 64  # operations that a task may finish without a switch
epoch: Final = [1]  # the present one, in a list so that other modules see it change
_epoch_lock: Final = threading.RLock()  # all threads share the epoch, which must never go back
_IN_ASYNC_CODE: Final = (
    "this is inside an `async def`, which expects other tasks to run only at its `await`s; "
    "call it with `await stackful.aio.call(fn)`"
)
_ONLY_IN_ASYNC_CODE: Final = (_IN_ASYNC_CODE,)

Steps = Coroutine[Any, Any, Any]


def end_epoch() -> int:
    """Return the number that no cancellation so far exceeds, and that all later ones will."""
    with _epoch_lock:
        epoch[0] += 1
        return epoch[0] - 1


class ScopeLike(Protocol):
    """What this file needs of a `CancelScope`, which is built on it."""

    _latest: int
    _hidden: int
    _engine: Engine | None

    def _arm_outwards(self, engine: Engine) -> None: ...


class GroupLike(Protocol):
    """What runners and cancel scopes need of a `Group`, which is built on them."""

    engine: Engine
    cancelled: int
    starting: bool
    owner: object

    def runners(self) -> list[Runner]: ...


class TaskLike(Protocol):
    """What the users of a runner need of its `Task`, which is built on it."""

    _cancel_called: int
    _context: Context
    _value: Any
    _error: BaseException | None

    @property
    def name(self) -> str: ...
    @property
    def done(self) -> bool: ...
    def _take_error(self) -> None: ...


class Proxy(Protocol):
    """What stands for a task in another library, which may cancel it with errors of its own."""

    def is_own_cancel(self, error: BaseException) -> bool:
        """Tell whether `error` is how that library cancels this task."""

    def takes_back(self, error: BaseException | None, since: int) -> bool:
        """A scope cancelled in epoch `since` ends: tell if `error` is that library's Cancelled."""

    def end(self) -> None:
        """Take on the outcome of the task, which is ending."""


@uninterruptible
class Runner(Scheduled):
    """The handle of the coroutine that runs a task."""

    __slots__ = (
        "at_end", "budget", "cancelled", "engine", "group", "holder", "interrupt", "is_heard",
        "proxy", "reusable_waiter", "task", "waiter",
    )  # fmt: skip

    _thread_advice = "call it on its loop's thread"

    def __init__(self, fiber: Fiber, group: GroupLike, task: TaskLike) -> None:
        self._fiber = fiber
        self.group = group
        self.engine = group.engine
        self.task = task
        self.holder: object = task  # the owner of a lock that it takes
        # The epoch of the latest cancellation of the task or its group. `propagate` keeps it.
        self.cancelled = max(task._cancel_called, group.cancelled)
        self.waiter: Waiter | None = None
        self.budget = BUDGET
        self.reusable_waiter = Waiter(self, "")  # for each wait in one queue: see `Waiter.park`
        self.interrupt: BaseException | None = None  # raised by its next wait, even if shielded
        # Called, and then forgotten, as the task ends. They must not wait or raise.
        self.at_end: dict[Callable[[], object], None] = {}
        self.proxy: Proxy | None = None
        self.is_heard = False  # listeners were told as this turn began, and will be as it ends
        fiber.runner = self

    def pause(self, requeue: bool) -> None:
        """Suspend the task until it is woken. With `requeue`, just go to the back of the queue."""
        engine = self.engine
        if engine.refuse_wait is not None:
            self.check_may_wait()
        if self.is_heard and self.may_wait():
            self.announce("suspend")
        if requeue:
            engine.ready.append(self)
        self.budget = BUDGET
        try:
            wait(self, engine.ready, engine.slice_end)
        except BaseException:
            with suppress(ValueError):
                engine.ready.remove(self)
            raise
        if self.proxy is not None:
            make_current = engine.make_current  # CPython is slow to call a slot as a method
            make_current(engine.loop, self.proxy)
        if listeners:
            self.announce("resume")

    def announce(self, event: str) -> None:
        """Tell the listeners. One that tries to wait must not disturb the task's own wait."""
        self.is_heard = event in ("start", "resume")
        waiter, reusable = self.waiter, self.reusable_waiter
        self.reusable_waiter = Waiter(self, "")
        try:
            announce(event, self.task)
        finally:
            self.waiter, self.reusable_waiter = waiter, reusable

    def end(self) -> None:
        """Call `at_end`, and end the proxy."""
        while self.at_end:
            hook, _ = self.at_end.popitem()
            hook()
        if self.proxy is not None:
            self.proxy.end()

    def step(self, here: Fiber, steps: Steps, error: BaseException | None) -> Any:
        """Run a coroutine to its next suspension on the running fiber, `here`, which may not wait.

        Return what it yields, or the `StopIteration` with which it ends.
        """
        before = here.no_waits
        here.no_waits = during = before + _ONLY_IN_ASYNC_CODE
        try:
            return steps.send(None) if error is None else steps.throw(error)
        except StopIteration as end:
            end.__traceback__ = None
            return end
        finally:
            if here.no_waits is during:
                here.no_waits = before
            else:  # the coroutine has entered or left a `no_yield` block
                here.no_waits = without_reason(here.no_waits, _IN_ASYNC_CODE)
            del error  # its traceback will own this frame

    def why_cannot_wait(self) -> str | None:
        """Say why the running code cannot suspend this task, or return None if it can."""
        fiber, ask_host = self._fiber, self.engine.refuse_wait
        if ask_host is not None and (reason := ask_host(fiber)):
            return reason
        return why_cannot_suspend(fiber, waiting=True)

    def may_wait(self) -> bool:
        """Tell whether the running code can suspend this task."""
        return self.why_cannot_wait() is None

    def check_may_wait(self) -> None:
        """Raise if the task cannot wait. Call it before starting what could not be undone."""
        if reason := self.why_cannot_wait():
            raise CoroutineError(f"cannot wait: {reason}")

    def cancellation(self) -> int:
        """Return the epoch of the latest cancellation of this task, which is running; or 0."""
        here, engine = running(), self.engine
        if (heap := engine.timers.heap) and heap[0][0] <= engine.now():
            engine.timers.fire(engine.now())  # a busy task may have outrun a deadline
        if here is self._fiber and here.scope is None:
            return self.cancelled
        return latest_cancellation(here, here.scope, engine)

    def check(self) -> None:
        """Raise this running task's pending interrupt, or `Cancelled` if it is cancelled."""
        if self.interrupt is not None:
            try:
                raise self.interrupt
            finally:
                self.interrupt = None
        if self.cancellation():
            raise cancelled()

    def is_stopped_by(self, error: BaseException, link: Fiber) -> bool:
        """Tell whether `error` is a cancellation that applies to a link of this task's chain."""
        ours = isinstance(error, Cancelled) and latest_cancellation(link, link.scope) > 0
        return ours or self.is_foreign_cancel(error)

    hear_cancellations = staticmethod(end_epoch)  # only those from now on exceed its result

    def interrupt_wait(self, waiter: Waiter | None) -> None:
        """End a wait with the pending interrupt, if there is one and the wait allows it."""
        if self.interrupt is not None and waiter is not None and waiter.abort(self.interrupt):
            self.interrupt = None

    def raise_later(self, stop: BaseException) -> None:
        """Put `stop` off until the next wait, so that the caller can still return its value."""
        if self.interrupt is None and not isinstance(stop, Cancelled):  # its scope raises that anew
            self.interrupt = stop.with_traceback(None)

    def is_foreign_cancel(self, error: BaseException) -> bool:
        """Tell whether `error` is another library's cancellation of this task, as by asyncio."""
        return self.proxy is not None and self.proxy.is_own_cancel(error)

    def override_yields(self, override: Callable[..., Any]) -> None:
        """Have `yield_` call `override` in this task, for the rest of its life."""
        self._fiber.override_yields(override)

    def detach(self, successor: Runner | None) -> None:
        """Make `successor` the plain code's runner, unless this one has been replaced already."""
        if self._fiber.runner is self:
            self._fiber.runner = successor

    def _settle(self, envelope: Envelope) -> None:
        if envelope.is_error:  # not the task's own error, but the scheduler's
            reraise(envelope.take())


def runner_of(link: Fiber | None) -> Runner | None:
    """Return the task that a fiber runs under, if it is on a task's chain."""
    while link is not None and link.runner is None:
        link = link.parent
    return None if link is None else link.runner


def task_of(link: Fiber | None) -> Runner | None:
    """Like `runner_of`, but give None for plain code, even while that has a loop open."""
    while link is not None and not link.scheduled:
        link = link.parent
    return None if link is None else link.runner


def latest_cancellation(link: Fiber, scope: ScopeLike | None, engine: Engine | None = None) -> int:
    """Return the epoch of the latest cancellation that reaches code in `scope` on `link`, or 0.

    It looks at the scopes of each fiber from `link` out to the task's own, and then at the task.

    A scope belongs to a coroutine, which may pass between tasks and loops. So deadlines become
    timers only here, when a task that is about to wait under them passes its `engine`.
    """
    latest = hidden = 0
    while True:
        if scope is not None:
            if engine is not None and scope._engine is not engine:
                scope._arm_outwards(engine)
            if scope._latest > hidden and scope._latest > latest:
                latest = scope._latest
            if scope._hidden > hidden:
                hidden = scope._hidden
        if link.runner is not None or link.parent is None:
            break
        link = link.parent
        scope = link.scope
    runner: Runner | None = link.runner
    if runner is not None and runner.cancelled > hidden and runner.cancelled > latest:
        return runner.cancelled
    return latest


def call_waiting(fn: Callable[[T], object], argument: T) -> None:
    """Call `fn(argument)`, and let it wait even inside an `async def`, where `step` forbids it."""
    refusing = [(link, link.no_waits) for link in running().chain() if link.no_waits]
    for link, reasons in refusing:
        link.no_waits = allow_async_waits(reasons)
    try:
        fn(argument)
    finally:
        for link, reasons in refusing:
            link.no_waits = reasons


def allow_async_waits(reasons: tuple[str, ...]) -> tuple[str, ...]:
    """Return a fiber's reasons against waiting, less the one that `step` adds."""
    return tuple(reason for reason in reasons if reason is not _IN_ASYNC_CODE)
