"""An engine on someone else's loop, and what it may know of that host."""

from __future__ import annotations

import asyncio
from time import monotonic
from typing import TYPE_CHECKING, Final

from ..._base import uninterruptible
from .._kernel import Engine, Protection, Waiter

if TYPE_CHECKING:
    from .scheduler import Scheduler

_QUIET: Final = 0.001  # seconds for which it trusts a look that found no handler to gate


@uninterruptible
class Guest(Engine):
    """It puts signal handlers off only during its own turns."""

    _quiet_until = 0.0

    def tick(self) -> None:
        if monotonic() < self._quiet_until:
            Engine.tick(self)
        elif not self.running:
            with Protection(self) as needed:
                self._quiet_until = 0.0 if needed else monotonic() + _QUIET
                Engine.tick(self)

    def wake_now(self, waiter: Waiter) -> None:
        self.run_now(waiter.wake)  # by way of `tick`

    def close(self) -> None:
        super().close()
        for engine in self.neighbours():
            engine.nudge()  # it may now be deadlocked


class OwnHost:
    """What a `Scheduler` knows of our own hosts, beyond the methods that every host has."""

    _thread_ident: int | None
    _asyncio_loop: asyncio.AbstractEventLoop | None = None
    _closed = False  # it will give no more turns

    def _adopt(self, scheduler: Scheduler) -> None:
        """Hear of a new scheduler that runs on it."""
