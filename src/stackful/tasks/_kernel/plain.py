"""Plain code as a task. It has no coroutine to suspend, so it waits by running the loop."""

from __future__ import annotations

import abc
import asyncio
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from importlib import import_module
from typing import Any, Final, TypeVar

from ..._base import CoroutineError, reraise, uninterruptible
from ..._core import Fiber, running
from .._asyncio.private import Current, outside_asyncio, swap_current, wakeup_descriptor
from .cancel import CancelScope
from .clock import Clock
from .current import can_wait, outermost_scope
from .deadlock import deadlock_error, interrupt_leaves, is_stuck, uses_asyncio
from .engine import IDLE, PAUSED, Engine
from .errors import mark_signalled
from .interrupts import on_main_thread, protect, unprotect, users_handlers
from .nurseries import Joiner
from .runner import BUDGET, Group, Runner
from .task import Task
from .waiter import Forever

T = TypeVar("T")

_IN_A_CELL: Final = (
    "that would leave a notebook's loop hidden by the one of this await_(); open the cancel "
    "scope around the code that takes the items, or use tasks.produce()"
)
# A handler for one of these that is older than the block is a watchdog's or a profiler's.
_TIMERS: Final = [getattr(signal, name, 0) for name in ("SIGALRM", "SIGPROF", "SIGVTALRM")]


class PlainRunner(Runner):
    """Stands for the code at the root of a chain."""

    __slots__ = ("_before_steps", "_steps")

    engine: PlainEngine

    def __init__(self, root: Fiber, engine: PlainEngine) -> None:
        group = Group(engine)
        super().__init__(root, group, Task(group, None, (), "plain code"))
        self.task._runner = self
        self.plain = True
        self._steps = 0  # under way; one may be suspended in a callback that yielded
        self._before_steps: tuple[Current, tuple[Any, ...]] | None = None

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

    def step(self, advance: Callable[[Any], T], argument: object) -> T:
        """For the step, show asyncio the loop as running, and this as its current task."""
        if self._before_steps is None:
            current = swap_current(self.engine.loop, self.proxy)
            self._before_steps = current, sys.get_asyncgen_hooks()
            sys.set_asyncgen_hooks(*self.engine.hooks)
        (hidden_loop, _), _ = self._before_steps
        scope = None if hidden_loop is None else outermost_scope()
        owner = None if scope is None else scope._fiber
        if owner is not None:
            owner.bar(_IN_A_CELL, waits=False)
        self._steps += 1
        try:
            return super().step(advance, argument)
        finally:
            del argument
            self._steps -= 1
            if owner is not None:
                owner.unbar(_IN_A_CELL)
            if not self._steps:
                self.end_steps()

    def end_steps(self) -> None:
        """Put back what asyncio saw before."""
        if self._before_steps is not None:
            (current, hooks), self._before_steps = self._before_steps, None
            swap_current(*current)
            sys.set_asyncgen_hooks(*hooks)

    def _resume(self, value: Any = None) -> bool:
        self.engine.phase = PAUSED
        self.engine.loop.stop()
        return True


