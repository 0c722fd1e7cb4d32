"""What channels and locks are built on: a thread to belong to, and a place in `select`."""

import math
from collections.abc import Sequence
from typing import Any, Protocol

from ..._base import NOTHING, thread_ident, uninterruptible
from .current import begin_wait, find_runner
from .engine import Engine, wrong_thread
from .runner import Runner
from .waiter import Waiter


@uninterruptible
class Owned:
    """A base for what belongs to the first loop that uses it, for as long as that loop lasts."""

    __slots__ = ("__weakref__", "_engine", "_thread")

    def __init__(self) -> None:
        runner = find_runner()
        self._engine: Engine | None = runner.engine if runner else None
        self._thread = thread_ident()

    def _check_thread(self) -> None:
        """Admit a call that does not wait, which need not come from a task."""
        if self._thread != thread_ident():
            if (runner := find_runner()) is not None:
                self._bind(runner.engine)
            elif self._engine is None or not self._engine.closed:
                raise wrong_thread(f"use this {type(self).__name__}")

    def _bind(self, engine: Engine) -> None:
        """Admit a task of `engine`."""
        if self._thread != thread_ident() and self._engine and not self._engine.closed:
            raise wrong_thread(f"use this {type(self).__name__}")
        self._engine, self._thread = engine, thread_ident()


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
