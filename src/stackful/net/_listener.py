"""`Listener`, `listen` and `serve`."""

import errno
import socket
import ssl
from collections.abc import Callable
from typing import Any, Final, NoReturn, Self

from .._base import CoroutineError, check_body, uninterruptible
from ..tasks import nursery, sleep
from ..tasks._kernel import begin_wait, call_user
from ._connect import open_stream
from ._names import resolve
from ._ready import READ, wait
from ._socket import Socket
from ._stream import Stream

_OUT_OF_RESOURCES: Final = {errno.EMFILE, errno.ENFILE, errno.ENOBUFS, errno.ENOMEM}
# Nobody is there yet, or the connection failed while it waited in the backlog.
_TRY_AGAIN: Final = {
    errno.EAGAIN, errno.EWOULDBLOCK, errno.ECONNABORTED, errno.ECONNRESET, errno.EPERM,
    errno.EPROTO, errno.ENETDOWN, errno.ENETUNREACH, errno.EHOSTDOWN, errno.EHOSTUNREACH,
    errno.ENOPROTOOPT, errno.ETIMEDOUT,
}  # fmt: skip


@uninterruptible
class Listener:
    """A listening socket, from `listen`. Use it in a `with` block."""

    __module__ = "stackful.net"

    def __init__(self, sock: Socket, tls: ssl.SSLContext | None) -> None:
        self._socket, self._tls = sock, tls
        self._port: int = sock.getsockname()[1]

    def __repr__(self) -> str:
        return f"<Listener on port {self._port}{', closed' * (self._socket.fileno() < 0)}>"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exc_info: object) -> None:
        self.close()

    @property
    def port(self) -> int:
        """The port that it listens on, which the system chose if 0 was asked for."""
        return self._port

    def accept(self) -> Stream:
        """Wait for a connection. If its TLS handshake fails, its first use raises."""
        while True:
            runner = begin_wait()
            runner.engine.asyncio_loop("net")
            if self._socket.fileno() < 0:
                raise CoroutineError("this Listener is closed; accept inside its `with` block")
            try:
                sock, peer = self._socket.accept()
            except OSError as error:
                if error.errno not in _TRY_AGAIN:
                    raise
            else:
                return open_stream(runner.engine, sock, peer, self._tls, None)
            wait(runner, self._socket, READ)

    def close(self) -> None:
        """Stop listening. Streams that it has accepted stay open."""
        self._socket.close()


@uninterruptible
def listen(port: int, *, host: str = "127.0.0.1", tls: ssl.SSLContext | None = None) -> Listener:
    """Listen on `port`, or with 0 on a free one. `tls` is a server's `ssl.SSLContext`."""
    if tls is not None and not isinstance(tls, ssl.SSLContext):
        raise TypeError(f"tls must be an ssl.SSLContext with the server's certificate, not {tls!r}")
    family, *_, address = resolve(host, port)[0]
    plain = socket.create_server(address, family=family, backlog=socket.SOMAXCONN)
    sock = Socket(fileno=plain.detach())
    sock.setblocking(False)
    return Listener(sock, tls)


@uninterruptible
def serve(
    listener: Listener,
    handler: Callable[[Stream], object],
    /,
    *,
    on_error: Callable[[Exception], object] | None = None,
) -> NoReturn:
    """Run `handler(stream)` as a task for each connection, until cancelled.

    Each stream is closed after its handler, and the listener at the end. A peer's reset or
    failed handshake ends only its own task. Any other error stops the server, unless
    `on_error` takes it.
    """
    check_body(handler)
    if on_error is not None:
        check_body(on_error)
    with nursery() as connections, listener:
        while True:
            try:
                stream = listener.accept()
            except OSError as error:
                if error.errno not in _OUT_OF_RESOURCES:
                    raise
                sleep(0.1)  # the connection stays in the backlog
            else:
                connections.start_soon(_handle, stream, handler, on_error, name=check_body(handler))
    raise AssertionError("only an error or a cancellation ends the loop")


@uninterruptible
def _handle(stream: Stream, handler: Callable[[Stream], object], on_error: Any) -> None:
    try:
        with stream:
            stream._wait_until_open()
            call_user(handler, stream)
    except Exception as error:
        peers = stream._connection.error
        if isinstance(error, ExceptionGroup):
            if error.split(lambda leaf: leaf is peers)[1] is None:
                return
        elif error is peers:
            return
        if on_error is None:
            raise
        call_user(on_error, error)
