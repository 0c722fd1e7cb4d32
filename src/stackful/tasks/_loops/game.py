"""A game's time, which moves one step for each frame."""

from collections import OrderedDict

from ..._base import CoroutineError, uninterruptible
from .._kernel import Clock, Queue, begin_wait, wake_all


class StepClock(Clock):
    """Time that moves only when a game says so."""

    def __init__(self) -> None:
        self.time = 0.0
        self.waiters: Queue = OrderedDict()  # for the next step
        self._lost = 0.0

    def now(self) -> float:
        return self.time

    def advance(self, dt: float) -> None:
        # Kahan's summation: hours of frames would otherwise drift past the timers' tolerance.
        part = dt - self._lost
        total = self.time + part
        self.time, self._lost = total, (total - self.time) - part
        wake_all(self.waiters, dt)


@uninterruptible
def next_step() -> float:
    """Wait for the next `Scheduler.step`, and return its `dt`."""
    runner = begin_wait()
    clock = runner.engine.clock
    if not isinstance(clock, StepClock):
        raise CoroutineError("only a task of a Scheduler() with no host has steps; use sleep()")
    dt: float = runner.spare.park(clock.waiters, "the next step", None)
    runner.check()  # an earlier task of this step may have cancelled it
    return dt
