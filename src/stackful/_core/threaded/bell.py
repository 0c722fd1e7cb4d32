"""How one side of a `thread=True` body waits for the other."""

import queue
import threading
from collections.abc import Callable
from functools import partial
from typing import Final, Protocol

from ..._base.native import LONGEST_BLOCK

Wake = Callable[[], object]  # ends one wait; any thread may call it, any number of times

# A signal that comes just as a thread begins to block does not wake it. So the main thread, which
# alone runs handlers, wakes once after this many seconds.
_FIRST_BLOCK: Final = 0.05


class Scheduler(Protocol):
    """Runs other work on the thread while some code waits for a body."""

    def may_wait(self) -> bool:
        """Tell whether it could suspend the running code."""

    def begin_wait(self) -> None:
        """Raise if the running code has been told to stop, and let others run if it is greedy."""

    def wait(self, listen: Callable[[Wake], None], seconds: float | None, shielded: bool) -> None:
        """Pass a `Wake` to `listen`, and suspend the running code until that is called.

        With `shielded`, go on even if it is told to stop.
        """


schedulers: list[Scheduler] = []  # one adds itself here as it is imported


class Bell:
    """Wakes one thread or task that waits for some state. Whoever changes that rings afterwards.

    A wait may end early, so it belongs in a loop that tests the state.
    """

    __slots__ = ("_put", "_rings", "_wake", "is_awaited")

    def __init__(self) -> None:
        self.is_awaited = False  # a hot path may skip `ring` if this is False
        self._rings: queue.SimpleQueue[None] = queue.SimpleQueue()
        self._put = partial(self._rings.put, None)
        self._wake: Wake = self._put

    def ring(self) -> None:
        """End the present wait."""
        self.is_awaited = False  # first, so that a wait which begins meanwhile is not forgotten
        self._wake()

    def block(self, is_due: Callable[[], object], seconds: float | None = None) -> None:
        """Block the thread until the next ring or for `seconds`, unless `is_due()` already."""
        self._wake, self.is_awaited = self._put, True
        if is_due():
            self.is_awaited = False  # or a ring would be queued that nobody takes
            return
        try:
            if threading.get_ident() == threading.main_thread().ident:
                try:
                    return self._rings.get(True, _FIRST_BLOCK)
                except queue.Empty:
                    seconds = _shorter(seconds, LONGEST_BLOCK)
            self._rings.get(True, seconds)
        except queue.Empty:
            pass

    def suspend(
        self, is_due: Callable[[], object], seconds: float | None = None, *, shielded: bool = False
    ) -> bool:
        """Like `block`, but suspend only what a scheduler is running. Return False if none is."""

        def listen(wake: Wake) -> None:
            self._wake, self.is_awaited = wake, True
            if is_due():
                wake()

        for scheduler in schedulers:
            if scheduler.may_wait():
                try:
                    scheduler.wait(listen, seconds, shielded)
                finally:
                    self._wake = self._put  # or it would keep the scheduler alive
                return True
        return False


def _shorter(one: float | None, other: float | None) -> float | None:
    """Return the shorter of two time-outs, of which None is none at all."""
    return min((seconds for seconds in (one, other) if seconds is not None), default=None)
