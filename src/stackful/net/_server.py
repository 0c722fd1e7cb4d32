"""Listening for connections, and serving each in a task."""

import errno
import socket
import ssl
from collections import deque
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any, Final, NoReturn

from .._base import Closing, CoroutineError, call_user, check_body, uninterruptible
from ..tasks import nursery, race, sleep
from ..tasks._kernel import begin_wait
from ._names import resolve
from ._open import open_stream
from ._ready import wait
from ._socket import Socket, require_standard_sockets
from ._stream import Stream
from ._system import READ


def _numbers(*names: str) -> set[int]:
    """Return the numbers of those errors that this system has."""
    return {getattr(errno, name) for name in names if hasattr(errno, name)}


_OUT_OF_RESOURCES: Final = _numbers("EMFILE", "ENFILE", "ENOBUFS", "ENOMEM", "ENOSR")
# Nobody is there yet, or the connection failed while it waited in the backlog: see accept(2).
_TRY_AGAIN: Final = _numbers(
    "EAGAIN", "EWOULDBLOCK", "ECONNABORTED", "ECONNRESET", "EPERM", "EPROTO", "ENETDOWN",
    "ENETUNREACH", "EHOSTDOWN", "EHOSTUNREACH", "ENONET", "ENOPROTOOPT", "EOPNOTSUPP",
    "EPROTONOSUPPORT", "ESOCKTNOSUPPORT", "ETIMEDOUT", "ENOTCONN",
)  # fmt: skip
_NO_SUCH_FAMILY: Final = _numbers("EAFNOSUPPORT", "EPROTONOSUPPORT", "EADDRNOTAVAIL")
_TRIES_FOR_A_PORT: Final = 20  # one that is free at the first address may be taken at another


@uninterruptible
class Listener(Closing):
    """What listens on a port, from `listen`. Use it in a `with` block."""

    def __init__(self, sockets: list[Socket], tls: ssl.SSLContext | None) -> None:
        self._sockets = deque(sockets)  # one for each address; they take turns
        self._tls = tls
        self._port: int = sockets[0].getsockname()[1]

    def __repr__(self) -> str:
        state = ", closed" if self._is_closed() else ""
        return f"<Listener on port {self._port}{state}>"

    @property
    def port(self) -> int:
        """The port that it listens on, which the system chose if 0 was asked for."""
        return self._port

    def accept(self) -> Stream:
        """Wait for a connection. If its TLS handshake fails, its first use raises."""
        while True:
            runner = begin_wait()
            runner.engine.asyncio_loop("net")
            if self._is_closed():
                raise CoroutineError("this Listener is closed; accept inside its `with` block")
            if (accepted := self._try_accept()) is not None:
                return open_stream(runner.engine, *accepted, self._tls, None)
            if len(self._sockets) == 1:
                _wait_for_client(self._sockets[0])
            else:
                race(*[partial(_wait_for_client, sock) for sock in self._sockets])

    def _try_accept(self) -> tuple[Socket, Any] | None:
        for _ in range(len(self._sockets)):
            self._sockets.rotate()
            try:
                sock, peer = self._sockets[0].accept()
            except OSError as error:
                if error.errno not in _TRY_AGAIN:
                    raise
                continue
            if peer is not None:
                return sock, peer
            sock.close()  # macOS gives no address for one that was reset in the backlog
        return None

    def _is_closed(self) -> bool:
        return self._sockets[0].fileno() < 0

    def close(self) -> None:
        """Stop listening. Streams that it has accepted stay open."""
        for sock in list(self._sockets):
            sock.close()


def _wait_for_client(sock: Socket) -> None:
    if sock.fileno() >= 0:
        wait(begin_wait(), sock, READ)


@uninterruptible
def listen(port: int, *, host: str = "127.0.0.1", tls: ssl.SSLContext | None = None) -> Listener:
    """Listen on `port`, or with 0 on a free one, at each of the host's addresses.

    :param host: With "", every interface, for both IPv4 and IPv6.
    :param tls: A server's `ssl.SSLContext`.
    """
    if tls is not None and not isinstance(tls, ssl.SSLContext):
        raise TypeError(f"tls must be an ssl.SSLContext with the server's certificate, not {tls!r}")
    if tls is not None and (tls.protocol == ssl.PROTOCOL_TLS_CLIENT or tls.check_hostname):
        raise ValueError(
            "tls is a client's context, which cannot serve; make one with "
            "ssl.create_default_context(ssl.Purpose.CLIENT_AUTH), and call its load_cert_chain()"
        )
    require_standard_sockets()
    places = list(dict.fromkeys((family, address) for family, *_, address in resolve(host, port)))
    tries_left = _TRIES_FOR_A_PORT if port == 0 else 1
    while True:
        try:
            return Listener(_listen_at(places, port), tls)
        except OSError as error:
            tries_left -= 1
            if error.errno != errno.EADDRINUSE or not tries_left:
                raise


def _listen_at(places: list[tuple[int, Any]], port: int) -> list[Socket]:
    """Listen on one port at each address, leaving out any of a family that is turned off here."""
    sockets: list[Socket] = []
    with ExitStack() as undo:
        for at, (family, (ip, _, *scope)) in enumerate(places, 1):
            try:
                plain = socket.create_server(
                    (ip, port, *scope), family=family, backlog=socket.SOMAXCONN
                )
            except OSError as error:
                is_last_hope = at == len(places) and not sockets
                if error.errno not in _NO_SUCH_FAMILY or is_last_hope:
                    raise
                continue
            sock = undo.enter_context(Socket(fileno=plain.detach()))
            sock.setblocking(False)
            sockets.append(sock)
            port = sock.getsockname()[1]
        undo.pop_all()
    return sockets


@uninterruptible
def serve(
    listener: Listener,
    handler: Callable[[Stream], object],
    /,
    *,
    on_error: Callable[[Exception], object] | None = None,
) -> NoReturn:
    """Run `handler(stream)` as a task for each connection, until cancelled.

    Each stream is closed after its handler, and the listener at the end. A peer's reset, cut or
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
            call_user(handler, (stream,))
    except Exception as error:
        # Ignore the connection's own failure, whether it comes bare or in a group.
        _, others = ExceptionGroup("", [error]).split(lambda leaf: leaf is stream._connection.error)
        if others is None:
            return
        if on_error is None:
            raise
        call_user(on_error, (error,))