@uninterruptible
class PlainEngine(Engine, abc.ABC):
    """An engine that plain code drives. It lasts while any scope that holds it is open."""

    loop: asyncio.AbstractEventLoop
    hooks: tuple[Any, Any]  # for async generators: at the first step, and at a drop

    def __init__(self, root: Fiber, loop: asyncio.AbstractEventLoop, clock: Clock) -> None:
        super().__init__(loop, loop, clock)
        self.thread = root.thread.ident
        self.phase = PAUSED
        self.main_task: Task[Any] | None = None  # that of run()
        self._holders: set[CancelScope] = set()
        self._earlier = root.runner  # of a loop that a suspended generator's scope holds
        protect(self)
        self.runner = PlainRunner(root, self)
        self._watchdogs = [each for n, each in users_handlers(self).items() if n in _TIMERS]
        self._wakeup = wakeup_descriptor(loop) if on_main_thread() else None

    @abc.abstractmethod
    def wind_up(self, *, used: bool) -> None:
        """End what was started on the asyncio loop, if it was `used`, and let go of that."""

    def drive(self) -> None:
        """Run the loop until it is the plain code's turn."""
        protect(self)
        self.phase = IDLE
        self.rouse(awake=True)
        outer, library = swap_current(None, None), _name_library("asyncio")
        try:
            self._set_wakeup(listen=True)
            while self.phase is not PAUSED:
                try:
                    self.loop.run_forever()
                except BaseException as stop:  # from a signal handler, or an asyncio callback
                    if self.loop.is_closed() or self.loop.is_running():
                        raise
                    mark_signalled(stop)
                    self.interrupt = stop
                    self.nudge()
        finally:
            self.phase = PAUSED
            self._set_wakeup(listen=False)
            _name_library(library)
            swap_current(*outer)

    def _set_wakeup(self, *, listen: bool) -> None:
        """Have a signal wake the loop even if it lands on another thread, or before the poll."""
        if self._wakeup is not None:
            earlier = signal.set_wakeup_fd(
                self._wakeup if listen else -1, warn_on_full_buffer=False
            )
            if earlier != -1 and (listen or earlier != self._wakeup):  # someone else listens
                signal.set_wakeup_fd(earlier, warn_on_full_buffer=False)

    def pass_on_interrupt(self) -> bool:
        error, self.interrupt = self.interrupt, None
        assert error is not None
        self._stop_main(error)
        return True

    def on_idle(self) -> None:
        main = self._main()
        if isinstance(main.waiter, Forever) or self.neighbours():  # a thread may submit to one
            return
        if any(each not in self._watchdogs for each in users_handlers(self).values()):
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
            if main.interrupt not in (None, error) and error.__context__ is None:
                error.__context__ = main.interrupt  # an earlier one that it has yet to raise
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
        if self._holders or self.inherited:
            return
        self.runner.end_steps()
        with outside_asyncio():
            try:
                self._retire()
                self.wind_up(used=uses_asyncio(self))
            except BaseException:
                self.loop.close()  # what is left on it is unknown
                raise
        if (error := self.interrupt or self.runner.interrupt) is not None:
            self.interrupt = self.runner.interrupt = None
            reraise(error)

    def _retire(self) -> None:
        try:
            while self.tasks:  # the cancelled children of a misnested nursery
                next(iter(self.tasks))._join(self.runner)
            for hook in [*self.runner.at_end, *self.at_close]:
                hook()
        finally:
            self.close()
            root, earlier = self.runner._fiber, self._earlier
            if root.runner is self.runner:
                root.runner = earlier if earlier and not earlier.engine.closed else None
            unprotect(self)  # before winding up, in which asyncio may wait long for its threads


def _name_library(name: str | None) -> str | None:
    """Tell anyio what runs, and return what did. Its sniffio knows asyncio only by a task."""
    if "anyio" not in sys.modules or (thread := _sniffios_state()) is None:
        return None
    earlier: str | None = thread.name
    thread.name = name
    return earlier


@cache
def _sniffios_state() -> Any:
    with suppress(ImportError, AttributeError):  # without it, anyio asks for the running loop
        return import_module("sniffio").thread_local


@contextmanager
def apart() -> Iterator[None]:
    """Hide a running asyncio loop, and the scopes of whoever drives it, from a new loop."""
    if can_wait():
        raise CoroutineError(
            "run() cannot be called inside a task, a nursery or a cancel scope; call the "
            "function directly, or in an `async def` with `await stackful.aio.call(fn)`"
        )
    hidden = [(link, link.scope) for link in running().chain()]
    for link, _ in hidden:
        link.scope = None
    try:
        with outside_asyncio():
            yield
    finally:
        for link, scope in hidden:
            link.scope = scope
        driver = hidden[-1][0].runner  # one of its scopes may have been cancelled meanwhile
        if driver is not None and driver.waiter is not None and driver.is_cancelled():
            driver.cancel_wait()
