"""Plain code as a task. It has no coroutine to suspend, so it waits by running the loop."""

from __future__ import annotations

import signal
import sys
from contextlib import suppress
from typing import Any, Final, cast

from ..._base import CoroutineError, keep_context, reraise, uninterruptible
from ..._core import Fiber, NoYield, running
from .._asyncio.private import AsCurrent, Current, Loop, abandon_loop, swap_current
from .._kernel import (
    BUDGET,
    CancelScope,
    Clock,
    Group,
    Runner,
    Steps,
    Task,
    mark_signalled,
    outermost_scope,
)
from .._system.interrupts import protect, unprotect, users_handlers
from .._system.wakeup import Wakeup
from .deadlock import deadlock_error, interrupt_leaves, is_stuck, may_have_asyncio_work
from .engines import LoopEngine
from .hubs import share_thread
from .loop import OwnLoop

_IN_A_CELL: Final = (
    "that would leave a notebook's loop hidden by the one of this await_(); open the cancel "
    "scope around the code that takes the items, or use tasks.produce()"
)
# If one of these signals had a handler before the engine began, that is a watchdog's or a
# profiler's. It will wake no task, so it must not keep a deadlock from being reported.
_TIMERS: Final = [getattr(signal, name, 0) for name in ("SIGALRM", "SIGPROF", "SIGVTALRM")]


class _PlainTask(Task[Any]):
    """What `current_task` gives in plain code."""

    __slots__ = ()

    def cancel(self) -> None:
        raise CoroutineError("plain code cannot be cancelled as a task; cancel its scope")


@uninterruptible
class PlainRunner(Runner):
    """Stands for the code at the root of a chain.

    That code has a running loop, and is asyncio's current task, only while it steps an awaitable.
    """

    engine: PlainEngine

    def __init__(self, root: Fiber, engine: PlainEngine) -> None:
        group = Group(engine)
        task = _PlainTask(group, None, (), "plain code")
        super().__init__(root, group, task)
        task._runner = self
        self.holder = root  # which outlives this loop
        self._steps = 0  # how many are under way; one may be suspended in a callback that yielded
        self._before_steps: tuple[Current, tuple[Any, ...]] | None = None

    def pause(self, requeue: bool) -> None:
        """Run the loop until it is the plain code's turn."""
        self.check_may_wait()
        if requeue:
            self.engine.ready.append(self)
        self.budget = BUDGET
        self.hide_loop()  # a task may resume a suspended step, and so end it
        try:
            self.engine.drive()
        except BaseException:
            with suppress(ValueError):
                self.engine.ready.remove(self)
            raise
        finally:
            if self._steps and self.engine.is_held:
                self._show_loop()

    def step(self, here: Fiber, steps: Steps, error: BaseException | None) -> Any:
        """Step an awaitable, showing asyncio our loop as running and plain code as its task."""
        hidden_loop = self._show_loop()
        # If the step hides another loop, no yield may suspend it and leave that loop hidden.
        scope = None if hidden_loop is None else outermost_scope()
        owner = None if scope is None else scope._fiber
        self._steps += 1
        try:
            if owner is None:
                return super().step(here, steps, error)
            with NoYield(_IN_A_CELL, waits=False, fiber=owner):
                return super().step(here, steps, error)
        finally:
            del error
            self._steps -= 1
            if not self._steps:
                self.hide_loop()

    def _show_loop(self) -> Loop | None:
        """Set the running loop, current task and generator hooks. Return the loop that it hides."""
        if self._before_steps is None:
            current = swap_current(self.engine.loop, cast(Any, self.proxy))
            self._before_steps = current, sys.get_asyncgen_hooks()
            sys.set_asyncgen_hooks(*self.engine.generators.hooks)
        (hidden_loop, _), _ = self._before_steps
        return hidden_loop

    def hide_loop(self) -> None:
        """Put back what `_show_loop` has replaced."""
        if self._before_steps is not None:
            (current, hooks), self._before_steps = self._before_steps, None
            swap_current(*current)
            sys.set_asyncgen_hooks(*hooks)

    def _resume(self, value: Any = None) -> bool:
        self.engine.pause()
        self.engine.loop.stop()
        return True


