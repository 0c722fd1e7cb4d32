"""Waiting for a descriptor, which is all that `net` asks of the loop."""

from __future__ import annotations

import asyncio
import math
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from typing import Protocol
from weakref import WeakValueDictionary

from .._base import register_at_fork, thread_ident, uninterruptible
from .._base.native import thread_rlock
from ..tasks._asyncio.private import (
    can_tell_watchers_apart,
    is_asyncios_own,
    latest_watcher,
    may_unwatch_from_any_thread,
    remove_watcher,
)
from ..tasks._kernel import REAL_TIME, Engine, Queue, Runner, begin_wait
from ._selector import watcher_of
from ._system import CLOSED, READ, WRITE, keeping_mode, os_error, poll

# By descriptor, and then by loop and event. Weak, so that a loop which is dropped frees its own.
watches: defaultdict[int, WeakValueDictionary[tuple[int, int], Watch]]
watches = defaultdict(WeakValueDictionary)
register_at_fork(after_in_child=watches.clear)  # the child must leave the parent's loops alone
_changing = thread_rlock()  # held while a watch joins or leaves its loop: see `Watch.release`
register_at_fork(after_in_child=lambda: _changing._at_fork_reinit())


class HasFileno(Protocol):
    def fileno(self) -> int: ...


class OwnSocket(HasFileno, Protocol):
    """What this file needs of a `Socket`."""

    _watch: Watch | None


@uninterruptible
class Watch:
    """A loop's one reader or writer for a descriptor, shared by all who wait for it there.

    It leaves the loop before its last waiter goes on, since that task may then close the
    descriptor or give it to asyncio. But to leave and come back takes longer than all the rest of
    a wait. So it *stays* for a `Socket`, which tells it of a close, on a loop where it can see that
    asyncio has taken its place. It then leaves as soon as it fires with nobody waiting.
    """

    def __init__(self, loop: asyncio.AbstractEventLoop, fd: int, event: int) -> None:
        self.loop = loop
        self.fd = fd
        self.event = event
        self.ident = thread_ident()
        self._add, self._remove = watcher_of(loop, event)
        self._verb = "data from" if event == READ else "room to send on"
        self.waiters = Queue()
        self._tasks = 0  # in `wait`: the waiters, and those that were woken and have yet to run
        # A task has been woken, and has yet to read. Until it has, the loop's poll tells nothing.
        self._is_news_old = False
        self.callback: Callable[[], object] | None = None  # called whenever it is ready
        self.keep: object = None  # holds a closed descriptor's number until the loop has let go
        self._may_switch = is_asyncios_own(loop)
        self._target: object = None  # what the loop calls
        self._handle: asyncio.Handle | None = None  # the loop's own record of that, if it shows it
        self._stays_for: Engine | None = None  # it leaves, at the latest, as this engine closes

    def register(self, *, for_task: bool = False) -> None:
        """Have the loop call `fire`. If no task waits, it calls `callback` directly, for speed."""
        is_direct = self.callback is not None and not (for_task or self.waiters)
        target = self.callback if is_direct else self.fire
        if target != self._target or (self._handle is not None and self._handle.cancelled()):
            with _changing:
                self._add(self.fd, target)
                self._target = target
                if can_tell_watchers_apart(self.loop):
                    self._handle = latest_watcher(self.loop, self.fd, self.event == READ)

    def has_stayed(self, runner: Runner, event: int) -> bool:
        """Tell whether it is still registered from an earlier wait of this kind."""
        if self._stays_for is not runner.engine or self.event != event or self._handle is None:
            return False
        return self.callback is None and not self._handle.cancelled()

    def stay(self, engine: Engine) -> None:
        """Stay after the next wait, if the loop allows that."""
        if self._handle is not None and may_unwatch_from_any_thread(self.loop):
            self._stay_for(engine)

    def release(self) -> bool:
        """From another thread, take it off the loop if it has only stayed. Tell if it is off.

        A close must take effect even if the loop's thread is busy.
        """
        with _changing:
            if self._stays_for is None or self.callback or self.waiters:
                return False
            self._unregister()
            return True

    def wait(self, runner: Runner, file: object, seconds: float) -> bool:
        """Wait for the descriptor or the time, as `wait_in` does. Tell if it was closed."""
        engine, waiter = runner.engine, runner.reusable_waiter
        timer = None
        if seconds != math.inf:
            timer = engine.timers.add(engine.now() + seconds, waiter.wake)
        self._tasks += 1
        try:
            return bool(wait_in(runner, self.waiters, self._verb, file))
        finally:
            self._tasks -= 1
            waiter.subject = None
            if timer is not None:
                timer.cancel()
                self.waiters.pop(waiter, None)
            if self._stays_for is None:
                self.tidy()

    def _stay_for(self, engine: Engine | None) -> None:
        if self._stays_for is not None:
            self._stays_for.at_rest.pop(self.tidy, None)
        self._stays_for = engine
        if engine is not None:
            engine.at_rest[self.tidy] = None

    def fire(self) -> None:
        """Run `callback` and wake the waiters. The loop calls this if the descriptor is ready."""
        if self.callback is not None:
            self.callback()
        if self._is_news_old:
            self._is_news_old = self._tasks > len(self.waiters)
        elif self.waiters:
            wake_from_poll(self.waiters, self._may_switch)
            if self._stays_for is None:
                self.tidy()
            else:
                self._is_news_old = self._tasks > len(self.waiters)
        else:
            self.tidy()

    def tidy(self) -> None:
        """Leave the loop if nobody is interested any more."""
        if not (self.callback or self.waiters):
            self._leave()

    def wake_watchers(self, closed: bool) -> None:
        """Have all who wait look again; or, if the descriptor is `closed`, give up."""
        if self.callback is not None and not self.loop.is_closed():
            self.loop.call_soon(self._call_back)
        if closed:
            self._leave()
        self.waiters.wake_all(closed)

    def _call_back(self) -> None:
        if self.callback is not None:
            self.callback()

    def _leave(self) -> None:
        with _changing:
            self._unregister()
            self._stay_for(None)
            self.keep = self._target = self._handle = None

    def _unregister(self) -> None:
        key = id(self.loop), self.event
        if watches[self.fd].get(key) is self:
            if self._handle is None:
                self._remove(self.fd)
            elif not self._handle.cancelled():  # or else the place is someone else's by now
                remove_watcher(self.loop, self.fd, self.event == READ)
            del watches[self.fd][key]


