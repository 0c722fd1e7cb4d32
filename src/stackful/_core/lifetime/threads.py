"""What each thread owns, and what closes its coroutines: a drop, its end, or exit."""

from __future__ import annotations

import atexit
import itertools
import sys
from collections.abc import Callable, Iterable
from contextlib import suppress
from operator import attrgetter
from typing import Final, cast

from ..._base import NOTHING, CoroutineError, private, report_unraisable, uninterruptible
from ..._base.native import thread_ident, thread_local
from ..fiber import DONE, RUNNING, SUSPENDED, Fiber, Stack, State, ThreadLike, getcurrent
from ..guard import Run, note_libraries, why_out_of_turn
from ..message import CLOSE, Envelope
from .collector import after_collection, current_collection, in_deep_deallocation
from .pool import Pool

UNATTENDED: Final = (
    "the coroutine is being closed by a drop, the end of its thread or exit, and such a close "
    "cannot wait or yield outwards; close it first, with a `with` block"
)

next_order: Callable[[], int] = itertools.count(1).__next__
thread_records: dict[ThreadRecord, None] = {}
threaded_fibers: dict[Fiber, None] = {}  # those with threads of their own, until they are spent
never_closed: list[Fiber] = []  # left suspended for good

_by_order = attrgetter("order")
_guards = thread_local()


@uninterruptible
class ThreadRecord:
    """One thread's coroutines."""

    __slots__ = ("drops", "ended", "ident", "live", "main", "name", "native_runs", "pool")

    def __init__(self, main: Stack) -> None:
        self.ident = thread_ident()
        self.name = getattr(private.known_thread(), "name", f"thread {self.ident}")
        self.ended = False
        # When a thread has ended, greenlet frees its main greenlet if that has just one reference
        # and gc.get_referrers() cannot find it, as when this is frozen or is being collected.
        # So keep a second reference here, besides the pool's.
        self.main = main
        self.live: dict[Fiber, None] = {}  # started and not done
        self.drops: list[Fiber] = []  # dropped, and to be closed at the first chance
        self.native_runs: list[Run] = []  # oldest first
        self.pool = Pool(main, self.new_root())

    def new_root(self) -> Fiber:
        """Make the fiber that stands for plain code on one greenlet."""
        root = Fiber(None, (), "plain code")
        root.state = RUNNING
        root.thread = self
        root.drops = self.drops
        return root

    def close_drops_soon(self, _is_finalizing: Callable[[], bool] = sys.is_finalizing) -> None:
        """Close what was dropped: now if safe, else after the collection or at the next resume."""
        if not _is_finalizing() and thread_ident() == self.ident:
            if current_collection():
                after_collection(self.close_drops_soon)
            elif running().inbox is not NOTHING and not in_deep_deallocation():
                self.close_drops()

    def close_drops(self) -> None:
        """Close what was dropped, oldest first, since an older one may still use the newer."""
        taken: list[Fiber] = []
        later: list[Fiber] = []
        try:
            with suppress(IndexError):  # a collection may empty the list between any two lines
                while self.drops:
                    taken += map(self.drops.pop, (-1,))  # one step, which control-C cannot split
            taken.sort(key=_by_order, reverse=True)
            while taken:
                fiber = taken[-1]
                if fiber.dropped and fiber in self.live:
                    if fiber.awaits_close():
                        close_unattended(fiber)
                    if fiber in self.live:  # it is running, or a native library forbids it
                        later.append(fiber)
                del taken[-1]
                if later and fiber.state == DONE:  # it may have been what was in their way
                    taken += reversed(later)
                    later.clear()
        finally:
            self.drops += taken + later

    def close_all(self, others: Iterable[Fiber] = ()) -> None:
        """Close all that is suspended here, and `others`, last started first."""
        tried: set[Fiber] = set()
        while due := {each for each in [*self.live, *others] if each.awaits_close()} - tried:
            tried |= due
            for fiber in sorted(due, key=_by_order, reverse=True):
                if fiber.awaits_close():
                    close_unattended(fiber)

    def end(self) -> None:
        """Close the thread's coroutines and free its stacks. The ending thread calls this."""
        self.close_all()
        self.ended = True
        self.drops.clear()
        self.pool.clear()
        thread_records.pop(self, None)
        self.main.__dict__.pop("_stackful_fiber", None)


def outlive_collection(fiber: Fiber) -> None:
    """Take note that the collection whose finaliser started the fiber has ended."""
    fiber.collection = None
    # From 3.14 a weak reference that a finaliser makes to garbage is cleared with no callback.
    if fiber.state == SUSPENDED and fiber.handle_ref and fiber.handle_ref() is None:
        fiber.on_drop(None)


