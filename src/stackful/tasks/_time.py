"""Waiting for time to pass."""

import math
from collections import OrderedDict
from typing import Any

from .._base import NOTHING, uninterruptible
from ._kernel import (
    TOLERANCE,
    Forever,
    Owned,
    Queue,
    Runner,
    Timer,
    Waiter,
    begin_wait,
    check_time,
    checkpoint,
    current_clock,
    wait_for_any,
    wake_first,
)


def current_time() -> float:
    """Return the loop's time in seconds. With no loop it is `time.monotonic()`."""
    return current_clock().now()


@uninterruptible
def sleep(seconds: float) -> None:
    """Wait for `seconds`. With `math.inf`, wait until cancelled."""
    if seconds == 0:
        return checkpoint()
    seconds = check_time(seconds)
    runner = begin_wait()
    if seconds == math.inf:
        Forever(runner, "cancellation").park()
        return None
    waiter = Waiter(runner, "the end of a sleep of", seconds)
    waiter.wake_after(seconds)
    waiter.park()
    return runner.check()  # nothing is lost if a cancellation at the same instant wins


@uninterruptible
class TimeSource(Owned):
    """What `after` and `tick` return: a source for `select`."""

    __slots__ = ("_clock", "_due", "_repeats", "_seconds", "_timer", "_waiters")

    def __init__(self, seconds: float, repeats: bool) -> None:
        super().__init__()
        self._seconds, self._repeats = seconds, repeats
        self._clock = current_clock()
        self._due = self._clock.now() + seconds
        self._waiters: Queue = OrderedDict()
        self._timer: Timer | None = None  # set while anyone waits

    def __repr__(self) -> str:
        return f"{'tick' if self._repeats else 'after'}({self._seconds})"

    def receive(self) -> float:
        """Wait until it is due, and return the time at which it was."""
        due: float = wait_for_any([self], math.inf, "the time of", self)[1]
        return due

    def _poll(self, runner: Runner) -> Any:
        self._bind(runner.engine)
        clock, due = runner.engine.clock, self._due
        if clock is not self._clock and due != math.inf:  # it was made before its loop
            self._clock, due = clock, clock.now() + self._seconds
        late = clock.now() + TOLERANCE - due
        if late < 0:
            self._due = due
            return NOTHING
        self._due = due + (late // self._seconds + 1) * self._seconds if self._repeats else math.inf
        return due

    def _enlist(self, waiter: Waiter) -> None:
        waiter.join(self._waiters, self)
        waiter.places.append(self)
        self._arm()

    def pop(self, waiter: Waiter, default: None) -> None:
        """Hear that a waiter has left: a timer that nobody waits for would hide a deadlock."""
        if not self._waiters and self._timer is not None:
            self._timer.pop()
            self._timer = None

    def _arm(self) -> None:
        if self._waiters and self._timer is None and self._due != math.inf:
            self._timer = next(iter(self._waiters)).runner.engine.timers.add(self._due, self._fire)

    def _fire(self) -> None:
        self._timer = None
        if (due := self._poll(next(iter(self._waiters)).runner)) is not NOTHING:
            wake_first(self._waiters, due)
        self._arm()


def after(seconds: float) -> TimeSource:
    """Return a source that is ready once, `seconds` from now. It has `receive()`."""
    return TimeSource(check_time(seconds), repeats=False)


def tick(seconds: float) -> TimeSource:
    """Return a source that is ready every `seconds`. A slow receiver misses ticks, as in Go."""
    if check_time(seconds, "a period") == 0:
        raise ValueError("a period must be more than 0 seconds; for none, use checkpoint()")
    return TimeSource(seconds, repeats=True)
