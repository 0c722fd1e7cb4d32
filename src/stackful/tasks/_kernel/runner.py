"""The scheduler's side of a task: its fiber, its wait, and whether it is cancelled."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from time import monotonic
from typing import Any

from ..._base import CoroutineError, reraise, uninterruptible
from ..._core import RAISE, Fiber, Handle, Signal, obstacle, running, wait
from .engine import Engine, listeners
from .errors import cancelled
from .waiter import BUDGET, Waiter


@uninterruptible
class Group:
    """The tasks under one nursery or scheduler."""

    __slots__ = ("cancelled", "children", "engine", "on_done")

    def __init__(self, engine: Engine, on_done: Callable[[Any, bool], None] | None = None) -> None:
        self.engine = engine
        self.on_done: Any = on_done
        self.children: dict[Any, None] = {}  # of Task
        self.cancelled = False  # as seen from inside; `refresh` keeps it true to the scopes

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
        "budget", "cancel_called", "engine", "group", "interrupt", "plain", "spare", "suspend",
        "task", "waiter",
    )  # fmt: skip

    _thread_advice = "call it on its loop's thread"

    def __init__(self, fiber: Fiber, group: Group, task: Any) -> None:
        self._fiber = fiber
        self.group = group
        self.engine = group.engine
        self.task = task
        self.plain = False
        self.suspend: Callable[[Fiber, Any], object] = wait  # lets the others run until its turn
        self.waiter: Waiter | None = None
        self.budget = BUDGET
        self.spare: Any = Waiter(self, "")  # serves every wait in a single queue
        self.cancel_called: bool = task is not None and task._cancel_called
        self.interrupt: BaseException | None = None  # to raise at its next wait, shield or not
        fiber.runner = self

    def step_aside(self) -> None:
        """Go to the back of the ready queue."""
        engine = self.engine
        engine.ready.append(self)
        self.budget = BUDGET
        try:
            self.suspend(
                self._fiber,
                engine.ready if monotonic() < engine.slice_end and not listeners else None,
            )
        except BaseException:
            with suppress(ValueError):
                engine.ready.remove(self)
            raise

    def spend(self) -> None:
        """Count an operation that did not wait, and step aside if there have been many."""
        self.budget -= 1
        if self.budget < 0 and obstacle(self._fiber, waiting=True) is None:
            self.step_aside()

    def check_may_wait(self) -> None:
        """Refuse now a wait that would be refused later, after it had had effects."""
        if reason := obstacle(self._fiber, waiting=True):
            raise CoroutineError(f"cannot wait: {reason}")

    def is_cancelled(self) -> bool:
        """Tell whether this task, which is running, is in a cancelled scope."""
        here = running()
        return is_cancelled(here, here.scope, self.engine)

    def check(self) -> None:
        """Raise whatever should stop this task, which is running."""
        if self.interrupt is not None:
            try:
                raise self.interrupt
            finally:
                self.interrupt = None
        here = running()
        if is_cancelled(here, here.scope, self.engine):
            raise cancelled()

    def interrupt_wait(self, waiter: Waiter | None) -> None:
        """End a wait with the pending interrupt, if there is one and the wait allows it."""
        if self.interrupt is not None and waiter is not None and waiter.abort(self.interrupt):
            self.interrupt = None

    def scopes(self) -> Iterator[Any]:
        """Yield the open scopes of its coroutine and of those it has resumed, outermost first."""
        link: Fiber | None = self._fiber
        while link is not None and link.runner in (None, self):
            scopes, scope = [], link.scope
            while scope is not None:
                scopes.append(scope)
                scope = scope._outer
            yield from reversed(scopes)
            link = link.child

    def _settle(self, signal: Signal) -> None:
        if signal.kind is RAISE:  # not the task's own error, but the scheduler's
            reraise(signal.take())


@uninterruptible
def runner_of(link: Fiber | None) -> Runner | None:
    """Return the task that a fiber runs under, if it is on a task's chain."""
    while link is not None and link.runner is None:
        link = link.parent
    return None if link is None else link.runner


@uninterruptible
def is_cancelled(link: Fiber, scope: Any, engine: Engine | None = None) -> bool:
    """Tell whether code is cancelled whose innermost scope on the fiber `link` is `scope`.

    A scope belongs to a coroutine, which may pass between tasks and loops. So its deadline is
    given to an engine only here, by a task that is about to wait under it.
    """
    verdict = None
    while True:
        while scope is not None:
            if engine is not None and scope._engine is not engine:
                scope._arm(engine)
            if verdict is None and (scope._cancelled or scope._shield):
                verdict = scope._cancelled
            scope = scope._outer
        if link.runner is not None or link.parent is None:
            break
        link = link.parent
        scope = link.scope
    if verdict is None:
        verdict = link.runner is not None and (
            link.runner.cancel_called or link.runner.group.cancelled
        )
    return bool(verdict)


@uninterruptible
def refresh(*runners: Runner) -> None:
    """Carry a change of cancellation down from these tasks, and end the waits that it reaches."""
    work = deque(runners)
    while work:
        runner = work.popleft()
        state = runner.cancel_called or runner.group.cancelled
        for scope in runner.scopes():
            state = scope._cancelled or (state and not scope._shield)
            if scope._group is not None and scope._group.cancelled != state:
                scope._group.cancelled = state
                work.extend(scope._group.runners())
        if state and runner.waiter is not None and not runner.waiter.shielded:
            runner.waiter.abort(cancelled())
