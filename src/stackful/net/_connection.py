"""The socket under a `Stream`, and what happens to it while no task is looking.

The loop calls `pump`, which reads a little ahead. That is how a TLS handshake gets done, and
a peer's goodbye answered, on a stream that nobody is using at the moment.
"""

from __future__ import annotations

import asyncio
import errno
import os
import socket
import ssl
from collections import OrderedDict, deque
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Final, cast

from .._base import uninterruptible
from ..tasks._kernel import Engine, Queue, wake_all
from ._ready import READ, WRITE, Watch, fileno, os_error, stir, watch_for
from ._socket import Plain, Socket
from ._tls import TLSSocket, wrap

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
        self.chunks: deque[bytes | memoryview] = deque()
        self.buffered = 0
        self.opening = False  # a handshake is under way
        self.greeted = True  # no handshake is under way, and none has failed
        self.ended = False  # nothing more will arrive
        self.eof = False  # and that is because the peer has sent all that it meant to
        self.closed = False  # by the user
        self.released = False  # the descriptor is closed
        self.error: Exception | None = None  # the first, since the system reports one only once
        self.readers: Queue = OrderedDict()
        self.others: Queue = OrderedDict()  # wait for the opening or the end
        self.watch: Watch | None = None  # None while reading is paused
        # Sends what it can without waiting, and returns how much that was.
        self.write: Callable[[bytes | memoryview], int] = Plain.send.__get__(sock)
        self._resources = engine.at_close
        self._resources[self.abort] = None
        sock._peer = peer
        with suppress(OSError):  # the peer has already gone, as its first use will find
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def pump(self) -> None:
        """Do all that can be done without waiting, and have the loop call again for the rest."""
        try:
            event = self._advance()
        except (BlockingIOError, ssl.SSLWantReadError):
            event = READ
        except ssl.SSLWantWriteError:
            event = WRITE
        except OSError as error:
            event = self.fail(error)
        if self.watch is None or self.watch.event != event:
            self._watch_for(event)
        if self.readers and (self.chunks or self.ended):
            if len(self.readers) == 1:
                waiter = self.readers.popitem()[0]
                waiter.runner.engine.wake_now(waiter)
            else:
                wake_all(self.readers)

    def _watch_for(self, event: int) -> None:
        if self.watch is not None:
            self.watch.callback = None
            self.watch.tidy()
        self.watch = watch_for(self.loop, self.socket.fileno(), event) if event else None
        if self.watch is not None:
            self.watch.callback = self.pump

    def _advance(self) -> int:
        """Return the event to wait for next, or 0 for none; or raise as the socket did."""
        while self.buffered < HIGH_WATER:
            if not (data := Plain.recv(self.socket, CHUNK)):
                # A send may have been told of a reset, which then reads like a clean end.
                self.ended, self.eof = True, isinstance(self.error, BrokenPipeError | None)
                break
            self.chunks.append(data)
            self.buffered += len(data)
            if len(data) < CHUNK and self.watch is not None and self.watch.reliable:
                return READ  # that was probably all, and the loop will tell us if not
        return 0

    def fail(self, error: Exception) -> int:
        """Note that nothing more can be read."""
        self.error, self.ended = self.error or error.with_traceback(None), True
        return 0

    def ended_well(self) -> bool:
        """Tell whether the peer has sent all that it meant to. If not, `error` says why."""
        return self.eof

    def close(self) -> None:
        """Begin to close."""
        self.abort()

    def abort(self) -> None:
        """Close at once."""
        if not self.released:
            if self.pid == os.getpid():  # a forked child only lets go of its copy
                # Closing over unread data resets the connection, and drops what is on its way.
                with suppress(OSError):
                    self._discard_input()
            self.closed = self.released = True
            self.chunks.clear()
            self._resources.pop(self.abort, None)
            self._watch_for(0)
            self.socket.close()
            if self.pid == os.getpid():
                wake_all(self.readers)
                wake_all(self.others)

    def _discard_input(self) -> bool:
        """Tell whether the end has come. The bound keeps a flood from holding up the loop."""
        return not all(Plain.recv(self.socket, CHUNK) for _ in range(128))


