"""Plain code as a task. It has no coroutine to suspend, so it waits by running the loop."""

from __future__ import annotations

import abc
import asyncio
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Final

from ..._base import reraise, uninterruptible
from ..._core import Fiber, running
from .cancel import CancelScope
from .clock import Clock
from .current import outermost_scope
from .deadlock import deadlock_error, interrupt_leaves, is_stuck
from .engine import IDLE, PAUSED, Engine
from .internals import Current, swap_current
from .interrupts import protect, unprotect
from .nurseries import Joiner
from .runner import BUDGET, Group, Runner, refresh
from .task import Task
from .waiter import Forever

_IN_A_CELL: Final = (
    "that would leave a notebook's loop hidden by the one of this await_(); open the cancel "
    "scope around the code that takes the items, or use tasks.produce()"
)


@uninterruptible
class PlainRunner(Runner):
    """Stands for the code at the root of a chain."""

    __slots__ = ()

    engine: PlainEngine

    def __init__(self, root: Fiber, engine: PlainEngine) -> None:
        group = Group(engine)
        super().__init__(root, group, Task(group, None, (), "plain code"))
        self.task._runner = self
        self.plain = True

    def pause(self, requeue: bool) -> None:
        self.check_may_wait()
        if requeue:
            self.engine.ready.append(self)
        self.budget = BUDGET
        try:
            self.engine.drive()
        except BaseException:
            self._unqueue()
            raise

    def _resume(self, value: Any = None) -> bool:
        self.engine.phase = PAUSED
        self.engine.loop.stop()
        return True


@uninterruptible
class PlainEngine(Engine, abc.ABC):
    """An engine that plain code drives. It lasts while any scope that holds it is open."""

    loop: asyncio.AbstractEventLoop

    def __init__(self, root: Fiber, loop: asyncio.AbstractEventLoop, clock: Clock) -> None:
        super().__init__(loop, loop, clock)
        self.thread = root.thread.ident
        self.phase = PAUSED
        self.main_task: Task[Any] | None = None  # that of run()
        self._holders: set[CancelScope] = set()
        self._earlier = root.runner  # of a loop that a suspended generator's scope holds
        self._steps = 0  # of awaitables; one may be suspended in a callback that yielded
        self._before_steps: tuple[Current, Any] | None = None
        self.runner = PlainRunner(root, self)
        protect(self)

    @abc.abstractmethod
    def wind_up(self) -> None:
        """End what was started on the asyncio loop, now that the tasks are done."""

    @abc.abstractmethod
    def give_up_loop(self, *, whole: bool) -> None:
        """Let go of the asyncio loop, which is `whole` unless winding up failed."""

    @abc.abstractmethod
    def hook_async_generators(self) -> None:
        """Set the hooks for async generators that the loop has when it runs."""

    @contextmanager
    def stepping(self) -> Iterator[None]:
        """Show asyncio the loop as running, and the plain code as its task."""
        if self._before_steps is None:
            hooks = sys.get_asyncgen_hooks()
            self._before_steps = swap_current(self.loop, self.runner.stand_in), hooks
            self.hook_async_generators()
        scope = outermost_scope() if self._before_steps[0][0] else None
        owner = scope and scope._fiber
        if owner:
            owner.bar(_IN_A_CELL, waits=False)
        self._steps += 1
        try:
            yield
        finally:
            self._steps -= 1
            if owner:
                owner.unbar(_IN_A_CELL)
            if not self._steps:
                self._stop_stepping()

    def _stop_stepping(self) -> None:
        if self._before_steps is not None:
            (current, hooks), self._before_steps = self._before_steps, None
            swap_current(*current)
            sys.set_asyncgen_hooks(*hooks)

    def drive(self) -> None:
        """Run the loop until it is the plain code's turn."""
        self.phase = IDLE
        self.rouse()
        outer = swap_current(None, None)
        try:
            while self.phase is not PAUSED:
                try:
                    self.loop.run_forever()
                except BaseException as stop:  # from a signal handler, or an asyncio callback
                    if self.loop.is_closed() or self.loop.is_running():
                        raise
                    self.interrupt = stop
                    self.nudge()
        finally:
            self.phase = PAUSED
            swap_current(*outer)

    def pass_on_interrupt(self) -> bool:
        error, self.interrupt = self.interrupt, None
        assert error is not None
        self._stop_main(error)
        return True

    def on_idle(self) -> None:
        main = self._main()
        if isinstance(main.waiter, Forever):
            return
        if is_stuck(self):
            self._stop_main(deadlock_error(self, main) if main.plain else deadlock_error(self))
        else:
            self.open_world = True

    def _main(self) -> Runner:
        """Return the task that hears of control-C and of deadlock."""
        return (self.main_task and self.main_task._runner) or self.runner

    def _stop_main(self, error: BaseException) -> None:
        main = self._main()
        if isinstance(main.waiter, Joiner) and main.waiter.has_heard(error):
            # Shielded tasks keep it waiting, so those must be told.
            interrupt_leaves(self, error)
        else:
            main.interrupt = error
            main.interrupt_wait(main.waiter)

    def hold(self, scope: CancelScope) -> None:
        """Stay open until `scope` ends."""
        if scope not in self._holders:
            self._holders.add(scope)
            scope._held += (self,)

    def release(self, scope: CancelScope) -> None:
        """Close, if `scope` was the last to hold it."""
        self._holders.discard(scope)
        if self._holders:
            return
        self._stop_stepping()
        outer, whole = swap_current(None, None), False
        try:
            self._finish_tasks()
            unprotect(self)  # asyncio may wait here for its threads, however long
            self.wind_up()
            whole = True
        finally:
            swap_current(*outer)
            self.close()
            root, earlier = self.runner._fiber, self._earlier
            if root.runner is self.runner:
                root.runner = earlier if earlier and not earlier.engine.closed else None
            unprotect(self)
            self.give_up_loop(whole=whole)
        if (error := self.interrupt or self.runner.interrupt) is not None:
            self.interrupt = self.runner.interrupt = None
            reraise(error)

    def _finish_tasks(self) -> None:
        while self.tasks:  # the cancelled children of a misnested nursery
            next(iter(self.tasks))._join(self.runner)
        for hook in [*self.runner.at_end, *self.at_close]:
            hook()


@uninterruptible
@contextmanager
def apart() -> Iterator[None]:
    """Hide a running asyncio loop, and the scopes of whoever drives it, from a new loop."""
    hidden = [(link, link.scope) for link in running().chain()]
    outer = swap_current(None, None)
    for link, _ in hidden:
        link.scope = None
    try:
        yield
    finally:
        for link, scope in hidden:
            link.scope = scope
        swap_current(*outer)
        if (driver := hidden[-1][0].runner) is not None:
            refresh(driver)  # one of its scopes may have been cancelled meanwhile
