"""The ready queue, and how it takes turns with the loop that hosts it."""

from __future__ import annotations

import asyncio
import math
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from time import monotonic
from typing import Any, ClassVar, Final, Literal, Protocol, cast, runtime_checkable
from weakref import ref

from ..._base import CoroutineError, T, thread_ident, uninterruptible
from ..._core import Fiber, Scheduled
from .clock import REAL_TIME, TOLERANCE, Clock, OutsideWaits, Timers

_SLICE: Final = 0.001  # seconds for which tasks may keep the host from its own work
# Seconds between rounds of chores. The gap starts short, as most signal handlers come early.
_LONGEST_GAP: Final = 0.02
_NO_THREAD: Final = -1
_LONGEST_DELAY: Final = 86_400.0  # seconds; some hosts' timers overflow on more

_engines: set[ref[Engine]] = set()  # not a WeakSet, which cannot be read as other threads add


# Where an engine stands with its host:
#   idle     it must ask for a turn if a task becomes ready
#   due      it has asked for a turn
#   running  it is taking a turn
#   paused   it skips its turns, because the plain code that drives it is running
Phase = Literal["idle", "due", "running", "paused"]


class Ready(Protocol):
    """What stands in the ready queue: a `Runner`, or a `Task` that has not begun."""

    def _resume(self) -> object:
        """Run the task until it waits. A true result ends the turn, so that plain code can run."""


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
    """Runs the tasks of one loop. Only `post` and `wake_host` may be called from other threads."""

    # CPython is slower to read an instance's attributes once it has more than thirty.
    __slots__ = (
        "__weakref__", "_alarm", "_alarm_time", "_gap", "_host_woken", "_next_chores", "_posted",
        "_shared", "at_close", "at_rest", "clock", "closed", "host", "inherited", "interrupt",
        "loop", "make_current", "now", "on_wake_host", "outside_callback", "outside_work", "phase",
        "pop_current", "ready", "refuse_wait", "slice_end", "tasks", "thread", "timers",
        "uses_asyncio",
    )  # fmt: skip

    reports_deadlock: ClassVar[bool] = False  # in `on_idle`

    # `make_current(loop, proxy)` tells asyncio which task runs. Each task calls it as it wakes,
    # since one that waits may switch straight to the next, and not through the engine.
    make_current: Callable[[Any, Any], object]
    pop_current: Callable[[Any, None], object]  # leaves no task current, and returns the last

    def __init__(
        self, host: Host | None, loop: asyncio.AbstractEventLoop | None, clock: Clock
    ) -> None:
        self.host = host
        self.loop = loop  # the host, or the asyncio loop under it
        self.clock = clock
        self.now = monotonic if clock is REAL_TIME else clock.now
        self.thread: int | None = None  # known once it has run
        self.phase: Phase = "idle"
        self.closed = False
        self.inherited = False  # from the parent process; it is closed as well
        self.ready: deque[Ready] = deque()
        self.slice_end = 0.0  # until then, a task that waits may pass the turn straight on
        self.tasks: dict[Ready, None] = {}  # all that have not finished: see `tasks_of`
        self.timers = Timers()
        # A wait in one of these blocks is not a deadlock, since something outside will end it.
        # During `outside_work`, a virtual clock also follows real time instead of skipping ahead.
        # In real time a wait for asyncio needs no such block, since `uses_asyncio` is set.
        self.outside_work = OutsideWaits(clock)
        self.outside_callback = OutsideWaits(REAL_TIME)
        self.uses_asyncio = False  # asyncio may wake a task in ways that cannot be counted
        self.interrupt: BaseException | None = None  # raised by a signal handler that was put off
        self.at_close: dict[Callable[[], object], None] = {}  # called if a loop of our own ends
        self.at_rest: dict[Callable[[], object], None] = {}  # called as any engine closes
        self.on_wake_host: Callable[[], object] | None = None  # is called in place of the host
        # A host may refuse waits: given the running task's fiber, this returns a reason or None.
        self.refuse_wait: Callable[[Fiber], str | None] | None = None
        self._shared: dict[object, Any] = {}
        self._posted: deque[Callable[[], object]] = deque()
        self._host_woken = False  # the host has been asked for a turn to run `_posted`
        self._next_chores = self._gap = 0.0  # when to call `_do_chores`
        self._alarm: _Cancellable | None = None  # the host's timer for our earliest one
        self._alarm_time = math.inf
        _engines.add(ref(self, _engines.discard))

    def pause(self) -> None:
        """Skip all turns from now on."""
        self.phase = "paused"

    def unpause(self) -> None:
        """Take turns again, and ask for one."""
        self.phase = "idle"
        self.request_turn(awake=True)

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
        return cast(T, self._shared[make])

    def check_thread(self, doing: str) -> None:
        """Refuse a call from any thread but the loop's."""
        if self.thread != thread_ident() and self.thread is not None:
            raise wrong_thread(doing)

    def asyncio_loop(self, user: str) -> asyncio.AbstractEventLoop:
        """Return the asyncio loop that `user` needs. From now on no `Deadlock` is reported."""
        if self.loop is None:
            raise CoroutineError(
                f"{user} needs an asyncio loop, and this Scheduler's host is not one; "
                "run it under tasks.run() or aio.call(), or on a ThreadHost"
            )
        self.uses_asyncio = True
        return self.loop

    def post(self, callback: Callable[[], object]) -> None:
        """Have the loop's thread call `callback`, which must not wait or raise."""
        self._posted.append(callback)
        if not self._host_woken:
            self._host_woken = True
            self.wake_host()

    def wake_host(self) -> None:
        """Have the host give a turn, even if it is asleep."""
        if (on_wake_host := self.on_wake_host) is not None:
            on_wake_host()
        elif self.host is not None:
            with suppress(RuntimeError):  # the host has closed
                self.host.call_soon_threadsafe(self.tick)

    def ask_again(self) -> None:
        """Ask afresh for a turn and an alarm. Control-C in the host's code can lose either."""
        self._cancel_alarm()
        self.wake_host()

    def request_turn(self, *, awake: bool = False) -> None:
        """Ask the host for a turn, unless one is coming.

        Pass `awake` if the host cannot be asleep in its poll. Otherwise the caller might be a
        signal handler that interrupted the poll, and only the thread-safe call would end that.
        """
        if self.host is not None and self.phase == "idle":
            self.phase = "due"
            with suppress(RuntimeError):  # the host has closed
                if awake and self.loop is not None:
                    self.loop.call_soon(self.tick)
                else:
                    self.host.call_soon_threadsafe(self.tick)

    def tick(self) -> None:
        """Take a turn that the host gives, and arrange the next."""
        if self.phase == "running" or self.phase == "paused" or self.closed:
            return
        try:
            self.run_slice()
        finally:
            self._plan()

    def run_now(self, make_ready: Callable[[], object]) -> None:
        """From a callback of the host, run the tasks that `make_ready()` wakes or starts.

        That saves the host a poll. If a turn is already coming, they wait for it.
        """
        if self.phase != "idle":
            make_ready()
            return
        self.phase = "due"
        try:
            make_ready()
        finally:
            self.tick()

    def run(self) -> None:
        """Run tasks until all wait. Timers and posts come between slices."""
        while self.run_slice():
            pass

    def run_slice(self) -> bool:
        """Call the posts and the timers that are due, and then run tasks for one slice.

        Return whether there may be more to do. If there is a `loop`, it must be the running one.
        """
        ready, loop = self.ready, self.loop
        pop_current = self.pop_current  # CPython is slow to call a slot as a method
        self.thread = thread_ident()
        self.phase = "running"
        outer_task = None if loop is None else pop_current(loop, None)
        try:
            self._host_woken = False  # first, or a post could slip in unannounced
            while self._posted:
                self._posted.popleft()()
            if (heap := self.timers.heap) and heap[0][0] <= self.now() + TOLERANCE:
                self.timers.fire(self.now())
            if self.interrupt is not None and not self.pass_on_interrupt():
                return False
            if not ready:
                return False
            self.slice_end = slice_end = monotonic() + _SLICE
            if slice_end > self._next_chores:
                self._do_chores(slice_end)
            while ready:
                if ready.popleft()._resume():
                    return False  # it is plain code's turn, which begins once this has returned
                if ready and monotonic() > slice_end:
                    break
            return True
        finally:
            if outer_task is not None:
                self.make_current(loop, outer_task)
            elif loop is not None:
                pop_current(loop, None)
            if self.phase == "running":
                self.phase = "idle"

    def _do_chores(self, now: float) -> None:
        self._gap = min(self._gap + _SLICE, _LONGEST_GAP)
        self._next_chores = now + self._gap
        self.look_for_handlers()
        Scheduled._free_some_stacks()

    def raise_interrupt(self) -> None:
        """Raise `interrupt` here, if there is one."""
        if self.interrupt is not None:
            try:
                raise self.interrupt
            finally:
                self.interrupt = None

    def pass_on_interrupt(self) -> bool:
        """Give `interrupt` to a task; or return False, to end the turn and leave it to the host."""
        return False

    def new_proxy(self, runner: Any) -> Any:
        """Make what stands for a task in asyncio. It is called only if there is a `loop`."""
        raise NotImplementedError

    def apply_task_factory(self, name: str) -> Callable[..., Any]:
        """Tell the loop's task factory of a new task. Return what runs it, as `run(fn, *args)`."""
        raise NotImplementedError

    def look_for_handlers(self) -> None:
        """Wrap any newly installed signal handler, so that it cannot interrupt our own code."""

    def on_idle(self) -> None:
        """React to every task waiting, with no timer set and nothing expected from outside."""

    def close(self) -> None:
        """Stop taking turns."""
        self.closed = True
        self._cancel_alarm()
        while self.at_rest:
            hook, _ = self.at_rest.popitem()
            hook()

    def disown(self) -> None:
        """In a forked child, leave it and all of its tasks to the parent."""
        self.closed = self.inherited = True
        self.thread = _NO_THREAD
        self.host = self.on_wake_host = None
        self.ready.clear()
        self.timers.heap.clear()
        self._posted.clear()
        self.at_rest.clear()

    def neighbours(self) -> list[Engine]:
        """Return the other engines that are open on its asyncio loop."""
        return [e for e in open_engines() if e is not self and e.loop is self.loop is not None]

    def _plan(self) -> None:
        """After a turn, ask for the next: now if there is work, or else at the earliest timer."""
        if self.phase == "paused" or self.closed:
            return
        if self.ready or self._posted:
            self.request_turn(awake=True)
        elif not self.timers.heap or (when := self.timers.earliest()) == math.inf:
            if not self.uses_asyncio and self.reports_deadlock and not self.waits_outside:
                self.on_idle()
        elif self.clock._skip_to(when):
            self._cancel_alarm()  # it was set for a time that has been skipped
            self.request_turn(awake=True)
        elif when < self._alarm_time and self.host is not None:
            self._cancel_alarm()
            delay = min(max(when - self.now(), 0.0), _LONGEST_DELAY)
            self._alarm, self._alarm_time = self.host.call_later(delay, self._on_alarm), when

    def _on_alarm(self) -> None:
        self._alarm, self._alarm_time = None, math.inf
        if self.loop is None:
            self.tick()
        else:
            # While uvloop calls a timer back, its other due timers point into the C stack. A task
            # that cancelled one of those would write to a stack that the switch has replaced.
            self.loop.call_soon(self.tick)

    def _cancel_alarm(self) -> None:
        if self._alarm is not None:
            self._alarm.cancel()
        self._alarm, self._alarm_time = None, math.inf


def open_engines() -> list[Engine]:
    """Return the engines of all threads that have not closed."""
    return [engine for each in _engines.copy() if (engine := each()) and not engine.closed]


def wrong_thread(doing: str) -> CoroutineError:
    """Make the error for touching a loop's objects from another thread."""
    return CoroutineError(
        f"cannot {doing} from this thread: it belongs to a loop on another; "
        "reach that through tasks.from_thread(), tasks.suspend() or Scheduler.submit()"
    )