@uninterruptible
class TLSConnection(Connection):
    """Adds the handshake, and the exchange of closing messages."""

    def __init__(
        self, engine: Engine, sock: Socket, peer: Any, context: ssl.SSLContext, name: str | None
    ) -> None:
        """Begin the handshake: as a client if there is a server's `name`."""
        super().__init__(engine, sock, peer)
        self.greeted, self.write = False, self._write
        self._cut = False  # it ended without the peer's closing message
        self._unsent: bytes | memoryview = b""  # OpenSSL has begun on it, so it must go next
        self._said_goodbye = self._deaf = False
        self._timer: asyncio.TimerHandle | None = None
        try:
            self.socket = wrap(sock, context, name)
            self.socket._peer = peer
            self._session()
        except Exception as error:
            self.fail(error)
        else:
            self.opening = True
            self._limit(TLS_HELLO, ConnectionAbortedError, "handshake")
            self.pump()

    def _session(self) -> Any:
        fileno(self.socket)  # OpenSSL would go on using the number of a closed descriptor
        if (session := getattr(self.socket, "_sslobj", None)) is None:
            raise os_error(errno.ECONNRESET)
        return session

    def ended_well(self) -> bool:
        if self.eof and self._cut and not getattr(self.socket, "suppress_ragged_eofs", True):
            self.eof = False
            self.error = ssl.SSLEOFError(ssl.SSL_ERROR_EOF, "the peer sent no TLS closing message")
        return self.eof

    def _limit(self, seconds: float, kind: type[OSError] | None, what: str = "") -> None:
        def expire() -> None:
            assert kind is not None
            self.error = kind(f"the peer did not finish the TLS {what} in {seconds:g} seconds")
            self._watch_for(self.fail(self.error))
            wake_all(self.readers)

        if self._timer is not None:
            self._timer.cancel()
        self._timer = self.loop.call_later(seconds, expire) if kind else None

    def _advance(self) -> int:
        session = self._session()
        if self.closed:
            return self._take_leave(session)
        if self.opening:
            session.do_handshake()
            certificate = session.getpeercert(False), session.getpeercert(True)
            cast("TLSSocket", self.socket)._certificate, self.greeted = certificate, True
            self._end_opening()
        while not self.ended and self.buffered < HIGH_WATER:
            if data := self._read(session):
                self.chunks.append(data)
                self.buffered += len(data)
            else:
                self.ended = self.eof = True
        if self.eof:
            self._say_goodbye(session)
        return 0

    def _read(self, session: Any) -> bytes:
        try:
            data: bytes = session.read(16384)  # the most that a record holds
        except ssl.SSLZeroReturnError:
            return b""
        except ssl.SSLEOFError as error:
            # Before 3.13 a reset looks like this too. It has no reason, and leaves no peer.
            if self.error or not (getattr(error, "reason", None) or _has_peer(self.socket)):
                raise os_error(errno.ECONNRESET) from None
            self._cut = True
            return b""
        return data

    def _end_opening(self) -> None:
        self.opening = False
        self._limit(0, None)
        wake_all(self.others)

    def fail(self, error: Exception) -> int:
        super().fail(os_error(errno.ECONNRESET) if isinstance(error, _GONE) else error)
        self._end_opening()
        self.abort() if self.closed else self._hang_up()
        return 0

    def _write(self, data: bytes | memoryview) -> int:
        if self.ended:
            raise os_error(errno.EPIPE)
        session = self._session()
        try:
            if self._unsent and self._unsent is not data:  # left by a send that was cancelled
                self._flush(session)
            self._unsent = data
            count: int = session.write(data)
        except _GONE:
            raise os_error(errno.ECONNRESET) from None
        self._unsent = b""
        return count

    def _flush(self, session: Any) -> None:
        while self._unsent:
            self._unsent = self._unsent[session.write(self._unsent) :]

    def _say_goodbye(self, session: Any) -> None:
        if not self._said_goodbye:
            self._flush(session)
            try:
                session.shutdown()
            except ssl.SSLWantWriteError:
                raise
            except ssl.SSLWantReadError:
                pass
            except ssl.SSLError:  # it met data where it looked for the answer, and reads no more
                self._deaf = True
            self._said_goodbye = True
            if self._deaf or self.ended:
                self._hang_up()

    def _hang_up(self) -> None:
        with suppress(OSError):
            Plain.shutdown(self.socket, socket.SHUT_WR)

    def _take_leave(self, session: Any) -> int:
        """Send our closing message, and discard what arrives until the peer's."""
        if not self._said_goodbye:
            with suppress(ssl.SSLWantReadError):
                self.ended = self.ended or self._skim(session)
            self._say_goodbye(session)
        if self.ended or (self._discard_input() if self._deaf else self._skim(session)):
            self.abort()
            return 0
        return READ

    def _skim(self, session: Any) -> bool:
        return not all(self._read(session) for _ in range(512))

    def close(self) -> None:
        if self.opening and not self.loop.is_closed():
            self.pump()  # the handshake may be all but done
        if self.opening or self.error or self.loop.is_closed():
            self.abort()
        elif not self.closed:
            self.closed = True
            self.chunks.clear()
            self._limit(TLS_GOODBYE, TimeoutError, "goodbye")
            wake_all(self.readers)
            stir(self.socket.fileno())  # a send that is waiting for room
            self.pump()

    def abort(self) -> None:
        self._limit(0, None)
        super().abort()


def _has_peer(sock: Socket) -> bool:
    with suppress(OSError):
        return bool(Plain.getpeername(sock))
    return False
