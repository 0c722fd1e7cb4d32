"""A clock for tests. pytest also gets the fixtures `virtual_clock` and `no_leaked_coroutines`."""

import time

from .tasks._kernel import Clock

__all__ = ["VirtualClock"]


class VirtualClock(Clock):
    """A clock for `tasks.run` that starts at 0 and skips all waiting.

    It stands still while a task can run, and then jumps to the next timer. While a task waits
    for a thread, an `await_` or a stream, it keeps real time, so that a time-out does not cut
    real work short.
    """

    def __init__(self) -> None:
        self._time = 0.0
        self._real_waits = 0
        self._real_since = 0.0

    def now(self) -> float:
        """Return the time in seconds."""
        return self._time + (time.monotonic() - self._real_since if self._real_waits else 0.0)

    def _skip_to(self, when: float) -> bool:
        if not self._real_waits:
            self._time = max(self._time, when)
        return not self._real_waits

    def _follow_real_time(self, change: int) -> None:
        self._time, self._real_since = self.now(), time.monotonic()
        self._real_waits += change
