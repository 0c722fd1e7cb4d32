"""The engines of a real process, where asyncio may watch them and signals interrupt them."""

from time import monotonic
from typing import Final, Protocol

from ..._base import uninterruptible
from .._asyncio.factory import Companion
from .._asyncio.private import AsCurrent, Loop, abandon_loop, make_current, pop_current
from .._asyncio.proxy import Proxy
from .._kernel import REAL_TIME, Clock, Engine, Host
from .._system.interrupts import protect, unprotect, wrap_new_handlers
from .game import StepClock


@uninterruptible
class LoopEngine(Engine):
    """The base of our own loops' engines, and of those on someone else's."""

    def __init__(self, host: Host | None, loop: Loop | None, clock: Clock) -> None:
        super().__init__(host, loop, clock)
        self.make_current, self.pop_current = make_current, pop_current

    def run(self) -> None:
        """Run tasks without the host's help, though they still see its loop as the running one."""
        if self.loop is None:
            return super().run()
        with AsCurrent(self.loop, None):
            super().run()

    new_proxy = Proxy

    def apply_task_factory(self, name: str) -> Companion:
        return Companion(self, name)

    look_for_handlers = wrap_new_handlers


_QUIET: Final = 0.001  # seconds between a guest's searches for new signal handlers


@uninterruptible
class Guest(LoopEngine):
    """An engine on someone else's loop. It puts signal handlers off only during its own turns."""

    _next_look = 0.0  # the time to look for new handlers
    _has_handlers = False
    keeps_wrappers = False  # the handlers stay wrapped after a turn, since another is about to come

    def __init__(self, host: Host | None) -> None:
        """With no host, its time moves by a game's steps."""
        loop = host._asyncio_loop if isinstance(host, OwnHost) else host
        clock = StepClock() if host is None else REAL_TIME
        super().__init__(host, loop if isinstance(loop, Loop) else None, clock)

    def tick(self) -> None:
        """Take a turn, under `protect` unless a recent search found no handler to put off."""
        look = monotonic() >= self._next_look
        if not (look or self._has_handlers):
            Engine.tick(self)
        elif self.phase != "running":
            self._has_handlers = protect(self, look)
            try:
                if look:
                    self._next_look = monotonic() + _QUIET
                Engine.tick(self)
            finally:
                unprotect(self, self.keeps_wrappers)
                if self.interrupt is not None:
                    self.raise_interrupt()

    def close(self) -> None:
        super().close()
        for engine in self.neighbours():
            engine.wake_host()  # it may now be deadlocked

    def disown(self) -> None:
        super().disown()
        if self.loop is not None and self.loop.is_running():
            abandon_loop(self.loop)


class Hosted(Protocol):
    """A `Scheduler`, as our own hosts see it."""

    _engine: Guest

    def _lose_host(self) -> None: ...


class OwnHost:
    """What a `Scheduler` knows of our own hosts, beyond the methods that every host has."""

    _thread_ident: int | None
    _asyncio_loop: Loop | None = None
    _closed = False  # it will give no more turns

    def _adopt(self, scheduler: Hosted) -> None:
        """Take note of a new scheduler that runs on this host."""
