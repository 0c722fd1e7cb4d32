"""Plain code as a task. It has no coroutine to suspend, so it waits by running the loop."""

from __future__ import annotations

import abc
import asyncio
from typing import Any

from ..._base import reraise, uninterruptible
from ..._core import Fiber
from .cancel import CancelScope
from .clock import Clock
from .deadlock import deadlock_error, interrupt_leaves, is_stuck
from .engine import IDLE, PAUSED, Engine
from .internals import running_loop
from .interrupts import protect, unprotect
from .nurseries import Joiner
from .runner import BUDGET, Group, Runner
from .task import Task
from .waiter import Forever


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
        self._displaced = root.runner  # of a loop that a suspended generator's scope holds
        self.runner = PlainRunner(root, self)
        protect(self)

    @abc.abstractmethod
    def wind_up(self) -> None:
        """End what was started on the asyncio loop, now that the tasks are done."""

    @abc.abstractmethod
    def give_up_loop(self) -> None:
        """Let go of the asyncio loop. This comes last, whatever has failed."""

    def drive(self) -> None:
        """Run the loop until it is the plain code's turn."""
        self.phase = IDLE
        self.rouse()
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
        try:
            if running_loop() is None:
                self._finish_tasks()
                unprotect(self)  # asyncio may wait here for its threads, however long
                self.wind_up()
        finally:
            self.close()
            root, earlier = self.runner._fiber, self._displaced
            if root.runner is self.runner:
                root.runner = earlier if earlier and not earlier.engine.closed else None
            unprotect(self)
            self.give_up_loop()
        if (error := self.interrupt or self.runner.interrupt) is not None:
            self.interrupt = self.runner.interrupt = None
            reraise(error)

    def _finish_tasks(self) -> None:
        while self.tasks:  # the cancelled children of a misnested nursery
            next(iter(self.tasks))._join(self.runner)
        for hook in [*self.runner.at_end, *self.at_close]:
            hook()
