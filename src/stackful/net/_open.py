"""Opening connections: as a client, racing the host's addresses, and as a server."""

import errno
import itertools
import socket
import ssl
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, Final, NoReturn

from .._base import Closing, CoroutineError, call_user, check_body, reraise, uninterruptible
from ..tasks import Event, nursery, select, sleep
from ..tasks._kernel import Engine, begin_wait
from ._connection import Connection, TLSConnection
from ._names import look_up, on_extra_thread, resolve
from ._ready import wait
from ._socket import Socket, begin, require_standard_sockets
from ._stream import Stream
from ._system import READ

HEAD_START: Final = 0.25  # seconds that an address has to itself, as RFC 8305 advises
_DEFAULT: Final[Any] = getattr(socket, "_GLOBAL_DEFAULT_TIMEOUT", object())  # http.client passes it
_OUT_OF_RESOURCES: Final = {errno.EMFILE, errno.ENFILE, errno.ENOBUFS, errno.ENOMEM}
# Nobody is there yet, or the connection failed while it waited in the backlog.
_TRY_AGAIN: Final = {
    errno.EAGAIN, errno.EWOULDBLOCK, errno.ECONNABORTED, errno.ECONNRESET, errno.EPERM,
    errno.EPROTO, errno.ENETDOWN, errno.ENETUNREACH, errno.EHOSTDOWN, errno.EHOSTUNREACH,
    errno.ENOPROTOOPT, errno.ETIMEDOUT, errno.ENOTCONN,
}  # fmt: skip


@uninterruptible
def create_connection(
    address: tuple[str | None, int | str],
    timeout: float | None = _DEFAULT,
    source_address: Any = None,
    *,
    all_errors: bool = False,
) -> Socket:
    """Like `socket.create_connection`, but give a `Socket`, and race the host's addresses.

    The next address is begun when one fails or has had a quarter of a second.
    """
    host, port = address
    return _race(look_up(host, port), timeout, source_address, all_errors)[0]


def _race(found: list[Any], timeout: Any, source: Any, all_errors: bool) -> tuple[Socket, Any]:
    """Return the first socket to connect, with its peer's address."""
    winners: list[tuple[Socket, Any]] = []
    errors: dict[int, Exception] = {}

    def attempt(place: int, address: Any) -> bool:
        family = socket.AF_INET if len(address) == 2 else socket.AF_INET6
        try:
            with ExitStack() as undo:
                sock = undo.enter_context(Socket(family))
                sock.settimeout(sock.timeout if timeout is _DEFAULT else timeout)
                if source:
                    sock.bind(source)
                sock.connect(address)
                winners.append((sock, address))
                undo.pop_all()
        except Exception as error:
            errors[place] = error
        return place not in errors

    def contend(place: int, address: Any, failed: Event) -> None:
        attempts.cancel() if attempt(place, address) else failed.set()

    # The families take turns, so that one which is out of order costs a single head start.
    families = [[e[4] for e in found if e[0] == f] for f in dict.fromkeys(e[0] for e in found)]
    addresses = [each for row in itertools.zip_longest(*families) for each in row if each]
    try:
        if len(addresses) < 2 or begin() is None:
            any(itertools.starmap(attempt, enumerate(addresses)))
        else:
            with nursery() as attempts:
                for place, address in enumerate(addresses):
                    failed = Event()
                    attempts.start_soon(contend, place, address, failed)
                    select(failed, timeout=HEAD_START)
        if winners:
            return winners.pop(0)
        if not errors:
            raise OSError("getaddrinfo returns an empty list")
        if all_errors and all(isinstance(error, OSError) for error in errors.values()):
            raise ExceptionGroup("create_connection failed", [errors[i] for i in sorted(errors)])
        reraise(errors[max(errors)])
    finally:
        errors.clear()  # their tracebacks lead back here
        for sock, _ in winners:
            sock.close()


def _open_stream(
    engine: Engine, sock: Socket, peer: Any, tls: ssl.SSLContext | None, name: str | None
) -> Stream:
    """Put a stream on a connected socket. A handshake goes on in the background."""
    if tls is None:
        return Stream(Connection(engine, sock, peer))
    return Stream(TLSConnection(engine, sock, peer, tls, name))


@uninterruptible
def connect(
    host: str,
    port: int,
    *,
    tls: bool | ssl.SSLContext | None = None,
    server_hostname: str | None = None,
) -> Stream:
    """Open a TCP connection, racing the host's addresses as `create_connection` does.

    :param tls: True verifies the certificate and the host name against the system's
        authorities; or pass an `ssl.SSLContext`.
    :param server_hostname: The name to verify, if it is not `host`.
    """
    if not isinstance(tls, (bool, ssl.SSLContext)) and tls is not None:
        raise TypeError(f"tls must be True or an ssl.SSLContext, not {tls!r}")
    if server_hostname is not None and not tls:
        raise ValueError("server_hostname is for TLS; pass tls=True or an ssl.SSLContext too")
    runner = begin_wait()
    runner.engine.asyncio_loop("net")
    runner.check_may_wait()
    # Making a context reads the authorities from disk.
    context = on_extra_thread(ssl.create_default_context) if tls is True else tls or None
    sock, peer = _race(resolve(host, port), None, None, False)
    name = (host if server_hostname is None else server_hostname) or ""
    stream = _open_stream(runner.engine, sock, peer, context, name)
    try:
        stream._wait_until_open()
    except BaseException:
        stream._connection.abort()
        raise
    return stream


@uninterruptible
class Listener(Closing):
    """A listening socket, from `listen`. Use it in a `with` block."""

    def __init__(self, sock: Socket, tls: ssl.SSLContext | None) -> None:
        self._socket, self._tls = sock, tls
        self._port: int = sock.getsockname()[1]

    def __repr__(self) -> str:
        return f"<Listener on port {self._port}{', closed' * (self._socket.fileno() < 0)}>"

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
                return _open_stream(runner.engine, sock, peer, self._tls, None)
            wait(runner, self._socket, READ)

    def close(self) -> None:
        """Stop listening. Streams that it has accepted stay open."""
        self._socket.close()


@uninterruptible
def listen(port: int, *, host: str = "127.0.0.1", tls: ssl.SSLContext | None = None) -> Listener:
    """Listen on `port`, or with 0 on a free one. `tls` is a server's `ssl.SSLContext`."""
    if tls is not None and not isinstance(tls, ssl.SSLContext):
        raise TypeError(f"tls must be an ssl.SSLContext with the server's certificate, not {tls!r}")
    require_standard_sockets()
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
            call_user(handler, (stream,))
    except Exception as error:
        # Ignore the connection's own failure, whether it comes bare or in a group.
        _, others = ExceptionGroup("", [error]).split(lambda leaf: leaf is stream._connection.error)
        if others is None:
            return
        if on_error is None:
            raise
        call_user(on_error, (error,))
