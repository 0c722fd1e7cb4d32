"""The ready queue, and how it takes turns with the loop that hosts it."""

from __future__ import annotations

import asyncio
import math
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from time import monotonic
from typing import Any, Final, Protocol, runtime_checkable

from ..._base import CoroutineError, report_unraisable, thread_ident, uninterruptible
from .clock import REAL_TIME, Clock, Timers

_SLICE: Final = 0.001  # seconds for which tasks may keep the host from its own work
_LONGEST_DELAY: Final = 86_400.0  # some hosts overflow on more

listeners: list[Callable[[str, Any], object]] = []


class _Cancellable(Protocol):
    def cancel(self) -> object: ...


@runtime_checkable
class Host(Protocol):
    """Someone else's loop, which a `Scheduler` can run on. An asyncio loop is one."""

    def call_soon_threadsafe(self, fn: Callable[[], Any], /) -> object:
        """Call `fn` soon on the loop's thread. Any thread may ask."""

    def call_later(self, delay: float, fn: Callable[[], Any], /) -> _Cancellable:
        """Call `fn` after `delay` seconds, unless the result's `cancel()` is called first."""


@uninterruptible
class Engine:
    """Runs the tasks of one loop."""

    def __init__(self, host: Host | None, clock: Clock = REAL_TIME) -> None:
        self.host = host
        self.clock = clock
        loop = getattr(host, "_asyncio_loop", host)
        self.loop = loop if isinstance(loop, asyncio.AbstractEventLoop) else None
        self.thread: int | None = None  # known once it has run
        self.ready: deque[Any] = deque()  # runners, and tasks that have not begun
        self.slice_end = 0.0
        self.scratch: memoryview | None = None  # where net receives, made on first use
        self.tasks: dict[Any, None] = {}  # all that have not finished
        self.timers = Timers()
        self.awake = False  # it runs or is about to, so a ready task needs no call to the host
        self.running = False
        self.paused = False  # the host's turns are to be passed up
        self.closed = False
        self.outside = 0  # waits that something beyond the tasks and timers will end
        self.open_world = False  # asyncio may wake a task in ways that cannot be counted
        self.interrupt: BaseException | None = None  # a control-C that has been put off
        self.thread_slots: Any = None  # the semaphore of to_thread, made on first use
        self.resources: dict[Callable[[], object], None] = {}  # to call if its own loop closes
        self.doorbell: Callable[[], object] | None = None  # rung by `post` in place of the host
        self._posted: deque[Callable[[], object]] = deque()
        self._alarm: _Cancellable | None = None
        self._alarm_time = math.inf

    def check_thread(self, doing: str) -> None:
        """Refuse a call from any thread but the loop's."""
        if self.thread not in (None, thread_ident()):
            raise wrong_thread(doing)

    def asyncio_loop(self, user: str) -> asyncio.AbstractEventLoop:
        """Return the asyncio loop that `user` needs."""
        if self.loop is None:
            raise CoroutineError(
                f"{user} needs an asyncio loop, and this Scheduler's host is not one; "
                "run it under tasks.run() or aio.call(), or on a ThreadHost"
            )
        self.open_world = True
        return self.loop

    @contextmanager
    def waiting_outside(self, *, real_time: bool = True) -> Iterator[None]:
        """Mark a wait as no deadlock and, if asked, as one that a virtual clock must sit out."""
        self.outside += 1
        self.clock._follow_real_time(real_time)
        try:
            yield
        finally:
            self.outside -= 1
            self.clock._follow_real_time(-real_time)

    def post(self, callback: Callable[[], object]) -> None:
        """Have the loop's thread call `callback`. Any thread may ask."""
        self._posted.append(callback)
        if (doorbell := self.doorbell) is not None:
            doorbell()
        elif self.host is not None:
            with suppress(RuntimeError):  # the host has closed
                self.host.call_soon_threadsafe(self.tick)

    def rouse(self) -> None:
        """Ask the host for a turn."""
        if self.host is not None and not self.awake:
            self.awake = True
            with suppress(RuntimeError):  # the host has closed
                if self.loop is not None and self.thread == thread_ident():
                    self.loop.call_soon(self.tick)
                else:
                    self.host.call_soon_threadsafe(self.tick)

    def tick(self) -> None:
        """Take a turn that the host gives, and arrange the next."""
        if self.running or self.paused:
            return
        try:
            self.run(once=True)
        finally:
            self._plan()

    def wake_now(self, waiter: Any) -> None:
        """Wake a waiter from a callback of the host and, if it is alone, run its task at once.

        That saves the host a poll for each wake-up.
        """
        alone, self.awake = not self.awake, True
        waiter.wake()
        if alone and len(self.ready) == 1 and not listeners:
            try:
                self.running, self.slice_end = True, 0.0
                self.ready.popleft()._resume()
            finally:
                self.awake = self.running = False
                self._plan()
        elif alone:
            self.awake = False
            self.rouse()

    def run(self, *, once: bool = False) -> None:
        """Run tasks until all wait, or for one slice. Timers and posts come between slices."""
        ready, posted = self.ready, self._posted
        self.thread = thread_ident()
        self.awake = self.running = True
        try:
            while True:
                while posted:
                    posted.popleft()()
                if self.timers.heap:
                    self.timers.fire(self.clock.now())
                if (self.interrupt is not None and self._take_interrupt()) or not ready:
                    return
                until = self.slice_end = monotonic() + _SLICE
                while ready:
                    # Plain code answers True: it can go on only once this loop has returned.
                    if (
                        _resume_observed(ready.popleft())
                        if listeners
                        else ready.popleft()._resume()
                    ):
                        return
                    if monotonic() > until:
                        break
                if once:
                    return
        finally:
            self.awake = self.running = False

    @property
    def has_work(self) -> bool:
        """Whether `run` would do anything before the next timer."""
        return bool(self.ready or self._posted)

    def _take_interrupt(self) -> bool:
        """Deal with a control-C that was put off. Return whether to stop running."""
        return True

    def _plan(self) -> None:
        if self.paused:
            return
        if self.ready or self._posted:
            self.rouse()
        elif not self.timers.heap or (when := self.timers.earliest()) == math.inf:
            if not self.outside:
                self._on_idle()
        elif self.clock._skip_to(when):
            self._cancel_alarm()  # it was set for a time that has been skipped
            self.rouse()
        elif when < self._alarm_time and self.host is not None:
            self._cancel_alarm()
            delay = min(max(when - self.clock.now(), 0.0), _LONGEST_DELAY)
            self._alarm, self._alarm_time = self.host.call_later(delay, self._on_alarm), when

    def _on_alarm(self) -> None:
        self._alarm, self._alarm_time = None, math.inf
        self.tick()

    def _cancel_alarm(self) -> None:
        if self._alarm is not None:
            self._alarm.cancel()
        self._alarm, self._alarm_time = None, math.inf

    def _on_idle(self) -> None:
        """React to every task waiting, with no timer set."""

    def close(self) -> None:
        """Stop taking turns."""
        self.closed = self.paused = True
        self._cancel_alarm()


@uninterruptible
def wrong_thread(doing: str) -> CoroutineError:
    """Make the error for touching a loop's objects from another thread."""
    return CoroutineError(
        f"cannot {doing} from this thread: it belongs to a loop on another; "
        "reach that through tasks.suspend() or Scheduler.submit()"
    )


@uninterruptible
def _resume_observed(runner: Any) -> Any:
    if getattr(runner, "plain", False):
        return runner._resume()
    task = getattr(runner, "task", runner)
    _announce("start" if task is runner else "resume", task)
    runner._resume()
    _announce("finish" if task.done else "suspend", task)
    return None


@uninterruptible
def _announce(event: str, task: Any) -> None:
    for listener in listeners[:]:
        try:
            listener(event, task)
        except Exception as error:
            report_unraisable(error, listener)
