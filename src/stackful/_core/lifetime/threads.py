"""What each thread owns, and the closing of its coroutines on a drop and at its end."""

from __future__ import annotations

import itertools
import sys
from collections.abc import Callable, Iterable
from contextlib import suppress
from operator import attrgetter
from typing import Final, cast

from ..._base import (
    NOTHING,
    CoroutineError,
    before_thread_end,
    known_thread,
    report_unraisable,
    thread_ident,
    thread_local,
    uninterruptible,
)
from ..c.guard import Run, out_of_turn
from ..fiber import Fiber
from ..message import CLOSE, Signal
from ..record import DONE, RUNNING, SUSPENDED
from ..stack import Stack, getcurrent
from .collector import after_collection, collection
from .deallocation import in_deep_deallocation
from .pool import Pool

UNATTENDED: Final = (
    "the coroutine is being closed by a drop, the end of its thread or exit, and such a close "
    "cannot wait or yield outwards; close it first, with a `with` block"
)

next_order: Callable[[], int] = itertools.count(1).__next__
thread_records: dict[ThreadRecord, None] = {}
threaded_fibers: dict[Fiber, None] = {}  # the live coroutines that have threads of their own
stranded: list[Fiber] = []  # left suspended for good

_by_order = attrgetter("order")
_guards = thread_local()


@uninterruptible
class ThreadRecord:
    """One thread's coroutines."""

    __slots__ = ("drops", "ended", "ident", "live", "name", "native_runs", "pool")

    def __init__(self, main: Stack) -> None:
        self.ident = thread_ident()
        self.name = getattr(known_thread(), "name", f"thread {self.ident}")
        self.ended = False
        self.live: dict[Fiber, None] = {}  # started and not done
        self.drops: list[Fiber] = []  # dropped, and to be closed at the first chance
        self.native_runs: list[Run] = []  # oldest first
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
        """Drain as soon as may be. Where that is not now, the thread's next resume does it."""
        if not _is_finalizing() and thread_ident() == self.ident:
            if collection():
                after_collection(self.attend)
            elif running().inbox is not NOTHING and not in_deep_deallocation():
                self.drain()

    def drain(self) -> None:
        """Close what was dropped, oldest first, since that may still use the others."""
        taken: list[Fiber] = []
        later = []
        try:
            with suppress(IndexError):  # a collection may drain them too, between any two lines
                while self.drops:
                    taken += map(self.drops.pop, (-1,))  # one step, which control-C cannot split
            taken.sort(key=_by_order, reverse=True)
            while taken:
                fiber = taken[-1]
                if fiber.dropped and fiber in self.live:
                    if fiber.awaits_close():
                        finalize(fiber)
                    else:
                        later.append(fiber)
                del taken[-1]
        finally:
            self.drops += taken + later

    def close_all(self, others: Iterable[Fiber] = ()) -> None:
        """Close all that is suspended here, and `others`, last started first."""
        tried: set[Fiber] = set()
        while due := {f for f in [*self.live, *others] if f.awaits_close()} - tried:
            tried |= due
            for fiber in sorted(due, key=_by_order, reverse=True):
                if fiber.awaits_close():
                    finalize(fiber)

    def end(self) -> None:
        """Wind up, on the ending thread."""
        self.close_all()
        self.ended = True
        self.drops.clear()
        self.pool.clear()
        thread_records.pop(self, None)
        self.pool.main.__dict__.pop("_stackful_fiber", None)


@uninterruptible
def finalize(fiber: Fiber) -> None:
    """Close a fiber with nobody to answer to. Its errors go to `sys.unraisablehook`."""
    fiber.dropped = True
    if fiber.abandon() or out_of_turn(fiber.root()):  # the end of the newer run will queue it again
        return
    me, handle = running(), fiber.handle()
    before = me.no_yields, me.no_waits
    try:
        me.bar(UNATTENDED, waits=True)
        fiber.no_waits += (UNATTENDED,)  # it may be a task itself
        handle._resume(Signal(CLOSE, sys.exception()))
    except (CoroutineError, ValueError):  # the refusals of a coroutine and of a generator
        if fiber.state != DONE:  # or else a collection closed it first
            raise
    finally:
        me.no_yields, me.no_waits = before
    if fiber.state == SUSPENDED:
        # Like a native generator that ignores its close, it never runs again.
        fiber.thread.live.pop(fiber, None)
        stranded.append(fiber)
        report_unraisable(handle._ignored_close(), handle)


def running() -> Fiber:
    """Return the innermost fiber, which in plain code is a root."""
    here = getcurrent()
    try:
        fiber = here._stackful_fiber
    except AttributeError:
        fiber = here._stackful_fiber = _record_of(here).new_root()
    return fiber


def live_fibers() -> list[Fiber]:
    """Return every fiber that has started and is not done, oldest first."""
    found = [fiber for record in list(thread_records) for fiber in list(record.live)]
    return sorted([*found, *threaded_fibers], key=_by_order)


def root_fibers() -> list[Fiber]:
    """Return the fiber of each thread's own code."""
    return list(filter(None, [record.main_fiber() for record in list(thread_records)]))


@uninterruptible
def _record_of(here: Stack) -> ThreadRecord:
    main = here
    while main.parent is not None:
        main = cast(Stack, main.parent)
    if not hasattr(main, "_stackful_fiber"):
        made = ThreadRecord(main)
        # A finaliser may have got here first, while the record was being built.
        if main.__dict__.setdefault("_stackful_fiber", made.new_root()).thread is made:
            thread_records[made] = None
            _guards.guard = _Guard(made)
            before_thread_end(made.close_all)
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
