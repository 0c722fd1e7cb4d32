"""The socket under a `Stream`, and what happens to it while no task is looking.

The loop calls `pump`, which reads a little ahead. That is how a TLS handshake gets done, and
a peer's close answered, on a stream that nobody is using at the moment.
"""

import asyncio
import errno
import os
import socket
import ssl
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Final

from .._base import thread_ident, uninterruptible
from .._core import current_collection
from ..tasks._asyncio.private import is_asyncios_own
from ..tasks._kernel import Engine, Queue
from ._ready import Watch, wake_from_poll, watch_for
from ._socket import BUSY, WANTS, Plain, Socket
from ._system import READ, os_error

CHUNK: Final = 65536
HIGH_WATER: Final = 256 * 1024  # bytes received and not taken, at which reading pauses
GONE: Final = (ssl.SSLEOFError, ssl.SSLZeroReturnError, ssl.SSLSyscallError)


@uninterruptible
class Connection:
    """A TCP connection, until its descriptor is closed."""

    def __init__(self, engine: Engine, sock: Socket, peer: Any) -> None:
        self.loop, self.socket = engine.asyncio_loop("net"), sock
        self._on_asyncios_own = is_asyncios_own(self.loop)
        self.pid, self._thread = os.getpid(), thread_ident()
        self.write: Callable[[bytes | memoryview], int] = Plain.send.__get__(sock)  # never waits
        self.chunks: deque[bytes | memoryview] = deque()
        self.buffered = 0
        self.opening = False  # a TLS handshake has yet to succeed
        self.ended = False  # nothing more will arrive
        self.eof = False  # it ended because the peer closed, and not by a failure
        self.cut = False  # the peer closed without a TLS closing message
        self.closed = False  # by the user
        self.released = False  # the descriptor is closed
        self.error: Exception | None = None  # the first, since the system reports one only once
        self.readers = Queue()
        self.others = Queue()  # tasks that wait for the handshake or the close
        self.watch: Watch | None = None  # None while reading is paused
        self._timer: asyncio.TimerHandle | None = None
        self._resources, sock._peer = engine.at_close, peer
        self._resources[self.abort] = None
        with suppress(OSError):  # the peer has already gone, as its first use will find
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def pump(self) -> None:
        """Do all that can be done without waiting, and have the loop call again for the rest."""
        try:
            event = self._advance()
        except BUSY as busy:
            event = WANTS.get(type(busy), READ)
        except Exception as error:  # a check of the peer may raise anything
            return self.fail(error)
        if self.watch is None or self.watch.event != event:
            self._watch_for(event)
        if self.readers and (self.chunks or self.ended):
            wake_from_poll(self.readers, self._on_asyncios_own)

    def _watch_for(self, event: int) -> None:
        if self.watch is not None:
            self.watch.callback = None
            self.watch.tidy()
        self.watch = watch_for(self.loop, self.socket.fileno(), event) if event else None
        if self.watch is not None:
            self.watch.callback = self.pump
            self.watch.register()

    def _advance(self) -> int:
        """Return the event to wait for next, or 0 for none; or raise as the socket did."""
        while self.buffered < HIGH_WATER:
            data = Plain.recv(self.socket, CHUNK)
            size = len(data)
            if not size:
                # A send may have been told of a reset, which then reads like a clean end.
                self.eof = self.error is None or isinstance(self.error, BrokenPipeError)
                self.ended = True
                break
            self.chunks.append(data)
            self.buffered += size
            # That was probably all, and the loop will tell us if not. But after it has reported an
            # error, uvloop reports nothing more on that registration.
            if size < CHUNK and self.watch is not None and self._on_asyncios_own:
                return READ
        return 0

    def fail(self, error: Exception) -> None:
        """Give up the connection, though what has arrived may still be taken."""
        error = os_error(errno.ECONNRESET) if isinstance(error, GONE) else error
        if self.error is None:
            self.error = error.with_traceback(None)
        self.ended = True
        self._hang_up()
        if self.closed:
            self.abort()
        else:
            self._stop()

    def _hang_up(self) -> None:
        with suppress(OSError):
            Plain.shutdown(self.socket, socket.SHUT_WR)

    def _stop(self) -> None:
        """Stop watching and timing, and wake every waiting task to look at the new state."""
        self._watch_for(0)
        if self._timer is not None:
            self._timer.cancel()
        self.readers.wake_all()
        self.others.wake_all()

    def close(self) -> None:
        """Begin a clean close."""
        self.abort()

    def abandon(self) -> None:
        """Close it for a finaliser, which may run on any thread, and in the middle of `pump`."""
        is_safe_here = self._thread == thread_ident() and not current_collection()
        if is_safe_here or self.loop.is_closed():
            self.abort()
        else:
            self.loop.call_soon_threadsafe(self.abort)

    def abort(self) -> None:
        """Close at once."""
        self.closed = self.released = True
        self.chunks.clear()
        self._resources.pop(self.abort, None)
        if self.pid == os.getpid():  # a forked child only lets go of its copy
            self._stop()
            # Closing over unread data resets the connection, and drops what is on its way.
            with suppress(OSError):
                self._discard_input()
        self.socket.close()

    def _discard_input(self) -> bool:
        """Drop what has arrived, and tell whether it ended. A flood cannot hold up the loop."""
        return not all(Plain.recv(self.socket, CHUNK) for _ in range(128))
