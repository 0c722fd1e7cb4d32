"""What channels and locks are built on: their errors, a thread, and a place in `select`."""

import math
from collections.abc import Sequence
from typing import Any, Protocol

from ..._base import NOTHING, thread_ident, uninterruptible
from .._kernel import Engine, Queue, Runner, Waiter, begin_wait, find_runner, wrong_thread


@uninterruptible
class LoopBound:
    """A base for what belongs to the first loop that uses it, for as long as that loop lasts."""

    def __init__(self) -> None:
        runner = find_runner()
        self._engine: Engine | None = runner.engine if runner else None
        self._thread = thread_ident()
        self._waiters = Queue()  # the tasks that wait for it

    def _check_thread(self) -> None:
        """Refuse a call from the wrong thread. It is for calls that never wait, so need no task."""
        if self._thread != thread_ident():
            if (runner := find_runner()) is not None:
                self._bind(runner.engine)
            elif self._engine is None or not self._engine.closed:
                raise wrong_thread(f"use this {type(self).__name__}")

    def _bind(self, engine: Engine) -> None:
        """Give it to `engine`, unless an open engine on another thread has it."""
        if self._thread != thread_ident() and self._engine and not self._engine.closed:
            raise wrong_thread(f"use this {type(self).__name__}")
        self._engine, self._thread = engine, thread_ident()

    def _enlist(self, waiter: Waiter) -> None:
        """As in `Source`. Only those that also have `_poll` serve as one."""
        waiter.join(self._waiters, self)


class Source(Protocol):
    """What `select` can wait for. The methods are private only to keep them from users."""

    def _poll(self, runner: Runner) -> Any:
        """Do the operation if it is ready and return its value, or else return NOTHING."""

    def _enlist(self, waiter: Waiter) -> None:
        """Arrange for `waiter` to be woken, with this as its source, by the operation."""


@uninterruptible
def wait_for_any(
    sources: Sequence[Source], timeout: float, verb: str, subject: object
) -> tuple[object, Any]:
    """Do the first operation that is ready. Return its source and value, or two Nones if late."""
    runner = begin_wait()
    for source in sources:
        if (value := source._poll(runner)) is not NOTHING:
            return source, value
    if timeout == 0:
        return None, None
    waiter = Waiter(runner, verb, subject)
    for source in sources:
        source._enlist(waiter)
    if timeout != math.inf:
        waiter.wake_after(timeout)
    value = waiter.park()
    return waiter.source, value


class WouldBlock(Exception):
    """A `*_nowait` call would have had to wait."""


class ChannelClosed(Exception):
    """The channel is closed and, for a receiver, empty."""
