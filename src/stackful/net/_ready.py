"""Waiting for a descriptor, which is all that `net` asks of the loop."""

from __future__ import annotations

import asyncio
import errno
import math
import os
import select
import socket
from collections import OrderedDict, defaultdict
from collections.abc import Callable
from contextlib import suppress
from typing import Final, Protocol
from weakref import WeakValueDictionary

from .._base import thread_ident, uninterruptible
from ..tasks._kernel import Queue, Runner, Waiter, begin_wait, call_user, wake_all

READ: Final = select.POLLIN
WRITE: Final = select.POLLOUT

# By descriptor, and then by loop and event. Weak, so that a loop which is dropped frees its own.
watches: defaultdict[int, WeakValueDictionary[tuple[int, int], Watch]]
watches = defaultdict(WeakValueDictionary)
os.register_at_fork(after_in_child=watches.clear)  # the child must leave the parent's loops alone


class HasFileno(Protocol):
    def fileno(self) -> int: ...


@uninterruptible
class Watch:
    """A loop's one reader or writer for a descriptor, shared by all who wait for it there."""

    def __init__(self, loop: asyncio.AbstractEventLoop, fd: int, event: int) -> None:
        self.loop, self.fd, self.event, self.ident = loop, fd, event, thread_ident()
        self.waiters: Queue = OrderedDict()
        self.callback: Callable[[], object] | None = None  # hears each time that it is ready
        self.keep: object = None  # holds the descriptor open until the loop has let go of it
        # After it has reported an error, uvloop reports nothing more on that registration.
        self.reliable = self.lingers = isinstance(loop, asyncio.BaseEventLoop)
        self._firing = False
        self._target: object = None  # what the loop calls

    def register(self) -> None:
        """Have the loop call `fire`; or, as that is quicker, a callback with no one beside it."""
        target = self.fire if self.waiters or self.callback is None else self.callback
        if target != self._target:
            (self.loop.add_reader if self.event == READ else self.loop.add_writer)(self.fd, target)
            self._target = target

    def wait(self, runner: Runner, file: object, seconds: float) -> bool:
        """Wait for the descriptor or the time. Tell if the descriptor was closed."""
        waiter = Waiter(runner, "data from" if self.event == READ else "room to send on", file)
        waiter.join(self.waiters, None)
        try:
            self.register()
            with runner.engine.outside_work:
                if seconds != math.inf:
                    waiter.wake_after(seconds)
                return bool(waiter.park_unchecked())
        finally:
            self.waiters.pop(waiter, None)
            self.tidy()

    def fire(self) -> None:
        """Hear from the loop that the descriptor is ready."""
        if self.callback is not None:
            self.callback()
        if self.lingers and len(self.waiters) == 1:
            # The task usually comes straight back to wait, so stay registered while it runs.
            [waiter], self._firing = self.waiters, True
            try:
                waiter.runner.engine.wake_now(waiter)
            finally:
                self._firing = False
        else:
            wake_all(self.waiters)
        self.tidy()

    def tidy(self) -> None:
        """Leave the loop if nobody is interested any more."""
        if not (self.callback or self.waiters or self._firing):
            self._leave()

    def stir(self, closed: bool) -> None:
        """Have all who wait look again; or, if the descriptor is `closed`, give up."""
        if self.callback is not None and not self.loop.is_closed():
            self.loop.call_soon(lambda: self.callback and self.callback())
        if closed:
            self._leave()
        wake_all(self.waiters, closed)

    def _leave(self) -> None:
        key = id(self.loop), self.event
        if watches[self.fd].get(key) is self:
            (self.loop.remove_reader if self.event == READ else self.loop.remove_writer)(self.fd)
            del watches[self.fd][key]
        self.keep = self._target = None


def watch_for(loop: asyncio.AbstractEventLoop, fd: int, event: int) -> Watch:
    """Return the loop's watch on a descriptor, which is new if there was none."""
    if (watch := watches[fd].get((id(loop), event))) is None:
        watch = watches[fd][id(loop), event] = Watch(loop, fd, event)
    return watch


def stir(fd: int, *, closed: bool = False, keep: object = None) -> None:
    """Call `Watch.stir` for a descriptor, on the thread of each loop that watches it."""
    for watch in filter(None, [ref() for ref in watches[fd].valuerefs()]):
        watch.keep = keep or watch.keep
        if watch.ident == thread_ident() or watch.loop.is_closed():
            watch.stir(closed)
        else:
            with suppress(RuntimeError):  # the loop has just closed
                watch.loop.call_soon_threadsafe(watch.stir, closed)


def os_error(number: int) -> OSError:
    """Make the error that a system call would raise."""
    return OSError(number, os.strerror(number))


def fileno(sock: socket.socket) -> int:
    """Return the socket's descriptor, or raise if it is closed."""
    if (fd := sock.fileno()) < 0:
        raise os_error(errno.EBADF)
    return fd


def wait(runner: Runner, sock: socket.socket, event: int, seconds: float = math.inf) -> bool:
    """Wait until one of our sockets may be ready, or the time is up. Tell if it was closed."""
    watch = watch_for(runner.engine.asyncio_loop("net"), fileno(sock), event)
    watch.keep = watch.keep or sock
    if sock.fileno() < 0:  # another thread closed it before there was a watch to tell
        watch.stir(closed=True)
    return sock.fileno() < 0 or watch.wait(runner, sock, seconds) or sock.fileno() < 0


def wait_in(runner: Runner, queue: Queue, verb: str, subject: object) -> None:
    """Wait in `queue` for the network, in real time even under a virtual clock."""
    with runner.engine.outside_work:
        runner.spare.park(queue, verb, subject)


def poll(fd: int, event: int, seconds: float) -> bool:
    """Block the thread until the descriptor is ready or the time is up, and tell which."""
    poller = select.poll()
    poller.register(fd, event)
    return bool(call_user(poller.poll, min(seconds, 86_400) * 1000))


@uninterruptible
def _wait_for_file(file: int | HasFileno, event: int) -> None:
    if not isinstance(file, int) and not hasattr(file, "fileno"):
        raise TypeError(f"file must be a descriptor or have a fileno() method, not {file!r}")
    fd, runner = file if isinstance(file, int) else file.fileno(), begin_wait()
    loop = runner.engine.asyncio_loop("net")
    blocking = os.get_blocking(fd)
    if not poll(fd, event, 0):  # a regular file is always ready, and no loop would watch it
        watch = watch_for(loop, fd, event)
        watch.register()
        watch.lingers = False  # the task may close it without telling us
        os.set_blocking(fd, blocking)  # uvloop changes this
        if watch.wait(runner, file, math.inf):
            raise os_error(errno.EBADF)


def wait_readable(file: int | HasFileno) -> None:
    """Wait until a descriptor, or an object with `fileno`, has data, or has ended or failed."""
    _wait_for_file(file, READ)


def wait_writable(file: int | HasFileno) -> None:
    """Wait until a descriptor, or an object with `fileno`, has room for data, or has failed."""
    _wait_for_file(file, WRITE)