def wake_from_poll(waiters: Queue, may_switch: bool) -> None:
    """Wake waiters from a callback for a descriptor. With `may_switch`, a lone one runs now."""
    if may_switch and len(waiters) == 1:
        waiter = waiters.popitem()[0]
        waiter.runner.engine.run_now(waiter.wake)
    else:
        waiters.wake_all()


def watch_for(loop: asyncio.AbstractEventLoop, fd: int, event: int) -> Watch:
    """Return the loop's watch on a descriptor, which is new if there was none."""
    if (watch := watches[fd].get((id(loop), event))) is None:
        watch = watches[fd][id(loop), event] = Watch(loop, fd, event)
    return watch


def wake_watchers(fd: int, *, closed: bool = False, keep: object = None) -> None:
    """Call `Watch.wake_watchers` for a descriptor, on the thread of each loop that watches it."""
    for watch in filter(None, [ref() for ref in watches[fd].valuerefs()]):
        is_here = watch.ident == thread_ident() or watch.loop.is_closed()
        if is_here or not (closed and watch.release()):
            watch.keep = keep or watch.keep
        if is_here:
            watch.wake_watchers(closed)
        else:  # even if it was released, as a task may just be beginning to wait
            with suppress(RuntimeError):  # the loop has just closed
                watch.loop.call_soon_threadsafe(watch.wake_watchers, closed)


def fileno(sock: HasFileno) -> int:
    """Return the socket's descriptor, or raise if it is closed."""
    if (fd := sock.fileno()) < 0:
        raise os_error(CLOSED)
    return fd


def wait(runner: Runner, sock: OwnSocket, event: int, seconds: float = math.inf) -> bool:
    """Wait until one of our sockets may be ready, or the time is up. Tell if it was closed.

    The task must just have checked for cancellation.
    """
    watch = sock._watch
    if watch is None or not watch.has_stayed(runner, event):
        watch = sock._watch = watch_for(runner.engine.asyncio_loop("net"), fileno(sock), event)
        with _changing:
            if sock.fileno() < 0:  # another thread closed it before there was a watch to tell
                watch.wake_watchers(closed=True)
                return True
            watch.register(for_task=True)
            watch.stay(runner.engine)
    return watch.wait(runner, sock, seconds) or sock.fileno() < 0


def wait_in(runner: Runner, queue: Queue, verb: str, subject: object) -> object:
    """Wait in `queue` for the network. The task must just have checked for cancellation."""
    if runner.engine.clock is REAL_TIME:  # see `Engine.outside_work`
        return runner.reusable_waiter.park(queue, verb, subject)
    with runner.engine.outside_work:
        return runner.reusable_waiter.park(queue, verb, subject)


@uninterruptible
def _wait_for_file(file: int | HasFileno, event: int) -> None:
    if not isinstance(file, int) and not hasattr(file, "fileno"):
        raise TypeError(f"file must be a descriptor or have a fileno() method, not {file!r}")
    fd, runner = file if isinstance(file, int) else file.fileno(), begin_wait()
    loop = runner.engine.asyncio_loop("net")
    if fd < 0:
        raise os_error(CLOSED)
    if not poll(fd, event, 0):  # a regular file is always ready, and no loop would watch it
        watch = watch_for(loop, fd, event)
        with keeping_mode(fd):
            watch.register(for_task=True)
        if watch.wait(runner, file, math.inf):
            raise os_error(CLOSED)


def wait_readable(file: int | HasFileno) -> None:
    """Wait until a descriptor, or an object with `fileno`, has data, or has ended or failed.

    On Windows it must be a socket.
    """
    _wait_for_file(file, READ)


def wait_writable(file: int | HasFileno) -> None:
    """Wait until a descriptor, or an object with `fileno`, has room for data, or has failed."""
    _wait_for_file(file, WRITE)
