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

from .._base import uninterruptible
from ..tasks._kernel import Engine, Queue
from ._ready import Watch, fileno, wake_from_poll, wake_watchers, watch_for
from ._socket import BUSY, WANTS, Plain, Socket
from ._system import READ, os_error
from ._tls import try_handshake, wrap

CHUNK: Final = 65536
HIGH_WATER: Final = 256 * 1024  # bytes received and not taken, at which reading pauses
TLS_HELLO: Final = 60.0  # seconds that a handshake may take
TLS_GOODBYE: Final = 30.0  # seconds for which a close waits for a TLS peer's answer
_GONE: Final = (ssl.SSLEOFError, ssl.SSLZeroReturnError, ssl.SSLSyscallError)


@uninterruptible
class Connection:
    """A TCP connection, until its descriptor is closed."""

    def __init__(self, engine: Engine, sock: Socket, peer: Any) -> None:
        self.loop, self.socket, self.pid = engine.asyncio_loop("net"), sock, os.getpid()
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
            wake_from_poll(self.readers, self.loop)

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
            if not (size := len(data := Plain.recv(self.socket, CHUNK))):
                # A send may have been told of a reset, which then reads like a clean end.
                self.ended, self.eof = True, isinstance(self.error, BrokenPipeError | None)
                break
            self.chunks.append(data)
            self.buffered += size
            if size < CHUNK and self.watch is not None and self.watch.reliable:
                return READ  # that was probably all, and the loop will tell us if not
        return 0

    def fail(self, error: Exception) -> None:
        """Give up the connection, though what has arrived may still be taken."""
        error = os_error(errno.ECONNRESET) if isinstance(error, _GONE) else error
        self.error, self.ended = self.error or error.with_traceback(None), True
        self._hang_up()
        self.abort() if self.closed else self._stop()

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


@uninterruptible
class TLSConnection(Connection):
    """Adds the handshake, as a client if there is a server's `name`, and the closing messages."""

    def __init__(
        self, engine: Engine, sock: Socket, peer: Any, context: ssl.SSLContext, name: str | None
    ) -> None:
        super().__init__(engine, sock, peer)
        self.opening, self.write = True, self._write
        self._unsent: bytes | memoryview = b""  # OpenSSL has begun on it, so it must go next
        self._deaf = False  # OpenSSL failed in the close, and will read no more
        self._leaving = False  # our closing message is on its way, and nothing may follow it
        self._limit(TLS_HELLO, ConnectionAbortedError, "handshake")
        try:
            self.socket = self._tls = wrap(sock, context, name)
        except Exception as error:
            self.fail(error)
        else:
            self.pump()

    def _limit(self, seconds: float, kind: type[OSError], what: str) -> None:
        error = kind(f"the peer did not finish the TLS {what} in {seconds:g} seconds")
        self._timer = self.loop.call_later(seconds, self.fail, error)

    def _session(self) -> Any:
        fileno(self._tls)  # OpenSSL would go on using the number of a closed descriptor
        if self._tls._sslobj is None:
            raise os_error(errno.ECONNRESET)
        return self._tls._sslobj

    def _advance(self) -> int:
        session = self._session()
        if self.opening:
            try_handshake(self._tls)
            self._tls._certificate = session.getpeercert(False), session.getpeercert(True)
            self.opening = False
            self._stop()
        while not (self.ended or self.closed) and self.buffered < HIGH_WATER:
            try:
                data = session.read(16384)  # the most that a record holds
            except ssl.SSLEOFError as error:
                # Before 3.13 a reset looks like this too. It has no reason, and leaves no peer.
                if self.error or not (getattr(error, "reason", None) or self._has_peer()):
                    raise
                data, self.cut = b"", True
            self.chunks.extend([data] if data else [])
            self.buffered += len(data)
            self.ended = self.eof = not data
        if not (self.closed or self.eof):
            return 0
        # In TLS 1.3 the peer's closing message ends only its own direction, and we may still reply.
        # The peek raises BlockingIOError, to wait, until the peer closes the TCP connection too.
        if not (self.closed or self._leaving or self.cut) and session.version() == "TLSv1.3":
            with suppress(ConnectionError):
                Plain.recv(self._tls, 1, socket.MSG_PEEK)
        return self._take_leave(session)

    def _has_peer(self) -> bool:
        with suppress(OSError):
            return bool(Plain.getpeername(self._tls))
        return False

    def _take_leave(self, session: Any) -> int:
        """Send our closing message. If the user has closed, let go once the peer has too."""
        self._leaving = True
        if not self._deaf:
            self._flush(session)
            try:
                session.shutdown()
            except ssl.SSLWantReadError:  # ours is sent; end our side of TCP, and await the peer's
                self._hang_up()
                raise
            except BUSY:
                raise
            except ssl.SSLError:  # such as when data comes in place of the peer's closing message
                self._deaf = True
            self._hang_up()
        if self.closed and self._deaf and not (self.ended or self._discard_input()):
            return READ
        if self.closed:
            self.abort()
        return 0

    def _write(self, data: bytes | memoryview) -> int:
        if self._leaving:
            raise os_error(errno.EPIPE)
        try:
            if self._unsent is not data:
                self._flush(self._session())  # what a cancelled send has left
            self._unsent = data
            count: int = self._session().write(data)
        except _GONE:
            raise os_error(errno.ECONNRESET) from None
        self._unsent = b""
        return count

    def _flush(self, session: Any) -> None:
        while self._unsent:
            self._unsent = self._unsent[session.write(self._unsent) :]

    def close(self) -> None:
        """Begin to close, by sending the closing message."""
        if self.opening and not self.error:
            self.pump()  # the handshake may be all but done
        if self.opening or self.error:
            self.abort()
        elif not self.closed:
            self.closed = True
            self.chunks.clear()
            self._stop()
            self._limit(TLS_GOODBYE, TimeoutError, "goodbye")
            wake_watchers(self.socket.fileno())  # a send that is waiting for room
            self.pump()
