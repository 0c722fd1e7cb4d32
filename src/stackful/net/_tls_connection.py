"""The life of a TLS connection under a `Stream`: the handshake, the data, the closing messages."""

import errno
import socket
import ssl
from collections.abc import Callable, Generator, Iterator
from contextlib import suppress
from typing import Any, Final

from .._base import uninterruptible
from ..tasks._kernel import Engine
from ._connection import GONE, HIGH_WATER, Connection
from ._ready import fileno, wake_watchers
from ._socket import BUSY, WANTS, Plain, Socket
from ._system import READ, WRITE, os_error
from ._tls import try_handshake, wrap

TLS_HELLO: Final = 60.0  # seconds that a handshake may take
TLS_GOODBYE: Final = 30.0  # seconds for which a close waits for a TLS peer's answer
_RECORD: Final = 16384  # the most that one holds

# A part of the connection's life. It yields each event that it waits for; or 0, to wait until the
# user takes some data or closes.
Stage = Iterator[int]


@uninterruptible
class TLSConnection(Connection):
    """Adds the handshake, as a client if there is a server's `name`, and the closing messages."""

    def __init__(
        self, engine: Engine, sock: Socket, peer: Any, context: ssl.SSLContext, name: str | None
    ) -> None:
        super().__init__(engine, sock, peer)
        self.opening, self.write = True, self._write
        self._unsent: bytes | memoryview = b""  # OpenSSL has begun on it, so it must go next
        self._may_send = True  # until our closing message is on its way
        self._life = self._live()
        self._limit(TLS_HELLO, ConnectionAbortedError, "handshake")
        try:
            self.socket = self._tls = wrap(sock, context, name)
        except Exception as error:
            self.fail(error)
        else:
            self.pump()

    def _advance(self) -> int:
        self._session()
        return next(self._life, 0)

    def _live(self) -> Stage:
        yield from self._shake_hands()
        yield from self._read_to_the_end()
        yield from self._leave_time_to_reply()
        was_answered = yield from self._take_leave()
        while not self.closed:
            yield 0
        if not was_answered:
            yield from self._discard_to_the_end()
        self.abort()

    def _shake_hands(self) -> Stage:
        yield from _until_done(lambda: try_handshake(self._tls))
        session = self._session()
        self._tls._certificate = session.getpeercert(False), session.getpeercert(True)
        self.opening = False
        self._stop()

    def _read_to_the_end(self) -> Stage:
        """Read until the peer or the user closes."""
        session = self._session()
        while not (self.ended or self.closed):
            event = 0
            try:
                while not self.ended and self.buffered < HIGH_WATER:
                    self._read_record(session)
            except BUSY as busy:
                event = WANTS.get(type(busy), READ)
            if not self.ended:
                yield event

    def _read_record(self, session: Any) -> None:
        try:
            data = session.read(_RECORD)
        except ssl.SSLEOFError as error:
            # Before 3.13 a reset looks like this too. It has no reason, and leaves no peer.
            if self.error is not None or not (getattr(error, "reason", None) or self._has_peer()):
                raise
            data, self.cut = b"", True
        if data:
            self.chunks.append(data)
            self.buffered += len(data)
        else:
            self.ended = self.eof = True

    def _has_peer(self) -> bool:
        with suppress(OSError):
            return bool(Plain.getpeername(self._tls))
        return False

    def _leave_time_to_reply(self) -> Stage:
        """In TLS 1.3 a closing message ends only its sender's side. Wait for the end of TCP too."""
        while not (self.closed or self.cut) and self._session().version() == "TLSv1.3":
            try:
                Plain.recv(self._tls, 1, socket.MSG_PEEK)
            except BlockingIOError:
                pass
            except ConnectionError:
                return
            else:
                return
            yield READ

    def _take_leave(self) -> Generator[int, None, bool]:
        """Send our closing message, and end our side of TCP. Return whether the peer's came."""
        self._may_send = False
        yield from _until_done(self._flush)
        while True:
            try:
                self._session().shutdown()
                was_answered = True
                break
            except ssl.SSLWantWriteError:
                event = WRITE
            except ssl.SSLWantReadError:  # ours is sent
                self._hang_up()
                event = READ
            except ssl.SSLError:  # such as when data comes first; OpenSSL will read no more
                was_answered = False
                break
            yield event
        self._hang_up()
        return was_answered

    def _discard_to_the_end(self) -> Stage:
        while not self.ended:
            with suppress(BlockingIOError):
                if self._discard_input():
                    return
            yield READ

    def _limit(self, seconds: float, kind: type[OSError], what: str) -> None:
        error = kind(f"the peer did not finish the TLS {what} in {seconds:g} seconds")
        self._timer = self.loop.call_later(seconds, self.fail, error)

    def _session(self) -> Any:
        fileno(self._tls)  # OpenSSL would go on using the number of a closed descriptor
        if self._tls._sslobj is None:
            raise os_error(errno.ECONNRESET)
        return self._tls._sslobj

    def _write(self, data: bytes | memoryview) -> int:
        if not self._may_send:
            raise os_error(errno.EPIPE)
        try:
            if self._unsent is not data:
                self._flush()  # what a cancelled send has left
            self._unsent = data
            count: int = self._session().write(data)
        except GONE:
            raise os_error(errno.ECONNRESET) from None
        self._unsent = b""
        return count

    def _flush(self) -> None:
        while self._unsent:
            self._unsent = self._unsent[self._session().write(self._unsent) :]

    def close(self) -> None:
        """Begin a clean close, by sending the closing message."""
        if self.opening and self.error is None:
            self.pump()  # the handshake may be all but done
        if self.opening or self.error is not None:
            self.abort()
        elif not self.closed:
            self.closed = True
            self.chunks.clear()
            self._stop()
            self._limit(TLS_GOODBYE, TimeoutError, "goodbye")
            wake_watchers(self.socket.fileno())  # a send that is waiting for room
            self.pump()


def _until_done(call: Callable[[], object]) -> Stage:
    """Make a call again each time that the event for which it asks has come."""
    while True:
        try:
            call()
            return
        except BUSY as busy:
            event = WANTS.get(type(busy), READ)
        yield event
