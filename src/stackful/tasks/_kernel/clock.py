"""Time: clocks, the heap of timers, and the checks on times that users pass."""

import heapq
import itertools
import math
import time
from collections.abc import Callable
from typing import Any, Final

TOLERANCE: Final = 1e-9  # ten steps of 0.1 add up to a little less than 1


def check_time(seconds: float, what: str = "a duration", *, signed: bool = False) -> float:
    """Return `seconds` as a float, refusing NaN and, unless `signed`, a negative."""
    try:
        bad = math.isnan(seconds) or (seconds < 0 and not signed)
    except TypeError:
        raise TypeError(f"{what} must be a number of seconds, not {seconds!r}") from None
    if bad:
        allowed = "a number" if signed else "0 or more seconds"
        raise ValueError(f"{what} must be {allowed}, or math.inf for never, not {seconds!r}")
    return float(seconds)


class Clock:
    """Real time. A subclass may skip the waiting."""

    def now(self) -> float:
        """Return the time in seconds."""
        return time.monotonic()

    def _skip_to(self, when: float) -> bool:
        """Jump to `when`, now that every task waits; or return False to wait for it."""
        return False

    def _follow_real_time(self, change: int) -> None:
        """Note that a wait on the outside world begins (1) or ends (-1)."""


REAL_TIME: Final = Clock()


class OutsideWaits:
    """A `with` block for each wait that something beyond the tasks and timers will end."""

    def __init__(self, clock: Clock) -> None:
        self.count = 0
        self._clock = clock  # follows real time while any such wait lasts

    def begin(self) -> None:
        """Count one more such wait."""
        self.count += 1
        self._clock._follow_real_time(1)

    def end(self) -> None:
        """Undo `begin`."""
        self.count -= 1
        self._clock._follow_real_time(-1)

    def __enter__(self) -> None:
        self.begin()

    def __exit__(self, *exc_info: object) -> None:
        self.end()


class Timer:
    """A callback that is due at some time."""

    __slots__ = ("callback",)

    callback: Callable[[], object] | None  # None once it has fired or been cancelled

    def cancel(self) -> None:
        """Have it call nothing."""
        self.callback = None


class Timers:
    """Timers in the order in which they fall due, and then in which they were added."""

    def __init__(self) -> None:
        self.heap: list[tuple[float, int, Timer]] = []
        self._sweep_size = 0  # a heap larger than this is swept of cancelled timers
        self._serial = itertools.count()

    def add(self, when: float, callback: Callable[[], Any]) -> Timer:
        """Call `callback` at `when`, which must be finite."""
        if len(self.heap) > self._sweep_size:
            self.heap[:] = [entry for entry in self.heap if entry[2].callback is not None]
            heapq.heapify(self.heap)
            self._sweep_size = 2 * len(self.heap) + 64  # so the cost for each timer is constant
        timer = Timer()
        timer.callback = callback
        heapq.heappush(self.heap, (when, next(self._serial), timer))
        return timer

    def earliest(self) -> float:
        """Return when the next live timer is due, or infinity."""
        while self.heap and self.heap[0][2].callback is None:
            heapq.heappop(self.heap)
        return self.heap[0][0] if self.heap else math.inf

    def fire(self, now: float) -> None:
        """Call all that are due."""
        while self.earliest() <= now + TOLERANCE:
            timer = heapq.heappop(self.heap)[2]
            callback, timer.callback = timer.callback, None
            assert callback is not None
            callback()
