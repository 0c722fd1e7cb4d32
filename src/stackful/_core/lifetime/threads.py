"""What each thread owns, and when its coroutines are closed: drop, thread end, exit and fork."""

from __future__ import annotations

import atexit
import itertools
import os
import sys
import threading
from collections.abc import Callable
from operator import attrgetter
from typing import Any, Final

from greenlet import getcurrent, greenlet

from ..._base import CoroutineError, report_unraisable, thread_ident, thread_local, uninterruptible
from ..fiber import Fiber
from ..message import CLOSE, Signal
from ..record import DONE, REMOTE, RUNNING, SUSPENDED
from .collector import after_collection, collection
from .pool import Pool

UNATTENDED: Final = (
    "the coroutine is being closed by a drop, the end of its thread or exit, and such a close "
    "cannot wait or yield outwards; close it first, with a `with` block"
)

next_order: Callable[[], int] = itertools.count(1).__next__
thread_records: dict[ThreadRecord, None] = {}
threaded_fibers: dict[Any, None] = {}  # the live coroutines that have threads of their own

_by_order = attrgetter("order")
_guards = thread_local()
_inherited: list[object] = []  # the parent's coroutines, which a forked child must not unwind


@uninterruptible
class ThreadRecord:
    """One thread's coroutines."""

    __slots__ = ("drops", "ended", "ident", "live", "name", "pool")

    def __init__(self, main: greenlet) -> None:
        self.ident = thread_ident()
        self.name = threading.current_thread().name
        self.ended = False
        self.live: dict[Fiber, None] = {}  # started and not done
        self.drops: list[Fiber] = []  # dropped, and to be closed at the first chance
        self.pool = Pool(main, self.new_root())

    def new_root(self) -> Fiber:
        """Make the fiber that stands for plain code on one greenlet."""
        root = Fiber(None, (), "plain code")
        root.state, root.thread, root.drops = RUNNING, self, self.drops
        return root

    def main_fiber(self) -> Fiber | None:
        """Return the root of the thread's own code, unless the thread has just ended."""
        return getattr(self.pool.main, "_stackful_fiber", None)

    def attend(self, _is_finalizing: Callable[[], bool] = sys.is_finalizing) -> None:
        """Drain as soon as may be. Another thread has to leave that to the owner's next switch."""
        if not _is_finalizing() and thread_ident() == self.ident:
            if collection():
                after_collection(self.drain)
            else:
                self.drain()

    def drain(self) -> None:
        """Close what was dropped, oldest first, since that may still use the others."""
        taken: list[Fiber] = []
        later = []
        try:
            while self.drops:
                taken.append(self.drops.pop())
            taken.sort(key=_by_order, reverse=True)
            while taken:
                fiber = taken[-1]
                if fiber.dropped and fiber in self.live:
                    if fiber.state == RUNNING:
                        later.append(fiber)
                    else:
                        finalize(fiber)
                del taken[-1]
        finally:
            self.drops += taken + later

    def close_all(self, others: dict[Any, None]) -> None:
        """Close all that is suspended here, and `others`, last started first."""
        tried: set[Fiber] = set()
        while due := {f for f in [*self.live, *others] if f.state != RUNNING} - tried:
            tried |= due
            for fiber in sorted(due, key=_by_order, reverse=True):
                if fiber.state in (SUSPENDED, REMOTE):
                    finalize(fiber)

    def end(self) -> None:
        """Wind up, on the ending thread."""
        self.close_all({})
        self.ended = True
        self.drops.clear()
        self.pool.clear()
        thread_records.pop(self, None)
        self.pool.main.__dict__.pop("_stackful_fiber", None)


@uninterruptible
def finalize(fiber: Any) -> None:
    """Close a fiber with nobody to answer to. Its errors go to `sys.unraisablehook`."""
    fiber.dropped = True
    if fiber.state == REMOTE:
        fiber.abandon()
        return
    me, handle = running(), fiber.handle()
    before = me.no_yields, me.no_waits, me.child
    try:
        me.bar(UNATTENDED, waits=True)
        fiber.no_waits += (UNATTENDED,)  # it may be a task itself
        handle._resume(Signal(CLOSE, sys.exception()))
    except (CoroutineError, ValueError):  # the refusals of a coroutine and of a generator
        if fiber.state != DONE:  # or else a collection closed it first
            raise
    finally:
        me.no_yields, me.no_waits, me.child = before
    if fiber.state == SUSPENDED:
        # Like a native generator that ignores its close, it never runs again.
        fiber.thread.live.pop(fiber, None)
        report_unraisable(handle._ignored_close(), handle)


@uninterruptible
def running() -> Fiber:
    """Return the innermost fiber, which in plain code is a root."""
    here: Any = getcurrent()
    try:
        fiber: Fiber = here._stackful_fiber
    except AttributeError:
        fiber = here._stackful_fiber = _record_of(here).new_root()
    return fiber


@uninterruptible
def live_fibers() -> list[Fiber]:
    """Return every fiber that has started and is not done, oldest first."""
    found = [fiber for record in list(thread_records) for fiber in list(record.live)]
    return sorted([*found, *threaded_fibers], key=_by_order)


def root_fibers() -> list[Fiber]:
    """Return the fiber of each thread's own code."""
    return list(filter(None, [record.main_fiber() for record in list(thread_records)]))


@uninterruptible
def _record_of(here: Any) -> ThreadRecord:
    main = here
    while main.parent is not None:
        main = main.parent
    if not hasattr(main, "_stackful_fiber"):
        made = ThreadRecord(main)
        # A finaliser may have got here first, while the record was being built.
        if main.__dict__.setdefault("_stackful_fiber", made.new_root()).thread is made:
            thread_records[made] = None
            _guards.guard = _Guard(made)
    record: ThreadRecord = main._stackful_fiber.thread
    return record


@uninterruptible
class _Guard:
    """A thread-local value, whose finaliser is the last code that its thread runs."""

    def __init__(self, record: ThreadRecord) -> None:
        self.thread = record

    def __del__(self, finalizing: Callable[[], bool] = sys.is_finalizing) -> None:
        # At exit and after a fork, a surviving thread finalises the others' values.
        if not finalizing() and thread_ident() == self.thread.ident:
            self.thread.end()


@atexit.register
@uninterruptible
def _at_exit() -> None:
    running().thread.close_all(threaded_fibers)


@uninterruptible
def _after_fork() -> None:
    for record in list(thread_records):
        _inherited.append(record.live.copy())
        record.live.clear()
        record.drops.clear()
        if record.ident != thread_ident():
            del thread_records[record]
    _inherited.append(threaded_fibers.copy())
    threaded_fibers.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
