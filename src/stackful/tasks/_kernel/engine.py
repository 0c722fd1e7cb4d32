"""The ready queue, and how it takes turns with the loop that hosts it."""

from __future__ import annotations

import asyncio
import enum
import math
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from time import monotonic
from typing import TYPE_CHECKING, Any, Final, Protocol, TypeVar, runtime_checkable

from ..._base import CoroutineError, thread_ident, uninterruptible
from .._asyncio.private import Current, swap_current
from .bridge import awaited_on
from .clock import REAL_TIME, TOLERANCE, Clock, OutsideWaits, Timers
from .interrupts import gate_new_handlers
from .turns import listeners, open_engines, register, take_watched_turn

if TYPE_CHECKING:
    from ..._core import Fiber
    from .runner import Runner
    from .task import Task
    from .waiter import Waiter

T = TypeVar("T")

_SLICE: Final = 0.001  # seconds for which tasks may keep the host from its own work
_LONGEST_SCAN_GAP: Final = 0.02  # it starts short, since most handlers are installed early
_LONGEST_DELAY: Final = 86_400.0  # some hosts overflow on more


class Phase(enum.Enum):
    """Where an engine stands with its host."""

    IDLE = "must ask for a turn if a task becomes ready"
    DUE = "has asked for a turn"
    RUNNING = "is taking a turn"
    PAUSED = "passes up its turns, because the plain code that drives it is running"