@uninterruptible
class PlainEngine(LoopEngine):
    """An engine that plain code drives. It lasts while any scope that holds it is open."""

    loop: Loop
    reports_deadlock = True

    def __init__(self, own: OwnLoop, clock: Clock) -> None:
        super().__init__(own.loop, own.loop, clock)
        self._own = own
        self.generators = own.generators
        root = running().root()
        self.thread = root.thread.ident
        self.pause()
        self.main_task: Task[Any] | None = None  # that of run()
        self._holders: set[CancelScope] = set()
        self._earlier: Runner | None = root.runner  # of a loop that a suspended generator holds
        self._sharing = share_thread(self.loop)
        protect(self)
        self.runner = PlainRunner(root, self)
        self._watchdogs = [each for n, each in users_handlers(self).items() if n in _TIMERS]
        self._wakeup = Wakeup(self.loop)

    def drive(self) -> None:
        """Run the loop until it is the plain code's turn."""
        protect(self)
        self.unpause()
        outer = swap_current(None, None)
        try:
            self._wakeup.listen()
            while self.phase != "paused":
                try:
                    self.loop.run_forever()
                except BaseException as stop:  # from a signal handler, or an asyncio callback
                    if self.loop.is_closed() or self.loop.is_running():
                        raise
                    mark_signalled(stop)
                    self.interrupt = stop
                    self.wake_host()
        finally:
            self.pause()
            self._wakeup.stop()
            swap_current(*outer)

    def disown(self) -> None:
        super().disown()
        self._wakeup.stop(forked=True)
        abandon_loop(self.loop)

    def pass_on_interrupt(self) -> bool:
        error, self.interrupt = self.interrupt, None
        assert error is not None
        self._stop_main(error)
        return True

    def on_idle(self) -> None:
        main = self._main()
        # It is no deadlock if the main task means to wait for ever, if a thread could submit work
        # to a scheduler on this loop, or if a signal's handler could wake a task.
        if (main.waiter and main.waiter.endless) or self.neighbours():
            return
        if any(each not in self._watchdogs for each in users_handlers(self).values()):
            return
        if is_stuck(self):
            first = [main] if main is self.runner else []  # it is not one of the engine's tasks
            self._stop_main(deadlock_error(self, *first))
        else:
            self.uses_asyncio = True

    def _main(self) -> Runner:
        """Return the task that hears of control-C and of deadlock."""
        if self.main_task is not None and self.main_task._runner is not None:
            return self.main_task._runner
        return self.runner

    def _stop_main(self, error: BaseException) -> None:
        """Raise control-C, a deadlock or the like in the main task, at its present or next wait."""
        main = self._main()
        if main.waiter is not None and main.waiter.has_heard(error):
            # It is already stopping, and shielded tasks keep it waiting. So raise it in those.
            interrupt_leaves(self, error)
            return
        earlier = main.interrupt if main.interrupt is not error else None  # not yet raised
        keep_context(error, earlier)
        main.interrupt = error
        main.interrupt_wait(main.waiter)
        # A second interrupt ends even a wait that cannot be called off, such as that for a thread.
        repeated = earlier is not None and not main.is_foreign_cancel(earlier)
        if repeated and main.waiter is not None and main.waiter.fail(error):
            main.interrupt = None

    @property
    def is_held(self) -> bool:
        """Whether a scope keeps it open."""
        return bool(self._holders)

    def hold(self, scope: CancelScope) -> None:
        """Stay open until `scope` ends."""
        if scope not in self._holders:
            self._holders.add(scope)
            scope._call_at_close(self.release)

    def release(self, scope: CancelScope) -> None:
        """Close, if `scope` was the last to hold it."""
        self._holders.discard(scope)
        if self._holders or self.inherited:
            return
        self.runner.hide_loop()
        with AsCurrent(None, None), self._sharing:
            try:
                self._retire()
                self._own.wind_up(used=may_have_asyncio_work(self))
            except BaseException:
                self._own.close()  # what is left on the loop is unknown
                raise
            del self._own  # a channel may keep this engine for longer than the thread lasts
        error = self.runner.interrupt if self.interrupt is None else self.interrupt
        if error is not None:
            self.interrupt = self.runner.interrupt = None
            reraise(error)

    def _retire(self) -> None:
        """Wait for the last tasks, close the engine, and stop treating plain code as a task."""
        try:
            while self.tasks:  # the cancelled children of a misnested nursery
                cast("Task[Any]", next(iter(self.tasks)))._join(self.runner)
            self.runner.end()
            for hook in list(self.at_close):
                hook()
        finally:
            self.close()
            earlier = self._earlier
            self.runner.detach(earlier if earlier and not earlier.engine.closed else None)
            unprotect(self)  # before winding up, in which asyncio may wait long for its threads
