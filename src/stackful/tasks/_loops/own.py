"""A loop of our own, on which plain code waits as if it were a task."""

from __future__ import annotations

import asyncio
import copy
import math
from collections.abc import Callable
from typing import Any

from ..._base import reraise, uninterruptible
from ..._core import Fiber
from .._kernel import interrupts as _sigint
from .._kernel.clock import REAL_TIME, Clock
from .._kernel.engine import Engine
from .._kernel.errors import Deadlock
from .._kernel.runner import Group, Runner

FOREVER = "cancellation"  # the verb of sleep(inf)
JOIN = "the tasks of"  # the verb of a nursery's exit


@uninterruptible
class PlainRunner(Runner):
    """Plain code. It has no coroutine to suspend, so it waits by running the loop."""

    __slots__ = ()

    engine: OwnLoop

    def __init__(self, root: Fiber, group: Group) -> None:
        super().__init__(root, group, None)
        self.plain, self.suspend = True, self._drive

    def _drive(self, fiber: Fiber, ready: object) -> None:
        self.check_may_wait()
        self.engine.drive()

    def _resume(self, value: Any = None) -> bool:
        self.engine.halt()
        return True


@uninterruptible
class OwnLoop(Engine):
    """An engine with an asyncio loop to itself, which lasts while any of its holders does."""

    loop: asyncio.AbstractEventLoop

    def __init__(
        self,
        root: Fiber,
        clock: Clock | None = None,
        loop_factory: Callable[[], asyncio.AbstractEventLoop] | None = None,
    ) -> None:
        self._runner = asyncio.Runner(loop_factory=loop_factory or asyncio.new_event_loop)
        super().__init__(self._runner.get_loop(), clock or REAL_TIME)
        self.loop.slow_callback_duration = math.inf  # all the tasks are one callback to asyncio
        self.thread = root.thread.ident
        self.paused = self.awake = True  # plain code is running, and will give the engine its turn
        self.holders: set[object] = set()
        self._displaced = root.runner
        self.runner = PlainRunner(root, Group(self))
        self.main_task: Any = None  # that of run()
        _sigint.protect(self)

    @property
    def main(self) -> Runner:
        """Who hears of control-C and of deadlock."""
        return (self.main_task and self.main_task._runner) or self.runner

    def drive(self) -> None:
        """Run the loop until it is the plain code's turn."""
        self.paused = self.awake = False
        self.rouse()
        try:
            while not self.paused:
                try:
                    self.loop.run_forever()
                except BaseException as stop:  # from a signal handler, or an asyncio callback
                    if self.loop.is_closed() or self.loop.is_running():
                        raise
                    self.interrupt = stop
                    self.post(int)
        finally:
            self.paused = self.awake = True

    def halt(self) -> None:
        """End `drive`."""
        self.paused = True
        self.loop.stop()

    def _take_interrupt(self) -> bool:
        error, self.interrupt = self.interrupt, None
        assert error is not None
        self._stop_main(error)
        return False

    def _stop_main(self, error: BaseException) -> None:
        main = self.main
        waiter: Any = main.waiter
        if waiter and waiter.verb is JOIN and type(error) in map(type, waiter.subject._errors):
            # It was told once, and shielded tasks keep it waiting. So tell those.
            interrupt_leaves(self, error)
        else:
            main.interrupt = error
            main.interrupt_wait(main.waiter)

    def _on_idle(self) -> None:
        waiter = self.main.waiter
        if self.open_world or (waiter is not None and waiter.verb is FOREVER):
            return
        if has_business(self.loop):
            self.open_world = True
        else:
            self._stop_main(deadlock([self.main] * self.main.plain + begun(self)))

    def release(self, holder: object) -> None:
        """Close, if `holder` was the last."""
        self.holders.discard(holder)
        if self.holders:
            return
        try:
            self._wind_up()
        finally:
            root = self.runner._fiber
            if root.runner is self.runner:
                earlier = self._displaced
                root.runner = earlier if earlier and not earlier.engine.closed else None
            _sigint.unprotect(self)
        if (error := self.interrupt or self.runner.interrupt) is not None:
            self.interrupt = self.runner.interrupt = None
            reraise(error)

    def _wind_up(self) -> None:
        try:
            if asyncio._get_running_loop() is None:
                while self.tasks:  # the cancelled children of a misnested nursery
                    next(iter(self.tasks))._join(self.runner)
                for close in list(self.resources):
                    close()
                _sigint.unprotect(self)  # asyncio waits here for its threads, however long
                self._runner.close()
        finally:
            self.close()
            self.loop.close()


@uninterruptible
def begun(engine: Engine) -> list[Runner]:
    """Return the runners of the engine's tasks."""
    return [task._runner for task in engine.tasks if task._runner is not None]


@uninterruptible
def deadlock(runners: list[Runner]) -> Deadlock:
    """Make the error that says who waits for what."""
    lines = [
        f"\n  {runner.task.name if runner.task else 'plain code'} waits for {runner.waiter}"
        for runner in runners[:50]
    ]
    more = f"\n  and {len(runners) - 50} more" if len(runners) > 50 else ""
    return Deadlock(f"every task waits, and nothing can wake one:{''.join(lines)}{more}")


@uninterruptible
def interrupt_leaves(engine: Engine, error: BaseException) -> None:
    """Raise an error like this in every task that waits for anything but its own children."""
    for runner in begun(engine):
        if runner.waiter is not None and runner.waiter.verb is not JOIN:
            runner.waiter.abort(copy.copy(error))


@uninterruptible
def has_business(loop: Any) -> bool:
    """Tell whether a task may have given work straight to the asyncio loop."""
    if not isinstance(loop, asyncio.SelectorEventLoop):
        return True
    state = vars(loop)
    handles = [*state["_ready"], *state["_scheduled"]]
    theirs = (h for h in handles if getattr(h._callback, "__self__", None).__class__ is not OwnLoop)
    return bool(
        any(not handle.cancelled() for handle in theirs)
        or asyncio.all_tasks(loop)
        or state.get("_signal_handlers")
        or state["_default_executor"]
        or len(state["_selector"].get_map()) > 1
    )
