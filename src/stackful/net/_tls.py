"""`TLSSocket`: the standard class, with calls that wait in the task."""

import ssl
import traceback
from collections.abc import Callable
from typing import Any, cast

from .._base import uninterruptible
from ._ready import READ, fileno, stir, watches
from ._socket import BUSY, Socket


@uninterruptible
class TLSSocket(ssl.SSLSocket, Socket):  # type: ignore[misc]
    """An `ssl.SSLSocket` that waits as `Socket` does.

    Set `context.sslsocket_class = net.TLSSocket`, and the context's `wrap_socket` makes these.
    """

    __module__ = "stackful.net"

    _sslobj: Any  # OpenSSL's side, or None outside the TLS session
    _unfinished: bytes | None = None  # what OpenSSL has begun to write, and must be given again
    _certificate: tuple[Any, ...] = ()  # a Stream's peer's, which OpenSSL hides after a failure

    def getpeercert(self, binary_form: bool = False) -> Any:
        if self._certificate and self.version() is None:
            return self._certificate[bool(binary_form)]
        return super().getpeercert(binary_form)

    def do_handshake(self, block: bool = False) -> None:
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
            return self._run("read", self._sslobj.read, len, *[buffer] * (buffer is not None))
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
        """Call OpenSSL, which may take from the descriptor what another task is waiting for."""
        fd, session, failed = fileno(self), self._sslobj, False
        if session is None or not watches[fd]:
            return call(*args)
        agreed = session.version()
        try:
            return call(*args)
        except OSError as error:
            failed = not isinstance(error, BUSY)
            raise
        finally:
            if failed or session.pending() or session.version() != agreed:
                stir(fd)


def wrap(sock: Socket, context: ssl.SSLContext, name: str | None) -> TLSSocket:
    """Wrap a socket, as a client if there is a server's `name`, without changing the context."""
    sock.settimeout(0)  # so that the descriptor does not block in between
    try:
        made = context.wrap_socket(
            sock, name is None, do_handshake_on_connect=False, server_hostname=name or None
        )
    except OSError as error:
        # Before 3.13, the new socket is left open if the peer has already reset.
        for frame, _ in traceback.walk_tb(error.__traceback__):
            if isinstance(left := frame.f_locals.get("self"), ssl.SSLSocket):
                left.close()
        raise
    made.__class__ = type(made) if isinstance(made, TLSSocket) else TLSSocket
    tls = cast("TLSSocket", made)
    tls._peer, tls._timeout = sock._peer, None
    return tls