@uninterruptible
def close_unattended(fiber: Fiber) -> None:
    """Close a fiber that no caller is waiting for. Its errors go to `sys.unraisablehook`."""
    fiber.dropped = True
    if fiber.abandon():
        return
    me, handle = running(), fiber.handle()
    if me.thread.native_runs:
        note_libraries(me)
        if why_out_of_turn(fiber.root(), me, me):
            return  # a native library forbids it for now
    before = me.no_yields, me.no_waits
    try:
        me.no_yields += (UNATTENDED,)
        me.no_waits += (UNATTENDED,)
        fiber.no_waits += (UNATTENDED,)  # it may be scheduled itself
        handle._resume(Envelope(CLOSE, sys.exception()))
    except (CoroutineError, ValueError):  # the refusals of a coroutine and of a generator
        if fiber.state != DONE:  # or else a collection closed it first
            raise
    finally:
        me.no_yields, me.no_waits = before
    if fiber.state == SUSPENDED:
        # Like a native generator that ignores its close, it never runs again.
        fiber.thread.live.pop(fiber, None)
        never_closed.append(fiber)
        report_unraisable(handle._ignored_close(), handle)
    elif (loss := fiber.take_loss()) is not None:
        report_unraisable(loss, handle)


def running() -> Fiber:
    """Return the innermost fiber, which in plain code is a root."""
    try:
        return getcurrent()._stackful_fiber
    except AttributeError:
        root = getcurrent()._stackful_fiber = _this_threads_record().new_root()
        return root


def live_fibers() -> list[Fiber]:
    """Return every fiber that has started and is not done, oldest first."""
    found = [fiber for record in list(thread_records) for fiber in list(record.live)]
    found += [fiber for fiber in list(threaded_fibers) if fiber.status() is not State.DONE]
    return sorted(found, key=_by_order)


def root_fibers() -> list[Fiber]:
    """Return the fiber of each thread's own code."""
    roots = [getattr(record.main, "_stackful_fiber", None) for record in list(thread_records)]
    return list(filter(None, roots))  # a thread that has just ended has none


@uninterruptible
def _this_threads_record() -> ThreadLike:
    """Return the record of the running thread, making it at the first call."""
    main = getcurrent()
    while main.parent is not None:
        main = cast(Stack, main.parent)
    if not hasattr(main, "_stackful_fiber"):
        made = ThreadRecord(main)
        # A finaliser may have got here first, while the record was being built.
        if main.__dict__.setdefault("_stackful_fiber", made.new_root()).thread is made:
            thread_records[made] = None
            _guards.guard = _Guard(made)
            private.before_thread_end(made.close_all)
    return main._stackful_fiber.thread


@uninterruptible
class _Guard:
    """A thread-local value, whose finaliser is the last code that its thread runs."""

    def __init__(self, record: ThreadRecord) -> None:
        self.record = record

    def __del__(self, finalizing: Callable[[], bool] = sys.is_finalizing) -> None:
        # At exit and after a fork, a surviving thread finalises the others' values.
        if not finalizing() and thread_ident() == self.record.ident:
            self.record.end()


@uninterruptible
class _Exit:
    """Closes coroutines at exit, and again when `atexit` frees it, after all other handlers."""

    called = False

    def __call__(self) -> None:
        self.called = True
        if thread_records or threaded_fibers:
            running().thread.close_all(threaded_fibers)

    def __del__(self) -> None:
        if not self.called or sys.is_finalizing():
            return
        self()  # a handler that ran after ours may have started more
        if never_closed or threaded_fibers or any(record.live for record in list(thread_records)):
            # A stack that stays suspended keeps the globals of its functions alive. Shutdown
            # clears a module's globals, and so flushes their files, only if the module lives too.
            vars(sys)["_stackful_modules"] = list(sys.modules.values())


@uninterruptible
def _after_fork() -> None:
    """Forget the parent's coroutines, which the child must not unwind."""
    forking: Fiber | None = getattr(getcurrent(), "_stackful_fiber", None)
    for fiber in {*threaded_fibers, *(forking.chain() if forking else ())}:
        fiber.on_fork()
    for record in list(thread_records):
        never_closed.extend(record.live)
        record.live.clear()
        record.drops.clear()
        if record.ident != thread_ident():
            del thread_records[record]
    never_closed.extend(threaded_fibers)
    threaded_fibers.clear()


atexit.register(_Exit())
private.register_at_fork(after_in_child=_after_fork)
