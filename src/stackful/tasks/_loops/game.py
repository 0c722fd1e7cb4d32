"""A game's time, which moves one step for each frame."""

import math

from ..._base import CoroutineError, uninterruptible
from .._kernel import Clock, Queue, begin_wait, check_time


def check_step(dt: float) -> None:
    """Refuse a `dt` by which the clock cannot advance."""
    if check_time(dt, "a step") == math.inf:
        raise ValueError("a step must be a finite number of seconds")


class StepClock(Clock):
    """Time that moves only when a game says so."""

    def __init__(self) -> None:
        self.time = 0.0
        self.waiters = Queue()  # for the next step
        self._lost = 0.0  # the rounding error of `time`

    def now(self) -> float:
        return self.time

    def advance(self, dt: float) -> None:
        # Kahan's summation: hours of frames would otherwise drift past the timers' tolerance.
        part = dt - self._lost
        total = self.time + part
        self.time, self._lost = total, (total - self.time) - part
        self.waiters.wake_all(dt)


@uninterruptible
def next_step() -> float:
    """Wait for the next `Scheduler.step`, and return its `dt`."""
    runner = begin_wait()
    clock = runner.engine.clock
    if not isinstance(clock, StepClock):
        raise CoroutineError("only a task of a Scheduler() with no host has steps; use sleep()")
    dt: float = runner.reusable_waiter.park(clock.waiters, "the next step", None)
    runner.check()  # an earlier task of this step may have cancelled it
    return dt