IDLE, DUE, RUNNING, PAUSED = Phase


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
    """Runs the tasks of one loop. Only `post` and `nudge` may be called from other threads."""

    def __init__(
        self, host: Host | None, loop: asyncio.AbstractEventLoop | None, clock: Clock
    ) -> None:
        self.host = host
        self.loop = loop  # the host, or the asyncio loop under it
        self.clock = clock
        self.now = monotonic if clock is REAL_TIME else clock.now
        self.thread: int | None = None  # known once it has run
        self.phase = IDLE
        self.closed = False
        self.inherited = False  # from the parent process; it is closed as well
        self.ready: deque[Runner | Task[Any]] = deque()  # a Task stands here until it begins
        self.slice_end = 0.0  # until then, a task that waits may pass the turn straight on
        self.tasks: dict[Task[Any], None] = {}  # all that have not finished
        self.timers = Timers()
        # A wait in one of these blocks is no deadlock. A virtual clock sits out only the first.
        self.outside_work = OutsideWaits(clock)
        self.outside_callback = OutsideWaits(REAL_TIME)
        self.open_world = False  # asyncio may wake a task in ways that cannot be counted
        self.bridged = loop in awaited_on  # asyncio is shown which task is running
        self.displaced: Current | None = None  # what asyncio saw before, until the turn ends
        self.interrupt: BaseException | None = None  # raised by a signal handler that was put off
        self.at_close: dict[Callable[[], object], None] = {}  # called if a loop of our own ends
        self.doorbell: Callable[[], object] | None = None  # rung by `nudge` in place of the host
        # A host may refuse waits: given the running task's fiber, this returns a reason or None.
        self.veto: Callable[[Fiber], str | None] | None = None
        self._shared: dict[object, Any] = {}
        self._posted: deque[Callable[[], object]] = deque()
        self._nudged = False  # for what has been posted
        self._next_scan = self._scan_gap = 0.0  # for new signal handlers
        self._alarm: _Cancellable | None = None
        self._alarm_time = math.inf
        register(self)

    @property
    def running(self) -> bool:
        """Whether it is in the middle of a turn."""
        return self.phase is RUNNING

    @property
    def has_work(self) -> bool:
        """Whether `run` would do anything before the next timer."""
        return bool(self.ready or self._posted)

    @property
    def waits_outside(self) -> bool:
        """Whether a task waits for something beyond the tasks and timers."""
        return bool(self.outside_work.count or self.outside_callback.count)

    def shared(self, make: Callable[[], T]) -> T:
        """Return what `make` made for this engine, calling it the first time."""
        if make not in self._shared:
            self._shared[make] = make()
        made: T = self._shared[make]
        return made

    def check_thread(self, doing: str) -> None:
        """Refuse a call from any thread but the loop's."""
        if self.thread not in (None, thread_ident()):
            raise wrong_thread(doing)

    def asyncio_loop(self, user: str) -> asyncio.AbstractEventLoop:
        """Return the asyncio loop that `user` needs. From now on no `Deadlock` is reported."""
        if self.loop is None:
            raise CoroutineError(
                f"{user} needs an asyncio loop, and this Scheduler's host is not one; "
                "run it under tasks.run() or aio.call(), or on a ThreadHost"
            )
        self.open_world = True
        return self.loop

    def post(self, callback: Callable[[], object]) -> None:
        """Have the loop's thread call `callback`, which must not wait or raise."""
        self._posted.append(callback)
        if not self._nudged:
            self._nudged = True
            self.nudge()

    def nudge(self) -> None:
        """Have the host give a turn, even if it is asleep."""
        if (doorbell := self.doorbell) is not None:
            doorbell()
        elif self.host is not None:
            with suppress(RuntimeError):  # the host has closed
                self.host.call_soon_threadsafe(self.tick)

    def ask_again(self) -> None:
        """Ask afresh for a turn and an alarm. Control-C in the host's code can lose either."""
        self._cancel_alarm()
        self.nudge()

    def rouse(self, *, awake: bool = False) -> None:
        """Ask the host for a turn, unless one is coming.

        Unless it is known to be `awake`, the caller may be a signal handler inside its poll.
        """
        if self.host is not None and self.phase is IDLE:
            self.phase = DUE
            with suppress(RuntimeError):  # the host has closed
                if awake and self.loop is not None:
                    self.loop.call_soon(self.tick)
                else:
                    self.host.call_soon_threadsafe(self.tick)

    def tick(self) -> None:
        """Take a turn that the host gives, and arrange the next."""
        if self.phase is RUNNING or self.phase is PAUSED or self.closed:
            return
        try:
            self.run(True)
        finally:
            self._plan()

    def run_now(self, make_ready: Callable[[], object]) -> None:
        """From a callback of the host, run the tasks that `make_ready()` wakes or starts.

        That saves the host a poll. If a turn is already coming, they wait for it.
        """
        if idle := self.phase is IDLE:
            self.phase = DUE
        try:
            make_ready()
        finally:
            if idle:
                self.tick()

    def wake_now(self, waiter: Waiter) -> None:
        """Wake a waiter, as `run_now` does. Each read of a socket comes this way.

        Timers and posts bring turns of their own, so usually this task is all there is to run.
        """
        ready, until = self.ready, monotonic() + _SLICE
        usual = self.phase is IDLE and until < self._next_scan
        if not usual or ready or self.bridged or listeners or self.closed:
            return self.run_now(waiter.wake)
        self.phase, self.slice_end = RUNNING, until
        try:
            waiter.wake()
            if ready:
                ready.popleft()._resume()
        finally:
            self._end_turn()
            self._plan()

    def run(self, once: bool = False) -> None:
        """Run tasks until all wait, or `once` for a slice. Timers and posts come between slices."""
        ready, posted = self.ready, self._posted
        self.thread = thread_ident()
        self.phase = RUNNING
        try:
            while True:
                self._nudged = False  # first, or a post could slip in unannounced
                while posted:
                    posted.popleft()()
                if (heap := self.timers.heap) and heap[0][0] <= self.now() + TOLERANCE:
                    self.timers.fire(self.now())
                if self.interrupt is not None and not self.pass_on_interrupt():
                    return
                if not ready:
                    return
                if (until := monotonic() + _SLICE) > self._next_scan:
                    self._scan_gap = min(self._scan_gap + _SLICE, _LONGEST_SCAN_GAP)
                    self._next_scan = until + self._scan_gap
                    gate_new_handlers(self)
                watched = self.bridged or listeners
                self.slice_end = 0.0 if watched else until
                while ready:
                    if take_watched_turn(ready.popleft()) if watched else ready.popleft()._resume():
                        return  # it is plain code's turn, which begins once this has returned
                    if not ready or monotonic() > (until if watched else self.slice_end):
                        break
                if once:
                    return
        finally:
            self._end_turn()

    def _end_turn(self) -> None:
        if self.displaced is not None:
            swap_current(*self.displaced)
            self.displaced = None
        if self.phase is RUNNING:
            self.phase = IDLE

    def pass_on_interrupt(self) -> bool:
        """Give `interrupt` to a task; or return False, to end the turn and leave it to the host."""
        return False

    def on_idle(self) -> None:
        """React to every task waiting, with no timer set and nothing expected from outside."""

    def close(self) -> None:
        """Stop taking turns."""
        self.closed = True
        self._cancel_alarm()

    def neighbours(self) -> list[Engine]:
        """Return the other engines that are open on its asyncio loop."""
        return [e for e in open_engines() if e is not self and e.loop is self.loop is not None]

    def _plan(self) -> None:
        if self.phase is PAUSED or self.closed:
            return
        if self.ready or self._posted:
            self.rouse(awake=True)
        elif not self.timers.heap or (when := self.timers.earliest()) == math.inf:
            if not (self.open_world or self.waits_outside):
                self.on_idle()
        elif self.clock._skip_to(when):
            self._cancel_alarm()  # it was set for a time that has been skipped
            self.rouse(awake=True)
        elif when < self._alarm_time and self.host is not None:
            self._cancel_alarm()
            delay = min(max(when - self.now(), 0.0), _LONGEST_DELAY)
            self._alarm, self._alarm_time = self.host.call_later(delay, self._on_alarm), when

    def _on_alarm(self) -> None:
        self._alarm, self._alarm_time = None, math.inf
        self.tick()

    def _cancel_alarm(self) -> None:
        if self._alarm is not None:
            self._alarm.cancel()
        self._alarm, self._alarm_time = None, math.inf


def wrong_thread(doing: str) -> CoroutineError:
    """Make the error for touching a loop's objects from another thread."""
    return CoroutineError(
        f"cannot {doing} from this thread: it belongs to a loop on another; "
        "reach that through tasks.suspend() or Scheduler.submit()"
    )
