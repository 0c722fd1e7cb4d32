"""`TLSSocket`: the standard class, with calls that wait in the task."""

import ssl
import threading
import traceback
import types
from collections.abc import Callable
from functools import cache
from typing import Any, Final, cast

from .._base import uninterruptible
from ._ready import fileno, wake_watchers, watches
from ._socket import BUSY, Socket
from ._system import READ

_HIDE_CUTS: Final = getattr(ssl, "OP_IGNORE_UNEXPECTED_EOF", 0)  # early 3.11s set it by default
_changing_options: Final = threading.RLock()


@uninterruptible
class TLSSocket(ssl.SSLSocket, Socket):  # type: ignore[misc]
    """An `ssl.SSLSocket` that waits as `Socket` does.

    Set `context.sslsocket_class = net.TLSSocket`, and the context's `wrap_socket` makes these.
    """

    _sslobj: Any  # OpenSSL's side, or None outside the TLS session
    _unfinished: bytes | None = None  # what OpenSSL has begun to write, and must be given again
    _certificate: tuple[Any, ...] = ()  # the peer's, kept by a Stream: a failure hides it
    # A Stream's handshake goes on in the background. This gives the function that waits for it.
    _stream_opening: Callable[[], Callable[[], None] | None] | None = None

    def getpeercert(self, binary_form: bool = False) -> Any:
        if self._certificate and self.version() is None:
            return self._certificate[bool(binary_form)]
        return super().getpeercert(binary_form)

    def do_handshake(self, block: bool = False) -> None:
        if self._stream_opening and (wait_until_open := self._stream_opening()):
            return wait_until_open()
        self._check_connected()  # type: ignore[attr-defined]
        timeout = self._timeout
        try:
            self._timeout = None if block and timeout == 0 else timeout
            self._run("handshake", self._sslobj.do_handshake)
        except BaseException as error:
            # Before 3.13, wrap_socket leaves the new socket open after any other kind of error.
            if not isinstance(error, OSError) and self.do_handshake_on_connect:  # type: ignore[attr-defined]
                self.close()
            raise
        finally:
            self._timeout = timeout

    def read(self, len: int = 1024, buffer: Any = None) -> Any:
        if self._sslobj is None:
            return super().read(len, buffer)
        try:
            if buffer is None:
                return self._run("read", self._sslobj.read, len)
            return self._run("read", self._sslobj.read, len, buffer)
        except ssl.SSLEOFError:
            if not self.suppress_ragged_eofs:  # type: ignore[attr-defined]
                raise
            return b"" if buffer is None else 0

    def write(self, data: Any) -> int:
        if self._sslobj is None:
            return super().write(data)
        session, begun = self._sslobj, False

        def attempt() -> int:
            nonlocal begun
            # Given other data, OpenSSL would send the rest of the old and count it as the new.
            if not begun and self._unfinished is not None and self._unfinished != bytes(data):
                raise ssl.SSLError(
                    ssl.SSL_ERROR_SSL,
                    "an earlier send was interrupted or is still under way, and TLS cannot take "
                    "it back; send the same data again, or close the socket",
                )
            try:
                count: int = session.write(data)
            except ssl.SSLWantWriteError:
                if self._timeout != 0 and self._unfinished is None:
                    self._unfinished, begun = bytes(data), True
                raise
            self._unfinished = None
            return count

        return int(self._run("write", attempt))

    def send(self, data: Any, flags: int = 0) -> int:
        return super().send(data, flags) if flags or self._sslobj is None else self.write(data)

    def sendfile(self, file: Any, offset: int = 0, count: int | None = None) -> int:
        if self._sslobj is None:
            return super().sendfile(file, offset, count)
        return int(self._sendfile_use_send(file, offset, count))  # type: ignore[attr-defined]

    def unwrap(self) -> Any:
        if self._sslobj is None:
            return super().unwrap()
        plain, self._sslobj = self._run("read", self._sslobj.shutdown), None
        return plain

    def _run(self, name: str, call: Callable[..., Any], *args: Any) -> Any:
        try:
            return self._retry(READ, self._attempt, (call, args))
        except TimeoutError as error:
            if error.errno is None:
                error.args = (f"The {name} operation timed out",)
            raise

    def _attempt(self, call: Callable[..., Any], args: tuple[Any, ...]) -> Any:
        """Call OpenSSL, and wake the other waiters if it may have read what they wait for."""
        fd, session = fileno(self), self._sslobj
        if session is None or not watches[fd]:
            return call(*args)
        agreed, failed = session.version(), False
        try:
            return call(*args)
        except OSError as error:
            failed = not isinstance(error, BUSY)
            raise
        finally:
            if failed or session.pending() or session.version() != agreed:
                wake_watchers(fd)


def wrap(sock: Socket, context: ssl.SSLContext, name: str | None) -> TLSSocket:
    """Wrap a socket, as a client if there is a server's `name`, without changing the context."""
    sock._timeout = 0  # so that the descriptor does not block in between
    try:
        tls: Any = _wrap_to_see_cuts(sock, context, name)
    except OSError as error:
        # Before 3.13, the new socket is left open if the peer has already reset.
        for frame, _ in traceback.walk_tb(error.__traceback__):
            left = frame.f_locals.get("self")
            if isinstance(left, ssl.SSLSocket):
                left.close()
        raise
    tls.__class__ = _waiting_class(tls.__class__)
    tls._peer = sock._peer
    tls._timeout = None
    tls.suppress_ragged_eofs = False
    return cast(TLSSocket, tls)


def _wrap_to_see_cuts(sock: Socket, context: ssl.SSLContext, name: str | None) -> ssl.SSLSocket:
    """Wrap it without the option by which OpenSSL reports a cut as the peer's closing message."""
    with _changing_options:
        if hides_cuts := context.options & _HIDE_CUTS:
            context.options &= ~hides_cuts
        try:
            return context.wrap_socket(
                sock, name is None, do_handshake_on_connect=False, server_hostname=name or None
            )
        finally:
            if hides_cuts:
                context.options |= hides_cuts


@cache
def _waiting_class(kind: type) -> type:
    """Return a `TLSSocket` class in which the methods of a context's own class still come first."""
    if issubclass(kind, TLSSocket) or kind is ssl.SSLSocket:
        return TLSSocket if kind is ssl.SSLSocket else kind
    return types.new_class(kind.__name__, (kind, TLSSocket))


def try_handshake(tls: TLSSocket) -> None:
    """Finish the handshake, with every check that the context's classes add to it, or raise.

    A program checks a peer in the `do_handshake` of its `sslsocket_class` for `ssl`, or in that
    of its `sslobject_class` for asyncio. Either may be the only one.
    """
    opening, tls._stream_opening = tls._stream_opening, None
    tls._timeout = 0
    try:
        tls.do_handshake()
    finally:
        tls._stream_opening, tls._timeout = opening, None
    kind = tls.context.sslobject_class
    if kind.do_handshake is not ssl.SSLObject.do_handshake:
        view: Any = object.__new__(kind)
        view._sslobj = tls._sslobj  # which is all that its methods use
        view.do_handshake()
