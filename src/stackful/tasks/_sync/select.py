"""`select`, which puts one waiter in several queues, and its sources `after` and `tick`."""

import math
import random
from typing import Any, cast

from ..._base import NOTHING, uninterruptible
from .._kernel import TOLERANCE, Runner, Timer, Waiter, check_time, current_clock
from .channel import CLOSED, END
from .sources import LoopBound, Source, wait_for_any

_random = random.Random()  # so as not to draw from the user's seeded one


def select(
    *sources: Source, timeout: float | None = None, shuffle: bool = False
) -> tuple[Any, Any]:
    """Wait for one of several operations, do only that one, and return `(source, value)`.

    A source is a channel (the value is `CLOSED` at its end), a `channel.sending(v)`, a `Task`,
    an `Event`, or an `after` or `tick`. If several are ready the first wins, or with `shuffle`
    a random one. After `timeout` seconds it returns `(None, None)`; 0 is Go's `default`.
    """
    for source in sources:
        if not (hasattr(source, "_poll") and hasattr(source, "_enlist")):
            raise TypeError(
                f"select() cannot wait for {source!r}; pass a Channel, channel.sending(v), "
                "a Task, an Event, after(s) or tick(s)"
            )
    limit = math.inf if timeout is None else check_time(timeout, "a time-out")
    order = _random.sample(sources, len(sources)) if shuffle else sources
    winner, value = wait_for_any(order, limit, "a select of", sources)
    return winner, CLOSED if value is END else value


@uninterruptible
class TimeSource(LoopBound):
    """What `after` and `tick` return: a source for `select`."""

    def __init__(self, seconds: float, repeats: bool) -> None:
        super().__init__()
        self._seconds, self._repeats = seconds, repeats
        self._clock = current_clock()
        self._due = self._clock.now() + seconds
        self._timer: Timer | None = None  # set while anyone waits

    def __repr__(self) -> str:
        return f"{'tick' if self._repeats else 'after'}({self._seconds})"

    def receive(self) -> float:
        """Wait until it is due, and return the time at which it was."""
        return cast(float, wait_for_any([self], math.inf, "the time of", self)[1])

    def _poll(self, runner: Runner) -> Any:
        """If it is due, return that time and move on to the next one. Else return NOTHING."""
        self._bind(runner.engine)
        clock, due = runner.engine.clock, self._due
        if clock is not self._clock and due != math.inf:  # it was made before its loop
            self._clock, due = clock, clock.now() + self._seconds
        late = clock.now() + TOLERANCE - due
        if late < 0:
            self._due = due
            return NOTHING
        if self._repeats:
            missed = late // self._seconds
            self._due = due + (missed + 1) * self._seconds
        else:
            self._due = math.inf
        return due

    def _enlist(self, waiter: Waiter) -> None:
        super()._enlist(waiter)
        waiter.on_claim += (self._disarm_if_unwanted,)
        self._arm()

    def _disarm_if_unwanted(self) -> None:
        """Cancel the timer as the last waiter leaves. Left running, it would hide a deadlock."""
        if not self._waiters and self._timer is not None:
            self._timer.cancel()
            self._timer = None

    def _arm(self) -> None:
        if self._waiters and self._timer is None and self._due != math.inf:
            self._timer = self._first_runner().engine.timers.add(self._due, self._fire)

    def _first_runner(self) -> Runner:
        return cast(Runner, next(iter(self._waiters)).runner)

    def _fire(self) -> None:
        self._timer = None
        if (due := self._poll(self._first_runner())) is not NOTHING:
            self._waiters.wake_first(due)
        self._arm()


def after(seconds: float) -> TimeSource:
    """Return a source that is ready once, `seconds` from now. It has `receive()`."""
    return TimeSource(check_time(seconds), repeats=False)


def tick(seconds: float) -> TimeSource:
    """Return a source that is ready every `seconds`. A slow receiver misses ticks, as in Go."""
    if check_time(seconds, "a period") == 0:
        raise ValueError("a period must be more than 0 seconds; for none, use checkpoint()")
    return TimeSource(seconds, repeats=True)
