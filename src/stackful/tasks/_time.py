"""Waiting for time to pass."""

import math

from .._base import uninterruptible
from ._kernel import Waiter, begin_wait, check_time, checkpoint, current_clock


def current_time() -> float:
    """Return the loop's time in seconds. With no loop it is `time.monotonic()`."""
    return current_clock().now()


class _Forever(Waiter):
    endless = True


@uninterruptible
def sleep(seconds: float) -> None:
    """Wait for `seconds`. With `math.inf`, wait until cancelled."""
    if seconds == 0:
        return checkpoint()
    seconds = check_time(seconds)
    runner = begin_wait()
    if seconds == math.inf:
        _Forever(runner, "cancellation").park()  # which ends only by raising
    waiter = Waiter(runner, "the end of a sleep of", seconds)
    waiter.wake_after(seconds)
    waiter.park()
    return runner.check()  # a sleep has no value to lose, so a simultaneous cancellation wins
