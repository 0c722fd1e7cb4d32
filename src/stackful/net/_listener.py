"""`Listener`, `listen` and `serve`."""

from __future__ import annotations

import asyncio
import errno
import socket
import ssl
from collections import OrderedDict
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Final, NoReturn, Self

from .._base import CoroutineError, check_body, uninterruptible
from ..tasks import nursery, sleep
from ..tasks._kernel import Engine, Queue, begin_wait, call_user, wake_all
from ._connect import resolve
from ._connection import Connection
from ._stream import Stream, wait_in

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

    def __init__(self, sock: socket.socket, tls: ssl.SSLContext | None) -> None:
        self._socket, self._tls = sock, tls
        self._port: int = sock.getsockname()[1]
        self._waiters: Queue = OrderedDict()
        self._watcher: Engine | None = None  # the engine whose loop is watching the socket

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
            engine = runner.engine
            loop = engine.asyncio_loop("net")
            if self._socket.fileno() < 0:
                raise CoroutineError("this Listener is closed; accept inside its `with` block")
            try:
                return self._adopt(engine, self._socket.accept()[0])
            except OSError as error:
                if error.errno not in _TRY_AGAIN:
                    raise
            if self._watcher is None:
                loop.add_reader(self._socket, wake_all, self._waiters)
                self._watcher = engine
            self._watcher.check_thread("accept on this Listener")
            try:
                wait_in(runner, self._waiters, "a connection to", self)
            finally:
                if not self._waiters:
                    self._unwatch()

    def close(self) -> None:
        """Stop listening. Streams that it has accepted stay open."""
        self._unwatch()
        self._socket.close()
        wake_all(self._waiters)

    def _unwatch(self) -> None:
        if self._watcher is not None:
            self._watcher.check_thread("close this Listener")
            self._watcher.asyncio_loop("net").remove_reader(self._socket)
            self._watcher = None

    def _adopt(self, engine: Engine, sock: socket.socket) -> Stream:
        """Give the socket a transport in the background, so a slow handshake delays no other."""
        link, begun = Connection(engine, self._tls is not None), []

        async def attach() -> None:
            begun.append(True)  # from here on, asyncio closes the socket
            await link.loop.connect_accepted_socket(
                lambda: link, sock, **link.tls_options(self._tls)
            )

        def on_done(task: asyncio.Task[None]) -> None:
            error = None if task.cancelled() else task.exception()
            if not begun:
                sock.close()
            if error is not None or task.cancelled():
                link.loop.call_soon(link.connection_lost, error)  # after asyncio's own close

        # asyncio sets this only where the socket was made with the protocol's number.
        with suppress(OSError):  # the peer has already gone, as its first use will find
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        link.opening = link.loop.create_task(attach())
        link.opening.add_done_callback(on_done)
        link.track()
        return Stream(link)


@uninterruptible
def listen(port: int, *, host: str = "127.0.0.1", tls: ssl.SSLContext | None = None) -> Listener:
    """Listen on `port`, or with 0 on a free one. `tls` is a server's `ssl.SSLContext`."""
    if tls is not None and not isinstance(tls, ssl.SSLContext):
        raise TypeError(f"tls must be an ssl.SSLContext with the server's certificate, not {tls!r}")
    family, *_, address = resolve(host, port)[0]
    sock = socket.create_server(address, family=family, backlog=socket.SOMAXCONN)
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
